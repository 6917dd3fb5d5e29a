"""Reading what users pass as columns: numbers, dates, flags and ids."""

import datetime as dt
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._refusals import refuse_rows, show

_UNITS = ("W", "D", "h", "min", "s", "ms", "us", "ns")


def as_series(values: Any, name: str) -> pd.Series:
    """A column or scalar as a Series of its natural type, with categories resolved."""
    if not isinstance(values, pd.Series):
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(object), np.nan)
        if not pd.api.types.is_list_like(values):
            values = [values.item() if isinstance(values, np.ndarray) else values]
        elif isinstance(values, Mapping | set) or getattr(values, "ndim", 1) != 1:
            found = getattr(values, "shape", type(values).__name__)
            raise ValueError(f"{name} must be one column of values, but it is {found}.")
        values = pd.Series(values, copy=False)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = pd.Series(np.asarray(values), index=values.index)
    return values


def to_floats(values: Any, name: str, labels: Any) -> Array:
    """Plain numbers as floats, missing ones as NaN. The result may share memory with the input."""
    series = as_series(values, name)
    if series.dtype.kind not in "iuf":
        if _is_time(series):
            raise ValueError(
                f"{name} holds dates or timedeltas ({series.iloc[0]}), but numbers are needed. "
                "Convert them with unit= ('s', 'D', ...) in a builder or in intervals.to_numbers."
            )
        items = series.to_numpy(dtype=object)
        odd = np.array([not isinstance(v, Real) or isinstance(v, bool) for v in items], bool)
        refuse_rows(
            odd & ~pd.isna(items),
            labels,
            name,
            items,
            "It must hold numbers, not text or flags. Convert text with pandas.to_numeric, or "
            "read a file that has decimal commas with pandas.read_csv(..., decimal=',').",
        )
        return np.where(odd, np.nan, items).astype(float)
    if not isinstance(series.dtype, np.dtype):
        narrow = series.dtype.kind == "f" and series.dtype.itemsize < 8
        numbers = series.to_numpy(dtype=np.float32 if narrow else float, na_value=np.nan)
    else:
        numbers = series.to_numpy()
    if numbers.dtype.kind == "f" and numbers.itemsize < 8:
        # A 32-bit 0.1 means 0.1, not the 0.10000000149 that a plain cast would make of it.
        numbers = numbers.astype(str)
    return numbers.astype(float, copy=False)


def _is_time(series: pd.Series) -> bool:
    if series.dtype.kind in "mM":
        return True
    return isinstance(_first(series), dt.date | dt.timedelta | np.datetime64 | np.timedelta64)


def _first(series: pd.Series) -> Any:
    if series.dtype.kind in "iuf":
        return None
    return next((v for v in series if not (pd.api.types.is_scalar(v) and pd.isna(v))), None)


def _parse_dates(series: pd.Series, name: str) -> pd.Series:
    """Date strings in ISO form, or in a form that can be read in only one way."""
    first = _first(series)
    if pd.notna(pd.to_numeric(first.replace(",", "."), errors="coerce")):
        return series
    year_first = first.strip()[:4].isdigit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas remarks on a day that comes first.
        formats = {guess_datetime_format(first, dayfirst=day) for day in (False, not year_first)}
    zoned = any("%z" in form for form in formats if form)
    if year_first and "-" in first:
        formats = {"ISO8601"}
    readings = [pd.to_datetime(series, format=f, errors="coerce", utc=zoned) for f in formats if f]
    failures = [(reading.isna() & series.notna()).to_numpy() for reading in readings]
    whole = [r for r, failed in zip(readings, failures, strict=True) if not failed.any()]
    if whole and all(reading.equals(whole[0]) for reading in whole):
        return whole[0]
    bad = min(failures, key=np.sum) if failures and not whole else series.notna().to_numpy()
    refuse_rows(
        bad,
        series.index,
        name,
        series.to_numpy(),
        "That is not a date that can be read in exactly one way. Convert the column with "
        "pandas.to_datetime(..., format=...).",
    )
    return series


