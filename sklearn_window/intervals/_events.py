"""Builders for repeated events: the gaps between them, with their place in the calendar."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import expand_ranges, heads, keyed, latest_before
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.rounding import count_steps, difference, slack_of
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns, as_series, to_flags
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._windows import (
    Windows,
    refuse_overlaps,
    window_slack,
)


def from_events(
    time: Any,
    *,
    window: Any,
    window_start: Any,
    window_stop: Any,
    resume: Any = None,
    starts_at_event: Any = False,
    resets: Any = None,
    unit: Any = None,
    age_from: str = "event",
    merge_overlaps: bool = False,
    drop_outside: bool = False,
    period: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table of the gaps between each unit's events, sorted by unit and time.

    Covariates by unit line up as `covariates.loc[y.window]`.

    Parameters
    ----------
    time : array or Series
        When the events happened, in any order: numbers, dates, or (with `unit`) date strings
        that can be read in only one way.
    window : array or scalar
        The unit of each event.
    window_start, window_stop : scalar, array or mapping by unit
        When each unit was watched. **Use a mapping if some units had no event**: it is the only
        way to name them, and leaving them out makes gaps look shorter.
    resume : array, optional
        When the unit was back at risk after each event.
    starts_at_event : bool, default False
        Whether observation begins with an event. If not, the first gap has an unknown age.
    resets : mapping by unit, Series indexed by unit, DataFrame or array, optional
        Times that restart the gap clock instead of the unit's own events, such as treatments.
        They may lie before the window. A DataFrame has the columns `window` and `time`; a plain
        array applies to every unit.
    unit : str or timedelta, optional
        The unit in which to count dates, such as "D".
    age_from : {"event", "resume"}, default "event"
        Whether the gap clock restarts at the event, so that a row's age is the time out for
        repair, or only when the unit is back at risk.
    merge_overlaps : bool, default False
        Count repeated events, and events during a repair, as part of one outage.
    drop_outside : bool, default False
        Leave out events outside their window.
    """
    check_choice("age_from", age_from, ("event", "resume"))
    columns = Columns(unit, time=time, window=0 if window is None else window, resume=resume)
    failed = columns.positions("time")
    back = columns.positions("resume") if resume is not None else failed
    windows = Windows(
        columns,
        window_start=window_start,
        window_stop=window_stop,
        starts_at_event=starts_at_event,
        subject=subject,
        survey_weight=survey_weight,
    )
    opens, closes = (_edge_by_unit(windows, columns, n) for n in ("window_start", "window_stop"))
    step = 0.0 if period is None else columns.clock.step(period, "period")
    windows.require_order(opens, closes + step, np.arange(len(opens)))
    if np.isinf(closes).any():
        raise ValueError("window_stop is inf. Give the time at which observation ended.")
    unit_slack, code = window_slack(opens, closes), windows.codes
    slack = unit_slack[code]
    if step:
        remedy = "With period, it names the last period, a whole number of them after window_start."
        refuse_rows(
            count_steps(closes - opens, step, unit_slack)[1],
            windows.ids,
            "window_stop",
            closes + columns.clock.origin,
            remedy,
        )
        failed, back = (_floor(times, opens[code], step, slack) for times in (failed, back))
    columns.refuse(back < failed - slack, "resume", "A unit cannot resume before its event.")
    outside = (failed < opens[code] - slack) | (failed > closes[code] + slack)
    if not drop_outside:
        remedy = "The event lies outside its window. Pass drop_outside=True to leave it out."
        columns.refuse(outside, "time", remedy)
    if not merge_overlaps and not (step and resume is None):
        remedy = (
            "They repeat an event, or fall during the repair after one. If the log is kept by "
            "date, pass period= (1, with unit='D') and fit with that resolution. If the times are "
            "exact, pass merge_overlaps=True to count each such cluster as one outage."
        )
        # Repeats within a period are one event, and so is a relapse in the period of the repair.
        reach = back - slack if step else back + slack
        seen = np.where(outside, np.inf, failed), np.where(outside, -np.inf, reach)
        if step:
            again = pd.Series(keyed(code, failed)).duplicated().to_numpy()
            seen = np.where(again, np.inf, seen[0]), seen[1]
        refuse_overlaps(columns, "time", code, *seen, remedy)
    fresh = windows.by_window("starts_at_event", to_flags)
    opens = opens - step * ~fresh  # A row is at risk from the period after its start.
    # An outage that began before the window still keeps the unit from being at risk in it.
    keep = ~outside | ((failed < closes[code]) & (back > opens[code] + slack))
    code, failed, back = _outages(code[keep], failed[keep], back[keep], slack[keep])

    # Each unit has one row before its first outage, and one after each outage.
    owner = np.concatenate([np.arange(len(opens)), code])
    order = np.argsort(owner, kind="stable")
    known = np.where(fresh, opens, np.nan)
    owner, start = owner[order], np.concatenate([opens, back])[order]
    zero = np.concatenate([known, failed if age_from == "event" else back])[order]
    ended = ~np.roll(heads(owner), -1)
    stop = np.where(ended, np.roll(np.concatenate([opens, failed])[order], -1), closes[owner])
    # An event in the last period is followed by a cut row of one frame.
    at_risk = stop - start + step * (~ended & (start - zero < step / 2)) > unit_slack[owner]
    owner, start, stop, ended, zero = (a[at_risk] for a in (owner, start, stop, ended, zero))
    if resets is not None:
        marks = _read_resets(resets, windows, columns, unit_slack)
        if step:
            of = marks.real[1:].astype(int)
            marks.imag[1:] = _floor(marks.imag[1:], opens[of], step, unit_slack[of])
            marks = np.unique(marks)
        row, start, stop, last, zero = _split_at(marks, owner, start, stop, unit_slack[owner])
        owner, ended = owner[row], ended[row] & last
        zero = np.fmax(zero, known[owner])
    origin = columns.clock.origin
    more = {"window": windows.ids.array[owner], **windows.sampling(owner)}
    if step:
        start, stop = start + step * (start - zero > step / 2), stop + step * ~ended
        more["event_period"] = np.full(len(owner), step)
    return _gap_table(start, stop, ended, zero, opens[owner], closes[owner] + step, origin, **more)


