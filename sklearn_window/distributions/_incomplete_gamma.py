"""The upper incomplete gamma function Q(a, x) in log space, with its derivatives."""

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammaln

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values

# A five-point rule in the shape, for the one derivative that has no closed form.
_OFFSETS = np.array([0.0, -2.0, -1.0, 1.0, 2.0])[:, None]
_DERIVATIVES = np.array([[1.0, -8.0, 8.0, -1.0], [-1.0, 16.0, 16.0, -1.0]]) / 12


class UpperGamma:
    """Q at `x = exp(log_x)`, for the shape `a` and, with `derive`, four shapes around it.

    Each of `log_q`, `hazard` (x times the gamma distribution's hazard) and `excess` (its mean
    excess over x) has the shapes on its first axis. Far out, `log_q` leaves out the leading `-x`,
    which is kept in `lead`, so that differences in the shape lose no digits to it.
    """

    def __init__(self, a: Values, log_x: Array, derive: bool) -> None:
        self.log_x, self._step = np.asarray(log_x), 4e-3 * np.minimum(a, a**0.5)
        shared, step = np.ndim(a) == 0, self._step
        if not shared:
            a, step = (np.broadcast_to(each, self.log_x.shape).ravel() for each in (a, step))
        shapes = a + step * _OFFSETS[: 5 if derive else 1]
        log_x = self.log_x.ravel()
        x = np.exp(np.minimum(log_x, 709.0))
        # For moderate shapes, a series that serves all five at once is much faster than SciPy.
        moderate = shared and bool(0.02 <= a <= 10)
        far = x > (a + 4 if moderate else a + 30 + 10 * a**0.5)
        parts = np.empty((3, len(shapes), len(x)))
        for method, rows in ((_near, ~far), (_far, far)):
            if rows.any():
                own = shapes if shared else shapes[:, rows]
                parts[:, :, rows] = method(own, x[rows], log_x[rows], moderate)
        self.log_q, self.hazard, self.excess = parts.reshape(3, len(shapes), *self.log_x.shape)
        self.shapes = shapes.reshape(-1, *([1] * self.log_x.ndim if shared else self.log_x.shape))
        self.lead = np.where(far, np.exp(log_x), 0.0).reshape(self.log_x.shape)

    def log(self) -> Array:
        return self.log_q[0] - self.lead

    def in_shape(self, values: Array) -> tuple[Array, Array]:
        """The first two derivatives in the shape, from values at the five shapes."""
        first, second = _DERIVATIVES @ (values[1:] - values[0]).reshape(4, -1)
        shape = self.log_x.shape
        return first.reshape(shape) / self._step, second.reshape(shape) / self._step**2

    def derivatives(self) -> tuple[Array, ...]:
        """log Q and its derivatives in `y = log x` and `a`: value, y, a, yy, ya, aa."""
        (first, second), slope = self.in_shape(self.log_q), -self.hazard[0]
        mixed = slope * (self.log_x - digamma(self.shapes[0]) - first)
        return self.log(), slope, first, slope * self.excess[0], mixed, second


def _near(a: Array, x: Array, log_x: Array, moderate: bool) -> tuple[Array, Array, Array]:
    # x may underflow long before x**a does, so the kernel is built from log x.
    kernel = np.exp(a * log_x - gammaln(a) - x)
    if moderate:
        count = int(14 + 4.5 * x.max() ** 0.9)
        coefficients = np.cumprod(1 / (a + np.arange(count)), axis=1)
        lower = kernel * (coefficients @ _powers(x, count))
    else:
        lower = np.where(log_x < -40, kernel / a, gammainc(a, x))
    q, log_q = 1 - lower, np.log1p(-lower)
    if not moderate:  # P is the accurate one only while it is not near 1.
        flip = (lower[0] > 0.9) & (log_x >= -40)
        q[:, flip] = gammaincc(np.broadcast_to(a, q.shape)[:, flip], x[flip])
        log_q[:, flip] = np.log(q[:, flip])
    hazard = kernel / q
    return log_q, hazard, a - x + hazard


def _powers(x: Array, count: int) -> Array:
    """x**0 up to x**(count - 1), doubling the rows at each step."""
    powers, done = np.ones((count, len(x))), 1
    x = np.where(x < 1e-17, 0.0, x)
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], powers[done - 1] * x, out=powers[done : done + more])
        done += more
    return powers


def _far(a: Array, x: Array, log_x: Array, moderate: bool) -> tuple[Array, Array, Array]:
    excess = mean_excess(a, x, int(5 + a.max() + 72 / x.min()) if moderate else 40)
    hazard = x - a + excess
    return a * log_x - gammaln(a) - np.log(hazard), hazard, excess


def mean_excess(a: Array, x: Array, depth: int = 40) -> Array:
    """Of a gamma variable over a large `x`: Legendre's continued fraction, from the bottom up."""
    base, levels = x - a, np.arange(depth, 1, -1).reshape(-1, *[1] * a.ndim)
    fraction = base + (2 * depth + 1)
    for n, numerator in zip(levels.ravel().tolist(), levels * (a - levels), strict=True):
        np.divide(numerator, fraction, out=fraction)
        fraction += base
        fraction += 2 * n - 1
    return 1 + (a - 1) / fraction


def lower_series(a: Array, lead: Array, x: Values = 0.0) -> Array:
    """The sum over n of the products of `(lead + j x) / (a + 1 + j)` for j below n.

    Far in their lower tails this is the incomplete gamma function (`x` = 0) and the incomplete
    beta function (`lead` = (a + b) x) over their first terms. Its continued fraction converges
    in a few steps there, even where the sum needs millions.
    """
    fraction = np.ones_like(a * lead)
    for m in range(24, -1, -1):
        even = (m + 1) * (lead - (a + m + 1) * x) / (a + 2 * m + 1) / (a + 2 * m + 2)
        odd = (a + m) / (a + 2 * m) * (lead + m * x) / (a + 2 * m + 1)
        fraction = 1 - odd / (1 + even / fraction)
    return 1 / fraction
