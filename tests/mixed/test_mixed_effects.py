import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import DoubtfulFitWarning, WindowMixedEffects, inference
from sklearn_window.distributions import LogNormal, Weibull
from sklearn_window.intervals import from_durations
from sklearn_window.model_selection import WindowKFold, compare_models
from sklearn_window.plotting import SubjectEffectsDisplay
from tests.mixed.simulate import drivers
from tests.oracles import jacobian, rescaled


@pytest.fixture(scope="module")
def y():
    return drivers()


@pytest.fixture(scope="module")
def fit(y):
    return WindowMixedEffects().fit(y)


def covers(fit, truth, confidence=0.99):
    table = fit.summary(confidence)
    return bool(np.all((table.lower <= truth) & (truth <= table.upper)))


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_the_typical_distribution_is_found_where_the_pooled_fit_misses_it():
    y = drivers(100, 25)
    fit, pooled = WindowMixedEffects().fit(y), sw.WindowWeibull().fit(y)
    assert covers(fit, [1.4, 1, 0.4])
    assert pooled.summary().upper["shape"] < 1.32
    effects, truth = fit.subject_effects_, y.groupby("subject").effect.first()
    assert 0.9 < np.mean(np.abs(effects.estimate - truth) < 1.96 * effects.se) < 1
    assert inference.likelihood_ratio_test(fit, pooled).pvalue < 1e-50
    assert inference.stationarity_test(pooled, y).pvalue < 0.05


def test_unit_and_row_order_change_nothing(y, fit):
    other = WindowMixedEffects().fit(rescaled(y, 1e5).sample(frac=1, random_state=0))
    assert_allclose(other.summary() / np.c_[[1, 1e5, 1]], fit.summary(), rtol=1e-6)
    assert_allclose(other.subject_effects_.sort_index(), fit.subject_effects_, atol=1e-6)


def test_windows_stand_in_for_subjects():
    y = drivers(20, 1, length=60)
    by_window = WindowMixedEffects().fit(y.drop(columns="subject").assign(window=y.window + 100))
    assert_allclose(by_window.summary(), WindowMixedEffects().fit(y).summary())
    assert by_window.subject_effects_.index[0] == 100


def test_counts_repeat_rows_within_their_subject(y):
    y = y[y.censoring == "nc"].drop(columns=["window", "start"])
    counts = np.arange(len(y)) % 3
    counted = WindowMixedEffects().fit(y, sample_weight=counts)
    repeated = WindowMixedEffects().fit(y.iloc[np.repeat(np.arange(len(y)), counts)])
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-6)
    total = counted.score(y, sample_weight=counts) * counts.mean() * len(y)
    assert total == pytest.approx(repeated.log_likelihood_)


def test_survey_weights_of_subjects_count_whole_subjects_at_any_scale(y):
    weight = 1 + y.subject % 2
    twice = pd.concat([y, y[weight == 2].eval("window = window + 999\nsubject = subject + 99")])
    fits = [WindowMixedEffects().fit(y.assign(survey_weight=k * weight)) for k in (1, 1000)]
    copied = WindowMixedEffects().fit(twice.reset_index())
    assert_allclose(fits[0].params_, copied.params_, rtol=1e-6)
    assert_allclose(fits[0].summary(), fits[1].summary(), rtol=1e-6)
    assert np.all(fits[0].standard_errors_ > copied.standard_errors_)


def test_survey_weights_that_vary_within_subjects_are_no_difference_between_them():
    y = drivers(60, 15, 0.0)
    weight = np.random.default_rng(0).choice([1, 10], len(y))
    assert WindowMixedEffects().fit(y.assign(survey_weight=weight)).summary().lower.iloc[-1] == 0


