"""Terms of a log-likelihood, whose derivatives are formed only when and as they are needed.

A *term* has a value in each *cell*, which is a row or a node of a row's integral. Every likelihood
is built from two operations on terms x with the gradients g and the Hessians H:

    y = sum(a * x)             g_y = sum(a * g)    H_y = sum(a * H)
    y = log(sum(a * exp(x)))   g_y = sum(s * g)    H_y = sum(s * (H + g g')) - g_y g_y'

Here s = a * exp(x - y) is the share of x in the sum. A term records these steps, and can then
follow them in either direction:

- `derivatives` goes forward, and gives every cell's derivatives. That suits a few parameters.
- `totals` goes backward. It passes the rows' weights down to the terms, so that Hessians are summed
  over the cells before they are formed. Two competing splines have 400 second derivatives, and none
  is ever computed for a single cell.

Derivatives are ordered as in `_derivatives`, without the value: the gradient, then the upper
triangle of the Hessian.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import (
    Values,
    array_length,
    count_parameters,
    embedding,
    hessian_pairs,
    hessian_places,
)

Places: TypeAlias = tuple[int, ...]
# The factors a of a sum over one term's cells: a number or one for each cell; an array of
# k x cells, for a term that holds k layers of cells one after another; or a sparse matrix.
Factors: TypeAlias = Values | csr_array


class Term:
    """Values by cell. This class is for constants, and its subclasses depend on parameters.

    `places` says which of a model's parameters those are. The methods number them from 0, in that
    order. A term of one cell stands for any number of equal cells.
    """

    __array_ufunc__ = None  # So that `array + term` comes to `__radd__`.
    places: Places = ()

    def __init__(self, value: Array) -> None:
        self.value = value

    @staticmethod
    def of(derivs: Array) -> "Term":
        """The term of a derivative array of entries x cells."""
        return Term(derivs[0]) if len(derivs) == 1 else _Explicit(derivs[0], derivs[1:])

    def derivatives(self, chosen: Places, second: bool) -> Array:
        """Derivatives x cells in the `chosen` parameters; without `second`, the gradient alone."""
        return np.empty((0, 1))

    def totals(self, weights: Array, moved: Places) -> Array:
        """Weighted sums of all derivatives over the cells, as sums x derivatives.

        `weights` is sums x cells. The first sum has the whole Hessian, and the others only its rows
        for the `moved` parameters, which is all that the effects of covariates need.
        """
        return np.empty((len(weights), 0))

    def by_cell(self, chosen: Places, second: bool = True) -> Array:
        """`derivatives`, where `chosen` numbers the parameters as the model does."""
        own, where = _common(self.places, chosen)
        if own and len(own) == len(chosen):
            return _spread(self.derivatives(own, second), len(self.value))
        derivs = np.zeros((_length(len(chosen), second), len(self.value)))
        if own:
            derivs[_entries(where, len(chosen), second)] = self.derivatives(own, second)
        return derivs

    def summed(self, size: int, weights: Array, moved: Places = ()) -> Array:
        """`totals`, in all `size` parameters of the model."""
        sums = self.totals(weights, _common(self.places, moved)[0])
        if self.places == tuple(range(size)):
            return sums
        padded = np.zeros((len(weights), _length(size, True)))
        if self.places:
            padded[:, _entries(self.places, size, True)] = sums
        return padded

    def array(self, size: int) -> Array:
        """The derivative array in all `size` parameters of the model."""
        return np.vstack([self.value, self.by_cell(tuple(range(size)))])

    def evaluated(self) -> "Term":
        """With its derivatives worked out, for a term of one cell that many sums will use."""
        if len(self.value) > 1 or not self.places:
            return self
        derivs = self.derivatives(tuple(range(len(self.places))), True)
        return _Explicit(self.value, derivs).at(self.places)

    def _copy(self) -> Self:
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__.copy()  # copy.copy takes longer than a small sum.
        return other

    def with_value(self, value: Array) -> Self:
        """The same derivatives with another value."""
        other = self._copy()
        other.value = value
        return other

    def at(self, places: Sequence[int]) -> Self:
        """This term of a model's part, whose parameters stand at `places` in the whole."""
        other = self._copy()
        other.places = tuple(places[j] for j in self.places)
        return other

    def __add__(self, other: "Term | Values") -> "Term":
        if not isinstance(other, Term):
            return self.with_value(self.value + other)
        return _combine(self.value + other.value, [(1.0, self), (1.0, other)])

    __radd__ = __add__

    def __sub__(self, other: "Term | Values") -> "Term":
        if not isinstance(other, Term):
            return self.with_value(self.value - other)
        return _combine(self.value - other.value, [(1.0, self), (-1.0, other)])

    def __mul__(self, factor: Values) -> "Term":
        return _combine(self.value * factor, [(factor, self)])

    def mapped(self, matrix: csr_array) -> "Term":
        """The term whose cells are `matrix @ self`, as in interpolation."""
        return _combine(matrix @ _spread(self.value, matrix.shape[1]), [(matrix, self)])

    def take(self, cells: Array) -> "Term":
        count = len(self.value)
        if count == 1:
            return self.with_value(np.repeat(self.value, len(cells)))
        if not self.places:
            return Term(self.value[cells])
        entries = np.ones(len(cells)), cells, np.arange(len(cells) + 1)
        return _combine(self.value[cells], [(csr_array(entries, (len(cells), count)), self)])

    def replaced(self, where: Array, other: "Term") -> "Term":
        """This term, with the cells of `other` in the places that the mask `where` marks."""
        count = np.count_nonzero(where)
        value = np.array(_spread(self.value, len(where)))
        value[where] = other.value
        if count == len(where):
            return other.with_value(value)
        entries = np.ones(count), np.arange(count), np.append(0, np.cumsum(where))
        return _combine(
            value, [(1.0 - where, self), (csr_array(entries, (len(where), count)), other)]
        )