def _floor(times: Array, opens: Array, step: float, slack: Array) -> Array:
    """The start of the period that holds each time."""
    return opens + step * np.floor((times - opens + slack) / step)


def _edge_by_unit(windows: Windows, columns: Columns, name: str) -> Array:
    by_row, by_unit = windows.edge(name)
    remedy = "It differs from another row of the same unit. Give each unit one value."
    refuse_rows(by_row != by_unit[windows.codes], columns.index, name, by_row, remedy)
    return by_unit


def _outages(code: Array, failed: Array, back: Array, slack: Array) -> tuple[Array, Array, Array]:
    """Events in order, with those that overlap merged."""
    order = np.lexsort((failed, code))
    code, failed, back = code[order], failed[order], np.maximum(back, failed)[order]
    first = np.flatnonzero(failed >= latest_before(back + slack[order], heads(code)))
    return code[first], failed[first], np.maximum.reduceat(back, first)


def _read_resets(resets: Any, windows: Windows, columns: Columns, slack: Array) -> Array:
    """The distinct resets as sorted (unit, time) keys, after a sentinel."""
    if isinstance(resets, pd.DataFrame) and {"window", "time"} <= set(resets):
        resets = resets.set_index("window")["time"]
    elif isinstance(resets, Mapping):
        resets = pd.Series(dict(resets), dtype=object).explode().dropna().infer_objects()
    series = as_series(resets, "resets")
    times = columns.clock.positions(series, "resets", series.index)
    refuse_rows(~np.isfinite(times), series.index, "resets", times, "Times must be finite.")
    if isinstance(resets, pd.Series):
        code = windows.ids.get_indexer(series.index)
        remedy = "Its label is no known unit. Name units without events in a window_stop mapping."
        refuse_rows(code < 0, series.index, "resets", series.array, remedy)
    else:
        code, times = np.repeat(np.arange(len(slack)), len(times)), np.tile(times, len(slack))
    code, times, _ = _outages(code, times, times, slack[code])
    return keyed(np.append(-1, code), np.append(0.0, times))


