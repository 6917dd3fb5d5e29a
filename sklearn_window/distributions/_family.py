"""Parametric families: distributions whose log curves the engine can differentiate.

A *duration model* is a family of distributions, indexed by its *core values*: the linear predictor
`eta` and some unconstrained shapes. At any core values it gives `Curves`, and a `Distribution`.

In a `Family`, `eta` is the log scale, and the curves come from four closed forms: the log density,
log survival, log residual survival and log mean. Each is a function of `log_t`, `eta` and the
shapes, which are numbers or one per row. It returns a derivative array in `(eta, *shapes)`, as
`_derivatives` describes, or with `derive` false the value alone. A subclass needs only
`_log_hazard`: the four then come from quadrature, and any of them may be overridden.
"""

import copy
from collections.abc import Callable
from inspect import signature
from typing import ClassVar, Protocol, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import CANCELLED, Distribution, Index
from sklearn_window.distributions._curves import ClosedForms, Curves, FamilyCurves
from sklearn_window.distributions._defaults import (
    area_by_quadrature,
    density_from_hazard,
    residual_by_quadrature,
    survival_from_hazard,
)
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values


class DurationModel(Protocol):
    """What the engine asks of a family: a subclass of `Family`, or a `MadeFamily`."""

    @property
    def _continuous(self) -> bool: ...

    @property
    def _has_knots(self) -> bool: ...

    @property
    def _has_limits(self) -> bool: ...

    @property
    def _reported(self) -> dict[str, str]: ...

    @property
    def _locations(self) -> tuple[int, ...]: ...

    def _curves(self, values: Shapes, derive: bool) -> Curves: ...

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]: ...

    def _link(self, free: Array) -> tuple[Array, Array, Array]: ...

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]: ...

    def _build(self, shapes: Shapes | Array, scale: Values) -> Distribution: ...


class MadeFamily(Result):
    """A duration model that is made at run time, and stored with a fit. These are the defaults."""

    @property
    def _continuous(self) -> bool:
        return True

    @property
    def _has_knots(self) -> bool:
        return False

    @property
    def _has_limits(self) -> bool:
        """Whether it tends to a simpler family as a shape grows."""
        return False

    @property
    def _locations(self) -> tuple[int, ...]:
        """The core values that a random effect moves."""
        return (0,)

    def _curves(self, values: Shapes, derive: bool) -> Curves:
        return FamilyCurves(cast(ClosedForms, self), values, derive)


