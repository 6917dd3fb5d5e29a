"""The future hazard of some units: probabilities of an event, waiting times, and simulation."""

from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, gammaincinv, ndtr, stdtrit

from sklearn_window._engine.confidence import Estimates, margin_of_error
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.hazards.baseline import Sums, overall_level
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.gaps import Fleet, calendar, crossings, members
from sklearn_window._engine.hazards.marginals import symmetric_root
from sklearn_window._engine.hazards.units import mean_frailty
from sklearn_window._helpers.typing import Array

_MAX_STEPS, _BATCH = 1e9, 1_000_000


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


@dataclass(frozen=True)
class Forecast:
    """Arrays by unit, but for `edges` and `changes`."""

    fit: GapFit
    edges: Array
    X: Array  # Less the fit's centre.
    risk: Array  # The covariates' factor on the baseline.
    age: Array  # NaN if unknown.
    events: Array  # The unit's record; zeros for a unit that has none.
    expected: Array
    changes: Array  # The times from now at which the baseline changes.
    rates: Array  # Units x changes.
    stratum: Array | None  # Places in `fit.baselines`, if they are known.

    def _bins(self, age: Array) -> Array:
        return np.where(np.isnan(age), len(self.edges) + 1, np.searchsorted(self.edges, age))

    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Units x pieces of constant hazard: starts, widths, bins, rates at the mean frailty."""
        turns = np.fmax(self.edges - self.age[:, None], 0.0)
        starts = np.sort(np.hstack([turns, np.tile(self.changes, (len(turns), 1))]), axis=1)
        widths = np.diff(starts, axis=1, append=np.inf)
        middle = starts + np.where(widths < np.inf, widths / 2, 1.0 + starts)
        bins = self._bins(self.age[:, None] + middle)
        place = np.searchsorted(self.changes, middle, side="right") - 1
        risk = self.risk * mean_frailty(self.fit.variance, self.events, self.expected)
        rates = np.take_along_axis(self.rates, place, axis=1) * risk[:, None]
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

    def _levels(self) -> Sums:
        """By stratum. A stated baseline is taken to be as well known as the fitted one's height."""
        return Sums(*map(np.concatenate, zip(*map(overall_level, self.fit.baselines), strict=True)))

    def probability_interval(self, horizon: float, confidence: float) -> tuple[Array, Array]:
        """For each unit's own probability, so with the uncertainty of its frailty."""
        assert self.stratum is not None
        fit, levels, (spent, bins) = self.fit, self._levels(), self._spent(horizon)
        hazard, by_bin = spent.sum(axis=1), np.zeros((len(spent), len(fit.levels)))
        np.add.at(by_bin, (np.arange(len(spent))[:, None], bins), spent)
        gradient = by_bin / np.where(hazard > 0, hazard, 1.0)[:, None] @ fit.level_gradients()
        gradient += levels.gradient[self.stratum]
        gradient[:, fit.slopes] += self.X
        spread = fit.estimates.vcov.variance_of(gradient).plus(Variance(levels.own[self.stratum]))
        half_width, middle, down, up = margin_of_error(spread, confidence), 0.0, 0.0, 0.0
        if fit.variance:
            shares = np.array([[1 - confidence], [1], [1 + confidence]]) / 2
            ends = np.log(
                np.maximum(gammaincinv(1 / self._dispersion, shares) * self._dispersion, 1e-300)
            )
            middle, (down, up) = ends[1], np.diff(ends, axis=0)
        with np.errstate(over="ignore"):
            factors = np.exp(
                [middle - np.hypot(half_width, down), middle + np.hypot(half_width, up)]
            )
        lower, upper = -np.expm1(-hazard * np.minimum(factors, 1e300))
        return lower, upper

    def simulate(
        self, horizon: float, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """The draw, unit and time of each event. A draw has its own parameters and frailties."""
        assert self.stratum is not None
        fit, levels, n_units = self.fit, self._levels(), len(self.age)
        if count * n_units > _MAX_STEPS:
            raise ValueError(_too_long(count * n_units))
        moves = draw_estimates(fit.estimates, count, rng) - fit.estimates.values
        psi = np.exp(fit.levels + moves @ fit.level_gradients().T)
        own = rng.standard_normal((count, len(levels.own))) * np.sqrt(levels.own)
        height, bins = own + moves @ levels.gradient.T, slice(fit.slopes.start)
        # In a unit's past, a higher psi and the lower baseline that goes with it cancel.
        past = height - moves[:, bins] @ levels.gradient[:, bins].T
        variance = (
            np.maximum(fit.variance + moves[:, -1] * fit.estimates_variance, 1e-12)
            if fit.units
            else None
        )
        found, budget, size = [], _MAX_STEPS, max(_BATCH // n_units, 1)
        for first in range(0, count, size):
            draws = slice(first, first + size)
            linear = moves[draws, fit.slopes] @ self.X.T
            risk = self.risk * np.exp(linear + height[draws][:, self.stratum])
            if variance is not None:
                expected = self.expected * np.exp(linear + past[draws][:, self.stratum])
                shape = 1 / variance[draws, None]
                risk *= rng.gamma(shape + self.events) / (shape + expected)
            draw, unit, time, budget = self._thin(risk, psi[draws], horizon, budget, rng)
            found.append((draw + first, unit, time))
        draw, unit, time = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((time, unit, draw))
        return draw[order], unit[order], time[order]

    def _thin(
        self, risk: Array, psi: Array, horizon: float, budget: float, rng: np.random.Generator
    ) -> tuple[Array, Array, Array, float]:
        """Propose events at a ceiling of each unit's hazard, and accept them by the hazard."""
        peak = np.nanmax(psi, axis=1)[:, None] * self.rates[:, self.changes <= horizon].max(axis=1)
        ceiling = risk * peak
        steps = ceiling * horizon
        if not (steps.sum() < budget and steps.max() < 1e6):
            raise ValueError(_too_long(steps.sum() + _MAX_STEPS - budget))
        wait = rng.standard_exponential(steps.shape)
        draw, unit = np.nonzero(wait < steps)
        now, last = wait[draw, unit] / ceiling[draw, unit], -self.age[unit]
        found = [(draw[:0], unit[:0], now[:0])]
        while len(now):
            rate = self.rates[unit, np.searchsorted(self.changes, now, side="right") - 1]
            fails = (
                rng.uniform(size=len(now)) * peak[draw, unit]
                < rate * psi[draw, self._bins(now - last)]
            )
            found.append((draw[fails], unit[fails], now[fails]))
            last = np.where(fails, now, last)
            now = now + rng.standard_exponential(len(now)) / ceiling[draw, unit]
            draw, unit, last, now = (values[now <= horizon] for values in (draw, unit, last, now))
        draw, unit, now = map(np.concatenate, zip(*found, strict=True))
        return draw, unit, now, budget - steps.sum()


def _too_long(steps: float) -> str:
    return (
        f"The simulation would take {steps:.2g} steps or more, which is too many. Lower n_draws or "
        "horizon. If an effect has no finite estimate, correct the fit first."
    )


def _log_ratio(x: Array) -> Array:
    """log1p(x) / x, which is 1 at zero."""
    return np.where(x > 0, np.log1p(x) / np.where(x > 0, x, 1.0), 1.0)
