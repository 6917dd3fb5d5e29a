"""Dates and timedeltas in any spelling. A column has exactly one reading, or it is refused.

pandas infers a format from the first cell, reads zones differently from version to version, and
before version 3 cannot hold the year 9999. So text is taken apart here.
"""

import calendar
import datetime as dt
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._types import Labels

_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_FILLER = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b|[-/.,]")
_COMPACT_DAY = re.compile(r"^(\d{4})(\d\d)(\d\d)(?!\d)")
_COMPACT_TIME = re.compile(r"(?<=\d[t ])(\d\d)(\d\d)(\d\d)?(?=$|[z+.-])")
_TIME = re.compile(
    r"(?:(?<=\d)t|\s)(?P<hour>\d\d?)(?=:|\s?[ap]\.?m\b)"
    r"(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?)?"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?"
    r"\s*(?P<zone>(?:utc|gmt)?(?P<sign>[+-])(?P<east>\d\d):?(?P<more>\d\d)?|z|utc|gmt)?"
)
_ELAPSED = re.compile(r"\s*(?:(-?\d+) days?,? \+?)?(\d+):([0-5]\d):([0-5]\d)(?:\.(\d+))?\s*")
_UNREADABLE = (
    "That is not a date that can be read in exactly one way. Convert the column with "
    "pandas.to_datetime(..., format=...), naming the format, such as '%d/%m/%Y'."
)


class Instants(NamedTuple):
    """Whole seconds since 1970, NaN where missing, and the nanoseconds beyond them."""

    seconds: Array
    nanoseconds: Array
    zone: dt.tzinfo | None


def read_dates(series: pd.Series, name: str, labels: Labels, local: bool) -> Instants:
    """A column of dates or of text. With `local`, each is read off its own wall clock."""
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.start_time
    if series.dtype.kind != "M":
        return _parse(series, name, labels, local)
    zone = series.dt.tz
    if zone is not None:
        series = series.dt.tz_localize(None) if local else series.dt.tz_convert(None)
    return Instants(*_seconds(series), None if local else zone)


def _seconds(series: pd.Series) -> tuple[Array, Array]:
    """Whole seconds and nanoseconds. A count of nanoseconds alone overflows after 292 years."""
    values = series.to_numpy()
    per_second = 1000 ** ("s", "ms", "us", "ns").index(series.dt.unit)
    seconds, ticks = np.divmod(values.view(np.int64), per_second)
    return np.where(np.isnat(values), np.nan, seconds), ticks * (1e9 / per_second)


def _parse(series: pd.Series, name: str, labels: Labels, local: bool) -> Instants:
    def refuse(bad: Array, remedy: str) -> None:
        refuse_rows(np.append(bad, False)[codes], labels, name, series.array, remedy)

    cells = zip(series.array, series.isna().to_numpy(), strict=True)
    texts = [None if absent else str(cell).strip().lower() or None for cell, absent in cells]
    codes, distinct = pd.factorize(np.array(texts, dtype=object))
    if not len(distinct):
        return Instants(np.full(len(series), np.nan), np.zeros(len(series)), None)
    days, *times = zip(*map(_split, distinct), strict=True)
    clock, nanoseconds, offset, hours = np.array(times)
    which, days_seen = pd.factorize(np.array(days, dtype=object))
    month_first, day_first, by_order = np.array([_read_day(day) for day in days_seen])[which].T
    day = min(month_first, day_first, key=lambda reading: np.isnan(reading).sum())
    refuse(np.isnan(day + clock), _UNREADABLE)
    if not np.isnan(month_first + day_first).any():
        refuse(month_first != day_first, _UNREADABLE)
    if not by_order.all():
        remedy = (
            "Other rows are dates in another form. A spreadsheet leaves such a mixture when it "
            "has swapped day and month in some cells. Import the column as text, and convert it "
            "with pandas.to_datetime(..., format=...)."
        )
        refuse(by_order == 1, remedy)
    if (hours == 12).any():
        refuse(hours == 24, "Other rows say am or pm. Write all times in one way.")
    zoned = ~np.isnan(offset)
    if zoned.any():
        refuse(~zoned, "Other rows have a time zone. Give every date a time zone, or none.")
    in_utc = zoned[0] and not local
    seconds = np.append(86400 * day + clock - (offset if in_utc else 0), np.nan)
    return Instants(seconds[codes], nanoseconds[codes], dt.UTC if in_utc else None)


