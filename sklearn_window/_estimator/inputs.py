"""Checking covariates and weights, and telling them from the table."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import require_same_index, to_floats
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import EVENT_HINT, column_names, is_table

_ENCODE = (
    "Covariates must be numbers. Encode text and categories with OneHotEncoder(drop='first') in "
    "a Pipeline, and dates with intervals.to_numbers."
)


def split_arguments(X: Any, y: Any) -> tuple[Any, Any]:
    """Covariates and table, from either `(X, y)` or `(table,)`."""
    if y is not None:
        return X, y
    if X is None or is_matrix(X):
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call it with "
            f"(X, table), or with the table alone. {EVENT_HINT}"
        )
    return None, X


def is_matrix(X: Any) -> bool:
    return column_names(X) is None and len(getattr(X, "shape", ())) == 2 and X.shape[1] > 1


def count_rows(X: Any) -> int:
    if is_table(X):
        return int(np.size(X["duration"]))
    return int(X.shape[0] if hasattr(X, "shape") else len(X))


def read_covariates(X: Any) -> Array:
    """A finite matrix of floats, which may share memory with `X`."""
    if isinstance(X, pd.DataFrame):
        for position, (name, dtype) in enumerate(X.dtypes.items()):
            if dtype.kind not in "iufb":
                values = X.iloc[:, position].to_numpy(dtype=object)
                if dtype.kind != "O" or isinstance(dtype, pd.CategoricalDtype):
                    odd = np.ones(len(X), bool)
                else:
                    odd = np.array([not pd.api.types.is_number(v) for v in values], bool)
                refuse_rows(odd, X.index, f"Covariate {name!r}", values, _ENCODE)
        values = check_array(X.to_numpy(float, na_value=np.nan), ensure_all_finite=False)
    else:
        if np.ndim(X) == 1 if isinstance(X, list | np.ndarray | pd.Series) else False:
            raise ValueError(
                "X is 1-D. Reshape your data to rows x covariates. If you meant durations and "
                "event flags, build the table with intervals.from_durations(time, "
                "numpy.where(event, 'nc', 'rc')) and pass it alone."
            )
        try:
            values = check_array(X, dtype=float, ensure_all_finite=False, input_name="X")
        except ValueError as error:
            if "string" not in str(error):
                raise
            raise ValueError(f"X holds text ({error}). {_ENCODE}") from error
    if not np.isfinite(values).all():
        bad = ~np.isfinite(values)
        column = int(np.argmax(bad.any(axis=0)))
        name = X.columns[column] if isinstance(X, pd.DataFrame) else f"x{column}"
        labels = X.index if isinstance(X, pd.DataFrame) else range(len(values))
        remedy = "Covariates cannot be NaN or inf. Impute the value or drop the row."
        refuse_rows(bad[:, column], labels, f"Covariate {name!r}", values[:, column], remedy)
    return values


def require_lined_up(values: Any, n_values: int, name: str, y: Any, n_rows: int) -> None:
    """Rows are matched by position, so the same labels in another order are a mistake."""
    if n_values != n_rows:
        raise ValueError(
            f"{name} has {n_values} rows, but the table has {n_rows}. For values by window, "
            "pass values.loc[y.window]."
        )
    labelled = pd.Series | pd.DataFrame
    if not (isinstance(values, labelled) and isinstance(y, labelled)):
        return
    index = values.index
    if index.equals(y.index) or not index.is_unique or not index.isin(y.index).all():
        return
    if not (is_table(y) and "window" in y and index.equals(pd.Index(y["window"]))):
        require_same_index(index, y.index, name, "the table")


def read_weights(sample_weight: Any, y: Any, labels: Any) -> Array:
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(labels), sample_weight)
    values = sample_weight if isinstance(sample_weight, pd.Series) else np.asarray(sample_weight)
    require_lined_up(sample_weight, len(values), "sample_weight", y, len(labels))
    weight = to_floats(
        values.astype(int) if values.dtype == bool else values, "sample_weight", labels
    )
    remedy = "Weights are frequencies, so they must be finite and not negative."
    refuse_rows(~((weight >= 0) & (weight < np.inf)), labels, "sample_weight", weight, remedy)
    if not weight.any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return weight
