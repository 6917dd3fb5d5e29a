"""Tables from tables: joining nearby intervals, and cutting short windows from long records."""

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import expand_ranges, heads, keyed, latest_before
from sklearn_window._helpers.options import check_count, check_number, make_generator
from sklearn_window._helpers.rounding import count_steps, difference, rounding_tolerance
from sklearn_window._helpers.typing import Array, Seed, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import report_left_out
from sklearn_window.intervals._placing import clip_to_windows, window_tolerance
from sklearn_window.intervals._refusals import refuse, refuse_bands, refuse_bounds
from sklearn_window.intervals._table import PERIODS, as_frame, make_table, read_table
from sklearn_window.intervals._truncation import find_short_rows
from sklearn_window.intervals._values import (
    blanks_as_missing,
    check_switches,
    take_or_missing,
    to_floats,
)
from sklearn_window.intervals._windows import SAMPLING

_MAX_WINDOWS = 10_000_000
_MAX_ROWS = 50_000_000


def read_placed(y: Table, user: str) -> tuple[pd.DataFrame, Sample, Array, Array, Array, Array]:
    """A table whose rows have a place in time: its frame, sample, starts, stops and edges."""
    frame = as_frame(y)
    sample = read_table(frame, allow_states=True, resolution="any")
    missing = [name for name in ("start", "stop") if name not in frame]
    if missing:
        raise ValueError(
            f"{user} needs positions in time, but the table lacks {missing}. Build it with "
            "from_spans, from_signal or from_events."
        )
    refuse_bands(sample, f"{user} needs exact times.")
    times: dict[str, Array] = {}
    for name in ("start", "stop", "window_start", "window_stop"):
        if name in frame:
            times[name] = to_floats(frame[name], name, frame.index)
            refuse(
                sample, np.isnan(times[name]), name, times[name], f"{user} needs it in every row."
            )
        else:
            by_window = pd.Series(times[name.removeprefix("window_")]).groupby(sample.clusters)
            times[name] = by_window.transform("min" if name == "window_start" else "max").to_numpy()
    start, stop, opens, closes = times.values()
    return frame, sample, start, stop, opens, closes


def _carried(frame: pd.DataFrame, name: str, rows: Array) -> Array | None:
    return frame[name].array[rows] if name in frame else None


def _with_endings(
    table: pd.DataFrame, frame: pd.DataFrame, rows: Array, unchanged: Array
) -> pd.DataFrame:
    """Add the cause of `rows` where they still end, and their recall error where `unchanged`."""
    ended = table["censoring"].isin(["nc", "lc"]).to_numpy()
    for name, kept in ("cause", ended), ("recall_sd", ended & unchanged):
        if name in frame:
            values = blanks_as_missing(frame[name]).array
            table[name] = take_or_missing(values, np.where(kept, rows, -1))
    return table


