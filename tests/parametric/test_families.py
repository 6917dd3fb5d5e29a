import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.datasets import fetch_100car, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_durations, from_signal
from tests.oracles import argmax, jacobian, log_likelihood, rescaled

SHAPED = {
    sw.WindowWeibull: stats.weibull_min,
    sw.WindowGamma: stats.gamma,
    sw.WindowLogNormal: stats.lognorm,
}
FAMILIES = [sw.WindowExponential, *SHAPED]


def test_exponential_by_hand():
    fit = sw.WindowExponential().fit(from_durations([1, 2, 3, 6], ["nc", "rc", "lc", "dc"]))
    assert fit.n_iter_ == 1
    assert fit.counts_ == {"nc": 1, "rc": 1, "lc": 1, "dc": 1}
    assert_allclose(
        fit.summary().loc["scale"],
        [6, 6 / 2**0.5, *6 * np.exp(stats.norm.interval(0.95, 0, 0.5**0.5))],
    )
    value = -2 - 2 * np.log(6)
    assert_allclose(
        [fit.log_likelihood_, fit.aic_, fit.bic_], [value, 2 - 2 * value, np.log(4) - 2 * value]
    )


@pytest.mark.parametrize("model", SHAPED)
def test_fit_and_errors_equal_scipy(model, windows):
    def likelihood(p):
        return log_likelihood(SHAPED[model](p[0], scale=p[1]), windows)

    fit = model(covariance="observed").fit(windows)
    point = fit.params_.to_numpy()
    assert_allclose(point, argmax(likelihood, point * 1.02), rtol=1e-6)
    assert_allclose([fit.log_likelihood_, fit.score_samples(windows).sum()], likelihood(point))
    hessian = jacobian(lambda p: jacobian(likelihood, p, 1e-4), point, 1e-4)
    assert_allclose(fit.covariance_, np.linalg.inv(-hessian), rtol=1e-4)


def test_sandwich_equals_its_definition(windows):
    def by_window(p):
        groups = windows.head(120).groupby("window")
        return np.array(
            [log_likelihood(stats.weibull_min(p[0], scale=p[1]), rows) for _, rows in groups]
        )

    fit = sw.WindowWeibull(covariance="sandwich").fit(windows.head(120))
    bread = sw.WindowWeibull(covariance="observed").fit(windows.head(120)).covariance_.to_numpy()
    scores = jacobian(by_window, fit.params_.to_numpy())
    assert_allclose(fit.covariance_, bread @ scores @ scores.T @ bread, rtol=1e-6)
    assert "sandwich" in str(fit.summary())


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_auto_covariance_and_first_intervals(windows):
    first = windows.drop_duplicates("window")
    assert sw.WindowWeibull().fit(first).covariance_type_ == "observed"
    assert sw.WindowWeibull().fit(windows[windows.window < 4]).covariance_type_ == "observed"
    assert sw.WindowWeibull().fit(windows[windows.window < 20]).covariance_type_ == "jackknife"
    assert sw.WindowWeibull().fit(windows).covariance_type_ == "sandwich"
    fit = sw.WindowWeibull(intervals="first").fit(windows.sample(frac=1, random_state=0))
    assert_allclose(fit.summary(), sw.WindowWeibull().fit(first).summary())
    assert_allclose(fit.score(windows), fit.score_samples(windows).sum() / len(first))
    with pytest.raises(ValueError, match="more windows"):
        sw.WindowWeibull(covariance="sandwich").fit(windows.assign(window=1).drop(columns="start"))


@pytest.mark.parametrize(
    "columns", [["duration", "censoring"], ["duration", "censoring", "window"]]
)
@pytest.mark.parametrize("covariance", ["observed", "sandwich"])
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_weights_are_frequencies(windows, columns, covariance):
    rng, y = np.random.default_rng(0), windows[columns]
    X, weight = rng.normal(size=(len(y), 1)), rng.integers(0, 4, len(y))
    rows = np.repeat(np.arange(len(y)), weight)
    weighted = sw.WindowGamma(covariance=covariance).fit(X, y, weight)
    repeated = sw.WindowGamma(covariance=covariance).fit(X[rows], y.iloc[rows])
    assert_allclose(weighted.summary(), repeated.summary(), rtol=1e-6)
    assert (weighted.counts_, weighted.bic_) == (repeated.counts_, pytest.approx(repeated.bic_))
    assert_allclose(weighted.score(X, y, weight), weighted.score(X, y, 5 * weight))


@given(st.sampled_from(FAMILIES), st.floats(-20, 20), st.integers(0, 99))
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_a_change_of_unit_only_rescales(model, power, seed):
    y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=40, random_state=seed)
    fit, other = model().fit(y), model().fit(rescaled(y, 10**power))
    factor = np.where(fit.params_.index == "scale", 10**power, 1)[:, None]
    assert_allclose(other.summary(), fit.summary() * factor, rtol=1e-7)


