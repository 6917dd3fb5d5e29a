"""`average_prediction`. Its coverage is measured by examples/benchmarks/averages.py."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from examples.benchmarks.averages import DESIGNS, TIME, renew, watch
from sklearn_window._engine.clusters import Clusters
from sklearn_window.inference import _averaging, average_prediction
from tests.estimators import CLASSES, example, fitted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")


def log_error(band):
    return np.log(band.upper / band.lower).to_numpy() / (2 * 1.959964)


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "random effects"])
@pytest.mark.filterwarnings("ignore:.* of the mean lies beyond the horizon")  # See the next test.
def test_the_populations_mean_and_survival_are_recovered(name):
    model, draw, (mean, survival) = DESIGNS[name]
    rng = np.random.default_rng(1)
    parts = [draw(rng) for _ in range(8)]
    y = pd.concat(
        [
            part.assign(**{k: part[k] + 1000 * j for k in ("window", "subject") if k in part})
            for j, part in enumerate(parts)
        ],
        ignore_index=True,
    )
    fit = clone(model).fit(y)
    for truth, times in (mean, None), (survival, TIME):
        found = average_prediction(fit, y, times=times, confidence=0.999).iloc[0]
        assert 0.5 * truth < found.lower < truth < found.upper < 1.6 * truth


def test_an_average_warns_of_its_own_extrapolation_and_not_of_its_most_extreme_row():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(0, 0.5, 1999), 3)
    lengths = np.exp(x) * rng.weibull(2, 2000)

    def table(limit):
        y = sw.intervals.from_durations(np.minimum(lengths, limit), event=lengths < limit)
        return sw.WindowSpline(formula="x").fit(y.assign(x=x)), y.assign(x=x)

    fit, y = table(6.0)
    with pytest.warns(sw.DoubtfulFitWarning, match="of the mean lies beyond"):
        sw.inference.mean_band(fit, y.tail(1))
    found = average_prediction(fit, y).iloc[0]
    assert found.lower < np.exp(x).mean() * np.sqrt(np.pi) / 2 < found.upper
    with pytest.warns(sw.DoubtfulFitWarning, match=r"^1\d% of the mean lies beyond"):
        average_prediction(*table(1.0))


@pytest.mark.parametrize(("kind", "expected"), [("nc", 4.0), ("lc", 3.0)])
def test_a_case_solved_by_hand(kind, expected):
    """Means of 2 and 6, with as many rows of each. Running rows give the harmonic mean."""
    y = pd.DataFrame({"duration": [1.0, 3, 4, 8], "censoring": kind, "x": [0, 0, 1, 1]})
    fit = sw.WindowExponential(formula="x").fit(y)
    assert average_prediction(fit, y).estimate[0] == pytest.approx(expected)
    assert_allclose(average_prediction(fit, y, at={"x": [0, 1]}).estimate, [2, 6])


@pytest.mark.parametrize(
    ("options", "design"),
    [
        ({"shape_features": ["x"]}, {"linked": True}),
        ({"resolution": 0.5}, {"length": 3, "period": 0.5}),
        ({"onset_trend": "estimate"}, {"length": 1, "trend": 0.5, "ages": True}),
    ],
)
def test_the_variance_is_the_infinitesimal_jackknifes(options, design, monkeypatch):
    """The derivative of the whole procedure in a subject's weight, by real refits."""
    monkeypatch.setattr(Clusters, "effective_count", 1e9)  # No small-sample corrections.
    y = watch(np.random.default_rng(0), 120, **design)
    y = y.assign(subject=y.window % 8, z=y.x > y.window % 2 - 0.5)
    model = sw.WindowWeibull(formula="x + z", covariance="sandwich", **options)

    def average(table):
        return average_prediction(model.fit(table), table, at={"z": [True]})

    moved = [average(y.assign(survey_weight=1 + 1e-3 * (y.subject == j))) for j in range(8)]
    found = average(y.assign(survey_weight=1.0))
    slopes = np.log(pd.concat(moved).estimate / found.estimate.iloc[0]) / 1e-3
    assert log_error(found) == pytest.approx(np.sqrt((slopes**2).sum()), rel=0.003)


