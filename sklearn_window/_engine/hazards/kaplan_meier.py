"""A product-limit curve with its errors, as a result."""

from dataclasses import dataclass

import numpy as np

from sklearn_window._engine.blocks import Blocks
from sklearn_window._engine.covariance import Spread
from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.hazards.curve_errors import curve_errors, mean_factors
from sklearn_window._engine.hazards.product_limit import ProductLimit, at_knots
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step


@dataclass(frozen=True, eq=False)
class ProductLimitFit(CurveFit):
    variance: Array  # Of the cumulative hazard, by knot.
    times: Array
    at_risk: Array
    events: Array
    freedom: Array | None = None  # By knot.
    mean_error: tuple[float, float] | None = None  # The log mean's variance and freedom.
    kind: str = ""
    note: str = ""

    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        knot, freedom = self.curve._piece(times), self.freedom
        return Spread(self.variance[knot], lambda: np.inf if freedom is None else freedom[knot])

    def log_mean_spread(self, X: Array | None) -> Spread:
        if self.mean_error is None:
            return super().log_mean_spread(X)
        variance, freedom = self.mean_error
        return Spread(np.array([variance]), lambda: freedom)


def fit_errors(curve: ProductLimit, law: Step, blocks: Blocks, covariance: str) -> ProductLimitFit:
    factors = mean_factors(law.knots, law.log_survival, 0.0, len(curve.times))
    errors, count = curve_errors(covariance, curve, blocks, factors), len(law.knots)
    return ProductLimitFit(
        law,
        at_knots(errors.variance, count),
        curve.times,
        curve.at_risk,
        curve.events,
        None if errors.freedom is None else at_knots(errors.freedom, count, np.inf),
        (float(errors.sum_variance), float(errors.sum_freedom)),
        errors.kind,
        blocks.note,
    )
