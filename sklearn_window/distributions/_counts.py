"""Distributions of whole-number lifetimes.

`pdf` is the probability of one value. The residual distribution is that of the whole steps left,
0, 1, 2, ..., with probabilities `sf(t) / mean`; `residual_sf(t)` is the probability of `t` or more.
"""

from math import comb, factorial

import numpy as np
from scipy.special import betainc, betaln, gammainc, gammaincc, gammaln

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size, on_multiples
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._differences import differenced
from sklearn_window.distributions._family import Family, ShapedFamily, log_exposure
from sklearn_window.distributions._incomplete_gamma import lower_series, mean_excess


def _split(log_t: Array) -> tuple[Array, Array]:
    """The whole part of a time, and whether that is all of it."""
    t = np.exp(log_t)
    whole = np.floor(t * (1 + LENGTH_ROUNDING))
    return whole, t - whole <= LENGTH_ROUNDING * t


def _log_mass(n: Array, eta: Array, size: Array | None) -> Array:
    """The negative binomial with mean `exp(eta)`; a `size` of None is its Poisson limit."""
    mean = np.exp(eta)
    if size is None:
        return n * eta - mean - gammaln(n + 1)
    ways = -np.log(n + size) - betaln(size, n + 1)
    return ways - size * np.log1p(mean / size) - n * np.log1p(size / mean)


def _log_tails(n: Array, eta: Array, size: Array | None) -> tuple[Array, Array]:
    """Log probabilities of more than `n` and of at most `n`, also where they would underflow."""
    n, eta = np.broadcast_arrays(n, eta)
    mean = np.exp(eta)
    if size is None:
        above = np.asarray(gammainc(n + 1, mean))
    else:
        size = np.broadcast_to(size, n.shape)
        odds, rest = mean / (mean + size), size / (mean + size)
        above = np.asarray(betainc(n + 1, size, odds))
    upper, lower = np.array(np.log(above)), np.array(np.log1p(-above))
    early, late = (above > 0.99) & (n >= 0), (above < 1e-260) & (n >= 0)
    if early.any():
        k, m = n[early], mean[early]
        if size is None:
            below, share = gammaincc(k + 1, m), m / (m - k - 1 + mean_excess(k + 1, m))
        else:
            r, x = size[early], rest[early]
            below = betainc(r, k + 1, x)
            share = (k + r) * odds[early] / r * lower_series(r, (k + r + 1) * x, x)
        far = _log_mass(n, eta, size)[early] + np.log(share)
        lower[early], upper[early] = np.where(below < 1e-260, far, np.log(below)), np.log1p(-below)
    if late.any():
        k = n[late] + 1
        terms = (mean[late],) if size is None else ((k + size[late]) * odds[late], odds[late])
        upper[late] = _log_mass(n + 1, eta, size)[late] + np.log(lower_series(k, *terms))
    return np.where(n < 0, 0.0, upper), lower


def _log_above(n: Array, eta: Array, size: Array | None) -> Array:
    return _log_tails(n, eta, size)[0]


def _partitions(n: int, k: int) -> int:
    """Stirling's number of the second kind."""
    return sum((-1) ** (k - j) * comb(k, j) * j**n for j in range(k + 1)) // factorial(k)


def _size(shapes: Shapes) -> Array | None:
    return np.exp(shapes[0]) if shapes else None


class CountFamily(Family):
    """The terms that both distributions share. The scale is the mean."""

    _continuous = False
    _limits = (-7.0, 9.0)

    @staticmethod
    @differenced
    def _density(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        n, whole = _split(log_t)
        return np.where(whole, _log_mass(n, eta, _size(shapes)), -np.inf)

    @staticmethod
    @differenced
    def _survival(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        return _log_above(_split(log_t)[0], eta, _size(shapes))

    @staticmethod
    @differenced
    def _residual(log_t: Array, eta: Array, shapes: Shapes) -> Array:
        # R is the probability of more than n, times the mean excess over t, over the mean.
        n, size, mean, t = _split(log_t)[0], _size(shapes), np.exp(eta), np.exp(log_t)
        above, spread = _log_above(n, eta, size), 1.0 if size is None else 1 + mean / size
        excess = mean - t + (n + 1) * spread * np.exp(_log_mass(n + 1, eta, size) - above)
        if np.any(far := above < -1e4):  # That difference cancels, and the tail is geometric.
            ratio = (mean + (spread - 1) * (n + 1)) / spread / (n + 2)
            geometric = 1 / (1 - ratio) - (t - n)
            excess = np.where(far & (geometric < 1e-11 * n * -above), geometric, excess)
        return above + np.log(excess) - eta

    @staticmethod
    @differenced
    def _mean(eta: Array, shapes: Shapes) -> Array:
        return eta

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        return free, np.ones_like(free), np.zeros_like(free)

    def _logcdf(self, t: Array) -> Array:
        eta = np.log(self.scale) + np.zeros(self._rows)
        return _log_tails(_split(np.log(t))[0], eta, _size(self._shapes))[1]

    def _from_falling_powers(self, order: int, shift: int) -> Array:
        """The log moment of the lifetime (`shift` 0) or of the steps left (1)."""
        size, total = _size(self._shapes), np.full(self._rows, -np.inf)
        for j in range(1, order + 1):
            spread = 0.0 if size is None else sum(np.log1p(i / size) for i in range(j + shift))
            ways = np.log(_partitions(order, j) / (j + 1) ** shift)
            total = np.logaddexp(total, ways + j * np.log(self.scale) + spread)
        return total

    def _log_moment(self, order: int) -> Array:
        return self._from_falling_powers(order, 0)

    def _log_residual_moment(self, order: int) -> Array:
        return self._from_falling_powers(order, 1)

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
    """Poisson lifetimes from 0 up, with mean `scale`. `pdf` is the probability of a value.

    Parameters
    ----------
    scale : float or array, default 1
        The mean; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowPoisson : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import Poisson
    >>> print(Poisson(2.0).cdf(0).round(3))
    0.135
    """

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, weight.sum())]


class NegativeBinomial(CountFamily, ShapedFamily):
    """Whole-number lifetimes with mean `scale` and variance `scale + scale**2 / shape`.

    Parameters
    ----------
    shape : float or array
        Positive. The distribution tends to Poisson's as it grows.
    scale : float or array, default 1
        The mean; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowNegativeBinomial : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import NegativeBinomial
    >>> print(NegativeBinomial(2, 4.0).var().round(3))
    12.0
    """

    @classmethod
    def _build(cls, shapes: Shapes | Array, scale: Values) -> Family:
        return super()._build([np.exp(shapes[0])], scale)

    @property
    def _shapes(self) -> Shapes:
        return (np.log(self.shape),)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, events), 0.0]
