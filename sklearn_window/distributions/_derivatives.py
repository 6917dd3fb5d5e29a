"""Values with their first and second derivatives, in one array.

The first axis of a *derivative array* holds a value, its gradient, and then the upper triangle of
its Hessian row by row. In the parameters `(eta, k)` that is
`(value, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k)`. An array of length one holds a value alone, so
that fitting and scoring share all code. The last axis runs over rows.
"""

from collections.abc import Sequence
from functools import cache
from math import isqrt
from typing import TypeAlias

import numpy as np

from sklearn_window._helpers.typing import Array

Values: TypeAlias = float | Array  # One for all rows, or one per row.
Shapes: TypeAlias = Sequence[Values]
Derivatives: TypeAlias = Sequence[Values] | Array


def array_length(size: int) -> int:
    """The length of a derivative array in `size` parameters."""
    return (size + 1) * (size + 2) // 2


def count_parameters(derivs: Derivatives) -> int:
    return (isqrt(8 * len(derivs) + 1) - 3) // 2


@cache
def hessian_pairs(size: int) -> tuple[Array, Array]:
    """The row and column of each second derivative."""
    rows, columns = np.triu_indices(size)
    return rows, columns


@cache
def hessian_places(size: int) -> Array:
    """Where each second derivative stands in a derivative array, as a symmetric matrix."""
    rows, columns = hessian_pairs(size)
    places = np.empty((size, size), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = 1 + size + np.arange(len(rows))
    return places


@cache
def embedding(first: int, count: int, size: int) -> Array:
    """Where the entries for `count` consecutive parameters, from `first`, stand among `size`."""
    own = first + np.arange(count)
    rows, columns = hessian_pairs(count)
    return np.concatenate([[0], 1 + own, hessian_places(size)[own[rows], own[columns]]])


def stack_derivatives(parts: Derivatives, shape: tuple[int, ...]) -> Array:
    """The parts as one array, each broadcast to `shape`."""
    if isinstance(parts, np.ndarray) and parts.shape[1:] == shape:
        return parts
    derivs = np.empty((len(parts), *shape))
    for row, part in enumerate(parts):
        derivs[row] = part
    return derivs


def log_sum(stacked: Array, factors: Values = 1.0, factor_sum: float = 1) -> tuple[Array, Array]:
    """The log of `sum(factors * exp(stacked))` over axis 1, and that sum over its largest term.

    When the factors add up to zero, `expm1` keeps the digits of terms that are all near one.
    """
    top = stacked[0].max(axis=0)
    shifted = stacked[0] - np.where(top > -np.inf, top, 0.0)
    terms = factors * np.exp(shifted)
    kept = terms.sum(axis=0) if factor_sum else (factors * np.expm1(shifted)).sum(axis=0)
    value = top + np.log(np.maximum(kept, 0.0))
    if len(stacked) == 1:
        return value[None], kept
    if not terms.all():
        stacked = np.where(terms == 0, 0.0, stacked)
    size, weights = count_parameters(stacked), terms / np.where(top > -np.inf, kept, 1.0)
    derivs = np.einsum("n...,jn...->j...", weights, stacked)
    derivs[0], place = value, 1 + size
    centred = stacked[1:place] - derivs[1:place, None]
    for row in range(size):
        products = np.einsum("n...,jn...->j...", weights * centred[row], centred[row:])
        derivs[place : place + size - row] += products
        place += size - row
    return derivs, kept


def log_add(first: Array, second: Array) -> Array:
    """`numpy.logaddexp` of two derivative arrays."""
    return log_sum(np.stack(np.broadcast_arrays(first, second), axis=1))[0]
