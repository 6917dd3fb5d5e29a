"""Fitting a family whose scale depends on covariates, from checked rows to a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.clusters import Clusters, find_clusters
from sklearn_window._engine.confidence import Estimates, warn_singleton_effects
from sklearn_window._engine.covariance import (
    Covariance,
    Variance,
    choose_kind,
    estimate_covariance,
    observed_covariance,
)
from sklearn_window._engine.design import RIDGE_NOTE
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.objective import Linked, Objective, link_rows
from sklearn_window._engine.families.strategy import Diagnosis, Strategy
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import Values
from sklearn_window.distributions._family import DurationModel

# A standard error this large on the log scale puts the 95% confidence intervals a factor 100,000
# apart.
_VAGUE = 3.0


@dataclass(frozen=True, eq=False)
class FamilyFit(Result):
    """`point` is that of `Objective`, for the covariates `(X - center) / spread`."""

    family: DurationModel  # A public class, or a `Result`.
    point: Array
    shapes: Array
    center: Array
    spread: Array
    vcov: Covariance | None  # Of `point`; None if no error is valid.
    estimates: Estimates
    jacobian: Array  # Of the estimates in `point`.
    log_likelihood: float
    converged: bool
    n_iter: int
    on_bound: bool
    shaped: list[int] = field(default_factory=list)  # The columns that act on the first shape.
    shrinkage: float = 0.0  # How many parameters' worth of freedom a penalty has taken.

    @property
    def n_core(self) -> int:
        return 1 + len(self.shapes)

    @property
    def slopes(self) -> slice:
        return slice(self.n_core, self.n_core + len(self.center))

    @property
    def coef(self) -> Array:
        return self.point[self.slopes] / self.spread

    @property
    def shape_coef(self) -> Array:
        return self.point[self.slopes.stop :] / self.spread[self.shaped]

    def standardized(self, X: Array | None) -> Array:
        return ((0.0 if X is None else X) - self.center) / self.spread

    def log_scale(self, X: Array | None) -> Array:
        return self.point[0] + self.standardized(X) @ self.point[self.slopes]

    def linked(self, X: Array | None) -> Linked:
        """The shapes for `X`. Covariates far outside the data take the first only to its limit."""
        free = self.point[1 : self.n_core]
        if not self.shaped:
            return Linked(list(self.shapes), *map(list, self.family._link(free)[1:]))
        shift = self.standardized(X)[..., self.shaped] @ self.point[self.slopes.stop :]
        low, high = (bound[0] - free[0] for bound in self.family._bounds(len(free)))
        return link_rows(self.family, free, np.clip(shift, low, high))

    def distribution(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        """`shift` is added to the log scale."""
        with np.errstate(over="ignore"):
            scale = np.exp(self.log_scale(X) + shift)
        return self.family._build(self.linked(X).shapes, scale if scale.ndim else float(scale))

    def curves(self, X: Array | None) -> FamilyCurves:
        return FamilyCurves(self.family, np.atleast_1d(self.log_scale(X)), self.linked(X).shapes)

    def gradient(self, derivs: Array, X: Array | None) -> Array:
        """From a curve's derivatives, whose last axis is the rows of `X`, to its gradient."""
        slopes, Z = [1.0, *self.linked(X).slope], self.standardized(X)
        by_core = np.stack([derivs[j] * slope for j, slope in enumerate(slopes, 1)], axis=-1)
        parts = [by_core, by_core[..., :1] * Z, by_core[..., 1:2] * Z[..., self.shaped]]
        return np.concatenate(parts if self.shaped else parts[:2], axis=-1)

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        curves = self.curves(X)
        with np.errstate(all="ignore"):
            return -self.gradient(curves.survival(np.log(times) + np.zeros_like(curves.eta)), X)

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        if self.vcov is None:
            return Variance(np.where(times > 0, np.inf, np.zeros(np.size(self.log_scale(X)))))
        return self.vcov.variance_of(self.hazard_gradient(X, times))

    def log_mean_gradient(self, X: Array | None) -> Array:
        with np.errstate(all="ignore"):
            return self.gradient(self.curves(X).mean(), X)

    def log_mean_variance(self, X: Array | None) -> Variance:
        if self.vcov is None:
            return Variance(np.full(np.size(self.log_scale(X)), np.inf))
        with np.errstate(all="ignore"):
            spread = self.vcov.variance_of(self.log_mean_gradient(X))
            exists = self.family._tail_index(self.linked(X).shapes) > 1
        return spread._replace(value=np.where(exists, spread.value, np.inf))


