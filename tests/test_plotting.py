import inspect
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import plotting
from sklearn_window.datasets import make_fleet, make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_durations, from_spans
from tests.designs import filmed
from tests.estimators import example, fitted
from tests.tail import raw

TRUTH, RAW = Weibull(1.4, 2), stats.weibull_min(1.6, scale=3)
Y = make_windows(TRUTH, Exponential(2), n_windows=3000, length=5, random_state=0)
X = np.random.default_rng(0).normal(size=(len(Y), 1))


@pytest.fixture(autouse=True)
def _render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.parametrize("model", [sw.WindowWeibull(), sw.WindowGPDTail(2.0)], ids=repr)
def test_a_right_fit_follows_both_groups_and_the_naive_one_does_not(model):
    axes = plt.subplots(1, 2)[1]
    display = plotting.FitDisplay.from_estimator(model.fit(Y), Y, ax=axes)
    assert display.figure_ is axes[0].figure
    assert axes[1].lines[2].get_linestyle() == ":"
    for group in ("running", "started"):
        curves = display.data[group]
        seen = np.interp(curves["fit"].index, curves["data"].index, curves["data"])
        assert np.abs(curves["fit"] - seen).max() < 0.06
    assert np.abs(curves["naive"] - seen).max() > 0.08


def test_quantiles_lie_on_the_diagonal():
    plain = plotting.QuantileDisplay.from_estimator(sw.WindowWeibull().fit(Y), Y)
    pipeline = make_pipeline(StandardScaler(), sw.WindowWeibull()).fit(X, Y)
    for display in plain, plotting.QuantileDisplay.from_estimator(pipeline, X, Y):
        assert len(display.data) == (Y.censoring == "nc").sum()
        assert (display.data.fitted - display.data.observed).abs().quantile(0.9) < 0.1


def test_threshold_plots():
    data = plotting.ThresholdStabilityDisplay.from_estimator(sw.WindowGPDTail(), Y).data
    fit = sw.WindowGPDTail(data.index[3]).fit(Y)
    assert_allclose(data.iloc[3][["shape", "shape_se"]], fit.summary().iloc[0, :2])
    data = plotting.MeanExcessDisplay.from_estimator(
        sw.WindowWeibull().fit(Y), Y, thresholds=[0.5, 1, 2]
    ).data
    for column in ("data", "fit"):
        assert_allclose(data[column], TRUTH.mean_residual_life(data.index), rtol=0.05)
    assert "up to" in plotting.MeanExcessDisplay.from_intervals(Y[(Y.start > 3)]).data.columns[0]
    search = GridSearchCV(sw.WindowGPDTail(), {"threshold": [0.5, 2.0]}, cv=3).fit(Y)
    scores = search.cv_results_["mean_test_score"]
    assert_allclose(
        plotting.CrossValidationDisplay.from_estimator(search).data.difference,
        scores - scores.max(),
        atol=1e-12,
    )


def test_pictures_of_tables():
    display = plotting.WindowsDisplay.from_intervals(Y, max_windows=5)
    assert len(display.ax_.patches) == Y.window.isin(Y.window.unique()[:5]).sum()
    y = make_fleet(20, random_state=0)
    for log_gap in (False, True):
        dots = plotting.LifetimesDisplay.from_intervals(y, log_gap=log_gap).ax_.lines[0]
        assert_allclose(dots.get_ydata(), y.duration[y.censoring == "nc"])


def test_pictures_of_a_gap_model():
    fit = sw.GapTimeCox().fit(make_fleet(100, random_state=0))
    assert_allclose(
        plotting.GapEffectDisplay.from_estimator(fit).ax_.patches[1].get_data().values,
        fit.gap_effect_.estimate,
    )
    total = plotting.BaselineDisplay.from_estimator(fit, cumulative=True).data.iloc[-1]
    smooth = plotting.BaselineDisplay.from_estimator(fit).data
    assert smooth.mean() * np.ptp(smooth.index) == pytest.approx(total, rel=0.1)
    with pytest.raises(ValueError, match="2 axes"):
        plotting.FitDisplay.from_estimator(sw.WindowWeibull().fit(Y), Y, ax=plt.gca())


