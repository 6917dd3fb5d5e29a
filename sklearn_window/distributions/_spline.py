"""The distribution whose log hazard is a cubic spline in log time."""

import copy
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import _each, show
from sklearn_window.distributions._panels import Panels, count_splits, probe_times
from sklearn_window.distributions._tabulated import CurveName, TabulatedHazard

_BY_ROW = "scale", "hazard_ratio", "shape"
_RISE = 0.35  # Within a panel. The curves then have about ten digits.


class SplineHazard(Distribution):
    """A log hazard that is the natural cubic spline in log time through given points.

    Before the first knot and after the last, the hazard is constant.

    Parameters
    ----------
    knots : array
        Two or more positive times in rising order, in units of `scale`.
    log_hazards : array
        The log hazard at each knot, per unit of `scale`.
    scale : float or array, default 1
        Multiplies the durations; one for all rows, or one per row.
    hazard_ratio : float or array, default 1
        Multiplies the hazard; one for all rows, or one per row.
    shape : float or array, default 1
        Between the knots, the hazard is also multiplied by `shape * (t / scale) ** (shape - 1)`,
        which is a Weibull's; one for all rows, or one per row.

    See Also
    --------
    sklearn_window.WindowSpline : Fits it.
    PiecewiseExponential : A hazard that is constant between knots.

    Examples
    --------
    >>> from sklearn_window.distributions import SplineHazard
    >>> bathtub = SplineHazard([0.01, 1.0, 10.0], [0.0, -2.0, 1.0])
    >>> print(bathtub.hazard([0.01, 1.0, 10.0]).round(2))
    [1.   0.14 2.72]
    """

    def __init__(
        self,
        knots: ArrayLike,
        log_hazards: ArrayLike,
        scale: ArrayLike = 1.0,
        hazard_ratio: ArrayLike = 1.0,
        shape: ArrayLike = 1.0,
    ) -> None:
        self.knots, self.log_hazards = np.array(knots, float), np.array(log_hazards, float)
        rising = self.knots.ndim == 1 and np.all(np.diff(self.knots, prepend=0, append=np.inf) > 0)
        if not rising or len(self.knots) < 2:
            raise ValueError(
                f"knots={show(self.knots)} is not valid. Give two or more positive, finite times "
                "in rising order."
            )
        if self.log_hazards.shape != self.knots.shape or not np.isfinite(self.log_hazards).all():
            raise ValueError(
                f"log_hazards={show(self.log_hazards)} is not valid. Give one finite number for "
                f"each of the {len(self.knots)} knots."
            )
        self.scale = _positive("scale", scale)
        self.hazard_ratio = _positive("hazard_ratio", hazard_ratio)
        self.shape = _positive("shape", shape)

    def __repr__(self) -> str:
        shown = [f"{name}={show(getattr(self, name))}" for name in _BY_ROW]
        return f"SplineHazard(<{len(self.knots)} knots>, {', '.join(shown)})"

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_tabulated"}

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in _BY_ROW))

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        dist = copy.copy(self)
        vars(dist)["_tabulated"] = self._tabulated
        for name in _BY_ROW:
            if np.ndim(value := getattr(self, name)):
                setattr(dist, name, np.broadcast_to(value, self._rows)[rows])
        return dist

    @cached_property
    def _tabulated(self) -> TabulatedHazard:
        log_knots = np.log(self.knots)
        spline = CubicSpline(log_knots, self.log_hazards, bc_type="natural")
        probes = probe_times(log_knots)
        extremes = (f(self.shape, initial=np.mean(self.shape)) for f in (np.min, np.max))
        splits = [count_splits(probes, spline(probes) + (k - 1) * probes, _RISE) for k in extremes]
        panels = Panels(log_knots, np.max(splits, axis=0))
        return TabulatedHazard(panels, spline(panels.log_t))

    def _term(self, curve: CurveName, t: Values) -> Array:
        u = np.log(t) - np.log(self.scale)
        return self._tabulated.values(curve, u, np.log(self.hazard_ratio), self.shape)

    def _loghazard(self, t: Array) -> Array:
        return self._term("hazard", t) + np.log(self.hazard_ratio) - np.log(self.scale)

    def _logsf(self, t: Array) -> Array:
        return np.minimum(self._term("survival", t), 0.0)

    def _logpdf(self, t: Array) -> Array:
        return self._loghazard(t) + self._logsf(t)

    def _residual_logsf(self, t: Array) -> Array:
        return np.minimum(self._term("area", t) - self._term("area", 0.0), 0.0)

    def _logmean(self) -> Array:
        return self._term("area", 0.0) + np.log(self.scale)

    def _log_center(self) -> Array:
        return np.log(self._time_at(np.array(-np.log(2))))

    def _time_at(self, logsf: Array) -> Array:
        """Newton's method on the log cumulative hazard, within a bracket."""
        wanted = np.log(-logsf) - np.log(self.hazard_ratio) + np.zeros(self._rows)
        target, hazard = np.where(np.isfinite(wanted), wanted, 0.0), self._tabulated
        edges = hazard.panels.edges
        low, high = np.full(target.shape, -750.0), np.full(target.shape, edges[-1] + 600)
        reached = np.log(-hazard.values("survival", edges, 0.0, float(np.mean(self.shape))))
        u = np.interp(target, reached, edges)
        for _ in range(100):
            reached = np.log(-hazard.values("survival", u, 0.0, self.shape))
            slope = np.exp(hazard.values("hazard", u, 0.0, self.shape) + u - reached)
            low, high = np.where(reached > target, (low, u), (u, high))
            step = (target - reached) / slope
            settled = (np.abs(step) < 1e-10) | (high - low < 1e-12)
            inside = (u + step >= low) & (u + step <= high)
            u = np.where(inside, u + step, np.where(settled, u, (low + high) / 2))
            if settled.all():
                break
        return np.exp(np.where(np.isfinite(wanted), u, wanted)) * self.scale


def _positive(name: str, given: ArrayLike) -> Values:
    return _each(lambda value: check_number(name, value), np.array(given, float))
