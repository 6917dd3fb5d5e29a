"""The builder for repeated events: the gaps between them, with their place in the calendar."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import expand_ranges, heads, keyed, latest_before
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Table
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import (
    as_pandas,
    as_series,
    is_column,
)
from sklearn_window.intervals._marks import outage_marks, read_marks
from sklearn_window.intervals._periods import (
    floor_column,
    floor_times,
    require_whole_periods,
    set_period,
)
from sklearn_window.intervals._placing import refuse_overlaps, time_order, window_tolerance
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._start_stop import gap_table
from sklearn_window.intervals._types import ByRow, ByWindow, Length, Unit
from sklearn_window.intervals._values import check_switches, take_or_missing, to_flags
from sklearn_window.intervals._windows import Windows


def from_events(
    time: ByRow,
    *,
    window: ByRow,
    window_start: ByWindow,
    window_stop: ByWindow,
    resume: ByRow | None = None,
    starts_at_event: ByWindow = False,
    resets: Table | ByWindow | None = None,
    unit: Unit = None,
    age_from: str = "event",
    merge_overlaps: bool = False,
    drop_outside: bool = False,
    period: Length | None = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
    marks: Table | None = None,
) -> pd.DataFrame:
    """A table of the gaps between each unit's events.

    Each unit's rows are together, in the order of time. Units come in the order in which they first
    appear in `window`, and those without events come last. Covariates by unit line up as
    `covariates.loc[y.window]`.

    Parameters
    ----------
    time : column
        When the events happened, in any order: numbers, dates, or (with `unit`) text that can be
        read in only one way.
    window : column or scalar
        The unit of each event.
    window_start, window_stop : scalar, column or mapping by unit
        When each unit was watched. **Use a mapping if some units had no event**: it is the only
        way to name them, and leaving them out makes gaps look shorter.
    resume : column, optional
        When the unit was back at risk after each event.
    starts_at_event : bool, column or mapping by unit, default False
        Whether observation begins with an event. If not, the first gap has an unknown age.
    resets : mapping by unit, Series indexed by unit, frame or array, optional
        Times that restart the gap clock instead of the unit's own events, such as treatments.
        They may lie before the window. A frame has the columns `window` and `time`; a plain
        array applies to every unit.
    unit : str or timedelta, optional
        The unit in which to count dates, such as "D".
    age_from : {"event", "resume"}, default "event"
        Whether the gap clock restarts at the event, so that a row's age is the time out for
        repair, or only when the unit is back at risk.
    merge_overlaps : bool, default False
        Count repeated events, and events during a repair, as part of one outage.
    drop_outside : bool, default False
        Leave out events outside their window, or whose unit a mapping of edges does not list.
        The table's `attrs["left_out"]` gives their positions.
    period : float, timedelta or str, optional
        For a log kept by date: 1 with `unit="D"`. A time then names the whole period that holds
        it, counted from `window_start`; both edges are inclusive; and repeats within a period
        are one event. After a repair or reset the new gap is at risk from the next period.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.
    marks : frame or dict of columns, optional
        What is known of each event, row for row with `time`. Each mark gives the columns `<name>`,
        of the event that ends a row, and `previous_<name>`, of the unit's last event before it.
        They are missing where the table holds no such event. Only `previous_<name>` is known while
        the gap runs, so only it can be a covariate. Merged events take the marks of the first.

    Returns
    -------
    DataFrame
        The interval table, with ages and positions. With `period`, a duration counts the
        boundaries between periods that the gap covers, so a cut row reaches one period beyond
        the window's inclusive edge, and the column `event_period` holds the period.

    See Also
    --------
    from_start_stop : For rows that are already split into times at risk.

    Examples
    --------
    >>> from sklearn_window.intervals import from_events
    >>> y = from_events([2, 7], window="A", window_start=0, window_stop={"A": 10, "B": 10})
    >>> y[["duration", "censoring", "window"]]
       duration censoring window
    0       2.0        lc      A
    1       5.0        nc      A
    2       3.0        rc      A
    3      10.0        dc      B
    >>> marks = {"damage": [0.5, 4.0]}
    >>> y = from_events([2, 7], window="A", window_start=0, window_stop=10, marks=marks)
    >>> y[["duration", "damage", "previous_damage"]]
       duration  damage  previous_damage
    0       2.0     0.5              NaN
    1       5.0     4.0              0.5
    2       3.0     NaN              4.0
    """
    check_choice("age_from", age_from, ("event", "resume"))
    check_switches(merge_overlaps=merge_overlaps, drop_outside=drop_outside)
    columns = Columns(unit, time=time, window=0 if window is None else window, resume=resume)
    given_marks = read_marks(marks, columns)
    windows = Windows(
        columns,
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        starts_at_event=False if starts_at_event is None else starts_at_event,
        subject=subject,
        survey_weight=survey_weight,
        survey_stratum=survey_stratum,
    )
    windows.warn_unused_keys()
    clock = columns.clock
    step = set_period(clock, period)
    times = _read_times(columns)
    opens, closes = windows.common_edges(step=step)
    events, first, failed, back = _find_outages(
        windows, *times, opens, closes, step, drop_outside, merge_overlaps
    )
    code, tolerance = windows.codes[events[first]], window_tolerance(opens, closes)
    fresh = windows.by_window("starts_at_event", to_flags)
    opens = opens - step * ~fresh  # A row is at risk from the period after its start.

    # Each unit has one row before its first outage, and one after each outage.
    owner = np.concatenate([np.arange(len(opens)), code])
    order = np.argsort(owner, kind="stable")
    known = np.where(fresh, opens, np.nan)
    owner, start = owner[order], np.concatenate([opens, back])[order]
    zero = np.concatenate([known, failed if age_from == "event" else back])[order]
    ended = ~np.roll(heads(owner), -1)
    stop = np.where(ended, np.roll(np.concatenate([opens, failed])[order], -1), closes[owner])
    # An event in the last period is still followed by a cut row of one frame.
    at_risk = stop - start + step * (~ended & (start < zero + step / 2)) > tolerance[owner]
    place = np.flatnonzero(at_risk)
    owner, start, stop, ended, zero = (a[at_risk] for a in (owner, start, stop, ended, zero))
    if resets is not None:
        keys = _read_resets(resets, windows, opens, step, tolerance)
        row, start, stop, last, zero = _split_at(keys, owner, start, stop, tolerance[owner])
        owner, ended, place = owner[row], ended[row] & last, place[row]
        zero = np.fmax(zero, known[owner])
    more = windows.sampling(owner)
    if step:
        # As frames, a late entry starts at its first period at risk, and a cut row stops after
        # its last. `read_table(at_risk=True)` undoes this.
        start, stop = start + step * (start > zero + step / 2), stop + step * ~ended
        more["event_period"] = np.full(len(owner), step)
    edges, ids = (opens[owner], closes[owner] + step), windows.ids.array[owner]
    table = gap_table(start, stop, ended, zero, *edges, clock.origin, None, ids, **more)
    if given_marks:
        outage = np.append(np.maximum(order - len(opens), -1), -1)  # Before each row; -1 for none.
        for name, values in outage_marks(given_marks, columns, events, first).items():
            table[name] = take_or_missing(values, np.where(ended, outage[place + 1], -1))
            table[f"previous_{name}"] = take_or_missing(values, outage[place])
    return columns.report(table)


def _read_times(columns: Columns) -> tuple[Array, Array]:
    """When each event happened, and when its unit was back at risk."""
    remedy = (
        "If the row stands for a unit without events, leave it out and name the unit in a "
        "window_stop mapping: without such units the gaps look too short."
    )
    failed = back = columns.positions("time", remedy)
    if "resume" in columns:
        back = columns.times("resume")
        remedy = (
            "Give the window's end if the unit was still out of service then, or the event's own "
            "time if it was never out."
        )
        columns.refuse(np.isnan(back), "resume", remedy)
    return failed, back


def _find_outages(
    windows: Windows,
    failed: Array,
    back: Array,
    all_opens: Array,
    all_closes: Array,
    step: float,
    drop: bool,
    merge: bool,
) -> tuple[Array, ...]:
    """The events that matter, in order; and of each outage its first event, its start and end."""
    columns, code, exact = windows.columns, windows.codes, failed
    opens, closes = all_opens[code], all_closes[code]
    tolerance = window_tolerance(opens, closes)
    if step:
        require_whole_periods(windows, all_opens, all_closes, np.arange(len(all_opens)), step)
        failed = floor_column(windows, "time", failed, opens, step, tolerance)
        back = floor_times(back, opens, step, tolerance)
    columns.refuse(back < failed - tolerance, "resume", "A unit cannot resume before its event.")
    outside = (failed < opens - tolerance) | (failed > closes + tolerance)
    if not drop:
        windows.refuse_outside(outside, "time", opens, closes)
    if not merge:
        _refuse_repeats(windows, np.where(outside, np.inf, failed), back, tolerance, step)
    # An outage that began before the window still keeps the unit from being at risk in it.
    keep = ~outside | ((failed < opens) & (back > opens - step / 2))
    columns.leave_out(~keep)
    events = np.flatnonzero(keep)[time_order(code[keep], exact[keep])]
    first, back = _merge(code[events], failed[events], back[events], tolerance[events])
    return events, first, failed[events[first]], back


def _refuse_repeats(
    windows: Windows, failed: Array, back: Array, tolerance: Array, step: float
) -> None:
    remedy = "pass merge_overlaps=True to count each such run of events as one outage."
    if step:
        # Repeats within a period are one event, and so is a relapse in the period of the repair.
        again = pd.Series(keyed(windows.codes, failed)).duplicated().to_numpy()
        remedy = f"They fall during the repair after an event. You can {remedy}"
        until = np.where(np.isinf(failed), -np.inf, back - tolerance)
        failed = np.where(again, np.inf, failed)
    else:
        remedy = (
            "They repeat an event, or fall during the repair after one. If the log is kept by "
            "date, pass period= (1, with unit='D'). If the times are "
            f"exact, {remedy}"
        )
        until = np.where(np.isinf(failed), -np.inf, back + tolerance)
    refuse_overlaps(windows.columns, "time", windows.codes, failed, until, remedy)


def _merge(code: Array, failed: Array, back: Array, tolerance: Array) -> tuple[Array, Array]:
    """For events in order: where each run of overlapping ones begins, and when it is over."""
    back = np.maximum(back, failed)
    first = np.flatnonzero(failed >= latest_before(back + tolerance, heads(code)))
    return first, np.maximum.reduceat(back, first)


def _read_resets(
    resets: Table | ByWindow, windows: Windows, opens: Array, step: float, tolerance: Array
) -> Array:
    """The distinct resets as sorted (unit, time) keys, after a sentinel."""
    by_unit = isinstance(resets, pd.Series | Mapping)
    given = as_pandas(resets)
    if isinstance(given, pd.DataFrame) and {"window", "time"} <= set(given):
        given, by_unit = given.set_index("window")["time"], True
    elif isinstance(given, Mapping):
        lists = {
            k: as_series(v, "resets").tolist() if is_column(v) else v for k, v in given.items()
        }
        given = pd.Series(lists, dtype=object).explode().dropna().infer_objects()
    series = as_series(given, "resets")
    times = windows.columns.clock.positions(series, "resets", series.index)
    refuse_rows(~np.isfinite(times), series.index, "resets", series.array, "Times must be finite.")
    if by_unit:
        code = windows.ids.get_indexer(series.index)
        remedy = "Its label is no known unit. Name units without events in a window_stop mapping."
        refuse_rows(code < 0, series.index, "resets", series.array, remedy)
    else:
        code = np.repeat(np.arange(len(opens)), len(times))
        times = np.tile(times, len(opens))
    if step:
        times = floor_times(times, opens[code], step, tolerance[code])
    order = time_order(code, times)
    distinct = order[_merge(code[order], times[order], times[order], tolerance[code[order]])[0]]
    return keyed(np.append(-1, code[distinct]), np.append(0.0, times[distinct]))


def _split_at(
    resets: Array, owner: Array, start: Array, stop: Array, tolerance: Array
) -> tuple[Array, ...]:
    """Cut rows at resets: each piece's row, start, stop, whether it is last, and its reset."""
    low = np.searchsorted(resets, keyed(owner, start + tolerance), side="right")
    high = np.maximum(np.searchsorted(resets, keyed(owner, stop - tolerance)), low)
    row, after = expand_ranges(low, high + 1)
    before, last = resets[after - 1], after == high[row]
    return (
        row,
        np.where(after == low[row], start[row], before.imag),
        np.where(last, stop[row], resets[np.minimum(after, len(resets) - 1)].imag),
        last,
        np.where(before.real == owner[row], before.imag, np.nan),
    )
