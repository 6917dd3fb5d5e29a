"""A fitted parametric model: its distributions, and the variances of their curves."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance
from sklearn_window._engine.delta import DeltaMethod, Linearized, Quantity
from sklearn_window._engine.families.epochs import in_epochs
from sklearn_window._engine.families.layout import Effects, Layout
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves, linked
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._rounded import rounded_up


@dataclass(frozen=True, eq=False)
class FamilyFit(DeltaMethod, Result):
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
    targets: list[int] = field(default_factory=list)  # As in `Effects`.
    held: list[int] = field(default_factory=list)  # The entries of `point` that were not free.
    n_sampling: int = 0  # The number of parameters of the sampling model.
    epoch: float | None = None  # The period to whose multiples the family's times are rounded up.

    @cached_property
    def layout(self) -> Layout:
        effects = Effects(shaped=self.shaped, targets=self.targets)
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

    @property
    def leaves(self) -> list["FamilyFit"]:
        """The fits of the likelihood's parts."""
        return [self]

    def leaf_at(self, X: Array | None) -> tuple["FamilyFit", Array | None]:
        """The one of `leaves` that describes a row of `X`, and that row as it reads it."""
        return self, X

    def at_core(self, leaf: "FamilyFit", core: Array) -> "FamilyFit":
        """One of `leaves` at another core, without covariates or sampling parameters."""
        none, shapes = np.empty(0), leaf.family._link(core[1:])[0]
        bare = replace(leaf, center=none, spread=none, shaped=[], targets=[], n_sampling=0)
        return replace(bare, point=core, shapes=shapes)

    def sampling(self, sampling: SamplingModel) -> SamplingModel:
        """An estimator's sampling model, with its parameters at their estimates."""
        names, values = self.estimates.names, self.estimates.values
        return sampling.at(values[[names.index(each.name) for each in sampling.parameters]])

    def standardized(self, X: Array | None) -> Array:
        return ((0.0 if X is None else X) - self.center) / self.spread

    def log_scale(self, X: Array | None) -> Array:
        return self.point[0] + self.standardized(X) @ self.point[self.slopes]

    def _core(self, X: Array | None, shift: Values) -> list[Values]:
        """Covariates far outside the data take a shape only to its bound."""
        return self.layout.core(self.family, self.point, self.standardized(X), shift, clip=True)

    def distribution(self, X: Array | None, shift: Values = 0.0) -> Distribution:
        """`shift` is a random effect."""
        eta, *free = self._core(X, shift)
        # The reported shapes may have been held on a bound that the free values only approach.
        moved = self.shaped or len(self.family._locations) > 1
        shapes = linked(self.family._link, free)[0] if moved else list(self.shapes)
        with np.errstate(over="ignore"):
            scale = np.exp(eta)
        return rounded_up(
            self.family._build(shapes, scale if scale.ndim else float(scale)), self.epoch
        )

    def curves(self, X: Array | None, shift: Values = 0.0, derive: bool = True) -> Curves:
        """A single row of `X` stands for any number of cells."""
        core = self._core(X if X is None or len(X) != 1 else X[0], shift)
        return in_epochs(self.family._curves(core, derive), self.epoch)

    def linearized(
        self,
        X: Array | None,
        quantity: Quantity,
        at: Array,
        shift: Values = 0.0,
        derive: bool = True,
    ) -> Linearized:
        layout, count = self.layout, len(at)
        if not count:
            return Linearized(np.empty(0), np.empty((0, layout.size)), np.empty(0))
        term = quantity(self.curves(X, shift, derive), at)
        if not derive:
            return Linearized(term.value + np.zeros(count), np.empty((count, 0)), np.zeros(count))
        in_values = term.by_cell(tuple(range(layout.n_values)), second=False).T + np.zeros(
            (count, 1)
        )
        if self.n_sampling:  # A quantity is in the parameter as it is reported.
            in_values[:, -1] *= self.jacobian[-1 - len(layout.column), layout.n_core]
        in_slopes = in_values[:, layout.owner] * self.standardized(X)[..., layout.column]
        in_effect = in_values[:, self.family._locations].sum(axis=1)
        return Linearized(
            term.value + np.zeros(count), np.hstack([in_values, in_slopes]), in_effect
        )
