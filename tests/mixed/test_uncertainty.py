"""Standard errors and intervals of the random-effects model, against independent calculations."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from scipy.special import logsumexp

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.intervals import from_durations
from tests.oracles import jacobian

Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
LOG_WEIGHTS = np.log(WEIGHTS / WEIGHTS.sum())


def log_normal(sizes, sd=0.8, seed=1):
    """The log durations follow a one-way analysis of variance, so the likelihood is closed."""
    rng, subject = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    logs = rng.normal(0, sd, len(sizes))[subject] + rng.normal(1, 0.7, len(subject))
    return from_durations(np.exp(logs), subject=subject)


def by_subject(y):
    """Each subject's log-likelihood, up to a constant, in (log sigma, log scale, subject_sd)."""
    logs = np.log(y.duration).groupby(y.subject)
    n, mean, within = logs.size().to_numpy(), logs.mean().to_numpy(), logs.var(ddof=0).to_numpy()

    def values(p):
        noise = np.exp(2 * p[0])
        between = stats.norm.logpdf(mean, p[1], np.sqrt(p[2] ** 2 + noise / n))
        return between - (n - 1) * p[0] - n * within / (2 * noise)

    return values


def mixed(covariance="auto", **options):
    return sw.WindowMixedEffects(sw.WindowLogNormal(covariance=covariance, **options))


def point_of(fit):
    return np.append(np.log(fit.params_.iloc[:2]), fit.params_.iloc[2:])


def errors_of(fit):
    return fit.standard_errors_ / [*fit.params_.iloc[:2], 1]


def test_the_sandwich_equals_that_of_the_closed_likelihood():
    y = log_normal([2, 3, 5, 9] * 5)
    weight = 1.0 + np.arange(20) % 3
    fit, values = mixed("sandwich").fit(y.assign(survey_weight=weight[y.subject])), by_subject(y)
    scores = jacobian(values, point_of(fit)) * weight
    hessian = jacobian(lambda p: jacobian(values, p, 1e-4) @ weight, point_of(fit), 1e-4)
    assert_allclose(errors_of(fit), np.linalg.norm(np.linalg.solve(hessian, scores), axis=1), 1e-4)


def test_the_jackknife_is_near_real_refits_without_each_subject():
    y, weight = log_normal([4, 6, 9] * 7), np.where(np.arange(21) % 7, 1.0, 3.0)
    fit, values = mixed().fit(y.assign(survey_weight=weight[y.subject])), by_subject(y)
    point = point_of(fit)
    moves = [
        optimize.minimize(lambda p, w=weight * kept: -values(p) @ w, point).x - point
        for kept in 1 - np.eye(21)
    ]
    # One Newton step stands for each refit, and overshoots most in sigma.
    assert np.all(np.abs(errors_of(fit) / np.linalg.norm(moves, axis=0) - 1) < [0.08, 0.02, 0.02])


def test_the_scale_has_the_degrees_of_freedom_of_a_weighted_mean_of_subjects():
    sizes = np.array([2, 2, 2, 3, 3, 4, 30, 60])
    fit = mixed().fit(log_normal(sizes, 0.3, seed=4))
    sigma, _, sd = fit.params_
    h = 1 / (sd**2 + sigma**2 / sizes)
    h /= h.sum()
    W = (np.diag(h) - np.outer(h, h)) / np.outer(1 - h, 1 - h)
    assert fit._estimates().variance.dof()[1] == pytest.approx(W.trace() ** 2 / np.sum(W**2), 0.01)


@pytest.mark.parametrize(("sd", "seed"), [(0.8, 1), (0.0, 3)])
def test_the_interval_of_subject_sd_is_that_of_the_analysis_of_variance(sd, seed):
    """With so many rows sigma is as good as known, and the subjects' means give a chi-square."""
    y = log_normal([200] * 10, sd, seed)
    table, means = mixed("observed").fit(y).summary(), np.log(y.duration).groupby(y.subject).mean()
    assert (table.estimate.iloc[2] > 0) == (sd > 0)
    noise = table.estimate.iloc[0] ** 2 / 200
    total = 10 * max(means.var(ddof=0), noise) / stats.chi2.isf([0.025, 0.975], 9)
    assert_allclose(table.iloc[2, 2:], np.sqrt(np.maximum(total - noise, 0)), rtol=0.005)


def test_heavy_tailed_effects_widen_the_interval_of_subject_sd_to_its_robust_standard_error():
    y = log_normal([4] * 1500, 0.0)
    y["duration"] *= np.exp(np.random.default_rng(0).laplace(0, 1, 1500))[y.subject]
    row = mixed().fit(y).summary().loc["subject_sd"]
    assert row.se > 1.3 * mixed("observed").fit(y).standard_errors_["subject_sd"]
    assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.se, rel=0.02)


