import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sklearn_window as sw
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Coxian, Exponential, Gamma, LogNormal, Mixture, Weibull
from sklearn_window.intervals import from_durations, from_signal
from tests.oracles import argmax, assert_derivatives, jacobian


@pytest.mark.parametrize("intervals", ["all", "first_two"])
def test_alternating_equals_the_markov_likelihood(intervals):
    y = make_windows(
        Exponential(1), Exponential(3), n_windows=300, length=2, both_states=True, random_state=0
    )
    used = y if intervals == "all" else y.groupby("window").head(2)
    time = used.groupby("state").duration.sum().to_numpy()
    jumps = used[used.censoring.isin(["nc", "lc"])].groupby("state").size().to_numpy()
    opened = used.drop_duplicates("window").groupby("state").size().to_numpy()

    def likelihood(means):
        return opened @ np.log(means / means.sum()) - jumps @ np.log(means) - time @ (1 / means)

    fit = sw.WindowAlternating(
        sw.WindowExponential(), intervals=intervals, covariance="observed"
    ).fit(y)
    point = argmax(likelihood, np.array([1.0, 3.0]))
    assert_allclose([*fit.params_, fit.log_likelihood_], [*point, likelihood(point)], rtol=1e-6)
    hessian = jacobian(lambda p: jacobian(likelihood, p, 1e-4), point, 1e-4)
    assert_allclose(fit.covariance_, np.linalg.inv(-hessian), rtol=1e-4)
    assert fit.shares_[0] == pytest.approx(point[0] / point.sum())


def test_alternating_with_a_family_for_each_state():
    y = make_windows(
        Weibull(2, 1), Gamma(3, 0.5), n_windows=3000, length=1, both_states=True, random_state=0
    )
    y["state"] = y.state.map({0: "off", 1: "on"})
    model = sw.WindowAlternating({"off": sw.WindowWeibull(), "on": sw.WindowGamma()}, state="on")
    fit, on = model.fit(y), y[y.state == "on"]
    assert np.all(np.abs(fit.params_ - [2, 1, 3, 0.5]) < 3 * fit.standard_errors_)
    sandwich, alone = fit.standard_errors_, sw.WindowGamma().fit(on)
    assert fit.score(on) == pytest.approx(alone.score(on), abs=2e-3)
    assert (
        fit.predict_cumulative_hazard(None, 1.5, return_std=True)[1]
        < alone.predict_cumulative_hazard(None, 1.5, return_std=True)[1]
    )
    assert_allclose(
        sandwich, model.set_params(covariance="observed").fit(y).standard_errors_, rtol=0.1
    )
    with pytest.raises(ValueError, match="two states"):
        sw.WindowAlternating().fit(on)
    with pytest.raises(ValueError, match="Give them to WindowAlternating"):
        sw.WindowAlternating(sw.WindowWeibull(intervals="first")).fit(y)


def with_covariate(n_windows=300, length=2):
    x = np.random.default_rng(0).normal(size=n_windows)
    dists = Exponential(np.exp(0.5 * x)), Exponential(3 * np.exp(-0.3 * x))
    y = make_windows(*dists, n_windows=n_windows, length=length, both_states=True, random_state=0)
    return pd.DataFrame({"x": x[y.window]}), y


def test_covariates_equal_the_markov_likelihood_and_its_jackknife():
    X, y = with_covariate(40)
    ended, opening = (y.censoring.isin(k) for k in (["nc", "lc"], ["lc", "dc"]))

    def by_window(p):
        means = np.array([p[0] * np.exp(p[1] * X.x), p[2] * np.exp(p[3] * X.x)])
        own = means[y.state, y.index]
        rows = opening * np.log(own / means.sum(axis=0)) - ended * np.log(own) - y.duration / own
        return np.bincount(y.window, rows)

    model = sw.WindowAlternating(sw.WindowExponential(), state=1)
    fit = model.fit(X, y)
    assert list(fit.params_.index) == ["0:scale", "0:x", "1:scale", "1:x"]
    point, slope = fit.params_.to_numpy(), np.where([1, 0, 1, 0], fit.params_, 1)

    def moved(step):  # Scales move on the log scale.
        return by_window(np.where([1, 0, 1, 0], point * np.exp(step), point + step))

    scores = jacobian(moved, np.zeros(4))
    assert_allclose(scores.sum(axis=1), 0, atol=1e-6)
    assert fit.log_likelihood_ == pytest.approx(by_window(point).sum())
    own = -jacobian(lambda s: jacobian(moved, s, 1e-4), np.zeros(4), 1e-4).T
    moves = np.linalg.solve(own.sum(axis=0) - own, scores.T[:, :, None])[:, :, 0] * slope
    assert_allclose(fit.covariance_, moves.T @ moves, rtol=1e-4)
    assert_allclose(fit.predict(X), point[2] * np.exp(fit.coef_ * X.x.to_numpy()))
    assert fit.score(X, y) > sw.WindowAlternating(sw.WindowExponential()).fit(y).score(y)


@pytest.mark.parametrize(
    "families",
    [
        sw.WindowWeibull(shape_features=["x"], alpha=0.01),
        {0: sw.WindowLogLogistic(), 1: sw.WindowGamma()},
    ],
    ids=["shaped", "two"],
)
def test_joint_derivatives_equal_differences(families):
    X, y = with_covariate(60, 4)
    fit = sw.WindowAlternating(families).fit(X, y)
    joint, point = fit._likelihood(fit._read(X, y)), fit._result.point
    assert np.abs(joint(point)[1]).max() < 1e-6
    assert_derivatives(joint, point + 0.05, 1e-5)


