"""Gradient boosting, against known truths and the linear fit."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import partial_dependence, permutation_importance

import sklearn_window as sw
from sklearn_window._engine.boosting.loss import Loss
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window.boosting._estimator import _clusters
from sklearn_window.distributions import Weibull
from sklearn_window.intervals._table import read_table
from sklearn_window.model_selection import WindowKFold, compare_models
from tests.oracles import jacobian
from tests.processes import observe

Boosting = sw.WindowGradientBoosting
LEVELS = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "noise": 0.0})


def valley(rng, x):
    return 1.5 * rng.weibull(1.4, len(x)) * np.exp(0.8 * x**2)


def data(count=3000, draw=valley, **cell):
    rng = np.random.default_rng(0)
    y = observe(rng, count, draw=draw, covariate=True, **cell)
    return y[["x"]].assign(noise=rng.normal(size=len(y))), y


X, Y = data()
FIT = Boosting().fit(X, Y)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"weights": True, "bands": True}, {}),
        ({"frames": True, "ages": True, "delayed": True}, {"resolution": 1}),
        ({"trend": 0.2, "ages": True}, {"onset_trend": "any"}),
    ],
    ids=str,
)
def test_a_nonlinear_effect_is_found_under_length_bias(cell, options):
    fit = Boosting(sw.WindowWeibull(**options)).fit(*data(6000, **cell))
    dist = fit.predict_distribution(LEVELS)
    assert_allclose(dist.scale, 1.5 * np.exp([0.8, 0, 0.8]), rtol=0.1)
    assert dist.shape == pytest.approx(1.4, rel=0.06)


def test_a_linear_truth_stays_linear():
    X, y = data(1000, draw=lambda rng, x: rng.weibull(1.4, len(x)) * np.exp(0.5 * x))
    fit = Boosting().fit(X, y)
    assert fit.n_iter_ == 0
    assert_allclose(fit.predict(LEVELS), sw.WindowWeibull().fit(X, y).predict(LEVELS), rtol=1e-3)


def test_the_shape_can_be_boosted():
    X, y = data(draw=lambda rng, x: 2 * rng.weibull(np.where(x == 0, 3.0, 1.0)))
    dist = Boosting(boost_shape=True).fit(X, y).predict_distribution(LEVELS)
    assert_allclose([dist.shape, dist.scale], [[1, 3, 1], [2, 2, 2]], rtol=0.15)


def test_the_rows_derivatives_equal_differences():
    rows = read_table(Y.groupby("censoring").head(2))
    loss = Loss(Weibull, sampling_model(None), rows, np.linspace(0, 1, 8))
    core, scores = np.array([0.3, 0.2]), np.random.default_rng(0).normal(0, 0.2, (8, 2))
    slopes, curvatures, total = loss.derivatives(core, scores)
    assert_allclose(
        slopes.T, jacobian(lambda s: loss.values(core, scores + s), np.zeros(2)), rtol=1e-5
    )
    second = jacobian(lambda s: loss.derivatives(core, scores + s)[0], np.zeros(2))
    assert_allclose(curvatures, -np.einsum("jnj->nj", second), rtol=1e-4)
    assert_allclose(total[1:3], jacobian(lambda c: loss.values(c, scores).sum(), core), rtol=1e-5)


def test_categories_and_missing_values():
    truth = 1.5 * np.exp([0.8, 0, 0.8])
    levels = {-1.0: "a", 0.0: None, 1.0: "c"}
    forms = [
        (lambda X: X.assign(x=pd.Categorical(X.x.map(levels), ["a", "c"])), {}),
        (lambda X: X.assign(x=X.x.where(X.x != 0)), {}),
        (lambda X: X.assign(x=X.x + 1), {"categorical_features": ["x"]}),
    ]
    for form, options in forms:
        fit = Boosting(**options).fit(form(X), Y)
        assert_allclose(fit.predict_distribution(form(LEVELS)).scale, truth, rtol=0.15)


@pytest.mark.parametrize("sign", [-1, 1])
def test_monotonic_constraints_hold(sign):
    fit = Boosting(monotonic_cst={"x": sign, "noise": 1}).fit(X, Y)
    steps = np.linspace(-3, 3, 13)
    means = fit.predict(pd.DataFrame({"x": steps.repeat(13), "noise": np.tile(steps, 13)}))
    means = np.log(means).reshape(13, 13)
    assert np.all(sign * np.diff(means, axis=0) > -1e-12) and np.all(np.diff(means) > -1e-12)
    assert sign * (means[-1, 6] - means[0, 6]) > 0.2


def test_interactions_can_be_ruled_out():
    fit = Boosting(interaction_cst="no_interactions", early_stopping=False, max_iter=20).fit(X, Y)
    shift = np.log(fit.predict(LEVELS.assign(noise=1.5)) / fit.predict(LEVELS))
    assert np.ptp(shift) < 1e-12 < abs(shift[0])


def test_scikit_learns_tools_and_ours_work():
    curve = partial_dependence(FIT, X.head(50), ["x"])["average"][0]
    assert min(curve[0], curve[2]) > 1.8 * curve[1]
    found = permutation_importance(FIT, X, Y, n_repeats=1, random_state=0).importances_mean
    assert found[0] > 0.1 > 10 * found[1]
    models = {"linear": sw.WindowWeibull(), "trees": Boosting()}
    assert compare_models(models, X, Y, cv=WindowKFold(2)).index[0] == "trees"
    assert "WindowGradientBoosting" in str(sw.report(FIT))
    with pytest.raises(ValueError, match="bootstrap"):
        sw.inference.mean_band(FIT, LEVELS)


def test_a_pickle_holds_the_trees_as_text():
    FIT.predict(LEVELS)
    stored = pickle.dumps(FIT, protocol=0)
    assert b"clightgbm" not in stored and b"split_feature" in stored
    assert pickle.loads(stored).score(X, Y) == FIT.score(X, Y)


def test_whole_clusters_are_held_out_and_their_copies_too():
    sample = FIT._read(X, Y.assign(subject=Y.index // 100))
    resample = sample.repeat(1 + sample.subject % 2)
    clusters = _clusters(resample)
    held = FIT._validation(resample, clusters, np.random.default_rng(0))
    sides = pd.Series(held).groupby(resample.labels // 100).mean()
    assert set(sides) == {0, 1} and sides.mean() == pytest.approx(0.1, abs=0.02)


def test_too_few_rounds_warn_and_progress_is_shown(capsys):
    with pytest.warns(sw.DoubtfulFitWarning, match="Raise max_iter"):
        short = Boosting(max_iter=20, learning_rate=0.01, verbose=1).fit(X, Y)
    assert "20/20" in capsys.readouterr().err
    assert FIT.score(X, Y) > short.score(X, Y) + 0.02


def test_without_lightgbm_fit_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(ImportError, match=r"\[boosting\]"):
        Boosting().fit(X, Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": sw.WindowExponential(), "boost_shape": True}, "has no shape"),
        ({"family": sw.WindowWeibull(shape_features=["x"])}, "use boost_shape=True"),
        ({"monotonic_cst": [1]}, "each of the 2 covariates"),
        ({"monotonic_cst": {"speed": 1}}, "'speed'"),
        ({"monotonic_cst": [1, 0], "boost_shape": True}, "only one of them"),
        ({"categorical_features": ["x"]}, "whole numbers from 0"),
        ({"learning_rate": 0}, "learning_rate=0"),
    ],
    ids=str,
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        Boosting(**options).fit(X, Y)
