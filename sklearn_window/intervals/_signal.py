"""The builder for states sampled frame by frame."""

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._clock import Clock, unit_of
from sklearn_window.intervals._columns import Columns, report_left_out
from sklearn_window.intervals._containers import as_pandas, as_series
from sklearn_window.intervals._frame_times import index_times, number_frames, warn_skipping_index
from sklearn_window.intervals._placing import find_unknown
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._truncation import find_short_rows, read_min_duration
from sklearn_window.intervals._types import ByRow, ByWindow, Length, Unit
from sklearn_window.intervals._values import check_switches, to_label_list, warn_spellings
from sklearn_window.intervals._windows import Windows


def from_signal(
    values: Table,
    *,
    period: Length,
    state: object,
    window: ByRow | None = None,
    time: ByRow | None = None,
    unknown: object = None,
    unit: Unit = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
    epochs: bool = False,
    min_duration: Length | None = None,
) -> pd.DataFrame:
    """A table of the runs of a state in a sampled signal.

    A run of k frames has duration `k * period`. Fit such a table with `resolution=period`.

    Parameters
    ----------
    values : column, or 2-D array of windows x frames
        The state in each frame. A missing value breaks the window: the runs on both sides of it
        are censored.
    period : float, timedelta or str
        The time from one frame to the next: a number in the table's unit, a timedelta, or text
        such as "30s".
    state : label, list of labels or None
        The state whose runs are wanted. A list counts as one state. None keeps the runs of
        every state, in a column `state`.
    window : column, optional
        The window id of each frame (1-D) or of each row (2-D). By default a 1-D signal is one
        window, and rows are numbered or take a DataFrame's index.
    time : column, optional
        The time of each frame of a 1-D signal, in any order; by default its index, if that holds
        dates, periods or timedeltas, as may the columns of a 2-D frame. A jump of one and a half
        periods or more breaks the window. Without times, the frames are taken to follow each other
        as given.
    unknown : label or list of labels, optional
        Values that break the window as a missing one does.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas; by default the one in which `period` is
        written. If there is none, the usual step of a dated index counts as one period.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.
    epochs : bool, default False
        Whether states are defined frame by frame, as sleep stages are, so that no run can fall
        between frames. The table then has the column `epoch_period`.
    min_duration : float or timedelta, optional
        The records lack every run that is shorter than this, which becomes the column
        `truncation_lower`. A shorter whole run is an error. One that an edge makes shorter is
        left out, and counted in the table's `attrs["n_left_out"]`.

    Returns
    -------
    DataFrame
        The interval table, sorted by window and time.

    See Also
    --------
    from_transitions : For a log that has a row only when the state changes.

    Examples
    --------
    >>> from sklearn_window.intervals import from_signal
    >>> y = from_signal([1, 1, 0, 1, 1, 0], time=[0, 1, 2, 3, 8, 9], period=1, state=1)
    >>> y[["duration", "censoring", "start"]]
       duration censoring  start
    0       2.0        lc    0.0
    1       1.0        rc    3.0
    2       1.0        lc    8.0
    """
    check_switches(epochs=epochs)
    unit = unit_of(period) if unit is None else unit
    step = Clock(unit).step(period, "period")
    least = read_min_duration(Clock(unit), min_duration, step)
    values = _as_frames(values)
    sampling = {
        "subject": subject,
        "survey_weight": survey_weight,
        "survey_stratum": survey_stratum,
    }
    if values.ndim == 1:
        index = values.index if time is None and isinstance(values, pd.Series) else None
        stamps = time if index is None else index_times(index, unit, window is not None)
        columns = Columns(unit, values=values, time=stamps, window=0 if window is None else window)
        windows = Windows(columns, False, **sampling)
        windows.refuse_restarting_ids()
        order, number, zero = number_frames(windows, step, time is None and unit is None)
        if index is not None and stamps is None:
            warn_skipping_index(index, order, windows.codes)
        frames, record = columns.raw("values")[order], windows.codes[order]
        owner = np.arange(len(windows.ids))
    else:
        if time is not None:
            raise ValueError("time= needs a 1-D signal. Stack the windows, and pass window= too.")
        count, width = values.shape
        if window is None:
            window = values.index.array if isinstance(values, pd.DataFrame) else np.arange(count)
        windows = Windows(Columns(values=np.arange(count), window=window), False, **sampling)
        windows.refuse_restarting_ids()
        frames, owner = as_series(np.ravel(values), "values").array, windows.codes
        stamps = index_times(values.columns, unit) if isinstance(values, pd.DataFrame) else None
        timeline = Windows(Columns(unit, values=np.arange(width), time=stamps, window=0))
        order, number, zero = number_frames(timeline, step, unit is None)
        record, number = np.arange(count).repeat(width), np.tile(number, count)
        zero = zero.repeat(count)
        if stamps is not None:
            frames = frames[record * width + np.tile(order, count)]
    codes, found = _read_states(frames, state, unknown)
    stretch = heads(record, codes < 0, number - np.arange(len(number)))
    first = np.flatnonzero(stretch | heads(codes))
    end = np.append(first[1:], len(codes))
    keep = codes[first] >= (0 if state is None else 1)
    first, end = first[keep], end[keep]
    if not len(first):
        raise ValueError("The table would be empty: every frame is missing or unknown.")
    given_at = order[first] if values.ndim == 1 else record[first]
    bounds = np.append(np.flatnonzero(stretch), len(codes))
    after = np.searchsorted(bounds, first, side="right")
    opens, closes, record = bounds[after - 1], bounds[after], record[first]
    places = {"start": first, "stop": end, "window_start": opens, "window_stop": closes}
    table = make_table(
        (end - first) * step,
        end < closes,
        first == opens,
        window=windows.ids.array[owner[record]],
        state=found.array[codes[first]] if state is None else None,
        **{k: zero[record] + (number[first] + at - first) * step for k, at in places.items()},
        **windows.sampling(owner[record]),
        epoch_period=np.full(len(first), step) if epochs else None,
        truncation_lower=np.full(len(first), least) if least else None,
    )
    if not least:
        return table
    short = find_short_rows(table, windows.columns.index[given_at])
    return report_left_out(table[~short].reset_index(drop=True), given_at[short])