class Clock:
    """Turns times into floats in one unit.

    Dates and very large integers are first taken relative to an `origin` near them, so lengths
    keep every digit. Adding `origin` back gives the time since 1970-01-01 UTC for dates.
    """

    def __init__(self, unit: Any) -> None:
        if isinstance(unit, str) and unit in _UNITS:
            unit = pd.Timedelta(1, unit)
        elif unit is not None and not (
            isinstance(unit, dt.timedelta | np.timedelta64) and unit > pd.Timedelta(0)
        ):
            raise ValueError(
                f"unit={unit!r} is not known. Use one of {list(_UNITS)} or a positive timedelta, "
                "such as pandas.Timedelta(days=365.25) for years."
            )
        self.unit, self.origin = unit, 0.0
        self._first: tuple[str, str] | None = None
        self._epoch: Any = None

    def _need_unit(self, series: pd.Series, name: str) -> None:
        if self.unit is None:
            raise ValueError(
                f"{name} holds dates or timedeltas ({series.iloc[0]}). Say which unit to count "
                "them in: unit='s', 'D', ..."
            )

    def step(self, value: Any, name: str) -> float:
        """One positive length, given as a number in the clock's unit or as a timedelta."""
        if isinstance(value, dt.timedelta | np.timedelta64):
            value = float(self.lengths(value, name, [0])[0])
        return check_number(name, value)

    def lengths(self, values: Any, name: str, labels: Any) -> Array:
        series = as_series(values, name)
        if not _is_time(series):
            return to_floats(series, name, labels)
        if (
            not isinstance(_first(series), dt.timedelta | np.timedelta64)
            and series.dtype.kind != "m"
        ):
            raise ValueError(
                f"{name} holds dates ({series.iloc[0]}), but a length is needed. Subtract the "
                "start, or use from_spans."
            )
        self._need_unit(series, name)
        return (pd.to_timedelta(series) / self.unit).to_numpy(float, na_value=np.nan)

    def positions(self, values: Any, name: str, labels: Any) -> Array:
        series = as_series(values, name)
        if not len(series):
            return np.empty(0)
        if self.unit is not None and isinstance(_first(series), str):
            series = _parse_dates(series.set_axis(labels[: len(series)]), name)
        first = _first(series)
        if series.dtype.kind == "M" or isinstance(first, dt.date | np.datetime64):
            self._need_unit(series, name)
            zoned = getattr(first, "tzinfo", None) is not None
            if series.dtype.kind != "M":
                odd = np.array([(getattr(v, "tzinfo", None) is not None) != zoned for v in series])
                remedy = "Give every date a time zone, or none."
                refuse_rows(odd & series.notna().to_numpy(), labels, name, series.array, remedy)
            dates = pd.to_datetime(series, utc=True)
            if self._agree(
                name, "dates with a time zone" if zoned else "dates without a time zone"
            ):
                self._epoch = dates.min()
                self.origin = (self._epoch - pd.Timestamp("1970-01-01", tz="UTC")) / self.unit
            return ((dates - self._epoch) / self.unit).to_numpy(float, na_value=np.nan)
        is_first = self._agree(name, "numbers")
        if series.dtype.kind in "iu" and not series.hasnans:
            if is_first and series.min() > 2**53:
                self.origin = float(series.min())
            if self.origin:
                return (series.to_numpy(np.int64) - int(self.origin)).astype(float)
        return self.lengths(series, name, labels) - self.origin

    def _agree(self, name: str, kind: str) -> bool:
        """Check that all positions are of one kind. True for the first of them."""
        if self._first is None:
            self._first = name, kind
            return True
        if self._first[1] != kind:
            raise ValueError(
                f"{self._first[0]} holds {self._first[1]}, but {name} holds {kind}. Give both "
                "in the same form."
            )
        return False


def to_numbers(times: Any, unit: Any) -> Any:
    """Dates or timedeltas as the numbers that the builders make of them.

    Parameters
    ----------
    times : scalar, array or Series
    unit : str or timedelta
        "W", "D", "h", "min", "s", "ms", "us", "ns", or any positive timedelta.

    Returns
    -------
    float or ndarray
        For dates, the time since 1970-01-01 UTC.
    """
    clock, series = Clock(unit), as_series(times, "times")
    numbers = clock.positions(series, "times", series.index) + clock.origin
    return numbers if pd.api.types.is_list_like(times) else float(numbers[0])


class Columns:
    """Arguments that hold one value per row, or one for all: their length and shared index."""

    def __init__(self, unit: Any = None, **given: Any) -> None:
        self.clock = Clock(unit)
        self.given = {name: values for name, values in given.items() if values is not None}
        columns = {
            k: as_series(v, k) for k, v in self.given.items() if pd.api.types.is_list_like(v)
        }
        self.given.update(columns)
        indexed = [name for name in columns if isinstance(given[name], pd.Series)]
        leader = next(iter(indexed or columns), None)
        self.index = pd.RangeIndex(1) if leader is None else columns[leader].index
        self.has_index = bool(indexed)
        for name, column in columns.items():
            if len(column) != len(self.index):
                raise ValueError(
                    f"{name} has {len(column)} values, but {leader} has {len(self.index)}. Give "
                    "one value per row."
                )
            if name in indexed:
                require_same_index(column.index, self.index, name, str(leader))

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self.given

    def refuse(self, bad: Array, name: str, remedy: str) -> None:
        """Raise for the `bad` rows, showing the values as they were given."""
        if bad.any():
            values = as_series(self.given[name], name).array
            refuse_rows(
                bad, self.index, name, values.take(np.arange(len(self)) % len(values)), remedy
            )

    def _spread(self, values: Array) -> Array:
        return np.array(np.broadcast_to(values, len(self)))

    def lengths(self, name: str) -> Array:
        return self._spread(self.clock.lengths(self.given.get(name), name, self.index))

    def positions(self, name: str) -> Array:
        values = self._spread(self.clock.positions(self.given[name], name, self.index))
        self.refuse(~np.isfinite(values), name, "Times must be finite. Correct or drop the row.")
        return values

    def labels(self, name: str) -> Any:
        if name not in self:
            return None
        values = self.given[name]
        if not isinstance(values, pd.Series):
            values = pd.Series([values]).repeat(len(self))
        self.refuse(values.isna().to_numpy(), name, "Give every row a value, or drop the row.")
        return values.array.copy()

    def flags(self, name: str) -> Array:
        return self._spread(to_flags(self.given[name], name, self.index))


def to_flags(values: Any, name: str, labels: Any) -> Array:
    series = as_series(values, name)
    valid = series.isin([0, 1, False, True]).to_numpy(bool)
    refuse_rows(~valid, labels, name, series.array, "Use True or 1, and False or 0.")
    return series.to_numpy(bool)


def to_labels(values: Any, name: str, labels: Any) -> Any:
    series = as_series(values, name)
    remedy = "Give every row a value, or drop the row."
    refuse_rows(series.isna().to_numpy(), labels, name, series.array, remedy)
    return series.array.copy()


def require_same_index(index: pd.Index, other: pd.Index, name: str, other_name: str) -> None:
    if index.equals(other):
        return
    row = int(np.argmax(np.asarray(index, dtype=object) != np.asarray(other, dtype=object)))
    raise ValueError(
        f"{name} and {other_name} have different indexes: at position {row} they are "
        f"{show(index[row])} and {show(other[row])}. Align them with .loc, or match them by "
        "position with .to_numpy()."
    )
