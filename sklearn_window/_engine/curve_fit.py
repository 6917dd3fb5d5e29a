"""Results that are a distribution and little more."""

from dataclasses import dataclass

from sklearn_window._engine.covariance import Variance
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


def _no_covariance(statistic: str) -> ValueError:
    return ValueError(
        "This estimator has no delta-method standard errors. Use inference.bootstrap with a "
        f"statistic such as lambda fit: {statistic}."
    )


@dataclass(frozen=True, eq=False)
class WithoutCovariance(Result):
    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        raise _no_covariance("fit.distribution_.sf(times)")

    def log_mean_variance(self, X: Array | None) -> Variance:
        raise _no_covariance("fit.predict()")


@dataclass(frozen=True, eq=False)
class CurveFit(WithoutCovariance):
    """One distribution for all rows."""

    curve: PiecewiseExponential

    def distribution(self, X: Array | None) -> PiecewiseExponential:
        return self.curve
