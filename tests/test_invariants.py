"""What must change nothing, for every estimator and in every tool."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import sklearn_window as sw
from sklearn_window import baselines, inference, metrics
from sklearn_window.datasets import make_fleet, make_intercepted, make_states, make_windows
from sklearn_window.distributions import Coxian, Exponential, LogNormal, Mixture, NegativeBinomial
from sklearn_window.intervals import from_residuals, from_start_stop
from sklearn_window.model_selection import WindowKFold, compare_models

# Small samples, and their folds and resamples, are often doubtful. That is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")

LAW = Mixture([LogNormal(0.5, 0.4), LogNormal(0.4, 2.5)], [0.6, 0.4])
CLIPS = make_windows(LAW, Exponential(1), n_windows=60, length=8, random_state=0)
FLEET = make_fleet(40, rate=0.004, random_state=0)
KNOWN = make_intercepted(LAW, 150, observe="both", follow_up=3, random_state=0)
WAITS = np.append(LogNormal(0.3, 70).residual_rvs(200, 0), np.linspace(1, 364, 70))
WITH_X = [
    (sw.WindowExponential(), CLIPS),
    (sw.WindowWeibull(shape_features=[0]), CLIPS),
    (sw.WindowWeibull(intervals="first"), CLIPS),
    (sw.WindowGamma(alpha=0.05), CLIPS),
    (sw.WindowLogNormal(), CLIPS),
    (sw.WindowLogLogistic(), CLIPS),
    (sw.WindowGeneralizedGamma(), CLIPS),
    (sw.WindowFamily(stats.invgauss), CLIPS),
    (sw.WindowGPDTail(0.5), CLIPS),
    (sw.WindowGPDTail(threshold_quantile=0.6, shape=0, covariates="scale"), CLIPS),
    (sw.WindowMixedEffects(sw.WindowLogNormal()), CLIPS.assign(subject=CLIPS.window // 4)),
    (
        sw.WindowAlternating(),
        make_windows(LAW, LAW, n_windows=40, both_states=True, random_state=0),
    ),
    (
        sw.WindowMultiState(sw.WindowLogNormal()),
        make_states(dict.fromkeys("abc", LAW), (1 - np.eye(3)) / 2, n_windows=60, random_state=0),
    ),
    (sw.WindowNegativeBinomial(), make_intercepted(NegativeBinomial(2, 4), 150, random_state=0)),
    (sw.GapTimeCox("flat", n_bins=3), FLEET),
    (sw.GapTimeCox(n_bins=3, frailty=0.5), FLEET),
    (baselines.LifelinesCox(), CLIPS),
]
WITHOUT_X = [
    (sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=2), CLIPS),
    (
        sw.WindowPhaseType(n_starts=2),
        make_windows(Coxian([4, 0.4], [0.3]), n_windows=60, random_state=0),
    ),
    (
        sw.WaitingTimeMixture(length=365),
        from_residuals(np.random.default_rng(0).permutation(WAITS)),
    ),
    (sw.WindowGPDTail(threshold_quantile=0.6), CLIPS),
    (sw.WindowKaplanMeier("both"), CLIPS),
    (sw.WindowNPMLE(), CLIPS),
    (sw.CoxVardi(), KNOWN),
    (sw.DenbyVardi(), make_intercepted(LAW, 150, random_state=0)),
    (sw.GammaProcessHazard(5.0, n_bins=4), KNOWN),
    (baselines.LifelinesKaplanMeier(), CLIPS),
]
CASES = [(m, (np.cos(y.get("window", y.index).to_numpy())[:, None], y)) for m, y in WITH_X]
CASES += [(m, (y,)) for m, y in WITHOUT_X]
every = pytest.mark.parametrize(("model", "data"), CASES, ids=[type(m).__name__ for m, _ in CASES])


def take(data, rows):
    return [part.iloc[rows] if isinstance(part, pd.DataFrame) else part[rows] for part in data]


def counts(data):
    return np.random.default_rng(0).choice([0, 1, 1, 2], len(data[0]))


@every
def test_a_weight_of_two_is_two_rows_and_zero_is_none(model, data):
    weight = counts(data)
    if isinstance(
        model, sw.WindowAlternating | sw.WindowMultiState | sw.GapTimeCox
    ) or "first" in repr(model):
        weight = weight[data[-1].window]  # Their rows depend on their neighbours.
        rows = np.repeat(np.arange(len(weight)), weight)
        repeated = take(data, rows)
        copy = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        repeated[-1] = repeated[-1].assign(window=2 * repeated[-1].window + copy)
    else:
        repeated = take(data, np.repeat(np.arange(len(weight)), weight))
    one, other = clone(model).fit(*data, sample_weight=weight), clone(model).fit(*repeated)
    assert one.counts_ == other.counts_
    assert_allclose(one.score_samples(*data), other.score_samples(*data), atol=2e-4)


@every
def test_the_scale_of_survey_weights_changes_nothing(model, data):
    blocks = data[-1].get("window", data[-1].index).to_numpy()
    weight = 1.25 + np.sin(blocks)
    column = (*data[:-1], data[-1].assign(survey_weight=1000 * weight))
    one, other = clone(model).fit(*data, sample_weight=weight), clone(model).fit(*column)
    assert one.score(*data, sample_weight=weight) == pytest.approx(other.score(*column), rel=1e-6)
    if hasattr(one, "summary"):
        assert_allclose(one.summary(), other.summary(), rtol=1e-4, atol=1e-8)


@every
def test_compare_models_equals_plain_refits(model, data):
    found = compare_models({"fast": model, "plain": make_pipeline(model)}, *data, cv=3).score
    assert found["fast"] == pytest.approx(found["plain"], rel=1e-6)


@every
def test_the_bootstrap_equals_plain_refits(model, data):
    weight = np.minimum(counts(data), 1)[data[-1].get("window", data[-1].index)]
    options = {"n_resamples": 2, "random_state": 0, "sample_weight": weight}
    options["statistic"] = lambda fit: fit.score(*data)
    fast, plain = (inference.bootstrap(m, *data, **options) for m in (model, make_pipeline(model)))
    assert_allclose(fast.replicates, plain.replicates, rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowWeibull(),
        sw.WindowWeibull(intervals="first"),
        sw.WindowGeneralizedGamma(),
        sw.WindowMixedEffects(),
        sw.WindowGPDTail(threshold_quantile=0.7, shape=0),
        sw.WindowKaplanMeier(),
        sw.WindowNPMLE(),
        sw.GammaProcessHazard(5.0, n_bins=4),
        sw.GapTimeCox(n_bins=3, frailty="gamma"),
        baselines.LifelinesKaplanMeier(),
        baselines.LifelinesWeibull(),
    ],
    ids=repr,
)
def test_splitting_a_row_in_two_changes_nothing(model):
    start, stop, ended = FLEET.start, FLEET.stop, FLEET.censoring.isin(["nc", "lc"])
    middle, twice = (2 * start + stop) / 3, np.tile(FLEET.window, 2)
    whole = from_start_stop(start, stop, ended, window=FLEET.window)
    halves = from_start_stop(
        np.append(start, middle), np.append(middle, stop), np.append(0 * ended, ended), window=twice
    )
    one, other = (clone(model).fit(y) for y in (whole, halves))
    assert one.score(whole) == pytest.approx(other.score(halves), rel=1e-5)
    if hasattr(one, "summary"):
        assert_allclose(one.summary().iloc[:, :2], other.summary().iloc[:, :2], rtol=0.02)


X, Y = CASES[0][1]
WEIGHTS = {"counts": counts((Y,)), "survey": 1.25 + np.sin(np.arange(len(Y)))}
TOOLS = {
    "compare_models": lambda m, **w: compare_models({"m": m}, X, Y, cv=3, **w).score,
    "a scorer": lambda m, **w: (
        compare_models({"m": m}, X, Y, cv=3, scoring=metrics.make_brier_scorer(1), **w).score
    ),
    "bootstrap": lambda m, **w: (
        inference.bootstrap(m, X, Y, n_resamples=3, random_state=0, **w).replicates
    ),
    "profile": lambda m, **w: inference.profile_interval(m, X, Y, parameter="shape", **w),
    "stationarity": lambda m, **w: inference.stationarity_test(m, X, Y, **w).pvalue,
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("tool", TOOLS)
def test_a_one_step_pipeline_or_a_one_point_search_changes_nothing(tool, weights, routing):
    model, cv = sw.WindowWeibull(), WindowKFold(2)
    search = GridSearchCV(make_pipeline(model), {"windowweibull__intervals": ["all"]}, cv=cv)
    with config_context(enable_metadata_routing=routing):
        bare, *wrapped = (
            TOOLS[tool](m, sample_weight=WEIGHTS[weights])
            for m in (model, make_pipeline(model), search)
        )
    for found in wrapped:
        assert_allclose(found, bare, rtol=1e-5)


def test_scikit_learns_own_loop_gives_the_scores_of_compare_models():
    model, weight = sw.WindowWeibull(), WEIGHTS["survey"]
    with config_context(enable_metadata_routing=True):
        loop = cross_val_score(model, X, Y, cv=WindowKFold(3), params={"sample_weight": weight})
    assert_allclose(TOOLS["compare_models"](model, sample_weight=weight), loop.mean())
