"""The log curves of a distribution as terms, with their differences and integrals.

Every likelihood is written once, against `Curves`. A fitted distribution gives values alone, and a
duration model gives derivatives too, so fitting and scoring share all formulas. A subclass gives
the density f and the survival S. What it has no closed form for is integrated from those:

    mean        m    = the integral of S from 0 to infinity
    residual    R(t) = the integral of S from t to infinity, over m
    between     S(a) - S(b), the integral of f from a to b
    area        m (R(a) - R(b)), the integral of S from a to b
    frame_area  A(k), the area over the period h that ends at k frames
    frame_mass  A(k) - A(k + 1), the integral of f under a triangle around k h

Times and terms are flat arrays of cells. `values` holds numbers, or one entry for each cell.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import CANCELLED, Distribution
from sklearn_window.distributions._derivatives import (
    Derivatives,
    Shapes,
    Values,
    chain_rule,
    stack_derivatives,
)
from sklearn_window.distributions._lattice import (
    KNOTTED_TILES,
    SMOOTH_TILES,
    distinct,
    interpolated,
    take_values,
)
from sklearn_window.distributions._quadrature import (
    FOR_KNOTS,
    FOR_SMOOTH,
    integrate,
    integrate_beyond,
    integrate_beyond_at_once,
)
from sklearn_window.distributions._terms import Term, log_add, log_sum

Curve = Callable[["Curves", Array], Term]  # From some curves and log times to a term.

_DIFFERENCE = np.array([[1.0], [-1.0]])
_SECOND_DIFFERENCE = np.array([[1.0], [-2.0], [1.0]])
# A tail that falls as a lower power of time leaves the residual survival too few digits.
_LEAST_TAIL_INDEX = 1.05


def survival_of(curves: "Curves", log_t: Array) -> Term:
    return curves.survival(log_t)


def density_of(curves: "Curves", log_t: Array) -> Term:
    return curves.density(log_t)


class Curves:
    """`values` are what the curves depend on, and with `derive` the parameters of their terms."""

    has_knots = False
    continuous = True
    step = 0.0  # The length of an epoch, if times are rounded up to those.
    smooth_in_values = True  # Whether the curves may be interpolated between rows.
    closed_survival = True  # Whether that curve is cheap, so that its differences are too.
    closed_residual = False  # Likewise. If so, a subclass gives `residual` or `area_beyond`.
    cancelled = CANCELLED  # A difference that keeps less than this of its terms is integrated.

    def __init__(self, values: Sequence[Values], derive: bool) -> None:
        self.values, self.derive = values, derive
        self.by_row = any(getattr(value, "ndim", 0) for value in values)
        self.kept: dict[object, Term] = {}  # Terms that several groups of rows need.

    def at(self, values: Sequence[Values], derive: bool) -> Self:
        """Curves of the same kind with other values."""
        raise NotImplementedError

    def take(self, cells: Array, derive: bool = True) -> Self:
        """The curves of some cells; without `derive`, their values alone."""
        derive = derive and self.derive
        if self.by_row:
            return self.at(take_values(self.values, cells), derive)
        return self if derive == self.derive else self._plain

    @cached_property
    def _plain(self) -> Self:
        return self.at(self.values, False)

    @property
    def n_cells(self) -> int:
        return max(np.size(value) for value in self.values) if self.by_row else 1

    def center(self) -> Values:
        """A time in the bulk of the distribution."""
        raise NotImplementedError

    def tail_index(self) -> Values:
        """The order from which moments are infinite."""
        return np.inf

    def has_mean(self) -> bool:
        return bool(np.all(self.tail_index() > _LEAST_TAIL_INDEX))

    def of_value(self, place: int) -> Term:
        """One of `values` itself."""
        value = np.atleast_1d(self.values[place])
        if not self.derive:
            return Term(value)
        return Term.of(np.array([[0.0], [1.0], [0.0]])).at([place]).with_value(value)

    def of_parameter(self, value: Values, slope: Values, bend: Values = 0.0) -> Term:
        """A function of the sampling model's parameter, which stands after these curves' own."""
        if not self.derive:
            return Term(np.atleast_1d(value))
        derivs = stack_derivatives((value, slope, bend), np.shape(value) or (1,))
        return Term.of(derivs).at([len(self.values)])

    # The curves. They take log times.

    def density(self, log_t: Array) -> Term:
        raise NotImplementedError

    def survival(self, log_t: Array) -> Term:
        raise NotImplementedError

    def cause_density(self, cause: int, log_t: Array) -> Term:
        raise NotImplementedError

    def running_density(self, log_t: Array) -> Term:
        """The density of the time left to a running interval, times the mean."""
        return self.survival(log_t)

    def area_beyond(self, log_t: Array) -> Term:
        """The residual survival times the mean."""
        if self.closed_residual:
            return self.residual(log_t) + self.mean
        return self.beyond(log_t, survival_of)

    def residual(self, log_t: Array) -> Term:
        return self.area_beyond(log_t) - self.mean

    @cached_property
    def mean(self) -> Term:
        """NaN where it is infinite."""
        return self._mean()

    def _mean(self) -> Term:
        return self.area_beyond(np.full(self.n_cells, -np.inf))

    def of_cause(self, cause: int) -> "Curves":
        """The part of these curves that belongs to the intervals which end by one cause."""
        return CauseCurves(self, cause)

    def any_cause(self) -> "Curves":
        return self

    def unrounded(self) -> "Curves":
        """The continuous time that these curves round up to whole epochs, if they do."""
        return self

    # Integrals.

    def shared(self, function: Callable[[Self, Array], Term], times: Array, in_time: bool) -> Term:
        """A dear function of curves and times, with the work shared among like cells."""
        return interpolated(
            lambda values, at: function(self.at(values, self.derive) if self.by_row else self, at),
            self.values,
            times,
            KNOTTED_TILES if self.has_knots else SMOOTH_TILES,
            in_values=self.smooth_in_values,
            in_time=in_time,
        )

    def integral(
        self, integrand: Callable[[Self, Array, Array], Term], low: Array, width: Array
    ) -> Term:
        """Of `exp(integrand(curves, times, cells))`, from each `low` over each `width`."""
        return integrate(
            lambda t, cells, derive: integrand(self.take(cells, derive), t, cells),
            low,
            width,
            FOR_KNOTS if self.has_knots else FOR_SMOOTH,
            self.derive,
        )

    def beyond(self, log_t: Array, curve: Curve, guide: Curve = survival_of) -> Term:
        """The integral of a curve from each time on. It falls about as `guide` does."""
        return self.shared(lambda own, at: own._beyond(np.exp(at), curve, guide), log_t, True)

    def _beyond(self, low: Array, curve: Curve, guide: Curve | None) -> Term:
        def integrand(t: Array, cells: Array, derive: bool) -> Term:
            return curve(self.take(cells, derive), np.log(t))

        center, (first, curve_of) = self.center() + 0 * low, distinct(self.values, len(low))
        if guide is None or self.has_knots or len(first) < max(len(low) / 3, 2):
            rule = FOR_KNOTS if self.has_knots else FOR_SMOOTH
            return integrate_beyond(integrand, low, curve_of, center, rule, self.derive)
        term, missed = integrate_beyond_at_once(
            integrand, lambda t: guide(self._plain, np.log(t)).value, low, center, self.derive
        )
        if missed.any():
            term = term.replaced(missed, self.take(missed)._beyond(low[missed], curve, None))
        return term

    # Differences. They take times, and are integrated where they would cancel.

    def _layers(self, curve: Curve, times: Array, factors: Array) -> tuple[Term, Array, Array]:
        """`log_sum` of a curve over times x cells, and the curve's first layer."""
        own = self.take(np.tile(np.arange(times.shape[1]), len(times)))
        layers = curve(own, np.log(times).ravel())
        return *log_sum(layers, factors), layers.value[: times.shape[1]]

    def _integrated(self, curve: Curve, low: Array, high: Array) -> Term:
        return self.integral(lambda own, t, _: curve(own, np.log(t)), low, high - low)

    def _mended(self, term: Term, lost: Array, integrated: Callable[[Self], Term]) -> Term:
        """With the integral in the `lost` cells. Across steps, quadrature is never right."""
        if not (self.cancelled and lost.any()):
            return term
        return term.replaced(lost, integrated(self.take(lost)))

    def between(self, low: Array, high: Array) -> Term:
        if not self.closed_survival:
            return self._integrated(density_of, low, high)
        term, kept, first = self._layers(survival_of, np.array([low, high]), _DIFFERENCE)
        lost = kept <= self.cancelled * np.minimum(1.0, -first)
        return self._mended(
            term, lost, lambda own: own._integrated(density_of, low[lost], high[lost])
        )

    def area(self, low: Array, high: Array) -> Term:
        """It needs no mean."""

        def height(own: Curves, log_t: Array) -> Term:
            return own.running_density(log_t)

        if not (self.closed_residual and self.has_mean()):
            return self._integrated(height, low, high)
        term, kept, _ = self._layers(type(self).residual, np.array([low, high]), _DIFFERENCE)
        lost = kept <= self.cancelled
        return self._mended(
            term + self.mean, lost, lambda own: own._integrated(height, low[lost], high[lost])
        )

    def _by_frames(self, function: Callable[[Self, Array], Term], frames: Array) -> Term:
        return (
            function(self, frames) if self.closed_residual else self.shared(function, frames, False)
        )

    def frame_area(self, frames: Array, period: float) -> Term:
        """Before time zero the survival is what it is at zero."""

        def area(own: Curves, counts: Array) -> Term:
            high = np.maximum(counts, 1) * period
            term = own.area(high - period, high)
            if (none := counts == 0).any():
                term = term.replaced(
                    none, own.take(none).survival(np.log(counts[none])) + np.log(period)
                )
            return term

        return self._by_frames(area, frames)

    def frame_mass(self, frames: Array, period: float) -> Term:
        if not self.closed_residual:
            return self._by_frames(lambda own, counts: own._under_triangle(counts, period), frames)
        if self.has_mean():
            counts = np.maximum(frames, 1)
            times = period * np.array([counts - 1, counts, counts + 1])
            term, kept, _ = self._layers(type(self).residual, times, _SECOND_DIFFERENCE)
            term, by_areas = term + self.mean, frames == 0
        else:
            term, kept = Term(np.zeros(len(frames))), np.ones(len(frames))
            by_areas = np.ones(len(frames), bool)
        if by_areas.any():
            own, counts = self.take(by_areas), frames[by_areas]
            first = own.frame_area(counts, period)
            difference = log_add([first, own.frame_area(counts + 1, period)], [1, -1])
            term = term.replaced(by_areas, difference)
            kept[by_areas] = np.exp(difference.value - first.value)
        lost = kept <= self.cancelled
        return self._mended(term, lost, lambda own: own._under_triangle(frames[lost], period))

    def _under_triangle(self, frames: Array, period: float) -> Term:
        """Its two sides are integrated apart. At zero frames it has only the falling one."""
        peak, cells = np.tile(frames * period, 2), np.tile(np.arange(len(frames)), 2)
        low = np.maximum(peak - period * (np.arange(len(peak)) < len(frames)), 0.0)
        width = np.append(period * (frames > 0), np.full(len(frames), period))

        def integrand(own: Curves, t: Array, side: Array) -> Term:
            return own.density(np.log(t)) + np.log(np.maximum(period - np.abs(t - peak[side]), 0.0))

        return log_sum(self.take(cells).integral(integrand, low, width), np.ones((2, 1)))[0]


