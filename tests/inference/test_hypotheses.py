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
from sklearn_window.inference._hypotheses import rao_scott_pvalue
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


def drivers(seed, n_subjects=8):
    """Subjects that differ, with one covariate of each subject and one of each row. None acts."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(n_subjects), 30)
    t = rng.weibull(1.4, len(subject)) * np.exp(rng.normal(0, 0.3, n_subjects))[subject]
    X = pd.DataFrame({"own": rng.normal(size=n_subjects)[subject], "row": rng.normal(size=len(t))})
    return X, pd.DataFrame({"duration": t, "censoring": "nc", "subject": subject})


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_a_likelihood_ratio_holds_its_level_with_eight_subjects():
    found = [
        likelihood_ratio_test(sw.WindowWeibull().fit(X[["own"]], y), sw.WindowWeibull().fit(y))
        for X, y in map(drivers, range(300))
    ]
    statistic, _, pvalue = np.transpose(found)
    assert np.mean(statistic > stats.chi2.isf(0.05, 1)) > 0.3
    assert 0.03 <= np.mean(pvalue < 0.05) <= 0.07


@pytest.mark.parametrize("surveyed", [False, True])
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_with_many_clusters_a_likelihood_ratio_agrees_with_the_wald_test(surveyed):
    X, y = drivers(1, 400)
    y = y.assign(survey_weight=1 + 9 * (y.subject % 4 == 0)) if surveyed else y
    full, reduced = (sw.WindowExponential().fit(x, y) for x in (X, X[["row"]]))
    found, wald = likelihood_ratio_test(full, reduced), wald_test(full, "own")
    assert found.statistic > 2 * wald.statistic
    assert found.pvalue == pytest.approx(wald.pvalue, rel=0.05)


def test_rao_and_scotts_pvalue_is_near_that_of_the_weighted_sum():
    effects = np.array([4.0, 1.5, 1.0])
    sums = np.random.default_rng(0).chisquare(1, (200_000, 3)) @ effects
    found = rao_scott_pvalue(np.quantile(sums, 0.95), 3, effects, np.inf)
    assert found == pytest.approx(0.05, abs=0.003)


def test_the_tested_covariate_is_found_in_arrays_too():
    X, y = drivers(0)
    named, plain = (
        likelihood_ratio_test(*(sw.WindowWeibull().fit(form(x), y) for x in (X, X[["row"]])))
        for form in (pd.DataFrame, np.asarray)
    )
    assert_allclose(named, plain)


def test_a_term_of_a_formula_is_tested_without_its_interactions():
    X, y = drivers(0, 30)
    y = y.assign(road=np.resize(list("abc"), len(y)), x=X.row)
    fit = sw.WindowWeibull(formula="road * x").fit(y)
    assert wald_test(fit, "road") == wald_test(fit, ["road[b]", "road[c]"])
    assert wald_test(fit, "road:x").df == 2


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
