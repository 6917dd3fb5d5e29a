"""The joint likelihood of both states of an alternating process."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit

from sklearn_window._engine.blocks import find_blocks
from sklearn_window._engine.covariance import estimate_errors
from sklearn_window._engine.families.fit import FamilyFit, Problem
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.families.scheme import Verdict, judge_maximum
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.newton import Evaluation, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True, eq=False)
class AlternatingFit(Result):
    members: list[FamilyFit]  # Each has the joint log-likelihood.
    estimates: Estimates


def fit_alternating(
    problems: list[Problem], sample: Sample, states: list[str], covariance: str
) -> AlternatingFit:
    """`problems` hold the rows of `sample` in state 0 and in state 1."""
    parts = [problem.regression for problem in problems]
    joint, pairs = Joint(parts), list(zip(states, problems, strict=True))
    lower, upper = (np.concatenate([getattr(p, k) for p in parts]) for k in ("lower", "upper"))
    start = np.concatenate([part.start() for part in parts])
    found = maximize(joint, start, lower=lower, upper=upper, size=sample.weight.sum())
    if not found.free.all():
        found = replace(found, status="unbounded", direction=~found.free * 1.0)
    judge_maximum(found, [f"{state}:{name}" for state, own in pairs for name in own.names])
    errors = estimate_errors(
        covariance, found, find_blocks(sample), lambda: JointTerms(joint, found.point, sample)
    )
    members = [
        problem.report(
            Verdict(replace(found, point=found.point[own])), errors.through(np.eye(len(start))[own])
        )
        for problem, own in zip(problems, joint.slices, strict=True)
    ]
    estimates = Estimates(
        [f"{s}:{name}" for s, m in zip(states, members, strict=True) for name in m.estimates.names],
        [link for member in members for link in member.estimates.links],
        np.concatenate([member.estimates.values for member in members]),
        errors.through(block_diag(*(member.jacobian for member in members))),
    )
    return AlternatingFit(members, estimates)


class Joint:
    """Both conditional likelihoods, and that of the state in which each window opens."""

    def __init__(self, parts: list[Regression]) -> None:
        self.parts = parts
        self.slices = [slice(0, parts[0].n_core), slice(parts[0].n_core, None)]
        self.openings = np.array([part.sample.weight @ part.sample.running for part in parts])

    def log_odds(self, point: Array) -> Evaluation:
        """The log ratio of the two means, with its derivatives."""
        first, second = (
            part.log_mean(point[own]) for part, own in zip(self.parts, self.slices, strict=True)
        )
        return (
            first[0] - second[0],
            np.append(first[1], -second[1]),
            block_diag(first[2], -second[2]),
        )

    def __call__(self, point: Array) -> Evaluation:
        first, second = (
            part(point[own]) for part, own in zip(self.parts, self.slices, strict=True)
        )
        odds, slope, bend = self.log_odds(point)
        total, share = self.openings.sum(), expit(odds)
        surplus = self.openings[0] - total * share
        curvature = surplus * bend - total * share * (1 - share) * np.outer(slope, slope)
        return (
            first[0] + second[0] + float(self.openings @ log_expit([odds, -odds])),
            np.append(first[1], second[1]) + surplus * slope,
            block_diag(first[2], second[2]) + curvature,
        )


class JointTerms:
    """The rows' terms in their own state's likelihood, and in that of the opening state."""

    def __init__(self, joint: Joint, point: Array, sample: Sample) -> None:
        odds, self.slope, self.bend = joint.log_odds(point)
        self.parts = [
            (part.terms(point[own]), own, np.asarray(sample.state == code))
            for code, (part, own) in enumerate(zip(joint.parts, joint.slices, strict=True))
        ]
        self.surplus = sample.running * ((sample.state == 0) - expit(odds))
        self.variance = sample.running * expit(odds) * expit(-odds)

    def scores(self) -> Array:
        scores = np.outer(self.slope, self.surplus)
        for terms, own, held in self.parts:
            scores[own, held] += terms.scores()
        return scores

    def leverages(self, inverse: Array) -> Array:
        found = self.variance * (self.slope @ inverse @ self.slope)
        for terms, own, held in self.parts:
            found[held] += terms.leverages(inverse[own, own])
        return found

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        variance, surplus = (
            np.bincount(group, values[rows] * weight, n_groups)[:, None, None]
            for values in (self.variance, self.surplus)
        )
        summed = variance * np.outer(self.slope, self.slope) - surplus * self.bend
        for terms, own, held in self.parts:
            mine, within = held[rows], (np.cumsum(held) - 1)[rows]
            summed[:, own, own] += terms.curvatures(
                within[mine], weight[mine], group[mine], n_groups
            )
        return summed
