"""Fits with a curve for each stratum. Without `X`, they describe one row of each stratum."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_window._engine.bands import quantile_limits_of
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.delta import DeltaMethod, Linearized, Quantity
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.strata.rows import UNSEEN, by_stratum, covariates_of, of_rows
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, Mixture
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._rounded import joined
from sklearn_window.distributions._stacked import Stacked


@dataclass(frozen=True, eq=False)
class _ByStratum(Result):
    members: list[Any]  # The fit of each stratum.
    shares: Array  # Each one's proportion of the rows.

    def _stacked(
        self, X: Array | None, of_member: Callable[[Any, Array], Distribution]
    ) -> Distribution:
        """`of_member` gives a member's distribution for some rows of `X`."""
        X = np.arange(len(self.members))[:, None] if X is None else X
        parts, (which, within) = [], np.zeros((2, len(X)), np.intp)
        for number, (code, rows) in enumerate(by_stratum(X)):
            which[rows], within[rows] = number, np.arange(len(rows))
            if code == UNSEEN:
                each = [of_member(member, rows) for member in self.members]
                parts.append(joined(lambda own: Mixture(own, self.shares), each))
            else:
                parts.append(of_member(self.members[code], rows))
        if len(parts) == 1 and parts[0]._rows:
            return parts[0]
        return joined(lambda own: Stacked(own, which, within), parts)


@dataclass(frozen=True, eq=False)
class StratifiedFit(DeltaMethod, _ByStratum):
    places: list[Array]  # Of each member's point within `point`.
    point: Array
    vcov: Covariance | None  # Of `point`; None if no standard error is valid.
    estimates: Estimates
    jacobian: Array

    @property
    def coef(self) -> Array:
        return np.asarray(self.members[0].coef)

    @property
    def shape_coef(self) -> Array:
        return np.asarray(self.members[0].shape_coef)

    @property
    def leaves(self) -> list[FamilyFit]:
        return self.members

    def leaf_at(self, X: Array | None) -> tuple[FamilyFit, Array | None]:
        if X is None or X[0, -1] == UNSEEN:
            raise ValueError("Each stratum has its own curve. Give a row of X with a fitted one.")
        return self.members[int(X[0, -1])], covariates_of(X)

    def at_core(self, leaf: FamilyFit, core: Array) -> FamilyFit:
        return leaf.at_core(leaf, core)

    def sampling(self, sampling: SamplingModel) -> SamplingModel:
        return self.leaves[0].sampling(sampling)

    def distribution(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        if X is not None and len(X) == 1 and np.ndim(shift):
            X = X.repeat(np.size(shift), axis=0)

        def of_member(member: FamilyFit, rows: Array) -> Distribution:
            own = None if X is None else covariates_of(X[rows])
            return member.distribution(own, of_rows(shift, rows))

        return self._stacked(X, of_member)

    def at_zero(self) -> Array:
        X = np.zeros((len(self.members), len(self.members[0].center) + 1))
        X[:, -1] = np.arange(len(X))
        return X

    def linearized(
        self,
        X: Array | None,
        quantity: Quantity,
        at: Array,
        shift: Values = 0.0,
        derive: bool = True,
    ) -> Linearized:
        """A stratum that was not fitted has NaN."""
        assert X is not None
        value, in_effect = np.full((2, len(at)), np.nan)
        gradient = np.zeros((len(at), derive * len(self.point)))
        for code, rows in by_stratum(X):
            cells = np.arange(len(at)) if len(X) == 1 else rows
            if code == UNSEEN:
                gradient[cells] = np.nan
                continue
            own = self.members[code].linearized(
                covariates_of(X[rows]), quantity, at[cells], of_rows(shift, cells), derive
            )
            value[cells], in_effect[cells] = own.value, own.in_effect
            if derive:
                gradient[np.ix_(cells, self.places[code])] = own.gradient
        return Linearized(value, gradient, in_effect)


@dataclass(frozen=True, eq=False)
class StratifiedCurves(_ByStratum):
    """Nonparametric fits, which have no covariates."""

    def distribution(self, X: Array | None) -> Distribution:
        return self._stacked(X, lambda member, _: member.distribution(None))

    def _codes(self, X: Array | None) -> Array:
        return np.arange(len(self.members)) if X is None else X[:, -1].astype(np.intp)

    def _variances(self, X: Array | None, of_row: Callable[[Any, int], Variance]) -> Variance:
        codes = self._codes(X)
        each = [of_row(self.members[code], row) for row, code in enumerate(codes)]
        value = np.where(codes == UNSEEN, np.nan, np.hstack([own.value for own in each]))
        return Variance(value, lambda: np.hstack([own.dof() + 0 * own.value for own in each]))

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        times = times + np.zeros(len(self._codes(X)))
        return self._variances(X, lambda own, row: own.hazard_variance(None, times[..., [row]]))

    def log_mean_variance(self, X: Array | None) -> Variance:
        return self._variances(X, lambda own, _: own.log_mean_variance(None))

    def quantile_band(self, X: Array | None, q: Array, confidence: float) -> Array:
        bands = [quantile_limits_of(own, None, q, confidence) for own in self.members]
        return np.concatenate([*bands, np.nan * bands[0]], axis=-1)[..., self._codes(X)]
