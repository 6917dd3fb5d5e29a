from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import simpson

import sklearn_window as sw
from sklearn_window import metrics
from sklearn_window._tools.concordance import count_pairs
from sklearn_window.baselines import LifelinesWeibull
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_durations


@cache
def stated(shape, scale, coef=None):
    """A fitted estimator whose parameters are set by hand."""
    X = None if coef is None else np.array([[0.0], [1.0], [0.5], [0.2]])
    model = LifelinesWeibull().fit(X, [1.0, 2.0, 4.0, 0.5])
    model.shape_, model.scale_, model.coef_ = shape, scale, np.array([] if coef is None else [coef])
    return model


@pytest.mark.parametrize(
    "scorer", [metrics.make_tail_scorer(1.0), metrics.make_brier_scorer([0.5, 1.5, 2.5])]
)
def test_the_true_distribution_scores_best(scorer):
    y = make_windows(Weibull(1.4, 2), Exponential(1), n_windows=30_000, length=3, random_state=0)
    rivals = [stated(*p) for p in [(1.2, 2), (1.6, 2), (1.4, 1.8), (1.4, 2.2)]]
    assert scorer(stated(1.4, 2), y) > max(scorer(rival, y) for rival in rivals)


def test_tail_scorer_by_hand():
    y = from_durations([0.5, 2, 3, 3, 3], ["nc", "nc", "nc", "rc", "lc"])
    dist = stats.weibull_min(2, scale=2)
    area = np.sqrt(np.pi) * 2 * stats.norm.sf(np.sqrt(2))
    truth = np.log([dist.pdf(3) / dist.sf(2), dist.sf(3) / dist.sf(2), dist.sf(3) / area]).sum() / 5
    assert_allclose(metrics.make_tail_scorer(2)(stated(2, 2), y), truth)


def test_brier_score_by_hand():
    y, probability = from_durations([1, 2, 3, 5], ["nc", "rc", "nc", "rc"]), np.exp(-2)
    # The row cut at 2 hands its weight to the two that went on.
    truth = (2.5 * probability**2 + 1.5 * (1 - probability) ** 2) / 4
    assert_allclose(metrics.brier_score(stated(1, 2), y, times=4), truth)
    with pytest.raises(ValueError, match="shorter times"):
        metrics.brier_score(stated(1, 2), y, times=6)


def test_concordance_by_hand_and_for_the_true_distribution():
    y = from_durations([1, 2, 3, 0.1, 0.2], ["nc", "rc", "nc", "lc", "dc"])
    X = np.array([[1.0], [2], [0], [5], [6]])
    assert metrics.concordance_index(stated(1, 1, 1.0), X, y) == pytest.approx(2 / 3)
    assert metrics.concordance_index(stated(1, 1), y) == 0.5
    X = np.random.default_rng(0).normal(size=(1000, 2))
    y = make_windows(Weibull(1.4, np.exp(X @ [0.5, 0.5])), Exponential(2), random_state=0)
    full, partial = (
        metrics.concordance_index(sw.WindowWeibull().fit(x, y), x, y)
        for x in (X[y.window], X[y.window, :1])
    )
    assert full > partial > 0.55


@given(st.integers(2, 70), st.integers(1, 80), st.integers(1, 80), st.integers(0, 99))
def test_pairs_are_counted_as_by_two_loops(size, n_times, n_levels, seed):
    rng = np.random.default_rng(seed)
    time, prognosis = rng.integers(n_times, size=size), rng.integers(n_levels**2, size=size) / 3
    ended, weight = rng.uniform(size=size) < 0.7, rng.uniform(size=size)
    later = (time > time[:, None]) | ((time == time[:, None]) & ~ended)
    pairs = np.outer(weight * ended, weight) * later
    right = pairs * (1 + np.sign(prognosis - prognosis[:, None])) / 2
    found = count_pairs(time, weight * ended, prognosis, weight)
    assert_allclose(found, [right.sum(), pairs.sum()], atol=1e-10)


