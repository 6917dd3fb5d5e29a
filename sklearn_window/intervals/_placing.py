"""Spans on their windows' time lines: order, overlaps, gaps and unseen time.

Spans are held as the columns `PARTS`, the window's `code`, `hidden` for those in an unknown state,
the position of their `row` in the records, and whatever goes into the table unchanged.
"""

from typing import TypeAlias

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import expand_ranges, heads, keyed, latest_before
from sklearn_window._helpers.rounding import difference, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._refusals import show
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._truncation import find_short_rows
from sklearn_window.intervals._values import to_label_list
from sklearn_window.intervals._windows import SAMPLING, Windows

PARTS = ("start", "stop", "duration", "opens", "closes")
Spans: TypeAlias = dict[str, Array]


def window_tolerance(opens: Array, closes: Array, *positions: Array) -> Array:
    return rounding_tolerance(closes - opens, opens, closes, *positions)


def time_order(code: Array, time: Array) -> Array:
    """Positions by code, then by time, then as given. Most records come sorted."""
    rising = np.diff(code)
    if np.all((rising > 0) | ((rising == 0) & (time[1:] >= time[:-1]))):
        return np.arange(len(code))
    return np.lexsort((time, code))


def refuse_overlaps(
    columns: Columns, name: str, window: Array, start: Array, until: Array, remedy: str
) -> None:
    """Raise where a row starts before an earlier row of its window is over, at `until`."""
    order = time_order(window, start)
    head = heads(window[order])
    clash = start[order] < latest_before(until[order], head)
    if clash.any():
        bad = np.zeros(len(start), bool)
        bad[order[clash]] = True
        row = int(np.argmax(bad))
        earlier = order[: int(np.argmax(order == row))]
        other = earlier[(window[earlier] == window[row]) & (until[earlier] > start[row])][-1]
        where = show(columns.raw("window")[row])
        first = f"The first of these overlaps row {show(columns.index[other])} in window {where}."
        columns.refuse(bad, name, f"{first} {remedy}")


def find_unknown(states: Array, unknown: object) -> Array:
    """The rows in a state in which nothing could be seen."""
    if unknown is None:
        return np.zeros(len(states), bool)
    wanted = to_label_list(unknown, "unknown")
    hidden = pd.Series(states, copy=False).isin(wanted).to_numpy()
    if not hidden.any():
        found = pd.Series(states).unique()[:20].tolist()
        raise ValueError(
            f"unknown={wanted!r} matches no state. The states are {found}. Correct it, or leave "
            "it out."
        )
    return hidden


def fill(spans: pd.DataFrame, all_opens: Array, all_closes: Array, state: object) -> pd.DataFrame:
    """Add a span in `state` before each span, after each window's last, and in empty windows."""
    spans = spans.sort_values(["code", "opens", "start"])
    head = heads(spans["code"].to_numpy(), spans["opens"].to_numpy())
    since = np.maximum(latest_before(spans["stop"].to_numpy(), head), spans["opens"].to_numpy())
    last = spans.assign(start=np.maximum(since, spans["stop"].to_numpy()))[np.roll(head, -1)]
    empty = np.setdiff1d(np.arange(len(all_opens)), spans["code"])
    edges = {"code": empty, "opens": all_opens[empty], "closes": all_closes[empty]}
    pieces = [
        spans.assign(start=since, stop=spans["start"].array),
        last.assign(stop=last["closes"].array),
        pd.DataFrame({**edges, "start": edges["opens"], "stop": edges["closes"]}),
    ]
    gaps = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
    start, stop, opens, closes = gaps[["start", "stop", "opens", "closes"]].to_numpy().T
    gaps = gaps.assign(duration=difference(stop, start), state=state, hidden=False)
    gaps = gaps.drop(columns=["row", "truncation_lower"], errors="ignore")  # No record lists them.
    gaps = gaps[stop - start > window_tolerance(opens, closes, start)]
    filled = pd.concat([piece for piece in (spans, gaps) if len(piece)])
    return filled.sort_values(["code", "start"], ignore_index=True)


def _seen_stretches(hidden: pd.DataFrame, n_windows: int) -> tuple[Array, Array]:
    """Where the stretches between hidden spans begin and end, as sorted (window, time) keys."""
    # A last hidden span at infinity closes each window's last stretch.
    code = np.append(hidden["code"], np.arange(n_windows))
    start, stop = (np.append(hidden[k], np.full(n_windows, np.inf)) for k in ("start", "stop"))
    order = np.lexsort((start, code))
    code, start = code[order], start[order]
    since = latest_before(stop[order], heads(code))
    free = since < start
    return keyed(code[free], since[free]), keyed(code[free], start[free])


