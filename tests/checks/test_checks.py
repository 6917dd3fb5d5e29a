"""`checks_` as a user meets it. The designs are those of the coverage benchmark."""

import pickle
import runpy
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.intervals import from_durations, from_spans

BENCHMARK = Path(__file__).parents[2] / "examples" / "benchmarks" / "coverage.py"
make = SimpleNamespace(**runpy.run_path(str(BENCHMARK)))
VALID = make.valid_designs()


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def failed(fit):
    return fit.checks_.index[fit.checks_.failed].tolist()


def advice(fit, name):
    """That of a check which failed and is not put down to another."""
    text = fit.checks_.advice[name]
    assert name in failed(fit)
    assert "only be a result" not in text
    return text


def covers(table, truth):
    return bool(np.all((table["lower"] <= truth) & (truth <= table["upper"])))


@pytest.mark.parametrize("name", VALID)
def test_valid_designs_pass(name, rng):
    design, model, _ = VALID[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
        checks = clone(model).fit(design(rng)).checks_
    assert checks.pvalue["distribution"] > 1e-3
    assert not checks.failed.any()
    assert (checks.advice == "").all()


def test_only_the_checks_that_apply_are_listed(rng):
    y = make.ward(rng, 400, ages=True).assign(x=rng.normal(size=400), subject=np.arange(400) % 9)
    y = y.drop(columns="window")

    def names(model, table=y):
        return " ".join(model.fit(table).checks_.index)

    assert (
        names(sw.WindowWeibull(formula="x"))
        == "censoring distribution covariates onsets ages clusters"
    )
    assert names(sw.WindowWeibull(onset_trend="any")) == "censoring distribution clusters"
    assert names(sw.WindowWeibull(intervals="first")) == "censoring distribution ages clusters"
    assert names(sw.WindowWeibull(), y[["duration", "censoring"]]) == "distribution"
    assert names(sw.WindowKaplanMeier(), y[y.age < 1]) == "censoring clusters"
    assert names(sw.WindowNPMLE()) == "censoring onsets clusters"
    assert list(sw.WindowWeibull().fit(y).checks_) == ["pvalue", "failed", "advice"]


def test_fitting_is_quiet_and_uncertainty_warns_once(rng):
    y = make.clips(rng, 300, 3.0, 1.0, dist=stats.fisk(2.5, scale=0.76))
    fit = pickle.loads(pickle.dumps(sw.WindowWeibull().fit(y)))
    assert np.isfinite([fit.score(y), *fit.predict()]).all()
    for call in fit.summary, lambda: inference.mean_band(fit):
        with pytest.warns(sw.ModelCheckWarning, match="'distribution' failed") as caught:
            call()
        assert len(caught) == 1


def test_the_checks_do_not_depend_on_units_order_or_how_counts_are_written(rng):
    y = make.ward(rng, 300, ages=True, trend=0.2).assign(x=rng.normal(size=300))
    counts, model = rng.integers(1, 4, 300), sw.WindowWeibull(formula="x")
    expected = model.fit(y, sample_weight=counts).checks_.pvalue
    times = ["duration", "age", "start", "stop", "window_start", "window_stop"]
    other = y.loc[y.index.repeat(counts)].sample(frac=1, random_state=0).reset_index(drop=True)
    other[times] *= 3600.0
    other[times[2:]] += 1e6
    assert_allclose(model.fit(other.assign(x=5 - 9 * other.x)).checks_.pvalue, expected, rtol=1e-4)


def test_splitting_intervals_into_pieces_changes_nothing(rng):
    y = make.ward(rng, 600, ages=True, trend=0.2).assign(window=np.arange(600))
    whole, split = (sw.WindowWeibull().fit(t).checks_.pvalue for t in (y, make.in_pieces(y)))
    assert_allclose(split[["onsets", "ages"]], whole[["onsets", "ages"]], rtol=0.02)
    assert split["distribution"] > 0.05  # Later pieces of a running interval count as started.


def test_a_clear_but_slight_discrepancy_passes(rng):
    """The fitted survival is off by 0.005 at most."""
    truth, times = stats.gamma(1.2), np.linspace(0.01, 6, 300)
    fit = sw.WindowWeibull().fit(truth.rvs(1_000_000, rng))
    assert 0.003 < np.abs(fit.distribution_.sf(times) - truth.sf(times)).max() < 0.007
    assert not failed(fit)
    assert failed(sw.WindowWeibull().fit(stats.gamma(3).rvs(100_000, rng))) == ["distribution"]


def test_rounded_durations_that_are_read_as_exact_pass(rng):
    rounded = np.ceil(10 * rng.exponential(size=3000)) / 10
    assert not failed(sw.WindowExponential(resolution="exact").fit(rounded - 0.05))


def test_a_wrong_family_is_mended_by_the_spline(rng):
    truth, times = stats.fisk(2.5, scale=0.76), np.array([0.3, 1.5])
    y = make.clips(rng, 500, 3.0, 1.0, dist=truth)
    assert "Use WindowSpline" in advice(sw.WindowWeibull().fit(y), "distribution")
    assert covers(inference.survival_band(sw.WindowSpline().fit(y), times=times), truth.sf(times))


@pytest.mark.parametrize(
    ("options", "check", "remedy"),
    [
        ({"trend": 0.4, "ages": True}, "onsets", "any"),
        ({"trend": -0.4, "since": 6, "ages": True}, "onsets", "any"),
        ({"trend": 0.7, "length": 0.4}, "onsets", "estimate"),
        ({"since": 1.0, "length": 0.5}, "onsets", "any"),
    ],
)
def test_a_trend_in_onsets_is_mended_as_advised(options, check, remedy, rng):
    y = make.ward(rng, 2000, **options)
    text = advice(sw.WindowWeibull().fit(y), check)
    assert f"onset_trend={remedy!r}" in text
    assert ("'estimate'" in text) != options.get("ages", False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "onset_trend='any' left out")
        assert covers(inference.mean_band(sw.WindowWeibull(onset_trend=remedy).fit(y)), 1)


def test_ages_show_a_trend_without_window_edges(rng):
    y = make.ward(rng, 2500, trend=0.5, ages=True)[["duration", "censoring", "age"]]
    for model in sw.WindowWeibull(), sw.WindowSpline():
        assert "onset_trend='any'" in model.fit(y).checks_.advice["ages"]
    assert "WindowSpline" not in " ".join(model.checks_.advice)
    assert covers(inference.mean_band(sw.WindowWeibull(onset_trend="any").fit(y)), 1)


@pytest.mark.parametrize("only_running", [False, True])
def test_a_treatment_that_starts_during_the_stay(only_running, rng):
    y = make.treated(rng, only_running=only_running)
    text = advice(sw.WindowWeibull(formula="x").fit(y), "ages" if only_running else "onsets")
    assert "'x'" in text
    assert "onset_trend='any'" in text
    assert covers(sw.WindowWeibull(formula="x", onset_trend="any").fit(y).summary().loc["x"], 0)


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowWeibull(),
        sw.WindowSpline(),
        sw.WindowNPMLE(),
        sw.WindowGPDTail(1.0),
        sw.WindowMixedEffects(),
    ],
    ids=repr,
)
def test_clips_around_events_fail_in_every_fit_that_assumes_stationarity(model, rng):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
        fit = model.fit(make.around_events(rng, 400))
    assert "chosen around events" in advice(fit, "onsets")


