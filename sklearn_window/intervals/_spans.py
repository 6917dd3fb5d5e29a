"""The builder for rows that come as a start and a stop."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.rounding import count_steps, difference, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import is_column
from sklearn_window.intervals._near_misses import (
    close_gaps,
    warn_near_misses,
    warn_unlabelled_edges,
)
from sklearn_window.intervals._periods import floor_column, require_whole_periods, set_period
from sklearn_window.intervals._placing import (
    PARTS,
    Spans,
    fill,
    find_unknown,
    refuse_overlaps,
    table_of_spans,
    window_tolerance,
)
from sklearn_window.intervals._truncation import read_min_duration
from sklearn_window.intervals._types import ByRow, ByWindow, Length, Unit
from sklearn_window.intervals._values import check_switches, warn_spellings
from sklearn_window.intervals._windows import RESTARTING_IDS, Windows

_BACKWARDS = "The span stops before its start. Correct the row."
_NOT_ENDED = (
    "The span had not ended when its window closed, but ended_only=True says that such spans are "
    "not listed. If they all are, leave ended_only out. Otherwise correct window_stop."
)
_STILL_RUNNING = (
    "a missing stop, and pass still_running=True. If the records list only the spans that had "
    "ended, pass ended_only=True"
)
_ZERO_LENGTH = (
    "The span has length zero. If the times are dates, or name other whole periods, pass period= "
    "(1, with unit='D'). If a stop is the last frame of its span, add "
    "one frame to every stop. If the row is a mistake, drop it."
)


def from_spans(
    start: ByRow,
    stop: ByRow | None = None,
    *,
    duration: ByRow | None = None,
    window_start: ByWindow = 0,
    window_stop: ByWindow,
    window: ByRow | None = None,
    state: ByRow | None = None,
    unit: Unit = None,
    allow_overlap: bool = False,
    drop_outside: bool = False,
    keep_age: bool = False,
    unknown: object = None,
    fill_state: object = None,
    tolerance: Length = 0,
    still_running: bool = False,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
    period: Length | None = None,
    ended_only: bool = False,
    min_duration: Length | None = None,
) -> pd.DataFrame:
    """A table from spans in time, in the order and with the index given.

    A span is clipped to its window, and is censored at each edge that it reaches.

    Parameters
    ----------
    start, stop : column
        Numbers or dates. A stop is exclusive: the moment the next span could start. A stop of
        inf, or in the year 9999, has not come yet.
    duration : column, optional
        Give this or `stop`.
    window_start, window_stop : scalar, column, mapping by window id, or "first" and "last"
        "first" and "last" take each window's edges from its own spans, which suits a record
        that is labelled from end to end.
    window : column or scalar, optional
        The window of each span. Without it every span has a window of its own.
    state : column or scalar, optional
        The state of each span, kept as a column.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas, such as "s" or "D".
    allow_overlap : bool, default False
        Let a window hold several items at once, such as the patients on a ward.
    drop_outside : bool, default False
        Leave out spans that lie wholly outside their window, or whose window a mapping of edges
        does not list. The table's `attrs["left_out"]` gives their positions.
    keep_age : bool, default False
        Trust a start before the window as the true onset, and record the age it implies.
    unknown : label or list of labels, optional
        States in which nothing could be seen. They are left out and break the window, so their
        neighbours become censored. A span that one of them overlaps is cut there, and may give
        two rows with one index label.
    fill_state : label, optional
        Add rows in this state for the time that no span covers, in empty windows too. The
        result is then sorted and has a new index.
    tolerance : float or timedelta, default 0
        A stop this near the start of a later span moves to it, and an end this near its window's
        edge moves to the edge. Use it when spans that should meet miss by a tick of the clock.
    still_running : bool, default False
        Read a missing stop or duration as a span that outlasted its window.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.
    period : float, timedelta or str, optional
        For spans recorded by date: 1 with `unit="D"`. A time then names the whole period that
        holds it, counted from `window_start`, and the edges are the first and the last period
        watched. A span is censored only if it starts before the first or stops after the last,
        and one within a single period is kept, with the duration 0.
    ended_only : bool, default False
        The records list a span only if it had ended by `window_stop`, as a register of discharges
        does. The time that was left becomes the column `truncation_upper`.
    min_duration : float or timedelta, optional
        The records lack every span that is shorter than this, which becomes the column
        `truncation_lower`. A shorter whole span is an error. One that an edge makes shorter is
        left out, and counted in the table's `attrs["n_left_out"]`.

    Returns
    -------
    DataFrame
        The interval table, with positions and window edges. With `period`, a duration counts the
        boundaries between periods that the span covers, such as the midnights of a stay. A cut
        row thus reaches one period beyond the inclusive edge, and the column `span_period` holds
        the period.

    See Also
    --------
    from_toggles : For a START row and a STOP row per span.
    from_transitions : For one row per change of state.
    merge_gaps : Joins spans that touch or lie close.

    Examples
    --------
    >>> from sklearn_window.intervals import from_spans
    >>> y = from_spans([0, 2, 5], [1, 4, 8], window="clip", window_stop=6)
    >>> y[["duration", "censoring", "start", "stop"]]
       duration censoring  start  stop
    0       1.0        lc    0.0   1.0
    1       2.0        nc    2.0   4.0
    2       1.0        rc    5.0   6.0
    >>> stays = from_spans([0, 3, 6], [2, 3, 9], window_start=1, window_stop=7, period=1)
    >>> stays.duration.tolist(), stays.censoring.tolist()
    ([2.0, 0.0, 2.0], ['lc', 'nc', 'rc'])
    """
    check_switches(
        allow_overlap=allow_overlap,
        drop_outside=drop_outside,
        keep_age=keep_age,
        still_running=still_running,
        ended_only=ended_only,
    )
    if (stop is None) == (duration is None):
        raise ValueError("Give either stop or duration, and not both.")
    if (unknown is not None or fill_state is not None) and state is None:
        raise ValueError("unknown and fill_state need state=.")
    if fill_state is not None and (allow_overlap or is_column(fill_state)):
        raise ValueError("fill_state must be one label, and needs spans that do not overlap.")
    if period is not None and fill_state is not None:
        raise ValueError(
            "fill_state cannot be used with period, since whole periods do not tell whether spans "
            "that touch have a gap between them. Give the gaps as spans of their own."
        )
    if ended_only and (unknown is not None or fill_state is not None):
        raise ValueError(
            "unknown and fill_state cannot be used with ended_only, since the records lack the "
            "spans that were cut. Give each stretch in view its own window_start and window_stop."
        )
    columns = Columns(unit, start=start, stop=stop, duration=duration, window=window, state=state)
    windows = Windows(
        columns,
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
        survey_stratum=survey_stratum,
    )
    step = set_period(columns.clock, period)
    max_miss = columns.clock.step(tolerance, "tolerance", closed="left")
    if step and max_miss:
        raise ValueError("Give either period or tolerance: whole periods cannot miss by a tick.")
    name = "duration" if stop is None else "stop"
    begin, end, length = _read_ends(columns, name, still_running, step)
    opens, all_opens = windows.edge("window_start", None if step else begin)
    closes, all_closes = windows.edge("window_stop", None if step else end)
    windows.require_order(opens, closes, windows.codes, step)
    remedy = "The span has not ended, and neither has its window. Give window_stop as a time."
    columns.refuse(np.isinf(end) & np.isinf(closes), name, remedy)
    rounding = window_tolerance(opens, closes, begin, np.minimum(end, closes))
    parts = dict(zip(PARTS, (begin, end, length, opens, closes), strict=True), code=windows.codes)
    if least := read_min_duration(columns.clock, min_duration, step):
        parts |= {"truncation_lower": np.full(len(begin), least), "row": np.arange(len(begin))}
    if state is not None:
        parts["state"] = columns.labels("state")
        warn_spellings(parts["state"], "state")
    parts["hidden"] = find_unknown(parts.get("state", windows.codes), unknown)
    if step:
        parts = _in_periods(parts, windows, name, step, rounding)
    else:
        parts = close_gaps(parts, max_miss, allow_overlap) if max_miss else parts
        nothing = 0.0 if stop is None else rounding_tolerance(0.0, begin, end)
        columns.refuse(parts["duration"] <= nothing, name, _ZERO_LENGTH)
    outside = parts["stop"] <= parts["opens"] + rounding
    outside |= parts["start"] >= parts["closes"] - rounding
    if not drop_outside:
        windows.refuse_outside(outside, "start", opens, closes)
    columns.leave_out(outside)
    if ended_only:
        columns.refuse(~outside & (parts["stop"] > closes + rounding), name, _NOT_ENDED)
    if windows.named and not allow_overlap:
        _refuse_overlaps(parts, windows, outside, step / 2 if step else rounding)
    uses_neighbours = max_miss or unknown is not None or windows.has_edge_from_rows()
    if uses_neighbours and len(windows.ids) > 1 and windows.reused_ids().any():
        warn(f"{RESTARTING_IDS} As it is, their spans are placed in one window.")
    if step:
        _warn_clipped(parts, step, ended_only)
    elif max_miss and not ended_only:
        warn_unlabelled_edges(parts)
    elif not ended_only:
        warn_near_misses(parts, windows.named, fill_state is not None)
    sampling = windows.sampling() if fill_state is None else {}
    spans = pd.DataFrame(parts | sampling, index=columns.index, copy=False)
    if outside.any():
        spans = spans[~outside]
    if fill_state is not None:
        spans = fill(spans, all_opens, all_closes, fill_state)
        spans = spans.assign(**windows.sampling(spans["code"].to_numpy()))
    return table_of_spans(
        spans, windows, keep_age=keep_age, tolerance=max_miss, period=step, ended_only=ended_only
    )


def _read_ends(columns: Columns, name: str, still_running: bool, step: float) -> tuple[Array, ...]:
    """Each span's start, stop and length, where `name` is the column that says how it ends."""
    remedy = "If the span was already running when its window opened, give the window's start."
    begin = columns.positions("start", remedy)
    given = columns.times(name) if name == "stop" else columns.lengths(name)
    if still_running:
        given = np.where(np.isnan(given), np.inf, given)
    remedy = (
        "If the span was still running when its window closed, pass still_running=True. Leaving "
        "such spans out would make the distribution look too short."
    )
    columns.refuse(np.isnan(given), name, remedy)
    end, length = (given, difference(given, begin)) if name == "stop" else (begin + given, given)
    rounding = rounding_tolerance(0.0, begin, end) if name == "stop" else 0.0
    # A stop given as a date may come before a start with a time of day; see `_in_periods`.
    columns.refuse(length < -rounding - step, name, _BACKWARDS)
    return begin, end, length


