import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import metrics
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
