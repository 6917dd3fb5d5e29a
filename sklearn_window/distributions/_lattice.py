"""Sharing a dear function, such as an integral, among rows.

With a continuous covariate every row has a distribution of its own, but the distributions differ
in only one or two numbers. So the function is computed on a lattice of those numbers and of log
time, and each row interpolates. Every axis is cut into equal *tiles*, each with Chebyshev nodes.
The last Chebyshev coefficient of a tile estimates its error. The rows of a tile that is too rough
go on to narrower tiles, and are computed directly once that is cheaper.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._terms import Term

# From a model's values, each a number or one for each cell, and the cells' times, to a term.
Function = Callable[[list[Values], Array], Term]


class Tiling(NamedTuple):
    order: int  # The nodes of a tile.
    width: float  # In log time, or in a parameter of order one.
    tolerance: float  # Of the last coefficient, relative to one plus the value.
    # What a further distribution costs, in further times of a distribution that is at hand.
    distribution_cost: float


# A Weibull's log survival of shape 1.5 just meets these tolerances on tiles of these widths.
SMOOTH_TILES = Tiling(11, 1.5, 1e-8, 1.0)
KNOTTED_TILES = Tiling(7, 0.8, 2e-6, 15.0)
_MAX_HALVINGS = 3
_NODES_PER_POINT = 200  # Interpolating from so many nodes costs as much as computing one point.


class Axis(NamedTuple):
    """The value at a cell is the sum of its `weights` times those at its tile's `nodes`."""

    nodes: Array  # Coordinates x nodes.
    members: Array  # Tiles x the numbers of their nodes.
    tile: Array  # By cell.
    weights: Array  # Cells x the nodes of a tile.


@cache
def _chebyshev(order: int) -> tuple[Array, Array, Array]:
    """Nodes on [-1/2, 1/2], and the maps from their values to powers and the last coefficient."""
    nodes = -np.cos(np.linspace(0, np.pi, order)) / 2
    last = (-1.0) ** np.arange(order) / (order - 1)
    last[[0, -1]] /= 2
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True)), last


def tiled_axis(values: Array, width: float, order: int) -> Axis:
    """Tiles around the multiples of `width`. Neighbours share a node."""
    nodes, to_powers, _ = _chebyshev(order)
    middles, tile = np.unique(np.rint(values / width), return_inverse=True)
    numbers = middles[:, None] * (order - 1) + np.arange(order)
    first, members = np.unique(numbers, return_index=True, return_inverse=True)[1:]
    weights = np.vander(values / width - middles[tile], order, increasing=True) @ to_powers
    places = (width * (middles[:, None] + nodes)).ravel()[first]
    return Axis(places[None], members.reshape(numbers.shape), tile, weights)


def exact_axis(points: Array) -> Axis:
    """The distinct columns of coordinates x cells are their own nodes."""
    first, number = distinct(list(points), points.shape[1])
    return Axis(points[:, first], np.arange(len(first))[:, None], number, np.ones((len(number), 1)))


def distinct(values: Sequence[Values], n_cells: int) -> tuple[Array, Array]:
    """One cell for each distinct set of values, and the number of every cell's set."""
    keys = [np.asarray(value) for value in values if np.ndim(value)]
    if not keys:
        return np.zeros(min(n_cells, 1), np.intp), np.zeros(n_cells, np.intp)
    order = np.argsort(keys[0]) if len(keys) == 1 else np.lexsort(keys)
    begins, number = heads(*(key[order] for key in keys)), np.empty(n_cells, np.intp)
    number[order] = np.cumsum(begins) - 1
    return order[begins], number


def take_values(values: Sequence[Values], cells: Array | slice) -> list[Values]:
    return [np.asarray(value)[cells] if np.ndim(value) else value for value in values]


def interpolated(
    function: Function,
    values: Sequence[Values],
    times: Array,
    tiling: Tiling,
    *,
    in_values: bool = True,
    in_time: bool = True,
    n_halvings: int = 0,
) -> Term:
    """`function(values, times)`, from a lattice if that is cheaper.

    `in_values` and `in_time` say in which of them the function is smooth.
    """
    if len(times) < 2:
        return function(list(values), times)
    first, number = distinct([times, *values], len(times))
    values, times = take_values(values, first), times[first]
    lattice = None
    if n_halvings <= _MAX_HALVINGS and len(times) > 2 * tiling.order:
        finer = tiling._replace(width=tiling.width / 2**n_halvings)
        lattice = _Lattice.if_cheaper(values, times, finer, in_values, in_time)
    if lattice is None:
        return function(values, times).take(number)
    term, rough = lattice.interpolate(function, tiling.tolerance)
    if rough.any():
        again = interpolated(
            function,
            take_values(values, rough),
            times[rough],
            tiling,
            in_values=in_values,
            in_time=in_time,
            n_halvings=n_halvings + 1,
        )
        term = term.replaced(rough, again)
    return term.take(number)