def test_concordance_equals_lifelines_and_takes_counts():
    rng = np.random.default_rng(0)
    X, count = rng.integers(30, size=(3000, 1)) / 30, rng.integers(3, size=3000)
    time, event = np.ceil(20 * Weibull(1, np.exp(X[:, 0])).rvs(3000, 0)), rng.random(3000) < 0.7
    y, rows = from_durations(time, np.where(event, "nc", "rc")), np.repeat(np.arange(3000), count)
    assert_allclose(
        metrics.concordance_index(stated(1, 1, 1.0), X, y, count),
        concordance_index(time[rows], X[rows, 0], event[rows]),
    )


@pytest.mark.parametrize("kind", [sw.WindowWeibull, sw.WindowKaplanMeier, sw.WindowNPMLE])
@pytest.mark.parametrize("running", [False, True])
def test_brier_score_on_frames_is_that_of_the_runs_seen(kind, running):
    """A right probability p scores p (1 - p), however the runs are cut."""
    dist, rng, size = Weibull(1.4).sampled(0.5), np.random.default_rng(0), 20_000

    def table(running):
        whole = 0.5 * np.ceil(2 * dist.residual_rvs(size, rng)) if running else dist.rvs(size, rng)
        room = 0.5 * rng.integers(1, 6, size)
        labels = ("lc", "dc") if running else ("nc", "rc")
        return from_durations(np.minimum(whole, room), np.where(whole < room, *labels))

    fit = kind(resolution=0.5).fit(table(False))
    probability = dist.residual_sf(1.0) if running else dist.sf(1.0)
    y = table(running)
    assert metrics.brier_score(fit, y, times=1.0) == pytest.approx(
        probability * (1 - probability), abs=0.006
    )
    assert metrics.brier_score(fit, y, times=1.3) == metrics.brier_score(fit, y, times=1.0)


def test_scores_on_frames_by_hand():
    fit = sw.WindowExponential(resolution=1).fit([[0.0], [0], [1], [1]], [1, 3, 4, 7])
    go = np.exp(-1 / fit.scale_)  # The probability of one more frame, at any age.
    # The run cut at 2 frames may have had just 2. The late entry must also outlast its frame 3.
    y = from_durations([1, 2, 2, 3, 4], ["nc", "nc", "rc", "nc", "nc"], age=[0, 0, 0, 0, 3])
    truth = (1 + 4 / 3) * go**4 + 4 / 3 * ((1 - go**2) ** 2 + (1 - go**3) ** 2)
    assert_allclose(metrics.brier_score(fit, np.zeros((5, 1)), y, times=2), truth / 5)
    y = from_durations([2, 2, 3], ["nc", "rc", "rc"])
    assert metrics.concordance_index(fit, [[0.5], [0], [1]], y) == 1


@given(st.integers(3, 40), st.integers(0, 999))
def test_concordance_of_intervals_and_delayed_entries_by_two_loops(size, seed):
    rng = np.random.default_rng(seed)
    x, age, lower = rng.integers(5, size=size), *rng.integers([[0], [1]], 5, size=(2, size))
    ended = np.append([True, False], rng.uniform(size=size - 2) < 0.7)
    width, weight = ended * rng.integers(3, size=size), rng.integers(1, 4, size)
    age[:2], lower[1] = 0, 9  # At least one pair has an order.
    upper = np.where(ended, lower + width, np.nan)
    y = from_durations(lower, event=ended, age=age, duration_upper=upper)
    end, last, exact = (age + lower + width)[:, None], age + lower, ended & (width == 0)
    pairs = (
        np.outer(weight * ended, weight) * (age < end) * np.where(exact, last > end, last >= end)
    )
    right = pairs * (1 + np.sign(x - x[:, None])) / 2
    found = metrics.concordance_index(stated(1, 1, 1.0), x[:, None], y, weight)
    assert found == pytest.approx(right.sum() / pairs.sum())


