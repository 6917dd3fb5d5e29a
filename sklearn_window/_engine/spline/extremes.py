"""What keeps the shortest and the longest rows from deciding a spline's mean.

The mean is an area, and a free hazard can change it greatly where few rows or none are seen.

- A residual life has the density `survival(t) / mean`. So each row of zero gains `-log(mean)`,
  without limit, from a swarm of very short intervals that no other running row would show.
- After a lone long row the hazard is low, and continued from there it adds any amount to the mean.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._spline_family import SplineFamily

# A swarm costs each started row what it gains each zero, so a few times as many prevent it.
_OUTVOTED = 4
_DILUTION = 10  # Zeros are read as late as so many other rows each, so they add 10% to the density.
_LARGE_HEAP = 0.02  # Of the rows. Reading it otherwise moves the mean by about as much.
# A Weibull of shape 0.5 has ended 40% of its intervals when 10% of its residual lives have.
_EARLY, _SWARM = 0.1, 0.4
_NEARLY_WHOLE = 0.8  # The proportion of rows that must be seen whole for their mean to be known.
_NEAR = np.log(1.05)  # An ordinary fit is within 1% of that mean, and is left as it is.
_IF_ROUNDED = (
    "If durations were rounded, say so with intervals.widen_heaps, or give each one's bounds in "
    "duration and duration_upper."
)
_STEPS = -8.0, 20.0  # In the log hazard: from next to no endings beyond the data, to a wall.


def early_heap(sample: Sample) -> Array:
    """The positions of running rows that end at zero or are tied next to it, if they matter."""
    rows = np.flatnonzero(sample.ageless & sample.ended & ~sample.banded)
    if not len(rows):
        return rows
    durations, frequency = sample.duration[rows], sample.frequency
    least = durations.min()
    is_least = durations <= least * (1 + 1e-9)
    heap, count = rows[is_least], frequency[rows] @ is_least
    if (least > 0 and count < 2) or frequency @ (sample.age == 0) > _OUTVOTED * count:
        return rows[:0]
    # On a lattice that starts at one step, as many other rows have ended by two or three steps.
    return heap if _reached_by(sample, heap, 1) > 5 * least else rows[:0]


def _reached_by(sample: Sample, heap: Array, multiple: float) -> float:
    """When other running rows, so many times as heavy as the heap, have ended; at most half."""
    others = sample.ageless & sample.ended & (sample.middle > sample.duration[heap].max())
    if not others.any():
        return 0.0
    times, weight = sample.middle[others], sample.weight[others]
    order = np.argsort(times)
    wanted = min(multiple * sample.weight[heap].sum(), weight.sum() / 2)
    return float(times[order[np.searchsorted(np.cumsum(weight[order]), wanted * (1 - 1e-9))]])


def without_early_heap(sample: Sample) -> Sample:
    """The rows of the heap are read as ending among the first of the others."""
    if not len(heap := early_heap(sample)):
        return sample
    duration = sample.duration.copy()
    duration[heap] = np.minimum(_reached_by(sample, heap, _DILUTION), sample.bounds[1][heap])
    return replace(sample, duration=duration)


def warn_early_endings(sample: Sample, typical: Distribution, remedy: Callable[[], str]) -> None:
    """Warn if the mean rests on how the first running rows were recorded.

    `remedy` gives the advice on heaps, if the table shows any.
    """
    heap, rows = early_heap(sample), sample.ageless & sample.ended
    if sample.weight[heap].sum() > _LARGE_HEAP * sample.weight.sum():
        count, at = sample.frequency[heap].sum(), sample.duration[heap[0]]
        warn(
            f"{count:,.0f} running rows end at {at:g}, which no smooth hazard allows, so they were "
            "read as ending among the first of the others. " + (remedy() or _IF_ROUNDED)
        )
    if not rows.any() or sample.weight @ (sample.age == 0) > _EARLY * (sample.weight @ rows):
        return
    ends = sample.duration if sample.upper is None else np.fmax(sample.duration, sample.upper)
    early = float(weighted_quantile(ends[rows], sample.weight[rows], _EARLY, interpolate=False))
    share, seen = float(np.mean(typical.cdf(early))), float(np.mean(1 - typical.residual_sf(early)))
    if share > max(_SWARM, 2 * seen):
        warn(
            f"The fit puts {share:.0%} of all intervals below {early:.3g}, on the evidence of the "
            f"{seen:.0%} of the running rows that end so soon. Its mean and quantiles rest on how "
            "those were recorded, and are far too short if short answers were rounded to zero. "
            "Then widen that first band with intervals.widen_heaps and a larger step. No option "
            "can tell such rounding from truly short intervals."
        )


def settled_tail(objective: Objective, point: Array) -> SplineFamily | None:
    """The family with the step beyond the data centred so that the mean is near the rows' own.

    None if it is near already, or if the rows do not tell their mean. No row's density or survival
    depends on that step, so this chooses only among curves that fit the started rows equally well.
    """
    family, layout = objective.family, objective.layout
    assert isinstance(family, SplineFamily)
    if layout.of_shapes or (family.proportional and layout.of_values):
        return None  # The rows are not one distribution on different time scales.
    shift = objective.design.matrix @ point[layout.slopes]
    if (counted := _counted_log_mean(objective.sample, shift)) is None:
        return None

    def excess(step: float) -> float:
        moved = (
            replace(family, tail_center=step).resolving(point[layout.shapes]) if step else family
        )
        with np.errstate(all="ignore"):
            curves = moved._curves(point[: layout.n_core].tolist(), derive=False)
            return float(np.ravel(curves.mean.value)[0]) - counted

    now = excess(0.0)
    # Frames miss short intervals, so their mean is only an upper limit.
    if not (now > _NEAR or (now < -_NEAR and not objective.model.sampling.period)):
        return None
    step, wanted = _STEPS[now > 0], np.copysign(_NEAR, now)
    if (excess(step) - wanted) * now < 0:
        step = brentq(lambda step: excess(step) - wanted, 0.0, step, xtol=1e-6)
    elif now < 0:
        return None
    return replace(family, tail_center=step).resolving(point[layout.shapes])


def _counted_log_mean(sample: Sample, shift: Array) -> float | None:
    """The log of the Kaplan-Meier mean of the started rows, less their log time ratios."""
    started = sample.age == 0
    whole = sample.weight @ (started & sample.ended)
    if (
        sample.has_bounds
        or sample.recall_sd is not None
        or whole < _NEARLY_WHOLE * sample.weight.sum()
    ):
        return None
    lengths, weight = (sample.middle * np.exp(-shift))[started], sample.weight[started]
    if (ended := sample.ended[started]).all():
        return float(np.log(lengths @ weight / weight.sum()))
    if lengths[~ended].max() == lengths.max():
        return None
    order = np.lexsort((~ended, lengths))
    at_risk = np.cumsum(weight[order][::-1])[::-1]
    survival = np.cumprod(1 - (weight * ended)[order] / at_risk)
    return float(np.log(np.diff(lengths[order], prepend=0.0) @ np.append(1.0, survival[:-1])))
