"""The user's names for strata, units and calendar times, and the way to and from numbers."""

import datetime as dt
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._engine.clusters import count_codes
from sklearn_window._engine.hazards.units import frailty_codes
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array, Column
from sklearn_window.intervals._clock import Clock, as_dates, to_numbers
from sklearn_window.intervals._containers import as_series, is_column
from sklearn_window.intervals._ids import read_ids
from sklearn_window.intervals._refusals import show
from sklearn_window.intervals._types import ByRow, Length, Unit
from sklearn_window.intervals._values import column_type, to_floats, warn_spellings

_GIVE_UNIT = "For dates and timedeltas, give the unit of the table's builder, as in time_unit='D'."


def _tuples(columns: Sequence[Array]) -> Array:
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return np.fromiter(rows, object, len(columns[0]))


def read_strata(frame: pd.DataFrame, strata: str | Sequence[str]) -> tuple[Array, Array]:
    """Each row's stratum as a code and as a label, which for several columns is a tuple."""
    names = list(strata) if is_column(strata) else [strata]
    if not names or not all(isinstance(name, Hashable) and name in frame for name in names):
        shown = repr(strata) if len(names) < 6 else "..."
        raise ValueError(
            f"strata={shown} must name a column of the table, which has {list(frame)}, or a list "
            "of them. Add one, as in y.assign(site=sites.loc[y.window].to_numpy()), and pass "
            "strata='site'."
        )
    codes = np.zeros(len(frame), np.intp)
    labels: list[Array] = []
    for name in names:
        own, ids = read_ids(frame[name], str(name), frame.index)
        warn_spellings(ids, str(name))
        codes = pd.factorize(codes * len(ids) + own)[0] if labels else own
        labels.append(np.asarray(ids)[own])
    return codes, _tuples(labels) if len(labels) > 1 else labels[0]


def unit_labels(frame: pd.DataFrame, sample: Sample, by: str = "window") -> Array:
    """Each row's window or subject: its id, after its stratum and subject if ids restart there."""
    if by not in frame:
        return frame.index.to_numpy()
    names = dict.fromkeys(name for name in ("survey_stratum", "subject", by) if name in frame)
    columns = [as_series(frame[name], name).to_numpy() for name in names]
    is_unique = len(pd.unique(columns[-1])) == count_codes(frailty_codes(sample, by))
    return columns[-1] if is_unique or len(columns) == 1 else _tuples(columns)


def as_index(labels: Array, name: str) -> pd.Index:
    return pd.Index(labels, name=name, tupleize_cols=False)


def locate(known: Array, given: ByRow, name: str, remedy: str) -> ByRow:
    """The first position of each given label among the `known`, as a scalar or a column."""
    if isinstance(given, pd.DataFrame):
        given = pd.Series(_tuples([column.to_numpy() for _, column in given.items()]), given.index)
    in_tuples = isinstance(known[0], tuple)
    single = not is_column(given) or (in_tuples and isinstance(given, tuple))
    cells: Any = [given] if single else given
    asked = np.fromiter(cells, np.object_) if in_tuples else as_series(cells, name).to_numpy()
    first = np.flatnonzero(~as_index(known, name).duplicated())  # A resample repeats its units.
    places = as_index(known[first], name).get_indexer(as_index(asked, name))
    if np.any(places < 0):
        raise ValueError(f"The fit has no {name} {show(asked[np.argmin(places)])}. {remedy}")
    if isinstance(given, pd.Series):
        return pd.Series(first[places], given.index)
    return int(first[places[0]]) if single else first[places]


def read_times(times: ByRow, name: str, time_unit: Unit) -> Array:
    """Calendar times on the table's clock."""
    series = as_series(times, name)
    if time_unit is not None:
        return np.asarray(to_numbers(series, time_unit))
    if column_type(series, name, series.index) in ("dates", "text", "timedeltas"):
        raise ValueError(f"{name} holds {show(series.iloc[0])}, not a number. {_GIVE_UNIT}")
    return to_floats(series, name, series.index)


def read_time(time: ByRow, name: str, time_unit: Unit) -> float:
    found = read_times(time, name, time_unit)
    if is_column(time) or not np.isfinite(found[0]):
        raise ValueError(f"{name}={time!r} is not valid. Give one finite time.")
    return float(found[0])


def read_length(length: Length, name: str, time_unit: Unit) -> float:
    if time_unit is None and isinstance(length, str | dt.timedelta | np.timedelta64):
        raise ValueError(f"{name}={length!r} is not a number. {_GIVE_UNIT}")
    return Clock(time_unit).step(length, name)


def time_index(times: Array, time_unit: Unit, given: Column | None = None) -> pd.Index:
    """With a `time_unit`, dates: in the zone of those that were `given`, or else in UTC."""
    if time_unit is None:
        return pd.Index(times, name="time")
    dates = as_dates(times, time_unit).rename("time")
    zone = None if given is None else getattr(as_series(given, "times").dtype, "tz", None)
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)


def show_time(time: float, time_unit: Unit) -> str:
    if time_unit is None:
        return f"{time:.10g}"
    return str(as_dates(np.array([time]), time_unit)[0]).removesuffix(" 00:00:00")