def test_the_product_limit_estimate_needs_no_stationarity(rng):
    y = make.ward(rng, 2000, trend=0.7)
    assert "WindowKaplanMeier()" in advice(sw.WindowNPMLE().fit(y), "onsets")
    band = inference.survival_band(sw.WindowKaplanMeier().fit(y), times=0.5)
    assert covers(band, make.UNIT.sf(0.5))


def test_first_intervals_must_be_declared(rng):
    y = make.clips(rng, 800, 6.0, 1.0, dist=make.UNIT).groupby("window").head(1)
    assert "intervals='first'" in advice(sw.WindowWeibull().fit(y), "onsets")
    assert covers(inference.mean_band(sw.WindowWeibull(intervals="first").fit(y)), 1)


def test_covariates_that_act_on_the_shape_or_the_weights(rng):
    y = make.grouped(rng, make.UNIT, stats.weibull_min(0.9))
    assert "shape_features" in advice(sw.WindowWeibull(formula="x").fit(y), "covariates")
    fit = sw.WindowWeibull(formula="x", shape_features=["x"]).fit(y)
    assert covers(fit.summary().loc["shape:x"], np.log(0.9 / 1.4))
    y = make.grouped(rng, make.TwoKinds(0.8), make.TwoKinds(0.4), count=300)
    pair = sw.WindowMixture([sw.WindowLogNormal()] * 2, n_starts=2, formula="x")
    assert "weight_features" in advice(pair.fit(y), "covariates")
    assert covers(pair.set_params(weight_features=["x"]).fit(y).summary().loc["x"], 0)


