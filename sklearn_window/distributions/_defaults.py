"""A family's closed forms where it has none: from its hazard, by quadrature."""

from typing import Protocol

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import (
    Derivatives,
    Shapes,
    Values,
    stack_derivatives,
)
from sklearn_window.distributions._differences import in_shapes
from sklearn_window.distributions._lattice import SMOOTH_TILES, distinct, interpolated, take_values
from sklearn_window.distributions._quadrature import log_integral
from sklearn_window.distributions._terms import Term

_STEP = 1e-3  # In log time, for the slope and curvature of the log hazard.
# Differences in the shapes magnify the error of an interpolated cumulative hazard.
_FINE_TILES = SMOOTH_TILES._replace(tolerance=1e-10)


class HasHazard(Protocol):
    def _log_hazard(self, log_t: Array, shapes: Shapes) -> Array: ...

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...


def _flat(times: Array, shapes: Shapes) -> tuple[tuple[int, ...], Array, list[Values]]:
    """The common shape of the times and the shapes, and both as flat cells."""
    size = np.broadcast_shapes(np.shape(times), *map(np.shape, shapes))
    flat = [np.broadcast_to(v, size).ravel() if np.ndim(v) else v for v in shapes]
    return size, np.broadcast_to(times, size).ravel(), flat


def _log_cumulative_hazard(model: HasHazard, u: Array, shapes: Shapes) -> Array:
    """At scale 1. For each distinct set of shapes, a time adds a short piece to the one before."""

    def cumulative(own: list[Values], log_t: Array) -> Term:
        curve_of = distinct(own, len(log_t))[1]
        order = np.lexsort((log_t, curve_of))
        own, high = take_values(own, order), np.exp(np.minimum(log_t[order], 700.0))
        firsts = np.flatnonzero(np.diff(curve_of[order], prepend=-1))
        low = np.roll(high, 1)
        low[firsts] = 0.0
        pieces = log_integral(
            lambda t, cells: model._log_hazard(np.log(t), take_values(own, cells)), low, high - low
        )
        totals = np.concatenate([np.logaddexp.accumulate(p) for p in np.split(pieces, firsts[1:])])
        return Term(totals[np.argsort(order)])

    size, u, shapes = _flat(u, shapes)
    return interpolated(cumulative, shapes, u, _FINE_TILES, in_values=False).value.reshape(size)


def _log_hazard_slopes(model: HasHazard, u: Array, shapes: Shapes) -> tuple[Array, Array, Array]:
    """The log hazard at scale 1, and its first two derivatives in log time."""
    here, up, down = (model._log_hazard(u + step, shapes) for step in (0.0, _STEP, -_STEP))
    return here, (up - down) / (2 * _STEP), (up + down - 2 * here) / _STEP**2


def _units(shapes: Shapes) -> Shapes:
    return [np.where(shape > 0, shape, 1.0) for shape in shapes]


def survival_from_hazard(
    model: HasHazard, log_t: Array, eta: Values, shapes: Shapes, derive: bool
) -> Derivatives:
    u = np.asarray(log_t - eta)
    if not derive:
        return (-np.exp(_log_cumulative_hazard(model, u, shapes)),)

    def curve(moved: Shapes) -> tuple[Array, Array, Array]:
        level, slope, _ = _log_hazard_slopes(model, u, moved)
        rise = np.exp(u + level)
        return -np.exp(_log_cumulative_hazard(model, u, moved)), rise, -rise * (1 + slope)

    return in_shapes(curve, shapes, _units(shapes), u.ndim)


def density_from_hazard(
    model: HasHazard, log_t: Array, eta: Values, shapes: Shapes, derive: bool
) -> Array:
    u = np.asarray(log_t - eta)

    def curve(moved: Shapes) -> tuple[Array, Array, Array]:
        level, slope, curvature = _log_hazard_slopes(model, u, moved)
        return level - eta, -slope - 1, curvature

    if derive:
        hazard = in_shapes(curve, shapes, _units(shapes), u.ndim)
    else:
        hazard = (model._log_hazard(u, shapes) - eta,)
    shape = np.broadcast_shapes(u.shape, *map(np.shape, shapes))
    survival = stack_derivatives(model._survival(log_t, eta, shapes, derive), shape)
    return survival + stack_derivatives(hazard, shape)


class _StandardCurves(Curves):
    """A family's survival at scale 1. The `values` are 0 and the shapes themselves."""

    def __init__(self, model: HasHazard, values: Shapes, derive: bool) -> None:
        super().__init__(values, derive)
        self.model = model

    def at(self, values: Shapes, derive: bool) -> "_StandardCurves":
        return _StandardCurves(self.model, values, derive)

    def center(self) -> Values:
        return 1.0

    def survival(self, log_t: Array) -> Term:
        parts = self.model._survival(log_t, 0.0, self.values[1:], self.derive)
        return Term.of(stack_derivatives(parts, log_t.shape))


def area_by_quadrature(model: HasHazard, u: Array, shapes: Shapes, derive: bool) -> Array:
    """The log of the area under the survival at scale 1, from each log time to infinity."""
    size, u, shapes = _flat(u, shapes)
    term = _StandardCurves(model, [0.0, *shapes], derive).area_beyond(u)
    return term.array(derive * (1 + len(shapes))).reshape(-1, *size)


def residual_by_quadrature(model: HasHazard, u: Array, shapes: Shapes, derive: bool) -> Array:
    area = area_by_quadrature(model, u, shapes, derive)
    mean = area_by_quadrature(model, np.array(-np.inf), shapes, derive)
    return area - mean.reshape(len(mean), *[1] * (area.ndim - mean.ndim), *mean.shape[1:])
