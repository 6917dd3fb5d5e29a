"""Weighting a table's rows so that they stand for the population of intervals.

Let intervals with the covariates x begin at some rate. Per unit of that rate, a window of length L
sees L of them start, and finds m(x) running, where m is the mean duration. A row therefore gets
the weight 1 / (c L + m(x)), with c = 1 if the table holds every row of its windows.

Many tables do not: they hold only started rows, only running rows, or each window's first, or they
do not say how long the windows were. So c is estimated, as the value at which the expected number
of running rows is the observed one. It is 0 or infinite if all rows are of one kind.

Frames, a trend in onsets and delayed entry change these terms as they change the likelihood. A row
with truncation bounds also stands for those that lay outside them, so its weight is divided by its
probability of being listed.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, exprel, logsumexp

from sklearn_window._engine.delta import Quantity, linearize
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._terms import Term

_STEP = 1e-5  # Of central differences, in logs of order 1.
# A row whose bounds list less than this proportion of what the average row's do, as do those of the
# last onsets before a window closes, stands for no more than a row at that limit. Without it the
# weights have no finite variance.
_RARELY_LISTED = 0.5


class Inclusion(NamedTuple):
    """How readily each row's interval is seen, on the log scale and up to constant factors."""

    started: Array  # As one that starts in its window.
    running: Array  # As one that is found running.
    entered: Array  # The probability that it lasts until any delayed entry, and is then listed.


@dataclass(frozen=True)
class Intervals:
    """One row for each interval seen, and how it came to be seen."""

    rows: Sample
    running: Array  # Whether it is length-biased, as opposed to started or left-truncated.
    length: Array | None  # Of its window; None if the lengths say nothing about the sampling.

    def inclusion(
        self, sampling: SamplingModel, fit: Any, typical: Distribution, derive: bool = False
    ) -> tuple[Inclusion, Inclusion]:
        """Under a fit, and with `derive` its gradients as rows x parameters.

        `typical` is any one distribution that resembles the rows' own.
        """
        rows, period, everyone = self.rows, sampling.period, np.arange(len(self.rows))
        age, aged = np.where(self.running, 0.0, rows.age), rows.running & ~self.running
        none = Term(np.zeros(1))

        def reaching(curves: Curves, ages: Array) -> Term:
            """With frames, an interval must also be caught by one, which a short one may not be."""
            if period is None:
                return curves.survival(np.log(ages)) if ages.any() else none
            return curves.frame_area(np.maximum(np.rint(ages / period), 1), period) - np.log(period)

        def at_onset(curves: Curves, cells: Array) -> Term:
            term = reaching(curves, np.zeros(len(cells)))
            return term if rows.keeps_zero is None else term * (1.0 - rows.keeps_zero[cells])

        def exposure(curves: Curves, cells: Array) -> Term:
            if self.length is None:
                return none
            mean = np.mean(self.length * exprel(sampling.onsets.rate * self.length))
            total = sampling.onsets.log_total(curves, self.length[cells]) - np.log(mean)
            return total.with_value(np.where(aged[cells], 0.0, total.value))

        def of(quantity: Quantity, wanted: bool | np.bool_ = True) -> Array:
            """Rows x the value and the gradient."""
            if not wanted:
                return np.zeros((len(rows), 1))
            return np.column_stack(linearize(fit, rows.X, quantity, everyone, derive)[:2])

        started = of(lambda curves, cells: at_onset(curves, cells) + exposure(curves, cells))
        running = of(lambda curves, _: sampling.onsets.prevalent(curves).mean, self.running.any())
        entered = of(lambda curves, cells: reaching(curves, age[cells]), age.any())
        entered = (entered - of(at_onset, age.any())) * (age > 0)[:, None]
        # The age of a running row that is taken as left-truncated is not the work of its
        # covariates, so any factor of the age alone may steady the weights.
        if aged.any():
            curves = FittedCurves(typical)
            entered[:, 0] -= aged * (reaching(curves, age) - reaching(curves, 0 * age)).value
        if rows.has_bounds:
            listed = of(lambda curves, cells: sampling.log_listed(curves, rows.take(cells)))
            usual = sampling.log_listed(FittedCurves(typical[0]), rows)
            listed[:, 0] -= self._steadying(usual.value)
            entered = listed + entered  # A part that is absent has one column, of zeros.
        parts = started, running, entered
        return Inclusion(*(p[:, 0] for p in parts)), Inclusion(*(p[:, 1:] for p in parts))

    def _steadying(self, log_listed: Array) -> Array:
        """The log of a factor on the weights that depends on the bounds alone."""
        factor = np.zeros(len(log_listed))
        for kind in self.running, ~self.running:
            if kind.any():
                usual = np.average(np.exp(log_listed[kind]), weights=self.rows.weight[kind])
                factor[kind] = np.minimum(log_listed[kind] - np.log(_RARELY_LISTED * usual), 0.0)
        return factor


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
    # A row that begins too near the close to reach its lower bound is not listed.
    unseen = np.maximum((period or 0.0) * (sample.keeps_zero is None), sample.bounds[0])
    length = np.maximum(closes - opens - unseen, 0.0)
    return length if length[~sample.running].all() and length.any() else None