@pytest.mark.parametrize(
    ("effect", "named", "formula"),
    [("a ** 2", "'a' is not linear", "bs(a, df=4) + b"), ("a * b", "interactions", "a * b")],
)
def test_curved_and_joint_effects(effect, named, formula, rng):
    X = pd.DataFrame({"a": rng.uniform(-1, 1, 1500), "b": 1.0 * rng.integers(2, size=1500)})
    y = from_durations(rng.weibull(1.4, 1500) * np.exp(X.eval(f"{effect} + a / 3 + b")))
    assert named in advice(sw.WindowWeibull().fit(X, y), "covariates")
    assert not failed(sw.WindowWeibull(formula=formula).fit(X, y))


def test_the_one_level_at_fault_is_named_among_many(rng):
    X = pd.DataFrame({"site": pd.Categorical(np.arange(6000) % 40)})
    fit = sw.WindowWeibull().fit(X, rng.weibull(np.where(X.site == 17, 0.6, 1.4)))
    assert "'site[17]'" in advice(fit, "covariates")


def test_a_spline_whose_covariate_acts_on_the_hazard(rng):
    x = np.arange(3000) % 2
    y = from_durations(stats.fisk(4).isf(rng.uniform(size=3000) ** np.exp(-1.5 * x))).assign(x=x)
    assert "covariates='hazard'" in advice(sw.WindowSpline(formula="x").fit(y), "covariates")
    assert covers(sw.WindowSpline("hazard", formula="x").fit(y).summary().loc["x"], 1.5)


def test_a_family_without_a_shape_is_not_told_to_use_its_shape(rng):
    x = np.arange(2000) % 2
    y = from_durations(rng.weibull(np.where(x, 0.8, 1.4))).assign(x=x)
    text = sw.WindowExponential(formula="x").fit(y).checks_.advice["covariates"]
    assert "strata='x'" in text and "shape_features" not in text


def test_a_tail_that_starts_too_low(rng):
    y = stats.lognorm(0.6).rvs(5000, rng)
    assert "Raise the threshold" in advice(sw.WindowGPDTail(0.3).fit(y), "distribution")
    band = inference.quantile_band(sw.WindowGPDTail(2.0).fit(y), q=0.99)
    assert covers(band, stats.lognorm(0.6).ppf(0.99))


def test_counts_that_vary_too_much(rng):
    y = from_durations(rng.negative_binomial(2, 0.25, 500), allow_zero=True)
    assert "WindowNegativeBinomial" in advice(sw.WindowPoisson().fit(y), "distribution")
    assert covers(sw.WindowNegativeBinomial().fit(y).summary().loc["scale"], 6)