def gap(curves):
    if len(curves["data"]) < 60:  # Bands are seen at their edges only.
        return np.nanmax(np.abs(curves["fit"] - curves["data"].groupby(level=0).last()))
    return np.abs(
        curves["fit"]
        - curves["data"].groupby(level=0).last().reindex(curves["fit"].index, method="ffill")
    ).max()


def test_a_right_model_of_frames_looks_right():
    y = filmed(3000, 0.5, 40.0, seed=0, n_frames=12)
    fit = sw.WindowWeibull(resolution=0.5).fit(y)
    display = plotting.FitDisplay.from_estimator(fit, y, log_time=True)
    assert display.ax_[0].get_xscale() == "log"
    assert max(gap(display.data[group]) for group in ("running", "started")) < 0.08
    points = plotting.QuantileDisplay.from_estimator(fit, y, log_time=True).data.head(5)
    assert_allclose(points.fitted, points.observed)
    data = plotting.MeanExcessDisplay.from_estimator(fit, y, thresholds=[0.5, 1]).data
    assert_allclose(data["data"], data["fit"], rtol=0.06)
    noise = np.random.default_rng(0).normal(size=(len(y), 1))
    points = plotting.QuantileDisplay.from_estimator(fit.fit(noise, y), noise, y).data
    assert (points.fitted - points.observed).abs().median() < 0.1


def test_plots_take_bands():
    low = np.floor(TRUTH.rvs(4000, 0))
    y = from_durations(low, duration_upper=np.where(low < 4, low + 1, np.inf))
    y.loc[low >= 4, "duration"] = 4
    fit = sw.WindowWeibull().fit(y)
    seen = plotting.FitDisplay.from_estimator(fit, y).data["started"]["data"]
    assert_allclose(seen, [np.mean(low >= t) for t in range(5)], atol=1e-7)
    points = plotting.QuantileDisplay.from_estimator(fit, y).data
    assert_allclose(points.fitted, [1, 2, 3, 4], rtol=0.04)


def test_plots_take_weights():
    y = Y.head(600)
    counts, fit = y.index % 3, sw.WindowGPDTail(1.0).fit(Y)
    repeated = y.loc[y.index.repeat(counts)]
    for display, options in [
        (plotting.QuantileDisplay, {}),
        (plotting.ThresholdStabilityDisplay, {"thresholds": [1, 2]}),
        (plotting.MeanExcessDisplay, {"thresholds": [1, 2]}),
    ]:
        weighted = display.from_estimator(fit, y, sample_weight=counts, **options)
        assert_allclose(weighted.data, display.from_estimator(fit, repeated, **options).data, 1e-5)
    surveyed = plotting.FitDisplay.from_estimator(fit, y.assign(survey_weight=counts / 7))
    plain = plotting.FitDisplay.from_estimator(fit, repeated)
    assert_allclose(surveyed.data["running"]["data"], plain.data["running"]["data"], atol=1e-12)


def test_groups_on_one_axes_get_their_own_colours_and_labels():
    axes = plt.subplots(1, 2)[1]
    for name, y in {"early": Y.head(500), "late": Y.tail(500)}.items():
        plotting.FitDisplay.from_estimator(sw.WindowWeibull().fit(y), y, ax=axes, name=name)
    lines = {line.get_label(): line.get_color() for line in axes[0].lines}
    assert list(lines) == ["early: data", "early: fit", "late: data", "late: fit"]
    assert lines["early: data"] == lines["early: fit"] != lines["late: fit"]


def assert_looks_right(fit, y, groups=("running", "started"), tolerance=0.025):
    data = plotting.FitDisplay.from_estimator(fit, y).data
    assert tuple(group for group in ("running", "started") if group in data) == groups
    assert max(gap(data[group]) for group in groups) < tolerance
    points = plotting.QuantileDisplay.from_estimator(fit, y).data
    points = points[points.observed < points.observed.quantile(0.7)]
    assert (points.fitted - points.observed).abs().mean() < 0.03 * points.observed.mean()
    plt.close("all")  # Other tests render these displays.


