"""The parameters and quantiles of a parametric model, as targets of its profile likelihood."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.confidence import LINKS, Estimates
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import Strategy
from sklearn_window._engine.newton import Evaluation
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._helpers.typing import Array


class Member(NamedTuple):
    """A family within a model. `select` takes its point out of the model's."""

    strategy: Strategy
    fit: FamilyFit
    select: Array


# A function of a family's core, with its gradient.
Smooth = Callable[[Array], tuple[float, Array]]


def _curvature(function: Smooth, core: Array) -> Array:
    with np.errstate(all="ignore"):
        rows = [
            function(core + step)[1] - function(core - step)[1] for step in 1e-4 * np.eye(len(core))
        ]
    return np.nan_to_num(np.add(rows, np.transpose(rows)) / 4e-4)


def _curved_target(
    function: Smooth,
    curvature: Array,
    basis: Array,
    core: Array,
    natural: Callable[[Array], Array],
    scales: Sequence[int] = (0,),
) -> Target:
    """The curvature stays that at the fit. It steers the search, but does not move its end.

    The target is held by solving for that one of the core's `scales` which moves it most.
    """

    def exact(core: Array) -> Evaluation:
        return *function(core), curvature

    with np.errstate(all="ignore"):
        slopes = np.abs(function(core)[1])
    own = max(scales, key=slopes.__getitem__)
    own = own if slopes[own] > 1e-6 else int(np.argmax(slopes))
    return Target(
        0 * basis[0], int(np.flatnonzero(basis[own])[0]), natural, basis=basis, exact=exact
    )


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
        basis = fit.layout.at(fit.standardized(None))[: fit.n_core] @ select

        def described(core: Array) -> tuple[float, Array]:
            found = strategy.describe(core)
            return float(found.values[row]), found.jacobian[row]

        # Most parameters are linear in the point, but not a spline's median or one of many weights.
        core = basis @ self.profile.point
        if row < len(strategy.describe(core).names) and not fit.estimates.links[row].startswith(
            "pareto"
        ):
            curvature = _curvature(described, core)
            if np.abs(curvature).max() > 1e-7:
                return _curved_target(described, curvature, basis, core, link.natural)
        return Target(linear, int(np.flatnonzero(linear)[0]), link.natural)

    def _core_basis(self, X: Array | None) -> Array:
        """From a point to the linear predictor and the free shapes of one row of covariates."""
        _, fit, select = self.described
        if not fit.family._continuous:
            raise ValueError("A quantile of counts has no smooth profile. Use quantile_band.")
        return fit.layout.at(np.ravel(fit.standardized(X)))[: fit.n_core] @ select

    def _log_time(self, core: Array, log_survival: float) -> float:
        family = self.described.fit.family
        if not np.isfinite(core).all():
            return np.nan
        dist = family._build(family._link(core[1:])[0], np.exp(core[0]))
        return float(np.log(dist._time_at(np.array(log_survival))))

    def quantile(self, q: float, X: Array | None) -> Target:
        basis, family = self._core_basis(X), self.described.fit.family

        def log_quantile(core: Array) -> tuple[float, Array]:
            log_t = np.array([self._log_time(core, np.log1p(-q))])
            shapes, slope, _ = family._link(core[1:])
            curves = FamilyCurves(family, core[0], list(shapes))
            survival, density = curves.survival(log_t)[:, 0], curves.density(log_t)[0, 0]
            by_shapes = survival[1 : 1 + len(core)] * np.exp(survival[0] - density - log_t)
            return float(log_t[0]), by_shapes * np.append(1.0, slope)

        core = basis @ self.profile.point
        scales = [cause.start for cause in getattr(family, "places", [slice(0, 1)])]
        curvature = _curvature(log_quantile, core)
        return _curved_target(log_quantile, curvature, basis, core, np.exp, scales)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        """A target's variance by the fit's covariance, and by the likelihood's curvature alone."""
        assert self.vcov is not None
        return self.vcov.variance_of(gradient), self.vcov.observed_variance(gradient)


def family_profile(problem: Problem, fit: FamilyFit) -> tuple[Profile, list[Member]]:
    objective = problem.objective
    profile = Profile(objective, fit.point, objective.lower, objective.upper, objective.size)
    return profile, [Member(problem.strategy, fit, np.eye(len(fit.point)))]
