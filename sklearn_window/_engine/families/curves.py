"""The log curves of a distribution as derivative arrays, and their integrals over bands.

A derivative array is an array whose first axis holds a value and its derivatives, as
`distributions._family` describes. A plain distribution gives derivative arrays of length one, so
fitting and scoring share all code. The last axis runs over rows.
"""

from collections.abc import Callable
from math import isqrt

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import CANCELLED, Values
from sklearn_window.distributions._family import (
    Derivatives,
    DurationModel,
    Family,
    Shapes,
    hessian_pairs,
    stack_derivatives,
)


class Curves:
    """Values of any distribution's log curves, at log times."""

    def __init__(self, dist: Distribution) -> None:
        self.dist, self.by_row = dist, bool(dist._rows)
        # Quadrature is a last resort across kinks, and never right across steps.
        self.cancelled = (
            CANCELLED if dist._continuous else 0.0 if isinstance(dist, Family) else 1e-9
        )

    def take(self, rows: Array) -> "Curves":
        return Curves(self.dist[rows])

    def density(self, log_t: Array) -> Array:
        return self.dist._logpdf(np.exp(log_t))[None]

    def survival(self, log_t: Array) -> Array:
        return self.dist._logsf(np.exp(log_t))[None]

    def residual(self, log_t: Array) -> Array:
        return self.dist._residual_logsf(np.exp(log_t))[None]

    def mean(self) -> Array:
        return np.reshape(self.dist._logmean(), (1, -1))

    def has_mean(self) -> bool:
        return not np.any(self.dist._logmean() == np.inf)

    def area(self, low: Array, high: Array) -> Array:
        """The area under the survival, for a distribution that has no mean."""
        return self.dist._log_band(low, high - low)[None]


class FamilyCurves(Curves):
    """A family's log curves with their derivatives in `(eta, *shapes)`."""

    def __init__(self, family: DurationModel, eta: Values, shapes: Shapes) -> None:
        self.family, self.eta, self.shapes = family, eta, shapes
        self.by_row = bool(np.ndim(eta))
        self.cancelled = CANCELLED * family._continuous

    def take(self, rows: Array) -> "FamilyCurves":
        eta, *shapes = (np.asarray(v)[rows] if np.ndim(v) else v for v in (self.eta, *self.shapes))
        return FamilyCurves(self.family, eta, shapes)

    def density(self, log_t: Array) -> Array:
        return stack_derivatives(
            self.family._density(log_t, self.eta, self.shapes, True), log_t.shape
        )

    def survival(self, log_t: Array) -> Array:
        return self._from_one(self.family._survival, log_t)

    def residual(self, log_t: Array) -> Array:
        return self._from_one(self.family._residual, log_t)

    def mean(self) -> Array:
        return stack_derivatives(
            self.family._mean(self.eta, self.shapes, True), np.shape(self.eta) or (1,)
        )

    def has_mean(self) -> bool:
        """Whether the mean is finite by a margin that keeps the residual survival accurate."""
        return bool(np.all(self.family._tail_index(self.shapes) > 1.05))

    def area(self, low: Array, high: Array) -> Array:
        return _integral(self, "survival", low, high)

    def _from_one(self, term: Callable[..., Derivatives], log_t: Array) -> Array:
        derivs = stack_derivatives(term(log_t, self.eta, self.shapes, True), log_t.shape)
        if self.family._continuous and log_t.min() == -np.inf:
            derivs[:, log_t == -np.inf] = 0.0
        return derivs


def log_sum(stacked: Array, factors: Array, factor_sum: float) -> tuple[Array, Array]:
    """The log of `sum(factors * exp(stacked))` over axis 1, and that sum over its largest term.

    When the factors add up to zero, `expm1` keeps the digits of terms that are all near one.
    """
    top = stacked[0].max(axis=0)
    shifted = stacked[0] - np.where(top > -np.inf, top, 0.0)
    shares = factors * np.exp(shifted)
    kept = shares.sum(axis=0) if factor_sum else (factors * np.expm1(shifted)).sum(axis=0)
    value = top + np.log(np.maximum(kept, 0.0))
    if len(stacked) == 1:
        return value[None], kept
    size = (isqrt(8 * len(stacked) + 1) - 3) // 2
    rows, columns = hessian_pairs(size)
    stacked = np.where(shares == 0, 0.0, stacked)
    shares = shares / kept
    first = stacked[1 : 1 + size]
    gradient = (shares * first).sum(axis=1)
    second = (shares * (stacked[1 + size :] + first[rows] * first[columns])).sum(axis=1)
    return np.vstack([value, gradient, second - gradient[rows] * gradient[columns]]), kept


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
    """The log integral of a curve times `ramp(fraction of the way from low to high)`."""
    parts = []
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
        parts.append((rows, log_sum(stacked, weights * (ramp(way) if ramp else 1.0), 1)[0]))
    derivs = np.empty((len(parts[0][1]), len(low)))
    for rows, part in parts:
        derivs[:, rows] = part
    return derivs


_DIFFERENCE = np.array([[1.0], [-1.0]])
_SECOND_DIFFERENCE = np.array([[1.0], [-2.0], [1.0]])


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
        rest = curves.take(lost)
        derivs[:, lost] = _integral(rest, "survival", low[lost], high[lost]) - rest.mean()
    return derivs


def residual_second_difference(curves: Curves, frames: Array, period: float) -> Array:
    """`log(r[k-1] - 2 r[k] + r[k+1])`: the density under a triangle, over the mean."""
    times = period * np.array([frames - 1, frames, frames + 1])
    derivs, kept = log_sum(curves.residual(np.log(times)), _SECOND_DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        rest = curves.take(lost)
        derivs[:, lost] = _under_triangle(rest, times[:, lost], period) - rest.mean()
    return derivs


def area_second_difference(curves: Curves, frames: Array, period: float) -> Array:
    """`residual_second_difference` times the mean, for a distribution that has none."""
    times = period * np.array([frames - 1, frames, frames + 1])
    areas = np.stack([curves.area(*times[:2]), curves.area(*times[1:])], axis=1)
    derivs, kept = log_sum(areas, _DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        derivs[:, lost] = _under_triangle(curves.take(lost), times[:, lost], period)
    return derivs


def _under_triangle(curves: Curves, times: Array, period: float) -> Array:
    rising = _integral(curves, "density", times[0], times[1], lambda way: way)
    falling = _integral(curves, "density", times[1], times[2], lambda way: 1 - way)
    return log_sum(np.stack([rising, falling], axis=1), np.array(period), 1)[0]
