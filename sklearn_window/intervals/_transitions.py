"""The builder for logs with one row per change of state."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._log import Log
from sklearn_window.intervals._near_misses import warn_unlabelled_edges
from sklearn_window.intervals._placing import time_order
from sklearn_window.intervals._types import ByRow, ByWindow, Unit


def from_transitions(
    time: ByRow,
    state: ByRow,
    *,
    window_stop: ByWindow,
    window: ByRow | None = None,
    window_start: ByWindow = "first",
    unknown: object = None,
    unit: Unit = None,
    drop_outside: bool = False,
    subject: ByWindow | None = None,
    survey_weight: ByWindow | None = None,
    survey_stratum: ByWindow | None = None,
) -> pd.DataFrame:
    """A table from a log of changes of state, sorted by window and time.

    Each state lasts until another is logged, so a row that repeats the state changes nothing.

    Parameters
    ----------
    time : column
        When each state began, in any order: numbers or dates.
    state : column
        The state from that time on.
    window_stop : scalar, column, mapping by window id, or "last"
        When observation ended; the last state is cut there. With "last", each window's last row
        only marks its end.
    window : column or scalar, optional
        The window of each row. By default the log is one window.
    window_start : scalar, column, mapping by window id, or "first", default "first"
        When observation began. With "first", the first row reports a state that was already
        running. Rows before a given start only say which state was running then. A first row
        after it counts as a true change, and the time before that row gives no row.
    unknown : label or list of labels, optional
        States in which nothing could be seen. They are left out and break the window, so their
        neighbours become censored.
    unit : str or timedelta, optional
        The unit in which to count dates and timedeltas, such as "s" or "D".
    drop_outside : bool, default False
        Leave out rows after their window's end, or whose window a mapping of edges does not list.
        The table's `attrs["left_out"]` gives their positions.
    subject : scalar, column or mapping by window id, optional
        The person or sampling unit behind the window: the cluster for standard errors, folds and
        resamples.
    survey_weight, survey_stratum : scalar, column or mapping by window id, optional
        A sampling or inverse-probability weight, whose scale means nothing, and the stratum within
        which the cluster was sampled.

    Returns
    -------
    DataFrame
        The interval table of all states, which stand in the column `state`. Each row has the
        index label of the change that began it.

    See Also
    --------
    from_toggles : For START and STOP rows.
    from_signal : For a state that is reported at regular times.

    Examples
    --------
    >>> from sklearn_window.intervals import from_transitions
    >>> y = from_transitions([0, 3, 4, 9], ["up", "down", "down", "up"], window_stop=10)
    >>> y[["duration", "censoring", "state"]]
       duration censoring state
    0       3.0        lc    up
    1       6.0        nc  down
    3       1.0        rc    up
    """
    if state is None:
        raise ValueError("state is None. Give the state from each time on, or use from_events.")
    log = Log(
        Columns(unit, time=time, state=state, window=0 if window is None else window),
        drop_outside,
        window_start=window_start,
        window_stop=window_stop,
        subject=subject,
        survey_weight=survey_weight,
        survey_stratum=survey_stratum,
    )
    log.leave_outside(log.time > log.closes + log.tolerance)
    order = time_order(log.code, log.time)
    changes = heads(log.code[order], log.state[order])
    at_once = np.diff(log.time[order], prepend=0) <= log.tolerance[order]
    at_once &= ~heads(log.code[order])
    remedy = (
        "Another row gives this window another state at the same time. Keep the one that holds "
        "from then on, as with drop_duplicates([window, time], keep='last')."
    )
    log.columns.refuse(log.marked(order[changes & at_once]), "time", remedy)
    rows = order[changes]
    is_last = np.roll(heads(log.code[rows]), -1)
    stop = np.where(is_last, log.closes[rows], np.roll(log.time[rows], -1))
    spans = log.spans(rows, log.time[rows], stop, unknown)
    warn_unlabelled_edges(spans)
    return log.table(spans)
