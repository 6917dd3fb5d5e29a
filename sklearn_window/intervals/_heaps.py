"""Answers that people rounded to favourite values, as interval-censored rows."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.typing import Column, Table
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame, declared_period, read_table
from sklearn_window.intervals._truncation import BOUNDS
from sklearn_window.intervals._values import to_floats


def widen_heaps(y: Table, steps: float | Column) -> pd.DataFrame:
    """Make rounded answers interval-censored, as when "2 years" means 18 to 30 months.

    A row that ended is widened by half of the largest step that divides its duration, on either
    side, and not below zero. Every step divides zero. Rows that no step divides, cut rows, and
    rows that are interval-censored already stay as they are.

    Parameters
    ----------
    y : table
    steps : float or list of floats
        The units to which answers were rounded, in the table's unit: [1, 6, 12] for months, half
        years and years.

    Returns
    -------
    DataFrame
        A copy with the same rows and columns, and the bands in `duration` and `duration_upper`.

    See Also
    --------
    from_durations : Takes bands of your own in `duration_upper`.

    Examples
    --------
    >>> from sklearn_window.intervals import from_residuals, widen_heaps
    >>> widen_heaps(from_residuals([0, 5, 18, 24]), [1, 6, 12])
       duration censoring  duration_upper
    0       0.0        lc             6.0
    1       4.5        lc             5.5
    2      15.0        lc            21.0
    3      18.0        lc            30.0
    """
    given = as_series(steps, "steps")
    sizes = [
        check_number("steps", step) for step in to_floats(given, "steps", given.index).tolist()
    ]
    if not sizes:
        raise ValueError("steps is empty. Give the units to which answers were rounded.")
    frame = as_frame(y)
    if period := declared_period(frame):
        raise ValueError(
            f"The table counts whole periods of {period:g}, in which half a step has no meaning. "
            "If its durations are answers, build it with from_durations or from_residuals."
        )
    # An answer may be rounded to beyond its truncation bounds, which only its band must meet.
    answers = frame.drop(columns=list(BOUNDS), errors="ignore")
    sample = read_table(answers, allow_zero=True, allow_states=True)
    duration, half = sample.duration, np.zeros(len(sample))
    for step in sorted(sizes):
        off = count_steps(duration, step, sample.tolerance)[1]
        half[~off & sample.ended & ~sample.banded] = step / 2
    if sample.recall_sd is not None:
        remedy = "A row has either a recall error or a band. Drop the column, or do not widen."
        refuse(sample, (half > 0) & (sample.recall_sd > 0), "recall_sd", sample.recall_sd, remedy)
    # The row's own length, and not a blank, marks it as exact beyond doubt.
    upper = np.where(sample.ended, duration + half, np.nan)
    if "duration_upper" in frame:
        stated = to_floats(frame["duration_upper"], "duration_upper", frame.index)
        upper = np.where(half > 0, upper, np.fmax(upper, stated))
    table = frame.assign(duration=np.maximum(duration - half, 0.0), duration_upper=upper)
    read_table(table, allow_states=True)
    return table
