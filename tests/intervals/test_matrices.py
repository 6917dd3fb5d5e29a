"""Every builder, with every column in every container, and with every kind of time.

Builders are found in `intervals.__all__`, and their columns in their docstrings. Each column is
filled from a record by its name, so a new builder joins by itself.
"""

import inspect
import io
import re
import traceback
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import sklearn_window as sw
from sklearn_window import intervals as iv
from sklearn_window.intervals._table import COLUMNS, read_table
from sklearn_window.model_selection import WindowKFold

BUILDERS = {name: getattr(iv, name) for name in iv.__all__ if name.startswith("from_")}
DAY_ZERO = pd.Timestamp("2021-01-01")
TIMES = ("start", "stop", "time", "resume", "resets", "window_start", "window_stop")
RECORD = {
    **dict.fromkeys(["start", "time", "resets"], (1, 2, 3, 10)),
    **dict.fromkeys(["stop", "resume"], (2, 3, 5, 12)),
    **dict.fromkeys(["window", "subject", "survey_weight", "survey_stratum"], (10, 10, 2, 1)),
    **dict.fromkeys(["duration", "age", "marks", "state"], (1, 1, 2, 10)),
    **dict.fromkeys(["values", "event", "observed", "starts"], (1, 0, 1, 1)),
    "starts_at_event": (1, 1, 0, 1),
    **dict.fromkeys(["duration_upper", "truncation_upper"], (2, 3, 5, 12)),
    "truncation_lower": (0, 1, 1, 3),
    "censoring": ("nc", "lc", "lc", "nc"),
    "window_start": (0, 0, 0, 0),
    "window_stop": (11, 11, 11, 11),
}


@cache
def columns_of(builder):
    found = re.findall(r"^(\w[\w, ]*) : .*(?:column|frame)", inspect.getdoc(builder), re.M)
    return [name for names in found for name in names.split(", ")]


def call(builder, record, optional=(), **options):
    """The builder on the columns that it needs, and on those of `optional` that it takes."""
    parameters, columns = inspect.signature(builder).parameters, columns_of(builder)
    wanted = {"window", "window_start", "time", "duration" if "duration" in optional else "stop"}
    given = {k: v for k, v in {"unit": "D", **options}.items() if k in parameters}
    for name, parameter in parameters.items():
        is_needed = parameter.default is parameter.empty
        if name in columns and (is_needed or name in wanted or name in optional):
            given[name] = {"mark": record[name]} if name == "marks" else record[name]
        elif is_needed:
            given.setdefault(name, {"period": 1, "state": None}[name])
    return builder(**given)