def test_either_state_of_an_alternating_process_can_fail(rng):
    y = VALID["both states"][0](rng)
    families = {0: sw.WindowWeibull(), 1: sw.WindowExponential()}
    assert "families=WindowSpline()" in advice(
        sw.WindowAlternating(families).fit(y), "distribution"
    )
    assert not failed(sw.WindowAlternating(sw.WindowSpline()).fit(y))


def test_competing_risks(rng):
    times = np.array([rng.lognormal(0, 0.5, 1000), rng.lognormal(0.5, 0.5, 1000)])
    y = from_durations(times.min(axis=0)).assign(cause=times.argmin(axis=0))
    assert "family=WindowSpline()" in advice(sw.WindowCompetingRisks().fit(y), "distribution")
    assert not failed(sw.WindowCompetingRisks(sw.WindowSpline()).fit(y))


def test_waits_from_another_family(rng):
    waits, model = make.waits(rng), sw.WaitingTimeMixture(sw.WindowExponential(), length=365)
    assert "another family" in advice(model.fit(waits), "distribution")
    assert covers(model.set_params(family=None).fit(waits).summary().loc["scale"], 70)


def test_four_subjects_describe_only_themselves(rng):
    y = make.subjects_clips(rng, np.zeros(4), 50)
    with pytest.warns(sw.ModelCheckWarning, match="these subjects only"):
        sw.WindowWeibull().fit(y).summary()
    assert covers(inference.mean_band(sw.WindowWeibull().fit(y.drop(columns="subject"))), 1)


def test_a_covariate_that_goes_with_the_random_effects(rng):
    y = make.confounded(rng)
    fit = sw.WindowMixedEffects(formula="x").fit(y)
    assert failed(fit) == ["random_effects"]
    assert "covariate means" in advice(fit, "random_effects")
    means = y[["x"]].groupby(y.subject).transform("mean")
    fit = sw.WindowMixedEffects().fit(y[["x"]].join(means.add_prefix("mean_")), y)
    assert covers(fit.summary(0.99).loc["x"], 0)


def test_slow_subjects_who_were_watched_for_longer(rng):
    effect = rng.normal(0, 0.4, 150)
    y = make.subjects_clips(rng, effect, np.where(effect > 0, 12, 2), length=12.0)
    assert "equally many windows" in advice(sw.WindowMixedEffects().fit(y), "random_effects")
    fit = sw.WindowMixedEffects().fit(y[y.groupby("subject").window.rank(method="dense") <= 2])
    assert covers(fit.summary().loc["scale"], make.UNIT.kwds["scale"])


def test_a_wrong_family_within_subjects(rng):
    subject = np.arange(1500) // 30
    lengths = rng.lognormal(rng.normal(0, 0.4, 50)[subject], 0.6)
    y = from_durations(lengths, subject=subject)
    assert "family=WindowSpline()" in advice(sw.WindowMixedEffects().fit(y), "distribution")
    assert not failed(sw.WindowMixedEffects(sw.WindowSpline()).fit(y))


def test_dropouts_and_windows_that_open_with_an_interval_pass(rng):
    y = make.ward(rng, 2000, ages=True).assign(window=np.arange(2000))
    left = rng.exponential(2, 2000)
    lost = left < y.duration
    kinds = y.censoring.astype(str).replace({"nc": "rc", "lc": "dc"})
    y = y.assign(duration=np.minimum(y.duration, left), censoring=kinds.where(lost, y.censoring))
    assert not failed(sw.WindowWeibull().fit(y.assign(stop=y.start + y.duration)))
    y = make.clips(rng, 600, 3.0, 1.0)
    new = from_durations(make.WEIBULL.rvs(200, rng), window=600 + np.arange(200))
    new = new.assign(start=0.0, stop=new.duration, window_start=0.0, window_stop=9.0)
    assert not failed(sw.WindowWeibull().fit(pd.concat([y, new], ignore_index=True)))


