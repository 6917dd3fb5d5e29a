"""Checking covariates and weights, and telling them from the table."""

import re
from collections.abc import Iterable, Mapping, Sized
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import check_array

from sklearn_window._helpers.typing import Array, Column, Covariates, Rows, Table
from sklearn_window.intervals._columns import require_same_index
from sklearn_window.intervals._containers import as_pandas, as_series, column_names
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import EVENT_HINT, frame_of
from sklearn_window.intervals._types import Labels
from sklearn_window.intervals._values import column_type, to_floats

_ENCODE = (
    "Covariates must be numbers or categories. Make text a category with .astype('category'), name "
    "it in formula=, or encode it with OneHotEncoder(drop='first') in a Pipeline; convert numbers "
    "held as text with pandas.to_numeric, and dates with intervals.to_numbers."
)
_WITH_COMMAS = re.compile(r"\s*[-+]?[\d. ]*\d(,\d+)*([eE][-+]?\d+)?\s*")
# A fit holds several matrices of rows x columns, and of columns x columns.
_MAX_CELLS, _MAX_COLUMNS = 100_000_000, 5_000


def split_arguments(X: Rows, y: Table | None) -> tuple[Covariates | None, Table]:
    """Covariates and table, from either `(X, y)` or `(table,)`."""
    if y is not None:
        return X, y
    if X is None or is_matrix(X):
        raise ValueError(
            "This estimator requires y to be passed, but the target y is None. Call it with "
            "(X, table), or with the table alone. A pipeline that takes its covariates from the "
            "table needs it twice: fit(table, table). Complete durations go in a 1-D array. "
            f"{EVENT_HINT}"
        )
    return None, X


def is_matrix(X: Rows) -> bool:
    return column_names(X) is None and len(getattr(X, "shape", ())) == 2


def count_rows(X: Rows) -> int:
    if isinstance(X, Mapping) and not sparse.issparse(X):
        return len(frame_of(X))
    if sparse.issparse(X):
        return np.shape(cast(Array, X))[0]
    return len(X if isinstance(X, Sized) else np.asarray(X))


def as_covariates(X: Covariates) -> Covariates:
    """Named columns in any container as a DataFrame; anything else as it is."""
    return X if column_names(X) is None else frame_of(X)


def require_room(n_rows: int, n_columns: int, expanded: bool) -> None:
    """Refuse a matrix that would exhaust the memory, before any of it is made."""
    if n_columns > _MAX_COLUMNS or (expanded and n_rows * n_columns > _MAX_CELLS):
        raise ValueError(
            f"X comes to {n_columns:,} covariates on {n_rows:,} rows, too many to hold as a dense "
            f"matrix (at most {_MAX_COLUMNS:,} columns and {_MAX_CELLS:,} "
            "cells). Select fewer, reduce them with PCA in a Pipeline, or pool rare levels with "
            "OneHotEncoder(drop='first', max_categories=...). An id belongs in the table's column "
            "'subject', not in X."
        )


def decimal_commas(cells: Iterable[object]) -> str:
    """The remedy if the text among these cells is mostly numbers, some with commas; or else ""."""
    texts = {cell for cell in cells if isinstance(cell, str)}
    numbers = [text for text in texts if _WITH_COMMAS.fullmatch(text)]
    with_comma = [text for text in numbers if "," in text]
    if not with_comma or 2 * len(numbers) <= len(texts):
        return ""
    return (
        f"Values such as {str(min(with_comma))!r} look like numbers with a decimal comma. Read the "
        "file with pandas.read_csv(..., decimal=','), or thousands=',' if the commas group digits."
    )


def read_covariate(column: pd.Series, name: object) -> Array:
    """One column of numbers or flags as floats."""
    label = f"Covariate {name!r}"
    has_levels = isinstance(column.dtype, pd.CategoricalDtype)
    column = as_series(column, label)
    if column.dtype == object:  # Flags and numbers may stand side by side.
        column = column.map(lambda cell: int(cell) if isinstance(cell, bool | np.bool_) else cell)
    if has_levels or column_type(column, label, column.index) not in ("numbers", "flags"):
        remedy = decimal_commas(column) or _ENCODE
        refuse_rows(column.notna().to_numpy(), column.index, label, column.array, remedy)
    if column.dtype == object:
        return to_floats(column, label, column.index)
    return column.to_numpy(float, na_value=np.nan)


