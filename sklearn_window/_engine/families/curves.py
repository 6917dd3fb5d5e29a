"""The log curves of a distribution as derivative arrays, and their differences and integrals.

The sampling model is written in terms of `Curves`. A fitted distribution gives values alone, and a
duration model gives derivatives too, so fitting and scoring share all formulas.
"""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import CANCELLED
from sklearn_window.distributions._competing import CompetingModel, CompetingRisks
from sklearn_window.distributions._defaults import are_few, by_distribution, has_knots, typical_time
from sklearn_window.distributions._derivatives import (
    Derivatives,
    Shapes,
    Values,
    array_length,
    embedding,
    log_sum,
    stack_derivatives,
)
from sklearn_window.distributions._family import DurationModel, Family
from sklearn_window.distributions._quadrature import integrate_beyond, interpolated


def _log_survival(curves: "Curves", t: Array) -> Array:
    return curves.survival(np.log(t))


class Curves:
    """Each method takes log times, whose last axis is the rows, and returns a derivative array."""

    by_row: bool
    cancelled: float  # A difference that keeps less than this of its terms is integrated instead.
    length = 1  # Of the derivative arrays.
    has_knots = False
    derived: dict[object, "Curves"]  # Curves that were computed from these, kept for other groups.

    def take(self, rows: Array, derive: bool = True) -> "Curves":
        """The curves of some rows; without `derive`, their values alone."""
        raise NotImplementedError

    def density(self, log_t: Array) -> Array:
        raise NotImplementedError

    def survival(self, log_t: Array) -> Array:
        raise NotImplementedError

    def residual(self, log_t: Array) -> Array:
        raise NotImplementedError

    def mean(self) -> Array:
        raise NotImplementedError

    def has_mean(self) -> bool:
        raise NotImplementedError

    def center(self) -> Values:
        """A time in the bulk of the distribution."""
        raise NotImplementedError

    def cause_density(self, cause: int, log_t: Array) -> Array:
        raise NotImplementedError

    def beyond(
        self,
        log_t: Array,
        integrand: Callable[["Curves", Array, Array], Array],
        guide: Callable[["Curves", Array], Array] = _log_survival,
        chained: bool = True,
    ) -> Array:
        """The log integral of `integrand(curves, t, lower limit)` from each time to infinity.

        It falls about as `guide` does. It is `chained` if it does not depend on the lower limit.
        """
        rows = np.broadcast_to(np.arange(log_t.shape[-1]), log_t.shape).ravel()

        def integrals(log_low: Array) -> Array:
            low, shared = np.exp(log_low), chained and not self.by_row
            return integrate_beyond(
                lambda t, cells, derive: integrand(self.take(rows[cells], derive), t, low[cells]),
                low,
                self.take(rows).center(),
                self.length > 1,
                None if shared else lambda t, cells: guide(self.take(rows[cells], False), t)[0],
                self.has_knots,
            )

        found = integrals(log_t.ravel()) if self.by_row else interpolated(integrals, log_t.ravel())
        return found.reshape(self.length, *log_t.shape)

    def of_cause(self, cause: int) -> "Curves":
        """The part of these curves that belongs to the intervals which end by one cause."""
        if cause not in self.derived:
            self.derived[cause] = CauseCurves(self, cause)
        return self.derived[cause]

    def any_cause(self) -> "Curves":
        return self

    def residual_density(self, log_t: Array) -> Array:
        return self._per_mean(self.survival(log_t))

    def _per_mean(self, derivs: Array) -> Array:
        """In place."""
        derivs -= self.mean() if derivs.ndim == 2 else self.mean()[:, None]
        return derivs

    def area(self, low: Array, high: Array) -> Array:
        """The area under the survival, for a distribution that has no mean."""
        return _integral(self, "survival", low, high)

    def of_parameter(self, value: Values, slope: Values = 0.0, d2: Values = 0.0) -> Array:
        """A function of the sampling model's parameter alone, given its two derivatives."""
        derivs = np.zeros((self.length, *(np.shape(value) or (1,))))
        derivs[0] = value
        return derivs


