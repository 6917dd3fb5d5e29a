"""A fitted random-effects model: its distributions, their variances, and the interval of `sd`."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtri, softmax

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, Mixture


@dataclass(frozen=True, eq=False)
class Variation(Result):
    """The precision with which the variance of the random effects is estimated.

    The subjects' own estimates vary by `sd**2 + noise`. The estimate of that sum is taken as a
    multiple of a chi-square with `count - 1` degrees of freedom, which is exact for equally many
    normal rows of known variance. Unlike an interval for log(sd), this one can reach zero.
    """

    noise: float
    count: float  # The number of equal subjects that would be as informative.

    def limits(self, sd: float, confidence: float) -> Array:
        if self.count <= 1:
            return np.array([0.0, np.inf])
        quantiles = chdtri(self.count - 1, [(1 - confidence) / 2, (1 + confidence) / 2])
        with np.errstate(divide="ignore", over="ignore"):
            total = (sd**2 + self.noise) * self.count / quantiles
        lower, upper = np.sqrt(np.maximum(total - self.noise, 0.0))
        return np.array([min(lower, sd), upper])


@dataclass(frozen=True, eq=False)
class RandomEffects(Result):
    """By subject."""

    ids: Array
    mean: Array
    sd: Array  # Of the posterior, at the estimates.
    se: Array  # Including the uncertainty of the parameters.


@dataclass(frozen=True, eq=False)
class MixedFit(Result):
    typical: FamilyFit  # At an effect of zero; it has the marginal log-likelihood.
    sd: float
    vcov: Covariance | None  # Of `(*typical.point, sd)`; None if no standard error is valid.
    estimates: Estimates
    variation: Variation
    effects: RandomEffects
    grain: float  # The standard error of a log scale that is estimated from one interval.

    def given(self, X: Array | None, effect: Array | float) -> Distribution:
        """The distribution at a known effect: one for all rows, or one for each."""
        return self.typical.distribution(X, effect)

    def nodes(self, sd: float) -> tuple[Array, Array]:
        """Equal steps in z, fine enough for the family's curves. Means draw on the upper side."""
        step = max(min(0.5, 0.3 * self.grain / sd), 0.01)
        z = step * np.arange(-np.ceil(8 / step), np.ceil(min(8 + 2 * sd, 30) / step) + 1)
        return z, softmax(-(z**2) / 2)

    def averaged(self, X: Array | None, mean: Array | float, sd: Array | float) -> Distribution:
        """The distribution over a normal effect."""
        if not np.any(sd):
            return self.given(X, mean)
        z, weights = self.nodes(float(np.max(sd)))
        return Mixture([self.given(X, mean + sd * node) for node in z], weights)

    def distribution(self, X: Array | None) -> Distribution:
        return self.averaged(X, 0.0, self.sd)

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        if self.vcov is None or not self.sd:
            return self.typical.hazard_variance(X, times)
        gradient, overall = np.zeros(()), self.distribution(X).logsf(times)
        for z, weight in zip(*self.nodes(self.sd), strict=True):
            point = np.append(self.typical.point[0] + self.sd * z, self.typical.point[1:])
            node = replace(self.typical, point=point)
            posterior = weight * np.exp(node.distribution(X).logsf(times) - overall)[..., None]
            own = np.where(posterior > 0, posterior * node.hazard_gradient(X, times), 0.0)
            gradient = gradient + np.concatenate([own, z * own[..., :1]], axis=-1)
        return self.vcov.variance_of(gradient)

    def log_mean_variance(self, X: Array | None) -> Variance:
        """The effects add `sd**2 / 2` to the log mean."""
        if self.vcov is None:
            return self.typical.log_mean_variance(X)
        own = self.typical.log_mean_gradient(X)
        return self.vcov.variance_of(np.column_stack([own, np.full(len(own), self.sd)]))
