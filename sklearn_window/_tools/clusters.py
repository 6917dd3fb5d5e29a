"""The clusters that folds and resamples keep whole, read from the user's arguments."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, join_codes
from sklearn_window._estimator.inputs import count_rows, require_lined_up
from sklearn_window._helpers.typing import Array, Column, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import _read_subjects, as_frame, read_ids


@dataclass(frozen=True)
class Ids:
    """Each row's codes, numbered from 0 in order of appearance."""

    window: Array  # Without that column, every row is a window.
    subject: Array | None
    groups: Array | None

    @classmethod
    def read(cls, table: Table | None, groups: Column | None = None) -> Self:
        if table is None and groups is None:
            raise ValueError("The windows are unknown. Pass the table, or groups.")
        names, count = column_names(table) or (), count_rows(groups if table is None else table)
        window, subject, given = np.arange(count), None, None
        if groups is not None:
            require_lined_up(groups, count_rows(groups), "groups", table, count)
            given = read_ids(groups, "groups", range(count))[0]
        if "window" in names or "subject" in names:
            frame = as_frame(table)
            if "window" in names:
                window = read_ids(frame["window"], "window", frame.index)[0]
            if "subject" in names:
                with collect_warnings():  # The fit speaks of missing subjects.
                    subject = _read_subjects(frame["subject"], window)
            if "window" in names and given is not None:
                remedy = "groups must not divide a window. Give all its rows one group."
                divided = divides(given, window)
                refuse_rows(divided, frame.index, "window", frame["window"].array, remedy)
        return cls(window, subject, given)

    def joined(self) -> Array:
        """Equal for rows that share a window or a subject."""
        if self.subject is None:
            return self.window
        return pd.factorize(join_codes(self.window, self.subject))[0]

    def clusters(self, least: int = ENOUGH_CLUSTERS) -> tuple[Array, str]:
        """The codes by which errors and resamples go, and the word for such a cluster."""
        if self.groups is not None:
            return self.groups, "group"
        if self.subject is not None and count_of(joined := self.joined()) >= least:
            return joined, "subject"
        return self.window, "window"

    def for_folds(self, n_folds: int) -> Array:
        """The clusters, or the windows if there are more folds than subjects."""
        if self.groups is None and self.subject is not None:
            count = count_of(self.joined())
            if 1 < count < n_folds <= count_of(self.window):
                warn(
                    f"{n_folds} folds are more than the {count} subjects, so the folds go by "
                    "window, and the scores are for new windows of subjects already seen. To "
                    f"score new subjects, pass groups=y.subject and use at most {count} folds."
                )
                return self.window
        return self.clusters()[0]

    def take(self, rows: Array) -> Self:
        def part(codes: Array | None) -> Array | None:
            return None if codes is None else pd.factorize(codes[rows])[0]

        return type(self)(pd.factorize(self.window[rows])[0], part(self.subject), part(self.groups))


def count_of(codes: Array) -> int:
    return int(codes.max(initial=-1)) + 1


def divides(labels: Array, codes: Array) -> Array:
    """True for the rows whose label is not that of the last row with the same code."""
    own = np.zeros(count_of(codes), labels.dtype)
    own[codes] = labels
    return own[codes] != labels
