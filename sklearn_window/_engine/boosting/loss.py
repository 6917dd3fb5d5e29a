"""The rows' log-likelihood as a function of the trees' scores."""

import numpy as np

from sklearn_window._engine.boosting.result import free_shapes
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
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

    def _curves(self, core: Array, scores: Array, rows: Array, derive: bool) -> Curves:
        own, n_sampling = scores.take(rows, axis=0), len(self.sampling.parameters)
        shapes = free_shapes(self.family, core[1 : len(core) - n_sampling], own)
        return self.family._curves([core[0] + self.offset.take(rows) + own[:, 0], *shapes], derive)

    def _sampling_at(self, core: Array) -> SamplingModel:
        return self.sampling.at(core[len(core) - len(self.sampling.parameters) :])

    def values(self, core: Array, scores: Array) -> Array:
        """Each row's log-likelihood."""
        values, sampling = np.empty(len(scores)), self._sampling_at(core)
        for group in self.groups:
            curves = self._curves(core, scores, group.rows, derive=False)
            values[group.rows] = sampling.log_likelihood(group, curves).value
        return values

    def derivatives(self, core: Array, scores: Array) -> tuple[Array, Array, Array]:
        """The rows' slopes and curvatures in their scores, and the total's derivative array."""
        size, sampling, count = len(core), self._sampling_at(core), scores.shape[1]
        slopes, curvatures = np.empty_like(scores), np.empty_like(scores)
        total, diagonal = np.zeros(array_length(size)), hessian_places(size).diagonal()[:count]
        for group in self.groups:
            term = sampling.log_likelihood(group, self._curves(core, scores, group.rows, True))
            derivs, weight = term.by_cell(tuple(range(size))), self.weight.take(group.rows)
            for j, place in enumerate(diagonal):
                slopes[:, j][group.rows] = derivs[j]
                curvatures[:, j][group.rows] = -derivs[place - 1]
            total += np.append(term.value @ weight, derivs @ weight)
        return slopes, curvatures, total
