"""What every duration distribution offers."""

from collections.abc import Callable
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.options import check_count, check_number, make_generator
from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._labels import require_same_order
from sklearn_window.distributions._quadrature import log_integral

Size: TypeAlias = int | tuple[int, ...] | None
Index: TypeAlias = int | slice | list[int] | Array | tuple[Array, ...]

# A difference that keeps less than this proportion of its terms is integrated instead.
CANCELLED = 1e-3
# Below this log survival, differences of log curves have lost half their digits.
_REMOTE = -1e7
_MAX_ORDER = 20


class Distribution:
    """The distribution of a duration, or one distribution for each of several rows.

    Arguments broadcast against the rows as in `scipy.stats`: with `n` rows, `sf(2.0)` has shape
    `(n,)`, and `dist[i]` is the distribution of row `i`. The *residual* distribution is that of the
    time left to an interval found running at a fixed moment; its density is `sf(t) / mean()`.

    See Also
    --------
    Weibull : One of the families, which all have these methods.
    sklearn_window.predict_distribution : The distribution of a fitted model.

    References
    ----------
    Momma, M. Intercepted sampling and residual lifetimes. Section 3.1.

    Examples
    --------
    >>> from sklearn_window.distributions import Weibull
    >>> dist = Weibull(0.5)
    >>> print(dist.mean().round(1), dist.residual_mean().round(1))
    2.0 6.0
    """

    _continuous = True  # Whether the survival is the integral of `_logpdf`.
    _closed_residual = True  # Whether `_residual_logsf` costs about as much as `_logsf`.
    # By name, so that methods can return subclasses whose modules import this one.
    _subclasses: ClassVar[dict[str, Callable[..., "Distribution"]]] = {}

    def __init_subclass__(cls) -> None:
        Distribution._subclasses.setdefault(cls.__name__, cls)

    def _logsf(self, t: Array) -> Array:
        raise NotImplementedError

    def _logpdf(self, t: Array) -> Array:
        raise NotImplementedError

    def _residual_logsf(self, t: Array) -> Array:
        raise NotImplementedError

    def _logmean(self) -> Array:
        raise NotImplementedError

    def _cause_logpdf(self, cause: int, t: Array) -> Array:
        """The density of ending by one cause, if the distribution tells causes apart."""
        raise NotImplementedError

    def _incidence(self, cause: int, t: Array) -> Array:
        """Likewise, the probability of having ended by that cause at time `t`."""
        raise NotImplementedError

    @property
    def _cancelled(self) -> float:
        """`CANCELLED` for this distribution. Across kinks, quadrature is a last resort."""
        return CANCELLED if self._continuous else 1e-9

    def _logcdf(self, t: Array) -> Array:
        logsf = self._logsf(t)
        value = np.where(logsf < -1, np.log1p(-np.exp(logsf)), np.log(-np.expm1(logsf)))
        lost = (value < -700) & (t > 0)
        if self._continuous and lost.any():
            value[lost] = self._integrate(lambda dist, t, _: dist._logpdf(t), 0.0, t, lost)
        return value

    def _loghazard(self, t: Array) -> Array:
        reached = self._log_reaching(t)
        value, remote = self._logpdf(t) - reached, reached < _REMOTE
        if self._continuous and remote.any():  # The slope of the log cumulative hazard.
            slope = np.log(self._logsf(t * np.exp(1e-6)) / self._logsf(t * np.exp(-1e-6))) / 2e-6
            value = np.where(remote, np.log(slope) + np.log(-reached) - np.log(t), value)
        return value

    def _log_moment(self, order: int) -> Array:
        """Log of the mean of `t ** order`, for an order from 1 up."""
        middle = self._time_at(np.full(self._rows, -np.log(2)))
        near = self._log_moment_over(order, 0.0, middle)
        return np.logaddexp(near, self._log_moment_beyond(order, middle))

    def _log_moment_over(self, order: int, low: Values, width: Values) -> Array:
        def rise(dist: Distribution, t: Array, cells: Array) -> Array:
            return dist._logsf(t) + (order - 1) * np.log(t) + np.log(order)

        return self._integrate(rise, low, width, np.ones(self._rows, bool)).reshape(self._rows)

    def _log_moment_beyond(self, order: int, low: Array) -> Array:
        """What the survival from `low` on adds to a moment. Very far out it is taken as a power."""
        far = 1e40 * low
        level = self._logsf(far)
        room = (level - self._logsf(far * 1e10)) / np.log(1e10) - order
        rest = level + order * np.log(far) + np.log(order / np.where(room > 1e-9, room, 0.0))
        rest = np.where(level == -np.inf, level, rest)
        return np.logaddexp(self._log_moment_over(order, low, far - low), rest)

    def _log_residual_moment(self, order: int) -> Array:
        return self._log_moment(order + 1) - np.log(order + 1) - self._logmean()

    def _usual_horizon(self) -> float:
        """Where `restricted_mean` stops unless it is told."""
        return np.inf

    def _log_reaching(self, t: Array) -> Array:
        """Log of the probability of lasting `t` or longer, by which the hazard divides."""
        return self.smoothed()._logsf(t)

    def _log_band(self, low: Array, width: Array) -> Array:
        """Log of the area under the survival from `low` over a finite `width`. Needs no mean."""
        before = self._residual_logsf(low)
        share = log_minus(before, self._residual_logsf(low + width))
        area = np.array(share + self._logmean())
        lost = ~(share >= before + np.log(CANCELLED * np.maximum(1, -before))) & (before != -np.inf)
        if self._continuous and lost.any():
            area[lost] = self._integrate(lambda dist, t, _: dist._logsf(t), low, width, lost)
        return area

    def _integrate(
        self,
        curve: Callable[["Distribution", Array, Array], Array],
        low: Values,
        width: Values,
        where: Array,
    ) -> Array:
        """Log integrals of `exp(curve(dist, t, cells))`, at the true places of `where`."""
        rows = [np.broadcast_to(index, where.shape)[where] for index in np.indices(self._rows)]

        def integrand(t: Array, cells: Array) -> Array:
            return curve(self[tuple(index[cells] for index in rows)] if rows else self, t, cells)

        lows, widths = (np.broadcast_to(end, where.shape)[where] for end in (low, width))
        return log_integral(integrand, lows, widths)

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
        """The distribution of the chosen rows. A single distribution stands for every row."""
        return self

    def __iter__(self) -> Any:
        return (self[row] for row in range(self._rows[0] if self._rows else 1))

    def smoothed(self) -> "Distribution":
        """The distribution that `score` uses: this one, unless it has steps or an unknown end."""
        return self

    def sampled(self, period: float) -> "Distribution":
        """The distribution of the runs that are seen on frames `period` apart; see `Sampled`."""
        return Distribution._subclasses["Sampled"](self, period)

    def remaining(self, age: ArrayLike) -> "Distribution":
        """The distribution of the time left to an interval that has outlasted `age`.

        `age` is a number, or one for each row. For an interval that was found running at an
        unknown age, use `residual_sf` and the other residual curves instead.
        """
        return Distribution._subclasses["Remaining"](self, age)

    def _curve(self, curve: Callable[[Array], Array], t: Any, before: float, after: float) -> Any:
        require_same_order(self, t, "t")
        t = as_numbers(t)
        with np.errstate(all="ignore"):
            values = curve(np.where((t >= 0) & (t < np.inf), t, 1.0))
        return np.select([t < 0, t == np.inf, np.isnan(t)], [before, after, np.nan], values)[()]

    def logsf(self, t: ArrayLike) -> Any:
        """Log of `sf`, accurate far into the tail."""
        return self._curve(self._logsf, t, 0.0, -np.inf)

    def sf(self, t: ArrayLike) -> Any:
        """The probability of lasting longer than `t`."""
        return np.exp(self.logsf(t))

    def cdf(self, t: ArrayLike) -> Any:
        """The probability of lasting `t` or less."""
        return 0.0 - np.expm1(self.logsf(t))

    def logcdf(self, t: ArrayLike) -> Any:
        """Log of `cdf`."""
        return self._curve(self._logcdf, t, -np.inf, 0.0)

    def logpdf(self, t: ArrayLike) -> Any:
        """Log of `pdf`."""
        return self._curve(self._logpdf, t, -np.inf, -np.inf)

    def pdf(self, t: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(t))

    def loghazard(self, t: ArrayLike) -> Any:
        """Log of `hazard`."""
        return self._curve(self._loghazard, t, -np.inf, np.nan)

    def hazard(self, t: ArrayLike) -> Any:
        """The rate of ending at `t` among intervals that got so far; NaN where none does."""
        return np.exp(self.loghazard(t))

    def logmean(self) -> Any:
        """Log of `mean`."""
        with np.errstate(all="ignore"):
            return (self._logmean() + np.zeros(self._rows))[()]

    def mean(self) -> Any:
        """The mean duration; inf if the tail is too heavy, NaN if a part of it is unknown."""
        with np.errstate(over="ignore"):
            return np.exp(self.logmean())

    def restricted_mean(self, horizon: ArrayLike | None = None) -> Any:
        """The mean of the durations cut off at `horizon`, which needs no knowledge beyond it.

        By default a distribution with knots is cut at the last of them, and any other is not cut.
        """
        require_same_order(self, horizon, "horizon")
        end = as_numbers(self._usual_horizon() if horizon is None else horizon)
        if not np.all(end >= 0):
            check_number("horizon", float(end.min()), closed="both")
        with np.errstate(all="ignore"):
            area = np.exp(self._log_band(np.zeros(()), np.where(end < np.inf, end, 0.0)))
        return np.where(end < np.inf, area, self.mean())[()]

    def moment(self, order: int) -> Any:
        """The mean of the durations raised to a whole `order`; inf if the tail is too heavy."""
        return self.mean() if order == 1 else self._moment(self._log_moment, order)

    def var(self) -> Any:
        """The variance; inf if the tail is too heavy."""
        return self.std() ** 2

    def std(self) -> Any:
        """The standard deviation; inf if the tail is too heavy."""
        with np.errstate(all="ignore"):
            return _deviation(self.logmean(), self._log_moment(2))

    def residual_moment(self, order: int) -> Any:
        """`moment` of the time left to an interval found running. It needs one order more."""
        return self._if_mean(self._moment(self._log_residual_moment, order))

    def residual_mean(self) -> Any:
        """The mean time left to an interval found running, whose age is not known."""
        return self.residual_moment(1)

    def residual_var(self) -> Any:
        """The variance of the time left to an interval found running."""
        return self.residual_std() ** 2

    def residual_std(self) -> Any:
        """The standard deviation of the time left to an interval found running."""
        with np.errstate(all="ignore"):
            return self._if_mean(_deviation(*map(self._log_residual_moment, (1, 2))))

    def _moment(self, log_moment: Callable[[int], Array], order: int) -> Any:
        order = check_count("order", order, 0, _MAX_ORDER)
        with np.errstate(all="ignore"):
            return np.exp((log_moment(order) if order else 0.0) + np.zeros(self._rows))[()]

    def residual_logsf(self, t: ArrayLike) -> Any:
        """Log of `residual_sf`."""
        return self._if_mean(self._curve(self._residual_logsf, t, 0.0, -np.inf))

    def _if_mean(self, values: Array, otherwise: float = np.nan) -> Any:
        """Without a finite mean there is no residual distribution."""
        return np.where(self.logmean() == np.inf, otherwise, values)[()]

    def residual_sf(self, t: ArrayLike) -> Any:
        """The probability that an interval found running goes on for longer than `t`."""
        return np.exp(self.residual_logsf(t))

    def residual_logpdf(self, t: ArrayLike) -> Any:
        """Log of `residual_pdf`."""
        return self._if_mean(self._curve(self._logsf, t, -np.inf, -np.inf) - self.logmean())

    def residual_pdf(self, t: ArrayLike) -> Any:
        """The density of the time left to an interval found running."""
        return np.exp(self.residual_logpdf(t))

    def mean_residual_life(self, t: ArrayLike) -> Any:
        """The mean time left to an interval of age `t`; NaN where none gets so old."""
        with np.errstate(invalid="ignore", over="ignore"):
            reached = self.logsf(t)
            left = np.exp(self.residual_logsf(t) + self.logmean() - reached)
            if self._continuous and np.any(reached < _REMOTE):
                left = np.where(reached < _REMOTE, np.exp(-self.loghazard(t)), left)
        return self._if_mean(left, np.inf) - np.minimum(as_numbers(t), 0)

    def ppf(self, q: ArrayLike) -> Any:
        """The duration by which a share `q` has ended."""
        with np.errstate(all="ignore"):
            return self._time_at(np.log1p(-_as_shares(self, q)))[()]

    def isf(self, q: ArrayLike) -> Any:
        """The duration that a share `q` outlasts."""
        with np.errstate(all="ignore"):
            return self._time_at(np.log(_as_shares(self, q)))[()]

    def rvs(self, size: Size = None, random_state: Seed = None, *, age: Any = None) -> Any:
        """Draw whole durations, by default one per row; with `age`, among those that outlast it."""
        reached = 0.0 if age is None else self.logsf(age)
        if size is None:
            size = np.broadcast_shapes(self._rows, np.shape(reached))
        hazard = make_generator(random_state).standard_exponential(size)
        with np.errstate(all="ignore"):
            return self._time_at(np.asarray(reached - hazard))[()]

    def residual_rvs(self, size: Size = None, random_state: Seed = None) -> Any:
        """Draw from the residual distribution, by default one value per row."""
        if np.any(self.logmean() == np.inf):
            raise ValueError(
                f"{self!r} has no finite mean, so it has no residual distribution and no steady "
                "state in which an interval is found running. Use a distribution with a lighter "
                "tail."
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


def _deviation(log_first: Array, log_second: Array) -> Array:
    value = np.exp(log_minus(log_second, 2 * log_first) / 2)
    return np.where(log_second == np.inf, np.inf, value)[()]


def log_minus(larger: Array, smaller: Array) -> Array:
    """`log(exp(larger) - exp(smaller))`, with a difference below zero read as rounding."""
    gap = np.log(-np.expm1(np.minimum(smaller - larger, 0.0)))
    return np.where(larger == -np.inf, larger, larger + gap)


def on_multiples(times: Array, period: float) -> bool:
    return bool(np.all(np.abs(times - np.rint(times / period) * period) <= LENGTH_ROUNDING * times))


def as_numbers(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise ValueError(
            f"Got values of type {array.dtype}. Give plain numbers, in the unit of the fit; "
            "intervals.to_numbers converts dates and timedeltas."
        )
    return array.astype(float, copy=False)


def _as_shares(dist: Distribution, q: Any) -> Array:
    require_same_order(dist, q, "q")
    shares = as_numbers(q)
    bad = ~((shares >= 0) & (shares <= 1))
    if bad.any():
        raise ValueError(f"q={shares[bad].flat[0]:g} is not a probability. Use values in [0, 1].")
    return shares
