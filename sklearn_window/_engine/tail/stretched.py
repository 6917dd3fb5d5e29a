"""An accelerated failure time model whose baseline, threshold included, is a tail fit."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sklearn_window._engine.confidence import Estimates, margin_of_error
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Distribution, Index


class Stretched(Distribution):
    """The distribution of `factor` times another duration, with one factor for each row."""

    def __init__(self, dist: Distribution, factor: Array) -> None:
        self.dist, self.factor = dist, np.asarray(factor)

    def __repr__(self) -> str:
        return f"<{self.dist!r}, rescaled>"

    @property
    def _rows(self) -> tuple[int, ...]:
        return self.factor.shape

    def __getitem__(self, rows: Index) -> Self:
        return type(self)(self.dist, self.factor[rows]) if self._rows else self

    def smoothed(self) -> "Stretched":
        return Stretched(self.dist.smoothed(), self.factor)

    def _logsf(self, t: Array) -> Array:
        return self.dist._logsf(t / self.factor)

    def _logpdf(self, t: Array) -> Array:
        return self.dist._logpdf(t / self.factor) - np.log(self.factor)

    def _residual_logsf(self, t: Array) -> Array:
        return self.dist._residual_logsf(t / self.factor)

    def _logmean(self) -> Array:
        return self.dist._logmean() + np.log(self.factor)

    def _log_moment(self, order: int) -> Array:
        return self.dist._log_moment(order) + order * np.log(self.factor)

    def _log_band(self, low: Array, width: Array) -> Array:
        return self.dist._log_band(low / self.factor, width / self.factor) + np.log(self.factor)

    def _time_at(self, logsf: Array) -> Array:
        return self.dist._time_at(logsf) * self.factor


@dataclass(frozen=True, eq=False)
class StretchedFit(Result):
    """`base` is the fit at the covariates `center`."""

    base: TailFit
    center: Array
    coef: Array
    vcov: Covariance  # Of the slopes.
    pivot: Array  # The covariates of a typical excess, where errors in the slopes have no effect.
    features: list[str]

    @property
    def excess(self) -> FamilyFit:
        return self.base.excess

    def factor(self, X: Array | None) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(((0.0 if X is None else X) - self.center) @ self.coef)

    def distribution(self, X: Array | None) -> Stretched:
        return Stretched(self.base.distribution(None), self.factor(X))

    def factor_variance(self, X: Array | None) -> Variance:
        """Of the log factor, by row."""
        return self.vcov.variance_of(np.atleast_2d((0.0 if X is None else X) - self.pivot))

    def hazard_slope(self, times: Array) -> Array:
        """Of the base's cumulative hazard in the log of time."""
        return np.nan_to_num(times * self.base.distribution(None).hazard(times))

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        own, factor = times / np.atleast_1d(self.factor(X)), self.factor_variance(X)
        moved = Variance(self.hazard_slope(own) ** 2 * factor.value, factor.dof)
        return self.base.hazard_variance(None, own).plus(moved)

    def log_mean_variance(self, X: Array | None) -> Variance:
        return self.base.log_mean_variance(None).plus(self.factor_variance(X))

    def survival_band(self, X: Array | None, times: Array, confidence: float) -> Array:
        own = times / np.atleast_1d(self.factor(X))
        hazards = -np.log(self.base.survival_band(None, own, confidence))[[0, 2, 1]]
        margin = margin_of_error(self.factor_variance(X), confidence)
        return np.exp(-_widened(hazards, margin * self.hazard_slope(own) / hazards[0]))[[0, 2, 1]]

    def quantile_band(self, X: Array | None, q: Array, confidence: float) -> Array:
        band = self.base.quantile_band(None, q, confidence) * self.factor(X)
        return _widened(band, margin_of_error(self.factor_variance(X), confidence))

    def mean_band(self, X: Array | None, confidence: float) -> Array:
        band = self.base.mean_band(None, confidence) * self.factor(X)
        return _widened(band, margin_of_error(self.factor_variance(X), confidence))

    @property
    def _threshold_in_scales(self) -> float:
        return float(self.base.threshold / np.exp(self.excess.log_scale(None)))

    @property
    def scale_contrast(self) -> Array:
        """The gradient of the log scale in the slopes, at covariates zero and the same threshold.

        A tail that is longer by some factor has `scale - shape * threshold` larger by that factor.
        """
        return -self.pivot * (1 - self.excess.shapes[0] * self._threshold_in_scales)

    def logit_tail_probability(self) -> tuple[Array, Variance]:
        """At covariates zero, where the slopes' error moves the distribution past the threshold."""
        logit, variance = self.base.logit_tail_probability()
        slope = self._threshold_in_scales * (1 + np.exp(np.nan_to_num(logit, posinf=0.0)))
        factor = self.factor_variance(None)
        return logit, variance.plus(Variance(slope**2 * factor.value, factor.dof))

    @property
    def estimates(self) -> Estimates:
        own, count = self.base.estimates, len(self.coef)
        scale, size = own.names.index("scale"), len(own.names)
        values, by_slopes = np.append(own.values, self.coef), np.eye(size + count)[:, size:]
        values[scale] -= self.center @ self.coef
        by_slopes[scale] = self.scale_contrast
        vcov = self.vcov.through(by_slopes)
        if self.excess.vcov is None:
            unknown = np.diag(np.append(np.full(size, np.inf), np.zeros(count)))
            vcov = replace(vcov, covariance=vcov.covariance + unknown)
        else:
            vcov = own.vcov.through(np.eye(size + count)[:, :size]).plus(vcov)
        return Estimates(own.names + self.features, own.links + ["identity"] * count, values, vcov)


def _widened(band: Array, margin: Array) -> Array:
    """A band of positive values, with the `margin` of an independent error in their log."""
    away = np.hypot(np.log(band[1:] / band[0]), margin)
    limits = band[0] * np.exp([-away[0], away[1]])
    return np.concatenate([band[:1], np.where(np.isnan(limits), band[1:], limits)])
