"""Folds and the errors of differences go by cluster."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.model_selection import GroupKFold, KFold, cross_val_score

import sklearn_window as sw
from sklearn_window.distributions import Weibull
from sklearn_window.intervals import from_durations, from_events
from sklearn_window.model_selection import LeaveTwoOut, WindowKFold, compare_models

MODELS = {"exponential": sw.WindowExponential(), "Weibull": sw.WindowWeibull()}


def clips(n_subjects, n_windows=4, rows=2):
    """Subjects that differ in their scale, with their windows interleaved."""
    window = np.repeat(np.arange(n_subjects * n_windows), rows)
    scale = np.exp(np.random.default_rng(0).normal(0, 0.4, n_subjects))[window % n_subjects]
    duration = Weibull(3, scale).rvs(len(window), 1)
    return from_durations(duration, window=window, subject=window % n_subjects)


def mixes(y, splits, column):
    return any(set(y[column].iloc[train]) & set(y[column].iloc[test]) for train, test in splits)


@pytest.mark.parametrize("cv", [WindowKFold(), LeaveTwoOut(), LeaveTwoOut(n_rounds=2)], ids=repr)
def test_folds_keep_subjects_whole_from_five_on(cv):
    y = clips(5)
    assert not mixes(y, cv.split(y), "subject")
    assert len(list(cv.split(y))) == cv.get_n_splits(y)
    assert mixes(y, cv.split(y, groups=y.window), "subject")


def test_subjects_that_share_a_window_are_one_block():
    y = clips(7)
    y.loc[0, "subject"] = 6
    tests = [set(y.subject.iloc[test]) for _, test in WindowKFold(6).split(y)]
    assert {0, 6} in tests


def test_few_subjects_go_by_window():
    y = clips(4)
    assert mixes(y, WindowKFold(3).split(y), "subject")
    assert len(list(WindowKFold().split(y.assign(subject="one record")))) == 5
    y = clips(6)
    with pytest.warns(sw.DoubtfulFitWarning, match="8 folds are more than the 6 subjects"):
        splits = list(WindowKFold(8).split(y))
    assert mixes(y, splits, "subject")
    assert not mixes(y, splits, "window")
    assert not mixes(y, WindowKFold(6).split(y, groups=y.subject), "subject")


@pytest.mark.parametrize("count", [5, 40])
def test_the_error_of_a_difference_is_that_between_subjects(count):
    y, cv = clips(count), WindowKFold()
    held = pd.DataFrame(0.0, y.index, list(MODELS))
    for name, model in MODELS.items():
        for train, test in cv.split(y):
            held.loc[test, name] = model.fit(y.iloc[train]).score_samples(y.iloc[test])
    paired = (held.exponential - held.Weibull).groupby(y.subject).sum() / 4
    widening = stats.t.ppf(0.975, min(count, 30) - 1) / stats.t.ppf(0.975, 29)
    table = compare_models(MODELS, y)
    assert_allclose(table.loc["exponential"].iloc[1:], [paired.mean(), paired.sem() * widening])
    assert_frame_equal(table, compare_models(MODELS, y.drop(columns="subject"), groups=y.subject))


def test_other_splitters_get_the_blocks_or_a_warning():
    y = clips(10)
    expected = cross_val_score(MODELS["Weibull"], y, cv=GroupKFold(), groups=y.subject).mean()
    assert_allclose(compare_models(MODELS, y, cv=GroupKFold()).score["Weibull"], expected)
    with pytest.warns(sw.DoubtfulFitWarning, match="subject's windows on both sides"):
        compare_models(MODELS, y, cv=KFold(2))


def test_counts_give_the_error_of_the_rows_they_stand_for():
    t, count = Weibull(2).rvs(60, 0), np.tile([1, 2, 5], 20)
    fold = np.arange(60) // 30

    def splits(fold):
        return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in (0, 1)]

    assert_frame_equal(
        compare_models(MODELS, t, cv=splits(fold), sample_weight=count),
        compare_models(MODELS, np.repeat(t, count), cv=splits(np.repeat(fold, count))),
    )


def test_the_review_of_the_data_is_relayed_once_for_all_models():
    y = from_durations(np.ceil(Weibull(1.4).rvs(400, 0) * 2) / 2, np.tile(["nc"] * 3 + ["rc"], 100))
    models = {"a": sw.WindowWeibull(), "b": sw.WindowGamma()}
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 0.5") as caught:
        compare_models(models, y)
    assert [str(each.message)[:13] for each in caught] == ["For 'a', 'b':"]


def test_step_curves_on_frames_rank_beside_the_families():
    y = from_durations(Weibull(3, 2).sampled(0.5).rvs(600, 0))
    kinds = [sw.WindowWeibull, sw.WindowKaplanMeier, sw.WindowNPMLE, sw.WindowExponential]
    table = compare_models({kind.__name__: kind(resolution=0.5) for kind in kinds}, y, cv=3)
    assert table.index[-1] == "WindowExponential"
    assert table.difference.iloc[2] > -0.05
    mixed = {"a": sw.WindowWeibull(resolution=0.5), "b": sw.WindowKaplanMeier()}
    with pytest.raises(ValueError, match="give all the same resolution"):
        compare_models(mixed, y)


@pytest.mark.parametrize("count", [6, 7])
def test_a_round_tests_every_block_once(count):
    y, cv = clips(count), LeaveTwoOut(n_rounds=3, random_state=0)
    tests = [test for _, test in cv.split(y)]
    assert len(tests) == cv.get_n_splits(y) == 9
    for first in range(0, 9, 3):
        assert sorted(np.concatenate(tests[first : first + 3])) == list(range(len(y)))
    assert sorted(y.subject.iloc[test].nunique() for test in tests[:3]) == [2, 2, count - 4]
    assert len({tuple(test) for test in tests}) > 3
    assert all(map(np.array_equal, tests, (test for _, test in cv.split(y))))


def test_pairs_that_will_not_fit_in_memory_warn():
    y = from_durations(np.ones(4000), window=np.arange(4000) // 4)
    with pytest.warns(sw.DoubtfulFitWarning, match=r"499,500 pairs.*16 GB.*n_rounds=1"):
        LeaveTwoOut().split(y)
    assert len(list(LeaveTwoOut(n_rounds=1).split(y))) == 500
    with pytest.raises(ValueError, match="not both"):
        LeaveTwoOut(10, n_rounds=1)


def test_default_folds_mix_units_with_and_without_events():
    rng = np.random.default_rng(0)
    unit = np.repeat(np.arange(1000), rng.poisson(0.15, 1000))
    ends = pd.Series(1.0, range(1000))
    y = from_events(rng.uniform(size=len(unit)), window=unit, window_start=0, window_stop=ends)
    events = [y.censoring.iloc[test].isin(["nc", "lc"]).sum() for _, test in WindowKFold().split(y)]
    assert min(events) > len(unit) / 10
    assert compare_models(MODELS, y).difference["exponential"] > -0.01


def test_default_folds_vary_as_random_ones_do():
    """Folds that were stratified by the outcome would hide overfitting."""
    spreads = []
    for t in np.random.default_rng(0).exponential(size=(200, 40)):
        spreads.append(np.var([t[test].mean() for _, test in WindowKFold().split(t)], ddof=1))
    assert np.mean(spreads) == pytest.approx(1 / 8, rel=0.2)
