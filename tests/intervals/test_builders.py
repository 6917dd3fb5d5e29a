import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from sklearn_window import WindowExponential, WindowWeibull
from sklearn_window import intervals as iv
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull

nan = np.nan


def rows(y, *names):
    return [
        tuple(row) for row in y[["duration", "censoring", *names]].fillna(-1).to_numpy().tolist()
    ]


def test_spans_are_clipped_and_keep_order_and_index():
    start = pd.Series([5, -1, 2, 0], index=list("dcba"))
    y = iv.from_spans(start, [7, 1, 3, 6], window_stop=6)
    assert rows(y, "start") == [(1, "rc", 5), (1, "lc", 0), (1, "nc", 2), (6, "dc", 0)]
    assert y.index.equals(start.index)
    aged = iv.from_spans(start, [7, 1, 3, 6], window_stop=6, keep_age=True)
    assert aged.age.fillna(-1).tolist() == [0, 1, 0, -1]


@given(st.sampled_from([1e-9, 1 / 3600, 1, 7, 1e9]), st.sampled_from([0, 1.1, -50.3, 1.7e9]))
def test_edges_are_reached_up_to_rounding(unit, origin):
    start = (origin + np.array([0.7, 0.1 + 0.2 - 0.3, 0.3])) * unit
    edges = {"window_start": origin * unit, "window_stop": (origin + 0.8) * unit}
    y = iv.from_spans(start, duration=np.array([0.1, 0.2, 0.499]) * unit, **edges)
    assert y.censoring.tolist() == ["rc", "lc", "nc"]


def test_window_edges_by_row_by_mapping_and_from_the_spans():
    data = pd.DataFrame(
        {"id": ["b", "a", "b"], "start": [3, 1, 0], "stop": [5, 4, 1], "end": [5, 9, 5]}
    )
    for edge in (
        data.end,
        data.end.tolist(),
        {"a": 9, "b": 5, "c": 2},
        data.groupby("id").end.max(),
    ):
        y = iv.from_spans(data.start, data.stop, window=data.id, window_stop=edge)
        assert rows(y, "window") == [(2, "rc", "b"), (3, "nc", "a"), (1, "lc", "b")]
    y = iv.from_spans(
        data.start, data.stop, window=data.id, window_start="first", window_stop="last"
    )
    assert y.censoring.tolist() == ["rc", "dc", "lc"]


def test_unknown_spans_break_the_window_and_gaps_can_be_filled():
    options = {"window": 1, "window_stop": {1: 10, 2: 4}, "state": ["off", "?", "off"]}
    y = iv.from_spans([1, 3, 7], [3, 5, 8], unknown="?", fill_state="on", **options)
    assert rows(y, "state", "window_stop") == [
        (1, "lc", "on", 3),
        (2, "rc", "off", 3),
        (2, "lc", "on", 10),
        (1, "nc", "off", 10),
        (2, "rc", "on", 10),
        (4, "dc", "on", 4),
    ]


def test_permissions_for_overlaps_and_outsiders():
    with pytest.raises(ValueError, match=r"row 2.*row 0 in window 'w'.*allow_overlap=True"):
        iv.from_spans([1, 8, 2], [5, 9, 3], window="w", window_stop=10)
    with pytest.raises(ValueError, match=r"6 in row 1.*drop_outside=True"):
        iv.from_spans([1, 6], [2, 7], window_stop=6)
    y = iv.from_spans(
        [1, 11, 2], [5, 12, 3], window="w", window_stop=10, allow_overlap=True, drop_outside=True
    )
    assert y.index.tolist() == [0, 2]


@pytest.mark.parametrize("resolution", ["s", "ms", "ns"])
def test_dates_across_a_change_of_clocks(resolution):
    local = pd.Series(pd.to_datetime(["2021-03-28 01:00", "2021-03-28 04:00"])).dt.as_unit(
        resolution
    )
    start, stop = local.dt.tz_localize("Europe/Berlin")
    options = {
        "window_start": pd.Timestamp("2021-03-27", tz="UTC"),
        "window_stop": "2021-04-01T00:00Z",
    }
    y = iv.from_spans([start], [stop], unit="h", **options)
    assert rows(y) == [(2, "nc")]
    assert y.start[0] == iv.to_numbers(start, "h") == start.timestamp() / 3600
    with pytest.raises(ValueError, match="unit="):
        iv.from_spans([start], [stop], **options)
    with pytest.raises(ValueError, match="without a time zone"):
        iv.from_spans(local[:1], [stop], unit="h", **options)
    with pytest.raises(ValueError, match="window_start holds numbers"):
        iv.from_spans([start], [stop], unit="h", window_stop=options["window_stop"])