def test_at_and_times_index_the_result_and_pass_through_a_pipeline():
    y = renew(np.random.default_rng(0)).assign(night=lambda y: y.window % 2)
    X, options = y[["x", "night"]], {"at": {"night": [0, 1]}, "times": [2, 0, 1]}
    found = average_prediction(sw.WindowWeibull(formula="x + C(night)").fit(y), y, **options)
    assert found.index.names == ["night", "time"] and np.allclose(found.loc[0, 0], 1)
    pipeline = make_pipeline(StandardScaler(), sw.WindowWeibull()).fit(X, y)
    assert_allclose(average_prediction(pipeline, X, y, **options), found, rtol=1e-5)
    # With every covariate set, nothing is left to average over.
    at = {"x": 0.5, "night": 1}
    band = sw.inference.mean_band(pipeline, pd.DataFrame([at]))
    assert_allclose(average_prediction(pipeline, X, y, at=at), band, rtol=1e-6)
    with pytest.raises(ValueError, match=r"at holds 'start'.*reads the columns \['x'\]"):
        average_prediction(sw.WindowWeibull(formula="x").fit(y), y, at={"start": 0})
    with pytest.raises(ValueError, match="Give values by column"):
        average_prediction(pipeline, X, y, at=["night"])
    fit = sw.WindowWeibull().fit(y)
    assert_allclose(average_prediction(fit, y), sw.inference.mean_band(fit))


def test_counts_pieces_and_follow_up_change_nothing():
    rng = np.random.default_rng(0)
    x, count = rng.normal(size=100), rng.integers(1, 4, 100)
    time = np.exp(0.7 * x) * rng.weibull(1.4, 100)
    y, model = sw.intervals.from_durations(time).assign(x=x), sw.WindowWeibull(formula="x")
    fit, repeated = clone(model).fit(y, sample_weight=count), y.loc[y.index.repeat(count)]
    expected = average_prediction(clone(model).fit(repeated), repeated)
    assert_allclose(average_prediction(fit, y, sample_weight=count), expected, rtol=1e-6)
    with pytest.warns(sw.DoubtfulFitWarning, match="Pass the same weights"):
        average_prediction(fit, y)
    # Each person is a window that ends with the event, and long intervals come in two pieces.
    split = np.flatnonzero(time > 1)
    start = np.append(np.zeros(100), np.ones(len(split)))
    stop, person = np.append(np.minimum(time, 1), time[split]), np.append(np.arange(100), split)
    pieces = sw.intervals.from_start_stop(start, stop, stop != 1, window=person).assign(x=x[person])
    found = average_prediction(clone(model).fit(pieces), pieces)
    assert found.estimate[0] == pytest.approx(model.fit(y).predict(y).mean())


def test_a_few_rows_that_carry_the_average_warn():
    x = np.append(np.zeros(200), [-1, -1, -1])
    y = sw.intervals.from_residuals(np.exp(6 * x) * np.linspace(0.1, 2, 203)).assign(x=x)
    with pytest.warns(sw.DoubtfulFitWarning, match="203 intervals worth 5"):
        average_prediction(sw.WindowExponential(formula="x").fit(y), y)


def test_refits_agree_with_the_linearized_variance(monkeypatch):
    y = sw.datasets.make_windows(
        sw.distributions.Exponential(np.exp(np.arange(40) % 2)),
        sw.distributions.Exponential(1),
        n_windows=40,
        length=30,
        both_states=True,
        random_state=0,
    ).assign(x=lambda y: y.window % 2)
    both = sw.WindowAlternating(sw.WindowExponential(), formula="x").fit(y)
    own = y[y.state == 0]
    expected = average_prediction(sw.WindowExponential(formula="x").fit(own), own)
    found = average_prediction(both, y)
    assert_allclose(found.estimate, expected.estimate, rtol=0.01)
    assert_allclose(log_error(found), log_error(expected), rtol=0.1)
    monkeypatch.setattr(_averaging, "DeltaMethod", type(None))  # As for a fit that lacks it.
    refitted = average_prediction(both, y)
    assert_allclose(refitted.estimate, found.estimate)
    assert_allclose(log_error(refitted), log_error(found), rtol=0.1)
    with pytest.raises(ValueError, match="not the rows that it was fitted to"):
        average_prediction(both, y[y.window < 30])


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")  # The tables are tiny.
@pytest.mark.parametrize("name", [name for name in CLASSES if CLASSES[name]._takes_covariates])
def test_every_distribution_of_durations_can_be_averaged(name):
    fit, y = fitted(name), example(name)[1]
    X = y[["x"]]
    if not hasattr(fit, "predict_survival_function"):
        with pytest.raises(ValueError, match="calendar time"):
            average_prediction(fit, X, y)
        return
    fit = fit._in_state("a") if name == "WindowMultiState" else fit
    time = np.median(fit.predict_quantile(X))
    found, by_row = (
        average_prediction(fit, X, y, times=time).iloc[0],
        fit.predict_survival_function(X, time),
    )
    assert by_row.min() - 1e-9 <= found.estimate <= by_row.max() + 1e-9
    assert np.isnan(found.lower) or found.lower < found.estimate < found.upper
