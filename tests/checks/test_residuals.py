"""The mathematics of the checks, against quadrature and plain t tests."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_window._engine.checks.hazards import Exposures, Vague, row_exposures
from sklearn_window._engine.checks.moments import Moments, as_scores, run_tests
from sklearn_window._engine.checks.residuals import PATTERNS, HazardBins
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window.distributions import Poisson, Weibull
from sklearn_window.intervals import from_durations
from sklearn_window.intervals._table import read_table

LEVELS = -np.log1p(-np.arange(0.5, 500) / 500)
BINS = HazardBins(LEVELS, np.ones(500), are_exact=True)


@given(st.floats(0, 2), st.floats(0.01, 4), st.floats(0.01, 3), st.integers(0, 3))
def test_a_residual_is_the_score_for_its_pattern_of_log_hazard_ratios(entry, lived, width, k):
    low, high = entry + lived, entry + lived + width

    def log_likelihoods(gamma):
        """Of a row that ends, one that is cut and one that is interval-censored."""
        hazard, edges = np.exp(gamma * PATTERNS[k]), np.append(BINS.edges, np.inf)

        def survival(t):
            return np.exp(-hazard @ np.diff(np.clip(edges, entry, t)))

        density = hazard[np.searchsorted(edges, low) - 1] * survival(low)
        return np.log([density, survival(low), survival(low) - survival(high)])

    band = Vague(np.array([2]), np.array([[low], [high]]), np.ones((1, 1)))
    seen = Exposures(np.full(3, entry), np.full(3, low), np.array([True, False, True]), [band])
    expected = (log_likelihoods(1e-6) - log_likelihoods(-1e-6)) / 2e-6
    assert_allclose(BINS.residuals(seen)[k], expected, atol=1e-6)


@pytest.mark.parametrize(("kind", "age"), [("nc", 0), ("nc", 1), ("lc", np.nan), ("lc", 1)])
@pytest.mark.parametrize("counts", [False, True])
def test_residuals_of_frames_and_counts_have_mean_zero(kind, age, counts):
    """Every possible row, weighted by its probability."""
    period, steps = 0.5, np.arange(1.0, 60)
    if counts:
        sampling, curves = sampling_model(None), Poisson._curves([np.log(3)], False)
        dist, steps = Poisson(3), np.arange(40.0)
    else:
        sampling, curves = sampling_model(period), Weibull._curves([0.3, np.log(1.3)], False)
        dist, steps = Weibull(1.3, np.exp(0.3)), period * steps
    table = from_durations(steps, kind, allow_zero=True).assign(age=age)
    sample = sampling.admitted(read_table(table, allow_zero=True))
    probability = np.exp(sampling.row_log_likelihoods(dist, sample))
    with np.errstate(all="ignore"):
        residuals = BINS.residuals(row_exposures(sampling, curves, sample))
    assert np.abs(residuals).max() > 0.5
    assert_allclose(residuals @ probability / probability.sum(), 0, atol=1e-7)


def test_a_recalled_duration_gets_the_expected_residual_of_the_true_one():
    sampling, curves = sampling_model(None), Weibull._curves([0.0, np.log(1.4)], False)
    table = from_durations([0.8, 0.3]).assign(recall_sd=0.3)
    found = BINS.residuals(row_exposures(sampling, curves, sampling.admitted(read_table(table))))
    true = np.geomspace(0.02, 6, 20_000)
    exact = BINS.residuals(Exposures(None, true**1.4, true > 0, []))
    for row, reported in enumerate(table.duration):
        weight = stats.weibull_min.pdf(true, 1.4) * stats.lognorm.pdf(reported, 0.3, scale=true)
        expected = integrate.trapezoid(exact * weight, true) / integrate.trapezoid(weight, true)
        assert_allclose(found[:, row], expected, atol=0.01)


def pvalue(moment, clusters, score=None):
    check = Moments(lambda rows: [moment[rows]], np.zeros(1), lambda tested: tested.pvalue[0])
    scores = None if score is None else lambda rows: as_scores(score[None, rows])
    return run_tests({"only": check}, clusters, scores)["only"]


def test_a_moment_gets_the_t_test_of_its_cluster_totals():
    rng = np.random.default_rng(0)
    window, values = rng.integers(12, size=300), rng.normal(0.05, size=300)
    clusters = find_clusters(read_table(from_durations(np.ones(300), window=window)))
    expected = stats.ttest_1samp(np.bincount(window, values), 0).pvalue
    assert pvalue(values, clusters) == pytest.approx(expected, rel=0.03)


def test_the_variance_allows_for_the_estimated_parameters():
    """Three quarters of the variance of this moment go into the fitted mean."""
    rng, z = np.random.default_rng(0), []
    clusters = find_clusters(read_table(from_durations(np.ones(400))))
    for draws in rng.exponential(size=(400, 400)):
        unit = draws / draws.mean()
        z.append(stats.norm.isf(pvalue(np.exp(-unit) - 0.5, clusters, unit - 1) / 2))
    assert np.sqrt(np.mean(np.square(z))) == pytest.approx(1, abs=0.1)
