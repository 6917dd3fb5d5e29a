"""The partial likelihood of a hazard `baseline(t) * psi(bin) * exp(Z @ slopes)`.

Within one bin a row covers a run of consecutive *periods*: event times for Cox's likelihood, or
stretches of the calendar for a piecewise-constant baseline, of which it may cover a part. Each
run is stored as its two ends in a sparse difference matrix, so a product and a cumulative sum
give all risk-set totals in time proportional to (rows + periods) x bins.

The parameter vector is `(*log psi by bin, *slopes)`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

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


@dataclass
class _Totals:
    """Risk sets at one point, with a denominator for each of Efron's steps."""

    # Each tier's weighted risks without psi (zero for other rows), and the periods it is at risk.
    tiers: list[tuple[Array, Any]]
    psi: Array
    by_bin: Array  # bins x periods, with psi.
    event_risk: Array
    denominators: Array


class PartialLikelihood:
    """Cox's partial likelihood with Efron's or Breslow's rule for ties."""

    def __init__(self, runs: Runs, Z: Array, weight: Array, efron: bool) -> None:
        self.Z, self.weight = Z, weight
        self.n_periods, self.n_bins = runs.n_periods, runs.cuts.shape[1] - 1
        self.event_rows, self.event_periods = runs.event_rows, runs.event_periods
        self.event_bins, self.event_weight = runs.event_bins, weight[runs.event_rows]
        self._store_ends(runs.cuts)
        self.events = np.bincount(self.event_periods, self.event_weight, self.n_periods)
        self.bin_events = np.bincount(self.event_bins, self.event_weight, self.n_bins)
        self.observed = np.concatenate([self.bin_events, self.event_weight @ Z[self.event_rows]])
        self.size = float(self.events.sum())
        self._plan_steps(efron)
        self.exposure = self._accumulate(np.ones(len(weight)))  # bins x periods
        self._occupied = self.exposure > 1e-9  # Elsewhere a sum is only rounding.
        if np.any(weight != 1):
            self.exposure = self._accumulate(weight)
        self.exposure *= self._occupied
        self._last: tuple[Array, Evaluation] | None = None

    def _store_ends(self, cuts: Array) -> None:
        covered = cuts[:, 1:] > cuts[:, :-1]
        ends = np.column_stack([cuts[:, :-1][covered], cuts[:, 1:][covered]])
        signs = np.broadcast_to([1.0, -1.0], ends.shape)
        if cuts.dtype.kind == "f":  # An end inside a period counts in part there and in the next.
            part, whole = np.modf(ends)
            ends = np.hstack([whole, whole + 1])
            signs = np.hstack([1 - part, part]) * [1, -1, 1, -1]
        width = ends.shape[1]
        self._period = np.minimum(ends.ravel(), self.n_periods).astype(np.int32, copy=False)
        self._bin = np.repeat(np.nonzero(covered)[1].astype(np.int32), width)
        self._sign = signs.ravel()
        self._offsets = np.append(0, np.cumsum(covered.sum(axis=1) * width)).astype(np.int32)
        cell = self._bin * (self.n_periods + 1) + self._period
        self._by_cell = self._matrix(self._sign, cell, self.n_bins * (self.n_periods + 1)).T

    def _plan_steps(self, efron: bool) -> None:
        """Efron's rule takes d tied events in d steps. Whole weights count as repeated rows."""
        count = np.ones(self.n_periods, np.intp)
        if efron and np.all(self.event_weight % 1 == 0):
            if self.size > _MAX_TIED:
                raise ValueError(
                    f"sample_weight adds up to {self.size:.3g} events, over the limit of "
                    f"{_MAX_TIED:,} for ties='efron'. Use ties='breslow'."
                )
            count = self.events.astype(np.intp)
        elif efron:
            count = np.bincount(self.event_periods, minlength=self.n_periods)
        self._step = np.repeat(np.arange(self.n_periods), count)
        within = np.arange(len(self._step)) - (np.cumsum(count) - count)[self._step]
        self._gone = within / count[self._step]
        self._step_weight = (self.events / count)[self._step]
        self._tied = np.flatnonzero(count > 1)

    def _matrix(self, data: Array, columns: Array, width: int) -> csr_array:
        return csr_array((data, columns, self._offsets), shape=(len(self.weight), width))

    def _ends(self, totals: _Totals) -> csr_array:
        """Rows x periods: how each row's psi changes at each period."""
        return self._matrix(
            self._sign * totals.psi.take(self._bin), self._period, self.n_periods + 1
        )

    def _accumulate(self, values: Array) -> Array:
        changes = (self._by_cell @ values).reshape(self.n_bins, -1)
        return np.cumsum(changes[:, :-1], axis=1)

    def totals(self, point: Array) -> _Totals:
        psi, risk, by_bin = np.exp(point[: self.n_bins]), self.weight, self.exposure
        tiers: list[tuple[Array, Any]] = [(risk, True)]
        if self.Z.shape[1]:
            linear = np.clip(self.Z @ point[self.n_bins :], -750, 750)
            risk, tier = risk * np.exp(linear), (linear - linear.min()) // _TIER
            tiers, by_bin = [], np.zeros_like(by_bin)
            for level in np.unique(tier) if tier.any() else [None]:
                own, occupied = risk, self._occupied
                if level is not None:
                    own = np.where(tier == level, risk, 0.0)
                    occupied = self._accumulate((tier == level) * 1.0) > 1e-9
                by_bin += self._accumulate(own) * occupied
                tiers.append((own, occupied.any(axis=0)))
        by_bin = by_bin * psi[:, None]
        event_risk = risk[self.event_rows] * psi[self.event_bins]
        ending = np.bincount(self.event_periods, event_risk, self.n_periods)
        denominators = by_bin.sum(axis=0)[self._step] - self._gone * ending[self._step]
        return _Totals(tiers, psi, by_bin, event_risk, denominators)

    def _over_steps(self, totals: _Totals, power: int) -> list[Array]:
        """Per period, the sums of `gone**j / denominator**power` for j up to `power`."""
        base = self._step_weight / totals.denominators**power
        return [np.bincount(self._step, base * self._gone**j) for j in range(power + 1)]

    def _moments(self, totals: _Totals) -> tuple[Array, Array]:
        """Risk-weighted sums of the regressors: over each risk set, and over tied events."""
        at_risk = totals.by_bin
        if self.Z.shape[1]:
            ends = self._ends(totals).T
            sums = sum(
                np.cumsum((ends @ (self.Z * risk[:, None]))[:-1], axis=0).T * present
                for risk, present in totals.tiers
            )
            at_risk = np.vstack([at_risk, sums])
        place = np.full(self.n_periods, -1)
        place[self._tied] = np.arange(len(self._tied))
        tied = np.flatnonzero(place[self.event_periods] >= 0)
        where, risk = place[self.event_periods[tied]], totals.event_risk[tied]
        ending = np.zeros((len(at_risk), len(self._tied)))
        np.add.at(ending, (self.event_bins[tied], where), risk)
        np.add.at(ending[self.n_bins :].T, where, self.Z[self.event_rows[tied]] * risk[:, None])
        return at_risk, ending

    def _expected(self, totals: _Totals, hazard: Array, relief: Array) -> Array:
        """The expected events of each row in each bin, as rows x bins."""
        expected = np.zeros((len(self.weight), self.n_bins))
        for risk, present in totals.tiers:
            later = np.append(np.cumsum((hazard * present)[::-1])[::-1], 0.0)
            runs = self._matrix(self._sign * later.take(self._period), self._bin, self.n_bins)
            expected += runs.toarray() * risk[:, None]
        expected *= totals.psi
        expected[self.event_rows, self.event_bins] -= totals.event_risk * relief[self.event_periods]
        return expected

    def __call__(self, point: Array) -> Evaluation:
        if self._last is None or not np.array_equal(point, self._last[0]):
            self._last = point.copy(), self._evaluate(point)
        return self._last[1]

    def _evaluate(self, point: Array) -> Evaluation:
        totals, bins, tied = self.totals(point), self.n_bins, self._tied
        value = self.observed @ point - self._step_weight @ np.log(totals.denominators)
        hazard, relief = self._over_steps(totals, 1)
        q0, q1, q2 = self._over_steps(totals, 2)
        at_risk, ending = self._moments(totals)
        mean = at_risk @ hazard - ending @ relief[tied]
        cross = (at_risk[:, tied] * q1[tied]) @ ending.T
        hessian = (at_risk * q0) @ at_risk.T - cross - cross.T + (ending * q2[tied]) @ ending.T
        second = np.diag(mean)
        if self.Z.shape[1]:
            expected = self._expected(totals, hazard, relief)
            second[:bins, bins:] = expected.T @ self.Z
            second[bins:, :bins] = second[:bins, bins:].T
            second[bins:, bins:] = (self.Z.T * expected.sum(axis=1)) @ self.Z
        return float(value), self.observed - mean, hessian - second

    def event_terms(self, point: Array) -> Array:
        """Each event's share of the log partial likelihood, per unit of weight."""
        logs = self._step_weight * np.log(self.totals(point).denominators)
        linear = point[self.event_bins] + self.Z[self.event_rows] @ point[self.n_bins :]
        return linear - (np.bincount(self._step, logs) / self.events)[self.event_periods]

    def scores(self, point: Array) -> Array:
        """Score residuals per unit of weight, as parameters x rows, under the same tie rule."""
        totals, tied = self.totals(point), self._tied
        hazard, relief = self._over_steps(totals, 1)
        q0, q1, q2 = self._over_steps(totals, 2)
        at_risk, ending = self._moments(totals)

        def blend(whole: Array, gone: Array) -> Array:
            blended = at_risk * whole
            blended[:, tied] -= ending * gone[tied]
            return blended.T

        residual = -self._expected(totals, hazard, relief)
        residual[self.event_rows, self.event_bins] += self.event_weight
        scores = np.hstack([residual, self.Z * residual.sum(axis=1)[:, None]])
        earlier, ends = np.zeros((self.n_periods + 1, len(point))), self._ends(totals)
        for risk, present in totals.tiers:
            np.cumsum(blend(q0 * present, q1 * present), axis=0, out=earlier[1:])
            scores -= (ends @ earlier) * risk[:, None]
        share = self.event_weight / self.events[self.event_periods]
        scores[self.event_rows] -= blend(hazard, relief)[self.event_periods] * share[:, None]
        if len(tied):
            gone = blend(q1, q2)[self.event_periods]
            scores[self.event_rows] -= gone * totals.event_risk[:, None]
        scores /= self.weight[:, None]
        return scores.T
