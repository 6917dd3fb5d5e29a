"""Any positive SciPy distribution as a family that the engine can fit."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.stats import rv_continuous

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution
from sklearn_window.distributions._derivatives import Derivatives, Shapes, Values
from sklearn_window.distributions._differences import in_shapes
from sklearn_window.distributions._family import MadeFamily
from sklearn_window.distributions._scipy import SciPyLaw, Standard, shape_names

_STEP = 1e-4  # In log time, for the slope of the density.


@dataclass(frozen=True, eq=False)
class SciPyFamily(MadeFamily):
    """`positive` marks the shapes that are searched on the log scale."""

    law: rv_continuous
    positive: list[bool]

    @property
    def _has_limits(self) -> bool:
        return True

    @classmethod
    def of(cls, law: rv_continuous) -> "SciPyFamily":
        """Find each shape's sign by asking SciPy which values keep the support positive."""
        trials = _grid([[-0.5, 0.5, 1.0, 2.5]] * len(shape_names(law)))
        with np.errstate(all="ignore"):
            valid = np.atleast_1d(law.support(*trials)[0] >= 0)
        if not valid.any():
            raise ValueError(
                f"scipy.stats.{law.name} is not a distribution of durations, since it reaches "
                "below 0. Use a positive one, such as invgauss, gompertz, burr12 or lomax."
            )
        return cls(law, [bool(np.all(values[valid] > 0)) for values in trials])

    @property
    def _reported(self) -> dict[str, str]:
        pairs = zip(shape_names(self.law), self.positive, strict=True)
        return {name: "log" if positive else "identity" for name, positive in pairs}

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        positive = np.array(self.positive, bool).reshape(-1, *[1] * (free.ndim - 1))
        grown = np.exp(free * positive)
        return np.where(positive, grown, free), grown, grown * positive

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        limit = np.where(self.positive, 12.0, 100.0)
        return -limit, limit

    def _build(self, shapes: Shapes | Array, scale: Values) -> Distribution:
        return SciPyLaw._unchecked(self.law, list(shapes), scale)

    def _tail_index(self, shapes: Shapes) -> Values:
        with np.errstate(all="ignore"):
            return Standard(self.law).tail_index(shapes)

    def irregularity(self, shapes: Shapes) -> str | None:
        """What makes the likelihood irregular at these shapes, if anything does."""
        standard = Standard(self.law)
        with np.errstate(all="ignore"):
            ends, others = (
                np.array(self.law.support(*own))
                for own in (shapes, [np.abs(s) + 1 for s in shapes])
            )
            for end, other, inward in zip(ends, others, (1, -1), strict=True):
                if 0 < end < np.inf:
                    # An end that only some shapes have is harmless if the density fades out there.
                    near, far = standard.logpdf(end * (1 + inward * np.array([1e-6, 1e-4])), shapes)
                    if 0 < other < np.inf or far - near < 2 * np.log(100):
                        return "an end point that is estimated"
            low, high = np.log(self.law.ppf([0.002, 0.998], *shapes))
            curvature = np.abs(
                np.diff(standard.logpdf(np.exp(np.linspace(low, high, 801)), shapes), 2)
            )
        kinked = curvature[3:-3] > 20 * np.maximum(curvature[:-6], curvature[6:]) + 1e-6
        return "a kink in its density" if kinked.any() else None

    def _units(self, shapes: Shapes, room: Values = 1.0) -> Shapes:
        pairs = zip(shapes, self.positive, strict=True)
        return [room * (shape if positive else 1.0) for shape, positive in pairs]

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        standard, u = Standard(self.law), log_t - eta
        if not derive:
            return (standard.logpdf(np.exp(u), shapes) - eta,)

        def curve(moved: Shapes) -> tuple[Array, Array, Array]:
            shifts = _STEP * np.array([0.0, -1.0, 1.0]).reshape(3, *[1] * (u.ndim + bool(moved)))
            value, up, down = standard.logpdf(np.exp(u + shifts), moved)
            return value - eta, (up - down) / (2 * _STEP) - 1, (up + down - 2 * value) / _STEP**2

        return in_shapes(curve, shapes, self._units(shapes), u.ndim)

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        standard, u = Standard(self.law), log_t - eta
        x = np.exp(u)
        if not derive:
            return (standard.logsf(x, shapes),)

        def curve(moved: Shapes) -> tuple[Array, Array, Array]:
            shifts = _STEP * np.array([0.0, -1.0, 1.0]).reshape(3, *[1] * (u.ndim + bool(moved)))
            value, (here, up, down) = (
                standard.logsf(x, moved),
                standard.logpdf(np.exp(u + shifts), moved),
            )
            slope = np.exp(u + here - value)
            d2 = slope * ((up - down) / (2 * _STEP) - 1 - slope)
            return value, slope, np.where(slope > 0, d2, 0.0)

        return in_shapes(curve, shapes, self._units(shapes), u.ndim)

    def _units_with_mean(self, shapes: Shapes) -> Shapes:
        return self._units(shapes, np.clip(10 * (self._tail_index(shapes) - 1), 1e-6, 1.0))

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        standard, u = Standard(self.law), np.asarray(log_t - eta)

        def curve(moved: Shapes) -> tuple[Array, Array, Array]:
            log_s, area, log_mean = standard.log_areas(np.exp(u), moved)
            slope, hazard = (
                np.exp(u + log_s - area),
                np.exp(u + standard.logpdf(np.exp(u), moved) - log_s),
            )
            return area - log_mean, slope, -slope * (1 - hazard + slope)

        if not derive:
            return curve(shapes)[:1]
        return in_shapes(curve, shapes, self._units_with_mean(shapes), u.ndim)

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        def curve(moved: Shapes) -> tuple[Array, float, float]:
            return Standard(self.law).log_moment(1, moved), 1.0, 0.0

        if not derive:
            return (eta + curve(shapes)[0],)
        axes = np.ndim(shapes[0]) if shapes else 0
        value, *rest = in_shapes(curve, shapes, self._units_with_mean(shapes), axes)
        return eta + value, *rest

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]:
        """The best of a coarse grid, judged on a few quantiles as if every row had ended."""
        order = np.argsort(log_t)
        shares = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
        points = np.interp((np.arange(12) + 0.5) / 12, shares, log_t[order])
        center, (standard, count) = points.mean(), (Standard(self.law), len(self.positive))
        steps = np.linspace(-1.5, 2.5, 9 if count == 1 else 5 if count < 4 else 3)
        free = _grid([steps if positive else steps / 2 for positive in self.positive])
        shapes = list(self._link(free)[0][..., None, None])
        etas = center + (points.std() or 1.0) * np.linspace(-4, 4, 17)[:, None]
        with np.errstate(all="ignore"):
            fits = (standard.logpdf(np.exp(points - etas), shapes) - etas).sum(-1, keepdims=True)
            fits = fits - 1e3 * (standard.tail_index(shapes) < 1.2)  # Running rows need a mean.
            valid = self.law.support(*shapes)[0] >= 0
        fits = np.where(valid, np.clip(fits, -1e300, 1e300), -np.inf).reshape(-1, len(etas))
        best, place = np.unravel_index(np.argmax(fits), fits.shape)
        return [etas[place, 0], *free[:, best]]


def _grid(axes: list[list[float]] | list[Array]) -> Array:
    """Every combination of the values on the axes, as axes x combinations."""
    return np.array(list(product(*axes))).T
