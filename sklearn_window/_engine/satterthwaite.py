"""Satterthwaite's degrees of freedom for the jackknife variance of any one quantity.

Take coordinates in which the information is the identity, and let H be a block's part of it. If
the clusters' scores were normal with variance s H, where s is 1 but for survey weights, then the
clusters' leave-out moves of the quantity c would have a covariance matrix W. The jackknife variance
is their sum of squares, which is nearly a chi-square with trace(W)**2 / trace(W @ W) degrees.
"""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class Satterthwaite(Result):
    root: Array  # From a gradient in the parameters to c.
    gains: Array  # H / (1 - H) for each cluster that matters by itself.
    factors: Array  # Their s.
    copies: Array
    total: Array  # The variance of the whole score.
    rest: Array  # The part of it from all other clusters, and from a prior.
    rest_count: float  # The number of equal clusters that this part is worth.

    def through(self, jacobian: Array) -> "Satterthwaite":
        return replace(self, root=jacobian @ self.root)

    def __call__(self, gradient: Array) -> Array:
        contrasts = np.reshape(gradient, (-1, gradient.shape[-1])) @ self.root
        step = 1 + _CHUNK // max(self.gains[:, 0].size, 1)
        found = np.full(len(contrasts), np.inf)
        with np.errstate(all="ignore"):
            contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
            rows = np.flatnonzero(np.isfinite(contrasts).all(axis=1))
            for first in range(0, len(rows), step):
                found[rows[first : first + step]] = self._of(contrasts[rows[first : first + step]])
        return np.where(np.isnan(found), np.inf, np.maximum(found, 1)).reshape(gradient.shape[:-1])

    def _of(self, c: Array) -> Array:
        # W = diag(own) - P Q' - Q P' + P total P', with Q = s P. Axes: quantity, cluster,
        # parameter.
        P = np.moveaxis(self.gains @ c.T, -1, 0)
        own = self.factors * ((P + c[:, None]) * P).sum(axis=-1)
        R = P @ self.total / 2 - self.factors[:, None] * P  # So W = diag(own) + P R' + R P'.
        shared = 2 * (P * R).sum(axis=-1)
        PP, PR, RR = (
            np.swapaxes(a * self.copies[:, None], 1, 2) @ b for a, b in ((P, P), (P, R), (R, R))
        )
        rest = ((c @ self.rest) * c).sum(axis=-1)
        trace = (own + shared) @ self.copies + rest
        squares = (own * (own + 2 * shared)) @ self.copies + rest**2 / self.rest_count
        squares += 2 * (PP * RR + PR * np.swapaxes(PR, 1, 2)).sum(axis=(1, 2))
        return trace**2 / squares