@pytest.mark.parametrize(("make", "formula"), [(raw.watched, "x"), (raw.counted, None)])
def test_a_right_trend_in_onsets_looks_right_and_a_stationary_fit_does_not(make, formula):
    y = make(70_000, 0, 5, dist=RAW, trend=0.4, slope=0.4 * bool(formula), past=30)
    options = {"resolution": 1 if make is raw.counted else None, "formula": formula}
    assert_looks_right(sw.WindowWeibull(onset_trend=0.4, **options).fit(y), y, tolerance=0.035)
    assert_looks_right(sw.WindowWeibull(onset_trend="any", **options).fit(y), y, ("started",))
    stationary = sw.WindowWeibull(**options).fit(y[y.age == 0])
    assert gap(plotting.FitDisplay.from_estimator(stationary, y).data["running"]) > 0.05


def test_plots_of_an_estimated_trend_and_of_known_ages():
    y = raw.watched(70_000, 0, 5, ages=True, dist=RAW, trend=0.4, past=30)
    fit = sw.WindowWeibull(onset_trend="any").fit(y)
    assert_looks_right(fit, y, tolerance=0.035)
    onset, end, _ = raw.spells(70_000, 0, 15, dist=RAW, trend=0.2, past=30)
    y = from_spans(onset, end, window=np.arange(len(end)), window_start=0, window_stop=15)
    fit = sw.WindowWeibull(onset_trend="estimate").fit(y)
    assert_looks_right(fit, y, tolerance=0.06)
    data = plotting.MeanExcessDisplay.from_estimator(fit, y, thresholds=[0.5, 2]).data
    assert_allclose(data.iloc[:, 0], data["fit"], rtol=0.05)


@pytest.mark.parametrize("formula", [None, "x"])
@pytest.mark.parametrize("grouped", [False, True])
def test_plots_read_frames_with_delayed_entry_pieces_and_zeros(grouped, formula):
    options = {"ages": True, "late": True, "split": True, "zeros": True}
    y = raw.counted(12_000, 0, 200 if grouped else 10, dist=RAW, **({} if grouped else options))
    y = raw.banded(y[y.age == 0], 2, frames=True) if grouped else y
    fit = sw.WindowWeibull(resolution=1, formula=formula).fit(y)
    assert_looks_right(fit, y, ("running", "started")[grouped:], tolerance=0.04)


@pytest.mark.parametrize("formula", [None, "x"])
def test_recalled_durations_are_held_against_the_fit_as_it_would_be_reported(formula):
    y = raw.watched(3000, 0, 500, dist=stats.weibull_min(4, scale=3)).query("censoring == 'nc'")
    noise = np.random.default_rng(0).lognormal(0, 0.4, len(y))
    y = y.assign(duration=y.duration * noise, recall_sd=0.4)
    fit = sw.WindowWeibull(formula=formula).fit(y)
    data = plotting.FitDisplay.from_estimator(fit, y).data["started"]
    assert gap(data) < 0.025
    points = plotting.QuantileDisplay.from_estimator(fit, y).data[100:-300]
    assert (points.fitted / points.observed).median() == pytest.approx(1, abs=0.05)
    unaware = plotting.FitDisplay.from_estimator(fit, y.drop(columns="recall_sd"))
    assert gap(unaware.data["started"]) > 0.1


def test_rows_that_all_enter_late_are_held_against_the_conditional_curve():
    lengths = RAW.rvs(6000, random_state=0)
    y = from_durations(lengths[lengths > 2] - 2, age=2)
    assert_looks_right(sw.WindowWeibull().fit(y), y, ("started",))


def test_the_averaged_curve_is_that_over_all_rows():
    y = raw.watched(3000, 0, 50, dist=RAW, slope=1.5)
    y["z"] = np.arange(len(y)) % 2
    fit = sw.WindowWeibull(shape_features=["z"]).fit(y[["x", "z"]], y)
    curve = plotting.FitDisplay.from_estimator(fit, y[["x", "z"]], y).data["started"]["fit"]
    exact = fit.predict_survival_function(y[y.age == 0][["x", "z"]], curve.index).mean(axis=0)
    assert_allclose(curve, exact, atol=5e-3)


