"""Placing the knots of a spline hazard where a sample's intervals end, and forming its basis."""

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._spline_family import SplineFamily

_MAX_STRETCHES = 22
# No single time may hold more than this proportion of the endings between two knots. Frames and
# censoring intervals give probabilities, which no spike can raise without limit.
_TIED_EXACT, _TIED_COARSE = 0.4, 0.65
# If one of them holds this proportion of all endings, the distribution spans only a few, and each
# may fill a stretch.
_CROWDED = 0.2
_EVEN = 0.3  # How far the knots are spread evenly in log time, and not by the endings.
# Between these cumulative hazards of the Weibull, the prior scale of a bend grows as their square.
_LATE = 0.5, 1.5
_STEP = np.array([1, 2, 3]) / 6  # The knots of the step beyond the data, in units of the spread.
_MARGIN = 3.0  # How far the log hazard goes on as a straight line, in the same units.
# The prior standard deviation of the step in the log hazard beyond the data. It is next to free
# where running rows identify the area there, and otherwise stands for the doubt in extrapolating.
_FREE_TAIL, _GUESSED_TAIL = 3.0, 1.0


def spline_family(
    sample: Sample,
    origin: float,
    shape: float,
    *,
    shift: Values = 0.0,
    period: float | None = None,
    proportional: bool = False,
    shaped: bool = False,
    free_tail: bool = False,
    steep: bool = False,
) -> tuple[SplineFamily, Array]:
    """A model for these rows, and the `(eta, *free shapes)` at which it is a given Weibull.

    That has the log scale `origin` and this `shape`. `shift` is each row's log time ratio under it.
    `free_tail` says that running rows identify the area under the survival beyond the data, and
    `steep` that the hazard would overflow if it were continued far toward zero.
    """
    entered = np.fmax(sample.age, 0.0)
    ending = np.maximum(entered + sample.middle, (period or 0.0) / 2)
    rows = np.flatnonzero(sample.ended & (ending > 0))
    shift = np.broadcast_to(shift, len(sample)) + origin
    with np.errstate(divide="ignore"):
        top = float(np.max(np.log(np.maximum(entered + _furthest(sample), ending)) - shift))
    rows = rows[np.argsort(np.log(ending[rows]) - shift[rows])]
    u, weight, spread = np.log(ending[rows]) - shift[rows], sample.weight[rows], 1 / shape
    coarse = sample.banded[rows] | bool(period)
    least = _tied_weight(ending[rows], weight, sample.tolerance[rows])
    crowded = least[coarse].max(initial=0.0) > _CROWDED * weight.sum()
    least /= np.where(coarse, 1.0 if crowded else _TIED_COARSE, _TIED_EXACT)
    # A row of unknown age tells of the hazard only through the proportion that has ended by then.
    telling = np.where(sample.ageless[rows], -np.expm1(-np.exp(np.clip(shape * u, -30, 5))), 1.0)
    first = np.argmax(np.cumsum(telling * sample.frequency[rows]) >= 0.5)
    low = min(u[first] - np.log(2) * coarse[first], top - spread / 4)
    u, weight, least, telling = u[first:], weight[first:], least[first:], telling[first:]
    wanted = _even_knots(u, weight * telling, low, top, float(sample.frequency[rows].sum()))
    inner = _thinned(wanted, u, weight, least)
    beyond = top + min(spread, 1.0) * np.append(_STEP, 1.0 if free_tail else _MARGIN)
    # The constant hazard before the first knot must leave a narrow distribution no early mass.
    margin = _STEP[0] if steep else _MARGIN + 3 * np.log(max(shape / 2, 1.0))
    before = low - min(spread, 2.0) * margin
    knots = np.hstack([before, inner, beyond])
    curvature, roughness = _curvature_columns(knots, len(inner), u, weight * telling, shape)
    step = np.concatenate([np.zeros(1 + len(inner)), [1 / 6, 5 / 6, 1.0, 1.0]])
    rise = 0.5 if period or sample.upper is not None else 1.5  # Differences of curves lose digits.
    model = SplineFamily(
        origin=origin,
        knots=knots,
        columns=np.column_stack([knots, np.ones(len(knots)), curvature, step]),
        splits=np.ones(len(knots) - 1, np.intp),
        rise=rise,
        roughness=roughness,
        anchor=10 * float(sample.weight.sum()) * (1.0 if proportional else shape**2),
        tail_sd=_FREE_TAIL if free_tail else _GUESSED_TAIL,
        proportional=proportional,
        shaped=shaped,
    )
    start = np.zeros(1 + model.n_shapes)
    start[1:3] = (np.log(shape), 0.0) if shaped else (shape, np.log(shape))
    return model.resolving(start[1:]), start


