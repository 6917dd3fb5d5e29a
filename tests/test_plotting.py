import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import plotting
from sklearn_window.datasets import make_fleet, make_windows
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import from_durations
from tests.designs import filmed

LAW = Weibull(1.4, 2)
Y = make_windows(LAW, Exponential(2), n_windows=3000, length=5, random_state=0)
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
        assert_allclose(data[column], LAW.mean_residual_life(data.index), rtol=0.05)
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
    low = np.floor(LAW.rvs(4000, 0))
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
