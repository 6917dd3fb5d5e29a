"""Where each parameter stands in a point, and which value of a row it moves.

A point is `(eta, *free shapes, *sampling parameters, *slopes, *shape slopes)`. Its first three
parts are the *core*, of which a row's likelihood is a function. Each slope adds itself, times one
standardised covariate, to one core value: `eta` has a slope for every covariate, and a shape has
one for each covariate that was named for it.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Shapes, count_parameters, hessian_places
from sklearn_window.distributions._family import DurationModel


class Effects(NamedTuple):
    """How covariates act, beyond moving `eta`."""

    shaped: Sequence[int] = ()  # The covariate of each shape slope.
    alpha: float = 0.0  # The ridge penalty, per unit of weight.
    targets: Sequence[int] = ()  # The shape that each moves, in rising order; by default the first.


NO_EFFECTS = Effects()


class Linked(NamedTuple):
    """The shapes, with their first and second derivatives in their free values."""

    shapes: Shapes
    slope: Shapes
    d2: Shapes


class Term(NamedTuple):
    """The slopes of one core value."""

    owner: int
    place: slice
    columns: slice | list[int]


class Layout:
    def __init__(self, n_shapes: int, n_sampling: int, n_slopes: int, effects: Effects) -> None:
        self.n_core, self.n_values = 1 + n_shapes, 1 + n_shapes + n_sampling
        self.shapes, self.sampling = slice(1, self.n_core), slice(self.n_core, self.n_values)
        self.slopes = slice(self.n_values, self.n_values + n_slopes)
        self.size = self.slopes.stop + len(effects.shaped)
        targets = effects.targets or [0] * len(effects.shaped)
        # For every slope: its covariate, and the core value that it moves.
        self.column = [*range(n_slopes), *effects.shaped]
        self.owner = [0] * n_slopes + [1 + target for target in targets]
        self.shape_terms: list[Term] = []
        for target, run in groupby(enumerate(targets), key=lambda pair: pair[1]):
            own = [j for j, _ in run]
            place = slice(self.slopes.stop + own[0], self.slopes.stop + own[-1] + 1)
            self.shape_terms.append(Term(1 + target, place, [effects.shaped[j] for j in own]))
        self.terms = [Term(0, self.slopes, slice(None))] * bool(n_slopes) + self.shape_terms

    def at(self, z: Array) -> Array:
        """The matrix that moves a point's intercepts to the standardised covariates `z`."""
        matrix = np.eye(self.size)
        matrix[self.owner, range(self.n_values, self.size)] = z[self.column]
        return matrix

    def link(self, family: DurationModel, point: Array, Z: Array, *, clip: bool) -> Linked:
        """The shapes of the rows `Z`. One that leaves its range is clipped, or else NaN."""
        free = point[self.shapes]
        linked = [list(part) for part in family._link(free)]
        if self.shape_terms:
            (lower, upper), moved = family._bounds(len(free)), np.empty((len(free), *Z.shape[:-1]))
            moved.T[...] = free
            for owner, place, columns in self.shape_terms:
                j = owner - 1
                value = free[j] + Z[..., columns] @ point[place]
                inside = np.clip(value, lower[j], upper[j])
                moved[j] = inside if clip else np.where(inside == value, value, np.nan)
            for part, by_row in zip(linked, family._link(moved), strict=True):
                for term in self.shape_terms:
                    part[term.owner - 1] = by_row[term.owner - 1]
        return Linked(*linked)


def chain_rule(derivs: Array, linked: Linked) -> None:
    """From derivatives in the shapes to those in their free values, in place."""
    second = hessian_places(count_parameters(derivs))
    for j, (slope, d2) in enumerate(zip(linked.slope, linked.d2, strict=True), 1):
        places = second[j].tolist()
        for place in (*places, places[j]):
            derivs[place] *= slope
        derivs[places[j]] += derivs[1 + j] * d2
        derivs[1 + j] *= slope
