"""The log curves of a spline hazard and their derivatives, looked up in tables.

At the log time u the log hazard is

    spline(u) + level + log(shape) + (shape - 1) * u

and outside the panels it is constant. The curves are that log hazard, the log survival, the log
density, and the log of the area under the survival from u on. A curve's table is coefficients x
entries: the piecewise polynomials of its whole derivative array. So a row's term is a sum of a few
rows of the table, and needs no integral. Where `level` or `shape` differs by row, the tables for
some of their values are interpolated.
"""

from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values, hessian_pairs, hessian_places
from sklearn_window.distributions._lattice import Axis, exact_axis, outer_rows, tiled_axis
from sklearn_window.distributions._panels import AreaLeft, Panels, lookup
from sklearn_window.distributions._terms import Term

CurveName = Literal["hazard", "survival", "density", "area"]

# Tiles of this many nodes and these widths, in the level and in the log shape, keep nine digits.
_ORDER, _LEVEL_TILE, _SHAPE_TILE = 11, 2.5, 0.5
_MAX_TABLES = 200  # Kept at a time. One with derivatives takes half a megabyte.


class Basis(NamedTuple):
    """The parameters in which a log hazard is differentiated, after `eta`."""

    columns: Array  # The derivatives at the nodes. The second parameter is a level.
    proportional: bool  # Whether `eta` is a level too. If not, it is a log scale.
    shaped: bool  # Whether the first parameter is the log of `shape`.


class TabulatedHazard:
    """`spline` holds values at the nodes of `panels`. Without `basis`, terms are values alone."""

    def __init__(self, panels: Panels, spline: Array, basis: Basis | None = None) -> None:
        self.panels, self.spline, self.basis = panels, spline, basis
        self._tables: dict[tuple[CurveName, float, float], Array] = {}

    def values(self, curve: CurveName, u: Values, level: Values, shape: Values) -> Array:
        """`term` for arguments that broadcast."""
        size = np.broadcast_shapes(np.shape(u), np.shape(level), np.shape(shape))
        level, shape = (
            np.broadcast_to(v, size).ravel() if np.ndim(v) else v for v in (level, shape)
        )
        if 0 in size:
            return np.empty(size)
        return self.term(curve, np.broadcast_to(u, size).ravel(), level, shape).value.reshape(size)

    def term(self, curve: CurveName, u: Array, level: Values, shape: Values) -> Term:
        """`level` and `shape` are numbers, or flat like `u`. The log hazard lacks `level`."""
        if u[0] == -np.inf and u.max() == -np.inf:  # A mean is the first coefficient.
            located = np.zeros((len(u), 1), np.intp), np.ones((len(u), 1)), 1
        else:
            located = *self.panels.locate(u), self.spline.size
        if curve in ("hazard", "area") or not np.ndim(level):
            return self._looked_up(curve, *located, 0.0 if curve == "hazard" else level, shape)
        # The log survival is in proportion to a hazard.
        survival = self._looked_up("survival", *located, 0.0, shape) * np.exp(level)
        if curve == "survival":
            return survival
        return survival + self._looked_up("hazard", *located, 0.0, shape)

    def _looked_up(
        self,
        curve: CurveName,
        places: Array,
        factors: Array,
        length: int,
        level: Values,
        shape: Values,
    ) -> Term:
        """Each row is the sum of `factors` times the `places` among a table's first `length`."""
        if not (np.ndim(level) or np.ndim(shape)):
            table = self._table(curve, float(level), float(shape))[:length]
            return _weighted_rows(table, places, factors)
        levels, shapes = (
            _axis(level, _LEVEL_TILE, len(places)),
            _axis(np.log(shape), _SHAPE_TILE, len(places)),
        )
        pairs = product(levels.nodes[0].tolist(), np.exp(shapes.nodes[0]).tolist())
        table = np.vstack([self._table(curve, *pair)[:length] for pair in pairs])
        for axis, stride in (shapes, length), (levels, length * shapes.nodes.size):
            starts = stride * axis.members[axis.tile]
            places = (starts[:, :, None] + places[:, None]).reshape(len(starts), -1)
            factors = outer_rows(axis.weights, factors)
        return _weighted_rows(table, places, factors)

    def _table(self, curve: CurveName, level: float, shape: float) -> Array:
        key = curve, 0.0 if curve == "hazard" else level, shape
        if (table := self._tables.get(key)) is None:
            if curve == "density":
                table = self._table("hazard", level, shape) + self._table("survival", level, shape)
            else:
                table = self._tabulate(*key)
            if len(self._tables) < _MAX_TABLES:
                self._tables[key] = table
        return table

    def _tabulate(self, curve: CurveName, level: float, shape: float) -> Array:
        panels, basis = self.panels, self.basis
        log_hazard = self.spline + level + np.log(shape) + (shape - 1) * panels.log_t
        # The first and second derivatives of the log hazard, at the nodes.
        first = np.empty((*log_hazard.shape, 0)) if basis is None else basis.columns
        i, j = hessian_pairs(first.shape[-1])
        second = np.zeros((*log_hazard.shape, len(i)))
        if basis is not None and basis.shaped:
            first, second[..., 0] = first.copy(), shape * panels.log_t
            first[..., 0] = 1 + shape * panels.log_t
        if curve == "hazard":
            values = np.concatenate([log_hazard[..., None], first, second], axis=-1)
        elif curve == "survival":
            hazard = np.exp(log_hazard)[..., None]
            factors = [np.ones_like(hazard), first, first[..., i] * first[..., j] + second]
            values = panels.integral(np.concatenate(factors, axis=-1) * -hazard)
        else:
            values = _log_mean_left(panels, np.exp(log_hazard), first, second)
        table = panels.powers(values)
        if basis is not None:
            table = self._with_eta(table, basis)
        table = table.reshape(log_hazard.size, -1)
        if curve == "area":  # It is the mean residual life times the survival.
            table += np.exp(level) * self._table("survival", 0.0, shape)
        if basis is not None and not basis.proportional and curve != "survival":
            # An area grows with the scale, and a hazard falls.
            table.reshape(*log_hazard.shape, -1)[:, 0, 1] += 1 if curve == "area" else -1
        return table

    def _with_eta(self, table: Array, basis: Basis) -> Array:
        """Derivatives in a level repeat those in the second parameter; in a scale, those in u."""
        count = basis.columns.shape[-1]
        if basis.proportional:
            first, mixed = table[..., 2:3], table[..., hessian_places(count)[1]]
            second = mixed[..., 1:2]
        else:
            slopes = -self.panels.slopes(table[..., : 1 + count])
            first, mixed = slopes[..., :1], slopes[..., 1:]
            second = -self.panels.slopes(first)
        value, own, rest = np.split(table, [1, 1 + count], axis=-1)
        return np.concatenate([value, first, own, second, mixed, rest], axis=-1)


