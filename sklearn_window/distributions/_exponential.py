"""The exponential distribution."""

import numpy as np
from scipy.special import gammaln

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._family import Family, log_exposure


class Exponential(Family):
    """Survival `exp(-t / scale)`. The mean is `scale`, and so is the mean residual life.

    Parameters
    ----------
    scale : float or array, default 1
        The mean; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowExponential : Fits it.

    Examples
    --------
    >>> from sklearn_window.distributions import Exponential
    >>> dist = Exponential(2.0)
    >>> print(dist.mean(), dist.residual_mean().round(3))
    2.0 2.0
    """

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        x = np.exp(log_t - eta)
        return (-x, x, -x) if derive else (-x,)

    _residual = _survival

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        x = np.exp(log_t - eta)
        return (-x - eta, x - 1, -x) if derive else (-x - eta,)

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return (eta, 1.0, 0.0) if derive else (eta,)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, events)]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + gammaln(1 + order)

    def _time_at(self, logsf: Array) -> Array:
        return np.abs(logsf) * self.scale

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return rng.standard_exponential(size) * self.scale