def log_add(terms: Sequence[Term], signs: Sequence[float] | None = None) -> Term:
    """`log(sum(signs * exp(terms)))`."""
    values = np.array(np.broadcast_arrays(*(term.value for term in terms)))
    factors = np.ones(len(terms)) if signs is None else np.array(signs)
    value, shares, _ = _shares(values, factors[:, None])
    return _combine(value, list(zip(shares, terms, strict=True)), in_logs=True)


def log_sum(term: Term, factors: Array) -> tuple[Term, Array]:
    """`log(sum(factors * exp(term)))` over a term's layers, and that sum over its largest part.

    `factors` is layers x cells, or a column. The second result tells how much a difference kept.
    """
    value, shares, kept = _shares(term.value.reshape(len(factors), -1), factors)
    return _combine(value, [(shares, term)], in_logs=True), kept


def log_sum_runs(term: Term, cells: Array, counts: Array) -> Term:
    """For each run of `counts` consecutive `cells`, the log of their sum; -inf for an empty run."""
    values, edges = term.value[cells], np.append(0, np.cumsum(counts))
    top, total, filled = np.full(len(counts), -np.inf), np.ones(len(counts)), counts > 0
    if len(cells):
        top[filled] = np.maximum.reduceat(values, edges[:-1][filled])
        values = np.exp(values - np.where(top > -np.inf, top, 0.0).repeat(counts))
        total[filled] = np.add.reduceat(values, edges[:-1][filled])
    if not term.places:
        return Term(top + np.log(total))
    shares = np.fmax(values / total.repeat(counts), 0.0)
    matrix = csr_array((shares, cells.copy(), edges), (len(counts), len(term.value)))
    matrix.eliminate_zeros()
    return _combine(top + np.log(total), [(matrix, term)], in_logs=True)


