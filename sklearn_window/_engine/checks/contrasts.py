"""The functions of the covariates along which the checks compare residuals.

They must not depend on how a covariate was coded. So a category has a contrast for every level, its
reference level too, flags that exclude each other count as one category, and a number is
standardised.
"""

from collections.abc import Iterator, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from sklearn_window._helpers.typing import Array

_PICKED = 4  # Of many contrasts, so many of the most suspicious are tested in full.
# Standardised values are clipped here, so that a few outlying values or the rows of a rare level
# cannot make a total too skewed for its test.
_CLIPPED = 2.5


class Variable(NamedTuple):
    """Where the design matrix holds one covariate."""

    columns: Array  # Each row lists design columns that add up to one column of the covariate.
    levels: list[str] | None  # A category's, as 'g[a]'. Its columns mark each but the first.


Variables = Mapping[str, Variable]


class _Category(NamedTuple):
    """The contrast of a level is `outside`, and `outside + step` in that level's rows."""

    codes: Array
    levels: Array  # Those that have a contrast.
    outside: Array
    step: Array


class Contrasts:
    """`names` holds each contrast's covariate or level. Numbers come first, and then levels."""

    def __init__(self, X: Array, variables: Variables, weight: Array) -> None:
        self.share, self.n_variables = weight / weight.sum(), 0
        self.numbers: list[Array] = []
        self.names: list[str] = []
        flags, coded = {}, []
        for name, (columns, levels) in variables.items():
            if levels is not None:
                coded.append((_level_codes(X, columns), levels if len(levels) > 2 else [name] * 2))
                continue
            values = [reduce(np.add, (X[:, j] for j in summed)) for summed in columns]
            if len(values) == 1 and (flag := _as_flag(values[0])) is not None:
                flags[name] = flag
            else:
                self.numbers += map(self._standardized, values)
                self.names += [name] * len(values)
                self.n_variables += 1
        coded += _exclusive_sets(flags)
        self.categories = [self._category(codes) for codes, _ in coded]
        for category, (_, labels) in zip(self.categories, coded, strict=True):
            self.names += [labels[level] for level in category.levels]
            self.n_variables += len(category.levels) > 0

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
        return np.argsort(-score.max(axis=1))[:_PICKED].tolist()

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


def _level_codes(X: Array, columns: Array) -> Array:
    """Each row's level, from 0 for the reference."""
    numbers = np.zeros(X.shape[1])
    numbers[columns.T] = np.arange(1, len(columns) + 1)
    own = slice(columns.min(), columns.max() + 1)
    return np.rint(X[:, own] @ numbers[own]).astype(np.intp)


def _as_flag(values: Array) -> Array | None:
    """Where a column has the greater of its values, unless it has more than two."""
    high = values == values.max()
    return high if np.all(high | (values == values.min())) else None


def _exclusive_sets(flags: Mapping[str, Array]) -> Iterator[tuple[Array, list[str]]]:
    """The codes and the levels' names of each category that these flags are the indicators of.

    A flag joins the latest set with which it shares no row, as a one-hot encoder's columns do.
    """
    sets: list[list[str]] = []
    marked: list[int] = []  # The rows of each set, as the bits of an integer.
    for name, flag in flags.items():
        rows = int.from_bytes(np.packbits(flag).tobytes())
        place = next((j for j in reversed(range(len(sets))) if not marked[j] & rows), len(sets))
        if place == len(sets):
            sets.append([])
            marked.append(0)
        sets[place].append(name)
        marked[place] |= rows
    for names in sets:
        codes = np.zeros(len(flags[names[0]]), np.min_scalar_type(len(names)))
        for code, name in enumerate(names, 1):
            codes[flags[name]] = code
        yield codes, [" + ".join(names if len(names) < 5 else [names[0], "...", names[-1]]), *names]
