"""Where each parameter stands in a point, and which value of a row it moves.

A point is `(eta, *free shapes, *sampling parameters, *slopes, *shape slopes)`. Its first three
parts are the *values* of which a row's likelihood is a function, and the first two are the duration
model's *core*. Each slope adds itself, times one standardised covariate, to one core value: `eta`
has a slope for every covariate, and a shape has one for each covariate that was named for it.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.design import Matrix, linear_predictor
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel


class Effects(NamedTuple):
    """The covariates of a model, and how they act beyond moving `eta`."""

    names: Sequence[str] = ()
    shaped: Sequence[int] = ()  # The covariate of each shape slope.
    targets: Sequence[int] = ()  # The shape that each moves, in rising order; by default the first.
    alpha: float = 0.0  # The ridge penalty, per unit of weight.
    # Whether the slopes have a prior worth one row, which no coding of the covariates changes.
    steadied: bool = False


class Slopes(NamedTuple):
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
        self.of_shapes: list[Slopes] = []
        for target, run in groupby(enumerate(targets), key=lambda pair: pair[1]):
            numbers = [j for j, _ in run]
            place = slice(self.slopes.stop + numbers[0], self.slopes.stop + numbers[-1] + 1)
            self.of_shapes.append(Slopes(1 + target, place, [effects.shaped[j] for j in numbers]))
        self.of_values = [Slopes(0, self.slopes, slice(None))] * bool(n_slopes) + self.of_shapes

    def at(self, z: Array) -> Array:
        """The matrix that moves a point's intercepts to the standardised covariates `z`."""
        matrix = np.eye(self.size)
        matrix[self.owner, range(self.n_values, self.size)] = z[self.column]
        return matrix

    def core(
        self,
        family: DurationModel,
        point: Array,
        Z: Matrix,
        shift: Values = 0.0,
        clip: bool = False,
    ) -> list[Values]:
        """The core values of the rows `Z`, with a random effect `shift`.

        A shape that leaves its range is NaN, or with `clip` is held at its bound.
        """
        values: list[Values] = point[: self.n_core].tolist()
        if self.of_values:
            values[0] = values[0] + linear_predictor(Z, point[self.slopes])
        if self.of_shapes:
            lower, upper = family._bounds(self.n_core - 1)
        for owner, place, columns in self.of_shapes:
            value = point[owner] + Z[..., columns] @ point[place]
            inside = np.clip(value, lower[owner - 1], upper[owner - 1])
            values[owner] = inside if clip else np.where(inside == value, value, np.nan)
        if np.ndim(shift) or shift:
            for owner in family._locations:
                values[owner] = values[owner] + shift
        return values