def test_large_origins_keep_every_digit():
    base = 1_700_000_000_123_456_789
    y = iv.from_spans(
        np.array([base + 5]), np.array([base + 12]), window_start=base, window_stop=base + 99
    )
    assert rows(y) == [(7, "nc")]
    assert iv.from_spans([1.7e9 + 0.1], [1.7e9 + 0.3], window_stop=2e9).duration[0] == 0.2


def test_date_strings_must_have_one_reading():
    options = {"window": 0, "window_start": "2001-01-01", "window_stop": "2001-12-31", "unit": "D"}
    assert iv.from_events(["1/2/2001", "1/13/2001"], **options).duration[0] == 1
    assert iv.from_events(["1/2/2001", "13/2/2001"], **options).duration[0] == 31
    with pytest.raises(ValueError, match=r"'1/2/2001' in row 0.*to_datetime"):
        iv.from_events(["1/2/2001", "1/3/2001"], **options)


def test_durations_in_the_types_that_pandas_holds():
    kinds = pd.Series([" NC", "rc ", "Lc"], dtype="category")
    for values in (
        pd.Series([1, 2, 3], dtype="Int64"),
        pd.Series([1, 2, 3], dtype="category"),
        np.array([1, 2, 3], dtype=object),
        pd.to_timedelta([24, 48, 72], unit="h"),
    ):
        assert rows(iv.from_durations(values, kinds, unit="D")) == [(1, "nc"), (2, "rc"), (3, "lc")]
    assert iv.from_durations(np.float32([0.1])).duration[0] == 0.1


def test_intercepted_builders():
    assert rows(iv.from_residuals([1, 0, 2], [1, 1, 0])) == [(1, "lc"), (0, "lc"), (2, "dc")]
    assert rows(iv.from_length_biased([3, 0], [1, 2], [True, False]), "age") == [
        (1, "lc", 3),
        (2, "dc", 0),
    ]


def test_tables_do_not_share_memory_with_their_input():
    values, ids = np.array([1.0, 2.0]), np.array([7, 8])
    for y in (
        iv.from_durations(values, window=ids),
        iv.from_spans(values, duration=values, window=ids, window_stop=9),
    ):
        y.loc[0, ["duration", "window"]] = 99
    assert (values[0], ids[0]) == (1, 7)


def test_signals():
    y = iv.from_signal([1, 1, 0, 1, 0, 1, nan, 1, nan, 0, 1], period=0.5, state=1)
    assert rows(y, "start") == [
        (1, "lc", 0),
        (0.5, "nc", 1.5),
        (0.5, "rc", 2.5),
        (0.5, "dc", 3.5),
        (0.5, "rc", 5),
    ]
    frames = [["a", "b", "b"], ["c", "c", nan]]
    y = iv.from_signal(frames, period=1, state=["b", "c"], window=["x", "y"])
    assert rows(y, "window") == [(2, "rc", "x"), (2, "dc", "y")]
    assert iv.from_signal(frames, period=1, state=None).state.tolist() == ["a", "b", "c"]
    y = iv.from_signal([True, False, True, True], period=1, state=True, window=[5, 6, 5, 6])
    assert rows(y, "window") == [(2, "dc", 5), (1, "rc", 6)]


def test_events_with_repairs_and_quiet_units():
    options = {"window": "a", "window_start": 0, "window_stop": {"a": 10, "b": 8}, "resume": [7, 3]}
    assert rows(iv.from_events([6, 2], **options), "window", "start", "age") == [
        (2, "lc", "a", 0, -1),
        (3, "nc", "a", 3, 1),
        (3, "rc", "a", 7, 1),
        (8, "dc", "b", 0, -1),
    ]
    y = iv.from_events([6, 2], starts_at_event=True, age_from="resume", **options)
    assert (y.censoring.tolist(), y.age.max()) == (["nc", "nc", "rc", "rc"], 0)
    assert rows(iv.from_events([0, 4, 10], window=1, window_start=0, window_stop=10)) == [
        (4, "nc"),
        (6, "nc"),
    ]
    assert rows(iv.from_events([], window=[], window_start=0, window_stop={1: 3})) == [(3, "dc")]


