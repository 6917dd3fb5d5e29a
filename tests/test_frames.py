"""Discrete sampling: the warnings, their remedies, and the estimators of the runs seen."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import softmax

import sklearn_window as sw
from sklearn_window._helpers.lattice import find_step
from sklearn_window.distributions import Weibull
from sklearn_window.intervals import from_durations
from sklearn_window.model_selection import compare_models
from tests.designs import filmed
from tests.oracles import argmax

FRAMES = filmed(1500, 0.5, 40.0, seed=0, n_frames=12)


def covers(fit, truth):
    table = fit.summary(0.99)
    return bool(np.all((table.lower < truth) & (truth < table.upper)))


@given(
    st.sampled_from([1.0, 0.1, 1 / 30, 7.0, 1 / 1440]),
    st.integers(0, 100),
    st.sampled_from([2.0, 10.0, 60.0]),
)
def test_the_step_is_found_in_any_unit_and_after_rounding(step, seed, mean):
    frames = np.random.default_rng(seed).geometric(1 / mean, 300)
    assert find_step(frames * step, np.ones(300), np.arange(300)) == pytest.approx(step, rel=1e-9)
    assert find_step(np.round(frames / 30, 3), np.ones(300), np.arange(300)) == pytest.approx(
        1 / 30, rel=2e-3
    )
    assert find_step(Weibull(1.4).rvs(300, seed), np.full(300, 2.0), np.arange(300)) is None


@pytest.mark.parametrize("model", [sw.WindowWeibull, sw.WindowGamma], ids=repr)
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_forgotten_frames_warn_and_exact_is_the_same_fit_in_silence(model):
    with pytest.warns(sw.DoubtfulFitWarning, match=r"multiples of 0.5.*resolution=0.5\.") as found:
        fit = model().fit(FRAMES)
    assert len(found) == 1
    assert fit.summary().equals(model(resolution="exact").fit(FRAMES).summary())


def test_the_remedies_give_the_truth():
    assert covers(sw.WindowWeibull(resolution=0.5).fit(FRAMES), [1.4, 1])
    rounded = np.round(Weibull(1.4).rvs(2000, 0) * 2) / 2
    with pytest.warns(sw.DoubtfulFitWarning, match="If they were rounded"):
        sw.WindowWeibull().fit(rounded[rounded > 0])
    bands = from_durations(np.maximum(rounded - 0.25, 0), duration_upper=rounded + 0.25)
    assert covers(sw.WindowWeibull().fit(bands), [1.4, 1])


def test_frames_exported_to_three_decimals_are_recognised():
    y = FRAMES[["duration", "censoring"]].assign(duration=(FRAMES.duration / 15).round(3))
    with pytest.warns(sw.DoubtfulFitWarning, match="round every duration") as found:
        sw.WindowWeibull().fit(y)
    step = 1 / int(re.search(r"resolution=1/(\d+)", str(found[0].message))[1])
    mended = y.assign(duration=np.round(y.duration / step) * step)
    assert covers(sw.WindowWeibull(resolution=step).fit(mended), [1.4, 1 / 15])


def test_a_table_of_counts_warns_like_its_rows():
    counted = FRAMES.value_counts(["duration", "censoring"]).reset_index()
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 0.5"):
        sw.WindowWeibull().fit(counted, sample_weight=counted["count"])


def test_a_short_period_is_passed_in_silence():
    t = np.ceil(Weibull(1.4, 300).rvs(2000, 0))
    assert covers(sw.WindowWeibull().fit(t), [1.4, 300])


def test_a_comparison_of_rounded_data_warns():
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 0.5"):
        compare_models({"Weibull": sw.WindowWeibull(), "gamma": sw.WindowGamma()}, FRAMES)


def test_merged_runs_warn_and_the_remedies_work():
    y = filmed(300, 0.25, 0.5, seed=0)
    with pytest.warns(sw.DoubtfulFitWarning, match=r"single frame.*about 2\d% too long"):
        assert sw.WindowWeibull(resolution=0.25).fit(y).scale_ > 1.15
    faster = filmed(300, 0.005, 0.5, seed=0, n_frames=1200)
    assert covers(sw.WindowWeibull(resolution=0.005).fit(faster), [1.4, 1])
    long = filmed(3, 0.25, 0.5, seed=1, n_frames=20_000).duration
    seen = sw.WindowKaplanMeier(resolution=0.25).fit(y).distribution_
    assert_allclose(seen.sf([0.5, 1.5]), [np.mean(long > 0.5), np.mean(long > 1.5)], atol=0.04)


@pytest.mark.parametrize(
    "model",
    [sw.WindowNPMLE(), *map(sw.WindowKaplanMeier, ["forward", "backward", "both"])],
    ids=repr,
)
def test_step_estimates_describe_the_runs_seen(model):
    y, times = filmed(12_000, 0.5, 25.0, seed=1, n_frames=5), np.array([0.5, 1.0, 1.2])
    truth = Weibull(1.4).sampled(0.5).sf(times)
    assert_allclose(
        model.set_params(resolution=0.5).fit(y).distribution_.sf(times), truth, atol=0.04
    )
    with pytest.warns(sw.DoubtfulFitWarning, match="would move the survival"):
        assert model.set_params(resolution=None).fit(y).distribution_.sf(1.0) > truth[1] + 0.05


def test_the_npmle_of_frames_equals_a_general_optimiser():
    y = from_durations(
        [1, 1, 2, 3, 4, 2, 3, 1, 2, 4, 2, 3], ["nc"] * 5 + ["rc"] * 2 + ["lc"] * 3 + ["dc"] * 2
    )
    k, kind = y.duration.to_numpy(int) - 1, y.censoring.to_numpy()

    def likelihood(free):
        mass = softmax(np.append(free, 0))
        least = np.cumsum(mass[::-1])[::-1]
        left = np.cumsum(least[::-1])[::-1]
        probabilities = [mass[k], least[k], least[k] / left[0], left[k] / left[0]]
        return np.log(np.select([kind == c for c in ("nc", "rc", "lc", "dc")], probabilities)).sum()

    best = argmax(likelihood, np.zeros(3))
    fit = sw.WindowNPMLE(resolution=1).fit(y)
    assert_allclose(fit.distribution_.cdf([1, 2, 3, 4]), np.cumsum(softmax([*best, 0])), atol=1e-6)
    assert fit.log_likelihood_ == pytest.approx(likelihood(best))


@pytest.mark.parametrize("model", [sw.WindowKaplanMeier, sw.WindowNPMLE])
@pytest.mark.parametrize("kinds", [("nc", "rc"), ("lc", "dc")])
def test_scores_are_probabilities_of_frame_counts(model, kinds):
    fit, counts = model(resolution=0.5).fit(FRAMES), 0.5 * np.arange(1, 200)
    ended, cut = (np.exp(fit.score_samples(from_durations(counts, kind))) for kind in kinds)
    assert ended.min() > 0
    assert_allclose(cut[:40], np.cumsum(ended[::-1])[::-1][:40], rtol=1e-9)
    assert cut[0] == pytest.approx(1)


def test_an_unknown_word_for_resolution_is_refused():
    with pytest.raises(ValueError, match="'exact' or None"):
        sw.WindowWeibull(resolution="frames").fit(pd.Series([1.0, 2.0]))
