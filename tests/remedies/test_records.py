"""The remedies in the messages of the builders give the right answer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_window as sw
from sklearn_window.intervals import (
    cut_windows,
    from_durations,
    from_events,
    from_signal,
    from_spans,
    from_transitions,
    merge_gaps,
)
from tests.remedies.cases import DAYS, LOG, MONTHS, Case, exponential, follow

CASES = [
    Case(
        "Subtract the start",
        lambda: from_durations(DAYS[1:], unit="D"),
        lambda: from_durations(DAYS[1:] - DAYS[:1], unit="D").duration,
        2,
    ),
    Case(
        "seconds since 1970",
        lambda: from_spans([1.6e9], [1.6e9 + 86400], window_stop=2e9, unit="D"),
        lambda: np.diff(
            sw.intervals.to_numbers(pd.to_datetime([1.6e9, 1.6e9 + 86400], unit="s"), "D")
        ),
        1,
    ),
    Case(
        r"call \.collect",
        lambda: exponential().fit(pl.LazyFrame({"duration": [1, 3]})),
        lambda: exponential().fit(pl.LazyFrame({"duration": [1, 3]}).collect()).scale_,
        2,
    ),
    Case(
        "either censoring or event",
        lambda: from_durations([1, 3], ["nc", "rc"], event=[1, 0]),
        lambda: exponential().fit(from_durations([1, 3], event=[1, 0])).scale_,
        4,
    ),
    Case(
        "Give the window's end",
        lambda: from_events([4], resume=[np.nan], **LOG),
        lambda: from_events([4], resume=[10], **LOG).duration,
        [4],
    ),
    Case(
        r"12 \* year \+ month",
        lambda: from_events(["2020-03-01"], period=30, **MONTHS),
        lambda: from_events([3], window="A", window_start=1, window_stop=6, period=1).duration,
        [3, 4],
    ),
    Case(
        "no known unit",
        lambda: from_events([4], resets={"B": 2}, **LOG),
        lambda: (
            from_events(
                [4], resets={"B": 2}, **LOG | {"window_stop": dict.fromkeys("AB", 10)}
            ).duration
        ),
        [4, 6, 2, 8],
    ),
    Case(
        "without events, such as 'B'",
        lambda: from_events([4], subject={"A": 1, "B": 2}, **LOG),
        lambda: (
            from_events(
                [4], subject={"A": 1, "B": 2}, **LOG | {"window_stop": dict.fromkeys("AB", 10)}
            ).duration
        ),
        [4, 6, 10],
    ),
    Case(
        "put an event at every window's edge",
        lambda: from_events([4], **LOG | {"window_start": "first"}),
        lambda: from_events([4], **LOG).duration,
        [4, 6],
    ),
    Case(
        "window= is needed",
        lambda: from_spans([1], [9], window_stop={"A": 6}),
        lambda: from_spans([1], [9], window_stop={"A": 6}, window="A").duration,
        5,
    ),
    Case(
        "by row or by window id",
        lambda: from_spans([1, 1], [9, 9], window=[1, 0], window_stop=pd.Series([4, 6])),
        lambda: (
            from_spans(
                [1, 1], [9, 9], window=[1, 0], window_stop=pd.Series([4, 6]).to_dict()
            ).duration
        ),
        [5, 3],
    ),
    Case(
        "Give window_stop as a time",
        lambda: from_spans([1], [np.inf], window_stop="last"),
        lambda: from_spans([1], [np.inf], window_stop=6).duration,
        5,
    ),
    Case(
        "matches no state",
        lambda: from_transitions([0, 4], ["a", "NA"], window_stop=9, unknown="na"),
        lambda: from_transitions([0, 4], ["a", "NA"], window_stop=9, unknown="NA").duration,
        [4],
    ),
    Case(
        "give a label and pass unknown",
        lambda: from_transitions([0, 4], ["a", None], window_stop=9),
        lambda: from_transitions([0, 4], ["a", "?"], window_stop=9, unknown="?").censoring == "dc",
        [True],
    ),
    Case(
        "Pass the column itself",
        lambda: from_signal(np.ones((3, 1)), period=1, state=1),
        lambda: from_signal(np.ones((3, 1))[:, 0], period=1, state=1).duration,
        [3],
    ),
    Case(
        r"values\.to_numpy",
        lambda: from_signal(pd.Series(1, DAYS.repeat(2)), period=1, state=1),
        lambda: from_signal(pd.Series(1, DAYS.repeat(2)).to_numpy(), period=1, state=1).duration,
        [4],
    ),
    Case(
        "tell recordings apart",
        lambda: from_signal([1] * 4, time=[0, 1, 0, 1], period=1, state=1),
        lambda: (
            from_signal([1] * 4, time=[0, 1, 0, 1], window=list("aabb"), period=1, state=1).duration
        ),
        [2, 2],
    ),
    Case(
        "Select one state first",
        lambda: merge_gaps(from_transitions([0, 4, 5], list("aba"), window_stop=9), 1),
        lambda: (
            merge_gaps(
                from_transitions([0, 4, 5], list("aba"), window_stop=9).query("state == 'a'"), 1
            ).duration
        ),
        [9],
    ),
    Case(
        "whole number of periods",
        lambda: cut_windows(from_signal([1] * 9, period=2, state=1), 5, period=2),
        lambda: cut_windows(from_signal([1] * 9, period=2, state=1), 6, period=2).duration,
        6,
    ),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_gives_the_right_answer(case):
    follow(case)
