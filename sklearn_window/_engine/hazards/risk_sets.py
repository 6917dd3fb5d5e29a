"""The partial likelihood of a hazard `baseline(t) * psi(bin) * exp(Z @ slopes)`.

The parameter vector is `(*log psi by bin, *slopes)`. A row's *regressors* are the indicators of
its bin and its row of Z.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._engine.design import weighted_squares
from sklearn_window._engine.hazards.coverage import Coverage, running
from sklearn_window._engine.newton import Evaluation
from sklearn_window._helpers.typing import Array

_MAX_TIED = 50_000_000
# A running sum keeps the rounding of a large risk after its row has left. So rows whose log
# risks differ by more than this are summed apart, in tiers.
_TIER = 12.0


@dataclass
class Runs:
    """Row i is in bin b over the periods from `cuts[i, b]` to `cuts[i, b + 1]`."""

    cuts: Array
    n_periods: int
    event_rows: Array
    event_periods: Array
    event_bins: Array
    strata: Array | None = None  # By period, in rising order.


class PartialLikelihood:
    """Cox's partial likelihood with Efron's or Breslow's rule for ties.

    `frequency` is how many rows each stands for, which Efron's rule must know. By default that is
    the weight. If it is not whole, each row counts once.
    """

    def __init__(
        self, runs: Runs, Z: Array, weight: Array, efron: bool, frequency: Array | None = None
    ) -> None:
        self.coverage = Coverage(runs.cuts, runs.n_periods)
        self.n_periods, self.n_bins = runs.n_periods, self.coverage.n_bins
        self.event_rows, self.event_periods = runs.event_rows, runs.event_periods
        self.event_bins, self.efron = runs.event_bins, efron
        self._fill(Z, weight, weight if frequency is None else frequency)

    def _fill(self, Z: Array, weight: Array, frequency: Array) -> None:
        self.Z, self.weight, self.frequency = Z, weight, frequency
        self.event_weight = weight[self.event_rows]
        self.events = np.bincount(self.event_periods, self.event_weight, self.n_periods)
        self.bin_events = np.bincount(self.event_bins, self.event_weight, self.n_bins)
        self.size = float(self.events.sum())
        self.observed = self.sum_events(self.event_weight)
        self._plan_steps(frequency[self.event_rows])
        self.exposure = self.coverage.among_rows((weight > 0) * 1.0)  # periods x bins
        self.occupied = self.exposure > 1e-9  # Elsewhere a sum is only rounding.
        if np.any(weight != 1):
            self.exposure = self.coverage.among_rows(weight)
        self.exposure *= self.occupied
        self._last: RiskSets | None = None

    def _plan_steps(self, frequency: Array) -> None:
        """Efron's rule takes d tied events in d steps, in which the fraction `gone` has left."""
        count = (self.events > 0).astype(np.intp)
        if self.efron:
            copies = frequency if np.all(frequency == np.rint(frequency)) else frequency > 0
            if copies.sum() > _MAX_TIED:
                raise ValueError(
                    f"sample_weight adds up to {copies.sum():.3g} events, over the limit of "
                    f"{_MAX_TIED:,} for ties='efron'. Use ties='breslow'."
                )
            count = np.bincount(self.event_periods, copies, self.n_periods).astype(np.intp)
        self.tied = np.flatnonzero(count > 1)
        self.untied = bool(np.all(count == 1))  # Then the steps are the periods.
        if self.untied:
            self.step: Array = np.arange(self.n_periods)
            self.step_weight: Array = self.events
            self.tied_events = self.tie_of_event = self.tied
            return
        self.step = np.repeat(np.arange(self.n_periods), count)
        within = np.arange(len(self.step)) - (np.cumsum(count) - count)[self.step]
        self.gone = within / count[self.step]
        self.step_weight = self.events[self.step] / count[self.step]
        self.tied_events = np.flatnonzero(count[self.event_periods] > 1)
        self.tie_of_event = (np.cumsum(count > 1) - 1)[self.event_periods[self.tied_events]]

    def sum_events(self, weight: Array) -> Array:
        """The regressors of the events, summed with these weights."""
        by_row = np.bincount(self.event_rows, weight, len(self.Z))
        return np.append(np.bincount(self.event_bins, weight, self.n_bins), by_row @ self.Z)

    def changed(self, Z: Array | None = None, kept: Array | float = 1.0) -> Self:
        """The same rows with other covariates, or with the fraction `kept` of each."""
        other = copy.copy(self)
        frequency = np.round(self.frequency * kept, 9)
        other._fill(self.Z if Z is None else Z, self.weight * kept, frequency)
        return other

    @property
    def lower(self) -> Array:
        return np.full(len(self.observed), -np.inf)

    def at(self, point: Array, tolerance: float = 0.0) -> "RiskSets":
        """The risk sets at `point`; or the last ones, if those were within `tolerance` of it."""
        if self._last is None or not np.abs(point - self._last.point).max() <= tolerance:
            self._last = None  # Frees its memory first.
            self._last = RiskSets(self, point.copy())
        return self._last

    def __call__(self, point: Array) -> Evaluation:
        sets = self.at(point)
        return sets.value, sets.gradient, sets.hessian


