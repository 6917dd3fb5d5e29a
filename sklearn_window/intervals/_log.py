"""A log with one row per change, as `from_transitions` and `from_toggles` read it."""

import numpy as np
import pandas as pd

from sklearn_window._helpers.rounding import difference
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._placing import (
    PARTS,
    Spans,
    find_unknown,
    table_of_spans,
    time_order,
    window_tolerance,
)
from sklearn_window.intervals._types import ByWindow
from sklearn_window.intervals._values import check_switches, warn_spellings
from sklearn_window.intervals._windows import Windows


class Log:
    """The rows of a log, each with its time, its window and that window's edges, and its state."""

    def __init__(self, columns: Columns, drop_outside: bool, **given: ByWindow | None) -> None:
        check_switches(drop_outside=drop_outside)
        self.drop_outside = drop_outside
        self.columns, self.windows = columns, Windows(columns, drop_outside, **given)
        self.code, self.time = self.windows.codes, columns.positions("time")
        self.opens, self.closes = (e[self.code] for e in self.windows.common_edges(self.time))
        self.tolerance = window_tolerance(self.opens, self.closes)
        self.state = np.zeros(len(columns), int)
        if "state" in columns:
            remedy = "For time in which the state was not known, give a label and pass unknown=."
            columns.refuse(pd.isna(columns.raw("state")), "state", remedy)
            self.state, found = pd.factorize(pd.Series(columns.raw("state")))
            warn_spellings(found, "state")

    def marked(self, rows: Array) -> Array:
        """A mask of these rows."""
        mask = np.zeros(len(self.time), bool)
        mask[rows] = True
        return mask

    def leave_outside(self, outside: Array) -> None:
        """Refuse the rows that lie outside their window, or note that they are left out."""
        if not self.drop_outside:
            self.windows.refuse_outside(outside, "time", self.opens, self.closes)
        self.columns.leave_out(outside)

    def spans(self, rows: Array, start: Array, stop: Array, unknown: object) -> Spans:
        """Spans, each of which has the window, state and label of one of `rows`."""
        if unknown is not None and "state" not in self.columns:
            raise ValueError("unknown needs state=.")
        states = self.columns.raw("state") if "state" in self.columns else self.state
        parts = start, stop, difference(stop, start), self.opens[rows], self.closes[rows]
        spans = dict(zip(PARTS, parts, strict=True), row=rows, code=self.code[rows])
        spans["hidden"] = find_unknown(states, unknown)[rows]
        if "state" in self.columns:
            spans["state"] = states[rows]
        return spans

    def table(self, spans: Spans, tolerance: float = 0.0) -> pd.DataFrame:
        """The table of the spans that reach into their windows, by window and time."""
        start, stop, _, opens, closes = (spans[name] for name in PARTS)
        seen = np.minimum(stop, closes) - np.maximum(start, opens)
        keep = np.flatnonzero(seen > self.tolerance[spans["row"]])
        keep = keep[time_order(spans["code"][keep], start[keep])]
        spans = {name: values[keep] for name, values in spans.items()}
        spans |= self.windows.sampling(spans["code"])
        frame = pd.DataFrame(spans, self.columns.index[spans["row"]])
        return table_of_spans(frame, self.windows, tolerance=tolerance)
