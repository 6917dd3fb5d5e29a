"""`widen_heaps`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window.intervals import from_durations, from_spans, widen_heaps
from sklearn_window.intervals._table import read_table

NAN, INF = np.nan, np.inf


def test_only_exact_endings_on_a_step_are_widened():
    y = from_durations(
        [12, 6, 0, 2.5, 12, 12, 12],
        ["nc", "lc", "nc", "nc", "rc", "nc", "nc"],
        duration_upper=[12, 6, 0, 2.5, NAN, 13, INF],
        allow_zero=True,
        survey_stratum="north",
    ).set_axis(list("abcdefg"))
    wide = widen_heaps(y, [12, 1, 6])
    assert_allclose(wide.duration, [6, 3, 0, 2.5, 12, 12, 12])
    assert_allclose(wide.duration_upper, [18, 9, 6, 2.5, NAN, 13, INF])
    assert wide[["censoring", "survey_stratum"]].equals(y[["censoring", "survey_stratum"]])
    assert y.duration["a"] == 12
    assert widen_heaps(wide, [12, 1, 6]).equals(wide)
    assert_allclose(widen_heaps([0.1 + 0.2, 0.25], 0.1).duration_upper, [0.35, 0.25])


def test_an_answer_may_be_rounded_to_beyond_its_truncation_bound():
    y = from_durations([12, 24]).assign(truncation_upper=22)
    assert_allclose(read_table(widen_heaps(y, 12)).upper, [18, 22])
    with pytest.raises(ValueError, match=r"in row 1.*truncation bounds"):
        widen_heaps(y, 1)


def test_answers_in_whole_years_give_the_true_distribution():
    y = from_durations(
        12 * np.rint(np.random.default_rng(0).weibull(1.5, 4000) * 20 / 12), allow_zero=True
    )
    fit = sw.WindowWeibull().fit(widen_heaps(y, [1, 12]))
    assert_allclose(fit.params_, [1.5, 20], rtol=0.03)


@pytest.mark.parametrize(
    ("y", "steps", "message"),
    [
        ([6.0], [], "steps is empty"),
        ([6.0], [1, 0], "steps=0.0 is not valid"),
        (from_durations([6.0]).assign(recall_sd=0.1), 1, "recall_sd is 0.1 in row 0"),
        (from_spans([1], [8], window_stop=9, period=1), 7, "whole periods of 1"),
    ],
)
def test_what_cannot_be_widened(y, steps, message):
    with pytest.raises(ValueError, match=message):
        widen_heaps(y, steps)
