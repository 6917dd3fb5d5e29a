"""The rule by which a table lists intervals, if one rule gives all its truncation bounds.

A row's likelihood needs only that row's bounds. What counts a window's rows, or uses when they
began, also needs the bounds that a row would have had at any other onset.
"""

from typing import NamedTuple, Self

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


class Listing(NamedTuple):
    """The default lists every interval."""

    least: float = 0.0
    most: float = np.inf
    ended_only: bool = False  # Whether the upper bound is the time left in the window instead.
    followed: bool = False  # Whether rows go on beyond the window's close, which so cuts none.

    @classmethod
    def of(cls, sample: Sample, period: float | None) -> Self | None:
        """None unless each bound is constant, or the upper one is the time left.

        The rows must have their places.
        """
        if not sample.has_bounds:
            return cls()
        rows = sample.take(sample.running | (sample.age == 0))
        assert rows.start is not None and rows.window_stop is not None
        (lower, upper), room = rows.bounds, rows.window_stop - rows.start
        tolerance = np.maximum(rows.tolerance, 1e-6 * room)

        def are(bounds: Array, values: Array) -> bool:
            return bool(np.isclose(bounds, values, 0, tolerance).all())

        if not len(rows) or not are(lower, lower[0]):
            return None
        least, most = whole_frames(lower[0], upper[0], period)
        if are(upper, room - (period or 0.0)):
            return cls(float(least), ended_only=True)
        if not are(upper, upper[0]):
            return None
        followed = most < np.inf or np.any(rows.duration > room + tolerance)
        return cls(float(least), float(most), followed=bool(followed))


def listed_lengths(sample: Sample) -> tuple[float, float]:
    """The least and the greatest whole length that the rows tell of, given their ages and bounds.

    A running row of unknown age shows the survival only as far as its time left can reach.
    """
    (lower, upper), age = sample.bounds, np.fmax(sample.age, 0.0)
    return float(np.min(lower + age * ~sample.running)), float(np.max(upper + age))


def whole_frames(lower: Array, upper: Array, period: float | None) -> tuple[Array, Array]:
    """The least and the greatest count of frames within some bounds, as lengths."""
    if period is None:
        return lower, upper
    return period * np.ceil(lower / period - 1e-6), period * np.floor(upper / period + 1e-6)
