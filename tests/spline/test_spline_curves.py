"""The spline's curves against quadrature, and its derivatives against differences."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

from sklearn_window import WindowSpline, datasets, intervals
from sklearn_window.distributions import Exponential, LogLogistic, SplineHazard, Weibull

KNOTS = np.array([0.05, 0.3, 1.0, 2.0, 6.0])


def area(curve, low, high):
    inside = [t for t in KNOTS if low < t < high]
    return quad(curve, low, high, points=inside or None, epsabs=0, epsrel=1e-10)[0]


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.lists(st.floats(-2, 1.5), min_size=5, max_size=5))
def test_curves_agree_with_quadrature(values):
    dist, spline = (
        SplineHazard(KNOTS, values),
        CubicSpline(np.log(KNOTS), values, bc_type="natural"),
    )

    def hazard(t):
        return np.exp(spline(np.log(np.clip(t, KNOTS[0], KNOTS[-1]))))

    times = np.array([0.01, 0.2, 1.7, 6.0, 9.0])
    assert_allclose(dist.hazard(times), hazard(times), rtol=1e-10)
    assert_allclose(-dist.logsf(times), [area(hazard, 0, t) for t in times], rtol=1e-8)
    beyond = dist.sf(9.0) / hazard(9.0)
    assert_allclose(dist.mean(), area(dist.sf, 0, 9.0) + beyond, rtol=1e-8)
    left = area(dist.sf, 1.7, 9.0) + beyond
    assert_allclose(dist.residual_sf(1.7) * dist.mean(), left, rtol=1e-7)
    levels = np.array([1e-200, 1e-9, 0.5, 1 - 1e-9])
    assert_allclose(dist.logsf(dist.isf(levels)), np.log(levels), rtol=1e-8)
    assert list(dist.ppf([0, 1])) == [0, np.inf]


def test_a_straight_log_hazard_is_a_weibull_or_an_exponential():
    knots, times = np.geomspace(1e-7, 30, 12), np.array([0.1, 1.0, 4.0])
    pairs = [
        (SplineHazard(knots, np.log(2 * knots), scale=3), Weibull(2, 3)),
        (SplineHazard(knots, 0 * knots, shape=2, hazard_ratio=4), Weibull(2, 0.5)),
        (SplineHazard([1, 2], [0, 0], hazard_ratio=2), Exponential(0.5)),
    ]
    for ours, known in pairs:
        for curve in "logsf", "logpdf", "residual_logsf":
            assert_allclose(getattr(ours, curve)(times), getattr(known, curve)(times), atol=1e-7)
        assert_allclose([ours.mean(), ours.std()], [known.mean(), known.std()], rtol=1e-7)


def test_rows_agree_with_single_distributions():
    rng = np.random.default_rng(0)
    scale, ratio, shape = np.exp(rng.normal(0, [[1], [1.5], [0.1]], (3, 40)))
    dist = SplineHazard(KNOTS, [0, -1, 0.5, 0, -1], scale, ratio, shape)
    found = [dist.sf(0.8), dist.pdf(0.8), dist.mean(), dist.residual_sf(0.8), dist.ppf(0.3)]
    for row in 0, 7, 39:
        one = pickle.loads(pickle.dumps(dist[row]))
        single = [one.sf(0.8), one.pdf(0.8), one.mean(), one.residual_sf(0.8), one.ppf(0.3)]
        assert_allclose(np.array(found)[:, row], single, rtol=1e-5)
    assert b"Tabulated" not in pickle.dumps(dist)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 1], [0, 0]), "rising order"),
        (([0, 1], [0, 0]), "positive"),
        (([1, 2], [0, np.nan]), "finite number"),
        (([1, 2], [0, 0], 1, -1), "hazard_ratio"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        SplineHazard(*arguments)


def rows_of_every_kind(count=60):
    x = np.random.default_rng(1).normal(size=(count, 2))
    truth = LogLogistic(2.5, np.exp(x @ [0.3, 0.0]))
    y = datasets.make_windows(truth, n_windows=count, length=2, random_state=1)
    running = y.censoring.isin(["lc", "dc"]) & (y.window % 3 == 0)
    late = ~y.censoring.isin(["lc", "dc"]) & (y.window % 4 == 0)
    ageless = y.censoring.isin(["lc", "dc"]) & ~running
    age = np.select([running, late, ageless], [0.7, 0.4, np.nan], 0.0)
    return x[y.window], y[["duration", "censoring", "window"]].assign(age=age)


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
@pytest.mark.filterwarnings("ignore:divide by zero")  # The search itself silences log(0).
@pytest.mark.parametrize("covariates", ["scale", "hazard"])
@pytest.mark.parametrize("case", ["plain", "shape", "frames", "bands"])
def test_derivatives_agree_with_differences(covariates, case):
    X, y = rows_of_every_kind()
    options = {"shape": {"shape_features": [0]}, "frames": {"resolution": 0.1}}.get(case, {})
    if case == "frames":
        y = y.assign(duration=np.ceil(y.duration * 10) / 10)
    if case == "bands":
        y = y.assign(duration_upper=(y.duration + 0.3).where(y.censoring.isin(["nc", "lc"])))
    fit = WindowSpline(covariates, 1.0, alpha=0.01, covariance="observed", **options).fit(X, y)
    objective, rng = fit._likelihood(fit._read(X, y)), np.random.default_rng(0)
    point = fit._result.point + rng.normal(0, 0.02, len(fit._result.point))
    _, gradient, hessian = objective(point)
    for direction in rng.normal(size=(2, len(point))):
        up, down = objective(point + 1e-5 * direction), objective(point - 1e-5 * direction)
        # Interpolation between hazard ratios is good to six digits of the gradient's length.
        error = 1e-6 * np.linalg.norm(gradient)
        assert_allclose((up[0] - down[0]) / 2e-5, gradient @ direction, rtol=1e-4, atol=error)
        assert_allclose((up[1] - down[1]) / 2e-5, hessian @ direction, rtol=1e-3, atol=0.05)
    # The sums that go backward through the terms, against each row's own derivatives.
    terms, rows = objective.by_row(point), np.arange(len(y))
    assert_allclose(terms.scores().sum(axis=1) - objective.penalty @ point, gradient, atol=1e-7)
    curvature = terms.curvatures(rows, np.ones(len(y)), rows % 3, 3).sum(axis=0)
    assert_allclose(curvature + objective.penalty, -hessian, atol=1e-6)
    assert_allclose(fit.log_likelihood_, fit.score_samples(X, y).sum(), atol=2e-3)


@pytest.mark.parametrize("covariates", ["scale", "hazard"])
@pytest.mark.parametrize("shape_features", [None, [0]])
def test_derivatives_of_a_quantile(covariates, shape_features):
    X, y = rows_of_every_kind()
    fit = WindowSpline(covariates, shape_features=shape_features, covariance="observed")
    result = fit.fit(X[:, :1] > 0, y)._result
    core, direction = result.point[: result.n_core], np.cos(np.arange(result.n_core))
    model = fit._likelihood(fit._read(X[:, :1] > 0, y)).model
    here, up, down = (model.describe(core + step * direction) for step in (0, 1e-4, -1e-4))
    assert_allclose((up.values - down.values) / 2e-4, here.jacobian @ direction, rtol=1e-4)


def test_gathered_rows_give_the_likelihood_of_all_rows():
    y = intervals.from_durations(LogLogistic(3).rvs(3000, 0), ["nc", "nc", "dc"] * 1000)
    fit = WindowSpline().fit(y)
    objective = fit._likelihood(fit._read(None, y))
    assert sum(len(weight) for *_, weight in objective._summed_blocks) < 800
    point = fit._result.point
    terms, (value, gradient, hessian) = objective.by_row(point), objective.log_likelihood(point)
    curvature = terms.curvatures(np.arange(3000), np.ones(3000), np.zeros(3000, int), 1)[0]
    assert_allclose(value, fit.score_samples(y).sum(), rtol=1e-4, atol=0.02)
    assert_allclose(gradient, terms.scores().sum(axis=1), rtol=1e-4, atol=0.02)
    assert_allclose(hessian, -curvature, rtol=1e-4, atol=0.02)
