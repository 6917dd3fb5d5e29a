"""Competing risks: each cause has its own hazard, and the first to strike ends the interval.

The survival is the product of the causes' own survivals. The density of an ending by one cause is
that cause's density times the others' survivals. The mean has no closed form.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, as_numbers
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._family import DurationModel, MadeFamily
from sklearn_window.distributions._lattice import SMOOTH_TILES, interpolated
from sklearn_window.distributions._terms import Term, log_add


class CompetingRisks(Distribution):
    """The time to an ending by any cause. The hazard of each cause is that of its `members`."""

    _closed_residual = False

    def __init__(self, family: "CompetingFamily", values: Shapes) -> None:
        """`values` are the first cause's log scale, and then the family's shapes."""
        self._family, self._values = family, values
        self.members = [each._build(own, np.exp(eta)) for each, eta, own in family.members(values)]

    def __repr__(self) -> str:
        return f"<the first of {', '.join(map(repr, self.members))}>"

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(member._rows for member in self.members))

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        dist = object.__new__(type(self))  # The members keep their tables.
        dist._family, dist.members = self._family, [member[rows] for member in self.members]
        dist._values = [np.asarray(v)[rows] if np.ndim(v) else v for v in self._values]
        return dist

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

    @cached_property
    def _log_mean(self) -> Array:
        def by_quadrature(values: list[Values], times: Array) -> Term:
            return Term(np.ravel(CompetingRisks(self._family, values)._log_moment(1)))

        if len(self._rows) != 1:
            return self._log_moment(1)
        return interpolated(by_quadrature, self._values, np.zeros(self._rows), SMOOTH_TILES).value

    def _logmean(self) -> Array:
        return self._log_mean

    def _residual_logsf(self, t: Array) -> Array:
        area = self._log_between(CompetingRisks._logsf, t, np.inf)
        return np.minimum(area - self._logmean(), 0.0)

    def _incidence(self, cause: int, t: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.exp(self._log_between(lambda d, u: d._cause_logpdf(cause, u), 0.0, t))

    def incidence(self, cause: Hashable, t: ArrayLike) -> Any:
        """The probability of having ended by the cause with this label at time `t`."""
        causes = self._family.causes
        if cause not in causes:
            raise ValueError(f"cause={cause!r} was not fitted. Use one of {causes}.")
        return self._incidence(causes.index(cause), checked_times(t))[()]


def checked_times(times: ArrayLike) -> Array:
    values = as_numbers(times)
    if not np.all(values >= 0):
        raise ValueError(f"times holds {values[~(values >= 0)][0]:g}. Use times of 0 or more.")
    return values


@dataclass(frozen=True, eq=False)
class CompetingFamily(MadeFamily):
    """`eta` is the first cause's. Then come its shapes, and each other cause's `eta` and shapes."""

    families: list[DurationModel]
    sizes: list[int]  # The number of shapes of each.
    causes: list[Hashable]

    @property
    def _reported(self) -> dict[str, str]:
        return dict.fromkeys(map(str, range(1, self.places[-1].stop)), "identity")

    @property
    def _has_knots(self) -> bool:
        return any(family._has_knots for family in self.families)

    @property
    def _has_limits(self) -> bool:
        return any(family._has_limits for family in self.families)

    @property
    def _locations(self) -> tuple[int, ...]:
        return tuple(place.start for place in self.places)

    @cached_property
    def places(self) -> list[slice]:
        """Where each cause's values stand in `(eta, *shapes)`."""
        ends = np.cumsum([0, *(1 + size for size in self.sizes)]).tolist()
        return list(map(slice, ends[:-1], ends[1:]))

    def members(self, values: Shapes) -> Iterator[tuple[DurationModel, Values, Shapes]]:
        for family, place in zip(self.families, self.places, strict=True):
            yield family, values[place.start], values[place][1:]

    def _curves(self, values: Shapes, derive: bool) -> Curves:
        return _CompetingCurves(self, values, derive)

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
        return CompetingRisks(self, [np.log(scale), *shapes])


class _CompetingCurves(Curves):
    def __init__(self, family: CompetingFamily, values: Shapes, derive: bool) -> None:
        super().__init__(values, derive)
        self.family, self.has_knots = family, family._has_knots
        self.causes = [
            each._curves([eta, *own], derive) for each, eta, own in family.members(values)
        ]

    def at(self, values: Shapes, derive: bool) -> Self:
        return type(self)(self.family, values, derive)

    def cause_density(self, cause: int, log_t: Array) -> Term:
        """For the cause -1, no density is among the factors, which leaves the survival."""
        factors = [
            (own.density if j == cause else own.survival)(log_t).at(range(place.start, place.stop))
            for j, (own, place) in enumerate(zip(self.causes, self.family.places, strict=True))
        ]
        term: Term = reduce(add, factors)
        if (unknown := np.isnan(term.value)).any():  # So far out, a hazard has overflowed.
            remote = unknown & (log_t > np.log(self.center()) + 30)
            term = term.with_value(np.where(remote, -np.inf, term.value))
        return term

    def survival(self, log_t: Array) -> Term:
        return self.cause_density(-1, log_t)

    def density(self, log_t: Array) -> Term:
        return log_add([self.cause_density(j, log_t) for j in range(len(self.causes))])

    def tail_index(self) -> Values:
        return sum(own.tail_index() for own in self.causes)

    def _mean(self) -> Term:
        mean = super()._mean()
        return mean.with_value(np.where(self.tail_index() > 1, mean.value, np.nan))

    def center(self) -> Values:
        return reduce(np.minimum, (own.center() for own in self.causes))
