"""The report's test that all strata have the same curve. See `_engine.strata.comparison`."""

from typing import Any

import numpy as np

from sklearn_window._engine.delta import DeltaMethod, log_incidence, log_survival
from sklearn_window._engine.strata.comparison import (
    FLEXIBLE_AGES,
    UNTESTED,
    EqualCurves,
    differences,
    spread_ages,
    wald_statistic,
)
from sklearn_window._helpers.typing import Array
from sklearn_window.inference._hypotheses import joint_dof


def compare_strata(estimator: Any) -> dict[str, EqualCurves]:
    """By the name of the strata, with each state before it if there are several."""
    strata, record = estimator._strata(), vars(estimator).get("_data_", {})
    if not strata or len(strata.labels) < 2:
        return {}
    rows, tests = np.vstack(list(estimator._stratum_rows(record["means"]).values())), {}
    for (part, fit), ages in zip(estimator._reported_fits().items(), record["common_ages"]):  # noqa: B905
        with np.errstate(all="ignore"):
            if isinstance(fit, DeltaMethod):
                test = _of_model(fit, rows, ages, len(getattr(estimator, "causes_", ())))
            else:
                test = EqualCurves(*vars(estimator).get("_equal_curves_", UNTESTED))
        tests[f"{part}:{strata.name}" if part else strata.name] = test
    return tests


def _of_model(fit: Any, rows: Array, ages: list[float], n_causes: int) -> EqualCurves:
    """The heights are log cumulative hazards, or each cause's log cumulative incidence.

    A named family is compared at as many ages as it has parameters.
    """
    leaf = getattr(fit, "leaves", [None])[0]
    is_named = leaf is not None and not leaf.family._has_knots
    count = -(-leaf.n_core // max(n_causes, 1)) if is_named else FLEXIBLE_AGES
    at = spread_ages(ages, count)[:, None]
    if n_causes:
        each = [fit.on_grid(rows, log_incidence(cause), at) for cause in range(n_causes)]
        heights, gradient = (np.concatenate(part) for part in zip(*each, strict=True))
    else:
        value, gradient = fit.on_grid(rows, log_survival, at)
        heights, gradient = np.log(-value), gradient / value[..., None]
    heights, gradient = heights.T.ravel(), gradient.transpose(1, 0, 2).reshape(heights.size, -1)
    if fit.vcov is None:
        return UNTESTED
    covariance = fit.vcov.through(gradient).covariance
    if not (np.isfinite(heights.sum() + covariance.sum()) and covariance.diagonal().all()):
        return UNTESTED
    contrasts = differences(covariance, len(rows))
    vcov = fit.vcov.through(contrasts @ gradient)
    return wald_statistic(contrasts @ heights, vcov.covariance, joint_dof(vcov))
