"""`WindowSpline` against known truths and other estimators, with each of its options."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import CoxPHFitter
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy.integrate import simpson
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import DoubtfulFitWarning, WindowSpline, datasets, inference, intervals
from sklearn_window.distributions import LogLogistic, LogNormal, Mixture, SplineHazard, Weibull
from tests.processes import observe

TRUTH = LogLogistic(2.5, 0.76)
HUMPS = Mixture([LogNormal(0.3, 0.35), LogNormal(0.25, 1.9)], [0.6, 0.4])


def windows(truth=TRUTH, count=400, length=2.0, seed=0, **options):
    return datasets.make_windows(
        truth, n_windows=count, length=length, random_state=seed, **options
    )


def assert_near(band, true, slack=1.6):
    """Within about three standard errors."""
    half = (band["upper"] - band["lower"]) / 2
    assert np.all(np.abs(band["estimate"] - true) < slack * half), (band, true)


def assert_recovers(fit, truth=TRUTH):
    times = truth.isf([0.8, 0.5, 0.3])
    assert_near(inference.survival_band(fit, times=times), [0.8, 0.5, 0.3])


@pytest.fixture(scope="module")
def y():
    return windows()


@pytest.fixture(scope="module")
def fit(y):
    return WindowSpline().fit(y)


def test_it_follows_two_humps():
    fit = WindowSpline().fit(windows(HUMPS, 1000, 4.0))
    assert_recovers(fit, HUMPS)
    assert_near(inference.mean_band(fit), HUMPS.mean())
    assert fit.effective_df_ > 7
    assert_allclose(fit.aic_, 2 * fit.effective_df_ - 2 * fit.log_likelihood_)


def test_heavy_smoothing_gives_the_weibull():
    x = np.random.default_rng(0).normal(size=(300, 1))
    y = Weibull(1.5 * np.exp(0.2 * x[:, 0]), np.exp(0.5 * x[:, 0])).rvs(random_state=1)
    for shaped in None, [0]:
        known = sw.WindowWeibull(shape_features=shaped).fit(x, y)
        ours = WindowSpline(smoothing=1e9, shape_features=shaped).fit(x, y)
        assert_allclose(ours.log_likelihood_, known.log_likelihood_, atol=0.02)
        assert_allclose(ours.params_[1:], known.params_[2:], atol=2e-3)
        assert_allclose(ours.standard_errors_.iloc[-1], known.standard_errors_.iloc[-1], rtol=0.01)


def test_a_narrow_distribution_gets_no_early_mass():
    times = Weibull(100).rvs(100, 0)
    assert_allclose(WindowSpline().fit(times).distribution_.std(), times.std(), rtol=0.1)


def test_unit_order_and_counts_do_not_matter(y, fit):
    columns = y[["duration", "censoring", "window"]]
    other = WindowSpline().fit(columns.assign(duration=3.6e6 * y.duration)[::-1])
    assert_allclose(other.summary(), 3.6e6 * fit.summary(), rtol=1e-6)
    assert_allclose(other.smoothing_, fit.smoothing_, rtol=1e-6)
    rows, counts = y[["duration", "censoring"]], 1 + np.arange(len(y)) % 3
    repeated = WindowSpline().fit(rows.iloc[np.repeat(np.arange(len(y)), counts)])
    assert_allclose(WindowSpline().fit(rows, None, counts).summary(), repeated.summary(), rtol=1e-4)


def test_the_chosen_smoothing_can_be_given(y, fit):
    assert_allclose(
        WindowSpline(smoothing=fit.smoothing_).fit(y).summary(), fit.summary(), rtol=1e-4
    )


def test_the_mean_does_not_depend_on_the_tail():
    """Two truths agree up to the end of the window, and differ tenfold in what lies beyond."""
    for far in 5.0, 50.0:
        truth = Mixture([Weibull(1.5, 0.5), Weibull(5, far)], [0.95, 0.05])
        fit = WindowSpline().fit(windows(truth, 4000, 1.0))
        assert fit.horizon_ == pytest.approx(1.0)
        assert_near(inference.mean_band(fit), truth.mean())


def test_extrapolation_warns_and_the_advice_helps(y, fit):
    with pytest.warns(DoubtfulFitWarning, match="beyond the horizon of 2"):
        inference.survival_band(fit, times=[1.0, 2.5])
    with pytest.warns(DoubtfulFitWarning, match="beyond the horizon"):
        inference.quantile_band(fit, q=0.99)
    started = WindowSpline().fit(y[y.censoring.isin(["nc", "rc"])])
    with pytest.warns(DoubtfulFitWarning, match="of the mean lies beyond"):
        inference.mean_band(started)
    assert_near(inference.quantile_band(started, q=0.5), TRUTH.ppf(0.5))
    assert_near(inference.mean_band(WindowSpline().fit(Weibull(2).rvs(200, 0))), Weibull(2).mean())
    with pytest.warns(DoubtfulFitWarning, match="beyond the horizon"):
        WindowSpline().fit(windows(length=0.4)).summary()


@pytest.mark.filterwarnings("ignore:Starting with pandas version 4")  # From within lifelines.
def test_proportional_hazards_are_close_to_cox():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=600), "b": rng.integers(2, size=600)})
    whole = HUMPS.isf(rng.uniform(size=600) ** np.exp(-X.to_numpy() @ [0.5, -0.7]))
    limit = rng.uniform(0, 4, 600)
    y = intervals.from_durations(np.minimum(whole, limit), np.where(whole < limit, "nc", "rc"))
    fit = WindowSpline("hazard").fit(X, y)
    cox = CoxPHFitter().fit(X.assign(t=y.duration, e=whole < limit), "t", "e")
    assert np.all(np.abs(fit.coef_ - cox.params_) < 0.2 * cox.standard_errors_)
    assert_allclose(fit.standard_errors_[["a", "b"]], cox.standard_errors_, rtol=0.03)
    assert "Hazard ratios" in str(sw.report(fit))


def test_proportional_hazards_under_length_bias():
    x = np.random.default_rng(0).normal(size=(1000, 1))
    truth = SplineHazard([0.05, 0.5, 3], [0.5, -1, 1], hazard_ratio=np.exp(0.6 * x[:, 0]))
    y = windows(truth, 1000)
    y = y[y.censoring.isin(["lc", "dc"])]
    assert_near(WindowSpline("hazard").fit(x[y.window], y).summary().loc["x0"], 0.6)


def test_hazard_ratios_that_rest_on_the_tail_warn_and_the_advice_helps():
    x = np.random.default_rng(0).normal(size=(4000, 1))
    truth = SplineHazard([0.05, 0.5, 3], [0.5, -0.5, 1], hazard_ratio=np.exp(0.5 * x[:, 0]))
    y = windows(truth, 4000, 0.5)
    with pytest.warns(DoubtfulFitWarning, match="hazard ratios depend on.*onset_trend='any'"):
        WindowSpline("hazard").fit(x[y.window], y)
    fit = WindowSpline("hazard", onset_trend="any").fit(x[y.window], y)
    with pytest.warns(sw.DoubtfulFitWarning, match="left out 4,000 of"):
        assert_near(fit.summary().loc["x0"], 0.5)


def test_the_smoothness_does_not_chase_copies_or_weights(y):
    rows = y[["duration", "censoring"]].assign(window=np.arange(len(y)))
    single, copied = (WindowSpline().fit(pd.concat([rows] * k, ignore_index=True)) for k in (1, 8))
    assert_allclose(copied.smoothing_, 8 * single.smoothing_, rtol=0.25)
    assert_allclose(copied.summary(), single.summary(), rtol=0.05)
    weight = np.random.default_rng(0).lognormal(0, 1, len(y))
    weighted = WindowSpline().fit(rows, None, weight)
    assert weighted.effective_df_ < single.effective_df_ + 0.5
    assert_recovers(weighted)


@pytest.mark.parametrize("seed", range(3))
def test_copies_within_a_cluster_leave_the_allowance_for_smoothing_bias(seed):
    """They add no information. The penalty matters most in the tails, so those are compared."""
    lengths = sw.distributions.LogLogistic(2.5).rvs(300, seed)
    rows = sw.intervals.from_durations(lengths).assign(window=np.arange(300))
    times = np.quantile(lengths, [0.01, 0.1, 0.5, 0.9, 0.99])
    single, copied = (
        WindowSpline(covariance="sandwich")
        .fit(rows.loc[rows.index.repeat(k)])
        .predict_cumulative_hazard(times=times, return_std=True)[1]
        for k in (1, 10)
    )
    assert_allclose(copied, single, rtol=0.035)


@pytest.mark.parametrize("resolution", ["exact", 0.25])
@pytest.mark.parametrize("heaped", [False, True])
def test_ties_are_not_chased(resolution, heaped):
    rng = np.random.default_rng(0)
    times = np.maximum(np.floor(Weibull(1.5, 3).rvs(5000, rng) * 4 + rng.uniform(size=5000)), 1) / 4
    times = np.where(heaped & (rng.uniform(size=5000) < 0.4), np.maximum(times.round(), 1), times)
    fit = WindowSpline(resolution=resolution).fit(times)
    grid = np.arange(1.0, 7.0, 0.05)
    assert np.abs(np.log(fit.distribution_.pdf(grid) / Weibull(1.5, 3).pdf(grid))).max() < 0.4


def test_frames_and_interval_censoring():
    rng = np.random.default_rng(0)
    whole = TRUTH.rvs(1500, rng)
    frames = np.floor(whole / 0.25 + rng.uniform(size=1500))
    assert_recovers(WindowSpline(resolution=0.25).fit(0.25 * frames[frames > 0]))
    low = np.floor(whole / 0.3) * 0.3
    bands = pd.DataFrame({"duration": low, "duration_upper": low + 0.3, "censoring": "nc"})
    assert_recovers(WindowSpline().fit(bands))


@pytest.mark.parametrize("keep_age", [False, True])
def test_stays_by_date_of_which_most_are_zero(keep_age):
    rng, truth = np.random.default_rng(0), LogNormal(0.8, 0.25)
    start = rng.uniform(-30, 10, 12_000)
    dates = np.floor([start, start + truth.rvs(12_000, rng)])
    y = intervals.from_spans(*dates, window_stop=9, period=1, drop_outside=True, keep_age=keep_age)
    assert np.mean(y.duration == 0) > 0.6
    fit, times = WindowSpline(resolution=1).fit(y), [1.5, 2, 3]
    for early in 0.5, 1:
        with pytest.warns(DoubtfulFitWarning, match="too coarse.*Report times from 1.5 on"):
            inference.survival_band(fit, times=[early, 2])
    assert_near(inference.survival_band(fit, times=times), truth.sf(times))
    assert_near(inference.mean_band(fit), truth.mean())


def test_wide_censoring_intervals_do_not_force_a_weibull():
    truth = LogLogistic(2.5, 0.6)
    low = np.floor(truth.rvs(5000, 0))  # Nearly 80% end in the first.
    fit = WindowSpline().fit(
        pd.DataFrame({"duration": low, "duration_upper": low + 1, "censoring": "nc"})
    )
    with pytest.warns(DoubtfulFitWarning, match="value at 0.5 .*Report times from 1 on"):
        inference.survival_band(fit, times=0.5)
    with pytest.warns(DoubtfulFitWarning, match="too coarse"):
        fit.summary()  # The median.
    assert_near(inference.survival_band(fit, times=[0, 1, 2, 3])[1:], truth.sf([1, 2, 3]))


def test_a_narrow_distribution_in_few_frames_keeps_its_tails():
    rng, truth = np.random.default_rng(0), LogLogistic(8, 3)
    frames = np.floor(truth.rvs(3000, rng) + rng.uniform(size=3000))
    fit, levels = WindowSpline(resolution=1).fit(frames[frames > 0]), [0.98, 0.9, 0.75, 0.25, 0.02]
    assert_near(inference.survival_band(fit, times=truth.isf(levels)), levels)
    inference.survival_band(fit, times=0.5)  # Hardly any interval ends so early, so it is quiet.


def test_only_covariates_with_many_short_durations_get_the_warning_of_coarse_times():
    rng, x = np.random.default_rng(0), np.repeat([0.0, 1.0], 1000)[:, None]
    low = np.floor(LogNormal(0.5, 20 ** x[:, 0]).rvs(random_state=rng))
    y = pd.DataFrame({"duration": low, "duration_upper": low + 1, "censoring": "nc"})
    fit = WindowSpline().fit(x, y)
    assert inference.survival_band(fit, [[1.0]], times=0.5)["lower"].min() > 0.99
    with pytest.warns(DoubtfulFitWarning, match="too coarse"):
        inference.survival_band(fit, [[1.0], [0.0]], times=[0.5, 3, 4])


def test_recall_errors():
    rng = np.random.default_rng(0)
    reported = TRUTH.rvs(150, rng) * rng.lognormal(0, 0.4, 150)
    y = pd.DataFrame({"duration": reported, "censoring": "nc", "recall_sd": 0.4})
    fit = WindowSpline().fit(y)
    assert_recovers(fit)
    assert fit.distribution_.ppf(0.1) > WindowSpline().fit(reported).distribution_.ppf(0.1)


@pytest.mark.parametrize("onset_trend", [0.6, "estimate", "any"])
def test_trends_in_onsets(onset_trend):
    rng = np.random.default_rng(0)
    onset = 1.5 - rng.exponential(1 / 0.6, 1200)
    end = onset + TRUTH.rvs(1200, rng)
    onset, end = onset[end > 0], end[end > 0]
    start, stop = np.maximum(onset, 0), np.minimum(end, 1.5)
    kind = np.array(["nc", "rc", "lc", "dc"])[2 * (onset < 0) + (end > 1.5)]
    y = pd.DataFrame({"duration": stop - start, "censoring": kind, "start": start, "stop": stop})
    y = y.assign(window=np.arange(len(y)), window_start=0.0, window_stop=1.5)
    fit = WindowSpline(onset_trend=onset_trend).fit(y)
    assert_recovers(fit)
    if onset_trend == "estimate":
        assert_near(fit.summary().loc["onset_trend"], 0.6)


@pytest.mark.parametrize("covariates", ["scale", "hazard"])
@pytest.mark.parametrize("spread", [0.0, 0.1])
def test_a_trend_with_covariates_converges_to_the_likelihood_by_quadrature(covariates, spread):
    """A fixed rule across the knots is too rough for Newton's method to end."""
    rng = np.random.default_rng(0)
    y = observe(rng, 300, covariate=True, trend=0.2)
    y["x"] += rng.normal(0, spread, len(y))
    fit = WindowSpline(covariates, onset_trend=0.2, formula="x").fit(y)
    assert fit.converged_
    age = np.expm1(np.linspace(0, 5, 1501))[:, None]
    running = y.censoring.isin(["lc", "dc"])
    rows, discount = y[running], np.exp(-0.2 * age)
    dist, t = fit.predict_distribution(rows), age + rows.duration.to_numpy()
    curves = np.where(rows.censoring == "lc", dist.pdf(t), dist.sf(t)), dist.sf(age)
    seen, mean = (simpson(discount * curve, x=age[:, 0], axis=0) for curve in curves)
    total = np.log(seen / mean).sum() + fit.score_samples(y[~running]).sum()
    assert_allclose(fit.log_likelihood_, total, atol=2e-3)


