"""Times that name whole periods, as dates do.

A table built from such times is that of a census at every boundary between periods. Its window
therefore opens one period before the first that was watched, and closes one after the last.
"""

import numpy as np

from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._clock import Clock
from sklearn_window.intervals._placing import window_tolerance
from sklearn_window.intervals._types import Length
from sklearn_window.intervals._windows import Windows

_MONTHS = "For months or years, count them, as in 12 * year + month, and pass period=1."


def set_period(clock: Clock, period: Length | None) -> float:
    """The period in the clock's unit, or 0. For days or more, the clock then ignores zones."""
    step = 0.0 if period is None else clock.step(period, "period")
    clock.local = clock.days(step) >= 1
    return step


def require_whole_periods(
    windows: Windows, opens: Array, closes: Array, codes: Array, step: float
) -> None:
    """Raise unless the edges of the windows `codes` are a whole number of periods apart."""
    lengths = np.where(np.isinf(closes), 0.0, closes - opens)
    off = count_steps(lengths, step, window_tolerance(opens, closes))[1]
    if off.any():
        raise ValueError(
            f"{windows.describe(off, opens, closes, codes)} With period={step:g}, the edges name "
            "the first and the last period by their beginnings, so they must be a whole number of "
            f"periods apart. {_MONTHS}"
        )


def floor_times(times: Array, opens: Array, step: float, tolerance: Array) -> Array:
    """The beginning of the period that holds each time."""
    return opens + step * np.floor((times - opens + tolerance) / step)


def floor_column(
    windows: Windows, name: str, times: Array, opens: Array, step: float, tolerance: Array
) -> Array:
    """As `floor_times`, but refuse dates that a fixed period would put in the wrong month."""
    floored, clock = floor_times(times, opens, step, tolerance), windows.columns.clock
    if clock.dated and clock.days(step) >= 28:
        remedy = f"It is not the beginning of a period. {_MONTHS}"
        windows.columns.refuse(times > floored + 2 * tolerance, name, remedy)
    return floored
