"""Gradient boosting, against known truths and the linear fit."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.utils.estimator_checks import check_estimator

import sklearn_window as sw
from sklearn_window._engine.boosting.loss import Loss
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window.boosting._estimator import _clusters
from sklearn_window.distributions import Weibull
from sklearn_window.intervals._table import read_table
from sklearn_window.model_selection import WindowKFold, compare_models
from tests.oracles import jacobian
from tests.processes import observe
from tests.test_rearrangements import pieces, renamed, shuffled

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
    """A fixed number of rounds leaves out the luck of the validation split."""
    X, y = data(6000, **cell)
    model = Boosting(sw.WindowWeibull(**options), early_stopping=False, max_iter=50)
    dist = model.fit(X[["x"]], y).predict_distribution(LEVELS[["x"]])
    assert_allclose(dist.scale, 1.5 * np.exp([0.8, 0, 0.8]), rtol=0.1)
    assert dist.shape == pytest.approx(1.4, rel=0.06)


def test_a_linear_truth_stays_linear():
    X, y = data(1000, draw=lambda rng, x: rng.weibull(1.4, len(x)) * np.exp(0.5 * x))
    fit = Boosting().fit(X, y)
    assert fit.best_iter_ == 0 < fit.n_iter_
    assert_allclose(fit.predict(LEVELS), sw.WindowWeibull().fit(X, y).predict(LEVELS), rtol=1e-3)


@pytest.mark.parametrize("spread", [1, 1.5])
def test_a_skewed_covariate_gives_no_wild_predictions(spread):
    rng = np.random.default_rng(3)
    x = rng.lognormal(0, spread, 3000)
    durations = rng.weibull(1.5, 3000) * x**0.5
    means = Boosting().fit(x[:, None], durations).predict(x[:, None])
    assert means.mean() == pytest.approx(durations.mean(), rel=0.03)
    assert np.all(np.abs(np.log(means / Weibull(1.5, x**0.5).mean())) < np.log(4))


def test_a_slope_goes_on_into_a_tail_that_bears_it_out():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.lognormal(size=2000), rng.uniform(size=2000) < 0.03])
    durations = rng.weibull(1.5, 2000) * np.exp(X @ [0.2, 1])
    found, linear = (model.fit(X, durations) for model in (Boosting(), sw.WindowWeibull()))
    assert_allclose(found.predict(X), linear.predict(X), rtol=0.01)


@pytest.mark.parametrize("early_stopping", [True, False])
@pytest.mark.parametrize(("count", "width"), [(100, 80), (200, 250)])
def test_many_covariates_are_not_memorised(count, width, early_stopping):
    rng = np.random.default_rng(0)
    X, durations = rng.normal(size=(count + 1000, width)), rng.weibull(1.5, count + 1000)
    fit = Boosting(early_stopping=early_stopping, max_iter=3).fit(X[:count], durations[:count])
    assert fit.distribution_.shape == pytest.approx(1.5, rel=0.2)
    best = Weibull(1.5).logpdf(durations[count:]).mean()
    assert fit.score(X[count:], durations[count:]) > best - 0.05


def test_many_weak_effects_are_still_found():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1300, 40))
    durations = rng.weibull(1.5, 1300) * np.exp(0.15 * X.sum(axis=1))
    found, linear = (
        model.fit(X[:300], durations[:300]).score(X[300:], durations[300:])
        for model in (Boosting(), sw.WindowWeibull())
    )
    assert found > linear - 0.01


def test_held_out_rows_take_no_part_in_the_training(monkeypatch):
    held = np.arange(len(Y)) % 10 == 0
    monkeypatch.setattr(Boosting, "_validation", lambda *_: held)
    one, other = (Boosting(max_iter=3).fit(each, Y) for each in (X, X.mul(1 + held, axis=0)))
    assert_allclose(one.train_score_, other.train_score_, rtol=1e-12)
    assert one.validation_score_[0] != other.validation_score_[0]


def test_a_shape_at_its_limit_warns():
    x = np.linspace(0, 1, 100)[:, None]
    with pytest.warns(sw.DoubtfulFitWarning, match="no finite estimate of the shape"):
        Boosting(sw.WindowWeibull(resolution="exact")).fit(x, np.exp(x[:, 0]))


def test_trees_that_drive_a_shape_to_its_limit_warn():
    x = np.repeat([0.0, 1, 2], 50)
    model = Boosting(sw.WindowWeibull(resolution="exact"), early_stopping=False, max_iter=400)
    with pytest.warns(sw.DoubtfulFitWarning, match="driven a shape to its limit"):
        model.fit(x[:, None], 1.0 + (x == 1))
    assert model.set_params(max_iter=10).fit(x[:, None], 1.0 + (x == 1)).distribution_.shape < 100


@pytest.mark.parametrize("change", [pieces, shuffled, renamed])
def test_the_same_records_give_the_same_trees_and_validation(change):
    x = np.random.default_rng(0).uniform(-2, 2, 400)
    truth = Weibull(2, np.where(abs(x) > 1, 3, 1))
    y = sw.datasets.make_windows(truth, n_windows=400, length=4, random_state=0)
    y = y.assign(x=x[y.window], subject=y.window // 2)
    one, other = (Boosting().fit(table[["x"]], table) for table in (y, change(y)))
    assert one.best_iter_ == other.best_iter_ > 0
    assert_allclose(one.predict(y[["x"]]), other.predict(y[["x"]]), rtol=1e-6)


def test_pieces_that_cannot_be_joined_are_held_out_together():
    """With survey weights and few windows, the clusters are rows."""
    y = sw.datasets.make_windows(Weibull(2), n_windows=2, length=40, random_state=0)
    y = pieces(y.assign(survey_weight=0.5 + y.window))
    clusters = _clusters(read_table(y.reset_index(drop=True)))
    assert pd.Series(clusters).groupby(y.index).nunique().max() == 1
    assert len(set(clusters)) == y.index.nunique() < len(y)


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
def test_scikit_learns_checks():
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    expected = dict.fromkeys(names, "leaves and the validation split count rows")
    model = Boosting(sw.WindowWeibull(resolution="exact"), max_iter=5)
    check_estimator(model, expected_failed_checks=expected, on_skip=None)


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
    """The constrained gain is 0.015 per row, which a tenth of these rows often cannot confirm."""
    fit = Boosting(monotonic_cst={"x": sign, "noise": 1}, validation_fraction=0.3).fit(X, Y)
    steps = np.linspace(-3, 3, 13)
    means = fit.predict(pd.DataFrame({"x": steps.repeat(13), "noise": np.tile(steps, 13)}))
    means = np.log(means).reshape(13, 13)
    assert np.all(sign * np.diff(means, axis=0) > -1e-12) and np.all(np.diff(means) > -1e-12)
    assert sign * (means[-1, 6] - means[0, 6]) > 0.2


@pytest.mark.parametrize(
    "model",
    [
        Boosting(sw.WindowPhaseType(n_starts=1)),
        Boosting(sw.WindowGeneralizedGamma(), boost_shape=True),
    ],
    ids=str,
)
def test_the_flexible_families_that_refusals_advise_work(model):
    fit = model.set_params(early_stopping=False, max_iter=15).fit(X[::6], Y[::6])
    means = fit.predict(LEVELS)
    assert min(means[0], means[2]) > 1.3 * means[1]


@pytest.mark.parametrize("sets", ["no_interactions", [{0}, ("noise",)]], ids=str)
def test_interactions_can_be_ruled_out(sets):
    fit = Boosting(interaction_cst=sets, early_stopping=False, max_iter=20).fit(X, Y)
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
        ({"family": sw.WindowPhaseType(), "boost_shape": True}, "use a single family"),
        ({"family": sw.WindowMixture([sw.WindowGamma()] * 2), "boost_shape": True}, "single"),
        ({"family": sw.WindowSpline()}, "use WindowGeneralizedGamma"),
        ({"boost_shape": "no"}, "True or False"),
        ({"interaction_cst": [0, 1]}, "not a list of lists"),
        ({"interaction_cst": ["x", "noise"]}, "not a list of lists"),
        ({"interaction_cst": 1}, "not a list of lists"),
        ({"categorical_features": [True]}, "each of the 2 covariates"),
        ({"categorical_features": 1}, "not a list"),
        ({"monotonic_cst": [[1, 0], 0]}, "Use -1, 0 or 1"),
        ({"max_depth": 2**40}, "max_depth"),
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
