"""The builder for states sampled frame by frame."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._windows import Windows


def from_signal(
    values: Any,
    *,
    period: float,
    state: Any,
    window: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table of the runs of a state in a sampled signal.

    A run of k frames has duration `k * period`. Fit such a table with `resolution=period`.

    Parameters
    ----------
    values : 1-D array, or 2-D array of windows x frames
        The state in each frame, in time order. A missing value breaks the window: the runs on
        both sides of it are censored.
    period : float
        The time from one frame to the next.
    state : label, list of labels or None
        The state whose runs are wanted. A list counts as one state. None keeps the runs of
        every state, in a column `state`.
    window : array, optional
        The window id of each frame (1-D) or of each row (2-D). By default a 1-D signal is one
        window, and rows are numbered or take a DataFrame's index.
    """
    period = check_number("period", period)
    frames, record, windows, owner = _flatten(
        values, window, subject=subject, survey_weight=survey_weight
    )
    codes, found = pd.factorize(pd.Series(frames))
    if state is not None:
        wanted = pd.Index(found).astype(object).map(_as_list(state).__contains__).to_numpy(bool)
        if not wanted.any():
            raise ValueError(
                f"state={state!r} never occurs in values, so the table would be empty. The "
                f"signal holds {pd.Index(found)[:10].tolist()}."
            )
        codes = np.append(wanted.astype(int), -1)[codes]
    opening, stretch_head = heads(record), heads(record, codes < 0)
    first = np.flatnonzero(heads(record, codes))
    end = np.append(first[1:], len(codes))
    keep = codes[first] >= (0 if state is None else 1)
    first, end = first[keep], end[keep]
    zero, _ = _enclosing(opening, first)
    opens, closes = _enclosing(stretch_head, first)
    return make_table(
        (end - first) * period,
        end < closes,
        first == opens,
        window=windows.ids.array[owner[record[first]]],
        state=found.array[codes[first]] if state is None else None,
        start=(first - zero) * period,
        stop=(end - zero) * period,
        window_start=(opens - zero) * period,
        window_stop=(closes - zero) * period,
        **windows.sampling(owner[record[first]]),
    )


def _as_list(state: Any) -> list[Any]:
    return list(state) if pd.api.types.is_list_like(state) else [state]


def _enclosing(head: Array, frames: Array) -> tuple[Array, Array]:
    """The first frame of the run that holds each of `frames`, and the frame after its last."""
    bounds = np.append(np.flatnonzero(head), len(head))
    run = np.searchsorted(bounds, frames, side="right")
    return bounds[run - 1], bounds[run]


def _flatten(values: Any, window: Any, **sampling: Any) -> tuple[Any, Array, Windows, Array]:
    """All frames in a row, the number of each one's record, the windows, and each record's."""
    if isinstance(values, list | tuple):  # Left to NumPy, a NaN among strings becomes "nan".
        values = np.array(values, dtype=object)
        if values.ndim == 1 and any(map(pd.api.types.is_list_like, values)):
            raise ValueError("The windows in values differ in length. Pad them with NaN.")
    if np.ndim(values) not in (1, 2) or not np.size(values):
        raise ValueError(
            f"values has shape {np.shape(values)}. Give frames, 1-D or windows x frames, not empty."
        )
    if np.ndim(values) == 1:
        columns = Columns(values=values, window=0 if window is None else window)
        windows = Windows(columns, **sampling)
        order = np.argsort(windows.codes, kind="stable")
        frames = columns.given["values"].array[order]
        return frames, windows.codes[order], windows, np.arange(len(windows.ids))
    count, width = np.shape(values)
    if window is None:
        window = values.index.array if isinstance(values, pd.DataFrame) else np.arange(count)
    windows = Windows(Columns(values=np.arange(count), window=window), **sampling)
    frames = Columns(values=np.ravel(values)).given["values"].array
    return frames, np.repeat(np.arange(count), width), windows, windows.codes
