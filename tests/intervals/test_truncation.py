"""The columns `truncation_lower` and `truncation_upper`, and the options that set them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import intervals as iv
from sklearn_window.intervals._table import read_table

NAN, INF = np.nan, np.inf


def rows(y, *more):
    return [tuple(row) for row in y[["duration", "censoring", *more]].to_numpy().tolist()]


def test_blanks_are_no_bounds():
    bounds = {"truncation_lower": [NAN, 1, 0.1 + 0.2], "truncation_upper": [2, NAN, 0.3]}
    y = iv.from_durations([2, 3, 0.3], ["nc", "rc", "lc"], age=[4, 0, 9], **bounds)
    sample = read_table(y)
    assert_allclose(sample.truncation_lower, [0, 1, 0.3])
    assert_allclose(sample.truncation_upper, [2, INF, 0.3])
    assert np.isnan(y.truncation_lower[0])
    for lower, upper in (NAN, None), (0, INF):
        assert not read_table(y.assign(truncation_lower=lower, truncation_upper=upper)).has_bounds
    hours = pd.to_timedelta([36, 48], "h")
    y = iv.from_durations(hours, truncation_upper=hours[1], unit="D")
    assert y.truncation_upper.tolist() == [2, 2]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"truncation_lower": [1, 4]}, "duration is 3.0 in row 'b'.*outside.*are 4 and inf"),
        ({"truncation_upper": [2, 2.999]}, "duration is 3.0 in row 'b'.*are 0 and 2.999"),
        ({"truncation_lower": [1, 4], "censoring": "rc"}, "3.0 in row 'b'.*drop the row"),
        ({"truncation_lower": 4, "duration_upper": [5, 3.5]}, "duration is 3.0 in row 'b'"),
        ({"truncation_upper": 9, "censoring": ["nc", "dc"]}, "9.0 in row 'b'.*was cut"),
        ({"truncation_upper": 9, "duration_upper": [3, INF]}, "9.0 in row 'b'.*was cut"),
        ({"truncation_lower": [1, 5], "truncation_upper": [3, 1]}, "1.0 in row 'b'.*swap"),
        ({"truncation_lower": [-1, INF]}, "-1.0 in row 'a', inf in row 'b'"),
    ],
)
def test_impossible_rows_are_named(columns, message):
    with pytest.raises(ValueError, match=message):
        iv.from_durations(pd.Series([2, 3], ["a", "b"]), **columns)


def test_the_bounds_are_on_the_true_length():
    bounds = {"truncation_lower": 1, "truncation_upper": 5}
    y = iv.from_durations([0, 2, 4, 5], duration_upper=[2, 3, 8, 8], **bounds)
    for sample in read_table(y), read_table(iv.check_intervals(y)):
        assert_allclose([sample.duration, sample.upper], [[1, 2, 4, 5], [2, 3, 5, NAN]])
    assert y.duration[0] == 0
    recalled = iv.from_durations([0.9, 5.5]).assign(recall_sd=0.2, **bounds)
    assert read_table(recalled).duration.tolist() == [0.9, 5.5]
    with pytest.raises(ValueError, match=r"5\.5 in row 1"):
        read_table(recalled.assign(recall_sd=[0.2, 0]))


def test_ended_only_gives_the_time_left():
    y = iv.from_spans([-2, 1, 6], [3, 4, 10], window_stop=10, ended_only=True, keep_age=True)
    assert rows(y, "age", "truncation_upper") == [
        (3, "lc", 2, 10),
        (3, "nc", 0, 9),
        (4, "nc", 0, 4),
    ]
    for stop in 10.5, NAN:
        with pytest.raises(ValueError, match=r"stop is .* in row 1.*leave ended_only out"):
            iv.from_spans([1, 6], [4, stop], window_stop=10, ended_only=True, still_running=True)
    with pytest.raises(ValueError, match="cannot be used with ended_only"):
        iv.from_spans([1], [2], window_stop=10, state="a", fill_state="b", ended_only=True)


def test_by_date_that_is_up_to_the_last_day_watched():
    admitted = ["2024-02-27", "2024-03-02", "2024-03-07"]
    edges = {"window_start": "2024-03-01", "window_stop": "2024-03-07", "unit": "D", "period": 1}
    y = iv.from_spans(admitted, "2024-03-07", ended_only=True, **edges)
    assert rows(y, "truncation_upper") == [(7, "lc", 7), (5, "nc", 5), (0, "nc", 0)]
    assert_allclose(y.truncation_upper, y.window_stop - y.start - 1)
    with pytest.raises(ValueError, match="had not ended"):
        iv.from_spans(admitted, "2024-03-08", ended_only=True, **edges)
    # In an outbreak most of the listed delays end in the last days, though none was clipped.
    iv.from_spans(range(30), [30] * 25 + [29] * 5, window_stop=30, period=1, ended_only=True)


START, STOP = np.array([0, 2, 6, 11]), np.array([1, 5, 8, 12])
SHORTEST = {
    "spans": lambda **k: iv.from_spans(START, STOP, window=0, window_stop=12, **k),
    "toggles": lambda **k: iv.from_toggles(
        np.c_[START, STOP].ravel(), [1, 0] * 4, window_start=0, window_stop=12, **k
    ),
    "signal": lambda **k: iv.from_signal(list("101110110001"), period=1, state="1", **k),
}


@pytest.mark.parametrize(("name", "last"), [("spans", 3), ("toggles", 6), ("signal", 11)])
def test_min_duration_leaves_out_what_an_edge_makes_too_short(name, last):
    y = SHORTEST[name](min_duration=2)
    assert rows(y, "truncation_lower") == [(3, "nc", 2), (2, "nc", 2)]
    assert y.attrs == {"n_left_out": 2, "left_out": [0, last]}
    assert SHORTEST[name](min_duration=0).equals(SHORTEST[name]())
    with pytest.raises(ValueError, match=r"duration is 2.0 in row [246]\. .*Lower min_duration"):
        SHORTEST[name](min_duration=2.5)


def test_min_duration_with_other_options():
    spans = {"window": 0, "window_stop": 12, "min_duration": 2}
    y = iv.from_spans(START, STOP, state="on", fill_state="off", **spans)
    assert y.truncation_lower.fillna(0).tolist() == [0, 2, 0, 2, 0]
    assert y.attrs["left_out"] == [0, 3]
    y = iv.from_spans([2, 3], [9, 4], state=["on", "?"], unknown="?", **spans)
    assert (rows(y), y.attrs["n_left_out"]) == ([(5, "lc")], 1)
    y = iv.from_spans(
        [-5, 3, 20], [0, 5, 30], period=1, drop_outside=True, **spans | {"min_duration": 1.5}
    )
    assert (rows(y, "truncation_lower"), y.attrs["left_out"]) == ([(2, "nc", 2)], [0, 2])
    clips = [[1, 1, 1, 0, 1], [0, 1, 1, 1, 0]]
    y = iv.from_signal(clips, period="100ms", unit="s", state=1, min_duration="300ms")
    assert (y.censoring.tolist(), y.attrs["left_out"]) == (["lc", "nc"], [0])
    assert_allclose(read_table(y).truncation_lower, 0.3)
    with pytest.raises(ValueError, match="would be empty"):
        iv.from_spans([0], [1], **spans)


def test_cut_windows_give_what_the_builder_gives_for_the_same_windows():
    start = np.arange(40) * 5.0 + 1
    stop = start + np.random.default_rng(0).uniform(1, 4, 40)
    record = iv.from_spans(start, stop, window=0, window_stop=201, min_duration=1)
    clips = iv.cut_windows(record, 6, n_windows=60, random_state=0)
    every = iv.cut_windows(record.drop(columns="truncation_lower"), 6, n_windows=60, random_state=0)
    edges = every[["window", "window_start", "window_stop"]].to_dict("series")
    expected = iv.from_spans(start[every.source], stop[every.source], min_duration=1, **edges)
    assert rows(clips.round(9), "truncation_lower") == rows(expected.round(9), "truncation_lower")
    assert (
        clips.attrs["n_left_out"] == expected.attrs["n_left_out"] == np.sum(every.duration < 1) > 0
    )


def test_what_cannot_keep_the_bounds_refuses_them():
    ended = iv.from_spans([1, 4], [3, 6], window=0, window_stop=9, ended_only=True)
    with pytest.raises(ValueError, match=r"truncation_upper is 8.0 in row 0.*had not ended"):
        iv.cut_windows(ended, 3)
    for y in ended, SHORTEST["spans"](min_duration=2):
        with pytest.raises(ValueError, match=r"truncation_.*would have joined"):
            iv.merge_gaps(y, 1)
        with pytest.raises(ValueError, match=r"truncation_.*need every event"):
            sw.gaptime.dispersion_test(y)


@pytest.mark.parametrize(
    "model",
    [sw.GapTimeCox(n_bins=1), sw.WindowKaplanMeier(), sw.GammaProcessHazard()]
    + [getattr(sw.baselines, name)() for name in sw.baselines.__all__],
    ids=lambda model: type(model).__name__,
)
def test_an_estimator_that_cannot_use_the_bounds_refuses_them(model):
    y = sw.datasets.make_fleet(30, random_state=0).dropna(subset="age")
    bounded = y.assign(truncation_lower=y.duration.min())
    message = r"truncation_lower is .* in row 1.*cannot allow.*WindowSpline or WindowNPMLE"
    with pytest.raises(ValueError, match=message):
        model.fit(bounded)
    with pytest.raises(ValueError, match=message):
        model.fit(y).score(bounded)
