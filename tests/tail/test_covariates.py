"""The tail's two ways with covariates, and covariates on its shape."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.distributions import Exponential, LogNormal
from sklearn_window.inference import mean_band, profile_interval, quantile_band, survival_band

LOW = pd.DataFrame({"x": [-1.5]})


def stretched(n, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.uniform(-1.7, 1.7, n)})
    return X, np.exp(0.5 * X.x + 0.5 * rng.normal(size=n))


def test_split_warns_of_an_uneven_threshold_and_scale_mends_it():
    X, y = stretched(30_000, 0)
    far = np.exp(-0.75 + 0.5 * stats.norm.ppf(0.99))
    with pytest.warns(sw.DoubtfulFitWarning, match="covariates='scale'"):
        split = sw.WindowGPDTail().fit(X, y)
    assert not 0.005 < split.predict_survival_function(LOW, far)[0, 0] < 0.02
    fit = sw.WindowGPDTail(covariates="scale").fit(X, y)
    band = survival_band(fit, LOW, times=far).iloc[0]
    assert band.estimate == pytest.approx(0.01, rel=0.15)
    assert band.lower < 0.01 < band.upper
    assert fit.coef_ == pytest.approx(0.5, abs=0.01)
    assert fit.threshold_ == pytest.approx(np.exp(0.5 * stats.norm.ppf(0.9)), rel=0.02)
    for band, truth in (
        (quantile_band(fit, LOW, q=0.99), far),
        (mean_band(fit, LOW), np.exp(-0.75 + 0.125)),
    ):
        assert band.lower.iloc[0] < truth < band.upper.iloc[0] < 1.1 * truth


def test_time_ratios_give_the_fit_to_the_rows_rescaled_by_hand():
    x = np.random.default_rng(0).normal(2, 1, 1500)
    dist = LogNormal(0.6, np.exp(0.3 * x - 0.6))
    y = sw.datasets.make_windows(dist, Exponential(3), n_windows=1500, random_state=0)
    X = x[y.window, None]
    fit = sw.WindowGPDTail(0.9, covariates="scale").fit(X, y)
    assert abs(fit.coef_[0] - 0.3) < 3 * fit.standard_errors_["x0"] < 0.05
    factor = np.exp(X @ fit.coef_)
    shrunk = y[["duration", "censoring", "window"]].assign(duration=y.duration / factor)
    plain = sw.WindowGPDTail(0.9).fit(shrunk)
    assert_allclose(fit.summary().estimate.drop("x0"), plain.summary().estimate, rtol=1e-6)
    assert_allclose(fit.predict(X), plain.predict() * factor, rtol=1e-6)
    ended = y.censoring.isin(["nc", "lc"])
    expected = plain.score_samples(shrunk) - ended * np.log(factor)
    assert np.abs(fit.score_samples(X, y) - expected).sum() < 1e-3 * len(y)
    assert pickle.loads(pickle.dumps(fit)).score(X, y) == fit.score(X, y)
    assert sw.inference.stationarity_test(fit, X, y).pvalue > 0.01
    assert set(sw.plotting.FitDisplay.from_estimator(fit, X, y).data) > {"running", "started"}


def test_time_ratios_leave_one_shape():
    with pytest.raises(ValueError, match="one shape"):
        sw.WindowGPDTail(covariates="scale", shape_features=["x"]).fit(*stretched(500, 0))


@pytest.mark.parametrize("covariates", ["split", "scale"])
@pytest.mark.parametrize("level", "ac")
@pytest.mark.filterwarnings("ignore:Covariate 'g' tells which intervals ended")
def test_a_group_in_which_nothing_ends_has_no_estimate(covariates, level):
    X, t = stretched(600, 0)
    X["g"] = pd.Categorical(np.tile(list("abc"), 200))
    y = sw.intervals.from_durations(t, np.where(X.g == level, "rc", "nc"))
    model = sw.WindowGPDTail(1.0, shape=0, covariates=covariates)
    with pytest.raises(sw.NoEstimateError, match=r"g.*c"):
        model.fit(X, y)
    kept = X.g != level
    assert model.fit(X[kept][["g"]] == "b", y[kept]).converged_


def log_rank(t, x):
    """The standardised log-rank statistic of exact, distinct times."""
    x = np.asarray(x)[np.argsort(-np.asarray(t))]
    mean, square = (np.cumsum(v) / np.arange(1, len(x) + 1) for v in (x, x * x))
    return (x - mean).sum() / np.sqrt((square - mean**2).sum())


def test_the_interval_of_a_time_ratio_inverts_the_log_rank_test():
    X, y = stretched(400, 1)
    fit = sw.WindowGPDTail(1.0, covariates="scale").fit(X, y)
    slopes = [*profile_interval(fit, X, y, parameter="x"), fit.coef_[0]]
    statistics = [log_rank(y / np.exp(slope * X.x), X.x) for slope in slopes]
    assert_allclose(statistics, [-1.96, 1.96, 0], atol=0.04)


def test_profiles_under_time_ratios_agree_with_the_bands_and_wald():
    X, y = stretched(4000, 0)
    X = X.assign(x=X.x + 3, z=X.x + np.random.default_rng(1).normal(size=4000))
    fit, at = sw.WindowGPDTail(0.3, covariates="scale").fit(X, y), X.head(1) * 0 + [6, 0]
    table = fit.summary()
    for name in fit.params_.index:
        limits = profile_interval(fit, X, y, parameter=name)
        assert_allclose(limits, table.loc[name, "lower":], atol=0.25 * table.se[name])
    band = quantile_band(fit, at, q=0.99).iloc[0]
    assert_allclose(profile_interval(fit, X, y, quantile=0.99, at=at), band[1:], rtol=0.01)


@pytest.mark.parametrize(
    ("covariates", "ratio"), [("split", "excess ratio"), ("scale", "time ratio")]
)
def test_a_formula_and_its_report(covariates, ratio):
    X, t = stretched(1000, 0)
    y = sw.intervals.from_durations(t).assign(x=X.x, z=X.x.to_numpy()[::-1])
    fit = sw.WindowGPDTail(covariates=covariates, formula="z + I(z**2)").fit(y)
    by_hand = sw.WindowGPDTail(covariates=covariates).fit(np.c_[y.z, y.z**2], t)
    assert_allclose(fit.summary(), by_hand.summary())
    assert ratio in str(sw.report(fit)).lower()


def test_a_group_on_scale_and_shape_is_a_fit_per_group():
    X = pd.DataFrame({"g": np.repeat([0.0, 1.0], 300)})
    y = stats.genpareto(0.05 + 0.4 * X.g).rvs(random_state=0)
    fit = sw.WindowGPDTail(0.0, shape_features=["g"]).fit(X, y)
    apart = [sw.WindowGPDTail(0.0).fit(y[X.g == g]) for g in (0, 1)]
    assert fit.shape_ == pytest.approx(apart[0].shape_, abs=1e-6)
    assert_allclose(fit.shape_coef_, np.diff([np.log1p(f.shape_) for f in apart]), rtol=1e-5)
    assert list(fit.params_.index) == ["shape", "scale", "g", "shape:g"]
    bands = quantile_band(fit, X.iloc[[0, -1, 1]], q=[0.99, 0.999])
    expected = [quantile_band(apart[g], q=[0.99, 0.999]) for g in (0, 1, 0)]
    assert_allclose(bands, pd.concat(expected), rtol=2e-3)
    assert_allclose(
        profile_interval(fit, X, y, parameter="shape"),
        profile_interval(apart[0], y[:300], parameter="shape"),
        atol=1e-4,
    )
