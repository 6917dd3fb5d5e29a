"""`stationarity_test` beyond one family with well-behaved covariates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

import sklearn_window as sw
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.inference import stationarity_test

SCALES = np.exp(np.random.default_rng(0).normal(0, 0.6, 30)).repeat(30)
DRIVERS = make_windows(Weibull(2, SCALES), Exponential(SCALES), n_windows=900, random_state=0)
DRIVERS = DRIVERS.assign(subject=DRIVERS.window // 30)
BOTH = make_windows(Weibull(1.4), Weibull(1, 2), n_windows=500, both_states=True, random_state=0)


def is_running(y):
    return y.censoring.isin(["lc", "dc"]).to_numpy()


@pytest.mark.parametrize("constant", [0.0, 2.0])
def test_a_covariate_that_is_constant_among_started_rows(windows, constant):
    y, running = windows[["duration", "censoring"]], is_running(windows)
    X = pd.DataFrame({"x": np.where(running, np.cos(y.index), constant)}, y.index)
    fits = [
        sw.WindowWeibull().fit(*data) for data in [(X, y), (X[running], y[running]), (y[~running],)]
    ]
    ratio = 2 * np.dot([fit.log_likelihood_ for fit in fits], [-1, 1, 1])
    found = stationarity_test(sw.WindowWeibull(), X, y)
    assert_allclose([found.statistic, found.pvalue], [ratio, stats.chi2.sf(ratio, 2)], rtol=1e-5)
    expected = [fits[2].shape_, np.nan if constant else fits[2].scale_, np.nan]
    assert_allclose(found.estimates.started, expected, rtol=1e-5)
    clustered = stationarity_test(sw.WindowWeibull(), X, windows)
    assert clustered.pvalue == pytest.approx(found.pvalue, abs=0.05)


@pytest.mark.parametrize(
    ("model", "y"), [(sw.WindowMixedEffects(), DRIVERS), (sw.WindowAlternating(), BOTH)], ids=[0, 1]
)
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_models_whose_groups_cannot_be_fitted_apart(model, y):
    found = stationarity_test(model, y)
    assert found.pvalue > 0.05
    assert_allclose(found.estimates["all"], model.fit(y).params_)
    y = y.drop(columns=["stop", "window_stop", "window_start"])
    short = stationarity_test(model, y.assign(duration=y.duration * (1 - 0.4 * is_running(y))))
    assert short.pvalue < 0.001
    scales = short.estimates.filter(like="scale", axis=0)
    assert_allclose(scales.running / scales.started, 0.6, rtol=0.2)


def test_covariates_reach_those_models_in_every_form():
    y, model = BOTH.assign(x=np.cos(BOTH.window)), sw.WindowAlternating()
    found = [
        stationarity_test(*arguments).pvalue
        for arguments in [
            (model, y[["x"]], y),
            (make_pipeline("passthrough", model), y[["x"]].to_numpy(), y),
            (sw.WindowAlternating(formula="x"), y),
        ]
    ]
    assert_allclose(found, found[0])
