"""The generalised Pareto distribution."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Size
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._family import MadeFamily, ShapedFamily, log_exposure

# The second derivative of L(w) = log1p(w) / w, as a series for small w.
_SECOND_SERIES = polynomial.polyder([(-1) ** n / (n + 1) for n in range(9)], 2)


def _hazard_term(log_t: Array, eta: Values, k: Values, sign: int, derive: bool) -> Derivatives:
    """`-(1 + sign * k) H`, where `H = x L(k x)` is the cumulative hazard at `x = t / scale`."""
    x = np.exp(log_t - eta)
    w = k * x
    factor = -(1 + sign * k)
    level = np.where(w == 0, 1.0, np.log1p(w) / w)
    hazard = x * level
    value = np.where(w > -1, factor * hazard, -np.inf)
    if np.count_nonzero(
        factor == 0
    ):  # The uniform density, which holds up to and including its end point.
        value = np.where((factor == 0) & (w >= -1 - LENGTH_ROUNDING), 0.0, value)
    if not derive:
        return (value,)
    inverse = 1 / (1 + w)
    slope = (inverse - level) / w
    d2 = -(inverse**2 + 2 * slope) / w
    small = np.abs(w) < 0.005
    if small.any():
        d2[small] = w[small][:, None] ** np.arange(len(_SECOND_SERIES)) @ _SECOND_SERIES
        slope[small] = -(w[small] * d2[small] + inverse[small] ** 2) / 2
    ratio, h_k = x * inverse, x * x * slope
    return (
        value,
        -factor * ratio,
        factor * h_k - sign * hazard,
        factor * ratio * inverse,
        ratio * (factor * ratio + sign),
        factor * x * x * x * d2 - 2 * sign * h_k,
    )


class GeneralizedPareto(ShapedFamily):
    """Survival `(1 + shape * t / scale) ** (-1 / shape)`, as `scipy.stats.genpareto`.

    The shape is at least -1, so that the density is bounded. Zero is the exponential distribution,
    and a negative shape ends the distribution at `-scale / shape`. From 1 up the mean is infinite,
    and there is no residual distribution.

    Parameters
    ----------
    shape : float or array
        At least -1. The larger, the heavier the tail.
    scale : float or array, default 1
        One over the hazard at zero; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowGPDTail : Fits it above a threshold.

    References
    ----------
    Coles, S. (2001). An Introduction to Statistical Modeling of Extreme Values. Chapter 4.

    Examples
    --------
    >>> from sklearn_window.distributions import GeneralizedPareto
    >>> print(GeneralizedPareto([0.5, 1.0]).mean())
    [ 2. inf]
    """

    _limits = (-8.4, 8.4)  # Shapes within 1e-7 of -1 and 1.

    @staticmethod
    def _check_shape(shape: float) -> float:
        return check_number("shape", shape, -1, closed="left")

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        shapes, slope = np.tanh(free), np.cosh(free) ** -2
        return shapes, slope, -2 * shapes * slope

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _hazard_term(log_t, eta, shapes[0], 0, derive)

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        (k,) = shapes
        derivs = _hazard_term(log_t, eta, k, -1, derive)
        return derivs if np.all(k < 1) else [np.where(k < 1, part, np.nan) for part in derivs]

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        value, *d = _hazard_term(log_t, eta, shapes[0], 1, derive)
        return (value - eta, d[0] - 1, *d[1:]) if derive else (value - eta,)

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        rest = np.maximum(1 - shapes[0], 0.0)
        value = eta - np.log(rest)
        return (value, 1.0, 1 / rest, 0.0, 0.0, rest**-2) if derive else (value,)

    @staticmethod
    def _tail_index(shapes: Shapes) -> Values:
        return 1 / np.maximum(shapes[0], 1e-300)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        return [log_exposure(log_t, weight, events), 0.0]

    def _log_moment(self, order: int) -> Array:
        steps = range(1, order + 1)
        return np.sum(
            [np.log(j * self.scale / np.maximum(1 - j * self.shape, 0)) for j in steps], 0
        )

    def _time_at(self, logsf: Array) -> Array:
        hazard, k = np.abs(logsf), self.shape
        return np.where(k == 0, hazard, np.expm1(k * hazard) / k) * self.scale

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return self._time_at(np.asarray(-rng.standard_exponential(size) / (1 - self.shape)))


@dataclass(frozen=True, eq=False)
class UncappedPareto(MadeFamily):
    """The same family, searched over shapes from -1 to 147. For samples with no running row."""

    _reported = GeneralizedPareto._reported
    _density = staticmethod(GeneralizedPareto._density)
    _survival = staticmethod(GeneralizedPareto._survival)
    _residual = staticmethod(GeneralizedPareto._residual)
    _mean = staticmethod(GeneralizedPareto._mean)
    _tail_index = staticmethod(GeneralizedPareto._tail_index)
    _start = staticmethod(GeneralizedPareto._start)
    _build = staticmethod(GeneralizedPareto._build)

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        slope = np.exp(free)
        return np.expm1(free), slope, slope

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        return np.array([-16.1]), np.array([5.0])
