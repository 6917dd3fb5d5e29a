"""What each row contributes to the likelihood. Every fit and every score goes through here.

With density f, survival S, mean m, residual survival R, age a and total t = a + duration:

    row                   ended        censored     band up to T
    started in window     f(t)         S(t)         S(t) - S(T)      all over S(a)
    running, age known    f(t)         S(t)         S(t) - S(T)      all over m
    running, age unknown  S(t) / m     R(t)         R(t) - R(T)

With a frame period h, write D(k) = R((k - 1) h) - R(k h) for a run of k frames. D then takes
the place of S / m, so that f / m becomes D(k) - D(k + 1), and R(t) becomes R((k - 1) h).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from sklearn_window._engine.families.curves import (
    Curves,
    area_second_difference,
    residual_difference,
    residual_second_difference,
    survival_difference,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution

# Rows are evaluated in pieces that stay in the cache, which also bounds the memory.
_PIECE = 10_000


class Entry(IntEnum):
    FRESH = 0
    DELAYED = 1
    BIASED = 2
    AGELESS = 3


class Exit(IntEnum):
    CENSORED = 0
    ENDED = 1
    BAND = 2


@dataclass
class RowGroup:
    """Rows that share one formula."""

    entry: Entry
    exit: Exit
    slots: slice
    rows: Array  # For each slot, one of the sample's rows that it stands for.
    total: Array
    log_total: Array
    age: Array
    upper: Array
    period: float | None

    def evaluate(self, curves: Curves) -> Array:
        """The derivative array of each row's log-likelihood."""
        return self._exact(curves) if self.period is None else self._framed(curves, self.period)

    def _exact(self, curves: Curves) -> Array:
        if self.entry == Entry.AGELESS:
            if self.exit == Exit.BAND:
                return residual_difference(curves, self.total, self.upper)
            if self.exit == Exit.CENSORED:
                return curves.residual(self.log_total)
            derivs = curves.survival(self.log_total)
            derivs -= curves.mean()
            return derivs
        if self.exit == Exit.BAND:
            derivs = survival_difference(curves, self.total, self.upper)
        else:
            derivs = (curves.density if self.exit == Exit.ENDED else curves.survival)(
                self.log_total
            )
        if self.entry == Entry.DELAYED:
            derivs -= curves.survival(np.log(self.age))
        elif self.entry == Entry.BIASED:
            derivs -= curves.mean()
        return derivs

    def _framed(self, curves: Curves, period: float) -> Array:
        # For a run that starts in the window the mean cancels, so it need not exist.
        meanless = self.entry in (Entry.FRESH, Entry.DELAYED) and not curves.has_mean()

        def at_least(frames: Array) -> Array:
            ends = (frames - 1) * period, frames * period
            return curves.area(*ends) if meanless else residual_difference(curves, *ends)

        frames, ended = np.rint(self.total / period), self.exit == Exit.ENDED
        if self.entry == Entry.AGELESS:
            return at_least(frames) if ended else curves.residual(np.log((frames - 1) * period))
        d2 = area_second_difference if meanless else residual_second_difference
        derivs = d2(curves, frames, period) if ended else at_least(frames)
        if self.entry == Entry.FRESH:
            derivs -= at_least(np.ones_like(frames))
        elif self.entry == Entry.DELAYED:
            derivs -= at_least(np.rint(self.age / period))
        return derivs


class GroupedRows:
    """A sample's rows sorted into clusters. Equal rows share a *slot*, and so one evaluation."""

    def __init__(self, sample: Sample, period: float | None, *, collapse: bool = True) -> None:
        self.groups: list[RowGroup] = []
        self.slot = np.empty(len(sample), dtype=np.intp)
        self.n_slots = 0
        for entry, exit, rows in _groups(sample):
            columns = {"total": sample.duration[rows]}
            if exit == Exit.BAND and sample.upper is not None:
                columns["upper"] = sample.upper[rows]
            if entry in (Entry.DELAYED, Entry.BIASED):
                age = sample.age[rows]
                columns = {name: values + age for name, values in columns.items()}
                if entry == Entry.DELAYED:
                    columns["age"] = age
            equal = _equal_rows(list(columns.values()), sample.X, rows) if collapse else None
            if equal is None:
                self.slot[rows] = np.arange(self.n_slots, self.n_slots + len(rows))
            else:
                self.slot[rows] = self.n_slots + equal[1]
                rows, columns = rows[equal[0]], {k: v[equal[0]] for k, v in columns.items()}
            for first in range(0, len(rows), _PIECE):
                piece = slice(first, first + _PIECE)
                total = columns["total"][piece]
                age, upper = (columns.get(name, total[:0])[piece] for name in ("age", "upper"))
                with np.errstate(divide="ignore"):
                    log_total = np.log(total)
                slots = slice(self.n_slots, self.n_slots + len(total))
                self.groups.append(
                    RowGroup(entry, exit, slots, rows[piece], total, log_total, age, upper, period)
                )
                self.n_slots += len(total)

    def slot_weights(self, weight: Array) -> Array:
        return np.bincount(self.slot, weight, self.n_slots)


def _groups(sample: Sample) -> Iterator[tuple[Entry, Exit, Array]]:
    later = sample.ageless | ((sample.age > 0) & ~sample.running)
    entry = 2 * sample.running.view(np.int8) + later.view(np.int8)
    code = 3 * entry + sample.ended.view(np.int8) + sample.banded.view(np.int8)
    for value in range(code.max(initial=0) + 1):
        rows = np.flatnonzero(code == value)
        if len(rows):
            yield Entry(value // 3), Exit(value % 3), rows


def _equal_rows(columns: list[Array], X: Array | None, rows: Array) -> tuple[Array, Array] | None:
    """One position per distinct row and each row's number; None if ties are too few to pay."""

    def distinct(pick: slice) -> tuple[Array, Array]:
        keys = [column[pick] for column in columns] + ([] if X is None else list(X[rows[pick]].T))
        order = np.argsort(keys[0]) if len(keys) == 1 else np.lexsort(keys)
        first = heads(*(key[order] for key in keys))
        number = np.empty(len(order), np.intp)
        number[order] = np.cumsum(first) - 1
        return order[first], number

    probe = slice(None, None, 1 + len(rows) // 512)
    lengths = np.sort(columns[0][probe])
    if heads(lengths).sum() >= 0.8 * len(lengths):
        return None
    if (X is not None or len(columns) > 1) and len(distinct(probe)[0]) >= 0.8 * len(lengths):
        return None
    return distinct(slice(None))


def row_log_likelihoods(dist: Distribution, sample: Sample, period: float | None = None) -> Array:
    """Each row's log-likelihood under a distribution, or under one distribution per row."""
    values = np.empty(len(sample))
    with np.errstate(all="ignore"):
        for group in GroupedRows(sample, period, collapse=False).groups:
            values[group.rows] = group.evaluate(Curves(dist[group.rows]))[0]
    # A row that enters beyond the distribution's end point is 0 / 0, and as impossible as any
    # other.
    return np.where(np.isnan(values), -np.inf, values)


def log_entries(dist: Distribution, sample: Sample, period: float | None) -> Array:
    """The log of what each row's likelihood is divided by: how readily an interval is seen so."""
    age = np.where(sample.running, 0.0, sample.age)
    if period is None:
        started = np.where(age > 0, dist._logsf(age), 0.0)
    else:
        before = np.maximum(np.rint(age / period) - 1, 0) * period
        started = dist._log_band(before, np.array(period))
    return np.where(sample.running, dist._logmean(), started)
