"""The stratified model, made from the model of one curve.

Each stratum has its own core, and a spline its own knots and smoothness. The slopes and the
sampling model's parameters are shared, and stand last in a point. The log-likelihood is the sum of
the strata's. The search solves each stratum alone, and then all together.
"""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.moments import Finding, least_of
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.design import Design, standardize
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.joint import Joint, Member, side_by_side, warnings_about
from sklearn_window._engine.model import Diagnosis, Model, Part, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.result import StratifiedFit
from sklearn_window._engine.strata.rows import (
    by_stratum,
    covariates_of,
    in_stratum,
    of_rows,
    rejoined,
    rows_of_strata,
    scores_by_stratum,
    stratum_sample,
)
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._derivatives import Values
from sklearn_window.exceptions import NoEstimateError

_LEAST_RISE = 1e-4  # Under a power tail, the likelihood has no derivatives at a trend of zero.


class Stratified(Joint):
    @cached_property
    def is_shared(self) -> Array:
        n_own = sum(member.likelihood.layout.n_core for member in self.members)
        return np.arange(self.n_parameters) >= n_own

    def placed(self, X: Array) -> Iterator[tuple[Part, Array, Array]]:
        for code, rows in by_stratum(X):
            for _, own, Z in self.members[code].likelihood.placed(X[rows, :-1]):
                yield self.parts[code], rows[own], Z


