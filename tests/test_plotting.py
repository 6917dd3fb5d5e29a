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
