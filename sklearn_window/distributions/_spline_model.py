"""The duration model whose log hazard is a spline in log time, and its roughness penalty."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._panels import Panels, count_splits, probe_times
from sklearn_window.distributions._spline import SplineHazard
from sklearn_window.distributions._tabulated import Basis, Part, TabulatedHazard, Term

# Where the coefficients of the curvature stand in `(eta, *shapes)`.
CURVATURE = slice(3, -1)
_DEPTH = 20.0  # No row lies where the log of time x hazard is further from zero.


@dataclass(frozen=True, eq=False)
class SplineModel(Result):
    """At the log time u from `origin`, the log of time x hazard is a sum of columns times shapes.

    The shapes are a Weibull's slope and level, the coefficients of the curvature, and a step in the
    log hazard just beyond the data, which frees the area under the survival there.

    `eta` is a log time ratio or a log hazard ratio. Its intercept only repeats what the shapes can
    say, so the penalty holds that at zero, and the knots stay where they were put.
    """

    origin: float
    knots: Array  # In u. Some lie beyond the data on either side.
    columns: Array  # Knots x shapes. Each column is the natural cubic spline through its values.
    splits: Array  # The number of panels between neighbouring knots.
    rise: float  # Of the log of time x hazard within one panel, at most.
    roughness: Array  # The diagonal of the penalty on the curvature, at a smoothing of 1.
    anchor: float  # The penalty on the intercept of `eta`.
    tail_sd: float  # The prior standard deviation of the step.
    proportional: bool
    shaped: bool  # Whether covariates act on the slope, which is then a Weibull's shape.
    smoothing: float = 1.0
    design_effect: float = 1.0  # How many times the likelihood overstates the information.

    _continuous = _has_knots = True

    @property
    def n_shapes(self) -> int:
        return int(self.columns.shape[1])

    @property
    def _reported(self) -> dict[str, str]:
        curvature = [f"spline_{j + 1}" for j in range(len(self.roughness))]
        rest = dict.fromkeys(["level", *curvature, "tail"], "identity")
        return {"shape": "log" if self.shaped else "identity", **rest}

    @cached_property
    def penalty(self) -> Array:
        """The matrix of the quadratic penalty on `(eta, *free shapes)`."""
        tail = self.design_effect / self.tail_sd**2
        return np.diag([self.anchor, 0.0, 0.0, *(self.smoothing * self.roughness), tail])

    def smoothed(self, smoothing: float) -> Self:
        """This model with another smoothing. It keeps the tables."""
        model = replace(self, smoothing=smoothing)
        vars(model).update({name: item for name, item in vars(self).items() if name[0] == "_"})
        return model

    def resolving(self, free: Array) -> Self:
        """This model, with panels that are narrow enough for the hazard at these free shapes."""
        probes, columns = self._probes
        needed = count_splits(probes, columns @ self._link(free)[0] - probes, self.rise, _DEPTH)
        if np.all(0.6 * needed <= self.splits) and self.splits.sum() <= 2 * needed.sum():
            return self
        model = replace(self, splits=needed)
        vars(model).update(_spline=self._spline, _probes=self._probes)
        return model

    @cached_property
    def _spline(self) -> CubicSpline:
        return CubicSpline(self.knots, self.columns, bc_type="natural")

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        probes = probe_times(self.knots)
        return probes, self._spline(probes)

    @cached_property
    def _panels(self) -> tuple[Panels, Array]:
        panels = Panels(self.knots, self.splits)
        return panels, self._spline(panels.log_t)

    def gather(self, log_t: Array, weight: Array) -> tuple[Array, Array]:
        """Fewer log times and weights that stand for these, while `eta` is near zero."""
        nodes, weights = self._panels[0].gather(log_t - self.origin, weight)
        return nodes + self.origin, weights

    @cached_property
    def _latest(self) -> dict[bool, tuple[bytes, TabulatedHazard]]:
        return {}

    def _split(self, shapes: Shapes | Array) -> tuple[Array, Values]:
        """The coefficients of the log hazard's spline, and the Weibull shape that is left over."""
        if self.shaped:
            return np.array([0.0, *shapes[1:]]), shapes[0]
        return np.array([shapes[0] - 1, *shapes[1:]]), 1.0

    def _tabulated(self, coefficients: Array, derive: bool) -> TabulatedHazard:
        """Every group of rows asks for the same shapes in turn, so the last tables are kept."""
        key, latest = coefficients.tobytes(), self._latest.get(derive)
        if latest is None or latest[0] != key:
            panels, columns = self._panels
            basis = Basis(columns, self.proportional, self.shaped) if derive else None
            latest = key, TabulatedHazard(panels, columns @ coefficients, basis)
            self._latest[derive] = latest
        return latest[1]

    def _arguments(self, term: Term, log_t: Values, eta: Values) -> tuple[Values, Values, Values]:
        """The tables' log time and level, and what must be added to their value."""
        log_scale, level = (self.origin, eta) if self.proportional else (self.origin + eta, 0.0)
        if term == "area":
            return log_t - log_scale, level, log_scale
        return log_t - log_scale, level, 0.0 if term == "survival" else level - log_scale

    def evaluate(
        self, term: Term, log_t: Values, eta: Values, shapes: Shapes, length: int | None
    ) -> Array:
        """The first `length` entries of a term's derivative array, or all of them."""
        coefficients, shape = self._split(shapes)
        u, level, offset = self._arguments(term, log_t, eta)
        derivs = self._tabulated(coefficients, length != 1).evaluate(term, u, level, shape, length)
        derivs[0] += offset
        return derivs

    def parts(
        self, term: Term, log_t: Array, eta: Values, shapes: Shapes
    ) -> tuple[Iterator[Part], Values]:
        """A term of flat rows as a sum of lookups, and what must be added to its values."""
        coefficients, shape = self._split(shapes)
        u, level, offset = self._arguments(term, log_t, eta)
        return self._tabulated(coefficients, True).parts(term, np.asarray(u), level, shape), offset

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self.evaluate("density", log_t, eta, shapes, None if derive else 1)

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self.evaluate("survival", log_t, eta, shapes, None if derive else 1)

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Array:
        area = self.evaluate("area", log_t, eta, shapes, None if derive else 1)
        mean = self._mean(eta, shapes, derive)
        area -= mean.reshape(len(mean), *[1] * (area.ndim - mean.ndim), *mean.shape[1:])
        return area

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Array:
        return self.evaluate("area", -np.inf, eta, shapes, None if derive else 1)

    def _log_quantile(self, core: Array, log_survival: float) -> tuple[float, Array]:
        """The log of a quantile, with its gradient in `(eta, *free shapes)`."""
        (shapes, slope, _), eta, size = self._link(core[1:]), float(core[0]), len(core)
        if not np.isfinite(core).all():
            return np.nan, np.full(size, np.nan)
        log_t = float(np.log(self._build(shapes, np.exp(eta))._time_at(np.array(log_survival))))
        survival = self.evaluate("survival", log_t, eta, [*shapes], 1 + size)
        log_hazard = self.evaluate("hazard", log_t, eta, [*shapes], 1 + size)[0]
        return log_t, survival[1:] / np.exp(log_hazard + log_t) * np.append(1, slope)

    def _center(self, eta: Values) -> Values:
        """A time in the bulk of the distribution."""
        return np.exp(self.origin + eta * (not self.proportional))

    def _tail_index(self, shapes: Shapes) -> Values:
        return np.inf

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]:
        """The exponential distribution with the scale `exp(origin)`."""
        return [0.0, float(not self.shaped), *[0.0] * (self.n_shapes - 1)]

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        shapes, slope, d2 = free.copy(), np.ones_like(free), np.zeros_like(free)
        if self.shaped:
            shapes[0] = slope[0] = d2[0] = np.exp(free[0])
        return shapes, slope, d2

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        lower, upper = np.full(n_shapes, -np.inf), np.full(n_shapes, np.inf)
        if self.shaped:
            lower[0], upper[0] = -7.0, 7.0
        return lower, upper

    def _build(self, shapes: Shapes | Array, scale: Values) -> SplineHazard:
        """`scale` is the exponential of `eta`, and may have left the range of floats."""
        coefficients, shape = self._split(shapes)
        dist = SplineHazard(np.exp(self.knots), self.columns @ coefficients)
        dist.shape, unit = shape, float(np.exp(self.origin))
        dist.scale, dist.hazard_ratio = (unit, scale) if self.proportional else (unit * scale, 1.0)
        return dist
