"""The log-logistic distribution."""

import numpy as np
from scipy.special import betainc, log_expit

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._differences import in_shapes
from sklearn_window.distributions._family import ShapedFamily, moments, with_power_factor


def _logistic(u: Array, k: Values, power: int, derive: bool) -> Array:
    """The derivative array of `-power * log(1 + exp(k u))`, filled in place for speed."""
    z = k * u
    if not derive:
        return power * log_expit(-z)[None]
    value, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k = derivs = np.empty((6, *z.shape))
    small = np.exp(-np.abs(z))
    np.multiply(np.log1p(small) + np.maximum(z, 0.0), -power, out=value)
    large = 1 / (1 + small)
    small *= large
    share, d2 = power * np.where(z > 0, large, small), -power * large * small
    np.multiply(k, share, out=d_eta)
    np.multiply(-u, share, out=d_k)
    np.multiply(k * k, d2, out=d_eta_eta)
    np.subtract(share, z * d2, out=d_eta_k)
    np.multiply(u * u, d2, out=d_k_k)
    return derivs


def _log_mean(k: Values) -> Array:
    """At scale 1. The sine is taken at the nearer of its zeros."""
    return np.where(k > 1, np.log(np.pi / k / np.sin(np.pi * np.minimum(1, k - 1) / k)), np.inf)


def _log_residual(z: Array, k: Values) -> Array:
    """R is the incomplete beta function I(1 - 1/k, 1/k) at the survival, from its nearer end."""
    late, log_end = z > 0, log_expit(-np.abs(z))
    a, b = np.where(late, k - 1, 1) / k, np.where(late, 1, k - 1) / k
    first_term = a * log_end - np.log(a * k) - _log_mean(k)
    part = np.where(log_end < -40, first_term, np.log(betainc(a, b, np.exp(log_end))))
    return np.where(k > 1, np.where(late, part, np.log1p(-np.exp(part))), np.nan)


class LogLogistic(ShapedFamily):
    """Survival `1 / (1 + (t / scale) ** shape)`, as `scipy.stats.fisk(shape, scale=scale)`.

    The hazard rises and then falls, and the tail is a power: moments of order `shape` and above
    are infinite. With a shape of 1 or less there is no mean, and so no residual distribution.

    Parameters
    ----------
    shape : float or array
        Positive. Larger values make the distribution narrower.
    scale : float or array, default 1
        The median.

    See Also
    --------
    sklearn_window.WindowLogLogistic : Fits it.
    LogNormal : A similar body with a lighter tail.

    Examples
    --------
    >>> from sklearn_window.distributions import LogLogistic
    >>> dist = LogLogistic(2, scale=3)
    >>> print(dist.sf(9).round(3), dist.mean().round(3), dist.var())
    0.1 4.712 inf
    """

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _logistic(log_t - eta, shapes[0], 1, derive)

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        u = log_t - eta
        return with_power_factor(_logistic(u, k, 2, derive), u, eta, k)

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        u = log_t - eta
        if not derive:
            return (_log_residual(k * u, k),)

        def curve(moved: Shapes) -> tuple[Array, Array, Array]:
            (k,) = moved
            value, log_s = _log_residual(k * u, k), log_expit(-k * u)
            slope = np.exp(u + log_s - _log_mean(k) - value)
            return value, slope, -slope * (1 + k * np.expm1(log_s) + slope)

        return in_shapes(curve, shapes, [np.minimum(k, 10 * (k - 1))], u.ndim)

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        value, angle = eta + _log_mean(k), np.pi / k
        if not derive:
            return (value,)
        slope = (angle / np.tan(angle) - 1) / k
        return value, 1.0, slope, 0.0, 0.0, (((angle / np.sin(angle)) ** 2 - 1) / k - 2 * slope) / k

    @staticmethod
    def _tail_index(shapes: Shapes) -> Values:
        return shapes[0]

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        center, spread = moments(log_t, weight)
        k = max(np.pi / np.sqrt(3) / (spread or 1.0), 1.3)  # With a mean, for running rows.
        return [center + spread * np.log(weight.sum() / events) / 2, np.log(k)]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + _log_mean(np.divide(self.shape, order))

    def _time_at(self, logsf: Array) -> Array:
        return np.exp((np.log(-np.expm1(logsf)) - logsf) / self.shape) * self.scale

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        b = 1 / self.shape  # The length-biased odds are a ratio of gamma variables.
        log_odds = np.log(rng.gamma(1 + b, size=size) / rng.gamma(2 - b, size=size))
        log_odds += rng.standard_exponential(size) / (1 - b)  # Shape 1 - b itself would underflow.
        return rng.uniform(size=size) * np.exp(b * log_odds) * self.scale
