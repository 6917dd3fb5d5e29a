"""The Weibull distribution."""

import numpy as np
from scipy.special import digamma, gammaln, zeta

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._family import (
    ShapedFamily,
    log_exposure,
    moments,
    with_power_factor,
)
from sklearn_window.distributions._incomplete_gamma import UpperGamma


def _minus_hazard(u: Array, k: Values, derive: bool) -> Array:
    """`-exp(k u)` and its derivatives. Most fits spend their time here, so it works in place."""
    if not derive:
        return -np.exp(k * u)[None]
    value, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k = derivs = np.empty((6, *u.shape))
    np.exp(np.multiply(k, u, out=d_eta), out=d_eta)
    np.negative(d_eta, out=value)
    d_eta *= k
    np.multiply(u, value, out=d_k)
    np.multiply(-k, d_eta, out=d_eta_eta)
    np.subtract(np.multiply(u, d_eta, out=d_eta_k), value, out=d_eta_k)
    np.multiply(u, d_k, out=d_k_k)
    return derivs


class Weibull(ShapedFamily):
    """Survival `exp(-(t / scale) ** shape)`, as `scipy.stats.weibull_min(shape, scale=scale)`.

    Parameters
    ----------
    shape : float or array
        Above 1 the hazard rises, and below 1 it falls.
    scale : float or array, default 1
        The time by which 63% have ended; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowWeibull : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import Weibull
    >>> print(Weibull(2.0, [1.0, 2.0]).sf(2.0).round(3))
    [0.018 0.368]
    """

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        return _minus_hazard(log_t - eta, k, derive)

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        u = log_t - eta
        return with_power_factor(_minus_hazard(u, k, derive), u, eta, k)

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        # R(t) = Q(a, exp(y)) with a = 1 / k and y = k u.
        (k,) = shapes
        a, u = 1 / k, log_t - eta
        upper = UpperGamma(a, k * u, derive)
        if not derive:
            return (upper.log(),)
        value, d_y, d_a, d_yy, d_ya, d_aa = upper.derivatives()
        return (
            value,
            -k * d_y,
            u * d_y - a**2 * d_a,
            k * k * d_yy,
            a * d_ya - d_y - k * u * d_yy,
            u * u * d_yy - 2 * a**2 * u * d_ya + a**4 * d_aa + 2 * a**3 * d_a,
        )

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        a = 1 / shapes[0]
        value = eta + gammaln(1 + a)
        if not derive:
            return (value,)
        slope = digamma(1 + a)
        return value, 1.0, -(a**2) * slope, 0.0, 0.0, a**4 * zeta(2, 1 + a) + 2 * a**3 * slope

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        k = np.pi / np.sqrt(6) / (moments(log_t, weight)[1] or 1.0)
        return [log_exposure(k * log_t, weight, events) / k, np.log(k)]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + gammaln(1 + order / self.shape)

    def _time_at(self, logsf: Array) -> Array:
        return np.abs(logsf) ** (1 / self.shape) * self.scale

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        biased = rng.gamma(1 + 1 / self.shape, size=size) ** (1 / self.shape)
        return rng.uniform(size=size) * biased * self.scale
