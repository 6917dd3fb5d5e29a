"""A duration model's terms where it has no closed form: from its hazard, by quadrature."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import (
    Derivatives,
    Shapes,
    Values,
    stack_derivatives,
)
from sklearn_window.distributions._differences import in_shapes
from sklearn_window.distributions._quadrature import integrate_beyond, interpolated, log_integral

_STEP = 1e-3  # In log time, for the slope and curvature of the log hazard.
_SHARING = 20  # Rows whose own adaptive integrals cost as much as one that they share.


class HasHazard(Protocol):
    def _log_hazard(self, log_t: Array, shapes: Shapes) -> Array: ...

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...


class HasSurvival(Protocol):
    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives: ...


def _distinct(values: Shapes) -> tuple[Array, Array]:
    """The distinct sets of these values as rows, and each cell's set, in their common shape."""
    columns = np.broadcast_arrays(*values)
    sets, which = np.unique(np.reshape(columns, (len(columns), -1)), axis=1, return_inverse=True)
    return sets.T, which.reshape(columns[0].shape)


def _log_cumulative_hazard(model: HasHazard, u: Array, shapes: Shapes) -> Array:
    """At scale 1. For each distinct set of shapes, a time adds a short piece to the one before."""
    sets, which = _distinct(shapes if len(shapes) else [0.0])
    u, which = np.broadcast_arrays(u, which)
    found = np.empty(u.size)
    order = np.argsort(which, axis=None, kind="stable")
    runs = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
    for own, rows in zip(sets[:, : len(shapes)], runs, strict=False):

        def cumulative(log_t: Array, own: Array = own) -> Array:
            times, place = np.unique(np.exp(np.minimum(log_t, 700.0)), return_inverse=True)
            low = np.append(0.0, times[:-1])
            pieces = log_integral(
                lambda t, _: model._log_hazard(np.log(t), [*own]), low, times - low
            )
            return np.logaddexp.accumulate(pieces)[None, place]

        found[rows] = interpolated(cumulative, u.ravel()[rows])[0]
    return found.reshape(u.shape)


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


def typical_time(model: object, eta: Values) -> Values:
    """The scale, unless the model says otherwise because its `eta` is no log scale."""
    return getattr(model, "_center", np.exp)(eta)


def has_knots(model: object) -> bool:
    return bool(getattr(model, "_has_knots", False))


def _area_beyond(
    model: HasSurvival, log_t: Array, eta: Values, shapes: Shapes, derive: bool
) -> Array:
    """The log of the area under the survival, from each time to infinity."""
    shape = np.broadcast_shapes(np.shape(log_t), np.shape(eta), *map(np.shape, shapes))
    flat = [np.broadcast_to(v, shape).ravel() if np.ndim(v) else v for v in (eta, *shapes)]
    shared, log_low = not any(map(np.ndim, flat)), np.broadcast_to(log_t, shape).ravel()
    if not shared and has_knots(model) and are_few(eta, shapes):
        return by_distribution(partial(_area_beyond, model, derive=derive), log_t, eta, shapes)

    def survival(t: Array, cells: Array, derive: bool) -> Array:
        eta, *own = (np.asarray(v)[cells] if np.ndim(v) else v for v in flat)
        return stack_derivatives(model._survival(np.log(t), eta, own, derive), t.shape)

    def areas(log_low: Array) -> Array:
        guide = None if shared else lambda t, cells: survival(t, cells, False)[0]
        center = typical_time(model, flat[0])
        return integrate_beyond(survival, np.exp(log_low), center, derive, guide, has_knots(model))

    found = interpolated(areas, log_low) if shared else areas(log_low)
    return found.reshape(len(found), *shape)


def are_few(eta: Values, shapes: Shapes) -> bool:
    """Whether so many rows share each distribution that `by_distribution` pays."""
    sets, which = _distinct([eta, *shapes])
    return len(sets) <= max(which.size / _SHARING, 2)


def by_distribution(
    integral: Callable[[Array, Values, Shapes], Array], log_t: Array, eta: Values, shapes: Shapes
) -> Array:
    """A derivative array of integrals, found for each distinct `(eta, *shapes)` in turn.

    A curve with knots needs the adaptive rule, which costs far less where rows share it.
    """
    sets, which = _distinct([eta, *shapes])
    log_t, which = np.broadcast_arrays(log_t, which)
    which, times = which.ravel(), log_t.ravel()
    parts = [integral(times[which == j], own[0], list(own[1:])) for j, own in enumerate(sets)]
    found = np.empty((len(parts[0]), log_t.size))
    found[:, np.argsort(which, kind="stable")] = np.concatenate(parts, axis=1)
    return found.reshape(len(found), *log_t.shape)


def mean_by_quadrature(model: HasSurvival, eta: Values, shapes: Shapes, derive: bool) -> Array:
    return _area_beyond(model, np.array(-np.inf), eta, shapes, derive)


def residual_by_quadrature(
    model: HasSurvival, log_t: Array, eta: Values, shapes: Shapes, derive: bool
) -> Array:
    area = _area_beyond(model, log_t, eta, shapes, derive)
    mean = mean_by_quadrature(model, eta, shapes, derive)
    return area - mean.reshape(len(mean), *[1] * (area.ndim - mean.ndim), *mean.shape[1:])
