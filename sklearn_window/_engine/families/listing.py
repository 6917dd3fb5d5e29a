"""What a table's truncation bounds say as a whole: the rule behind them, and how far they reach.

A row's likelihood needs only that row's bounds. What counts a window's rows, or uses when they
began, also needs the bounds that a row would have had at any other onset.
"""

from typing import NamedTuple, Self

import numpy as np

from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution

# From this `UpperReach.doubt` on, an answer rests on what could not be listed. A thousand
# exponential durations in a window of ten means give 0.02.
MUCH_DOUBT = 0.03


class Listing(NamedTuple):
    """The default lists every interval."""

    least: float = 0.0
    most: float = np.inf
    ended_only: bool = False  # Whether the upper bound is the time left in the window instead.
    followed: bool = False  # Whether rows go on beyond the window's close, which so cuts none.

    @property
    def is_limited(self) -> bool:
        """Whether the rows have upper bounds."""
        return self.ended_only or self.most < np.inf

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
            return bool(np.all((values - tolerance <= bounds) & (bounds <= values + tolerance)))

        if not len(rows) or not are(lower, lower[0]):
            return None
        least, most = whole_frames(lower[0], upper[0], period)
        if are(upper, room - (period or 0.0)):
            return cls(float(least), ended_only=True)
        if not are(upper, upper[0]):
            return None
        overlong = rows.duration > room + tolerance
        if rows.recall_sd is not None:
            overlong &= rows.recall_sd == 0
        return cls(float(least), float(most), followed=bool(most < np.inf or overlong.any()))


class UpperReach(NamedTuple):
    """How long a listed interval could be, and whether the rows show that few are longer.

    They do if the distribution has died out by the time `late`, and enough rows could have been
    that long. The default is that of a table without upper bounds.
    """

    most: float = np.inf
    late: float = 0.0
    hidden: float = 0.0  # The proportion of intervals that the bounds could have hidden by then.

    @classmethod
    def of(cls, sample: Sample) -> Self:
        if sample.truncation_upper is None:
            return cls()
        longest, count = sample.truncation_upper + np.fmax(sample.age, 0.0), sample.frequency
        most = float(weighted_quantile(np.fmin(longest, 1e300), count, 0.99, interpolate=False))
        if most == 1e300:
            return cls()
        late = min(most / 2, float(sample.total.max()))
        # By the rule of three, less what would be as doubtful without any bounds.
        return cls(most, late, float(3 / (count @ (longest >= late)) - 3 / count.sum()))

    def doubt(self, dist: Distribution, of_mean: bool) -> Array:
        """The proportion of the intervals, or of their mean, that may lie beyond `late`."""
        if not of_mean:
            return np.asarray(dist.sf(self.late) + self.hidden)
        share = dist.residual_sf(self.late) + self.hidden * self.late / dist.mean()
        return np.nan_to_num(share, nan=1.0)


def least_length(sample: Sample) -> float:
    """The least whole length that the rows tell of, given their delayed entries and bounds."""
    return float(np.min(sample.bounds[0] + np.where(sample.running, 0.0, sample.age)))


def whole_frames(lower: Array, upper: Array, period: float | None) -> tuple[Array, Array]:
    """The least and the greatest count of frames within some bounds, as lengths."""
    if period is None:
        return lower, upper
    return period * np.ceil(lower / period - 1e-6), period * np.floor(upper / period + 1e-6)
