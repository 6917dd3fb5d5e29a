"""What the engine asks of a prior on the gap effect, and the choice of its hyperparameters.

A prior writes log psi by bin as `mean + factor @ z` for coordinates z of unit scale, and knows how
to judge its own hyperparameters. Inside, gaps are in units of the mean whole gap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Protocol, Self

import numpy as np

from sklearn_window._engine.newton import by_differences, maximize
from sklearn_window._helpers.typing import Array


@dataclass
class Bins:
    """The inner edges and a typical gap in each bin, in units of `unit`."""

    edges: Array
    centers: Array
    unit: float

    @cached_property
    def spans(self) -> Array:
        """Each bin's two ends. The open last bin is a span of median width at its typical gap.

        Taken out to the longest gap, it would hold so much of a gamma process's prior weight that
        the reference for every other bin would follow the prototype, not the data.
        """
        left = np.append(0.0, self.edges)
        half = min(np.median(np.diff(left)) / 2, self.centers[-1] - left[-1])
        closed = np.column_stack([left[:-1], self.edges])
        return np.vstack([closed, self.centers[-1] + np.array([-half, half])])

    @property
    def widths(self) -> Array:
        return np.diff(self.spans)[:, 0]


@dataclass
class Evidence:
    """What the data say about log psi near a fit, with covariates and baseline profiled out."""

    log_psi: Array
    gradient: Array
    information: Array
    events: Array
    expected: Array  # The events that each bin would have with psi = 1.


@dataclass
class Expansion:
    """log psi = mean + factor @ z. `skew` is 0 for normal z, and positive for log-gamma z."""

    mean: Array
    factor: Array
    skew: Array | None  # None: no penalty at all.


@dataclass
class Hyperparameter:
    """`value = unit * exp(coordinate)`, or the coordinate itself if `unit` is None."""

    bounds: tuple[float, float]
    unit: float | None = 1.0
    shifts_mean: float = 0.0  # If so, a generous prior deviation of the coordinate.

    def value(self, coordinate: float) -> float:
        return float(coordinate if self.unit is None else self.unit * np.exp(coordinate))

    def coordinate(self, value: float) -> float:
        return float(value if self.unit is None else np.log(value / self.unit))


class GapPrior(Protocol):
    def _open(self, bins: Bins) -> dict[str, Hyperparameter]:
        """The hyperparameters that are left to the data."""

    def _with(self, space: dict[str, Hyperparameter], point: Array) -> Self:
        """A copy that has these coordinates for them."""

    def _expand(self, bins: Bins) -> Expansion: ...

    def _criterion(self, bins: Bins, evidence: Evidence) -> Callable[[Self], float]:
        """The log marginal likelihood, as a function of a prior of this kind."""

    def _count_periods(self, n_times: int) -> int | None:
        """Stretches of the calendar with a constant baseline; None for Cox's likelihood."""


def tune(prior: GapPrior, bins: Bins, evidence: Evidence, start: Array | None) -> Array:
    """The best coordinates: from `start`, or from the best points of a coarse grid."""
    space, criterion = prior._open(bins), prior._criterion(bins, evidence)
    lower, upper = np.array([axis.bounds for axis in space.values()]).T

    def value(point: Array) -> float:
        return criterion(prior._with(space, point))

    if start is not None:
        starts = [start]
    else:
        grid = product(*np.linspace(lower, upper, 9)[1::2].T)
        starts = sorted(map(np.array, grid), key=value)[-2:]
    found = (
        maximize(by_differences(value), s, lower=lower, upper=upper, size=1e3, tolerance=1e-4)
        for s in starts
    )
    return max(found, key=lambda maximum: maximum.value).point


def mean_directions(prior: GapPrior, bins: Bins, point: Array) -> Array:
    """How the chosen hyperparameters move the mean, as bins x directions, for the bands."""
    space = prior._open(bins)
    columns = [np.empty((len(bins.centers), 0))]
    for axis, step in zip(space.values(), 1e-4 * np.eye(len(space)), strict=True):
        if axis.shifts_mean:
            up, down = (prior._with(space, point + s)._expand(bins).mean for s in (step, -step))
            columns.append(axis.shifts_mean * (up - down)[:, None] / 2e-4)
    return np.hstack(columns)
