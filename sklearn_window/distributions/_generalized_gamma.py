"""The generalised gamma distribution."""

from typing import ClassVar

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import ArrayLike
from scipy.special import exprel

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._differences import in_shapes
from sklearn_window.distributions._family import ShapedFamily, moments
from sklearn_window.distributions._log_gamma import (
    density_derivatives,
    log_density,
    log_tail,
    stirling_error,
)

# ((1 + v) log(1 + v) - v) / v**2, as a series for small v.
_GROWTH = [(-1) ** n / (n + 1) / (n + 2) for n in range(15)]
_MAX_Q = 12.0


def _in_scale_and_shapes(derivs: Derivatives, w: Array, s: Values) -> list[Values]:
    """From derivatives in `(w, q)` to those in `(eta, s, q)`, where `w = (log t - eta) / s`."""
    value, d_w, d_q, d_ww, d_wq, d_qq = derivs
    d_eta, d_eta_eta, d_eta_q = d_w / -s, d_ww / s**2, d_wq / -s
    d_eta_s = w * d_eta_eta - d_eta / s
    d_s = w * d_eta
    return [
        value,
        d_eta,
        d_s,
        d_q,
        d_eta_eta,
        d_eta_s,
        d_eta_q,
        w * d_eta_s - d_s / s,
        w * d_eta_q,
        d_qq,
    ]


def _log_mean(s: Values, q: Values) -> Array:
    """At scale 1: a ratio of gamma functions, less the parts that cancel as q nears 0."""
    v = np.multiply(s, q)
    growth = np.where(np.abs(v) < 0.1, polyval(v, _GROWTH), ((1 + v) * np.log1p(v) - v) / v**2)
    errors = stirling_error(q / np.sqrt(1 + v)) - stirling_error(q)
    return np.where(v > -1, s * s * growth - np.log1p(v) / 2 + errors, np.inf)


def _residual_curve(u: Array, s: Values, q: Values) -> tuple[Array, Array, Array]:
    # R = S* - (t / mean) S, where the length-biased distribution S* is of the same family. Far out
    # the second term over the first is a ratio of hazards, which keeps its digits.
    w, v = u / s, np.multiply(s, q)
    root, shift = np.sqrt(1 + v), s * np.where(v == 0, 1.0, np.log1p(v) / v)
    log_s, log_hazard = log_tail(w, q)
    log_biased, biased_hazard = log_tail((w - shift) * root, q / root)
    near = u - _log_mean(s, q) + log_s - log_biased
    log_ratio = np.where(w > shift, biased_hazard + np.log(root) - log_hazard, near)
    log_hazard = log_hazard - np.log(s)
    log_share = np.where(
        (log_hazard > 18) & (log_s < -1e6), -log_hazard, np.log(-np.expm1(log_ratio))
    )
    slope = np.exp(log_ratio - log_share)
    value = np.where(v > -1, log_biased + log_share, np.nan)
    return value, slope, -slope * (1 - np.exp(log_hazard) + slope)


def _units(s: Values, q: Values) -> Shapes:
    """Steps in the shapes must stay where the mean exists."""
    room = np.minimum(1.0, 10 * (1 + s * q))
    return [s * room, room / np.maximum(s, 1.0)]


