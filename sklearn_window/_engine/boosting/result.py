"""A fitted ensemble: a linear model, and trees that add to its linear predictor."""

from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from sklearn_window._engine.boosting.covariates import (
    TreeBins,
    TreeCategory,
    average_over_levels,
    with_codes,
)
from sklearn_window._engine.curve_fit import WithoutCovariance
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import linked
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._rounded import rounded_up


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except ImportError:
        raise ImportError(
            "WindowGradientBoosting needs LightGBM. Install the extra 'boosting', as in "
            'pip install ".[boosting]" from a clone, or pip install lightgbm.'
        ) from None
    return lightgbm


def with_indicators(coded: Array, indicators: Array) -> Array:
    """With a further column for each of `indicators`, which is a column and one of its codes."""
    if not len(indicators):
        return coded
    return np.hstack([coded, coded[:, indicators[:, 0]] == indicators[:, 1]])


@dataclass(frozen=True, eq=False)
class LinearPart(Result):
    """Like the trees, it is level beyond the range of the data. A missing value adds nothing."""

    center: Array
    coef: Array
    low: Array
    high: Array
    indicators: Array = field(default_factory=lambda: np.empty((0, 2), int))

    def design(self, X: Array) -> Array:
        Z = np.clip(with_indicators(X, self.indicators), self.low, self.high)
        Z -= self.center
        return np.nan_to_num(Z, copy=False)

    def __call__(self, X: Array) -> Array:
        pieces = np.array_split(X, 1 + len(X) * len(self.coef) // 1_000_000)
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
    # The trees of an older fit read the design matrix as it is.
    categories: list[TreeCategory] = field(default_factory=list)
    bins: TreeBins | None = None
    epoch: float | None = None  # If so, durations are whole epochs.

    @cached_property
    def _booster(self) -> Any:
        return import_lightgbm().Booster(model_str=self.trees)

    def _predictors(self, coded: Array) -> Array:
        """What each row adds to eta, and perhaps to the first shape."""
        scores = np.zeros((len(coded), 1))
        if self.trees:
            bins = coded if self.bins is None else self.bins(coded)
            scores = self._booster.predict(bins, raw_score=True).reshape(len(coded), -1)
        scores[:, 0] += self.linear(coded)
        return scores

    def distribution(self, X: Array | None) -> Distribution:
        if X is None:
            width = len(self.linear.coef) - len(self.linear.indicators)
            with collect_warnings():  # A category need not have the code 0.
                return self.distribution(np.zeros((1, width)))[0]
        coded = with_codes(X, self.categories)
        scores = average_over_levels(self._predictors, coded, self.categories)
        shapes = linked(self.family._link, free_shapes(self.family, self.free, scores))[0]
        return rounded_up(self.family._build(shapes, np.exp(self.eta + scores[:, 0])), self.epoch)