@dataclass(frozen=True)
class Problem:
    """A family, the rows that it is fitted to, and the names of their covariates."""

    strategy: Strategy
    sample: Sample
    period: float | None
    features: list[str]

    @cached_property
    def objective(self) -> Objective:
        return self.strategy.objective(self.sample, self.period, self.features)

    @property
    def names(self) -> list[str]:
        """Of the entries of a point."""
        return ["scale", *self.strategy.shape_names, *self._slope_names]

    @property
    def _slope_names(self) -> list[str]:
        return [
            *self.features,
            *(f"shape:{self.features[j]}" for j in self.strategy.effects.shaped),
        ]

    def fit(self, covariance: str) -> FamilyFit:
        objective = self.objective
        diagnosis = self.strategy.diagnose(objective, self.strategy.search(objective), self.names)
        return self.report(diagnosis, self.vcov(covariance, diagnosis, find_clusters(self.sample)))

    def vcov(self, covariance: str, diagnosis: Diagnosis, clusters: Clusters) -> Covariance:
        found = diagnosis.found
        if not diagnosis.has_covariance or found.status == "unbounded":
            # Robust standard errors would hide that these are huge.
            choose_kind(covariance, clusters, 0)
            covariance = "observed"
        objective = self.objective
        prior = objective.penalty if objective.alpha else None
        return estimate_covariance(
            covariance, found, clusters, lambda: objective.terms(found.point), prior=prior
        )

    def report(self, diagnosis: Diagnosis, vcov: Covariance) -> FamilyFit:
        """The value of `verdict.found` has had this regression's penalty taken off."""
        objective, found = self.objective, diagnosis.found
        design, core, point = objective.design, objective.n_core, found.point
        value, shrinkage, shaped = found.value, 0.0, objective.shaped
        if objective.alpha and objective.n_slopes:
            inverse = vcov.covariance if vcov.observed is None else vcov.observed
            value += point @ objective.penalty @ point / 2
            shrinkage = float(np.sum(inverse * objective.penalty))
            vcov = replace(vcov, note=", ".join(filter(None, [vcov.note, RIDGE_NOTE])))
        # From standardised covariates to the user's.
        raw = np.eye(len(point))
        if objective.n_slopes:
            raw[0, objective.slopes] = origin = -design.center / design.spread
            raw[1:2, objective.slopes.stop :] = origin[shaped]
            raw[core:, core:] /= np.append(design.spread, design.spread[shaped])
        names, links, values, slope = self.strategy.describe((raw @ point)[:core])
        jacobian = np.vstack([slope @ raw[:core], raw[core:]])
        if diagnosis.has_covariance:
            reported = vcov.through(jacobian)
        else:
            reported = replace(vcov, covariance=np.diag(np.full(len(jacobian), np.inf)))
        estimates = Estimates(
            names + self._slope_names,
            links + ["identity"] * (len(point) - core),
            np.concatenate([values, raw[core:] @ point]),
            reported,
        )
        fit = FamilyFit(
            family=self.strategy.family,
            point=point,
            shapes=self.strategy.shapes(point[1:core]),
            center=design.center,
            spread=design.spread,
            vcov=vcov if diagnosis.has_covariance else None,
            estimates=estimates,
            jacobian=jacobian,
            log_likelihood=float(value),
            converged=found.status == "converged",
            n_iter=found.n_iter,
            on_bound=diagnosis.on_bound,
            shaped=shaped,
            shrinkage=shrinkage,
        )
        warn_singleton_effects(estimates)
        self._warn_precision(fit.vcov, raw[0] @ point)
        return fit

    def _warn_precision(self, vcov: Covariance | None, log_scale: float) -> None:
        wide = np.flatnonzero(
            vcov is not None and vcov.observed_variance(np.eye(len(self.names))) > _VAGUE**2
        )
        vague = [self.names[j] for j in wide if not self.strategy.may_be_vague(self.names[j])]
        if vague:
            warn(
                f"The data barely determine {vague}: the confidence limits span many orders of "
                "magnitude. More intervals that end inside their windows are needed."
            )
        elif abs(log_scale) > 700:
            warn(
                f"scale_ refers to covariates of zero, where it is exp({log_scale:.4g}) and "
                "beyond the range of floats. Predictions are not affected; centre X to read it."
            )

    def refitter(
        self, fit: FamilyFit, covariance: str | None
    ) -> Callable[[Array], tuple[FamilyFit, Sample] | None]:
        """Refits that reuse the sorted rows and start one Newton step from `fit`.

        The function takes the copies of each row, and gives None where that start fails.
        Without `covariance`, nobody will read the errors.
        """
        objective, sample, design = self.objective, self.sample, self.objective.design
        start, clusters = fit.point.copy(), find_clusters(sample)
        # Counts may have gone from the weights into the copies, and then these rows differ.
        if objective.n_slopes:
            origin = fit.standardized(design.center)
            start[0] += origin @ start[fit.slopes]
            start[1:2] += origin[fit.shaped] @ start[fit.slopes.stop :]
            start[fit.n_core :] *= (design.spread / fit.spread)[[*range(len(origin)), *fit.shaped]]
        own = objective.maximize(start, max_steps=1)
        influence = observed_covariance(own).covariance @ objective.scores(start)
        if not np.abs(own.point - start).max() < 1e-4:
            influence = np.zeros_like(influence)

        def refit(copies: Array) -> tuple[FamilyFit, Sample] | None:
            resample = replace(sample, weight=sample.weight * copies)
            if sample.survey is not None:
                resample = resample.surveyed(np.ones(len(sample)))
            objective.reweigh(resample.weight)
            found = objective.maximize(start + influence @ resample.weight, tolerance=1e-5)
            near = np.abs(found.point - start).max() < 1  # Far off, it may have found a plateau.
            if found.status != "converged" or not (near and found.free.all()):
                return None
            if covariance is None:
                return self.report(Diagnosis(found), observed_covariance(found)), resample
            repeated = clusters.repeated(copies) if sample.survey is None else None
            if repeated is None:
                return None
            return self.report(
                Diagnosis(found), self.vcov(covariance, Diagnosis(found), repeated)
            ), resample

        return refit