def test_repeated_events_and_events_during_repair():
    options = {"window": 1, "window_start": 0, "window_stop": 10, "resume": [3, 3, 5, 8]}
    with pytest.raises(ValueError, match=r"row 1.*row 2.*merge_overlaps=True"):
        iv.from_events([2, 2, 2.5, 8], **options)
    y = iv.from_events([2, 2, 2.5, 8], merge_overlaps=True, **options)
    assert rows(y, "age") == [(2, "lc", -1), (3, "nc", 3), (2, "rc", 0)]


def test_resets_restart_the_clock_instead_of_events():
    options = {"window": ["a", "a"], "window_start": 0, "window_stop": {"a": 10, "b": 4}}
    y = iv.from_events([1, 6], resets={"a": [3, 3, 8], "b": [-2]}, **options)
    assert rows(y, "age") == [
        (1, "lc", -1),
        (2, "dc", -1),
        (3, "nc", 0),
        (2, "rc", 3),
        (2, "rc", 0),
        (4, "rc", 2),
    ]
    with pytest.raises(ValueError, match="does not follow the residual distribution"):
        WindowWeibull().fit(y)
    assert iv.from_events([1, 6], resets=[3], **options).age.dropna().tolist() == [0, 3, 0]


def test_start_stop_rows_carry_their_age():
    start, stop, event = [5, 0, 2, 0], [9, 2, 5, 4], [0, 0, 1, 1]
    y = iv.from_start_stop(start, stop, event, window=[1, 1, 1, 2])
    assert rows(y, "age") == [(4, "rc", 0), (2, "rc", 0), (3, "nc", 2), (4, "nc", 0)]
    whole = iv.from_durations([4, 5, 4, 1.0], ["rc", "nc", "nc", "nc"])
    split = pd.concat([y, whole.tail(1).assign(window=3)])
    assert_allclose(WindowWeibull().fit(split).params_, WindowWeibull().fit(whole).params_)
    y = iv.from_start_stop(start, stop, event, window=[1, 1, 1, 2], starts_at_event=False)
    assert y.censoring.tolist() == ["rc", "dc", "lc", "lc"]


def test_merge_gaps():
    y = iv.from_spans(
        [4.5, 0, 1.1, 5.6, 2], [5.1, 0.1, 2, 6, 3], window=[1, 1, 1, 1, 2], window_stop=6
    )
    assert rows(iv.merge_gaps(y, 1), "window") == [(2, "lc", 1), (1.5, "rc", 1), (1, "nc", 2)]
    assert rows(iv.merge_gaps(y, 1, trim=True)) == [(1, "lc"), (0.5, "rc"), (1, "nc")]
    assert rows(iv.merge_gaps(y, 0)) == rows(y.sort_values(["window", "start"]))
    broken = iv.from_signal([1, nan, 1], period=1, state=1)
    assert len(iv.merge_gaps(broken, 5)) == 2


def test_cut_windows_recover_the_distribution():
    records = make_windows(
        Weibull(1.4, 2), Exponential(3), n_windows=20, length=5000, random_state=0
    )
    y = iv.cut_windows(records, 3, n_windows=8000, random_state=0)
    assert_allclose(y.window_stop - y.window_start, 3)
    assert_allclose(
        y.duration[y.censoring == "nc"], records.duration[y.source[y.censoring == "nc"]]
    )
    assert_allclose(WindowWeibull().fit(y).params_, [1.4, 2], rtol=0.04)
    assert_frame_equal(y, iv.cut_windows(records, 3, n_windows=8000, random_state=0))


def test_real_glance_sequences(real_data):
    data = pd.read_csv(real_data / "100car" / "event_glances.csv")
    state = data.location.str.lower().map({"forward": "on", "no video": "?"}).fillna("off")
    y = iv.from_spans(
        data.begin_sync / 10,
        duration=data.duration / 10,
        window=data.event_id,
        window_start="first",
        window_stop="last",
        state=state,
        unknown="?",
    )
    y = iv.merge_gaps(y, 0)
    assert y.duration.sum() == pytest.approx(data.duration[state != "?"].sum() / 10)
    data = data.assign(state=state).sort_values(["event_id", "begin_sync"])
    before = data.groupby("event_id").state.shift().fillna("?")
    assert (y.state == "off").sum() == ((data.state == "off") & (before != "off")).sum()
    assert y.censoring.isin(["lc", "dc"]).sum() == ((data.state != "?") & (before == "?")).sum()
    assert WindowWeibull(resolution=0.1).fit(y[y.state == "off"]).converged_


