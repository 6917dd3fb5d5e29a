"""A sample's rows, sorted into groups that share one formula of the likelihood."""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array

# Rows are evaluated in pieces that stay in the cache, which also bounds the memory.
_PIECE = 10_000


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


class Formula(NamedTuple):
    entry: Entry
    exit: Exit
    cause: int  # -1 for any.


class RowGroup:
    """`columns` holds what the formula needs of each slot, and `rows` a row that it stands for."""

    def __init__(
        self, formula: Formula, columns: dict[str, Array], rows: Array, first: int = 0
    ) -> None:
        self.entry, self.exit, self.cause = formula
        self.columns, self.rows, self.slots = columns, rows, slice(first, first + len(rows))
        self.total = columns["total"]
        with np.errstate(divide="ignore"):
            self.log_total = np.log(self.total)

    def ending_at(self, slots: Array, total: Array) -> "RowGroup":
        """Some slots, as if they had been seen to end at the lengths `total`."""
        columns = {name: values[slots] for name, values in self.columns.items()}
        formula = Formula(self.entry, Exit.ENDED, self.cause)
        return RowGroup(formula, columns | {"total": total}, self.rows[slots])


Parts = Iterator[tuple[Formula, Array, dict[str, Array]]]


class GroupedRows:
    """With `collapse`, equal rows share a *slot*, and so one evaluation."""

    def __init__(self, sample: Sample, parts: Parts, *, collapse: bool) -> None:
        self.groups: list[RowGroup] = []
        self.slot = np.empty(len(sample), dtype=np.intp)
        self.n_slots = 0
        for formula, rows, columns in parts:
            equal = _equal_rows(list(columns.values()), sample.X, rows) if collapse else None
            if equal is None:
                self.slot[rows] = np.arange(self.n_slots, self.n_slots + len(rows))
            else:
                self.slot[rows] = self.n_slots + equal[1]
                rows, columns = rows[equal[0]], {k: v[equal[0]] for k, v in columns.items()}
            for first in range(0, len(rows), _PIECE):
                piece = slice(first, first + _PIECE)
                own = {name: values[piece] for name, values in columns.items()}
                self.groups.append(RowGroup(formula, own, rows[piece], self.n_slots))
                self.n_slots += len(own["total"])

    def slot_weights(self, weight: Array) -> Array:
        return np.bincount(self.slot, weight, self.n_slots)


def by_formula(entry: Array, exit: Array, cause: Array | None) -> Iterator[tuple[Formula, Array]]:
    """The rows of each formula that occurs, given every row's codes."""
    code = len(Exit) * entry + exit
    if cause is not None:
        code = code + len(Entry) * len(Exit) * (cause + 1).astype(np.intp)
    for value in np.flatnonzero(np.bincount(code)).tolist():
        own, rest = divmod(value, len(Entry) * len(Exit))
        formula = Formula(Entry(rest // len(Exit)), Exit(rest % len(Exit)), own - 1)
        yield formula, np.flatnonzero(code == value)


def _equal_rows(columns: list[Array], X: Array | None, rows: Array) -> tuple[Array, Array] | None:
    """One position per distinct row and each row's number; None if ties are too few to pay."""

    def distinct(pick: slice) -> tuple[Array, Array]:
        keys = [column[pick] for column in columns] + ([] if X is None else list(X[rows[pick]].T))
        order = np.argsort(keys[0]) if len(keys) == 1 else np.lexsort(keys)
        first = heads(*(key[order] for key in keys))
        number = np.empty(len(order), np.intp)
        number[order] = np.cumsum(first) - 1
        return order[first], number

    probe = slice(None, None, 1 + len(rows) // 512)
    lengths = np.sort(columns[0][probe])
    if heads(lengths).sum() >= 0.8 * len(lengths):
        return None
    if (X is not None or len(columns) > 1) and len(distinct(probe)[0]) >= 0.8 * len(lengths):
        return None
    return distinct(slice(None))
