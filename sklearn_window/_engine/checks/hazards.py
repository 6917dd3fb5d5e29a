"""Rows on the scale of the fitted cumulative hazard, where a right model makes them exponential."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.families.listing import whole_frames
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import log_minus
from sklearn_window.distributions._curves import Curves

_FAR = 700.0  # Stands for the cumulative hazard beyond an end point.
_ERRORS = np.linspace(-4, 4, 25)[:, None]  # Of a recalled duration, in standard deviations.


class Vague(NamedTuple):
    """Rows that ended somewhere among some cells, which their record makes more or less likely."""

    rows: Array
    edges: Array  # One more than the cells x rows.
    likelihood: Array  # Cells x rows, or one value.


class Exposures(NamedTuple):
    """Each row was at risk from `entry` to `exit`. That of a vague row is only a rough guide."""

    entry: Array | None  # None for zero.
    exit: Array
    ended: Array
    vague: list[Vague]


def row_exposures(sampling: SamplingModel, curves: Curves, sample: Sample) -> Exposures:
    """What was seen of each row, given how it came into view, any known age, and its bounds."""
    period, counts = sampling.period or 0.0, not curves.continuous
    hazard, age = _CumulativeHazard(sampling, curves), np.fmax(sample.age, 0.0)
    ageless, ended, total, entry = sample.ageless, sample.ended, sample.total, None
    if period:  # The least count of frames that the row could have had.
        zero = False if sample.keeps_zero is None else sample.keeps_zero & ~sample.running
        least = np.where(sample.running, age + period, np.maximum(age, period * (1 - zero)))
        entry, total = hazard(least, ageless), np.maximum(total, least)
    elif len(late := (age > 0).nonzero()[0]):
        entry = np.zeros(len(age))
        entry[late] = hazard(age[late], ageless[late], late)
    if sample.has_bounds:
        entry = hazard.truncate(sample, entry)
    exit, vague = hazard(total, ageless), []
    recalled = None if sample.recall_sd is None else sample.recall_sd > 0
    if period or counts or sample.upper is not None:
        coarse = ended if period or counts else sample.banded
        rows = np.flatnonzero(coarse if recalled is None else coarse & ~recalled)
        low, high, own = total[rows], total[rows], ageless[rows]
        if sample.upper is not None:
            high = np.fmax(high, (age + sample.upper)[rows])
        if counts:  # The survival is that of "more than", but the residual that of "at least".
            exact = ~sample.banded[rows]
            low, high = low - (exact & ~own), high + (exact & own)
            edges = np.array([hazard(low, own, rows), hazard(high, own, rows)])
        else:
            edges = np.array([exit[rows], hazard(high + period, own, rows)])
        vague.append(Vague(rows, edges, np.ones((1, 1))))
    if recalled is not None and recalled.any():
        vague.append(_recalled(hazard, sample, np.flatnonzero(recalled)))
    for rows, edges, _ in vague:
        middle = edges[(len(edges) - 1) // 2], edges[len(edges) // 2]
        exit[rows] = np.log(2) - np.logaddexp(-middle[0], -middle[1])
    if (
        counts and entry is not None
    ):  # An interval that ends at the very age of entry tells nothing.
        idle = (age > 0) & (sample.duration == 0)
        exit, ended = np.where(idle, entry, exit), ended & ~idle
        rows, edges, one = vague[0]
        vague = [Vague(rows[~idle[rows]], edges[:, ~idle[rows]], one)]
    return Exposures(entry, exit, ended, vague)


def age_exposures(sampling: SamplingModel, curves: Curves, rows: Sample) -> Exposures:
    """The ages of running rows, as if they were durations from the residual distribution."""
    age, ended = rows.age, np.ones(len(rows), bool)

    def hazard(t: Array) -> Array:
        return np.where(t > 0, np.fmin(-sampling.older_than(curves, t, rows), _FAR), 0.0)

    if not sampling.period:
        return Exposures(None, hazard(age), ended, [])
    edges = np.array([hazard(age), hazard(age + sampling.period)])
    middle = np.log(2) - np.logaddexp(-edges[0], -edges[1])
    return Exposures(None, middle, ended, [Vague(np.arange(len(age)), edges, np.ones((1, 1)))])


class _CumulativeHazard:
    """Minus the log probability of reaching a length, or in frames of having at least so many."""

    def __init__(self, sampling: SamplingModel, curves: Curves) -> None:
        self.sampling, self.curves, self.counts = sampling, curves, not curves.continuous
        self.step = sampling.period or float(self.counts)
        self.limits: tuple[Array, Array] | None = None  # Each row's, at its truncation bounds.

    def truncate(self, sample: Sample, entry: Array | None) -> Array:
        """The rows' entries at their lower bounds. From now on it is given the upper ones too."""
        ageless, age, period = sample.ageless, np.fmax(sample.age, 0.0), self.sampling.period
        lower, upper = whole_frames(*sample.bounds, self.step or None)
        # A count's survival is that of "more than", and all else is that of "at least".
        lower = lower - (self.counts & ~ageless)
        upper = upper + (period or self.counts & ageless)
        entry = np.maximum(self(age + lower, ageless), 0.0 if entry is None else entry)
        last = self(np.where(upper < np.inf, age + upper, 0.0), ageless)
        self.limits = entry, np.where(upper < np.inf, last, np.inf)
        return entry

    def __call__(self, length: Array, ageless: Array, rows: Array | None = None) -> Array:
        values = np.zeros(len(length))
        positive = length >= 0 if self.counts else length > 0
        for curve, chosen in (self._lifetime, ~ageless), (self._residual_life, ageless):
            own = (chosen & positive).nonzero()[0]
            if len(own):
                curves = self.curves.take(own if rows is None else rows[own], derive=False)
                values[own] = self._without_repeats(curve, curves, length[own])
        if self.limits is not None:  # S(t) - S(u), scaled to agree with S at the entry.
            entry, last = (each if rows is None else each[rows] for each in self.limits)
            values = np.minimum(values, -entry)  # A recalled duration may lie below its bound.
            values = log_minus(values, -last) - log_minus(-entry, -last) - entry
        return np.fmin(-values, _FAR)

    def _without_repeats(
        self, curve: Callable[[Curves, Array], Array], curves: Curves, length: Array
    ) -> Array:
        if not self.step:
            return curve(curves, length)
        steps = np.rint(length / self.step)
        if curves.by_row or not steps.max() < len(steps):
            return curve(curves, self.step * steps)
        return curve(curves, self.step * np.arange(steps.max() + 1))[steps.astype(np.intp)]

    def _lifetime(self, curves: Curves, length: Array) -> Array:
        period = self.sampling.period
        if not period:
            return curves.survival(np.log(length)).value
        return curves.frame_area(np.rint(length / period), period).value - np.log(period)

    def _residual_life(self, curves: Curves, length: Array) -> Array:
        sampling = self.sampling
        if sampling.period:
            length = np.maximum(length - sampling.period, 0.0)
        values = sampling.time_left(curves, length)
        return np.where(length > 0, values, 0.0) if self.step else values


def _recalled(hazard: _CumulativeHazard, sample: Sample, rows: Array) -> Vague:
    """The cells are those of the true duration, up to the row's limit of follow-up."""
    assert sample.recall_sd is not None
    period, age = hazard.sampling.period, np.fmax(sample.age[rows], 0.0)
    # A delayed row in frames has had its first frame moved from its duration to its age.
    moved = (period or 0.0) * ((age > 0) & ~sample.running[rows])
    reported, sd = sample.duration[rows] + moved, sample.recall_sd[rows]
    limit = hazard.sampling.follow_up(sample)[rows] + moved
    true = np.minimum(np.minimum(reported, limit) * np.exp(sd * _ERRORS), limit)
    middle = np.sqrt(true[:-1] * true[1:])
    if period:
        true = period * np.maximum(np.ceil(true / period - 1e-9), 1)
        middle = np.sqrt(true[:-1] * np.maximum(true[1:] - period, true[:-1]))
    edges = [hazard(age - moved + length, sample.ageless[rows], rows) for length in true]
    squares = (np.log(middle / reported) / sd) ** 2
    return Vague(rows, np.array(edges), np.exp((squares.min(axis=0) - squares) / 2))
