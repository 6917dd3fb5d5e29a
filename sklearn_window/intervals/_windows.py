"""Arguments that go by window, in all the forms that users give them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import as_series, is_column
from sklearn_window.intervals._ids import ids_restart, read_ids
from sklearn_window.intervals._refusals import refuse_rows, show
from sklearn_window.intervals._types import ByWindow, Reader
from sklearn_window.intervals._values import to_labels, to_strata, to_survey_weights, warn_spellings

_EDGES = {"window_start": "first", "window_stop": "last"}
RESTARTING_IDS = (
    "Different subjects or survey strata have the same window id. If the ids restart within each "
    "subject or stratum, make them unique, as in "
    "window=subject.astype(str) + '-' + window.astype(str)."
)
SAMPLING: dict[str, Reader] = {
    "subject": to_labels,
    "survey_weight": to_survey_weights,
    "survey_stratum": to_strata,
}


class Windows:
    """Each row's window, and arguments that hold one value, one per row, or one per window.

    `ids` lists the windows that hold rows, then those that only a mapping of edges names. With
    `drop_unlisted`, rows whose window such a mapping lacks are taken out of `columns`.
    """

    codes: Array
    ids: pd.Index

    def __init__(
        self, columns: Columns, drop_unlisted: bool = False, **given: ByWindow | None
    ) -> None:
        self.columns, self.named = columns, "window" in columns
        self._find_ids()
        self._scalars: dict[str, pd.Series] = {}
        self._rows: dict[str, pd.Series] = {}
        self._mapped: dict[str, pd.Series] = {}
        for name, values in given.items():
            if values is not None or name not in SAMPLING:
                self._file(name, values)
        edges = [name for name in _EDGES if name in self._mapped]
        for name in edges:
            self._require_listed(name, drop_unlisted)
        for name in edges:
            keys = self._mapped[name].index
            if len(extra := keys[~keys.isin(self.ids)]):
                self.ids = self.ids.append(extra) if len(self.ids) else extra
        if not len(self.ids):
            raise ValueError("The input is empty (0 rows). At least one row is needed.")
        warn_spellings(self.ids, "window")

    def _find_ids(self) -> None:
        if self.named:
            labels = pd.Index(self.columns.labels("window"), tupleize_cols=False)
            self.codes, self.ids = pd.factorize(labels)
        else:
            self.codes, self.ids = np.arange(len(self.columns)), self.columns.index

    def _file(self, name: str, values: ByWindow | None) -> None:
        columns = self.columns
        if isinstance(values, Mapping):
            if not self.named:
                raise ValueError(f"{name} is a mapping by window id, so window= is needed too.")
            self._mapped[name] = pd.Series(dict(values))
        elif not is_column(values):
            self._scalars[name] = as_series(values, name)
        elif isinstance(values, pd.Series) and self._is_by_window(values, name):
            self._mapped[name] = values
        else:
            series = self._rows[name] = as_series(values, name)
            remedy = (
                "Give one value, one per row, or a mapping by window id, such as "
                "dict(zip(ids, values))."
            )
            columns.require_lined_up(name, values, len(series), "rows", remedy)

    def _is_by_window(self, values: pd.Series, name: str) -> bool:
        """A Series may be indexed by row or by window id."""
        columns, index = self.columns, values.index
        if not (self.named and index.is_unique):
            return False
        if len(index) != len(columns):
            return True
        if not self.ids.isin(index).all():
            return False
        if index.name is not None and index.name == columns.given["window"].name:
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

    def _require_listed(self, name: str, drop: bool) -> None:
        listed = self.ids.isin(self._mapped[name].index)
        if listed.all():
            return
        rows = listed[self.codes]
        if not (drop and listed.any()):
            way_out = ", or pass drop_outside=True to leave those rows out" * int(listed.any())
            raise ValueError(
                f"{self._lacks(name, self.ids[~listed])} That concerns {(~rows).sum():,} of "
                f"{len(rows):,} rows. Add the entries{way_out}."
            )
        self.columns.keep(rows)
        self._rows = {key: values.iloc[rows] for key, values in self._rows.items()}
        self._find_ids()

    def _lacks(self, name: str, ids: pd.Index) -> str:
        more = f" and {len(ids) - 1:,} more" if len(ids) > 1 else ""
        keys = self._mapped[name].index[:3].tolist()
        return f"{name} has no entry for window {show(ids[0])}{more}; its keys begin {keys}."

    def _read(self, name: str, read: Reader, ids: pd.Index) -> tuple[Array, bool]:
        """An argument's values, and whether they go by `ids` rather than by row."""
        if name in self._rows:
            return read(self._rows[name], name, self.columns.index), False
        if name in self._scalars:
            return read(self._scalars[name], name, ids).repeat(len(ids)), True
        mapping = self._mapped[name]
        places = mapping.index.get_indexer(ids)
        if (places < 0).any():
            raise ValueError(f"{self._lacks(name, ids[places < 0])} Add the entries.")
        return read(mapping.iloc[places], name, ids), True

    def by_row(self, name: str, read: Reader) -> Array:
        values, by_window = self._read(name, read, self.ids[: self.codes.max(initial=-1) + 1])
        return values[self.codes] if by_window else values.copy()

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
        differs = np.asarray(values != values[rows[self.codes]], dtype=bool) & ~pd.isna(values)
        refuse_rows(differs, self.columns.index, name, self._rows[name].array, remedy)
        return values[rows]

    def reused_ids(self) -> Array:
        """The rows whose window id was another's first, if ids restart by stratum or subject."""
        reused = np.zeros(len(self.codes), bool)
        for name in "survey_stratum", "subject":
            if self.named and name in self._rows and len(self.codes):
                owner = read_ids(self._rows[name], name, self.columns.index)[0]
                if name == "survey_stratum" or ids_restart(self.codes, owner):
                    first = owner[np.unique(self.codes, return_index=True)[1]]
                    reused |= owner != first[self.codes]
        return reused

    def refuse_restarting_ids(self) -> None:
        """For records in which a window is one subject's time line."""
        self.columns.refuse(self.reused_ids(), "window", RESTARTING_IDS)

    def sampling(self, codes: Array | None = None) -> dict[str, Array]:
        """The columns of `SAMPLING`: for the rows given, or for new rows."""
        found = {
            name: self.by_row(name, read) if codes is None else self.by_window(name, read)[codes]
            for name, read in SAMPLING.items()
            if name in (*self._scalars, *self._rows, *self._mapped)
        }
        if "subject" in found:
            warn_spellings(found["subject"], "subject")
        return found

    def has_edge_from_rows(self) -> bool:
        return any(map(self._is_from_rows, _EDGES))

    def _is_from_rows(self, name: str) -> bool:
        return name in self._scalars and self._scalars[name].tolist() == [_EDGES[name]]

    def edge(self, name: str, extent: Array | None = None) -> tuple[Array, Array]:
        """An edge by row and by window. "first" and "last" take it from the rows' `extent`."""
        extreme = np.fmin if name == "window_start" else np.fmax
        by_row, by_window = None, np.full(len(self.ids), np.nan)
        if self._is_from_rows(name):
            if extent is None:
                raise ValueError(
                    f"{name}={_EDGES[name]!r} would put an event at every window's edge. Give the "
                    "time at which observation began or ended."
                )
            extreme.at(by_window, self.codes, extent)
        elif name in self._rows:
            by_row = self.by_row(name, self.columns.clock.positions)
            remedy = "Give every row a time."
            refuse_rows(np.isnan(by_row), self.columns.index, name, self._rows[name].array, remedy)
            by_window[self.codes] = by_row
        else:
            by_window = self.by_window(name, self.columns.clock.positions)
        if np.isnan(by_window).any():
            raise ValueError(
                f"{name} is missing for window {show(self.ids[np.argmax(np.isnan(by_window))])}. "
                "Give it in a mapping by window id."
            )
        return by_window[self.codes] if by_row is None else by_row, by_window

    def common_edges(self, extent: Array | None = None, step: float = 0.0) -> tuple[Array, Array]:
        """Finite edges by window, for records in which a window's rows share them."""
        self.refuse_restarting_ids()
        edges = []
        for name in _EDGES:
            by_row, by_window = self.edge(name, extent)
            if (by_row != by_window[self.codes]).any():
                self.by_window(name, self.columns.clock.positions)
            edges.append(by_window)
        opens, closes = edges
        self.require_order(opens, closes, np.arange(len(opens)), step)
        if np.isinf(closes).any():
            raise ValueError(
                f"window_stop is inf, or in the year 9999, for window "
                f"{show(self.ids[np.isinf(closes).argmax()])}. Give the time at which observation "
                "ended."
            )
        return opens, closes

    def require_order(self, opens: Array, closes: Array, codes: Array, step: float = 0.0) -> None:
        bad = ~(closes + step > opens) | np.isinf(opens)
        if bad.any():
            raise ValueError(
                f"{self.describe(bad, opens, closes, codes)} window_start must be finite and "
                "before window_stop."
            )

    def describe(self, rows: Array, opens: Array, closes: Array, codes: Array) -> str:
        """A sentence on the window of the first row that is marked."""
        row, clock = rows.argmax(), self.columns.clock
        return (
            f"Window {show(self.ids[codes[row]])} runs from {clock.show(opens[row])} to "
            f"{clock.show(closes[row])}."
        )

    def refuse_outside(self, outside: Array, name: str, opens: Array, closes: Array) -> None:
        """Raise for rows that lie outside their window, given its edges by row."""
        if outside.any():
            self.columns.refuse(
                outside,
                name,
                f"That lies outside its window. {self.describe(outside, opens, closes, self.codes)}"
                " Pass drop_outside=True to leave such rows out.",
            )

    def warn_unused_keys(self) -> None:
        """Only a mapping of edges can name a unit without events; say so if another one tries."""
        if any(name in self._mapped for name in _EDGES):
            return
        for name, mapping in self._mapped.items():
            if len(extra := mapping.index[~mapping.index.isin(self.ids)]):
                warn(
                    f"{name} names {len(extra):,} unit(s) without events, such as "
                    f"{show(extra[0])}, which are not in the table. If they were watched, name "
                    "them in a window_stop mapping: without them the gaps look too short."
                )
                return
