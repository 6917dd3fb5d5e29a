"""A builder's arguments that hold one value per row, lined up with each other."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._clock import Clock
from sklearn_window.intervals._containers import as_series, is_column
from sklearn_window.intervals._refusals import refuse_rows, show
from sklearn_window.intervals._types import ByRow, Reader, Unit
from sklearn_window.intervals._values import to_flags, to_floats, to_labels

__all__ = ["Columns", "require_same_index", "to_floats"]

# pandas copies a table's `attrs` in every operation, so they must stay small.
_MAX_LISTED = 1_000


class Columns:
    """Arguments that hold one value per row, or one for all: their length and shared index."""

    def __init__(self, unit: Unit = None, /, **given: ByRow | None) -> None:
        self.clock = Clock(unit)
        self.given = {k: as_series(v, k) for k, v in given.items() if v is not None}
        self._by_row = [name for name in self.given if is_column(given[name])]
        indexed = [name for name in self._by_row if isinstance(given[name], pd.Series)]
        leader = next(iter(indexed or self._by_row), None)
        self.index = pd.RangeIndex(1) if leader is None else self.given[leader].index
        self.has_index = bool(indexed)
        self.places = np.arange(len(self.index))  # Of the rows that remain, among those given.
        self._left_out = np.zeros(len(self.index), bool)
        for name in self._by_row:
            column = self.given[name]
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

    def require_lined_up(
        self, name: str, given: object, count: int, rows: str, remedy: str
    ) -> None:
        """For a further argument of `count` values. `rows` is what a message calls the rows."""
        if count != len(self):
            raise ValueError(f"{name} has {count} values for {len(self)} {rows}. {remedy}")
        if isinstance(given, pd.Series) and self.has_index:
            require_same_index(given.index, self.index, name, "the other columns")

    def keep(self, rows: Array) -> None:
        """Forget all other rows."""
        self.leave_out(~rows)
        self.index, self.places = self.index[rows], self.places[rows]
        self.given.update({name: self.given[name].iloc[rows] for name in self._by_row})

    def leave_out(self, rows: Array) -> None:
        """Note rows, by mask or position, that the user asked to have left out, for `report`."""
        self._left_out[self.places[rows]] = True

    def report(self, table: pd.DataFrame) -> pd.DataFrame:
        return report_left_out(table, np.flatnonzero(self._left_out))

    def refuse(self, bad: Array, name: str, remedy: str) -> None:
        """Raise for the `bad` rows, showing the values as they were given."""
        if bad.any():
            refuse_rows(bad, self.index, name, self.raw(name), remedy)

    def raw(self, name: str) -> Array:
        return self._spread(self.given[name].array, name)

    def _spread(self, values: Array, name: str) -> Array:
        return values if name in self._by_row else values.repeat(len(self))

    def _read(self, name: str, read: Reader) -> Array:
        if name not in self:
            raise ValueError(f"{name} is None. Give one value, or one per row.")
        labels = self.index if name in self._by_row or len(self) else [0]
        return self._spread(read(self.given[name], name, labels), name)

    def lengths(self, name: str) -> Array:
        return self._read(name, self.clock.lengths).copy()

    def times(self, name: str) -> Array:
        """Positions that may be missing or infinite."""
        return self._read(name, self.clock.positions)

    def positions(self, name: str, remedy: str = "Correct the row.") -> Array:
        values = self.times(name)
        self.refuse(~np.isfinite(values), name, f"Times must be finite. {remedy}")
        return values

    def labels(self, name: str) -> Array:
        return self._read(name, to_labels)

    def flags(self, name: str) -> Array:
        return self._read(name, to_flags)


def report_left_out(table: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """The table, with the number and the positions of the rows left out in its `attrs`."""
    if len(rows):
        table.attrs = {"n_left_out": len(rows), "left_out": rows[:_MAX_LISTED].tolist()}
    return table


def require_same_index(index: pd.Index, other: pd.Index, name: str, other_name: str) -> None:
    if index.equals(other):
        return
    row = int(np.argmax(np.asarray(index, dtype=object) != np.asarray(other, dtype=object)))
    how = "Align them with .loc" if index.is_unique else "Put them in one order"
    raise ValueError(
        f"{name} and {other_name} have different indexes: at position {row} they are "
        f"{show(index[row])} and {show(other[row])}. {how}; or, if the rows already match by "
        "position, give both .reset_index(drop=True)."
    )
