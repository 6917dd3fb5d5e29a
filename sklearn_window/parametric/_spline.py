"""The estimator whose log hazard is a penalised spline."""

from collections.abc import Sequence

import numpy as np

from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import Fitted
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.spline.extremes import warn_early_endings
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._engine.spline.model import SplineModel
from sklearn_window._estimator.advice import NO_REMEDY, assume_no_onsets
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window._estimator.frames import heap_advice
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Weibull

# With this proportion of the mean beyond the horizon, the tail's form begins to bias hazard ratios.
_MUCH_UNSEEN = 1 / 3


@documented
class WindowSpline(FamilyEstimator):
    """A smooth hazard of any form, for when no family is known to be right.

    The log hazard is a cubic spline in log time. A penalty on its curvature shrinks it toward a
    Weibull's, by as much as the marginal likelihood asks. Confidence intervals allow for the bias
    that this smoothing causes.

    Beyond `horizon_` the curves are an extrapolation, and a confidence band there warns. Stationary
    running rows identify the mean all the same. Without them, under a trend in onsets or under
    proportional hazards, `mean_band` warns if much of the mean lies beyond `horizon_`.

    Parameters
    ----------
    covariates : {"scale", "hazard"}, default "scale"
        "scale" is the accelerated failure time model, with log time ratios in `coef_`. "hazard" is
        the proportional hazards model, with log hazard ratios.
    smoothing : "auto" or float, default "auto"
        The weight of the penalty, which has no unit. At 0.01 the hazard may have several humps,
        and at 10,000 it is nearly a Weibull's. "auto" chooses it by marginal likelihood.
    {rows, covariance, resolution, shape_features, alpha, onset_trend, formula, strata}

    Attributes
    ----------
    coef_ : ndarray
        The log time ratio of each covariate, or its log hazard ratio.
    shape_coef_ : ndarray
        The effect of each of `shape_features` on the log shape of the Weibull part.
    distribution_ : SplineHazard
        The fitted distribution, where all covariates are zero.
    horizon_ : float
        The greatest age at which a row was observed.
    smoothing_ : float
        The weight of the penalty that was used; with strata, an array.
    effective_df_ : float
        The number of parameters that the penalty leaves free. A Weibull has 2, and one more for
        each covariate.
    params_, standard_errors_ : Series
        The median where all covariates are zero, and the coefficients, with their standard errors.
        `summary()` adds confidence intervals.
    covariance_ : DataFrame
        Their covariance.
    covariance_type_ : {"observed", "sandwich", "jackknife"}
        The kind that was used.
    log_likelihood_, aic_, bic_ : float
        Without the penalty. The criteria count `effective_df_` parameters.
    counts_ : dict
        The rows fitted, by censoring kind, counted with their weights.
    checks_ : DataFrame
        The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
    converged_ : bool
        Whether the search ended at a maximum.
    n_iter_ : int
        Its number of Newton steps.

    See Also
    --------
    WindowWeibull : The limit of heavy smoothing. A family suits extrapolation and tiny samples.
    WindowNPMLE : Assumes no smoothness, and takes no covariates.
    sklearn_window.distributions.SplineHazard : The distribution.

    Examples
    --------
    >>> from sklearn_window import WindowSpline, datasets, distributions
    >>> truth = distributions.LogLogistic(2.5)
    >>> y = datasets.make_windows(truth, n_windows=2000, length=3, random_state=0)
    >>> print(WindowSpline().fit(y).predict_survival_function(times=[0.3, 1.5]).round(2))
    [[0.95 0.27]]
    >>> print(truth.sf([0.3, 1.5]).round(2))
    [0.95 0.27]
    """

    def __init__(
        self,
        covariates: str = "scale",
        smoothing: float | str = "auto",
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
        self.covariates = covariates
        self.smoothing = smoothing
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.shape_features = shape_features
        self.alpha = alpha
        self.onset_trend = onset_trend
        self.formula = formula
        self.strata = strata

    def _given_smoothing(self) -> float | None:
        if isinstance(self.smoothing, str):
            if self.smoothing != "auto":
                raise ValueError(
                    f"smoothing={self.smoothing!r} is not known. Use 'auto' or a positive number."
                )
            return None
        return check_number("smoothing", self.smoothing, 1e-8, 1e12, closed="both")

    def _family_model(self, sampling: SamplingModel, effects: Effects) -> SplineModel:
        check_choice("covariates", self.covariates, ("scale", "hazard"))
        proportional = self.covariates == "hazard"
        return SplineModel(Weibull, sampling, effects, proportional, self._given_smoothing())

    def _keep(self, fitted: Fitted) -> None:
        self.horizon_, self.effective_df_ = horizon(fitted.likelihood.sample), fitted.n_parameters
        weights = np.array([leaf.family.smoothing for leaf in fitted.result.leaves])
        self.smoothing_ = weights if self._strata() else float(weights[0])
        super()._keep(fitted)

    def _review(self, sample: Sample) -> None:
        super()._review(sample)
        if (
            self._period() is None
            and sample.ageless.any()
            and not self._sampling().onsets.unrestricted
        ):
            average = self._result.distribution(self._typical_row(sample))
            warn_early_endings(sample, average, lambda: heap_advice(sample))
        if self.covariates != "hazard" or not self._feature_names():
            return
        if sample.running.any() and not self._sampling().onsets.unrestricted:
            typical = self._typical_row(sample)
            late = float(self._result.distribution(typical).residual_sf(self.horizon_)[0])
            if late > _MUCH_UNSEEN:
                warn(
                    f"{late:.0%} of the mean lies beyond horizon_={self.horizon_:.4g}. Through the "
                    "running rows, the hazard ratios depend on the hazard's form there, which is "
                    "an extrapolation, so they may be biased. "
                    + (assume_no_onsets(self, sample) or NO_REMEDY)
                )

    def _other_family(self) -> str:
        return ""

    def _ratio_name(self, part: str) -> str:
        return (
            "hazard ratio"
            if self.covariates == "hazard" and not part
            else super()._ratio_name(part)
        )

    @property
    def scale_(self) -> float:
        """Not defined for a spline."""
        raise AttributeError("WindowSpline has no scale_. Use params_['median'] or distribution_.")

    @property
    def shape_(self) -> float:
        """Not defined for a spline."""
        raise AttributeError("WindowSpline has no shape_. Use distribution_.hazard(times).")