def test_an_unknown_sigma_widens_the_interval_of_a_subject_sd_of_zero():
    """With pairs, the estimate of sd**2 has the variance sigma**4 / n: half of it is sigma's."""
    table = mixed("observed").fit(log_normal([2] * 2000, 0.0, seed=0)).summary()
    assert table.estimate.iloc[2] == 0
    expected = 1.96 * table.estimate.iloc[0] ** 2 / np.sqrt(2000)
    assert table.upper.iloc[2] ** 2 == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("target", ["scale", "subject_sd", 0.9])
def test_profile_intervals_equal_those_of_the_closed_likelihood(target):
    y = log_normal([3, 5] * 8)
    asked = {"parameter" if isinstance(target, str) else "quantile": target}
    limits, values = inference.profile_interval(mixed("observed"), y, **asked), by_subject(y)

    def point(limit, a, b):
        if target == "subject_sd":
            return a, b, limit
        z = 0 if target == "scale" else stats.norm.ppf(target)
        return a, np.log(limit) - z * np.hypot(np.exp(a), b), b

    top = values(point_of(mixed().fit(y))).sum()
    for limit in limits:
        best = optimize.minimize(lambda p, at=limit: -values(point(at, *p)).sum(), [-0.3, 0.8])
        assert 2 * (top + best.fun) == pytest.approx(stats.chi2.isf(0.05, 1), abs=2e-3)


def test_the_profile_interval_of_a_subject_sd_of_zero_begins_at_zero():
    y = log_normal([20] * 10, 0.0, seed=1)
    fit, values = mixed("observed").fit(y), by_subject(y)
    assert fit.params_["subject_sd"] == 0
    lower, upper = inference.profile_interval(fit, y, parameter="subject_sd")
    best = optimize.minimize(lambda p: -values([*p, upper]).sum(), [-0.3, 1])
    assert lower == 0
    assert 2 * (values(point_of(fit)).sum() + best.fun) == pytest.approx(3.841, abs=5e-3)


def test_the_parametric_bootstrap_draws_new_effects():
    y = log_normal([6] * 30)
    fit = mixed("observed").fit(y)
    found = inference.bootstrap(fit, y, kind="parametric", n_resamples=50, random_state=0)
    sigma, scale, sd = fit.params_
    total = sd**2 + sigma**2 / 6
    expected = [sigma / np.sqrt(2 * 150), scale * np.sqrt(total / 30), total / sd / np.sqrt(60)]
    assert_allclose(found.summary().se, expected, rtol=0.2)


def assert_is_maximum(fit, y, rows_given_scale):
    def likelihood(p):
        rows = rows_given_scale(p[0], p[1] * np.exp(p[2] * Z))
        return logsumexp(pd.DataFrame(rows).groupby(y.subject).sum() + LOG_WEIGHTS, axis=1).sum()

    point = fit.params_.to_numpy()
    assert fit.log_likelihood_ == pytest.approx(likelihood(point), abs=2e-3)
    assert np.abs(jacobian(likelihood, point) * fit.standard_errors_).max() < 5e-3
    assert fit.score_samples(y).sum() == pytest.approx(likelihood(point), abs=2e-3)


def test_recall_errors_add_their_variance():
    y = log_normal([4] * 12, 0.5).assign(recall_sd=np.tile([0.0, 0.3, 0.5], 16))
    t, error = y[["duration"]].to_numpy(), y[["recall_sd"]].to_numpy()
    assert_is_maximum(
        mixed().fit(y),
        y,
        lambda sigma, scale: stats.lognorm.logpdf(t, np.hypot(sigma, error), 0, scale),
    )


def test_a_trend_in_onsets_weighs_each_subjects_running_rows():
    y = log_normal([4] * 12, 0.5)
    running = np.arange(48) % 4 == 0
    y = y.assign(censoring=np.where(running, "lc", "nc"), age=np.where(running, 0.7, 0.0))
    y = y.assign(window=np.arange(48))
    total = (y.duration + y.age).to_numpy()[:, None]

    def rows(sigma, scale):
        def weighted(age):
            return np.exp(-0.4 * age) * stats.norm.sf(np.log(age / scale) / sigma)

        log_age = np.linspace(-30, 5, 3000)
        mass = integrate.trapezoid(
            (weighted(np.exp(log_age)[:, None]).T * np.exp(log_age)), log_age
        )
        own = stats.lognorm.logpdf(total, sigma, 0, scale)
        return own - running[:, None] * (0.4 * 0.7 + np.log(mass))

    assert_is_maximum(mixed(onset_trend=0.4).fit(y), y, rows)