def test_covariates_multiply_the_scale():
    X = pd.DataFrame(
        {"a": np.random.default_rng(0).normal(size=4000), "b": np.arange(4000) % 2 == 0}
    )
    y = make_windows(
        Weibull(1.4, 2 * np.exp(0.3 * X.a - 0.5 * X.b)),
        Exponential(2),
        n_windows=4000,
        random_state=1,
    )
    fit = sw.WindowWeibull().fit(X.loc[y.window], y)
    assert fit.params_.index.tolist() == ["shape", "scale", "a", "b"]
    assert np.all(np.abs(fit.params_ - [1.4, 2, 0.3, -0.5]) < 3 * fit.standard_errors_)
    dist = stats.weibull_min(
        fit.shape_, scale=fit.scale_ * np.exp(X.head(3).to_numpy(float) @ fit.coef_)[:, None]
    )
    assert_allclose(fit.predict(X.head(3)), dist.mean()[:, 0])
    assert_allclose(fit.predict_survival_function(X.head(3), [1, 2]), dist.sf([1, 2]))
    assert_allclose(fit.predict_quantile(X.head(3), [0.1, 0.9]), dist.ppf([0.1, 0.9]))
    with pytest.raises(ValueError, match="fitted with covariates"):
        fit.score(y)


def test_epoch_seconds_as_a_covariate(windows):
    x = np.random.default_rng(0).uniform(size=(len(windows), 1))
    plain = sw.WindowWeibull().fit(x, windows)
    epoch = sw.WindowWeibull().fit(1.7e9 + 3e7 * x, windows)
    assert_allclose(epoch.summary().loc["x0"] * 3e7, plain.summary().loc["x0"], rtol=1e-8)
    with pytest.warns(sw.DoubtfulFitWarning, match="centre X"):
        narrow = sw.WindowWeibull().fit(1.7e9 + 600 * x, windows)
    assert_allclose(narrow.predict(1.7e9 + 600 * x), plain.predict(x), rtol=1e-8)


def test_predictions_without_covariates(windows):
    fit = sw.WindowWeibull().fit(windows)
    assert fit.predict().shape == (1,)
    assert fit.predict_survival_function(windows, [1, 2, 3]).shape == (len(windows), 3)
    with pytest.raises(ValueError, match="without covariates"):
        fit.predict(np.ones((3, 2)))


def test_resolution_removes_the_bias_of_frames():
    spans = make_windows(Weibull(1.4, 1), Exponential(30), n_windows=30_000, random_state=0)
    ticks, frames = np.arange(12) * 0.5, np.zeros((30_000, 12), bool)
    np.logical_or.at(
        frames,
        spans.window,
        (spans[["start"]].to_numpy() <= ticks) & (ticks < spans[["stop"]].to_numpy()),
    )
    y = from_signal(frames, period=0.5, state=True)
    assert_allclose(sw.WindowWeibull(resolution=0.5).fit(y).params_, [1.4, 1], rtol=0.05)
    assert sw.WindowWeibull(resolution="exact").fit(y).shape_ > 1.7
    with pytest.raises(ValueError, match="whole number of frames"):
        sw.WindowWeibull(resolution=0.3).fit(y)


@pytest.mark.parametrize("scheme", [{"bands": [0.5, 1, 2, 4]}, {"observe": "both", "follow_up": 1}])
def test_intercepted_samples(scheme):
    fit = sw.WindowWeibull().fit(make_intercepted(Weibull(1.4, 2), 5000, random_state=0, **scheme))
    assert np.all(np.abs(fit.params_ - [1.4, 2]) < 3 * fit.standard_errors_)


@pytest.mark.parametrize("model", SHAPED)
@pytest.mark.parametrize(
    "arguments",
    [
        [from_durations([1, 2, 3], "rc")],
        [[0.3, 0.1 + 0.2, 0.3]],
        [from_durations([1, 2, 3], ["rc", "rc", "nc"])],
        [from_durations([1, 1], duration_upper=[2, 3])],
        [
            np.array([[0], [0], [0], [1], [1]]),
            from_durations([1, 2, 4, 1, 3], ["nc"] * 3 + ["rc"] * 2),
        ],
    ],
)
def test_no_finite_estimate(model, arguments):
    estimator = model()
    with pytest.raises(sw.NoEstimateError, match="finite estimate"):
        estimator.fit(*arguments)
    assert not hasattr(estimator, "params_")


def test_a_vague_fit_warns():
    with pytest.warns(sw.DoubtfulFitWarning, match="barely determine"):
        sw.WindowWeibull().fit(from_durations([1e-6] + [1.0] * 50, ["nc"] + ["rc"] * 50))


def test_100car(real_data):
    """The values come from an independent SciPy fit of the paper's likelihood."""
    glances, tasks = (fetch_100car(k, real_data / "100car", False) for k in ("glances", "tasks"))
    weibull, gamma = (
        sw.WindowWeibull(resolution="exact").fit(glances),
        sw.WindowGamma(resolution="exact").fit(glances),
    )
    assert (weibull.counts_, len(tasks)) == ({"nc": 1767, "rc": 179, "lc": 608, "dc": 5}, 2565)
    assert_allclose(
        [*weibull.params_, *weibull.standard_errors_], [1.3850, 0.9854, 0.0215, 0.0163], atol=5e-5
    )
    assert_allclose(
        [weibull.log_likelihood_, gamma.log_likelihood_], [-1841.171, -1725.103], atol=5e-4
    )
    assert_allclose(gamma.params_, [2.2117, 0.4051], atol=5e-5)
    assert_allclose(
        sw.WindowExponential(resolution="exact").fit(glances).scale_, 0.86354, atol=5e-6
    )
    assert_allclose(
        sw.WindowWeibull(resolution="exact").fit(tasks).params_, [1.1199, 1.4199], atol=5e-5
    )
