"""The columns `subject`, `survey_weight` and `survey_stratum`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import intervals as iv
from sklearn_window.exceptions import DoubtfulFitWarning
from sklearn_window.intervals._table import read_table

WINDOW = ["a", "b", "a", "c"]
SUBJECT, WEIGHT = {"a": "Ann", "b": "Bo", "c": "Ann"}, {"a": 2.0, "b": 0.5, "c": 3.0}
STRATUM = {"a": "north", "b": "north", "c": "south"}
START, STOP = [1, 2, 5, 3], [2, 4, 7, 9]
BUILDERS = {
    "durations": lambda **k: iv.from_durations(STOP, **k),
    "residuals": lambda **k: iv.from_residuals(STOP, **k),
    "length_biased": lambda **k: iv.from_length_biased(START, STOP, **k),
    "spans": lambda **k: iv.from_spans(START, STOP, window_stop=9, **k),
    "filled": lambda **k: iv.from_spans(START, STOP, window_stop=9, state=1, fill_state=0, **k),
    "signal": lambda **k: iv.from_signal([1, 1, 0, 1], period=1, state=None, **k),
    "clips": lambda **k: iv.from_signal([[1, 0, 1]] * 4, period=1, state=1, **k),
    "events": lambda **k: iv.from_events(START, window_start=0, window_stop=9, **k),
    "start_stop": lambda **k: iv.from_start_stop(START, STOP, [1, 0, 1, 1], **k),
    "toggles": lambda **k: iv.from_toggles(START, [1, 1, 0, 1], window_start=0, window_stop=9, **k),
    "changes": lambda **k: iv.from_transitions(START, list("xyzx"), window_stop=9, **k),
    "merged": lambda **k: iv.merge_gaps(iv.from_spans(START, STOP, window_stop=9, **k), 3),
}


@pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)
@pytest.mark.parametrize("form", [dict, pd.Series, lambda values: [values[w] for w in WINDOW]])
def test_builders_take_them_by_row_or_by_window(build, form):
    y = build(
        window=WINDOW,
        subject=form(SUBJECT),
        survey_weight=form(WEIGHT),
        survey_stratum=form(STRATUM),
    )
    assert y.survey_stratum.tolist() == y.window.map(STRATUM).tolist()
    assert y.subject.tolist() == y.window.map(SUBJECT).tolist()
    assert y.survey_weight.tolist() == y.window.map(WEIGHT).tolist()
    assert y.drop(columns=["subject", "survey_weight", "survey_stratum"]).equals(
        build(window=WINDOW)
    )


def test_they_reach_the_sample():
    y = iv.from_durations(STOP, window=WINDOW, subject=list("xyzx"), survey_weight=[10, 30, 0, 20])
    sample = read_table(y)
    assert sample.subject.tolist() == [0, 1, 2, 0]
    assert_allclose(sample.weight, [0.5, 1.5, 0, 1])
    assert_allclose(sample.survey, sample.weight)


def test_ids_are_nested_within_survey_strata():
    ids = {"window": [1, 1, 2, 1, 1, 2], "subject": [7, 7, 8, 7, 7, 7]}
    y = iv.from_durations(1.0, **ids, survey_stratum=list("zzzaaa"))
    sample = read_table(y)
    assert sample.survey_stratum.tolist() == [0, 0, 0, 1, 1, 1]
    assert sample.window.tolist() == [0, 0, 1, 2, 2, 3]
    assert sample.subject.tolist() == [0, 0, 1, 2, 2, 2]
    assert read_table(y.drop(columns="survey_stratum")).survey_stratum is None
    for blank in None, " ":
        with pytest.raises(ValueError, match=r"survey_stratum is .* in row 4\. Give every row"):
            read_table(y.assign(survey_stratum=[*"zzza", blank, "a"]))
    spans = iv.from_spans([1, 2], [2, 3], window_stop=9).assign(window=0, survey_stratum=[1, 2])
    assert iv.merge_gaps(spans, 0).duration.tolist() == [1, 1]


def test_a_missing_subject_is_its_window():
    y = iv.from_durations(STOP, window=WINDOW).assign(subject=[None, "x", None, None])
    with pytest.warns(DoubtfulFitWarning, match="missing in 3 of 4 rows, first in row 0"):
        assert read_table(y).subject.tolist() == [0, 1, 0, 2]
    assert read_table(y.rename(columns={"subject": "topic"})).subject is None


def test_clips_numbered_within_each_subject_fit_and_fold_as_with_unique_ids(windows):
    unique = windows.assign(subject=windows.window // 8)
    restarting = unique.assign(window=unique.window % 8)
    for model in sw.WindowWeibull(), sw.WindowWeibull(intervals="first"):
        expected, score = model.fit(unique).summary(), model.score(unique)
        assert model.fit(restarting).summary().equals(expected)
        assert model.score(restarting) == score
    folds = (sw.model_selection.WindowKFold().split(y) for y in (unique, restarting))
    assert all(np.array_equal(a[1], b[1]) for a, b in zip(*folds, strict=True))
    assert iv.merge_gaps(restarting, 0.5).duration.equals(iv.merge_gaps(unique, 0.5).duration)


@pytest.mark.parametrize(
    ("window", "subject", "n_windows"),
    [
        (np.arange(60) // 20, np.arange(60), 3),
        (
            np.append(np.arange(60) // 6, range(10)),
            np.append(range(60), np.arange(6, 66, 6) % 60),
            10,
        ),
        (np.arange(60) // 2, np.arange(60) // 10 * 2 + np.arange(60) % 2, 30),
        (np.arange(60) // 4 + np.arange(60) % 4, np.arange(60) // 4, 60),
        (np.zeros(60), np.arange(60) // 2, 30),
    ],
    ids=["wards", "wards with transfers", "couples", "nights named by date", "one clip each"],
)
def test_windows_that_subjects_truly_share_stay_whole(window, subject, n_windows):
    y = iv.from_durations(1.0, window=window, subject=subject)
    assert read_table(y).n_windows == n_windows


def test_edges_taken_from_spans_need_unique_ids():
    subject, window = (pd.Series(ids) for ids in ([1, 1, 2, 2], [0, 1, 0, 1]))
    spans = {"start": [0, 2, 4, 6], "duration": 1, "window_start": "first", "window_stop": "last"}
    with pytest.warns(DoubtfulFitWarning, match="ids restart within each subject"):
        iv.from_spans(**spans, window=window, subject=subject)
    window = subject.astype(str) + "-" + window.astype(str)
    assert set(iv.from_spans(**spans, window=window, subject=subject).censoring) == {"dc"}


def test_cut_windows_remember_who_was_recorded():
    y = BUILDERS["spans"](window=WINDOW, survey_weight=WEIGHT, survey_stratum=STRATUM)
    clips = iv.cut_windows(y, 2, n_windows=50, random_state=0)
    assert clips.survey_stratum.tolist() == clips.record.map(STRATUM).tolist()
    assert clips.subject.equals(clips.record)
    assert clips.survey_weight.tolist() == clips.record.map(WEIGHT).tolist()
    clips = iv.cut_windows(y.assign(subject=y.window.map(SUBJECT)), 2, random_state=0)
    assert clips.subject.tolist() == clips.record.map(SUBJECT).tolist()


def test_joining_different_subjects_warns():
    with pytest.warns(DoubtfulFitWarning, match="differ in subject"):
        BUILDERS["merged"](window=WINDOW, subject=list("wxyz"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"survey_weight": [1, -1, 1, 1]}, "survey_weight is -1.0 in row 1"),
        ({"survey_weight": [1, np.nan, 1, 1]}, "survey_weight is nan in row 1"),
        ({"survey_stratum": {"a": 1, "b": None, "c": 2}}, "survey_stratum is nan in row 'b'"),
        ({"survey_stratum": ["x", " ", "x", "y"]}, "survey_stratum is .* in row 1"),
        ({"survey_stratum": [1, 1, 2, 2]}, "window is 'a' in row 2.*survey strata"),
        ({"survey_weight": 0}, "Every survey_weight is zero"),
        ({"subject": {"a": 1}}, "no entry for .*'b'"),
        ({"subject": [1, 2, 3, 4]}, "subject is 3 in row 2.*one value"),
        ({"subject": [1, 2]}, "2 values for 4 rows"),
    ],
)
def test_bad_values(options, message):
    with pytest.raises(ValueError, match=message):
        BUILDERS["events"](window=WINDOW, **options)