def test_covariates_of_single_intervals_warn_and_separate_fits_are_right():
    y = make_windows(Exponential(1), Exponential(3), both_states=True, random_state=0)
    X = pd.DataFrame({"noise": np.random.default_rng(0).normal(size=len(y))})
    with pytest.warns(sw.DoubtfulFitWarning, match="'noise'.*each state alone"):
        sw.WindowAlternating().fit(X, y)
    alone = sw.WindowWeibull().fit(X[y.state == 0], y[y.state == 0])
    assert np.all(np.abs(alone.params_ - [1, 1, 0]) < 3 * alone.standard_errors_)


def framed(first, second, period):
    y = make_windows(first, second, n_windows=600, length=8, both_states=True, random_state=0)
    ticks = np.arange(0, 8, period) + 10 * np.arange(600)[:, None]
    signal = y.state.to_numpy()[np.searchsorted(y.start + 10 * y.window, ticks, side="right") - 1]
    return from_signal(signal, period=period, state=None)


def test_frames_are_noticed_and_the_remedy_works():
    y, truth = framed(Weibull(5, 1.5), Weibull(4, 2), 0.5), [5, 1.5, 4, 2]
    with pytest.warns(sw.DoubtfulFitWarning, match="resolution=0.5"):
        wrong = sw.WindowAlternating().fit(y)
    fit = sw.WindowAlternating(resolution=0.5).fit(y)
    assert np.any(np.abs(wrong.params_ - truth) > 3 * wrong.standard_errors_)
    assert np.all(np.abs(fit.params_ - truth) < 3 * fit.standard_errors_)
    inside = sw.WindowAlternating(sw.WindowWeibull(resolution=0.5)).fit(y)
    assert inside.score(y) == fit.score(y) < 0
    assert_allclose(sw.WindowAlternating(resolution="exact").fit(y).params_, wrong.params_)
    with pytest.raises(ValueError, match="one clock"):
        inside.set_params(resolution=0.25).fit(y)
    with pytest.warns(sw.DoubtfulFitWarning, match="single frame"):
        fit.fit(framed(Weibull(3, 1.5), Exponential(0.6), 0.5))


@pytest.mark.parametrize(
    ("family", "dist"),
    [
        (sw.WindowPhaseType(2), Coxian([4, 0.4], [0.3])),
        (sw.WindowGeneralizedGamma(), Gamma(3, 0.5)),
        (sw.WindowFamily(stats.lognorm), LogNormal(0.6, 1)),
        (
            sw.WindowMixture([sw.WindowExponential(), sw.WindowLogNormal()]),
            Mixture([Exponential(0.2), LogNormal(0.3, 2)], [0.5, 0.5]),
        ),
    ],
    ids=["phases", "generalised", "scipy", "mixture"],
)
def test_any_family_is_recovered(family, dist):
    y = make_windows(dist, Exponential(2), n_windows=300, both_states=True, random_state=0)
    fit = sw.WindowAlternating({0: family, 1: sw.WindowExponential()}).fit(y)
    band = sw.inference.survival_band(fit, times=[0.3, 1, 2.5], confidence=0.999)
    assert np.all((band.lower < dist.sf(band.index)) & (dist.sf(band.index) < band.upper))


def test_whole_number_families_go_with_each_other():
    steps = np.random.default_rng(0).poisson([3, 6], (200, 2)).ravel()
    y = from_durations(steps, np.where(np.arange(400) < 1, "lc", "nc"), allow_zero=True)
    y["state"] = np.arange(400) % 2
    assert_allclose(sw.WindowAlternating(sw.WindowPoisson()).fit(y).params_, [3, 6], rtol=0.1)
    with pytest.raises(ValueError, match="only with another"):
        sw.WindowAlternating({0: sw.WindowPoisson(), 1: sw.WindowWeibull()}).fit(y)


def test_the_profile_likelihood_and_the_parametric_bootstrap_use_the_opening_states():
    y = make_windows(
        Exponential(1), Exponential(3), n_windows=300, length=0.7, both_states=True, random_state=0
    )
    model = sw.WindowAlternating(sw.WindowExponential(), state=1, covariance="observed")
    fit = model.fit(y)

    def log_likelihood(means):  # Of a two-state Markov chain.
        own, ended = means[y.state], y.censoring.isin(["nc", "lc"])
        opening = np.log(own / means.sum())[y.censoring.isin(["lc", "dc"])]
        return opening.sum() - np.sum(y.duration / own + ended * np.log(own))

    def profile(mean):
        return -optimize.minimize_scalar(lambda x: -log_likelihood(np.array([np.exp(x), mean]))).fun

    limits = sw.inference.profile_interval(model, y, parameter="1:scale")
    assert_allclose([fit.log_likelihood_ - profile(end) for end in limits], 1.920729, rtol=1e-5)
    median = sw.inference.profile_interval(model, y, quantile=0.5)
    assert_allclose(median, np.log(2) * np.array(limits), rtol=1e-6)
    found = sw.inference.bootstrap(model, y, kind="parametric", n_resamples=60, random_state=0)
    assert_allclose(found.replicates.std(), fit.standard_errors_, rtol=0.25)
    assert_allclose(
        found.replicates.corr().iloc[0, 1],
        fit.covariance_.iloc[0, 1] / fit.standard_errors_.prod(),
        atol=0.25,
    )
    assert_allclose(found.replicates.mean(), fit.params_, rtol=0.05)