def test_equal_subjects_give_the_pooled_fit_and_an_upper_limit():
    y = drivers(100, 25, 0.0)
    fit, pooled = WindowMixedEffects().fit(y), sw.WindowWeibull().fit(y)
    *row, upper = fit.summary().loc["subject_sd"]
    assert row == [0, np.inf, 0]
    assert 0.03 < upper < 0.1
    assert_allclose(fit.summary().iloc[:2], pooled.summary(), rtol=1e-6)
    assert_allclose(inference.mean_band(fit), inference.mean_band(pooled), rtol=1e-6)
    assert fit.score(y) == pytest.approx(pooled.score(y))
    assert inference.likelihood_ratio_test(fit, pooled).pvalue >= 0.5
    assert inference.wald_test(fit, "shape", 1.4).pvalue > 0.5
    assert not fit.subject_effects_.estimate.any()
    assert "chance" in SubjectEffectsDisplay.from_estimator(fit).ax_.get_title()


def test_a_new_subjects_distribution_is_the_average_over_the_effect(fit):
    (shape, scale, sd), dist = fit.params_, fit.distribution_
    for t in (0.01, 1, 20):
        expected = integrate.quad(
            lambda b, t=t: np.exp(-((t / scale / np.exp(b)) ** shape)) * stats.norm.pdf(b, 0, sd),
            *(-4, 4),
            epsabs=0,
        )
        assert dist.sf(t) == pytest.approx(expected[0], rel=1e-6)
    assert fit.typical_distribution_.scale == pytest.approx(scale)
    assert fit.predict()[0] == pytest.approx(Weibull(shape, scale).mean() * np.exp(sd**2 / 2))


def test_bands_follow_the_delta_method():
    y = drivers(dist=lambda scale: LogNormal(0.3, scale), sd=0.6, clips=15)
    X, new = np.cos(y[["window"]]), pd.DataFrame({"window": [-1, 2.0]})
    fit = WindowMixedEffects(sw.WindowLogNormal(covariance="observed")).fit(X, y)

    def dist(p):  # A log-normal times a log-normal.
        return stats.lognorm(np.hypot(p[0], p[3]), scale=p[1] * np.exp(p[2] * new.window))

    def error(quantity):
        slopes = jacobian(lambda p: quantity(dist(p)), fit.params_.to_numpy())
        return np.sqrt(np.einsum("pr,pq,qr->r", slopes, fit.covariance_, slopes))

    hazard, se = fit.predict_cumulative_hazard(new, [3.0], return_std=True)
    assert_allclose(hazard[:, 0], -dist(fit.params_.to_numpy()).logsf(3), rtol=1e-7)
    assert_allclose(se[:, 0], error(lambda dist: dist.logsf(3)), rtol=1e-5)
    for band, quantity in [
        (inference.mean_band(fit, new), lambda dist: np.log(dist.mean())),
        (inference.quantile_band(fit, new, q=0.9), lambda dist: np.log(dist.ppf(0.9))),
    ]:
        assert_allclose(np.log(band.upper / band.estimate), 1.959964 * error(quantity), rtol=1e-5)


def test_known_subjects_by_name(y):
    fit = WindowMixedEffects().fit(y.assign(subject="d" + y.subject.astype(str)))
    effects, names = fit.subject_effects_, ["d3", "d20"]
    means = fit.predict_distribution(subject=names).mean()
    expected = fit.typical_distribution_.mean() * np.exp(effects.estimate[names])
    assert np.all((expected < means) & (means < expected * np.exp(effects.se[names] ** 2 / 2)))
    assert fit.predict_distribution(subject="d3").mean() == pytest.approx(means[0])
    with pytest.raises(ValueError, match="'d99' was not fitted"):
        fit.predict_distribution(subject=["d3", "d99"])
    display = SubjectEffectsDisplay.from_estimator(fit)
    assert display.ax_.get_yticklabels()[-1].get_text() == effects.estimate.idxmax()


def test_pickles_are_plain(y, fit):
    stored = pickle.dumps(fit, protocol=0)
    assert b"pandas" not in stored
    assert b"._engine" not in stored
    again = pickle.loads(stored)
    assert again.score(y) == fit.score(y)
    assert again.summary().equals(fit.summary())
    assert again.subject_effects_.equals(fit.subject_effects_)


