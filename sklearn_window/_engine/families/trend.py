"""Fitting under a trend in onsets. A falling trend needs a light tail, or M is infinite."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.strategy import Diagnosis, Strategy
from sklearn_window._engine.newton import Maximum, sound_factor
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError


def _limiting_hazard(objective: Objective, point: Array) -> float:
    """The least rate of the rows' exponential decay far out; 0 if a tail is heavier than that."""
    Z = objective.design.Z
    curves = objective.curves(point, Z, objective.linked(point, Z)).take(np.arange(len(Z)), False)
    log_t = np.log(objective.sample.total.max()) + np.array([[20.0], [25.0]]) + np.zeros(len(Z))
    with np.errstate(all="ignore"):
        near, far = np.nan_to_num(-curves.survival(log_t)[0] / np.exp(log_t), nan=np.inf)
    return float(np.where(far < near * (1 - 1e-4), 0.0, far).min())


def climb_with_trend(strategy: Strategy, objective: Objective, start: Array) -> Maximum:
    """`start` is the maximum under stationary onsets, whose tail decides how far r may fall."""
    onsets = objective.sampling.onsets
    if onsets.estimated:
        if _limiting_hazard(objective, start) > 0:
            found = strategy.refine(objective, start)
            if found.status == "converged" or found.point[objective.n_core] > 0:
                return found
        objective.lower[objective.n_core] = 0.0
        start[objective.n_core] = 0.1  # At 0 a power tail has no derivatives in r.
    elif (
        onsets.rate < 0
        and objective.sample.running.any()
        and _limiting_hazard(objective, start) <= -onsets.rate
    ):
        raise NoEstimateError(
            f"onset_trend={onsets.rate:g} needs a survival that falls faster than "
            f"exp({onsets.rate:g} t), or infinitely many old intervals would be running. The "
            "fitted tail is heavier. Use onset_trend='any', or a family with a lighter tail."
        )
    return strategy.refine(objective, start)


def diagnose_trend(objective: Objective, diagnosis: Diagnosis) -> Diagnosis:
    found, place = diagnosis.found, objective.n_core
    if not objective.sampling.onsets.estimated or found.point[place] > objective.lower[place]:
        return diagnosis
    warn(
        "onset_trend ended at its bound 0. The data suggest that onsets were falling, but under "
        "this family's tail a falling trend would leave infinitely many old intervals running. "
        "Use onset_trend='any', or a family with a lighter tail."
    )
    if sound_factor(found.hessian) is None:
        return diagnosis._replace(has_covariance=False)
    free = found.free | (np.arange(len(found.free)) == place)  # The bound is no knowledge of r.
    return diagnosis._replace(found=replace(found, free=free))
