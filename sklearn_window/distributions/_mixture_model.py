"""A mixture of families as one family, with analytic derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import softmax

from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import (
    Derivatives,
    Shapes,
    Values,
    array_length,
    hessian_pairs,
    stack_derivatives,
)
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._mixture import Mixture

_MAX_OFFSET = 30.0


@dataclass(frozen=True, eq=False)
class MixtureModel(Result):
    """`eta` is the first component's log scale.

    The shapes are each component's own in turn, then the log ratios of the other components'
    scales to the first's, then those of their weights.
    """

    families: list[DurationModel]

    @property
    def _continuous(self) -> bool:
        return self.families[0]._continuous

    @property
    def _reported(self) -> dict[str, str]:
        numbered = list(enumerate(self.families, 1))
        own = {f"{k}_{j}": link for j, each in numbered for k, link in each._reported.items()}
        return own | {f"{k}_{j}": "log" for k in ("scale", "weight") for j, _ in numbered[1:]}

    @property
    def sizes(self) -> tuple[int, ...]:
        return tuple(len(family._reported) for family in self.families)

    def parts(
        self, shapes: Shapes | Array
    ) -> Iterator[tuple[DurationModel, Shapes, Values, Values]]:
        """Each component's family and shapes, and the log ratios of its scale and its weight."""
        first, others, ratios = 0, len(self.families) - 1, sum(self.sizes) - 1
        for j, (family, size) in enumerate(zip(self.families, self.sizes, strict=True)):
            offset, logit = (shapes[ratios + j], shapes[ratios + others + j]) if j else (0.0, 0.0)
            yield family, list(shapes[first : first + size]), offset, logit
            first += size

    def _sum(
        self, term: Callable[[DurationModel, Values, Shapes], Array], eta: Values, shapes: Shapes
    ) -> Array:
        """The log of the sum of a term over the components, times their raw weights."""
        stacked = []
        for family, own, offset, logit in self.parts(shapes):
            stacked.append(term(family, eta + offset, own))
            stacked[-1][0] += logit
        values = np.array([derivs[0] for derivs in stacked])
        top = values.max(axis=0)
        shares = np.exp(values - np.where(np.isfinite(top), top, 0.0))
        total = shares.sum(axis=0)
        value = np.where(np.isfinite(top), top + np.log(total), top)
        if len(stacked[0]) == 1:
            return value[None]
        shares /= total
        for derivs, share, size in zip(stacked, shares, self.sizes, strict=True):
            for place, (row, column) in enumerate(zip(*hessian_pairs(1 + size), strict=True)):
                derivs[2 + size + place] += derivs[1 + row] * derivs[1 + column]
            derivs[0] = 1.0
            derivs *= share
            if not share.all():
                derivs[:, share == 0] = 0.0
        derivs = np.tensordot(_embedding(self.sizes), np.concatenate(stacked), axes=1)
        size = 1 + len(shapes)
        place = 1 + size
        for row in range(size):
            derivs[place : place + size - row] -= derivs[1 + row] * derivs[1 + row : 1 + size]
            place += size - row
        derivs[0] = value
        return derivs

    def _total(self, shapes: Shapes, derive: bool, of_time: bool) -> Array:
        """The log of the sum of the raw weights, or of those times the means, by row."""
        rows = np.shape(shapes[-1]) if len(shapes) else ()

        def term(family: DurationModel, eta: Values, own: Shapes) -> Array:
            if of_time:
                return stack_derivatives(family._mean(eta, own, derive), rows or (1,))
            return np.zeros((array_length(1 + len(own)) if derive else 1, *(rows or (1,))))

        total = self._sum(term, 0.0, shapes)
        return total if rows else total[:, 0]

    def _curve(self, name: str, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        shape, of_time = np.shape(log_t - eta), name == "_residual"
        axes = (-1, *[1] * len(shape))

        def term(family: DurationModel, moved: Values, own: Shapes) -> Array:
            derivs = stack_derivatives(
                getattr(family, name)(log_t, eta + moved, own, derive), shape
            )
            if of_time:
                derivs += stack_derivatives(family._mean(moved, own, derive), (1,)).reshape(axes)
            return derivs

        derivs = self._sum(term, 0.0, shapes)
        total = self._total(shapes, derive, of_time)
        derivs -= total.reshape(len(total), *[1] * (derivs.ndim - total.ndim), *total.shape[1:])
        return derivs

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return self._curve("_density", log_t, eta, shapes, derive)

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return self._curve("_survival", log_t, eta, shapes, derive)

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return self._curve("_residual", log_t, eta, shapes, derive)

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        value, *rest = self._total(shapes, derive, True) - self._total(shapes, derive, False)
        return eta + value, *rest

    def _tail_index(self, shapes: Shapes) -> Values:
        return np.min([family._tail_index(own) for family, own, _, _ in self.parts(shapes)])

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]:
        """One component for each equal share of the sorted lengths."""
        order, group = np.argsort(log_t), np.empty(len(log_t))
        ranks = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
        group[order] = np.floor(ranks * len(self.families))
        return self.start_from(log_t, weight, events, group)

    def start_from(self, log_t: Array, weight: Array, events: float, group: Array) -> list[float]:
        """Each component's own first guess, mostly from the lengths in its group."""
        owns = [weight * np.where(group == j, 1.0, 0.01) for j in range(len(self.families))]
        starts = [
            family._start(log_t, own, own.sum() * events / weight.sum())
            for family, own in zip(self.families, owns, strict=True)
        ]
        return self.join(starts, np.log([own.sum() for own in owns])).tolist()

    @staticmethod
    def join(points: list[list[float]] | list[Array], log_weights: Array) -> Array:
        """The mixture's `(eta, *free shapes)`, from those of its components."""
        etas = np.array([point[0] for point in points])
        ratios = [etas[1:] - etas[0], log_weights[1:] - log_weights[0]]
        return np.concatenate([etas[:1], *(point[1:] for point in points), *ratios])

    def split(self, core: Array) -> tuple[list[Array], Array]:
        """The inverse of `join`. It is linear, and `core` may have further axes."""
        parts = list(self.parts(core[1:]))
        points = [np.array([core[0] + offset, *own]) for _, own, offset, _ in parts]
        return points, np.array([part[3] + 0 * core[0] for part in parts])

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        ratios = free[sum(self.sizes) :]
        parts = [
            family._link(np.array(own).reshape(len(own), *free.shape[1:]))
            for family, own, _, _ in self.parts(free)
        ]
        parts.append((ratios, np.ones_like(ratios), np.zeros_like(ratios)))
        shapes, slope, d2 = map(np.concatenate, zip(*parts, strict=True))
        return shapes, slope, d2

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        limit = np.full(2 * len(self.families) - 2, _MAX_OFFSET)
        parts = [family._bounds(len(family._reported)) for family in self.families]
        lower, upper = map(np.concatenate, zip(*parts, (-limit, limit), strict=True))
        return lower, upper

    def order(self, shapes: Shapes | Array) -> Array:
        """The components by rising mean; those that have none by their scales."""
        with np.errstate(all="ignore"):
            keys = [(o, family._mean(o, own, False)[0]) for family, own, o, _ in self.parts(shapes)]
        return np.lexsort(np.array(keys).T)

    def _build(self, shapes: Shapes | Array, scale: Values) -> Mixture:
        parts = list(self.parts(shapes))
        parts = [parts[j] for j in self.order(shapes)]
        dists = [family._build(own, scale * np.exp(offset)) for family, own, offset, _ in parts]
        return Mixture(dists, softmax(np.broadcast_arrays(*(part[3] for part in parts)), axis=0))


@cache
def _embedding(sizes: tuple[int, ...]) -> Array:
    """The matrix from the components' stacked moments to those of the mixture's parameters.

    A component's moments are its share times 1, its gradient g, and its Hessian plus `g g'`.
    """
    others, first, blocks = len(sizes) - 1, 1, []
    size = 1 + sum(sizes) + 2 * others
    unit, (rows, columns) = np.eye(size), hessian_pairs(size)
    for j, own in enumerate(sizes):
        offset, logit = (unit[sum(sizes) + k + j] * (j > 0) for k in (0, others))
        axes = [unit[0] + offset, *unit[first : first + own]]
        first += own

        def product(a: Array, b: Array) -> Array:
            return a[rows] * b[columns] + b[rows] * a[columns]

        blocks.append(np.concatenate([[0], logit, product(logit, logit) / 2]))
        blocks += [np.concatenate([[0], axis, product(axis, logit)]) for axis in axes]
        for a, b in zip(*hessian_pairs(1 + own), strict=True):
            second = product(axes[a], axes[b]) / (2 if a == b else 1)
            blocks.append(np.concatenate([np.zeros(1 + size), second]))
    return np.transpose(blocks)
