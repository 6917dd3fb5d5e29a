"""The gamma distribution."""

import numpy as np
from scipy.special import digamma, gammainccinv, gammaincinv, gammaln, zeta

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._family import ShapedFamily, log_exposure, moments
from sklearn_window.distributions._incomplete_gamma import UpperGamma


class Gamma(ShapedFamily):
    """The gamma distribution with mean `shape * scale`, as `scipy.stats.gamma(shape, scale=scale)`.

    Parameters
    ----------
    shape : float or array
        Positive; 1 is the exponential distribution.
    scale : float or array, default 1
        The mean over the shape; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowGamma : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import Gamma
    >>> dist = Gamma(4, 0.5)
    >>> print(dist.mean().round(3), dist.residual_mean().round(3))
    2.0 1.25
    """

    _limits = (-9.0, 14.0)

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        u = log_t - eta
        x = np.exp(u)
        value = np.where(k == 1, 0.0, (k - 1) * u) - x - (eta + gammaln(k))
        return (value, x - k, u - digamma(k), -x, -1.0, -zeta(2, k)) if derive else (value,)

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        upper = UpperGamma(shapes[0], log_t - eta, derive)
        if not derive:
            return (upper.log(),)
        value, d_y, d_k, d_yy, d_yk, d_kk = upper.derivatives()
        return value, -d_y, d_k, d_yy, -d_yk, d_kk

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        # R(t) = Q(k, x) * (mean excess over x) / k, a product, so nothing cancels far out.
        (k,) = shapes
        upper = UpperGamma(k, log_t - eta, derive)
        values, excess = upper.log_q + np.log(upper.excess / upper.shapes), upper.excess[0]
        if not derive:
            return (values[0] - upper.lead,)
        (d_k, d_k_k), d_eta = upper.in_shape(values), np.exp(log_t - eta) / excess
        d_eta_eta = -d_eta * (1 + k - excess + d_eta * (1 - excess))
        d_eta_k = -d_eta * upper.in_shape(upper.excess)[0] / excess
        return values[0] - upper.lead, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        value = eta + np.log(k)
        return (value, 1.0, 1 / k, 0.0, 0.0, -1 / k**2) if derive else (value,)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        spread = moments(log_t, weight)[1] or 1.0
        log_k = np.log(1 / spread**2 + 1 / spread / 2)
        inflation = np.log(weight.sum() / events) * min(1.0, spread)
        return [log_exposure(log_t, weight, weight.sum()) + inflation - log_k, log_k]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + sum(np.log(self.shape + j) for j in range(order))

    def _time_at(self, logsf: Array) -> Array:
        low = gammaincinv(self.shape, -np.expm1(logsf))
        times = np.where(logsf > -1, low, gammainccinv(self.shape, np.exp(logsf))) * self.scale
        far = (logsf < -700) & (logsf > -np.inf)  # Where the probability itself underflows.
        return np.where(far, super()._time_at(logsf), times) if far.any() else times

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return rng.uniform(size=size) * rng.gamma(self.shape + 1, size=size) * self.scale
