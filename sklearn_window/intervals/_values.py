"""The type of a column, decided from all its cells; and columns as numbers, flags or labels."""

import datetime as dt
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import as_series, is_column
from sklearn_window.intervals._refusals import refuse_rows, show
from sklearn_window.intervals._types import ByRow, Labels

# The order matters: a bool and a timedelta64 both pass for numbers.
_CELLS: dict[str, tuple[type, ...]] = {
    "flags": (bool, np.bool_),
    "timedeltas": (dt.timedelta, np.timedelta64),
    "dates": (dt.date, np.datetime64, pd.Period),
    "times of day": (dt.time,),
    "numbers": (Real, Decimal),
    "text": (str,),
    "other objects": (object,),
}
_DTYPES = {"b": "flags", "m": "timedeltas", "M": "dates", **dict.fromkeys("iuf", "numbers")}
NOT_NUMBERS = (
    "It must hold numbers, not text or flags. Convert text with pandas.to_numeric, or read a file "
    "that has decimal commas with pandas.read_csv(..., decimal=',')."
)
CAUSE_HINT = (
    "If several codes name ways of ending, flag them all, and keep them in the column 'cause' for "
    "WindowCompetingRisks, as in y.assign(cause=codes.where(codes != 0))."
)


def cell_type(cell: type) -> str:
    """The key of `_CELLS` for a cell of this class."""
    return next(kind for kind, types in _CELLS.items() if issubclass(cell, types))


def column_type(series: pd.Series, name: str, labels: Labels) -> str:
    """The one key of `_CELLS` that fits the whole column, or "nothing" if every cell is missing.

    Text among dates or timedeltas counts as one more way to write them.
    """
    if series.dtype.kind in _DTYPES:
        return _DTYPES[series.dtype.kind]
    items = series.to_numpy(dtype=object)
    present = ~pd.isna(items)
    kinds = {cell_type(cell) for cell in set(map(type, items[present]))}
    if kinds in ({"dates", "text"}, {"timedeltas", "text"}):
        kinds.remove("text")
    if len(kinds) <= 1:
        return next(iter(kinds), "nothing")
    each = np.array([cell_type(type(item)) for item in items])
    times = [kind for kind in ("dates", "timedeltas") if kind in kinds]
    main = times[0] if times else "numbers" if "numbers" in kinds else each[present][0]
    remedy = f"Other rows hold {main}, and a column must have one type. "
    if main == "dates" and "numbers" in kinds:
        remedy += (
            "If these are a spreadsheet's serial days, convert them with "
            "pandas.to_datetime(days, unit='D', origin='1899-12-30')."
        )
    else:
        remedy += NOT_NUMBERS if main == "numbers" else "Convert these rows."
    refuse_rows(present & (each != main), labels, name, items, remedy)
    return main


def to_floats(values: ByRow, name: str, labels: Labels) -> Array:
    """Plain numbers as floats, missing ones as NaN. The result may share memory with the input."""
    if isinstance(values, pd.Series | np.ndarray) and values.ndim == 1:
        plain = getattr(values, "values", values)
        if type(plain) is np.ndarray and plain.dtype == np.float64:
            return plain
    series = as_series(values, name)
    kind = column_type(series, name, labels)
    if kind in ("dates", "timedeltas"):
        raise ValueError(
            f"{name} holds dates or timedeltas ({series.iloc[0]}), but numbers are needed. "
            "Convert them with unit= ('s', 'D', ...) in a builder or in intervals.to_numbers."
        )
    if kind == "times of day":
        remedy = (
            "A time of day has no date, so spans across midnight would go wrong. Join it to its "
            "date, as in dates.astype(str) + ' ' + column.astype(str). If it is a length or a "
            "stopwatch's reading, pass column.astype(str). Either needs unit= in a builder."
        )
        refuse_rows(series.notna().to_numpy(), labels, name, series.array, remedy)
    if series.dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {name} must hold real numbers.")
    if kind != "numbers":
        refuse_text(series, name, labels)
        return np.full(len(series), np.nan)
    if series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) < 8:
        # A 32-bit 0.1 means 0.1, not the 0.10000000149 that a plain cast would make of it.
        narrow = f"f{series.dtype.itemsize}"
        return series.to_numpy(narrow, na_value=np.nan).astype(str).astype(float)
    if series.dtype == object:
        return np.where(series.isna(), np.nan, series).astype(float)
    return series.to_numpy(float, na_value=np.nan)