def test_pipelines_searches_and_comparisons():
    night = np.arange(240) % 2
    y = drivers(sd=0.6, shift=0.5 * night)
    X = pd.DataFrame({"night": night[y.window]})
    plain = WindowMixedEffects().fit(X, y)
    assert covers(plain, [1.4, 1, 0.5, 0.6])
    grid = {"windowmixedeffects__family": [sw.WindowExponential(), sw.WindowWeibull()]}
    pipeline = make_pipeline(StandardScaler(), WindowMixedEffects())
    search = GridSearchCV(pipeline, grid, cv=WindowKFold(3)).fit(X, y)
    assert_allclose(search.predict(X[:4]), plain.predict(X[:4]), rtol=1e-5)
    models = {"pooled": sw.WindowWeibull(), "mixed": WindowMixedEffects()}
    ranking = compare_models(models, X, y, cv=3)
    assert ranking.difference["pooled"] < -2 * ranking.se["pooled"]


def test_the_bootstrap_takes_copies_of_a_subject_as_distinct(y):
    y = y[y.subject < 12]
    X, model = np.cos(y[["window"]]), WindowMixedEffects()
    rows = model._read(X, y, reset=True)
    copies = np.where(y.subject == 0, 3, 1)
    assert len(model.fit(X, y)._refitter(rows, False)(copies).subject_effects_) == 14
    direct, wrapped = (
        inference.bootstrap(m, X, y, n_resamples=4, random_state=0).replicates
        for m in (model, make_pipeline(model))
    )
    assert_allclose(direct, wrapped, atol=1e-5)


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_frames_are_noticed_and_the_remedy_works():
    y = drivers(40, 12)
    first, last = np.ceil(y.start / 0.5), np.ceil(y.stop / 0.5)
    y = y.assign(duration=0.5 * (last - first))[last > first].drop(columns=["start", "stop"])
    with pytest.warns(DoubtfulFitWarning, match=r"resolution=0\.5.*option of the family"):
        assert not covers(WindowMixedEffects().fit(y), [1.4, 1, 0.4])
    fit = WindowMixedEffects(sw.WindowWeibull(resolution=0.5)).fit(y)
    assert covers(fit, [1.4, 1, 0.4])
    assert fit.score_samples(y).sum() == pytest.approx(fit.log_likelihood_)


@pytest.mark.parametrize(("pauses", "count", "clips"), [(0, 12_000, 1), (1, 2000, 4)])
def test_brief_watching_warns_and_more_windows_mend_it(pauses, count, clips):
    with pytest.warns(DoubtfulFitWarning, match="too briefly"):
        biased = WindowMixedEffects().fit(drivers(count, clips, 0.5, length=2, pauses=pauses))
    assert not covers(biased, [1.4, 1, 0.5], 0.9)
    assert covers(WindowMixedEffects().fit(drivers(60, 30, 0.5, pauses=pauses)), [1.4, 1, 0.5])


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_too_few_subjects_warn_and_covariates_describe_them():
    y = drivers(3, 200)
    with pytest.warns(DoubtfulFitWarning, match="3 subjects"):
        WindowMixedEffects().fit(y)
    fixed = sw.WindowWeibull().fit(y[["subject"]].astype("category"), y)
    effect = y.groupby("subject").effect.first().to_numpy()
    assert covers(fixed, [1.4, np.exp(effect[0]), *(effect[1:] - effect[0])])
    with pytest.raises(sw.NoEstimateError, match="column 'subject'"):
        WindowMixedEffects().fit(y.assign(subject=0))


