"""The builder for logs of START and STOP rows."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._log import Log
from sklearn_window.intervals._near_misses import (
    close_gaps,
    warn_near_misses,
    warn_unlabelled_edges,
)
from sklearn_window.intervals._placing import time_order
from sklearn_window.intervals._refusals import name_rows
from sklearn_window.intervals._truncation import read_min_duration
from sklearn_window.intervals._types import ByRow, ByWindow, Length, Unit
from sklearn_window.intervals._values import column_type


def from_toggles(
    time: ByRow,
    starts: ByRow,
    *,
    window_start: ByWindow,
    window_stop: ByWindow,
    window: ByRow | None = None,
    state: ByRow | None = None,
    unit: Unit = None,
    unknown: object = None,
    drop_outside: bool = False,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
    tolerance: Length = 0,
    unpaired: str = "raise",
    min_duration: Length | None = None,
) -> pd.DataFrame:
    """A table from START and STOP rows, as behaviour-coding tools export them.

    Within each window and state, a START is paired with the next STOP. A first STOP ends a span
    that was already running, and a last START begins one that is cut by the window's end.
    Different states may overlap. A state that ran throughout a window has no row in such a log:
    add a START at the window's start.

    Parameters
    ----------
    time : column
        When each row happened, in any order: numbers or dates.
    starts : column of bool
        True for a START and False for a STOP, as in `log.status == "START"`. Leave rows of any
        other kind, such as point events, out of the log.
    window_start, window_stop : scalar, column or mapping by window id
        When observation began and ended.
    window : column or scalar, optional
        The window of each row. By default the log is one window.
    state : column or scalar, optional
        The behaviour that each row starts or stops, kept as a column.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas, such as "s" or "D".
    unknown : label or list of labels, optional
        States in which nothing could be seen, such as "out of view". They are left out and break
        the window: spans are cut and censored there.
    drop_outside : bool, default False
        Leave out spans that lie wholly outside their window, or whose window a mapping of edges
        does not list. The table's `attrs["left_out"]` gives their positions.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.
    tolerance : float or timedelta, default 0
        A stop this near the start of a later span moves to it, and an end this near an unknown
        span or its window's edge moves there. Use it when spans that should meet miss by a tick
        of the clock.
    unpaired : {"raise", "drop"}, default "raise"
        What to do with a START that another START follows, a STOP that follows a STOP, and a span
        of length zero. "drop" leaves those rows out with a warning, and lists their positions in
        the table's `attrs["left_out"]`.
    min_duration : float or timedelta, optional
        The records lack every span that is shorter than this, which becomes the column
        `truncation_lower`. A shorter whole span is an error. One that an edge makes shorter is
        left out, and counted in the table's `attrs["n_left_out"]`.

    Returns
    -------
    DataFrame
        The interval table, sorted by window and time. Each row has the index label of its START,
        or of its STOP if it has no START.

    See Also
    --------
    from_spans : For rows that hold both a start and a stop.
    from_transitions : For states that exclude each other, with one row per change.

    Examples
    --------
    >>> from sklearn_window.intervals import from_toggles
    >>> y = from_toggles([2, 3, 7, 9], [False, True, False, True], window_start=0, window_stop=10)
    >>> y[["duration", "censoring"]]
       duration censoring
    0       2.0        lc
    1       4.0        nc
    3       1.0        rc
    """
    check_choice("unpaired", unpaired, ("raise", "drop"))
    window = 0 if window is None else window
    columns = Columns(unit, time=time, starts=starts, state=state, window=window)
    log = Log(
        columns,
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
        survey_stratum=survey_stratum,
    )
    max_miss = columns.clock.step(tolerance, "tolerance", closed="left")
    is_start, series = _read_starts(columns), log.code * (log.state.max(initial=0) + 1) + log.state
    order = _alternating_rows(log, series, is_start, max_miss)
    _report_unpaired(columns, ~log.marked(order), unpaired)

    at, is_start, head = log.time[order], is_start[order], heads(series[order])
    is_last, leads = np.roll(head, -1), is_start | head
    start = np.where(is_start, at, np.minimum(log.opens[order], at))[leads]
    stop = np.where(is_last, np.maximum(log.closes[order], at), np.roll(at, -1))
    spans = log.spans(order[leads], start, np.where(is_start, stop, at)[leads], unknown)
    if max_miss:
        spans = close_gaps(spans, max_miss, overlap=True)
        warn_unlabelled_edges(spans)
    else:
        warn_near_misses(spans, share_windows=True)
    rounding = log.tolerance[spans["row"]]
    outside = spans["stop"] < spans["opens"] - rounding
    outside |= spans["start"] > spans["closes"] + rounding
    log.leave_outside(log.marked(order[outside[np.cumsum(leads) - 1]]))
    if least := read_min_duration(columns.clock, min_duration):
        spans["truncation_lower"] = np.full(len(start), least)
    return log.table(spans, max_miss)


def _read_starts(columns: Columns) -> Array:
    given = columns.given.get("starts")
    if given is not None and column_type(given, "starts", columns.index) == "text":
        remedy = (
            "Give True for a START and False for a STOP. Keep only the rows of these two kinds, "
            "and pass starts=(column == 'START')."
        )
        columns.refuse(np.ones(len(columns), bool), "starts", remedy)
    return columns.flags("starts")


def _alternating_rows(log: Log, series: Array, is_start: Array, max_miss: float) -> Array:
    """The rows that pair, in an order in which STARTs and STOPs alternate within each series."""
    order = time_order(series, log.time)
    if not len(order):
        return order
    starts, head = is_start[order], heads(series[order])
    gap = np.diff(log.time[order], prepend=0) - log.tolerance[order]
    # A second START just before a STOP is a span that overlaps the last one by a tick.
    late = ~starts & np.roll(starts & ~head, 1) & np.roll(starts, 2) & (gap <= max_miss)
    new_moment = head | ((gap > 0) & ~late)
    first, moment = np.flatnonzero(new_moment), np.cumsum(new_moment) - 1

    # Within a running span, a STOP and a START at one moment end it and begin the next. Outside
    # one, they are a span of length zero. The other moments of the series tell which it is.
    net = np.sign(np.bincount(moment, 2.0 * starts - 1))
    running = net < 0
    if len(first) < len(order):
        change = pd.Series(np.where(net == 0, np.nan, net)).groupby(series[order[first]])
        before = change.ffill().groupby(series[order[first]]).shift().fillna(-change.bfill())
        running = np.where(before.isna(), ~starts[first], before > 0)
    keeps_start, keeps_stop = (net > 0) | (running & (net == 0)), (net < 0) | running
    rows = time_order(moment, starts)
    moment, starts = moment[rows], starts[rows]
    keep = heads(moment, starts) & np.where(starts, keeps_start[moment], keeps_stop[moment])
    order, starts = order[rows[keep]], starts[keep]

    # Of STARTs in a row the last has the STOP, and of STOPs in a row the first has the START.
    opens_run = heads(series[order], starts)
    return order[np.where(starts, np.roll(opens_run, -1), opens_run)]


def _report_unpaired(columns: Columns, rows: Array, unpaired: str) -> None:
    if unpaired == "raise":
        remedy = (
            "Rows of one window and state must alternate between START and STOP, and a span cannot "
            "have length zero. If the log holds several behaviours or individuals, tell them apart "
            "with state= or window=. Otherwise add the missing row, or pass unpaired='drop' to "
            "leave such rows out."
        )
        columns.refuse(rows, "time", remedy)
    elif rows.any():
        columns.leave_out(rows)
        warn(
            f"Left out {rows.sum():,} of {len(rows):,} rows that do not pair or that give a span "
            f"of length zero: {name_rows(rows, columns.index, 'time', columns.raw('time'))}. To "
            "see them, use log.iloc[y.attrs['left_out']]."
        )
