"""Confidence limits for the tail's curves from its profile likelihood in the shape.

Far out, a curve depends on the shape so unevenly that delta-method limits fall well short above.
So the likelihood is followed along its ridge, shape by shape. Given the shape, the log scale and
the body are nearly normal. A quantity's limits are its extremes over the region that results,
which is the profile interval to within about a percent, for any number of quantities at once.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import exprel

from sklearn_window._engine.confidence import critical_value
from sklearn_window._engine.covariance import Variance, observed_covariance, quadratic
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.tail.body import BodyFit
from sklearn_window._engine.tail.excess import Excesses
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step

_MAX_RADIUS = 12.0
_CHUNK = 500
# Directions on a sphere: along the ridge, then to a longer scale and to a longer body.
_ALONG, _AROUND = np.linspace(-np.pi / 2, np.pi / 2, 41), np.linspace(0, np.pi / 2, 13)

# From the cells in hand, the shape, the log scale, and the body's move in standard errors, to a
# quantity that rises with the last two.
Quantity = Callable[[Array, Array, Array, Array], Array]


class Tail(Protocol):
    """What a region asks of a tail's fit."""

    @property
    def threshold(self) -> float: ...

    @property
    def excess(self) -> FamilyFit: ...

    @property
    def body(self) -> BodyFit: ...

    @property
    def rows(self) -> Excesses | None: ...

    def distribution(self, X: Array | None) -> Step: ...

    def log_tail_probability(self, X: Array | None) -> Array: ...

    def hazard_gradient(self, X: Array | None, times: Array) -> Array: ...

    def log_mean_below(self, X: Array | None) -> Variance: ...

    def log_mean_gradient(self, X: Array | None) -> Array: ...

    def profile_variance(
        self, below: Variance, gradient: Array, of_mean: bool = False
    ) -> tuple[Variance, Array]: ...


class Region:
    """For the cells `(quantity, row of X)` of one tail; every argument is quantities x rows."""

    def __init__(self, fit: Tail, X: Array | None, confidence: float) -> None:
        self.fit, self.X, self.confidence = fit, X, confidence
        self.log_tail_probability = np.atleast_1d(fit.log_tail_probability(X))
        self.body = fit.body.hazard_variance(X, np.array([[-1]]))

    def _hazard_at_threshold(self, shape: tuple[int, ...]) -> Callable[[Array, Array], Array]:
        level = np.broadcast_to(-self.log_tail_probability, shape).reshape(-1, 1, 1)
        error = np.broadcast_to(np.sqrt(self.body.value), shape).reshape(-1, 1, 1)
        relative = error / np.where(level > 0, level, 1.0)
        return lambda cells, move: level[cells] * np.exp(-move * relative[cells])

    def _hazard_radius(self, times: Array) -> Array:
        return self._radius(self.body, self.fit.hazard_gradient(self.X, times))

    def survival(self, times: Array) -> Array:
        radius = self._hazard_radius(times)
        excess = np.broadcast_to(np.maximum(times - self.fit.threshold, 0), radius.shape).ravel()
        reached = self._hazard_at_threshold(radius.shape)

        def quantity(cells: Array, shape: Array, eta: Array, move: Array) -> Array:
            x = excess[cells, None, None] * np.exp(-eta)
            w = np.maximum(shape * x, -1.0)
            hazard = np.where(w == 0, x, np.log1p(w) / shape)
            return np.exp(-reached(cells, move) - hazard)

        return self._extremes(quantity, radius)

    def quantile(self, q: Array, estimate: Array) -> Array:
        radius = self._hazard_radius(estimate)
        hazard = np.broadcast_to(-np.log1p(-q), radius.shape).ravel()
        reached = self._hazard_at_threshold(radius.shape)

        def quantity(cells: Array, shape: Array, eta: Array, move: Array) -> Array:
            left = np.maximum(hazard[cells, None, None] - reached(cells, move), 0.0)
            return self.fit.threshold + np.exp(eta) * left * exprel(shape * left)

        return self._extremes(quantity, radius)

    def mean(self) -> Array:
        fit, X = self.fit, self.X
        below = fit.log_mean_below(X)
        radius = self._radius(below, fit.log_mean_gradient(X), of_mean=True)[None]
        area, log_tail_probability, error = (
            np.broadcast_to(values, radius.shape).reshape(-1, 1, 1)
            for values in (
                fit.distribution(X).restricted_mean(),
                self.log_tail_probability,
                np.sqrt(np.nan_to_num(below.value)),
            )
        )

        def quantity(cells: Array, shape: Array, eta: Array, move: Array) -> Array:
            beyond = np.exp(log_tail_probability[cells] + eta) / np.maximum(1 - shape, 0.0)
            return (area[cells] + beyond) * np.exp(move * error[cells])

        return self._extremes(quantity, radius)

    def _radius(self, below: Variance, gradient: Array, of_mean: bool = False) -> Array:
        """In signed roots of the likelihood ratio, adjusted for clusters and survey weights."""
        variance, own = self.fit.profile_variance(below, gradient, of_mean)
        radius = critical_value(self.confidence, variance.dof()) * np.sqrt(variance.value / own)
        plain = critical_value(self.confidence, np.inf)
        return np.minimum(np.where(np.isfinite(radius), radius, plain), _MAX_RADIUS)

    def _extremes(self, quantity: Quantity, radius: Array) -> Array:
        """Rows with shapes of their own have ridges of their own."""
        excess, flat, found = self.fit.excess, radius.ravel(), np.empty((2, radius.size))
        Z = np.atleast_2d(excess.standardized(self.X))
        kinds = np.zeros(len(Z), np.intp)
        if excess.shaped:
            kinds = np.unique(Z[:, excess.shaped], axis=0, return_inverse=True)[1].ravel()
        for kind in range(kinds.max() + 1):
            rows = np.flatnonzero(kinds == kind)
            own = (np.arange(0, len(flat), len(Z))[:, None] + rows).ravel()
            shapes, by_row = self._along_ridge(Z[rows], flat[own].max())
            for first in range(0, len(own), _CHUNK):
                cells = own[first : first + _CHUNK]
                own_radius, row = flat[cells, None], (first + np.arange(len(cells))) % len(rows)
                root = np.clip(own_radius * np.sin(_ALONG), shapes.x[0], shapes.x[-1])
                rest = np.sqrt(np.maximum(own_radius**2 - root**2, 0.0))[..., None]
                eta, error = _evaluate_by_row(by_row, root, row)
                for side, (sign, extreme) in enumerate(((-1, np.min), (1, np.max))):
                    scale = eta + sign * rest * np.cos(_AROUND) * error
                    values = quantity(
                        cells, shapes(root)[..., None], scale, sign * rest * np.sin(_AROUND)
                    )
                    found[side, cells] = extreme(values, axis=(1, 2))
        return found.reshape(2, *radius.shape)

    def _along_ridge(self, Z: Array, radius: float) -> tuple[PchipInterpolator, PchipInterpolator]:
        """By signed root: the rows' shape and, given that, each log scale with its error."""
        excess, rows = self.fit.excess, self.fit.rows
        assert rows is not None
        top = excess.layout.at(Z[0]) @ excess.point
        roots, points, covariances = _ridge(rows.objective(excess, Z[0]), top, radius)
        design = np.zeros((len(Z), len(excess.point)))
        design[:, 0], design[:, excess.slopes] = 1.0, Z - Z[0]
        errors = np.sqrt([quadratic(covariance, design) for covariance in covariances])
        return (
            PchipInterpolator(roots, excess.family._link(points[:, 1])[0]),
            PchipInterpolator(roots, np.stack([points @ design.T, errors], axis=-1)),
        )