class FittedCurves(Curves):
    """The values of any distribution's log curves."""

    def __init__(self, dist: Distribution) -> None:
        self.dist, self.by_row, self.derived = dist, bool(dist._rows), {}
        # Quadrature is a last resort across kinks, and never right across steps.
        stepped = 0.0 if isinstance(dist, Family) else 1e-9
        self.cancelled = CANCELLED if dist._continuous else stepped

    def take(self, rows: Array, derive: bool = True) -> "FittedCurves":
        return FittedCurves(self.dist[rows])

    def density(self, log_t: Array) -> Array:
        return self.dist._logpdf(np.exp(log_t))[None]

    def cause_density(self, cause: int, log_t: Array) -> Array:
        assert isinstance(self.dist, CompetingRisks)
        return self.dist._cause_logpdf(cause, np.exp(log_t))[None]

    def survival(self, log_t: Array) -> Array:
        return self.dist._logsf(np.exp(log_t))[None]

    def residual(self, log_t: Array) -> Array:
        return self.dist._residual_logsf(np.exp(log_t))[None]

    def mean(self) -> Array:
        return np.reshape(self.dist._logmean(), (1, -1))

    def has_mean(self) -> bool:
        return not np.any(self.dist._logmean() == np.inf)

    def center(self) -> Values:
        return np.exp(self.dist._log_center())

    def area(self, low: Array, high: Array) -> Array:
        return self.dist._log_band(low, high - low)[None]


class FamilyCurves(Curves):
    """A duration model's log curves, with derivatives in `(eta, *shapes)`.

    With `n_sampling`, the arrays have room for a parameter of the sampling model after those.
    """

    def __init__(
        self, family: DurationModel, eta: Values, shapes: Shapes, n_sampling: int = 0
    ) -> None:
        self.family, self.eta, self.shapes, self.n_sampling = family, eta, shapes, n_sampling
        self.by_row, self.derive = isinstance(eta, np.ndarray) and eta.ndim > 0, True
        self.cancelled, self.has_knots = CANCELLED * family._continuous, has_knots(family)
        self.length = array_length(1 + len(shapes) + n_sampling)
        self._mean: Array | None = None
        self.derived = {}

    def take(self, rows: Array, derive: bool = True) -> Self:
        if not self.by_row and derive:
            return self
        taken = copy.copy(self)
        taken.derived = {}
        if self.by_row:
            values = (np.asarray(v)[rows] if np.ndim(v) else v for v in (self.eta, *self.shapes))
            (taken.eta, *taken.shapes), taken._mean = values, None
        if not derive:
            taken.derive, taken.length, taken.n_sampling, taken._mean = False, 1, 0, None
        return taken

    def beyond(self, log_t: Array, *args: Any, **options: Any) -> Array:
        if not (self.by_row and self.has_knots and are_few(self.eta, self.shapes)):
            return super().beyond(log_t, *args, **options)

        def integral(log_low: Array, eta: Values, shapes: Shapes) -> Array:
            shared = FamilyCurves(self.family, eta, shapes, self.n_sampling)
            return shared.take(log_low, self.derive).beyond(log_low, *args, **options)

        return by_distribution(integral, log_t, self.eta, self.shapes)

    def _stack(self, parts: Derivatives, shape: tuple[int, ...]) -> Array:
        derivs, own = stack_derivatives(parts, shape), 1 + len(self.shapes)
        if not self.n_sampling:
            return derivs
        padded = np.zeros((self.length, *shape))
        padded[embedding(0, own, own + self.n_sampling)] = derivs
        return padded

    def density(self, log_t: Array) -> Array:
        parts = self.family._density(log_t, self.eta, self.shapes, self.derive)
        return self._stack(parts, log_t.shape)

    def cause_density(self, cause: int, log_t: Array) -> Array:
        assert isinstance(self.family, CompetingModel)
        parts = self.family._cause_density(cause, log_t, self.eta, self.shapes, self.derive)
        return self._stack(parts, log_t.shape)

    def survival(self, log_t: Array) -> Array:
        return self._from_one(self.family._survival, log_t)

    def residual(self, log_t: Array) -> Array:
        return self._from_one(self.family._residual, log_t)

    def mean(self) -> Array:
        if self._mean is None:
            parts = self.family._mean(self.eta, self.shapes, self.derive)
            self._mean = self._stack(parts, np.shape(self.eta) or (1,))
        return self._mean

    def has_mean(self) -> bool:
        """Whether the mean is finite by a margin that keeps the residual survival accurate."""
        return bool(np.all(self.family._tail_index(self.shapes) > 1.05))

    def center(self) -> Values:
        return typical_time(self.family, self.eta)

    def of_parameter(self, value: Values, slope: Values = 0.0, d2: Values = 0.0) -> Array:
        derivs = super().of_parameter(value)
        if self.n_sampling:
            derivs[2 + len(self.shapes)], derivs[-1] = slope, d2
        return derivs

    def _from_one(self, term: Callable[..., Derivatives], log_t: Array) -> Array:
        derivs = self._stack(term(log_t, self.eta, self.shapes, self.derive), log_t.shape)
        if self.family._continuous and log_t.min() == -np.inf:
            derivs[:, log_t == -np.inf] = 0.0
        return derivs


