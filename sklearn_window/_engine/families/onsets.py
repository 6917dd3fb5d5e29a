"""How the rate of onsets changed before a window opened, and what that does to running rows.

If onsets grow as exp(r t), an interval of age a began at the relative rate exp(-r a). The mean m
then becomes M, the integral of exp(-r a) S(a), and the other curves of a running row are weighted
in the same way. At r = 0 this is the stationary model.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.special import exprel

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import (
    Curve,
    Curves,
    DerivedCurves,
    density_of,
    survival_of,
)
from sklearn_window.distributions._terms import Term

# If M exceeds a typical duration by more than this on the log scale, it is taken as infinite.
_DIVERGENT = 40.0
_FAR = 60.0, 65.0  # The logs of the multiples of that at which a tail is judged.
_MOST_GRIDS = 500  # Each row's grid has a thousand points, so this bounds the memory.


class Tail(NamedTuple):
    """Far out, each row's cumulative hazard H grows as `t ** power`, and H / t is `hazard`."""

    power: Array
    hazard: Array

    @classmethod
    def of(cls, curves: Curves) -> "Tail":
        with np.errstate(all="ignore"):
            log_center = np.log(curves.center()) + np.zeros(curves.n_cells)
            plain = curves.at(curves.values, False)
            near, far = (-plain.survival(log_center + each).value for each in _FAR)
            measures = np.log(far / near) / (_FAR[1] - _FAR[0]), far / np.exp(log_center + _FAR[1])
        return cls(*np.where(far < np.inf, measures, np.inf))

    @property
    def heavy(self) -> Array:
        """Whether it is heavier than every exponential tail."""
        return self.power < 1 - 1e-6


class Onsets(NamedTuple):
    rate: float = 0.0
    estimated: bool = False
    unrestricted: bool = False  # No assumption: running rows are conditional on their ages.
    unit: float = 1.0  # The parameter that is searched for is `rate * unit`.

    @property
    def trending(self) -> bool:
        return bool(self.rate or self.estimated)

    def prevalent(self, curves: Curves) -> Curves:
        """The curves whose mean and residual distribution are those of the running rows."""
        return WeightedCurves(curves, self) if self.trending else curves

    def log_rate(self, curves: Curves, time: Array) -> Term:
        """The log of the rate of onsets at a time after the opening, relative to that at it."""
        value = self.rate * time
        return curves.of_parameter(value, time / self.unit) if self.estimated else Term(value)

    def log_total(self, curves: Curves, time: Array, sign: int = 1) -> Term:
        """The log of that rate's integral over `time` after the opening, or for -1 before it."""
        if not self.trending:
            return Term(np.log(time))
        z, scaled = sign * self.rate * time, sign * time / self.unit
        small, size = np.abs(z) < 1e-2, np.abs(z)
        value = np.log(time) + np.maximum(z, 0.0) + np.log(exprel(-size))
        if not self.estimated:
            return Term(value)
        slope = np.where(small, 0.5 + z / 12 - z**3 / 720, -1 / np.expm1(-z) - 1 / z)
        d2 = np.where(small, 1 / 12 - z * z / 240, 1 / z**2 - np.exp(-size) / np.expm1(-size) ** 2)
        return curves.of_parameter(value, slope * scaled, d2 * scaled**2)

    def draw_times(self, length: Array, rng: np.random.Generator) -> Array:
        """An onset between 0 and each `length`."""
        level, rate = rng.uniform(size=len(length)), self.rate
        return np.log1p(level * np.expm1(rate * length)) / rate if rate else level * length

    def draw_running(
        self, dist: Distribution, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The ages of intervals that are found running, and the time that they have left."""
        if not count:
            return np.empty(0), np.empty(0)
        if not self.rate:
            left = dist.residual_rvs(count, rng)
            return dist.rvs(count, rng, age=left) - left, left
        if dist._rows == (count,) and count > _MOST_GRIDS:
            blocks = np.array_split(np.arange(count), 1 + count // _MOST_GRIDS)
            ages, left = np.hstack([self.draw_running(dist[own], len(own), rng) for own in blocks])
            return ages, left
        # The ages' distribution function is inverted on a grid in log time.
        low, high = np.log(dist.ppf(0.5)) - 14, np.log(dist.isf(1e-30))
        high = np.minimum(high, np.log(70 / self.rate)) if self.rate > 0 else high + 1
        low = np.minimum(low, high - 18)
        for _ in range(10 * (self.rate < 0)):  # Near its limit, a fall keeps far older ones.
            high = high + (dist.logsf(np.exp(high)) - self.rate * np.exp(high) > -20)
        grid = low + (high - low) * np.linspace(0, 1, 1001)[:, None]
        density = dist.logsf(np.exp(grid)) - self.rate * np.exp(grid) + grid
        density = np.exp(density - density.max(axis=0))
        below = np.cumsum(density, axis=0) - density / 2
        level, column = rng.uniform(size=count), np.arange(count) % grid.shape[1]
        age = np.empty(count)
        for j in range(grid.shape[1]):
            rows = column == j if grid.shape[1] == 1 else j
            age[rows] = np.exp(np.interp(level[rows] * below[-1, j], below[:, j], grid[:, j]))
        return age, dist.rvs(count, rng, age=age) - age


STATIONARY = Onsets()


class WeightedCurves(DerivedCurves):
    """The curves of running rows under a trend in onsets."""

    def __init__(self, inner: Curves, onsets: Onsets) -> None:
        super().__init__(inner)
        self.onsets = onsets
        # Across knots an integral has too few digits to be differenced.
        self.closed_residual = inner.closed_survival and not inner.has_knots
        if inner.step:  # Whole epochs have no density to integrate.
            self.closed_residual, self.cancelled = True, 0.0

    def _around(self, inner: Curves) -> Self:
        return type(self)(inner, self.onsets)

    def _over_ages(self, curve: Curve, log_t: Array) -> Term:
        """The integral over the age a of `exp(-r a)` times a curve at `t + a`."""

        def weighted(own: Curves, at: Array) -> Term:
            return curve(own, at) + self.onsets.log_rate(own, -np.exp(at))

        def guide(own: Curves, at: Array) -> Term:
            return own.any_cause().survival(at) + self.onsets.log_rate(own, -np.exp(at))

        from_zero = self.inner.beyond(log_t, weighted, guide)
        if step := self.inner.step:  # That sum has the weight at the beginning of each epoch.
            from_zero += self.onsets.log_total(self, np.array([step]), -1) - np.log(step)
        return from_zero + self.onsets.log_rate(self, np.exp(log_t))

    def area_beyond(self, log_t: Array) -> Term:
        return self._over_ages(survival_of, log_t)

    def running_density(self, log_t: Array) -> Term:
        return self._over_ages(density_of, log_t)

    def _mean(self) -> Term:
        """It is that of all causes, and is kept with their curves."""
        whole = self.inner.any_cause()
        if self.onsets not in whole.kept:
            whole.kept[self.onsets] = self._around(whole)._finite_mean()
        return whole.kept[self.onsets]

    def _finite_mean(self) -> Term:
        if self.onsets.rate < 0:  # Quadrature can miss an integrand that rises again far out.
            tail = Tail.of(self.inner)
            if np.any(tail.heavy | (tail.hazard <= -self.onsets.rate)):
                return Term(np.full(self.n_cells, np.nan))
        mean = super()._mean()
        diverges = mean.value > np.log(self.center()) + _DIVERGENT
        return mean.with_value(np.where(diverges, np.nan, mean.value))

    def has_mean(self) -> bool:
        return True  # If not, every term with M is NaN anyway.
