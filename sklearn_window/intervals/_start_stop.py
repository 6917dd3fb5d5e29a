"""The builder for counting-process rows, and the table of gaps shared with `from_events`."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads, latest_before
from sklearn_window._helpers.rounding import difference, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._placing import refuse_overlaps, time_order, window_tolerance
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._types import ByRow, ByWindow, Unit
from sklearn_window.intervals._values import to_flags
from sklearn_window.intervals._windows import Windows


def gap_table(
    start: Array,
    stop: Array,
    ended: Array,
    zero: Array,
    opens: Array,
    closes: Array,
    origin: float,
    index: pd.Index | None,
    window: Array | None,
    **more: Array,
) -> pd.DataFrame:
    """Rows whose gap clock read 0 at the time `zero`, which is NaN if unknown."""
    age = difference(start, zero)
    return make_table(
        difference(stop, start),
        ended,
        np.isnan(zero),
        index,
        window=window,
        age=np.where(age <= window_tolerance(opens, closes), 0.0, age),
        start=start + origin,
        stop=stop + origin,
        window_start=opens + origin,
        window_stop=closes + origin,
        **more,
    )


def from_start_stop(
    start: ByRow,
    stop: ByRow,
    event: ByRow,
    *,
    window: ByRow,
    starts_at_event: ByWindow = True,
    unit: Unit = None,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
) -> pd.DataFrame:
    """A table from counting-process rows, in the order and with the index given.

    Each row's age is the time since its unit's last event, so rows may be split wherever a
    covariate changes, and may leave out time not at risk.

    Parameters
    ----------
    start, stop : column
        The row is at risk on (start, stop]. Numbers or dates.
    event : column of bool
        True or 1 where the row ends with an event.
    window : column or scalar
        The unit of each row.
    starts_at_event : bool, column or mapping by unit, default True
        Whether a unit's first row starts its gap clock. If not, ages are unknown until the
        unit's first event.
    unit : str or timedelta, optional
        The unit in which to count dates, such as "D".
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.

    Returns
    -------
    DataFrame
        The interval table, with ages and positions.

    See Also
    --------
    from_events : For a list of the events alone.

    Examples
    --------
    >>> from sklearn_window.intervals import from_start_stop
    >>> y = from_start_stop([0, 2, 5], [2, 5, 9], [0, 1, 0], window="pump")
    >>> y[["duration", "censoring", "age"]]
       duration censoring  age
    0       2.0        rc  0.0
    1       3.0        nc  2.0
    2       4.0        rc  0.0
    """
    columns = Columns(unit, start=start, stop=stop, event=event, window=window)
    begin = columns.positions("start")
    end = columns.positions("stop", "For a row that still runs, give the end of observation.")
    ended = columns.flags("event")
    remedy = "A stop must come after its start. Correct or drop the row."
    columns.refuse(end - begin <= rounding_tolerance(0.0, begin, end), "stop", remedy)
    windows = Windows(
        columns,
        window_start="first",
        window_stop="last",
        starts_at_event=False if starts_at_event is None else starts_at_event,
        subject=subject,
        survey_weight=survey_weight,
        survey_stratum=survey_stratum,
    )
    windows.refuse_restarting_ids()
    code = windows.codes
    opens, closes = windows.edge("window_start", begin)[0], windows.edge("window_stop", end)[0]
    remedy = "A unit is at risk in one row at a time. Correct the times or the unit ids."
    refuse_overlaps(columns, "start", code, begin, end - window_tolerance(opens, closes), remedy)
    order = time_order(code, begin)
    zero = np.empty(len(begin))
    zero[order] = latest_before(np.where(ended, end, -np.inf)[order], heads(code[order]))
    fresh = windows.by_window("starts_at_event", to_flags)[code]
    zero = np.where(zero > -np.inf, zero, np.where(fresh, opens, np.nan))
    ids, origin = columns.labels("window") if windows.named else None, columns.clock.origin
    return gap_table(
        begin, end, ended, zero, opens, closes, origin, columns.index, ids, **windows.sampling()
    )