def _in_periods(spans: Spans, windows: Windows, name: str, step: float, rounding: Array) -> Spans:
    """The spans between the beginnings of periods, in windows that reach one period further."""
    begin, end, length, opens, closes = (spans[part] for part in PARTS)
    require_whole_periods(windows, opens, closes, windows.codes, step)
    if name == "duration":
        remedy = f"With period={step:g}, it is the stop's period less the start's: a whole number."
        off = count_steps(np.nan_to_num(length, posinf=0.0), step, rounding)[1]
        windows.columns.refuse(off, name, remedy)
    begin = floor_column(windows, "start", begin, opens, step, rounding)
    end = floor_column(windows, name, end, opens, step, rounding)
    windows.columns.refuse(end < begin, name, _BACKWARDS)
    length = step * np.rint((end - begin) / step)
    return spans | dict(zip(PARTS, (begin, end, length, opens - step, closes + step), strict=True))


def _refuse_overlaps(
    spans: Spans, windows: Windows, outside: Array, allowed: Array | float
) -> None:
    """Raise where spans in view overlap by more than `allowed`."""
    free = outside | spans["hidden"]
    # A span within one period comes before a longer one that starts in that period.
    start = np.where(free, np.inf, spans["start"] - (spans["duration"] == 0) * allowed / 2)
    until = np.where(free, -np.inf, spans["stop"] - allowed)
    remedy = (
        "If a window may hold several items at once, pass allow_overlap=True. If the spans should "
        "only touch, pass tolerance=; if one marks time out of view, pass unknown=."
    )
    if windows.reused_ids().any():
        remedy = f"{RESTARTING_IDS} {remedy}"
    refuse_overlaps(windows.columns, "start", windows.codes, start, until, remedy)


def _warn_clipped(spans: Spans, step: float, ended_only: bool) -> None:
    """Warn if spans pile up in an edge's period and none goes beyond: they were cut beforehand."""
    begin, end, _, opens, closes = (spans[name] for name in PARTS)
    n_periods = (closes - opens) / step - 1
    if not len(begin) or np.isinf(n_periods).all():
        return
    expected = np.sum(1 / n_periods)
    sides = {
        "start in the first": (begin - opens, "their true start, or any earlier one"),
        "stop in the last": (closes - end, _STILL_RUNNING),
    }
    if ended_only:
        del sides["stop in the last"]
    for where, (room, remedy) in sides.items():
        count = np.count_nonzero(room < 1.5 * step)
        if room.min() > step / 2 and 3 * expected + 4 < count < len(room):
            warn(
                f"{count:,} spans {where} period watched, and none goes beyond it. With period=, "
                "they count as not censored there. If they were cut at that edge, give them "
                f"{remedy}."
            )
            return
