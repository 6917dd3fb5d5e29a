"""Trends in onsets and recall errors: each row's likelihood, its derivatives, and the messages."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window.distributions import LogLogistic, LogNormal, Weibull
from sklearn_window.inference import bootstrap, mean_band, profile_interval
from sklearn_window.intervals._table import read_table
from sklearn_window.model_selection import compare_models
from tests.oracles import jacobian, likelihood_of
from tests.processes import observe

TRUTH = stats.weibull_min(1.4, scale=3)
ROWS = pd.DataFrame(
    [
        (2, "lc", np.nan, np.nan),
        (2, "dc", np.nan, np.nan),
        (2, "lc", np.nan, 4),
        (2, "lc", 1, np.nan),
        (2, "dc", 1, np.nan),
        (2, "nc", 0, np.nan),
        (2, "rc", 0, np.nan),
    ],
    columns=["duration", "censoring", "age", "duration_upper"],
)


def quad(function, low=0, high=np.inf):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-11)[0]


def ours(dist, rows, rate=0.0, period=None):
    sampling = sampling_model(period, Onsets(rate))
    return np.exp(sampling.row_log_likelihoods(dist, sampling.admitted(read_table(rows))))


@pytest.mark.parametrize(
    ("dist", "truth", "r"),
    [
        (Weibull(1.4, 3), TRUTH, 0.4),
        (Weibull(1.4, np.full(7, 3.0)), TRUTH, -0.3),
        (LogLogistic(0.8, np.full(7, 2.0)), stats.fisk(0.8, scale=2), 0.05),  # It has no mean.
    ],
    ids=["rising", "falling", "heavy"],
)
def test_rows_under_a_trend_equal_quadrature(dist, truth, r):
    def older(curve, d):
        return quad(lambda a: np.exp(-r * a) * curve(a + d), 0, 1500)

    mass, f, S = older(truth.sf, 0), truth.pdf, truth.sf
    running = [
        older(f, 2),
        older(S, 2),
        older(S, 2) - older(S, 4),
        *np.exp(-r) * np.array([f(3), S(3)]),
    ]
    assert_allclose(ours(dist, ROWS, r), [*np.divide(running, mass), f(2), S(2)], rtol=1e-7)


def test_frames_under_a_trend_equal_quadrature():
    def covers(k, age=0):  # An onset x before a frame, and k frames from that one on.
        return quad(lambda x: np.exp(-0.4 * x) * TRUTH.sf(x + k - 1), age, age + 1)

    def left(k):
        return quad(lambda x: np.exp(-0.4 * x) * TRUTH.sf(x + k - 1))

    running = [
        left(2) - left(3),
        left(2),
        left(2) - left(5),
        covers(2, 1) - covers(3, 1),
        covers(2, 1),
    ]
    started = np.array([covers(2) - covers(3), covers(2)]) / covers(1)
    assert_allclose(ours(Weibull(1.4, 3), ROWS, 0.4, 1), [*np.divide(running, left(1)), *started])


def test_the_likelihood_of_an_estimated_trend_includes_the_onsets():
    y = observe(np.random.default_rng(0), 150, trend=0.3)
    fit = sw.WindowWeibull(onset_trend="estimate").fit(y)
    r, running = fit.params_["onset_trend"], y.censoring.isin(["lc", "dc"])
    mass = quad(lambda a: np.exp(-r * a) * fit.distribution_.sf(a))
    onsets = np.where(running, mass, np.exp(r * y.start)) / (mass + np.expm1(6 * r) / r)
    known = sw.WindowWeibull(onset_trend=r).fit(y)
    assert_allclose(fit.log_likelihood_, fit.score_samples(y).sum() + np.log(onsets).sum())
    assert 0 < known.score(y) - fit.score(y) < 0.01
    in_minutes = y.assign(**{k: 60 * y[k] for k in ("duration", "start", "window_stop")})
    assert_allclose(clone(fit).fit(in_minutes).params_, fit.params_ * [1, 60, 1 / 60], rtol=1e-6)
    wald = fit.summary().loc["onset_trend", ["lower", "upper"]]
    assert_allclose(profile_interval(fit, y, parameter="onset_trend"), wald, atol=0.01)


@pytest.mark.parametrize("period", [None, 1.0, 0.02])
def test_a_recall_error_is_integrated_up_to_the_limit_of_follow_up(period):
    rows = pd.DataFrame({"censoring": ["nc", "nc", "lc", "lc"], "age": [0, 1, 1, np.nan]})
    rows = rows.assign(duration=2.7, recall_sd=0.5, start=0.0, window_stop=4.0)
    rows.loc[4] = {"censoring": "rc", "age": 0, "duration": 4, "start": 0, "window_stop": 4}
    nodes, weights = np.polynomial.legendre.leggauss(80)
    true, weights = (
        (np.arange(period, 4 - period / 2, period), 1) if period else (2 * nodes + 2, 2 * weights)
    )
    exact = rows.loc[np.repeat(range(4), len(true)), ["censoring", "age"]].assign(
        duration=np.tile(true, 4)
    )
    terms = ours(Weibull(1.4, 3), exact, period=period).reshape(4, -1)
    expected = terms @ (weights * stats.lognorm.pdf(2.7, 0.5, scale=true))
    assert_allclose(ours(Weibull(1.4, 3), rows, period=period)[:4], expected, rtol=2e-5)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"trend": 0.2, "bands": True}, {"onset_trend": "estimate", "shape_features": ["x"]}),
        ({"frames": True, "zeros": True}, {"onset_trend": "estimate", "resolution": 1}),
        (
            {"frames": True, "ages": True},
            {"onset_trend": "estimate", "resolution": 1, "alpha": 0.1},
        ),
        ({"frames": True, "zeros": True, "bands": True}, {"resolution": 1}),
        ({"recall_sd": 0.3, "ages": True}, {"onset_trend": "estimate"}),
        ({"recall_sd": 0.3, "frames": True, "delayed": True}, {"resolution": 1}),
    ],
    ids=str,
)
@pytest.mark.parametrize("trend", [0.001, 0.8])
def test_derivatives_equal_differences(cell, options, trend):
    y = observe(np.random.default_rng(1), 25, covariate=True, **cell)
    model = sw.WindowWeibull(formula="x", **options)
    objective = likelihood_of(model, y)
    point = objective.start() + 0.1
    point[objective.layout.sampling] = trend
    with np.errstate(all="ignore"):
        _, gradient, hessian = objective(point)
        numeric = jacobian(lambda p: np.append(*objective(p)[:2]), point)
    assert_allclose(gradient, numeric[:, 0], atol=2e-5)
    assert_allclose(hessian, numeric[:, 1:], atol=2e-4)


def test_any_trend_is_left_truncation_of_the_known_ages():
    y = observe(np.random.default_rng(2), 300, ages=True, trend=0.3)
    y.loc[y.index[y.age > 0][:20], "age"] = np.nan
    fit, known = sw.WindowWeibull(onset_trend="any").fit(y), y.dropna(subset="age")
    truncated = known.assign(censoring=known.censoring.replace({"lc": "nc", "dc": "rc"}))
    assert_allclose(fit.params_, sw.WindowWeibull().fit(truncated).params_)
    assert fit.counts_ == {kind: (known.censoring == kind).sum() for kind in fit.counts_}
    assert not fit.score_samples(y)[y.age.isna()].any()
    with pytest.raises(ValueError, match="any"):
        compare_models({"any": fit, "stationary": sw.WindowWeibull()}, y)


def test_a_falling_trend_needs_a_light_tail():
    y = observe(np.random.default_rng(3), 600, trend=-0.15, ages=True)
    with pytest.raises(sw.NoEstimateError, match="falls faster than"):
        sw.WindowLogNormal(onset_trend=-0.15).fit(y)
    with pytest.warns(sw.DoubtfulFitWarning, match="ended at its bound 0"):
        held = sw.WindowLogNormal(onset_trend="estimate").fit(y)
    assert held.params_["onset_trend"] == 0 < held.standard_errors_["onset_trend"]
    for option in "any", -0.15, "estimate":  # What both messages advise.
        band = mean_band(sw.WindowWeibull(onset_trend=option).fit(y)).iloc[0]
        assert band.lower < TRUTH.mean() < band.upper


def falling(shape, rate, seed=0, *, ages=False, count=400):
    """Weibull durations in windows of 1. The oldest running rows are too old for `observe`."""
    rng, grid = np.random.default_rng(seed), np.linspace(0.001, 200, 200_000)
    weight = np.exp(-rate * grid - grid**shape)
    age = rng.choice(grid, rng.poisson(count * weight.sum() / 1000), p=weight / weight.sum())
    level = rng.uniform(size=rng.poisson(count * np.expm1(rate) / rate))
    onset = np.append(-age, np.log1p(level * np.expm1(rate)) / rate)
    length = (np.maximum(-onset, 0) ** shape + rng.exponential(size=len(onset))) ** (1 / shape)
    return sw.intervals.from_spans(onset, onset + length, window_stop=1, keep_age=ages)


@pytest.mark.parametrize("ages", [False, True])
@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize(
    ("family", "shape", "rate"),
    [
        (sw.WindowExponential, 1, -0.7),
        (sw.WindowGamma, 1, -0.9),
        (sw.WindowWeibull, 1.1, -0.6),
        (sw.WindowWeibull, 1.2, -0.8),
    ],
)
def test_a_falling_trend_near_its_limit_is_fitted(family, shape, rate, estimated, ages):
    fit = family(onset_trend="estimate" if estimated else rate).fit(falling(shape, rate, ages=ages))
    truth = pd.Series({"shape": shape, "scale": 1, "onset_trend": rate})[fit.params_.index]
    assert np.all(np.abs(fit.params_ - truth) < 3 * fit.standard_errors_)
    assert fit.standard_errors_.max() < 0.1


@pytest.mark.parametrize(
    "dist", [Weibull(0.997, 1), Weibull(1, 3.1), LogNormal(0.05, 1), Weibull(0.997, np.ones(2))]
)
def test_running_rows_are_impossible_if_infinitely_many_would_be_running(dist):
    assert not ours(dist, ROWS.iloc[[0, 3]], -0.33).any()


@pytest.mark.parametrize("option", [-0.6, "estimate"])
def test_a_weibull_shape_is_held_at_one_under_a_falling_trend(option):
    y = falling(0.96, -0.6)
    with pytest.warns(sw.DoubtfulFitWarning, match="heaviest tail"):
        held = sw.WindowWeibull(onset_trend=option).fit(y)
    exponential = sw.WindowExponential(onset_trend=option).fit(y)
    assert_allclose(held.params_, [1, *exponential.params_], rtol=1e-3)
    assert held.standard_errors_["shape"] > 0.02
    for advised in sw.WindowGamma(onset_trend=option), sw.WindowWeibull(onset_trend="any"):
        assert advised.fit(y).predict() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("model", "shape"),
    [(sw.WindowExponential(onset_trend=-1.5), 1), (sw.WindowWeibull(onset_trend=-0.1), 0.6)],
)
def test_a_falling_trend_that_the_data_rule_out_is_refused(model, shape):
    with pytest.raises(sw.NoEstimateError, match="falls faster than"):
        model.fit(falling(shape, -1e-6))


def test_a_power_tail_has_no_standard_errors_at_the_bound():
    with pytest.warns(sw.DoubtfulFitWarning, match="ended at its bound 0"):
        held = sw.WindowLogLogistic(onset_trend="estimate").fit(falling(1.3, -1.0))
    assert held.params_["onset_trend"] == 0 and np.isinf(held.standard_errors_).all()


def test_old_running_rows_are_simulated_near_the_limit():
    age, _ = Onsets(-0.99).draw_running(Weibull(1, 1), 20_000, np.random.default_rng(0))
    assert stats.kstest(age, stats.expon(scale=100).cdf).pvalue > 0.01


@pytest.mark.parametrize("frames", [False, True])
def test_bands_are_simulated_under_an_estimated_trend(frames):
    y = observe(np.random.default_rng(8), 1500, trend=0.2, bands=True, frames=frames)
    fit = sw.WindowWeibull(onset_trend="estimate", resolution=1 if frames else "exact").fit(y)
    drawn = fit._simulate(fit._read(y, None), np.random.default_rng(0))
    lower, upper, start = (v[drawn.ended] for v in (drawn.duration, drawn.upper, drawn.start))
    assert set(lower) <= {0, 1 * frames, 2, 4}
    assert_allclose(np.fmax(lower, upper) + frames, np.minimum(lower // 2 * 2 + 2, 6 - start))
    found = bootstrap(fit, y, kind="parametric", n_resamples=10, random_state=0).replicates
    assert np.all(np.abs(found.mean() - fit.params_) < fit.standard_errors_)


@pytest.mark.parametrize("kind", ["lc", "nc"])
def test_a_report_may_be_shorter_than_half_a_frame(kind):
    y = observe(np.random.default_rng(9), 200, frames=True, recall_sd=0.3)
    row, fits = y.duration[y.censoring == kind].idxmin(), []
    for report in 0.49, 0.51:
        y.loc[row, "duration"] = report
        fits.append(sw.WindowWeibull(resolution=1).fit(y).params_)
    assert_allclose(*fits, rtol=1e-3)


@pytest.mark.parametrize("marks", [{}, {"event_period": 1.0}], ids=["frames", "events"])
def test_a_tiny_recall_error_leaves_a_delayed_count_as_it_is(marks):
    rows = pd.DataFrame({"duration": [2.0], "censoring": "nc", "age": 3.0, **marks})
    sampling, dist = sampling_model(1.0), Weibull(1.4, 3)
    exact, recalled = (
        sampling.row_log_likelihoods(dist, sampling.admitted(read_table(y, resolution=1)))
        for y in (rows, rows.assign(recall_sd=0.01))
    )
    assert_allclose(recalled, exact + stats.lognorm.logpdf(2, 0.01, scale=2))


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowGamma,
        lambda **options: sw.WindowPhaseType(2, n_starts=2, **options),
        lambda **options: sw.WindowMixture([sw.WindowWeibull()] * 2, n_starts=2, **options),
    ],
    ids=["gamma", "phases", "mixture"],
)
@pytest.mark.filterwarnings("ignore:Component . of 2 is")
def test_every_strategy_estimates_a_trend(model):
    y = observe(np.random.default_rng(4), 1000, trend=0.3)
    fit = model(onset_trend="estimate").fit(y)
    assert_allclose([fit.params_["onset_trend"], *fit.predict()], [0.3, TRUTH.mean()], rtol=0.15)


def test_the_block_bootstrap_of_a_trend_matches_its_standard_errors():
    y = observe(np.random.default_rng(5), 400, trend=0.3)
    model = sw.WindowWeibull(onset_trend="estimate")
    found = bootstrap(model, y, n_resamples=80, random_state=0).replicates
    assert_allclose(found.std(), model.fit(y).standard_errors_, rtol=0.35)


Y = observe(np.random.default_rng(6), 100)
RECALLED = observe(np.random.default_rng(6), 100, recall_sd=0.2)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (sw.WindowWeibull(onset_trend="rising"), Y, "onset_trend='rising' is not valid"),
        (sw.WindowWeibull(onset_trend=np.nan), Y, "onset_trend=nan is not valid"),
        (sw.WindowWeibull(onset_trend="estimate"), Y.drop(columns="window_start"), "window_start"),
        (sw.WindowWeibull(onset_trend="estimate"), Y[Y.start > 0], "no running rows"),
        (sw.WindowWeibull(onset_trend="estimate", intervals="first"), Y, "intervals='first'"),
        (
            sw.WindowWeibull(onset_trend="estimate"),
            observe(np.random.default_rng(6), 100, delayed=True),
            "entered late",
        ),
        (sw.WindowWeibull(onset_trend="any"), Y[Y.start == 0], "Give the table a column 'age'"),
        (sw.WindowPoisson(onset_trend=0.1), [1, 2, 4], "counts steps"),
        (sw.WindowWeibull(), RECALLED.drop(columns="window_stop"), "limit of follow-up"),
        (sw.WindowWeibull(), RECALLED.assign(recall_sd=0.2), "Only a row that ended"),
        (sw.WindowKaplanMeier(), RECALLED, "cannot allow for the errors"),
        (sw.WindowGPDTail(), RECALLED.drop(columns="window_stop"), "cannot allow for the errors"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_the_table_cannot_support(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(y)


def test_recall_errors_need_no_follow_up_if_nothing_was_cut():
    durations = np.random.default_rng(7).lognormal(1, 0.5, 200)
    y = pd.DataFrame({"duration": durations, "censoring": "nc", "recall_sd": 0.3})
    expected = np.sqrt(np.log(durations).var() - 0.3**2), np.exp(np.log(durations).mean())
    assert_allclose(sw.WindowLogNormal().fit(y).params_, expected, rtol=1e-6)
