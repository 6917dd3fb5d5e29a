"""A fitted ensemble: a linear model, and trees that add to its linear predictor."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from sklearn_window._engine.curve_fit import WithoutCovariance
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import linked
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except ImportError:
        raise ImportError(
            "WindowGradientBoosting needs LightGBM. Install the extra 'boosting', as in "
            'pip install ".[boosting]" from a clone, or pip install lightgbm.'
        ) from None
    return lightgbm


@dataclass(frozen=True, eq=False)
class LinearPart(Result):
    """Like the trees, it is level beyond the range of the data. A missing value adds nothing."""

    center: Array
    coef: Array
    low: Array
    high: Array

    def design(self, X: Array) -> Array:
        Z = np.clip(X, self.low, self.high)
        Z -= self.center
        return np.nan_to_num(Z, copy=False)

    def __call__(self, X: Array) -> Array:
        pieces = np.array_split(X, 1 + X.size // 1_000_000)
        return np.concatenate([self.design(piece) @ self.coef for piece in pieces])


def free_shapes(family: DurationModel, free: Array, scores: Array) -> list[Values]:
    """The second column of `scores`, if any, is added to the first shape, up to its bounds."""
    values: list[Values] = free.tolist()
    if scores.shape[1] > 1:
        lower, upper = family._bounds(len(free))
        values[0] = np.clip(free[0] + scores[:, 1], lower[0], upper[0])
    return values


@dataclass(frozen=True, eq=False)
class BoostedFit(WithoutCovariance):
    family: DurationModel
    eta: float
    free: Array  # The unconstrained shapes.
    sampling: Array  # The sampling model's parameters, as they are reported.
    linear: LinearPart
    trees: str  # In LightGBM's text format; empty if there are none.

    @cached_property
    def _booster(self) -> Any:
        return import_lightgbm().Booster(model_str=self.trees)

    def distribution(self, X: Array | None) -> Distribution:
        if X is None:
            return self.distribution(np.zeros((1, len(self.linear.coef))))[0]
        scores = np.zeros((len(X), 1))
        if self.trees:
            scores = self._booster.predict(X, raw_score=True).reshape(len(X), -1)
        shapes = linked(self.family._link, free_shapes(self.family, self.free, scores))[0]
        return self.family._build(shapes, np.exp(self.eta + self.linear(X) + scores[:, 0]))
