"""Fits at the edge of where the mean exists, which every running row needs."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError

# A tail that falls as t**-1.1 has half its mean beyond a thousand times its scale.
_NEAR_EDGE = 1.1
_ON_EDGE = 1.002
_ENOUGH_ENDINGS = 10


def keep_mean(
    objective: Objective,
    start: Array,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> Maximum:
    """The maximum among the distributions that have a mean, if a row is running.

    Newton's method can stick where the mean becomes infinite. The log mean itself then serves
    as a barrier, which is lowered step by step.
    """
    maximum = objective.maximize(start, tolerance, max_steps=max_steps)
    if maximum.status == "converged" or not objective.tail_index(maximum.point) < _NEAR_EDGE:
        return maximum
    if not np.isfinite(maximum.value):
        raise NoEstimateError(
            "This distribution has no finite mean, but the lc and dc rows need one. Use a family "
            "with a lighter tail, or fit only the nc and rc rows."
        )
    point = start
    for height in (1.0, 0.1, 0.01, 0.001):

        def barred(point: Array, height: float = height) -> Evaluation:
            value, gradient, hessian = objective(point)
            log_mean, slope, d2 = objective.log_mean(point)
            slope[0] -= 1  # The scale is no part of the barrier.
            value -= height * (log_mean - point[0])
            return value, gradient - height * slope, hessian - height * d2

        held = objective.maximize(point, 1e-6, function=barred, max_steps=60)
        point = held.point
    with np.errstate(all="ignore"):
        held = replace(held, value=objective(point)[0])
    if objective.tail_index(point) > _ON_EDGE:
        held = objective.maximize(point, tolerance)
    return held if held.value > maximum.value - 0.01 else maximum


def warn_mean(objective: Objective, maximum: Maximum) -> bool:
    """Warn if running rows hold the fit where its mean barely exists. True if on that boundary."""
    index = objective.tail_index(maximum.point)
    if not index < _NEAR_EDGE:
        return False
    warn(
        "The fit lies at the boundary where the mean ceases to exist: its survival falls as "
        f"t ** -{index:.3f}, and the lc and dc rows keep that power above 1. The mean is not to "
        "be trusted, and the process may have no steady state. Fit only the nc and rc rows, "
        "which allows a distribution with no mean, and report quantiles or a restricted mean."
    )
    return index <= _ON_EDGE


def refuse_heavy_tail(objective: Objective, maximum: Maximum) -> None:
    """Raise if a search failed because the distribution was spreading out without end."""
    sample, core = objective.sample, objective.layout.n_core
    size = np.abs(maximum.direction)
    if core == 1 or size[core:].max(initial=0.0) >= 0.2 * size.max():
        return
    if sample.weight @ sample.ended < _ENOUGH_ENDINGS or sample.ageless.mean() < 0.05:
        return
    with np.errstate(all="ignore"):
        dist = objective.family._build(objective.family._link(maximum.point[1:core])[0], 1.0)
        spread = dist.moment(2) / dist.mean() ** 2
    if not spread < 100:
        raise NoEstimateError(
            "There is no finite estimate: the tail of the residual lives (lc and dc rows) is "
            "heavier than this family can follow, so the likelihood keeps rising as the "
            "distribution spreads out. Try a family with a heavier tail: WindowLogNormal or "
            "WindowLogLogistic."
        )
