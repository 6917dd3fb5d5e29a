"""The partial likelihood with a gamma frailty integrated out.

For a gamma frailty that integral equals a penalised partial likelihood, maximised over one log
frailty for each unit, plus a term in the counts (Therneau, Grambsch and Pankratz). In the log
frailties the curvature is a diagonal matrix less a *coupling* through the baseline. No units x
units matrix is ever formed: conjugate gradients need only products with it, which are risk sums.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._engine.hazards.coverage import remaining, running
from sklearn_window._engine.hazards.influence import CoxDerivatives, find_heavy
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, RiskSets
from sklearn_window._engine.hazards.units import Units, log_mixture, mean_frailty
from sklearn_window._helpers.typing import Array


class FrailtyLikelihood:
    """The parameters are those of `cox` and, unless `variance` fixes it, log1p(scale * variance).

    On that scale the variance's standard error hardly depends on its size.
    """

    def __init__(self, cox: PartialLikelihood, units: Units, variance: float | None) -> None:
        self.cox, self.units, self.fixed = cox, units, variance
        self.size, self.bin_events = cox.size, cox.bin_events
        self.lower = cox.lower if variance is not None else np.append(cox.lower, 0.0)
        self.events = units.total(np.bincount(cox.event_rows, cox.event_weight, len(cox.Z)))
        self.scale = 2 * max(cox.size / units.weight.sum(), 0.25)
        places = units.of_row, np.arange(len(cox.Z))
        self.members = csr_array((np.ones(len(cox.Z)), places), (len(self.events), len(cox.Z)))
        self._last: Frailties | None = None

    def at(self, point: Array, tolerance: float = 0.0) -> "Frailties":
        last = self._last
        if last is not None and np.abs(point - last.point).max() <= tolerance:
            return last
        start, guess = np.zeros(len(self.events)), None
        if last is not None and np.isfinite(last.hessian).all():
            move = np.clip(last.response @ (point - last.point), -1, 1)
            start, guess = last.log_frailty + move, last.solution
        self._last = last = None  # Frees its memory first.
        self._last = Frailties(self, point.copy(), start, guess)
        return self._last


class Coupling:
    """How a change in some risks moves each unit's expected events, through the baseline."""

    def __init__(self, sets: RiskSets, members: csr_array, of_row: Array) -> None:
        rows, self.sets = sets.rows, sets
        self.changes = members @ sum(sets.changes[1:], sets.changes[0])  # units x periods
        places = of_row[rows.event_rows[rows.tied_events]], rows.tie_of_event
        shape = members.shape[0], len(rows.tied)
        self.ending = csr_array((sets.event_risk[rows.tied_events], places), shape)

    def sums(self, values: Array) -> tuple[Array, Array]:
        """As `RiskSets.moments`, of values by unit."""
        return running(self.changes.T @ values), self.ending.T @ values

    def of_sums(self, at_risk: Array, ending: Array) -> Array:
        (q0, q1, q2), tied = self.sets.squares, self.sets.rows.tied
        pull = at_risk * q0[:, None]
        if not len(tied):
            return self.changes @ remaining(pull)
        pull[tied] -= ending * q1[tied, None]
        spared = at_risk[tied] * q1[tied, None] - ending * q2[tied, None]
        return self.changes @ remaining(pull) - self.ending @ spared

    def __call__(self, values: Array) -> Array:
        return self.of_sums(*self.sums(values))


def conjugate_gradients(
    product: Callable[[Array], Array],
    diagonal: Array,
    right: Array,
    start: Array | None,
    tol: float,
) -> tuple[Array, Array]:
    """Solve for each column of `right`. Also returns the residual."""
    found = np.zeros_like(right) if start is None else start.copy()
    residual = right.copy() if start is None else right - product(start)
    direction = residual / diagonal[:, None]
    size = np.einsum("ij,ij->j", residual, direction)
    enough = tol**2 * ((1 / diagonal) @ right**2) + 1e-30
    for _ in range(200):
        if not np.any(size > enough):
            break
        turned = product(direction)
        step = size / np.maximum(np.einsum("ij,ij->j", direction, turned), 1e-300)
        found += step * direction
        residual -= step * turned
        scaled = residual / diagonal[:, None]
        size, before = np.einsum("ij,ij->j", residual, scaled), size
        direction = scaled + size / np.maximum(before, 1e-300) * direction
    return found, residual


