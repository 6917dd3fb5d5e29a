"""The model of an alternating process, made from a model of each of its two states.

Its likelihood is the sum of theirs, and of that of the state in which each window opens. With the
means m, that is state 0 with the probability m0 / (m0 + m1), at the covariates of the opening row.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.moments import Finding, least_of
from sklearn_window._engine.clusters import in_batches
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, quadratic
from sklearn_window._engine.design import Design, gram
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.simulate import simulate
from sklearn_window._engine.families.windows import fill_windows
from sklearn_window._engine.joint import (
    Joint,
    JointDerivatives,
    Member,
    ModelOfStates,
    Piece,
    in_the_state,
    side_by_side,
    warnings_about,
)
from sklearn_window._engine.model import Diagnosis, Model, Solution
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._terms import Term


@dataclass(frozen=True, eq=False)
class AlternatingFit(Result):
    members: list[Any]  # The fit of each state. Each has the joint log-likelihood.
    estimates: Estimates
    vcov: Covariance | None = None  # Of the members' points, side by side.

    @property
    def point(self) -> Array:
        return np.concatenate([member.point for member in self.members])

    @property
    def jacobian(self) -> Array:
        return block_diag(*(member.jacobian for member in self.members))

    @property
    def leaves(self) -> list[Any]:
        return [leaf for member in self.members for leaf in member.leaves]


@dataclass(frozen=True)
class AlternatingModel(ModelOfStates):
    def _rows(self, sample: Sample, code: int) -> tuple[Array, Sample]:
        """The other state's rows lie between these, so their clusters are left to the whole."""
        rows = self.rows(sample, code)
        return rows, replace(sample.take(rows).without_places(), window=None, subject=None)

    def _where(self, code: int) -> str:
        return in_the_state(self.states[code])

    def _joined(self, sample: Sample, parts: list[Any], alone: Sequence[float]) -> "Alternating":
        places = side_by_side([len(part.lower) for part in parts])
        members = [
            Member(
                part, self._rows(sample, j)[0], places[j], self.states[j], self._where(j), alone[j]
            )
            for j, part in enumerate(parts)
        ]
        return Alternating(replace(self, members=[part.model for part in parts]), sample, members)

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        apart = []
        for code, member in enumerate(self.members):
            with warnings_about(self._where(code)):
                apart.append(member.solve(self._rows(sample, code)[1]))
        parts, maxima = zip(*apart, strict=True)
        joint = self._joined(sample, list(parts), [maximum.value for maximum in maxima])
        return Solution(joint, joint.maximize(np.concatenate([each.point for each in maxima])))

    def restore(
        self, sample: Sample, fit: AlternatingFit, design: Design | None = None
    ) -> "Alternating":
        pairs = enumerate(zip(self.members, fit.members, strict=True))
        parts = [model.restore(self._rows(sample, j)[1], own) for j, (model, own) in pairs]
        return self._joined(sample, parts, [np.nan] * 2)

    def diagnose(self, likelihood: Joint, maximum: Maximum) -> Diagnosis:
        return likelihood.diagnose(maximum)

    def report(self, likelihood: Joint, diagnosis: Diagnosis, vcov: Covariance) -> AlternatingFit:
        return AlternatingFit(*likelihood.report(diagnosis, vcov)[:2], vcov)

    def check(
        self, joint: Joint, fit: AlternatingFit, sample: Sample, variables: Variables, onsets: bool
    ) -> dict[str, Finding]:
        return least_of(
            part.model.check(part, own, sample.take(rows), variables, onsets)
            for (part, rows, *_), own in zip(joint.members, fit.members, strict=True)
        )

    def simulate(
        self, fit: AlternatingFit, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        """Each stretch that opened with a running row is filled anew, from a new first state."""

        def visit(code: int, rows: Sample) -> Sample:
            drawn = simulate(self.sampling, fit.members[code].distribution(rows.X), rows, rng)
            return replace(drawn, cause=np.where(drawn.ended, 1 - code, -1))

        rows = sample.take(sample.running)
        first, second = (member.distribution(rows.X).logmean() for member in fit.members)
        state = 1 * (rng.uniform(size=len(rows)) > expit(first - second))
        return replace(fill_windows(sample, replace(rows, state=state), visit, rng), cause=None)

    def row_scores(self, fit: AlternatingFit, sample: Sample, shift: Values = 0.0) -> Array:
        """Each row under the distribution of its own state."""
        scores = np.empty(len(sample))
        for code, (model, own) in enumerate(zip(self.members, fit.members, strict=True)):
            held = np.asarray(sample.state == code)
            scores[held] = model.row_scores(own, sample.take(held))
        return scores


class _Means(NamedTuple):
    """The log means of one duration model, for some of the opening rows."""

    objective: Objective
    openings: Array
    places: Array
    sign: int  # With which they enter the log odds.
    Z: Array

    def term(self, point: Array) -> Term:
        """Without covariates, one cell stands for all."""
        return self.objective.curves(point[self.places], self.Z).mean


class Alternating(Joint):
    """The log odds of opening in state 0 are the difference of the two log means."""

    def __init__(self, model: Model, sample: Sample, members: list[Member]) -> None:
        super().__init__(model, sample, members)
        lower, upper = sample.bounds  # A truncated row is taken as given its state.
        self.opening = np.flatnonzero(sample.running & (lower == 0) & (upper == np.inf))
        self.in_first = np.asarray(sample.state == 0)[self.opening]
        self.weight = sample.weight[self.opening]
        X = np.empty((len(self.opening), 0)) if sample.X is None else sample.X[self.opening]
        self.means = [
            _Means(part.objective, openings, member.places[part.places], sign, Z)
            for member, sign in zip(members, (1, -1), strict=True)
            for part, openings, Z in member.likelihood.placed(X)
        ]

    def _odds(self, point: Array) -> tuple[Array, Array, list[Term]]:
        """By opening: the log odds and their gradient. Then the terms of `means`."""
        odds, gradient = np.zeros(len(self.opening)), np.zeros((len(point), len(self.opening)))
        terms = [means.term(point) for means in self.means]
        for (objective, openings, places, sign, Z), term in zip(self.means, terms, strict=True):
            first = term.by_cell(tuple(range(objective.layout.n_values)), second=False)
            odds[openings] += sign * term.value
            own = objective.row_derivatives(first + np.zeros(len(Z)), Z).scores()
            gradient[np.ix_(places, openings)] += sign * own
        return odds, gradient, terms

    def log_likelihood(self, point: Array) -> Evaluation:
        value, gradient, hessian = super().log_likelihood(point)
        odds, slopes, terms = self._odds(point)
        probability = expit(odds)
        residual = self.weight * (self.in_first - probability)
        hessian -= gram(slopes.T, self.weight * probability * (1 - probability), slopes.T)
        for (objective, openings, places, sign, Z), term in zip(self.means, terms, strict=True):
            sums = objective.sums()
            sums.add(term + np.zeros(len(Z)), sign * residual[openings], objective.predictors(Z))
            hessian[np.ix_(places, places)] += sums.evaluation()[2]
        value += float(self.weight @ log_expit(np.where(self.in_first, odds, -odds)))
        return value, gradient + slopes @ residual, hessian

    def contributions(self, point: Array) -> JointDerivatives:
        derivatives, (odds, slopes, terms) = super().contributions(point), self._odds(point)
        probability = expit(odds)
        residual, variance = self.in_first - probability, probability * (1 - probability)
        pieces = [Piece(_Openings(slopes, variance), self.opening, np.arange(len(point)))]
        for (objective, openings, places, sign, Z), term in zip(self.means, terms, strict=True):
            derivs = (
                term.by_cell(tuple(range(objective.layout.n_values))) * sign * residual[openings]
            )
            pieces.append(
                Piece(objective.row_derivatives(derivs, Z), self.opening[openings], places)
            )
        return JointDerivatives(derivatives.pieces + pieces, len(self.sample), len(point))


class _Openings(NamedTuple):
    """The part of the openings' curvature that a logistic regression has."""

    slopes: Array
    variance: Array

    def typical(self, weight: Values) -> Self:
        return self

    def scores(self) -> Array:
        return np.zeros_like(self.slopes)

    def leverages(self, inverse: Array) -> Array:
        return self.variance * quadratic(inverse, self.slopes.T)

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        slopes, summed = self.slopes.T, np.zeros((n_groups, len(self.slopes), len(self.slopes)))
        for members, batch, own in in_batches(
            rows, weight * self.variance[rows], group, n_groups, 10_000
        ):
            summed[members] += gram(slopes[batch], own, slopes[batch])
        return summed
