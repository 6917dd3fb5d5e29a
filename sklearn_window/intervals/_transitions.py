"""Builders for logs with one row per change: of the state, or between START and STOP."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import difference
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._placing import (
    find_unknown,
    table_of_spans,
    time_order,
    window_tolerance,
)
from sklearn_window.intervals._types import ByRow, ByWindow, Unit
from sklearn_window.intervals._values import check_switches, column_type, warn_spellings
from sklearn_window.intervals._windows import Windows


class _Log:
    """The rows of a log, each with its time, its window and that window's edges, and its state."""

    def __init__(self, columns: Columns, drop_outside: bool, **given: ByWindow | None) -> None:
        check_switches(drop_outside=drop_outside)
        self.columns, self.windows = columns, Windows(columns, drop_outside, **given)
        self.code, self.time = self.windows.codes, columns.positions("time")
        self.opens, self.closes = (e[self.code] for e in self.windows.common_edges(self.time))
        self.tolerance = window_tolerance(self.opens, self.closes)
        self.state = np.zeros(len(columns), int)
        if "state" in columns:
            remedy = "For time in which the state was not known, give a label and pass unknown=."
            columns.refuse(pd.isna(columns.raw("state")), "state", remedy)
            self.state, found = pd.factorize(pd.Series(columns.raw("state")))
            warn_spellings(found, "state")

    def refuse(self, rows: Array, remedy: str) -> None:
        bad = np.zeros(len(self.time), bool)
        bad[rows] = True
        self.columns.refuse(bad, "time", remedy)

    def refuse_outside(self, rows: Array) -> None:
        outside = np.zeros(len(self.time), bool)
        outside[rows] = True
        self.windows.refuse_outside(outside, "time", self.opens, self.closes)

    def table(self, rows: Array, start: Array, stop: Array, unknown: object) -> pd.DataFrame:
        """The table of spans, each of which has the window, state and label of one of `rows`."""
        if unknown is not None and "state" not in self.columns:
            raise ValueError("unknown needs state=.")
        seen = np.minimum(stop, self.closes[rows]) - np.maximum(start, self.opens[rows])
        keep = np.flatnonzero(seen > self.tolerance[rows])
        keep = keep[time_order(self.code[rows[keep]], start[keep])]
        rows, start, stop = rows[keep], start[keep], stop[keep]
        parts = {"start": start, "stop": stop, "duration": difference(stop, start)}
        parts.update(opens=self.opens[rows], closes=self.closes[rows], code=self.code[rows])
        states = self.columns.raw("state") if "state" in self.columns else self.state
        parts["hidden"] = find_unknown(states, unknown)[rows]
        if "state" in self.columns:
            parts["state"] = states[rows]
        parts.update(self.windows.sampling(self.code[rows]))
        return table_of_spans(pd.DataFrame(parts, self.columns.index[rows]), self.windows)


