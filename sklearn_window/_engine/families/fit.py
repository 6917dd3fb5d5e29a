"""Fitting a parametric model, from checked rows to a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.clusters import Clusters, find_clusters
from sklearn_window._engine.confidence import Estimates, warn_singleton_effects
from sklearn_window._engine.covariance import (
    Covariance,
    choose_kind,
    estimate_covariance,
    observed_covariance,
)
from sklearn_window._engine.design import RIDGE_NOTE
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.strategy import Diagnosis, Strategy
from sklearn_window._engine.families.trend import climb_with_trend, diagnose_trend
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn

# With a standard error this large on the log scale, the 95% limits are a factor 100,000 apart.
_VAGUE = 3.0


@dataclass(frozen=True)
class Problem:
    """A family, the rows that it is fitted to, how they were sampled, and their covariates."""

    strategy: Strategy
    sample: Sample
    sampling: SamplingModel
    features: list[str]
    _last: dict[bytes, RowDerivatives] = field(default_factory=dict, init=False)

    @cached_property
    def objective(self) -> Objective:
        return self.strategy.objective(self.sample, self.sampling, self.features)

    @cached_property
    def names(self) -> list[str]:
        """Of the entries of a point."""
        strategy, own = self.strategy, [each.name for each in self.sampling.parameters]
        return [
            strategy.scale_name,
            *strategy.shape_names,
            *own,
            *strategy.slope_names(self.features),
        ]

    def fit(self, covariance: str) -> FamilyFit:
        diagnosis = self.diagnose(self.search())
        return self.report(diagnosis, self.vcov(covariance, diagnosis, find_clusters(self.sample)))

    def search(self) -> Maximum:
        """If the likelihood needs quadrature, a simpler one is searched first."""
        objective, simpler = self.objective, self.sampling.simplified(self.sample)
        if simpler is None:
            return self.strategy.search(objective)
        start = replace(self, sampling=simpler[0], sample=simpler[1]).search().point
        start = np.insert(
            start, objective.n_core, [each.start for each in self.sampling.parameters]
        )
        return climb_with_trend(self.strategy, objective, start)

    def diagnose(self, found: Maximum) -> Diagnosis:
        return diagnose_trend(
            self.objective, self.strategy.diagnose(self.objective, found, self.names)
        )

    def terms(self, point: Array) -> RowDerivatives:
        """The rows' derivatives. The last are kept for the covariance and the checks."""
        if self._last.keys() != {key := point.tobytes()}:
            self._last.clear()
            self._last[key] = self.objective.terms(point)
        return self._last[key]

    def vcov(self, covariance: str, diagnosis: Diagnosis, clusters: Clusters) -> Covariance:
        found = diagnosis.found
        if not diagnosis.has_covariance or found.status == "unbounded":
            # Robust standard errors would hide that these are huge.
            choose_kind(covariance, clusters, 0)
            covariance = "observed"
        objective = self.objective
        prior = objective.penalty if objective.penalized else None
        return estimate_covariance(
            covariance, found, clusters, lambda: self.terms(found.point), prior=prior
        )

    def report(self, diagnosis: Diagnosis, vcov: Covariance) -> FamilyFit:
        """The value of `diagnosis.found` has had this objective's penalty taken off."""
        objective, strategy, found = self.objective, self.strategy, diagnosis.found
        design, layout, point = objective.design, objective.layout, found.point
        value, shrinkage, core = found.value, 0.0, objective.n_core
        if objective.penalized:
            inverse = vcov.covariance if vcov.observed is None else vcov.observed
            value += point @ objective.penalty @ point / 2
            shrinkage = float(np.sum(inverse * objective.penalty))
        if objective.alpha and objective.n_slopes:
            vcov = replace(vcov, note=", ".join(filter(None, [vcov.note, RIDGE_NOTE])))
        # From standardised covariates and parameters to the user's.
        raw, own, first = (
            layout.at(-design.center / design.spread),
            self.sampling.parameters,
            layout.n_values,
        )
        raw[core:] /= np.append([each.unit for each in own], design.spread[layout.column])[:, None]
        at_zero = raw[:core] @ point
        if objective.n_slopes:
            raw[first:] = strategy.describe_slopes(at_zero, layout.size - first) @ raw[first:]
        names, links, values, slope = strategy.describe(at_zero)
        jacobian = np.vstack([slope @ raw[:core], raw[core:]])
        if diagnosis.has_covariance:
            reported = vcov.through(jacobian)
        else:
            reported = replace(vcov, covariance=np.diag(np.full(len(jacobian), np.inf)))
        estimates = Estimates(
            names + self.names[core:],
            links + [each.link for each in own] + ["identity"] * (layout.size - first),
            np.concatenate([values, raw[core:] @ point]),
            reported,
        )
        fit = FamilyFit(
            family=strategy.family,
            point=point,
            shapes=strategy.shapes(point[1:core]),
            center=design.center,
            spread=design.spread,
            vcov=vcov if diagnosis.has_covariance else None,
            estimates=estimates,
            jacobian=jacobian,
            log_likelihood=float(value),
            converged=found.status == "converged",
            n_iter=found.n_iter,
            on_bound=diagnosis.on_bound,
            shaped=list(objective.effects.shaped),
            targets=list(objective.effects.targets),
            n_sampling=len(own),
            shrinkage=shrinkage,
        )
        warn_singleton_effects(estimates)
        self._warn_precision(fit.vcov, at_zero[0])
        return fit

    def _warn_precision(self, vcov: Covariance | None, log_scale: float) -> None:
        wide = np.flatnonzero(
            vcov is not None and vcov.observed_variance(np.eye(len(self.names))) > _VAGUE**2
        )
        vague = [self.names[j] for j in wide if not self.strategy.may_be_vague(self.names[j])]
        if vague:
            warn(
                f"The data barely determine {vague}: the confidence intervals span many orders of "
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
        Without `covariance`, nobody will read the standard errors.
        """
        objective, sample, design = self.objective, self.sample, self.objective.design
        start, clusters = fit.point.copy(), find_clusters(sample)
        # Counts may have gone from the weights into the copies, and then these rows differ.
        if objective.n_slopes:
            start = fit.layout.at(fit.standardized(design.center)) @ start
            start[fit.slopes.start :] *= (design.spread / fit.spread)[fit.layout.column]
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
