"""Builders for rows that come as lengths."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._table import make_table, read_kinds, read_table
from sklearn_window.intervals._windows import Windows


def _build(
    columns: Columns, ended: Array, running: Any, allow_zero: bool = False, **sampling: Any
) -> pd.DataFrame:
    wanted = any(values is not None for values in sampling.values())
    table = make_table(
        columns.lengths("duration"),
        ended,
        running,
        columns.index,
        window=columns.labels("window"),
        **{name: columns.lengths(name) for name in ("age", "duration_upper") if name in columns},
        **(Windows(columns, **sampling).sampling() if wanted else {}),
    )
    read_table(table, allow_zero=allow_zero)
    return table


def from_durations(
    duration: Any,
    censoring: Any = "nc",
    *,
    window: Any = None,
    age: Any = None,
    duration_upper: Any = None,
    unit: Any = None,
    allow_zero: bool = False,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table from lengths and their censoring, in the order and with the index given.

    Parameters
    ----------
    duration : array or Series
        The observed part of each interval.
    censoring : str or array, default "nc"
        "nc" whole, "rc" cut by the window's end, "lc" already running when the window opened,
        "dc" both.
    window : array, optional
        The id of each row's independent block.
    age : array, optional
        Time already elapsed when observation of the row began; NaN if unknown.
    duration_upper : array, optional
        The interval ended between `duration` and this; NaN for an exact row.
    unit : str or timedelta, optional
        The unit in which to count timedeltas, such as "s" or "D".
    allow_zero : bool, default False
        Accept whole intervals of length zero, which only the laws of counts can fit.
    """
    columns = Columns(
        unit,
        duration=duration,
        censoring=censoring,
        window=window,
        age=age,
        duration_upper=duration_upper,
    )
    kinds = read_kinds(columns.given.get("censoring"), columns.index)
    return _build(
        columns,
        kinds & 1 == 0,
        kinds >= 2,
        allow_zero,
        subject=subject,
        survey_weight=survey_weight,
    )


def from_residuals(
    duration: Any,
    observed: Any = True,
    *,
    window: Any = None,
    duration_upper: Any = None,
    unit: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table from the remaining lives, or the current ages, of intervals found running.

    Under stationarity both follow the residual law. `observed` is False where follow-up stopped
    first. The other parameters are those of `from_durations`.
    """
    columns = Columns(
        unit, duration=duration, observed=observed, window=window, duration_upper=duration_upper
    )
    return _build(
        columns, columns.flags("observed"), True, subject=subject, survey_weight=survey_weight
    )


def from_length_biased(
    age: Any,
    duration: Any,
    observed: Any = True,
    *,
    window: Any = None,
    duration_upper: Any = None,
    unit: Any = None,
    subject: Any = None,
    survey_weight: Any = None,
) -> pd.DataFrame:
    """A table from intervals found running at a known `age` and then followed for `duration`.

    The total length is `age + duration`; if only totals are known, pass `age=0`. `observed` is
    False where follow-up stopped first. The other parameters are those of `from_durations`.
    """
    columns = Columns(
        unit,
        duration=duration,
        age=age,
        observed=observed,
        window=window,
        duration_upper=duration_upper,
    )
    remedy = "Every row needs its age. For unknown ages, use from_residuals or from_durations."
    columns.refuse(np.isnan(columns.lengths("age")), "age", remedy)
    return _build(
        columns, columns.flags("observed"), True, subject=subject, survey_weight=survey_weight
    )