class Family(Distribution):
    """A distribution with a scale, one for all rows or one per row."""

    _has_knots, _has_limits, _locations = False, False, (0,)  # As in `MadeFamily`.
    # The name of each shape, and the link of which its unconstrained value is the value.
    _reported: ClassVar[dict[str, str]] = {}
    # The range of each unconstrained shape within which the terms are accurate.
    _limits: ClassVar[tuple[float, float]] = (-7.0, 16.0)

    def __init__(self, scale: ArrayLike = 1.0) -> None:
        self.scale = _each(lambda value: check_number("scale", value), np.array(scale, float))

    @classmethod
    def _curves(cls, values: Shapes, derive: bool) -> Curves:
        return FamilyCurves(cls, values, derive)

    @property
    def _cancelled(self) -> float:
        return CANCELLED * self._continuous

    @staticmethod
    def _log_hazard(log_t: Array, shapes: Shapes) -> Array:
        """At scale 1. The shapes broadcast against the times."""
        raise NotImplementedError

    @classmethod
    def _density(cls, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return density_from_hazard(cls, log_t, eta, shapes, derive)

    @classmethod
    def _survival(cls, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return survival_from_hazard(cls, log_t, eta, shapes, derive)

    @classmethod
    def _residual(cls, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return residual_by_quadrature(cls, log_t - eta, shapes, derive)

    @classmethod
    def _mean(cls, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        value, *rest = area_by_quadrature(cls, np.array(-np.inf), shapes, derive)
        return (value + eta, *rest)

    @staticmethod
    def _tail_index(shapes: Shapes) -> Values:
        """The order from which moments are infinite."""
        return np.inf

    @classmethod
    def _start(cls, log_t: Array, weight: Array, events: float) -> list[float]:
        """A first guess at `(eta, *unconstrained shapes)` from the observed lengths."""
        return [log_exposure(log_t, weight, events), *[0.0] * len(cls._reported)]

    @staticmethod
    def _link(free: Array) -> tuple[Array, Array, Array]:
        """The shapes for unconstrained values, with their first and second derivatives."""
        shapes = np.exp(free)
        return shapes, shapes, shapes

    @classmethod
    def _bounds(cls, n_shapes: int) -> tuple[Array, Array]:
        return np.full(n_shapes, cls._limits[0]), np.full(n_shapes, cls._limits[1])

    @classmethod
    def _build(cls, shapes: Shapes | Array, scale: Values) -> "Family":
        """The distribution at a fitted point, whose scale may have left the range of floats."""
        dist = cls(*shapes)
        dist.scale = scale
        return dist

    @property
    def _shapes(self) -> Shapes:
        return ()

    @property
    def _rows(self) -> tuple[int, ...]:
        by_row = [v.shape for v in (self.scale, *self._shapes) if isinstance(v, np.ndarray)]
        return np.broadcast_shapes(*by_row) if by_row else ()

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        dist = copy.copy(self)
        for name in ("scale", "shape"):
            if np.ndim(value := getattr(self, name, 0.0)):
                setattr(dist, name, np.broadcast_to(value, self._rows)[rows])
        return dist

    def __repr__(self) -> str:
        names = signature(type(self)).parameters
        shown = [f"{name}={show(getattr(self, name))}" for name in names]
        return f"{type(self).__name__}({', '.join(shown)})"

    def _value(self, term: Callable[..., Derivatives], t: Array) -> Array:
        eta = np.log(self.scale) + np.zeros(self._rows)
        return np.asarray(term(np.log(t), eta, self._shapes, False)[0])

    def _logpdf(self, t: Array) -> Array:
        return self._value(self._density, t)

    def _logsf(self, t: Array) -> Array:
        return self._value(self._survival, t)

    def _residual_logsf(self, t: Array) -> Array:
        return np.where(t == 0, 0.0, self._value(self._residual, t))

    def _log_center(self) -> Array:
        log_mean = self._logmean()
        return np.where(np.isfinite(log_mean), log_mean, np.log(self.scale))

    def _logmean(self) -> Array:
        eta = np.log(self.scale) + np.zeros(self._rows)
        return np.asarray(self._mean(eta, self._shapes, False)[0])


class ShapedFamily(Family):
    """A family with one shape, for all rows or one per row."""

    _reported: ClassVar[dict[str, str]] = {"shape": "log"}

    def __init__(self, shape: ArrayLike, scale: ArrayLike = 1.0) -> None:
        super().__init__(scale)
        self.shape = _each(self._check_shape, shape)

    @staticmethod
    def _check_shape(shape: float) -> float:
        return check_number("shape", shape)

    @property
    def _shapes(self) -> Shapes:
        return (self.shape,)


def _each(check: Callable[[float], float], given: ArrayLike) -> Values:
    """A number, or a copy of an array, all of whose values pass a check of their range."""
    if np.ndim(given) == 0:
        return check(np.asarray(given).item())
    values = np.array(given, float)
    for extreme in (values.min(), values.max()) if values.size else ():
        check(float(extreme))
    return values


def show(value: Values) -> str:
    if np.ndim(value) == 0:
        return f"{value:.6g}"
    return np.array2string(np.asarray(value), precision=4, threshold=10, separator=", ")


def with_power_factor(derivs: Array, u: Array, eta: Values, k: Values) -> Array:
    """A derivative array times the slope of `(t / scale) ** k`, in place. `u` is `log_t - eta`."""
    derivs[0] += np.log(k) - eta
    if len(derivs) == 1:
        derivs[0] += np.where(k == 1, 0.0, (k - 1) * u)  # Also at t = 0.
        return derivs
    derivs[0] += (k - 1) * u
    derivs[1] -= k
    derivs[2] += u
    derivs[2] += 1 / k
    derivs[4] -= 1
    derivs[5] -= 1 / k**2
    return derivs


def moments(values: Array, weight: Array) -> tuple[float, float]:
    """Weighted mean and standard deviation."""
    total = weight.sum()
    mean = weight @ values / total
    return float(mean), float(np.sqrt(weight @ (values - mean) ** 2 / total))


def log_exposure(log_t: Array, weight: Array, events: float) -> float:
    """Log of the total time per event, which is the exponential estimate of `eta`."""
    top = log_t.max()
    return float(top + np.log(weight @ np.exp(log_t - top) / events))
