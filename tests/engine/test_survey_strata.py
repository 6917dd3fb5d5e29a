"""Survey strata, against R's survey package and against their definition."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference


def survey(sizes=(2, 3, 2, 4, 2, 3), each=12):
    """Strata with so many clusters, whose ids restart. The strata differ much."""
    rng = np.random.RandomState(0)
    stratum = np.repeat(np.arange(len(sizes)), sizes).repeat(each)
    subject = np.concatenate([np.arange(size) for size in sizes]).repeat(each)
    x, effect = rng.normal(size=len(stratum)), rng.normal(0, 0.2, sum(sizes)).repeat(each)
    t = rng.weibull(1.4, len(x)) * np.exp(0.3 * x + effect + 0.4 * stratum)
    weight = rng.uniform(1, 3, len(x)) * (1 + stratum % 2)
    columns = {"duration": t.clip(max=6), "censoring": np.where(t < 6, "nc", "rc"), "x": x}
    design = {"subject": subject, "survey_stratum": stratum, "survey_weight": weight}
    return pd.DataFrame(columns | design)


def errors(y, covariance):
    """Of the log shape, the log scale and the slope."""
    table = sw.WindowWeibull(formula="x", covariance=covariance).fit(y).summary()
    return (table.se / table.estimate.where(table.index != "x", 1)).to_numpy()


# R's survey 4.5, with options(survey.lonely.psu="adjust"):
#   d <- svydesign(~subject, strata=~survey_stratum, weights=~survey_weight, nest=TRUE, data=y)
#   sqrt(diag(vcov(svysurvreg(Surv(duration, censoring == "nc") ~ x, d)))); degf(d)
def test_the_sandwich_equals_that_of_r():
    assert_allclose(errors(survey(), "sandwich"), [0.0978523595, 0.07916978, 0.0648213564], 1e-6)
    by_row = errors(survey().drop(columns="subject"), "sandwich")  # svydesign(~1, ...)
    assert_allclose(by_row, [0.06135167, 0.0710574897, 0.0886830688], 1e-6)
    x = sw.WindowWeibull(formula="x", covariance="sandwich").fit(survey()).summary().loc["x"]
    assert (x.upper - x.estimate) / x.se == pytest.approx(stats.t.ppf(0.975, 16 - 6))


def test_a_stratum_of_one_cluster_is_centred_on_the_overall_mean():
    with pytest.warns(sw.DoubtfulFitWarning, match="row 60, have a single cluster"):
        found = errors(survey((2, 3, 1, 4, 2, 3)), "sandwich")
    assert_allclose(found, [0.0587545493, 0.1638982353, 0.0598201914], 1e-6)


def replicates(y):
    """The stratified jackknife's tables, each with the factor of its square."""
    for (stratum, _), rows in y.groupby(["survey_stratum", "subject"]):
        inside = y.survey_stratum == stratum
        n = y.subject[inside].nunique()
        weight = y.survey_weight * np.where(inside, n / (n - 1), 1)
        yield y.assign(survey_weight=weight).drop(index=rows.index), (n - 1) / n


def test_the_jackknife_is_near_real_refits_within_strata():
    def estimates(y):
        params = sw.WindowWeibull(formula="x", covariance="observed").fit(y).params_
        return np.append(np.log(params.iloc[:2]), params["x"])

    y = survey()
    squares = [factor * (estimates(own) - estimates(y)) ** 2 for own, factor in replicates(y)]
    assert_allclose(errors(y, "auto"), np.sqrt(np.sum(squares, axis=0)), rtol=0.03)


def test_the_product_limit_curve_has_the_variance_of_a_stratified_proportion():
    y = survey()
    weight = y.survey_weight / y.survey_weight.sum()
    share = weight @ (y.duration > 2)
    totals = (weight * ((y.duration > 2) - share)).groupby([y.survey_stratum, y.subject]).sum()
    error = np.sqrt((totals.groupby(level=0).var() * totals.groupby(level=0).size()).sum())
    band = inference.survival_band(sw.WindowKaplanMeier(covariance="sandwich").fit(y), times=[2])
    half = np.log(np.log(band.lower.iloc[0]) / np.log(share))  # In the log cumulative hazard.
    assert half / stats.t.ppf(0.975, 10) * share * -np.log(share) == pytest.approx(error, rel=1e-6)


@pytest.mark.parametrize("sizes", [(2,) * 12, (2, 5, 3, 2, 6, 2)])
def test_the_bootstrap_draws_within_strata(sizes):
    y = survey(sizes).assign(censoring="nc")
    y["duration"] = np.random.default_rng(0).exponential(1 + y.survey_stratum / len(sizes))
    found = inference.bootstrap(sw.WindowExponential(), y, n_resamples=600, random_state=0)
    expected = sw.WindowExponential(covariance="sandwich").fit(y).summary()
    assert_allclose(found.summary().se, expected.se, rtol=0.08)
    assert_allclose(found.replicates.mean(), expected.estimate, rtol=0.01)


def test_random_effects_take_strata():
    y = survey((3,) * 6)
    model = sw.WindowMixedEffects(sw.WindowWeibull())
    within = model.fit(y).summary().se["scale"]
    plain = y.assign(subject=y.subject + 3 * y.survey_stratum).drop(columns="survey_stratum")
    assert within < 0.6 * model.fit(plain).summary().se["scale"]
