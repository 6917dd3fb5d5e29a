"""The search for a frailty's variance, whose profile likelihood may have two peaks.

A covariate that counts a unit's earlier events predicts its next one much as a frailty does. The
likelihood then has one peak at a variance of zero and another far from it, and may be nearly level
between them.
"""

from typing import NamedTuple

import numpy as np

from sklearn_window._engine.hazards.frailty import FrailtyLikelihood
from sklearn_window._engine.hazards.posterior import Penalized
from sklearn_window._engine.newton import Maximum, maximize
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

_VARIANCES = np.array([0.0, 0.25, 0.5, 1.0, 2.0, 4.0])
_DECISIVE = 10.0  # A gain in log-likelihood over no frailty that ends the search.
_DROP_95, _DROP_99 = 1.92, 3.32  # In log-likelihood, at the ends of profile intervals.


class VarianceSearch(NamedTuple):
    found: Maximum
    drops: Array | None  # Of the profile log-likelihood at `_VARIANCES`, if it was computed.


def search_variance(
    objective: Penalized, likelihood: FrailtyLikelihood, without: Maximum
) -> VarianceSearch:
    """The highest maximum, from the fit `without` a frailty."""
    found = objective.maximize(np.append(without.point, 1.0))
    if found.value < without.value:
        found = objective.maximize(np.append(without.point, 0.0))
    Z, of_row = likelihood.cox.Z, likelihood.units.of_row
    by_unit = np.empty((len(likelihood.events), Z.shape[1]))
    by_unit[of_row] = Z
    settled = found.status != "converged" or found.value > without.value + _DECISIVE
    if settled or len(by_unit) < 2 or np.array_equal(by_unit[of_row], Z):
        return VarianceSearch(found, None)

    profile = [without]
    for coordinate in np.log1p(likelihood.scale * _VARIANCES[1:]):
        start = np.append(profile[-1].point[: len(without.point)], coordinate)
        lower, upper = np.outer([-1, 1], np.full(len(start), np.inf))
        lower[-1] = upper[-1] = coordinate
        size = likelihood.size
        profile.append(
            maximize(objective, start, lower=lower, upper=upper, size=size, tolerance=1e-3)
        )
    values = np.array([each.value for each in profile])
    peaks = (np.diff(values) > 0) & (np.diff(values[1:], append=-np.inf) < 0)
    for peak in np.flatnonzero(peaks):
        other = objective.maximize(profile[1 + peak].point)
        if other.status == "converged" and other.value > found.value + 1e-6:
            found = other
    return VarianceSearch(found, found.value - values)


def warn_rival_variances(drops: Array, lower: float, upper: float) -> None:
    """Warn of variances that fit the data although they lie well outside the 95% interval."""
    outside = (1.25 * upper < _VARIANCES) | (lower - 0.1 > _VARIANCES)
    rivals = _VARIANCES[outside & (drops < np.where(2 * upper < _VARIANCES, _DROP_99, _DROP_95))]
    if len(rivals):
        warn(
            f"A frailty variance of {rivals[-1]:g} fits about as well as the estimate, though it "
            f"lies outside the confidence interval ({lower:.2g} to {upper:.2g}). The data cannot "
            "tell the frailty from a covariate that follows a unit's own events, such as their "
            "count, so the intervals of both are too narrow. Drop that covariate, or report fits "
            f"at several fixed variances, such as frailty=0 and frailty={max(rivals[-1], 1):g}."
        )