def constant_family(origin: float, proportional: bool) -> SplineFamily:
    """One without curvature. At a shape of 1 and no step, its mean is `exp(origin - level)`."""
    knots = np.array([-1.0, 1.0])
    columns = np.column_stack([knots, np.ones(2), np.zeros(2)])
    splits, no_roughness = np.array([8]), np.empty(0)
    return SplineFamily(
        origin, knots, columns, splits, 0.5, no_roughness, 1.0, 1.0, proportional, False
    )


def horizon(sample: Sample) -> float:
    """The greatest age at which a row was observed."""
    return float(np.max(np.fmax(sample.age, 0.0) + _furthest(sample)))


def _furthest(sample: Sample) -> Array:
    return sample.duration if sample.upper is None else np.fmax(sample.duration, sample.upper)


def _tied_weight(times: Array, weight: Array, tolerance: Array) -> Array:
    """For each row, the weight of all rows at its time."""
    order = np.argsort(times, kind="stable")  # Without covariates they are sorted already.
    apart = np.diff(times[order]) > np.maximum(tolerance[order][1:], 1e-9 * times[order][1:])
    tie = np.empty(len(times), np.intp)
    tie[order] = np.append(0, np.cumsum(apart))
    return np.bincount(tie, weight)[tie]


def _even_knots(u: Array, weight: Array, low: float, top: float, count: float) -> Array:
    """From `low` to `top`, for `count` endings at the sorted log times `u`.

    The knots are even on a scale that blends log time with the arcsine of the endings' ranks, which
    gives the tails more knots than quantiles would.
    """
    firsts = np.flatnonzero(np.append(True, np.diff(u) > 1e-9))
    u, weight = u[firsts], np.add.reduceat(weight, firsts)
    rank = np.minimum((np.cumsum(weight) - weight / 2) / weight.sum(), 1.0)
    start = np.interp(0.005, rank, u)
    even = np.clip((u - start) / max(top - start, 1e-9), 0.0, 1.0)
    scale = (1 - _EVEN) * np.arcsin(np.sqrt(rank)) * 2 / np.pi + _EVEN * even
    stretches = int(np.clip(round(3 * count**0.2), 2, _MAX_STRETCHES))
    levels = np.arange(1, stretches) / stretches
    inner = np.interp(levels, np.hstack([0.0, scale, 1.0]), np.hstack([low, u, top]))
    return np.hstack([low, inner, top])


def _thinned(wanted: Array, u: Array, weight: Array, least: Array) -> Array:
    """Leave out knots until each ending has its `least` weight of endings between its two."""
    below = np.append(0.0, np.cumsum(weight))

    def holds(first: int, last: int) -> bool:
        return last > first and below[last] - below[first] >= least[first:last].max() * (1 - 1e-9)

    knots, first, gap = [wanted[0]], 0, 1e-3 * np.ptp(wanted) / len(wanted)
    for knot, last in zip(wanted, np.searchsorted(u, wanted + 2e-9), strict=True):
        if knots[-1] + gap < knot < wanted[-1] - gap and holds(first, last) and holds(last, len(u)):
            knots, first = [*knots, knot], last
    return np.array([*knots, wanted[-1]])


def _curvature_columns(
    knots: Array, n_inner: int, u: Array, weight: Array, shape: float
) -> tuple[Array, Array]:
    """Columns that are orthonormal over the endings and to a line, and the penalty on each.

    The penalty is the sum of the squared changes of slope at the knots, relative to `shape`, times
    their number. Late knots, where a mixture's hazard bends most, may change it more freely.
    """
    count = n_inner - 2
    if not count:
        return np.empty((len(knots), 0)), np.empty(0)
    widths = np.diff(knots)
    around = (widths[1 : 1 + count] + widths[2 : 2 + count]) / 2
    freedom = np.exp(2 * np.clip(shape * knots[2 : 2 + count], *np.log(_LATE))) / _LATE[0] ** 2
    peaks = np.eye(len(knots))[:, 2 : 2 + count] / around * freedom
    bends = PPoly(np.array([np.diff(peaks, axis=0) / widths[:, None], peaks[:-1]]), knots)
    columns = bends.antiderivative(2)(knots)
    # A few hundred quantiles stand for the endings. The knots keep every column in sight.
    ranks = np.cumsum(weight) / weight.sum()
    points = np.append(u[np.searchsorted(ranks, (np.arange(200) + 2**-0.5) / 200)], knots[1:-4])
    values = CubicSpline(knots, columns, bc_type="natural")(points)
    line = np.polynomial.polynomial.polyfit(points, values, 1)
    columns, values = (
        v - line[0] - x[:, None] * line[1] for v, x in [(columns, knots), (values, points)]
    )
    sizes, axes = np.linalg.eigh(values.T @ values / len(points) * shape**2 / count)
    sizes = np.maximum(sizes[::-1], 1e-14 * sizes[-1])
    columns = columns @ axes[:, ::-1] * shape / np.sqrt(count * sizes)
    return columns * np.where(columns[-1] < 0, -1, 1), 1 / sizes