def _cut_at_hidden(spans: pd.DataFrame, tolerance: float) -> pd.DataFrame:
    """The parts of spans that were in view, each with the stretch around it as its window."""
    hidden = spans["hidden"].to_numpy(bool)
    lows, highs = _seen_stretches(spans[hidden], spans["code"].max() + 1)
    spans = spans[~hidden]
    code = spans["code"].to_numpy()
    start, stop, _, opens, closes = (spans[name].to_numpy() for name in PARTS)
    first = np.searchsorted(highs, keyed(code, start), side="right")
    row, stretch = expand_ranges(first, np.maximum(np.searchsorted(lows, keyed(code, stop)), first))
    low, high = lows.imag[stretch], highs.imag[stretch]
    start, stop, opens, closes = start[row], stop[row], opens[row], closes[row]
    rounding = window_tolerance(opens, closes, start)
    opens, closes = np.maximum(opens, low), np.minimum(closes, high)
    seen = np.minimum(stop, closes) - np.maximum(start, opens)
    is_cut = (start < low - rounding) | (stop > high + rounding)
    keep = (seen > rounding + tolerance * is_cut) | (start == stop)  # Within one period.
    return spans.iloc[row].assign(opens=opens, closes=closes)[keep]


def table_of_spans(
    spans: pd.DataFrame,
    windows: Windows,
    *,
    keep_age: bool = False,
    tolerance: float = 0.0,
    period: float = 0.0,
    ended_only: bool = False,
) -> pd.DataFrame:
    """The table of spans that reach into their windows, broken where they are `hidden`."""
    if spans["hidden"].any():
        spans = _cut_at_hidden(spans, tolerance)
    if not len(spans):
        raise ValueError("The table would be empty: no span was seen inside its window.")
    start, stop, duration, opens, closes = (spans[name].to_numpy() for name in PARTS)
    table = clip_to_windows(
        start,
        stop,
        opens,
        closes,
        duration,
        True,
        False,
        windows.columns.clock.origin,
        spans.index,
        window=windows.ids.array[spans["code"].to_numpy()] if windows.named else None,
        state=spans["state"].array.copy() if "state" in spans else None,
        age=_ages(start, opens, closes, period) if keep_age else None,
        span_period=np.full(len(spans), period) if period else None,
        **{
            name: spans[name].array.copy()
            for name in (*SAMPLING, "truncation_lower")
            if name in spans
        },
    )
    if ended_only:  # A span that stops at the very edge has ended too.
        time_left = difference(closes - period, np.maximum(start, opens))
        table["censoring"] = table["censoring"].replace({"rc": "nc", "dc": "lc"})
        table["truncation_upper"] = np.maximum(time_left, table["duration"].to_numpy())
    if "truncation_lower" in table:
        rows = spans["row"].fillna(0).to_numpy(int)
        short = find_short_rows(table, windows.columns.index[rows])
        windows.columns.leave_out(rows[short])
        table = table[~short].copy()
    return windows.columns.report(table)


def _ages(begin: Array, opens: Array, closes: Array, period: float) -> Array:
    """An exact start at the very edge was cut by the recording, and so tells no age."""
    age, rounding = difference(opens, begin), window_tolerance(opens, closes, begin)
    return np.select([age > rounding, age < period - rounding], [age, 0.0], np.nan)


def clip_to_windows(
    start: Array,
    stop: Array,
    opens: Array,
    closes: Array,
    duration: Array,
    ended: Array | bool = True,
    running: Array | bool = False,
    origin: float = 0.0,
    index: pd.Index | None = None,
    **more: Array | None,
) -> pd.DataFrame:
    """The table of spans cut to their windows. A span that reaches an edge is censored there."""
    rounding = window_tolerance(opens, closes, start)
    left, right = start <= opens + rounding, stop >= closes - rounding
    inside = (start >= opens - rounding) & (stop <= closes + rounding)
    start, stop = np.where(left, opens, start), np.where(right, closes, stop)
    return make_table(
        np.where(inside, duration, difference(stop, start)),
        ended & ~right,
        running | left,
        index,
        **more,
        start=start + origin,
        stop=stop + origin,
        window_start=opens + origin,
        window_stop=closes + origin,
    )
