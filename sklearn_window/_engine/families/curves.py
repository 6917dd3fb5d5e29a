"""The log curves of a law as jets, and their integrals over bands.

A jet is an array whose first axis holds a value and its derivatives, as `distributions._family`
describes. A plain distribution gives jets of length one, so fitting and scoring share all code.
The last axis runs over rows.
"""

from collections.abc import Callable
from math import isqrt

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import CANCELLED, Values
from sklearn_window.distributions._family import (
    Family,
    Jet,
    Shapes,
    Terms,
    hessian_pairs,
    stack_jet,
)


class Curves:
    """Values of any distribution's log curves, at log times."""

    def __init__(self, law: Distribution) -> None:
        self.law, self.by_row = law, bool(law._rows)
        # Quadrature is a last resort across kinks, and never right across steps.
        self.cancelled = CANCELLED if law._continuous else 0.0 if isinstance(law, Family) else 1e-9

    def take(self, rows: Array) -> "Curves":
        return Curves(self.law[rows])

    def density(self, log_t: Array) -> Array:
        return self.law._logpdf(np.exp(log_t))[None]

    def survival(self, log_t: Array) -> Array:
        return self.law._logsf(np.exp(log_t))[None]

    def residual(self, log_t: Array) -> Array:
        return self.law._residual_logsf(np.exp(log_t))[None]

    def mean(self) -> Array:
        return np.reshape(self.law._logmean(), (1, -1))

    def has_mean(self) -> bool:
        return not np.any(self.law._logmean() == np.inf)

    def area(self, low: Array, high: Array) -> Array:
        """The area under the survival, for a law that has no mean."""
        return self.law._log_band(low, high - low)[None]


class FamilyCurves(Curves):
    """A family's log curves with their derivatives in `(eta, *shapes)`."""

    def __init__(self, family: Terms, eta: Values, shapes: Shapes) -> None:
        self.family, self.eta, self.shapes = family, eta, shapes
        self.by_row = bool(np.ndim(eta))
        self.cancelled = CANCELLED * family._continuous

    def take(self, rows: Array) -> "FamilyCurves":
        eta, *shapes = (np.asarray(v)[rows] if np.ndim(v) else v for v in (self.eta, *self.shapes))
        return FamilyCurves(self.family, eta, shapes)

    def density(self, log_t: Array) -> Array:
        return stack_jet(self.family._density(log_t, self.eta, self.shapes, True), log_t.shape)

    def survival(self, log_t: Array) -> Array:
        return self._from_one(self.family._survival, log_t)

    def residual(self, log_t: Array) -> Array:
        return self._from_one(self.family._residual, log_t)

    def mean(self) -> Array:
        return stack_jet(self.family._mean(self.eta, self.shapes, True), np.shape(self.eta) or (1,))

    def has_mean(self) -> bool:
        """Whether it has one with room to spare, so that the residual law's terms are accurate."""
        return bool(np.all(self.family._tail_index(self.shapes) > 1.05))

    def area(self, low: Array, high: Array) -> Array:
        return _integral(self, "survival", low, high)

    def _from_one(self, term: Callable[..., Jet], log_t: Array) -> Array:
        jet = stack_jet(term(log_t, self.eta, self.shapes, True), log_t.shape)
        if self.family._continuous and log_t.min() == -np.inf:
            jet[:, log_t == -np.inf] = 0.0
        return jet


def log_sum(jets: Array, factors: Array, factor_sum: float) -> tuple[Array, Array]:
    """The jet of `log sum(factors * exp(jets))` over axis 1, and that sum over its top term.

    When the factors add up to zero, `expm1` keeps the digits of terms that are all near one.
    """
    top = jets[0].max(axis=0)
    shifted = jets[0] - np.where(top > -np.inf, top, 0.0)
    shares = factors * np.exp(shifted)
    kept = shares.sum(axis=0) if factor_sum else (factors * np.expm1(shifted)).sum(axis=0)
    value = top + np.log(np.maximum(kept, 0.0))
    if len(jets) == 1:
        return value[None], kept
    size = (isqrt(8 * len(jets) + 1) - 3) // 2
    rows, columns = hessian_pairs(size)
    jets = np.where(shares == 0, 0.0, jets)
    shares = shares / kept
    first = jets[1 : 1 + size]
    gradient = (shares * first).sum(axis=1)
    second = (shares * (jets[1 + size :] + first[rows] * first[columns])).sum(axis=1)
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
    """The jet of the log integral of a curve, times `ramp(share of the way from low to high)`."""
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
        jets = getattr(curves.take(rows), name)(log_t)
        jets[0] += log_t
        parts.append((rows, log_sum(jets, weights * (ramp(way) if ramp else 1.0), 1)[0]))
    jet = np.empty((len(parts[0][1]), len(low)))
    for rows, part in parts:
        jet[:, rows] = part
    return jet


_DIFFERENCE = np.array([[1.0], [-1.0]])
_SECOND_DIFFERENCE = np.array([[1.0], [-2.0], [1.0]])


def survival_band(curves: Curves, low: Array, high: Array) -> Array:
    """`log(S(low) - S(high))`."""
    jets = curves.survival(np.log([low, high]))
    jet, kept = log_sum(jets, _DIFFERENCE, 0)
    lost = kept <= curves.cancelled * np.minimum(1.0, -jets[0, 0])
    if curves.cancelled and lost.any():
        jet[:, lost] = _integral(curves.take(lost), "density", low[lost], high[lost])
    return jet


def residual_band(curves: Curves, low: Array, high: Array) -> Array:
    """`log(R(low) - R(high))`."""
    jet, kept = log_sum(curves.residual(np.log([low, high])), _DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        rest = curves.take(lost)
        jet[:, lost] = _integral(rest, "survival", low[lost], high[lost]) - rest.mean()
    return jet


def residual_bend(curves: Curves, frames: Array, period: float) -> Array:
    """`log(r[k-1] - 2 r[k] + r[k+1])`: the density under a triangle, over the mean."""
    times = period * np.array([frames - 1, frames, frames + 1])
    jet, kept = log_sum(curves.residual(np.log(times)), _SECOND_DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        rest = curves.take(lost)
        jet[:, lost] = _under_triangle(rest, times[:, lost], period) - rest.mean()
    return jet


def area_bend(curves: Curves, frames: Array, period: float) -> Array:
    """`residual_bend` times the mean, for a law that has none."""
    times = period * np.array([frames - 1, frames, frames + 1])
    areas = np.stack([curves.area(*times[:2]), curves.area(*times[1:])], axis=1)
    jet, kept = log_sum(areas, _DIFFERENCE, 0)
    lost = kept <= curves.cancelled
    if curves.cancelled and lost.any():
        jet[:, lost] = _under_triangle(curves.take(lost), times[:, lost], period)
    return jet


def _under_triangle(curves: Curves, times: Array, period: float) -> Array:
    rising = _integral(curves, "density", times[0], times[1], lambda way: way)
    falling = _integral(curves, "density", times[1], times[2], lambda way: 1 - way)
    return log_sum(np.stack([rising, falling], axis=1), np.array(period), 1)[0]
