"""The future hazard of some units: probabilities, waiting times, counts and simulation."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel, gammaincinv, ndtr, stdtrit

from sklearn_window._engine.confidence import Estimates, margin_of_error
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.hazards.baseline import Sums, overall_level
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.gaps import Fleet, calendar, crossings, members
from sklearn_window._engine.hazards.marginals import symmetric_root
from sklearn_window._engine.hazards.renewal import Renewal, frailty_nodes
from sklearn_window._engine.hazards.units import mean_frailty
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array

_MAX_STEPS, _BATCH = 1e9, 1_000_000
_WILD = 100.0  # Times the median, over the draws, of the most events that a fleet can expect.


def draw_estimates(estimates: Estimates, count: int, rng: np.random.Generator) -> Array:
    """Draws x parameters, with the estimates' correlations and t or normal margins."""
    error, dof = np.sqrt(estimates.variance.value), estimates.variance.dof()
    unit = np.where(error > 0, error, 1.0)
    root = symmetric_root(estimates.vcov.covariance / unit / unit[:, None])
    scores = rng.standard_normal((count, len(error))) @ root
    few = np.broadcast_to(dof, len(error)) < 1000
    if few.any():
        scores[:, few] = stdtrit(np.asarray(dof)[few], ndtr(scores[:, few]))
    return estimates.values + scores * error


def past_records(
    fit: GapFit, edges: Array, rows: Fleet, strata: Array, now: float
) -> tuple[Array, Array]:
    """By row: its event and its expected events up to `now`, as far as the fit knows the baseline.

    `strata` are places in `fit.baselines`, or -1 for rows that have none.
    """
    (start, stop), psi = calendar(rows), np.nan_to_num(np.exp(fit.levels))
    events, expected = np.zeros((2, len(rows)))
    inner = np.fmin(np.fmax(crossings(rows, edges), start), stop)
    cuts = np.minimum(np.vstack([start, inner, stop]), now)
    for stratum, own in members(strata, len(rows)).items():
        if stratum >= 0:
            baseline = fit.baselines[stratum]
            total = np.append(0.0, np.cumsum(baseline.breslow))
            spent = np.diff(total[baseline.count_until(cuts[:, own])], axis=0)
            expected[own] = np.where(
                rows.ageless[own], psi[-1] * spent.sum(axis=0), psi[:-1] @ spent
            )
            seen = (baseline.span[0] < stop[own]) & (
                stop[own] <= min(now, baseline.span[1]) + rows.tolerance[own]
            )
            events[own] = rows.ended[own] & seen
    if rows.X is not None:
        expected *= np.exp((rows.X - fit.center) @ fit.estimates.values[fit.slopes])
    return events, expected


class FutureBaseline(NamedTuple):
    changes: Array  # The times from now at which it changes.
    rates: Array  # Strata x changes; one row if all strata share it.
    # By stratum, the uncertainty of its height. By default, that of the whole fitted baseline's.
    height: Sums | None = None


