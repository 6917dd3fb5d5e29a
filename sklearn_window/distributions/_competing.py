"""Competing risks: each cause has its own hazard, and the first to strike ends the interval."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np

from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index
from sklearn_window.distributions._defaults import (
    has_knots,
    mean_by_quadrature,
    residual_by_quadrature,
    typical_time,
)
from sklearn_window.distributions._derivatives import (
    Shapes,
    Values,
    array_length,
    embedding,
    log_add,
)
from sklearn_window.distributions._family import DurationModel


class CompetingRisks(Distribution):
    """The time to an ending by any cause. The hazard of each cause is that of its `members`."""

    def __init__(self, members: Sequence[Distribution]) -> None:
        self.members = list(members)

    def __repr__(self) -> str:
        return f"<the first of {', '.join(map(repr, self.members))}>"

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(member._rows for member in self.members))

    def __getitem__(self, rows: Index) -> Self:
        return type(self)([member[rows] for member in self.members]) if self._rows else self

    def _logsf(self, t: Array) -> Array:
        return reduce(np.add, (member._logsf(t) for member in self.members))

    def _cause_logpdf(self, cause: int, t: Array) -> Array:
        parts = (m._logpdf(t) if j == cause else m._logsf(t) for j, m in enumerate(self.members))
        return np.nan_to_num(reduce(np.add, parts), nan=-np.inf, posinf=np.inf, neginf=-np.inf)

    def _loghazard(self, t: Array) -> Array:
        return reduce(np.logaddexp, (member._loghazard(t) for member in self.members))

    def _logpdf(self, t: Array) -> Array:
        return reduce(np.logaddexp, (self._cause_logpdf(j, t) for j in range(len(self.members))))

    def _log_center(self) -> Array:
        return reduce(np.minimum, (member._log_center() for member in self.members))

    def _log_between(
        self, curve: Callable[["CompetingRisks", Array], Array], low: Values, high: Values
    ) -> Array:
        """The log integral of a curve, in two halves so that neither is endless both ways."""
        middle = np.clip(np.exp(self._log_center()), low, high) + np.zeros(self._rows)
        where = np.ones(middle.shape, bool)
        halves = (
            self._integrate(lambda dist, t, _: curve(dist, t), a, b - a, where)  # type: ignore[arg-type]
            for a, b in ((low, middle), (middle, high))
        )
        return np.logaddexp(*halves).reshape(middle.shape)

    def _logmean(self) -> Array:
        if "_log_mean" not in vars(self):
            self._log_mean = self._log_moment(1)
        return self._log_mean

    def _residual_logsf(self, t: Array) -> Array:
        area = self._log_between(CompetingRisks._logsf, t, np.inf)
        return np.minimum(area - self._logmean(), 0.0)

    def incidence(self, cause: int, t: Array) -> Array:
        """The probability of having ended by `cause` at time `t`."""
        with np.errstate(all="ignore"):
            return np.exp(self._log_between(lambda d, u: d._cause_logpdf(cause, u), 0.0, t))


@dataclass(frozen=True, eq=False)
class CompetingModel(Result):
    """`eta` is the first cause's. Then come its shapes, and each other cause's `eta` and shapes."""

    families: list[DurationModel]
    sizes: list[int]  # The number of shapes of each.

    _continuous = True

    @property
    def _reported(self) -> dict[str, str]:
        return dict.fromkeys(map(str, range(1, self.places[-1].stop)), "identity")

    @property
    def _has_knots(self) -> bool:
        return any(map(has_knots, self.families))

    @property
    def places(self) -> list[slice]:
        """Where each cause's values stand in `(eta, *shapes)`."""
        ends = np.cumsum([0, *(1 + size for size in self.sizes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def _members(
        self, eta: Values, shapes: Shapes | Array
    ) -> Iterator[tuple[DurationModel, Values, Shapes]]:
        values = [eta, *shapes]
        for family, place in zip(self.families, self.places, strict=True):
            yield family, values[place.start], values[place][1:]

    def _cause_density(
        self, cause: int, log_t: Array, eta: Values, shapes: Shapes, derive: bool
    ) -> Array:
        """The product of one cause's density and the others' survivals; for -1, of all those."""
        size = 1 + len(shapes)
        shape = np.broadcast_shapes(np.shape(log_t), *map(np.shape, (eta, *shapes)))
        derivs = np.zeros((array_length(size) if derive else 1, *shape))
        for j, (family, own_eta, own) in enumerate(self._members(eta, shapes)):
            term = family._density if j == cause else family._survival
            value, *rest = term(log_t, own_eta, own, derive)
            derivs[0] += value
            for place, part in zip(
                embedding(self.places[j].start, 1 + len(own), size)[1:], rest, strict=False
            ):
                derivs[place] = part
        np.copyto(
            derivs[:1],
            -np.inf,
            where=np.isnan(derivs[:1]) & (log_t > np.log(self._center(eta)) + 30),
        )  # Overflow.
        return derivs

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self._cause_density(-1, log_t, eta, shapes, derive)

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        causes = range(len(self.families))
        return reduce(log_add, (self._cause_density(j, log_t, eta, shapes, derive) for j in causes))

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self._if_mean(residual_by_quadrature(self, log_t, eta, shapes, derive), shapes)

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self._if_mean(mean_by_quadrature(self, eta, shapes, derive), shapes)

    def _if_mean(self, derivs: Array, shapes: Shapes) -> Array:
        return np.where(self._tail_index(shapes) > 1, derivs, np.nan)

    def _center(self, eta: Values) -> Values:
        return typical_time(self.families[0], eta)

    def _tail_index(self, shapes: Shapes) -> Values:
        return sum(family._tail_index(own) for family, _, own in self._members(0.0, shapes))

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]:
        each = events / len(self.families)
        return [value for family in self.families for value in family._start(log_t, weight, each)]

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        shapes, slope, d2 = free.copy(), np.ones_like(free), np.zeros_like(free)
        for family, place in zip(self.families, self.places, strict=True):
            own = slice(place.start, place.stop - 1)
            shapes[own], slope[own], d2[own] = family._link(free[own])
        return shapes, slope, d2

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        lower, upper = np.full(n_shapes, -np.inf), np.full(n_shapes, np.inf)
        for family, place, size in zip(self.families, self.places, self.sizes, strict=True):
            own = slice(place.start, place.stop - 1)
            lower[own], upper[own] = family._bounds(size)
        return lower, upper

    def _build(self, shapes: Shapes | Array, scale: Values) -> CompetingRisks:
        members = self._members(np.log(scale), shapes)
        return CompetingRisks([family._build(own, np.exp(eta)) for family, eta, own in members])