def test_formula_pickle_search_and_plot():
    x = np.random.default_rng(0).integers(2, size=200)
    y = windows(LogLogistic(2.5, np.exp(0.5 * x)), 200)
    y["road"] = np.array(["city", "rural"])[x[y.window]]
    fit = pickle.loads(pickle.dumps(WindowSpline(formula="road").fit(y)))
    assert_near(fit.summary().iloc[1], 0.5)
    assert_allclose(
        np.log(fit.predict(pd.DataFrame({"road": ["city", "rural"]}))) @ [-1, 1], fit.coef_
    )
    search = GridSearchCV(WindowSpline(), {"smoothing": [1.0, 1e8]}, cv=2).fit(y)
    assert search.best_params_ == {"smoothing": 1.0}
    sw.plotting.FitDisplay.from_estimator(search.best_estimator_, y)
    plt.close("all")


@pytest.mark.parametrize("kind", ["block", "parametric"])
def test_bootstrap(y, fit, kind):
    found = inference.bootstrap(WindowSpline(), y, n_resamples=20, kind=kind, random_state=0)
    assert_allclose(found.summary()["se"], fit.standard_errors_, rtol=0.5)


def test_profiles_agree_with_wald_intervals(y, fit):
    found = inference.profile_interval(WindowSpline(), y, parameter="median")
    assert_allclose(found, fit.summary().loc["median", ["lower", "upper"]], rtol=0.015)
    found = inference.profile_interval(WindowSpline("hazard"), y, quantile=0.8)
    assert_allclose(found, inference.quantile_band(fit, q=0.8).iloc[0, 1:], rtol=0.03)