@pytest.mark.parametrize("kind", ["glances", "tasks"])
def test_the_weibull_fails_on_the_100_car_data(kind, real_data):
    y = sw.datasets.fetch_100car(kind, real_data / "100car", download_if_missing=False)
    fit = sw.WindowWeibull(resolution=0.1).fit(y)
    assert failed(fit) == ["distribution", "onsets"]
    assert "intervals='first'" in advice(fit, "onsets")
    assert failed(fit.set_params(intervals="first").fit(y)) == ["distribution"]


def test_the_running_glances_fit_no_distribution_and_can_be_left_out(real_data):
    """The shortest are rarer than longer ones, but a residual density cannot rise."""
    y = sw.datasets.fetch_100car("glances", real_data / "100car", download_if_missing=False)
    model = sw.WindowSpline(intervals="first", resolution=0.1)
    assert "onset_trend='any'" in advice(model.fit(y), "distribution")
    assert not failed(model.set_params(onset_trend="any").fit(y))
    assert not failed(sw.WindowGPDTail(2.0, intervals="first", resolution=0.1).fit(y))


def test_the_breast_cancer_and_heart_rhythm_data(real_data):
    data = pd.read_csv(real_data / "breast_cancer.csv")
    y = from_durations(data.rectime / 365, event=data.censrec).assign(group=data.group)
    assert failed(sw.WindowWeibull(formula="group").fit(y)) == ["distribution"]
    assert not failed(sw.WindowSpline(formula="group").fit(y))
    data = pd.read_csv(real_data / "afdb_rhythm_episodes.csv")
    options = {"window": data.record, "window_start": "first", "window_stop": "last"}
    y = from_spans(data.start_s, data.stop_s, state=data.rhythm, **options)
    assert not failed(sw.WindowSpline().fit(y[y.state == "AFIB"]))


def test_the_standard_error_of_a_cumulative_hazard_warns_of_a_failed_check():
    fit = sw.WindowExponential().fit(np.random.default_rng(0).weibull(2, 500))
    fit.predict_cumulative_hazard(times=[1])
    with pytest.warns(sw.ModelCheckWarning):
        fit.predict_cumulative_hazard(times=[1], return_std=True)


@pytest.mark.parametrize(
    "model", [sw.WindowSpline(), sw.WindowWeibull(), sw.WindowNPMLE()], ids=repr
)
def test_units_without_events_that_were_not_named_fail_the_check_of_onsets(model, rng):
    """The gaps have a mean of 1, and the spline would take it for about 0.6."""
    unit = np.arange(1000).repeat(rng.poisson(1.0, 1000))
    time = rng.uniform(size=len(unit))
    y = sw.intervals.from_events(time, window=unit, window_start=0, window_stop=1)
    assert "units without events" in advice(clone(model).fit(y), "onsets")
    every = dict.fromkeys(range(1000), 1)
    fit = clone(model).fit(
        sw.intervals.from_events(time, window=unit, window_start=0, window_stop=every)
    )
    assert not failed(fit)
    assert_allclose(fit.predict(), 1, rtol=0.1)
    fit = clone(model).fit(y[y.censoring.isin(["nc", "rc"])])
    assert not failed(fit)
    assert_allclose(fit.distribution_.sf(0.5), np.exp(-0.5), atol=0.05)


def test_two_humps_fail_under_a_weibull(rng):
    for _ in range(5):
        lengths = rng.normal(np.where(rng.uniform(size=(300, 60)) < 0.35, 55, 80), 6)
        stop = np.cumsum(lengths, axis=1) - rng.uniform(2000, 3000, (300, 1))
        window, j = np.nonzero((stop > 0) & (stop - lengths < 145))
        times = (stop - lengths)[window, j], stop[window, j]
        y = from_spans(*times, window=window, window_stop=145)
        assert failed(sw.WindowWeibull().fit(y)) == ["distribution"]
