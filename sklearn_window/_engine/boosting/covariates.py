"""The covariates as the trees read them.

A category becomes one column of codes, in the order of its levels' sizes, and a number becomes its
bin. So no label, reference level or origin reaches LightGBM, which treats a zero specially. A level
that the fit lacked gets `sum(shares[level] * predictor(level))` over the levels that it had.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

# In the place of a level: the average of all, and a missing one. Covariates are never infinite.
AVERAGE, _MISSING = -np.inf, np.inf
# With more combinations of levels than this, so many are drawn. The error of their average is a
# hundredth of the effects' standard deviation.
_MOST_COMBINATIONS = 10_000


@dataclass(frozen=True, eq=False)
class TreeCategory(Result):
    name: str
    columns: list[int]  # Of the design matrix: its contrasts, or the one that holds its codes.
    is_coded: bool
    levels: Array  # As `_levels` gives them, the largest first. A missing value may be one.
    shares: Array  # Of the rows whose level is known.


def _levels(X: Array, columns: list[int], is_coded: bool) -> Array:
    """A number for each row's level. Contrasts other than 0 and 1 stand for the average."""
    block = X[:, columns]
    levels = block[:, 0] if is_coded else block @ np.arange(1.0, len(columns) + 1)
    is_average = not is_coded and (block * (1 - block)).any(axis=1)
    return np.select([np.isnan(levels), is_average], [_MISSING, AVERAGE], levels)


def learn_category(name: str, columns: list[int], is_coded: bool, rows: Sample) -> TreeCategory:
    levels, codes = np.unique(_levels(np.asarray(rows.X), columns, is_coded), return_inverse=True)
    sizes = np.bincount(codes, rows.weight)
    order = np.lexsort((np.bincount(codes, rows.total), -sizes.astype(np.float32)))
    known = sizes * ((levels != _MISSING) | (len(levels) == 1))
    return TreeCategory(name, columns, is_coded, levels[order], known[order] / known.sum())


def with_codes(X: Array, categories: list[TreeCategory]) -> Array:
    """A category's first column holds its codes, or NaN for the average. Its others are zero."""
    coded = X.copy() if categories else X
    for each in categories:
        levels, order = _levels(X, each.columns, each.is_coded), np.argsort(each.levels)
        codes = order.take(np.searchsorted(each.levels[order], levels), mode="clip")
        is_known = each.levels[codes] == levels
        coded[:, each.columns] = 0.0
        coded[:, each.columns[0]] = np.where(is_known, codes, np.nan)
        if each.is_coded and len(new := levels[~is_known & np.isfinite(levels)]):
            warn(
                f"No row fitted had the level {new[0]:g} of covariate {each.name!r}, so "
                f"{len(new):,} row(s) get the average effect of the fitted levels. To avoid that, "
                "pool rare levels."
            )
    return coded


def average_over_levels(
    predict: Callable[[Array], Array], coded: Array, categories: list[TreeCategory]
) -> Array:
    """`predict(coded)`, as rows x predictors, averaged over the levels where a code is NaN."""
    values, columns = predict(coded), np.array([each.columns[0] for each in categories], int)
    unknown = np.isnan(coded[:, columns])
    for pattern in set(map(tuple, unknown[unknown.any(axis=1)])):
        rows, averaged = np.flatnonzero((unknown == pattern).all(axis=1)), np.flatnonzero(pattern)
        codes, shares = _combinations([categories[j].shares for j in averaged])
        n_cells = len(rows) * len(shares) * coded.shape[1]
        for some in np.array_split(rows, min(1 + n_cells // 1_000_000, len(rows))):
            copies = np.repeat(coded[some], len(shares), axis=0)
            copies[:, columns[averaged]] = np.tile(codes, (len(some), 1))
            values[some] = shares @ predict(copies).reshape(len(some), len(shares), -1)
    return values


def _combinations(shares: list[Array]) -> tuple[Array, Array]:
    """Combinations x categories of codes, and the share of each if categories are independent."""
    sizes, most = [len(each) for each in shares], _MOST_COMBINATIONS
    if prod(sizes) <= most:
        return np.array(list(np.ndindex(*sizes))), reduce(np.outer, shares).ravel()
    rng = np.random.default_rng(0)
    drawn = [rng.choice(len(each), most, p=each) for each in shares]
    return np.transpose(drawn), np.full(most, 1 / most)


@dataclass(frozen=True, eq=False)
class TreeBins(Result):
    edges: list[Array]  # Of each column. One that has none cannot be split.
    missing: Array  # Each column's bin for NaN: that of its mean, unless the trees saw some.

    def __call__(self, coded: Array) -> Array:
        bins = np.empty(coded.shape, np.float32, order="F")
        for j, column in enumerate(map(np.ascontiguousarray, coded.T)):
            places = np.searchsorted(self.edges[j], column)
            bins[:, j] = np.where(np.isnan(column), self.missing[j], places)
        return bins


def learn_bins(coded: Array, means: Array, most_bins: Array) -> TreeBins:
    """A bin for each value of a column, or else at most `most_bins` with about equal counts."""
    edges, missing = [], []
    for column, mean, most in zip(coded.T, means, most_bins, strict=True):
        values, counts = np.unique(column, return_counts=True)
        values, counts = values[~np.isnan(values)], counts[~np.isnan(values)]
        between = values[:-1] / 2 + values[1:] / 2
        if len(values) > most:
            places = np.searchsorted(np.cumsum(counts) * most, np.arange(1, most) * counts.sum())
            between = between[np.unique(np.minimum(places, len(between) - 1))]
        edges.append(between)
        missing.append(np.nan if counts.sum() < len(column) else np.searchsorted(between, mean))
    return TreeBins(edges, np.array(missing, float))
