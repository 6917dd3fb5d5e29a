"""Durations that were reported with a log-normal error: the column `recall_sd`.

The likelihood of a report is that of the true duration times the density of the error, integrated
over the true durations that would have been seen to end, and listed.
"""

from collections.abc import Callable

import numpy as np

from sklearn_window._engine.families.rows import RowGroup
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._terms import Term, log_add, log_sum

_REACH = 7.0  # Errors of more standard deviations are left out.
_SUMMED = 40  # With frames, this many counts are added one by one, and further ones integrated.


def recalled(
    group: RowGroup,
    curves: Curves,
    exact: Callable[[RowGroup, Curves], Term],
    period: float | None,
) -> Term:
    """`exact` gives the likelihood of rows that were seen to end."""
    age = group.columns.get("age", np.zeros(len(group.total)))
    sd, follow_up = group.columns["recall_sd"], group.columns["follow_up"]
    # A delayed row in frames may have had its first frame moved from its duration to its age.
    moved = group.columns.get("moved", np.zeros(len(sd)))
    reported = group.total - age + moved

    def joint(own: Curves, true: Array, slots: Array) -> Term:
        rows = group.ending_at(slots, true + age[slots] - moved[slots])
        z = np.log(reported[slots] / true) / sd[slots]
        return exact(rows, own) - (z * z / 2 + np.log(np.sqrt(2 * np.pi) * (sd * reported)[slots]))

    half = (period or 0.0) / 2
    least = group.columns.get("least", 0.0) + moved - half
    most = np.minimum(follow_up - half, group.columns.get("most", np.inf) + half) + moved
    high = np.minimum(np.maximum(reported, least) * np.exp(_REACH * sd), most)
    low = np.maximum(np.minimum(reported, high) * np.exp(-_REACH * sd), least)
    if period is None:
        return curves.integral(joint, low, high - low)
    counts = np.maximum(np.floor(low / period), 1) + np.arange(_SUMMED)[:, None]
    possible = (least < counts * period) & (counts * period < most)
    slots = np.tile(range(len(sd)), _SUMMED)
    summed = log_sum(joint(curves.take(slots), counts.ravel() * period, slots), 1.0 * possible)[0]
    low = (counts[-1] + 0.5) * period
    rest = curves.integral(joint, low, np.maximum(high - low, 0.0)) - np.log(period)
    return log_add([summed, rest])
