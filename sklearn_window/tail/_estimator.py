"""A generalised Pareto tail on a Kaplan-Meier body."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.scheme import require_variety
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._engine.tail.body import censor_at
from sklearn_window._engine.tail.excess import ExcessScheme, excesses
from sklearn_window._engine.tail.fit import TailFit, fit_tail
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.family import name_family_fit
from sklearn_window._estimator.wald import WaldSummary, label_covariance, wald_table
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import count_steps, slack_of
from sklearn_window.distributions import GeneralizedPareto
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import checked_lifetimes, refuse

_MIN_EXCEEDANCES = 5


def _below_ties(sample: Sample, share: float) -> float:
    """The highest length that enough ended rows exceed, for a quantile that nothing exceeds."""
    lengths, ended = sample.total, np.sort(sample.total[sample.ended])
    enough = ended[-_MIN_EXCEEDANCES] if len(ended) >= _MIN_EXCEEDANCES else 0.0
    lower = lengths[lengths + sample.slack < enough]
    if not len(lower):
        return float(lengths.max())
    doubt(
        f"threshold_quantile={share:g} falls on the longest length, {lengths.max():g}, which many "
        f"rows share, so the threshold is {lower.max():g} instead. Choose one with threshold=."
    )
    return float(lower.max())


class WindowGPDTail(WaldSummary, DurationEstimator):
    """A whole law whose excesses over a threshold are generalised Pareto.

    Up to the threshold it is the Kaplan-Meier estimate from all rows of known age (nc and rc,
    as a rule), whichever rows the tail uses. Covariates act twice: above the threshold they
    multiply the scale by `exp(X @ coef_)`, and below it the hazard by `exp(X @ body_coef_)`.

    `summary()` has a row for `tail_probability` and, with covariates, rows `body:<name>`.

    Parameters
    ----------
    threshold : float, optional
        Rows strictly longer than this form the tail. Five are needed, or one that ends if
        `shape` is given.
    threshold_quantile : float, default 0.9
        Without `threshold`, this quantile of the observed lengths is used. If ties put it on the
        longest length, a lower one is taken, with a warning.
    shape : float, optional
        Fix the shape in [-1, 1); 0 is an exponential tail. It is then not among `params_`.
    intervals : {"all", "first", "first_exceedance"}, default "all"
        Which rows of each window the tail is fitted to.
    covariance, resolution
        As in `WindowWeibull`. With `resolution`, the threshold must be a whole number of frames.

    Attributes
    ----------
    threshold_ : float
    tail_probability_ : float
        The chance of exceeding the threshold, where all covariates are zero.
    n_exceedances_ : int
    body_coef_ : ndarray
    coef_, log_likelihood_, aic_, bic_, counts_, covariance_type_, converged_
        As in `WindowWeibull`, for the excesses. So `aic_` cannot compare thresholds; `score` can.
    """

    _family = GeneralizedPareto
    _result: TailFit
    converged_: bool

    def __init__(
        self,
        threshold: float | None = None,
        threshold_quantile: float = 0.9,
        shape: float | None = None,
        *,
        intervals: str = "all",
        covariance: str = "auto",
        resolution: float | str | None = None,
    ) -> None:
        self.threshold = threshold
        self.threshold_quantile = threshold_quantile
        self.shape = shape
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution

    def _fit(self, sample: Sample) -> None:
        if self.shape is None:
            require_variety(sample)
        self.threshold_ = threshold = self._choose_threshold(sample)
        remedy = "Bands must lie above the threshold. For others use WindowNPMLE."
        banded = sample.banded & ~sample.exceeds(threshold)
        refuse(sample, banded, "duration_upper", sample.upper, remedy)
        numbered = replace(sample, labels=np.arange(len(sample)))
        above = self._problem(numbered)
        below = censor_at(numbered.without_places(), threshold, above.period)
        ranked = checked_lifetimes(replace(below, labels=sample.labels[below.labels]))
        self._result = fit = fit_tail(sample, above, (below, ranked), threshold, self.covariance)
        name_family_fit(self, fit.excess, above.sample)
        self.body_coef_, self.converged_ = fit.body.coef, self.converged_ and fit.body.converged
        self.n_exceedances_ = sum(self.counts_.values())

    def _in_frames(self, period: float) -> dict[str, object]:
        threshold = period * np.floor(self.threshold_ / period + 0.05)
        return super()._in_frames(period) | {"threshold": threshold}

    def _choose_threshold(self, sample: Sample) -> float:
        period = self._period()
        if self.threshold is None:
            share = check_number("threshold_quantile", self.threshold_quantile, 0, 1, closed="left")
            found = weighted_quantile(sample.total, sample.weight, share, interpolate=not period)
            threshold = float(found)
            return threshold if sample.exceeds(threshold).any() else _below_ties(sample, share)
        threshold = check_number("threshold", self.threshold, closed="left")
        if period and count_steps(np.array(threshold), period, slack_of(threshold))[1]:
            raise ValueError(
                f"threshold={threshold:g} falls inside a frame. Use a multiple of "
                f"resolution={period:g}."
            )
        return threshold

    def _problem(self, sample: Sample) -> Problem:
        check_choice("intervals", self.intervals, ("all", "first", "first_exceedance"))
        threshold = self.threshold_
        if self.intervals == "first":
            sample = sample.first_in_window()
        tail = sample.take(sample.exceeds(threshold))
        if self.intervals == "first_exceedance":
            tail = tail.first_in_window()
        count = max(len(tail), tail.weight.sum())
        needed = _MIN_EXCEEDANCES if self.shape is None else 1
        if count < needed or not tail.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate from too few exceedances: {len(tail)} of "
                f"{len(sample)} sample(s) exceed the threshold {threshold:g}, and "
                f"{tail.ended.sum()} of those end in view. Lower the threshold."
            )
        shape = None if self.shape is None else GeneralizedPareto._check_shape(self.shape)
        period, rows = self._period(), excesses(tail, threshold)
        return Problem(ExcessScheme(shape, period), rows, period, self._feature_names())

    @property
    def scale_(self) -> float:
        """The scale of the excesses, where all covariates are zero."""
        check_is_fitted(self)
        return float(np.exp(self._result.excess.log_scale(None)))

    @property
    def shape_(self) -> float:
        """The shape of the excesses."""
        check_is_fitted(self)
        return float(self._result.excess.shapes[0])

    @property
    def tail_probability_(self) -> float:
        """The chance of exceeding the threshold, where all covariates are zero."""
        check_is_fitted(self)
        return float(np.exp(self._result.log_share(None)))

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` for the excesses, `tail_probability` and the body's slopes."""
        top, fit = super().summary(confidence), self._result
        names, slopes = [f"body:{name}" for name in self._feature_names()], fit.body.coef
        parts = [
            top,
            wald_table(["tail_probability"], ["logit"], *fit.share_estimate(), confidence),
        ]
        if names:
            spread = fit.body.errors.spread(np.eye(len(names)))
            parts.append(wald_table(names, ["identity"] * len(names), slopes, spread, confidence))
        return label_covariance(pd.concat(parts), self.covariance_type_, fit.estimates.errors.note)