class _Lattice(NamedTuple):
    """The product of some axes of the values, and a last one of time. A *block* joins a tile of
    each, and only the blocks that hold a cell are computed.
    """

    axes: list[Axis]
    values: list[Values]  # At the points.
    times: Array
    members: Array  # Blocks x the numbers of their points.
    block: Array  # By cell.
    outside: Array  # The cells whose time is not finite.

    @classmethod
    def if_cheaper(
        cls, values: list[Values], times: Array, tiling: Tiling, in_values: bool, in_time: bool
    ) -> "_Lattice | None":
        varying, count = [j for j, value in enumerate(values) if np.ndim(value)], len(times)
        points = np.array([values[j] for j in varying]).reshape(len(varying), count)
        if not np.isfinite(points).all():
            return None
        axes, origin, directions = [exact_axis(points)], np.zeros(len(points)), np.eye(len(points))
        n_distributions = len(axes[0].members)
        if in_values and n_distributions > tiling.order:
            origin_, directions_, tiled = _principal_axes(points, tiling)
            if 0 < np.prod([axis.nodes.shape[1] for axis in tiled]) < n_distributions:
                axes, origin, directions = tiled, origin_, directions_
        time_axis, outside = exact_axis(times[None]), np.zeros(count, bool)
        if in_time and np.count_nonzero(finite := np.isfinite(times)):
            inside = np.where(finite, times, times[finite][0])
            tiled_time = tiled_axis(inside, tiling.width, tiling.order)
            if tiled_time.nodes.size < time_axis.nodes.size:
                time_axis, outside = tiled_time, ~finite
        axes = [*axes, time_axis]
        n_nodes = np.prod([axis.members.shape[1] for axis in axes])
        direct = count + tiling.distribution_cost * n_distributions
        if n_nodes == 1 or count * n_nodes / _NODES_PER_POINT > direct / 2:
            return None
        first, block = distinct([axis.tile for axis in axes], count)
        codes = np.zeros((len(first), 1), np.intp)
        for axis in axes:  # Each point of a block gets one number from those of its nodes.
            own = axis.members[axis.tile[first]]
            codes = (codes[:, :, None] * axis.nodes.shape[1] + own[:, None]).reshape(len(own), -1)
        used, members = np.unique(codes, return_inverse=True)
        n_used = len(np.unique(used // time_axis.nodes.shape[1]))
        cost = len(used) + tiling.distribution_cost * n_used + count * n_nodes / _NODES_PER_POINT
        if cost > direct / 1.5:
            return None
        numbers = np.unravel_index(used, [axis.nodes.shape[1] for axis in axes])
        *coordinates, at_times = (a.nodes[:, n] for a, n in zip(axes, numbers, strict=True))
        at_values = list(values)
        along = np.vstack([np.empty((0, len(used))), *coordinates])  # The points may all but agree.
        for j, at in zip(varying, origin[:, None] + directions @ along, strict=True):
            at_values[j] = at.astype(np.asarray(values[j]).dtype)
        return cls(axes, at_values, at_times[0], members.reshape(codes.shape), block, outside)

    def interpolate(self, function: Function, tolerance: float) -> tuple[Term, Array]:
        """The term by cell, and a mask of the cells at which it is not to be trusted."""
        at_points, orders = (
            function(self.values, self.times),
            [a.members.shape[1] for a in self.axes],
        )
        blocks = np.broadcast_to(at_points.value, self.times.shape)[self.members]
        tolerated = tolerance * (1 + np.abs(blocks).mean(axis=1))
        smooth = np.isfinite(tolerated)
        for number, order in enumerate(orders):
            if order > 1:
                last = np.tensordot(
                    blocks.reshape(-1, *orders), _chebyshev(order)[2], (1 + number, 0)
                )
                smooth &= np.abs(last).reshape(len(blocks), -1).mean(axis=1) < tolerated
        rough = ~smooth[self.block] | self.outside
        weights = reduce(outer_rows, [axis.weights[~rough] for axis in self.axes])
        starts = np.append(0, np.cumsum(~rough)) * weights.shape[1]
        entries = weights.ravel(), self.members[self.block[~rough]].ravel(), starts
        return at_points.mapped(csr_array(entries, (len(rough), len(self.times)))), rough


def outer_rows(first: Array, second: Array) -> Array:
    """Row by row, the products of every pair of entries."""
    width = first.shape[1] * second.shape[1]
    return (first[:, :, None] * second[:, None]).reshape(len(first), width)


def _principal_axes(points: Array, tiling: Tiling) -> tuple[Array, Array, list[Axis]]:
    """An origin, and the directions in which the points vary, with an axis along each.

    One covariate moves any number of values along a single line.
    """
    middle = points.mean(axis=1)
    centred = points - middle[:, None]
    directions = np.linalg.eigh(centred @ centred.T)[1]
    coordinates = directions.T @ centred
    varies = np.ptp(coordinates, axis=1) > 1e-9
    axes = [tiled_axis(along, tiling.width, tiling.order) for along in coordinates[varies]]
    return middle, directions[:, varies], axes
