"""A sample's rows, sorted into groups that share one formula of the likelihood."""

from collections.abc import Iterator
from enum import IntEnum
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import chunks, heads
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._lattice import distinct


class Entry(IntEnum):
    """How a row came into view."""

    STARTED = 0
    DELAYED = 1  # Left-truncated at its age.
    RUNNING = 2  # Length-biased, with a known age.
    AGELESS = 3  # Length-biased, with an unknown age.
    STARTED_OR_ZERO = 4  # In frames, and recorded even if it covers none.


class Exit(IntEnum):
    """What is known of its end."""

    CENSORED = 0
    ENDED = 1
    BAND = 2  # Interval-censored.
    RECALLED = 3  # Reported with an error.


Columns = dict[str, Array]

_ROW_TYPES = [(entry, exit) for entry in Entry for exit in Exit]
# Rows are sorted to find the equal ones only if a sample of this many shows a fifth of them tied.
_PROBED, _MOSTLY_DISTINCT = 512, 0.8


class RowType(NamedTuple):
    """What decides the formula of a row's likelihood."""

    entry: Entry
    exit: Exit
    cause: int  # -1 for any.


class RowGroup:
    """`columns` holds what the formula needs of each slot, and `rows` a row that it stands for."""

    def __init__(self, formula: RowType, columns: Columns, rows: Array, first: int = 0) -> None:
        self.formula, (self.entry, self.exit, self.cause) = formula, formula
        self.columns, self.rows, self.slots = columns, rows, slice(first, first + len(rows))
        self.total = columns["total"]
        with np.errstate(divide="ignore"):
            self.log_total = np.log(self.total)

    def take(self, slots: Array) -> "RowGroup":
        columns = {name: values[slots] for name, values in self.columns.items()}
        return RowGroup(self.formula, columns, self.rows[slots])

    def ending_at(self, slots: Array, total: Array) -> "RowGroup":
        """Some slots, as if they had been seen to end at the lengths `total`."""
        columns = {name: values[slots] for name, values in self.columns.items()}
        formula = self.formula._replace(exit=Exit.ENDED)
        return RowGroup(formula, columns | {"total": total}, self.rows[slots])

    @property
    def is_truncated(self) -> bool:
        """Whether it has the column `least` or `most`, which bound a duration without its age."""
        return "least" in self.columns or "most" in self.columns

    @cached_property
    def listed(self) -> "RowGroup":
        """The slots, if no more were known of them than that they lie within their bounds."""
        entry = Entry.AGELESS if self.entry == Entry.RUNNING else self.entry
        age = self.columns["age"] if entry == Entry.DELAYED else np.zeros(len(self.rows))
        columns = {"total": age + self.columns.get("least", 0.0), "age": age}
        if "most" not in self.columns:
            return RowGroup(RowType(entry, Exit.CENSORED, -1), columns, self.rows)
        columns["upper"] = age + self.columns["most"]
        return RowGroup(RowType(entry, Exit.BAND, -1), columns, self.rows)

    @cached_property
    def one_if_alike(self) -> "RowGroup":
        """The first slot if all are alike, and else all of them."""
        alike = all((values == values[0]).all() for values in self.columns.values())
        return self.take(np.arange(1)) if alike else self


Parts = Iterator[tuple[RowType, Array, Columns]]


class GroupedRows:
    """With `collapse`, equal rows share a *slot*, and so one evaluation.

    A group is one chunk of rows whose terms take about `width` numbers each.
    """

    def __init__(self, sample: Sample, parts: Parts, *, collapse: bool, width: int) -> None:
        self.groups: list[RowGroup] = []
        self.n_rows, self.n_slots = len(sample), 0
        # By formula: its rows, its slots, and each row's place among those if rows share them.
        self._parts: list[tuple[Array, slice, Array | None]] = []
        for formula, rows, columns in parts:
            equal = _equal_rows(list(columns.values()), sample.X, rows) if collapse else None
            slots = slice(self.n_slots, self.n_slots + len(rows if equal is None else equal[0]))
            self._parts.append((rows, slots, equal and equal[1]))
            if equal is not None:
                rows, columns = rows[equal[0]], {k: v[equal[0]] for k, v in columns.items()}
            for piece in chunks(len(rows), width):
                own = {name: values[piece] for name, values in columns.items()}
                self.groups.append(RowGroup(formula, own, rows[piece], self.n_slots))
                self.n_slots += len(own["total"])

    @cached_property
    def slot(self) -> Array:
        """Of each row."""
        slot = np.empty(self.n_rows, dtype=np.intp)
        for rows, slots, place in self._parts:
            slot[rows] = (
                np.arange(slots.start, slots.stop) if place is None else slots.start + place
            )
        return slot

    def slot_weights(self, weight: Array) -> Array:
        summed = np.empty(self.n_slots)
        for rows, slots, place in self._parts:
            summed[slots] = weight[rows] if place is None else np.bincount(place, weight[rows])
        return summed


def by_formula(entry: Array, exit: Array, cause: Array | None) -> Iterator[tuple[RowType, Array]]:
    """The rows of each formula that occurs, given every row's codes."""
    code = len(Exit) * entry + exit
    if cause is not None:
        code = code + len(_ROW_TYPES) * (cause + 1).astype(np.int16)
    for value in range(int(code.max(initial=-1)) + 1):
        if np.count_nonzero(chosen := code == value):
            own, rest = divmod(value, len(_ROW_TYPES))
            yield RowType(*_ROW_TYPES[rest], own - 1), chosen.nonzero()[0]


def by_bounds(sample: Sample, rows: Array) -> Iterator[tuple[Array, Columns]]:
    """These rows, by which truncation bounds they have, with those as columns."""
    if not sample.has_bounds:
        yield rows, {}
        return
    lower, upper = (bound[rows] for bound in sample.bounds)
    for has_lower, has_upper in product((False, True), repeat=2):
        chosen = ((lower > 0) == has_lower) & ((upper < np.inf) == has_upper)
        if chosen.any():
            least = {"least": lower[chosen]} if has_lower else {}
            yield rows[chosen], least | ({"most": upper[chosen]} if has_upper else {})


def _equal_rows(columns: list[Array], X: Array | None, rows: Array) -> tuple[Array, Array] | None:
    """One position per distinct row and each row's number; None if ties are too few to pay."""

    def distinct_among(pick: slice) -> tuple[Array, Array]:
        keys = [column[pick] for column in columns] + ([] if X is None else list(X[rows[pick]].T))
        return distinct(keys, len(keys[0]))

    probe = slice(None, None, 1 + len(rows) // _PROBED)
    lengths = np.sort(columns[0][probe])
    most = _MOSTLY_DISTINCT * len(lengths)
    if heads(lengths).sum() >= most:
        return None
    if (X is not None or len(columns) > 1) and len(distinct_among(probe)[0]) >= most:
        return None
    return distinct_among(slice(None))
