"""The base of the parametric estimators. Each builds one `Model`, and the engine does the rest."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.profiles import ModelProfile
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Fitted, Likelihood, Model, fit_model
from sklearn_window._engine.newton import newton_step
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.model import StratifiedModel
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.extrapolation import WarnsBeyondData
from sklearn_window._estimator.variables import main_variables
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.typing import Array


class ModelEstimator(WarnsBeyondData, WaldSummary, DurationEstimator):
    """A subclass gives `_model` and `_prepared`, and may add attributes in `_keep`."""

    _fits_epochs = True

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        """From the options, checked. `reader` is the estimator that has read the covariates."""
        raise NotImplementedError

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        """The rows that are fitted, and how they were sampled."""
        raise NotImplementedError

    def _covariance(self) -> str:
        return str(getattr(self, "covariance"))  # noqa: B009  A wrapper's is a property.

    def _own_model(self) -> Model:
        return self._model(self, self._sampling())

    def _check_options(self, sample: Sample) -> None:
        super()._check_options(sample)
        self._model(self, self._prepared(sample)[1])

    def _fit(self, sample: Sample) -> Likelihood:
        rows, sampling = self._prepared(sample)
        fitted = fit_model(self._model(self, sampling), rows, self._covariance())
        self._keep(fitted)
        return fitted.likelihood

    def _keep(self, fitted: Fitted) -> None:
        self._result = fitted.result
        self._note_ages(fitted.likelihood)
        self._name_fit(fitted)

    def _likelihood(self, sample: Sample) -> Likelihood:
        """The one that the fit maximised, given the same rows."""
        rows, sampling = self._prepared(sample)
        likelihood: Likelihood = self._model(self, sampling).restore(rows, self._result)
        return likelihood

    def _parametric_fit(self) -> Any:
        return self._result

    def _average_rows(self) -> Array | None:
        """The rows' average covariates, in each stratum."""
        check_is_fitted(self)
        means = self._data_["means"]
        return None if means is None else np.vstack(list(self._stratum_rows(means).values()))

    def _moves(self, sample: Sample, gradient: Array, clusters: Clusters) -> Array:
        """`sample` is labelled by its rows' positions, and `clusters` are those of its rows."""
        likelihood, fit = self._likelihood(sample), self._result
        steps = gradient @ fit.vcov.inverse_information[self._predicting_places()]
        rows, scores = likelihood.scores_times(steps, fit.point)
        return clusters.take(likelihood.sample.labels[rows]).totals(scores)

    def _predicting_places(self) -> slice:
        """Where the point of `_distribution_fit` stands in that of the whole result."""
        return slice(None)

    def _findings(self, sample: Sample, solved: Any) -> dict[str, Finding]:
        likelihood = solved or self._likelihood(sample)
        return likelihood.model.check(
            likelihood, self._result, likelihood.sample, main_variables(self), self._sees_onsets()
        )

    def _profile(self, sample: Sample) -> ModelProfile:
        return ModelProfile(self._likelihood(sample), self._result, self._distribution_fit())

    def _fitted_sampling(self) -> SamplingModel:
        sampling: SamplingModel = self._distribution_fit().sampling(self._sampling())  # type: ignore[attr-defined]
        return sampling

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        return self._own_model().simulate(self._result, sample, rng)

    def _row_scores(self, sample: Sample) -> Array:
        return self._own_model().row_scores(self._result, sample)

    def _estimates_in_frames(self, framed: Self, frames: Sample) -> Array:
        """One Newton step from the fit, since a fit to frames can take many times as long."""
        with np.errstate(all="ignore"):
            likelihood, fit = framed._likelihood(frames), self._result
            value, gradient, hessian = likelihood(fit.point)
        if not np.isfinite(value + hessian.sum()):
            return np.full(len(fit.estimates.values), np.inf)
        free = (likelihood.lower < fit.point) & (fit.point < likelihood.upper)
        step = newton_step(gradient[free], hessian[np.ix_(free, free)])[0]
        return np.asarray(fit.estimates.values + fit.jacobian[:, free] @ step)

    def _refitter(self, sample: Sample, with_covariance: bool) -> Callable[[Array], Self]:
        rows, sampling = self._prepared(replace(sample, labels=np.arange(len(sample))))
        covariance = self._covariance() if with_covariance else None
        warm = self._model(self, sampling).refitter(rows, self._result, covariance)
        if warm is None:
            return super()._refitter(sample, with_covariance)
        cold = super()._refitter(rows, with_covariance)

        def refit(copies: Array) -> Any:
            if (fitted := warm(copies[rows.labels])) is None:
                return cold(copies[rows.labels])
            blank = self._blank()
            blank._keep(fitted)
            return blank

        return refit


def by_stratum(model: FamilyModel, reader: WindowEstimator) -> Model:
    """`model` for each of the strata that `reader` has found, if any."""
    strata = reader._strata()
    return StratifiedModel(model, strata.labels) if strata else model
