"""Stays recorded by date: `from_spans(..., period=)`."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import intervals as iv
from sklearn_window.intervals._table import read_table

WEEK = {"window_start": 1, "window_stop": 7, "period": 1}


def rows(y):
    return list(zip(y.duration, y.censoring, strict=True))


def stays(count, days, seed=0):
    """Weibull(0.8, 3) stays with stationary admissions, as dates. A fifth is within one day."""
    rng = np.random.default_rng(seed)
    admitted = rng.uniform(-100, days, count)
    left = admitted + 3 * rng.weibull(0.8, count)
    return {"start": np.floor(admitted), "stop": np.floor(left), "drop_outside": True}


@given(st.lists(st.tuples(st.integers(-2, 9), st.integers(0, 9)), max_size=8))
def test_a_stay_counts_the_midnights_at_which_a_census_finds_it(spans):
    start, nights = np.array([(3, 0), *spans]).T
    y = iv.from_spans(start, start + nights, drop_outside=True, keep_age=True, **WEEK)
    seen = np.flatnonzero((start <= 7) & (start + nights >= 1))
    assert y.index.tolist() == seen.tolist()
    for row, a, b in zip(y.itertuples(), start[seen], (start + nights)[seen], strict=True):
        assert row.duration == sum(a < midnight <= b for midnight in range(1, 9))
        assert row.age == sum(a < midnight <= b for midnight in range(-9, 1))
        assert row.censoring == ["nc", "rc", "lc", "dc"][2 * (a < 1) + (b > 7)]


@pytest.mark.parametrize("keep_age", [False, True])
def test_the_fit_recovers_the_truth(keep_age):
    with pytest.raises(ValueError, match=r"length zero.*period="):
        iv.from_spans(**stays(1000, 7), window_stop=6)
    y = iv.from_spans(**stays(400_000, 7), window_stop=6, period=1, keep_age=keep_age)
    with pytest.raises(ValueError, match="resolution=1"):
        sw.WindowWeibull(resolution="exact").fit(y)
    with pytest.raises(ValueError, match="resolution=1"):
        sw.WindowWeibull(resolution=0.5).fit(y)
    assert_allclose(sw.WindowWeibull(resolution=1).fit(y).params_, [0.8, 3], rtol=0.015)


def test_numbers_of_nights_alone_recover_the_truth():
    given = stays(40_000, 1)
    y = iv.from_durations(given["stop"] - given["start"], allow_zero=True).assign(span_period=1)
    assert_allclose(sw.WindowWeibull(resolution=1).fit(y).params_, [0.8, 3], rtol=0.02)


def test_windows_cut_from_a_long_record_recover_the_truth():
    options = {"window": "ward", "allow_overlap": True, "window_stop": 9999, "period": 1}
    record = iv.from_spans(**stays(30_000, 10_000), **options)
    y = iv.cut_windows(record, 5, n_windows=3000, random_state=0).drop(columns="subject")
    assert_allclose(sw.WindowWeibull(resolution=1).fit(y).params_, [0.8, 3], rtol=0.03)


def test_epochs_are_marked_and_survive_cutting():
    y = iv.from_signal([1, 1, 0] * 9, period=30, state=1).assign(epoch_period=30)
    for table in y, iv.merge_gaps(y, 30), iv.cut_windows(y, 90, random_state=0):
        assert read_table(table).in_epochs.all()
        assert not (table.duration % 30).any()


def test_a_time_names_the_day_that_holds_it_in_its_own_zone():
    def local(*times):
        return pd.to_datetime([f"2021-03-{time}" for time in times]).tz_localize("Europe/Paris")

    y = iv.from_spans(
        local("27 23:50", "29 09:00", "30 00:10"),
        local("29 00:10", "29 00:00", "31 23:00"),
        window_start="2021-03-27",
        window_stop="2021-03-31",
        unit="h",
        period="1D",
    )
    assert rows(y) == [(48, "nc"), (0, "nc"), (24, "nc")]


def test_stays_in_one_bed_may_share_a_day():
    y = iv.from_spans([3, 3, 2, 3], [5, 3, 3, 3], window="bed", **WEEK)
    assert rows(iv.check_intervals(y)) == [(2, "nc"), (0, "nc"), (1, "nc"), (0, "nc")]
    assert rows(iv.merge_gaps(y, 0)) == [(3, "nc")]
    assert rows(iv.check_intervals(iv.merge_gaps(y.loc[[1, 3]], 0))) == [(0, "nc")]
    with pytest.raises(ValueError, match="allow_overlap"):
        iv.from_spans([2, 3], [5, 3], window="bed", **WEEK)


def test_unknown_days_are_not_watched():
    spans = {"start": [1, 2, 4, 4, 4, 5], "stop": [1, 4, 4, 4, 6, 5], "state": list("aa?aaa")}
    y = iv.from_spans(**spans, window=0, allow_overlap=True, unknown="?", **WEEK)
    assert rows(y) == [(0, "nc"), (2, "rc"), (2, "lc"), (0, "nc")]


def test_stays_that_were_cut_beforehand_warn_until_they_are_left_open():
    given = stays(5000, 30)
    inside = given["stop"] >= 0
    start, stop = given["start"][inside], given["stop"][inside]
    options = {"window_stop": 29, "period": 1}
    truth = iv.from_spans(start, stop, **options)
    with pytest.warns(sw.DoubtfulFitWarning, match="stop in the last.*still_running=True"):
        iv.from_spans(start, np.minimum(stop, 29), **options)
    with pytest.warns(sw.DoubtfulFitWarning, match="start in the first.*any earlier one"):
        iv.from_spans(np.maximum(start, 0), stop, **options)
    opened = np.maximum(start, -1), np.where(stop > 29, np.nan, stop)
    assert iv.from_spans(*opened, still_running=True, **options).equals(truth)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": [1]}, "stops before its start"),
        ({"duration": [0.5]}, "whole number"),
        ({"stop": [3], "window_stop": 7.5}, "whole number of periods apart"),
        ({"stop": [3], "window_stop": "last"}, "Give the time"),
        ({"stop": [3], "tolerance": 1}, "either period or tolerance"),
        ({"stop": [3], "state": 1, "fill_state": 0}, "spans of their own"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        iv.from_spans([2], **WEEK | options)
