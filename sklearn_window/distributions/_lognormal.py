"""The log-normal distribution."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._family import ShapedFamily, moments


def _normal_hazard(z: Array) -> Array:
    return np.sqrt(2 / np.pi) / erfcx(z / np.sqrt(2))


class LogNormal(ShapedFamily):
    """`log t` is normal around `log scale` with deviation `shape`, as `scipy.stats.lognorm`.

    Parameters
    ----------
    shape : float or array
        The standard deviation of the log duration.
    scale : float or array, default 1
        The median; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowLogNormal : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import LogNormal
    >>> print(LogNormal(0.5, 3.0).ppf(0.5).round(3))
    3.0
    """

    _limits = (-16.0, 5.0)

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (s,) = shapes
        z = (log_t - eta) / s
        square = z * z
        value = -z * (z / 2 + s) - (eta + np.log(s * np.sqrt(2 * np.pi)))
        if not derive:
            return (value,)
        return value, z / s, (square - 1) / s, -1 / s**2, -2 * z / s**2, (1 - 3 * square) / s**2

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (s,) = shapes
        z = (log_t - eta) / s
        value = log_ndtr(-z)
        if not derive:
            return (value,)
        hazard = _normal_hazard(z)
        d2 = hazard * (hazard - z)
        mixed = -(hazard + z * d2) / s**2
        return value, hazard / s, hazard * z / s, -d2 / s**2, mixed, z * (mixed - hazard / s**2)

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        # R = A - B with A = Phi(s - z) and B = (t / mean) Phi(-z). Far out, B / A is a ratio
        # of normal hazards, which keeps its digits.
        (s,) = shapes
        z = (log_t - eta) / s
        log_a, hazard = log_ndtr(s - z), _normal_hazard(z - s)
        near = s * (z - s / 2) + log_ndtr(-z) - log_a
        log_ratio = np.where(z > s, np.log(hazard / _normal_hazard(z)), near)
        share = np.where(z > 1e4 * (1 + s), s / z, -np.expm1(log_ratio))
        value = log_a + np.log(share)
        if not derive:
            return (value,)
        b, phi = np.exp(log_ratio) / share, hazard / share
        d_s = phi + s * b
        d_s_s = phi * (z * z / s - s + z) + b * (1 - s * s) - d_s**2
        return value, b, d_s, phi / s - b - b * b, phi * z / s - s * b - b * d_s, d_s_s

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (s,) = shapes
        return (eta + s * s / 2, 1.0, s, 0.0, 0.0, 1.0) if derive else (eta + s * s / 2,)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        center, spread = moments(log_t, weight)
        return [center + spread * np.log(weight.sum() / events) / 2, np.log(spread or 1.0)]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + (order * self.shape) ** 2 / 2

    def _time_at(self, logsf: Array) -> Array:
        return np.exp(-self.shape * ndtri_exp(logsf)) * self.scale

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return rng.uniform(size=size) * rng.lognormal(self.shape**2, self.shape, size) * self.scale