class Frailties:
    """The likelihood at one point, with the frailties at their posterior means.

    It also gives the `Contributions` to a robust covariance, whose rows are the units.
    """

    def __init__(
        self, model: FrailtyLikelihood, point: Array, start: Array, guess: Array | None
    ) -> None:
        self.cox, self.units, self.members = model.cox, model.units, model.members
        self.events, self.point, self.fixed = model.events, point, model.fixed
        self.scale, self.n_cox = model.scale, len(model.cox.observed)
        self.variance = (
            float(np.expm1(point[-1])) / self.scale if self.fixed is None else self.fixed
        )
        self._solve_frailties(start)
        weight, frailty = self.units.weight, np.exp(self.log_frailty)
        level, self._slope, self._curvature = log_mixture(self.variance, self.events, self.expected)
        own = level + frailty * self.expected - self.events * self.log_frailty
        self.value = self.sets.value + float(weight @ own)
        self._differentiate(guess)

    def _solve_frailties(self, log_frailty: Array) -> None:
        """Newton's method for the frailties that are their own posterior means."""
        units, variance, before = self.units, self.variance, np.inf
        for _ in range(100):
            self.log_frailty = log_frailty
            self.sets = RiskSets(self.cox, self.point[: self.n_cox], log_frailty[units.of_row])
            self.expected = units.total(self.sets.row_expected) * np.exp(-log_frailty)
            self._diagonal = units.weight * np.exp(log_frailty) * (1 + variance * self.expected)
            miss = np.log(mean_frailty(variance, self.events, self.expected)) - log_frailty
            size = np.abs(miss).max()
            self.coupling = Coupling(self.sets, self.members, units.of_row)
            if not size > 1e-10 or (size < 1e-6 and size > before / 2):
                break
            if size < min(before, 0.5):  # Otherwise a step of EM, which cannot go astray.
                right, tolerance = (self._diagonal * miss)[:, None], max(size / 10, 1e-11 / size)
                step = self._solve(right, None, tolerance)[0][:, 0]
                miss = step / max(np.abs(step).max(), 1.0)
            log_frailty, before = log_frailty + miss, size

    def _solve(self, right: Array, start: Array | None, tolerance: float) -> tuple[Array, Array]:
        """With the variance times the curvature in the log frailties, which is finite at zero."""

        def product(values: Array) -> Array:
            return self._diagonal[:, None] * values - self.variance * self.coupling(values)

        return conjugate_gradients(product, self._diagonal, right, start, tolerance)

    def _differentiate(self, guess: Array | None) -> None:
        sets, variance, weight, n = self.sets, self.variance, self.units.weight, self.n_cox
        by_row = np.hstack([sets.expected, self.cox.Z * sets.row_expected[:, None]])
        right = self.coupling.of_sums(*sets.moments) - self.members @ by_row
        gradient, hessian = sets.gradient, sets.hessian
        # How the log frailties would move with the variance if the baseline stood still.
        direct = (self.events - self.expected) / (1 + variance * self.events)
        direct /= 1 + variance * self.expected
        if self.fixed is None:
            right = np.hstack([right, self.coupling(direct[:, None])])
            gradient, hessian = np.append(gradient, weight @ self._slope), np.pad(hessian, (0, 1))
            hessian[-1] = hessian[:, -1] = direct @ right
            hessian[-1, -1] += weight @ self._curvature
        self.solution, residual = self._solve(right, guess, 1e-4)
        # With the residual, the error is the square of the solution's.
        through = variance * (right + residual).T @ self.solution
        self.response = variance * self.solution  # Of the log frailties to the parameters.
        self.jacobian = np.ones(len(gradient))  # The slope of the variance in its coordinate.
        if self.fixed is None:
            self.response[:, n] += direct
            self.jacobian[n] = variance + 1 / self.scale
        self.response *= self.jacobian
        self.gradient = gradient * self.jacobian
        self.hessian = (
            (hessian + (through + through.T) / 2) * self.jacobian * self.jacobian[:, None]
        )
        self.hessian[n:, n:] += self.gradient[n:]

    @cached_property
    def _widened(self) -> tuple[CoxDerivatives, Array]:
        """With the responses as further covariates, and the matrix that adds them to the rest."""
        size = len(self.point)
        wide = self.cox.changed(np.hstack([self.cox.Z, self.response[self.units.of_row]]))
        point = np.append(self.sets.point, np.zeros(size))
        join = np.vstack([np.eye(self.n_cox, size), np.eye(size)])
        return CoxDerivatives(RiskSets(wide, point, self.sets.offset)), join

    def scores(self) -> Array:
        terms, join = self._widened
        scores = self.members @ ((terms.scores().T @ join) * self.cox.weight[:, None])
        scores /= self.units.weight[:, None]
        scores -= self.response * (self.events - np.exp(self.log_frailty) * self.expected)[:, None]
        scores[:, self.n_cox :] += self._slope[:, None] * self.jacobian[self.n_cox :]
        return scores.T

    def leverages(self, inverse: Array) -> Array:
        n = self.n_cox
        by_row = CoxDerivatives(self.sets).leverages(inverse[:n, :n]) * self.cox.weight
        own = np.abs(self._curvature) * (self.jacobian[n:] ** 2 @ inverse.diagonal()[n:])
        return self.units.total(by_row) / (1 + self.variance * self.expected) + own

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        (terms, join), n, of_row = self._widened, self.n_cox, self.units.of_row
        fraction, place = np.zeros(len(self.events)), np.full(len(self.events), -1)
        fraction[rows], place[rows] = weight / self.units.weight[rows], group
        inside = np.flatnonzero(place[of_row] >= 0)
        found = terms.allotted(inside, fraction[of_row[inside]], place[of_row[inside]], n_groups)
        found = join.T @ found @ join
        members = csr_array((weight, (group, rows)), (n_groups, len(self.events)))
        held = self.solution * self.jacobian
        prior = held * (self.variance * (1 + self.variance * self.events))[:, None]
        data = self.response * (np.exp(self.log_frailty) * self.expected)[:, None]
        for j in range(len(self.point)):
            found[:, j] += members @ (prior * held[:, j, None] - data * self.response[:, j, None])
        own = (
            self._curvature[:, None] * self.jacobian[n:] ** 2
            + self._slope[:, None] * self.jacobian[n:]
        )
        found[:, n:, n:] -= (members @ own)[:, :, None]
        for heavy in find_heavy(found, -self.hessian):
            found[heavy] = self._without(np.where(place == heavy, fraction, 0.0)) - self.hessian
        return found

    def _without(self, fraction: Array) -> Array:
        """The Hessian when this proportion of each unit is left out."""
        kept, units = 1 - fraction, self.units
        rest = replace(units, weight=units.weight * np.where(kept > 0, kept, 1.0))
        model = FrailtyLikelihood(self.cox.changed(kept=kept[units.of_row]), rest, self.fixed)
        model.scale = self.scale
        return Frailties(model, self.point, self.log_frailty, None).hessian
