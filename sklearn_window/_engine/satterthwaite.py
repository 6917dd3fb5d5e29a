"""Satterthwaite's degrees of freedom for the jackknife variance of any one quantity.

Take coordinates in which the information is the identity, and let H be a cluster's part of it. If
the clusters' scores were normal with covariance s H, where s is 1 but for survey weights, then the
leave-one-cluster-out changes in the quantity c would have the covariance matrix

    W = diag(own) + P R' + R P',   with the rows P = gain @ c and R = P total / 2 - s P.

The jackknife variance is their sum of squares, which is nearly a multiple of a chi-square with
trace(W)**2 / trace(W @ W) degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.leverage import ClusterMatrices
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

_CHUNK = 2_000_000
# The entries of W off its diagonal take about one degree of freedom, at a cost of clusters times
# parameters squared for each quantity. Past this cost they are summed only among the clusters that
# matter most to the quantity. If it rests on more, then one degree of freedom is at most 0.03% of
# its 95% confidence interval.
_EXACT_COST = 500_000
_LEADING = 64


@dataclass(frozen=True, eq=False)
class Satterthwaite(Result):
    root: Array  # From a gradient in the parameters to c.
    # Of each cluster that matters by itself. Formats 1 and 2 hold one array of whole matrices.
    gains: list[ClusterMatrices] | Array
    factors: Array  # Their s.
    copies: Array
    total: Array  # The covariance of the whole score.
    rest: Array  # The part of it from all other clusters, and from a prior.
    rest_count: float  # The number of equal clusters that this part is worth.
    share: float = 1.0  # The proportion of the degrees of freedom that survey strata leave.

    @classmethod
    def constant(cls, root: Array, dof: float) -> "Satterthwaite":
        """The same degrees of freedom for every quantity."""
        identity, none = np.eye(root.shape[1]), np.empty(0)
        return cls(root, [], none, none, identity, identity, dof)

    def through(self, jacobian: Array) -> "Satterthwaite":
        return replace(self, root=jacobian @ self.root)

    @cached_property
    def _batches(self) -> list[ClusterMatrices]:
        gains = self.gains if isinstance(self.gains, list) else [ClusterMatrices(self.gains)]
        return [batch for batch in gains if len(batch)]

    @cached_property
    def _is_unweighted(self) -> bool:
        """Then R is -P / 2."""
        identity = np.eye(len(self.total))
        return bool(np.all(self.factors == 1) and np.abs(self.total - identity).max() < 1e-12)

    @property
    def _is_exact(self) -> bool:
        return len(self.copies) <= max(_LEADING, _EXACT_COST / self.total.size)

    def __call__(self, gradient: Array) -> Array:
        contrasts = np.reshape(gradient, (-1, gradient.shape[-1])) @ self.root
        cells = len(self.total) * (len(self.copies) if self._is_exact else _LEADING)
        cells += sum(batch.core[:, 0].size for batch in self._batches)
        found, step = np.full(len(contrasts), np.inf), 1 + _CHUNK // max(cells, 1)
        with np.errstate(all="ignore"):
            contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True)
            rows = np.flatnonzero(np.isfinite(contrasts).all(axis=1))
            for first in range(0, len(rows), step):
                found[rows[first : first + step]] = self._of(contrasts[rows[first : first + step]])
        return np.where(np.isnan(found), np.inf, np.maximum(found, 1)).reshape(gradient.shape[:-1])

    def _of(self, c: Array) -> Array:
        rest = ((c @ self.rest) * c).sum(axis=-1)
        trace, squares = rest, rest**2 / self.rest_count
        if self._batches:
            coefficients, *parts = zip(*(self._products(b, c) for b in self._batches), strict=True)
            along, length, weighted = (np.concatenate(part, dtype=float) for part in parts)
            s = self.factors[:, None]
            own, shared = s * (length + along), weighted - 2 * s * length
            trace = trace + self.copies @ (own + shared)
            squares = squares + self.copies @ (own + shared) ** 2
            squares += self._off_diagonal(coefficients, s * length, shared)
        return self.share * trace**2 / squares

    def _products(self, gains: ClusterMatrices, c: Array) -> tuple[Array, Array, Array, Array]:
        """P in each cluster's basis; then P c, P P and P total P, as clusters x quantities."""

        def dot(first: Array, second: Array) -> Array:
            return np.einsum("grc,grc->gc", first, second)

        projected = gains.project(c.T.astype(gains.core.dtype))
        P = gains.core @ projected
        weighted = length = dot(P, P if gains.gram is None else gains.gram @ P)
        if not self._is_unweighted:
            metric = self.total
            if gains.basis is not None:
                metric = gains.project(metric) @ gains.basis.swapaxes(1, 2)
            weighted = dot(P, metric @ P)
        return P, dot(P, projected), length, weighted

    def _off_diagonal(self, coefficients: tuple[Array, ...], size: Array, shared: Array) -> Array:
        """The sum of the squares of W off its diagonal, for each quantity."""
        pairs = zip(self._batches, coefficients, strict=True)
        if self._is_exact:
            chosen = np.arange(len(size))[None]
            P = np.concatenate([batch.expand(own.swapaxes(1, 2)) for batch, own in pairs])
            P = P.swapaxes(0, 1)
        else:
            chosen = np.argpartition(size.T * -self.copies, _LEADING)[:, :_LEADING]
            P, first = np.empty((*chosen.shape, len(self.total))), 0
            for batch, own in pairs:
                quantity, rank = np.nonzero((chosen >= first) & (chosen < first + len(batch)))
                cluster, first = chosen[quantity, rank] - first, first + len(batch)
                P[quantity, rank] = batch.expand(own[cluster, :, quantity][:, None], cluster)[:, 0]
        copies = self.copies[chosen]
        diagonal = (copies * np.take_along_axis(shared.T, chosen, 1) ** 2).sum(axis=1)
        if np.any(copies != 1):
            P = P * np.sqrt(copies)[:, :, None]
        if self._is_unweighted:
            return _squared_product(P, P) - diagonal
        R = P @ self.total / 2 - self.factors[chosen][:, :, None] * P
        both = np.concatenate([P, R], axis=2), np.concatenate([R, P], axis=2)
        return _squared_product(*both) - diagonal


def _squared_product(A: Array, B: Array) -> Array:
    """The sum of the squares of each symmetric `A @ B.T`, by way of the smaller product."""
    product = A @ B.swapaxes(1, 2) if A.shape[1] < A.shape[2] else B.swapaxes(1, 2) @ A
    return np.einsum("cij,cji->c", product, product)
