"""A generalised Pareto tail on a Kaplan-Meier body."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.confidence import warn_singleton_effects
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.strategy import require_variety
from sklearn_window._engine.pieces import joined
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.tail.body import censor_at
from sklearn_window._engine.tail.excess import ExcessStrategy, excesses
from sklearn_window._engine.tail.fit import TailFit, fit_tail
from sklearn_window._engine.tail.profile import TailProfile
from sklearn_window._engine.tail.ranks import fit_stretch, shrunk
from sklearn_window._engine.tail.stretched import StretchedFit
from sklearn_window._engine.tail.thresholds import (
    MIN_EXCEEDANCES,
    threshold_at,
    warn_uneven_threshold,
)
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import name_family_fit, read_effects
from sklearn_window._estimator.wald import WaldSummary, label_covariance, wald_table
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import count_steps, rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.distributions import GeneralizedPareto
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse, refuse_bands


@documented
class WindowGPDTail(WaldSummary, DurationEstimator):
    """A whole distribution whose excesses over a threshold are generalised Pareto.

    Up to the threshold it is the Kaplan-Meier estimate from all rows of known age (nc and rc,
    as a rule), whichever rows the tail uses. The shape lies between -1 and 1 if a row is running,
    since such a row needs a mean. Otherwise it has no upper bound.

    Parameters
    ----------
    threshold : float, optional
        Rows strictly longer than this form the tail. Five are needed, or one that ends if
        `shape` is given. With `resolution`, it must be a whole number of frames.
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
        threshold is far from the tail for some rows. "scale" stretches the whole distribution,
        threshold included, by `exp(X @ coef_)`, whose slopes come from the ranks of all rows.
        `threshold` then holds where all covariates are zero. It needs exact times.
    shape_features : list of names or positions, optional
        With "split", covariates that act on the shape too: `1 + shape` is multiplied by
        `exp(x @ shape_coef_)`. Their effects are reported as `shape:<name>`.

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
    converged_ : bool

    See Also
    --------
    sklearn_window.inference.quantile_band : Limits for far quantiles, by the profile likelihood.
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
    ) -> None:
        self.threshold = threshold
        self.threshold_quantile = threshold_quantile
        self.shape = shape
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution
        self.covariates = covariates
        self.shape_features = shape_features

    def _fit(self, sample: Sample) -> None:
        check_choice("covariates", self.covariates, ("split", "scale"))
        sample = joined(sample)
        if self.shape is None:
            require_variety(sample)
        if self.covariates == "split" or sample.X is None:
            self._result, _ = self._fit_parts(sample, self._choose_threshold(sample, 1.0))
            self.threshold_ = self._result.threshold
        else:
            self._fit_stretched(sample, sample.X)

    def _fit_parts(self, sample: Sample, threshold: float) -> tuple[TailFit, Sample]:
        """The fit, and its excesses, which are labelled by their place in `sample`."""
        remedy = "Bands must lie above the threshold. For others use WindowNPMLE."
        banded = sample.banded & ~sample.exceeds(threshold)
        refuse(sample, banded, "duration_upper", sample.upper, remedy)
        numbered = replace(sample, labels=np.arange(len(sample), dtype=np.int32))
        above = self._excesses(numbered, threshold)
        below = censor_at(numbered.without_places(), threshold, self._period())
        ranked = checked_lifetimes(replace(below, labels=sample.labels[below.labels]))
        fit = fit_tail(sample, above, (below, ranked), threshold, self.covariance)
        name_family_fit(self, fit.excess, above.sample)
        self.body_coef_, self.converged_ = fit.body.coef, self.converged_ and fit.body.converged
        self.n_exceedances_ = sum(self.counts_.values())
        return fit, above.sample

    def _fit_stretched(self, sample: Sample, X: Array) -> None:
        remedy = "covariates='scale' needs exact times. Use covariates='split', or a family."
        refuse_bands(sample, remedy)
        if self._period():
            raise ValueError(f"resolution={self.resolution:g} counts frames, but {remedy}")
        if read_effects(self).shaped:
            raise ValueError(
                "covariates='scale' gives all rows one shape. Leave shape_features out, or use "
                "covariates='split'."
            )
        names = self._feature_names()
        center, coef, vcov = fit_stretch(sample, names, self.covariance)
        log_factor = (X - center) @ coef
        rows = shrunk(sample, log_factor)
        with np.errstate(over="ignore"):
            unit = float(np.exp(center @ coef))
        base, above = self._fit_parts(rows, self._choose_threshold(rows, unit))
        ended = above.weight * above.ended
        pivot = ended @ X[above.labels] / ended.sum()
        self._result = fit = StretchedFit(base, center, coef, vcov, pivot, names)
        self.coef_, self.threshold_ = coef, base.threshold * float(fit.factor(None))
        self.covariance_type_ = fit.estimates.vcov.kind
        value = self.log_likelihood_ - ended @ log_factor[above.labels]
        self._name_likelihood(value, self.n_exceedances_, len(fit.estimates.names))
        warn_singleton_effects(fit.estimates)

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
        if sample.X is not None and isinstance(self._result, TailFit):
            warn_uneven_threshold(self._result.body, sample.X)

    def _move_in_frames(self, frames: Sample, period: float) -> tuple[str, float]:
        if isinstance(self._result, TailFit):
            return super()._move_in_frames(frames, period)
        with collect_warnings():  # Only "split" reads frames, so it stands in.
            split = self._blank().set_params(covariates="split", threshold=self._base().threshold)
            return split._refit(frames)._move_in_frames(frames, period)

    def _in_frames(self, period: float) -> dict[str, object]:
        threshold = period * np.floor(self.threshold_ / period + 0.05)
        return super()._in_frames(period) | {"threshold": threshold}

    def _choose_threshold(self, sample: Sample, unit: float) -> float:
        """`unit` is how much longer these rows are than those of covariates zero."""
        period = self._period()
        if self.threshold is None:
            share = check_number("threshold_quantile", self.threshold_quantile, 0, 1, closed="left")
            return threshold_at(sample, share, period)
        threshold = check_number("threshold", self.threshold, closed="left")
        if period and count_steps(np.array(threshold), period, rounding_tolerance(threshold))[1]:
            raise ValueError(
                f"threshold={threshold:g} falls inside a frame. Use a multiple of "
                f"resolution={period:g}."
            )
        return threshold * unit

    def _problem(self, sample: Sample) -> Problem:
        sample, fit = joined(sample), self._result
        if isinstance(fit, StretchedFit):
            sample = shrunk(sample, np.log(fit.factor(sample.X)))
        return self._excesses(sample, self._base().threshold)

    def _profile(self, sample: Sample) -> TailProfile:
        if isinstance(self._result, StretchedFit):
            raise ValueError(
                "With covariates='scale' the slopes come from ranks, which have no likelihood to "
                "profile. Use quantile_band, which follows the profile of the tail, or bootstrap."
            )
        return TailProfile(self._problem(sample), self._result)

    def _excesses(self, sample: Sample, threshold: float) -> Problem:
        check_choice("intervals", self.intervals, ("all", "first", "first_exceedance"))
        strategy = self._strategy(needs_mean=bool(sample.running.any()))
        if self.intervals == "first":
            sample = sample.first_in_window()
        tail = sample.take(sample.exceeds(threshold))
        if self.intervals == "first_exceedance":
            tail = tail.first_in_window()
        count = max(len(tail), tail.weight.sum())
        if count < (MIN_EXCEEDANCES if self.shape is None else 1) or not tail.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate from too few exceedances: {len(tail)} of "
                f"{len(sample)} sample(s) exceed the threshold {threshold:g}, and "
                f"{tail.ended.sum()} of those end in view. Lower the threshold."
            )
        names = [] if sample.X is None else self._feature_names()
        return Problem(strategy, excesses(tail, threshold), sampling_model(self._period()), names)

    def _strategy(self, needs_mean: bool) -> ExcessStrategy:
        shape, effects = self.shape, read_effects(self)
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
        strategy = ExcessStrategy(shape, capped=needs_mean and not effects.shaped)
        strategy.effects, strategy.near = effects, self._near
        return strategy

    @property
    def scale_(self) -> float:
        """The scale of the excesses, where all covariates are zero."""
        return float(self.params_["scale"])

    @property
    def shape_(self) -> float:
        """The shape of the excesses, where all covariates are zero."""
        return float(self._base().excess.linked(None).shapes[0])

    @property
    def shape_coef_(self) -> Array:
        """The effect of each of `shape_features` on the log of one plus the shape."""
        return self._base().excess.shape_coef

    @property
    def tail_probability_(self) -> float:
        """The probability of exceeding the threshold, where all covariates are zero."""
        return float(np.exp(self._base().log_share(None)))

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` for the excesses, `tail_probability` and the body's slopes."""
        top, fit = super().summary(confidence), self._base()
        parts = [
            top,
            wald_table(["tail_probability"], ["logit"], *fit.share_estimate(), confidence),
        ]
        if len(slopes := fit.body.coef):
            names = [f"body:{name}" for name in self._feature_names()]
            spread = fit.body.vcov.variance_of(np.eye(len(names)))
            parts.append(wald_table(names, ["identity"] * len(names), slopes, spread, confidence))
        return label_covariance(pd.concat(parts), self.covariance_type_, top.attrs.get("note", ""))
