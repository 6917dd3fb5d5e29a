"""The distribution of the time left to an interval that has reached a known age."""

from typing import Self

import numpy as np

from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, as_numbers, on_multiples
from sklearn_window.distributions._family import show
from sklearn_window.distributions._labels import inherit_labels, require_same_order
from sklearn_window.distributions._labels import with_labels as with_labels

# A difference that keeps less than this fraction of its terms is found in another way.
_CANCELLED = 1e-5
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class Remaining(Distribution):
    """What `Distribution.remaining` returns."""

    def __init__(self, dist: Distribution, age: Array) -> None:
        require_same_order(dist, age, "age")
        inherit_labels(self, dist)
        self.dist, self.age = dist, as_numbers(age).copy()
        self._continuous = dist._continuous
        bad = ~((self.age >= 0) & (self.age < np.inf))
        if bad.any():
            raise ValueError(
                f"age={self.age[bad].flat[0]:g} is not valid. Use finite ages of 0 or more."
            )
        try:
            self._reached = np.asarray(dist.logsf(self.age))
        except ValueError:
            raise ValueError(
                f"age has the shape {self.age.shape}, but the distribution has {dist._rows} rows. "
                "Give one age, or one for each row."
            ) from None
        if np.any(gone := self._reached == -np.inf):
            age = np.broadcast_to(self.age, gone.shape)[gone].flat[0]
            raise ValueError(f"No interval outlasts age={age:g} under {dist!r}. Use a lower age.")

    def __repr__(self) -> str:
        return f"{self.dist!r}.remaining({show(self.age[()])})"

    @property
    def _rows(self) -> tuple[int, ...]:
        return self._reached.shape

    def __getitem__(self, rows: Index) -> Self:
        if not self._rows:
            return self
        own = tuple(np.broadcast_to(each, self._rows)[rows] for each in np.indices(self.dist._rows))
        return type(self)(self.dist[own], np.broadcast_to(self.age, self._rows)[rows])

    def smoothed(self) -> "Remaining":
        return Remaining(self.dist.smoothed(), self.age)

    def _steps_on(self, period: float) -> bool:
        return self.dist._steps_on(period) and on_multiples(self.age, period)

    def _usual_horizon(self) -> float:
        return max(self.dist._usual_horizon() - float(self.age.max()), 0.0)

    def _logsf(self, t: Array) -> Array:
        value = np.minimum(self.dist._logsf(self.age + t) - self._reached, 0.0)
        lost = (value >= _CANCELLED * self._reached) & (t < 0.01 * self.age)
        if not (self._continuous and lost.any()):
            return value
        # The hazard is then nearly constant over the step, and a short rule integrates it.
        hazards = (np.exp(self._loghazard(t * (1 + node) / 2)) for node in _NODES)
        return np.where(lost, -t * sum(map(np.multiply, _WEIGHTS / 2, hazards)), value)

    def _loghazard(self, t: Array) -> Array:
        return self.dist._loghazard(self.age + t) + np.zeros(self._rows)

    def _logpdf(self, t: Array) -> Array:
        value = self.dist._logpdf(self.age + t) - self._reached
        if not self._continuous:  # A mass at the age itself has been passed.
            return np.where((t == 0) & self.dist._steps_on(1.0), -np.inf, value)
        far = self._reached < -1 / _CANCELLED
        return np.where(far, self._loghazard(t) + self._logsf(t), value) if far.any() else value

    def _log_life(self, t: Array) -> Array:
        """Log of the mean time left after a further `t`."""
        return np.log(self.dist.mean_residual_life(self.age + t))

    def _logmean(self) -> Array:
        return self._log_life(np.zeros(()))

    def _residual_logsf(self, t: Array) -> Array:
        level = self._logsf(t)
        value = np.minimum(level + self._log_life(t) - self._logmean(), 0.0)
        return np.where(level == -np.inf, level, value)

    def _log_band(self, low: Array, width: Array) -> Array:
        if self._continuous:
            return super()._log_band(low, width)
        return self.dist._log_band(self.age + low, width) - self._reached

    def _log_center(self) -> Array:
        log_mean = self._logmean()
        return np.where(
            np.isfinite(log_mean), log_mean, np.log(self.age + np.exp(self.dist._log_center()))
        )

    def _log_moment(self, order: int) -> Array:
        if order == 1:
            return self._logmean()
        whole = self.dist._log_moment(order)
        if self._continuous:
            return np.where(np.isfinite(whole), super()._log_moment(order), whole)

        def rise(dist: Distribution, t: Array, cells: Array) -> Array:
            """The residual survival has no steps, so quadrature suits it."""
            return dist._residual_logsf(t) + (order - 2) * np.log(t)

        middle, where = np.exp(self._log_center()), np.isfinite(whole) & np.ones(self._rows, bool)
        found = np.array(whole + np.zeros(self._rows))
        halves = (
            self._integrate(rise, 0.0, middle, where),
            self._integrate(rise, middle, np.inf, where),
        )
        found[where] = np.logaddexp(*halves) + np.log(order * (order - 1))
        return np.where(where, found + self._logmean(), found)

    def _time_at(self, logsf: Array) -> Array:
        left = np.maximum(self.dist._time_at(logsf + self._reached) - self.age, 0.0)
        lost = (logsf > _CANCELLED * self._reached) | (left < _CANCELLED * self.age)
        if self._continuous and lost.any():
            left = np.where(lost, super()._time_at(logsf), left)
        return np.where(logsf == 0, 0.0, left)
