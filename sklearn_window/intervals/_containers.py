"""Whatever holds a user's columns, as pandas. Only this file knows polars and Arrow.

Every column is read by `read_column`, so that no other code meets a container.
"""

import re
import sys
from collections.abc import Mapping, Set
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array, Table
from sklearn_window.intervals._types import ByRow

if TYPE_CHECKING:
    import narwhals as nw

_STORED_INDEX = re.compile(r"__index_level_\d+__")  # Arrow's copy of a pandas index.


def _foreign(data: object) -> "nw.DataFrame | nw.Series | None":
    """A polars or Arrow frame or column, wrapped; None for anything else."""
    library = type(data).__module__.partition(".")[0]
    if library not in ("polars", "pyarrow", "narwhals"):
        return None
    import narwhals as nw

    if library == "pyarrow":
        arrow = sys.modules[library]
        if isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
        elif isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
    wrapped: object = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(wrapped, nw.DataFrame | nw.Series):
        return wrapped
    raise ValueError(
        f"A {library} {type(data).__name__} holds no columns that can be read. Pass a frame or a "
        "column with its values; for a lazy frame, call .collect()."
    )


def _convert(column: "nw.Series") -> pd.Series:
    """Polars' own conversion needs pyarrow, and NumPy's would lose zones and categories."""
    import narwhals as nw

    dtype = column.dtype
    values: Array | pd.Series | pd.Categorical
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        values = pd.Series(utc).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    elif isinstance(dtype, nw.Enum):
        values = pd.Categorical(column.to_list(), list(dtype.categories), ordered=True)
    elif dtype == nw.Categorical:
        is_arrow = column.implementation.is_pyarrow()
        values = _from_dictionary(column) if is_arrow else pd.Categorical(column.to_list())
    elif dtype == nw.Boolean and column.null_count():
        values = pd.array(column.to_list(), "boolean")
    elif dtype in (nw.Int128, nw.UInt128) or (dtype.is_integer() and column.null_count()):
        values = pd.array(column.to_list())
    elif dtype.is_nested() or dtype in (nw.Time, nw.Unknown):
        values = pd.Series(column.to_list(), dtype=object)
    else:
        values = column.to_numpy()
    return pd.Series(values, name=column.name or None, copy=False)


def _from_dictionary(column: "nw.Series") -> pd.Categorical:
    """An Arrow dictionary, whose chunks may list different levels, repeat one, or list a null."""
    chunks = column.to_native()
    parts = chunks.chunks or [chunks.combine_chunks()]
    listed = [read_column(part.dictionary, "categories") for part in parts]
    places, levels = pd.factorize(pd.concat(listed))
    starts = np.cumsum([0, *map(len, listed)])
    codes = [
        np.append(places[first:end], -1)[part.indices.cast("int64").fill_null(-1).to_numpy()]
        for part, first, end in zip(parts, starts[:-1], starts[1:], strict=True)
    ]
    return pd.Categorical.from_codes(np.concatenate(codes), levels, ordered=chunks.type.ordered)


def as_pandas(data: Table) -> Table:
    """A polars, Arrow or Arrow-backed frame or column as plain pandas. The rest stays as it is."""
    if isinstance(data, pd.Series):
        return read_column(data, str(data.name))
    if isinstance(data, pd.DataFrame):
        dtypes = data.dtypes.to_numpy()
        backed = [j for j, dtype in enumerate(dtypes) if isinstance(dtype, pd.ArrowDtype)]
        frame = data.copy(deep=False) if backed else data
        for j in backed:
            frame.isetitem(j, read_column(data.iloc[:, j], str(data.columns[j])).array)
        return frame
    foreign = _foreign(data)
    if foreign is None:
        return data
    import narwhals as nw

    if isinstance(foreign, nw.Series):
        return _convert(foreign)
    names = column_names(data) or ()
    return pd.DataFrame({name: _convert(foreign[name]) for name in names}, copy=False)


def column_names(y: object) -> list[str] | None:
    """The columns of a frame, mapping or structured array; None for anything else."""
    if isinstance(y, pd.DataFrame):
        return y.columns.tolist()
    if isinstance(y, Mapping) and not hasattr(y, "shape"):  # One kind of sparse matrix is a dict.
        return list(y)
    foreign = _foreign(y)
    if foreign is not None:
        names = getattr(foreign, "columns", None)
        return None if names is None else [n for n in names if not _STORED_INDEX.fullmatch(n)]
    names = getattr(getattr(y, "dtype", None), "names", None)
    return None if names is None else list(names)


def is_column(values: object) -> bool:
    """Whether an argument holds several values, as opposed to one."""
    return _foreign(values) is not None or pd.api.types.is_list_like(values)


def read_column(values: ByRow, name: str) -> pd.Series:
    """A column or scalar in any container as a plain Series, with its index and its categories."""
    series = values if isinstance(values, pd.Series) else _wrap(values, name)
    if isinstance(series.dtype, pd.ArrowDtype):
        plain = _wrap(series.array.__arrow_array__(), name)
        return plain.set_axis(series.index).rename(series.name)
    return series


def as_series(values: ByRow, name: str) -> pd.Series:
    """As `read_column`, with each category replaced by its value."""
    series = read_column(values, name)
    if not isinstance(series.dtype, pd.CategoricalDtype):
        return series
    levels = read_column(series.cat.categories, name).array
    cells = levels.take(series.cat.codes.to_numpy(), allow_fill=True)
    return pd.Series(cells, index=series.index, name=series.name)


def _wrap(values: ByRow, name: str) -> pd.Series:
    values = as_pandas(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(object), np.nan)
    if str(getattr(values, "dtype", "")) in ("timedelta64[M]", "timedelta64[Y]"):
        raise ValueError(
            f"{name} holds timedeltas in months or years, which have no fixed length. Count them "
            "as numbers, with .astype(int)."
        )
    if callable(values):
        raise ValueError(f"{name} must hold values, but it is the function {values!r}. Call it.")
    if not pd.api.types.is_list_like(values):
        values = [values[()] if isinstance(values, np.ndarray) else values]
    elif isinstance(values, Mapping | Set) or getattr(values, "ndim", 1) != 1:
        found = getattr(values, "shape", type(values).__name__)
        raise ValueError(f"{name} must be one column of values, but it is {found}.")
    return pd.Series(values, copy=False)
