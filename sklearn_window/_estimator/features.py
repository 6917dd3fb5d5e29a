"""What an estimator remembers of its covariates, and holding later ones against that."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sklearn_window._estimator.categories import Levels, contrasts, learn_levels
from sklearn_window._estimator.inputs import (
    as_covariates,
    read_covariates,
    require_lined_up,
    require_room,
)
from sklearn_window._helpers.typing import Array, Covariates, Rows
from sklearn_window.intervals._containers import as_pandas, column_names, is_column


def read_features(
    estimator: BaseEstimator, X: Rows, *, reset: bool = False, weight: Array | None = None
) -> Array | None:
    """`X` as a matrix with the columns `covariate_names`. `reset` records what a fit was given.

    A category that only rows of zero `weight` hold is no level.
    """
    name = type(estimator).__name__
    is_table = {"duration", "censoring"} <= set(column_names(X) or ())
    if reset:
        vars(estimator).pop("_levels_", None)
        if X is None:
            estimator.n_features_in_ = 0
        elif is_table:
            raise ValueError(
                "X holds the table's own columns 'duration' and 'censoring'. Pass the table alone, "
                "or select the covariates, as in fit(table[['x']], table)."
            )
    elif estimator.n_features_in_ and (X is None or is_table):
        raise ValueError(
            f"{name} was fitted with covariates {_given_names(estimator)}. Pass them as X."
        )
    elif X is not None and not estimator.n_features_in_:
        raise ValueError(f"{name} was fitted without covariates. Pass the table, or None, as X.")
    if X is None:
        return None
    given = as_covariates(X)
    categories = _find_categories(given) if reset else _levels(estimator)
    if not categories:
        matrix = read_covariates(given)
        _match_columns(estimator, given, matrix.shape[1], reset)
        return matrix
    if not isinstance(given, pd.DataFrame):
        given = np.asarray(as_pandas(given), dtype=object)
        if given.ndim != 2:
            raise ValueError(f"X must have the columns {_given_names(estimator)}. Pass a frame.")
    _match_columns(estimator, given, given.shape[1], reset)
    frame, names = pd.DataFrame(given), _given_names(estimator)
    if weight is not None:
        require_lined_up(None, len(frame), "X", None, len(weight))
    if reset:
        # Polars lists the levels of an Enum only, so a fold of a Categorical forgets some.
        lists_all = isinstance(X, pd.DataFrame)
        estimator._levels_ = {
            j: learn_levels(column, names[j], weight, lists_all or column.cat.ordered)
            for j in categories
            for column in [_as_category(frame.iloc[:, j])]
        }
    return _expand(frame, names, _levels(estimator), weight)


def _levels(estimator: BaseEstimator) -> dict[int, Levels]:
    """The levels of each category column, by its position in `X`."""
    return getattr(estimator, "_levels_", {})


def _find_categories(X: Covariates) -> list[int]:
    dtypes = X.dtypes.to_numpy() if isinstance(X, pd.DataFrame) else ()
    special = [(j, dtype) for j, dtype in enumerate(dtypes) if not isinstance(dtype, np.dtype)]
    return [j for j, dtype in special if dtype.name.startswith(("category", "dictionary"))]


def _as_category(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.ArrowDtype):
        return pd.Series(as_pandas(column.array.__arrow_array__())).set_axis(column.index)
    return column


def _match_columns(estimator: BaseEstimator, X: Covariates, count: int, reset: bool) -> None:
    """As scikit-learn's `validate_data`, which is slow, and so left the unusual cases."""
    names = X.columns.tolist() if isinstance(X, pd.DataFrame) else None
    known = getattr(estimator, "feature_names_in_", None)
    if not reset:
        if count == estimator.n_features_in_ and names == (None if known is None else list(known)):
            return
    elif names is None and known is None:
        estimator.n_features_in_ = count
        return
    elif names and {type(name) for name in names} == {str} and len(set(names)) == count:
        estimator.n_features_in_, estimator.feature_names_in_ = count, np.array(names, object)
        return
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def _expand(
    frame: pd.DataFrame, names: list[str], levels: dict[int, Levels], weight: Array | None
) -> Array:
    width = len(names) + sum(len(each["fitted"]) - 2 for each in levels.values())
    require_room(len(frame), width, True)
    parts = [
        contrasts(_as_category(frame.iloc[:, j]), name, levels[j], weight)
        if j in levels
        else read_covariates(frame.iloc[:, [j]].set_axis([name], axis=1))
        for j, name in enumerate(names)
    ]
    return np.hstack(parts)


def _given_names(estimator: BaseEstimator) -> list[str]:
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{column}" for column in range(estimator.n_features_in_)]


def _names_by_column(estimator: BaseEstimator) -> list[list[str]]:
    levels = _levels(estimator)
    return [
        [f"{name}[{level}]" for level in levels[j]["fitted"][1:]] if j in levels else [name]
        for j, name in enumerate(_given_names(estimator))
    ]


def covariate_names(estimator: BaseEstimator) -> list[str]:
    """The names of the columns of the matrix that `read_features` returns."""
    return [name for names in _names_by_column(estimator) for name in names]


def matrix_columns(
    estimator: BaseEstimator, columns: Iterable[str | int] | None, name: str
) -> list[int]:
    """The columns of that matrix, in order, for the option `name`: names or positions in `X`.

    A category stands for all its contrasts, and one contrast may be named on its own.
    """
    if columns is None:
        return []
    given, inside = _given_names(estimator), covariate_names(estimator)
    if not is_column(columns) or isinstance(columns, dict):
        raise ValueError(f"{name}={columns!r} is not a list. Give names or positions, in a list.")
    sizes = [len(names) for names in _names_by_column(estimator)]
    owner, chosen = np.repeat(np.arange(len(given)), sizes), np.zeros(len(inside), bool)
    for column in columns:
        is_position = isinstance(column, Integral) and not isinstance(column, bool)
        if is_position and -len(given) <= int(column) < len(given):
            chosen |= owner == int(column) % len(given)
        elif column in given:
            chosen |= owner == given.index(str(column))
        elif column in inside:
            chosen[inside.index(str(column))] = True
        else:
            raise ValueError(
                f"{name} holds {column!r}, but the covariates are {given}. Give their names or "
                "positions."
            )
    return np.flatnonzero(chosen).tolist()
