"""A generalised Pareto tail on a Kaplan-Meier body."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.checks.family import check_family
from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.coarse import Imputation, as_bands, entering_at_bounds
from sklearn_window._engine.confidence import warn_singleton_effects
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.model import require_variety
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.model import fit_model
from sklearn_window._engine.npmle.existence import warn_outside_bounds
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.pieces import joined
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.tail.body import censor_at
from sklearn_window._engine.tail.excess import ExcessModel, excesses
from sklearn_window._engine.tail.fit import TailFit, fit_tail
from sklearn_window._engine.tail.imputed import (
    band_around,
    warn_imputed,
    warn_unseen_runs,
    wide_bands,
    with_earliest_entries_at_zero,
)
from sklearn_window._engine.tail.profile import StretchedProfile, TailProfile
from sklearn_window._engine.tail.ranks import RankEstimate, rescaled
from sklearn_window._engine.tail.stretched import StretchedFit
from sklearn_window._engine.tail.thresholds import (
    MIN_EXCEEDANCES,
    threshold_at,
    warn_uneven_threshold,
)
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import read_effects
from sklearn_window._estimator.onsets import rows_with_likelihood
from sklearn_window._estimator.protocol import Traits
from sklearn_window._estimator.variables import main_variables
from sklearn_window._estimator.wald import WaldSummary, label_covariance, wald_table
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import count_steps, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions import GeneralizedPareto
from sklearn_window.distributions._pareto import UncappedPareto
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse_bounds


@documented
class WindowGPDTail(WaldSummary, DurationEstimator):
    """A whole distribution whose excesses over a threshold are generalised Pareto.

    Up to the threshold it is the Kaplan-Meier estimate from all rows of known age (nc and rc,
    as a rule), whichever rows the tail uses. The shape lies between -1 and 1 if a row is running
    and onsets are stationary, since such a row needs a mean. Otherwise it has no upper bound.

    Interval-censored rows above the threshold enter the likelihood as they are. The others, and
    with `covariates="scale"` all of them and counts of frames too, get times within their bands
    as the fit expects. A warning says if the bands are too wide for that. Under upper
    truncation bounds, which need "split", the body is fitted given the tail.

    Parameters
    ----------
    threshold : float, optional
        Rows strictly longer than this form the tail. Five are needed, or one that ends if
        `shape` is given. With `resolution` and "split", it must be a whole number of frames.
    threshold_quantile : float, default 0.9
        Without `threshold`, this quantile of the observed lengths is used. If ties put it on the
        longest length, a lower one is taken, with a warning.
    shape : float, optional
        Fix the shape; 0 is an exponential tail. It is then not among `params_`.
    intervals : {"all", "first", "first_exceedance"}, default "all"
        Which rows of each window the tail is fitted to.
    {covariance, resolution}
    covariates : {"split", "scale"}, default "split"
        "split" keeps one threshold for all rows. Above it covariates multiply the scale by
        `exp(X @ coef_)`, and below it the hazard by `exp(X @ body_coef_)`. It warns if the
        threshold is far from the tail for some rows. "scale" is an accelerated failure time model:
        all durations and the threshold are multiplied by the time ratio `exp(X @ coef_)`, whose
        slopes come from the ranks of all rows. `threshold` then holds where all covariates are
        zero.
    shape_features : list of names or positions, optional
        With "split", covariates that act on the shape too: `1 + shape` is multiplied by
        `exp(x @ shape_coef_)`. Their effects are reported as `shape:<name>`.
    onset_trend : float or "any", default 0
        How the rate of onsets changed before each window: not at all, or as `exp(r * t)` for a
        positive number r. "any" assumes nothing, and leaves out the running rows of unknown age.
        Those of known age are always left-truncated.
    {formula}

    Attributes
    ----------
    threshold_, shape_, scale_ : float
        The threshold, and the distribution of the excesses, where all covariates are zero.
    tail_probability_ : float
        The probability of exceeding the threshold, likewise.
    n_exceedances_ : int
    coef_, body_coef_, shape_coef_ : ndarray
        The covariates' effects, as above.
    params_, standard_errors_ : Series
        Those of the excesses. `summary()` adds `tail_probability` and rows `body:<name>`.
    log_likelihood_, aic_, bic_ : float
        Of the excesses alone. So `aic_` cannot compare thresholds; `score` can.
    counts_ : dict
        The excesses, by censoring kind.
    covariance_type_ : str
    checks_ : DataFrame
        The tests of the model's assumptions: `pvalue`, `failed` and `advice`.
    converged_ : bool

    See Also
    --------
    sklearn_window.inference.quantile_band : Profile likelihood intervals for far quantiles.
    sklearn_window.plotting.ThresholdStabilityDisplay : Helps to choose the threshold.

    References
    ----------
    {windows}

    Examples
    --------
    >>> from sklearn_window import WindowGPDTail, datasets
    >>> y = datasets.make_windows(datasets.UniformPareto(0.25), n_windows=5000, random_state=0)
    >>> fit = WindowGPDTail(threshold=1).fit(y)
    >>> print(round(fit.scale_, 1), round(fit.tail_probability_, 1))
    1.0 0.5
    """

    _family = GeneralizedPareto
    _result: TailFit | StretchedFit
    converged_: bool
    log_likelihood_: float
    _near: FamilyFit | None = None  # Of the fit that a resample is drawn from.

    def __init__(
        self,
        threshold: float | None = None,
        threshold_quantile: float = 0.9,
        shape: float | None = None,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
        covariates: str = "split",
        shape_features: Sequence[str | int] | None = None,
        onset_trend: float | str = 0.0,
        formula: str | None = None,
    ) -> None:
        self.threshold = threshold
        self.threshold_quantile = threshold_quantile
        self.shape = shape
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.covariates = covariates
        self.shape_features = shape_features
        self.onset_trend = onset_trend
        self.formula = formula

    def _sampling(self) -> SamplingModel:
        sampling = super()._sampling()
        if sampling.onsets.estimated or sampling.onsets.rate < 0:
            reason = (
                "needs the whole distribution of the running rows, but the tail uses only those "
                "above the threshold"
                if sampling.onsets.estimated
                else "needs a tail lighter than an exponential, which a Pareto tail may not be"
            )
            raise ValueError(f"onset_trend={self.onset_trend!r} {reason}. Use onset_trend='any'.")
        return sampling

    def _rows_used(self, sample: Sample) -> Array | None:
        used = self._sampling().uses(sample)
        return None if used.all() else used

    def _accelerates(self, sample: Sample) -> bool:
        return self.covariates == "scale" and sample.X is not None

    def _ratio_name(self, part: str) -> str:
        if part:
            return "hazard ratio" if part == "body" else super()._ratio_name(part)
        return "time ratio" if self.covariates == "scale" else "excess ratio"

    def _other_family(self) -> str:
        return "Raise the threshold, or choose it by a search."

    def _traits(self) -> Traits:
        return super()._traits()._replace(truncation=True)

    def _whole(self, sample: Sample) -> Sample:
        """Each interval as one row. One of known age enters at its lower truncation bound."""
        sample = joined(sample)
        known = ~sample.ageless if sample.age[sample.running].any() else ~sample.running
        return entering_at_bounds(sample, self._period(), known)

    def _fit(self, sample: Sample) -> None:
        check_choice("covariates", self.covariates, ("split", "scale"))
        sample = self._whole(sample)
        used = rows_with_likelihood(self._sampling(), sample)
        if self.shape is None:
            require_variety(used)
        if self._accelerates(sample):
            self._check_accelerated(used)
            fit = self._fit_accelerated
        else:
            self.threshold_ = self._choose_threshold(used, 1.0, self._period())
            fit = self._fit_split
        imputation, dist, self._wide_bands_ = self._imputation(sample), None, []
        if imputation is None:
            fit(sample, self.covariance)
            return
        # The first fit finds the survival at the bands' ends, and the second its course between.
        with collect_warnings():
            for constant_hazard in False, True:
                fit(imputation.completed(dist, constant_hazard), "observed")
                dist = self._result.distribution(imputation.part.X)
        fit(rows := imputation.completed(dist), self.covariance)
        threshold = self._base().threshold
        if isinstance(self._result, StretchedFit):
            in_tail = rows.total > threshold * self._result.factor(rows.X)
        else:
            in_tail, self._wide_bands_ = rows.total > threshold, wide_bands(imputation)
            if band := band_around(self._wide_bands_, np.array(threshold)):
                warn(
                    f"The threshold {threshold:g} lies within a band that holds many rows, so the "
                    f"tail rests on how they are spread. Use threshold={band[1]:g}."
                )
        warn_imputed(imputation, self._result.distribution(imputation.part.X), in_tail)

    def _imputation(self, sample: Sample) -> Imputation | None:
        """For the rows that need exact times and lack them, if there are any."""
        period = self._period()
        if self._accelerates(sample):
            sample, period = as_bands(sample, period) if period else sample, None
            chosen = sample.banded
        else:
            chosen = sample.banded & ~sample.exceeds(self.threshold_ + (period or 0.0))
        return Imputation(sample, chosen, period) if chosen.any() else None

    def _fit_split(self, sample: Sample, covariance: str) -> None:
        self._result, _ = self._fit_parts(sample, self.threshold_, self._period(), covariance)

    def _fit_parts(
        self, sample: Sample, threshold: float, period: float | None, covariance: str
    ) -> tuple[TailFit, Sample]:
        """The fit, and its excesses, which are labelled by their place in `sample`."""
        numbered = replace(sample, labels=np.arange(len(sample), dtype=np.int32))
        model, above = self._excesses(numbered, threshold, period)
        below = censor_at(numbered.without_places(), threshold, period)
        labels = sample.labels[below.labels]
        ranked = checked_lifetimes(replace(below, labels=labels, truncation_upper=None))
        fitted = fit_model(model, above, covariance)
        objective = cast(Objective, fitted.likelihood)
        fit = fit_tail(sample, objective, fitted.result, (below, ranked), threshold, covariance)
        self._name_fit(fitted)
        self.coef_ = fit.excess.coef
        self.body_coef_, self.converged_ = fit.body.coef, self.converged_ and fit.body.converged
        self.n_exceedances_ = sum(self.counts_.values())
        return fit, above

    def _check_accelerated(self, sample: Sample) -> None:
        if read_effects(self, self).shaped:
            raise ValueError(
                "covariates='scale' gives all rows one shape. Leave shape_features out, or use "
                "covariates='split'."
            )
        remedy = "covariates='scale' cannot rank rows with such a bound. Use covariates='split'."
        refuse_bounds(replace(sample, truncation_lower=None), remedy)
        if self._sampling().onsets.rate and sample.ageless.any():
            raise ValueError(
                f"Under onset_trend={self.onset_trend:g} the covariates do not simply multiply the "
                "time that a running row has left, so covariates='scale' cannot rank such rows. "
                "Use onset_trend='any', or covariates='split'."
            )
        if period := self._period():  # Refuse length-biased totals while they can still be told.
            checked_lifetimes(as_lifetimes(sample.take(sample.running & ~sample.ageless), period))

    def _ranks(self, sample: Sample, covariance: str) -> RankEstimate:
        rows = sample.take(self._sampling().uses(sample))
        return RankEstimate(rows, self._feature_names(), covariance)

    def _fit_accelerated(self, sample: Sample, covariance: str) -> None:
        assert sample.X is not None
        ranks = self._ranks(sample, covariance)
        center, coef, names = ranks.center, ranks.coef, self._feature_names()
        log_factor = (sample.X - center) @ coef
        rows = rescaled(sample, log_factor)
        if period := self._period():
            rows = with_earliest_entries_at_zero(rows, sample.age == period / 2)
        with np.errstate(over="ignore"):
            unit = float(np.exp(center @ coef))
        threshold = self._choose_threshold(rows.take(self._sampling().uses(rows)), unit, None)
        base, above = self._fit_parts(rows, threshold, None, covariance)
        ended = above.weight * above.ended
        pivot = ended @ sample.X[above.labels] / ended.sum()
        self._result = fit = StretchedFit(base, center, coef, ranks.vcov, pivot, names)
        self.coef_, self.threshold_ = coef, base.threshold * float(fit.factor(None))
        self.covariance_type_ = fit.estimates.vcov.kind
        value = self.log_likelihood_ - ended @ log_factor[above.labels]
        self._name_likelihood(value, self.n_exceedances_, len(fit.estimates.names))
        warn_singleton_effects(fit.estimates)

    def _warn_extrapolation(
        self, X: Array | None, times: Array | None, part: str | None = None, n_averages: int = 0
    ) -> None:
        if band := band_around(vars(self).get("_wide_bands_", []), times):
            warn(
                f"Many rows are only known to end between {band[0]:g} and {band[1]:g}. The curve "
                "in between is an interpolation, whose error the confidence intervals there and "
                "for the mean leave out. Use times on the bands' edges, or WindowSpline."
            )

    def _base(self) -> TailFit:
        check_is_fitted(self)
        return self._result.base if isinstance(self._result, StretchedFit) else self._result

    def _refitter(
        self, sample: Sample, with_covariance: bool
    ) -> Callable[[Array], "WindowGPDTail"]:
        template = self._blank()
        template._near = self._base().excess
        refit = super(WindowGPDTail, template)._refitter(sample, with_covariance)

        def cleared(copies: Array) -> WindowGPDTail:
            fitted = refit(copies)
            del fitted._near
            return fitted

        return cleared

    def _review(self, sample: Sample) -> None:
        super()._review(sample)
        if sample.has_bounds:
            typical = self._result.distribution(self._typical_row(sample))
            warn_outside_bounds(typical, sample, has_tail=True)
        if sample.X is not None and isinstance(self._result, TailFit):
            warn_uneven_threshold(self._result.body, sample.X)
        elif self._accelerates(sample) and (period := self._period()):
            warn_unseen_runs(sample, period)

    def _move_by_rounding(self, sample: Sample, step: float) -> tuple[str, float]:
        """The body is a product-limit estimate, which is right at the rounded times."""
        return "", 0.0

    def _in_frames(self, period: float) -> Self:
        threshold = self.threshold_
        if isinstance(self._result, TailFit):
            threshold = period * np.floor(threshold / period + 0.05)
        return super()._in_frames(period)._with_options(threshold=threshold)

    def _choose_threshold(self, sample: Sample, unit: float, period: float | None) -> float:
        """`unit` is how much longer these rows are than those of covariates zero."""
        if self.threshold is None:
            q = check_number("threshold_quantile", self.threshold_quantile, 0, 1, closed="left")
            return threshold_at(sample, q, period)
        threshold = check_number("threshold", self.threshold, closed="left")
        if period and count_steps(np.array(threshold), period, rounding_tolerance(threshold))[1]:
            raise ValueError(
                f"threshold={threshold:g} falls inside a frame. Use a multiple of "
                f"resolution={period:g}."
            )
        return threshold * unit

    def _completed(self, sample: Sample) -> Sample:
        """The rows with exact times where the fit needed them."""
        imputation = self._imputation(sample := self._whole(sample))
        if imputation is None:
            return sample
        return imputation.completed(self._result.distribution(imputation.part.X))

    def _likelihood(self, sample: Sample) -> Objective:
        sample, fit, period = self._completed(sample), self._result, self._period()
        if isinstance(fit, StretchedFit):
            sample, period = rescaled(sample, np.log(fit.factor(sample.X))), None
        model, rows = self._excesses(sample, self._base().threshold, period)
        return model.restore(rows, self._parametric_fit())

    def _parametric_fit(self) -> FamilyFit:
        return self._base().excess

    def _findings(self, sample: Sample, solved: object) -> dict[str, Finding]:
        findings, excess = super()._findings(sample, solved), self._parametric_fit()
        if excess.vcov is None:
            return findings
        objective, variables = self._likelihood(sample), main_variables(self)
        rows = objective.sample.without_places()  # Its durations no longer begin at `start`.
        return check_family(objective, excess.point, rows, variables, onsets=False) | findings

    def _profile(self, sample: Sample) -> TailProfile:
        objective, fit = self._likelihood(sample), self._result
        if isinstance(fit, TailFit):
            return TailProfile(objective, fit)
        return StretchedProfile(
            objective, fit, self._ranks(self._completed(sample), self.covariance)
        )

    def _excesses(
        self, sample: Sample, threshold: float, period: float | None
    ) -> tuple[ExcessModel, Sample]:
        check_choice("intervals", self.intervals, ("all", "first", "first_exceedance"))
        sampling = self._sampling()
        model = self._model(sample, sampling_model(period, Onsets(sampling.onsets.rate)))
        if self.intervals == "first":
            sample = sample.first_in_window()
        tail = sample.take(sample.exceeds(threshold))
        if self.intervals == "first_exceedance":
            tail = tail.first_in_window()
        tail = tail.take(sampling.uses(tail))
        count = max(len(tail), tail.weight.sum())
        if count < (MIN_EXCEEDANCES if self.shape is None else 1) or not tail.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate from too few exceedances: {len(tail)} of "
                f"{len(sample)} sample(s) exceed the threshold {threshold:g}, and "
                f"{tail.ended.sum()} of those end in view. Lower the threshold."
            )
        return model, excesses(tail, threshold, period)

    def _model(self, sample: Sample, sampling: SamplingModel) -> ExcessModel:
        shape, effects = self.shape, read_effects(self, self)
        effects = effects if sample.X is not None else effects._replace(names=())
        needs_mean = bool(self._sampling().needs_mean(sample).any())
        if shape is not None:
            shape = GeneralizedPareto._check_shape(shape)
            if effects.shaped:
                raise ValueError(f"shape={shape:g} leaves shape_features nothing. Give only one.")
            if needs_mean and shape >= 1:
                raise ValueError(
                    f"shape={shape:g} gives a distribution with no mean, but the lc and dc rows "
                    "need one. Use a shape in [-1, 1), or fit only the nc and rc rows."
                )
        # Effects on the shape must mean the same whether or not a fold has running rows.
        family = GeneralizedPareto if needs_mean and not effects.shaped else UncappedPareto()
        return ExcessModel(family, sampling, effects, shape, self._near)

    @property
    def scale_(self) -> float:
        """The scale of the excesses, where all covariates are zero."""
        return float(self.params_["scale"])

    @property
    def shape_(self) -> float:
        """The shape of the excesses, where all covariates are zero."""
        return float(cast(GeneralizedPareto, self._base().excess.distribution(None)).shape)

    @property
    def shape_coef_(self) -> Array:
        """The effect of each of `shape_features` on the log of one plus the shape."""
        return self._base().excess.shape_coef

    @property
    def tail_probability_(self) -> float:
        """The probability of exceeding the threshold, where all covariates are zero."""
        return float(np.exp(self._base().log_tail_probability(None)))

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` for the excesses, `tail_probability` and the body's slopes."""
        top, fit = super().summary(confidence), self._base()
        parts = [
            top,
            wald_table(
                ["tail_probability"], ["logit"], *self._result.logit_tail_probability(), confidence
            ),
        ]
        if len(slopes := fit.body.coef):
            names = [f"body:{name}" for name in self._feature_names()]
            variance = fit.body.vcov.variance_of(np.eye(len(names)))
            parts.append(wald_table(names, ["identity"] * len(names), slopes, variance, confidence))
        return label_covariance(pd.concat(parts), self.covariance_type_, top.attrs.get("note", ""))
