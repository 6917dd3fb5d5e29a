"""Pointwise confidence bands for the curves of a fitted distribution.

Each function gives the estimate, the lower and the upper limit along the first axis. The second is
the times or probabilities, and the last the rows of `X`. The default is the delta method. A fit
that knows better has its own method `survival_band`, `quantile_band` or `mean_band`.
"""

from collections.abc import Iterable
from functools import partial
from typing import Protocol

import numpy as np

from sklearn_window._engine.confidence import margin_of_error, survival_limits
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.delta import DeltaMethod, log_incidence
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._rounded import RoundedUp


class _Fit(Protocol):
    def distribution(self, X: Array | None) -> Distribution: ...

    def hazard_variance(self, X: Array | None, times: Array) -> Variance: ...

    def log_mean_variance(self, X: Array | None) -> Variance: ...


def survival_limits_of(fit: _Fit, X: Array | None, times: Array, confidence: float) -> Array:
    """`times` rise along their first axis."""
    return getattr(fit, "survival_band", partial(wald_survival, fit))(X, times, confidence)


def quantile_limits_of(fit: _Fit, X: Array | None, q: Array, confidence: float) -> Array:
    """`q` is a column."""
    return getattr(fit, "quantile_band", partial(_quantiles, fit))(X, q, confidence)


def mean_limits_of(fit: _Fit, X: Array | None, confidence: float) -> Array:
    return getattr(fit, "mean_band", partial(wald_mean, fit))(X, confidence)


def wald_survival(fit: _Fit, X: Array | None, times: Array, confidence: float) -> Array:
    hazard = 0.0 - fit.distribution(X).logsf(times)
    variance = fit.hazard_variance(X, np.where((times > 0) & (times < np.inf), times, 0.0))
    limits = survival_limits(hazard, margin_of_error(variance, confidence))
    return np.array([np.exp(-hazard), *limits])


def wald_mean(fit: _Fit, X: Array | None, confidence: float) -> Array:
    estimate = np.reshape(fit.distribution(X).mean(), (1, -1))
    factor = np.exp(margin_of_error(fit.log_mean_variance(X), confidence))
    upper = np.where(np.isinf(estimate), np.inf, estimate * factor)
    return np.array([estimate, estimate / factor, upper])


def wald_quantiles(fit: _Fit, X: Array | None, q: Array, confidence: float) -> Array:
    dist = fit.distribution(X)
    estimate = dist.ppf(q)
    at = np.where(np.isfinite(estimate), estimate, 0.0)
    margin = margin_of_error(fit.hazard_variance(X, at), confidence)
    factor = np.exp(np.where(margin > 0, margin / (at * dist.hazard(at)), 0.0))
    return np.array([estimate, estimate / factor, estimate * factor])


def step_quantiles(
    fit: _Fit, X: Array | None, q: Array, confidence: float, grids: Iterable[Array]
) -> Array:
    """For a step function: the times at which the survival's confidence band crosses `1 - q`.

    They are sought on the first of `grids` that reaches far enough, or else on the last.
    """
    estimate = fit.distribution(X).ppf(q)
    for grid in grids:
        curves = wald_survival(fit, X, grid[:, None], confidence)[1:]
        if np.all(curves[:, -1] <= 1 - q.max(initial=0)):
            break
    below = curves.transpose(0, 2, 1)[:, None] <= 1 - q[..., None]
    lower, upper = np.where(below.any(axis=-1), grid[below.argmax(axis=-1)], np.inf)
    lower = np.minimum(lower, np.where(np.isnan(estimate), grid[-1], estimate))
    return np.array([estimate, lower, upper])


def _quantiles(fit: _Fit, X: Array | None, q: Array, confidence: float) -> Array:
    dist = fit.distribution(X)
    if dist._continuous:
        return wald_quantiles(fit, X, q, confidence)
    step = dist.period if isinstance(dist, RoundedUp) else 1.0
    # Every count up to a thousand, and then steps of a thousandth, as far as is needed.
    lasts = (
        np.fmin(np.max(dist.isf(left)) / step, 1e12) for left in ((1 - q.max(initial=0)) / 10, 1e-9)
    )
    grids = (
        step * np.unique(np.rint(np.expm1(np.arange(0, np.log(2 * last + 10), 1e-3))))
        for last in lasts
    )
    return step_quantiles(fit, X, q, confidence, grids)


def incidence_limits(
    fit: DeltaMethod, X: Array | None, cause: int, times: Array, confidence: float
) -> Array:
    """A cumulative incidence F. Its interval is symmetric in log(-log F), so it stays in [0, 1]."""
    level, gradient = fit.on_grid(X, log_incidence(cause), times[:, None])
    level = np.minimum(level, 0.0)
    factor = np.exp(margin_of_error(fit.variance_of(gradient), confidence) / -level)
    return np.where(level == -np.inf, 0.0, np.exp([level, level * factor, level / factor]))
