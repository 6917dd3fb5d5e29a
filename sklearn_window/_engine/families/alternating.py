"""The joint likelihood of both states of an alternating process."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from sklearn_window._engine.clusters import find_clusters, in_batches
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, estimate_covariance, quadratic
from sklearn_window._engine.design import gram
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.parts import diagnose_part, join_estimates
from sklearn_window._engine.families.profiles import Member, ModelProfile
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.row_derivatives import for_covariance
from sklearn_window._engine.newton import Evaluation, maximize
from sklearn_window._engine.profile import Profile
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True, eq=False)
class AlternatingFit(Result):
    members: list[FamilyFit]  # Each has the joint log-likelihood.
    estimates: Estimates
    vcov: Covariance | None = None  # Of the members' points, side by side.


def fit_alternating(
    problems: list[Problem], sample: Sample, states: list[str], covariance: str
) -> AlternatingFit:
    """`problems` hold the rows of `sample` in state 0 and in state 1."""
    parts = [problem.objective for problem in problems]
    joint = Joint(parts, sample)
    apart = [problem.search() for problem in problems]
    start = np.concatenate([alone.point for alone in apart])
    found = maximize(joint, start, lower=joint.lower, upper=joint.upper, size=sample.weight.sum())
    diagnoses = [
        diagnose_part(problem, found, own, alone.value, f"In the state {state!r}: ")
        for problem, own, alone, state in zip(problems, joint.slices, apart, states, strict=True)
    ]
    sound = all(v.has_covariance and v.found.status != "unbounded" for v in diagnoses)
    penalty = block_diag(*(part.penalty for part in parts))
    vcov = estimate_covariance(
        covariance if sound else "observed",
        found,
        find_clusters(sample),
        lambda: JointDerivatives(joint, found.point, sample),
        prior=penalty,
    )
    value = found.value + found.point @ penalty @ found.point / 2
    members = [
        replace(
            problem.report(diagnosis, vcov.through(np.eye(len(start))[own])), log_likelihood=value
        )
        for problem, diagnosis, own in zip(problems, diagnoses, joint.slices, strict=True)
    ]
    return AlternatingFit(members, join_estimates(members, [f"{s}:" for s in states], vcov), vcov)


def alternating_profile(
    problems: list[Problem], sample: Sample, fit: AlternatingFit, described: int
) -> ModelProfile:
    joint = Joint([problem.objective for problem in problems], sample)
    point = np.concatenate([member.point for member in fit.members])
    profile = Profile(joint, point, joint.lower, joint.upper, sample.weight.sum())
    parts = zip(problems, fit.members, joint.slices, strict=True)
    members = [Member(p.strategy, member, np.eye(len(point))[own]) for p, member, own in parts]
    return ModelProfile(profile, members, fit.estimates, fit.vcov, described)


class Joint:
    """Both conditional likelihoods, and that of the state in which each window opens.

    The log odds of opening in state 0 are the difference of the two log means, at the covariates
    of the opening row. Without covariates all openings are of one *kind*.
    """

    def __init__(self, parts: list[Objective], sample: Sample) -> None:
        self.parts, size = parts, len(parts[0].lower)
        self.slices = [slice(0, size), slice(size, None)]
        self.lower = np.concatenate([part.lower for part in parts])
        self.upper = np.concatenate([part.upper for part in parts])
        opening = sample.running
        X = np.empty((1, 0)) if sample.X is None else sample.X[opening]
        self.kind = np.zeros(opening.sum(), np.intp) if sample.X is None else np.arange(len(X))
        self.Z = [(X - part.design.center) / part.design.spread for part in parts]
        self.openings = np.array(
            [np.bincount(self.kind, (sample.weight * (sample.state == s))[opening]) for s in (0, 1)]
        )

    def __call__(self, point: Array) -> Evaluation:
        first, second = (
            part(point[own]) for part, own in zip(self.parts, self.slices, strict=True)
        )
        odds, total = Odds(self, point), self.openings.sum(axis=0)
        probability, kinds = expit(odds.values), np.arange(len(total))
        residual = self.openings[0] - total * probability
        hessian = -(odds.slopes * total * probability * (1 - probability)) @ odds.slopes.T
        hessian -= odds.curvatures(kinds, residual, np.zeros_like(kinds), 1)[0]
        value = np.sum(self.openings * log_expit([odds.values, -odds.values]))
        return (
            first[0] + second[0] + float(value),
            np.append(first[1], second[1]) + odds.slopes @ residual,
            block_diag(first[2], second[2]) + hessian,
        )


class Odds:
    """The log odds of each kind of opening, with their derivatives."""

    def __init__(self, joint: Joint, point: Array) -> None:
        self.slices = joint.slices
        self.means = first, second = [
            part.mean_terms(point[own], Z)
            for part, own, Z in zip(joint.parts, joint.slices, joint.Z, strict=True)
        ]
        self.values = first.values - second.values
        self.slopes = np.vstack([first.scores(), -second.scores()])

    def curvatures(self, kinds: Array, weight: Array, group: Array, n_groups: int) -> Array:
        """Minus their Hessians, summed by group."""
        summed = np.zeros((n_groups, len(self.slopes), len(self.slopes)))
        for terms, own, sign in zip(self.means, self.slices, (1, -1), strict=True):
            summed[:, own, own] = terms.curvatures(kinds, sign * weight, group, n_groups)
        return summed


class JointDerivatives:
    """The rows' terms in their own state's likelihood, and in that of the opening state."""

    def __init__(self, joint: Joint, point: Array, sample: Sample) -> None:
        self.odds, self.opening, self.kind = Odds(joint, point), sample.running, joint.kind
        self.parts = [
            (part.terms(point[own]), own, np.asarray(sample.state == code))
            for code, (part, own) in enumerate(zip(joint.parts, joint.slices, strict=True))
        ]
        probability = expit(self.odds.values)[self.kind]
        self.residual = self.parts[0][2][self.opening] - probability
        self.variance = probability * (1 - probability)

    def typical(self, weight: Array) -> "JointDerivatives":
        terms = copy.copy(self)
        terms.parts = [(part.typical(weight[held]), own, held) for part, own, held in self.parts]
        terms.residual = np.zeros_like(self.residual)
        return terms

    def scores(self) -> Array:
        count = len(self.opening)
        scores: Array = np.zeros((len(self.odds.slopes), count), for_covariance(count))
        for score, slope in zip(scores, self.odds.slopes, strict=True):
            score[self.opening] = slope[self.kind] * self.residual
        for terms, own, held in self.parts:
            scores[own, held] += terms.scores()
        return scores

    def leverages(self, inverse: Array) -> Array:
        found = np.zeros(len(self.opening))
        found[self.opening] = self.variance * quadratic(inverse, self.odds.slopes.T)[self.kind]
        for terms, own, held in self.parts:
            found[held] += terms.leverages(inverse[own, own])
        return found

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        def among(held: Array) -> tuple[Array, Array, Array]:
            """The rows asked for that are held: their places among those, weights and groups."""
            mine = held[rows]
            return (np.cumsum(held) - 1)[rows[mine]], weight[mine], group[mine]

        places, weights, groups = among(self.opening)
        kinds = self.kind[places]
        summed = self.odds.curvatures(kinds, weights * self.residual[places], groups, n_groups)
        slopes, weights = self.odds.slopes.T, weights * self.variance[places]
        for members, batch, part in in_batches(kinds, weights, groups, n_groups, 10_000):
            summed[members] += gram(slopes[batch], part, slopes[batch])
        for terms, own, held in self.parts:
            summed[:, own, own] += terms.curvatures(*among(held), n_groups)
        return summed