class CauseCurves(Curves):
    """The density of ending by one cause, and its integrals in the place of the other curves.

    The mean stays that of all intervals, which is what a running row was sampled by.
    """

    def __init__(self, curves: Curves, cause: int) -> None:
        self.curves, self.cause, self.derived = curves, cause, {}
        self.by_row, self.length, self.cancelled = curves.by_row, curves.length, 0.05

    def take(self, rows: Array, derive: bool = True) -> Curves:
        return self.curves.take(rows, derive).of_cause(self.cause)

    def beyond(
        self,
        log_t: Array,
        integrand: Callable[[Curves, Array, Array], Array],
        guide: Callable[[Curves, Array], Array] = _log_survival,
        chained: bool = True,
    ) -> Array:
        """The curves of all causes know how their rows may share the work."""
        return self.curves.beyond(
            log_t,
            lambda own, t, low: integrand(own.of_cause(self.cause), t, low),
            lambda own, t: guide(own.of_cause(self.cause), t),
            chained,
        )

    def density(self, log_t: Array) -> Array:
        return self.curves.cause_density(self.cause, log_t)

    def survival(self, log_t: Array) -> Array:
        return self.curves.beyond(log_t, lambda own, t, _: own.cause_density(self.cause, np.log(t)))

    def residual(self, log_t: Array) -> Array:
        def excess(own: Curves, t: Array, low: Array) -> Array:
            derivs = own.cause_density(self.cause, np.log(t))
            derivs[0] += np.log(np.maximum(t - low, 0.0))
            return derivs

        return self._per_mean(self.curves.beyond(log_t, excess, chained=False))

    def mean(self) -> Array:
        return self.curves.mean()

    def has_mean(self) -> bool:
        return self.curves.has_mean()

    def center(self) -> Values:
        return self.curves.center()

    def any_cause(self) -> Curves:
        return self.curves

    def of_parameter(self, value: Values, slope: Values = 0.0, d2: Values = 0.0) -> Array:
        return self.curves.of_parameter(value, slope, d2)


def _rules() -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Gauss-Legendre on (0, 1), and a double-exponential rule on (0, inf), as columns."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    tau = 0.2 * np.arange(-17, 25)[:, None]
    depth = np.exp(tau - np.exp(-tau))
    return ((nodes[:, None] + 1) / 2, weights[:, None] / 2), (depth, depth * (1 + np.exp(-tau)) / 5)


_GAUSS, _TO_ZERO = _rules()


