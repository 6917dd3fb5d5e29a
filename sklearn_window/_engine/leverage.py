"""The clusters' leverage matrices, and what leaving a cluster out does to the estimate.

In coordinates where the information is the identity, a cluster's *leverage matrix* H is its part of
the information. Leaving it out moves the estimate by `inverse(1 - H)` times its score, to one
Newton step. `H / (1 - H)` is its *gain*: what the jackknife adds to the sandwich.

A cluster of few rows has an H of low rank. It is then never formed, and Woodbury's identity moves
all the work to matrices whose size is that rank.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

# An eigenvalue this close to 1 means that the cluster holds all the information in a direction.
_SINGLETON = 1e-5


@dataclass(frozen=True, eq=False)
class ClusterMatrices(Result):
    """A symmetric matrix `basis.T @ core @ basis` for each cluster, along the first axis."""

    core: Array  # Clusters x rank x rank.
    basis: Array | None = None  # Clusters x rank x parameters; None for the identity.
    gram: Array | None = None  # `basis @ basis.T`.

    @classmethod
    def of_low_rank(cls, core: Array, basis: Array) -> Self:
        return cls(core, basis, basis @ basis.swapaxes(1, 2))

    def __len__(self) -> int:
        return len(self.core)

    @property
    def _outer(self) -> Array:
        """The part whose last axis is the parameters."""
        return self.core if self.basis is None else self.basis

    @property
    def n_cells(self) -> int:
        return self._outer.size

    def _parts(self) -> list[Array]:
        return [part for part in (self.core, self.basis, self.gram) if part is not None]

    def take(self, chosen: Array) -> Self:
        """The clusters of a mask."""
        return self if chosen.all() else type(self)(*(part[chosen] for part in self._parts()))

    def in_single_precision(self) -> Self:
        """Unless one is large: its fourth power must then cancel in the degrees of freedom."""
        if not np.abs(self.traces()).max() < 10:
            return self
        return type(self)(*(part.astype(np.float32) for part in self._parts()))

    @cached_property
    def _action(self) -> Array:
        """How each matrix acts on coefficients of its basis. It has the same eigenvalues."""
        return self.core if self.gram is None else self.core @ self.gram

    def traces(self) -> Array:
        if self.gram is None:
            return np.einsum("gii->g", self.core)
        return np.einsum("gij,gij->g", self.core, self.gram)

    def squared(self) -> Self:
        return replace(self, core=self._action @ self.core)

    def column_norms(self, count: int) -> Array:
        """The squared lengths of each matrix's first columns, as clusters x `count`."""
        if self.basis is None:
            return np.square(self.core[:, :, :count]).sum(axis=1)
        columns = self.core @ self.basis[:, :, :count]
        return np.einsum("grc,grc->gc", columns, self.gram @ columns)

    def total(self, weight: Array) -> Array:
        """The weighted sum of the matrices."""
        if self.basis is None:
            return np.tensordot(weight, self.core, 1)
        size, weighted = self.basis.shape[-1], (self.core * weight[:, None, None]) @ self.basis
        return self.basis.reshape(-1, size).T @ weighted.reshape(-1, size)

    def project(self, vectors: Array) -> Array:
        """`basis @ vectors`, for parameters x vectors that all clusters share."""
        if self.basis is None:
            return np.broadcast_to(vectors, (len(self), *vectors.shape))
        return (self.basis.reshape(-1, len(vectors)) @ vectors).reshape(*self.core.shape[:2], -1)

    def expand(self, coefficients: Array, clusters: Array | slice = slice(None)) -> Array:
        """From clusters x vectors x rank to clusters x vectors x parameters."""
        return coefficients if self.basis is None else coefficients @ self.basis[clusters]

    def leave_out(self, scores: Array) -> tuple[Array, Array]:
        """Each cluster's gain times its score, and the singleton directions as rows."""
        action, own = self._action, scores[:, :, None]
        norms = _squared_norms(action)
        large = norms > 0.9
        pulled = self.core @ (own if self.basis is None else self.basis @ own)
        added = self.expand(_resolve(action, pulled, norms, large).swapaxes(1, 2))[:, 0]
        if not large.any():
            return added, scores[:0]
        ratios, axes, singletons = self.take(large)._spectrum()
        added[large] = np.einsum("gr,grp->gp", ratios * (axes @ own[large])[..., 0], axes)
        return added, singletons

    def gains(self) -> tuple[Self, Array]:
        """The gains without any large negative part, and the singleton directions as rows."""
        norms = _squared_norms(action := self._action)
        # Only matrices that come whole, from a partial or marginal likelihood, have negative parts.
        large = norms > (0.01 if self.basis is None else 0.9)
        core = _resolve(action, self.core, norms, large)
        if not large.any():
            return replace(self, core=core), np.empty((0, self._outer.shape[-1]))
        ratios, axes, singletons = self.take(large)._spectrum()
        ratios = np.maximum(ratios, 0.0)[:, :, None]
        if self.basis is None:
            core[large] = axes.swapaxes(1, 2) @ (ratios * axes)
            return type(self)(core), singletons
        basis = self.basis.copy()
        core[large], basis[large] = ratios * np.eye(core.shape[-1]), axes
        return self.of_low_rank(core, basis), singletons

    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The gains' eigenvalues, their eigenvectors as rows, and the singleton directions.

        In a singleton direction no estimate is left without the cluster, so the gain is set to 0.
        """
        if self.basis is None:
            values, axes = np.linalg.eigh(self.core)
        else:
            frame, triangle = np.linalg.qr(self.basis.swapaxes(1, 2))
            values, axes = np.linalg.eigh(triangle @ self.core @ triangle.swapaxes(1, 2))
            axes = frame @ axes
        axes, singleton = axes.swapaxes(1, 2), np.abs(values - 1) < _SINGLETON
        # Beyond 1 the other clusters curve the wrong way, and a step would point the wrong way too.
        values = np.where(singleton, 0.0, np.where(values > 1, 0.95, values))
        return values / (1 - values), axes, axes[singleton]


def _squared_norms(action: Array) -> Array:
    """The sum of each matrix's squared eigenvalues."""
    return np.einsum("gij,gji->g", action, action)


def _resolve(action: Array, right: Array, norms: Array, skipped: Array) -> Array:
    """`inverse(1 - action) @ right` for each cluster but the skipped, which may be singular."""
    largest = norms.max()
    if largest < 0.05 and action.size > 2000:
        # Products cost a tenth of a solution. Each squaring doubles the terms of Neumann's series.
        found, remainder = right + action @ right, largest
        while remainder > 1e-10:
            action, remainder = action @ action, remainder**2
            found += action @ found
        return found
    identity = np.eye(action.shape[-1])
    left = identity - action
    left[skipped] = identity
    return np.linalg.solve(left, right)
