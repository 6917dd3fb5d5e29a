"""Turnbull's estimate of the survival at one time, for many weightings of the same rows."""

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.nonparametric import WindowNPMLE

_MAX_POINTS = 30


class GroupedSurvival:
    """A row ended at `lower`, or by `upper` if that is not NaN, or else was censored at `lower`.

    If there are many inspection times, each moves to the nearest of a few. That makes the estimate
    quick, and less noisy than the unsmoothed one, which converges only as the cube root.
    """

    def __init__(self, lower: Array, upper: Array, ended: Array, time: float) -> None:
        between = ~np.isnan(upper)
        inspections = np.append(lower[between], upper[between]), lower[~ended]
        grid = np.unique(np.concatenate([[0.0, time], *map(_few, inspections)]))
        if time < grid[-1] and not np.isin(inspections[0], grid).all():
            # As many inspections must move up to `time` as down, so its neighbours are equidistant.
            place = np.searchsorted(grid, time)
            step = min(grid[place + 1] - grid[place - 1], time / 2)
            far = grid[np.abs(grid - time) > step]
            grid = np.unique(np.append(far, time + step * np.arange(-1, 2)))
        low, high = (np.searchsorted((grid[1:] + grid[:-1]) / 2, end) for end in (lower, upper))
        # An exact time, or a short interval, fills the cell that holds its middle.
        cell = np.maximum(np.searchsorted(grid, np.fmax(lower, (lower + upper) / 2)), 1)
        short = ended & (~between | (low == high))
        low = np.where(short, cell - 1, low)
        high = np.where(short, cell, np.where(ended, high, len(grid)))
        self.spans, self.of_row = np.unique(np.c_[low, high], axis=0, return_inverse=True)
        self.place = float(np.searchsorted(grid, time))

    def __call__(self, weight: Array) -> float:
        totals = np.bincount(self.of_row.ravel(), weight)
        if not totals.any():
            return 0.0
        used = totals > 1e-12 * totals.max()
        (low, high), size = self.spans[used].T.astype(float), used.sum()
        rows = Sample(
            labels=np.arange(size),
            duration=low,
            ended=np.ones(size, bool),
            running=np.zeros(size, bool),
            age=np.zeros(size),
            weight=totals[used] / totals.mean(),
            upper=high,
        )
        with collect_warnings():
            return float(WindowNPMLE()._refit(rows).distribution_.sf(self.place))


def _few(times: Array) -> Array:
    distinct = np.unique(times)
    if len(distinct) <= _MAX_POINTS:
        return distinct
    return np.quantile(times, np.linspace(0, 1, _MAX_POINTS), method="nearest")
