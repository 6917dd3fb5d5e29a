"""The tail's parameters and quantiles, as targets of the excesses' profile likelihood."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag
from scipy.special import log_expit

from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.profiles import ModelProfile
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.newton import Evaluation
from sklearn_window._engine.profile import Target
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._engine.tail.ranks import RankEstimate
from sklearn_window._engine.tail.stretched import StretchedFit
from sklearn_window._helpers.typing import Array


class TailProfile(ModelProfile):
    always_adjusted = True

    def __init__(self, likelihood: Likelihood, fit: TailFit) -> None:
        super().__init__(likelihood, fit.excess)
        self.tail = fit

    def parameter(self, name: str) -> Target:
        target, family = super().parameter(name), self.tail.excess.family
        if name != "shape":
            return target
        return Target(target.linear / target.linear[1], 1, lambda free: family._link(free)[0])

    def quantile(self, q: float, X: Array | None) -> Target:
        """The probability of exceeding the threshold joins the point, unless it is certain."""
        basis, threshold = self._core_basis(self.fit, X)[0], self.tail.threshold
        reached = np.exp(np.ravel(self.tail.log_tail_probability(X))[0])
        with np.errstate(all="ignore"):
            variance = self.tail.hazard_variance(X, np.array([[threshold]])).value[0, 0]
        if 1 - q >= reached:
            raise ValueError(
                f"quantile={q:g} lies below the threshold, whose quantile is {1 - reached:.4g}. "
                "Use quantile_band, or a lower threshold."
            )
        if variance:
            self.profile.add_binomial(reached, (1 - reached) / (reached * variance))
            basis = block_diag(basis, 1.0)

        def log_excess(values: Array) -> float:
            core, logit = (values[:-1], values[-1]) if variance else (values, np.inf)
            left = np.log1p(-q) - log_expit(logit)
            if not (left < 0 and np.isfinite(core).all()):
                return np.nan
            dist = self.fit.at_core(self.fit, core).distribution(None)
            return float(np.log(dist._time_at(np.array(left))))

        return Target(0 * basis[0], 0, lambda c: threshold + np.exp(c), log_excess, basis)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        # The logit of the tail probability falls as the body's cumulative hazard rises.
        own, fit = gradient[: len(self.tail.excess.point)], self.tail
        slope = gradient[len(own) :].sum() / np.minimum(
            np.expm1(fit.log_tail_probability(X)), -1e-300
        )
        hazard = fit.body.hazard_variance(X, np.array([[-1]]))
        below = Variance(hazard.value * slope**2, hazard.dof)
        return fit.profile_variance(below, own * (np.sign(slope) or 1.0))


class StretchedProfile(TailProfile):
    """The baseline's profile, in which the rank test stands for the likelihood of the slopes.

    A target depends on one contrast of the slopes. The change in that joins the point as its last
    entry, and costs half the square of the test statistic.
    """

    def __init__(self, likelihood: Likelihood, fit: StretchedFit, ranks: RankEstimate) -> None:
        super().__init__(likelihood, fit.base)
        self.whole, self.ranks, self.contrast = fit, ranks, np.zeros(len(fit.coef))
        self.estimates = fit.estimates  # The baseline's come first.

    def _add_contrast(self, contrast: Array) -> Array:
        """Extend the profile, and return the new entry's unit vector."""
        profile, inner, self.contrast = self.profile, self.profile.objective, contrast
        statistic = self.ranks.statistic(contrast if contrast.any() else contrast + 1)

        def objective(point: Array) -> Evaluation:
            value, gradient, hessian = inner(point[:-1])
            z, slope = float(statistic(point[-1])), float(statistic(point[-1], 1))
            gradient = np.append(gradient, -z * slope)
            return value - z * z / 2, gradient, block_diag(hessian, -(slope**2))

        profile.objective, profile.point = objective, np.append(profile.point, 0.0)
        profile.lower = np.append(profile.lower, -np.inf)
        profile.upper = np.append(profile.upper, np.inf)
        return np.eye(len(profile.point))[-1] * contrast.any()

    def parameter(self, name: str) -> Target:
        fit = self.whole
        if name in fit.features:
            column = fit.features.index(name)
            change = self._add_contrast(np.eye(len(fit.coef))[column])
            return Target(change, len(change) - 1, lambda c: fit.coef[column] + c)
        target = super().parameter(name)
        change = self._add_contrast(fit.scale_contrast * (name == "scale"))
        if name == "scale":
            target = replace(target, natural=lambda c: np.exp(c) * fit.factor(None))
        return replace(target, linear=np.append(target.linear, 0.0) + change)

    def quantile(self, q: float, X: Array | None) -> Target:
        base, fit = super().quantile(q, None), self.whole
        change = self._add_contrast(np.ravel((0.0 if X is None else X) - fit.pivot))
        log_excess, factor = base.curved, np.ravel(fit.factor(X))[0]
        assert log_excess is not None and base.basis is not None

        def log_time(values: Array) -> float:
            return float(np.log(base.natural(np.array(log_excess(values)))))

        basis = np.pad(base.basis, ((0, 0), (0, 1)))
        return Target(change, 0, lambda c: factor * np.exp(c), log_time, basis)

    def variances(self, gradient: Array, X: Array | None) -> tuple[Variance, Array]:
        robust, plain = super().variances(gradient[:-1], None)
        slopes = self.whole.vcov.variance_of(gradient[-1] * self.contrast)
        return robust.plus(slopes), plain + slopes.value  # The rank test is robust already.
