"""The interval table: the one place where `y` is checked, and where builders assemble it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from sklearn_window._engine.sample import KINDS, Sample
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._containers import (
    as_pandas,
    as_series,
    column_names,
    is_column,
    read_column,
)
from sklearn_window.intervals._data_checks import (
    warn_blank_upper_bounds,
    warn_causes_of_cut_rows,
    warn_overlong_rows,
)
from sklearn_window.intervals._ids import read_cluster_ids, read_ids, read_survey_strata
from sklearn_window.intervals._refusals import refuse, refuse_rows
from sklearn_window.intervals._truncation import BOUNDS, with_bounds
from sklearn_window.intervals._types import Labels
from sklearn_window.intervals._values import (
    CAUSE_HINT,
    blanks_as_missing,
    column_type,
    to_floats,
    to_survey_weights,
)

EVENT_HINT = (
    "For times with an event flag, as lifelines and scikit-survival hold them, call "
    "intervals.from_durations(time, event=(status == code)) with the code that means 'it ended'; "
    f"for start-stop rows, intervals.from_start_stop. {CAUSE_HINT}"
)
# The columns that say how time was counted, with the fields of `Sample` that mark their rows.
PERIODS = {
    "event_period": "ends_on_entry",
    "span_period": "keeps_zero",
    "epoch_period": "in_epochs",
}
# The columns that have a meaning.
COLUMNS = (
    *("duration", "censoring", "age", "duration_upper", "recall_sd", "cause", "state"),
    *("window", "subject", "survey_weight", "start", "stop", "window_start", "window_stop"),
    *("survey_stratum", *BOUNDS),
    *PERIODS,
)
_KIND_NAMES = np.array(KINDS, dtype=object)


def make_table(
    duration: Array,
    ended: Array | bool,
    running: Array | bool,
    index: pd.Index | None = None,
    **more: Column | None,
) -> pd.DataFrame:
    """A table from arrays that nobody else holds. Columns given as None are left out."""
    kind = np.broadcast_to(2 * np.asarray(running) + ~np.asarray(ended), len(duration))
    columns = {"duration": duration, "censoring": _KIND_NAMES[kind], **more}
    present = {name: values for name, values in columns.items() if values is not None}
    return pd.DataFrame(present, index=index, copy=False)


def is_table(y: Rows) -> bool:
    return "duration" in (column_names(y) or ())


def frame_of(data: Table) -> pd.DataFrame:
    """Named columns in any container as a DataFrame."""
    if isinstance(data, Mapping):
        index = Columns(None, **{str(name): values for name, values in data.items()}).index
        given = {k: v for k, v in data.items() if v is not None}
        plain = {k: read_column(v, k).array if is_column(v) else v for k, v in given.items()}
        return pd.DataFrame(plain, index=index)
    frame = as_pandas(data)
    return frame if isinstance(frame, pd.DataFrame) else pd.DataFrame(frame)


def as_frame(y: Table) -> pd.DataFrame:
    """Any accepted form of `y` as a DataFrame with `duration` and `censoring`, still unchecked."""
    if column_names(y) is None:
        values = as_pandas(y)
        values = values if isinstance(values, pd.Series | list | np.ndarray) else np.asarray(values)
        shape = np.shape(values)
        if len(shape) == 2 and shape[1] == 1:
            values = column_or_1d(values, warn=True)
        elif len(shape) != 1:
            raise ValueError(
                f"y must be an interval table or a 1-D array of complete durations, but it has "
                f"shape {shape}. {EVENT_HINT}"
            )
        return _require_columns(as_series(values, "y").to_frame("duration"))
    return _require_columns(frame_of(y))


def _require_columns(frame: pd.DataFrame) -> pd.DataFrame:
    names = frame.columns.tolist()
    if names == ["duration"]:
        return frame.assign(censoring="nc")
    missing = [name for name in ("duration", "censoring") if name not in names]
    if missing:
        raise ValueError(
            f"The table has the columns {names} but lacks {missing}. {EVENT_HINT} A pipeline that "
            "takes its covariates from the table needs it twice: fit(table, table)."
        )
    if not frame.columns.is_unique:
        raise ValueError(f"The table repeats a column name: {names}. Keep one of each.")
    return frame


def read_kinds(values: Column, labels: Labels) -> Array:
    """Censoring labels as positions in `KINDS`. Case and surrounding spaces do not matter."""
    series = read_column(values, "censoring")
    codes, found = _factorize_labels(series)
    texts = [v.decode() if isinstance(v, bytes) else str(v) for v in found]
    known = [KINDS.index(t) if t in KINDS else -1 for t in (t.strip().lower() for t in texts)]
    kinds = np.array([*known, -1], dtype=np.int8).take(codes)
    remedy = f"Use 'nc', 'rc', 'lc' or 'dc'. {EVENT_HINT}"
    if kinds.min(initial=0) < 0:
        refuse_rows(kinds < 0, labels, "censoring", series.array, remedy)
    return kinds


def _factorize_labels(series: pd.Series) -> tuple[Array, list[object]]:
    """A column of labels usually repeats a few objects, and addresses compare faster than text."""
    if series.dtype == object or getattr(series.dtype, "storage", None) == "python":
        items = np.asarray(series.values)
        addresses = np.frombuffer(items.tobytes(), np.intp)
        codes, left = np.zeros(len(items), np.int8), np.ones(len(items), bool)
        found: list[object] = []
        while left.any() and len(found) < 8:
            codes += left if found else 0
            found.append(items[left.argmax()])
            left &= addresses != addresses[left.argmax()]
        if not left.any():
            return codes, found
    codes, distinct = pd.factorize(series)
    return codes, distinct.tolist()


def read_table(
    y: Table,
    *,
    allow_zero: bool = False,
    allow_states: bool = False,
    at_risk: bool = False,
    resolution: float | Literal["any"] | None = None,
) -> Sample:
    """Check `y` and return it as arrays, which may share memory with it.

    Models in calendar time pass `at_risk`, so that every row is at risk on (start, stop].
    Spans within one period pass only under the `resolution` of that period, or under "any".
    """
    # Each column is converted as it is read, so a DataFrame is spared the cost of `frame_of`.
    frame = _require_columns(y) if isinstance(y, pd.DataFrame) else as_frame(y)
    if frame.attrs:  # pandas would copy them with every column.
        frame = frame.copy(deep=False)
        frame.attrs = {}
    labels, names = frame.index, set(frame.columns.tolist())
    if not len(frame):
        raise ValueError("The table is empty (0 rows). At least one interval is needed.")

    def numbers(name: str) -> Array | None:
        return to_floats(frame[name], name, labels) if name in names else None

    duration = to_floats(frame["duration"], "duration", labels)
    if not (duration.min() >= 0 and duration.max() < np.inf):
        remedy = (
            "Durations must be finite and not negative (no NaN or inf). Correct the row; if it "
            "was still running, give the time for which it was watched, and label it rc."
        )
        refuse_rows(~((duration >= 0) & (duration < np.inf)), labels, "duration", duration, remedy)
    kinds = read_kinds(frame["censoring"], labels)
    ended, running = kinds & 1 == 0, kinds >= 2
    age, given_age = np.where(running, np.nan, 0.0), numbers("age")
    if given_age is not None:
        remedy = "Ages must be finite and not negative; use NaN for an unknown age."
        refuse_rows((given_age < 0) | (given_age == np.inf), labels, "age", given_age, remedy)
        age = np.fmax(age, given_age)
    upper = numbers("duration_upper")
    if upper is not None:
        warn_blank_upper_bounds(duration, upper, ended, labels)
        ended, upper = _read_upper_bounds(duration, upper, ended, labels)
    window, subject = read_cluster_ids(frame)
    state = None
    if "state" in names:
        state, states = read_ids(frame["state"], "state", labels)
        if len(states) > 1 and not allow_states:
            raise ValueError(
                f"The table mixes the states {states[:6].tolist()} in its column 'state', but one "
                f"distribution is fitted. Select one, as in y[y.state == {states.tolist()[0]!r}], "
                "or use WindowAlternating."
            )
    start, stop, window_stop = map(numbers, ("start", "stop", "window_stop"))
    if start is not None and stop is not None:
        refuse_rows(stop < start, labels, "stop", stop, "A stop must not come before its start.")
    weight = np.ones(len(frame))
    sample = Sample(
        labels,
        duration,
        ended,
        running,
        age,
        weight,
        upper,
        window if window.max() + 1 < len(frame) else None,
        start,
        stop,
        window_stop,
        state,
        subject=subject,
        survey_stratum=read_survey_strata(frame),
    )
    if "survey_weight" in names:
        survey = to_survey_weights(frame["survey_weight"], "survey_weight", labels)
        sample = sample.surveyed(survey)
    if "window_start" in names:  # A user's own frame may hold dates under this name.
        opens = as_series(frame["window_start"], "window_start")
        if column_type(opens, "window_start", labels) == "numbers":
            sample = replace(sample, window_start=to_floats(opens, "window_start", labels))
    if (recall_sd := numbers("recall_sd")) is not None:
        sample = replace(sample, recall_sd=_read_recall_sd(recall_sd, sample))
    if names.intersection(BOUNDS):
        sample = with_bounds(sample, *map(numbers, BOUNDS))
    warn_overlong_rows(sample)
    periods = {
        name: np.nan_to_num(to_floats(frame[name], name, labels))
        for name in PERIODS
        if name in names
    }
    if periods:
        sample = replace(sample, **{PERIODS[name]: step > 0 for name, step in periods.items()})
    if not allow_zero:
        if "span_period" in periods and resolution != "any":
            _require_resolution(sample, periods["span_period"], resolution)
        _refuse_zeros(sample)
    if at_risk and "event_period" in periods:
        return _periods_at_risk(sample, periods["event_period"])
    return sample


def declared_period(y: Table) -> float | None:
    """The period in which a table says that it counts time, if any. A blank or 0 says nothing."""
    period = None
    for name in (name for name in PERIODS if name in (column_names(y) or ())):
        frame = as_frame(y)
        steps = to_floats(frame[name], name, frame.index)
        remedy = "A period must be positive and finite. Correct it, or leave it blank."
        refuse_rows((steps < 0) | (steps == np.inf), frame.index, name, steps, remedy)
        if (given := steps > 0).any():
            if period is None:
                period, source = float(steps[given][0]), name
            remedy = (
                f"The table's {source} is also {period:g}, but a fit has one resolution. Correct "
                "the column, or fit the rows of each period separately."
            )
            differs = given & ~np.isclose(steps, period, rtol=1e-9, atol=0)
            refuse_rows(differs, frame.index, name, steps, remedy)
    return period


def _refuse_zeros(sample: Sample) -> None:
    """Raise for rows that ended at once, unless they have a likelihood."""
    if sample.duration.min() > 0:
        return
    started, is_new = ~sample.running, sample.age == 0
    bad = is_new | (started if sample.ends_on_entry is None else started & ~sample.ends_on_entry)
    if sample.keeps_zero is not None:
        bad &= ~(started & sample.keeps_zero)
    refuse(
        sample,
        bad & (sample.duration == 0) & sample.ended & ~sample.banded,
        "duration",
        sample.duration,
        "An interval that was seen whole cannot have length zero. If it was too short to measure, "
        "give the limit of measurement in duration_upper. If the durations are differences of "
        "dates, build the table with intervals.from_spans(..., period=1). For counts, pass "
        "allow_zero=True and use WindowPoisson or WindowNegativeBinomial.",
    )


def _require_resolution(sample: Sample, period: Array, resolution: float | None) -> None:
    """Raise if a table that counts whole periods is read in another way than it was built."""
    if resolution is None:
        bad = (period > 0) & (sample.total == 0) & sample.ended
    else:
        bad = (period > 0) & ~np.isclose(period, resolution, rtol=1e-9, atol=0)
    if bad.any():
        step = period[bad.argmax()]
        remedy = (
            f"The table counts whole periods of {step:g} (its column span_period), and a span "
            f"within one period has the duration 0. Fit it with resolution={step:g}, as in "
            f"WindowWeibull(resolution={step:g})."
        )
        refuse(sample, bad, "duration", sample.duration, remedy)


def _read_recall_sd(values: Array, sample: Sample) -> Array | None:
    """Zero where a duration is exact, which a missing value also means."""
    remedy = "It must be finite and not negative; use 0 or NaN for an exact duration."
    refuse(sample, (values < 0) | (values == np.inf), "recall_sd", values, remedy)
    remedy = "Only a row that ended at a reported time has a recall error. Set it to NaN there."
    refuse(sample, (values > 0) & (~sample.ended | sample.banded), "recall_sd", values, remedy)
    return np.nan_to_num(values) if np.any(values > 0) else None


def _periods_at_risk(sample: Sample, period: Array) -> Sample:
    """From counts of frames to the periods in which an event could have been logged.

    As frames, a cut row stops at the first period not watched, and a late entry starts at the
    first one watched. Both are one period later than (start, stop] would have them.
    """
    if sample.start is None or sample.stop is None:
        return sample
    late, cut = period * (sample.age > 0), period * ~sample.ended
    return replace(
        sample,
        duration=np.maximum(sample.duration + late - cut, 0.0),
        age=sample.age - late,
        start=sample.start - late,
        stop=np.maximum(sample.stop - cut, sample.start - late),
        window_stop=None if sample.window_stop is None else sample.window_stop - period,
    )


def _read_upper_bounds(
    duration: Array, upper: Array, ended: Array, labels: Labels
) -> tuple[Array, Array | None]:
    """An interval-censored row with no upper bound is cut, and one with equal bounds is exact."""
    tolerance = rounding_tolerance(duration)
    name = "duration_upper"
    refuse_rows(upper < duration - tolerance, labels, name, upper, "It must not be below duration.")
    remedy = "An rc or dc row has no known end. Label it nc or lc, or set duration_upper to NaN."
    refuse_rows(~ended & np.isfinite(upper), labels, name, upper, remedy)
    banded = np.isfinite(upper) & (upper > duration + tolerance)
    return ended & (upper != np.inf), np.where(banded, upper, np.nan) if banded.any() else None


def check_intervals(y: Table) -> pd.DataFrame:
    """Check a table as the estimators do, and return a tidy copy.

    Parameters
    ----------
    y : pandas, polars or Arrow frame, dict, structured array or 1-D array
        A 1-D array means complete durations. A `cause` on a row that was cut draws a warning.

    Returns
    -------
    DataFrame
        With float durations and lower-case censoring labels. A row whose `duration_upper` is inf
        has become a cut row, and a blank `cause` a missing one.

    See Also
    --------
    from_durations : Builds and checks a table from separate columns.

    Examples
    --------
    >>> from sklearn_window.intervals import check_intervals
    >>> check_intervals({"duration": [2, 5], "censoring": ["NC", "rc "]})
       duration censoring
    0       2.0        nc
    1       5.0        rc
    """
    frame = as_frame(y)
    sample = read_table(frame, allow_states=True, resolution="any")
    if "cause" in frame:
        frame = frame.assign(cause=blanks_as_missing(frame["cause"]).array)
        warn_causes_of_cut_rows(frame["cause"], sample)
    tidy = make_table(sample.duration.copy(), sample.ended, sample.running, frame.index)
    return frame.assign(duration=tidy["duration"].array, censoring=tidy["censoring"].array)


def refuse_continued_residuals(sample: Sample) -> None:
    """The residual distribution holds at a window's edge, not for later pieces of a split row."""
    if sample.window is None or sample.start is None or sample.window_stop is None:
        return
    rows = np.flatnonzero(sample.ageless)
    start, window = sample.start[rows], sample.window[rows]
    if not len(rows) or start.min() == start.max():
        return
    order = np.lexsort((start, window))
    bad = np.zeros(len(sample), bool)
    bad[rows[order[1:]]] = (
        (np.diff(window[order]) == 0)
        & (np.diff(sample.window_stop[rows[order]]) == 0)
        & (np.diff(start[order]) > sample.tolerance[rows[order[1:]]])
    )
    refuse(
        sample,
        bad,
        "start",
        sample.start,
        "This lc or dc row of unknown age begins after another in the same window, so it does "
        "not follow the residual distribution. Join the pieces before building the table, or keep "
        "only the rows of known age.",
    )
