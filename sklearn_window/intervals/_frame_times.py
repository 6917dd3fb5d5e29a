"""The times of a signal's frames: where they are found, and where frames are missing."""

import re

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._clock import Clock
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._placing import time_order
from sklearn_window.intervals._refusals import show
from sklearn_window.intervals._types import Unit
from sklearn_window.intervals._values import cell_type
from sklearn_window.intervals._windows import Windows

_WRITTEN_TIME = re.compile(
    r"^\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d:\d\d:\d\d|^(19|20)\d\d-[01]\d$"
    r"|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\b.*\d{4}",
    re.IGNORECASE,
)
# So many frames in a row, evenly spaced but not adjacent, were sampled at another rate.
_SLOW_FRAMES = 10


def _holds_times(level: pd.Index) -> bool:
    first = next(iter(as_series(level[:100], "the index").dropna()), None)
    if isinstance(first, str):
        return bool(_WRITTEN_TIME.search(first))
    return cell_type(type(first)) in ("dates", "timedeltas", "times of day")


def index_times(index: pd.Index, unit: Unit, has_windows: bool = False) -> pd.Index | None:
    """The times in an index of any kind, or None if it holds none or can have no hole."""
    levels = [index.get_level_values(j) for j in range(index.nlevels)]
    levels = [level.left if isinstance(level, pd.IntervalIndex) else level for level in levels]
    times = [level for level in levels if _holds_times(level)]
    if not times:
        return None
    if len(times) > 1 or (not has_windows and sum(level.nunique() > 1 for level in levels) > 1):
        raise ValueError(
            f"The index of values has the levels {list(index.names)}. Say which tells recordings "
            "apart and which is the time, as in window=values.index.get_level_values(0) and "
            "time=values.index.get_level_values(1)."
        )
    # Months and working days differ in length, but an index with a frequency has no hole.
    regular = isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.freq is not None
    return None if unit is None and regular and index.freq.n > 0 else times[0]


def warn_skipping_index(index: pd.Index, order: Array, code: Array) -> None:
    """Numbers in an index need not be times, but if they rise evenly and then jump, they may be."""
    level, within = index.get_level_values(-1), np.flatnonzero(~heads(code[order])[1:])
    level = level.left if isinstance(level, pd.IntervalIndex) else level
    outer = index.codes[:-1] if isinstance(index, pd.MultiIndex) else ()
    if any(np.diff(codes[order])[within].any() for codes in outer):
        warn(
            f"The index of values has the levels {list(index.names)}, but all frames of a window "
            "are taken to follow each other. If a level tells recordings apart, give it as "
            "window=values.index.get_level_values(0). If frames are missing, give their times in "
            "time=. Otherwise pass values.to_numpy()."
        )
        return
    if isinstance(level, pd.RangeIndex) or level.dtype.kind not in "iuf":
        return
    gaps = np.diff(level.to_numpy(float, na_value=np.nan)[order])[within]
    if not len(gaps) or not (least := gaps.min()) > 0:
        return
    jumps = gaps >= 1.5 * least
    if 0 < jumps.mean() <= 0.2:
        row = within[jumps.argmax()]
        warn(
            f"The index of values jumps from {show(level[order[row]])} to "
            f"{show(level[order[row + 1]])}, but the frames are taken to follow each other. If "
            "frames are missing there, give their times in time=. If not, pass values.to_numpy()."
        )