def _weighted_rows(table: Array, places: Array, factors: Array) -> Term:
    if table.shape[1] == 1:  # Values alone need no sparse matrix, which is slow to make.
        return Term(np.einsum("ij,ij->i", table[:, 0].take(places), factors))
    return Term.of(table.T).mapped(lookup(places, factors, len(table)))


def _log_mean_left(panels: Panels, hazard: Array, first: Array, second: Array) -> Array:
    """The log mean residual life at the nodes, given the derivatives of the log hazard."""
    solve, (i, j) = AreaLeft(panels, hazard), hessian_pairs(first.shape[-1])
    left = solve(np.ones((*hazard.shape, 1)))
    if not len(i):
        return np.log(left)
    pull = -hazard[..., None] * left
    slope = solve(pull * first) / left
    moved, slope_i, slope_j = (first + slope), slope[..., i], slope[..., j]
    squares = slope_i * slope_j
    bend = solve(pull * (moved[..., i] * moved[..., j] - squares + second)) / left - squares
    return np.concatenate([np.log(left), slope, bend], axis=-1)


def _axis(values: Values, width: float, n_cells: int) -> Axis:
    """A few distinct values are their own nodes."""
    if not np.ndim(values):
        only = np.zeros(n_cells, np.intp)
        return Axis(np.full((1, 1), values), np.zeros((1, 1), np.intp), only, np.ones((n_cells, 1)))
    finite = np.nan_to_num(values, nan=1e3, posinf=1e3, neginf=-1e3)  # Those tables hold NaN.
    glance = finite[: 5 * _ORDER]  # It spares most continuous covariates a sort.
    if len(np.unique(glance)) <= _ORDER and (axis := exact_axis(finite[None])).nodes.size <= _ORDER:
        return axis
    return tiled_axis(finite, width, _ORDER)
