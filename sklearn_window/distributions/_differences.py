"""Finite differences, for the derivatives that have no closed form."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Jet, hessian_pairs

_STEP = 2e-4


@cache
def stencil(size: int) -> tuple[Array, Array]:
    """Offsets (points x size), and the matrix from the changes there to a jet's derivatives."""
    unit = np.eye(size)
    rows, columns = hessian_pairs(size)
    mixed = np.flatnonzero(rows != columns)
    diagonal = unit[rows[mixed]] + unit[columns[mixed]]
    offsets = np.vstack([np.zeros(size), unit, -unit, diagonal, -diagonal])
    point = np.eye(len(offsets))
    up, down, both_up, both_down = np.split(point[1:], np.cumsum([size, size, len(mixed)]))
    curvature = up + down
    second = curvature[rows]
    second[mixed] = (both_up + both_down - curvature[rows[mixed]] - curvature[columns[mixed]]) / 2
    return _STEP * offsets, np.vstack([(up - down) / (2 * _STEP), second / _STEP**2])


def differenced(values: Callable[..., Array]) -> Callable[..., Jet]:
    """Make a family's term from a function of `([log_t,] eta, shapes)` that gives values only.

    The function receives every point of the stencil at once, along a new first axis of `eta`
    and of each shape. The shapes should be of order one and unconstrained.
    """

    @wraps(values)
    def term(*arguments: Any) -> Jet:
        *times, eta, shapes, derive = arguments
        offsets, combine = stencil(1 + len(shapes))
        axes = max(np.ndim(eta), *map(np.ndim, times), 0)
        moves = (offsets if derive else offsets[:1]).T.reshape(1 + len(shapes), -1, *[1] * axes)
        moved = [shape + move for shape, move in zip(shapes, moves[1:], strict=True)]
        found = values(*times, eta + moves[0], moved)
        if not derive:
            return (found[0],)
        return (found[0], *np.tensordot(combine, found - found[0], axes=1))

    return term
