"""The parameters and quantiles of a parametric model, as targets of its profile likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.confidence import LINKS, Estimates
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import Strategy
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._helpers.typing import Array


class Member(NamedTuple):
    """A family within a model. `select` takes its point out of the model's."""

    strategy: Strategy
    fit: FamilyFit
    select: Array


class ModelProfile:
    """The likelihood of one or more families. Quantiles are those of `members[described]`."""

    always_adjusted = False  # Whether even a design effect that could be noise widens an interval.

    def __init__(
        self,
        profile: Profile,
        members: list[Member],
        estimates: Estimates,
        vcov: Covariance | None,
        described: int = 0,
    ) -> None:
        self.profile, self.members, self.estimates, self.vcov = profile, members, estimates, vcov
        self.described = members[described]

    def parameter(self, name: str) -> Target:
        row = self.estimates.names.index(name)
        for strategy, fit, select in self.members:  # noqa: B007
            if row < len(fit.jacobian):
                break
            row -= len(fit.jacobian)
        linear, link = fit.jacobian[row] @ select, LINKS[fit.estimates.links[row]]
        if fit.estimates.links[row] != "logit" or row >= fit.n_core:
            return Target(linear, int(np.flatnonzero(linear)[0]), link.natural)
        # The logit of one of three or more weights is no linear function of the point.
        basis = fit.layout.at(fit.standardized(None))[: fit.n_core] @ select
        pivot = int(np.argmax(np.abs(linear) * select[: fit.n_core].any(axis=0)))

        def logit(core: Array) -> float:
            return float(strategy.describe(core).values[row])

        return Target(0 * linear, pivot, link.natural, logit, basis)

    def _core_basis(self, X: Array | None) -> Array:
        """From a point to the linear predictor and the free shapes of one row of covariates."""
        _, fit, select = self.described
        if not fit.family._continuous:
            raise ValueError("A quantile of counts has no smooth profile. Use quantile_band.")
        return fit.layout.at(np.ravel(fit.standardized(X)))[: fit.n_core] @ select

    def _log_time(self, core: Array, log_survival: float) -> float:
        family = self.described.fit.family
        dist = family._build(family._link(core[1:])[0], np.exp(core[0]))
        return float(np.log(dist._time_at(np.array(log_survival))))

    def quantile(self, q: float, X: Array | None) -> Target:
        basis = self._core_basis(X)
        pivot, level = int(self.described.select[0].argmax()), np.log1p(-q)
        return self._time_target(basis, pivot, np.exp, lambda core: self._log_time(core, level))

    def _time_target(
        self,
        basis: Array,
        pivot: int,
        natural: Callable[[Array], Array],
        log_time: Callable[[Array], float],
    ) -> Target:
        """A log time. If the linear predictor is a log scale, it is linear in that, and cheaper."""
        values = basis @ self.profile.point
        with np.errstate(all="ignore"):
            moved = log_time(values + np.eye(len(values))[0]) - log_time(values)
        if abs(moved - 1) < 1e-9:
            return Target(
                basis[0], pivot, natural, lambda v: log_time(np.append(0.0, v)), basis[1:]
            )
        return Target(0 * basis[0], pivot, natural, log_time, basis)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        """A target's variance by the fit's covariance, and by the likelihood's curvature alone."""
        assert self.vcov is not None
        return self.vcov.variance_of(gradient), self.vcov.observed_variance(gradient)


def family_profile(problem: Problem, fit: FamilyFit) -> tuple[Profile, list[Member]]:
    objective = problem.objective
    profile = Profile(objective, fit.point, objective.lower, objective.upper, objective.size)
    return profile, [Member(problem.strategy, fit, np.eye(len(fit.point)))]
