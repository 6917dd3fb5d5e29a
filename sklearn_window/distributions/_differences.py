"""Finite differences, for the derivatives that have no closed form."""

from collections.abc import Callable, Sequence
from functools import cache, wraps
from typing import Any

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values, hessian_pairs
from sklearn_window.distributions._lattice import SMOOTH_TILES, interpolated
from sklearn_window.distributions._terms import Term

_STEP = 2e-4  # About the fourth root of the rounding error, which suits a second difference.


@cache
def stencil(size: int) -> tuple[Array, Array]:
    """Offsets (points x size), and the matrix from the changes there to the derivatives."""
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


def differenced(values: Callable[..., Array]) -> Callable[..., Derivatives]:
    """Make a family's term from a function of `([log_t,] eta, shapes)` that gives values only.

    The function receives every point of the stencil at once, along a new first axis of `eta`
    and of each shape. The shapes should be of order one and unconstrained.
    """

    @wraps(values)
    def term(*arguments: Any) -> Derivatives:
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


def in_shapes(
    curve: Callable[[Shapes], Sequence[Values]], shapes: Shapes, units: Shapes, axes: int
) -> Derivatives:
    """The derivative array of a curve that gives its value and its first two derivatives in `eta`.

    `curve` receives every point of the stencil at once, along a new first axis before `axes`
    others. Each shape moves by a small proportion of its unit.
    """
    count = len(shapes)
    offsets, combine = stencil(count)
    moves = offsets.T.reshape(count, len(offsets), *[1] * axes)
    moved = [shape + unit * move for shape, unit, move in zip(shapes, units, moves, strict=True)]
    value, slope, d2 = np.broadcast_arrays(*curve(moved))
    if not count:
        return value, slope, d2
    changes = np.tensordot(combine, value - value[0], axes=1)
    mixed = np.tensordot(combine[:count], slope - slope[0], axes=1)
    pairs = zip(changes[count:], *hessian_pairs(count), strict=True)
    return (
        value[0],
        slope[0],
        *(changes[j] / units[j] for j in range(count)),
        d2[0],
        *(mixed[j] / units[j] for j in range(count)),
        *(second / units[i] / units[j] for second, i, j in pairs),
    )


def tabulated(term: Callable[..., Derivatives]) -> Callable[..., Derivatives]:
    """Speed up a dear term of a smooth distribution on many rows. Its values stay exact.

    The derivatives depend on a row only through `log_t - eta`, so rows can share them.
    """

    @wraps(term)
    def fast(log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        if not derive or len(log_t) < 10 * SMOOTH_TILES.order:
            return term(log_t, eta, shapes, derive)

        def at_scale_one(_: list[Values], u: Array) -> Term:
            return Term.of(np.asarray(term(u, 0.0, shapes, True)))

        derivs = interpolated(at_scale_one, [], log_t - eta, SMOOTH_TILES).array(1 + len(shapes))
        derivs[0] = term(log_t, eta, shapes, False)[0]
        return derivs

    return fast
