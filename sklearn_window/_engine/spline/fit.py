"""Fitting a spline hazard: a Weibull first, then knots, then the smoothness and the maximum."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters, find_clusters
from sklearn_window._engine.covariance import Covariance, estimate_covariance, invert_information
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.strategy import (
    Description,
    Diagnosis,
    Strategy,
    check_convergence,
    require_variety,
)
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.spline.knots import spline_model
from sklearn_window._engine.spline.objective import SplineContributions, SplineObjective, is_peaked
from sklearn_window._engine.spline.smoothness import FIRST_SMOOTHING, design_effect, next_smoothing
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Exponential
from sklearn_window.distributions._spline_model import SplineModel

_MAX_ROUNDS = 60
_LEAST_LOG_SHAPE, _NARROW = -2.5, 6.0  # Log shapes of a Weibull.
_ENOUGH_ENDINGS = 10
_REACH = 30.0  # The greatest factor by which one round changes the smoothing.
# Gains in the log-likelihood, doubled, below which it is nearly quadratic, and at its maximum. The
# second also bounds the last change in the log smoothing.
_NEAR, _SETTLED = 20.0, 0.05
_DEPENDENT = 1.1  # A smaller design effect would change nothing that could be read.


class SplineStrategy(Strategy):
    """A search leaves `family` at the smoothness that it chose."""

    family: SplineModel
    _terms: SplineContributions | None = None

    def __init__(self, model: SplineModel, effects: Effects, start: Array, choose: bool) -> None:
        super().__init__(model)
        self.effects, self.start, self.choose = effects, start, choose

    def objective(self, sample: Sample, sampling: SamplingModel, features: list[str]) -> Objective:
        model = self.family
        return SplineObjective(model, model.n_shapes, sample, sampling, features, self.effects)

    def search(self, objective: Objective) -> Maximum:
        return self.refine(objective, self.start)

    def refine(self, objective: Objective, start: Array) -> Maximum:
        assert isinstance(objective, SplineObjective)
        objective.family, clusters = self.family, find_clusters(objective.sample)
        found, self._terms = self._climb(objective, start), None
        robust = clusters.need_robust_covariance and clusters.count >= ENOUGH_CLUSTERS
        if robust and found.status == "converged":
            scores = self.contributions(objective, found.point).first.first
            inverse = invert_information(found.hessian, found.free)[: objective.n_core]
            effect = design_effect(objective.family, scores, inverse[:, : len(scores)], clusters)
            if effect > _DEPENDENT:
                objective.family = replace(objective.family, design_effect=effect)
                found = self._climb(objective, found.point, found.n_iter)
        self.family = objective.family
        return found

    def contributions(self, objective: SplineObjective, point: Array) -> SplineContributions:
        """The covariance often needs the same scores as the design effect did."""
        if self._terms is None or self._terms.point is not point:
            self._terms = None  # Free the memory first.
            self._terms = SplineContributions(objective, point)
        return self._terms

    def _climb(self, objective: SplineObjective, start: Array, n_iter: int = 0) -> Maximum:
        point, rounds = self._settle(objective, start)
        found = objective.maximize(point, 1e-3 if len(objective.weight) > 5000 else 1e-5)
        return replace(found, n_iter=n_iter + rounds + found.n_iter)

    def _settle(self, objective: SplineObjective, point: Array) -> tuple[Array, int]:
        """Take turns at a Newton step and an update of the smoothing, until neither moves."""
        core, reach, last = objective.n_core, _REACH, 0.0
        for count in range(1, _MAX_ROUNDS + 1):  # noqa: B007
            found = objective.maximize(point, 1e-12, function=objective.damped, max_steps=1)
            stuck = found.status == "stalled" and np.array_equal(found.point, point)
            if stuck or not np.isfinite(found.value):
                break
            point, model, move, gain = found.point, objective.family, 0.0, np.inf
            with np.errstate(all="ignore"):
                _, gradient, hessian = objective(point)
            if is_peaked(hessian[found.free][:, found.free]):
                inverse = invert_information(hessian, found.free)
                gain = float(gradient @ inverse @ gradient)
            if self.choose and gain < _NEAR:
                peak = (point + inverse @ gradient)[:core]
                best = next_smoothing(model, peak, inverse[:core, :core], reach)
                move = float(np.log(best / model.smoothing))
                if move * last < 0 and abs(move) > abs(last) / 2:  # It swings, so close in.
                    move, reach = -last / 2, np.exp(abs(last) / 2)
                model, last = model.smoothed(model.smoothing * np.exp(move)), move
            objective.family = model.resolving(point[1:core])
            if abs(move) < _SETTLED and gain < _SETTLED:
                break
        return point, count

    def diagnose(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        check_convergence(found, names)
        return Diagnosis(found)

    def describe(self, core: Array) -> Description:
        """The coefficients mean nothing to a reader, so the median stands for them."""
        with np.errstate(all="ignore"):
            median, gradient = self.family._log_quantile(core, -np.log(2))
        return Description(["median"], ["log"], np.array([median]), gradient[None])

    def may_be_vague(self, name: str) -> bool:
        return name in self.shape_names and name != "level"


class _Held(SplineStrategy):
    """For covariates that give every duration exactly. The fit stays at its narrow start."""

    def refine(self, objective: Objective, start: Array) -> Maximum:
        with np.errstate(all="ignore"):
            value, _, hessian = objective(start)
        return Maximum(start, value, hessian, "unbounded", np.ones(len(start), bool), start, 0)

    def diagnose(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        return Diagnosis(found, has_covariance=False)


@dataclass(frozen=True)
class SplineProblem(Problem):
    strategy: SplineStrategy

    @cached_property
    def _found(self) -> Maximum:
        return super().search()

    def search(self) -> Maximum:
        return self._found

    def vcov(self, covariance: str, diagnosis: Diagnosis, clusters: Clusters) -> Covariance:
        """Bayesian, so that it allows for the bias that the penalty causes."""
        objective, found = self.objective, diagnosis.found
        assert isinstance(objective, SplineObjective)
        if not diagnosis.has_covariance:
            return super().vcov(covariance, diagnosis, clusters)
        penalty, model = objective.penalty, objective.family
        vcov = estimate_covariance(
            covariance,
            found,
            clusters,
            lambda: self.strategy.contributions(objective, found.point),
            prior=penalty,
        )
        if vcov.observed is None:
            return vcov
        # The penalty is the prior's precision times the design effect.
        own = vcov.observed[:, 1 : objective.n_core]
        more = (model.design_effect - 1) * own @ model.penalty[1:, 1:] @ own.T
        return replace(vcov, covariance=vcov.covariance + more)

    def report(self, diagnosis: Diagnosis, vcov: Covariance) -> FamilyFit:
        """The reported parameters less `shrinkage` are the effective degrees of freedom."""
        fit = super().report(diagnosis, vcov)
        return replace(fit, shrinkage=fit.shrinkage - len(fit.point) + len(fit.estimates.names))


def spline_problem(weibull: Problem, proportional: bool, smoothing: float | None) -> SplineProblem:
    """The rows of a Weibull's problem under a spline, with its knots and smoothness chosen."""
    sample, sampling, effects = weibull.sample, weibull.sampling, weibull.strategy.effects
    objective, point, outcome = _pilot(weibull, proportional)
    shape, slopes = float(np.exp(point[1])), point[objective.slopes]
    identified = sampling.needs_mean(sample).any() or sampling.onsets.estimated
    model, core = spline_model(
        sample,
        float(point[0]),
        shape,
        shift=0.0 if proportional else objective.design.Z @ slopes,
        period=sampling.period,
        proportional=proportional,
        shaped=bool(effects.shaped),
        free_tail=bool(identified),
        steep=outcome == "steep",
    )
    start = np.concatenate(
        [core, slopes * (-shape if proportional else 1), point[objective.slopes.stop :]]
    )
    model = model.smoothed(smoothing or FIRST_SMOOTHING)
    kind = _Held if outcome == "exact" else SplineStrategy
    strategy = kind(model, effects, start, choose=smoothing is None)
    problem = SplineProblem(strategy, sample, sampling, weibull.features)
    problem.search()
    return problem


