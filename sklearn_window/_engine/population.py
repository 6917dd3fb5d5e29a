"""Weighting a table's rows so that they stand for the population of intervals.

Let intervals with the covariates x begin at some rate. Per unit of that rate, a window of length L
sees L of them start, and finds m(x) running, where m is the mean duration. A row therefore gets
the weight 1 / (c L + m(x)), with c = 1 if the table holds every row of its windows.

Many tables do not: they hold only started rows, only running rows, or each window's first, or they
do not say how long the windows were. So c is estimated, as the value at which the expected number
of running rows is the observed one. It is 0 or infinite if all rows are of one kind.

Frames, a trend in onsets and delayed entry change these terms as they change the likelihood.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, exprel, logsumexp

from sklearn_window._engine.families.curves import FittedCurves
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution


class Inclusion(NamedTuple):
    """How readily each row's interval is seen, on the log scale and up to constant factors."""

    started: Array  # As one that starts in its window.
    running: Array  # As one that is found running.
    entered: Array  # The probability that it lasts until its delayed entry, and else 0.


@dataclass(frozen=True)
class Intervals:
    """One row for each interval seen, and how it came to be seen."""

    rows: Sample
    running: Array  # Whether it is length-biased, as opposed to started or left-truncated.
    length: Array | None  # Of its window; None if the lengths say nothing about the sampling.

    def inclusion(
        self, sampling: SamplingModel, dist: Distribution, typical: Distribution
    ) -> Inclusion:
        """`dist` is by row, and `typical` is any one distribution that resembles those."""
        rows, period, zero = self.rows, sampling.period, np.zeros(len(self.rows))
        age = np.where(self.running, 0.0, rows.age)
        at_onset = _log_reaching(dist, zero, period)
        started = at_onset if rows.keeps_zero is None else np.where(rows.keeps_zero, 0.0, at_onset)
        entered = np.where(age > 0, _log_reaching(dist, age, period) - started, 0.0)
        # The age of a running row that is taken as left-truncated is not the work of its
        # covariates, so any factor of the age alone may steady the weights.
        if (aged := rows.running & ~self.running).any():
            steady = _log_reaching(typical, age, period) - _log_reaching(typical, zero, period)
            entered = entered - np.where(aged, steady, 0.0)
        if self.length is not None:
            exposure = self.length * exprel(sampling.onsets.rate * self.length)
            started = started + np.where(aged, 0.0, np.log(exposure / exposure.mean()))
        if not self.running.any():
            return Inclusion(started, zero, entered)
        onsets = sampling.onsets._replace(estimated=False)
        return Inclusion(started, onsets.prevalent(FittedCurves(dist)).mean()[0] + zero, entered)


def _log_reaching(dist: Distribution, age: Array, period: float | None) -> Array:
    """With frames, an interval must also be caught by one, which a short one may not be."""
    if period is None:
        return dist._logsf(age) if age.any() else age
    before = np.maximum(np.rint(age / period) - 1, 0) * period
    return dist._log_band(before, np.array(period)) - np.log(period)


def window_lengths(sample: Sample, period: float | None) -> Array | None:
    """The time in which each row's window could see an onset, if it was set beforehand.

    A window that opens with an onset or closes with an ending, like one patient's follow-up, holds
    its interval however long it is.
    """
    opens, closes, start, stop = sample.window_start, sample.window_stop, sample.start, sample.stop
    if opens is None or closes is None or not np.isfinite(closes - opens).all():
        return None
    if start is not None and stop is not None:
        at_edge = ~sample.running & (start - opens <= sample.tolerance)
        at_edge |= sample.ended & (closes - stop <= sample.tolerance)
        if at_edge.sum() > 0.1 * sample.n_windows:
            return None
    # Whatever the first frame catches counts as running, unless whole periods were recorded.
    length = np.maximum(closes - opens - (period or 0.0) * (sample.keeps_zero is None), 0.0)
    return length if length[~sample.running].all() and length.any() else None


@dataclass(frozen=True)
class Weighting:
    """The weights of `Intervals`, once the constant c is known."""

    intervals: Intervals
    log_c: float

    @classmethod
    def solve(cls, intervals: Intervals, seen: Inclusion) -> Self:
        running, log_odds = intervals.running, seen.running - seen.started
        if running.all() or not running.any():
            return cls(intervals, -np.inf if running.all() else np.inf)
        weight, finite = intervals.rows.weight * np.exp(-seen.entered), np.isfinite(log_odds)
        low, high = log_odds[finite].min() - 50, log_odds[finite].max() + 50
        return cls(intervals, brentq(lambda x: weight @ (running - expit(log_odds - x)), low, high))

    def log_weights(self, seen: Inclusion) -> Array:
        """They multiply the rows' own weights."""
        if np.isinf(self.log_c):
            return -seen.entered - (seen.started if self.log_c > 0 else seen.running)
        return -seen.entered - np.logaddexp(seen.started + self.log_c, seen.running)

    def running_probability(self, seen: Inclusion) -> Array:
        if np.isinf(self.log_c):
            return self.intervals.running * 1.0
        return expit(seen.running - seen.started - self.log_c)


class Average:
    """The population's averages of `values`, which are quantities x rows."""

    def __init__(self, intervals: Intervals, seen: Inclusion, values: Array) -> None:
        self._weighting, own = Weighting.solve(intervals, seen), intervals.rows.weight
        log_weights = self._weighting.log_weights(seen)
        self._log_total = logsumexp(log_weights, b=own)
        self.weights = np.exp(log_weights - self._log_total)  # Times `own`, they add up to 1.
        self.estimate = values @ (own * self.weights)
        self._deviations = values - self.estimate[:, None]
        # How far the averages follow c, per running row that is unexpected.
        p = self._weighting.running_probability(seen)
        information = own @ (np.exp(-seen.entered) * p * (1 - p))
        moved = self._deviations @ (own * self.weights * (1 - p))
        self._through_c = moved / information if information > 0 else np.zeros(len(values))

    def influence(self, seen: Inclusion) -> Array:
        """How far each row moves each average, per unit of the row's own weight.

        For a slightly different `seen`, its weighted sum is how far that moves the averages.
        """
        weighting = self._weighting
        surprise = weighting.intervals.running - weighting.running_probability(seen)
        weights = np.exp(weighting.log_weights(seen) - self._log_total)
        return self._deviations * weights + np.outer(
            self._through_c, np.exp(-seen.entered) * surprise
        )