def merge_gaps(y: Table, max_gap: float, *, trim: bool = False) -> pd.DataFrame:
    """Join the intervals of a window that are at most `max_gap` apart, as glances into tasks.

    Parameters
    ----------
    y : table
        With `window`, `start` and `stop`. With several states only `max_gap=0` is possible,
        which joins touching spans of the same state.
    max_gap : float
        In the table's unit.
    trim : bool, default False
        An interval that ends within `max_gap` of the window's edge might go on unseen. By
        default it counts as whole, as in Rootzén and Zholud's tasks, which makes the distribution
        look a little short. True shortens each window by `max_gap` at both ends, which removes that
        bias.

    Returns
    -------
    DataFrame
        Sorted by window and time. Each row has the index label of its first part and the
        `cause` of its last. A row that was joined or trimmed loses its `recall_sd`.

    See Also
    --------
    from_spans : Its `tolerance` closes the gaps between spans without joining them.

    References
    ----------
    Rootzén, H. and Zholud, D. (2015). Tail estimation for window censored processes.
    Technometrics.

    Examples
    --------
    >>> from sklearn_window.intervals import from_spans, merge_gaps
    >>> glances = from_spans([1, 2.5, 7], [2, 3, 8], window="clip", window_stop=10)
    >>> merge_gaps(glances, 1.0)[["duration", "start", "stop"]]
       duration  start  stop
    0       2.0    1.0   3.0
    2       1.0    7.0   8.0
    """
    check_switches(trim=trim)
    max_gap = check_number("max_gap", max_gap, closed="left")
    frame, sample, start, stop, opens, closes = read_placed(y, "merge_gaps")
    remedy = (
        "The intervals that this bound keeps out of the table would have joined others, so no "
        "bound holds for the result. Join the spans before any are dropped."
    )
    refuse_bounds(sample, remedy)
    if "window" not in frame:
        raise ValueError("merge_gaps joins rows within a window, but the table lacks 'window'.")
    state = np.zeros(len(sample), int) if sample.state is None else sample.state
    if max_gap > 0 and state.any():
        raise ValueError(
            "The table mixes states, and joining across a gap would swallow the other state's "
            "rows. Select one state first, or use max_gap=0."
        )
    order = np.lexsort((stop, start, closes, state, sample.clusters))
    tolerance = window_tolerance(opens, closes, stop)
    joins_until = latest_before(
        (stop + max_gap + tolerance)[order],
        heads(sample.clusters[order], state[order], closes[order]),
    )
    head = np.flatnonzero(start[order] > joins_until)
    first, end = order[head], np.maximum.reduceat(stop[order], head)
    for name, values in ("subject", sample.subject), ("survey_weight", sample.survey):
        if values is not None and heads(values[order])[start[order] <= joins_until].any():
            warn(
                f"Rows that differ in {name} were joined, and took the value of the first. To "
                "keep them apart, give them different windows."
            )
    n_parts = np.diff(head, append=len(order))
    at_end = stop[order] == np.repeat(end, n_parts)
    ended = ~np.logical_or.reduceat(at_end & ~sample.ended[order], head)
    last = order[np.maximum.reduceat(np.where(at_end, np.arange(len(order)), 0), head)]
    duration = np.where(n_parts == 1, sample.duration[first], difference(end, start[first]))
    margin = max_gap if trim else 0.0
    opens, closes = opens[first] + margin, closes[first] - margin
    room = np.minimum.reduce([end - opens, closes - start[first], closes - opens])
    inside = room > tolerance[first]
    keep = np.flatnonzero(inside)[
        np.lexsort((start[first][inside], sample.clusters[first][inside]))
    ]
    rows = first[keep]
    start, end, ended, duration = start[rows], end[keep], ended[keep], duration[keep]
    running, index = sample.running[rows], frame.index[rows]
    names = ("window", "state", *SAMPLING, *PERIODS)
    more = {name: _carried(frame, name, rows) for name in names}
    if trim:
        table = clip_to_windows(
            start, end, opens[keep], closes[keep], duration, ended, running, 0.0, index, **more
        )
    else:
        more |= {"start": start, "stop": end}
        more |= {k: _carried(frame, k, rows) for k in ("age", "window_start", "window_stop")}
        table = make_table(duration, ended, running, index, **more)
    unchanged = (n_parts[keep] == 1) & (table["duration"].to_numpy() == duration)
    return _with_endings(table, frame, last[keep], unchanged)


def _subjects(frame: pd.DataFrame) -> pd.Series:
    """Who is behind each row: its subject, or else its record."""
    records = frame["window"] if "window" in frame else pd.Series(range(len(frame)), frame.index)
    if "subject" not in frame:
        return records
    known = frame["subject"].notna().to_numpy()
    if known.all():
        return frame["subject"]
    return pd.Series(
        np.where(known, frame["subject"].astype(object), "record " + records.astype(str))
    )


