"""Rows on two clocks at once: the calendar, and the time since the unit's last event."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.hazards.product_limit import rank_rows
from sklearn_window._engine.hazards.risk_sets import Runs
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array

MAX_BINS = 500
_MAX_CELLS = 100_000_000
_PIECE = 4096


@dataclass(frozen=True)
class Fleet(Sample):
    """Rows with what only models in calendar time ask of them."""

    unit_label: Array | None = None
    stratum: Array | None = None  # Codes from 0.
    stratum_label: Array | None = None


def as_fleet(sample: Sample) -> Fleet:
    return sample if isinstance(sample, Fleet) else Fleet(**vars(sample))


def calendar(sample: Sample) -> tuple[Array, Array]:
    assert sample.start is not None and sample.stop is not None
    return sample.start, sample.stop


def quantile_edges(whole: Sample, n_bins: int) -> Array:
    """Inner edges at quantiles of whole gaps, merged where ties would leave a bin without any."""
    if not len(whole):
        return np.empty(0)
    distinct, rank = rank_times(whole.total, whole.tolerance)
    edges = weighted_quantile(distinct[rank], whole.weight, np.arange(1, n_bins) / n_bins)
    below = np.searchsorted(distinct, edges, side="right")
    return edges[heads(below) & (below < len(distinct))]


def bin_of(gaps: Array, tolerance: Array, edges: Array) -> Array:
    """Bins are (edge, next edge], up to rounding."""
    return np.searchsorted(edges, gaps - tolerance)


def least_ages(sample: Sample) -> Array:
    """Each row's age; where unknown, how long the unit has been seen without a restart."""
    start, _ = calendar(sample)
    order = sample.in_time_order()
    closes = np.zeros(len(sample)) if sample.window_stop is None else sample.window_stop
    head = heads(sample.clusters[order], sample.ageless[order], closes[order])
    since = np.empty(len(sample))
    since[order] = start[order][head][np.cumsum(head) - 1]
    return np.where(sample.ageless, start - since, sample.age)


def usable_rows(sample: Fleet, edges: Array, unknown_age: str) -> Fleet:
    """The rows, or parts of rows, that have a bin under this treatment of unknown ages."""
    if unknown_age == "drop":
        return sample.take(~sample.ageless)
    if unknown_age == "separate" or not len(edges):
        return sample
    return _join_last_bin(sample, edges[-1])


def _join_last_bin(sample: Fleet, last_edge: float) -> Fleet:
    """Rows of unknown age enter once they are known to be older than the last edge."""
    start, _ = calendar(sample)
    age = least_ages(sample)
    wait = np.where(sample.ageless, np.maximum(last_edge - age, 0.0), 0.0)
    joined = replace(sample, start=start + wait, age=age + wait, duration=sample.duration - wait)
    return joined.take(joined.duration > 2 * sample.tolerance)


def gap_origins(sample: Sample, edges: Array) -> Array:
    """The calendar time at which each row's gap began."""
    if len(sample) * (len(edges) + 1) > _MAX_CELLS:
        raise ValueError(
            f"{len(sample):,} rows in {len(edges) + 1} bins exceed the limit of {_MAX_CELLS:,} "
            "row-bins. Lower n_bins."
        )
    return calendar(sample)[0] - sample.age


def crossings(sample: Sample, edges: Array) -> Array:
    """The calendar time at which each row's age passes each edge, as edges x rows."""
    return edges[:, None] + gap_origins(sample, edges)


def event_runs(sample: Fleet, edges: Array, separate: bool = False) -> tuple[Runs, Array]:
    """Runs over the distinct event times, and those times. Each stratum has times of its own.

    With `separate`, rows of unknown age lie in a further bin.
    """
    tolerance, origin = sample.tolerance, gap_origins(sample, edges)
    rows = rank_rows(*calendar(sample), sample.ended, tolerance)
    cuts = np.empty((len(sample), len(edges) + 2 + separate), np.int32)
    cuts[:, 0], cuts[:, len(edges) + 1 :] = rows.first, rows.last[:, None]
    order = np.argsort(origin, kind="stable") if len(edges) else np.arange(0)
    for first in range(0, len(order), _PIECE):  # Sorted keys in small pieces are searched faster.
        own = order[first : first + _PIECE]
        found = np.searchsorted(rows.times, edges[:, None] + origin[own] + tolerance[own], "right")
        cuts[own, 1 : len(edges) + 1] = np.clip(found, rows.first[own], rows.last[own]).T
    if separate:
        cuts[sample.ageless, :-1] = rows.first[sample.ageless, None]
    ended, times, strata = np.flatnonzero(sample.ended), rows.times, None
    if sample.stratum is not None:
        shift = sample.stratum.astype(np.int64) * len(times)
        kept = np.unique(shift[ended] + rows.last[ended] - 1)
        order = np.argsort(shift + rows.first)
        for column in cuts.T:
            column[order] = np.searchsorted(kept, (shift + column)[order])
        strata, times = kept // len(times), times[kept % len(times)]
    bins = (cuts[ended, 1:-1] < cuts[ended, -1:]).sum(axis=1)
    return Runs(cuts, len(times), ended, cuts[ended, -1] - np.intp(1), bins, strata), times


def members(codes: Array | None, count: int) -> dict[int, Array]:
    """The positions that hold each code. Without codes, all `count` positions hold 0."""
    if codes is None:
        return {0: np.arange(count)}
    order = np.argsort(codes, kind="stable")
    first = np.flatnonzero(heads(codes[order]))
    return dict(zip(codes[order[first]].tolist(), np.split(order, first[1:]), strict=True))


def period_runs(
    sample: Fleet, edges: Array, events: Runs, times: Array, n_periods: Callable[[int], int]
) -> Runs:
    """Runs over periods of the calendar that each hold about as many event times.

    `n_periods` gives the number of periods for a stratum with so many times.
    """
    start, stop = calendar(sample)
    inner = np.fmin(np.fmax(crossings(sample, edges), start), stop)
    cuts = np.column_stack([start, inner.T, stop])
    if events.cuts.shape[1] > cuts.shape[1]:
        cuts = np.column_stack([np.where(sample.ageless[:, None], start[:, None], cuts), stop])
    places, stretch, done = np.zeros_like(cuts), np.empty(len(times), np.intp), 0
    rows_of = members(sample.stratum, len(sample))
    for stratum, own in members(events.strata, len(times)).items():
        rows, count = rows_of[stratum], min(n_periods(len(own)), len(own))
        first = own[np.arange(1, count) * len(own) // count]
        between = (times[first - 1] + times[first]) / 2
        bounds = np.concatenate([[start[rows].min()], between, [stop[rows].max()]])
        places[rows] = done + np.interp(cuts[rows], bounds, np.arange(count + 1))
        stretch[own], done = done + np.searchsorted(first, own, side="right"), done + count
    return Runs(places, done, events.event_rows, stretch[events.event_periods], events.event_bins)
