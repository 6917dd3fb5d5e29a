"""scikit-learn's tools, called as the manual's table says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.compose import make_column_transformer
from sklearn.feature_selection import RFE, SelectFromModel, SequentialFeatureSelector
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    StratifiedGroupKFold,
    cross_val_predict,
    cross_validate,
    learning_curve,
    permutation_test_score,
    validation_curve,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sklearn_window as sw
from sklearn_window import inference, metrics
from sklearn_window.datasets import UniformPareto, make_fleet, make_windows
from sklearn_window.distributions import LogNormal, Weibull
from sklearn_window.intervals import from_residuals
from sklearn_window.model_selection import WindowKFold, compare_models

BY_WINDOW = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), columns=["x", "noise"])
Y = make_windows(Weibull(1.4, np.exp(0.4 * BY_WINDOW.x)), n_windows=150, random_state=0)
X = BY_WINDOW.loc[Y.window].reset_index(drop=True)
MODEL, CV = sw.WindowWeibull(), WindowKFold(3)


def test_permutations_need_the_score_per_row():
    per_row = {"scoring": metrics.log_likelihood, "random_state": 0}
    folds = list(CV.split(Y))
    assert permutation_test_score(MODEL, X, Y, cv=folds, n_permutations=19, **per_row)[2] == 0.05
    fit = sw.WindowWeibull().fit(X, Y)
    found = permutation_importance(fit, X, Y, max_samples=0.5, **per_row).importances_mean
    assert found[0] > 0.1 > abs(found[1])


def test_partial_dependence_is_that_of_the_mean():
    fit = make_pipeline(StandardScaler(), sw.WindowWeibull()).fit(X, Y)
    found = partial_dependence(fit, X, ["x"], grid_resolution=3)
    expected = [fit.predict(X.assign(x=x)).mean() for x in found["grid_values"][0]]
    assert_allclose(found["average"][0], expected)


def test_selecting_features():
    chosen = SequentialFeatureSelector(MODEL, n_features_to_select=1, cv=list(CV.split(Y))).fit(
        X, Y
    )
    assert chosen.get_support().tolist() == [True, False]
    with pytest.raises(ValueError, match=r"y must be an interval table|could not convert"):
        RFE(MODEL).fit(X, Y)


def test_a_category_is_encoded_before_features_are_selected():
    given = pd.DataFrame({"site": pd.Categorical(Y.window % 3), "noise": X.noise, "x": X.x})
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["site"]), remainder=StandardScaler()
    )
    for select in (
        SelectFromModel(MODEL, max_features=1),
        SequentialFeatureSelector(MODEL, n_features_to_select=1, cv=list(CV.split(Y))),
    ):
        chosen = make_pipeline(encode, select).fit(given, Y)
        assert chosen.get_feature_names_out().tolist() == ["remainder__x"]


def test_a_learning_curve_without_covariates_takes_none_as_y():
    sizes, _, tested = learning_curve(MODEL, Y, None, cv=CV, train_sizes=[1.0])
    train, test = next(CV.split(Y))
    fit = sw.WindowWeibull().fit(Y.iloc[train[: sizes[0]]])
    assert tested[0, 0] == pytest.approx(fit.score(Y.iloc[test]))


def test_a_step_that_returns_a_series_needs_the_table_twice_to_be_refused():
    pipeline = make_pipeline(FunctionTransformer(lambda y: y["start"]), sw.WindowWeibull())
    with pytest.raises(ValueError, match=r"X is 1-D.*frame\[\['x'\]\]"):
        pipeline.fit(Y, Y)


def test_curves_and_predictions_over_folds():
    sizes, _, tested = learning_curve(MODEL, X, Y, cv=CV, train_sizes=[0.2, 1.0])
    assert sizes[0] < sizes[1] and np.isfinite(tested).all()
    tested = validation_curve(MODEL, X, Y, param_name="alpha", param_range=[0, 100], cv=CV)[1]
    assert np.all(tested[0] > tested[1])
    assert np.corrcoef(np.log(cross_val_predict(MODEL, X, Y, cv=CV)), X.x)[0, 1] > 0.9


def test_stratified_folds_keep_windows_whole():
    folds = list(StratifiedGroupKFold(3).split(X, X.x > 1, Y.window))
    search = GridSearchCV(MODEL, {"alpha": [0.0]}, cv=folds).fit(X, Y)
    assert compare_models({"m": MODEL}, X, Y, cv=folds).score["m"] == pytest.approx(
        search.best_score_
    )
    with pytest.raises(ValueError, match="Use WindowKFold"):
        compare_models({"m": MODEL}, X, Y, cv=KFold(3, shuffle=True, random_state=0))


def test_routed_weights_reach_every_scorer_in_a_dict():
    scoring = {
        "row": metrics.log_likelihood,
        "order": metrics.concordance_index,
        "brier": metrics.make_brier_scorer(1),
        "tail": metrics.make_tail_scorer(1),
    }
    weight, (train, test) = 1 + np.arange(len(Y)) % 3, next(CV.split(Y))
    with config_context(enable_metadata_routing=True):
        found = cross_validate(
            MODEL, X, Y, cv=[(train, test)], scoring=scoring, params={"sample_weight": weight}
        )
    fit = sw.WindowWeibull().fit(X.iloc[train], Y.iloc[train], weight[train])
    for name, scorer in scoring.items():
        assert_allclose(
            found[f"test_{name}"], scorer(fit, X.iloc[test], Y.iloc[test], weight[test])
        )


def test_a_search_over_an_estimator_without_covariates_is_run():
    search = GridSearchCV(sw.GammaProcessHazard(1e-3, 300), {"n_bins": [3]}, cv=WindowKFold(2))
    known = Y.start > 0
    with pytest.warns(sw.DoubtfulFitWarning, match="fitted to the table alone"):
        table = compare_models(
            {"search": search, "tuned": sw.GammaProcessHazard(1e-3, 3)}, X[known], Y[known], cv=2
        )
    assert table.score["search"] == pytest.approx(table.score["tuned"])


# Weights that follow the durations distort the onsets within windows.
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_weights_reach_the_folds_of_a_search_over_a_pipeline():
    y = make_windows(UniformPareto(0.25), n_windows=200, random_state=0)
    options = {"n_resamples": 2, "random_state": 0, "sample_weight": 1 + 9 * (y.duration > 1.5)}
    options["statistic"] = lambda search: search.cv_results_["mean_test_score"]
    tail, grid = sw.WindowGPDTail(shape=0), [0.25, 2]
    bare = GridSearchCV(tail, {"threshold": grid}, cv=CV)
    piped = GridSearchCV(make_pipeline(tail), {"windowgpdtail__threshold": grid}, cv=CV)
    assert_allclose(*(inference.bootstrap(m, y, **options).replicates for m in (bare, piped)))


def test_the_copies_of_a_resampled_window_stay_in_one_fold():
    seen = []

    def scorer(fit, X, y):
        seen.append(set(X.x))
        return 0.0

    folds = WindowKFold(2, shuffle=True, random_state=0)
    search = GridSearchCV(MODEL, {"alpha": [0.0]}, cv=folds, scoring=scorer)
    inference.bootstrap(search, X, Y, n_resamples=3, random_state=0)
    assert len(seen) == 8
    assert not any(one & other for one, other in zip(seen[::2], seen[1::2], strict=True))


def test_warm_refits_reach_the_maximum_of_a_long_ridge():
    edges = np.array([0, 1, 2, 4, 8, 16, 32, np.inf])
    counts = np.rint(-1e5 * np.diff(LogNormal(0.8, 6).residual_sf(edges)))
    y, model = from_residuals(edges[:-1], duration_upper=edges[1:]), sw.WindowLogNormal()
    found = inference.bootstrap(model, y, n_resamples=200, random_state=0, sample_weight=counts)
    assert_allclose(found.summary(), model.fit(y, sample_weight=counts).summary(), rtol=0.15)
    assert found.replicates.scale.between(5.5, 6.5).all()


def test_a_refused_comparison_names_the_rival_that_works():
    y, ours = make_fleet(40, random_state=0), sw.GapTimeCox("flat", 3)
    with pytest.raises(ValueError, match="LifelinesTimeVaryingCox"):
        compare_models({"ours": ours, "theirs": sw.baselines.LifelinesCox()}, y)
    table = compare_models(
        {"ours": ours, "theirs": sw.baselines.LifelinesTimeVaryingCox(3)}, y, cv=2
    )
    assert_allclose(table.difference, 0, atol=1e-4)
