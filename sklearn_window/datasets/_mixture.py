"""The test distribution of Rootzén and Zholud's tail study."""

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, GeneralizedPareto
from sklearn_window.distributions._base import Size


class UniformPareto(Distribution):
    """Half uniform on [0, 1], half 1 plus a generalised Pareto excess of scale 1.

    The true threshold is 1. Excesses over a threshold `u >= 1` have the given `shape` and the
    scale `1 + shape * (u - 1)`.

    Parameters
    ----------
    shape : float
        The shape of the excess. The distribution has a mean if it is below 1.

    Attributes
    ----------
    excess : GeneralizedPareto
        The distribution of the excess over 1.

    See Also
    --------
    make_windows : Draws windows from this or any other distribution.

    References
    ----------
    Rootzén, H. and Zholud, D. (2015). Tail estimation for window censored processes.
    Technometrics.

    Examples
    --------
    >>> from sklearn_window.datasets import UniformPareto
    >>> UniformPareto(0.5).sf([0.5, 1, 3]).round(3).tolist()
    [0.75, 0.5, 0.125]
    """

    def __init__(self, shape: float) -> None:
        self.excess = GeneralizedPareto(shape)

    def __repr__(self) -> str:
        return f"UniformPareto(shape={self.excess.shape:g})"

    def _logsf(self, t: Array) -> Array:
        return np.log1p(-np.minimum(t, 1) / 2) + self.excess.logsf(t - 1)

    def _logpdf(self, t: Array) -> Array:
        return self.excess.logpdf(np.maximum(t - 1, 0)) - np.log(2)

    def _logmean(self) -> Array:
        return np.log(0.75 + self.excess.mean() / 2)

    def _residual_logsf(self, t: Array) -> Array:
        near = np.log1p(-t * (1 - t / 4) / self.mean())
        far = self.excess.residual_logsf(t - 1) + np.log(self.excess.mean() / 2 / self.mean())
        return np.where(t < 1, near, far)

    def _time_at(self, logsf: Array) -> Array:
        far = 1 + self.excess._time_at(np.minimum(logsf + np.log(2), 0))
        return np.where(logsf > -np.log(2), -2 * np.expm1(logsf), far)

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        area = rng.uniform(0, self.mean(), size)
        return np.where(
            area < 0.75, 2 - 2 * np.sqrt(1 - area), 1 + self.excess.residual_rvs(size, rng)
        )