def from_transitions(
    time: ByRow,
    state: ByRow,
    *,
    window_stop: ByWindow,
    window: ByRow | None = None,
    window_start: ByWindow = "first",
    unknown: object = None,
    unit: Unit = None,
    drop_outside: bool = False,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
) -> pd.DataFrame:
    """A table from a log of changes of state, sorted by window and time.

    Each state lasts until another is logged, so a row that repeats the state changes nothing.

    Parameters
    ----------
    time : column
        When each state began, in any order: numbers or dates.
    state : column
        The state from that time on.
    window_stop : scalar, column, mapping by window id, or "last"
        When observation ended; the last state is cut there. With "last", each window's last row
        only marks its end.
    window : column or scalar, optional
        The window of each row. By default the log is one window.
    window_start : scalar, column, mapping by window id, or "first", default "first"
        When observation began. With "first", the first row reports a state that was already
        running. Rows before a given start only say which state was running then. A first row
        after it counts as a true change, and the time before that row gives no row.
    unknown : label or list of labels, optional
        States in which nothing could be seen. They are left out and break the window, so their
        neighbours become censored.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas, such as "s" or "D".
    drop_outside : bool, default False
        Leave out rows after their window's end, or whose window a mapping of edges does not list.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window. Errors, folds and resamples go by it.
    survey_weight : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing.

    Returns
    -------
    DataFrame
        The interval table of all states, which stand in the column `state`. Each row has the
        index label of the change that began it.

    See Also
    --------
    from_toggles : For START and STOP rows.
    from_signal : For a state that is reported at regular times.

    Examples
    --------
    >>> from sklearn_window.intervals import from_transitions
    >>> y = from_transitions([0, 3, 4, 9], ["up", "down", "down", "up"], window_stop=10)
    >>> y[["duration", "censoring", "state"]]
       duration censoring state
    0       3.0        lc    up
    1       6.0        nc  down
    3       1.0        rc    up
    """
    if state is None:
        raise ValueError("state is None. Give the state from each time on, or use from_events.")
    log = _Log(
        Columns(unit, time=time, state=state, window=0 if window is None else window),
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
    )
    if not drop_outside:
        log.refuse_outside(log.time > log.closes + log.tolerance)
    order = time_order(log.code, log.time)
    changes = heads(log.code[order], log.state[order])
    at_once = ~heads(log.code[order]) & (
        np.diff(log.time[order], prepend=0) <= log.tolerance[order]
    )
    remedy = (
        "Another row gives this window another state at the same time. Keep the one that holds "
        "from then on, as with drop_duplicates([window, time], keep='last')."
    )
    log.refuse(order[changes & at_once], remedy)
    rows = order[changes]
    is_last = np.roll(heads(log.code[rows]), -1)
    stop = np.where(is_last, log.closes[rows], np.roll(log.time[rows], -1))
    return log.table(rows, log.time[rows], stop, unknown)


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
        does not list.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window. Errors, folds and resamples go by it.
    survey_weight : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing.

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
    log = _Log(
        Columns(
            unit, time=time, starts=starts, state=state, window=0 if window is None else window
        ),
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
    )
    order, is_start, head = _pair(log)
    at, is_last = log.time[order], np.roll(head, -1)
    leads = is_start | head
    rows = order[leads]
    start = np.where(is_start, at, np.minimum(log.opens[order], at))[leads]
    stop = np.where(is_last, np.maximum(log.closes[order], at), np.roll(at, -1))
    stop = np.where(is_start, stop, at)[leads]
    tolerance = log.tolerance[rows]
    if not drop_outside:
        log.refuse_outside(
            rows[(stop < log.opens[rows] - tolerance) | (start > log.closes[rows] + tolerance)]
        )
    return log.table(rows, start, stop, unknown)


def _pair(log: _Log) -> tuple[Array, Array, Array]:
    """The rows by window, state and time; which are STARTs; and where each series begins."""
    columns = log.columns
    if (
        "starts" in columns
        and column_type(columns.given["starts"], "starts", columns.index) == "text"
    ):
        remedy = (
            "Give True for a START and False for a STOP. Keep only the rows of these two kinds, "
            "and pass starts=(column == 'START')."
        )
        columns.refuse(np.ones(len(columns), bool), "starts", remedy)
    is_start, series = (
        columns.flags("starts"),
        log.code * (log.state.max(initial=0) + 1) + log.state,
    )
    order = time_order(series, log.time)
    head = heads(series[order])
    tied = ~head & (np.diff(log.time[order], prepend=0) <= log.tolerance[order])
    as_given = order
    # At one moment, a STOP comes before a START: one span follows another.
    order = order[time_order(np.cumsum(~tied), is_start[order])]
    is_start, follows = is_start[order], np.roll(is_start[order], 1)
    # A START and its STOP at one moment would then pass for a span before and a span after.
    alone = tied & np.roll(head, 1) & np.roll(head, -1) & (order != as_given)
    remedy = (
        "Rows of one window and state must alternate between START and STOP, and a span cannot "
        "have length zero. Add the missing row or drop the extra one. If the log holds several "
        "behaviours or individuals, tell them apart with state= or window=."
    )
    log.refuse(order[alone | (~head & (is_start == follows))], remedy)
    return order, is_start, head
