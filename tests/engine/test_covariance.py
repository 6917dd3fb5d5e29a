import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window._engine.clusters import join_codes
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from tests.oracles import jacobian, log_likelihood

# In R: i <- 0:59; d <- data.frame(g = floor(sqrt(2 * i)), x = sin(i), w = 1 + (i %% 4)^2)
# d$n <- (7 * i) %% 5 + d$g %% 3; d$few <- as.numeric(d$g %in% c(3, 6, 9))
ROW = np.arange(60)
GROUP, WEIGHT = np.floor(np.sqrt(2 * ROW)), 1 + (ROW % 4) ** 2
X = pd.DataFrame({"x": np.sin(ROW), "few": np.isin(GROUP, [3, 6, 9]) * 1.0})
COUNTS = pd.DataFrame({"duration": 7 * ROW % 5 + GROUP % 3, "censoring": "nc", "window": GROUP})


def clips(n_windows, seed=0, **options):
    return make_windows(
        Weibull(1.4), Exponential(0.5), n_windows=n_windows, length=12, random_state=seed, **options
    )


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_standard_errors_and_degrees_of_freedom_equal_clubsandwich():
    """conf_int(glm(n ~ x + few, poisson, d), "CR3", cluster = d$g)"""
    fit = sw.WindowPoisson().fit(X, COUNTS)
    assert fit.covariance_type_ == "jackknife"
    assert_allclose(fit.standard_errors_[1:], [0.09620504513, 0.1194159875], atol=1e-6)
    # The same for glm(n + 1 ~ x + few, Gamma("log"), d), whose rows are all equally informative.
    y = COUNTS.assign(duration=COUNTS.duration + 1)
    table = sw.WindowExponential(resolution="exact").fit(X, y).summary()[1:]
    half_width = (table.upper - table.estimate) / table.se
    assert_allclose(half_width, stats.t.isf(0.025, [7.059240346, 2.731535588]))


def test_survey_weights_equal_r():
    """svyglm(n ~ x + few, svydesign(~g, weights = ~w, data = d), quasipoisson), less 11 / 10."""
    fit = sw.WindowPoisson(covariance="sandwich").fit(X, COUNTS.assign(survey_weight=WEIGHT))
    assert_allclose(fit.coef_, [0.3173930756, -0.1740002134], atol=1e-7)
    assert_allclose(fit.standard_errors_[1:], [0.07242502056, 0.07207624667], atol=1e-7)
    # survfit(Surv(1 + (13 * i) %% 17 + i / 100, i %% 3 > 0) ~ 1, d, w, cluster = g, robust = TRUE)
    y = COUNTS.assign(
        duration=1 + 13 * ROW % 17 + ROW / 100,
        censoring=np.where(ROW % 3 > 0, "nc", "rc"),
        survey_weight=WEIGHT,
    )
    table = sw.WindowKaplanMeier(covariance="sandwich").fit(y).summary()
    found = table.reindex([4, 9], method="ffill")[["estimate", "se"]]
    assert_allclose(found, [[0.8601617709, 0.06644985982], [0.6724012961, 0.09339567763]])


@pytest.mark.parametrize("model", [sw.WindowWeibull, sw.WindowSpline])
def test_the_jackknife_refits_without_a_cluster_that_holds_most_of_the_evidence(model):
    """Nearly all runs of one group last one frame, and one subject has most of the others."""
    rng, subject = np.random.default_rng(0), np.arange(20).repeat(30)
    x, frames = 1.0 * (subject < 10), rng.geometric(0.4, 600)
    frames[:300] = 1
    frames[[*range(12), 40, 70]] = 2
    y = pd.DataFrame({"duration": frames, "censoring": "nc", "subject": subject, "x": x})
    fit = model(formula="x", resolution=1).fit
    with warnings.catch_warnings(action="ignore"):  # Of intervals that fell between frames.
        slope, error = fit(y).summary().loc["x", ["estimate", "se"]]
        refits = np.array([fit(y[subject != k]).coef_[0] for k in range(20)])
    assert error == pytest.approx(np.linalg.norm(refits - slope), rel=0.1)


def test_the_jackknife_is_one_newton_step_on_every_kind_of_row(monkeypatch):
    monkeypatch.setattr("sklearn_window._engine.covariance._MAX_REFITS", 0)
    y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=16, length=2.5, random_state=2)
    assert y.censoring.nunique() == 4

    def by_window(p):
        dist = stats.weibull_min(np.exp(p[0]), scale=np.exp(p[1]))
        return np.array([log_likelihood(dist, rows) for _, rows in y.groupby("window")])

    fit = sw.WindowWeibull().fit(y)
    point = np.log(fit.params_.to_numpy())
    scores = jacobian(by_window, point).T
    curvatures = -jacobian(lambda p: jacobian(by_window, p, 1e-4), point, 1e-4).T
    moves = np.linalg.solve(curvatures.sum(axis=0) - curvatures, scores[..., None])[..., 0]
    assert_allclose(fit.covariance_ / np.outer(fit.params_, fit.params_), moves.T @ moves, 1e-4)


def logs_of(fit):
    if isinstance(fit, sw.WindowKaplanMeier):
        hazard, error = fit.predict_cumulative_hazard(None, [0.5, 1.2], return_std=True)
        return hazard[0], error[0]
    return np.log(fit.params_), fit.standard_errors_ / fit.params_


