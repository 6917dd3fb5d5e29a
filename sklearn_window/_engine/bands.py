"""Pointwise confidence intervals for the curves of a fitted distribution.

Each function gives the estimate, the lower and the upper limit along the first axis. The second is
the times or shares, and the last the rows of `X`.
"""

from typing import Protocol

import numpy as np

from sklearn_window._engine.confidence import margin_of_error, survival_limits
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._engine.tail.region import Region
from sklearn_window._engine.tail.stretched import StretchedFit
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, Step


class _Fit(Protocol):
    def distribution(self, X: Array | None) -> Distribution: ...

    def hazard_variance(self, X: Array | None, times: Array) -> Variance: ...

    def log_mean_variance(self, X: Array | None) -> Variance: ...


def _profiled(fit: _Fit) -> TailFit | None:
    return fit if isinstance(fit, TailFit) and Region.applies(fit) else None


def _widened(band: Array, more: Array) -> Array:
    """A band of positive values with an independent error in their log, of half width `more`."""
    away = np.hypot(np.log(band[1:] / band[0]), more)
    limits = band[0] * np.exp([-away[0], away[1]])
    return np.concatenate([band[:1], np.where(np.isnan(limits), band[1:], limits)])


def _wald_survival(fit: _Fit, X: Array | None, times: Array, confidence: float) -> Array:
    hazard = 0.0 - fit.distribution(X).logsf(times)
    spread = fit.hazard_variance(X, np.where((times > 0) & (times < np.inf), times, 0.0))
    return np.array(
        [np.exp(-hazard), *survival_limits(hazard, margin_of_error(spread, confidence))]
    )


def survival_limits_of(fit: _Fit, X: Array | None, times: Array, confidence: float) -> Array:
    """`times` rise along their first axis."""
    if isinstance(fit, StretchedFit):
        own = times / np.atleast_1d(fit.factor(X))
        hazards = -np.log(survival_limits_of(fit.base, None, own, confidence))[[0, 2, 1]]
        more = (
            fit.hazard_slope(own) / hazards[0] * margin_of_error(fit.factor_variance(X), confidence)
        )
        return np.exp(-_widened(hazards, more))[[0, 2, 1]]
    band = _wald_survival(fit, X, times, confidence)
    if (tail := _profiled(fit)) and (far := (times > tail.threshold) & (times < np.inf)).any():
        some = far.any(axis=1)
        limits = Region(tail, X, confidence).survival(np.where(far, times, 0.0)[some])
        band[1:, some] = np.where(far[some], limits, band[1:, some])
    return band


def quantile_limits_of(fit: _Fit, X: Array | None, shares: Array, confidence: float) -> Array:
    """`shares` is a column."""
    if isinstance(fit, StretchedFit):
        band = quantile_limits_of(fit.base, None, shares, confidence) * fit.factor(X)
        return _widened(band, margin_of_error(fit.factor_variance(X), confidence))
    dist = fit.distribution(X)
    estimate = dist.ppf(shares)
    at = np.where(np.isfinite(estimate), estimate, 0.0)
    half_width = margin_of_error(fit.hazard_variance(X, at), confidence)
    factor = np.exp(np.where(half_width > 0, half_width / (at * dist.hazard(at)), 0.0))
    band = np.array([estimate, estimate / factor, estimate * factor])
    # Where the distribution has steps, a limit is the time at which the survival's limit crosses
    # the proportion.
    stepped = np.full(at.shape, not dist._continuous)
    if isinstance(dist, Step):
        stepped = ~(estimate > dist.knots[-1])
    crossed = np.array([stepped, stepped])
    if (tail := _profiled(fit)) and (far := ~stepped & (estimate < np.inf)).any():
        some = far.any(axis=1)
        band[1:, far] = Region(tail, X, confidence).quantile(shares[some], at[some])[:, far[some]]
        crossed[0] |= far & (band[1] <= tail.threshold)
    if crossed.any():
        highest = shares[crossed.any(axis=(0, 2))].max()
        for grid in _grids(dist):
            curves = _wald_survival(fit, X, grid[:, None], confidence)[1:]
            if np.all(curves[:, -1] <= 1 - highest):
                break
        for limits, curve, own in zip(band[1:], curves, crossed, strict=True):
            below = curve.T[None] <= 1 - shares[..., None]
            limits[own] = np.where(below.any(axis=2), grid[below.argmax(axis=2)], np.inf)[own]
        band[1] = np.minimum(band[1], np.where(np.isnan(estimate), grid[-1], estimate))
    return band


def mean_limits_of(fit: _Fit, X: Array | None, confidence: float) -> Array:
    if isinstance(fit, StretchedFit):
        band = mean_limits_of(fit.base, None, confidence) * fit.factor(X)
        return _widened(band, margin_of_error(fit.factor_variance(X), confidence))
    estimate = np.reshape(fit.distribution(X).mean(), (1, -1))
    if tail := _profiled(fit):
        return np.array([estimate, *Region(tail, X, confidence).mean()])
    factor = np.exp(margin_of_error(fit.log_mean_variance(X), confidence))
    return np.array(
        [estimate, estimate / factor, np.where(np.isinf(estimate), np.inf, estimate * factor)]
    )


def _grids(dist: Distribution) -> list[Array]:
    """The times at which a band of steps can cross a level, and more if those fall short."""
    if not isinstance(dist, Step):
        return [np.unique(np.rint(np.linspace(0, 2 * np.max(dist.isf(1e-9)) + 10, 5000)))]
    if dist.tail is None:
        return [dist.knots]
    excess = np.max(dist.tail.isf(0.5)) * np.geomspace(1e-4, 2e2, 500)
    return [dist.knots, np.append(dist.knots, dist.knots[-1] + excess)]
