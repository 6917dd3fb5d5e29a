"""The duration model whose log hazard is a spline in log time, and its roughness penalty.

At the log time u = log(t) - origin, with the columns B of a natural cubic spline,

    log(t * hazard(t)) = shape * u + level + sum(curvature * B(u)) + tail * step(u)

A time ratio subtracts `eta` from u, and a hazard ratio adds it to the level. Without curvature and
tail this is a Weibull. `_tabulated` integrates the hazard.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Shapes, Values
from sklearn_window.distributions._family import MadeFamily
from sklearn_window.distributions._panels import Panels, count_splits, probe_times
from sklearn_window.distributions._spline import SplineHazard
from sklearn_window.distributions._tabulated import Basis, CurveName, TabulatedHazard
from sklearn_window.distributions._terms import Term

# Where the coefficients of the curvature stand in `(eta, *shapes)`.
CURVATURE = slice(3, -1)
_DEPTH = 20.0  # No row lies where the log of time x hazard is further from zero.


@dataclass(frozen=True, eq=False)
class SplineFamily(MadeFamily):
    """The shapes are `(shape, level, *curvature, tail)`.

    The step lies just beyond the data, and frees the area under the survival there.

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
    tail_center: float = 0.0  # The prior mean of the step, from which the shape `tail` is counted.

    @property
    def _has_knots(self) -> bool:
        return True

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
        log_hazard = columns @ self._link(free)[0] + columns[..., -1] * self.tail_center - probes
        needed = count_splits(probes, log_hazard, self.rise, _DEPTH)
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
        rest = *shapes[1:-1], shapes[-1] + self.tail_center
        if self.shaped:
            return np.array([0.0, *rest]), shapes[0]
        return np.array([shapes[0] - 1, *rest]), 1.0

    def _tabulated(self, coefficients: Array, derive: bool) -> TabulatedHazard:
        """Every group of rows asks for the same shapes in turn, so the last tables are kept."""
        key, latest = coefficients.tobytes(), self._latest.get(derive)
        if latest is None or latest[0] != key:
            panels, columns = self._panels
            basis = Basis(columns, self.proportional, self.shaped) if derive else None
            latest = key, TabulatedHazard(panels, columns @ coefficients, basis)
            self._latest[derive] = latest
        return latest[1]

    def _curves(self, values: Shapes, derive: bool) -> Curves:
        return _SplineCurves(self, values, derive)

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


class _SplineCurves(Curves):
    has_knots = closed_residual = True

    def __init__(self, family: SplineFamily, values: Shapes, derive: bool) -> None:
        super().__init__(values, derive)
        self.family, eta = family, values[0]
        slope = np.exp(values[1]) if family.shaped else values[1]
        coefficients, self.shape = family._split([slope, *values[2:]])
        self.tables = family._tabulated(coefficients, derive)
        self.level = eta if family.proportional else 0.0
        self.log_scale = family.origin if family.proportional else family.origin + eta

    def at(self, values: Shapes, derive: bool) -> Self:
        return type(self)(self.family, values, derive)

    def _term(self, curve: CurveName, log_t: Array) -> Term:
        return self.tables.term(curve, log_t - self.log_scale, self.level, self.shape)

    def density(self, log_t: Array) -> Term:
        return self._term("density", log_t) + (self.level - self.log_scale)

    def survival(self, log_t: Array) -> Term:
        return self._term("survival", log_t)

    def area_beyond(self, log_t: Array) -> Term:
        return self._term("area", log_t) + self.log_scale

    def _mean(self) -> Term:
        if np.ndim(self.level) or np.ndim(self.shape):
            return super()._mean()
        return (
            self.tables.term("area", np.array([-np.inf]), self.level, self.shape) + self.log_scale
        )

    def center(self) -> Values:
        return np.exp(self.log_scale)
