"""Pointwise confidence bands for a fitted distribution's curves and mean, as tables."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from sklearn_window._engine.bands import mean_limits_of, quantile_limits_of, survival_limits_of
from sklearn_window._estimator.duration import by_row
from sklearn_window._estimator.protocol import FitsDistribution
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window._tools.models import unwrap_distribution

NO_MEAN = (
    "The fitted distribution has no mean, or the data do not reach far enough to give one. "
    "Use quantile_band, or average_prediction with a horizon."
)


def _read(
    model: Model, X: Rows, confidence: float, state: Hashable
) -> tuple[FitsDistribution, Array | None, Rows]:
    normal_quantile(confidence)
    estimator, inner = unwrap_distribution(model, X, state)
    return estimator, estimator._read_rows(inner), inner


def _warn(estimator: FitsDistribution, X: Array | None, times: Array | None) -> None:
    """`times` are times x rows of `X`, or one column for all rows. None stands for the mean."""
    estimator._warn_failed_checks()
    estimator._warn_extrapolation(X, times)


def _table(X: Rows, inner: Rows, band: Array, at: pd.Index | None) -> pd.DataFrame:
    estimate, lower, upper = (by_row(inner, part) for part in band)
    index = X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(len(estimate))
    if at is not None:
        index = at if X is None else pd.MultiIndex.from_product([index, at], names=["row", at.name])
    columns = {"estimate": estimate, "lower": lower, "upper": upper}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)


@warn_once()
def survival_band(
    model: Model, X: Rows = None, *, times: Column, confidence: float = 0.95, state: Hashable = None
) -> pd.DataFrame:
    """The probability of lasting longer than each of `times`, with pointwise confidence intervals.

    The confidence limits use the fit's own covariance and degrees of freedom. They are symmetric in
    the log cumulative hazard, so they stay in [0, 1]. Above a tail's threshold they follow its
    profile likelihood. The uncertainty of a search's choice is not included.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array, optional
        The covariates of the distributions wanted.
    times : float or array
    confidence : float, default 0.95
    state : label, optional
        The state to describe, if the model has several.

    Returns
    -------
    DataFrame
        `estimate lower upper` by time, or by row of `X` and time.

    See Also
    --------
    quantile_band, mean_band
    bootstrap : For estimators with no standard errors of their own.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.inference.survival_band(sw.WindowWeibull().fit(y), times=[1, 2]).round(1)
          estimate  lower  upper
    time
    1          0.4    0.4    0.4
    2          0.1    0.1    0.1
    """
    estimator, covariates, inner = _read(model, X, confidence, state)
    fit, at = estimator._distribution_fit(), np.ravel(times)
    fit.distribution(None).sf(at[:, None])  # This raises for times that are not numbers.
    order = np.argsort(at)
    with np.errstate(all="ignore"):
        band = survival_limits_of(fit, covariates, at[order, None], confidence)
    _warn(estimator, covariates, at[:, None].astype(float))
    return _table(X, inner, band[:, np.argsort(order)], pd.Index(at, name="time"))


@warn_once()
def quantile_band(
    model: Model, X: Rows = None, *, q: Column, confidence: float = 0.95, state: Hashable = None
) -> pd.DataFrame:
    """The durations by which the proportions `q` have ended, with pointwise confidence intervals.

    The confidence limits use the fit's own covariance and degrees of freedom, and are symmetric on
    the log scale. Above a tail's threshold they follow its profile likelihood, and so reach further
    up than down. Where the distribution is a step function they are the times at which the survival
    band crosses `1 - q`, and the upper one is `inf` if it never does.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array, optional
        The covariates of the distributions wanted.
    q : float or array
        Probabilities in [0, 1].
    confidence : float, default 0.95
    state : label, optional
        The state to describe, if the model has several.

    Returns
    -------
    DataFrame
        `estimate lower upper` by `q`, or by row of `X` and `q`.

    See Also
    --------
    survival_band, mean_band
    profile_interval : The profile likelihood interval of a family's quantile.

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.inference.quantile_band(sw.WindowWeibull().fit(y), q=0.99).round(1)
          estimate  lower  upper
    q
    0.99       3.0    2.9    3.1
    """
    estimator, covariates, inner = _read(model, X, confidence, state)
    fit, q = estimator._distribution_fit(), np.ravel(q)
    with np.errstate(all="ignore"):
        band = quantile_limits_of(fit, covariates, q[:, None], confidence)
    _warn(estimator, covariates, band[0])
    return _table(X, inner, band, pd.Index(q, name="q"))


@warn_once()
def mean_band(
    model: Model, X: Rows = None, *, confidence: float = 0.95, state: Hashable = None
) -> pd.DataFrame:
    """The mean duration, with its confidence interval.

    The confidence limits use the fit's own covariance and degrees of freedom, and are symmetric on
    the log scale. A tail's follow its profile likelihood, and the upper one is `inf` if the data
    allow a shape of 1.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array, optional
        The covariates of the distributions wanted.
    confidence : float, default 0.95
    state : label, optional
        The state to describe, if the model has several.

    Returns
    -------
    DataFrame
        `estimate lower upper`: one row, or one for each row of `X`.

    See Also
    --------
    survival_band, quantile_band

    References
    ----------
    Bell, R. M. and McCaffrey, D. F. (2002). Bias reduction in standard errors for linear regression
    with multi-stage samples. Survey Methodology 28.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_windows(sw.distributions.Weibull(1.4), random_state=0)
    >>> sw.inference.mean_band(sw.WindowWeibull().fit(y)).round(1)
       estimate  lower  upper
    0       0.9    0.9    0.9
    """
    estimator, covariates, inner = _read(model, X, confidence, state)
    with np.errstate(all="ignore"):
        band = mean_limits_of(estimator._distribution_fit(), covariates, confidence)
    _warn(estimator, covariates, None)
    if not np.isfinite(band[0]).all():
        warn(NO_MEAN)
    return _table(X, inner, band, None)
