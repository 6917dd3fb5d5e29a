"""How rows end: marks, the next state, and the columns `cause` and `recall_sd`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sklearn_window as sw
from sklearn_window import intervals as iv

EDGES = {"window_start": 0, "window_stop": 10}


def cells(column):
    return [None if pd.isna(cell) else cell for cell in column]


@given(st.lists(st.tuples(st.sampled_from("abz"), st.integers(-2, 12)), unique=True, max_size=12))
def test_marks_are_those_that_a_merge_by_hand_gives(events):
    log = pd.DataFrame([("a", 4.5), *events], columns=["unit", "time"]).rename_axis("id")
    edges = {"window_start": 0, "window_stop": dict.fromkeys("abc", 10), "drop_outside": True}
    y = iv.from_events(log.time, window=log.unit, marks=log.reset_index()[["id"]], **edges)
    inside = log.time.between(0, 10) & (log.unit != "z")
    found = {(unit, time): number for number, unit, time in log[inside].itertuples()}
    assert cells(y.id) == [found.get(key) for key in zip(y.window, y.stop, strict=True)]
    assert cells(y.previous_id) == [found.get(key) for key in zip(y.window, y.start, strict=True)]
    assert y.attrs.get("left_out", []) == np.flatnonzero(~inside).tolist()


def test_marks_keep_their_categories_through_repairs_and_resets():
    marks = {"cause": pd.Categorical(["leak", "burst", "leak"], ["leak", "burst", "rust"])}
    options = {"resume": [7, 3, 1], "resets": [4], "drop_outside": True}
    y = iv.from_events([6, 2, -1], window=0, marks=marks, **options, **EDGES)
    assert cells(y.cause) == ["burst", None, "leak", None]
    assert cells(y.previous_cause) == ["leak", "burst", "burst", "leak"]
    assert y.previous_cause.dtype == marks["cause"].dtype


@pytest.mark.parametrize("options", [{"period": 1}, {"merge_overlaps": True, "resume": [3, 3]}])
def test_merged_events_take_the_marks_of_the_first(options):
    with pytest.warns(sw.DoubtfulFitWarning, match="2.5 in row 0.*same marks"):
        y = iv.from_events([2.5, 2.2], window=0, marks={"size": [9, 1]}, **options, **EDGES)
    assert cells(y["size"]) == [1, None]
    y = iv.from_events([2.5, 2.2], window=0, marks={"size": [9, 9]}, **options, **EDGES)
    assert cells(y.previous_size) == [None, 9]


def test_a_severe_failure_brings_on_the_next():
    rng = np.random.default_rng(0)
    severe = rng.uniform(size=(400, 60)) < 0.3
    times = np.cumsum(rng.exponential(np.where(np.roll(severe, 1, axis=1), 0.5, 1.0)), axis=1)
    log = pd.DataFrame({"time": times.ravel(), "severe": severe.ravel()}).sample(
        frac=1, random_state=0
    )
    options = {"window": log.index // 60, "marks": log[["severe"]], "drop_outside": True}
    y = iv.from_events(log.time, **options, **EDGES).dropna(subset="previous_severe")
    fit = sw.WindowExponential().fit(y[["previous_severe"]], y)
    assert np.exp(fit.coef_[0]) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("marks", "message"),
    [
        ([1, 2], "named columns"),
        ({"age": [1, 2]}, "'age'.*Rename"),
        ({"x": [1, 2], "previous_x": [1, 2]}, "'previous_x'.*Rename"),
        ({"x": [1]}, "1 values for 2 events"),
        (pd.DataFrame({"x": [1, 2]}, [1, 0]), "different indexes"),
    ],
)
def test_bad_marks(marks, message):
    with pytest.raises(ValueError, match=message):
        iv.from_events(pd.Series([2, 6]), window=0, marks=marks, **EDGES)


@given(st.lists(st.lists(st.sampled_from([0, 1, 2, -1]), min_size=6, max_size=6), max_size=4))
def test_the_next_state_is_that_of_the_next_frame(clips):
    frames = np.array([[0, 1, -1, 1, 1, 2], *clips])
    y = iv.from_signal(frames, period=0.1, state=None, unknown=-1).sample(frac=1, random_state=0)
    padded = np.pad(frames, [(0, 0), (0, 1)], constant_values=-1)
    following = iv.next_state(y)
    assert following.index.equals(y.index)
    assert (
        following.fillna(-1).tolist()
        == padded[y.window, (10 * y.stop).round().astype(int)].tolist()
    )


def test_the_next_state_needs_all_states_and_no_overlap():
    y = iv.from_transitions([0, 3, 4, 9], list("abab"), window_stop=10)
    with pytest.warns(sw.DoubtfulFitWarning, match="before selecting a state"):
        iv.next_state(y[y.state == "a"])
    assert cells(iv.next_state(y)[y.state == "a"]) == ["b", "b"]
    with pytest.raises(ValueError, match=r"lacks \['state'\]"):
        iv.next_state(y.drop(columns="state"))
    spans = {"start": [1, 3], "stop": [3.01, 10], "state": ["a", "b"], "allow_overlap": True}
    with pytest.raises(ValueError, match=r"3.01 in row 0.*tolerance="):
        iv.next_state(iv.from_spans(**spans, window=0, **EDGES))
    y = iv.from_spans(**spans, window=0, tolerance=0.1, **EDGES)
    assert cells(iv.next_state(y)) == ["b", None]


SPANS = iv.from_spans([0.5, 3, 4.5, 8], [2, 4, 6, 9.5], window=0, **EDGES).assign(
    cause=list("abcd"), recall_sd=0.2
)


def test_a_cut_piece_loses_its_cause_and_its_recall_error():
    y = iv.check_intervals(iv.cut_windows(SPANS, 1.4, n_windows=200, random_state=0))
    assert set(y.censoring) == {"nc", "rc", "lc", "dc"}
    causes = SPANS.cause[y.source].where(y.censoring.isin(["nc", "lc"]).to_numpy())
    assert cells(y.cause) == cells(causes)
    assert y.recall_sd.notna().equals(y.censoring == "nc")


def test_joined_rows_end_as_their_last_part():
    y = iv.merge_gaps(SPANS, 0.6)
    assert (cells(y.cause), cells(y.recall_sd)) == (["a", "c", "d"], [0.2, None, 0.2])
    y = iv.merge_gaps(SPANS, 0.6, trim=True)
    assert (cells(y.cause), cells(y.recall_sd)) == (["a", "c", None], [None] * 3)


def test_a_cause_on_a_cut_row_warns_until_it_is_blank():
    y = iv.from_durations([1, 2], ["nc", "rc"]).assign(cause="death")
    with pytest.warns(sw.DoubtfulFitWarning, match="'death' in row 1.*where"):
        iv.check_intervals(y)
    iv.check_intervals(y.assign(cause=y.cause.where(y.censoring.isin(["nc", "lc"]))))
    assert sw.WindowExponential().fit(y).scale_ == pytest.approx(3)
    with pytest.raises(ValueError, match=r"recall_sd is 0.2 in row 1"):
        iv.check_intervals(y.assign(recall_sd=0.2))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_blank_cause_is_a_missing_one(dtype):
    causes, expected = pd.Series(["a", "", "c", " "], dtype=dtype), ["a", None, "c", None]
    y = SPANS.assign(cause=causes)
    assert cells(iv.check_intervals(y).cause) == cells(iv.merge_gaps(y, 0).cause) == expected
    assert set(iv.cut_windows(y, 4, n_windows=50, random_state=0).cause.dropna()) == {"a", "c"}
    log = iv.from_events([1, 2, 3, 4], window=0, marks={"cause": causes}, **EDGES)
    assert cells(log.cause) == [*expected, None]
    assert causes.tolist() == ["a", "", "c", " "]


@pytest.mark.parametrize(
    "build",
    [
        lambda codes: iv.from_durations([1, 2, 3], event=codes),
        lambda codes: iv.from_residuals([1, 2, 3], codes),
        lambda codes: iv.from_start_stop(0, [1, 2, 3], codes, window=[1, 2, 3]),
    ],
)
def test_codes_of_several_endings_point_to_the_column_cause(build):
    codes = pd.Series([0, 1, 2])
    for wrong in build, lambda codes: iv.from_durations([1, 2, 3], codes):
        with pytest.raises(ValueError, match=r"2 in row 2.*cause=codes.where\(codes != 0\)"):
            wrong(codes)
    y = build(codes != 0).assign(cause=codes.where(codes != 0))
    assert cells(iv.check_intervals(y).cause) == [None, 1, 2]
