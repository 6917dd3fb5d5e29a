"""The rows' log-likelihood as a function of the trees' scores."""

import numpy as np

from sklearn_window._engine.boosting.result import link_scores
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.layout import Linked, chain_rule
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import array_length, hessian_places
from sklearn_window.distributions._family import DurationModel


class Loss:
    """`core` is `(eta, *free shapes, *sampling parameters)`, and `scores` is rows x 1 or 2.

    The first score and the row's `offset` are added to eta, and the second to the first shape.
    """

    def __init__(
        self, family: DurationModel, sampling: SamplingModel, sample: Sample, offset: Array
    ) -> None:
        self.family, self.sampling, self.offset = family, sampling, offset
        self.groups, self.weight = sampling.grouped(sample, collapse=False).groups, sample.weight

    def _curves(self, core: Array, scores: Array, rows: Array) -> tuple[FamilyCurves, Linked]:
        own, n_sampling = scores.take(rows, axis=0), len(self.sampling.parameters)
        linked = link_scores(self.family, core[1 : len(core) - n_sampling], own)
        eta = core[0] + self.offset.take(rows) + own[:, 0]
        return FamilyCurves(self.family, eta, linked.shapes, n_sampling), linked

    def _sampling_at(self, core: Array) -> SamplingModel:
        return self.sampling.at(core[len(core) - len(self.sampling.parameters) :])

    def values(self, core: Array, scores: Array) -> Array:
        """Each row's log-likelihood."""
        found, sampling = np.empty(len(scores)), self._sampling_at(core)
        for group in self.groups:
            curves = self._curves(core, scores, group.rows)[0].take(
                np.arange(len(group.rows)), False
            )
            found[group.rows] = sampling.log_likelihood(group, curves)[0]
        return found

    def derivatives(self, core: Array, scores: Array) -> tuple[Array, Array, Array]:
        """The rows' slopes and curvatures in their scores, and the total's derivative array."""
        size, sampling, count = len(core), self._sampling_at(core), scores.shape[1]
        slopes, curvatures = np.empty_like(scores), np.empty_like(scores)
        total, diagonal = np.zeros(array_length(size)), hessian_places(size).diagonal()[:count]
        for group in self.groups:
            curves, linked = self._curves(core, scores, group.rows)
            derivs = sampling.log_likelihood(group, curves)
            chain_rule(derivs, linked)
            for j, place in enumerate(diagonal):
                slopes[:, j][group.rows] = derivs[1 + j]
                curvatures[:, j][group.rows] = -derivs[place]
            total += derivs @ self.weight.take(group.rows)
        return slopes, curvatures, total
