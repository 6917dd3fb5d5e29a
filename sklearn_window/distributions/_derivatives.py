"""Values with their first and second derivatives, in one array.

The first axis of a *derivative array* holds a value, its gradient, and then the upper triangle of
its Hessian row by row. In the parameters `(eta, k)` that is
`(value, d_eta, d_k, d_eta_eta, d_eta_k, d_k_k)`. An array of length one holds a value alone, so
that fitting and scoring share all code. The last axis runs over rows. Closed forms give such
arrays, and `_terms` combines them.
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
def embedding(chosen: tuple[int, ...], size: int) -> Array:
    """Where the derivative array in the `chosen` parameters stands within that in all `size`."""
    own = np.array(chosen, np.intp)
    rows, columns = hessian_pairs(len(own))
    return np.concatenate([[0], 1 + own, hessian_places(size)[own[rows], own[columns]]])


def stack_derivatives(parts: Derivatives, shape: tuple[int, ...]) -> Array:
    """The parts as one array, each broadcast to `shape`."""
    if isinstance(parts, np.ndarray) and parts.shape[1:] == shape:
        return parts
    derivs = np.empty((len(parts), *shape))
    for row, part in enumerate(parts):
        derivs[row] = part
    return derivs


def chain_rule(derivs: Array, slopes: Shapes | Array, bends: Shapes | Array) -> None:
    """From derivatives in `(eta, *shapes)` to those in `(eta, *free shapes)`, in place.

    `slopes` and `bends` are each shape's first and second derivative in its free value.
    """
    second = hessian_places(count_parameters(derivs))
    for j, (slope, bend) in enumerate(zip(slopes, bends, strict=True), 1):
        places = second[j].tolist()
        for place in (*places, places[j]):
            derivs[place] *= slope
        derivs[places[j]] += derivs[1 + j] * bend
        derivs[1 + j] *= slope
