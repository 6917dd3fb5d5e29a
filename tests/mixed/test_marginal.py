"""The integrals over the effect, against plain quadrature and differences."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import gammaincc, logsumexp

import sklearn_window as sw
from sklearn_window._engine.mixed.marginal import Marginal
from sklearn_window._engine.mixed.quadrature import RULES
from sklearn_window._helpers.warn import collect_warnings
from tests.mixed.simulate import drivers
from tests.oracles import assert_derivatives, jacobian

Z = np.linspace(-7, 7, 141)
LOG_WEIGHTS = stats.norm.logpdf(Z) + np.log(Z[1] - Z[0])


def rows_given_z(y, shape, scale, sd):
    """Weibull rows of every kind by SciPy, as rows x nodes."""
    scales = np.reshape(scale, (-1, 1)) * np.exp(sd * Z)
    dist, columns = (
        stats.weibull_min(shape, scale=scales),
        y.reindex(columns=["age", "duration_upper"]),
    )
    low, age, high = (c.to_numpy(float)[:, None] for c in (y.duration, *dict(columns).values()))
    running, ended = (y.censoring.isin(k).to_numpy()[:, None] for k in (["lc", "dc"], ["nc", "lc"]))
    ageless, age, band = running & np.isnan(age), np.nan_to_num(age), ~np.isnan(high)

    def beyond(t):
        return np.where(ageless, gammaincc(1 / shape, (t / scales) ** shape), dist.sf(age + t))

    density = np.where(ageless, dist.sf(low) / dist.mean(), dist.pdf(age + low))
    top = np.where(band, beyond(low) - beyond(high), np.where(ended, density, beyond(low)))
    with np.errstate(all="ignore"):
        logs = np.log(top / np.where(ageless, 1, np.where(running, dist.mean(), dist.sf(age))))
    return np.nan_to_num(logs, nan=-1e6, neginf=-1e6)


def by_subject(y, *point):
    return pd.DataFrame(rows_given_z(y, *point)).groupby(y.subject.to_numpy()).sum() + LOG_WEIGHTS


@pytest.fixture(scope="module")
def all_kinds():
    y, rng = drivers(12, 6, 0.6, length=4), np.random.default_rng(0)
    y["age"] = np.where(rng.uniform(size=len(y)) < 0.3, rng.uniform(0, 0.5, len(y)), np.nan)
    censored = y.censoring.isin(["nc", "lc"]) & (rng.uniform(size=len(y)) < 0.3)
    return y.assign(duration_upper=(y.duration + 0.3).where(censored))


def test_the_fit_is_the_maximum_by_plain_quadrature(all_kinds):
    y, x = all_kinds, np.cos(all_kinds.window.to_numpy())
    fit = sw.WindowMixedEffects(sw.WindowWeibull(covariance="observed")).fit(x[:, None], y)

    def likelihood(p):
        return logsumexp(by_subject(y, p[0], p[1] * np.exp(p[2] * x), p[3]), axis=1).sum()

    point = fit.params_.to_numpy()
    assert fit.log_likelihood_ == pytest.approx(likelihood(point), abs=1e-6)
    assert np.abs(jacobian(likelihood, point) * fit.standard_errors_).max() < 2e-3
    hessian = jacobian(lambda p: jacobian(likelihood, p, 1e-4), point, 1e-4)
    assert_allclose(fit.covariance_, np.linalg.inv(-hessian), rtol=2e-3, atol=1e-6)


def test_effects_are_posterior_means_and_their_errors_include_the_estimates(all_kinds):
    fit = sw.WindowMixedEffects(sw.WindowWeibull(covariance="observed")).fit(all_kinds)

    def moment(point, order=1):
        logs = by_subject(all_kinds, *point).to_numpy()
        return np.exp(logs - logsumexp(logs, axis=1)[:, None]) @ (point[2] * Z) ** order

    point = fit.params_.to_numpy()
    slopes = jacobian(moment, point)
    variance = moment(point, 2) - moment(point) ** 2
    variance += np.einsum("ps,pq,qs->s", slopes, fit.covariance_, slopes)
    assert_allclose(fit.subject_effects_.estimate, moment(point), atol=1e-6)
    assert_allclose(fit.subject_effects_.se, np.sqrt(variance), rtol=1e-4)


def test_each_row_is_scored_given_its_subjects_earlier_rows(all_kinds):
    fit, y = sw.WindowMixedEffects().fit(all_kinds), all_kinds
    given_z = pd.DataFrame(rows_given_z(y, *fit.params_)).groupby(y.subject).cumsum()
    so_far = pd.Series(logsumexp(given_z + LOG_WEIGHTS, axis=1))
    expected = so_far - so_far.groupby(y.subject).shift(fill_value=0)
    assert_allclose(fit.score_samples(y), expected, atol=1e-7)
    backwards = y.sort_values(["window", "start"], ascending=[True, False])
    assert_allclose(fit.score_samples(backwards), expected[backwards.index], atol=1e-7)
    assert fit.score(y) == pytest.approx(fit.log_likelihood_ / y.window.nunique())


@pytest.mark.parametrize(
    "family",
    [sw.WindowWeibull(), sw.WindowGamma(), sw.WindowLogNormal(resolution=0.25)],
    ids=repr,
)
@pytest.mark.parametrize("sd", [0.0, -0.5])
def test_derivatives_equal_differences(family, sd):
    y = drivers(6, 3)
    y = y.assign(duration=np.ceil(4 * y.duration) / 4, survey_weight=1 + y.index % 3)
    model = sw.WindowMixedEffects(family)
    sample = model._read(np.sin(y[["window"]]), y, reset=True)
    marginal = Marginal(model._own_model(), model._own_model().inner.objective(sample))
    point = np.array([0.1, 0.2, -0.1, sd])
    marginal.adapt(point)
    assert_derivatives(lambda p: marginal.posterior(p, RULES[0]).evaluation, point, 1e-5)
    with np.errstate(all="ignore"):
        subjects, weight = np.arange(len(marginal.subjects)), marginal.subjects.weight
        summed = marginal.contributions(point).curvatures(subjects, weight, 0 * subjects, 1)[0]
    assert_allclose(summed, -marginal.posterior_at_maximum(point).evaluation[2], atol=1e-9)


def test_whole_log_normal_rows_give_the_analysis_of_variance():
    rng, subjects, rows = np.random.default_rng(1), 12, 7
    logs = rng.normal(0, 1, (subjects, 1)) + rng.normal(1, 0.8, (subjects, rows))
    y = sw.intervals.from_durations(np.exp(logs.ravel()), subject=np.arange(subjects).repeat(rows))
    fit, means = sw.WindowMixedEffects(sw.WindowLogNormal()).fit(y), logs.mean(axis=1)
    within = logs.var(axis=1, ddof=1).mean()
    expected = [within**0.5, np.exp(logs.mean()), (means.var() - within / rows) ** 0.5]
    assert_allclose(fit.params_, expected, rtol=1e-6)
    # The jackknife of a mean, with the degrees of freedom of its t test.
    half_width = stats.t.ppf(0.975, subjects - 1) * means.std() / (subjects - 1) * subjects**0.5
    limits = np.log(fit.summary().loc["scale", ["lower", "upper"]].to_numpy(float))
    assert_allclose(limits, logs.mean() + np.array([-half_width, half_width]), rtol=0.01)


@settings(max_examples=8)
@given(st.floats(0, 1.5), st.integers(1, 3), st.integers(0, 99))
def test_skewed_posteriors_are_integrated_too(sd, clips, seed):
    y = drivers(40, clips, sd, length=4, seed=seed)
    with collect_warnings():
        fit = sw.WindowMixedEffects().fit(y)
        pooled = sw.WindowWeibull().fit(y)
    plain = logsumexp(by_subject(y, *fit.params_), axis=1).sum()
    assert fit.log_likelihood_ == pytest.approx(plain, abs=2e-3)
    assert fit.score_samples(y).sum() == pytest.approx(plain, abs=1e-5)
    assert fit.log_likelihood_ >= pooled.log_likelihood_ - 1e-8
