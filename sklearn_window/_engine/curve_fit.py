"""Results that are a law and little more."""

from dataclasses import dataclass

from sklearn_window._engine.covariance import Spread
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


def _no_errors(statistic: str) -> ValueError:
    return ValueError(
        "This estimator has no delta-method errors. Use inference.bootstrap with a statistic such "
        f"as lambda fit: {statistic}."
    )


@dataclass(frozen=True, eq=False)
class WithoutErrors(Result):
    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        raise _no_errors("fit.distribution_.sf(times)")

    def log_mean_spread(self, X: Array | None) -> Spread:
        raise _no_errors("fit.predict()")


@dataclass(frozen=True, eq=False)
class CurveFit(WithoutErrors):
    """One law for all rows."""

    curve: PiecewiseExponential

    def law(self, X: Array | None) -> PiecewiseExponential:
        return self.curve