def _as_frames(values: Table) -> Array | pd.Series | pd.DataFrame:
    given = as_pandas(values)
    if isinstance(given, pd.Series | pd.DataFrame):
        # A polars or Arrow column has no index that the other columns would have to share.
        frames = given if given is values or given.ndim == 2 else given.array
    else:  # Left to NumPy, a NaN among strings becomes "nan".
        frames = np.asanyarray(given, dtype=object if isinstance(given, list | tuple) else None)
    if isinstance(given, list | tuple) and frames.ndim == 1 and any(map(is_list_like, frames)):
        raise ValueError("The windows in values differ in length. Pad them with NaN.")
    if frames.ndim not in (1, 2) or not frames.size:
        raise ValueError(
            f"values has shape {frames.shape}. Give frames, 1-D or windows x frames, not empty."
        )
    if frames.shape[1:] == (1,):
        warn("values has one column, so each row is a window of one frame. Pass the column itself.")
    return frames


def _read_states(frames: Array, state: object, unknown: object) -> tuple[Array, pd.Index]:
    """A code for each frame, -1 if nothing was seen; with a `state`, 1 in it and 0 outside it."""
    codes, found = pd.factorize(pd.Series(frames, copy=False))
    warn_spellings(found, "values")
    labels = found.astype(object)
    meaning = np.arange(len(found))
    if state is not None:
        meaning = labels.map(to_label_list(state, "state").__contains__).to_numpy(int)
        if not meaning.any():
            raise ValueError(
                f"state={state!r} never occurs in values, so the table would be empty. The "
                f"signal holds {found[:10].tolist()}."
            )
    meaning = np.where(find_unknown(labels.to_numpy(), unknown), -1, meaning)
    return np.append(meaning, -1)[codes], found
