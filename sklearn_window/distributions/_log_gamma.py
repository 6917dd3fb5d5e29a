"""The distribution of `w = log(q**2 G) / q` for a gamma variable G of shape `1 / q**2`.

It is the standard normal distribution at `q = 0`, and everything here is smooth through that point.
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy.special import digamma, erfcx, gammainc, gammaincc, gammaln, zeta

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._incomplete_gamma import lower_series, mean_excess

# g(z) = (exp(z) - 1 - z) / z**2 and its first two derivatives, as series for small z.
_CURVATURE_SERIES = [polyder([1 / factorial(n + 2) for n in range(10)], j) for j in range(3)]
# Stirling's series for log Gamma(1 / q**2), in powers of q.
_STIRLING = np.zeros(27)
_STIRLING[2::4] = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]
_STIRLING_SERIES = [polyder(_STIRLING, j) for j in range(3)]
_NEARLY_NORMAL = 0.1


def _curvature(z: Array, order: int) -> list[Array]:
    """g(z) and its derivatives up to `order`, which is 0 or 2."""
    z = np.asarray(z)
    rise, inverse = np.expm1(z), 1 / z
    parts = [np.asarray((rise * inverse - 1) * inverse)]
    if order:
        parts.append((rise * inverse - 2 * parts[0]) * inverse)
        parts.append(((rise + 1 - 2 * parts[0]) * inverse - 4 * parts[1]) * inverse)
    small = np.abs(z) < 0.1
    if small.any():
        for part, series in zip(parts, _CURVATURE_SERIES, strict=False):
            part[small] = polyval(z[small], series)
    return parts


def stirling_error(q: Values, derivative: int = 0) -> Array:
    """What Stirling's formula leaves of `log Gamma(1 / q**2)`, or a derivative of that in q."""
    a = 1 / np.square(q)
    if derivative == 0:
        exact = gammaln(a) - (a - 0.5) * np.log(a) + a - np.log(2 * np.pi) / 2
    else:
        slope = digamma(a) - np.log(a) + 0.5 / a
        d2 = zeta(2, a) - 1 / a - 0.5 / a**2
        exact = -2 * a / q * slope if derivative == 1 else a * a * (4 * a * d2 + 6 * slope)
    return np.where(a > 10, polyval(q, _STIRLING_SERIES[derivative]), exact)


def log_density(w: Array, q: Values) -> Array:
    return _log_peak(q) - _fall(w, q)


def _log_peak(q: Values) -> Array:
    return -np.log(2 * np.pi) / 2 - stirling_error(q)


def _fall(w: Array, q: Values) -> Array:
    return np.where(np.isinf(w), np.inf, w * w * _curvature(q * w, 0)[0])


def density_derivatives(w: Array, q: Values) -> tuple[Array, ...]:
    """The log density and its derivatives: value, w, q, ww, wq, qq."""
    z, square = q * w, w * w
    g, slope, d2 = _curvature(z, 2)
    ratio = 1 + z * g  # expm1(z) / z
    return (
        _log_peak(q) - square * g,
        -w * ratio,
        -stirling_error(q, 1) - square * w * slope,
        -1 - z * ratio,
        -square * (g + z * slope),
        -stirling_error(q, 2) - square * square * d2,
    )


def log_tail(w: Array, q: Values) -> tuple[Array, Array]:
    """The log survival and the log hazard."""
    fall = _fall(w, q)
    w, q, log_f = np.broadcast_arrays(w, q, _log_peak(q) - fall)
    nearly_normal = np.abs(q) < _NEARLY_NORMAL
    far = np.where(nearly_normal, q * q * fall > 0.5, fall > 50) | (q * w < -40)
    # First the tail on the side of w, as Mills's ratio: its probability over the density.
    log_ratio, late = np.zeros(w.shape), w > 0
    if (rows := nearly_normal & ~far).any():
        log_ratio[rows] = _uniform_expansion(w[rows], q[rows], fall[rows])
    if (rows := far & np.isfinite(w)).any():
        log_ratio[rows] = _far_out(w[rows], q[rows])
    side = np.where(np.isinf(w), -np.inf, log_f + log_ratio)
    log_s = np.where(late, side, np.log1p(-np.exp(side)))
    if (rows := ~nearly_normal & ~far).any():
        log_s[rows] = _from_scipy(w[rows], q[rows])
    return log_s, np.where(late & ~rows, -log_ratio, log_f - log_s)


def _from_scipy(w: Array, q: Array) -> Array:
    a = 1 / (q * q)
    x = a * np.exp(q * w)
    lower = gammainc(a, x)
    upper = 1 - lower
    flip = lower > 0.99  # Only here is the slower complement needed.
    upper[flip] = gammaincc(a[flip], x[flip])
    survival, rest = np.where(q > 0, upper, lower), np.where(q > 0, lower, upper)
    return np.where(rest < 0.5, np.log1p(-rest), np.log(survival))


def _far_out(w: Array, q: Array) -> Array:
    a = 1 / (q * q)
    log_x = np.log(a) + q * w
    x = np.exp(np.minimum(log_x, 700.0))
    above = -np.log1p((mean_excess(a, x) - a) / x) - log_x
    return np.where(q * w > 0, above, np.log(lower_series(a, x) / a)) - np.log(np.abs(q))


def _uniform_expansion(w: Array, q: Array, fall: Array) -> Array:
    """Temme's expansion: a normal tail in the signed root of the fall, and a small correction."""
    root = np.sqrt(2 * fall)
    signed, square = np.copysign(root, w) * q, q * q
    correction = np.zeros_like(w)
    for coefficients in _temme_coefficients()[::-1]:
        correction = correction * square + polyval(signed, coefficients)
    ratio = np.sqrt(np.pi / 2) * erfcx(root / np.sqrt(2)) + np.where(w > 0, q, -q) * correction
    return np.log(ratio) + polyval(square, _STIRLING[::2])


@cache
def _temme_coefficients() -> list[Array]:
    """Taylor series in e of his c_0 to c_6, where `e**2 / 2 = m - log(1 + m)`."""
    count = 30
    m = np.zeros(count + 2)  # It solves m m' = e (1 + m).
    m[1] = 1.0
    for n in range(2, count + 2):
        m[n] = m[n - 1] / (n + 1) - m[2:n] @ m[n - 1 : 1 : -1] / 2
    inverse = np.ones(count + 1)  # Of m / e.
    for n in range(1, count + 1):
        inverse[n] = -m[2 : n + 2] @ inverse[n - 1 :: -1]
    series = [inverse[1:]]  # c_0 = 1 / m - 1 / e
    for _ in range(6):
        last = series[-1]
        series.append(np.arange(2, len(last)) * last[2:] - last[1] * series[0][: len(last) - 2])
    return [terms[: count - 4 * k] for k, terms in enumerate(series)]