def _draw_places(
    spans: Array, length: float, period: float | None, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Each new window's record, and how far into it the window opens."""
    room = np.maximum(spans - length, 0)
    if period is not None:
        period = check_number("period", period)
        if count_steps(np.array(length), period, rounding_tolerance(length))[1]:
            raise ValueError(f"length={length:g} must be a whole number of periods of {period:g}.")
        room = np.where(spans >= length, room // period + 1, 0)
    chosen = rng.choice(len(room), count, p=room / room.sum())
    offset = room[chosen] * rng.uniform(size=count)
    return chosen, offset if period is None else np.floor(offset) * period


def cut_windows(
    y: Table,
    length: float,
    *,
    n_windows: int | None = None,
    random_state: Seed = None,
    period: float | None = None,
) -> pd.DataFrame:
    """Place short windows at random on long records, and keep what they would have shown.

    Every possible position is equally likely, so windows may overlap.

    Parameters
    ----------
    y : table
        With `start` and `stop`; each of its windows is one record.
    length : float
        The new windows' length, in the table's unit.
    n_windows : int, optional
        By default as many as would fit side by side. At most ten million. Windows that catch
        nothing have no row.
    random_state : int or Generator, optional
        Seeds the windows' positions.
    period : float, optional
        For records of frames: windows then open and close between frames, so that the result can
        be fitted with `resolution=period`. A table built with `period` needs none here.

    Returns
    -------
    DataFrame
        With new `window` ids, times as on the records, the old id in `record` and the old index
        label in `source`. `subject` is the record's subject, or else the record itself, so that
        standard errors allow for windows that share one. A row whose end is cut off loses its
        `cause`, and one that is cut at either end its `recall_sd`. One that becomes shorter than
        its `truncation_lower` is left out, and counted in `attrs["n_left_out"]`.

    See Also
    --------
    sklearn_window.datasets.make_windows : Simulates windows from a distribution.

    Examples
    --------
    >>> from sklearn_window.intervals import cut_windows, from_signal
    >>> record = from_signal([1, 1, 1, 0, 0] * 20, period=0.5, state=1)
    >>> clips = cut_windows(record, 2.0, n_windows=50, period=0.5, random_state=0)
    >>> sorted(set(clips.duration))
    [0.5, 1.0, 1.5]
    """
    length = check_number("length", length)
    frame, sample, start, stop, opens, closes = read_placed(y, "cut_windows")
    refuse(sample, np.isinf(closes), "window_stop", closes, "cut_windows needs records that end.")
    remedy = (
        "The records lack the intervals that had not ended, which the new windows would have "
        "shown as cut rows. Fit the table as it is."
    )
    refuse(sample, sample.bounds[1] < np.inf, "truncation_upper", sample.bounds[1], remedy)
    _, member, record = np.unique(
        keyed(sample.clusters, opens), return_index=True, return_inverse=True
    )
    tolerance = window_tolerance(opens, closes)
    spans = (closes - opens + tolerance)[member]
    if spans.max() < length:
        raise ValueError(
            f"length={length:g} exceeds the longest record, {spans.max():g}. Shorten it."
        )
    if n_windows is None:
        n_windows = int((spans // length).sum())
    check_count("n_windows", n_windows, 1, _MAX_WINDOWS)
    if period is None:
        period = next((float(frame[name].max()) for name in PERIODS if name in frame), None)
    rng = make_generator(random_state)
    chosen, offset = _draw_places(spans, length, period, n_windows, rng)
    places = np.sort(keyed(chosen, opens[member][chosen] + offset))
    low = np.searchsorted(places, keyed(record, start - length + 2 * tolerance))
    high = np.maximum(np.searchsorted(places, keyed(record, stop - 2 * tolerance)), low)
    if (high - low).sum() > _MAX_ROWS:
        raise ValueError(
            f"These windows would hold {(high - low).sum():,} rows, over the limit of "
            f"{_MAX_ROWS:,}. Lower n_windows or length."
        )
    rows, window = expand_ranges(low, high)
    order = np.lexsort((start[rows], window))
    rows, window = rows[order], window[order]
    new_opens = places.imag[window]
    table = clip_to_windows(
        start[rows],
        stop[rows],
        new_opens,
        new_opens + length,
        duration=sample.duration[rows],
        ended=sample.ended[rows],
        running=sample.running[rows],
        window=rng.permutation(n_windows)[window],
        state=_carried(frame, "state", rows),
        record=_carried(frame, "window", rows),
        source=frame.index.to_flat_index().array[rows],
        subject=_subjects(frame).array[rows],
        origin=0.0,
        index=None,
        **{k: _carried(frame, k, rows) for k in ("survey_weight", "survey_stratum", *PERIODS)},
    )
    table = _with_endings(table, frame, rows, table["duration"].to_numpy() == sample.duration[rows])
    if "age" in frame:
        table["age"] = sample.age[rows]
        table.loc[table["start"] == table["window_start"], "age"] = np.nan
    short = np.zeros(len(table), bool)
    if sample.truncation_lower is not None:
        table["truncation_lower"] = sample.truncation_lower[rows]
        short = find_short_rows(table, frame.index[rows])
    table = table[~short].sort_values("window", kind="stable", ignore_index=True)
    return report_left_out(table, rows[short])
