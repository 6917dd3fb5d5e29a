import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import UniformPareto, make_windows
from sklearn_window.distributions import Exponential, GeneralizedPareto, Weibull
from sklearn_window.intervals import from_durations
from tests.oracles import argmax, jacobian, log_likelihood

DROP = stats.chi2.ppf(0.95, 1) / 2


@pytest.mark.parametrize(
    ("target", "dist"),
    [
        ({"parameter": "shape"}, lambda c, free: stats.weibull_min(c, scale=free)),
        ({"parameter": "scale"}, lambda c, free: stats.weibull_min(free, scale=c)),
        (
            {"quantile": 0.99},
            lambda c, free: stats.weibull_min(free, scale=c / np.log(100) ** (1 / free)),
        ),
    ],
)
def test_the_likelihood_drops_by_the_right_amount(windows, target, dist):
    y = windows.head(60)
    top = sw.WindowWeibull().fit(y).log_likelihood_
    for limit in inference.profile_interval(sw.WindowWeibull(), y, **target):
        best = optimize.minimize_scalar(
            lambda f, c=limit: -log_likelihood(dist(c, f), y), bounds=(0.6, 4)
        )
        assert top + best.fun == pytest.approx(DROP, abs=1e-5)


def test_a_tail_quantile_includes_the_probability_of_exceeding():
    t = UniformPareto(-0.1).rvs(300, 0)
    over = t[t > 1] - 1

    def likelihood(shape, scale, probability):
        return stats.genpareto.logpdf(over, shape, scale=scale).sum() + stats.binom.logpmf(
            len(over), 300, probability
        )

    fit = sw.WindowGPDTail(1.0).fit(t)
    top = likelihood(*fit.params_, fit.tail_probability_)
    for limit in inference.profile_interval(fit, t, quantile=0.98):

        def held(p, limit=limit):
            return likelihood(p[0], (limit - 1) / stats.genpareto.isf(0.02 / p[1], p[0]), p[1])

        assert top - held(argmax(held, [0.01, 0.5])) == pytest.approx(DROP, abs=1e-5)
    with pytest.raises(ValueError, match="below the threshold"):
        inference.profile_interval(fit, t, quantile=0.2)


def test_profiles_end_at_the_range_of_the_shape():
    lengths = GeneralizedPareto(0.6).rvs(25, 1)
    y = {"duration": np.append(lengths, 0.0), "censoring": ["nc"] * 25 + ["dc"]}
    lower, upper = inference.profile_interval(sw.WindowGPDTail(0.0), y, parameter="shape")
    assert -1 < lower < 0.6
    assert upper == 1


def test_large_samples_make_profile_and_wald_agree():
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(5, 2, 3000)})
    y, at = Weibull(1.4, np.exp(0.2 * X.x)).rvs(random_state=1), pd.DataFrame({"x": [6.0]})
    fit = sw.WindowWeibull().fit(X, y)
    for name in fit.params_.index:
        assert_allclose(
            inference.profile_interval(fit, X, y, parameter=name),
            fit.summary().loc[name, "lower":],
            rtol=1e-3,
        )
    band = inference.quantile_band(fit, at, q=0.9)
    assert_allclose(
        inference.profile_interval(fit, X, y, quantile=0.9, at=at), band.iloc[0, 1:], rtol=1e-3
    )


def test_a_profile_warns_of_dependence():
    y = make_windows(Weibull(1.4), n_windows=100, length=12, dependence=0.9, random_state=0)
    with pytest.warns(sw.DoubtfulFitWarning, match="too narrow"):
        limits = inference.profile_interval(sw.WindowWeibull(), y, parameter="scale")
    assert_allclose(limits, sw.WindowWeibull().fit(y).summary().loc["scale", "lower":], rtol=0.01)


def test_bands_equal_the_numerical_delta_method(windows):
    fit = sw.WindowGamma().fit(windows)

    def limits(function):
        slope = jacobian(function, fit.params_.to_numpy())
        return function(fit.params_.to_numpy()) + stats.norm.ppf([0.5, 0.05, 0.95]) * np.sqrt(
            slope @ fit.covariance_ @ slope
        )

    band = inference.survival_band(fit, times=[3, 0], confidence=0.9)
    assert_allclose(
        band.loc[3],
        np.exp(-np.exp(-limits(lambda p: -np.log(-stats.gamma.logsf(3, p[0], scale=p[1]))))),
    )
    assert band.loc[0].tolist() == [1, 1, 1]
    band = inference.quantile_band(fit, q=0.9, confidence=0.9)
    assert_allclose(
        band.loc[0.9], np.exp(limits(lambda p: np.log(stats.gamma.ppf(0.9, p[0], scale=p[1]))))
    )


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_bands_of_the_tail_cover_in_body_and_tail():
    dist, covered = UniformPareto(0.1), []
    for seed in range(200):
        fit = sw.WindowGPDTail(1.0).fit(
            make_windows(dist, Exponential(3), n_windows=500, random_state=seed)
        )
        survival = inference.survival_band(fit, times=[0.5, 4])
        quantile = inference.quantile_band(fit, q=[0.3, 0.98])
        band = pd.concat([survival, quantile])
        truth = np.append(dist.sf([0.5, 4]), dist.ppf([0.3, 0.98]))
        covered.append(((band.lower <= truth) & (truth <= band.upper)).to_numpy())
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


