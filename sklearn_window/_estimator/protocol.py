"""All that a tool may ask of an estimator, beyond its public methods."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, Protocol, Self, TypeGuard, cast

import numpy as np

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.profiles import ModelProfile
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window.distributions import Distribution


class Traits(NamedTuple):
    """What follows from an estimator's options, before any fit."""

    takes_covariates: bool
    score_meaning: str  # Estimators can be ranked together only if this is the same.
    period: float | None = None  # Of the frames, if durations are counts of them.
    densities: bool = False  # Whether a row that ends scores a density, which has a unit.
    subject_effects: bool = False  # Whether the model itself ties a subject's rows together.
    recall_errors: bool = False  # Whether the likelihood allows for the column `recall_sd`.
    onset_times: bool = False  # Whether `log_likelihood_`, unlike `score`, includes them.
    truncation: bool = False  # Whether the likelihood allows for the truncation bounds.


class Estimator(Protocol):
    def _traits(self) -> Traits: ...

    def _read(self, X: Rows, y: Table | None, sample_weight: Column | None = None) -> Sample:
        """The arguments of `fit` or `score`, checked."""

    def _read_rows(self, X: Rows) -> Array | None:
        """The argument of `predict`, checked."""

    def _row_scores(self, sample: Sample) -> Array: ...

    def _review(self, sample: Sample) -> None:
        """Warn of what the fit overlooked in the data."""

    def _run_checks(self, sample: Sample) -> None:
        """Test the model's assumptions on the rows that it was fitted to, and set `checks_`."""

    def _warn_failed_checks(self) -> None: ...

    def _feature_names(self) -> list[str]: ...

    def _fixed_options(self) -> dict[str, object]:
        """Options that resamples must take from this fit, for their parameters to match it."""

    def _refit(self, sample: Sample) -> Self:
        """A copy, fitted to rows that have been checked already."""

    def _refitter(self, sample: Sample, with_covariance: bool) -> Callable[[Array], Self]:
        """A function from the number of copies of each row to a fit of that resample."""


class DistributionFit(Protocol):
    """A fitted distribution. `X` is rows x covariates, or None for covariates of zero."""

    def distribution(self, X: Array | None) -> Distribution: ...

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        """Of the cumulative hazard; `times` and the result are times x rows."""

    def log_mean_variance(self, X: Array | None) -> Variance:
        """Of the log mean, by row."""


class FitsDistribution(Estimator, Protocol):
    def _distribution_fit(self) -> DistributionFit: ...

    def _fitted_sampling(self) -> SamplingModel:
        """How rows come to be observed, with any parameters of that at their estimates."""

    def _warn_extrapolation(self, X: Array | None, times: Array | None) -> None: ...

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        """New rows from the fit. Each has the label of the row whose covariates it takes."""


class HasLikelihood(Estimator, Protocol):
    def _profile(self, sample: Sample) -> ModelProfile: ...


class HasCauses(FitsDistribution, Protocol):
    causes_: list[Hashable]

    def _incidence_limits(
        self, X: Array | None, cause: Hashable, times: Array, confidence: float
    ) -> Array:
        """The estimate, lower and upper limit of a cumulative incidence, as 3 x times x rows."""


class HasEstimates(Estimator, Protocol):
    def _estimates(self) -> Estimates: ...


class FitsFamily(FitsDistribution, HasEstimates, Protocol):
    def _likelihood(self, sample: Sample) -> Likelihood:
        """The one that the fit maximised: all of a family's, or that of a tail's excesses."""

    def _moves(self, sample: Sample, gradient: Array, clusters: Clusters) -> Array:
        """How far each cluster moves quantities with this gradient in `_distribution_fit`."""

    def _parametric_fit(self) -> Any:
        """The result at its maximum."""


def fits_distribution(estimator: object) -> TypeGuard[FitsDistribution]:
    return hasattr(estimator, "_distribution_fit")


def with_causes(estimator: object) -> HasCauses:
    if not (
        hasattr(estimator, "_incidence_limits")
        and getattr(estimator, "_has_causes", lambda: True)()
    ):
        raise ValueError(
            f"{type(estimator).__name__} does not tell causes apart, so it has no cumulative "
            "incidence. Fit WindowCompetingRisks."
        )
    return cast(HasCauses, estimator)


def has_estimates(estimator: object) -> TypeGuard[HasEstimates]:
    return hasattr(estimator, "_estimates")


def has_likelihood(estimator: object) -> TypeGuard[HasLikelihood]:
    return hasattr(estimator, "_profile")


def fits_family(estimator: object) -> TypeGuard[FitsFamily]:
    return hasattr(estimator, "_likelihood")
