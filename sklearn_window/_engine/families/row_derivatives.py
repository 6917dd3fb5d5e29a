"""The derivatives of each row's log-likelihood, for errors by cluster."""

import copy
from itertools import combinations_with_replacement

import numpy as np

from sklearn_window._engine.covariance import quadratic
from sklearn_window._helpers.typing import Array


def for_covariance(n_rows: int) -> type:
    """The type for terms that serve only the errors: seven digits, where memory counts."""
    return np.float32 if n_rows > 1_000_000 else float


class RowDerivatives:
    """Rows whose likelihood depends on a few *core* values, each linear in the parameters.

    Parameter k adds itself to the core value `owner[k]`, times the row's entry in `columns[k]`,
    or times 1 if that is None. `first` is core x rows; `second[pairs[i, j]]` holds the second
    derivatives in the core values i and j.
    """

    def __init__(
        self,
        first: Array,
        second: Array,
        pairs: Array,
        owner: Array,
        columns: list[Array | None],
        values: Array,
    ) -> None:
        self.first, self.second, self.pairs = first, second, pairs
        self.owner, self.columns, self.values = owner, columns, values

    def _design(self, chosen: Array) -> Array:
        """Rows x chosen parameters, or one row if they are all constants."""
        parts = [self.columns[k] for k in chosen]
        return np.column_stack(np.broadcast_arrays(*(1.0 if c is None else c for c in parts)))

    def typical(self, weight: Array) -> "RowDerivatives":
        terms = copy.copy(self)
        mean = self.second @ weight / weight.sum()
        terms.second = np.broadcast_to(mean[:, None], self.second.shape)
        return terms

    def scores(self) -> Array:
        scores = self.first[self.owner]
        for score, column in zip(scores, self.columns, strict=True):
            if column is not None:
                score *= column
        return scores

    def leverages(self, inverse: Array) -> Array:
        owned = [np.flatnonzero(self.owner == j) for j in range(len(self.first))]
        designs, total = [self._design(own) for own in owned], np.zeros(self.first.shape[1])
        for i, j in combinations_with_replacement(range(len(owned)), 2):
            part = inverse[owned[i]][:, owned[j]]
            reach = (
                quadratic(part, designs[i])
                if i == j
                else 2 * (designs[i] @ part * designs[j]).sum(axis=1)
            )
            total -= self.second[self.pairs[i, j]] * reach
        return total

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        size, second = len(self.owner), self.second[:, rows] * -weight
        columns = [1.0 if column is None else column[rows] for column in self.columns]
        summed = np.empty((n_groups, size, size))
        for i, j in combinations_with_replacement(range(size), 2):
            values = second[self.pairs[self.owner[i], self.owner[j]]] * columns[i] * columns[j]
            summed[:, i, j] = summed[:, j, i] = np.bincount(group, values, n_groups)
        return summed
