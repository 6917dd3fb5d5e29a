"""The body and the excesses as one law."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.covariance import Spread
from sklearn_window._engine.families.fit import FamilyFit
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.tail.body import BodyFit
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step


@dataclass(frozen=True, eq=False)
class TailFit(Result):
    threshold: float
    excess: FamilyFit
    body: BodyFit
    joints: Array

    @property
    def estimates(self) -> Estimates:
        return self.excess.estimates

    def law(self, X: Array | None) -> Step:
        body, tail = self.body, self.excess.law(X)
        return Step(
            body.knots, body.log_survival, joints=self.joints, tail=tail, power=body.risk(X)
        )

    def log_share(self, X: Array | None) -> Array:
        """Log of the chance of exceeding the threshold."""
        return self.body.log_survival[-1] * self.body.risk(X)

    def hazard_spread(self, X: Array | None, times: Array) -> Spread:
        above = self.excess.hazard_spread(X, np.maximum(times - self.threshold, 0.0))
        return Spread(self.body.hazard_variance(X, self.law(None)._piece(times)) + above.variance)

    def body_estimates(self) -> tuple[Array, Spread]:
        """The logit of the chance of exceeding the threshold, then the body's slopes."""
        log_share, logit, variance = self.log_share(None), np.inf, 0.0
        if log_share < 0:
            with np.errstate(over="ignore", divide="ignore"):
                rest = -np.expm1(log_share)
                variance = self.body.hazard_variance(None, np.array([[-1]]))[0, 0] / rest / rest
                logit = float(log_share - np.log(rest))
        spread = Spread(np.append(variance, self.body.covariance.diagonal()))
        return np.append(logit, self.body.coef), spread


def join(
    body: BodyFit, excess: FamilyFit, threshold: float, joints: Array, period: float | None
) -> TailFit:
    if period and threshold > 0:
        # Frames see the survival averaged over a frame; take the tail's first frame out.
        law = excess.law(excess.center[None])
        average = np.ravel(law.mean() * -np.expm1(law.residual_logsf(period)))[0] / period
        levels = body.log_survival.copy()
        levels[-1] = min(levels[-1] - np.log(average), levels[-2])
        body = replace(body, log_survival=levels)
    return TailFit(threshold, excess, body, joints)
