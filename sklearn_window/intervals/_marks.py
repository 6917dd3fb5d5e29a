"""Marks: what a log says of each event besides its time."""

from collections.abc import Mapping
from typing import cast

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array, Column, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import column_names, read_column
from sklearn_window.intervals._refusals import name_rows
from sklearn_window.intervals._table import COLUMNS
from sklearn_window.intervals._values import blanks_as_missing


def read_marks(marks: Table | None, columns: Columns) -> dict[str, Array]:
    """Each mark's values, one for each event given."""
    if marks is None:
        return {}
    names = column_names(marks)
    if names is None:
        raise ValueError(
            f"marks is a {type(marks).__name__}. Give named columns: a frame, as in "
            "log[['severity']], or a dict."
        )
    made = [*names, *(f"previous_{name}" for name in names)]
    for name in made:
        if made.count(name) > 1 or (name in COLUMNS and name != "cause"):
            raise ValueError(
                f"marks would make the column {name!r}, which already has a meaning in the table. "
                "Rename that mark."
            )
    found = {}
    for name in names:
        label, given = f"marks[{name!r}]", cast(Mapping[str, Column], marks)[name]
        column = read_column(given, label)
        remedy = "Give one value per event, in the order of time=."
        columns.require_lined_up(label, given, len(column), "events", remedy)
        found[name] = (blanks_as_missing(column) if name == "cause" else column).array
    return found


def outage_marks(
    marks: dict[str, Array], columns: Columns, events: Array, first: Array
) -> dict[str, Array]:
    """The marks of each outage's first event, with a warning if its other events differ."""
    places, found = columns.places[events], {}
    leader = np.repeat(first, np.diff(first, append=len(events)))
    differs = np.zeros(len(columns), bool)
    for name, values in marks.items():
        codes = pd.Series(values[places]).factorize()[0] if len(first) < len(events) else leader
        differs[events] |= codes != codes[leader]
        found[name] = values[places[first]]
    if differs.any():
        warn(
            f"{name_rows(differs, columns.index, 'time', columns.raw('time'))}. Such an event is "
            "merged into an earlier one with other marks, and the table keeps the marks of the "
            "earlier. To choose otherwise, give the merged events the same marks."
        )
    return found
