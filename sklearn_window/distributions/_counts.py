"""Laws of whole-number lifetimes.

`pdf` is the chance of one value. The residual law is that of the whole steps left,
0, 1, 2, ..., with chances `sf(t) / mean`; `residual_sf(t)` is the chance of `t` or more.
"""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaln, hyp1f1, hyp2f1

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size, on_multiples
from sklearn_window.distributions._differences import differenced
from sklearn_window.distributions._family import Family, ShapedFamily, log_exposure


def _split(log_t: Array) -> tuple[Array, Array]:
    """The whole part of a time, and whether that is all of it."""
    t = np.exp(log_t)
    whole = np.floor(t * (1 + LENGTH_ROUNDING))
    return whole, t - whole <= LENGTH_ROUNDING * t


def _log_mass(n: Array, eta: Array, size: Any) -> Array:
    """The negative binomial with mean `exp(eta)`; a `size` of None is its Poisson limit."""
    mean = np.exp(eta)
    if size is None:
        return n * eta - mean - gammaln(n + 1)
    ways = -np.log(n + size) - betaln(size, n + 1)
    return ways - size * np.log1p(mean / size) - n * np.log1p(size / mean)


def _log_above(n: Array, eta: Array, size: Any) -> Array:
    """Log of the chance of more than `n`, from a series where that chance would underflow."""
    mean = np.exp(eta)
    odds = mean if size is None else mean / (mean + size)
    chance = gammainc(n + 1, mean) if size is None else betainc(n + 1, size, odds)
    value = np.where(n < 0, 0.0, np.log(chance))
    far = value < -600
    if far.any():
        n_far, odds_far = (np.broadcast_to(part, far.shape)[far] for part in (n, odds))
        if size is None:
            series = hyp1f1(1, n_far + 2, odds_far)
        else:
            series = hyp2f1(1, np.broadcast_to(size + n, far.shape)[far] + 1, n_far + 2, odds_far)
        value[far] = _log_mass(n + 1, eta, size)[far] + np.log(series)
    return value


def _size(shapes: Any) -> Any:
    return np.exp(shapes[0]) if shapes else None


class CountFamily(Family):
    """The terms that both laws share. The scale is the mean."""

    _continuous = False
    _limits = (-7.0, 9.0)

    @staticmethod
    @differenced
    def _density(log_t: Array, eta: Array, shapes: Any) -> Array:
        n, whole = _split(log_t)
        return np.where(whole, _log_mass(n, eta, _size(shapes)), -np.inf)

    @staticmethod
    @differenced
    def _survival(log_t: Array, eta: Array, shapes: Any) -> Array:
        return _log_above(_split(log_t)[0], eta, _size(shapes))

    @staticmethod
    @differenced
    def _residual(log_t: Array, eta: Array, shapes: Any) -> Array:
        # E[Z; Z > n] / mean is the chance that the size-biased law, less one, reaches n.
        n, size = _split(log_t)[0], _size(shapes)
        if size is None:
            biased = _log_above(n - 1, eta, None)
        else:
            biased = _log_above(n - 1, eta + np.log1p(1 / size), size + 1)
        return biased + np.log(-np.expm1(log_t - eta + _log_above(n, eta, size) - biased))

    @staticmethod
    @differenced
    def _mean(eta: Array, shapes: Any) -> Array:
        return eta

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        return free, np.ones_like(free), np.zeros_like(free)

    def _steps_on(self, period: float) -> bool:
        return on_multiples(np.ones(()), period)

    def _log_reaching(self, t: Array) -> Array:
        return np.where(
            t > 0, self._logsf(np.maximum(np.ceil(t * (1 - LENGTH_ROUNDING)) - 1, 0)), 0
        )

    def _time_at(self, logsf: Array) -> Array:
        return np.rint(super()._time_at(logsf))

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return np.floor(super()._draw_residuals(size, rng))


class Poisson(CountFamily):
    """Poisson lifetimes from 0 up, with mean `scale`. `pdf` is the chance of a value."""

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, weight.sum())]


class NegativeBinomial(CountFamily, ShapedFamily):
    """Whole-number lifetimes with mean `scale` and variance `scale + scale**2 / shape`."""

    @classmethod
    def _build(cls, shapes: Array, scale: Any) -> Self:
        return super()._build(np.exp(shapes), scale)

    @property
    def _shapes(self) -> Sequence[float]:
        return (np.log(self.shape),)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, events), 0.0]