def test_real_heart_rhythms(real_data):
    data = pd.read_csv(real_data / "afdb_rhythm_episodes.csv")
    options = {"window": data.record, "window_start": "first", "window_stop": "last"}
    y = iv.from_spans(data.start_s, data.stop_s, state=data.rhythm, **options)
    assert y.censoring.isin(["lc", "dc"]).equals(data.first_in_record == 1)
    assert y.censoring.isin(["rc", "dc"]).equals(data.last_in_record == 1)
    with pytest.raises(ValueError, match="mixes the states"):
        WindowExponential().fit(y)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: iv.from_durations([1, -2]), "-2.0 in row 1"),
        (lambda: iv.from_durations(pd.Series([1, None], list("ab"), "Int64")), "nan in row 'b'"),
        (lambda: iv.from_durations([np.inf]), "inf in row 0"),
        (lambda: iv.from_durations([1, 0]), "row 1.*duration_upper"),
        (lambda: iv.from_durations([]), "empty"),
        (lambda: iv.from_durations(["1,5"]), "'1,5' in row 0.*decimal"),
        (lambda: iv.from_durations([1, "2"]), "'2' in row 1.*to_numeric"),
        (lambda: iv.from_durations([1, 2], ["nc", "left"]), "'left' in row 1"),
        (lambda: iv.from_durations([1, 2], [True, False]), "event="),
        (lambda: iv.from_durations([1, 2], ["nc"] * 3), "3 values"),
        (lambda: iv.from_durations([1, 2], window=[1, None]), "window is .* in row 1"),
        (lambda: iv.from_durations([1], age=[-1]), "age is -1.0"),
        (lambda: iv.from_durations([2], duration_upper=[1]), "below duration"),
        (lambda: iv.from_durations([1], "rc", duration_upper=[2]), "no known end"),
        (lambda: iv.from_durations(pd.to_timedelta([1], unit="D")), "unit="),
        (lambda: iv.from_durations([1], unit="M"), "unit='M'"),
        (
            lambda: iv.from_durations(pd.Series([1, 2]), pd.Series(["nc"] * 2, [1, 0])),
            "different indexes",
        ),
        (lambda: iv.from_residuals([1], [2]), "observed is 2"),
        (lambda: iv.from_length_biased([nan], [1]), "needs its age"),
        (lambda: iv.from_spans([2], [1], window_stop=6), "stops before its start"),
        (lambda: iv.from_spans([2], [2], window_stop=6), "length zero"),
        (lambda: iv.from_spans([nan], [2], window_stop=6), "start is nan"),
        (lambda: iv.from_spans([2], window_stop=6), "either stop or duration"),
        (lambda: iv.from_spans([], [], window_stop=6), "empty"),
        (lambda: iv.from_spans([1], [2], window="a", window_stop={"b": 6}), "window 'a'"),
        (lambda: iv.from_spans([1], [2], window_start=7, window_stop=6), "from 7 to 6"),
        (lambda: iv.from_signal([0, 0], period=1, state=1), "never occurs"),
        (lambda: iv.from_signal([[0], [0, 1]], period=1, state=1), "Pad them"),
        (lambda: iv.from_signal([1], period=0, state=1), "period=0"),
        (lambda: iv.from_events([11], window=1, window_start=0, window_stop=9), "drop_outside"),
        (
            lambda: iv.from_events([2], resume=[1], window=1, window_start=0, window_stop=9),
            "resume is 1",
        ),
        (lambda: iv.from_start_stop([0, 1], [2, 3], [0, 1], window=1), "one row at a time"),
        (lambda: iv.merge_gaps([1.0], 1), "positions in time"),
        (lambda: iv.cut_windows(iv.from_spans([1], [2], window_stop=6), 7), "longest record"),
        (lambda: iv.cut_windows(iv.from_spans([1], [2], window_stop=6), 1e-9), "n_windows"),
    ],
)
def test_bad_input_names_cause_and_place(build, message):
    with pytest.raises(ValueError, match=message):
        build()
