import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import metrics
from sklearn_window._tools.concordance import count_pairs
from sklearn_window.baselines import LifelinesWeibull
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_durations


def stated(shape, scale, coef=None):
    """A fitted estimator whose parameters are set by hand."""
    X = None if coef is None else np.array([[0.0], [1.0], [0.5], [0.2]])
    model = LifelinesWeibull().fit(X, [1.0, 2.0, 4.0, 0.5])
    model.shape_, model.scale_, model.coef_ = shape, scale, np.array([] if coef is None else [coef])
    return model


@pytest.mark.parametrize(
    "scorer", [metrics.make_tail_scorer(1.0), metrics.make_brier_scorer([0.5, 1.5, 2.5])]
)
def test_the_true_law_scores_best(scorer):
    y = make_windows(Weibull(1.4, 2), Exponential(1), n_windows=30_000, length=3, random_state=0)
    rivals = [stated(*p) for p in [(1.2, 2), (1.6, 2), (1.4, 1.8), (1.4, 2.2)]]
    assert scorer(stated(1.4, 2), y) > max(scorer(rival, y) for rival in rivals)


def test_tail_scorer_by_hand():
    y = from_durations([0.5, 2, 3, 3, 3], ["nc", "nc", "nc", "rc", "lc"])
    law = stats.weibull_min(2, scale=2)
    area = np.sqrt(np.pi) * 2 * stats.norm.sf(np.sqrt(2))
    truth = np.log([law.pdf(3) / law.sf(2), law.sf(3) / law.sf(2), law.sf(3) / area]).sum() / 5
    assert_allclose(metrics.make_tail_scorer(2)(stated(2, 2), y), truth)


def test_brier_score_by_hand():
    y, chance = from_durations([1, 2, 3, 5], ["nc", "rc", "nc", "rc"]), np.exp(-2)
    # The row cut at 2 hands its weight to the two that went on.
    truth = (2.5 * chance**2 + 1.5 * (1 - chance) ** 2) / 4
    assert_allclose(metrics.brier_score(stated(1, 2), y, times=4), truth)
    with pytest.raises(ValueError, match="shorter times"):
        metrics.brier_score(stated(1, 2), y, times=6)


def test_concordance_by_hand_and_for_the_true_law():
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
    time, outlook = rng.integers(n_times, size=size), rng.integers(n_levels**2, size=size) / 3
    ended, weight = rng.uniform(size=size) < 0.7, rng.uniform(size=size)
    later = (time > time[:, None]) | ((time == time[:, None]) & ~ended)
    pairs = np.outer(weight * ended, weight) * later
    right = pairs * (1 + np.sign(outlook - outlook[:, None])) / 2
    found = count_pairs(time, ended, outlook, weight)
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
    law, rng, size = Weibull(1.4).sampled(0.5), np.random.default_rng(0), 20_000

    def table(running):
        whole = 0.5 * np.ceil(2 * law.residual_rvs(size, rng)) if running else law.rvs(size, rng)
        room = 0.5 * rng.integers(1, 6, size)
        labels = ("lc", "dc") if running else ("nc", "rc")
        return from_durations(np.minimum(whole, room), np.where(whole < room, *labels))

    fit = kind(resolution=0.5).fit(table(False))
    chance = law.residual_sf(1.0) if running else law.sf(1.0)
    y = table(running)
    assert metrics.brier_score(fit, y, times=1.0) == pytest.approx(chance * (1 - chance), abs=0.006)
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
