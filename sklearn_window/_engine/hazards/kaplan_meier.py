"""A product-limit curve with its standard errors, as a result."""

from dataclasses import dataclass

import numpy as np

from sklearn_window._engine.bands import step_quantiles
from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.hazards.curve_errors import curve_covariance, mean_factors
from sklearn_window._engine.hazards.product_limit import ProductLimit, at_knots
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step


@dataclass(frozen=True, eq=False)
class ProductLimitFit(CurveFit):
    variance: Array  # Of the cumulative hazard, by knot.
    times: Array
    at_risk: Array
    events: Array
    dof: Array | None = None  # By knot.
    mean_error: tuple[float, float] | None = None  # The log mean's variance and its dof.
    kind: str = ""
    note: str = ""

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        knot, dof = self.curve._piece(times), self.dof
        return Variance(self.variance[knot], lambda: np.inf if dof is None else dof[knot])

    def log_mean_variance(self, X: Array | None) -> Variance:
        if self.mean_error is None:
            return super().log_mean_variance(X)
        variance, dof = self.mean_error
        return Variance(np.array([variance]), lambda: dof)

    def quantile_band(self, X: Array | None, q: Array, confidence: float) -> Array:
        return step_quantiles(self, X, q, confidence, [self.curve.knots])


def fit_covariance(
    curve: ProductLimit, dist: Step, clusters: Clusters, covariance: str
) -> ProductLimitFit:
    factors = mean_factors(dist.knots, dist.log_survival, 0.0, curve.times)
    vcov = curve_covariance(covariance, curve, clusters, factors)
    return ProductLimitFit(
        dist,
        at_knots(vcov.variance, curve.times, dist.knots),
        curve.times,
        curve.at_risk,
        curve.events,
        None if vcov.dof is None else at_knots(vcov.dof, curve.times, dist.knots, np.inf),
        (float(vcov.sum_variance), float(vcov.sum_dof)),
        vcov.kind,
        clusters.note,
    )