def refuse_text(series: pd.Series, name: str, labels: Labels) -> None:
    """One stray word turns a file's column into text, so that word is the one to show."""
    bad = series.notna().to_numpy()
    stray = bad & pd.to_numeric(series.astype(str), errors="coerce").isna().to_numpy()
    refuse_rows(stray if stray.any() else bad, labels, name, series.array, NOT_NUMBERS)


def to_flags(values: ByRow, name: str, labels: Labels) -> Array:
    """Booleans, or the numbers 0 and 1. Nothing else has a truth value."""
    series = as_series(values, name)
    if series.dtype.kind in "biuf":
        numbers = series.to_numpy(float, na_value=np.nan)
    else:
        plain = [cell_type(type(item)) in ("flags", "numbers") for item in series.array]
        numbers = np.where(plain, series.to_numpy(dtype=object), np.nan).astype(float)
    remedy = (
        "Use True or 1, and False or 0. For other codes, compare the column with the code that "
        f"means yes, as in {name}=(column == code), after dealing with missing values."
    )
    if name in ("event", "observed"):
        remedy += f" {CAUSE_HINT}"
    refuse_rows((numbers != 0) & (numbers != 1), labels, name, series.array, remedy)
    return numbers == 1


def check_switches(**switches: object) -> None:
    """Options that are on or off for the whole call."""
    for name, value in switches.items():
        if not (
            value is None or (isinstance(value, int | np.integer | np.bool_) and value in (0, 1))
        ):
            shown = f"a {type(value).__name__}" if is_column(value) else show(value)
            raise ValueError(f"{name} is {shown}. Give True or False, once for all rows.")


def to_labels(values: ByRow, name: str, labels: Labels) -> Array:
    """Ids or states, none of them missing, in an array of their own."""
    series = as_series(values, name)
    remedy = "Give every row a value, or drop the row."
    refuse_rows(series.isna().to_numpy(), labels, name, series.array, remedy)
    return series.array.copy()


def blanks_as_missing(labels: pd.Series) -> pd.Series:
    """A column of labels without empty or blank text, which files hold in the place of none."""
    if labels.dtype.kind != "O":
        return labels
    distinct = labels.dropna().unique()
    blanks = [label for label in distinct if isinstance(label, str) and not label.strip()]
    if isinstance(labels.dtype, pd.CategoricalDtype):
        return labels.cat.remove_categories(blanks) if blanks else labels
    return labels.mask(labels.isin(blanks)) if blanks else labels


def take_or_missing(values: Array, rows: Array) -> Array:
    """A column's values at `rows`, missing where that is -1. Integers and flags keep their type."""
    series = pd.Series(values, copy=False)
    if series.dtype.kind in "iub":
        series = series.convert_dtypes()
    return series.array.take(rows, allow_fill=True)


def to_label_list(values: object, name: str) -> list[object]:
    """An option that names one state or several."""
    return as_series(list(values) if isinstance(values, set | frozenset) else values, name).tolist()


def warn_spellings(labels: pd.Index | Array, name: str) -> None:
    """Warn of labels that a reader would take for the same."""
    if labels.dtype.kind not in "OU":
        return
    seen: dict[str, object] = {}
    for label in pd.Series(labels, copy=False).unique().tolist():
        other = seen.setdefault(" ".join(str(label).casefold().split()), label)
        if other is not label:
            warn(
                f"{name} holds both {other!r} and {label!r}, which are kept apart. If they mean "
                "the same, tidy the column, as with .astype(str).str.strip().str.lower()."
            )
            return


def to_strata(values: ByRow, name: str, labels: Labels) -> Array:
    """Labels of which none is missing or blank."""
    return to_labels(blanks_as_missing(as_series(values, name)), name, labels)


def to_survey_weights(values: ByRow, name: str, labels: Labels) -> Array:
    weight = to_floats(values, name, labels)
    remedy = "Survey weights must be finite and not negative. Give 0 to leave a row out."
    refuse_rows(~((weight >= 0) & (weight < np.inf)), labels, name, weight, remedy)
    if not weight.any():
        raise ValueError(f"Every {name} is zero. Give at least one row a positive weight.")
    return weight
