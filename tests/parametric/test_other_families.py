import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.datasets import make_intercepted, make_windows
from sklearn_window.distributions import Coxian, Exponential, Gamma, NegativeBinomial
from sklearn_window.intervals import from_durations
from tests.oracles import argmax, log_likelihood, rescaled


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


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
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