def _split_at(
    marks: Array, owner: Array, start: Array, stop: Array, slack: Array
) -> tuple[Array, ...]:
    """Cut rows at resets: each piece's row, start, stop, whether it is last, and its reset."""
    low = np.searchsorted(marks, keyed(owner, start + slack), side="right")
    high = np.maximum(np.searchsorted(marks, keyed(owner, stop - slack)), low)
    row, after = expand_ranges(low, high + 1)
    before, last = marks[after - 1], after == high[row]
    return (
        row,
        np.where(after == low[row], start[row], before.imag),
        np.where(last, stop[row], marks[np.minimum(after, len(marks) - 1)].imag),
        last,
        np.where(before.real == owner[row], before.imag, np.nan),
    )


def _gap_table(
    start: Array,
    stop: Array,
    ended: Array,
    zero: Array,
    opens: Array,
    closes: Array,
    origin: float,
    window: Any,
    index: Any = None,
    **more: Any,
) -> pd.DataFrame:
    """Rows whose gap clock read 0 at the time `zero`, which is NaN if unknown."""
    age = difference(start, zero)
    return make_table(
        difference(stop, start),
        ended,
        np.isnan(zero),
        index,
        window=window,
        age=np.where(age <= window_slack(opens, closes), 0.0, age),
        start=start + origin,
        stop=stop + origin,
        window_start=opens + origin,
        window_stop=closes + origin,
        **more,
    )


def from_start_stop(
    start: Any,
    stop: Any,
    event: Any,
    *,
    window: Any,
    starts_at_event: Any = True,
    unit: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table from counting-process rows, in the order and with the index given.

    Each row's age is the time since its unit's last event, so rows may be split wherever a
    covariate changes, and may leave out time not at risk.

    Parameters
    ----------
    start, stop : array or Series
        The row is at risk on (start, stop].
    event : array or Series
        True or 1 where the row ends with an event.
    window : array or Series
        The unit of each row.
    starts_at_event : bool, default True
        Whether a unit's first row starts its gap clock. If not, ages are unknown until the
        unit's first event.
    unit : str or timedelta, optional
        The unit in which to count dates, such as "D".
    """
    columns = Columns(unit, start=start, stop=stop, event=event, window=window)
    begin = columns.positions("start")
    end = columns.positions("stop")
    ended = columns.flags("event")
    slack = slack_of(0.0, begin, end)
    remedy = "A stop must come after its start. Correct or drop the row."
    columns.refuse(end - begin <= slack, "stop", remedy)
    windows = Windows(
        columns,
        window_start="first",
        window_stop="last",
        starts_at_event=starts_at_event,
        subject=subject,
        survey_weight=survey_weight,
    )
    opens, closes = windows.edge("window_start", begin)[0], windows.edge("window_stop", end)[0]
    remedy = "A unit is at risk in one row at a time. Correct the times or the unit ids."
    refuse_overlaps(
        columns, "start", windows.codes, begin, end - window_slack(opens, closes), remedy
    )
    order = np.lexsort((begin, windows.codes))
    fresh = windows.by_window("starts_at_event", to_flags)[windows.codes]
    zero = np.empty(len(begin))
    zero[order] = latest_before(np.where(ended, end, -np.inf)[order], heads(windows.codes[order]))
    zero = np.where(zero > -np.inf, zero, np.where(fresh, opens, np.nan))
    origin, ids = columns.clock.origin, columns.labels("window")
    return _gap_table(
        begin, end, ended, zero, opens, closes, origin, ids, columns.index, **windows.sampling()
    )
