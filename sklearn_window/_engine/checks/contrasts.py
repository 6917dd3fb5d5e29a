"""The functions of the covariates along which the checks compare residuals.

They must not depend on how a covariate was coded. So a category has a contrast for every level, its
reference level too, and a number is standardised.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sklearn_window._helpers.typing import Array

# The columns of X that hold each covariate. Interactions and powers of these are left out.
Variables = Mapping[str, Sequence[int]]

_PICKED = 4  # Of many contrasts, so many of the most suspicious are tested in full.
# Standardised values are clipped here, so that a few outlying values or the rows of a rare level
# cannot make a total too skewed for its test.
_CLIPPED = 2.5


class _Category(NamedTuple):
    """The contrast of a level is `outside`, and `outside + step` in that level's rows."""

    codes: Array
    levels: Array  # Those that have a contrast.
    outside: Array
    step: Array


class Contrasts:
    """`names` holds each contrast's covariate. Numbers come first, and then levels."""

    def __init__(self, X: Array, variables: Variables, weight: Array) -> None:
        self.share, self.n_variables = weight / weight.sum(), len(variables)
        self.numbers: list[Array] = []
        self.categories: list[_Category] = []
        self.names: list[str] = []
        of_levels: list[str] = []
        for name, columns in variables.items():
            if (codes := _level_codes(X, columns)) is not None:
                self.categories.append(self._category(codes))
                of_levels += [name] * len(self.categories[-1].levels)
            else:
                self.numbers += [self._standardized(X[:, j]) for j in columns]
                self.names += [name] * len(columns)
        self.names += of_levels

    def _standardized(self, values: Array) -> Array:
        values = values - values @ self.share
        values /= np.sqrt((values * values) @ self.share) or 1.0
        values.clip(-_CLIPPED, _CLIPPED, out=values)
        values -= values @ self.share
        return values

    def _category(self, codes: Array) -> _Category:
        shares = np.bincount(codes, self.share)
        levels = np.flatnonzero((shares > 0) & (shares < 1 - 1e-12))
        levels = levels[:1] if len(levels) == 2 else levels  # The other's is minus the same.
        odds = np.sqrt(shares[levels] / (1 - shares[levels]))
        step = np.minimum(1 / odds, _CLIPPED) + np.minimum(odds, _CLIPPED)
        return _Category(codes, levels, -shares[levels] * step, step)

    def linear(self, number: int) -> Array:
        if number < len(self.numbers):
            return self.numbers[number]
        number -= len(self.numbers)
        for codes, levels, outside, step in self.categories:
            if number < len(levels):
                return np.asarray(outside[number] + step[number] * (codes == levels[number]))
            number -= len(levels)
        raise IndexError(number)

    def suspects(self, residuals: Array) -> list[int]:
        """The contrasts that go most with any of these residuals."""
        if len(self.names) <= _PICKED:
            return list(range(len(self.names)))
        weighted = residuals * self.share
        squares = weighted**2
        totals = [(weighted @ each)[None] for each in self.numbers]
        variances = [(squares @ each**2)[None] for each in self.numbers]
        for codes, levels, outside, step in self.categories:
            first, second = (
                np.array([np.bincount(codes, part)[levels] for part in each])
                for each in (weighted, squares)
            )
            totals.append((np.outer(weighted.sum(axis=1), outside) + first * step).T)
            inside = (outside + step) ** 2 - outside**2
            variances.append((np.outer(squares.sum(axis=1), outside**2) + second * inside).T)
        score = np.vstack(totals) ** 2 / (np.vstack(variances) + 1e-300)
        return np.argsort(-score.max(axis=1))[:_PICKED].tolist()  # type: ignore[no-any-return]

    def squares(
        self, predictor: Array, residual: Array
    ) -> tuple[list[Array], list[str | None], int]:
        """The most suspicious squares, their covariates, and how many there were to pick from.

        They are those of the numbers, and of the linear predictor if it has several covariates.
        The latter holds the products of covariates, and so shows interactions.
        """
        bases, names = list(self.numbers), list[str | None](self.names[: len(self.numbers)])
        if self.n_variables > 1:
            bases, names = [*bases, self._standardized(predictor)], [*names, None]
        weighted, picked = residual * self.share, range(len(bases))
        if len(bases) > _PICKED:
            totals = [each**2 @ (weighted - weighted.sum() * self.share) for each in bases]
            picked = np.argsort(-np.abs(totals))[:_PICKED].tolist()
        squares = [bases[j] ** 2 / 1.5 for j in picked]  # They then have a variance of about one.
        return (
            [each - each @ self.share for each in squares],
            [names[j] for j in picked],
            len(bases),
        )


def _level_codes(X: Array, columns: Sequence[int]) -> Array | None:
    """Each row's level, if the columns are a category's indicators or one column of two values."""
    if len(columns) == 1:
        values = X[:, columns[0]]
        high = values == values.max()
        return high.view(np.int8) if np.all(high | (values == values.min())) else None
    consecutive = list(columns) == list(range(columns[0], columns[-1] + 1))
    block = X[:, columns[0] : columns[-1] + 1] if consecutive else X[:, columns]
    numbers = np.arange(1.0, len(columns) + 1)
    codes, squares = (block @ np.column_stack([numbers, numbers**2])).T
    is_category = (
        np.all(squares == codes**2) and np.all(codes == np.rint(codes)) and codes.min() >= 0
    )
    return codes.astype(np.intp) if is_category else None