@dataclass(frozen=True)
class Forecast:
    """The arrays are by unit, but for `edges`."""

    fit: GapFit
    edges: Array
    X: Array  # Less the fit's centre.
    risk: Array  # The covariates' factor on the baseline.
    age: Array  # NaN if unknown.
    events: Array  # The unit's record; zeros for a unit that has none.
    expected: Array
    group: Array  # Equal for units that share a frailty.
    baseline: FutureBaseline
    stratum: Array | None  # Places in `fit.baselines`, if they are known.

    @property
    def _course(self) -> Array:
        """Each unit's row of the baseline's rates."""
        if self.stratum is None or len(self.baseline.rates) == 1:
            return np.zeros(len(self.age), np.intp)
        return self.stratum

    @property
    def _mean_risk(self) -> Array:
        return self.risk * mean_frailty(self.fit.variance, self.events, self.expected)

    def _bins(self, age: Array) -> Array:
        return np.where(np.isnan(age), len(self.edges) + 1, np.searchsorted(self.edges, age))

    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Units x pieces of constant hazard: starts, widths, bins, rates at the mean frailty."""
        turns = np.fmax(self.edges - self.age[:, None], 0.0)
        starts = np.sort(
            np.hstack([turns, np.tile(self.baseline.changes, (len(turns), 1))]), axis=1
        )
        widths = np.diff(starts, axis=1, append=np.inf)
        middle = starts + np.where(widths < np.inf, widths / 2, 1.0 + starts)
        bins = self._bins(self.age[:, None] + middle)
        place = np.searchsorted(self.baseline.changes, middle, side="right") - 1
        rates = self.baseline.rates[self._course[:, None], place] * self._mean_risk[:, None]
        return starts, widths, bins, rates * np.exp(self.fit.levels[bins])

    @property
    def _dispersion(self) -> Array:
        """The variance of each unit's frailty over its squared mean, given its record."""
        return self.fit.variance / (1 + self.fit.variance * self.events)

    def _spent(self, horizon: float) -> tuple[Array, Array]:
        starts, widths, bins, rates = self._pieces()
        return rates * np.clip(horizon - starts, 0.0, widths), bins

    def probability(self, horizon: float) -> Array:
        hazard = self._spent(horizon)[0].sum(axis=1)
        return -np.expm1(-hazard * _log_ratio(self._dispersion * hazard))

    def waits(self) -> tuple[Array, Array]:
        """The mean and the median time to the next event."""
        (starts, widths, _, rates), dispersion = self._pieces(), self._dispersion[:, None]
        spent = rates[:, :-1] * widths[:, :-1]
        before = np.cumsum(np.pad(spent, ((0, 0), (1, 0))), axis=1)
        # The longer a unit lasts, the smaller its frailty is likely to be.
        slower = 1 + dispersion * before
        met = spent / slower[:, :-1]
        ratio = _log_ratio(dispersion * met)
        stay = widths[:, :-1] * ratio * exprel((dispersion - 1) * met * ratio)
        with np.errstate(divide="ignore"):
            last = slower[:, -1] / rates[:, -1] / np.maximum(1 - dispersion[:, 0], 0.0)
        survival = np.exp(-before * _log_ratio(dispersion * before))
        half = np.log(2) * exprel(dispersion * np.log(2))
        at = np.arange(len(starts)), (before < half).sum(axis=1) - 1
        median = starts[at] + (half[:, 0] - before[at]) / rates[at]
        return (survival * np.column_stack([stay, last])).sum(axis=1), median

    def _counts(self, horizon: float, factors: Array) -> Array:
        """The expected number of events if the risks are multiplied by `factors`: units x cases."""
        found, psi = np.empty(factors.shape), np.exp(self.fit.levels)
        for course, own in members(self._course, len(self.age)).items():
            rates = self.baseline.rates[course]
            renewal = Renewal(self.edges, psi, self.baseline.changes, rates, horizon)
            found[own] = renewal.expected(self.age[own], self._mean_risk[own, None] * factors[own])
        return found

    def count(self, horizon: float) -> Array:
        """The expected number of events, averaged over each unit's frailty."""
        nodes, weights = frailty_nodes(self._dispersion)
        return (self._counts(horizon, nodes) * weights).sum(axis=1)

    def _past_heights(self) -> Sums:
        return Sums.join(map(overall_level, self.fit.baselines))

    def _risk_interval(self, horizon: float, confidence: float) -> Array:
        """Two factors on each unit's hazard, from the fit's covariance and its unknown frailty."""
        assert self.stratum is not None
        fit, (spent, bins) = self.fit, self._spent(horizon)
        levels = self.baseline.height or self._past_heights()
        hazard, by_bin = spent.sum(axis=1), np.zeros((len(spent), len(fit.levels)))
        np.add.at(by_bin, (np.arange(len(spent))[:, None], bins), spent)
        gradient = by_bin / np.where(hazard > 0, hazard, 1.0)[:, None] @ fit.level_gradients()
        gradient += levels.gradient[self.stratum]
        gradient[:, fit.slopes] += self.X
        variance = fit.estimates.vcov.variance_of(gradient).plus(Variance(levels.own[self.stratum]))
        half_width, middle, down, up = margin_of_error(variance, confidence), 0.0, 0.0, 0.0
        if fit.variance:
            quantiles = np.array([[1 - confidence], [1], [1 + confidence]]) / 2
            ends = np.log(
                np.maximum(gammaincinv(1 / self._dispersion, quantiles) * self._dispersion, 1e-300)
            )
            middle, (down, up) = ends[1], np.diff(ends, axis=0)
        return np.exp(
            np.minimum(
                [middle - np.hypot(half_width, down), middle + np.hypot(half_width, up)], 200
            )
        )

    def probability_interval(self, horizon: float, confidence: float) -> Array:
        """The lower and upper ends for each unit's own probability."""
        hazard = self._spent(horizon)[0].sum(axis=1)
        return -np.expm1(-hazard * self._risk_interval(horizon, confidence))

    def count_interval(self, horizon: float, confidence: float) -> Array:
        """The same for its own expected number."""
        return self._counts(horizon, self._risk_interval(horizon, confidence).T).T

    def draw_totals(self, horizon: float, count: int, rng: np.random.Generator) -> Array:
        """Draws of the number of events in all units."""
        totals, remedy = [], "Forecast for a shorter horizon, or without confidence"
        for risk, psi in self._draw_risks(count, rng):
            # With few clusters some draws are wild. They are not run, and count as infinite.
            most = risk.sum(axis=1) * np.nanmax(psi, axis=1) * self.baseline.rates.max() * horizon
            tame = most <= _WILD * max(np.median(most), 10.0)
            draw = self._thin(risk[tame], psi[tame], horizon, _MAX_STEPS, remedy, rng)[0]
            totals += [np.bincount(draw, minlength=tame.sum()), np.full(np.sum(~tame), np.inf)]
        return np.concatenate(totals)

    def simulate(
        self, horizon: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The draw, unit and time of each event, in that order."""
        found, done, budget, remedy = [], 0, _MAX_STEPS, "Lower n_draws or horizon"
        if count * len(self.age) > _MAX_STEPS:
            raise _too_long(count * len(self.age), "Lower n_draws")
        for risk, psi in self._draw_risks(count, rng):
            draw, unit, time, budget = self._thin(risk, psi, horizon, budget, remedy, rng)
            found.append((draw + done, unit, time))
            done += len(risk)
        draw, unit, time = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((time, unit, draw))
        return draw[order], unit[order], time[order]

    def _draw_risks(self, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
        """Batches of draws of the units' risks and of psi, from the parameters and frailties."""
        assert self.stratum is not None
        fit, levels, n_units = self.fit, self._past_heights(), len(self.age)
        moves = draw_estimates(fit.estimates, count, rng) - fit.estimates.values
        psi = np.exp(fit.levels + moves @ fit.level_gradients().T)
        own = rng.standard_normal((count, len(levels.own))) * np.sqrt(levels.own)
        # In a unit's past, a higher psi and the lower baseline that goes with it cancel.
        rest = slice(fit.slopes.start, None)
        past = own + moves[:, rest] @ levels.gradient[:, rest].T
        if (future := self.baseline.height) is not None:
            own += rng.standard_normal(own.shape) * np.sqrt(np.maximum(future.own - levels.own, 0))
        height = own + moves @ (future or levels).gradient.T
        variance = np.maximum(
            fit.variance + moves[:, -1:].sum(axis=1) * fit.estimates_variance, 1e-12
        )
        _, first, group = np.unique(self.group, return_index=True, return_inverse=True)
        group_X = np.zeros((len(first), self.X.shape[1]))
        np.add.at(group_X, group, self.X / np.bincount(group)[group, None])
        size = max(_BATCH // n_units, 1)
        for start in range(0, count, size):
            draws = slice(start, start + size)
            slopes = moves[draws, fit.slopes]
            risk = self.risk * np.exp(slopes @ self.X.T + height[draws][:, self.stratum])
            if fit.units is not None:
                change = slopes @ group_X.T + past[draws][:, self.stratum[first]]
                shape, expected = 1 / variance[draws, None], self.expected[first] * np.exp(change)
                risk *= (rng.gamma(shape + self.events[first]) / (shape + expected))[:, group]
            yield risk, psi[draws]

    def _thin(
        self,
        risk: Array,
        psi: Array,
        horizon: float,
        budget: float,
        remedy: str,
        rng: np.random.Generator,
    ) -> tuple[Array, Array, Array, float]:
        """Propose events at a ceiling of each unit's hazard, and accept them by the hazard."""
        changes, rates, course = *self.baseline[:2], self._course
        highest = rates[:, changes <= horizon].max(axis=1)[course]
        risk = risk * highest
        steps = risk * np.nanmax(psi, axis=1)[:, None] * horizon
        if not (steps.sum() < budget and steps.max(initial=0.0) < 1e6):
            raise _too_long(steps.sum() + _MAX_STEPS - budget, remedy)
        # Until its next event, a unit can only pass into later bins.
        peak = np.hstack([np.maximum.accumulate(psi[:, -2::-1], axis=1)[:, ::-1], psi[:, -1:]])
        ceiling = peak[:, self._bins(self.age)]
        wait = rng.standard_exponential(risk.shape)
        draw, unit = np.nonzero(wait < risk * ceiling * horizon)
        ceiling, last = ceiling[draw, unit], -self.age[unit]
        now = wait[draw, unit] / (risk[draw, unit] * ceiling)
        found = [(draw[:0], unit[:0], now[:0])]
        while len(now):
            rate = rates[course[unit], np.searchsorted(changes, now, side="right") - 1]
            bins = self._bins(now - last)
            fails = rng.uniform(size=len(now)) * highest[unit] * ceiling < rate * psi[draw, bins]
            found.append((draw[fails], unit[fails], now[fails]))
            last, ceiling = np.where(fails, now, last), peak[draw, np.where(fails, 0, bins)]
            now = now + rng.standard_exponential(len(now)) / (risk[draw, unit] * ceiling)
            going = np.flatnonzero(now <= horizon)
            draw, unit, last, now, ceiling = (v[going] for v in (draw, unit, last, now, ceiling))
        draw, unit, now = map(np.concatenate, zip(*found, strict=True))
        return draw, unit, now, budget - steps.sum()


def total_interval(courses: list[Forecast], horizon: float, confidence: float) -> Array:
    """A prediction interval for the number of events in all units, by a seeded simulation.

    Each of the `courses` that the baseline may take is equally likely.
    """
    count, rng = np.clip(1e7 // len(courses[0].age), 400, 1000), np.random.default_rng(0)
    share = int(np.ceil(count / len(courses)))
    totals = np.concatenate([course.draw_totals(horizon, share, rng) for course in courses])
    beyond = max(int((len(totals) + 1) * (1 - confidence) / 2 + 1e-9), 1)
    return np.sort(totals)[[beyond - 1, -beyond]]


def mixed_limit(estimates: Array, limits: Array, side: int, confidence: float) -> Array:
    """The lower (`side` -1) or upper (1) limit of an equal mixture, from arrays of parts x units.

    On the side of its limit, each part is taken as log-normal about its estimate. The mixture's
    limit lies among theirs, and is found by bisection.
    """
    if len(limits) == 1:
        return np.asarray(limits[0])
    centers, ends = np.log(np.clip([estimates, limits], 1e-300, 1e300))
    errors = np.maximum(side * (ends - centers), 1e-12) / normal_quantile(confidence)
    low, high = ends.min(axis=0), ends.max(axis=0)
    for _ in range(40):
        middle = (low + high) / 2
        too_low = ndtr((middle - centers) / errors).mean(axis=0) < (1 + side * confidence) / 2
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.where(low > np.log(1e-299), np.exp(low), 0.0)


def _too_long(steps: float, remedy: str) -> ValueError:
    return ValueError(
        f"The simulation would take {steps:.2g} steps or more, which is too many. {remedy}. "
        "If an effect has no finite estimate, correct the fit first."
    )


def _log_ratio(x: Array) -> Array:
    """log1p(x) / x, which is 1 at zero."""
    return np.where(x > 0, np.log1p(x) / np.where(x > 0, x, 1.0), 1.0)
