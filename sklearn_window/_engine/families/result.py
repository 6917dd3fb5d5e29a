"""A fitted parametric model: its distributions, and the variances of their curves."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import (
    Covariance,
    Variance,
)
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.layout import Effects, Layout, Linked
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel


@dataclass(frozen=True, eq=False)
class FamilyFit(Result):
    """`point` is as `layout` describes, for the covariates `(X - center) / spread`."""

    family: DurationModel  # A public class, or a `Result`.
    point: Array
    shapes: Array
    center: Array
    spread: Array
    vcov: Covariance | None  # Of `point`; None if no standard error is valid.
    estimates: Estimates
    jacobian: Array  # Of the estimates in `point`.
    log_likelihood: float
    converged: bool
    n_iter: int
    on_bound: bool
    shaped: list[int] = field(default_factory=list)  # As in `Effects`.
    shrinkage: float = 0.0  # How many degrees of freedom a penalty has taken.
    targets: list[int] = field(default_factory=list)  # As in `Effects`.
    n_sampling: int = 0  # The number of parameters of the sampling model.

    @cached_property
    def layout(self) -> Layout:
        effects = Effects(self.shaped, targets=self.targets)
        return Layout(len(self.shapes), self.n_sampling, len(self.center), effects)

    @property
    def n_core(self) -> int:
        return 1 + len(self.shapes)

    @property
    def slopes(self) -> slice:
        return self.layout.slopes

    @property
    def coef(self) -> Array:
        return self.point[self.slopes] / self.spread

    @property
    def shape_coef(self) -> Array:
        return self.point[self.slopes.stop :] / self.spread[self.shaped]

    def at(self, point: Array) -> Self:
        """The same model at another point, for numerical derivatives of what it predicts."""
        return replace(self, point=point, shapes=self.family._link(point[1 : self.n_core])[0])

    def standardized(self, X: Array | None) -> Array:
        return ((0.0 if X is None else X) - self.center) / self.spread

    def log_scale(self, X: Array | None) -> Array:
        return self.point[0] + self.standardized(X) @ self.point[self.slopes]

    def linked(self, X: Array | None) -> Linked:
        """The shapes for `X`. Covariates far outside the data take one only to its bound."""
        linked = self.layout.link(self.family, self.point, self.standardized(X), clip=True)
        return linked if self.shaped else linked._replace(shapes=list(self.shapes))

    def distribution(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        """`shift` is added to the log scale."""
        with np.errstate(over="ignore"):
            scale = np.exp(self.log_scale(X) + shift)
        return self.family._build(self.linked(X).shapes, scale if scale.ndim else float(scale))

    def curves(self, X: Array | None) -> FamilyCurves:
        return FamilyCurves(self.family, np.atleast_1d(self.log_scale(X)), self.linked(X).shapes)

    def gradient(self, derivs: Array, X: Array | None) -> Array:
        """From a curve's derivatives, whose last axis is the rows of `X`, to its gradient."""
        slopes, Z = [1.0, *self.linked(X).slope], self.standardized(X)
        by_core = [derivs[j] * slope for j, slope in enumerate(slopes, 1)]
        core = np.stack(by_core + [np.zeros_like(by_core[0])] * self.n_sampling, axis=-1)
        by_slope = core[..., self.layout.owner] * Z[..., self.layout.column]
        return np.concatenate([core, by_slope], axis=-1)

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        curves = self.curves(X)
        with np.errstate(all="ignore"):
            return -self.gradient(curves.survival(np.log(times) + np.zeros_like(curves.eta)), X)

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        if self.vcov is None:
            return Variance(np.where(times > 0, np.inf, np.zeros(np.size(self.log_scale(X)))))
        return self.vcov.variance_of(self.hazard_gradient(X, times))

    def log_mean_gradient(self, X: Array | None) -> Array:
        with np.errstate(all="ignore"):
            return self.gradient(self.curves(X).mean(), X)

    def log_mean_variance(self, X: Array | None) -> Variance:
        if self.vcov is None:
            return Variance(np.full(np.size(self.log_scale(X)), np.inf))
        with np.errstate(all="ignore"):
            variance = self.vcov.variance_of(self.log_mean_gradient(X))
            exists = self.family._tail_index(self.linked(X).shapes) > 1
        return variance._replace(value=np.where(exists, variance.value, np.inf))