@pytest.mark.parametrize("visits", ["common", "own"])
def test_the_brier_score_of_interval_censored_rows_is_that_of_the_exact_times(visits):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40_000, 1))
    t, phase = Weibull(1.4, 2 * np.exp(X[:, 0])).rvs(40_000, rng), rng.uniform(size=40_000)
    visit = np.floor(t) if visits == "common" else np.floor(t - phase) + phase
    y = from_durations(np.maximum(visit, 0), duration_upper=visit + 1)
    lost = y.duration >= (end := rng.integers(1, 6, 40_000) + (visits == "own") * phase) - 1e-9
    cut = from_durations(
        y.duration.mask(lost, end), event=~lost, duration_upper=y.duration_upper.mask(lost)
    )
    for model in stated(1.4, 2, 1.0), stated(1, 1, -0.5):
        exact = metrics.brier_score(model, X, t, times=2)
        found = [metrics.brier_score(model, X, table, times=2) for table in (y, cut)]
        assert found[0] == pytest.approx(exact, abs=1e-6 if visits == "common" else 0.012)
        assert found[1] == pytest.approx(exact, abs=0.012)


def test_each_state_of_an_alternating_process_is_scored_by_its_own_distribution():
    y = make_windows(Exponential(1), Exponential(9), length=9, both_states=True, random_state=0)
    fit = sw.WindowAlternating(sw.WindowExponential()).fit(y)
    rows = from_durations([1.0, 3.0]).assign(state=[0, 1])
    short, long = (fit.distributions_[state].sf(2) for state in (0, 1))
    assert_allclose(metrics.brier_score(fit, rows, times=2), (short**2 + (1 - long) ** 2) / 2)
    assert metrics.concordance_index(fit, rows) == 1


def test_running_rows_are_predicted_under_the_trend_in_onsets():
    fit = sw.WindowWeibull(onset_trend=0.7).fit(Weibull(2).rvs(50, 0))
    ages = np.linspace(0, 9, 9001)
    areas = [simpson(np.exp(-0.7 * ages) * fit.distribution_.sf(ages + t)) for t in (0.5, 0)]
    found = metrics.brier_score(fit, from_durations([0.1], "lc"), times=0.5)
    assert found == pytest.approx((areas[0] / areas[1]) ** 2)


@pytest.mark.parametrize(
    "times",
    [
        pd.to_timedelta([1, 2], "D"),
        np.array([1, 2], "m8[ns]"),
        pd.Timedelta("1D"),
        pd.to_datetime(["2020-01-01"]),
    ],
    ids=lambda times: type(times).__name__,
)
def test_times_without_a_unit_are_refused(times):
    with pytest.raises(ValueError, match=r"times.*unit"):
        metrics.brier_score(stated(1, 1), [1.0, 3.0], times=times)
    with pytest.raises(ValueError, match=r"times.*unit"):
        metrics.make_brier_scorer(times)


@pytest.mark.parametrize("resolution", ["exact", 1])
def test_waiting_times_are_scored_as_a_mixture_of_prevalent_and_new_persons(resolution):
    rng, x = np.random.default_rng(0), np.arange(600.0) % 2
    prevalent = stats.expon(scale=20 * 3**x).rvs(random_state=rng)
    waits = np.where(rng.uniform(size=600) < 0.7, prevalent, rng.uniform(0, 365, 600)).clip(0, 364)
    X, waits = x[:, None], np.ceil(waits) if resolution == 1 else waits
    y = sw.intervals.from_residuals(waits)
    model = sw.WaitingTimeMixture(sw.WindowExponential(), length=365, resolution=resolution)
    fit = model.fit(X, y)
    share, mean = fit.prevalent_, fit.predict(X)
    own = (np.exp(-30 / mean) - np.exp(-365 / mean)) / (1 - np.exp(-365 / mean))
    later = share * own + (1 - share) * (1 - 30 / 365)
    expected = np.mean((later - (waits > 30)) ** 2)
    assert metrics.brier_score(fit, X, y, times=30) == pytest.approx(expected)
    excesses = (fit.score_samples(X, y) - np.log(later)) @ (waits > 30)
    assert metrics.make_tail_scorer(30)(fit, X, y) == pytest.approx(excesses / 600)
    ordered = waits[:, None] < waits
    expected = np.mean((0.5 + (x - x[:, None]) / 2)[ordered])
    assert metrics.concordance_index(fit, X, y) == pytest.approx(expected)
