"""The derivatives of each row's log-likelihood, and their sums by cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from sklearn_window._engine.clusters import Clusters, in_batches
from sklearn_window._engine.design import Matrix, gram, take_rows
from sklearn_window._engine.families.layout import Slopes
from sklearn_window._engine.leverage import ClusterMatrices
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array

# The curvatures of clusters are formed in batches of about this many numbers.
_CELLS = 100_000


@dataclass
class RowDerivatives:
    """Rows whose likelihood depends on a few *core* values, each linear in the parameters.

    Core value j is the parameter `intercepts[j]`, plus the term of `slopes` that it owns, if any.
    """

    first: Array  # Core values x rows.
    second: Array  # `second[pairs[i, j]]` holds the second derivatives in the core values i and j.
    pairs: Array
    intercepts: Array
    slopes: list[Slopes]
    Z: Matrix

    @cached_property
    def size(self) -> int:
        """The number of parameters."""
        return len(self.intercepts) + sum(t.place.stop - t.place.start for t in self.slopes)

    def typical(self, weight: Array) -> Self:
        mean = self.second @ weight / weight.sum()
        return replace(self, second=np.broadcast_to(mean[:, None], self.second.shape))

    def scores(self) -> Array:
        scores = np.empty((self.size, self.first.shape[1]))
        scores[self.intercepts] = self.first
        for owner, place, columns in self.slopes:
            np.multiply(np.asarray(self.Z[:, columns]).T, self.first[owner], out=scores[place])
        return scores

    def cluster_scores(self, clusters: Clusters) -> Array:
        """`clusters.totals(self.scores())`, without the scores of single rows."""
        scores = np.empty((self.size, len(clusters.copies)))
        scores[self.intercepts] = clusters.totals(self.first)
        for owner, place, columns in self.slopes:
            scores[place] = clusters.column_totals(self.Z[:, columns], self.first[owner])
        return scores

    def times(self, coefficients: Array) -> Array:
        """`coefficients @ self.scores()`, without the scores of the slopes."""
        products = coefficients[:, self.intercepts] @ self.first
        for owner, place, columns in self.slopes:
            products += (self.Z[:, columns] @ coefficients[:, place].T).T * self.first[owner]
        return products

    def products(self, values: Array) -> Array:
        """`values @ self.scores().T`, likewise."""
        products = np.empty((len(values), self.size))
        products[:, self.intercepts] = values @ self.first.T
        for owner, place, columns in self.slopes:
            Z, first = self.Z[:, columns], self.first[owner]
            if isinstance(Z, np.ndarray) and Z.shape[1] < len(values):  # Weight the smaller.
                products[:, place] = values @ (Z.T * first).T
            else:
                products[:, place] = (values * first) @ Z
        return products

    def squares(self, weight: Array) -> Array:
        """The weighted sum of the rows' outer products of their scores."""
        squares, weighted = np.empty((self.size, self.size)), self.first * weight
        squares[self.intercepts] = self.products(weighted)
        for owner, place, columns in self.slopes:
            squares[place, self.intercepts] = squares[self.intercepts, place].T
            for other in self.slopes:
                factor = weighted[owner] * self.first[other.owner]
                squares[place, other.place] = gram(
                    self.Z[:, columns], factor, self.Z[:, other.columns]
                )
        return squares

    def leverages(self, inverse: Array) -> Array:
        core, pairs = self.intercepts, self.pairs
        shared = np.bincount(pairs.ravel(), inverse[core][:, core].ravel(), len(self.second))
        leverages = -np.einsum("k,kn->n", shared, self.second)
        for rows in chunks(len(leverages), self.size) if self.slopes else ():
            Z, second = np.asarray(self.Z[rows]).T, self.second[:, rows]
            for owner, place, columns in self.slopes:
                reached = inverse[:, place] @ Z[columns]
                leverages[rows] -= 2 * np.einsum("jn,jn->n", second[pairs[owner]], reached[core])
                for other in self.slopes:
                    products = np.einsum("kn,kn->n", reached[other.place], Z[other.columns])
                    leverages[rows] -= second[pairs[owner, other.owner]] * products
        return leverages

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        summed = np.zeros((n_groups, self.size, self.size))
        for groups, own, weights in in_batches(rows, weight, group, n_groups, _CELLS // self.size):
            summed[groups] = self._of_batch(own, weights)
        return summed

    def leverage_matrices(
        self, root: Array, rows: Array, weight: Array, group: Array, n_groups: int
    ) -> Iterator[tuple[Array, ClusterMatrices]]:
        """Batches of groups with their `root.T @ curvatures @ root`, of low rank if that pays."""
        length, large, curvatures = max(2 * _CELLS // self.size, 2000), [], []
        for groups, own, weights in in_batches(rows, weight, group, n_groups, length):
            rank = len(self.intercepts) + (own.shape[1] - 1) * len(self.slopes)
            if rank < 0.7 * root.shape[1]:
                yield groups, self._of_low_rank(root, own, weights, rank)
            else:
                large.append(groups)
                curvatures.append(root.T @ self._of_batch(own, weights) @ root)
        if large:
            yield np.concatenate(large), ClusterMatrices(np.concatenate(curvatures))

    def _of_batch(self, rows: Array, weight: Array) -> Array:
        """The curvatures of groups whose rows and weights are given as groups x members."""
        if not (self.slopes or self.second.strides[1]):  # All rows are alike, so one will do.
            rows, weight = rows[:, :1], weight.sum(axis=1, keepdims=True)
        if len(rows) > 1:
            return self._summed(self._gathered(rows), self.second[:, rows] * -weight)
        summed = np.zeros((1, self.size, self.size))
        for piece in chunks(rows.shape[1], self.size):
            own = rows[0, piece]
            taken = slice(own[0], own[-1] + 1) if np.all(own[1:] - own[:-1] == 1) else own
            summed += self._summed(self.Z[taken], self.second[:, taken] * -weight[0, piece])
        return summed

    def _gathered(self, rows: Array) -> Array:
        return np.asarray(take_rows(self.Z, rows.ravel())).reshape(*rows.shape, self.Z.shape[1])

    def _summed(self, Z: Matrix, second: Array) -> Array:
        """Over the rows, which are the last axis of `second` and the one before that of `Z`."""
        core, second = self.intercepts, second.swapaxes(0, -2)
        summed = np.empty((*second.shape[:-2], self.size, self.size))
        summed[..., core[:, None], core] = (second @ np.ones(second.shape[-1]))[..., self.pairs]
        for number, (owner, place, columns) in enumerate(self.slopes):
            own, mixed = Z[..., columns], second[..., self.pairs[owner], :]
            summed[..., core, place] = block = mixed @ own
            summed[..., place, core] = block.swapaxes(-1, -2)
            for other in self.slopes[: number + 1]:
                block = gram(Z[..., other.columns], mixed[..., other.owner, :], own)
                summed[..., other.place, place] = block
                summed[..., place, other.place] = block.swapaxes(-1, -2)
        return summed

    def _of_low_rank(self, root: Array, rows: Array, weight: Array, rank: int) -> ClusterMatrices:
        """The basis holds the gradient of each row's core values; once if the rows share it."""
        count, members = rows.shape
        basis, core = np.empty((count, rank, root.shape[1])), np.zeros((count, rank, rank))
        Z, terms = take_rows(self.Z, rows.ravel()), {term.owner: term for term in self.slopes}
        places: list[Array] = []
        for j, intercept in enumerate(root[self.intercepts]):
            first = sum(map(len, places))
            if j in terms:
                moved = (Z[:, terms[j].columns] @ root[terms[j].place]).reshape(count, members, -1)
                np.add(moved, intercept, out=basis[:, first : first + members])
            else:
                basis[:, first] = intercept
            places.append(first + np.arange(members if j in terms else 1))
        second = self.second[:, rows] * -weight
        for i, j in combinations_with_replacement(range(len(places)), 2):
            values = second[self.pairs[i, j]]
            if i not in terms and j not in terms:
                values = values.sum(axis=1, keepdims=True)
            core[:, places[i], places[j]] = core[:, places[j], places[i]] = values
        return ClusterMatrices.of_low_rank(core, basis)
