"""Times of every type as floats in one unit, and back into the user's terms for messages."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import as_series, is_column
from sklearn_window.intervals._dates import is_elapsed, read_dates, read_timedeltas
from sklearn_window.intervals._types import ByRow, Labels, Length, Unit
from sklearn_window.intervals._values import column_type, to_floats

_UNITS = ("W", "D", "h", "min", "s", "ms", "us", "ns")
_STEP = re.compile(rf"\s*(\d+\.?\d*|\.\d+)?\s*({'|'.join(_UNITS)})\s*")
_NUMERAL = re.compile(r"\s*(?!(19|20|99)\d{6}\s*$)[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_NEVER = 253_370_678_400  # The eve of the year 9999, which databases write for "not yet".


def unit_of(period: object) -> str | None:
    """The unit in which a period such as "30s" is written."""
    found = _STEP.fullmatch(period) if isinstance(period, str) else None
    return found[2] if found else None


class Clock:
    """Turns times into floats in one unit.

    Dates and very large integers are first taken relative to an `origin` near them, so lengths
    keep every digit. Adding `origin` back gives the time since 1970-01-01 UTC for dates. With
    `local`, zones are ignored, so that every day has 24 hours.
    """

    def __init__(self, unit: Unit) -> None:
        if isinstance(unit, str) and unit in _UNITS:
            unit = pd.Timedelta(1, unit)
        elif unit is not None and not (
            isinstance(unit, dt.timedelta | np.timedelta64) and unit > pd.Timedelta(0)
        ):
            raise ValueError(
                f"unit={unit!r} is not known. Use one of {list(_UNITS)} or a positive timedelta, "
                "such as pandas.Timedelta(days=365.25) for years."
            )
        self.unit = None if unit is None else pd.Timedelta(unit).as_unit("ns")
        self.origin, self.local = 0.0, False
        self._first: tuple[str, str] | None = None
        self._epoch: float | None = None  # In whole seconds since 1970.
        self._zone: dt.tzinfo | None = None

    @property
    def dated(self) -> bool:
        return self._epoch is not None

    def days(self, length: float) -> float:
        """A length in days; 0 if there is no unit."""
        return 0.0 if self.unit is None else round(length * self.unit.value / 86400e9, 9)

    def _need_unit(self, series: pd.Series, name: str) -> pd.Timedelta:
        if self.unit is None:
            raise ValueError(
                f"{name} holds dates or timedeltas ({series.iloc[0]}). Say which unit to count "
                "them in: unit='s', 'D', ..."
            )
        return self.unit

    def _type(self, series: pd.Series, name: str, labels: Labels) -> str:
        """The column's type, with text counted as what it spells."""
        kind = column_type(series, name, labels)
        if kind != "text":
            return kind
        if is_elapsed(series):
            return "timedeltas"
        # Dotted dates have two dots and no comma; other numerals are numbers left as text.
        numerals = (t for t in series.dropna() if t.count(".") != 2 and _NUMERAL.fullmatch(t))
        return "text" if any(numerals) else "dates"

    def step(self, value: Length, name: str, closed: str = "neither") -> float:
        """One positive length: a number in the clock's unit, a timedelta, or text like "30s"."""
        if isinstance(value, str) and (found := _STEP.fullmatch(value)):
            value = pd.Timedelta(f"{found[1] or 1}{found[2]}")
        if isinstance(value, dt.timedelta | np.timedelta64):
            value = float(self.lengths(value, name, [0])[0])
        return check_number(name, value, closed=closed)

    def lengths(self, values: ByRow, name: str, labels: Labels) -> Array:
        series = as_series(values, name)
        kind = self._type(series, name, labels)
        if kind == "timedeltas":
            unit = self._need_unit(series, name)
            return read_timedeltas(series, name, labels) / unit.value
        if kind == "dates" and column_type(series, name, labels) == "dates":
            raise ValueError(
                f"{name} holds dates ({series.iloc[0]}), but a length is needed. Subtract the "
                "start, or use from_spans."
            )
        return to_floats(series, name, labels)

    def positions(self, values: ByRow, name: str, labels: Labels) -> Array:
        """NaN where missing, and inf for a date in the year 9999."""
        series = as_series(values, name)
        missing = series.isna().to_numpy()
        if missing.all():
            return np.full(len(series), np.nan)
        kind = self._type(series, name, labels)
        if kind == "dates":
            return self._dates(series, name, labels)
        numbers = self.lengths(series, name, labels)
        if not np.isfinite(numbers).any():
            return numbers
        if self._agree(name, "numbers") and kind == "numbers":
            self._warn_coded_dates(numbers[np.isfinite(numbers)], name)
            if series.dtype.kind in "iu" and series.min() > 2**53:
                self.origin = float(series.min())
        if self.origin and series.dtype.kind in "iu":
            exact = series.to_numpy(np.int64, na_value=0) - int(self.origin)
            return np.where(missing, np.nan, exact)
        return numbers - self.origin

    def _dates(self, series: pd.Series, name: str, labels: Labels) -> Array:
        seconds, nanoseconds, zone = read_dates(series, name, labels, self.local)
        unit = float(self._need_unit(series, name).value)
        seconds = np.where(seconds >= _NEVER, np.inf, seconds)
        if not np.isfinite(seconds).any():
            return seconds
        self._agree(name, f"dates {'without' if zone is None else 'with'} a time zone")
        if self._epoch is None:
            self._epoch, self._zone = float(np.nanmin(seconds)), zone
            self.origin = self._epoch * 1e9 / unit
        return ((seconds - self._epoch) * 1e9 + nanoseconds) / unit

    def _agree(self, name: str, kind: str) -> bool:
        """Check that all positions are of one kind. True for the first of them."""
        if self._first is None:
            self._first = name, kind
            return True
        if self._first[1] != kind:
            how = "" if "numbers" in (kind, self._first[1]) else ", as with .tz_localize(zone)"
            raise ValueError(
                f"{self._first[0]} holds {self._first[1]}, but {name} holds {kind}. Give both "
                f"in the same form{how}."
            )
        return False

    def _warn_coded_dates(self, numbers: Array, name: str) -> None:
        """Warn of numbers that spell dates, or that count from 1970 in another unit."""
        low, high = numbers.min(), numbers.max()
        said = "They are read as plain numbers, to which unit= does nothing."
        for digits, form in enumerate(("%Y%m", "%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")):
            scale = 100.0 ** (digits + 1)
            # Six or ten digits are too often something else, unless a unit hints at dates.
            if 1900 * scale < low and high < 2100 * scale and (self.unit or digits not in (0, 2)):
                texts = np.unique(numbers)[:1000].astype(np.int64).astype(str)
                dates = pd.to_datetime(texts, format=form, errors="coerce")
                if not (numbers % 1).any() and (dates.strftime(form) == texts).all():
                    warn(
                        f"{name} holds numbers that look like dates, such as {low:.0f}. {said} "
                        "Convert dates with pandas.to_datetime(column.astype('Int64')"
                        f".astype('string'), format='{form}')."
                    )
                    return
        if self.unit is not None and low > 1e8 and low * self.unit.value > 1e19:
            warn(
                f"{name} holds numbers such as {low:.0f}, too large for dates in this unit. {said} "
                "If they count seconds since 1970, convert them with "
                "pandas.to_datetime(column, unit='s')."
            )

    def show(self, position: float) -> str:
        """A position as the user gave it: dates as dates."""
        if self._epoch is None or self.unit is None or not np.isfinite(position):
            return f"{position + self.origin:.15g}"
        since = dt.timedelta(seconds=round(self._epoch + position * self.unit.value / 1e9, 3))
        moment = dt.datetime(1970, 1, 1) + since
        if self._zone is not None:
            moment = moment.replace(tzinfo=dt.UTC).astimezone(self._zone)
        return str(moment).removesuffix(" 00:00:00")


