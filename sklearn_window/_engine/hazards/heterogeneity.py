"""Whether units differ, and by how much."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.hazards.coverage import running
from sklearn_window._engine.hazards.gaps import calendar
from sklearn_window._engine.hazards.risk_sets import RiskSets
from sklearn_window._engine.hazards.units import Units, find_units, log_mixture, mean_frailty
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

_CLEAR = 2.5  # The z from which units are said to differ.


@dataclass(frozen=True, eq=False)
class UnitRecords(Result):
    """What a fit with a frailty keeps of each unit."""

    labels: Array
    events: Array
    expected: Array  # With a frailty of 1.
    weight: Array

    def frailties(self, variance: float) -> Array:
        return mean_frailty(variance, self.events, self.expected)

    def variance_interval(self, variance: float, error: float, critical: float) -> list[float]:
        """A confidence interval from the likelihood of the counts, scaled to the standard `error`.

        The scaling allows for the other parameters and for the design. Unlike Wald's, this interval
        follows the skew of the likelihood, and may reach zero.
        """
        terms = log_mixture(variance, self.events, self.expected)
        information = -self.weight @ terms[2] if variance else self.weight @ self.expected**2 / 2
        if not (information > 0 and np.isfinite(error)):
            return [0.0, np.inf]
        floor = self.weight @ terms[0] - critical**2 * error**2 * information / 2

        def room(trial: float) -> float:
            return float(self.weight @ log_mixture(trial, self.events, self.expected)[0] - floor)

        lower, far = brentq(room, 0, variance) if room(0) < 0 else 0.0, variance + error
        while room(far) > 0 and far < 1e9:
            far *= 4
        return [lower, brentq(room, variance, far) if far < 1e9 else np.inf]


class VarianceScore(NamedTuple):
    """The slope of the likelihood in a frailty's variance at zero, and what goes with it."""

    slope: float
    information: float  # With the baseline and the parameters estimated.
    design_effect: float  # Of survey weights.
    shift: Array  # Of the parameters, per unit of variance.
    z: float


def variance_score(
    sets: RiskSets, units: Units, survey: Array | None, covariance: Array
) -> VarianceScore:
    """From a fit without a frailty, whose parameters have this model-based covariance."""
    rows, weight = sets.rows, units.weight
    events = units.total(np.bincount(rows.event_rows, rows.event_weight, len(rows.Z)))
    expected = units.total(sets.row_expected)
    residual = (events - expected)[units.of_row]
    # To first order the residual is a covariate, and the variance is its coefficient.
    at_risk = running(np.sum([changes.T @ residual for changes in sets.changes], axis=0))
    at_risk *= sets.total > 0
    pull = at_risk * sets.hazards[0] / np.where(sets.total > 0, sets.total, 1.0)
    cross = np.append(residual @ sets.expected, (residual * sets.row_expected) @ rows.Z)
    cross -= pull @ sets.moments[0]
    squares = weight * expected**2 / 2
    taken = pull @ at_risk + cross @ covariance @ cross
    information = float(max(squares.sum() - taken, squares.sum() / 4))
    _, slope, d2 = log_mixture(0.0, events, expected)
    score = float(weight @ slope)
    design_effect = 1.0 if survey is None else float(squares @ survey / squares.sum())
    # When events beget events, the slope varies more than the expected counts would say.
    noise = (information + max(-weight @ d2 - squares.sum(), 0.0)) * design_effect
    return VarianceScore(score, information, design_effect, -covariance @ cross, score / noise**0.5)


def overlooked_frailty(
    sets: RiskSets, rows: Sample, covariance: Array, contrasts: Array, vcov: Covariance
) -> str:
    """A warning, if units clearly differ and that moves some log psi by over a standard error.

    `contrasts` are the gradients of log psi, whose variances come first in `vcov`.
    """
    if rows.window is None:
        return ""
    units = find_units(rows)
    survey = None if rows.survey is None else rows.survey[units.first]
    score = variance_score(sets, units, survey, covariance)
    shift = contrasts @ score.shift * score.slope / score.information
    matters = np.any(shift**2 > vcov.covariance.diagonal()[: len(shift)])
    if not (score.z > _CLEAR and matters) or _repeats_rows(rows, units):
        return ""
    return (
        f"The units differ in risk by more than the model explains (z = {score.z:.1f}). Units "
        "that fail often are also those that failed lately, so this mimics a gap effect, and "
        "the gap effect is overstated. Use frailty='gamma'."
    )


def _repeats_rows(rows: Sample, units: Units) -> bool:
    """Whether a unit is at risk twice at once, so that its counts would be spread by design."""
    order, (start, stop) = rows.in_time_order(), calendar(rows)
    overlap = (start + rows.tolerance)[order[1:]] < stop[order[:-1]]
    overlap &= np.diff(units.of_row[order]) == 0
    return bool(overlap.any() or not np.allclose(rows.weight, units.weight[units.of_row]))
