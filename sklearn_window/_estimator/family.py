"""The estimator of one family whose scale depends on covariates."""

from collections.abc import Sequence
from typing import Any, ClassVar

from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Fitted, Model
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.features import matrix_columns
from sklearn_window._estimator.model import ModelEstimator, by_stratum
from sklearn_window._estimator.onsets import for_estimation, rows_with_likelihood
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Family
from sklearn_window.distributions._rounded import unrounded


class FamilyEstimator(ModelEstimator):
    """A subclass names its `_family`, or gives a `_family_model` of its own."""

    _family: ClassVar[type[Family]]
    _result: FamilyFit  # With strata, a `StratifiedFit`.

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
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.shape_features = shape_features
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata

    def _strata_option(self) -> object:
        return getattr(self, "strata", None)

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> FamilyModel:
        return FamilyModel(self._family, sampling, effects)

    def _effects_in(self, reader: WindowEstimator) -> Effects:
        return read_effects(self, reader)

    def _with_covariates(self, reader: WindowEstimator, sampling: SamplingModel) -> FamilyModel:
        model = self._family_model(sampling, self._effects_in(reader))
        if model.effects.shaped and not model.shape_names:
            raise ValueError(
                f"shape_features={self.shape_features!r} has nothing to act on, since this family "
                "has no shape. Leave it out."
            )
        return model

    def _model(self, reader: WindowEstimator, sampling: SamplingModel) -> Model:
        return by_stratum(self._with_covariates(reader, sampling), reader)

    def _bare_model(self) -> FamilyModel:
        """Without covariates, for what follows from the options alone."""
        return self._family_model(self._sampling(), Effects())

    def _other_family(self) -> str:
        return "Use WindowSpline, which assumes no family."

    def _distribution_fit(self) -> FamilyFit:
        check_is_fitted(self)
        return self._result

    def _traits(self) -> Traits:
        return super()._traits()._replace(recall_errors=True, truncation=True)

    def _rows_used(self, sample: Sample) -> Array | None:
        used = self._sampling().uses(sample)
        if getattr(self, "intervals", "all") == "first":
            used = used & sample.among_first()
        return None if used.all() else used

    def _prepared(self, sample: Sample) -> tuple[Sample, SamplingModel]:
        check_choice("intervals", intervals := getattr(self, "intervals", "all"), ("all", "first"))
        sampling = for_estimation(self._sampling(), sample, intervals)
        rows = sample.first_in_window() if intervals == "first" else sample
        return rows_with_likelihood(sampling, rows), sampling

    def _keep(self, fitted: Fitted) -> None:
        self.coef_ = fitted.result.coef
        super()._keep(fitted)

    def _one_distribution(self, attribute: str) -> Any:
        if self._strata():
            raise AttributeError(f"With strata there is no single {attribute}. Use params_.")
        return unrounded(self.distribution_)

    @property
    def scale_(self) -> float:
        """The scale where all covariates are zero."""
        return float(self._one_distribution("scale_").scale)

    @property
    def shape_(self) -> float:
        """The shape, for the families that have one."""
        return float(self._one_distribution("shape_").shape)

    @property
    def shape_coef_(self) -> Array:
        """The effect of each of `shape_features` on the log shape."""
        return self._distribution_fit().shape_coef


def read_effects(estimator: WindowEstimator, reader: WindowEstimator) -> Effects:
    """The options `shape_features` and `alpha`, checked against the covariates of `reader`."""
    shaped = matrix_columns(reader, getattr(estimator, "shape_features", None), "shape_features")
    alpha = check_number("alpha", getattr(estimator, "alpha", 0.0), closed="left")
    return Effects(reader._feature_names(), shaped, alpha=alpha)
