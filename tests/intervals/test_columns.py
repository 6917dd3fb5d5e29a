"""A column is read as a whole, to one type, from any container; or it is refused."""

from datetime import date, datetime, time, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import sklearn_window as sw
from sklearn_window import DoubtfulFitWarning
from sklearn_window.intervals import from_durations, from_events, from_spans, to_numbers
from sklearn_window.model_selection import WindowKFold


def kinds(y):
    return " ".join(y.censoring)


def test_dates_beside_text_have_one_reading_or_none():
    with pytest.raises(ValueError, match=r"'03/02/2021' in row 1.*format="):
        to_numbers([datetime(2021, 1, 5), "03/02/2021", "13/02/2021"], "D")
    text = pd.Series(["05/01/2021", "03/02/2021", "13/02/2021"])
    for column in text, pd.to_datetime(text, format="%d/%m/%Y"):
        assert np.diff(to_numbers(column, "D")).tolist() == [29, 10]
    with pytest.raises(ValueError, match="exactly one way"):
        to_numbers(text[:2], "D")


def test_serial_days_among_dates_are_refused_and_the_remedy_works():
    with pytest.raises(ValueError, match=r"44230 in row 1.*origin='1899-12-30'"):
        to_numbers([datetime(2021, 1, 5), 44230], "D")
    mended = [datetime(2021, 1, 5), pd.to_datetime(44230, unit="D", origin="1899-12-30")]
    assert np.diff(to_numbers(mended, "D")) == 29


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([timedelta(days=2), 30], "one type"),
        (["2021-06-01 10:00+02:00", "2021-06-01 12:00"], "time zone"),
        (["6/13/2021 1:00 pm", "6/13/2021 14:00"], "am or pm"),
        (["1,5", "2,5"], "decimal=','"),
        ([1.5, "n/a"], "'n/a' in row 1"),
        ([1.5, True], "one type"),
    ],
)
def test_mixed_columns_are_refused(column, message):
    with pytest.raises(ValueError, match=message):
        to_numbers(column, "h")


def test_the_twelve_hour_dial():
    times = ["6/13/2021 12:30 am", "6/13/2021 12:30 pm", "6/13/2021 11:00 pm"]
    assert np.diff(to_numbers(times, "h")).tolist() == [12, 10.5]


def test_numbers_that_spell_dates_warn_until_they_are_converted():
    with pytest.warns(DoubtfulFitWarning, match="look like dates.*format='%Y%m%d'"):
        from_spans([20210128], [20210203], window_start=20210101, window_stop=20210301, unit="D")
    column = pd.Series([20210128, 20210203, 20210101, 20210301, np.nan])
    dates = pd.to_datetime(column.astype("Int64").astype("string"), format="%Y%m%d")
    start, stop, opens, closes, _ = dates
    y = from_spans([start], [stop], window_start=opens, window_stop=closes, unit="D")
    assert y.duration.tolist() == [6]


@pytest.mark.parametrize("never", ["9999-12-31", datetime(9999, 12, 31), date(9999, 12, 31)])
def test_a_stop_in_the_year_9999_has_not_come(never):
    edges = {"window_start": "2021-01-01", "window_stop": "2021-02-01", "unit": "D"}
    y = from_spans(["2021-01-05", "2021-01-21"], ["2021-01-07", never], **edges)
    assert (y.duration.tolist(), kinds(y)) == ([2, 11], "nc rc")


@pytest.mark.parametrize("container", [list, np.array, pa.array, pl.Series])
@pytest.mark.parametrize(
    "cell", [timedelta(222_144), np.timedelta64(222_144 * 86400, "s"), "222144 days 00:00:00"]
)
def test_timedeltas_of_centuries_do_not_overflow(cell, container):
    column = (
        np.array([cell]).astype("m8[ms]")
        if container is pl.Series and isinstance(cell, np.timedelta64)
        else [cell]
    )
    assert from_durations(container(column), unit="D").duration.tolist() == [222_144]


def test_timedeltas_in_months_are_refused():
    months = np.array([2], "m8[M]")
    with pytest.raises(ValueError, match="no fixed length"):
        from_durations(months, unit="D")
    assert from_durations(months.astype(int)).duration.tolist() == [2]


@pytest.mark.parametrize("container", [pd.Series, pa.array, pl.Series])
def test_times_of_day_are_refused_and_both_remedies_work(container):
    clock = pd.Series([time(23, 30), time(0, 15)])
    with pytest.raises(ValueError, match=r"23:30:00 in row 0.*no date"):
        to_numbers(container(clock.tolist()), "min")
    dates = pd.Series([date(2021, 1, 1), date(2021, 1, 2)])
    assert np.diff(to_numbers(dates.astype(str) + " " + clock.astype(str), "min")) == 45
    assert to_numbers(clock.astype(str), "min").tolist() == [1410, 15]


def test_a_missing_stop_names_still_running():
    with pytest.raises(ValueError, match="still_running=True"):
        from_spans([1, 4], [2, None], window_stop=6)
    y = from_spans([1, 4], [2, None], window_stop=6, still_running=True)
    assert (y.duration.tolist(), kinds(y)) == ([1, 2], "nc rc")


