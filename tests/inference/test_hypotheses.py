import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline

import sklearn_window as sw
from sklearn_window.datasets import make_fleet
from sklearn_window.distributions import Weibull
from sklearn_window.inference import likelihood_ratio_test, wald_test
from tests.engine.test_covariance import COUNTS, X, clips


@pytest.mark.parametrize("name", ["x", "few", "scale"])
def test_one_parameter_is_rejected_just_outside_its_limits(name):
    fit = make_pipeline(sw.WindowPoisson()).fit(X, COUNTS)
    for limit in fit[-1].summary(0.9).loc[name, "lower":]:
        assert wald_test(fit, name, limit).pvalue == pytest.approx(0.1)


def test_a_joint_test_is_near_clubsandwich():
    """Wald_test(glm(n ~ x + few, poisson, d), constrain_zero(2:3), "CR3", d$g, test = "HTZ")

    It has F = 8.5 on 2 and 3.24 degrees, and p = 0.051. Our degrees are found more simply.
    """
    statistic, df, pvalue = wald_test(sw.WindowPoisson().fit(X, COUNTS), ["x", "few"])
    assert (statistic / 2 * 3.24 / 4.24, df) == (pytest.approx(8.5, abs=0.05), 2)
    assert pvalue == pytest.approx(0.051448, rel=0.25)


def test_independent_rows_by_hand():
    t, group = (
        Weibull(1.0).rvs(90, 0),
        pd.DataFrame({"g[b]": [0, 1, 0] * 30, "g[c]": [0, 0, 1] * 30}),
    )
    full, means = sw.WindowExponential().fit(group, t), t.reshape(-1, 3).mean(axis=0)
    assert_allclose(wald_test(full, "g")[:2], [30 * 3 * np.log(means).var(), 2])
    ratio = 2 * 30 * np.log(t.mean() / means).sum()
    found = likelihood_ratio_test(full, sw.WindowExponential().fit(t))
    assert_allclose(found, [ratio, 2, stats.chi2.sf(ratio, 2)])


def test_a_likelihood_ratio_warns_where_the_wald_test_holds():
    y = clips(100, dependence=0.9)
    dummy = pd.DataFrame({"odd": y.window % 2})
    full = sw.WindowWeibull().fit(dummy, y)
    with pytest.warns(sw.DoubtfulFitWarning, match="look dependent.*wald_test"):
        plain = likelihood_ratio_test(full, sw.WindowWeibull().fit(y))
    assert wald_test(full, "odd").statistic < plain.statistic / 3
    y = clips(100)
    assert likelihood_ratio_test(sw.WindowWeibull().fit(y), sw.WindowExponential().fit(y)).df == 1
    y = y.assign(survey_weight=1 + y.window % 2)
    with pytest.warns(sw.DoubtfulFitWarning, match="survey weights"):
        likelihood_ratio_test(sw.WindowWeibull().fit(y), sw.WindowExponential().fit(y))


def test_a_prior_makes_a_likelihood_ratio_doubtful():
    y = make_fleet(60, random_state=0)
    small = sw.GapTimeCox(n_bins=1, unknown_age="drop").fit(y)
    assert likelihood_ratio_test(sw.GapTimeCox("flat", 4).fit(y), small).pvalue < 1e-3
    with pytest.warns(sw.DoubtfulFitWarning, match="prior or a penalty"):
        likelihood_ratio_test(sw.GapTimeCox("rbf", 4).fit(y), small)


def test_bad_requests():
    t = Weibull(1.4).rvs(50, 0)
    weibull, exponential = sw.WindowWeibull().fit(t), sw.WindowExponential().fit(t)
    for call, message in [
        (lambda: wald_test(weibull, "shape"), "0 for 'shape'"),
        (lambda: wald_test(weibull, "rate"), "parameters='rate'"),
        (lambda: wald_test(weibull, ["shape"] * 2, 1), "once"),
        (lambda: wald_test(weibull, "shape", [1, 2]), "2 entries"),
        (lambda: wald_test(sw.WindowKaplanMeier().fit(t), "shape"), "bootstrap"),
        (lambda: likelihood_ratio_test(exponential, weibull), "larger model first"),
        (lambda: likelihood_ratio_test(weibull, sw.WindowExponential().fit(t[1:])), "rows fitted"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    y = clips(5)
    many = pd.DataFrame(np.random.default_rng(0).normal(size=(len(y), 6))).add_prefix("x")
    with pytest.raises(sw.NoEstimateError, match="Test fewer"):
        wald_test(sw.WindowWeibull().fit(many, y), list(many))