class DerivedCurves(Curves):
    """Curves that are computed from others, and depend on the same values."""

    def __init__(self, inner: Curves) -> None:
        super().__init__(inner.values, inner.derive)
        self.inner, self.has_knots = inner, inner.has_knots
        self.smooth_in_values = inner.smooth_in_values

    def _around(self, inner: Curves) -> Self:
        raise NotImplementedError

    def at(self, values: Sequence[Values], derive: bool) -> Self:
        return self._around(self.inner.at(values, derive))

    def center(self) -> Values:
        return self.inner.center()

    def has_mean(self) -> bool:
        return self.inner.has_mean()


class CauseCurves(DerivedCurves):
    """The density of ending by one cause, and its integrals in the place of the other curves.

    The mean stays that of all intervals, which is what a running row was sampled by.
    """

    closed_survival = False

    def __init__(self, inner: Curves, cause: int) -> None:
        super().__init__(inner)
        self.cause = cause

    def _around(self, inner: Curves) -> Self:
        return type(self)(inner, self.cause)

    def density(self, log_t: Array) -> Term:
        return self.inner.cause_density(self.cause, log_t)

    def survival(self, log_t: Array) -> Term:
        return self.beyond(log_t, density_of, lambda own, at: own.any_cause().survival(at))

    def area(self, low: Array, high: Array) -> Term:
        """By parts, which spares an integral of integrals."""
        if np.isinf(high).any():
            return super().area(low, high)

        def ramp(own: Curves, t: Array, cells: Array) -> Term:
            return own.density(np.log(t)) + np.log(np.maximum(t - low[cells], 0.0))

        later = self.survival(np.log(high)) + np.log(high - low)
        return log_add([later, self.integral(ramp, low, high - low)])

    def _mean(self) -> Term:
        return self.inner.mean

    def any_cause(self) -> Curves:
        return self.inner