def drifting(seed, scale):
    y, other = (
        make_windows(Weibull(1.4, s), n_windows=300, length=4, random_state=[seed, i])
        for i, s in enumerate((2, scale))
    )
    return pd.concat([y[y.start > 0], other[other.start == 0]])


def test_stationarity_test_holds_its_size_and_has_power():
    size, power = (
        np.mean(
            [
                inference.stationarity_test(sw.WindowWeibull(), drifting(s, scale)).pvalue < 0.05
                for s in range(n)
            ]
        )
        for scale, n in ((2, 200), (3, 20))
    )
    assert 0.02 <= size <= 0.09
    assert power >= 0.9


def test_stationarity_test_of_a_tail_by_hand():
    y = from_durations([0.5, 2, 4, 7, 9], ["nc", "nc", "nc", "lc", "dc"])
    found = inference.stationarity_test(sw.WindowGPDTail(1.0, shape=0), y)
    assert_allclose(found.estimates.loc["scale"], [6, 14, 2])
    assert_allclose(found.statistic, 2 * (3 * np.log(6) - np.log(14) - 2 * np.log(2)))


def test_renewal_test():
    def pvalue(seed, scale):
        return inference.renewal_test(drifting(seed, scale), n_resamples=19, random_state=0).pvalue

    assert np.median([pvalue(seed, 2) for seed in range(5)]) > 0.15
    assert pvalue(0, 4) == 0.05


def test_the_mean_band_equals_the_numerical_delta_method(windows):
    X = pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(windows))})
    fit = sw.WindowWeibull(covariance="sandwich").fit(X, windows)
    at = pd.DataFrame({"x": [2.0]}, ["a"])

    def log_mean(p):
        return np.log(stats.weibull_min.mean(p[0], scale=p[1])) + 2 * p[2]

    slope = jacobian(log_mean, fit.params_.to_numpy())
    reach = stats.norm.ppf([0.5, 0.05, 0.95]) * np.sqrt(slope @ fit.covariance_ @ slope)
    band = inference.mean_band(fit, at, confidence=0.9)
    assert_allclose(band.loc["a"], np.exp(log_mean(fit.params_.to_numpy()) + reach))


def test_an_unknown_mean_has_no_band():
    fit = sw.WindowKaplanMeier().fit(from_durations([1, 2, 3], ["nc", "nc", "rc"]))
    with pytest.warns(sw.DoubtfulFitWarning, match="do not reach"):
        assert inference.mean_band(fit).isna().all(axis=None)
    assert inference.quantile_band(fit, q=0.5).estimate.item() == 2


@pytest.mark.parametrize("shape", [-0.2, 0.0, 0.3])
def test_the_tails_bands_are_its_profile(shape):
    t = UniformPareto(shape).rvs(300, 1)
    X, at = np.random.default_rng(0).normal(size=(300, 1)), np.array([[1.0]])
    for data, row in ((t,), None), ((X, t), at):
        fit = sw.WindowGPDTail(1.0).fit(*data)
        band = inference.quantile_band(fit, row, q=[0.9, 0.999])
        for (_, (_, *limits)), q in zip(band.iterrows(), [0.9, 0.999], strict=True):
            assert_allclose(
                limits, inference.profile_interval(fit, *data, quantile=q, at=row), 0.015
            )
        # The two bands are one region.
        assert_allclose(inference.survival_band(fit, row, times=limits[1]).upper, 0.001, rtol=0.02)


def test_the_tails_errors_include_what_clusters_share_between_body_and_excesses():
    rng = np.random.default_rng(0)
    scales = np.repeat(rng.lognormal(0, 0.5, 120), 30)
    y = from_durations(Weibull(1.4, scales).rvs(None, rng), window=np.arange(3600) // 30)

    def curves(fit):
        return [-fit.distribution_.logsf(3.0), fit.distribution_.logmean()]

    fit = sw.WindowGPDTail(1.5).fit(y)
    moves = [curves(sw.WindowGPDTail(1.5).fit(y[y.window != w])) for w in range(120)]
    band = inference.mean_band(fit).iloc[0]
    errors = [
        fit.predict_cumulative_hazard(None, 3.0, return_std=True)[1].item(),
        np.log(band.upper / band.lower) / 4,
    ]
    assert_allclose(errors, np.std(moves, axis=0) * np.sqrt(120), rtol=0.08)


def test_a_profile_under_survey_weights_is_as_wide_as_the_robust_limits():
    y = from_durations(Weibull(1.4).rvs(2000, 0), survey_weight=np.tile([1, 1, 1, 20], 500))
    limits = inference.profile_interval(sw.WindowWeibull(), y, parameter="shape")
    assert_allclose(limits, sw.WindowWeibull().fit(y).summary().loc["shape", "lower":], rtol=2e-3)


def test_stationarity_test_allows_for_survey_weights():
    def pvalue(seed):
        y = drifting(seed, 2)
        weight = np.where(np.random.default_rng(seed).uniform(size=len(y)) < 0.8, 1, 20)
        return inference.stationarity_test(
            sw.WindowWeibull(), y.assign(survey_weight=weight)
        ).pvalue

    assert np.mean([pvalue(seed) < 0.05 for seed in range(60)]) <= 0.12
