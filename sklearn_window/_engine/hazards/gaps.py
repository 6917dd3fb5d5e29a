"""Rows on two clocks at once: the calendar, and the time since the unit's last event."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.hazards.product_limit import rank_rows
from sklearn_window._engine.hazards.risk_sets import Runs
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array

MAX_BINS = 500
_MAX_CELLS = 100_000_000


def calendar(sample: Sample) -> tuple[Array, Array]:
    assert sample.start is not None and sample.stop is not None
    return sample.start, sample.stop


def quantile_edges(whole: Sample, n_bins: int) -> Array:
    """Inner edges at quantiles of whole gaps, merged where ties would leave a bin without any."""
    if n_bins == 1 or not len(whole):
        return np.empty(0)
    distinct, rank = rank_times(whole.total, whole.slack)
    edges = weighted_quantile(distinct[rank], whole.weight, np.arange(1, n_bins) / n_bins)
    below = np.searchsorted(distinct, edges, side="right")
    return edges[heads(below) & (below < len(distinct))]


def bin_of(gaps: Array, slack: Array, edges: Array) -> Array:
    """Bins are (edge, next edge], up to rounding."""
    return np.searchsorted(edges, gaps - slack)


def least_ages(sample: Sample) -> Array:
    """Each row's age; where unknown, how long the unit has been seen without a restart."""
    start, _ = calendar(sample)
    order = sample.in_time_order()
    closes = np.zeros(len(sample)) if sample.window_stop is None else sample.window_stop
    head = heads(sample.blocks[order], sample.ageless[order], closes[order])
    since = np.empty(len(sample))
    since[order] = start[order][head][np.cumsum(head) - 1]
    return np.where(sample.ageless, start - since, sample.age)


def join_last_bin(sample: Sample, last_edge: float) -> Sample:
    """Rows of unknown age enter once they are known to be older than the last edge."""
    start, _ = calendar(sample)
    age = least_ages(sample)
    wait = np.where(sample.ageless, np.maximum(last_edge - age, 0.0), 0.0)
    joined = replace(sample, start=start + wait, age=age + wait, duration=sample.duration - wait)
    return joined.take(joined.duration > 2 * sample.slack)


def _crossings(sample: Sample, edges: Array) -> Array:
    """The calendar time at which each row's age passes each edge, as edges x rows."""
    if len(sample) * (len(edges) + 1) > _MAX_CELLS:
        raise ValueError(
            f"{len(sample):,} rows in {len(edges) + 1} bins exceed the limit of {_MAX_CELLS:,} "
            "row-bins. Lower n_bins."
        )
    return edges[:, None] + (calendar(sample)[0] - sample.age)


def event_runs(sample: Sample, edges: Array) -> tuple[Runs, Array]:
    """Runs over the distinct event times, and those times."""
    slack = sample.slack
    rows = rank_rows(*calendar(sample), sample.ended, slack)
    order = np.argsort(calendar(sample)[0] - sample.age)  # Sorted keys are searched much faster.
    cuts = np.empty((len(sample), len(edges) + 2), np.int32)
    cuts[order, 1:-1] = np.searchsorted(
        rows.times, (_crossings(sample, edges) + slack)[:, order], side="right"
    ).T
    cuts[:, 0], cuts[:, -1] = rows.first, rows.last
    np.clip(cuts, rows.first[:, None], rows.last[:, None], out=cuts)
    ended = np.flatnonzero(sample.ended)
    bins = (cuts[ended, 1:-1] < cuts[ended, -1:]).sum(axis=1)
    return Runs(cuts, len(rows.times), ended, rows.last[ended] - 1, bins), rows.times


def period_runs(sample: Sample, edges: Array, events: Runs, times: Array, n_periods: int) -> Runs:
    """Runs over stretches of the calendar that each hold about as many event times."""
    start, stop = calendar(sample)
    n_periods = min(n_periods, len(times))
    first = np.arange(1, n_periods) * len(times) // n_periods
    bounds = np.concatenate([[start.min()], (times[first - 1] + times[first]) / 2, [stop.max()]])
    cuts = np.column_stack([start, np.clip(_crossings(sample, edges), start, stop).T, stop])
    places = np.interp(cuts, bounds, np.arange(n_periods + 1))
    periods = np.searchsorted(first, events.event_periods, side="right")
    return Runs(places, n_periods, events.event_rows, periods, events.event_bins)