def _integral(
    curves: Curves, name: str, low: Array, high: Array, ramp: Callable[[Array], Array] | None = None
) -> Array:
    """The log integral of a nearly flat curve, times `ramp(fraction of the way to high)`."""
    derivs = np.empty((curves.length, len(low)))
    for from_zero in (False, True):
        rows = np.flatnonzero((low == 0) == from_zero)
        if not len(rows):
            continue
        a, b = low[rows], high[rows]
        if from_zero:
            log_t, weights, way = np.log(b) - _TO_ZERO[0], _TO_ZERO[1], np.exp(-_TO_ZERO[0])
        else:
            span = np.log1p((b - a) / a)
            log_t, weights = np.log(a) + span * _GAUSS[0], span * _GAUSS[1]
            way = np.expm1(span * _GAUSS[0]) / np.expm1(span)
        stacked = getattr(curves.take(rows), name)(log_t)
        stacked[0] += log_t
        derivs[:, rows] = log_sum(stacked, weights * (ramp(way) if ramp else 1.0))[0]
    return derivs


_DIFFERENCE = np.array([[1.0], [-1.0]])
_SECOND_DIFFERENCE = np.array([[1.0], [-2.0], [1.0]])


def log_subtract(larger: Array, smaller: Array) -> tuple[Array, Array]:
    """The log of a difference, and the fraction of the larger term that it keeps."""
    return log_sum(np.stack(np.broadcast_arrays(larger, smaller), axis=1), _DIFFERENCE, 0)


def survival_difference(curves: Curves, low: Array, high: Array) -> Array:
    """`log(S(low) - S(high))`."""
    stacked = curves.survival(np.log([low, high]))
    derivs, kept = log_sum(stacked, _DIFFERENCE, 0)
    lost = kept <= curves.cancelled * np.minimum(1.0, -stacked[0, 0])
    if curves.cancelled and lost.any():
        derivs[:, lost] = _integral(curves.take(lost), "density", low[lost], high[lost])
    return derivs


def residual_difference(curves: Curves, low: Array, high: Array) -> Array:
    """`log(R(low) - R(high))`."""
    derivs, kept = log_sum(curves.residual(np.log([low, high])), _DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        derivs[:, lost] = _integral(curves.take(lost), "residual_density", low[lost], high[lost])
    return derivs


def frame_area(curves: Curves, frames: Array, period: float) -> Array:
    """The log of A(k), the area under the survival over the period that ends at `k` frames.

    Before time zero the survival is what it is at zero.
    """
    high = np.maximum(frames, 1) * period
    if curves.has_mean():
        derivs = residual_difference(curves, high - period, high) + curves.mean()
    else:
        derivs = curves.area(high - period, high)
    if (none := frames == 0).any():
        derivs[:, none] = curves.take(none).survival(np.log(frames[none]))
        derivs[0, none] += np.log(period)
    return derivs


def frame_area_difference(curves: Curves, frames: Array, period: float) -> Array:
    """`log(A(k) - A(k + 1))`, which is the integral of the density under a triangle."""
    times = period * np.array([frames - 1, frames, frames + 1])
    if curves.has_mean():
        derivs, kept = log_sum(curves.residual(np.log(times)), _SECOND_DIFFERENCE, 0)
        derivs += curves.mean()
    else:
        derivs, kept = log_subtract(curves.area(*times[:2]), curves.area(*times[1:]))
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        rest, (low, middle, high) = curves.take(lost), times[:, lost]
        rising = _integral(rest, "density", low, middle, lambda way: way)
        falling = _integral(rest, "density", middle, high, _falling)
        derivs[:, lost] = log_sum(np.stack([rising, falling], axis=1), period)[0]
    return derivs


def no_frame_area(curves: Curves, count: int, period: float) -> Array:
    """`log(period - A(1))`: the period times the probability of covering no frame."""
    zero, end = np.zeros(count), np.full(count, period)
    derivs, kept = log_subtract(*(frame_area(curves, zero + k, period) for k in (0, 1)))
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        derivs[:, lost] = _integral(curves.take(lost), "density", zero[lost], end[lost], _falling)
        derivs[0, lost] += np.log(period)
    return derivs


def _falling(way: Array) -> Array:
    return 1 - way
