"""Score tests of proportional hazards: whether effects change with calendar time."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import pinvh
from scipy.special import chdtrc

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._helpers.typing import Array

_MANY_EVENTS = 20_000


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


def drift_scores(terms: CoxDerivatives, clock: Array, clusters: Clusters | None) -> DriftScores:
    """`clock` is by period, from about -0.5 to 0.5. With `clusters` the variance is robust."""
    sets = terms.sets
    first, tiny = sets.emphasized(clock), 1e-10 * sets.rows.size
    explained = first.hessian @ pinvh(sets.hessian, atol=tiny)
    score = first.gradient - explained @ sets.gradient
    squares = clock**2
    second = sets.emphasized(squares).hessian if np.ptp(squares) else sets.hessian * squares[0]
    variance = information = explained @ first.hessian - second
    if clusters is not None:
        totals = clusters.totals(CoxDerivatives(first).scores())
        totals -= explained @ clusters.totals(terms.scores())
        deviations = clusters.deviations(totals)
        variance = deviations @ deviations.T
    return DriftScores(score, information, variance, tiny)


def event_clock(times: Array, events: Array) -> Array:
    """A clock that advances by 1 over the events, evenly, so that no late one has great leverage.

    With many events there is power to spare. Each half of them then takes its mean time, which
    saves a Hessian.
    """
    if not np.all(times[1:] > times[:-1]):
        distinct, place = np.unique(times, return_inverse=True)
        return event_clock(distinct, np.bincount(place, events))[place]
    clock = (np.cumsum(events) - events / 2) / events.sum() - 0.5
    return clock if len(times) < _MANY_EVENTS else np.where(clock < 0, -0.25, 0.25)