def _shares(values: Array, factors: Array) -> tuple[Array, Array, Array]:
    """The log of a sum over the first axis, each part's share, and the sum over the largest."""
    top = values.max(axis=0)
    shifted = values - np.where(top > -np.inf, top, 0.0)
    parts = factors * np.exp(shifted)
    # Where the factors add up to zero, expm1 keeps the digits of parts that are all near one.
    kept = parts.sum(axis=0) if factors.sum() else (factors * np.expm1(shifted)).sum(axis=0)
    usable = (kept > 0) & (top > -np.inf)
    return top + np.log(np.maximum(kept, 0.0)), np.where(usable, parts / kept, 0.0), kept


class _Explicit(Term):
    """A term whose derivatives are at hand, as derivatives x cells."""

    def __init__(self, value: Array, derivs: Array) -> None:
        self.value, self.derivs = value, derivs
        self.places = tuple(range(count_parameters(range(1 + len(derivs)))))

    def derivatives(self, chosen: Places, second: bool) -> Array:
        return self.derivs[_entries(chosen, len(self.places), second)]

    def totals(self, weights: Array, moved: Places) -> Array:
        return _weighted_sums(_for_cells(weights, self.derivs.shape[1]), self.derivs)


class _Input(NamedTuple):
    factors: Factors
    term: Term
    places: Places  # Of the term's parameters among those of the sum.


def _combine(value: Array, parts: list[tuple[Factors, Term]], in_logs: bool = False) -> Term:
    """The term with this value, whose gradient is the sum of the parts' times their factors."""
    parts = [(factors, term) for factors, term in parts if term.places]
    if not parts:
        return Term(value)
    factors, term = parts[0]
    if len(parts) == 1 and isinstance(factors, float) and factors == 1:
        return term.with_value(value)
    return _Sum(value, parts, in_logs)


class _Sum(Term):
    """Either operation of the module's docstring. With `in_logs`, the factors are the shares."""

    def __init__(self, value: Array, parts: list[tuple[Factors, Term]], in_logs: bool) -> None:
        self.value, self.in_logs, self.n_cells = value, in_logs, len(value)
        self.places, positions = _union(tuple(term.places for _, term in parts))
        self.inputs = [_Input(*part, own) for part, own in zip(parts, positions, strict=True)]
        self._gradient: list[Array] = []  # Kept, since every sum above this one asks for it.

    def derivatives(self, chosen: Places, second: bool) -> Array:
        size, is_gradient = len(chosen), not second and chosen == tuple(range(len(self.places)))
        if is_gradient and self._gradient:
            return self._gradient[0]
        shape, parts = (_length(size, second), self.n_cells), []
        for factors, term, places in self.inputs:
            own, where = _common(places, chosen)
            if own:
                part = term.derivatives(own, second)
                if self.in_logs and second:
                    part = _plus_squares(part, len(own), 1.0)
                parts.append((_entries(where, size, second), _forward(factors, part)))
        if all(isinstance(entries, slice) and len(part) == shape[0] for entries, part in parts):
            derivs = _spread(reduce(np.add, (part for _, part in parts)), self.n_cells)
        else:
            derivs = np.zeros(shape, order="F" if parts[0][1].flags.f_contiguous else "C")
            for entries, part in parts:
                derivs[entries] += part
        if self.in_logs and second:
            derivs = _plus_squares(derivs, size, -1.0)
        if is_gradient:
            self._gradient.append(derivs)
        return derivs

    def totals(self, weights: Array, moved: Places) -> Array:
        size, weights = len(self.places), _for_cells(weights, self.n_cells)
        sums = np.zeros((len(weights), array_length(size) - 1))
        for factors, term, places in self.inputs:
            passed, own_moved = _backward(factors, weights), _common(places, moved)[0]
            part = term.totals(passed, own_moved)
            if self.in_logs:
                part[:, len(places) :] += _summed_squares(term, passed, own_moved)
            sums[:, _entries(places, size, True)] += part
        if self.in_logs:
            sums[:, size:] -= _summed_squares(self, weights, moved)
        return sums


