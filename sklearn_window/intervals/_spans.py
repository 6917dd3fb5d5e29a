"""The builder for rows that come as a start and a stop."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import keyed
from sklearn_window._helpers.rounding import difference, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import is_column
from sklearn_window.intervals._placing import (
    PARTS,
    fill,
    find_unknown,
    next_start,
    refuse_overlaps,
    table_of_spans,
    window_tolerance,
)
from sklearn_window.intervals._types import ByRow, ByWindow, Length, Unit
from sklearn_window.intervals._values import check_switches, warn_spellings
from sklearn_window.intervals._windows import Windows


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
        does not list.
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
        The person or sampling unit behind the window. Errors, folds and resamples go by it.
    survey_weight : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing.

    Returns
    -------
    DataFrame
        The interval table, with positions and window edges.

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
    """
    check_switches(
        allow_overlap=allow_overlap,
        drop_outside=drop_outside,
        keep_age=keep_age,
        still_running=still_running,
    )
    if (stop is None) == (duration is None):
        raise ValueError("Give either stop or duration, and not both.")
    if (unknown is not None or fill_state is not None) and state is None:
        raise ValueError("unknown and fill_state need state=.")
    if fill_state is not None and (allow_overlap or is_column(fill_state)):
        raise ValueError("fill_state must be one label, and needs spans that do not overlap.")
    columns = Columns(unit, start=start, stop=stop, duration=duration, window=window, state=state)
    windows = Windows(
        columns,
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
    )
    reach = columns.clock.step(tolerance, "tolerance", closed="left")
    name, code = "duration" if stop is None else "stop", windows.codes
    begin, end, length = _read_ends(columns, name, still_running)
    opens, all_opens = windows.edge("window_start", begin)
    closes, all_closes = windows.edge("window_stop", end)
    windows.require_order(opens, closes, code)
    remedy = "The span has not ended, and neither has its window. Give window_stop as a time."
    columns.refuse(np.isinf(end) & np.isinf(closes), name, remedy)
    rounding = window_tolerance(opens, closes, begin, np.minimum(end, closes))
    if reach:
        moved = _meet(code, begin, end, opens, closes, reach + rounding, allow_overlap)
        length = np.where((moved[0] == begin) & (moved[1] == end), length, difference(*moved[::-1]))
        begin, end = moved
    remedy = "The span has length zero. If stops are inclusive, add one step; else drop the row."
    columns.refuse(
        length <= (0.0 if stop is None else rounding_tolerance(0.0, begin, end)), name, remedy
    )
    outside = (end <= opens + rounding) | (begin >= closes - rounding)
    if not drop_outside:
        windows.refuse_outside(outside, "start", opens, closes)
    parts = dict(zip(PARTS, (begin, end, length, opens, closes), strict=True), code=code)
    if state is not None:
        parts["state"] = columns.labels("state")
        warn_spellings(parts["state"], "state")
    parts["hidden"] = find_unknown(parts.get("state", code), unknown)
    if windows.named and not allow_overlap:
        remedy = (
            "If a window may hold several items at once, pass allow_overlap=True. If the spans "
            "should only touch, pass tolerance=; if one marks time out of view, pass unknown=."
        )
        free = outside | parts["hidden"]
        seen = np.where(free, np.inf, begin), np.where(free, -np.inf, end - rounding)
        refuse_overlaps(columns, "start", code, *seen, remedy)
    if not reach and len(code):
        _warn_near_misses(parts, rounding, windows.named, fill_state is not None)
    sampling = windows.sampling() if fill_state is None else {}
    spans = pd.DataFrame(parts | sampling, index=columns.index, copy=False)
    if outside.any():
        spans = spans[~outside]
    if fill_state is not None:
        spans = fill(spans, all_opens, all_closes, fill_state)
        spans = spans.assign(**windows.sampling(spans["code"].to_numpy()))
    return table_of_spans(spans, windows, keep_age=keep_age, tolerance=reach)


def _read_ends(columns: Columns, name: str, still_running: bool) -> tuple[Array, Array, Array]:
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
    columns.refuse(length < -rounding, name, "The span stops before its start. Correct the row.")
    return begin, end, length


def _meet(
    code: Array, begin: Array, end: Array, opens: Array, closes: Array, reach: Array, many: bool
) -> tuple[Array, Array]:
    """Starts and stops, moved to what lies within `reach` of them."""
    target = np.minimum(next_start(code, begin, end), closes)
    for edge in target, opens:
        with np.errstate(invalid="ignore"):
            meets = (np.abs(edge - end) <= reach) & (edge > begin)
        end = np.where(meets, edge, end)
    # Of spans that follow each other, only the first in view can have been running at the edge.
    record = np.unique(keyed(code, opens), return_inverse=True)[1]
    first = np.full(len(code), np.inf)
    np.minimum.at(first, record, np.where(end > opens, begin, np.inf))
    meets = (np.abs(begin - opens) <= reach) & (end > opens) & (many | (begin == first[record]))
    begin = np.where(meets, opens, begin)
    return np.where((np.abs(begin - closes) <= reach) & (end > closes), closes, begin), end


def _usual_miss(gaps: Array, rounding: float, length: float) -> float:
    """The size of the gaps, if most are tiny, or most are one short step of a clock; else 0."""
    gaps = np.sort(gaps[np.isfinite(gaps)])
    if not len(gaps) or (usual := gaps[len(gaps) // 2]) <= rounding:
        return 0.0
    same = np.count_nonzero(np.abs(gaps - usual) <= rounding)
    is_step = same >= max(4, len(gaps) / 2) and usual <= length / 5
    return usual if is_step or usual <= length / 100 else 0.0


def _warn_near_misses(parts: dict[str, Array], rounding: Array, named: bool, filled: bool) -> None:
    """Warn where spans that just fail to meet would be taken as whole, or be filled between."""
    begin, end, length, opens, closes = (parts[name] for name in PARTS)
    hidden, widest = parts["hidden"], rounding.max()
    room = np.concatenate([begin - opens, closes - np.minimum(end, np.finfo(float).max)])
    nearest = np.min(room, where=room > widest, initial=np.inf)
    matters = filled or hidden.any()
    typical = np.median(np.minimum(length, closes - opens))
    if not matters and nearest > typical / 5:
        return
    miss = 0.0
    if named:
        following = next_start(parts["code"], begin, end)
        gaps = following - np.minimum(end, np.finfo(float).max)
        miss = _usual_miss(gaps, widest, typical)
        if not miss and hidden.any():
            before = np.isin(keyed(parts["code"], following), keyed(parts["code"], begin)[hidden])
            miss = _usual_miss(gaps[before | hidden], widest, typical)
        if not (matters or nearest <= 1.5 * miss):
            miss = 0.0
    for side in room.reshape(2, -1):
        # No span reaches this edge, but several end at the same short distance from it.
        least = side.min()
        if widest < least <= typical / 100 and np.count_nonzero(side <= least + widest) >= 3:
            miss = max(miss, least)
    if miss:
        warn(
            f"Spans miss each other, or their window's edge, by about {miss:.3g}. A span that "
            "misses an edge or an unknown span counts as whole, not as censored, and fill_state "
            f"fills every gap. If they should meet, pass tolerance={1.5 * miss:.3g}."
        )