def to_numbers(times: ByRow, unit: Unit) -> float | Array:
    """Dates or timedeltas as the numbers that the builders make of them.

    Use it to turn a date into a covariate, or to name a time to a model in calendar time.

    Parameters
    ----------
    times : scalar or column
        Dates, timedeltas, or text that can be read in only one way. Numbers pass unchanged.
    unit : str or timedelta
        "W", "D", "h", "min", "s", "ms", "us", "ns", or any positive timedelta.

    Returns
    -------
    float or ndarray
        For dates, the time since 1970-01-01 UTC; dates without a zone count as UTC. A missing
        time is NaN, and a date in the year 9999 is inf.

    See Also
    --------
    from_events : Builds a table whose `start` and `stop` are such numbers.

    Examples
    --------
    >>> from sklearn_window.intervals import to_numbers
    >>> to_numbers("1970-02-01", "D")
    31.0
    >>> to_numbers(["0:01:30", "1:00:00"], "min").tolist()
    [1.5, 60.0]
    """
    clock, series = Clock(unit), as_series(times, "times")
    numbers = clock.positions(series, "times", series.index) + clock.origin
    return numbers if is_column(times) else float(numbers[0])


def as_dates(numbers: Array, unit: Unit) -> pd.DatetimeIndex:
    """The way back from `to_numbers`, to the millisecond."""
    step = Clock(unit).unit
    assert step is not None
    return pd.DatetimeIndex(np.rint(numbers * (step.value / 1e6)).astype("datetime64[ms]"))
