"""A mixture of families as one family.

With the weights w, each of the density, the survival and the mean is `sum(w * that of a
component)`. The residual survival weighs the components by `w * mean` instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy.special import softmax

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import CANCELLED
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Shapes, Values, embedding
from sklearn_window.distributions._family import DurationModel, MadeFamily
from sklearn_window.distributions._mixture import Mixture
from sklearn_window.distributions._terms import Term, log_add

_MAX_OFFSET = 30.0  # A weight of exp(-30) is as good as none, and a scale that far off is unseen.


@dataclass(frozen=True, eq=False)
class MixtureFamily(MadeFamily):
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

    def _curves(self, values: Shapes, derive: bool) -> Curves:
        return _MixtureCurves(self, values, derive)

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
            keys = [
                (offset, family._build(own, np.exp(offset))._logmean())
                for family, own, offset, _ in self.parts(shapes)
            ]
        return np.lexsort(np.array(keys).T)

    def _build(self, shapes: Shapes | Array, scale: Values) -> Mixture:
        parts = list(self.parts(shapes))
        parts = [parts[j] for j in self.order(shapes)]
        dists = [family._build(own, scale * np.exp(offset)) for family, own, offset, _ in parts]
        return Mixture(dists, softmax(np.broadcast_arrays(*(part[3] for part in parts)), axis=0))


class _MixtureCurves(Curves):
    closed_residual = True

    def __init__(self, family: MixtureFamily, values: Shapes, derive: bool) -> None:
        super().__init__(values, derive)
        self.family, self.continuous = family, family._continuous
        self.cancelled = CANCELLED * self.continuous
        self.components = [
            each._curves([values[0] + offset, *shapes], derive)
            for each, shapes, offset, _ in family.parts(values[1:])
        ]
        # Where each component's shapes, scale ratio and weight ratio stand; 0 for the first's.
        self.places = [part[1:] for part in family.parts(range(1, len(values)))]

    def at(self, values: Shapes, derive: bool) -> Self:
        return type(self)(self.family, values, derive)

    @cached_property
    def _log_weights(self) -> list[Term]:
        logits = [Term(np.zeros(1))]
        for _, _, place in self.places[1:]:
            logits.append(self.of_value(int(place)))
        total = log_add(logits)
        return [(logit - total).evaluated() for logit in logits]

    def _in_mixture(self, term: Term, number: int) -> Term:
        """A component's term in the mixture's parameters. Its scale ratio acts as `eta` does."""
        if not self.derive:
            return term
        shapes, offset, _ = self.places[number]
        size = 1 + len(shapes)
        if not number:
            return term
        twice = term.array(size)[embedding((*range(size), 0), size)]
        return Term.of(twice).at([0, *map(int, shapes), int(offset)])

    def _mixed(self, terms: list[Term]) -> Term:
        pairs = enumerate(zip(terms, self._log_weights, strict=True))
        return log_add([self._in_mixture(term, j) + weight for j, (term, weight) in pairs])

    def density(self, log_t: Array) -> Term:
        return self._mixed([each.density(log_t) for each in self.components])

    def survival(self, log_t: Array) -> Term:
        return self._mixed([each.survival(log_t) for each in self.components])

    def area_beyond(self, log_t: Array) -> Term:
        return self._mixed([each.area_beyond(log_t) for each in self.components])

    def _mean(self) -> Term:
        return self._mixed([each.mean for each in self.components]).evaluated()

    def tail_index(self) -> Values:
        return reduce(np.minimum, (each.tail_index() for each in self.components))

    def center(self) -> Values:
        return self.components[0].center()
