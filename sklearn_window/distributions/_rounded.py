"""A continuous time T, rounded up to K whole epochs of the length h.

With the survival S of T, P(K > k) = S(k h). The mean and the other areas under that step function
are sums, h times the sum of S(k h) over k. The first terms of a sum are added one by one. The rest
is an integral of S, with Euler and Maclaurin's two first corrections as differences of S.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, on_multiples
from sklearn_window.distributions._curves import (
    Curve,
    Curves,
    DerivedCurves,
    FittedCurves,
    survival_of,
)
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._terms import Term, log_add, log_sum

# With so many terms, a Weibull of any scale and a shape up to 5 has its mean to six digits.
_ADDED = 16
_WEIGHTS = np.append(np.ones(_ADDED), [0, 0])[:, None]
_WEIGHTS[-4:, 0] += np.array([0, -1, 1, 0]) / 24 - 17 / 5760 * np.array([-1, 3, -3, 1])


def whole_epochs(times: Array, period: float) -> Array:
    """The last multiple of the period that is no later."""
    return period * np.floor(times / period * (1 + LENGTH_ROUNDING))


class RoundedCurves(DerivedCurves):
    """The density is that of the probability of an epoch, spread evenly over it."""

    closed_residual = True
    cancelled = 0.0

    def __init__(self, inner: Curves, step: float) -> None:
        super().__init__(inner)
        self.step = step

    def _around(self, inner: Curves) -> Self:
        return type(self)(inner, self.step)

    def unrounded(self) -> Curves:
        return self.inner

    def of_cause(self, cause: int) -> Curves:
        return self._around(self.inner.of_cause(cause))

    def any_cause(self) -> Curves:
        whole = self.inner.any_cause()
        return self if whole is self.inner else self._around(whole)

    def tail_index(self) -> Values:
        return self.inner.tail_index()

    def survival(self, log_t: Array) -> Term:
        return self.inner.survival(np.log(whole_epochs(np.exp(log_t), self.step)))

    def between(self, low: Array, high: Array) -> Term:
        return self.inner.between(whole_epochs(low, self.step), whole_epochs(high, self.step))

    def density(self, log_t: Array) -> Term:
        t = np.exp(log_t)
        return self.between(t, t + self.step) - np.log(self.step)

    def frame_area(self, frames: Array, period: float) -> Term:
        return self.inner.survival(np.log(np.maximum(frames - 1, 0) * period)) + np.log(period)

    def frame_mass(self, frames: Array, period: float) -> Term:
        def mass(own: Curves, counts: Array) -> Term:
            return own.between(np.maximum(counts - 1, 0) * period, counts * period)

        is_cheap = self.inner.closed_survival
        term = mass(self.inner, frames) if is_cheap else self.inner.shared(mass, frames, False)
        return term + np.log(period)

    def _first_terms(self, curve: Curve, times: Array) -> Term:
        """What a sum from `times` on exceeds the integral from `_rest(times)` by."""
        layers = times + self.step * np.arange(len(_WEIGHTS))[:, None]
        own = self.inner.take(np.tile(np.arange(len(times)), len(layers)))
        return log_sum(curve(own, np.log(layers).ravel()), self.step * _WEIGHTS)[0]

    def _rest(self, times: Array) -> Array:
        return times + (_ADDED - 0.5) * self.step

    def beyond(self, log_t: Array, curve: Curve, guide: Curve = survival_of) -> Term:
        """The sum over the epochs from each time on, which is a multiple of the period."""

        def summed(own: Self, times: Array) -> Term:
            far, inner = np.log(own._rest(times)), own.inner
            rest = (
                inner.area_beyond(far) if curve is survival_of else inner.beyond(far, curve, guide)
            )
            return log_add([own._first_terms(curve, times), rest])

        return self.shared(summed, whole_epochs(np.exp(log_t), self.step), in_time=False)

    def _with_part(self, term: Term, times: Array, sign: int) -> Term:
        """With the area of the part of an epoch that has passed at `times`, or without it."""
        part = np.where(times < np.inf, times - whole_epochs(times, self.step), 0.0)
        part[part <= LENGTH_ROUNDING * times] = 0.0
        if not part.any():
            return term
        return log_add([term, self.survival(np.log(times)) + np.log(part)], [1, sign])

    def area_beyond(self, log_t: Array) -> Term:
        return self._with_part(self.beyond(log_t, survival_of), np.exp(log_t), -1)

    def _mean(self) -> Term:
        whole = self.any_cause()
        return super()._mean() if whole is self else whole.mean

    def area(self, low: Array, high: Array) -> Term:
        first, last = whole_epochs(low, self.step), whole_epochs(high, self.step)
        if np.allclose(last - first, self.step):
            term = self.survival(np.log(first)) + np.log(self.step)
        else:
            heads = [self._first_terms(survival_of, each) for each in (first, last)]
            between = self.inner.area(self._rest(first), self._rest(last))
            term = log_add([*heads, between], [1, -1, 1])
            term = term.replaced(last == first, Term(np.full(np.sum(last == first), -np.inf)))
        return self._with_part(self._with_part(term, high, 1), low, -1)


class RoundedUp(Distribution):
    """The distribution of whole epochs, in the unit of `period`; `law` is that of T.

    `pdf` is the probability of one value, and `hazard` that among the intervals that get so far.
    """

    _continuous = False

    def __init__(self, law: Distribution, period: float) -> None:
        self.law, self.period = law, period

    def __repr__(self) -> str:
        return f"<{self.law!r}, rounded up to epochs of {self.period:g}>"

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.law._rows

    def __getitem__(self, rows: Index) -> Self:
        return type(self)(self.law[rows], self.period)

    def sampled(self, period: float) -> Distribution:
        """Frames one epoch apart see every epoch."""
        return self if np.isclose(period, self.period, 1e-9, 0) else super().sampled(period)

    def _steps_on(self, period: float) -> bool:
        return on_multiples(np.array(self.period), period)

    def _from_curves(self, function: Callable[..., Term], *times: Values) -> Array:
        """`function(curves, *times)`, for times that broadcast against the rows."""
        shape = np.broadcast_shapes(self._rows, *map(np.shape, times))
        if 0 in shape:
            return np.empty(shape)
        law = self.law
        if len(self._rows) > 1:
            law = law[tuple(np.indices(self._rows).reshape(len(self._rows), -1))]
        cells = np.broadcast_to(
            np.arange(np.prod(self._rows, dtype=int)).reshape(self._rows), shape
        )
        curves = RoundedCurves(FittedCurves(law).take(cells.ravel()), self.period)
        flat = (np.broadcast_to(each, shape).ravel() * 1.0 for each in times)
        return np.reshape(function(curves, *flat).value + np.zeros(cells.size), shape)

    def _logsf(self, t: Array) -> Array:
        return self.law._logsf(whole_epochs(t, self.period))

    def _logcdf(self, t: Array) -> Array:
        return self.law._logcdf(whole_epochs(t, self.period))

    def _at_whole(self, t: Array, function: Callable[[Curves, Array, Array], Term]) -> Array:
        last = np.maximum(whole_epochs(t, self.period), self.period)
        mass = self._from_curves(function, last - self.period, last)
        return np.where(np.abs(t - last) <= LENGTH_ROUNDING * t, mass, -np.inf)

    def _logpdf(self, t: Array) -> Array:
        return self._at_whole(t, lambda own, low, high: own.between(low, high))

    def _cause_logpdf(self, cause: int, t: Array) -> Array:
        return self._at_whole(t, lambda own, low, high: own.of_cause(cause).between(low, high))

    def _incidence(self, cause: int, t: Array) -> Array:
        return self.law._incidence(cause, whole_epochs(t, self.period))

    def incidence(self, cause: Hashable, t: ArrayLike) -> Any:
        """Under competing risks, the probability of having ended by `cause` at time `t`."""
        return self.law.incidence(cause, whole_epochs(np.asarray(t), self.period))  # type: ignore[attr-defined]

    def _log_reaching(self, t: Array) -> Array:
        return self._logsf(np.maximum(t - self.period / 2, 0))

    def _logmean(self) -> Array:
        hidden = self.law._logmean()
        return np.where(np.isfinite(hidden), self._from_curves(lambda own: own.mean), hidden)

    def _log_moment(self, order: int) -> Array:
        def rise(own: Curves, log_t: Array) -> Term:
            ahead = np.logaddexp(log_t, np.log(self.period))
            steps = order * ahead + np.log(
                -np.expm1(-order * np.log1p(self.period / np.exp(log_t)))
            )
            return own.survival(log_t) + (steps - np.log(self.period))

        hidden = self.law._log_moment(order)
        found = self._from_curves(lambda own, zero: own.beyond(np.log(zero), rise), 0.0)
        return np.where(np.isfinite(hidden), found, hidden)

    def _residual_logsf(self, t: Array) -> Array:
        area = self._from_curves(lambda own, times: own.area_beyond(np.log(times)), t)
        return np.minimum(area - self._logmean(), 0.0)

    def _log_band(self, low: Array, width: Array) -> Array:
        return self._from_curves(RoundedCurves.area, low, low + width)

    def _log_center(self) -> Array:
        return np.logaddexp(self.law._log_center(), np.log(self.period))

    def _time_at(self, logsf: Array) -> Array:
        epochs = np.ceil(self.law._time_at(logsf) / self.period * (1 - LENGTH_ROUNDING))
        return self.period * np.maximum(epochs, 1)


def rounded_up(dist: Distribution, period: float | None) -> Distribution:
    return RoundedUp(dist, period) if period else dist


def unrounded(dist: Distribution) -> Distribution:
    return dist.law if isinstance(dist, RoundedUp) else dist


def joined(
    join: Callable[[list[Distribution]], Distribution], parts: Sequence[Distribution]
) -> Distribution:
    """`join(parts)`, with any rounding to epochs done last, where it stays exact."""
    period = parts[0].period if isinstance(parts[0], RoundedUp) else None
    return rounded_up(join([unrounded(part) for part in parts]), period)
