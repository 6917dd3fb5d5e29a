"""What an estimator remembers of its covariates, and holding later ones against that."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sklearn_window._estimator.inputs import read_covariates
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._table import is_table


def read_features(estimator: BaseEstimator, X: Any, *, reset: bool = False) -> Array | None:
    """`X` as a matrix with the columns `covariate_names`. `reset` records what a fit was given."""
    name = type(estimator).__name__
    if reset and X is None:
        estimator.n_features_in_ = 0
    if not reset and (X is None or is_table(X)) and estimator.n_features_in_:
        if X is None or "censoring" in X:
            raise ValueError(
                f"{name} was fitted with covariates {covariate_names(estimator)}. Pass them as X."
            )
    elif not reset and X is not None and not estimator.n_features_in_:
        raise ValueError(f"{name} was fitted without covariates. Pass the table, or None, as X.")
    if X is None:
        return None
    covariates = read_covariates(X)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return covariates


def covariate_names(estimator: BaseEstimator) -> list[str]:
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{column}" for column in range(estimator.n_features_in_)]
