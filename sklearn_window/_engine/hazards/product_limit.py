"""The Kaplan-Meier estimator with delayed entry, and its variance by row or by cluster."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array

# Rows swept at a time, which bounds the memory.
_PIECE = 50_000


@dataclass
class Ranked:
    """Rows on a grid of event times: row i is at risk at `times[first[i]:last[i]]`."""

    times: Array
    first: Array
    last: Array
    ended: Array


def rank_rows(entry: Array | None, exit: Array, ended: Array, tolerance: Array) -> Ranked:
    """Place rows at risk on (entry, exit]. At a tie, events come before censorings."""
    n = len(exit)
    if entry is not None and n and entry.max() + 2 * tolerance.max() < exit.min():
        entry = None  # All have entered before the first leaves.
    if entry is None:
        times, rank = rank_times(exit, tolerance)
    else:
        times, rank = rank_times(np.concatenate([exit, entry]), np.tile(tolerance, 2))
    is_event = np.zeros(len(times), bool)
    is_event[rank[:n][ended]] = True
    position = np.cumsum(is_event)[rank]
    first = np.broadcast_to(np.intp(0), n) if entry is None else position[n:]
    return Ranked(times[is_event], first, position[:n], ended)


def rank_lifetimes(sample: Sample) -> Ranked:
    """Rows of known age, with the age as their time axis."""
    entry = sample.age if sample.age.any() else None
    return rank_rows(entry, sample.total, sample.ended, sample.tolerance)


class ProductLimit:
    """The survival at each event time.

    With `risk`, each row's hazard is that multiple of a baseline, and this is the baseline's
    survival: the Kalbfleisch-Prentice estimate, taking tied rows at their mean risk.
    `multiple` counts a row several times without making it several independent rows.
    """

    def __init__(
        self, rows: Ranked, weight: Array, risk: Array | None = None, multiple: Array | None = None
    ) -> None:
        self.frequency, self.multiple = weight, multiple
        weight = weight if multiple is None else weight * multiple
        self.rows, self.times = rows, rows.times
        self._risk = np.broadcast_to(1.0 if risk is None else risk, len(weight))
        self.events = self.among_ending(weight)
        ending = self.events if risk is None else self.among_ending(weight * risk)
        self.at_risk = self.among_at_risk(weight if risk is None else weight * risk)
        ones = np.ones(len(weight))
        self.exhausted = self.among_at_risk(ones) == self.among_ending(ones)
        self._left = np.where(self.exhausted, 0.0, np.maximum(self.at_risk - ending, 0.0))
        with np.errstate(divide="ignore"):
            self.log_survival = -np.cumsum(np.log1p(ending / self._left) * self.events / ending)

    def among_ending(self, values: Array) -> Array:
        rows = self.rows
        return np.bincount(rows.last, values * rows.ended, len(self.times) + 1)[1:]

    def among_at_risk(self, values: Array) -> Array:
        size = len(self.times) + 1
        change = np.bincount(self.rows.last, values, size)
        change -= np.bincount(self.rows.first, values, size)
        return np.cumsum(change[:0:-1])[::-1]

    @cached_property
    def jump(self) -> Array:
        """One over the risk that is left after each event time, or zero if none is."""
        with np.errstate(divide="ignore"):
            return np.where(self._left > 0, 1 / self._left, 0.0)

    def _counted(self, weight: Array | float, rows: Array | slice = slice(None)) -> Array:
        return np.asarray(weight if self.multiple is None else weight * self.multiple[rows])

    def exposed(self, weight: Array) -> Array:
        """The risk at each event time, under other weights."""
        return self.among_at_risk(self._counted(weight) * self._risk)

    def by_group(self, rows: Array, weight: Array, group: Array) -> tuple[Array, Array, Array]:
        """The events of some rows, their risk, and the risk that is left, as groups x times."""
        width, ended = len(self.times) + 1, self.rows.ended[rows]
        weight = self._counted(weight, rows)
        risk = weight * self._risk[rows]

        def tally(place: Array, values: Array) -> Array:
            cells = np.bincount(group * width + place[rows], values, (group.max() + 1) * width)
            return cells.reshape(-1, width)

        last = self.rows.last
        at_risk = np.cumsum(tally(self.rows.first, risk) - tally(last, risk), axis=1)[:, :-1]
        return (
            tally(last, weight * ended)[:, 1:],
            at_risk,
            at_risk - tally(last, risk * ended)[:, 1:],
        )

    def influence(self, factors: Array) -> Array:
        """How a unit of each row's weight moves the sum of the hazard's jumps times `factors`."""
        rows, pull = self.rows, factors * self.jump
        drift = np.append(0.0, np.cumsum(pull * self.events / self.at_risk))
        expected = self._risk * (drift[rows.last] - drift[rows.first])
        return self._counted(1.0) * (rows.ended * np.append(0.0, pull)[rows.last] - expected)

    def variance(self, window: Array | None = None, weight: Array | None = None) -> Array:
        """The variance of the log survival: Greenwood's, or the sandwich over `window`.

        `weight` replaces the rows' weights in the windows' scores.
        """
        rows, jump = self.rows, self.jump
        drift = np.cumsum(jump * self.events / self.at_risk)
        if window is None:
            if self.multiple is None:
                return drift
            window, weight = np.arange(len(self.frequency)), np.sqrt(self.frequency)
        weight = self._counted(self.frequency if weight is None else weight)
        # A window's influence is level - exposed * drift, where both factors change only when
        # one of its rows enters or leaves. So one sweep gives the sum of squares at all times.
        drift_before, jump = np.append(0.0, drift), np.append(0.0, jump)
        changes = np.zeros((3, len(self.times) + 1))
        order = np.argsort(window, kind="stable")
        bounds = np.searchsorted(window, window[order[_PIECE::_PIECE]], sorter=order)
        for part in np.split(order, np.unique(bounds[bounds > 0])):
            first, last, ended = rows.first[part], rows.last[part], rows.ended[part]
            exposed = weight[part] * self._risk[part]
            leaving = weight[part] * ended * jump[last] - exposed * drift_before[last]
            when, whose = np.concatenate([first, last - ended]), np.tile(window[part], 2)
            turn = np.argsort(whose * (len(self.times) + 1) + when)
            when, head = when[turn], heads(whose[turn])
            d_level = np.concatenate([exposed * drift_before[first], leaving])[turn]
            d_held = np.concatenate([exposed, -exposed])[turn]
            level, held = _cumsum_by_run(d_level, head), _cumsum_by_run(d_held, head)
            np.add.at(changes[0], when, d_level * (2 * level - d_level))
            np.add.at(changes[1], when, d_level * held + d_held * (level - d_level))
            np.add.at(changes[2], when, d_held * (2 * held - d_held))
        levels, mixed, exposures = np.cumsum(changes, axis=1, out=changes)[:, :-1]
        return np.maximum(levels + drift * (drift * exposures - 2 * mixed), 0.0)


def _cumsum_by_run(values: Array, head: Array) -> Array:
    total = np.cumsum(values)
    return total - (total - values)[head][np.cumsum(head) - 1]


def at_knots(values: Array, times: Array, knots: Array, first: float = 0.0) -> Array:
    """The step function that is `first` at the start, and has `values` from `times` on."""
    padded = np.concatenate([np.full((1, *values.shape[1:]), first), values])
    return padded[np.searchsorted(times, knots, side="right")]


def scoring_joints(sample: Sample, among: Array | bool = True) -> Array:
    """About 2 n^(1/3) quantiles of the lengths that ended, at which a step function is joined."""
    rows = sample.ended & among
    lengths, weight = sample.total[rows], sample.weight[rows]
    if not len(lengths):
        return lengths
    count = int(np.ceil(2 * max(weight.sum(), len(weight)) ** (1 / 3)))
    q = np.arange(1, min(count, 1000)) / min(count, 1000)
    return np.unique(weighted_quantile(lengths, weight, q, interpolate=False))
