"""The parameters and quantiles of a parametric model, as targets of its profile likelihood."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sklearn_window._engine.confidence import LINKS
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.delta import log_density, log_survival, solve_time
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.newton import Evaluation
from sklearn_window._engine.profile import Profile, Target
from sklearn_window._helpers.typing import Array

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
    candidates: Sequence[int],
) -> Target:
    """The curvature stays that at the fit. It steers the search, but does not move its end.

    The target is held by solving for that one of the core's `candidates` which moves it most.
    """

    def exact(core: Array) -> Evaluation:
        return *function(core), curvature

    with np.errstate(all="ignore"):
        slopes = np.abs(function(core)[1])
    pivot = max(candidates, key=slopes.__getitem__)
    pivot = pivot if slopes[pivot] > 1e-6 else int(np.argmax(slopes))
    return Target(
        0 * basis[0], int(np.flatnonzero(basis[pivot])[0]), natural, basis=basis, exact=exact
    )


def _quantile_target(
    fit_at: Callable[[Array], Any], q: float, basis: Array, point: Array, levels: Sequence[int]
) -> Target:
    """The log quantile of the fit at a core.

    To hold it at log t is to hold the log cumulative hazard at t, which needs no root, and is
    nearly linear in the core even where the quantile is not.
    """
    core, level = basis @ point, np.log1p([-q])

    def log_quantile(core: Array) -> tuple[float, Array]:
        fit = fit_at(core)

        def curves(log_t: Array) -> tuple[Array, Array]:
            survival, density = (
                fit.linearized(None, each, np.exp(log_t), derive=False).value
                for each in (log_survival, log_density)
            )
            return survival, density

        log_t = solve_time(curves, level, np.log(np.ravel(fit.distribution(None).ppf(q))))
        survival = fit.linearized(None, log_survival, np.exp(log_t))
        slope = np.exp(curves(log_t)[1] - survival.value + log_t)
        return float(log_t[0]), survival.gradient[0] / slope

    def restated(log_t: float, near: Array) -> Target:
        def log_hazard(core: Array) -> tuple[float, Array]:
            value, gradient, _ = fit_at(core).linearized(None, log_survival, np.exp([log_t]))
            return float(np.log(value[0] / level[0])), gradient[0] / value[0]

        own = basis @ near
        return _curved_target(log_hazard, _curvature(log_hazard, own), basis, own, np.exp, levels)

    target = _curved_target(log_quantile, np.zeros((len(core),) * 2), basis, core, np.exp, levels)
    return replace(target, restated=restated)


class ModelProfile:
    """A likelihood with its fit. Quantiles are those of `described`, by default the whole fit."""

    always_adjusted = False  # Whether even a design effect that could be noise widens an interval.

    def __init__(self, likelihood: Likelihood, fit: Any, described: Any = None) -> None:
        self.likelihood, self.fit, self.described = likelihood, fit, described or fit
        self.estimates, self.vcov = fit.estimates, fit.vcov
        point, lower, upper = likelihood.profile_range(fit)
        is_rough = any(part.objective.is_rough for part in likelihood.parts)
        self.profile = Profile(likelihood, point, lower, upper, likelihood.size, is_rough)

    def _core_basis(self, leaf: FamilyFit, X: Array | None) -> tuple[Array, Any]:
        """From a point to the core of one row of covariates; and that part's model."""
        part = self.likelihood.parts[self.fit.leaves.index(leaf)]
        select = np.eye(len(self.profile.point))[part.places]
        basis = leaf.layout.at(np.ravel(leaf.standardized(X)))[: leaf.n_core] @ select
        return basis, part.objective.model

    def parameter(self, name: str) -> Target:
        row = self.estimates.names.index(name)
        linear, link = self.fit.jacobian[row], LINKS[self.estimates.links[row]]
        # Most parameters are linear in the point, but not a spline's median or one of many weights.
        for leaf, part in zip(self.fit.leaves, self.likelihood.parts, strict=True):
            basis, model = self._core_basis(leaf, None)
            core = basis @ self.profile.point
            if not linear[part.places[: leaf.n_core]].any():
                continue
            n_described = len(model.describe(core).names)
            own = np.flatnonzero((leaf.jacobian[:n_described] == linear[part.places]).all(axis=1))
            if not len(own) or leaf.estimates.links[own[0]].startswith("pareto"):
                continue
            if leaf.estimates.names[own[0]] == "median" and leaf.family._has_knots:
                fit_at = partial(leaf.at_core, leaf)
                return _quantile_target(fit_at, 0.5, basis, self.profile.point, model.levels)

            def described(
                core: Array, model: Any = model, row: int = own[0]
            ) -> tuple[float, Array]:
                description = model.describe(core)
                return float(description.values[row]), description.jacobian[row]

            if np.abs(curvature := _curvature(described, core)).max() > 1e-7:
                return _curved_target(described, curvature, basis, core, link.natural, model.levels)
        pivot = int(np.flatnonzero(linear)[0])
        # The range of a standard deviation ends at zero, although it is reported as it is.
        least = 0.0 if self.profile.lower[pivot] == 0 and link is LINKS["identity"] else -np.inf
        return Target(linear, pivot, lambda value: np.maximum(link.natural(value), least))

    def quantile(self, q: float, X: Array | None) -> Target:
        leaf, X = self.described.leaf_at(X)
        if not leaf.distribution(X)._continuous:
            raise ValueError("A quantile of counts has no smooth profile. Use quantile_band.")
        basis, model = self._core_basis(leaf, X)
        # A random effect's standard deviation belongs to no part, and comes last.
        in_parts = np.concatenate([part.places for part in self.likelihood.parts])
        basis = np.vstack([basis, np.eye(len(self.profile.point))[in_parts.max() + 1 :]])
        fit_at = partial(self.described.at_core, leaf)
        return _quantile_target(fit_at, q, basis, self.profile.point, model.levels)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        """A target's variance by the fit's covariance, and by the likelihood's curvature alone."""
        assert self.vcov is not None
        return self.vcov.variance_of(gradient), self.vcov.observed_variance(gradient)
