import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.datasets import make_intercepted, make_windows
from sklearn_window.distributions import Coxian, Exponential, Gamma, NegativeBinomial, Weibull
from sklearn_window.intervals import from_durations
from tests.oracles import argmax, jacobian, log_likelihood, rescaled


def test_one_phase_is_the_exponential(windows):
    phase, plain = sw.WindowPhaseType(1).fit(windows), sw.WindowExponential().fit(windows)
    assert_allclose(
        [phase.predict()[0], phase.log_likelihood_],
        [plain.scale_, plain.log_likelihood_],
        rtol=1e-7,
    )


def test_two_phases_are_recovered_in_any_unit():
    y = make_windows(Coxian([4, 0.4], [0.3]), Exponential(2), n_windows=1500, random_state=0)
    fit = sw.WindowPhaseType(2).fit(y)
    assert np.all(np.abs(fit.params_ - [4, 0.4, 0.3]) < 3 * fit.summary().se)
    assert_allclose(
        sw.WindowPhaseType(2).fit(rescaled(y, 1e6)).params_ * [1e6, 1e6, 1], fit.params_, rtol=1e-5
    )


def test_phases_on_a_bound_fit_but_have_no_wald_limits():
    y = make_windows(Gamma(5, 0.4), Exponential(2), n_windows=300, random_state=0)
    fit = sw.WindowPhaseType(3).fit(y)
    erlang = max(log_likelihood(stats.gamma(3, scale=s), y) for s in np.linspace(0.6, 0.75, 40))
    assert fit.log_likelihood_ > erlang - 0.02
    with pytest.warns(sw.DoubtfulFitWarning, match="bootstrap"):
        fit.summary()
    with pytest.raises(ValueError, match="n_phases=50"):
        sw.WindowPhaseType(50).fit(y)


def test_whole_poisson_lifetimes_by_hand():
    fit = sw.WindowPoisson().fit(from_durations([0, 1, 2, 5], allow_zero=True))
    assert_allclose(fit.summary().loc["scale", ["estimate", "se"]], [2, 0.5**0.5], rtol=1e-6)
    with pytest.raises(ValueError, match="whole numbers"):
        sw.WindowPoisson().fit([1.5])


def test_negative_binomial_residuals_equal_scipy():
    y = make_intercepted(NegativeBinomial(2, 5), 3000, random_state=0)

    def likelihood(p):
        return np.sum(stats.nbinom.logsf(y.duration, p[0], p[0] / p.sum()) - np.log(p[1]))

    fit = sw.WindowNegativeBinomial().fit(y)
    assert_allclose(fit.params_, argmax(likelihood, np.array([2.0, 5.0])), rtol=1e-5)
    assert np.all(np.abs(fit.params_ - [2, 5]) < 3 * fit.standard_errors_)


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
    with pytest.raises(ValueError, match="without options"):
        sw.WindowAlternating(sw.WindowWeibull(resolution=0.1)).fit(y)
