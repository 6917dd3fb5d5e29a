"""The log curves of a spline hazard and their derivatives, looked up in tables.

At the log time u the log hazard is `spline(u) + level + log(shape) + (shape - 1) * u`, and outside
the panels it is constant. A *term* is the log hazard, the log survival, the log density, or the log
of the area under the survival from u on. Its table holds the polynomial coefficients of its whole
derivative array, so the cost of a row does not include any integral. Where `level` or `shape`
differs by row, the tables for a lattice of their values are interpolated.
"""

from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values, hessian_pairs, hessian_places
from sklearn_window.distributions._panels import AreaLeft, Panels

Term = Literal["hazard", "survival", "density", "area"]

# Each cell of the lattice has these Chebyshev nodes, and this width in the level or the log shape.
_CHEBYSHEV = -np.cos(np.linspace(0, np.pi, 11)) / 2
_LAGRANGE = np.linalg.inv(np.vander(_CHEBYSHEV, increasing=True)).T
_LEVEL_CELL, _SHAPE_CELL = 2.5, 0.5
_MAX_TABLES = 200


class Part(NamedTuple):
    """A term of `rows` is the sum over its parts of `factor * (lookup @ table)`."""

    rows: Array | slice
    factor: Values
    lookup: csr_array | Array
    table: Array


class Basis(NamedTuple):
    """The parameters in which a log hazard is differentiated, after `eta`."""

    columns: Array  # The derivatives at the nodes. The second parameter is a level.
    proportional: bool  # Whether `eta` is a level too. If not, it is a log scale.
    shaped: bool  # Whether the first parameter is `shape`, whose column is completed here.


class TabulatedHazard:
    """`spline` holds values at the nodes of `panels`. Without `basis`, terms are values alone."""

    def __init__(self, panels: Panels, spline: Array, basis: Basis | None = None) -> None:
        self.panels, self.spline, self.basis = panels, spline, basis
        self._tables: dict[tuple[Term, float, float], Array] = {}

    def evaluate(
        self, term: Term, u: Values, level: Values, shape: Values, length: int | None = None
    ) -> Array:
        """The derivative array, or its first `length` entries. The log hazard lacks `level`."""
        size = np.broadcast_shapes(np.shape(u), np.shape(level), np.shape(shape))
        u = np.broadcast_to(u, size).ravel()
        level, shape = (
            np.broadcast_to(v, size).ravel() if np.ndim(v) else v for v in (level, shape)
        )
        if not len(u):
            return np.empty((len(self._table(term, 0.0, 1.0)[0, :length]), *size))
        found = None
        for rows, factor, lookup, table in self.parts(term, u, level, shape):
            values = lookup @ table[:, :length]
            if np.ndim(factor) or factor != 1:
                values *= np.reshape(factor, (-1, 1))
            if found is None and isinstance(rows, slice):
                found = values
                continue
            if found is None:
                found = np.zeros((len(u), values.shape[1]))
            found[rows] += values
        assert found is not None
        return np.ascontiguousarray(found.T).reshape(-1, *size)

    def parts(self, term: Term, u: Array, level: Values, shape: Values) -> Iterator[Part]:
        """`level` and `shape` are numbers, or flat like `u`."""
        on_lattice = level if term == "area" or not np.ndim(level) else 0.0
        at_zero = u[0] == -np.inf and u.max() == -np.inf
        for rows, levels, log_shapes in _cells(on_lattice, np.log(shape)):
            own = u[rows]
            lookup = np.ones((len(own), 1)) if at_zero else self.panels.lookup(own)
            terms: list[tuple[Term, Values]] = [(term, 1.0)]
            if np.ndim(level) and term in ("survival", "density"):
                terms = [("survival", np.exp(np.asarray(level)[rows]))]
                terms += [("hazard", 1.0)] if term == "density" else []
            for (name, factor), (a, first), (b, second) in product(terms, levels, log_shapes):
                table = self._table(name, a, float(np.exp(b)))
                yield Part(rows, factor * first * second, lookup, table[: lookup.shape[1]])

    def _table(self, term: Term, level: float, shape: float) -> Array:
        key = term, 0.0 if term == "hazard" else level, shape
        if (table := self._tables.get(key)) is None:
            if term == "density":
                table = self._table("hazard", level, shape) + self._table("survival", level, shape)
            else:
                table = self._tabulate(*key)
            if len(self._tables) < _MAX_TABLES:
                self._tables[key] = table
        return table

    def _tabulate(self, term: Term, level: float, shape: float) -> Array:
        panels, basis = self.panels, self.basis
        log_hazard = self.spline + level + np.log(shape) + (shape - 1) * panels.log_t
        first = np.empty((*log_hazard.shape, 0)) if basis is None else basis.columns
        i, j = hessian_pairs(first.shape[-1])
        second = np.zeros(len(i))
        if basis is not None and basis.shaped:
            first, second[0] = first.copy(), -1 / shape**2
            first[..., 0] += 1 / shape
        if term == "hazard":
            second = np.broadcast_to(second, (*log_hazard.shape, len(i)))
            values = np.concatenate([log_hazard[..., None], first, second], axis=-1)
        elif term == "survival":
            hazard = np.exp(log_hazard)[..., None]
            factors = [np.ones_like(hazard), first, first[..., i] * first[..., j] + second]
            values = panels.integral(np.concatenate(factors, axis=-1) * -hazard)
        else:
            values = _log_mean_left(panels, np.exp(log_hazard), first, second)
        table = panels.powers(values)
        if basis is not None:
            table = self._with_eta(table, basis)
        table = table.reshape(log_hazard.size, -1)
        if term == "area":
            table += np.exp(level) * self._table("survival", 0.0, shape)
        if basis is not None and not basis.proportional and term != "survival":
            table.reshape(*log_hazard.shape, -1)[:, 0, 1] += 1 if term == "area" else -1
        return table

    def _with_eta(self, table: Array, basis: Basis) -> Array:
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


_Nodes = list[tuple[float, Values]]  # Values of a parameter, each with the rows' weights on it.


def _cells(level: Values, log_shape: Values) -> Iterator[tuple[Array | slice, _Nodes, _Nodes]]:
    """The rows in each cell of the lattice, and how they interpolate in either parameter."""
    for rows, levels in _cells_of(level, _LEVEL_CELL):
        own = np.asarray(log_shape)[rows] if np.ndim(log_shape) else log_shape
        for some, log_shapes in _cells_of(own, _SHAPE_CELL):
            if isinstance(some, slice):
                yield rows, levels, log_shapes
            else:
                kept = [(v, np.asarray(w)[some] if np.ndim(w) else w) for v, w in levels]
                yield some if isinstance(rows, slice) else rows[some], kept, log_shapes


def _cells_of(values: Values, width: float) -> Iterator[tuple[Array | slice, _Nodes]]:
    """A few distinct values are their own nodes."""
    if not np.ndim(values):
        yield slice(None), [(float(values), 1.0)]
        return
    values = np.nan_to_num(values, nan=1e3, posinf=1e3, neginf=-1e3)  # Those tables hold NaN.
    if len(np.unique(values[:64])) <= len(_CHEBYSHEV) >= len(distinct := np.unique(values)):
        for value in distinct.tolist():
            yield np.flatnonzero(values == value), [(value, 1.0)]
        return
    cell = np.rint(values / width)
    for middle in np.unique(cell).tolist():
        rows = np.flatnonzero(cell == middle)
        weights = _LAGRANGE @ np.vander(values[rows] / width - middle, len(_LAGRANGE), True).T
        yield rows, list(zip((width * (middle + _CHEBYSHEV)).tolist(), weights, strict=True))
