"""The clusters that folds and resamples keep whole, read from the user's arguments."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from sklearn_window._engine.blocks import time_blocks
from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, join_codes
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.inputs import count_rows, is_matrix, require_lined_up
from sklearn_window._helpers.typing import Array, Column, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._ids import read_cluster_ids, read_ids, read_survey_strata
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import as_frame, read_table


@dataclass(frozen=True)
class Ids:
    """Each row's codes, numbered from 0 in order of appearance."""

    window: Array  # Without that column, every row is a window.
    subject: Array | None
    groups: Array | None
    stratum: Array | None = None  # Of a survey.
    blocks: Array | None = None  # Of time, if the other clusters are too few; see `Blocks.codes`.
    n_blocks: int = 0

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
            with collect_warnings():  # The fit warns of missing and misspelt ids.
                window, subject = read_cluster_ids(frame)
            if "window" in names and given is not None:
                remedy = "groups must not divide a window. Give all its rows one group."
                divided = _divides(given, window)
                refuse_rows(divided, frame.index, "window", frame["window"].array, remedy)
        ids = cls(window, subject, given)
        if "survey_stratum" in names:
            with collect_warnings():
                return replace(ids, stratum=read_survey_strata(as_frame(table)))
        if given is None and count_of(ids.clusters()[0]) < ENOUGH_CLUSTERS:
            rows = _read_rows(table)
            blocks = None if rows is None else time_blocks(rows)
            if blocks is not None and blocks.n_blocks >= ENOUGH_CLUSTERS:
                return replace(ids, blocks=blocks.codes, n_blocks=blocks.n_blocks)
        return ids

    def joined(self) -> Array:
        """Equal for rows that share a window or a subject."""
        if self.subject is None:
            return self.window
        return pd.factorize(join_codes(self.window, self.subject))[0]

    def clusters(self, least: int = ENOUGH_CLUSTERS) -> tuple[Array, str]:
        """The clusters of standard errors and resamples, and the word for one of them."""
        if self.groups is not None:
            return self.groups, "group"
        if self.subject is not None and count_of(joined := self.joined()) >= least:
            return joined, "subject"
        if self.blocks is not None:
            return self.blocks, "block"
        return self.window, "window"

    def for_folds(self, n_folds: int) -> Array:
        """The clusters, or the windows if there are more folds than subjects.

        Blocks of time serve only where there are more folds than windows.
        """
        if self.blocks is not None:
            return self.blocks % self.n_blocks if n_folds > count_of(self.window) else self.window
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

        window, blocks, n_blocks = pd.factorize(self.window[rows])[0], None, 0
        if self.blocks is not None:
            kept, blocks = np.unique(self.blocks[rows], return_inverse=True)
            n_blocks = max(int(np.sum(kept < self.n_blocks)), 1)
        subject, groups, stratum = map(part, (self.subject, self.groups, self.stratum))
        return type(self)(window, subject, groups, stratum, blocks, n_blocks)


def count_of(codes: Array) -> int:
    return int(codes.max(initial=-1)) + 1


def _divides(labels: Array, codes: Array) -> Array:
    """True for the rows whose label is not that of the last row with the same code."""
    own = np.zeros(count_of(codes), labels.dtype)
    own[codes] = labels
    return own[codes] != labels


def _read_rows(table: Table | None) -> Sample | None:
    """None if a splitter was given only covariates, or rows that the fit itself will refuse."""
    if table is None or is_matrix(table):
        return None
    with collect_warnings(), suppress(ValueError):
        return read_table(table, allow_zero=True, allow_states=True)
    return None


def scrambled(codes: Array, table: Table | None) -> Array:
    """The same clusters, numbered in an order that is as good as random.

    The order and its seed follow from what the clusters hold, so they do not depend on how the
    rows are sorted, on the names of the ids or on the time unit.
    """
    rows, order, seed = _read_rows(table), np.arange(count_of(codes)), 0
    if rows is not None and rows.duration.any():
        unit = rows.duration.sum() / len(order)
        contents = rows.ended * (rows.total / unit) ** 2, rows.running, rows.duration / unit
        keys = [np.bincount(codes, values).round(8) for values in contents]
        order, seed = np.lexsort(keys), int(abs(1000 * np.sort(keys[-1]) @ np.cos(order + 1)))
    number = np.empty_like(order)
    number[order] = np.random.RandomState(seed).permutation(len(order))  # Its stream is frozen.
    return number[codes]


def advice_for_few_windows(table: Table | None) -> str | None:
    """How to get more clusters from a table, or None if its rows are clusters already."""
    rows = _read_rows(table)
    if rows is None or rows.window is None:
        return None
    independent = (
        "drop the column 'window', as in y.drop(columns='window'), and name in a column 'subject' "
        "anyone who has several"
    )
    if rows.start is None:
        return f"If the rows are independent of each other, {independent}."
    order = rows.in_time_order()
    overlap = (rows.start + rows.duration - 16 * rows.tolerance)[order[:-1]] > rows.start[order[1:]]
    if np.any(overlap & (np.diff(rows.window[order]) == 0)):
        return (
            "The intervals of a window overlap, as the stays on a ward do, so they are the "
            f"independent units: {independent}."
        )
    return "Make several with intervals.cut_windows, if a window is one long record."