def test_waits_are_held_against_prevalent_and_new_persons_together():
    waits = np.append(TRUTH.residual_rvs(3000, 0), np.linspace(0.01, 30, 1500))
    fit = sw.WaitingTimeMixture(sw.WindowWeibull(), length=30).fit(waits)
    assert gap(plotting.FitDisplay.from_estimator(fit, waits).data["running"]) < 0.02


def _displays(word):
    """For each display, its numbers with `word` wherever a user's label can stand."""
    y, fleet = example("WindowWeibull")[1], fitted("GapTimeCox")
    causes = example("WindowCompetingRisks")[1].replace({"cause": {"a": word}})
    subjects = example("WindowMixedEffects")[1].astype({"subject": str})
    subjects = subjects.replace({"subject": {"0": word}})
    named, weibull = y.rename(columns={"x": word}), sw.WindowWeibull().fit(y)
    visits = example("WindowMultiState")[1].replace({"state": {"b": word}})
    states = sw.WindowMultiState(sw.WindowExponential()).fit(visits)
    grouped = y.assign(**{word: np.where(y.x > 0, word, "b")})
    search = GridSearchCV(sw.WindowWeibull(), {"formula": ["1", f"`{word}`"]}, cv=2)
    return {
        "BaselineDisplay": [fleet],
        "CrossValidationDisplay": [search.fit(named)],
        "CumulativeIncidenceDisplay": [sw.WindowCompetingRisks().fit(causes), causes],
        "EffectsDisplay": [sw.WindowWeibull().fit(named[[word]], y)],
        "FitDisplay": [weibull, y],
        "GapEffectDisplay": [fleet],
        "LifetimesDisplay": [y],
        "MarginalLikelihoodDisplay": [sw.GapTimeCox(n_bins=3).fit(example("GapTimeCox")[1])],
        "MeanExcessDisplay": [weibull, y],
        "OccupancyDisplay": [states],
        "TransitionsDisplay": [states],
        "QuantileDisplay": [weibull, y],
        "SubjectEffectsDisplay": [sw.WindowMixedEffects().fit(subjects)],
        "SurvivalDisplay": [sw.WindowWeibull(strata=word).fit(grouped), grouped],
        "ThresholdStabilityDisplay": [sw.WindowGPDTail(shape=0), y],
        "WindowsDisplay": [y],
    }


@pytest.fixture(scope="module")
def labelled():
    with warnings.catch_warnings(action="ignore", category=sw.DoubtfulFitWarning):
        return _displays("_A$_0_$")


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")  # The tables are tiny.
@pytest.mark.parametrize("name", plotting.__all__)
def test_users_words_stay_text_in_every_display(name, labelled):
    """A new display joins by being exported. Each of these words is faulty as mathematics."""
    kind = getattr(plotting, name)
    build = getattr(kind, "from_estimator", None) or kind.from_intervals
    first = build(*labelled[name], **({"state": "a"} if name == "OccupancyDisplay" else {}))
    words = ["_A$_0_$"] * name.startswith(("Cross", "Cumulative", "Effects", "Su", "Occ", "Tr"))
    if "name" in inspect.signature(build).parameters:
        words += ["_base", "$5%-$10"]
        for word in words[-2:]:
            kind(first.data).plot(first.ax_, name=word)
    first.figure_.canvas.draw()
    shown = [text for text in first.figure_.findobj(Text) if text.get_visible()]
    for word in words:
        holding = [text for text in shown if word in text.get_text()]
        assert holding and not any(text.get_parse_math() for text in holding)
        assert not any(text.get_text().startswith(" ") for text in holding)
    plt.close("all")


def test_the_users_own_mathematics_on_the_axes_is_left_alone():
    ax, y = plt.gca(), Y.head(100)
    ax.plot([0, 1], label=r"$\alpha$")
    plotting.QuantileDisplay.from_estimator(sw.WindowWeibull().fit(y), y, ax=ax, name="$a$")
    assert [text.get_parse_math() for text in ax.get_legend().get_texts()] == [True, False]
