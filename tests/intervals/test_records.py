"""Records as tools export them. Where a message names a remedy, the test follows it."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import DoubtfulFitWarning
from sklearn_window.intervals import (
    cut_windows,
    from_durations,
    from_events,
    from_signal,
    from_spans,
    from_start_stop,
    from_toggles,
    from_transitions,
)


def rows(y):
    return list(zip(y.duration.round(6), y.censoring, strict=True))


def test_spans_that_miss_by_a_tick_warn_and_tolerance_joins_them():
    start = np.array([0, 5, 9, 20, 40, 44, 50])
    spans = {"start": start, "stop": np.append(start[1:], 60) - 0.001, "window_stop": 60}
    spans |= {"window": 1, "state": list("aba?aba"), "unknown": "?"}
    with pytest.warns(DoubtfulFitWarning, match="tolerance=0.0015"):
        from_spans(**spans)
    y = from_spans(**spans, tolerance=0.0015)
    assert rows(y) == [(5, "lc"), (4, "nc"), (11, "rc"), (4, "lc"), (6, "nc"), (10, "rc")]


def test_time_out_of_view_cuts_the_behaviour_under_it():
    spans = {"start": [2, 5], "stop": [12, 8], "window": 1, "state": ["feed", "hidden"]}
    with pytest.raises(ValueError, match="pass unknown="):
        from_spans(**spans, window_stop=20)
    assert rows(from_spans(**spans, window_stop=20, unknown="hidden")) == [(3, "rc"), (4, "lc")]


@pytest.mark.parametrize("period", ["1min", pd.Timedelta(minutes=1), 1])
def test_nights_break_a_dated_signal(period):
    days = [pd.date_range(f"2021-03-0{d} 09:00", periods=480, freq="min") for d in (1, 2, 3)]
    signal = pd.Series(True, days[0].append(days[1:]))
    assert rows(from_signal(signal, period=period, state=True, unit="min")) == [(480, "dc")] * 3
    if not isinstance(period, pd.Timedelta):
        assert rows(from_signal(signal, period=period, state=True)) == [(480, "dc")] * 3


def test_a_wrong_period_is_refused():
    with pytest.raises(ValueError, match="usually 30 apart"):
        from_signal([1, 1, 0, 1], time=[0, 30, 60, 90], period=1, state=1)


def test_starts_at_event_goes_by_unit():
    fresh = {"A": False, "B": True}
    y = from_events([3, 4], window=["A", "B"], window_start=0, window_stop=9, starts_at_event=fresh)
    assert y.censoring.tolist() == ["lc", "rc", "nc", "rc"]
    y = from_start_stop(0, [3, 4], [1, 1], window=["A", "B"], starts_at_event=fresh)
    assert y.censoring.tolist() == ["lc", "nc"]


def test_frames_are_cut_between_frames():
    record = from_signal(np.random.default_rng(0).uniform(size=400) < 0.6, period=0.5, state=True)
    model = sw.WindowKaplanMeier(resolution=0.5)
    with pytest.raises(ValueError, match="give it period="):
        model.fit(cut_windows(record, 5, random_state=0))
    fit = model.fit(cut_windows(record, 5, n_windows=400, random_state=0, period=0.5))
    assert fit.distribution_.sf(0.5) == pytest.approx(0.6, abs=0.1)


@pytest.mark.parametrize(
    ("status", "code"), [([2, 1], 2), (["yes", "no"], "yes"), (["1", "0"], "1")]
)
def test_event_codes_are_refused_and_the_advice_cannot_go_wrong(status, code):
    with pytest.raises(ValueError, match=r"event=\(status == code\)"):
        from_durations([3, 5], status)
    with pytest.raises(ValueError, match=r"event=\(column == code\)"):
        from_durations([3, 5], event=status)
    assert rows(from_durations([3, 5], event=pd.Series(status) == code)) == [(3, "nc"), (5, "rc")]


def test_a_row_longer_than_its_window_warns():
    y = from_durations([7.0, 2.0]).assign(window_start=0, window_stop=6)
    with pytest.warns(DoubtfulFitWarning, match="7.0 in row 0.*from_spans"):
        sw.WindowExponential().fit(y)
    assert rows(from_spans([1, 1], duration=y.duration, window_stop=6)) == [(5, "rc"), (2, "nc")]


def test_a_blank_upper_bound_warns_and_inf_opens_it():
    """R: survreg(Surv(c(NA, 5, 10, 20), c(5, 10, 20, NA), type = "interval2") ~ 1, weights = n)."""
    with pytest.warns(DoubtfulFitWarning, match="duration_upper to inf"):
        from_durations([0, 5, 10, 20], duration_upper=[5, 10, 20, None])
    y = from_durations([0, 5, 10, 20], duration_upper=[5, 10, 20, np.inf])
    fit = sw.WindowWeibull().fit(y, sample_weight=[30, 25, 20, 25])
    assert fit.shape_ == pytest.approx(0.958, abs=1e-3)


def test_covariates_in_another_order_are_refused_despite_repeated_labels():
    y = pd.concat([from_durations([1.0, 2.0, 5.0]), from_durations([3.0, 9.0, 4.0])])
    X = np.log(y[["duration"]]).rename(columns={"duration": "x"})
    with pytest.raises(ValueError, match="different indexes"):
        sw.WindowExponential().fit(X.sort_values("x"), y)
    assert sw.WindowExponential().fit(X, y).coef_ == pytest.approx(1)


def test_errors_speak_of_dates_and_count_the_unlisted():
    log = {"time": ["2021-01-05", "2021-03-01", "2021-01-09"], "window": list("AAB"), "unit": "D"}
    with pytest.raises(ValueError, match="runs from 2021-01-01 to 2021-02-01"):
        from_events(**log, window_start="2021-01-01", window_stop="2021-02-01")
    edges = {"window_start": "2021-01-01", "window_stop": {"A": "2021-02-01"}}
    with pytest.raises(ValueError, match=r"window 'B'.* 1 of 3 rows.*drop_outside=True"):
        from_events(**log, **edges)
    assert rows(from_events(**log, **edges, drop_outside=True)) == [(4, "lc"), (27, "rc")]


EXPORT = """time,animal,behaviour,status
2.5,a,feed,STOP
4,a,feed,START
6,a,out of view,START
7,a,out of view,STOP
9,a,feed,STOP
1,b,feed,START
3,b,feed,STOP
8,b,feed,START
"""


def test_a_start_stop_export_takes_one_call():
    log = pd.read_csv(io.StringIO(EXPORT))
    options = {"window_start": 0, "window_stop": 10, "window": log.animal, "state": log.behaviour}
    with pytest.raises(ValueError, match=r"starts=\(column == 'START'\)"):
        from_toggles(log.time, log.status, **options)
    y = from_toggles(log.time, log.status == "START", unknown="out of view", **options)
    assert rows(y) == [(2.5, "lc"), (2, "rc"), (2, "lc"), (2, "nc"), (2, "rc")]
    assert sw.WindowExponential(resolution="exact").fit(y).scale_ == pytest.approx(10.5 / 3)
    with pytest.raises(ValueError, match="must alternate"):
        from_toggles(log.time, log.status == "START", window_start=0, window_stop=10)


def test_two_states_at_one_time_are_refused_and_the_last_may_be_kept():
    log = pd.DataFrame({"time": [0, 4, 4, 7], "state": ["up", "?", "down", "up"]})
    with pytest.raises(ValueError, match="keep='last'"):
        from_transitions(log.time, log.state, window_stop=9)
    log = log.drop_duplicates("time", keep="last")
    y = from_transitions(log.time, log.state, window_stop=9)
    assert rows(y) == [(4, "lc"), (3, "nc"), (2, "rc")]


@given(st.lists(st.sampled_from("aab?"), min_size=2, max_size=25), st.randoms())
def test_every_kind_of_record_of_one_signal_gives_one_table(frames, random):
    frames = pd.Series(["a", *frames, "?", "b"])
    log = pd.DataFrame({"time": frames.index, "state": frames})
    spans = log[frames != frames.shift()]
    spans = spans.assign(stop=[*spans.time[1:], len(frames)])
    toggles = pd.concat([spans.assign(on=True), spans.assign(time=spans.stop, on=False)])
    log, spans, toggles = (
        f.iloc[random.sample(range(len(f)), len(f))].reset_index() for f in (log, spans, toggles)
    )
    options = {"unknown": "?", "window": 0, "window_start": 0, "window_stop": len(frames)}
    tables = [
        from_signal(log.state, time=log.time, period=1, state=None, unknown="?"),
        from_transitions(log.time, log.state, **options),
        from_spans(spans.time, spans.stop, state=spans.state, **options),
        from_toggles(toggles.time, toggles.on, state=toggles.state, **options),
    ]
    expected = from_signal(frames, period=1, state=None, unknown="?")
    for y in tables:
        y = y.sort_values("start")
        assert (rows(y), list(y.state)) == (rows(expected), list(expected.state))
        assert_allclose(
            y[["window_start", "window_stop"]], expected[["window_start", "window_stop"]]
        )


def as_spans(start, stop, **edges):
    return from_spans(start, stop, window=0, **edges)


def as_toggles(start, stop, **edges):
    return from_toggles(np.r_[start, stop], np.repeat([1, 0], len(start)), **edges)


def as_changes(start, stop, **edges):
    return from_transitions(start, np.arange(len(start)), **edges)


@pytest.mark.parametrize("build", [as_spans, as_toggles, as_changes])
def test_labels_that_begin_just_after_their_file_warn_until_they_give_the_edge(build):
    start, stop = [0.012, 2, 3.5, 7], [2, 3.5, 7, 9]
    with pytest.warns(DoubtfulFitWarning, match='starts 0.012 after window_start.*"first".*"last"'):
        build(start, stop, window_start=0, window_stop=9)
    y = build(start, stop, window_start="first", window_stop=9)
    assert y.censoring.tolist() == ["lc", "nc", "nc", "rc"]
    assert build(start, stop, window_start=-1, window_stop=9).censoring.iloc[0] == "nc"


@pytest.mark.parametrize("build", [as_spans, as_toggles])
@pytest.mark.parametrize(("tick", "tolerance"), [(0, 0), (0.001, 0), (0.001, 0.002)])
def test_so_do_labels_that_end_just_before_it(build, tick, tolerance):
    spans = [0, 2, 3.5, 7], np.array([2, 3.5, 7, 8.96]) - tick
    with pytest.warns(DoubtfulFitWarning, match="stops 0.04.* before window_stop"):
        build(*spans, window_start=0, window_stop=9, tolerance=tolerance)
    y = build(*spans, window_start=0, window_stop="last", tolerance=tolerance)
    assert y.censoring.iloc[-1] == "rc"


def test_an_edge_that_is_missed_by_chance_draws_no_warning():
    """Faults relapse within minutes, so among many windows some start that near to an edge."""
    rng = np.random.default_rng(0)
    length = rng.exponential(3, 3000)
    pause = np.where(rng.uniform(size=3000) < 0.7, 0.01, 5) * rng.uniform(1, 2, 3000)
    start = np.cumsum(length + pause) - length
    window = (start // 12).astype(int)
    start -= 12 * window
    assert start.min() < 0.02
    y = from_spans(start, duration=length, window=window, window_stop=12, allow_overlap=True)
    assert len(y) == 3000


def test_windows_on_real_faults_draw_no_warning(real_data):
    faults = pd.read_csv(real_data / "records" / "gpu.csv.gz")
    for seed in range(10):
        rng = np.random.default_rng(seed)
        windows = pd.DataFrame({"recording": rng.integers(10, size=400)})
        seen = windows.assign(opens=rng.uniform(0, 338, 400)).reset_index().merge(faults)
        edges = {"window_start": seen.opens, "window_stop": seen.opens + 11, "drop_outside": True}
        y = from_spans(seen.start, seen.stop, window=seen["index"], allow_overlap=True, **edges)
        assert len(y) > 800
