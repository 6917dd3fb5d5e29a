"""The base of every estimator."""

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import covariate_names, read_features
from sklearn_window._estimator.inputs import (
    count_rows,
    read_weights,
    require_lined_up,
    split_arguments,
)
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._table import is_table, read_table

# The layout of fitted state. Raise it, and migrate in __setstate__, whenever that changes.
FORMAT = 1
# What an impossible held-out row costs in `score`, in units of log-likelihood.
PENALTY = 1000.0


def share_per_window(values: Array, sample: Sample) -> Array:
    """Each row's part in the sum of `values` per window, with the weights scaled to mean 1."""
    return values * sample.weight / (sample.weight.mean() * sample.n_windows)


class WindowEstimator(BaseEstimator):
    """Subclasses give `_fit`, `_row_scores` and `predict`, and set `counts_` when fitted.

    Fitted state is plain: numbers, strings, arrays, dicts and public classes of this package.
    Private parts of it live in the dict `_state`.
    """

    _takes_covariates: ClassVar[bool] = True
    counts_: dict[str, Any]

    def _fit(self, sample: Sample) -> None:
        raise NotImplementedError

    def _row_scores(self, sample: Sample) -> Array:
        raise NotImplementedError

    def _score_meaning(self) -> str:
        """Estimators can be ranked together only if this is the same."""
        raise NotImplementedError

    def _read_table(self, y: Any) -> Sample:
        return read_table(y)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a table: `fit(table)`, or `fit(X, table)` with covariates.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
            See `sklearn_window.intervals`.
        sample_weight : array, optional
            Frequencies: a weight of 2 stands for the row given twice.
        """
        self._forget()
        self._state: dict[str, Any] = {}
        try:
            sample = self._read(X, y, sample_weight, reset=True)
            self._fit(sample if sample_weight is None else sample.take(sample.weight > 0))
        except BaseException:
            self._forget()
            raise
        return self

    def score_samples(self, X: Any, y: Any = None) -> Array:
        """Each row's log-likelihood under the fit; `-inf` for a row that it rules out.

        scikit-learn's wrappers call this with covariates alone. The answer is then NaN, with a
        warning.
        """
        check_is_fitted(self)
        if y is None and self.n_features_in_ and not is_table(X):
            read_features(self, X)
            doubt("Covariates alone have no likelihood (NaN). Call score_samples(X, table).")
            return np.full(count_rows(X), np.nan)
        return self._row_scores(self._read(X, y))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The sum of `score_samples` per window. Higher is better.

        Weights are scaled to mean 1. A row that the fit rules out counts as -1000, less the log
        of its length if it is a density, so that rankings hold in any time unit.
        """
        sample = self._read(X, y, sample_weight)
        return float(share_per_window(self._finite(self._row_scores(sample), sample), sample).sum())

    def _finite(self, scores: Array, sample: Sample) -> Array:
        impossible = scores == -np.inf
        if not impossible.any():
            return scores
        is_density = sample.ended & ~sample.banded & (self._period() is None) & (sample.total > 0)
        return np.where(
            impossible, -PENALTY - np.log(np.where(is_density, sample.total, 1)), scores
        )

    def _period(self) -> float | None:
        return None

    def _read(self, X: Any, y: Any, sample_weight: Any = None, *, reset: bool = False) -> Sample:
        if not reset:
            check_is_fitted(self)
        X, y = split_arguments(X, y)
        if reset and X is not None and not self._takes_covariates:
            raise ValueError(
                f"{type(self).__name__} cannot use covariates. Call fit(table), once per group if "
                "need be."
            )
        covariates = read_features(self, X, reset=reset)
        sample = self._read_table(y)
        if covariates is not None:
            require_lined_up(X, len(covariates), "X", y, len(sample))
            sample = replace(sample, X=covariates)
        if sample_weight is not None:
            sample = replace(sample, weight=read_weights(sample_weight, y, sample.labels))
        return sample

    def _read_rows(self, X: Any) -> Array | None:
        """The covariates of a call that predicts. Without any, `X` only counts the rows."""
        check_is_fitted(self)
        if not self.n_features_in_ and (is_table(X) or np.ndim(X) == 1):
            return None
        return read_features(self, X)

    def _feature_names(self) -> list[str]:
        return covariate_names(self)

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name == "_state"]:
            delattr(self, name)

    def _blank(self) -> Self:
        """A copy for `_fit` to fill again, on rows that have been checked already."""
        blank = object.__new__(type(self))
        blank.__dict__ = {**vars(self), "_state": {}}
        return blank

    def _fixed_for_resampling(self) -> dict[str, Any]:
        """Options that resamples must take from this fit, for their parameters to match it."""
        return {}

    def _refitter(self, sample: Sample, with_errors: bool) -> Callable[[Array], Any]:
        """A function from the number of copies of each row to a fit of that resample."""
        template = copy.copy(self).set_params(**self._fixed_for_resampling())

        def refit(copies: Array) -> Any:
            fitted = template._blank()
            fitted._fit(sample.repeat(copies))
            return fitted

        return refit

    def __sklearn_is_fitted__(self) -> bool:
        return "counts_" in vars(self)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if state.pop("_format") > FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was saved by a newer sklearn-window. Upgrade it."
            )
        super().__setstate__(state)
