import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window.baselines import LifelinesCox, LifelinesKaplanMeier, LifelinesWeibull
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