class RiskSets:
    """A partial likelihood at one point. Each part is computed when it is first asked for.

    `offset` is added to the rows' log risks.
    """

    def __init__(self, rows: PartialLikelihood, point: Array, offset: Array | None = None) -> None:
        # A copy without the cache, since a cycle would keep large arrays until the next collection.
        self.rows = rows = copy.copy(rows)
        rows._last = None
        self.point, self.offset = point, offset
        self.step_weight, self.event_weight = rows.step_weight, rows.event_weight
        self.psi, self.risk = np.exp(point[: rows.n_bins]), rows.weight  # With weight, without psi.
        # Each tier's risks (zero for other rows), and the periods in which it is at risk.
        self.tiers: list[tuple[Array, Array | None]] = [(self.risk, None)]
        by_bin = rows.exposure
        if offset is not None or point[rows.n_bins :].any():
            linear = rows.Z @ point[rows.n_bins :]
            by_bin = self._sum_risks(linear if offset is None else linear + offset)
        self.by_bin = by_bin * self.psi  # periods x bins
        self.total = _sum_bins(self.by_bin)
        self.denominators = self.total if rows.untied else self.total[rows.step]
        if len(rows.tied):
            ending = np.bincount(rows.event_periods, self.event_risk, rows.n_periods)
            self.denominators -= rows.gone * ending[rows.step]

    def emphasized(self, emphasis: Array) -> "RiskSets":
        """The same risk sets, with each period's terms in the likelihood multiplied."""
        other, rows = object.__new__(RiskSets), self.rows
        weighted = {"hazards", "squares", "expected", "row_expected", "_bin_expected"}
        weighted |= {"observed", "value", "gradient", "hessian"}
        other.__dict__ = {name: item for name, item in vars(self).items() if name not in weighted}
        other.step_weight = self.step_weight * emphasis[rows.step]
        other.event_weight = self.event_weight * emphasis[rows.event_periods]
        return other

    def _sum_risks(self, linear: Array) -> Array:
        rows, low, high = self.rows, linear.min(), linear.max()
        if not -750 < low <= high < 750:
            linear = np.clip(linear, -750, 750)
        self.risk = np.exp(linear)
        self.risk *= rows.weight
        if high - low < _TIER:
            self.tiers = [(self.risk, None)]
            return rows.coverage.among_rows(self.risk) * rows.occupied
        tier = np.floor((linear - linear.min()) / _TIER)
        self.tiers, by_bin = [], np.zeros_like(rows.exposure)
        for level in np.unique(tier):
            inside = (tier == level) & (rows.weight > 0)
            own = np.where(inside, self.risk, 0.0)
            occupied = rows.coverage.among_rows(inside * 1.0) > 1e-9
            by_bin += rows.coverage.among_rows(own) * occupied
            self.tiers.append((own, np.asarray(occupied.any(axis=1))))
        return by_bin

    def _over_steps(self, power: int) -> list[Array]:
        """By period, the sums of `gone**j / denominator**power` for j up to `power`."""
        rows, terms = self.rows, self.step_weight / self.denominators**power
        if rows.untied:
            return [terms, *np.zeros((power, len(terms)))]
        return [
            np.bincount(rows.step, terms * rows.gone**j, rows.n_periods) for j in range(power + 1)
        ]

    @cached_property
    def event_risk(self) -> Array:
        return self.risk[self.rows.event_rows] * self.psi[self.rows.event_bins]

    @cached_property
    def observed(self) -> Array:
        rows = self.rows
        plain = self.event_weight is rows.event_weight
        return rows.observed if plain else rows.sum_events(self.event_weight)

    @cached_property
    def hazards(self) -> list[Array]:
        """By period: the baseline's jump, and the part of it that a tied event is spared."""
        return self._over_steps(1)

    @cached_property
    def squares(self) -> list[Array]:
        return self._over_steps(2)

    @cached_property
    def changes(self) -> list[csr_array]:
        """For each tier, rows x periods: how each row's risk changes at each period."""
        return [self.rows.coverage.changes(self.psi, risk) for risk, _ in self.tiers]

    @cached_property
    def moments(self) -> tuple[Array, Array]:
        """Risk-weighted sums of the regressors: over each risk set, and over each tie's events."""
        rows, at_risk = self.rows, self.by_bin
        if rows.Z.shape[1]:
            at_risk = np.empty((rows.n_periods, len(self.point)))
            at_risk[:, : rows.n_bins], sums = self.by_bin, at_risk[:, rows.n_bins :]
            if len(self.tiers) == 1:
                running(self.changes[0].T @ rows.Z, out=sums)
            else:
                sums[:] = sum(
                    within(running(changes.T @ rows.Z), present)
                    for changes, (_, present) in zip(self.changes, self.tiers, strict=True)
                )
        ending, tied = np.zeros((len(rows.tied), at_risk.shape[1])), rows.tied_events
        if len(tied):
            risk, bins = self.event_risk[tied], rows.n_bins
            np.add.at(ending, (rows.tie_of_event, rows.event_bins[tied]), risk)
            if rows.Z.shape[1]:
                places = rows.tie_of_event, rows.event_rows[tied]
                ending[:, bins:] = csr_array((risk, places), (len(ending), len(rows.Z))) @ rows.Z
        return at_risk, ending

    def blend(self, whole: Array, gone: Array) -> Array:
        """Periods x parameters: `whole` times the first moments, less `gone` times the second."""
        (at_risk, ending), tied = self.moments, self.rows.tied
        blended = at_risk * whole[:, None]
        blended[tied] -= ending * gone[tied, None]
        return blended

    @cached_property
    def expected(self) -> Array:
        """The expected events of each row in each bin, with its weight."""
        rows, (hazard, relief) = self.rows, self.hazards
        parts = [rows.coverage.over_periods(within(hazard, present)) for _, present in self.tiers]
        for part, (risk, _) in zip(parts, self.tiers, strict=True):
            part *= risk[:, None]
        expected, tied = sum(parts[1:], parts[0]), rows.tied_events
        expected *= self.psi
        if len(tied):
            spared = self.event_risk[tied] * relief[rows.event_periods[tied]]
            expected[rows.event_rows[tied], rows.event_bins[tied]] -= spared
        return expected

    @cached_property
    def row_expected(self) -> Array:
        return _sum_bins(self.expected)

    @cached_property
    def value(self) -> float:
        value = self.observed @ self.point - self.step_weight @ np.log(self.denominators)
        if self.offset is not None:
            value += self.event_weight @ self.offset[self.rows.event_rows]
        return float(value)

    @cached_property
    def _bin_expected(self) -> Array:
        rows, (hazard, relief) = self.rows, self.hazards
        spared = self.event_risk * relief[rows.event_periods] if len(rows.tied) else None
        whole = hazard @ self.by_bin
        return whole if spared is None else whole - np.bincount(rows.event_bins, spared, len(whole))

    @cached_property
    def gradient(self) -> Array:
        Z = self.rows.Z
        slopes = self.row_expected @ Z if Z.shape[1] else np.empty(0)
        return self.observed - np.append(self._bin_expected, slopes)

    @cached_property
    def hessian(self) -> Array:
        (at_risk, ending), (q0, q1, q2) = self.moments, self.squares
        Z, bins, tied = self.rows.Z, self.rows.n_bins, self.rows.tied
        cross = (at_risk[tied].T * q1[tied]) @ ending
        hessian = (
            weighted_squares(at_risk, q0) - cross - cross.T + weighted_squares(ending, q2[tied])
        )
        hessian[:bins, :bins] -= np.diag(self._bin_expected)
        if Z.shape[1]:
            hessian[:bins, bins:] -= self.expected.T @ Z
            hessian[bins:, :bins] = hessian[:bins, bins:].T
            hessian[bins:, bins:] -= weighted_squares(Z, self.row_expected)
        return hessian

    def event_terms(self) -> Array:
        """Each event's term in the log partial likelihood, per unit of weight."""
        rows = self.rows
        logs = np.bincount(rows.step, rows.step_weight * np.log(self.denominators), rows.n_periods)
        linear = rows.Z[rows.event_rows] @ self.point[rows.n_bins :] + self.point[rows.event_bins]
        if self.offset is not None:
            linear += self.offset[rows.event_rows]
        return linear - logs[rows.event_periods] / rows.events[rows.event_periods]


def _sum_bins(values: Array) -> Array:
    return values[:, 0] if values.shape[1] == 1 else values @ np.ones(values.shape[1])


def within(values: Array, present: Array | None) -> Array:
    """Values by period, with zeros where a tier is not at risk."""
    return values if present is None else (values.T * present).T
