"""Tools on tables in which a resample, a stratum or a group lacks some kind of row."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.distributions._lattice import SMOOTH_TILES, interpolated
from sklearn_window.distributions._terms import Term
from sklearn_window.intervals import from_durations

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
CLIPS = make_windows(Weibull(1.4), Exponential(0.1), n_windows=60, length=4, random_state=0)
CLIPS = CLIPS.assign(group=CLIPS.window % 2, x=np.sin(CLIPS.index))
STARTED = CLIPS.censoring.isin(["nc", "rc"])


def test_a_constant_hazard_that_stands_in_for_a_family_is_resampled():
    y = from_durations([1] * 70 + [2] * 30).assign(epoch_period=1)
    found = inference.bootstrap(
        sw.WindowLogNormal(), y, statistic=lambda fit: fit.predict(), n_resamples=20, random_state=0
    )
    assert_allclose(found.replicates.mean(), 1.3, rtol=0.05)


def test_an_average_survives_leaving_out_the_only_running_row():
    y = CLIPS[STARTED | (CLIPS.index == 0)]
    fit = sw.WindowGPDTail(1.0, formula="x").fit(y)
    found = inference.average_prediction(fit, y, times=1).iloc[0]
    assert found.lower < np.exp(-1) < found.upper


def test_a_stratum_without_running_rows_is_simulated_under_an_estimated_trend():
    y = CLIPS[STARTED | (CLIPS.group == 0)]
    model = sw.WindowWeibull(strata="group", onset_trend="estimate")
    found = inference.bootstrap(model, y, kind="parametric", n_resamples=5, random_state=0)
    assert_allclose(found.replicates["1:scale"].mean(), 1, rtol=0.25)


def test_one_running_row_gives_the_plain_test_of_stationarity():
    y = CLIPS[STARTED | (CLIPS.index == CLIPS.censoring.eq("lc").idxmax())]
    found = inference.stationarity_test(sw.WindowExponential(), y)
    assert found.pvalue == pytest.approx(stats.chi2.sf(found.statistic, 1))


def test_a_stratified_npmle_names_the_bootstrap_for_its_quantiles():
    with pytest.raises(ValueError, match=r"Use inference\.bootstrap"):
        inference.quantile_band(sw.WindowNPMLE(strata="group").fit(CLIPS), CLIPS[:2], q=0.5)


def test_rows_whose_distributions_all_but_agree_share_a_lattice():
    times, values = np.linspace(0, 1, 500), 1 + 1e-13 * np.arange(500)
    found = interpolated(lambda own, at: Term(own[0] * np.sin(at)), [values], times, SMOOTH_TILES)
    assert_allclose(found.value, np.sin(times), atol=1e-8)
