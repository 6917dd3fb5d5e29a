"""What every duration law offers."""

from collections.abc import Callable
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.options import make_generator
from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window.distributions._quadrature import log_integral

Size = int | tuple[int, ...] | None
Index: TypeAlias = int | slice | list[int] | Array | tuple[Array, ...]

# A difference that keeps less than this share of its terms is integrated instead.
CANCELLED = 1e-3


class Distribution:
    """The law of a duration, or one law for each of several rows.

    Arguments broadcast against the rows as in `scipy.stats`: with `n` rows, `sf(2.0)` has shape
    `(n,)`, and `law[i]` is the law of row `i`. The *residual* law is that of the time left to an
    interval found running at a fixed moment; its density is `sf(t) / mean()`.
    """

    _continuous = True  # Whether the survival is the integral of `_logpdf`.

    def _logsf(self, t: Array) -> Array:
        raise NotImplementedError

    def _logpdf(self, t: Array) -> Array:
        raise NotImplementedError

    def _residual_logsf(self, t: Array) -> Array:
        raise NotImplementedError

    def _logmean(self) -> Array:
        raise NotImplementedError

    def _log_reaching(self, t: Array) -> Array:
        """Log of the chance of lasting `t` or longer, by which the hazard divides."""
        return self.smoothed()._logsf(t)

    def _log_band(self, low: Array, width: Array) -> Array:
        """Log of the area under the survival from `low` over a finite `width`. Needs no mean."""
        before = self._residual_logsf(low)
        share = log_minus(before, self._residual_logsf(low + width))
        area = np.array(share + self._logmean())
        lost = ~(share >= before + np.log(CANCELLED * np.maximum(1, -before))) & (before != -np.inf)
        if self._continuous and lost.any():
            area[lost] = self._integrate(lambda law, t, _: law._logsf(t), low, width, lost)
        return area

    def _integrate(
        self,
        curve: Callable[["Distribution", Array, Array], Array],
        low: Array | float,
        width: Array | float,
        where: Array,
    ) -> Array:
        """Log integrals of `exp(curve(law, t, cells))`, at the true places of `where`."""
        rows = [np.broadcast_to(index, where.shape)[where] for index in np.indices(self._rows)]

        def integrand(t: Array, cells: Array) -> Array:
            return curve(self[tuple(index[cells] for index in rows)] if rows else self, t, cells)

        ends = (np.broadcast_to(end, where.shape)[where] for end in (low, width))
        return log_integral(integrand, *ends)

    def _steps_on(self, period: float) -> bool:
        """Whether the survival falls only at multiples of `period`."""
        return False

    def _log_center(self) -> Array:
        """A log time from which to search for quantiles."""
        return np.nan_to_num(self._logmean(), posinf=0.0)

    def _time_at(self, logsf: Array) -> Array:
        """The first time at which the log survival has fallen to `logsf`."""
        return self._bisect(self._logsf, logsf)

    def _draw_residuals(self, size: Size, rng: np.random.Generator) -> Array:
        return self._bisect(self._residual_logsf, -rng.standard_exponential(size))

    @property
    def _rows(self) -> tuple[int, ...]:
        return ()

    def __getitem__(self, rows: Index) -> Self:
        """The law of the chosen rows. A single law stands for every row."""
        return self

    def __iter__(self) -> Any:
        return (self[row] for row in range(self._rows[0] if self._rows else 1))

    def smoothed(self) -> "Distribution":
        """The law that `score` uses: this one, unless it has steps or an unknown end."""
        return self

    def sampled(self, period: float) -> "Distribution":
        """The law of the runs that are seen on frames `period` apart; see `Sampled`."""
        from sklearn_window.distributions._sampled import Sampled  # It is a Distribution itself.

        return Sampled(self, period)

    def _curve(self, curve: Callable[[Array], Array], t: Any, before: float, after: float) -> Any:
        t = _as_numbers(t)
        with np.errstate(all="ignore"):
            values = curve(np.where((t >= 0) & (t < np.inf), t, 1.0))
        return np.select([t < 0, t == np.inf, np.isnan(t)], [before, after, np.nan], values)[()]

    def logsf(self, t: ArrayLike) -> Any:
        """Log of `sf`, accurate far into the tail."""
        return self._curve(self._logsf, t, 0.0, -np.inf)

    def sf(self, t: ArrayLike) -> Any:
        """The chance of lasting longer than `t`."""
        return np.exp(self.logsf(t))

    def cdf(self, t: ArrayLike) -> Any:
        """The chance of lasting `t` or less."""
        return 0.0 - np.expm1(self.logsf(t))

    def logcdf(self, t: ArrayLike) -> Any:
        """Log of `cdf`."""
        logsf = self.logsf(t)
        with np.errstate(divide="ignore"):
            return np.where(logsf < -1, np.log1p(-np.exp(logsf)), np.log(-np.expm1(logsf)))[()]

    def logpdf(self, t: ArrayLike) -> Any:
        """Log of `pdf`."""
        return self._curve(self._logpdf, t, -np.inf, -np.inf)

    def pdf(self, t: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(t))

    def loghazard(self, t: ArrayLike) -> Any:
        """Log of `hazard`."""
        with np.errstate(invalid="ignore"):
            return self.logpdf(t) - self._curve(self._log_reaching, t, 0.0, -np.inf)

    def hazard(self, t: ArrayLike) -> Any:
        """The rate of ending at `t` among intervals that got so far; NaN where none does."""
        return np.exp(self.loghazard(t))

    def logmean(self) -> Any:
        """Log of `mean`."""
        with np.errstate(all="ignore"):
            return (self._logmean() + np.zeros(self._rows))[()]

    def mean(self) -> Any:
        """The mean duration; inf if the tail is too heavy, NaN if a part of the law is unknown."""
        with np.errstate(over="ignore"):
            return np.exp(self.logmean())

    def residual_logsf(self, t: ArrayLike) -> Any:
        """Log of `residual_sf`."""
        return self._if_mean(self._curve(self._residual_logsf, t, 0.0, -np.inf))

    def _if_mean(self, values: Array, otherwise: float = np.nan) -> Any:
        """Without a finite mean there is no residual law."""
        return np.where(self.logmean() == np.inf, otherwise, values)[()]

    def residual_sf(self, t: ArrayLike) -> Any:
        """The chance that an interval found running goes on for longer than `t`."""
        return np.exp(self.residual_logsf(t))

    def residual_logpdf(self, t: ArrayLike) -> Any:
        """Log of `residual_pdf`."""
        return self._if_mean(self._curve(self._logsf, t, -np.inf, -np.inf) - self.logmean())

    def residual_pdf(self, t: ArrayLike) -> Any:
        """The density of the time left to an interval found running."""
        return np.exp(self.residual_logpdf(t))

    def mean_residual_life(self, t: ArrayLike) -> Any:
        """The mean time left to an interval of age `t`; NaN where none gets so old."""
        with np.errstate(invalid="ignore"):
            left = np.exp(self.residual_logsf(t) + self.logmean() - self.logsf(t))
        return self._if_mean(left, np.inf) - np.minimum(_as_numbers(t), 0)

    def ppf(self, q: ArrayLike) -> Any:
        """The duration by which a share `q` has ended."""
        with np.errstate(all="ignore"):
            return self._time_at(np.log1p(-_as_shares(q)))[()]

    def isf(self, q: ArrayLike) -> Any:
        """The duration that a share `q` outlasts."""
        with np.errstate(all="ignore"):
            return self._time_at(np.log(_as_shares(q)))[()]

    def rvs(self, size: Size = None, random_state: Seed = None, *, age: Any = None) -> Any:
        """Draw whole durations, by default one per row; with `age`, among those that outlast it."""
        reached = 0.0 if age is None else self.logsf(age)
        if size is None:
            size = np.broadcast_shapes(self._rows, np.shape(reached))
        hazard = make_generator(random_state).standard_exponential(size)
        with np.errstate(all="ignore"):
            return self._time_at(np.asarray(reached - hazard))[()]

    def residual_rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Draw from the residual law, by default one value per row."""
        if np.any(self.logmean() == np.inf):
            raise ValueError(
                f"{self!r} has no finite mean, so it has no residual law and no steady state in "
                "which an interval is found running. Use a law with a lighter tail."
            )
        rng = make_generator(random_state)
        with np.errstate(all="ignore"):
            return np.asarray(self._draw_residuals(self._rows if size is None else size, rng))[()]

    def _bisect(self, falling: Callable[[Array], Array], target: Array) -> Array:
        center = self._log_center() + np.zeros(np.broadcast_shapes(np.shape(target), self._rows))
        low, high = center - 750, center + 1
        for step in 1.5 ** np.arange(16):  # Only as needed: curves lose digits absurdly far out.
            short = (falling(np.exp(high)) > target) & (target > -np.inf)
            if not short.any():
                break
            high = high + step * short
        unknown = np.isnan(target + falling(np.exp(center)))
        for _ in range(62):
            middle = (low + high) / 2
            reached = falling(np.exp(middle)) <= target
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        ends = [target == 0, unknown, target == -np.inf]
        return np.select(ends, [0.0, np.nan, np.inf], np.exp(high))


def log_minus(larger: Array, smaller: Array) -> Array:
    """`log(exp(larger) - exp(smaller))`, with a difference below zero read as rounding."""
    gap = np.log(-np.expm1(np.minimum(smaller - larger, 0.0)))
    return np.where(larger == -np.inf, larger, larger + gap)


def on_multiples(times: Array, period: float) -> bool:
    return bool(np.all(np.abs(times - np.rint(times / period) * period) <= LENGTH_ROUNDING * times))


def _as_numbers(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise ValueError(
            f"Got values of type {array.dtype}. Give plain numbers, in the unit of the fit; "
            "intervals.to_numbers converts dates and timedeltas."
        )
    return array.astype(float, copy=False)


def _as_shares(q: Any) -> Array:
    shares = _as_numbers(q)
    bad = ~((shares >= 0) & (shares <= 1))
    if bad.any():
        raise ValueError(f"q={shares[bad].flat[0]:g} is not a probability. Use values in [0, 1].")
    return shares