def number_frames(windows: Windows, period: float, unitless: bool) -> tuple[Array, Array, Array]:
    """The frames in order, each one's number within its window, and each window's first time.

    If the times are `unitless`, nothing relates them to the period, and their usual step is one.
    """
    columns, code = windows.columns, windows.codes
    order, zero = np.argsort(code, kind="stable"), np.zeros(len(windows.ids))
    head, steps = heads(code[order]), np.ones(len(code), np.int64)
    if "time" in columns:
        if unitless:
            columns.clock = Clock("s")
        time = columns.positions("time")
        by_time = time_order(code, time)
        gaps = np.diff(time[by_time])[~head[1:]]
        tick = float(np.quantile(gaps, 0.5, method="lower")) if unitless and len(gaps) else period
        if unitless and np.any(gaps <= tick / 2):
            _require_one_rate(windows, gaps, code[by_time][~head])
            warn(
                "The dates in the index of values repeat or are irregular, so the frames are taken "
                "to follow each other as given. To confirm that, pass values.to_numpy()."
            )
        else:
            order, steps[~head] = by_time, np.floor(gaps / tick + 0.5)
            crowded = np.zeros(len(code), bool)
            crowded[order] = steps == 0
            remedy = (
                f"It is less than half a period ({period:g}) after another frame. Correct period, "
                "drop repeated frames, or tell recordings apart with window=."
            )
            columns.refuse(crowded, "time", remedy)
            if unitless:
                _require_one_rate(windows, gaps, code[order][~head])
            else:
                _require_period(windows, gaps, code[order][~head], period)
                zero = time[order[head]] + columns.clock.origin
            _refuse_slow_stretches(windows, order[~head], steps[~head])
    number = np.cumsum(steps)
    return order, number - number[head][code[order]], zero


def _require_period(windows: Windows, gaps: Array, code: Array, period: float) -> None:
    """Jitter cancels along a stretch of frames, but a wrong period adds up.

    Each window is checked alone, and then all together, since short ones say little alone.
    """
    if np.all(np.abs(gaps - period) <= 0.02 * period):
        return
    adjacent = gaps < 1.5 * period
    parts = [np.ones(len(gaps)), adjacent, heads(code, adjacent) & adjacent, adjacent * gaps]
    totals = np.array([np.bincount(code, part, len(windows.ids)) for part in parts])
    n_gaps, count, stretches, length = np.column_stack([totals, totals.sum(axis=1)])
    drift = np.abs(length / period - count)
    wrong = (drift > 0.02 * count + 0.5 * stretches) | ((n_gaps > 2) & (count == 0))
    if wrong.any():
        window, where = wrong.argmax(), ""
        if window < len(windows.ids) > 1:
            gaps, where = gaps[code == window], f" of window {show(windows.ids[window])}"
        raise ValueError(
            f"period is {period:g}, but the frames{where} are usually {np.median(gaps):g} apart in "
            "the table's unit. Correct period or unit, and build recordings of different rates "
            "separately. For irregular times, use from_transitions."
        )


def _require_one_rate(windows: Windows, gaps: Array, code: Array) -> None:
    """Raise if windows differ in their usual step, which is in seconds."""
    by_window = pd.Series(gaps).groupby(code)
    usual = by_window.quantile(0.5, interpolation="lower")[by_window.size() > 2]
    if usual.max() > 1.2 * usual.min() > 0:
        fast, slow = (show(windows.ids[window]) for window in (usual.idxmin(), usual.idxmax()))
        raise ValueError(
            f"The frames of window {fast} are usually {usual.min():g} s apart, but those of window "
            f"{slow} {usual.max():g} s. Build recordings of different rates separately."
        )


def _refuse_slow_stretches(windows: Windows, rows: Array, steps: Array) -> None:
    """Raise where the rate changes within a window, given the periods before each of `rows`."""
    if steps.max(initial=1) == 1:
        return
    run = np.cumsum(heads(windows.codes[rows], steps > 1) | (np.abs(np.diff(steps, prepend=0)) > 1))
    slow = np.zeros(len(windows.codes), bool)
    slow[rows] = (steps > 1) & (np.bincount(run)[run] >= _SLOW_FRAMES)
    remedy = (
        "These frames follow each other evenly, but more than a period apart. Build stretches of "
        "different rates separately."
    )
    windows.columns.refuse(slow, "time", remedy)