def _evaluate_by_row(spline: PchipInterpolator, at: Array, row: Array) -> Array:
    """Each cell's own two curves, at its own points."""
    piece = np.clip(np.searchsorted(spline.x, at) - 1, 0, len(spline.x) - 2)
    values, offset = np.zeros(1), (at - spline.x[piece])[..., None]
    for coefficient in spline.c:
        values = values * offset + coefficient[piece, row[:, None]]
    return np.moveaxis(values, -1, 0)[..., None]


def _ridge(objective: Objective, top: Array, radius: float) -> tuple[Array, Array, Array]:
    """Signed roots of the likelihood ratio, with the best point and its covariance at each."""
    ends = objective.lower[1], objective.upper[1]
    error = np.sqrt(observed_covariance(objective.maximize(top)).covariance[1, 1])

    def hold(start: Array, shape: float) -> tuple[float, Array, Array]:
        found = objective.bounded(1, shape, shape).maximize(start, tolerance=1e-4)
        if not np.isfinite(found.value):  # Some row's shape has left its range.
            return found.value, found.point, found.hessian
        return found.value, found.point, observed_covariance(found).covariance

    peak, point, covariance = hold(top, top[1])
    ridge = [(0.0, point, covariance)]
    for sign, end in zip((-1, 1), ends, strict=True):
        point, root, step, slope = top, 0.0, 0.6 * min(error, 0.5), np.zeros(len(top))
        for _ in range(40):
            shape = float(np.clip(point[1] + sign * step, *ends))
            value, further, covariance = hold(point + slope * step, shape)
            gain = np.sqrt(2 * max(peak - value, 0.0)) - root
            if not np.isfinite(gain):
                break
            # Where the profile does not fall, its root must still rise for the interpolation.
            root += max(gain, 1e-6)
            ridge.append((sign * root, further, covariance))
            if root >= radius or shape == end:
                break
            slope = (further - point) / step
            point, step = further, step * np.clip((0.6 + 0.1 * root) / max(gain, 1e-6), 0.5, 2.0)
    roots, points, covariances = zip(*sorted(ridge, key=lambda entry: entry[0]), strict=True)
    return np.array(roots), np.array(points), np.array(covariances)
