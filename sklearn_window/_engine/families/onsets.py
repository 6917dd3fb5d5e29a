"""How the rate of onsets changed before a window opened, and what that does to running rows.

If onsets grow as exp(r t), an interval of age a began at the relative rate exp(-r a). The mean m
then becomes M, the integral of exp(-r a) S(a), and the other curves of a running row are weighted
in the same way. At r = 0 this is the stationary model.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from sklearn_window._engine.families.curves import Curves
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution

# If M exceeds a typical duration by more than this on the log scale, it is taken as infinite.
_DIVERGENT = 40.0
_FAR = np.array([[60.0], [65.0]])  # The logs of the multiples of that at which a tail is judged.


class Tail(NamedTuple):
    """Far out, each row's cumulative hazard H grows as `t ** power`, and H / t is `hazard`."""

    power: Array
    hazard: Array

    @classmethod
    def of(cls, curves: Curves) -> "Tail":
        with np.errstate(all="ignore"):
            log_t = np.log(np.atleast_1d(curves.center())) + _FAR
            near, far = -curves.take(np.arange(log_t.shape[1]), False).survival(log_t)[0]
            found = np.log(far / near) / np.ptp(_FAR), far / np.exp(log_t[1])
        return cls(*np.where(far < np.inf, found, np.inf))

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
        if not self.trending:
            return curves
        if self not in curves.derived:
            curves.derived[self] = WeightedCurves(curves, self)
        return curves.derived[self]

    def log_rate(self, curves: Curves, time: Array) -> Array:
        """The log of the rate of onsets at a time after the opening, relative to that at it."""
        return curves.of_parameter(self.rate * time, time / self.unit)

    def log_total(self, curves: Curves, time: Array, sign: int = 1) -> Array:
        """The log of that rate's integral over `time` after the opening, or for -1 before it."""
        z, scaled = sign * self.rate * time, sign * time / self.unit
        small, size = np.abs(z) < 1e-2, np.abs(z)
        value = np.log(time) + np.maximum(z, 0.0) + np.log(exprel(-size))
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
        # The ages' distribution function is inverted on a grid in log time.
        low, high = np.log(dist.ppf(0.5)) - 14, np.log(dist.isf(1e-30))
        high = np.minimum(high, np.log(70 / self.rate)) if self.rate > 0 else high + 1
        low = np.minimum(low, high - 18)
        for _ in range(
            10 * (self.rate < 0)
        ):  # Near its limit, a falling trend keeps far older ones.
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


class WeightedCurves(Curves):
    """The curves of running rows under a trend in onsets."""

    def __init__(self, curves: Curves, onsets: Onsets) -> None:
        self.curves, self.onsets = curves, onsets
        self.by_row, self.cancelled, self.length = curves.by_row, curves.cancelled, curves.length
        self.derived = {}
        self._mean: Array | None = None

    def take(self, rows: Array, derive: bool = True) -> "WeightedCurves":
        taken = WeightedCurves(self.curves.take(rows, derive), self.onsets)
        mean = self.mean()[: taken.length]
        taken._mean = mean[:, rows] if self.by_row else mean
        return taken

    def _beyond(self, curve: str, log_t: Array) -> Array:
        """The integral over the age a of `exp(-r a)` times a curve at `t + a`."""
        curves, onsets = self.curves, self.onsets

        def weighted(own: Curves, name: str, t: Array) -> Array:
            return getattr(own, name)(np.log(t)) + onsets.log_rate(own, -t)

        def guide(own: Curves, t: Array) -> Array:
            return weighted(own.any_cause(), "survival", t)

        found = curves.beyond(log_t, lambda own, t, _: weighted(own, curve, t), guide)
        return found + onsets.log_rate(curves, np.exp(log_t))

    def mean(self) -> Array:
        """NaN where M is infinite."""
        if self._mean is None:
            whole = self.curves.any_cause()
            own = whole is self.curves
            self._mean = self._own_mean() if own else self.onsets.prevalent(whole).mean()
        return self._mean

    def _own_mean(self) -> Array:
        center = np.atleast_1d(self.curves.center())
        mean, finite = np.full((self.length, len(center)), np.nan), np.ones(len(center), bool)
        if self.onsets.rate < 0:  # Quadrature can miss an integrand that rises again far out.
            tail = Tail.of(self.curves)
            finite = ~tail.heavy & (tail.hazard > -self.onsets.rate)
        if finite.any():
            some = self if finite.all() else WeightedCurves(self.curves.take(finite), self.onsets)
            mean[:, finite] = some._beyond("survival", np.full(finite.sum(), -np.inf))
        mean[:, mean[0] > np.log(center) + _DIVERGENT] = np.nan
        return mean

    def _residual_curve(self, curve: str, log_t: Array) -> Array:
        if np.isnan(self.mean()[0]).all():  # Divergent integrals are slow.
            return np.full((self.length, *log_t.shape), np.nan)
        return self._per_mean(self._beyond(curve, log_t))

    def residual(self, log_t: Array) -> Array:
        return self._residual_curve("survival", log_t)

    def residual_density(self, log_t: Array) -> Array:
        return self._residual_curve("density", log_t)
