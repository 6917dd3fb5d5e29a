"""Score tests of proportional hazards: whether effects change with calendar time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.risk_sets import RiskSets
from sklearn_window._helpers.typing import Array


class DriftScores(NamedTuple):
    """The scores for adding `slope * clock` to each parameter, with the fit itself profiled out."""

    score: Array
    information: Array
    variance: Array
    tiny: float  # Information below this is rounding.

    def test(self, places: Array) -> tuple[float, int]:
        """A chi-square and its degrees of freedom, for some parameters together."""
        variance, score = self.variance[places][:, places], self.score[places]
        inverse, rank = pinvh(variance, atol=self.tiny, return_rank=True)
        return float(score @ inverse @ score), int(rank)

    def given(self, place: int) -> "DriftScores":
        """The scores if the parameter at `place` is free to drift."""
        if not self.information[place, place] > self.tiny:
            return self
        rest = np.eye(len(self.score))
        rest[:, place] -= self.information[place] / self.information[place, place]
        information, variance = (rest @ m @ rest.T for m in (self.information, self.variance))
        return DriftScores(rest @ self.score, information, variance, self.tiny)

    def along(self, directions: Array) -> tuple[Array, Array]:
        """For each row, a combination of the parameters: its p-value and its estimated slope."""
        score = directions @ self.score
        information, variance = (
            np.einsum("ij,ij->i", directions @ m, directions)
            for m in (self.information, self.variance)
        )
        known = np.minimum(information, variance) > self.tiny * (directions**2).sum(axis=1)
        statistic = score**2 / np.where(known, variance, np.inf)
        return chdtrc(1, statistic), score / np.where(known, information, np.inf)


def drift_scores(sets: RiskSets, clock: Array, clusters: Clusters | None) -> DriftScores:
    """`clock` has a value of order one for each period. With `clusters` the variance is robust."""
    clock = clock - np.average(clock, weights=sets.rows.events)
    first, tiny = sets.emphasized(clock), 1e-10 * sets.rows.size
    explained = first.hessian @ pinvh(sets.hessian, atol=tiny)
    score = first.gradient - explained @ sets.gradient
    variance = information = explained @ first.hessian - sets.emphasized(clock**2).hessian
    if clusters is not None:
        totals = clusters.totals(CoxDerivatives(first).scores())
        totals -= explained @ clusters.totals(CoxDerivatives(sets).scores())
        variance = (totals * clusters.copies) @ totals.T
    return DriftScores(score, information, variance, tiny)


def event_ranks(times: Array, events: Array) -> Array:
    """A clock from 0 to 1 that runs with the events, so that no late event has great leverage."""
    if np.all(times[1:] > times[:-1]):
        return (np.cumsum(events) - events / 2) / events.sum()
    distinct, place = np.unique(times, return_inverse=True)
    return event_ranks(distinct, np.bincount(place, events))[place]