def test_random_effects():
    effect = np.repeat(np.random.default_rng(0).normal(0, 0.4, 30), 8)
    y = windows(LogLogistic(4, np.exp(effect)), 240, 4.0)
    table = sw.WindowMixedEffects(WindowSpline()).fit(y.assign(subject=y.window // 8)).summary()
    assert_near(table, [1.0, 0.4])


def test_alternating_states():
    y = windows(count=1000, length=4.0, seed=1, other=Weibull(2), both_states=True)
    table = sw.WindowAlternating(WindowSpline()).fit(y).summary()
    assert_near(table.loc[["0:median", "1:median"]], [TRUTH.ppf(0.5), Weibull(2).ppf(0.5)])


@pytest.mark.parametrize("seed", range(8))
def test_thirty_rows(seed):
    truth = [TRUTH, HUMPS, Weibull(0.5), Weibull(8)][seed % 4]
    fit = WindowSpline().fit(windows(truth, 10, 2 * truth.mean(), seed))
    assert fit.converged_
    assert_near(inference.mean_band(fit), truth.mean(), slack=2.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": "odds"}, "covariates"),
        ({"smoothing": "gcv"}, "'auto' or a positive number"),
        ({"smoothing": 0}, "smoothing=0"),
    ],
)
def test_bad_options_are_refused(y, options, message):
    with pytest.raises(ValueError, match=message):
        WindowSpline(**options).fit(y)


def test_data_without_an_estimate_are_refused():
    with pytest.raises(sw.NoEstimateError, match="same length"):
        WindowSpline().fit(np.ones(20))
    y = intervals.from_durations(np.arange(1.0, 21), ["nc"] * 10 + ["rc"] * 10)
    with pytest.raises(sw.NoEstimateError, match="no finite estimate"):
        WindowSpline().fit(np.arange(20)[:, None] >= 10, y)


def test_covariates_that_give_the_durations_exactly_warn():
    x = np.arange(6.0)[:, None]
    with pytest.warns(DoubtfulFitWarning, match="no finite estimate of the shape"):
        fit = WindowSpline().fit(x, np.exp(x[:, 0]))
    assert_allclose(fit.predict(x), np.exp(x[:, 0]), rtol=0.01)
    assert not fit.converged_
    assert np.isinf(fit.standard_errors_).all()


def test_unseen_short_durations_warn_and_leave_the_hazard_right():
    times = np.random.default_rng(0).uniform(size=1000) ** (-1 / 1.5)
    times = np.where(np.arange(1000) % 4, times, 1 + (times - 1) / 30)
    y = intervals.from_durations(times - 1, age=np.ones(1000))
    with pytest.warns(DoubtfulFitWarning, match="how many intervals are short"):
        fit = WindowSpline().fit(y)
    assert_allclose(fit.distribution_.remaining(2.0).sf(2.0), 2**-1.5, atol=0.07)


def test_a_band_warns_if_every_row_entered_late():
    times = Weibull(2).rvs(1000, 0, age=0.6)
    fit = WindowSpline().fit(intervals.from_durations(times - 0.6, age=np.full(1000, 0.6)))
    with pytest.warns(DoubtfulFitWarning, match="before the age 0.6"):
        inference.quantile_band(fit, q=0.5)
    assert_allclose(fit.distribution_.remaining(0.6).sf(0.4), np.exp(0.36 - 1), atol=0.04)


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
@pytest.mark.filterwarnings("ignore:Starting with pandas version 4")  # From within lifelines.
def test_breast_cancer_against_cox(real_data):
    data = pd.read_csv(real_data / "breast_cancer.csv")
    X = pd.get_dummies(data["group"], drop_first=True, dtype=float)
    y = intervals.from_durations(data["rectime"], np.where(data["censrec"], "nc", "rc"))
    cox = CoxPHFitter().fit(X.assign(t=data["rectime"], e=data["censrec"]), "t", "e")
    assert_allclose(WindowSpline("hazard").fit(X, y).coef_, cox.params_, atol=0.015)


def test_large_clusters_give_the_same_covariance_as_their_rows_one_by_one(monkeypatch):
    rng, subject = np.random.default_rng(0), np.arange(6).repeat(600)
    x = rng.normal(size=len(subject))
    y = intervals.from_durations(rng.lognormal(rng.normal(0, 0.4, 6)[subject] + x), subject=subject)
    summed = WindowSpline().fit(x[:, None], y).standard_errors_
    monkeypatch.setattr("sklearn_window._engine.families.summed_derivatives._LARGE", np.inf)
    assert_allclose(WindowSpline().fit(x[:, None], y).standard_errors_, summed, rtol=1e-6)