class FittedCurves(Curves):
    """The values of any distribution's curves. If it has rows, `values` holds their numbers."""

    smooth_in_values = False

    def __init__(self, dist: Distribution, values: Sequence[Values] | None = None) -> None:
        self.whole = dist = dist[0] if values is None and dist._rows == (1,) else dist
        if values is None:
            values = [np.arange(dist._rows[0])] if dist._rows else []
        else:
            dist = dist[np.asarray(values[0])] if values else dist
        super().__init__(values, False)
        self.dist, self.continuous, self.cancelled = dist, dist._continuous, dist._cancelled
        self.closed_residual = dist._closed_residual

    def at(self, values: Sequence[Values], derive: bool) -> Self:
        return type(self)(self.whole, values)

    def density(self, log_t: Array) -> Term:
        return Term(self.dist._logpdf(np.exp(log_t)))

    def cause_density(self, cause: int, log_t: Array) -> Term:
        return Term(self.dist._cause_logpdf(cause, np.exp(log_t)))

    def survival(self, log_t: Array) -> Term:
        return Term(self.dist._logsf(np.exp(log_t)))

    def residual(self, log_t: Array) -> Term:
        if not self.closed_residual:
            return super().residual(log_t)
        return Term(self.dist._residual_logsf(np.exp(log_t)))

    def _mean(self) -> Term:
        return Term(np.ravel(self.dist._logmean()))

    def has_mean(self) -> bool:
        return not np.any(self.mean.value == np.inf)

    def center(self) -> Values:
        return np.exp(self.dist._log_center())

    def area(self, low: Array, high: Array) -> Term:
        if self.closed_residual and not self.has_mean():
            return Term(self.dist._log_band(low, high - low))
        return super().area(low, high)


