import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window.baselines import (
    LifelinesCox,
    LifelinesKaplanMeier,
    LifelinesTimeVaryingCox,
    LifelinesWeibull,
)
from sklearn_window.intervals import from_start_stop
from tests.oracles import rescaled


@pytest.mark.parametrize("with_covariates", [False, True])
@pytest.mark.parametrize("unit", [1, 1e9])
def test_weibull_equals_lifelines_on_nc_and_rc_rows(windows, with_covariates, unit):
    y = windows[windows.start > 0]
    X = y[["start"]].rename(columns={"start": "a name: odd"}) if with_covariates else None
    y = rescaled(y, unit)
    ours, theirs = sw.WindowWeibull(covariance="observed").fit(X, y), LifelinesWeibull().fit(X, y)
    assert np.all(np.abs(ours.params_ - theirs.params_) < 0.01 * ours.standard_errors_)
    assert_allclose(
        [ours.log_likelihood_, ours.score(X, y)],
        [theirs.log_likelihood_, theirs.score(X, y)],
        rtol=1e-7,
    )


@pytest.mark.parametrize(
    ("running", "labels"),
    [("drop", {}), ("fresh", {"lc": "nc", "dc": "rc"}), ("censored", {"lc": "rc", "dc": "rc"})],
)
def test_what_people_do_with_running_rows(windows, running, labels):
    theirs = clone(LifelinesKaplanMeier(running)).fit(windows)
    ours = sw.WindowKaplanMeier().fit(windows.assign(censoring=windows.censoring.replace(labels)))
    assert_allclose(theirs.score_samples(windows), ours.score_samples(windows))


def test_cox_equals_ours_and_lifelines_curves(windows):
    y = windows[windows.start > 0]
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(y))}, y.index)
    theirs = LifelinesCox().fit(X, y)
    rows = from_start_stop(0, y.duration, y.censoring == "nc", window=y.index)
    assert_allclose(sw.GapTimeCox(n_bins=1).fit(X, rows).coef_, theirs.coef_, atol=1e-5)
    curves = theirs.fitter_.predict_survival_function(X.head(2).rename(columns={"x": "x0"}))
    assert_allclose(theirs.predict_survival_function(X.head(2), curves.index), curves.T, rtol=1e-8)
    assert_allclose(
        theirs.predict(X.head(2)),
        np.diff(curves.index, prepend=0) @ curves.shift(fill_value=1).to_numpy(),
    )


def test_kaplan_meier_under_survey_weights_equals_ours():
    rng = np.random.default_rng(0)
    for _ in range(8):
        y, weight = rng.weibull(1.4, 60), rng.uniform(0.5, 1.5, 60)
        theirs, ours = (
            m.fit(y, sample_weight=weight) for m in (LifelinesKaplanMeier(), sw.WindowKaplanMeier())
        )
        assert_allclose([theirs.predict()[0], theirs.score(y)], [ours.predict()[0], ours.score(y)])


@pytest.mark.parametrize("model", [LifelinesCox(), LifelinesTimeVaryingCox()], ids=repr)
def test_a_weight_of_two_is_two_rows(model):
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(60, 1)), rng.integers(0, 4, 60)
    y = from_start_stop(0, rng.integers(1, 6, 60), rng.uniform(size=60) < 0.8, window=range(60))
    rows = np.repeat(np.arange(60), counts)
    repeated = model.fit(X[rows], y.iloc[rows].assign(window=range(len(rows)))).coef_
    assert_allclose(model.fit(X, y, sample_weight=counts).coef_, repeated, atol=1e-6)


def test_the_cox_summary_is_lifelines_for_independent_rows_and_robust_otherwise(windows):
    X = np.cos(windows[["window"]])
    assert LifelinesCox().fit(X, windows).summary().attrs["covariance"] != "observed"
    fit = LifelinesCox().fit(X, windows.drop(columns="window"))
    theirs = fit.fitter_.summary[["coef", "se(coef)", "coef lower 95%", "coef upper 95%"]]
    assert_allclose(fit.summary(), theirs, rtol=1e-4)
    assert LifelinesCox().fit(windows).summary().empty


def test_without_covariates_cox_has_the_hazard_of_its_fitter():
    fit = LifelinesCox().fit([1.0, 1.0, 1.0, 2.0, 2.0, 3.0])
    expected = np.cumsum([3 / 6, 2 / 3, 1])
    assert_allclose(fit.predict_cumulative_hazard(times=[1, 2, 3])[0], expected)
    assert_allclose(fit.fitter_.cumulative_hazard_at_times([1, 2, 3]), expected)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_weibull_fitter_is_in_the_tables_unit(unit):
    rng = np.random.default_rng(0)
    y, X = unit * rng.weibull(1.4, 200), rng.normal(size=(200, 1))
    assert_allclose(
        LifelinesWeibull().fit(y).fitter_.lambda_, sw.WindowWeibull().fit(y).scale_, 1e-3
    )
    found = LifelinesWeibull().fit(X, y).fitter_.params_["lambda_", "Intercept"]
    assert_allclose(np.exp(found), sw.WindowWeibull().fit(X, y).scale_, 1e-3)


def test_threads_leave_the_warnings_filters_alone():
    before, y = list(warnings.filters), np.arange(1.0, 30)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: LifelinesKaplanMeier().fit(y), range(24)))
    assert warnings.filters == before
