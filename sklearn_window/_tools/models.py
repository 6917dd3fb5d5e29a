"""Treating an estimator, a pipeline and a search alike. The tools go through here."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.inputs import (
    count_rows,
    read_weights,
    require_lined_up,
    split_arguments,
)
from sklearn_window._estimator.protocol import Estimator, FitsLaw, fits_law
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window.distributions import Distribution
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import as_frame, column_names, read_ids


def unwrap(model: Model, X: Rows = None) -> tuple[Estimator, Rows]:
    """The estimator inside a fitted pipeline or search, and `X` as it reaches that estimator."""
    while not isinstance(model, WindowEstimator):
        if isinstance(model, Pipeline):
            if X is not None and len(model) > 1:
                X = model[:-1].transform(X)
            model = model[-1]
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            check_is_fitted(model)
            raise ValueError(
                f"{type(model).__name__} holds no fitted estimator of sklearn_window. Pass one, or "
                "a pipeline that ends in one, or a search with refit=True."
            )
    return model, X


def innermost(model: Model) -> tuple[Any, str]:
    """The estimator inside an unfitted model, and the prefix that reaches it through pipelines."""
    prefix = ""
    while not isinstance(model, WindowEstimator):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        elif hasattr(model, "estimator"):
            model = model.estimator
        else:
            break
    return model, prefix


def unwrap_law(model: Model, X: Rows = None) -> tuple[FitsLaw, Rows]:
    estimator, X = unwrap(model, X)
    if not fits_law(estimator):
        raise ValueError(
            f"{type(estimator).__name__} fits a hazard in calendar time, not a law of durations. "
            "Use its own predict methods."
        )
    return estimator, X


def predict_distribution(model: Model, X: Rows = None) -> Distribution:
    """The fitted law for each row of `X`, from an estimator, a pipeline or a search.

    scikit-learn's wrappers pass on only `predict` and `score`. This sends `X` through their
    transformers and returns an object with every curve: `sf`, `ppf`, `hazard` and so on.
    """
    estimator, X = unwrap_law(model, X)
    return estimator._law_fit().law(estimator._read_rows(X))


def _take(values: Any, rows: Array) -> Any:
    if values is None:
        return None
    return values.iloc[rows] if hasattr(values, "iloc") else values[rows]


@dataclass(frozen=True)
class Data:
    """The arguments of `fit`, in forms from which rows can be taken."""

    X: Rows
    table: pd.DataFrame | pd.Series  # A Series holds plain durations.
    alone: bool  # Whether the table was passed in the place of X.
    weight: Array | None

    @classmethod
    def read(cls, X: Rows, y: Table, sample_weight: Column | None = None) -> Self:
        covariates, table = split_arguments(X, y)
        frame = as_frame(table)
        if covariates is not None:
            require_lined_up(covariates, count_rows(covariates), "X", table, len(frame))
            covariates = np.asarray(covariates) if isinstance(covariates, list) else covariates
        weight = None if sample_weight is None else read_weights(sample_weight, table, frame.index)
        return cls(
            covariates, frame if column_names(table) else frame["duration"], y is None, weight
        )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def arguments(self) -> tuple[Any, ...]:
        return (self.table,) if self.alone else (self.X, self.table)

    def take(self, rows: Array) -> Self:
        return type(self)(
            _take(self.X, rows), self.table.iloc[rows], self.alone, _take(self.weight, rows)
        )

    def with_table(self, table: Table) -> Self:
        return type(self)(self.X, table, self.alone, self.weight)

    def fit(self, model: Model) -> Any:
        """A fitted clone."""
        if self.weight is None:
            return clone(model).fit(*self.arguments)
        prefix = "" if get_config()["enable_metadata_routing"] else innermost(model)[1]
        return clone(model).fit(*self.arguments, **{f"{prefix}sample_weight": self.weight})

    def reaching(self, fitted: Model) -> tuple[Estimator, Rows, Sample]:
        """The estimator inside a fitted model, with `X` and the checked rows as it sees them."""
        estimator, X = unwrap(fitted, self.arguments[0])
        X, table = (None, X) if self.alone else (X, self.table)
        return estimator, X, estimator._read(X, table, self.weight)


def window_codes(X: Rows, y: Table | None = None, groups: Column | None = None) -> Array:
    """Each row's window, numbered in order of appearance: from `groups`, or else the table."""
    table = X if y is None else y
    names = column_names(table) or ()
    if groups is not None:
        count = None if table is None else count_rows(table)
        if count is not None:
            require_lined_up(groups, count_rows(groups), "groups", table, count)
        codes = read_ids(groups, "groups", range(count_rows(groups)))[0]
        if "window" in names:
            own = window_codes(table)
            divided = pd.Series(codes).groupby(own).transform("nunique").to_numpy() > 1
            remedy = "groups must not divide a window. Give all its rows one group."
            refuse_rows(
                divided, range(len(own)), "window", as_frame(table)["window"].to_numpy(), remedy
            )
        return codes
    if table is None:
        raise ValueError("The windows are unknown. Pass the table, or groups.")
    if "window" not in names:
        return np.arange(count_rows(table))
    return read_ids(
        as_frame(table)["window"], "window", getattr(table, "index", range(count_rows(table)))
    )[0]
