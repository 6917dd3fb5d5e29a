"""Covariates on the shape, and the ridge penalty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

import sklearn_window as sw
from sklearn_window import distributions as dists
from sklearn_window.datasets import make_windows
from sklearn_window.inference import profile_interval
from sklearn_window.intervals import from_durations
from tests.oracles import argmax, assert_derivatives, jacobian, likelihood_of

SHAPED = [
    sw.WindowWeibull(),
    sw.WindowGamma(),
    sw.WindowLogNormal(),
    sw.WindowLogLogistic(),
    sw.WindowGeneralizedGamma(),
    sw.WindowFamily(stats.invgauss),
]


@pytest.fixture(scope="module")
def groups():
    group = np.arange(300) % 2
    dist = dists.Gamma(2 * 2.0**group, 1.5 / 2.5**group)
    y = make_windows(dist, dists.Exponential(2), n_windows=300, length=5, random_state=0)
    return pd.DataFrame({"group": 3.0 + group[y.window]}), y


@pytest.mark.parametrize("model", SHAPED[:4] + SHAPED[5:], ids=lambda m: type(m).__name__)
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_a_group_on_both_parameters_is_a_fit_per_group(model, groups):
    X, y = groups
    model = clone(model)
    model.set_params(covariance="sandwich")
    apart = [clone(model).fit(y[X.group == g]) for g in (3, 4)]
    fit = model.set_params(shape_features=["group"]).fit(X, y)
    rows, t = pd.DataFrame({"group": [3.0, 4.0]}), [0.5, 4]
    assert list(fit.params_.index[2:]) == ["group", "shape:group"]
    assert_allclose(fit.log_likelihood_, sum(each.log_likelihood_ for each in apart))
    assert_allclose(fit.score_samples(X, y).sum(), fit.log_likelihood_)
    assert_allclose(np.exp(fit.shape_coef_), apart[1].shape_ / apart[0].shape_, rtol=1e-6)
    assert_allclose(fit.shape_ * np.exp(3 * fit.shape_coef_), apart[0].shape_, rtol=1e-6)
    hazards = [each.predict_cumulative_hazard(None, t, return_std=True) for each in apart]
    found = fit.predict_cumulative_hazard(rows, t, return_std=True)
    assert_allclose(found, np.concatenate(hazards, axis=1), rtol=1e-4)


def test_a_quantiles_profile_follows_the_shape_of_its_row(groups):
    X, y = groups
    model, at = sw.WindowWeibull(shape_features=[0]), pd.DataFrame({"group": [4.0]})
    alone = profile_interval(sw.WindowWeibull(), y[X.group == 4], quantile=0.99)
    assert_allclose(profile_interval(model, X, y, quantile=0.99, at=at), alone, rtol=1e-5)


@pytest.mark.parametrize("model", SHAPED, ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("frames", [False, True])
def test_derivatives_with_shape_slopes_and_a_penalty(model, frames, groups):
    y = groups[1].head(30)[["duration", "censoring"]]
    y = y.assign(duration=np.ceil(y.duration * 2) / 2)
    X = np.random.default_rng(0).normal(size=(30, 2))
    options = {"shape_features": [1], "alpha": 0.1, "resolution": 0.5 if frames else "exact"}
    model = clone(model).set_params(**options)
    objective = likelihood_of(model, X, y)
    point = objective.start() + 0.05
    with np.errstate(all="ignore"):
        assert_derivatives(objective, point, 1e-4)
        _, gradient, hessian = objective(point)
    terms, penalty = objective.contributions(point), objective.penalty
    assert_allclose(terms.scores().sum(axis=1) - penalty @ point, gradient, atol=1e-9)
    summed = terms.curvatures(np.arange(30), np.ones(30), np.zeros(30, int), 1)[0]
    assert_allclose(summed + penalty, -hessian, atol=1e-9)


def test_shape_features_that_cannot_work(groups):
    X, y = groups
    with pytest.raises(ValueError, match="'speed', but the covariates are"):
        sw.WindowWeibull(shape_features=["speed"]).fit(X, y)
    with pytest.raises(ValueError, match="has no shape"):
        sw.WindowFamily(stats.halfnorm, shape_features=[0]).fit(X, y)
    durations = np.where(X.group == 3, 2.0, y.duration)
    with pytest.raises(sw.NoEstimateError, match="shape:group"):
        sw.WindowLogNormal(shape_features=[0]).fit(X, durations)


def test_the_ridge_equals_its_definition():
    rng = np.random.default_rng(0)
    X = rng.normal([5, 0], [3, 0.1], size=(60, 2))
    t, Z = rng.weibull(2, 60) * np.exp(0.2 * X[:, 0]), (X - X.mean(0)) / X.std(0)

    def likelihood(p):
        return stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1] + Z @ p[2:])).logpdf(t).sum()

    def posterior(p):
        return likelihood(p) - 0.7 * 60 * p[2:] @ p[2:] / 2

    best = argmax(posterior, np.array([0.5, 1.0, 0.5, 0.1]))
    covariance = np.linalg.inv(-jacobian(lambda p: jacobian(posterior, p, 1e-4), best, 1e-4))
    fit = sw.WindowWeibull(alpha=0.7).fit(X, t)
    assert_allclose(fit.coef_, best[2:] / X.std(0), rtol=1e-5)
    assert_allclose(
        fit.standard_errors_[2:], covariance.diagonal()[2:] ** 0.5 / X.std(0), rtol=1e-4
    )
    assert_allclose(fit.log_likelihood_, likelihood(best))
    free = 4 - 0.7 * 60 * covariance.diagonal()[2:].sum()
    assert_allclose(fit.aic_, 2 * free - 2 * likelihood(best), rtol=1e-6)
    assert "credible intervals" in fit.summary().columns.name
    twice = sw.WindowWeibull(alpha=0.7).fit(X, t, sample_weight=np.full(60, 2))
    assert_allclose(twice.params_, fit.params_)


@pytest.mark.parametrize(
    "model",
    [
        *SHAPED,
        sw.WindowExponential(),
        sw.WindowPhaseType(),
        sw.WindowMixture([sw.WindowLogNormal(), sw.WindowLogNormal()]),
    ],
    ids=lambda m: type(m).__name__,
)
def test_a_group_in_which_nothing_ends_is_refused_and_fits_with_a_penalty(model):
    x = np.arange(300) % 5 == 0
    t = dists.Mixture([dists.Gamma(3, 0.3), dists.Gamma(3, 4)], [0.6, 0.4]).rvs(300, 0)
    y = from_durations(t, np.where(x, "rc", "nc"))
    with pytest.raises(sw.NoEstimateError, match="x0"):
        clone(model).fit(x[:, None], y)
    X = np.column_stack([x, x, np.ones(300)])
    fit = clone(model).set_params(alpha=0.1).fit(X, y)
    assert fit.coef_[0] == pytest.approx(fit.coef_[1])
    assert 0 < fit.coef_[0] < 3
    assert fit.coef_[2] == 0


def test_more_covariates_than_rows():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 133))
    t = np.exp(X[:, 0] + 0.3 * rng.normal(size=100))
    with pytest.raises(sw.NoEstimateError, match=r"133 covariates .* alpha=0\.1"):
        sw.WindowExponential().fit(X, t)
    assert np.argmax(sw.WindowExponential(alpha=0.1).fit(X, t).coef_) == 0
    wide = X[:, :1] + rng.normal(size=(100, 6000))
    for alpha in (0, 1):
        with pytest.raises(ValueError, match=r"6,000 covariates on 100 rows, too many.*PCA"):
            sw.WindowWeibull(alpha=alpha).fit(wide, t)
    reduced = make_pipeline(PCA(1, random_state=0), sw.WindowLogNormal()).fit(wide, t)
    assert reduced[-1].shape_ == pytest.approx(0.3, abs=0.05)