class ClosedForms(Protocol):
    """A family that gives each curve as a derivative array in `(eta, *shapes)`."""

    @property
    def _continuous(self) -> bool: ...

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...

    def _tail_index(self, shapes: Shapes) -> Values: ...

    def _link(self, free: Array) -> tuple[Array, Array, Array]: ...


class FamilyCurves(Curves):
    """The curves of such a family, whose `values` are `(eta, *free shapes)`."""

    closed_residual = True

    def __init__(self, family: ClosedForms, values: Sequence[Values], derive: bool) -> None:
        super().__init__(values, derive)
        self.family, self.eta, self.continuous = family, values[0], family._continuous
        self.cancelled = CANCELLED * self.continuous
        self.shapes, self.slopes, self.bends = linked(family._link, values[1:])

    def at(self, values: Sequence[Values], derive: bool) -> Self:
        return type(self)(self.family, values, derive)

    def _term(self, parts: Derivatives, n_cells: int) -> Array:
        derivs = stack_derivatives(parts, (n_cells,))
        if self.derive:
            chain_rule(derivs, self.slopes, self.bends)
        return derivs

    def density(self, log_t: Array) -> Term:
        parts = self.family._density(log_t, self.eta, self.shapes, self.derive)
        return Term.of(self._term(parts, len(log_t)))

    def survival(self, log_t: Array) -> Term:
        return self._from_one(self.family._survival, log_t)

    def residual(self, log_t: Array) -> Term:
        return self._from_one(self.family._residual, log_t)

    def _from_one(self, curve: Callable[..., Derivatives], log_t: Array) -> Term:
        derivs = self._term(curve(log_t, self.eta, self.shapes, self.derive), len(log_t))
        if self.continuous and log_t.min(initial=0.0) == -np.inf:
            derivs[:, log_t == -np.inf] = 0.0
        return Term.of(derivs)

    def _mean(self) -> Term:
        eta = self.eta + np.zeros(self.n_cells) if self.by_row else self.eta
        return Term.of(self._term(self.family._mean(eta, self.shapes, self.derive), self.n_cells))

    def tail_index(self) -> Values:
        return self.family._tail_index(self.shapes)

    def center(self) -> Values:
        return np.exp(self.eta)


def linked(
    link: Callable[[Array], tuple[Array, Array, Array]], free: Sequence[Values]
) -> list[list[Values]]:
    """The shapes, and their two derivatives in their free values. A number stays a number."""
    varies = [isinstance(value, np.ndarray) and value.ndim > 0 for value in free]
    if not any(varies):
        return [list(part) for part in link(np.array(free, float))]
    parts = link(np.array(np.broadcast_arrays(*free)))
    return [
        [row if by_row else row.flat[0] for row, by_row in zip(part, varies, strict=True)]
        for part in parts
    ]
