"""Fitting a family whose scale depends on covariates, from checked rows to a result."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.blocks import Blocks, find_blocks
from sklearn_window._engine.covariance import (
    Errors,
    Spread,
    choose_kind,
    estimate_errors,
    observed_errors,
)
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.families.scheme import Scheme, Verdict
from sklearn_window._engine.limits import Estimates, doubt_lone_effects
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Family

# A standard error this large on the log scale puts the 95% limits a factor 100,000 apart.
_VAGUE = 3.0


@dataclass(frozen=True, eq=False)
class FamilyFit(Result):
    """`point` is `(eta, *free shapes, *slopes)`, for the covariates `(X - center) / spread`."""

    family: type[Family]
    point: Array
    shapes: Array
    center: Array
    spread: Array
    errors: Errors | None  # Of `point`; None if no error is valid.
    estimates: Estimates
    jacobian: Array  # Of the estimates in `point`.
    log_likelihood: float
    converged: bool
    n_iter: int
    on_bound: bool

    @property
    def n_core(self) -> int:
        return 1 + len(self.shapes)

    @property
    def coef(self) -> Array:
        return self.point[self.n_core :] / self.spread

    def standardized(self, X: Array | None) -> Array:
        return ((0.0 if X is None else X) - self.center) / self.spread

    def log_scale(self, X: Array | None) -> Array:
        return self.point[0] + self.standardized(X) @ self.point[self.n_core :]

    def law(self, X: Array | None) -> Family:
        with np.errstate(over="ignore"):
            scale = np.exp(self.log_scale(X))
        return self.family._build(self.shapes, scale if X is not None else float(scale))

    def curves(self, X: Array | None) -> FamilyCurves:
        return FamilyCurves(self.family, np.atleast_1d(self.log_scale(X)), list(self.shapes))

    def gradient(self, jet: Array, X: Array | None) -> Array:
        """From a curve's jet, whose last axis is the rows of `X`, to its gradient in `point`."""
        slope = np.append(1.0, self.family._link(self.point[1 : self.n_core])[1])
        by_core = np.moveaxis(jet[1 : 1 + self.n_core], 0, -1) * slope
        return np.concatenate([by_core, jet[1][..., None] * self.standardized(X)], axis=-1)

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        curves = self.curves(X)
        return -self.gradient(curves.survival(np.log(times) + np.zeros(len(curves.eta))), X)

    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        if self.errors is None:
            return Spread(np.where(times > 0, np.inf, np.zeros(np.size(self.log_scale(X)))))
        return self.errors.spread(self.hazard_gradient(X, times))

    def log_mean_gradient(self, X: Array | None) -> Array:
        return self.gradient(self.curves(X).mean(), X)

    def log_mean_spread(self, X: Array | None) -> Spread:
        if self.errors is None:
            return Spread(np.full(np.size(self.log_scale(X)), np.inf))
        return self.errors.spread(self.log_mean_gradient(X))


@dataclass(frozen=True)
class Problem:
    """A family, the rows that it is fitted to, and the names of their covariates."""

    scheme: Scheme
    sample: Sample
    period: float | None
    features: list[str]

    @cached_property
    def regression(self) -> Regression:
        return self.scheme.regression(self.sample, self.period, self.features)

    @property
    def names(self) -> list[str]:
        """Of the entries of a point."""
        return ["scale", *self.scheme.shape_names, *self.features]

    def fit(self, covariance: str) -> FamilyFit:
        regression = self.regression
        verdict = self.scheme.judge(regression, self.scheme.search(regression), self.names)
        return self.report(verdict, self.errors(covariance, verdict, find_blocks(self.sample)))

    def errors(self, covariance: str, verdict: Verdict, blocks: Blocks) -> Errors:
        found = verdict.found
        if not verdict.has_errors or found.status == "unbounded":
            # Robust errors would hide that these are huge.
            choose_kind(covariance, blocks, 0)
            covariance = "observed"
        return estimate_errors(
            covariance, found, blocks, lambda: self.regression.terms(found.point)
        )

    def report(self, verdict: Verdict, errors: Errors) -> FamilyFit:
        design, core, found = self.regression.design, self.regression.n_core, verdict.found
        point = found.point
        # From standardised covariates to the user's.
        raw = np.eye(len(point))
        raw[0, core:] = -design.center / design.spread
        raw[core:, core:] /= design.spread
        names, links, values, slope = self.scheme.describe((raw @ point)[:core])
        jacobian = np.vstack([slope @ raw[:core], raw[core:]])
        if verdict.has_errors:
            reported = errors.through(jacobian)
        else:
            reported = replace(errors, covariance=np.diag(np.full(len(jacobian), np.inf)))
        estimates = Estimates(
            names + self.features,
            links + ["identity"] * len(self.features),
            np.concatenate([values, point[core:] / design.spread]),
            reported,
        )
        fit = FamilyFit(
            family=self.scheme.family,
            point=point,
            shapes=self.scheme.shapes(point[1:core]),
            center=design.center,
            spread=design.spread,
            errors=errors if verdict.has_errors else None,
            estimates=estimates,
            jacobian=jacobian,
            log_likelihood=found.value,
            converged=found.status == "converged",
            n_iter=found.n_iter,
            on_bound=verdict.on_bound,
        )
        doubt_lone_effects(estimates)
        self._doubt_precision(fit.errors, raw[0] @ point)
        return fit

    def _doubt_precision(self, errors: Errors | None, log_scale: float) -> None:
        wide = np.flatnonzero(
            errors is not None and errors.observed_variance(np.eye(len(self.names))) > _VAGUE**2
        )
        vague = [self.names[j] for j in wide if not self.scheme.may_be_vague(self.names[j])]
        if vague:
            doubt(
                f"The data barely determine {vague}: the limits span many orders of magnitude. "
                "More intervals that end inside their windows are needed."
            )
        elif abs(log_scale) > 700:
            doubt(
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
        regression, sample, start = self.regression, self.sample, fit.point
        blocks, scores = find_blocks(sample), regression.scores(start)
        influence = observed_errors(regression.maximize(start)).covariance @ scores

        def refit(copies: Array) -> tuple[FamilyFit, Sample] | None:
            resample = replace(sample, weight=sample.weight * copies)
            if sample.survey is not None:
                resample = resample.surveyed(np.ones(len(sample)))
            regression.reweigh(resample.weight)
            found = regression.maximize(start + influence @ resample.weight, tolerance=1e-5)
            if found.status != "converged" or not found.free.all():
                return None
            if covariance is None:
                return self.report(Verdict(found), observed_errors(found)), resample
            repeated = blocks.repeated(copies) if sample.survey is None else None
            if repeated is None:
                return None
            return self.report(
                Verdict(found), self.errors(covariance, Verdict(found), repeated)
            ), resample

        return refit