@dataclass(frozen=True)
class StratifiedModel(Model):
    inner: FamilyModel
    labels: Sequence[str]

    @property
    def sampling(self) -> SamplingModel:  # type: ignore[override]
        return self.inner.sampling

    @property
    def families(self) -> Sequence[Any]:
        return self.inner.families

    def _design(self, sample: Sample) -> Design:
        effects = self.inner.effects
        return standardize(covariates_of(sample.X), sample.weight, effects.names, effects.alpha > 0)

    def _joined(
        self, sample: Sample, rows: list[Array], parts: list[Objective], alone: Sequence[float]
    ) -> Stratified:
        cores = side_by_side([part.layout.n_core for part in parts])
        shared, members = self.inner.names[self.inner.layout.n_core :], []
        for part, own, core, label, value in zip(
            parts, rows, cores, self.labels, alone, strict=True
        ):
            rest = [cores[-1][-1] + 1 + shared.index(name) for name in part.names[len(core) :]]
            places = np.array([*core, *rest])
            members.append(Member(part, own, places, label, in_stratum(label), value))
        return Stratified(self, sample, members)

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        design, rows = design or self._design(sample), rows_of_strata(sample, self.labels)
        if not self.inner.effects.alpha:
            _require_variation(design, rows, sample.weight, self.inner.effects.names)
        parts, maxima = [], []
        for label, own in zip(self.labels, rows, strict=True):
            with warnings_about(in_stratum(label)):
                part, maximum = self._alone(sample, own, design)
            parts.append(replace(part, model=part.model.with_effects(steadied=False)))
            maxima.append(maximum)
        joint = self._joined(sample, rows, parts, [each.value for each in maxima])
        return Solution(joint, _climb_together(joint, maxima))

    def _alone(self, sample: Sample, rows: Array, design: Design) -> Solution:
        """Within one stratum a covariate may be constant, so a weak prior steadies the slopes."""
        model, own = self.inner.with_effects(steadied=True), stratum_sample(sample, rows)
        count = float(own.frequency @ own.ended)
        if (solution := model.solve_if_sound(own, design.take(rows), count)) is not None:
            return solution
        everyone = replace(sample, X=covariates_of(sample.X))
        solution = _shifted(model.solve(everyone, design), own, design.take(rows))
        outcome = "Its curve has the shape of all strata together, which is taken as known."
        if not count:
            outcome = "Its survival is estimated as 1, with no valid confidence interval."
        warn(
            f"There are {count:g} ending(s) in {len(own)} row(s), which is too few for a curve. "
            f"{outcome} To avoid that, pool it with another level."
        )
        return solution

    def restore(
        self, sample: Sample, fit: StratifiedFit, design: Design | None = None
    ) -> Stratified:
        design, rows = design or self._design(sample), rows_of_strata(sample, self.labels)
        parts = [
            self.inner.restore(stratum_sample(sample, own), member, design.take(own))
            for own, member in zip(rows, fit.members, strict=True)
        ]
        return self._joined(sample, rows, parts, [np.nan] * len(parts))

    def diagnose(self, joint: Stratified, maximum: Maximum) -> Diagnosis:
        return joint.diagnose(maximum)

    def report(self, joint: Stratified, diagnosis: Diagnosis, vcov: Covariance) -> StratifiedFit:
        members, estimates, jacobian = joint.report(diagnosis, vcov)
        return StratifiedFit(
            members=members,
            shares=np.array([part.objective.size for part in joint.parts]) / joint.size,
            places=[member.places for member in joint.members],
            point=diagnosis.maximum.point,
            vcov=vcov if diagnosis.has_covariance else None,
            estimates=estimates,
            jacobian=jacobian,
        )

    def check(
        self, joint: Joint, fit: StratifiedFit, sample: Sample, variables: Variables, onsets: bool
    ) -> dict[str, Finding]:
        return least_of(
            part.model.check(part, own, stratum_sample(sample, rows), variables, onsets)
            for (part, rows, *_), own in zip(joint.members, fit.members, strict=True)
            if part.sample.ended.any()
        )

    def simulate(
        self, fit: StratifiedFit, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        rows = rows_of_strata(sample, self.labels)
        drawn = [
            self.inner.simulate(member, stratum_sample(sample, own), rng, of_rows(shift, own))
            for own, member in zip(rows, fit.members, strict=True)
        ]
        return rejoined(drawn, rows, sample)

    def row_scores(self, fit: StratifiedFit, sample: Sample, shift: Values = 0.0) -> Array:
        def score(code: int, rows: Array) -> Array:
            own = stratum_sample(sample, rows)
            return self.inner.row_scores(fit.members[code], own, of_rows(shift, rows))

        return scores_by_stratum(score, sample, list(fit.shares))


def _shifted(pooled: Solution, sample: Sample, design: Design) -> Solution:
    """The curve of all strata together, made longer or shorter to suit the rows of one."""
    model, point = pooled.likelihood.model, pooled.maximum.point
    objective, levels = Objective.of(model, sample, design), list(model.levels)
    held = np.arange(len(point)) < model.layout.n_core
    held[levels] = False

    def holding(held: Array, point: Array) -> Objective:
        lower, upper = np.where(held, point, [objective.lower, objective.upper])
        return replace(objective, lower=lower, upper=upper)

    maximum = holding(~np.isin(np.arange(len(point)), levels), point).maximize(point)
    held[levels] = maximum.status != "converged"  # Without an ending, as far as the search went.
    return Solution(holding(held, maximum.point), maximum)


def _climb_together(joint: Stratified, maxima: list[Maximum]) -> Maximum:
    """What limited a stratum's own search limits this one: a trend, or a tail that it allows."""
    search = copy(joint)
    search.lower, search.upper = joint.lower.copy(), joint.upper.copy()
    for (part, _, places, *_), maximum in zip(joint.members, maxima, strict=True):
        trend = places[part.layout.sampling]
        joint.lower[trend] = np.maximum(joint.lower[trend], part.lower[part.layout.sampling])
        search.lower[trend] = joint.lower[trend] + _LEAST_RISE
        on_edge = ~(maximum.free | part.at_limit(maximum.point) | joint.is_shared[places])
        search.lower[places[on_edge]] = search.upper[places[on_edge]] = maximum.point[on_edge]
    maximum = search.maximize(_common_start(search, maxima))
    if not np.isfinite(maximum.value):  # One stratum's tail rules out the others' falling trend.
        start = maximum.point.copy()
        start[trend] = np.maximum(start[trend], _LEAST_RISE)
        maximum = search.maximize(start)
    maximum.point[trend] *= maximum.point[trend] != _LEAST_RISE
    return maximum


def _common_start(joint: Stratified, maxima: list[Maximum]) -> Array:
    """The peak of the sum of the parabolas that each stratum's own maximum gives."""
    start, pull = np.zeros((2, joint.n_parameters))
    information = np.zeros((joint.n_parameters,) * 2)
    for member, maximum in zip(joint.members, maxima, strict=True):
        start[member.places] = maximum.point
    if not joint.is_shared.any():
        return start
    free = joint.is_shared & (joint.lower < joint.upper)
    for member, maximum in zip(joint.members, maxima, strict=True):
        free[member.places] |= maximum.free
        information[np.ix_(member.places, member.places)] -= maximum.hessian
        pull[member.places] -= maximum.hessian @ (maximum.point - start[member.places])
    if np.isfinite(information).all():
        start[free] += np.linalg.lstsq(information[np.ix_(free, free)], pull[free], 1e-12)[0]
    return np.clip(start, joint.lower, joint.upper)


def _require_variation(
    design: Design, rows: list[Array], weight: Array, names: Sequence[str]
) -> None:
    """Raise if some combination of the covariates is constant within every stratum."""
    within = design.correlation.copy()
    for own in rows:
        total = weight[own] @ design.matrix[own]
        within -= np.outer(total, total) / weight[own].sum() / weight.sum()
    strengths, axes = np.linalg.eigh(within)
    if (lost := strengths < 1e-10).any():
        involved = np.array(names)[np.abs(axes[:, lost]).max(axis=1) > 1e-4].tolist()
        raise NoEstimateError(
            f"The covariates {involved} do not vary within the strata, whose own curves already "
            "hold their effects. Leave them out of the covariates."
        )
