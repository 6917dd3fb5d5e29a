"""The log-logistic, the generalised gamma, and any SciPy distribution."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.datasets import fetch_100car, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, LogLogistic, SciPyLaw, Weibull
from sklearn_window.intervals import from_durations, from_residuals
from tests.designs import filmed
from tests.oracles import jacobian, log_likelihood


def prentice(sigma, q, scale):
    return stats.gengamma(q**-2, q / sigma, scale=scale * abs(q) ** (2 * sigma / q))


@pytest.mark.parametrize(
    ("model", "dist", "truth"),
    [
        (sw.WindowLogLogistic(), lambda c, scale: stats.burr12(c, 1, scale=scale), [3, 1.5]),
        (sw.WindowGeneralizedGamma(), prentice, [0.6, -0.5, 1.5]),
        (sw.WindowFamily(stats.invgauss), lambda m, s: stats.invgauss(m, scale=s), [0.7, 2]),
        (sw.WindowFamily(stats.gompertz), lambda c, s: stats.gompertz(c, scale=s), [0.3, 1.5]),
        (sw.WindowFamily(stats.burr12), lambda c, d, s: stats.burr12(c, d, scale=s), [2, 1.5, 2]),
        (sw.WindowFamily(stats.lomax), lambda c, s: stats.lomax(c, scale=s), [3, 3]),
    ],
    ids=["log-logistic", "generalised", "invgauss", "gompertz", "burr", "lomax"],
)
def test_the_fit_is_the_maximum_of_scipys_likelihood(model, dist, truth):
    y = make_windows(
        SciPyLaw(dist(*truth)), Exponential(2), n_windows=400, length=4, random_state=0
    )
    fit = model.fit(y)
    point, errors = fit.params_.to_numpy(), fit.standard_errors_.to_numpy()
    assert fit.log_likelihood_ == pytest.approx(log_likelihood(dist(*point), y), abs=1e-6)
    assert np.abs(jacobian(lambda p: log_likelihood(dist(*p), y), point) * errors).max() < 1e-3
    assert np.all(np.abs(point - truth) < 3.5 * errors)


def designs():
    y = make_windows(Weibull(1.4, 2), n_windows=150, length=4, random_state=0)
    ended, low = y.censoring.isin(["nc", "lc"]), np.floor(y.duration)
    bands = from_durations(
        low.where(ended, y.duration), y.censoring, duration_upper=low[ended] * 0 + low + 1
    )
    ages = make_intercepted(Weibull(1.4, 2), 150, observe="both", follow_up=2, random_state=0)
    return {
        "covariates": ({"shape_features": [0]}, np.cos(y[["window"]]), y),
        "bands": ({}, None, bands),
        "ages": ({}, None, ages),
        "frames": ({"resolution": 0.5}, None, filmed(300, 0.5, 30.0, 0)),
        "survey": ({}, None, y.assign(subject=y.window // 5, survey_weight=1 + y.window % 3)),
    }


@pytest.mark.parametrize("design", designs())
@pytest.mark.parametrize(
    ("own", "dist"),
    [(sw.WindowWeibull, stats.weibull_min), (sw.WindowGamma, stats.gamma)],
    ids=["W", "G"],
)
def test_a_scipy_distribution_equals_our_own(own, dist, design):
    options, X, y = designs()[design]
    expected, found = (m.fit(X, y) for m in (own(**options), sw.WindowFamily(dist, **options)))
    assert_allclose(found.params_, expected.params_, rtol=1e-5, atol=1e-6)
    assert_allclose(found.summary(), expected.summary(), rtol=1e-3, atol=1e-5)
    assert found.score(X, y) == pytest.approx(expected.score(X, y), rel=1e-7)


@pytest.mark.parametrize("dist", [stats.norm, stats.poisson, stats.gamma(2), "gamma"])
def test_what_is_no_positive_family_is_refused(dist):
    with pytest.raises(ValueError, match=r"scipy\.stats"):
        sw.WindowFamily(dist).fit([1.0, 2.0, 4.0])


def test_a_distribution_that_tends_to_a_simpler_one_says_so(windows):
    with pytest.warns(sw.DoubtfulFitWarning, match="fewer shapes"):
        limit = sw.WindowFamily(stats.lomax).fit(windows)
    assert_allclose(limit.predict(), sw.WindowExponential().fit(windows).predict(), rtol=1e-3)


@pytest.mark.parametrize("model", [sw.WindowLogLogistic(), sw.WindowGeneralizedGamma()], ids=repr)
def test_running_rows_keep_a_mean_and_the_others_need_none(model):
    lengths = LogLogistic(0.5).rvs(500, 0)
    y = from_durations(np.append(lengths, [50.0] * 20), ["nc"] * 500 + ["dc"] * 20)
    if isinstance(model, sw.WindowGeneralizedGamma):
        y["duration"] = np.append(stats.invgamma(0.5).rvs(500, 0), [50.0] * 20)
    with pytest.warns(sw.DoubtfulFitWarning, match="mean ceases to exist.*only the nc and rc"):
        model.fit(y)
    assert model.fit(y[y.censoring == "nc"]).predict() == np.inf


def test_a_quantile_profile_with_shape_features_is_near_the_band():
    y = from_durations(Weibull(1.4).rvs(600, 0))
    X, at = np.cos(np.arange(600))[:, None], [[0.5]]
    model = sw.WindowGeneralizedGamma(shape_features=[0])
    band = sw.inference.quantile_band(model.fit(X, y), at, q=[0.95]).iloc[0]
    limits = sw.inference.profile_interval(model, X, y, quantile=0.95, at=at)
    assert_allclose(limits, band[["lower", "upper"]].astype(float), rtol=0.02)


def test_a_tail_too_heavy_for_the_gamma_names_families_that_fit():
    y = from_residuals(LogLogistic(1.3).residual_rvs(500, 0))
    with pytest.raises(sw.NoEstimateError, match=r"tail .* WindowLogNormal or WindowLogLogistic"):
        sw.WindowGamma().fit(y)
    assert sw.WindowLogLogistic().fit(y).shape_ == pytest.approx(1.3, abs=0.1)


@pytest.mark.parametrize(
    ("kind", "expected"),
    [("glances", [3169.1, 3085.9, 3164.8, 3074.7]), ("tasks", [5345.7, 5354.1, 5302.3, 5233.2])],
)
def test_100car(real_data, kind, expected):
    """The criteria come from independent SciPy fits."""
    y, exact = fetch_100car(kind, real_data / "100car", False), {"resolution": "exact"}
    models = [
        f(**exact) for f in (sw.WindowLogNormal, sw.WindowLogLogistic, sw.WindowGeneralizedGamma)
    ]
    models.append(sw.WindowMixture([sw.WindowLogNormal()] * 2, **exact))
    assert_allclose([model.fit(y).aic_ for model in models], expected, atol=0.06)


def test_breast_cancer_equals_flexsurv(real_data):
    """flexsurvreg(Surv(recyrs, censrec) ~ group, dist = "gengamma"), then with sigma(group)."""
    data = pd.read_csv(real_data / "breast_cancer.csv")
    y = from_durations(data.rectime / 365, event=data.censrec)
    X = data[["group"]].astype("category")
    fit = sw.WindowGeneralizedGamma().fit(X, y)
    found = [fit.aic_, np.log(fit.scale_), np.log(fit.shape_), fit.params_["q"]]
    assert_allclose(found, [1585.14, 1.939, 0.055, -0.593], atol=5e-3)
    both = sw.WindowGeneralizedGamma(shape_features=["group"]).fit(X, y)
    assert both.aic_ == pytest.approx(1586.43, abs=5e-3)