class GeneralizedGamma(ShapedFamily):
    """Prentice's generalised gamma distribution, which includes the Weibull, gamma and log-normal.

    `log t = log(scale) + shape * w`, where `w = log(q**2 * G) / q` for a gamma variable `G` of
    shape `1 / q**2`. R's flexsurv calls the three parameters `exp(mu)`, `sigma` and `Q`.

    ============== ========================================================================
    `q = 1`        the Weibull distribution of shape `1 / shape`
    `q = shape`    the gamma distribution of shape `1 / shape**2` and mean `scale`
    `q = 0`        the log-normal distribution
    `q < 0`        a power tail; moments of order `-1 / (shape * q)` and above are infinite
    ============== ========================================================================

    Parameters
    ----------
    shape : float or array
        Positive. The spread of the log durations.
    q : float
        Of either sign. Larger values make the upper tail lighter.
    scale : float or array, default 1
        Multiplies every duration.

    See Also
    --------
    sklearn_window.WindowGeneralizedGamma : Fits it.

    References
    ----------
    Prentice, R. L. (1974). A log gamma model and its maximum likelihood estimation. Biometrika 61.

    Examples
    --------
    >>> from sklearn_window.distributions import GeneralizedGamma, Weibull
    >>> print(GeneralizedGamma(0.5, q=1).sf(1.5).round(4), Weibull(2).sf(1.5).round(4))
    0.1054 0.1054
    """

    _has_limits = True
    _reported: ClassVar[dict[str, str]] = {"shape": "log", "q": "identity"}

    def __init__(self, shape: ArrayLike, q: float, scale: ArrayLike = 1.0) -> None:
        super().__init__(shape, scale)
        self.q = check_number("q", q, -np.inf)

    @property
    def _shapes(self) -> Shapes:
        return self.shape, self.q

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        s, q = np.exp(free[0]), free[1]
        return np.array([s, q]), np.array([s, np.ones_like(q)]), np.array([s, np.zeros_like(q)])

    @classmethod
    def _bounds(cls, n_shapes: int) -> tuple[Array, Array]:
        return np.array([-16.0, -_MAX_Q]), np.array([5.0, _MAX_Q])

    @staticmethod
    def _density(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        s, q = shapes
        w = (log_t - eta) / s
        if not derive:
            value = log_density(w, q) - log_t - np.log(s)
            power = np.where(q > 0, 1 - np.multiply(s, q), 1.0)  # Its sign is that of t's power.
            level = log_density(np.zeros(()), q) + 1 / np.square(q) - np.log(s) - eta
            at_zero = np.where(power == 0, level, -np.inf * power)
            return (np.where(log_t == -np.inf, at_zero, value),)
        derivs = _in_scale_and_shapes(density_derivatives(w, q), w, s)
        derivs[0] -= log_t + np.log(s)
        derivs[2] -= 1 / s
        derivs[7] += 1 / s**2
        return derivs

    @staticmethod
    def _survival(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        s, q = shapes
        w = (log_t - eta) / s
        if not derive:
            return (log_tail(w, q)[0],)

        def curve(moved: Shapes) -> tuple[Array, Array, Array]:
            value, log_hazard = log_tail(w, moved[0])
            hazard, z = np.exp(log_hazard), moved[0] * w
            return value, -hazard, hazard * (w * exprel(z) - hazard)

        return _in_scale_and_shapes(in_shapes(curve, [q], [1.0], w.ndim), w, s)

    @staticmethod
    def _residual(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        u = log_t - eta
        if not derive:
            return _residual_curve(u, *shapes)[:1]
        return in_shapes(lambda moved: _residual_curve(u, *moved), shapes, _units(*shapes), u.ndim)

    @staticmethod
    def _mean(eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        if not derive:
            return (eta + _log_mean(*shapes),)
        units, axes = _units(*shapes), np.ndim(shapes[0])
        value, *rest = in_shapes(lambda moved: (_log_mean(*moved), 1.0, 0.0), shapes, units, axes)
        return eta + value, *rest

    @staticmethod
    def _tail_index(shapes: Shapes) -> Values:
        return 1 / np.maximum(-shapes[0] * shapes[1], 1e-300)

    @staticmethod
    def _start(log_t: Array, weight: Array, events: float) -> list[float]:
        center, spread = moments(log_t, weight)
        shift = spread * (0.15 + np.log(weight.sum() / events) / 2)
        return [center + shift, np.log(spread or 1.0), 0.3]

    def _log_moment(self, order: int) -> Array:
        return order * np.log(self.scale) + _log_mean(order * self.shape, self.q)

    def _log_center(self) -> Array:
        return np.log(self.scale) + np.zeros(self._rows)