def fitted_problem(weibull: Problem, fit: FamilyFit) -> SplineProblem:
    """The same with the knots and the smoothness of a fit."""
    assert isinstance(fit.family, SplineModel)
    start = np.delete(fit.point, fit.layout.sampling)
    strategy = SplineStrategy(fit.family, weibull.strategy.effects, start, choose=False)
    return SplineProblem(strategy, weibull.sample, weibull.sampling, weibull.features)


def _pilot(
    weibull: Problem, proportional: bool
) -> tuple[Objective, Array, Literal["fitted", "steep", "exact"]]:
    """A rough Weibull fit. No penalty holds that part of a spline, so it must have a maximum.

    One exception, "steep", is a shape that falls to zero, which happens only if no short duration
    is seen. The hazard is then still determined at the ages observed, and an exponential fit is the
    start.
    """
    require_variety(weibull.sample)
    if simpler := weibull.sampling.simplified(weibull.sample):
        weibull = replace(weibull, sampling=simpler[0], sample=simpler[1])
    objective, sample = weibull.objective, weibull.sample
    found = objective.maximize(objective.start(), 1e-2, max_steps=40)
    if found.status != "converged":
        found = objective.maximize(found.point)
    if found.point[1] > _NARROW and not proportional and objective.is_exact(found.point):
        weibull.diagnose(found)  # It warns.
        found.point[1] = _NARROW
        return objective, found.point, "exact"
    if found.point[1] > _LEAST_LOG_SHAPE or sample.frequency @ sample.ended < _ENOUGH_ENDINGS:
        if (at_limit := objective.at_limit(found.point)).any():
            found = replace(found, status="unbounded", direction=at_limit * 1.0)
        check_convergence(found, weibull.names)
        if found.status == "converged" and found.point[1] > _LEAST_LOG_SHAPE:
            return objective, found.point, "fitted"
    effects = Effects(alpha=objective.alpha)
    plain = Objective(Exponential, 0, sample, weibull.sampling, weibull.features, effects)
    found = plain.maximize(plain.start(), 1e-4)
    check_convergence(found, ["scale", *weibull.features])
    warn(
        "The data do not determine how many intervals are short: the hazard rises without limit "
        "toward ages at which none was observed. The mean, the quantiles and the survival "
        "probabilities are therefore arbitrary. Report only hazards, hazard ratios or "
        "distribution_.remaining(age), or add rows that are observed from their start."
    )
    point = np.zeros(objective.layout.size)
    point[0], point[objective.slopes] = found.point[0], found.point[1:]
    return objective, point, "steep"
