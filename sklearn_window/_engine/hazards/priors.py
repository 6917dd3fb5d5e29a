"""What the engine asks of a prior on the gap effect, and the choice of its hyperparameters.

The gap effect, psi in formulas, is a hazard ratio. A prior writes log psi by bin as
`mean + factor @ z` for coordinates z of unit scale, and gives the marginal likelihood of its
hyperparameters. Inside, gaps are in units of the mean whole gap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Protocol, Self, TypeAlias

import numpy as np

from sklearn_window._engine.hazards.gaps import bin_of
from sklearn_window._engine.newton import Evaluation, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import hessian_pairs
from sklearn_window.distributions._differences import stencil

Values: TypeAlias = dict[str, Array]

_SIDE = 11  # Nodes along each axis of a grid of hyperparameters.
_MAX_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Bins(Result):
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


def describe_bins(sample: Sample, whole: Array, inner: Array, longest: float) -> Bins:
    """From the gaps marked `whole`, or else from all. A bin without any is taken at its middle."""
    chosen = whole if whole.any() else slice(None)
    gaps, weight = sample.total[chosen], sample.weight[chosen]
    unit, last = float(weight @ gaps / weight.sum()), inner.max(initial=0.0)
    if not len(inner):
        return Bins(inner, np.ones(1), unit)
    edges = np.concatenate([[0.0], inner, [longest if longest > 1.001 * last else 2 * last]])
    which, size = bin_of(gaps, sample.tolerance[chosen], inner), len(inner) + 1
    count = np.bincount(which, weight, size)
    means = np.bincount(which, weight * gaps, size) / np.where(count > 0, count, 1.0)
    centers = np.where(count > 0, means, (edges[1:] + edges[:-1]) / 2)
    return Bins(inner / unit, centers / unit, unit)


@dataclass(frozen=True, eq=False)
class Evidence(Result):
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
    # The hyperprior's density is exp(tilt * coordinate). None: the prior integrates it out itself.
    tilt: float | None = 0.0

    def value(self, coordinate: Array) -> Array:
        return coordinate if self.unit is None else self.unit * np.exp(coordinate)

    def coordinate(self, value: float) -> float:
        return float(value if self.unit is None else np.log(value / self.unit))


class MarginalLikelihood(Protocol):
    """Of hyperparameters, given some evidence. They come as columns, one row for each trial."""

    def log_marginal(self, values: Values) -> Array:
        """The log marginal likelihood of each trial."""

    def moments(self, values: Values) -> tuple[Array, Array]:
        """The posterior mean of log psi less the evidence's, and its covariance, for each trial."""


class GapPrior(Protocol):
    def _free(self, bins: Bins) -> dict[str, Hyperparameter]:
        """The hyperparameters that are left to the data."""

    def _with(self, space: dict[str, Hyperparameter], point: Array) -> Self:
        """A copy that has these coordinates for them."""

    def _expand(self, bins: Bins) -> Expansion: ...

    def _marginal(self, bins: Bins, evidence: Evidence) -> MarginalLikelihood:
        """It takes the hyperparameters that a trial does not give from this prior."""

    def _baseline_periods(self) -> Callable[[int], int] | None:
        """From the number of event times to that of periods with a constant baseline.

        None stands for Cox's likelihood.
        """


def _trials(space: dict[str, Hyperparameter], points: Array) -> Values:
    return {k: axis.value(points[:, j, None]) for j, (k, axis) in enumerate(space.items())}


def _batches(points: Array, bins: Bins) -> list[Array]:
    return np.array_split(
        points, min(1 + len(points) * len(bins.centers) ** 2 // _MAX_CELLS, len(points))
    )


def log_marginals(
    marginal: MarginalLikelihood, space: dict[str, Hyperparameter], points: Array, bins: Bins
) -> Array:
    """The log marginal likelihood at each row of coordinates."""
    return np.concatenate(
        [marginal.log_marginal(_trials(space, p)) for p in _batches(points, bins)]
    )


def tune(prior: GapPrior, bins: Bins, evidence: Evidence, start: Array | None) -> Array:
    """The best coordinates: from `start`, or from the best points of a coarse grid."""
    space, marginal = prior._free(bins), prior._marginal(bins, evidence)
    lower, upper = np.array([axis.bounds for axis in space.values()]).T
    (offsets, combine), (rows, columns) = stencil(len(space)), hessian_pairs(len(space))

    def objective(point: Array) -> Evaluation:
        values = log_marginals(marginal, space, point + offsets, bins)
        derivatives, hessian = combine @ (values - values[0]), np.empty((len(space),) * 2)
        hessian[rows, columns] = hessian[columns, rows] = derivatives[len(space) :]
        return float(values[0]), derivatives[: len(space)], hessian

    if start is None:
        grid = np.array(list(product(*np.linspace(lower, upper, 9)[1::2].T)))
        starts = grid[np.argsort(log_marginals(marginal, space, grid, bins), kind="stable")[-2:]]
    else:
        starts = start[None]
    found = (
        maximize(objective, s, lower=lower, upper=upper, size=1e3, tolerance=1e-4) for s in starts
    )
    return max(found, key=lambda maximum: maximum.value).point


def mean_square(prior: GapPrior, bins: Bins, evidence: Evidence) -> Array:
    """Of log psi about the evidence's, under the posterior with the hyperparameters integrated out.

    The integral is a sum over a grid, which closes in on the part of their range that matters.
    """
    space = {k: axis for k, axis in prior._free(bins).items() if axis.tilt is not None}
    marginal, tilt = (
        prior._marginal(bins, evidence),
        np.array([axis.tilt for axis in space.values()]),
    )
    lower, upper = np.reshape([axis.bounds for axis in space.values()], (-1, 2)).T
    for _ in range(8):
        step = (upper - lower) / _SIDE
        points = lower + step * (np.array(list(product(range(_SIDE), repeat=len(space)))) + 0.5)
        height = log_marginals(marginal, space, points, bins) + points @ tilt
        weight = np.exp(np.nan_to_num(height - np.nanmax(height), nan=-np.inf))
        points, weight = points[weight > 1e-4], weight[weight > 1e-4]
        low = np.maximum(points.min(axis=0) - 1.5 * step, lower)
        high = np.minimum(points.max(axis=0) + 1.5 * step, upper)
        if np.all(high - low > 0.6 * (upper - lower)):
            break
        lower, upper = low, high
    total, weight = np.zeros_like(evidence.information), weight / weight.sum()
    for part, shares in zip(_batches(points, bins), _batches(weight, bins), strict=True):
        shift, covariance = marginal.moments(_trials(space, part))
        total += np.tensordot(shares, covariance, 1) + (shift.T * shares) @ shift
    return total