def _forward(factors: Factors, derivs: Array) -> Array:
    """From a term's derivatives to its part in those of a sum."""
    if isinstance(factors, float):
        return derivs if factors == 1 else derivs * factors
    if not isinstance(factors, np.ndarray):
        return np.asarray(factors @ _spread(derivs, factors.shape[1]).T).T
    if factors.ndim == 2:
        derivs = _spread(derivs, factors.size).reshape(len(derivs), *factors.shape)
    if not factors.all():  # A cell that does not count may be impossible, and have no derivatives.
        derivs = np.where(factors == 0, 0.0, derivs)
    return derivs * factors if factors.ndim < 2 else np.einsum("dkn,kn->dn", derivs, factors)


def _backward(factors: Factors, weights: Array) -> Array:
    """From the weights of a sum's cells to those of a term's."""
    if isinstance(factors, float):
        return weights if factors == 1 else weights * factors
    if not isinstance(factors, np.ndarray):
        return np.asarray(factors.T @ weights.T).T
    return (weights[:, None] * factors).reshape(len(weights), -1)


def _plus_squares(derivs: Array, size: int, sign: float) -> Array:
    """Derivatives with `sign * g g'` added to their Hessian."""
    result, place = np.empty(derivs.shape), size
    gradient = result[:size]
    gradient[...] = derivs[:size]
    for row in range(size):
        np.multiply(sign * gradient[row], gradient[row:], out=result[place : place + size - row])
        place += size - row
    result[size:] += derivs[size:]
    return result


def _summed_squares(term: Term, weights: Array, moved: Places) -> Array:
    """`totals` of a term's `g g'`, as sums x second derivatives."""
    size = len(term.places)
    gradient = term.derivatives(tuple(range(size)), False)
    weights = _for_cells(weights, gradient.shape[1])
    if not np.isfinite(gradient.sum()):
        gradient = np.where(weights.any(axis=0), gradient, 0.0)
    sums = np.zeros((len(weights), array_length(size)))
    sums[0, 1 + size :] = ((gradient * weights[0]) @ gradient.T)[hessian_pairs(size)]
    for row in moved if len(weights) > 1 else ():
        sums[1:, hessian_places(size)[row]] = (weights[1:] * gradient[row]) @ gradient.T
    return sums[:, 1 + size :]


def _weighted_sums(weights: Array, derivs: Array) -> Array:
    sums = weights @ derivs.T
    if np.isfinite(sums.sum()):
        return sums
    return weights @ np.where(weights.any(axis=0), derivs, 0.0).T  # As in `_forward`.


def _for_cells(weights: Array, n_cells: int) -> Array:
    """A single cell stands for all, and takes all their weight."""
    return weights if weights.shape[1] == n_cells else weights.sum(axis=1, keepdims=True)


def _spread(values: Array, n_cells: int) -> Array:
    if values.shape[-1] == n_cells:
        return values
    return np.broadcast_to(values, (*values.shape[:-1], n_cells))


def _length(size: int, second: bool) -> int:
    return array_length(size) - 1 if second else size


@cache
def _entries(chosen: Places, size: int, second: bool) -> Array | slice:
    """Where the derivatives in the `chosen` parameters stand among those in all `size`."""
    entries = embedding(chosen, size)[1 : 1 + _length(len(chosen), second)] - 1
    if np.all(np.diff(entries) == 1):
        return slice(int(entries[0]), int(entries[-1]) + 1)
    return entries


@cache
def _common(places: Places, chosen: Places) -> tuple[Places, Places]:
    """The parameters that are in both: their positions in `places`, and in `chosen`."""
    shared = [place for place in chosen if place in places]
    return tuple(map(places.index, shared)), tuple(map(chosen.index, shared))


@cache
def _union(several: tuple[Places, ...]) -> tuple[Places, list[Places]]:
    """All these places in order, and the positions of each one's among them."""
    union = tuple(sorted({place for places in several for place in places}))
    return union, [tuple(map(union.index, places)) for places in several]
