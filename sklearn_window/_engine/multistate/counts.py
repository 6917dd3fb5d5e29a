"""Each state's share of the time and its rate of visits, by counting.

    share = the time in the state / the time watched
    rate  = (the visits that began + those that ended) / 2 / the time in which one could

Both are unbiased for a stationary process, whatever its distributions and its dependence. Each is a
ratio r of two sums over the rows, so it solves sum(top - r * bottom) = 0, and gets the
cluster-robust covariance of such an equation.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, find_clusters
from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.covariance import Variance, estimate_covariance
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True, eq=False)
class Counted(Result):
    """Arrays are strata x (share, rate) x states."""

    values: Array
    variance: Array
    dof: Array

    def limits(self, confidence: float) -> Array:
        """With the lower and upper ones along a new last axis, symmetric in the logit or log."""
        margin = margin_of_error(Variance(self.variance, lambda: self.dof), confidence)
        steps, values = margin[..., None] * [0, -1, 1], self.values[..., None]
        share, rate = values[:, 0], values[:, 1]
        return np.stack(
            [
                expit(logit(share) + steps[:, 0] / (share * (1 - share))),
                rate * np.exp(steps[:, 1] / rate),
            ],
            axis=1,
        )


def why_not_counted(sample: Sample) -> str:
    """What keeps the rows from being all that happened in the time watched, if anything does."""
    if sample.has_bounds:
        return "the truncation bounds keep some visits out of the table"
    if sample.weight @ ~sample.running < sample.weight @ sample.ended / 2:
        return "most rows that end are not followed by one that starts"
    return ""


class _Ratios(NamedTuple):
    """Ratios x rows. The bottoms are scaled to add up to 1, and the residuals with them."""

    residuals: Array
    bottoms: Array

    def scores(self) -> Array:
        return self.residuals

    def leverages(self, inverse: Array) -> Array:
        return np.asarray(inverse.diagonal() @ self.bottoms)

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        totals = [np.bincount(group, weight * each[rows], n_groups) for each in self.bottoms]
        return np.asarray(np.transpose(totals)[:, None] * np.eye(len(totals)))


def count_states(sample: Sample, n_states: int, strata: Array, period: float | None) -> Counted:
    """`strata` holds each row's code.

    No change can be seen on the frame with which a window opens, so that frame is not at risk.
    """
    if why_not_counted(sample):
        return Counted(*np.full((3, strata.max() + 1, 2, n_states), np.nan))
    clusters = find_clusters(sample)
    if clusters.count < ENOUGH_CLUSTERS:
        clusters = find_clusters(replace(sample, window=None, subject=None, start=None))
    clusters, time = replace(clusters, hold_several=True), sample.middle
    changes = (1.0 * (~sample.running & (sample.age == 0)) + sample.ended) / 2
    in_state = np.arange(n_states)[:, None] == sample.state
    tops = np.vstack([in_state * time, in_state * changes])
    bottoms = np.repeat([time, time - (period or 0.0) * sample.running], n_states, axis=0)
    found, size = [], 2 * n_states
    at_peak = Maximum(np.zeros(size), 0.0, -np.eye(size), "converged", np.ones(size, bool), tops, 0)
    for code in range(strata.max() + 1):
        rows = np.flatnonzero(strata == code)
        total = (bottoms[:, rows] @ sample.weight[rows])[:, None]
        top, bottom = tops[:, rows] / total, bottoms[:, rows] / total
        ratios = top @ sample.weight[rows]
        terms = _Ratios(top - ratios[:, None] * bottom, bottom)
        vcov = estimate_covariance("auto", at_peak, clusters.take(rows), lambda t=terms: t)  # type: ignore[misc]
        variance = vcov.variance_of(np.eye(size))
        # A ratio that rests on too few clusters has no robust variance, and it has no other.
        is_known = vcov.kind != "observed" and vcov.borrowed is None
        found.append(
            [ratios, variance.value + (0 if is_known else np.nan), variance.dof() + 0 * ratios]
        )
    return Counted(*np.reshape(found, (-1, 3, 2, n_states)).swapaxes(0, 1))
