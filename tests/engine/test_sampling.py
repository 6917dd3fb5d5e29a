"""The features of the sampling model in combination, against a raw process with a known truth."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sklearn_window as sw
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.waiting import WaitingTimes
from sklearn_window.distributions import Weibull
from sklearn_window.inference import bootstrap
from sklearn_window.intervals._table import read_table
from tests.processes import SCALE, SHAPE, observe, split_at_age

FEATURES = "edges", "ages", "delayed", "frames", "bands", "weights"
CELLS = [
    dict(zip(FEATURES, flags, strict=True))
    for flags in product([False, True], repeat=len(FEATURES))
    if flags[0] or not flags[1]  # Only a window has running rows, whose ages could be known.
]
TRUTH = {"shape": SHAPE, "scale": SCALE, "x": 0.3}


def name(cell):
    return "-".join(f"{k}" if v is True else f"{k}={v}" for k, v in cell.items() if v) or "plain"


def weibull(cell, **options):
    return sw.WindowWeibull(resolution=1 if cell.get("frames") else "exact", **options)


def assert_recovers(fit, largest_error, **more):
    """The truth lies within 3.5 standard errors, and those are small."""
    for key, estimate in fit.params_.items():
        error = fit.standard_errors_[key]
        assert abs(estimate - (TRUTH | more)[key]) < 3.5 * error, key
        assert error < largest_error * max(estimate, 1), key


@pytest.mark.parametrize("cell", CELLS, ids=name)
def test_every_combination_recovers_the_truth(cell):
    y = observe(np.random.default_rng(1), 30_000, covariate=True, **cell)
    assert_recovers(weibull(cell).fit(y[["x"]], y), 0.02)


@pytest.mark.parametrize("bands", [False, True])
@pytest.mark.parametrize("ages", [False, True])
def test_intervals_that_cover_no_frame_may_be_kept(ages, bands):
    y = observe(np.random.default_rng(2), 30_000, frames=True, zeros=True, ages=ages, bands=bands)
    assert (y.duration == 0).mean() > 0.04
    assert_recovers(sw.WindowWeibull(resolution=1).fit(y), 0.01)


@pytest.mark.parametrize("cell", [c for c in CELLS if c["ages"] and not c["weights"]], ids=name)
@pytest.mark.parametrize("trend", [0.0, "any"])
def test_an_interval_in_pieces_fits_as_the_whole_does(cell, trend):
    y = observe(np.random.default_rng(3), 200, **cell)
    whole, pieces = (weibull(cell, onset_trend=trend).fit(t) for t in (y, split_at_age(y, 2.0)))
    assert_allclose(pieces.params_, whole.params_, rtol=1e-7)
    assert_allclose(pieces.log_likelihood_, whole.log_likelihood_)


@pytest.mark.parametrize("estimator", [sw.WindowKaplanMeier, sw.WindowNPMLE])
def test_nonparametric_fits_read_delayed_frames_in_the_same_way(estimator):
    y = observe(np.random.default_rng(4), 20_000, edges=False, delayed=True, frames=True)
    runs = observe(np.random.default_rng(5), 100_000, edges=False, frames=True).duration
    found = estimator(resolution=1).fit(y).distribution_.sf([1, 2, 4])
    assert_allclose(found, [(runs > k).mean() for k in (1, 2, 4)], atol=0.015)


TRENDS = [
    {"trend": 0.25},
    {"trend": 0.25, "ages": True, "weights": True, "split": True},
    {"trend": 0.25, "frames": True},
    {"trend": 0.25, "frames": True, "ages": True, "bands": True, "split": True},
    {"trend": 0.25, "frames": True, "zeros": True, "bands": True},
    {"trend": -0.15, "bands": True},
    {"trend": -0.15, "ages": True, "frames": True},
]


@pytest.mark.parametrize("cell", TRENDS, ids=name)
@pytest.mark.parametrize("option", ["known", "estimate", "any"])
def test_a_trend_in_onsets_is_allowed_for(cell, option):
    y = observe(np.random.default_rng(0), 40_000, **cell)
    fit = weibull(cell, onset_trend=cell["trend"] if option == "known" else option).fit(y)
    assert_recovers(fit, 0.025, onset_trend=cell["trend"])


@pytest.mark.parametrize("cell", [{}, {"ages": True, "delayed": True}, {"frames": True}], ids=name)
def test_recall_errors_are_allowed_for(cell):
    y = observe(np.random.default_rng(7), 1500, recall_sd=0.6, **cell)
    assert_recovers(weibull(cell).fit(y), 0.06)
    if not cell:
        assert weibull(cell).fit(y[["duration", "censoring"]]).shape_ < 0.9 * SHAPE


@pytest.mark.parametrize(
    ("cell", "trend"),
    [
        ({"ages": True, "delayed": True}, 0.0),
        ({"ages": True, "delayed": True, "frames": True, "split": True}, 0.0),
        ({"ages": True, "frames": True}, "any"),
        ({"frames": True, "zeros": True}, 0.0),
        ({"bands": True}, 0.0),
        ({"bands": True, "frames": True, "edges": False}, 0.0),
    ],
    ids=str,
)
def test_the_parametric_bootstrap_simulates_what_the_likelihood_assumes(cell, trend):
    y = observe(np.random.default_rng(8), 1500, **cell)
    model = weibull(cell, onset_trend=trend, covariance="observed")
    found = bootstrap(model, y, kind="parametric", n_resamples=40, random_state=0)
    errors = model.fit(y).standard_errors_
    assert np.all(np.abs(found.replicates.mean() - found.estimate) < 0.5 * errors)
    assert_allclose(found.replicates.std(), errors, rtol=0.35)


@pytest.mark.parametrize(
    ("cell", "trend"),
    [
        ({"trend": 0.25, "ages": True}, 0.25),
        ({"trend": -0.15}, "estimate"),
        ({"trend": 0.25, "frames": True}, "estimate"),
        ({"recall_sd": 0.4, "frames": True, "delayed": True}, 0.0),
    ],
    ids=str,
)
def test_simulated_rows_are_like_those_of_the_raw_process(cell, trend):
    y = observe(np.random.default_rng(9), 4000, **cell)
    fit = weibull(cell, onset_trend=trend).fit(y)
    real = fit._read(y, None)
    drawn = fit._simulate(real, np.random.default_rng(0))
    real = fit._sampling().recorded(real)
    assert_allclose(np.bincount(drawn.kind), np.bincount(real.kind), atol=0.02 * len(y))
    for kind, column in product(range(4), ["duration", "age", "start"]):
        ours, theirs = (np.nan_to_num(getattr(s, column)[s.kind == kind]) for s in (drawn, real))
        assert stats.ks_2samp(ours, theirs, method="asymp").pvalue > 0.001, (kind, column)


def test_the_parametric_bootstrap_estimates_censoring_times_that_the_table_lacks():
    y = observe(np.random.default_rng(10), 3000).query("start > 0")[["duration", "censoring"]]
    fit = sw.WindowWeibull().fit(y)
    drawn = fit._simulate(fit._read(y, None), np.random.default_rng(0))
    assert drawn.ended.mean() == pytest.approx((y.censoring == "nc").mean(), abs=0.025)
    assert stats.ks_2samp(drawn.duration, y.duration, method="asymp").pvalue > 0.01


@pytest.mark.parametrize("resolution", ["exact", 1])
def test_the_parametric_bootstrap_of_waiting_times_draws_new_persons_too(resolution):
    rng = np.random.default_rng(0)
    covering = rng.lognormal(np.log(70) + 0.3**2, 0.3, 600)  # A length-biased log-normal.
    waits = np.append(covering * rng.uniform(size=600), rng.uniform(0, 365, 300))
    waits = np.ceil(waits) if resolution == 1 else waits
    model = sw.WaitingTimeMixture(length=365, resolution=resolution)
    found = bootstrap(model, waits, kind="parametric", n_resamples=50, random_state=0).replicates
    assert_allclose(model.fit(waits).standard_errors_["prevalent"], 0.021, atol=0.002)
    assert_allclose(found.std(), model.standard_errors_, rtol=0.3)
    assert found["prevalent"].mean() == pytest.approx(model.prevalent_, abs=0.01)


def test_a_fit_that_rests_on_unseen_intervals_warns():
    def brief(rng, x):
        return rng.weibull(0.45, len(x)) * 0.3

    y = observe(np.random.default_rng(11), 5000, draw=brief, frames=True, zeros=True, edges=False)
    seen = y[y.duration > 0].drop(columns="span_period")
    with pytest.warns(sw.DoubtfulFitWarning, match="durations that nobody saw"):
        fit = sw.WindowWeibull(resolution=1).fit(seen)
    assert_allclose(fit.distribution_.sampled(1).mean(), seen.duration.mean(), rtol=0.02)
    assert_allclose(sw.WindowWeibull(resolution=1).fit(y).params_, [0.45, 0.3], rtol=0.08)
    in_epochs = sw.WindowWeibull().fit(seen.assign(epoch_period=1))  # Then nothing is unseen.
    assert_allclose(in_epochs.predict(), seen.duration.mean(), rtol=0.02)


def test_a_fifth_unseen_is_too_much_under_a_falling_hazard():
    rng = np.random.default_rng(0)
    days = np.floor(rng.random(300) + rng.lognormal(1.25, 1.85, 300))
    with pytest.warns(sw.DoubtfulFitWarning, match="durations that nobody saw"):
        sw.WindowWeibull(resolution=1).fit(days[days > 0])


def test_a_table_by_date_that_has_lost_its_zeros_warns():
    rng = np.random.default_rng(0)
    days = np.floor(rng.random(50_000) + 3 * rng.weibull(1.3, 50_000))
    y = sw.intervals.from_durations(days[days > 0]).assign(span_period=1)
    with pytest.warns(sw.DoubtfulFitWarning, match="drop the column span_period"):
        sw.WindowWeibull(resolution=1).fit(y)
    fit = sw.WindowWeibull(resolution=1).fit(y.drop(columns="span_period"))
    assert_allclose(fit.params_, [1.3, 3], rtol=0.015)


def test_states_that_are_defined_by_epoch_hide_no_pauses():
    asleep = np.random.default_rng(12).uniform(size=(20, 300)) < 0.7
    y = sw.intervals.from_signal(asleep, period=30, state=True)
    with pytest.warns(sw.DoubtfulFitWarning, match="epoch_period=30"):
        sw.WindowExponential(resolution=30).fit(y)
    fit = sw.WindowExponential(resolution=30).fit(y.assign(epoch_period=30))
    assert fit.distribution_.sampled(30).mean() == pytest.approx(30 / 0.3, rel=0.05)


@pytest.mark.parametrize("period", [2.0, 1e-3])
def test_the_probability_of_covering_no_frame_equals_quadrature(period):
    y = {"duration": [0.0], "censoring": ["nc"], "span_period": [period]}
    found = sampling_model(period).row_log_likelihoods(
        Weibull(SHAPE, SCALE), read_table(y, resolution=period)
    )
    area = integrate.quad(stats.weibull_min(SHAPE, scale=SCALE).cdf, 0, period, epsabs=0)[0]
    assert_allclose(np.exp(found), area / period, rtol=1e-7)


@pytest.mark.parametrize("period", [None, 1.0])
def test_a_prevalent_person_is_seen_only_with_an_event_in_the_window(period):
    waits = read_table({"duration": [2, 1], "duration_upper": [np.nan, 3], "censoring": ["lc"] * 2})
    found = WaitingTimes(period=period, length=4, logit=1).row_log_likelihoods(Weibull(1, 3), waits)
    wait, p, h = stats.truncexpon(4 / 3, scale=3), stats.logistic.cdf(1), period or 0
    prevalent = [
        wait.cdf(2) - wait.cdf(1) if period else wait.pdf(2),
        wait.cdf(3) - wait.cdf(1 - h),
    ]
    assert_allclose(np.exp(found), p * np.array(prevalent) + (1 - p) * np.array([1, 2 + h]) / 4)
