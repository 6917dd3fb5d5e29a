"""Fitting a family whose scale depends on covariates, from checked rows to a result."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from sklearn_window._engine.design import RIDGE_NOTE
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.regression import Linked, Regression, link_rows
from sklearn_window._engine.families.scheme import Scheme, Verdict
from sklearn_window._engine.limits import Estimates, doubt_lone_effects
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import Values
from sklearn_window.distributions._family import Terms

# A standard error this large on the log scale puts the 95% limits a factor 100,000 apart.
_VAGUE = 3.0


@dataclass(frozen=True, eq=False)
class FamilyFit(Result):
    """`point` is that of `Regression`, for the covariates `(X - center) / spread`."""

    family: Terms  # A public class, or a `Result`.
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

    def law(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        """`shift` is added to the log scale."""
        with np.errstate(over="ignore"):
            scale = np.exp(self.log_scale(X) + shift)
        return self.family._build(self.linked(X).shapes, scale if scale.ndim else float(scale))

    def curves(self, X: Array | None) -> FamilyCurves:
        return FamilyCurves(self.family, np.atleast_1d(self.log_scale(X)), self.linked(X).shapes)

    def gradient(self, jet: Array, X: Array | None) -> Array:
        """From a curve's jet, whose last axis is the rows of `X`, to its gradient in `point`."""
        slopes, Z = [1.0, *self.linked(X).slope], self.standardized(X)
        by_core = np.stack([jet[j] * slope for j, slope in enumerate(slopes, 1)], axis=-1)
        parts = [by_core, by_core[..., :1] * Z, by_core[..., 1:2] * Z[..., self.shaped]]
        return np.concatenate(parts if self.shaped else parts[:2], axis=-1)

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        curves = self.curves(X)
        with np.errstate(all="ignore"):
            return -self.gradient(curves.survival(np.log(times) + np.zeros_like(curves.eta)), X)

    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        if self.errors is None:
            return Spread(np.where(times > 0, np.inf, np.zeros(np.size(self.log_scale(X)))))
        return self.errors.spread(self.hazard_gradient(X, times))

    def log_mean_gradient(self, X: Array | None) -> Array:
        with np.errstate(all="ignore"):
            return self.gradient(self.curves(X).mean(), X)

    def log_mean_spread(self, X: Array | None) -> Spread:
        if self.errors is None:
            return Spread(np.full(np.size(self.log_scale(X)), np.inf))
        with np.errstate(all="ignore"):
            spread = self.errors.spread(self.log_mean_gradient(X))
            exists = self.family._tail_index(self.linked(X).shapes) > 1
        return spread._replace(variance=np.where(exists, spread.variance, np.inf))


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
        return ["scale", *self.scheme.shape_names, *self._slope_names]

    @property
    def _slope_names(self) -> list[str]:
        return [*self.features, *(f"shape:{self.features[j]}" for j in self.scheme.effects.shaped)]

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
        regression = self.regression
        prior = regression.penalty if regression.alpha else None
        return estimate_errors(
            covariance, found, blocks, lambda: regression.terms(found.point), prior=prior
        )

    def report(self, verdict: Verdict, errors: Errors) -> FamilyFit:
        """The value of `verdict.found` has had this regression's penalty taken off."""
        regression, found = self.regression, verdict.found
        design, core, point = regression.design, regression.n_core, found.point
        value, shrinkage, shaped = found.value, 0.0, regression.shaped
        if regression.alpha and regression.n_slopes:
            inverse = errors.covariance if errors.observed is None else errors.observed
            value += point @ regression.penalty @ point / 2
            shrinkage = float(np.sum(inverse * regression.penalty))
            errors = replace(errors, note=", ".join(filter(None, [errors.note, RIDGE_NOTE])))
        # From standardised covariates to the user's.
        raw = np.eye(len(point))
        if regression.n_slopes:
            raw[0, regression.slopes] = origin = -design.center / design.spread
            raw[1:2, regression.slopes.stop :] = origin[shaped]
            raw[core:, core:] /= np.append(design.spread, design.spread[shaped])
        names, links, values, slope = self.scheme.describe((raw @ point)[:core])
        jacobian = np.vstack([slope @ raw[:core], raw[core:]])
        if verdict.has_errors:
            reported = errors.through(jacobian)
        else:
            reported = replace(errors, covariance=np.diag(np.full(len(jacobian), np.inf)))
        estimates = Estimates(
            names + self._slope_names,
            links + ["identity"] * (len(point) - core),
            np.concatenate([values, raw[core:] @ point]),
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
            log_likelihood=float(value),
            converged=found.status == "converged",
            n_iter=found.n_iter,
            on_bound=verdict.on_bound,
            shaped=shaped,
            shrinkage=shrinkage,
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
        regression, sample, design = self.regression, self.sample, self.regression.design
        start, blocks = fit.point.copy(), find_blocks(sample)
        # Counts may have gone from the weights into the copies, and then these rows differ.
        if regression.n_slopes:
            origin = fit.standardized(design.center)
            start[0] += origin @ start[fit.slopes]
            start[1:2] += origin[fit.shaped] @ start[fit.slopes.stop :]
            start[fit.n_core :] *= (design.spread / fit.spread)[[*range(len(origin)), *fit.shaped]]
        own = regression.maximize(start, max_steps=1)
        influence = observed_errors(own).covariance @ regression.scores(start)
        if not np.abs(own.point - start).max() < 1e-4:
            influence = np.zeros_like(influence)

        def refit(copies: Array) -> tuple[FamilyFit, Sample] | None:
            resample = replace(sample, weight=sample.weight * copies)
            if sample.survey is not None:
                resample = resample.surveyed(np.ones(len(sample)))
            regression.reweigh(resample.weight)
            found = regression.maximize(start + influence @ resample.weight, tolerance=1e-5)
            near = np.abs(found.point - start).max() < 1  # Far off, it may have found a plateau.
            if found.status != "converged" or not (near and found.free.all()):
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
