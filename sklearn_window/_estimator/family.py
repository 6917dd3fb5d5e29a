"""The estimator of one family whose scale depends on covariates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.profiles import ModelProfile, family_profile
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import Strategy
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.features import matrix_columns
from sklearn_window._estimator.onsets import for_estimation, rows_with_likelihood
from sklearn_window._estimator.protocol import Traits
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Family


class FamilyEstimator(WaldSummary, DurationEstimator):
    """A subclass names its `_family`, and gives a `_strategy` if the plain one does not suit it."""

    _family: ClassVar[type[Family]]
    _result: FamilyFit

    def __init__(
        self,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        shape_features: Sequence[str | int] | None = None,
        alpha: float = 0.0,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
    ) -> None:
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.shape_features = shape_features
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula

    def _strategy(self) -> Strategy:
        return Strategy(self._family)

    def _distribution_fit(self) -> FamilyFit:
        check_is_fitted(self)
        return self._result

    def _traits(self) -> Traits:
        return super()._traits()._replace(recall_errors=True)

    def _with_effects(self, strategy: Strategy) -> Strategy:
        strategy.effects = read_effects(self)
        if strategy.effects.shaped and not strategy.shape_names:
            raise ValueError(
                f"shape_features={self.shape_features!r} has nothing to act on, since this family "
                "has no shape. Leave it out."
            )
        return strategy

    def _rows_used(self, sample: Sample) -> Array | None:
        used = self._sampling().uses(sample)
        if getattr(self, "intervals", "all") == "first":
            used = used & sample.among_first()
        return None if used.all() else used

    def _problem(self, sample: Sample) -> Problem:
        check_choice("intervals", intervals := getattr(self, "intervals", "all"), ("all", "first"))
        sampling = for_estimation(self._sampling(), sample, intervals)
        rows = sample.first_in_window() if intervals == "first" else sample
        strategy = self._with_effects(self._strategy())
        return Problem(
            strategy, rows_with_likelihood(sampling, rows), sampling, self._feature_names()
        )

    def _profile(self, sample: Sample) -> ModelProfile:
        fit = self._result
        return ModelProfile(*family_profile(self._problem(sample), fit), fit.estimates, fit.vcov)

    def _fit(self, sample: Sample) -> Problem:
        problem = self._problem(sample)
        self._keep(problem.fit(self.covariance), problem.sample)
        return problem

    def _keep(self, fit: FamilyFit, sample: Sample) -> None:
        self._result = fit
        name_family_fit(self, fit, sample)

    def _refitter(
        self, sample: Sample, with_covariance: bool
    ) -> Callable[[Array], "FamilyEstimator"]:
        # One Newton step may lead to another peak, and a penalty follows the resample's spreads.
        if type(self._strategy()) is not Strategy or read_effects(self).alpha:
            return super()._refitter(sample, with_covariance)
        problem = self._problem(replace(sample, labels=np.arange(len(sample))))
        warm = problem.refitter(self._result, self.covariance if with_covariance else None)
        cold = super()._refitter(problem.sample, with_covariance)

        def refit(copies: Array) -> FamilyEstimator:
            copies = copies[problem.sample.labels]
            found = warm(copies)
            if found is None:
                return cold(copies)
            fitted = self._blank()
            fitted._keep(*found)
            return fitted

        return refit

    @property
    def scale_(self) -> float:
        """The scale where all covariates are zero."""
        return float(self.distribution_.scale)  # type: ignore[attr-defined]

    @property
    def shape_(self) -> float:
        """The shape, for the families that have one."""
        return float(self.distribution_.shape)  # type: ignore[attr-defined]

    @property
    def shape_coef_(self) -> Array:
        """The effect of each of `shape_features` on the log shape."""
        return self._distribution_fit().shape_coef


def read_effects(estimator: DurationEstimator) -> Effects:
    """The options `shape_features` and `alpha`, checked, of an estimator that has read its X."""
    shaped = matrix_columns(estimator, getattr(estimator, "shape_features", None), "shape_features")
    return Effects(shaped, check_number("alpha", getattr(estimator, "alpha", 0.0), closed="left"))


def name_family_fit(estimator: WaldSummary, fit: FamilyFit, sample: Sample) -> None:
    """Set the public attributes that come from a family's fit to `sample`."""
    size = float(sample.weight.sum())
    estimator._name_likelihood(fit.log_likelihood, size, len(fit.estimates.names) - fit.shrinkage)
    vars(estimator).update(
        coef_=fit.coef,
        covariance_type_=fit.estimates.vcov.kind,
        converged_=fit.converged,
        n_iter_=fit.n_iter,
        counts_=sample.counts(),
    )
