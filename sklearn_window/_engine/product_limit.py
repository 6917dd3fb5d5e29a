"""The Kaplan-Meier estimator with delayed entry, and its variance by row or by window."""

from dataclasses import dataclass

import numpy as np

from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._rounding import rank_times
from sklearn_window._typing import Array


@dataclass
class Ranked:
    """Rows on a grid of event times: row i is at risk at `times[first[i]:last[i]]`."""

    times: Array
    first: Array
    last: Array
    ended: Array


def rank_rows(entry: Array | None, exit: Array, ended: Array, slack: Array) -> Ranked:
    """Place rows at risk on (entry, exit]. At a tie, events come before censorings."""
    n = len(exit)
    if entry is None:
        times, rank = rank_times(exit, slack)
    else:
        times, rank = rank_times(np.concatenate([exit, entry]), np.tile(slack, 2))
    is_event = np.zeros(len(times), bool)
    is_event[rank[:n][ended]] = True
    position = np.cumsum(is_event)[rank]
    first = np.zeros(n, np.intp) if entry is None else position[n:]
    return Ranked(times[is_event], first, position[:n], ended)


def rank_lifetimes(sample: Sample) -> Ranked:
    """Rows of known age, on the clock of their own length."""
    entry = sample.age if sample.age.any() else None
    ranked = rank_rows(entry, sample.total, sample.ended, sample.slack)
    sample.refuse(
        sample.ended & (ranked.first >= ranked.last),
        "duration",
        sample.duration,
        "A product-limit estimate needs every interval to be under observation for some time "
        "before it ends. For lengths that were seen all at once, use CoxVardi.",
    )
    return ranked


class ProductLimit:
    """The survival at each event time.

    With `risk`, each row's hazard is that multiple of a baseline, and this is the baseline's
    survival: the Kalbfleisch-Prentice estimate, taking tied rows at their mean risk.
    `multiple` counts a row several times without making it several independent rows.
    """

    def __init__(
        self, rows: Ranked, weight: Array, risk: Array | None = None, multiple: Array | None = None
    ) -> None:
        self._frequency = weight
        self._multiple = multiple if multiple is not None and np.any(multiple != 1) else None
        weight = weight if multiple is None else weight * multiple
        self.rows, self.times, self._weight = rows, rows.times, weight
        self._risk = np.ones(len(weight)) if risk is None else risk
        self.events = self.among_ending(weight)
        ending = self.events if risk is None else self.among_ending(weight * risk)
        self.at_risk = self.among_at_risk(weight * self._risk)
        ones = np.ones(len(weight))
        self.exhausted = self.among_at_risk(ones) == self.among_ending(ones)
        self._left = np.where(self.exhausted, 0.0, np.maximum(self.at_risk - ending, 0.0))
        with np.errstate(divide="ignore"):
            self.hazard = np.log1p(ending / self._left) * self.events / ending
        self.log_survival = -np.cumsum(self.hazard)

    def among_ending(self, values: Array) -> Array:
        rows = self.rows
        return np.bincount(rows.last, values * rows.ended, len(self.times) + 1)[1:]

    def among_at_risk(self, values: Array) -> Array:
        size = len(self.times) + 1
        change = np.bincount(self.rows.last, values, size)
        change -= np.bincount(self.rows.first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    def variance(self, window: Array | None = None) -> Array:
        """The variance of the log survival: Greenwood's, or the sandwich over `window`."""
        with np.errstate(divide="ignore"):
            jump = np.where(self._left > 0, 1 / self._left, 0.0)
        drift = np.cumsum(jump * self.events / self.at_risk)
        rows, weight = self.rows, self._weight
        if window is None:
            if self._multiple is None:
                return drift
            window, weight = np.arange(len(weight)), self._multiple * np.sqrt(self._frequency)
        # A window's influence is level - exposed * drift, where both factors change only when
        # one of its rows enters or leaves. So one sweep gives the sum of squares at all times.
        exposed = weight * self._risk
        drift_before, jump = np.append(0.0, drift), np.append(0.0, jump)
        leaving = weight * rows.ended * jump[rows.last] - exposed * drift_before[rows.last]
        when = np.concatenate([rows.first, rows.last - rows.ended])
        whose = np.tile(window, 2)
        order = np.argsort(whose * (len(self.times) + 1) + when)
        head = np.append(True, np.diff(whose[order]) != 0)
        d_level = np.concatenate([exposed * drift_before[rows.first], leaving])[order]
        d_exposed = np.concatenate([exposed, -exposed])[order]
        level, held = _cumsum_by_run(d_level, head), _cumsum_by_run(d_exposed, head)

        def summed(a: Array, d_a: Array, b: Array, d_b: Array) -> Array:
            change = a * b - (a - d_a) * (b - d_b)
            return np.cumsum(np.bincount(when[order], change, len(self.times) + 1))[:-1]

        squares = summed(level, d_level, level, d_level)
        squares -= 2 * drift * summed(level, d_level, held, d_exposed)
        squares += drift**2 * summed(held, d_exposed, held, d_exposed)
        return np.maximum(squares, 0.0)


def _cumsum_by_run(values: Array, head: Array) -> Array:
    total = np.cumsum(values)
    return total - (total - values)[head][np.cumsum(head) - 1]


def scoring_joints(sample: Sample) -> Array:
    """About 2 n^(1/3) quantiles of the lengths that ended, at which a step function is joined."""
    lengths, weight = sample.total[sample.ended], sample.weight[sample.ended]
    if not len(lengths):
        return lengths
    count = int(np.ceil(2 * max(weight.sum(), len(weight)) ** (1 / 3)))
    shares = np.arange(1, min(count, 1000)) / min(count, 1000)
    return np.unique(weighted_quantile(lengths, weight, shares, interpolate=False))