def outcome(function, *arguments, **options):
    """The result's cells; or "refused" for an error or a warning of our own."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = function(*arguments, **options)
    except (ValueError, sw.DoubtfulFitWarning) as error:
        last = list(traceback.walk_tb(error.__traceback__))[-1][0]
        assert last.f_globals["__name__"].startswith("sklearn_window"), repr(error)
        return "refused"
    return {
        name: [None if pd.isna(cell) else cell for cell in column.tolist()]
        for name, column in result.items()
    }


def _nullable(series):
    return series if series.dtype == "category" else series.convert_dtypes()


def _arrow(series):
    """In two chunks, as a file of several row groups gives it."""
    whole = pa.array(series)
    return pa.chunked_array([whole[:1], whole[1:]])


def _polars(series):
    if series.dtype == "category" and series.cat.categories.dtype.kind == "O":
        cells = pa.array(series).to_pylist()
        return pl.Series(cells, dtype=pl.Enum(series.cat.categories.tolist()))
    return pl.from_arrow(pa.array(series))


CONTAINERS = {
    "nullable": _nullable,
    "arrow-backed": lambda s: pd.Series(pd.arrays.ArrowExtensionArray(_arrow(s))),
    "polars": _polars,
    "arrow": _arrow,
    "numpy": np.asarray,
    "list": list,
}


def _categories(series):
    levels = sorted(set(series), reverse=True)
    return series.astype(pd.CategoricalDtype(levels, ordered=True))


TYPES = {
    "numbers": lambda s: s,
    "flags": lambda s: s == 1,
    "text": lambda s: s.astype(str),
    "categories": lambda s: s.astype("category"),
    "text categories": lambda s: _categories(s.astype(str)),
    "dates": lambda s: DAY_ZERO + pd.to_timedelta(s, "D"),
    "durations": lambda s: pd.to_timedelta(s, "D"),
}
KINDS = [(kind, False) for kind in TYPES]
KINDS += [(kind, True) for kind in ("numbers", "text categories", "dates")]


@cache
def typed(cells, kind, missing=False):
    series = pd.Series(cells)
    series = TYPES[kind](series) if series.dtype.kind == "i" or "text" in kind else series
    return series.where(series.index != 2) if missing else series


def check_containers(function, cells, keeps_categories=False):
    """`function(column, kind)` must give in every container what it gives in plain pandas."""
    results = []
    for kind, missing in KINDS:
        series = typed(cells, kind, missing)
        results.append(expected := outcome(function, series, kind))
        for name, convert in CONTAINERS.items():
            column = convert(series)
            lost = name in ("numpy", "list") or (name == "polars" and kind == "categories")
            if not (keeps_categories and lost and "categories" in kind):
                assert outcome(function, column, kind) == expected, (name, kind, missing)
    assert any(result != "refused" for result in results)


@pytest.mark.parametrize(
    ("builder", "name"), [(b, name) for b in BUILDERS for name in columns_of(BUILDERS[b])]
)
def test_a_builder_reads_each_column_alike_in_every_container(builder, name):
    def build(column, kind):
        record = dict(RECORD)
        if name in TIMES and kind == "dates":
            record |= {other: typed(RECORD[other], kind) for other in TIMES}
        if name == "resets":  # A Series would be read by unit.
            column = getattr(column, "array", column)
        return call(BUILDERS[builder], record | {name: column}, [name], merge_overlaps=True)

    check_containers(build, RECORD[name])


@pytest.mark.parametrize("name", [name for name in COLUMNS if name in RECORD])
def test_a_table_is_read_alike_in_every_container(name):
    def read(column, kind):
        table = {"duration": RECORD["duration"], "censoring": RECORD["censoring"], name: column}
        table = pd.DataFrame(table) if isinstance(column, pd.Series) else table
        sample = read_table(table, allow_states=True)
        return {k: v for k, v in vars(sample).items() if v is not None}

    check_containers(read, RECORD[name])


Y = iv.from_durations([1.5, 2.2, 3.1, 0.7, 4.3, 2.9])
OTHER_COLUMNS = {
    "covariate": lambda column: sw.WindowExponential().fit({"x": column}, Y).params_.to_frame().T,
    "weight": lambda column: sw.WindowExponential().fit(Y, None, column).params_.to_frame(),
    "groups": lambda column: dict(enumerate(next(WindowKFold(2).split(Y, groups=column)))),
}


@pytest.mark.parametrize("name", OTHER_COLUMNS)
def test_a_fit_reads_each_column_alike_in_every_container(name):
    cells = (10, 1, 2, 10, 2, 1)
    check_containers(lambda column, _: OTHER_COLUMNS[name](column), cells, name == "covariate")


def test_arrow_categories_from_a_file_keep_their_levels_and_missing_values():
    levels = pd.Series(pd.Categorical(["b", None, "a", "b", "a", "b"], ["b", "z", "a"]))
    Y.assign(window=levels).to_parquet(file := io.BytesIO())
    with pytest.raises(ValueError, match="window is nan in row 1"):
        sw.WindowExponential().fit(pd.read_parquet(file, dtype_backend="pyarrow"))
    chunks = [pa.array(cells).dictionary_encode("encode") for cells in (["b", None], ["a", "b"])]
    y = iv.check_intervals({"duration": [1] * 4, "censoring": "nc", "x": pa.chunked_array(chunks)})
    assert (y.x.cat.categories.tolist(), y.x.cat.codes.tolist()) == (["b", "a"], [0, -1, 1, 0])


def _dates(days):
    return pd.DatetimeIndex(DAY_ZERO + pd.to_timedelta(list(days), "D"), freq=None)


CLOCKS = {
    "dates": _dates,
    "seconds": lambda days: _dates(days).as_unit("s"),
    "zoned": lambda days: _dates(days).tz_localize("Asia/Tokyo"),
    "periods": lambda days: _dates(days).to_period("D"),
    "date objects": lambda days: pd.Index(_dates(days).date),
    "text": lambda days: _dates(days).strftime("%Y-%m-%d"),
    "written": lambda days: _dates(days).strftime("%d %b %Y"),
    "categories": lambda days: pd.CategoricalIndex(_dates(days)),
    "timedeltas": lambda days: pd.to_timedelta(list(days), "D"),
    "arrow timestamps": lambda days: _dates(days).astype(pd.ArrowDtype(pa.timestamp("us"))),
    "arrow dates": lambda days: pd.Index(_dates(days).date, dtype=pd.ArrowDtype(pa.date32())),
}
SLOW = [0, 2, 4, 6, 8, 10] * 2 + [0, 5, 10, 15]
# Each fault is the times of a record's rows, their windows, and the length of a row.
FAULTS = {
    "none": (range(0, 12, 2), [0] * 6, 2),
    "hole": ([0, 2, 4, 34, 36, 38], [0] * 6, 2),
    "ties": ([0, 2, 2, 4, 6, 8], [0] * 6, 2),
    "zero lengths": (range(0, 12, 2), [0] * 6, 0),
    "mixed rates": (SLOW, [0] * 6 + [1] * 6 + [2] * 4, 2),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("builder", [b for b in BUILDERS if {*TIMES} & {*columns_of(BUILDERS[b])}])
def test_every_kind_of_time_gives_the_same_intervals(builder, fault):
    def build(clock, **options):
        days, window, length = np.array(FAULTS[fault][0]), *FAULTS[fault][1:]
        record = dict.fromkeys(RECORD, np.arange(len(days)) % 2) | {"window": window}
        record |= dict.fromkeys(["start", "time"], clock(days)) | {"stop": clock(days + length)}
        record |= {"window_start": clock([0])[0], "window_stop": clock([40])[0]}
        y = call(BUILDERS[builder], record, **options)
        return y[["duration", "censoring", "window"]]

    takes = inspect.signature(BUILDERS[builder]).parameters.get("period")
    for options in [{"period": 2}] + [{}] * (takes is not None and takes.default is None):
        expected = outcome(build, np.array, **options)
        assert fault != "none" or expected != "refused"
        for name, clock in CLOCKS.items():
            assert outcome(build, clock, **options) == expected, (name, options)


def _with_level(days):
    return pd.MultiIndex.from_arrays([["site"] * len(days), _dates(days)])


@pytest.mark.parametrize("unit", ["D", None])
@pytest.mark.parametrize("index", [*CLOCKS.values(), _with_level], ids=[*CLOCKS, "levels"])
def test_every_time_index_of_a_signal_shows_its_faults(index, unit):
    def build(fault, wide=False):
        days, window, _ = FAULTS[fault]
        values = pd.Series(1, index(days)).mask(np.isin(np.arange(len(days)), [0, 5]), 0)
        values, window = (values.to_frame().T, None) if wide else (values, window)
        return iv.from_signal(values, period=2, state=1, window=window, unit=unit)

    assert outcome(build, "none")["censoring"] == ["nc"]
    for y in build("hole"), build("hole", wide=True):
        assert (y.duration.tolist(), y.censoring.tolist()) == ([4, 4], ["rc", "lc"])
    assert outcome(build, "ties") == "refused"
    with pytest.raises(ValueError, match=r"window 2.*different rates"):
        build("mixed rates")


def test_signals_whose_times_are_unclear():
    build = partial(iv.from_signal, period=1, state=1)
    levels = pd.Series(1, pd.MultiIndex.from_product([["a", "b"], _dates([0, 1, 5])]))
    with pytest.raises(ValueError, match="get_level_values"):
        build(levels)
    assert build(levels, window=levels.index.get_level_values(0)).duration.tolist() == [2, 1] * 2
    numbered = pd.Series(1, range(12)).drop([5, 6])
    with pytest.warns(sw.DoubtfulFitWarning, match="jumps from 4 to 7"):
        build(numbered)
    assert build(numbered, time=numbered.index).duration.tolist() == [5, 5]
    assert build(numbered.to_numpy()).duration.tolist() == [10]
    with pytest.raises(ValueError, match="different rates"):
        build([1] * 40, time=np.cumsum([1] * 25 + [3] * 15))


@pytest.mark.parametrize("builder", BUILDERS)
def test_window_ids_that_restart_within_subjects_are_understood_or_refused(builder):
    subject, clip = np.divmod(np.arange(24).repeat(2), 4)
    time = np.tile([1, 2], 24) + 3 * subject
    record = dict.fromkeys(RECORD, np.tile([1, 0], 24)) | {"subject": subject, "age": 1}
    record |= {"start": time, "time": time, "stop": time + 0.5, "duration": time}

    def read(window):
        edges = {"window_start": 0, "window_stop": 30, "window": window}
        sample = read_table(call(BUILDERS[builder], record | edges, ["subject"]), allow_states=True)
        return {name: getattr(sample, name) for name in ("duration", "kind", "clusters", "subject")}

    expected = outcome(read, 4 * subject + clip)
    assert expected != "refused"
    if outcome(read, clip) != expected:
        with pytest.raises(ValueError, match="ids restart within each subject"):
            read(clip)


def test_recordings_that_are_stacked_in_an_index_are_not_joined_in_silence():
    index = pd.MultiIndex.from_product([["a", "b"], range(4)])
    values = pd.Series([0, 0, 1, 1, 1, 1, 0, 0], index)
    with pytest.warns(sw.DoubtfulFitWarning, match="tells recordings apart"):
        iv.from_signal(values, period=1, state=1)
    apart = iv.from_signal(values, period=1, state=1, window=index.get_level_values(0))
    assert apart.censoring.tolist() == ["rc", "lc"]
    days = pd.to_datetime([0, 1, 2, 3, 32, 33, 34, 35], unit="D")
    values.index = pd.IntervalIndex.from_arrays(days, days + pd.Timedelta(days=1))
    assert iv.from_signal(values, period=1, state=1).censoring.tolist() == ["rc", "lc"]
