"""The upper incomplete gamma function Q(a, x) in log space, with its derivatives."""

import numpy as np
from scipy.special import digamma, gammainc, gammaincc, gammaln

from sklearn_window._typing import Array
from sklearn_window.distributions._differences import five_point


class UpperGamma:
    """Q at `x = exp(log_x)`, for shapes near `a`.

    Far out, where Q would underflow, Legendre's continued fraction takes over. There the leading
    `-x` of log Q is kept apart, so that differences in the shape lose no digits to it.
    """

    def __init__(self, a: float, log_x: Array) -> None:
        self.a = a
        self.log_x = np.asarray(log_x)
        self.x = np.exp(np.minimum(self.log_x, 709.0))
        self.far = self.x > a + 30 + 10 * np.sqrt(a)
        self.lead = np.where(self.far, np.exp(self.log_x), 0.0)
        self.step = 4e-3 * min(a, np.sqrt(a))

    def parts(self, a: float) -> Array:
        """`log Q + lead`, x times the hazard, and the mean excess over x of the gamma law."""
        log_x, x = self.log_x.ravel(), self.x.ravel()
        far = self.far.ravel()
        log_kernel = a * log_x - gammaln(a)
        # P itself is the accurate one while small; x may underflow long before x**a does.
        lower = np.where(log_x < -40, np.exp(log_kernel) / a, gammainc(a, x))
        log_q = np.log1p(-lower)
        upper = (lower > 0.9) & ~far & (log_x >= -40)
        log_q[upper] = np.log(gammaincc(a, x[upper]))
        hazard = np.exp(log_kernel - x - log_q)
        excess = a - x + hazard
        if far.any():
            base = x[far] - a
            fraction = base + 81
            for n in range(40, 1, -1):
                fraction = base + 2 * n - 1 + n * (a - n) / fraction
            excess[far] = 1 + (a - 1) / fraction
            hazard[far] = base + excess[far]
            log_q[far] = log_kernel[far] - np.log(hazard[far])
        return np.stack([log_q, hazard, excess]).reshape(3, *self.x.shape)

    def log(self) -> Array:
        return self.parts(self.a)[0] - self.lead

    def derivatives(self) -> tuple[Array, ...]:
        """log Q and its derivatives in `y = log x` and `a`: value, y, a, yy, ya, aa."""
        (log_q, hazard, excess), first, second = five_point(self.parts, self.a, self.step)
        mixed = -hazard * (self.log_x - digamma(self.a) - first[0])
        return log_q - self.lead, -hazard, first[0], -hazard * excess, mixed, second[0]
