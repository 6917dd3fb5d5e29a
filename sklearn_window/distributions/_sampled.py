"""The distribution of the runs that are seen on frames."""

from typing import Self

import numpy as np

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import (
    CANCELLED,
    Distribution,
    Index,
    Size,
    log_minus,
    on_multiples,
)

_SUMMED = 4096  # The frames of a moment that are added one by one.


class Sampled(Distribution):
    """The length of the run of frames that an interval covers, given that it covers any.

    Frames are instants one `period` apart, at a random phase to the interval. With `r[k]` the
    hidden distribution's residual survival at `k` periods, a run has `k` frames or more with
    probability `(r[k-1] - r[k]) / (1 - r[1])`. Its mean length is `period / (1 - r[1])`.

    The distribution lies on the multiples of the period: `pdf` is the probability of one value, and
    `hazard` that probability among the runs that get so far. `residual_sf` is `r[k]` at `k`
    periods, the probability that a run found at the first frame has more than `k` frames, and is
    linear in between.

    Parameters
    ----------
    law : Distribution
        The hidden distribution, or one per row.
    period : float
        The time between frames.

    See Also
    --------
    Distribution.sampled : The usual way to make one.

    Examples
    --------
    >>> from sklearn_window.distributions import Exponential
    >>> runs = Exponential(2.0).sampled(1.0)
    >>> print(runs.pdf([1, 1.5, 2]).round(3), runs.mean().round(3))
    [0.393 0.    0.239] 2.541
    """

    _continuous = False

    def __init__(self, law: Distribution, period: float) -> None:
        self.law, self.period = law, check_number("period", period)

    def __repr__(self) -> str:
        return f"{self.law!r}.sampled({self.period:g})"

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.law._rows

    def __getitem__(self, rows: Index) -> Self:
        return type(self)(self.law[rows], self.period)

    def _steps_on(self, period: float) -> bool:
        return on_multiples(np.array(self.period), period)

    def _frames(self, t: Array) -> Array:
        """The whole periods in a time."""
        return np.floor(t / self.period * (1 + LENGTH_ROUNDING))

    def _log_level(self, frames: Array) -> Array:
        """Log of the hidden survival, averaged over the period that follows so many."""
        start = frames * self.period
        if self.law._steps_on(self.period):
            return self.law._logsf(start)
        return self.law._log_band(start, np.array(self.period)) - np.log(self.period)

    def _log_seen(self) -> Array:
        """Log of the probability that an interval covers a frame."""
        return self._log_level(np.zeros(()))

    def _logsf(self, t: Array) -> Array:
        frames = self._frames(t)
        return np.where(frames == 0, 0.0, np.minimum(self._log_level(frames) - self._log_seen(), 0))

    def _logpdf(self, t: Array) -> Array:
        frames, period = np.maximum(self._frames(t), 1), self.period
        before = self._log_level(frames - 1)
        mass = log_minus(before, self._log_level(frames))
        lost = mass < before + np.log(CANCELLED)
        if self.law._continuous and lost.any():  # The density under a triangle.
            middle = np.broadcast_to(frames * period, lost.shape)[lost]

            def side(law: Distribution, t: Array, cells: Array) -> Array:
                return law._logpdf(t) + np.log(np.maximum(1 - abs(t - middle[cells]) / period, 0))

            sides = [self.law._integrate(side, (frames - j) * period, period, lost) for j in (0, 1)]
            mass[lost] = np.logaddexp(*sides)
        whole = np.abs(t - frames * period) <= LENGTH_ROUNDING * t
        return np.where(whole, mass - self._log_seen(), -np.inf)

    def _log_reaching(self, t: Array) -> Array:
        return self._logsf(np.maximum(t - self.period / 2, 0))

    def _logmean(self) -> Array:
        return self.law._logmean() - self._log_seen()

    def _log_moment(self, order: int) -> Array:
        law, period = self.law, self.period
        hidden = law._log_moment(order) + np.zeros(self._rows)
        known = np.isfinite(hidden)
        if law._steps_on(period) or not known.any():
            return hidden - self._log_seen()
        total = np.full(self._rows, -np.inf)
        for first in range(0, _SUMMED, 64):
            frames = np.arange(first, first + 64.0).reshape(-1, *[1] * len(self._rows))
            rises = np.log((frames + 1) ** order - frames**order) + order * np.log(period)
            terms = rises + self._log_level(frames)
            total = np.logaddexp(total, np.logaddexp.reduce(terms))
            if np.all((terms[-1] < total - 45) | ~known):
                return np.where(known, total, hidden) - self._log_seen()
        # So far out the sum is an integral, with a first correction for the steps.
        end = np.array(_SUMMED * period)
        steps = np.log(order * (order - 1) / 12 / _SUMMED**2) + order * np.log(end)
        rest = np.logaddexp(law._log_moment_beyond(order, end), steps + law._logsf(end))
        return np.where(known, np.logaddexp(total, rest), hidden) - self._log_seen()

    def _usual_horizon(self) -> float:
        return float(self._frames(np.array(self.law._usual_horizon())) * self.period)

    def _residual_logsf(self, t: Array) -> Array:
        frames = self._frames(t)
        part = t / self.period - frames
        here, later = (self.law._residual_logsf((frames + j) * self.period) for j in (0, 1))
        between = np.logaddexp(here + np.log1p(-part), later + np.log(part))
        return np.where(part <= LENGTH_ROUNDING * frames, here, between)

    def _log_band(self, low: Array, width: Array) -> Array:
        # Whole periods have the hidden distribution's area; the two ends are flat.
        high, period = low + width, self.period
        first, last = self._frames(low) + 1, self._frames(high)
        head = np.log(np.minimum(width, first * period - low)) + self._log_level(first - 1)
        rest = np.where(last >= first, high - last * period, 0.0)
        end = np.where(rest > LENGTH_ROUNDING * high, np.log(rest) + self._log_level(last), -np.inf)
        whole = self.law._log_band(first * period, np.maximum(last - first, 0) * period)
        whole = np.where(last > first, whole, -np.inf)
        return np.logaddexp(np.logaddexp(head, end), whole) - self._log_seen()

    def _time_at(self, logsf: Array) -> Array:
        # An average over a period lies between the survivals at its ends: two candidates remain.
        level = logsf + self._log_seen()
        late = np.ceil(self.law._time_at(level) / self.period * (1 - LENGTH_ROUNDING))
        early = np.where(late < np.inf, np.maximum(late - 1, 1), 1.0)
        enough = self._log_level(early) <= level * (1 - LENGTH_ROUNDING)
        frames = np.where(enough & (late < np.inf), early, np.maximum(late, 1))
        return np.where(logsf == 0, 0.0, frames * self.period)

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        frames = np.floor(self.law._draw_residuals(size, rng) / self.period)
        return (frames + rng.uniform(size=size)) * self.period
