"""The log-rank estimate of the slopes of a semiparametric accelerated failure time model.

Divide every time by `exp(X @ coef)`. At the true slopes the covariates then have no bearing on
which row ends next, so the score of Cox's model is zero at no effect. Rows of unknown age follow
the residual distribution, which is rescaled alike, and are compared among themselves.
"""

from dataclasses import replace

import numpy as np
from scipy.interpolate import PchipInterpolator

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
# The distances from the estimate, in standard errors, at which the rank test is evaluated.
_TESTED = np.array([1, 1.5, 2, 2.5, 3, 4, 6, 10, 20, 50])


def rescaled(sample: Sample, log_factor: Array) -> Sample:
    """The rows with their times divided by `exp(log_factor)`, and without covariates."""
    factor, lower = np.exp(-log_factor), sample.truncation_lower
    return replace(
        sample,
        duration=sample.duration * factor,
        age=sample.age * factor,
        truncation_lower=None if lower is None else lower * factor,
        known_tolerance=sample.tolerance * factor,
        X=None,
    )


def _ranked(rows: Sample) -> Ranked:
    """On one time axis for rows of known age, followed by another for the rest."""
    first, last = np.zeros((2, len(rows)), np.intp)
    times = np.empty(0)
    for group in ~rows.ageless, rows.ageless:
        part = rows.take(group)
        entry = np.fmax(part.age, part.bounds[0] - 4 * part.tolerance.max(initial=0.0))
        ranked = rank_rows(
            entry if np.any(entry > 0) else None, part.total, part.ended, part.tolerance
        )
        first[group], last[group] = ranked.first + len(times), ranked.last + len(times)
        times = np.append(times, ranked.times)
    return Ranked(times, first, last, rows.ended & (last > first))


class RankEstimate:
    """`coef` holds the log time ratios, for covariates measured from `center`."""

    def __init__(self, sample: Sample, names: list[str], covariance: str) -> None:
        self.sample = sample.without_places()
        design = standardize(sample.X, sample.weight, names)
        self.Z, self.center, self.spread = design.Z, design.center, design.spread
        self.slopes, self.jacobian = self._solve(*self._start(names))
        self.coef, self.vcov = self.slopes / self.spread, self._covariance(covariance)

    def _score(self, slopes: Array) -> Array:
        weight = self.sample.weight
        curve = ProductLimit(_ranked(rescaled(self.sample, self.Z @ slopes)), weight)
        rows, hazard = curve.rows, np.append(0.0, np.cumsum(curve.events / curve.at_risk))
        return (weight * (rows.ended - hazard[rows.last] + hazard[rows.first])) @ self.Z

    def _score_jacobian(self, slopes: Array, width: float) -> Array:
        """The score is a fine staircase, so it is differenced over a few standard errors."""
        steps = width * np.eye(len(slopes))
        changes = [self._score(slopes + step) - self._score(slopes - step) for step in steps]
        return np.column_stack(changes) / (2 * width)

    def _start(self, names: list[str]) -> tuple[Array, float]:
        """Least squares on the rows that ended, and about two of its standard errors."""
        sample = self.sample
        ended = sample.ended & (sample.total > 0)
        if ended.sum() <= len(names) + 1:
            raise NoEstimateError(
                f"There is no finite estimate: only {ended.sum()} of the {len(sample)} sample(s) "
                "end in view. Use more data or fewer covariates."
            )
        weight, logs = sample.weight[ended], np.log(sample.total[ended])
        columns = self.Z[ended] - np.average(self.Z[ended], axis=0, weights=weight)
        logs -= np.average(logs, weights=weight)
        information = (columns.T * weight) @ columns
        sizes, directions = np.linalg.eigh(information / weight.sum())
        if (flat := np.abs(directions[:, sizes < 1e-10]).max(axis=1, initial=0.0) > 1e-3).any():
            raise NoEstimateError(
                f"There is no finite estimate of {np.array(names)[flat].tolist()}: no interval "
                "ends in view in one of the groups that these covariates tell apart. Merge that "
                "group with another, or leave it out."
            )
        slopes = np.linalg.solve(information, (weight * logs) @ columns)
        variance = np.average((logs - columns @ slopes) ** 2, weights=weight)
        return slopes, 2 * np.sqrt(variance / (sample.weight @ sample.ended)) + 1e-9

    def _solve(self, slopes: Array, width: float) -> tuple[Array, Array]:
        """The root of the score, and the score's Jacobian there."""
        inverse = np.linalg.pinv(self._score_jacobian(slopes, width))
        last, gain = np.zeros(len(slopes)), 1.0
        for _ in range(_MAX_STEPS):
            step = -inverse @ self._score(slopes)
            gain = gain / 2 if step @ last < 0 else gain  # It has stepped over the root.
            slopes, last = slopes + gain * np.clip(step, -1, 1), step
            if gain * np.abs(step).max() < 1e-4 * width:
                break
        jacobian = self._score_jacobian(slopes, width)
        if np.abs(last).max() > width or np.linalg.eigvalsh(jacobian + jacobian.T)[0] <= 0:
            raise NoEstimateError(
                "There is no finite estimate of the time ratios. This happens when too few "
                "intervals end, overall or in one group. Use more data or fewer covariates."
            )
        return slopes, jacobian

    def _covariance(self, option: str) -> Covariance:
        """That of Cox's score at no effect, carried through the Jacobian."""
        sample = self.sample
        ranked = _ranked(rescaled(sample, self.Z @ self.slopes))
        likelihood, free = cox_likelihood(ranked, self.Z, sample)
        point = np.zeros(len(free))
        value, _, hessian = likelihood(point)
        found = Maximum(point, value, hessian, "converged", free, point, 0)
        vcov = estimate_covariance(
            option, found, find_clusters(sample), lambda: CoxDerivatives(likelihood.at(point))
        )
        return vcov.through(np.linalg.solve(self.jacobian, hessian[1:]) / self.spread[:, None])

    def statistic(self, contrast: Array) -> PchipInterpolator:
        """The signed rank test of a change in `contrast @ coef`, as a function of that change.

        The other slopes move as they are correlated with it, and the score is adjusted for them.
        """
        along = self.vcov.covariance @ contrast
        error = np.sqrt(contrast @ along)
        adjusted = np.linalg.solve(self.jacobian.T, contrast / self.spread) / error
        step = along * self.spread / error
        below, above = (
            np.maximum.accumulate(
                [sign * adjusted @ self._score(self.slopes + sign * k * step) for k in _TESTED]
            )
            for sign in (-1, 1)
        )
        # Beyond the last distance the statistic stays as it is.
        changes = error * np.concatenate([[-1e6], -_TESTED[::-1], [0], _TESTED, [1e6]])
        values = np.concatenate([-below[-1:], -below[::-1], [0], above, above[-1:]])
        return PchipInterpolator(changes, values)
