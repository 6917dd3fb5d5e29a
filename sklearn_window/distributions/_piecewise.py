"""Distributions given by their survival at knots: step functions and their log-linear joins."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import comb, exprel, hyp1f1

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index, log_minus, on_multiples
from sklearn_window.distributions._exponential import Exponential


class PiecewiseExponential(Distribution):
    """A distribution whose hazard is constant between knots.

    Parameters
    ----------
    knots, log_survival : arrays
        Increasing times from 0, and the log survival at each. It is 0 at first, unless durations
        can be zero.
    tail : Distribution, optional
        The distribution of the excess over the last knot. Without it, and unless the survival has
        reached zero, the distribution is unknown from there on and its curves are NaN.
    tail_area : float, optional
        The area under the survival beyond the last knot, if it is known although the tail is not.
    power : float or array, optional
        Proportional hazards: the survival up to the last knot is raised to this power, per row.

    See Also
    --------
    Step : Falls at its knots.
    sklearn_window.GammaProcessHazard : Fits one.

    Examples
    --------
    >>> from sklearn_window.distributions import PiecewiseExponential
    >>> print(PiecewiseExponential([0, 1, 3], [0, -1, -2]).hazard([0.5, 2, 4]).round(2))
    [1.  0.5 nan]
    """

    _continuous = False

    def __init__(
        self,
        knots: ArrayLike,
        log_survival: ArrayLike,
        *,
        tail: Distribution | None = None,
        tail_area: float = np.nan,
        power: ArrayLike = 1.0,
    ) -> None:
        self.knots, self.log_survival = np.array(knots, float), np.array(log_survival, float)
        if not (
            self.knots.ndim == 1
            and self.knots.shape == self.log_survival.shape
            and self.knots[:1].tolist() == [0]
            and self.log_survival[0] <= 0
            and np.all(self.knots[1:] > self.knots[:-1])
            and np.all(self.log_survival[1:] <= self.log_survival[:-1])
        ):
            raise ValueError("knots must rise from 0, and log_survival fall from 0 beside them.")
        self.tail = tail
        self.tail_area = 0.0 if self.log_survival[-1] == -np.inf else tail_area
        self.power: Any = np.array(power, float)

    @property
    def horizon(self) -> float:
        """The time beyond which the distribution is unknown; infinite if it is known throughout."""
        known = self.tail is not None or self.log_survival[-1] == -np.inf
        return np.inf if known else float(self.knots[-1])

    @property
    def _rows(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.power.shape, () if self.tail is None else self.tail._rows)

    def _varied(self, power: Any, tail: Distribution | None) -> Self:
        dist = copy.copy(self)
        dist.power, dist.tail = np.asarray(power), tail
        return dist

    def __getitem__(self, rows: Index) -> Self:
        power = self.power[rows] if self.power.ndim else self.power
        return self._varied(power, None if self.tail is None else self.tail[rows])

    def __repr__(self) -> str:
        after = "unknown" if self.horizon < np.inf else repr(self.tail) if self.tail else "nothing"
        pieces = len(self.knots) - 1
        return f"<{type(self).__name__}: {pieces} pieces to {self.knots[-1]:.6g}, then {after}>"

    def _rates(self) -> Array:
        """The hazard after each knot, with 0 after the last."""
        return np.append(-np.diff(self.log_survival) / np.diff(self.knots), 0.0)

    def _piece(self, t: Array) -> Array:
        return np.searchsorted(self.knots, t * (1 + LENGTH_ROUNDING), side="right") - 1

    def _beyond(self, t: Array) -> Array:
        return t * (1 - LENGTH_ROUNDING) > self.knots[-1]

    def _in_tail(self, curve: str, t: Array) -> Array:
        """A log curve of the tail, times the probability of getting there."""
        reached = self.power * self.log_survival[-1]
        if self.tail is None:
            return np.where(reached == -np.inf, reached, np.nan)
        return reached + getattr(self.tail, curve)(np.maximum(t - self.knots[-1], 0))

    def _body_logsf(self, t: Array, piece: Array) -> Array:
        return self.log_survival[piece] - self._rates()[piece] * (t - self.knots[piece])

    def _logsf(self, t: Array) -> Array:
        body = self.power * self._body_logsf(t, self._piece(t))
        return np.where(self._beyond(t), self._in_tail("_logsf", t), body)

    def _logpdf(self, t: Array) -> Array:
        # A knot belongs to the piece that it ends, whose fall includes the events at the knot.
        piece = np.maximum(np.searchsorted(self.knots, t * (1 - LENGTH_ROUNDING)) - 1, 0)
        body = np.log(self.power * self._rates()[piece]) + self._logsf(t)
        return np.where(self._beyond(t), self._in_tail("_logpdf", t), body)

    def _body_life(self, t: Array) -> Array:
        """The mean time that an interval of age `t` has left before the last knot."""
        t = np.minimum(t, self.knots[-1])
        piece, rates = self._piece(t), self._rates()
        widths = np.append(np.diff(self.knots), 0.0)
        rest = np.maximum(self.knots[piece] + widths[piece] - t, 0.0)
        life = np.zeros(np.broadcast_shapes(t.shape, self.power.shape))
        for power, weight in _interpolate_powers(self.power):
            areas = power * self.log_survival + np.log(widths * exprel(-power * rates * widths))
            later = np.append(np.logaddexp.accumulate(areas[::-1])[::-1], -np.inf)[piece + 1]
            ahead = np.where(later > -np.inf, np.exp(later - power * self._body_logsf(t, piece)), 0)
            life += weight * (rest * exprel(-power * rates[piece] * rest) + ahead)
        return np.maximum(life, 0.0)

    def _log_body_area(self, t: Array) -> Array:
        return np.log(self._body_life(t)) + self._logsf(np.minimum(t, self.knots[-1]))

    def _log_area(self, t: Array) -> Array:
        """Log of the area under the survival from `t` on."""
        if self.tail is None:
            unknown = self._beyond(t) & (self.tail_area != 0)
            tail = np.where(unknown, np.nan, np.log(self.tail_area))
        else:
            tail = self._in_tail("_residual_logsf", t) + self.tail._logmean()
        return np.logaddexp(self._log_body_area(t), tail)

    def _log_band(self, low: Array, width: Array) -> Array:
        last, piece = self.knots[-1], self._piece(low)
        high = low + width
        past = self._beyond(high)
        inner = np.where(past, np.maximum(last - low, 0.0), width)
        level = self.power * self._body_logsf(low, piece)
        within = level + np.log(inner * exprel(-self.power * self._rates()[piece] * inner))
        one_piece = (low + inner) * (1 - LENGTH_ROUNDING) <= np.append(self.knots, np.inf)[
            piece + 1
        ]
        body = within
        if not one_piece.all():
            across = log_minus(self._log_body_area(low), self._log_body_area(high))
            body = np.where(one_piece, within, across)
        tail = self.power * self.log_survival[-1]
        if self.tail is None:
            tail = np.where(tail == -np.inf, tail, np.nan)
        else:
            tail = tail + self.tail._log_band(np.maximum(low - last, 0.0), width - inner)
        return np.logaddexp(body, np.where(past, tail, -np.inf))

    def _log_center(self) -> Array:
        return np.log(self.knots[-1]) if len(self.knots) > 1 else super()._log_center()

    def _logmean(self) -> Array:
        return self._log_area(np.zeros(()))

    def _residual_logsf(self, t: Array) -> Array:
        return np.minimum(self._log_area(t) - self._logmean(), 0.0)

    def _log_moment(self, order: int) -> Array:
        # Each piece adds the rise in t**order over it, expanded in powers of the time spent there.
        unit = self.knots[-1] or 1.0
        starts, widths = self.knots[:-1] / unit, np.diff(self.knots)
        steps, falls = np.arange(1, order + 1)[:, None], self._rates()[:-1] * widths
        rises = comb(order, steps) * starts ** (order - steps) * (widths / unit) ** steps
        body = np.zeros(self.power.shape)
        for power, weight in _interpolate_powers(self.power):
            kept = np.where(falls < np.inf, hyp1f1(steps, steps + 1, -power * falls), 0.0)
            body = body + weight * (
                (rises * kept).sum(axis=0) @ np.exp(power * self.log_survival[:-1])
            )
        total, reached = np.log(body) + order * np.log(unit), self.power * self.log_survival[-1]
        if self.tail is None:
            return total + (0.0 if self.tail_area == 0 else np.nan)
        for j in range(1, order + 1):
            if factor := comb(order, j) * self.knots[-1] ** (order - j):
                total = np.logaddexp(total, reached + np.log(factor) + self.tail._log_moment(j))
        return total

    def _usual_horizon(self) -> float:
        return float(self.knots[-1])

    def _body_time(self, level: Array, knot: Array) -> Array:
        before = np.maximum(knot - 1, 0)
        wait = (self.log_survival[before] - level) / self._rates()[before]
        return np.where(knot == 0, 0.0, self.knots[before] + wait)

    def _time_at(self, logsf: Array) -> Array:
        level = logsf / self.power
        knot = np.searchsorted(-self.log_survival, -level * (1 - LENGTH_ROUNDING))
        last = len(self.knots) - 1
        after: Any = np.nan
        if self.tail is not None:
            left = np.minimum(logsf - self.power * self.log_survival[-1], 0.0)
            after = self.knots[-1] + self.tail._time_at(left)
        return np.where(knot > last, after, self._body_time(level, np.minimum(knot, last)))

    def smoothed(self) -> "PiecewiseExponential":
        """A copy with an unknown tail replaced by an exponential one. For scoring only."""
        if self.horizon == np.inf:
            return self
        scale = self.tail_area / np.exp(self.log_survival[-1])
        if not scale > 0:
            scale = 1 / self._rates()[-2]
        return self._varied(self.power, Exponential(scale / self.power))


class Step(PiecewiseExponential):
    """A distribution whose survival falls at its knots and is flat between them.

    It has no density of its own: `pdf`, `hazard` and `smoothed` use the log-linear join of the
    survival at the knots nearest to `joints`.

    Parameters
    ----------
    knots, log_survival : arrays
        Increasing times from 0, and the log survival from each on.
    joints : array, optional
        The times near which the steps are joined for scoring.
    **options
        `tail`, `tail_area` and `power` say what follows the last knot, and scale the hazard; see
        `PiecewiseExponential`.

    See Also
    --------
    sklearn_window.WindowKaplanMeier : Fits one.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_window.distributions import Step
    >>> print(Step([0, 1, 3], [0, np.log(0.5), -np.inf]).mean().round(3))
    2.0
    """

    def __init__(
        self, knots: ArrayLike, log_survival: ArrayLike, *, joints: ArrayLike = (), **options: Any
    ) -> None:
        super().__init__(knots, log_survival, **options)
        self.joints = np.array(joints, float)

    def _rates(self) -> Array:
        return np.zeros(len(self.knots))

    def _steps_on(self, period: float) -> bool:
        tail = self.tail is None or self.tail._steps_on(period)
        return tail and on_multiples(self.knots, period)

    def _body_time(self, level: Array, knot: Array) -> Array:
        return self.knots[knot]

    def _logpdf(self, t: Array) -> Array:
        return np.where(t > self.horizon, np.nan, self.smoothed()._logpdf(t))

    def smoothed(self) -> PiecewiseExponential:
        """The log-linear join, with an exponential tail if there is none. For scoring only."""
        nearest = np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, self.joints)
        knots = self.knots[np.unique(np.concatenate([[0], nearest, [len(self.knots) - 1]]))]
        levels = self.log_survival[self._piece(knots)]
        keep = np.append(True, levels[1:] < levels[:-1])
        if not keep[-1]:  # An empty last piece joins the one before it.
            keep[np.flatnonzero(keep)[-1]], keep[[0, -1]] = False, True
        knots, levels = knots[keep], levels[keep]
        tail = self.tail
        if levels[-1] == -np.inf:  # No join reaches zero, so the last piece becomes the tail.
            knots, levels = knots[:-1], levels[:-1]
            with np.errstate(all="ignore"):
                tail = Exponential(self._body_life(knots[-1]))
        return PiecewiseExponential(
            knots, levels, tail=tail, tail_area=self.tail_area, power=self.power
        ).smoothed()


def _interpolate_powers(power: Array) -> Any:
    """Yield a few powers, each with its weight in the result for every row.

    Areas cost a pass over the knots per power. They are analytic in the log power, so with many
    different powers Chebyshev interpolation gives ten digits from a few dozen passes.
    """
    log_power = np.log(power)
    low, high = log_power.min(), log_power.max()
    count = int(16 + 8 * (high - low))
    distinct = [power.flat[0]] if low == high else np.unique(power)
    if len(distinct) <= count:
        yield from ((value, power == value) for value in distinct)
        return
    angles = np.pi * (np.arange(count) + 0.5) / count
    nodes = (low + high) / 2 + (high - low) / 2 * np.cos(angles)
    weights = np.sin(angles) * (-1) ** np.arange(count)

    def pull(j: int) -> Array:
        distance = log_power - nodes[j]
        return weights[j] / np.where(distance == 0, 1e-300, distance)

    total = sum(map(pull, range(count)))
    yield from ((np.exp(nodes[j]), pull(j) / total) for j in range(count))