def _split(text: str) -> tuple[str, float, float, float, int]:
    """The day as text, seconds into it, nanoseconds, the zone's offset, and the dial's hours."""
    if text[:8].isdigit():
        text = _COMPACT_TIME.sub(
            lambda m: ":".join(m.groups("00")), _COMPACT_DAY.sub(r"\1-\2-\3", text)
        )
    found = _TIME.search(text)
    if found is None:
        return text, 0, 0, np.nan, 0
    hour, minute, second, part, half, zone, sign, east, more = found.groups("0")
    hours, dial = int(hour), 24 if half == "0" else 12
    valid = hours < (24 if dial == 24 else 13) and int(minute) < 60 and int(second) < 60
    seconds = 3600 * (hours % dial + 12 * (half == "p")) + 60 * int(minute) + int(second)
    offset = (3600 * int(east) + 60 * int(more)) * (-1 if sign == "-" else 1)
    return (
        text[: found.start()] + " " + text[found.end() :],
        seconds if valid else np.nan,
        int(part[:9].ljust(9, "0")),
        np.nan if zone == "0" else offset,
        dial,
    )


def _read_day(text: str) -> tuple[float, float, bool]:
    """Days since 1970 if the month comes first, and if the day does; and whether order tells."""
    words = re.findall(r"[0-9]+|[a-z]+|\S", _FILLER.sub(" ", text))
    shape = "".join(
        "m" if w in _MONTH else {1: "n", 2: "n", 4: "y"}.get(len(w) * w.isdecimal(), "?")
        for w in words
    )
    numbers = [_MONTH.get(w) or (int(w) if w.isdecimal() else 0) for w in words]
    if shape == "nny":
        first, second, year = numbers
        return _days(year, first, second), _days(year, second, first), True
    # Without the hyphen, "2021.5" would be the month of May.
    order = "ymd" if shape == "ynn" else "ym" if shape == "yn" and "-" in text else shape
    fields = dict(zip(order.replace("n", "d"), numbers, strict=True))
    if len(fields) < len(words) or set(fields) - {"d"} != {"y", "m"}:
        return np.nan, np.nan, False
    day = _days(fields["y"], fields["m"], fields.get("d", 1))
    return day, day, False


def _days(year: int, month: int, day: int) -> float:
    if not (year and 1 <= month <= 12 and 1 <= day <= calendar.monthrange(year, month)[1]):
        return np.nan
    return (dt.date(year, month, day) - dt.date(1970, 1, 1)).days


def is_elapsed(series: pd.Series) -> bool:
    """Whether a column of text holds a stopwatch's hours, minutes and seconds."""
    return all(map(_ELAPSED.fullmatch, series.dropna()))


def read_timedeltas(series: pd.Series, name: str, labels: Labels) -> Array:
    """A column of timedeltas or of stopwatch readings, as floats in nanoseconds."""
    if series.dtype.kind == "m":
        seconds, nanoseconds = _seconds(series)
        return seconds * 1e9 + nanoseconds
    cells = series.to_numpy(dtype=object)
    present, lengths = ~pd.isna(cells), np.full(len(cells), np.nan)
    lengths[present] = [_nanoseconds(cell) for cell in cells[present]]
    remedy = "Write a length as hours:minutes:seconds, or convert it with pandas.to_timedelta."
    refuse_rows(present & np.isnan(lengths), labels, name, series.array, remedy)
    return lengths


def _nanoseconds(cell: str | dt.timedelta | np.timedelta64) -> float:
    if isinstance(cell, str):
        if not (found := _ELAPSED.fullmatch(cell)):
            return np.nan
        *whole, part = found.groups("0")
        seconds = np.dot([86400, 3600, 60, 1], [float(number) for number in whole])
        return float(seconds * 1e9 + int(part[:9].ljust(9, "0")))
    length = cell if isinstance(cell, dt.timedelta) else pd.Timedelta(cell)
    microseconds = (86400 * length.days + length.seconds) * 10**6 + length.microseconds
    return float(1000 * microseconds + getattr(length, "nanoseconds", 0))
