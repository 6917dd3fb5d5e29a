"""How covariates stretch a distribution that is left free: the log-rank estimate of their slopes.

Divide every time by `exp(X @ coef)`. At the true slopes the covariates then have no bearing on
which row ends next, so the score of Cox's model is zero at no effect. Rows of unknown age follow
the residual distribution, which stretches alike, and are compared among themselves.
"""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.covariance import Covariance, estimate_covariance
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.product_limit import ProductLimit, Ranked, rank_rows
from sklearn_window._engine.hazards.slopes import cox_likelihood
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

_MAX_STEPS = 60


def shrunk(sample: Sample, log_factor: Array) -> Sample:
    """The rows with their times divided by `exp(log_factor)`, and without covariates."""
    factor = np.exp(-log_factor)
    return replace(
        sample,
        duration=sample.duration * factor,
        age=sample.age * factor,
        known_tolerance=sample.tolerance * factor,
        X=None,
    )


def _ranked(rows: Sample) -> Ranked:
    """On one clock for rows of known age, followed by another for the rest."""
    first, last = np.zeros((2, len(rows)), np.intp)
    times = np.empty(0)
    for group in ~rows.ageless, rows.ageless:
        part = rows.take(group)
        entry = part.age if np.any(part.age > 0) else None
        ranked = rank_rows(entry, part.total, part.ended, part.tolerance)
        first[group], last[group] = ranked.first + len(times), ranked.last + len(times)
        times = np.append(times, ranked.times)
    return Ranked(times, first, last, rows.ended & (last > first))


def fit_stretch(
    sample: Sample, names: list[str], covariance: str
) -> tuple[Array, Array, Covariance]:
    """The covariates' centre, their slopes on the log of time, and the slopes' errors."""
    sample = sample.without_places()
    design, weight = standardize(sample.X, sample.weight, names), sample.weight
    Z, events = design.Z, weight @ sample.ended

    def score(slopes: Array) -> Array:
        curve = ProductLimit(_ranked(shrunk(sample, Z @ slopes)), weight)
        rate = curve.events / curve.at_risk
        spent = np.append(0.0, np.cumsum(rate))
        return (weight * (curve.rows.ended - spent[curve.rows.last] + spent[curve.rows.first])) @ Z

    # The score is a fine staircase, so its slope is taken over a few standard errors.
    def slope(slopes: Array) -> Array:
        changes = [
            score(slopes + step) - score(slopes - step) for step in reach * np.eye(len(slopes))
        ]
        return np.column_stack(changes) / (2 * reach)

    seen = sample.ended & (sample.total > 0)
    if seen.sum() <= len(names) + 1:
        raise NoEstimateError(
            f"There is no finite estimate: only {seen.sum()} of the {len(sample)} sample(s) end "
            "in view. Use more data or fewer covariates."
        )
    root = np.sqrt(weight[seen])[:, None]
    columns, logs = np.column_stack([Z[seen], np.ones(seen.sum())]), np.log(sample.total[seen])
    start = np.linalg.lstsq(columns * root, logs * root[:, 0], rcond=None)[0]
    noise = np.sqrt(np.average((logs - columns @ start) ** 2, weights=weight[seen]) / events)
    slopes, reach, gain = start[:-1], 2 * noise + 1e-9, 1.0
    inverse, last = np.linalg.pinv(slope(slopes)), np.zeros(len(names))
    for _ in range(_MAX_STEPS):
        step = -inverse @ score(slopes)
        gain = gain / 2 if step @ last < 0 else gain  # It has stepped over the root.
        slopes, last = slopes + gain * np.clip(step, -1, 1), step
        if gain * np.abs(step).max() < 1e-4 * reach:
            break
    change = slope(slopes)
    if np.abs(last).max() > reach or np.linalg.eigvalsh(change + change.T)[0] <= 0:
        raise NoEstimateError(
            "There is no finite estimate of how the covariates stretch the distribution. This "
            "happens when too few intervals end, overall or in one group. Use more data or fewer "
            "covariates."
        )
    likelihood, free = cox_likelihood(_ranked(shrunk(sample, Z @ slopes)), Z, sample)
    point = np.zeros(len(free))
    value, _, hessian = likelihood(point)
    found = Maximum(point, value, hessian, "converged", free, point, 0)
    vcov = estimate_covariance(
        covariance, found, find_clusters(sample), lambda: CoxDerivatives(likelihood.at(point))
    )
    jacobian = np.linalg.solve(change, hessian[1:]) / design.spread[:, None]
    return design.center, slopes / design.spread, vcov.through(jacobian)
