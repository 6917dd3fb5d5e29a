"""The builder for rows that come as a start and a stop."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads, latest_before
from sklearn_window._helpers.rounding import difference, slack_of
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._windows import (
    Windows,
    clip_to_windows,
    refuse_overlaps,
    window_slack,
)


def from_spans(
    start: Any,
    stop: Any = None,
    *,
    duration: Any = None,
    window_start: Any = 0,
    window_stop: Any,
    window: Any = None,
    state: Any = None,
    unit: Any = None,
    allow_overlap: bool = False,
    drop_outside: bool = False,
    keep_age: bool = False,
    unknown: Any = None,
    fill_state: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table from spans in time, in the order and with the index given.

    A span is clipped to its window, and is censored at each edge that it reaches.

    Parameters
    ----------
    start, stop : array or Series
        Numbers or dates. A stop is exclusive: the moment the next span could start.
    duration : array or Series, optional
        Give this or `stop`.
    window_start, window_stop : scalar, array, mapping by window id, or "first" and "last"
        "first" and "last" take each window's edges from its own spans, which suits a record
        that is labelled from end to end.
    window : array or scalar, optional
        The window of each span. Without it every span has a window of its own.
    state : array or scalar, optional
        The state of each span, kept as a column.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas, such as "s" or "D".
    allow_overlap : bool, default False
        Let a window hold several items at once, such as the patients on a ward.
    drop_outside : bool, default False
        Leave out spans that lie wholly outside their window.
    keep_age : bool, default False
        Trust a start before the window as the true onset, and record the age it implies.
    unknown : label or list of labels, optional
        States in which nothing could be seen. They are left out and break the window, so their
        neighbours become censored.
    fill_state : label, optional
        Add rows in this state for the time that no span covers, in empty windows too. The
        result is then sorted and has a new index.
    """
    if (stop is None) == (duration is None):
        raise ValueError("Give either stop or duration, and not both.")
    if (unknown is not None or fill_state is not None) and (state is None or allow_overlap):
        raise ValueError("unknown and fill_state need state=, and spans that do not overlap.")
    columns = Columns(unit, start=start, stop=stop, duration=duration, window=window, state=state)
    begin, end, length = _read_ends(columns)
    windows = Windows(
        columns,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
    )
    opens, all_opens = windows.edge("window_start", begin)
    closes, all_closes = windows.edge("window_stop", end)
    windows.require_order(opens, closes, windows.codes)
    slack = window_slack(opens, closes, begin, end)
    outside = (end <= opens + slack) | (begin >= closes - slack)
    if not drop_outside:
        remedy = "The span lies outside its window. Pass drop_outside=True to leave it out."
        columns.refuse(outside, "start", remedy)
    if windows.named and not allow_overlap:
        remedy = "If a window may hold several items at once, pass allow_overlap=True."
        seen = np.where(outside, np.inf, begin), np.where(outside, -np.inf, end - slack)
        refuse_overlaps(columns, "start", windows.codes, *seen, remedy)
    parts = {"start": begin, "stop": end, "duration": length, "opens": opens, "closes": closes}
    spans = pd.DataFrame({**parts, "code": windows.codes}, index=columns.index, copy=False)
    if state is not None:
        spans["state"] = columns.labels("state")
    if fill_state is None:
        spans = spans.assign(**windows.sampling())
    if outside.any():
        spans = spans[~outside]
    if fill_state is not None:
        spans = _fill(spans, all_opens, all_closes, fill_state)
        spans = spans.assign(**windows.sampling(spans["code"].to_numpy()))
    if unknown is not None:
        spans = _break_at(spans, unknown if isinstance(unknown, list | tuple) else [unknown])
    if not len(spans):
        raise ValueError("The table would be empty: no span lies inside its window.")
    begin, end, length, opens, closes = (spans[name].to_numpy() for name in parts)
    return clip_to_windows(
        begin,
        end,
        opens,
        closes,
        duration=length,
        origin=columns.clock.origin,
        index=spans.index,
        window=windows.ids.array[spans["code"].to_numpy()] if windows.named else None,
        state=None if state is None else spans["state"].array,
        age=_ages(begin, opens, closes) if keep_age else None,
        **{name: spans[name].array for name in ("subject", "survey_weight") if name in spans},
    )


def _read_ends(columns: Columns) -> tuple[Array, Array, Array]:
    begin = columns.positions("start")
    if "stop" in columns:
        name, end = "stop", columns.positions("stop")
        length = difference(end, begin)
    else:
        name, length = "duration", columns.lengths("duration")
        columns.refuse(~np.isfinite(length), name, "It must be finite. Correct or drop the row.")
        end = begin + length
    slack = slack_of(0.0, begin, end) if "stop" in columns else 0.0
    columns.refuse(length < -slack, name, "The span stops before its start. Correct the row.")
    remedy = "The span has length zero. If stops are inclusive, add one step; else drop the row."
    columns.refuse(length <= slack, name, remedy)
    return begin, end, length


def _ages(begin: Array, opens: Array, closes: Array) -> Array:
    """A start at the very edge was cut by the recording, and so tells no age."""
    age, slack = difference(opens, begin), window_slack(opens, closes, begin)
    return np.select([age > slack, age < -slack], [age, 0.0], np.nan)


def _fill(spans: pd.DataFrame, all_opens: Array, all_closes: Array, state: Any) -> pd.DataFrame:
    """Add a span in `state` before each span, after each window's last, and in empty windows."""
    spans = spans.sort_values(["code", "opens", "start"])
    head = heads(spans["code"].to_numpy(), spans["opens"].to_numpy())
    since = np.maximum(latest_before(spans["stop"].to_numpy(), head), spans["opens"].to_numpy())
    last = spans[np.roll(head, -1)]
    empty = np.setdiff1d(np.arange(len(all_opens)), spans["code"])
    edges = {"code": empty, "opens": all_opens[empty], "closes": all_closes[empty]}
    pieces = [
        spans.assign(start=since, stop=spans["start"].array),
        last.assign(start=last["stop"].array, stop=last["closes"].array),
        pd.DataFrame({**edges, "start": edges["opens"], "stop": edges["closes"]}),
    ]
    gaps = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
    start, stop, opens, closes = gaps[["start", "stop", "opens", "closes"]].to_numpy().T
    gaps = gaps.assign(duration=difference(stop, start), state=state)
    gaps = gaps[stop - start > window_slack(opens, closes, start)]
    filled = pd.concat([piece for piece in (spans, gaps) if len(piece)])
    return filled.sort_values(["code", "start"], ignore_index=True)


def _break_at(spans: pd.DataFrame, unknown: Any) -> pd.DataFrame:
    """Shrink each span's window to the stretch between unknown spans, and drop those."""
    hidden = spans["state"].isin(unknown).to_numpy()
    if not hidden.any():
        found = spans["state"].unique()[:20].tolist()
        raise ValueError(f"unknown={unknown!r} matches no span. The states are {found}.")
    start, stop, opens, closes = spans[["start", "stop", "opens", "closes"]].to_numpy().T.copy()
    code = spans["code"].to_numpy()
    order = np.lexsort((start, code))
    for edge, ends, rows, sign in (opens, stop, order, 1), (closes, start, order[::-1], -1):
        nearest = latest_before(np.where(hidden, sign * ends, -np.inf)[rows], heads(code[rows]))
        edge[rows] = sign * np.maximum(sign * edge[rows], nearest)
    return spans.assign(opens=opens, closes=closes)[~hidden]
