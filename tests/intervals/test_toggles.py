"""Exports of START and STOP rows that miss by a tick, or do not pair."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklearn_window import DoubtfulFitWarning
from sklearn_window.intervals import from_spans, from_toggles

EDGES = {"window_start": 0, "window_stop": 20}


def rows(y):
    return list(zip(y.duration.round(6), y.censoring, strict=True))


def as_toggles(start, stop, state, **options):
    starts = np.repeat([True, False], len(start))
    return from_toggles([*start, *stop], starts, state=[*state, *state], **options)


def as_spans(start, stop, state, **options):
    return from_spans(start, stop, state=state, window=0, allow_overlap=True, **options)


@pytest.mark.parametrize("build", [as_toggles, as_spans])
@pytest.mark.parametrize(
    ("start", "stop", "state", "expected"),
    [
        ([1, 5, 9], [4.999, 8.999, 12], "a?a", [(4, "rc"), (3, "lc")]),
        ([1, 5, 12], [4.999, 9, 15], "a?a", [(4, "rc"), (3, "nc")]),
        ([5, 9, 9.0002], [8.999, 12, 13], "?ab", [(3, "lc"), (4, "lc")]),
        ([1, 4.9992, 5], [4.999, 12, 9], "ab?", [(4, "rc"), (3, "lc")]),
    ],
)
def test_a_near_miss_of_an_unknown_span_warns_until_it_is_tolerated(
    build, start, stop, state, expected
):
    with pytest.warns(DoubtfulFitWarning, match="tolerance=0.0015"):
        build(start, stop, list(state), unknown="?", **EDGES)
    assert rows(build(start, stop, list(state), unknown="?", tolerance=0.0015, **EDGES)) == expected


def test_tolerance_reaches_edges_and_overlaps_but_keeps_short_spans():
    log = [0.001, 4.999, 5, 8, 12, 12.001, 15, 19.999], [1, 1, 0, 0, 1, 0, 1, 0]
    with pytest.raises(ValueError, match="must alternate"):
        from_toggles(*log, **EDGES)
    y = from_toggles(*log, tolerance=0.002, **EDGES)
    assert rows(y) == [(4.999, "lc"), (3.001, "nc"), (0.001, "nc"), (5, "rc")]


@pytest.mark.parametrize(
    ("time", "status", "left_out", "expected"),
    [
        ([1, 3, 4], "++-", [0], [(1, "nc")]),
        ([1, 3, 4], "+--", [2], [(2, "nc")]),
        ([1, 3, 4, 6], "--++", [1, 2], [(1, "lc"), (14, "rc")]),
        ([1, 1, 4, 4], "++--", [1, 3], [(3, "nc")]),
        ([1, 1, 4, 6], "+-+-", [0, 1], [(2, "nc")]),
        ([1, 1, 4, 6], "-++-", [0, 1], [(2, "nc")]),
        ([1, 2, 4, 4, 6, 6], "+-+--+", [2, 3, 4, 5], [(1, "nc")]),
        ([1, 3, 3, 3, 3, 6], "+-+-+-", [3, 4], [(2, "nc"), (3, "nc")]),
    ],
)
def test_rows_that_do_not_pair_are_refused_or_reported(time, status, left_out, expected):
    log = pd.Series(time, index=["file"] * len(time)), [sign == "+" for sign in status]
    with pytest.raises(ValueError, match="unpaired='drop'"):
        from_toggles(*log, **EDGES)
    with pytest.warns(DoubtfulFitWarning, match=rf"Left out {len(left_out)} of.*attrs"):
        y = from_toggles(*log, unpaired="drop", **EDGES)
    assert (rows(y), y.attrs["left_out"]) == (expected, left_out)


@pytest.mark.filterwarnings("ignore:Left out")
@given(st.lists(st.tuples(st.integers(1, 6), st.booleans(), st.sampled_from("ab")), max_size=14))
def test_dropping_equals_removing_the_reported_rows(entries):
    log = pd.DataFrame([(2, True, "c"), *entries], columns=["time", "starts", "state"])
    y = from_toggles(**log, unpaired="drop", **EDGES)
    rest = log.drop(index=y.attrs.get("left_out", []))
    assert from_toggles(**rest, **EDGES).equals(y)