@dataclass(frozen=True)
class Weighting:
    """The weights of `Intervals`, once the constant c is known."""

    intervals: Intervals
    log_c: float

    @classmethod
    def solve(cls, intervals: Intervals, seen: Inclusion) -> Self:
        running, log_odds = intervals.running, seen.running - seen.started
        counted = running[intervals.rows.weight > 0]
        if counted.all() or not counted.any():
            return cls(intervals, -np.inf if counted.all() else np.inf)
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


class Population:
    """The rows' weights in the population's averages, and how those follow the data and the fit."""

    def __init__(self, intervals: Intervals, seen: Inclusion) -> None:
        # A curve with steps can reach zero before a row enters. That row then weighs as the latest.
        if not (known := np.isfinite(seen.entered)).all():
            least = seen.entered[known].min(initial=0.0)
            seen = seen._replace(entered=np.where(known, seen.entered, least))
        self.seen, self.own = seen, intervals.rows.weight
        self.weighting = Weighting.solve(intervals, seen)
        log_weights = self.weighting.log_weights(seen)
        self.log_total = logsumexp(log_weights, b=self.own)
        self.weights = np.exp(log_weights - self.log_total)  # Times `own`, they add up to 1.

    def influence(self, deviations: Array, seen: Inclusion | None = None) -> Array:
        """How far each row moves each average, per unit of the row's own weight.

        `deviations` are quantities x rows, less their averages. For a slightly different `seen`,
        the weighted sum of the result is how far that moves the averages.
        """
        weighting, seen = self.weighting, seen or self.seen
        # How far the averages follow c, per running row that is unexpected.
        p = weighting.running_probability(self.seen)
        information = self.own @ (np.exp(-self.seen.entered) * p * (1 - p))
        moved = deviations @ (self.own * self.weights * (1 - p))
        through_c = moved / information if information > 0 else np.zeros(len(deviations))
        surprise = weighting.intervals.running - weighting.running_probability(seen)
        weights = np.exp(weighting.log_weights(seen) - self.log_total)
        return deviations * weights + np.outer(through_c, np.exp(-seen.entered) * surprise)

    def gradient(self, deviations: Array, gradients: Inclusion) -> Array | float:
        """Of the averages in a fit's parameters, as far as those act through the weights."""
        total: Array | float = 0.0
        for name, gradient in gradients._asdict().items():
            if gradient.any():
                moved = (
                    self.seen._replace(**{name: getattr(self.seen, name) + s})
                    for s in (_STEP, -_STEP)
                )
                up, down = (self.influence(deviations, seen) for seen in moved)
                total = total + ((up - down) * (self.own / (2 * _STEP))) @ gradient
        return total
