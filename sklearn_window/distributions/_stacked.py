"""Distributions by row that come from several others, such as those of a fit's strata."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, Size


def _by_part(name: str, n_plain: int = 0) -> Callable[..., Array]:
    """The method `name` of each row's own part. The first `n_plain` arguments are no arrays."""

    def method(self: "Stacked", *arguments: Any) -> Array:
        plain, arrays = arguments[:n_plain], arguments[n_plain:]
        return self._gathered(lambda dist, *own: getattr(dist, name)(*plain, *own), *arrays)

    return method


class Stacked(Distribution):
    """Row i is the row `within[i]` of the distribution `parts[which[i]]`."""

    def __init__(self, parts: Sequence[Distribution], which: Array, within: Array) -> None:
        self.parts, self.which, self.within = list(parts), which, within
        self._continuous = all(part._continuous for part in parts)
        self._closed_residual = all(part._closed_residual for part in parts)

    def __repr__(self) -> str:
        return f"<{self.which.size} rows from {', '.join(map(repr, self.parts))}>"

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.which.shape

    def __getitem__(self, rows: Index) -> Any:
        which, within = self.which[rows], self.within[rows]
        return Stacked(self.parts, which, within) if which.ndim else self.parts[which][within]

    def _gathered(self, function: Callable[..., Array], *arrays: Array) -> Array:
        """`function(part, *arrays)`, with the cells of that part's rows along the last axis."""
        shape = np.broadcast_shapes(self._rows, *map(np.shape, arrays))
        n_leading = len(shape) - self.which.ndim
        which, within = (
            np.broadcast_to(each, shape[n_leading:]).ravel() for each in (self.which, self.within)
        )
        values = np.empty((*shape[:n_leading], len(which)))
        arrays = tuple(np.broadcast_to(each, shape).reshape(values.shape) for each in arrays)
        for number in np.unique(which):
            own = np.flatnonzero(which == number)
            part = self.parts[number][within[own]]
            values[..., own] = function(part, *(each[..., own] for each in arrays))
        return values.reshape(shape)

    _logsf = _by_part("_logsf")
    _logpdf = _by_part("_logpdf")
    _logcdf = _by_part("_logcdf")
    _loghazard = _by_part("_loghazard")
    _log_reaching = _by_part("_log_reaching")
    _residual_logsf = _by_part("_residual_logsf")
    _log_band = _by_part("_log_band")
    _time_at = _by_part("_time_at")
    _logmean = _by_part("_logmean")
    _log_center = _by_part("_log_center")
    _log_moment = _by_part("_log_moment", 1)
    _log_residual_moment = _by_part("_log_residual_moment", 1)
    _cause_logpdf = _by_part("_cause_logpdf", 1)
    _incidence = _by_part("_incidence", 1)

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        cells = np.empty(() if size is None else size)
        return self._gathered(lambda dist, own: dist._draw_residuals(own.shape, rng), cells)

    @property
    def _cancelled(self) -> float:
        return min(part._cancelled for part in self.parts)

    def _steps_on(self, period: float) -> bool:
        return all(part._steps_on(period) for part in self.parts)

    def _usual_horizon(self) -> float:
        return min(part._usual_horizon() for part in self.parts)

    def smoothed(self) -> Distribution:
        return Stacked([part.smoothed() for part in self.parts], self.which, self.within)

    def sampled(self, period: float) -> Distribution:
        return Stacked([part.sampled(period) for part in self.parts], self.which, self.within)
