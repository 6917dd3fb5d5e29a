"""Window edges in all the forms that users give them, and fitting spans into them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._helpers.arrays import heads, latest_before
from sklearn_window._helpers.rounding import difference, slack_of
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import (
    Columns,
    as_series,
    require_same_index,
    to_labels,
)
from sklearn_window.intervals._refusals import refuse_rows, show
from sklearn_window.intervals._table import make_table, read_survey_weights

Reader = Callable[[Any, str, Any], Array]
_SAMPLING: dict[str, Reader] = {"subject": to_labels, "survey_weight": read_survey_weights}


class Windows:
    """Each row's window, and the edges by row and by window.

    `ids` lists the windows that hold rows, then those that only a mapping names.
    """

    def __init__(self, columns: Columns, **given: Any) -> None:
        self._columns = columns
        labels = columns.labels("window")
        self.named = labels is not None
        self.codes, self.ids = pd.factorize(pd.Index(labels if self.named else range(len(columns))))
        self._given = given
        self._mapped = {k: v for k in self._given if (v := self._as_mapping(k)) is not None}
        for name, mapping in self._mapped.items():
            extra = mapping.index[~mapping.index.isin(self.ids)]
            if len(extra) and name in ("window_start", "window_stop"):
                self.ids = self.ids.append(extra) if len(self.ids) else extra
        if not len(self.ids):
            raise ValueError("The input is empty (0 rows). At least one row is needed.")

    def _as_mapping(self, name: str) -> pd.Series | None:
        values, index = self._given[name], self._columns.index
        if isinstance(values, pd.Series):
            if not self._is_by_window(values, name):
                if self._columns.has_index and len(values) == len(index):
                    require_same_index(values.index, index, name, "the other columns")
                return None
            return values
        if not isinstance(values, Mapping):
            return None
        if not self.named:
            raise ValueError(f"{name} is a mapping by window id, so window= is needed too.")
        return pd.Series(dict(values))

    def _is_by_window(self, values: pd.Series, name: str) -> bool:
        """A Series may be indexed by row or by window id."""
        columns, index = self._columns, values.index
        if not (self.named and index.is_unique):
            return False
        if len(index) != len(columns):
            return True
        if not self.ids.isin(index).all():
            return False
        if index.name is not None and index.name == getattr(columns.given["window"], "name", None):
            return True
        if columns.has_index:
            return not index.isin(columns.index).all()
        by_window = values.loc[self.ids[self.codes]].to_numpy()
        if index.equals(columns.index) and (by_window != values.to_numpy()).any():
            raise ValueError(
                f"{name} is a Series that could be read by row or by window id. Pass "
                f"{name}.to_numpy() or {name}.to_dict()."
            )
        return not index.equals(columns.index)

    def _read(self, name: str, read: Reader, ids: pd.Index) -> tuple[Array, bool]:
        """An argument's values, and whether they go by `ids` rather than by row."""
        values, columns = self._given[name], self._columns
        if name in self._mapped:
            mapping = self._mapped[name]
            missing = ids[~ids.isin(mapping.index)]
            if len(missing):
                raise ValueError(f"{name} has no entry for window {show(missing[0])}. Add one.")
            return read(mapping.loc[ids], name, ids), True
        if not pd.api.types.is_list_like(values):
            return read(values, name, ids).repeat(len(ids)), True
        values = as_series(values, name)
        if len(values) != len(columns):
            raise ValueError(
                f"{name} has {len(values)} values for {len(columns)} rows. Give one value, "
                "one per row, or a mapping by window id."
            )
        return read(values, name, columns.index), False

    def by_row(self, name: str, read: Reader) -> Array:
        values, by_window = self._read(name, read, self.ids[: self.codes.max(initial=-1) + 1])
        return values[self.codes] if by_window else values

    def by_window(self, name: str, read: Reader) -> Array:
        """One value for each of `ids`, on which the window's rows must agree."""
        values, by_window = self._read(name, read, self.ids)
        if by_window:
            return values
        rows = np.full(len(self.ids), -1)
        rows[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        if rows[-1] < 0:
            raise ValueError(
                f"{name} is given by row, but window {show(self.ids[rows.argmin()])} has no row. "
                "Give it in a mapping by window id."
            )
        remedy = "It differs from an earlier row of the same window. Give each window one value."
        differs = np.asarray(values != values[rows[self.codes]], dtype=bool)
        refuse_rows(differs, self._columns.index, name, values, remedy)
        return values[rows]

    def sampling(self, codes: Array | None = None) -> dict[str, Any]:
        """The columns `subject` and `survey_weight`: for the rows given, or for new rows."""
        return {
            name: self.by_row(name, read) if codes is None else self.by_window(name, read)[codes]
            for name, read in _SAMPLING.items()
            if self._given.get(name) is not None
        }

    def edge(self, name: str, extent: Array | None = None) -> tuple[Array, Array]:
        """An edge by row and by window. "first" and "last" take it from the rows' `extent`."""
        values, columns = self._given[name], self._columns
        word, extreme = ("first", np.fmin) if name == "window_start" else ("last", np.fmax)
        by_row = None
        if name in self._mapped:
            mapping = self._mapped[name]
            missing = self.ids[~self.ids.isin(mapping.index)]
            if len(missing):
                raise ValueError(f"{name} has no entry for window {show(missing[0])}. Add one.")
            by_window = columns.clock.positions(mapping.loc[self.ids], name, self.ids)
        elif extent is not None and isinstance(values, str) and values == word:
            by_window = np.full(len(self.ids), np.nan)
            extreme.at(by_window, self.codes, extent)
        elif not pd.api.types.is_list_like(values):
            by_window = columns.clock.positions(values, name, self.ids).repeat(len(self.ids))
        else:
            if len(as_series(values, name)) != len(columns):
                raise ValueError(
                    f"{name} has {len(values)} values for {len(columns)} rows. Give one value, "
                    "one per row, or a mapping by window id."
                )
            by_row = columns.clock.positions(values, name, columns.index)
            refuse_rows(np.isnan(by_row), columns.index, name, by_row, "Give every row a time.")
            by_window = np.full(len(self.ids), np.nan)
            by_window[self.codes] = by_row
        if np.isnan(by_window).any():
            raise ValueError(
                f"{name} is missing for window {show(self.ids[np.argmax(np.isnan(by_window))])}. "
                "Give it in a mapping by window id."
            )
        return by_window[self.codes] if by_row is None else by_row, by_window

    def require_order(self, opens: Array, closes: Array, codes: Array) -> None:
        bad = np.flatnonzero(~(closes > opens) | np.isinf(opens))
        if len(bad):
            origin, row = self._columns.clock.origin, bad[0]
            raise ValueError(
                f"Window {show(self.ids[codes[row]])} runs from {opens[row] + origin:g} to "
                f"{closes[row] + origin:g}. window_start must be finite and before window_stop."
            )


def window_slack(opens: Array, closes: Array, *positions: Array) -> Array:
    return slack_of(closes - opens, opens, closes, *positions)


def refuse_overlaps(
    columns: Columns, name: str, window: Array, start: Array, reach: Array, remedy: str
) -> None:
    """Raise where a row starts before the `reach` of an earlier row in its window."""
    order = np.lexsort((start, window))
    head = heads(window[order])
    clash = start[order] < latest_before(reach[order], head)
    if clash.any():
        bad = np.zeros(len(start), bool)
        bad[order[clash]] = True
        row = int(np.argmax(bad))
        earlier = order[: int(np.argmax(order == row))]
        other = earlier[(window[earlier] == window[row]) & (reach[earlier] > start[row])][-1]
        where = show(columns.labels("window")[row])
        first = f"The first of these overlaps row {show(columns.index[other])} in window {where}."
        columns.refuse(bad, name, f"{first} {remedy}")


def clip_to_windows(
    start: Array,
    stop: Array,
    opens: Array,
    closes: Array,
    *,
    duration: Array | None = None,
    ended: Any = True,
    running: Any = False,
    origin: float = 0.0,
    **more: Any,
) -> pd.DataFrame:
    """The table of spans cut to their windows. A span that reaches an edge is censored there."""
    slack = window_slack(opens, closes, start)
    left, right = start <= opens + slack, stop >= closes - slack
    inside = (start >= opens - slack) & (stop <= closes + slack)
    start, stop = np.where(left, opens, start), np.where(right, closes, stop)
    seen = difference(stop, start)
    return make_table(
        seen if duration is None else np.where(inside, duration, seen),
        ended & ~right,
        running | left,
        **more,
        start=start + origin,
        stop=stop + origin,
        window_start=opens + origin,
        window_stop=closes + origin,
    )
