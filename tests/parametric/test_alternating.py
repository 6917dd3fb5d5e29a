import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Gamma, Weibull
from tests.oracles import argmax, jacobian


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
