"""The tail's parameters and quantiles, as targets of the excesses' profile likelihood."""

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit

from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.profiles import ModelProfile, family_profile
from sklearn_window._engine.profile import Target
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._helpers.typing import Array


class TailProfile(ModelProfile):
    always_adjusted = True

    def __init__(self, problem: Problem, fit: TailFit) -> None:
        super().__init__(*family_profile(problem, fit.excess), fit.estimates, fit.excess.vcov)
        self.fit = fit

    def parameter(self, name: str) -> Target:
        target, family = super().parameter(name), self.fit.excess.family
        if name != "shape":
            return target
        return Target(target.linear / target.linear[1], 1, lambda free: family._link(free)[0])

    def quantile(self, q: float, X: Array | None) -> Target:
        """The probability of exceeding the threshold joins the point, as its last entry."""
        basis, threshold = self._core_basis(X), self.fit.threshold
        reached = np.exp(np.ravel(self.fit.log_share(X))[0])
        with np.errstate(all="ignore"):
            variance = self.fit.hazard_variance(X, np.array([[threshold]])).value[0, 0]
        if 1 - q >= reached:
            raise ValueError(
                f"quantile={q:g} lies below the threshold, whose quantile is {1 - reached:.4g}. "
                "Use quantile_band, or a lower threshold."
            )
        if not variance:
            return super().quantile(q, X)
        self.profile.add_binomial(reached, (1 - reached) / (reached * variance))

        def log_excess(values: Array) -> float:
            left = np.log1p(-q) - log_expit(values[-1])
            return self._log_time(values[:-1], left) if left < 0 else np.nan

        basis = block_diag(basis, 1.0)
        return Target(0 * basis[0], 0, lambda c: threshold + np.exp(c), log_excess, basis)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        # The logit of the tail probability falls as the body's cumulative hazard rises.
        own, fit = gradient[: len(self.fit.excess.point)], self.fit
        slope = gradient[len(own) :].sum() / np.minimum(np.expm1(fit.log_share(X)), -1e-300)
        hazard = fit.body.hazard_variance(X, np.array([[-1]]))
        below = Variance(hazard.value * slope**2, hazard.dof)
        return fit.profile_variance(below, own * (np.sign(slope) or 1.0))
