"""Builders for rows that come as lengths."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._table import make_table, read_kinds, read_table
from sklearn_window.intervals._truncation import BOUNDS
from sklearn_window.intervals._types import ByRow, ByWindow, Unit
from sklearn_window.intervals._values import check_switches
from sklearn_window.intervals._windows import Windows


def _build(
    columns: Columns,
    ended: Array,
    running: Array | bool,
    subject: ByWindow | None,
    survey_weight: ByWindow | None,
    survey_stratum: ByWindow | None,
    allow_zero: bool = False,
) -> pd.DataFrame:
    more = {k: columns.lengths(k) for k in ("age", "duration_upper", *BOUNDS) if k in columns}
    window = columns.labels("window") if "window" in columns else None
    table = make_table(
        columns.lengths("duration"), ended, running, columns.index, window=window, **more
    )
    given = {"subject": subject, "survey_weight": survey_weight, "survey_stratum": survey_stratum}
    if all(values is None for values in given.values()):
        read_table(table, allow_zero=allow_zero)
        return table
    read_table(table.drop(columns="window", errors="ignore"), allow_zero=allow_zero)
    return table.assign(**Windows(columns, False, **given).sampling())


def from_durations(
    duration: ByRow,
    censoring: ByRow = "nc",
    *,
    window: ByRow | None = None,
    age: ByRow | None = None,
    duration_upper: ByRow | None = None,
    unit: Unit = None,
    allow_zero: bool = False,
    event: ByRow | None = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
    truncation_lower: ByRow | None = None,
    truncation_upper: ByRow | None = None,
) -> pd.DataFrame:
    """A table from lengths and their censoring, in the order and with the index given.

    Parameters
    ----------
    duration : column
        The observed part of each interval: numbers, or timedeltas with `unit`.
    censoring : str or column, default "nc"
        "nc" for a whole interval, "rc" for a right-censored one, "lc" for one that was already
        running (prevalent) when the window opened, and "dc" for one that is both.
    window : column, optional
        The window in which each row was seen. By default every row has its own.
    age : column, optional
        The time that the interval had already lasted when its observation began, as under delayed
        entry (left truncation); NaN if unknown. It is not the age of a person.
    duration_upper : column, optional
        For interval-censored rows, which ended between `duration` and this. It is inf for "this
        long or more", and NaN for an exact row.
    unit : str or timedelta, optional
        The unit in which to count timedeltas, such as "s" or "D".
    allow_zero : bool, default False
        Accept whole intervals of length zero, which only the distributions of counts can fit.
    event : column of bool, optional
        Instead of `censoring`: True or 1 where the interval ended, and False or 0 where
        follow-up stopped first. Any other code is an error.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.
    truncation_lower, truncation_upper : scalar or column, optional
        The row would be missing if its `duration` lay outside these inclusive bounds; NaN for no
        bound. A row with a finite upper bound has ended.

    Returns
    -------
    DataFrame
        The interval table.

    See Also
    --------
    from_residuals, from_length_biased : For items that were found running.
    from_spans : Works out the censoring from starts, stops and the window.

    Examples
    --------
    >>> from sklearn_window.intervals import from_durations
    >>> from_durations([3.5, 6.0], event=[True, False])
       duration censoring
    0       3.5        nc
    1       6.0        rc
    """
    check_switches(allow_zero=allow_zero)
    if event is not None and not (isinstance(censoring, str) and censoring == "nc"):
        raise ValueError("Give either censoring or event, and not both.")
    columns = Columns(
        unit,
        duration=duration,
        censoring=censoring,
        event=event,
        window=window,
        age=age,
        duration_upper=duration_upper,
        truncation_lower=truncation_lower,
        truncation_upper=truncation_upper,
    )
    kinds = read_kinds(columns.given.get("censoring"), columns.index)
    ended = kinds & 1 == 0 if event is None else columns.flags("event")
    return _build(columns, ended, kinds >= 2, subject, survey_weight, survey_stratum, allow_zero)


def from_residuals(
    duration: ByRow,
    observed: ByRow = True,
    *,
    window: ByRow | None = None,
    duration_upper: ByRow | None = None,
    unit: Unit = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
) -> pd.DataFrame:
    """A table from the remaining lives, or the current ages, of intervals found running.

    Under stationarity both follow the residual distribution, whose density is the survival over the
    mean.

    Parameters
    ----------
    duration : column
        The time that each interval had left, or had lasted, when it was found.
    observed : bool or column, default True
        False where follow-up stopped first.
    window : column, optional
        The window in which each row was seen. By default every row has its own.
    duration_upper : column, optional
        For interval-censored rows, which ended between `duration` and this. It is inf for "this
        long or more", and NaN for an exact row.
    unit : str or timedelta, optional
        The unit in which to count timedeltas, such as "s" or "D".
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.

    Returns
    -------
    DataFrame
        The interval table of lc and dc rows, in the order and with the index given.

    See Also
    --------
    from_length_biased : For items of which both the age and the time left are known.

    References
    ----------
    Momma, M. Intercepted sampling and residual lifetimes.

    Examples
    --------
    >>> from sklearn_window.intervals import from_residuals
    >>> from_residuals([2.0, 5.0], [True, False])
       duration censoring
    0       2.0        lc
    1       5.0        dc
    """
    columns = Columns(
        unit, duration=duration, observed=observed, window=window, duration_upper=duration_upper
    )
    return _build(columns, columns.flags("observed"), True, subject, survey_weight, survey_stratum)


def from_length_biased(
    age: ByRow,
    duration: ByRow,
    observed: ByRow = True,
    *,
    window: ByRow | None = None,
    duration_upper: ByRow | None = None,
    unit: Unit = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
) -> pd.DataFrame:
    """A table from intervals found running at a known `age` and then followed for `duration`.

    The probability of being found is proportional to the total length, `age + duration`.

    Parameters
    ----------
    age : column or scalar
        How long each interval had lasted when it was found. If only totals are known, pass 0.
    duration : column
        How long it was followed from then on.
    observed : bool or column, default True
        False where follow-up stopped first.
    window : column, optional
        The window in which each row was seen. By default every row has its own.
    duration_upper : column, optional
        For interval-censored rows, which ended between `duration` and this. It is inf for "this
        long or more", and NaN for an exact row.
    unit : str or timedelta, optional
        The unit in which to count timedeltas, such as "s" or "D".
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.

    Returns
    -------
    DataFrame
        The interval table of lc and dc rows, in the order and with the index given.

    See Also
    --------
    from_residuals : For items of which only the age, or only the time left, is known.

    References
    ----------
    Momma, M. Intercepted sampling and residual lifetimes.

    Examples
    --------
    >>> from sklearn_window.intervals import from_length_biased
    >>> from_length_biased([4.0, 1.0], [2.0, 5.0], [True, False])
       duration censoring  age
    0       2.0        lc  4.0
    1       5.0        dc  1.0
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
    return _build(columns, columns.flags("observed"), True, subject, survey_weight, survey_stratum)