def read_covariates(X: Covariates, weight: Array | None = None, allow_nan: bool = False) -> Array:
    """A matrix of floats, which is finite unless `allow_nan`, and may share memory with `X`.

    A row of zero `weight` may lack values, and then borrows those of a row that counts.
    """
    if isinstance(X, pd.DataFrame) and X.size:
        dtypes = X.dtypes.to_numpy()
        require_room(len(X), X.shape[1], any(isinstance(each, pd.SparseDtype) for each in dtypes))
        values = X.to_numpy()
        if values.dtype.kind not in "iufb" or any(dtype.kind == "O" for dtype in dtypes):
            values = np.column_stack([read_covariate(X.iloc[:, j], k) for j, k in enumerate(X)])
        values = values.astype(float, copy=False)
    elif type(X) is np.ndarray and X.dtype == float and X.ndim == 2 and X.size:
        values = X
    else:
        values = _read_array(X)
    require_room(len(values), values.shape[1], False)
    if np.isfinite(values).all():
        return values
    bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
    if weight is not None and len(weight) == len(values):
        values = np.where(bad & (weight == 0)[:, None], values[weight.argmax()], values)
        bad[weight == 0] = False
    if bad.any():
        column = int(np.argmax(bad.any(axis=0)))
        name = X.columns[column] if isinstance(X, pd.DataFrame) else f"x{column}"
        labels = X.index if isinstance(X, pd.DataFrame) else range(len(values))
        remedy = "Covariates cannot be NaN or inf. Impute the value or drop the row."
        refuse_rows(bad[:, column], labels, f"Covariate {name!r}", values[:, column], remedy)
    # If no row counts, there was none to borrow from.
    return values if allow_nan else np.nan_to_num(values)


def refuse_one_column(X: Rows) -> None:
    """`fit(time, event)` is lifelines' call, and must not fail as a table of zeros and ones."""
    column = as_pandas(X) if column_names(X) is None else None
    if isinstance(column, list | np.ndarray | pd.Series) and np.ndim(column) == 1:
        raise ValueError(
            f"X is 1-D. Reshape your data to rows x covariates, as with frame[['x']]. {EVENT_HINT}"
        )


def _read_array(X: Covariates) -> Array:
    if sparse.issparse(X) and np.ndim(X) == 2:
        rows = sparse.csr_array(X)
        require_room(rows.shape[0], rows.shape[1], True)
        X = rows.toarray()
    X = as_pandas(X)
    if isinstance(X, np.ma.MaskedArray):
        X = np.ma.filled(X.astype(float), np.nan)
    refuse_one_column(X)
    if isinstance(X, np.ndarray) and X.dtype.kind in "mM":
        raise ValueError(f"X holds dates or timedeltas. {_ENCODE}")
    try:
        return check_array(X, dtype=float, ensure_all_finite=False, input_name="X")
    except ValueError as error:
        if "string" not in str(error):
            raise
        remedy = decimal_commas(np.asarray(X, object).flat) or _ENCODE
        raise ValueError(f"X holds text ({error}). {remedy}") from error


def require_lined_up(values: Rows, n_values: int, name: str, y: Rows, n_rows: int) -> None:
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
    if index.equals(y.index) or not index.isin(y.index).all():
        return
    if not index.is_unique:
        codes = pd.factorize(np.append(index.to_numpy(), y.index.to_numpy()))[0].reshape(2, -1)
        if not np.array_equal(*np.sort(codes)):
            return
    ids = [key for key in ("window", "subject") if key in (column_names(y) or ())]
    if not any(index.equals(pd.Index(y[key])) for key in ids):
        require_same_index(index, y.index, name, "the table")


def read_weights(sample_weight: Column, y: Table, labels: Labels) -> Array:
    if np.isscalar(sample_weight):
        sample_weight = np.full(len(labels), sample_weight)
    name = "sample_weight"
    is_array_like = hasattr(sample_weight, "__array__") and not hasattr(sample_weight, "__len__")
    values = as_series(np.asarray(sample_weight) if is_array_like else sample_weight, name)
    require_lined_up(sample_weight, len(values), name, y, len(labels))
    if column_type(values, name, labels) == "flags":
        values = values.astype("boolean").astype("Float64")
    weight = to_floats(values, name, labels)
    remedy = "Weights must be finite and not negative. Give 0 to leave a row out."
    refuse_rows(~((weight >= 0) & (weight < np.inf)), labels, name, weight, remedy)
    if not weight.any():
        raise ValueError("Every sample_weight is zero. Give at least one row a positive weight.")
    return weight
