"""A fitted random-effects model: its distributions, their variances, and the interval of `sd`."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtri, logsumexp, softmax

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.delta import DeltaMethod, Linearized, Quantity
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, Mixture
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._rounded import joined

_MOST_CELLS = 50_000  # Of rows times nodes at a time, which bounds the memory.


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
class MixedFit(DeltaMethod, Result):
    typical: Any  # The inner model's fit. It has the marginal log-likelihood.
    sd: float
    vcov: Covariance | None  # Of `(*typical.point, sd)`; None if no standard error is valid.
    estimates: Estimates
    variation: Variation
    effects: RandomEffects
    grain: float  # The standard error of a log scale that is estimated from one interval.

    @property
    def point(self) -> Array:
        return np.append(self.typical.point, self.sd)

    @property
    def jacobian(self) -> Array:
        return block_diag(self.typical.jacobian, 1.0)

    @property
    def leaves(self) -> list[FamilyFit]:
        return self.typical.leaves

    def leaf_at(self, X: Array | None) -> tuple[FamilyFit, Array | None]:
        return self.typical.leaf_at(X)

    def at_core(self, leaf: FamilyFit, core: Array) -> "MixedFit":
        """`core` ends with `sd`."""
        return replace(self, typical=leaf.at_core(leaf, core[:-1]), sd=float(core[-1]))

    def sampling(self, sampling: SamplingModel) -> SamplingModel:
        return self.typical.sampling(sampling)

    def given(self, X: Array | None, effect: Array | float) -> Distribution:
        """The distribution at a known effect: one for all rows, or one for each."""
        return self.typical.distribution(X, effect)

    def nodes(self, sd: float) -> tuple[Array, Array]:
        """Equal steps in z, fine enough for the family's curves. Means draw on the upper side."""
        step = max(min(0.5, 0.3 * self.grain / max(sd, 1e-9)), 0.01)
        z = step * np.arange(-np.ceil(8 / step), np.ceil(min(8 + 2 * sd, 30) / step) + 1)
        return z, softmax(-(z**2) / 2)

    def averaged(self, X: Array | None, mean: Array | float, sd: Array | float) -> Distribution:
        """The distribution over a normal effect."""
        if not np.any(sd):
            return self.given(X, mean)
        z, weights = self.nodes(float(np.max(sd)))
        return joined(
            lambda parts: Mixture(parts, weights), [self.given(X, mean + sd * node) for node in z]
        )

    def distribution(self, X: Array | None) -> Distribution:
        return self.averaged(X, 0.0, self.sd)

    def at_zero(self) -> Array | None:
        X: Array | None = self.typical.at_zero()
        return X

    def linearized(
        self,
        X: Array | None,
        quantity: Quantity,
        at: Array,
        shift: Values = 0.0,
        derive: bool = True,
    ) -> Linearized:
        """The quantity is averaged over the effect, as a sum over the nodes."""
        z, weights = self.nodes(abs(self.sd)) if self.sd else (np.zeros(1), np.ones(1))
        value, gradient = np.empty(len(at)), np.empty((len(at), derive * len(self.point)))
        step = max(_MOST_CELLS // len(z), 1)
        for first in range(0, len(at), step):
            own = np.arange(first, min(first + step, len(at)))
            cells = np.tile(own, len(z))
            rows = X if X is None or len(X) == 1 else X[cells]
            effect = np.repeat(z, len(own))
            given = self.typical.linearized(
                rows, quantity, at[cells], shift + self.sd * effect, derive
            )
            logs = given.value.reshape(len(z), -1) + np.log(weights)[:, None]
            value[own] = logsumexp(logs, axis=0)
            if not derive:
                continue
            share = np.exp(logs - value[own]).reshape(-1, 1)
            slopes = np.column_stack([given.gradient, effect * given.in_effect])
            gradient[own] = (
                np.where(share > 0, share * slopes, 0.0).reshape(len(z), len(own), -1).sum(0)
            )
        return Linearized(value, gradient, np.full(len(at), np.nan))
