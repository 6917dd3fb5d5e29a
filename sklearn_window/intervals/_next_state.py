"""The state that followed each row of a table."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._placing import window_tolerance
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._reshape import read_placed
from sklearn_window.intervals._values import take_or_missing


def next_state(y: Table) -> pd.Series:
    """The state that followed each row, as the `cause` of its ending.

    Call it on the table of all states, and select one state afterwards.

    Parameters
    ----------
    y : table
        With `window`, `state`, `start` and `stop`, in any order of rows. The states of a window
        must exclude each other.

    Returns
    -------
    Series
        With the table's index. It is missing where the row was cut, and where no row of its
        window starts at its stop.

    See Also
    --------
    merge_gaps : With `max_gap=0`, joins touching spans, so that no state follows itself.
    from_transitions : Builds a table of all states.

    Examples
    --------
    >>> from sklearn_window.intervals import from_transitions, next_state
    >>> y = from_transitions([0, 3, 4, 9], ["road", "mirror", "phone", "road"], window_stop=10)
    >>> next_state(y).fillna("not seen").tolist()
    ['mirror', 'phone', 'road', 'not seen']
    """
    frame, sample, start, stop, opens, closes = read_placed(y, "next_state")
    missing = [name for name in ("window", "state") if name not in frame]
    if missing:
        raise ValueError(
            f"next_state needs the states of each window, but the table lacks {missing}. Give the "
            "builder window= and state=; for from_signal, state=None keeps every state."
        )
    order = np.lexsort((stop, start, sample.clusters))
    following = np.empty(len(order), np.intp)
    following[order] = np.where(np.roll(heads(sample.clusters[order]), -1), -1, np.roll(order, -1))
    gap = np.where(following < 0, np.inf, start[following] - stop)
    tolerance = window_tolerance(opens, closes, stop)
    remedy = (
        "A later row of its window starts before that, so the next state is not defined. Select "
        "states that exclude each other; if they overlap by a tick, give the builder tolerance=."
    )
    refuse(sample, gap < -tolerance, "stop", stop, remedy)
    seen = sample.ended & (gap <= tolerance)
    if seen.sum() < sample.ended.sum() / 2:
        warn(
            f"{np.sum(sample.ended & ~seen):,} of the {sample.ended.sum():,} rows that ended are "
            "not followed at once by another row, so their next state is missing. Call next_state "
            "before selecting a state; if spans miss by a tick, give the builder tolerance=."
        )
    states = take_or_missing(frame["state"].array, np.where(seen, following, -1))
    return pd.Series(states, frame.index, name="next_state")