def test_single_rows_warn_until_subjects_join_them():
    rng = np.random.default_rng(0)
    lengths = Weibull(1.4, np.exp(rng.normal(0, 0.4, 50)).repeat(8)).rvs(random_state=rng)
    with pytest.warns(DoubtfulFitWarning, match="more than one interval"):
        WindowMixedEffects().fit(lengths)
    joined = from_durations(lengths, subject=np.arange(400) // 8)
    assert covers(WindowMixedEffects().fit(joined), [1.4, 1, 0.4])


def in_pieces(y, cuts):
    """Each interval as one row for each stretch of age between the cuts."""
    pieces = [
        y.assign(
            age=low,
            duration=y.duration.clip(upper=high) - low,
            censoring=y.censoring.where(y.duration <= high, "rc"),
        )[y.duration > low]
        for low, high in pairwise([0.0, *cuts, np.inf])
    ]
    return pd.concat(pieces, ignore_index=True).sample(frac=1, random_state=0)


@pytest.mark.parametrize("ids", ["subject", "window", "a window for each piece"])
def test_single_intervals_split_into_pieces_fit_as_they_do_whole(ids):
    lengths = LogNormal(0.7, 2).rvs(300, 0)
    whole = pd.DataFrame({"duration": lengths, "censoring": "nc", "subject": np.arange(300)})
    whole = whole.rename(columns={"subject": "window"}) if ids == "window" else whole
    split = in_pieces(whole, range(1, 8))
    split = split.assign(window=split.index) if ids.endswith("piece") else split
    fits = []
    for table in whole, split:
        with pytest.warns(DoubtfulFitWarning, match="more than one interval"):
            fits.append(WindowMixedEffects().fit(table))
    assert_allclose(fits[1].params_, fits[0].params_, rtol=1e-7)
    assert_allclose(fits[1].standard_errors_, fits[0].standard_errors_, rtol=1e-5)


def test_pieces_of_several_intervals_fit_as_they_do_whole(y):
    whole = y.loc[y.censoring == "nc", ["duration", "censoring", "subject"]]
    fits = [WindowMixedEffects().fit(table) for table in (whole, in_pieces(whole, [0.5, 1, 2]))]
    assert_allclose(fits[1].params_, fits[0].params_, rtol=1e-6)
    assert_allclose(fits[1].summary(), fits[0].summary(), rtol=1e-3)


def test_subjects_in_another_order_than_the_covariates_are_refused(y):
    X = np.cos(y[["window"]])
    fit, new, labels = WindowMixedEffects().fit(X, y), X[::100], y.subject[::100]
    with pytest.raises(ValueError, match=r"subject and .* different indexes.*\.loc"):
        fit.predict_distribution(new, subject=labels[::-1])
    aligned = fit.predict_distribution(new, subject=labels[::-1].loc[new.index])
    assert_allclose(aligned.mean(), fit.predict_distribution(new, subject=list(labels)).mean())


def test_a_stiff_spline_has_the_random_effects_of_a_weibull(y):
    y = y[y.subject < 10]
    stiff = WindowMixedEffects(sw.WindowSpline(covariates="scale", smoothing=1e8)).fit(y)
    weibull = WindowMixedEffects().fit(y)
    assert stiff.params_["subject_sd"] == pytest.approx(weibull.params_["subject_sd"], rel=1e-3)
    assert stiff.aic_ / 2 + stiff.log_likelihood_ == pytest.approx(3, abs=0.02)
    frailty = WindowMixedEffects(sw.WindowSpline(covariates="hazard", smoothing=1e8)).fit(y)
    shape, _, sd = weibull.params_  # A log hazard ratio is a log time ratio times the shape.
    error = frailty.standard_errors_["subject_sd"]  # The search stops within a hundredth of it.
    assert frailty.params_["subject_sd"] == pytest.approx(shape * sd, abs=0.01 * error)


def test_other_estimators_are_refused(y):
    for family in (sw.WindowKaplanMeier(), sw.WindowWeibull, "weibull"):
        with pytest.raises(ValueError, match="not the estimator of a family"):
            WindowMixedEffects(family).fit(y)
    with pytest.raises(ValueError, match="needs a WindowMixedEffects"):
        SubjectEffectsDisplay.from_estimator(sw.WindowWeibull().fit(y))
