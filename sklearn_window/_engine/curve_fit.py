"""Results that are a law and little more."""

from dataclasses import dataclass

from sklearn_window._engine.covariance import Spread
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


@dataclass(frozen=True, eq=False)
class WithoutErrors(Result):
    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        raise ValueError(
            "This estimator has no delta-method errors. Use inference.bootstrap with a "
            "statistic such as lambda fit: fit.distribution_.sf(times)."
        )


@dataclass(frozen=True, eq=False)
class CurveFit(WithoutErrors):
    """One law for all rows."""

    curve: PiecewiseExponential

    def law(self, X: Array | None) -> PiecewiseExponential:
        return self.curve
