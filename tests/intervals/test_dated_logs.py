"""Logs kept by date: `from_events(..., period=)`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_window import WindowWeibull
from sklearn_window import intervals as iv
from sklearn_window.intervals._table import read_table


def rows(y):
    names = ["start", "stop", "censoring", "age"]
    assert_allclose(y.duration, y.stop - y.start)
    return [tuple(row) for row in y[names].fillna(-1).to_numpy().tolist()]


def at_risk(y):
    sample = read_table(y, at_risk=True)
    assert_allclose(sample.duration, sample.stop - sample.start)
    return np.column_stack([sample.start, sample.stop, np.nan_to_num(sample.age, nan=-1)]).tolist()


def test_rows_count_the_midnights_that_they_cover():
    edges = {"window_start": 1, "window_stop": {"a": 10, "b": 10}}
    y = iv.from_events([4, 1, 4, 10], window="a", period=1, **edges)
    assert rows(y) == [
        (0, 1, "lc", -1),
        (1, 4, "nc", 0),
        (4, 10, "nc", 0),
        (10, 11, "rc", 0),
        (0, 11, "dc", -1),
    ]
    assert at_risk(y)[3:] == [[10, 10, 0], [0, 10, -1]]


def test_a_start_at_an_event_may_vary_by_unit():
    options = {"window": ["a", "b"], "starts_at_event": {"a": False, "b": True}}
    y = iv.from_events([4, 4], window_start=1, window_stop=6, period=1, **options)
    assert rows(y)[::2] == [(0, 4, "lc", -1), (1, 4, "nc", 0)]
    y = iv.from_events([4, 4], window_start=1, window_stop=6, **options)
    assert y.censoring.tolist() == ["lc", "rc", "nc", "rc"]
    assert iv.from_start_stop([0, 0], [2, 3], [1, 1], **options).censoring.tolist() == ["lc", "nc"]


def test_repairs_and_resets():
    options = {"window": 0, "window_start": 1, "window_stop": 12, "period": 1}
    y = iv.from_events([2, 2, 6], resume=[5, 3, 6], age_from="resume", **options)
    assert rows(y) == [(0, 2, "lc", -1), (5, 6, "nc", 0), (6, 13, "rc", 0)]
    y = iv.from_events([2, 6], resume=[5, 6], **options)
    assert rows(y)[1] == (6, 6, "nc", 4)
    assert at_risk(y) == [[0, 2, -1], [5, 6, 3], [6, 12, 0]]
    y = iv.from_events([6], resets=[-2, 3], **options)
    assert at_risk(y) == [[0, 3, 2], [3, 6, 0], [6, 12, 3]]


def test_periods_as_timedeltas():
    y = iv.from_events(
        ["2020-01-03 09:00", "2020-01-03 17:00", "2020-01-05 00:00"],
        window=0,
        window_start="2020-01-01",
        window_stop="2020-01-05",
        unit="h",
        period=pd.Timedelta(days=1),
    )
    assert y.duration.tolist() == [72, 48, 24]


def test_the_advice_on_repeated_events_gives_the_true_distribution():
    times = np.cumsum(10 * np.random.default_rng(0).weibull(0.7, (3000, 120)), axis=1) - 300
    unit, event = np.nonzero((times >= 0) & (times < 60))
    log = {"time": np.floor(times[unit, event]), "window": unit, "window_start": 0}
    log["window_stop"] = dict.fromkeys(range(3000), 59)
    with pytest.raises(ValueError, match="period="):
        iv.from_events(**log)
    fit = WindowWeibull(resolution=1).fit(iv.from_events(**log, period=1))
    assert_allclose(fit.params_, [0.7, 10], rtol=0.025)
