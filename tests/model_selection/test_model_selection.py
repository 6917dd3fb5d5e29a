from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import baselines, metrics
from sklearn_window.datasets import UniformPareto, make_fleet, make_windows
from sklearn_window.distributions import Exponential
from sklearn_window.intervals import from_durations
from sklearn_window.model_selection import LeaveTwoOut, WindowKFold, compare_models
from tests.oracles import rescaled

GRID = np.array([0.25, 0.5, 0.75, 1, 1.5, 2, 3])


def choose(y, unit=1.0):
    search = GridSearchCV(sw.WindowGPDTail(), {"threshold": GRID * unit}, cv=WindowKFold())
    return GRID[search.fit(rescaled(y, unit)).best_index_]


def test_the_search_finds_the_true_threshold_in_any_unit():
    samples = [
        make_windows(UniformPareto(0.25), Exponential(6), n_windows=5000, random_state=s)
        for s in range(10)
    ]
    chosen = np.array([choose(y) for y in samples])
    assert np.mean((chosen >= 0.75) & (chosen <= 1.5)) >= 0.85
    assert choose(samples[0], 1000) == choose(samples[0], 1 / 3600) == chosen[0]


@pytest.mark.parametrize(
    "cv", [WindowKFold(3), WindowKFold(3, True, 0), LeaveTwoOut(5, 0)], ids=repr
)
def test_no_window_is_divided(cv, windows):
    y = windows.sample(frac=1, random_state=0).assign(window=lambda t: t.window.map("w{}".format))
    X = np.zeros((len(y), 1))
    for arguments in [(y,), (X, y), (y.to_records(),), (X, y.duration, y.window)]:
        splits = list(cv.split(*arguments))
        assert len(splits) == cv.get_n_splits(*arguments)
        for train, test in splits:
            assert sorted([*train, *test]) == list(range(len(y)))
            assert not set(y.window.iloc[train]) & set(y.window.iloc[test])
    with pytest.raises(ValueError, match="must not divide"):
        cv.split(y, groups=np.arange(len(y)))


@pytest.mark.parametrize("routing", [False, True])
def test_nested_searches_in_pipelines(routing):
    windows = make_windows(UniformPareto(0.25), Exponential(2), random_state=0)
    X = np.random.default_rng(0).normal(size=(len(windows), 1))
    pipeline = make_pipeline(StandardScaler(), sw.WindowGPDTail())
    inner = GridSearchCV(pipeline, {"windowgpdtail__threshold": [0.5, 1.0]}, cv=WindowKFold(2))
    alone = GridSearchCV(make_pipeline(sw.WindowGPDTail()), inner.param_grid, cv=WindowKFold(2))
    with sklearn.config_context(enable_metadata_routing=routing):
        found = cross_validate(
            inner, X, windows, cv=WindowKFold(2), return_estimator=True, params={}
        )
        assert_allclose(
            cross_val_score(alone, windows, cv=WindowKFold(2), params={}),
            found["test_score"],
            rtol=0.02,
        )
    search = found["estimator"][0]
    assert_allclose(sw.predict_distribution(search, X[:3]).mean(), search.predict(X[:3]))


def test_weights_are_routed(windows):
    weight, cv = np.arange(len(windows)) % 3 + 1.0, WindowKFold(2)
    with sklearn.config_context(enable_metadata_routing=True):
        model = (
            sw.WindowWeibull()
            .set_fit_request(sample_weight=True)
            .set_score_request(sample_weight=True)
        )
        scores = cross_val_score(model, windows, cv=cv, params={"sample_weight": weight})
    assert_allclose(
        compare_models({"w": sw.WindowWeibull()}, windows, cv=cv, sample_weight=weight).score,
        scores.mean(),
    )


def test_leave_two_out_pairs():
    y = from_durations(np.ones(6))
    assert [tuple(test) for _, test in LeaveTwoOut().split(y)] == list(combinations(range(6), 2))
    sampled = {tuple(test) for _, test in LeaveTwoOut(14, 0).split(y)}
    assert len(sampled) == 14
    assert sampled < set(combinations(range(6), 2))
    many = from_durations(np.ones(100_000))
    assert len(next(LeaveTwoOut(1000, 0).split(many))[1]) == 2
    for call in LeaveTwoOut().split, LeaveTwoOut().get_n_splits:
        with pytest.raises(ValueError, match="max_splits"):
            call(many)


def test_compare_models_gives_paired_differences(windows):
    models = {
        "naive": baselines.LifelinesWeibull("censored"),
        "right": sw.WindowWeibull(),
        "steps": sw.WindowKaplanMeier(),
    }
    y, cv = windows[windows.window < windows.window.unique()[300]], WindowKFold(3)
    table = compare_models(models, y, cv=cv)
    assert table.index[0] == "right"
    assert_allclose(
        table.score, [cross_val_score(models[name], y, cv=cv).mean() for name in table.index]
    )
    held = {
        name: pd.concat(
            pd.Series(models[name].fit(y.iloc[train]).score_samples(y.iloc[test]))
            .groupby(y.window.iloc[test].to_numpy())
            .sum()
            for train, test in cv.split(y)
        )
        for name in ("naive", "right")
    }
    paired = held["naive"] - held["right"]
    assert_allclose(table.loc["naive", ["difference", "se"]], [paired.mean(), paired.sem()])
    scorer = metrics.make_tail_scorer(2)
    by_tail = compare_models(models, y, cv=cv, scoring=scorer)
    assert_allclose(
        by_tail.score["right"], cross_val_score(models["right"], y, cv=cv, scoring=scorer).mean()
    )


def test_compare_models_refuses_what_would_mislead(windows):
    with pytest.raises(ValueError, match="not comparable"):
        compare_models({"a": sw.WindowWeibull(), "b": make_pipeline(sw.GapTimeCox())}, windows)
    with pytest.raises(ValueError, match="divides a window"):
        compare_models({"a": sw.WindowWeibull()}, windows, cv=KFold(shuffle=True, random_state=0))
    with pytest.warns(sw.DoubtfulFitWarning, match=r"\['b'\] cannot use covariates"):
        compare_models(
            {"a": sw.WindowWeibull(), "b": sw.WindowKaplanMeier()},
            windows[["start"]],
            windows,
            cv=2,
        )


def test_gap_models_rank_beside_lifelines():
    y = make_fleet(90, random_state=0)
    X = np.random.default_rng(0).normal(size=(len(y), 1))
    models = {
        "no gap": baselines.LifelinesTimeVaryingCox(),
        "theirs": baselines.LifelinesTimeVaryingCox(n_bins=4),
        "ours": sw.GapTimeCox("flat", n_bins=4),
    }
    table = compare_models(models, X, y, cv=2)
    assert table.index[-1] == "no gap"
    assert table.score["ours"] == pytest.approx(table.score["theirs"], abs=1e-5)