def test_ids_that_read_alike_stay_apart_with_a_warning():
    ids = pd.Series(["North", "north", "North "])
    with pytest.warns(DoubtfulFitWarning, match="'North' and 'north'"):
        assert from_durations([1, 2, 3], window=ids).window.nunique() == 3
    with pytest.warns(DoubtfulFitWarning, match="subject holds both"):
        sw.WindowExponential().fit(from_durations([1, 2, 3]).assign(subject=ids))
    tidy = ids.astype(str).str.strip().str.lower()
    assert from_durations([1, 2, 3], window=tidy).window.nunique() == 1


def test_polars_keeps_its_zone():
    def new_york(*hours):
        times = pl.Series([datetime(2021, 6, 1, hour) for hour in hours])
        return times.dt.replace_time_zone("America/New_York")

    naive = {"window_start": datetime(2021, 6, 1, 8), "window_stop": datetime(2021, 6, 1, 23)}
    with pytest.raises(ValueError, match="tz_localize"):
        from_events(new_york(9, 15), window="A", unit="h", **naive)
    zoned = {k: pd.Timestamp(v).tz_localize("America/New_York") for k, v in naive.items()}
    y = from_events(new_york(9, 15), window="A", unit="h", **zoned)
    assert y.duration.tolist() == [1, 6, 8]


FRAMES = [pl.from_pandas, pa.Table.from_pandas, lambda frame: frame.to_dict("list")]


@pytest.mark.parametrize("convert", FRAMES, ids=["polars", "arrow", "dict"])
def test_any_frame_serves_as_the_table_and_as_covariates(windows, convert):
    X = pd.DataFrame({"x": np.cos(windows.window), "odd": windows.window % 2 == 1})
    fit, other = (sw.WindowWeibull().fit(f(X), f(windows)) for f in (pd.DataFrame, convert))
    assert_frame_equal(other.summary(), fit.summary())
    assert_allclose(other.predict(convert(X)), fit.predict(X))
    assert other.score(convert(X), convert(windows)) == fit.score(X, windows)
    folds = (list(WindowKFold().split(f(windows))) for f in (pd.DataFrame, convert))
    assert all(np.array_equal(a[1], b[1]) for a, b in zip(*folds, strict=True))


def test_polars_categories_and_dates_are_not_numbers(windows):
    levels = np.array(["1", "2", "10"])[windows.window % 3]
    X = pl.DataFrame({"lane": pl.Series(levels, dtype=pl.Categorical)})
    fit = sw.WindowWeibull().fit(X, windows)
    same = sw.WindowWeibull().fit(pd.DataFrame({"lane": levels}, dtype="category"), windows)
    assert_frame_equal(fit.summary(), same.summary())
    days = pl.DataFrame({"day": [date(2021, 1, 1 + j % 28) for j in range(len(windows))]})
    with pytest.raises(ValueError, match="to_numbers"):
        sw.WindowWeibull().fit(days, windows)
    assert len(sw.WindowWeibull().fit(to_numbers(days["day"], "D")[:, None], windows).coef_) == 1


def test_nullable_flags_and_decimals_are_read():
    lengths = pa.array([Decimal("1.5"), Decimal("2.5"), Decimal("9.0")])
    weight = pd.Series([True, True, False], dtype="boolean")
    assert sw.WindowExponential().fit(lengths, sample_weight=weight).scale_ == pytest.approx(2)


@pytest.mark.parametrize("value", ["False", [False], {"A": False}, pd.Series([False])])
def test_an_option_is_never_taken_for_its_truth_value(value):
    with pytest.raises(ValueError, match="True or False"):
        from_spans([1], [2], window_stop=6, drop_outside=value)


SPELLINGS = [
    lambda t: t,
    lambda t: t.dt.strftime("%Y-%m-%dT%H:%M:%S"),
    lambda t: t.dt.strftime("%d/%m/%Y %H:%M"),
    lambda t: t.dt.strftime("%m/%d/%Y %I:%M %p"),
    lambda t: t.dt.strftime("%d %b %Y, %H:%M"),
    lambda t: t.dt.strftime("%d.%m.%Y %H:%M"),
    lambda t: t.astype("datetime64[s]"),
    lambda t: t.astype(object),
]
ZONED = [
    lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Europe/Paris"),
    lambda t: t.dt.tz_localize("UTC").dt.tz_convert("America/New_York").map(str),
]
COLUMNS = [pd.Series, list, np.asarray, pl.Series, pa.array, lambda s: s.astype("category")]


@pytest.mark.parametrize("container", range(len(COLUMNS)))
@given(
    minutes=st.lists(st.integers(1, 525_000), min_size=1, max_size=8, unique=True),
    spell=st.sampled_from(SPELLINGS + ZONED),
)
def test_the_same_events_in_any_form_give_the_same_table_or_an_error(minutes, spell, container):
    times = pd.Series(pd.Timestamp("2021-01-01") + pd.to_timedelta(minutes, "min"))
    zone = "UTC" if spell in ZONED else None
    edges = {"window_start": pd.Timestamp(2021, 1, 1, tz=zone), "unit": "min"}
    edges["window_stop"] = pd.Timestamp(2022, 1, 1, tz=zone)
    try:
        y = from_events(COLUMNS[container](spell(times)), window=0, **edges)
    except ValueError as error:
        assert "exactly one way" in str(error)
        assert times.dt.day.max() <= 12
    else:
        assert y.duration.tolist() == np.diff([0, *sorted(minutes), 525_600]).tolist()