@pytest.mark.parametrize(
    "model", [sw.WindowGamma(), sw.WindowAlternating(), sw.WindowKaplanMeier("both")], ids=repr
)
def test_the_jackknife_is_near_real_refits(model):
    y = clips(12, both_states=isinstance(model, sw.WindowAlternating))
    whole, error = logs_of(model.fit(y))
    moves = [logs_of(model.fit(y[y.window != w]))[0] - whole for w in range(12)]
    assert_allclose(error, np.sqrt(np.sum(np.square(moves), axis=0)), rtol=0.06)


def test_equal_clusters_have_one_degree_of_freedom_less_than_their_number():
    y = pd.DataFrame(
        {"duration": np.tile([1, 4, 2], 7) + ROW[:21] // 3 * 2, "window": ROW[:21] // 3}
    )
    row = sw.WindowPoisson().fit(y.assign(censoring="nc")).summary().iloc[0]
    assert_allclose(np.log(row.upper / row.estimate) * row.estimate / row.se, stats.t.isf(0.025, 6))


def test_an_effect_of_one_cluster_gets_the_observed_error_and_a_warning():
    y = clips(60)
    dummy = pd.DataFrame({"one": y.window == 7, "half": y.window % 2})
    observed = sw.WindowWeibull(covariance="observed").fit(dummy, y).standard_errors_["one"]
    for covariance in ("auto", "sandwich"):
        with pytest.warns(sw.DoubtfulFitWarning, match=r"\['one'\] rests on one window"):
            fit = sw.WindowWeibull(covariance=covariance).fit(dummy, y)
        assert fit.standard_errors_["one"] == pytest.approx(observed, rel=0.02)
    merged = sw.WindowWeibull().fit(dummy.assign(one=y.window % 8 == 7), y).summary().loc["one"]
    assert merged.lower < 0 < merged.upper


MODELS = [sw.WindowWeibull(), sw.WindowGPDTail(), sw.WindowKaplanMeier(), sw.WindowNPMLE()]


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_the_scale_of_survey_weights_means_nothing(model):
    y = clips(80)
    weight = np.where(y.window % 3, 2.0, 20.0)

    def report(fit):
        return fit.summary() if hasattr(fit, "summary") else pd.DataFrame(fit.predict())

    first, score = report(model.fit(y.assign(survey_weight=weight))), model.score(y)
    assert_frame_equal(report(model.fit(y.assign(survey_weight=1000 * weight))), first)
    assert_frame_equal(report(model.fit(y, sample_weight=weight / 7)), first)
    assert model.score(y) == pytest.approx(score)
    assert "survey weights" in str(first) or not hasattr(model, "summary")


def test_whole_weights_stay_counts_and_observed_reads_any_as_counts():
    t, weight = Weibull(1.4).rvs(50, 0), 1 + ROW[:50] % 3
    repeated = sw.WindowWeibull().fit(np.repeat(t, weight)).summary()
    almost = (weight * 0.1) / 0.1
    assert np.any(almost != weight)
    assert_frame_equal(sw.WindowWeibull().fit(t, sample_weight=almost).summary(), repeated)
    halves = sw.WindowWeibull(covariance="observed").fit(t, sample_weight=weight / 4)
    assert_allclose(halves.standard_errors_, 2 * repeated.se)


@pytest.mark.parametrize("model", MODELS[:3], ids=repr)
@pytest.mark.parametrize("columns", [[], ["window"], ["subject"]])
def test_a_count_repeats_a_row_under_survey_weights_too(model, columns):
    y = clips(40).assign(subject=lambda y: y.window % 9, survey_weight=lambda y: 1 + y.window % 4)
    y = y[["duration", "censoring", "survey_weight", *columns]]
    counts, model = y.index % 3, sw.WindowGPDTail(1.2) if model is MODELS[1] else model
    repeated = model.fit(y.loc[y.index.repeat(counts)]).summary()
    assert_allclose(model.fit(y, sample_weight=counts).summary(), repeated, rtol=1e-5)


@pytest.mark.parametrize("model", MODELS[:3], ids=repr)
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_subjects_are_the_clusters_if_there_are_five(model):
    y = clips(60)
    plain, score = model.fit(y).summary(), model.score(y)
    by_subject = model.fit(y.assign(subject=y.window % 6)).summary()
    assert "by subject" in str(by_subject)
    assert model.score(y.assign(subject=y.window % 6)) == score
    assert_allclose(by_subject.estimate, plain.estimate)
    merged = y.assign(window=y.window % 6).drop(columns="start")
    assert_allclose(by_subject, model.fit(merged).summary())
    few = model.fit(y.assign(subject=y.window % 4)).summary()
    assert "by window (under 5 subjects)" in str(few)
    assert_allclose(few, plain)


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 8)), min_size=1, max_size=12))
def test_clusters_are_the_chains_of_shared_windows_and_subjects(pairs):
    window, subject = np.array(pairs).T
    linked = (window == window[:, None]) | (subject == subject[:, None])
    codes = join_codes(window, subject)
    assert np.array_equal(codes == codes[:, None], np.linalg.matrix_power(linked, 12))


def test_the_mean_of_a_step_distribution_has_the_error_of_a_mean():
    t = Weibull(1.4).rvs(200, 0)
    band = inference.mean_band(sw.WindowKaplanMeier().fit(t)).iloc[0]
    assert band.estimate == pytest.approx(t.mean())
    error = np.log(band.upper / band.estimate) / stats.norm.isf(0.025)
    assert error == pytest.approx(stats.sem(t, ddof=0) / t.mean())
