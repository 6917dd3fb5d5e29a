"""The model of the moves and the joint covariance, against differences, quadrature and refits."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window._engine.multistate.lengths import exact_lengths
from sklearn_window._engine.multistate.moves import Moves
from tests.multistate.process import windows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")

Y = windows()
FRAMES = sw.intervals.from_signal(
    Y.state.to_numpy()[
        np.searchsorted(3 * Y.window + Y.start, np.arange(0, 600, 0.25), "right") - 1
    ],
    window=np.arange(2400) // 12,
    period=0.25,
    state=None,
).assign(x=lambda y: np.sin(2.0 * y.window))
CASES = {
    "strata": (sw.WindowWeibull(strata="group", shape_features=["x"]), Y),
    "hazards": (sw.WindowSpline(covariates="hazard"), Y),
    "frames": (sw.WindowGamma(resolution=0.25), FRAMES),
}


def differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.stack([function(point + m) - function(point - m) for m in moves], -1) / (2 * step)


def moved(durations, point):
    """The fit at another point."""
    if not hasattr(durations, "members"):
        return replace(durations, point=point)
    pairs = zip(durations.members, durations.places, strict=True)
    return replace(durations, point=point, members=[moved(m, point[p]) for m, p in pairs])


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")  # Of the coarse frames.
@pytest.mark.parametrize("case", CASES)
def test_derivatives_equal_differences(case):
    family, y = CASES[case]
    fit = sw.WindowMultiState(family, formula="x").fit(y)
    durations, moves, point = fit._likelihood(fit._read(y, None)).states[0]
    point = point + 0.1 * np.cos(np.arange(len(point)))
    _, gradient, hessian = moves.log_likelihood(point)
    assert_allclose(gradient, differences(lambda p: moves.log_likelihood(p)[0], point), atol=1e-6)
    assert_allclose(hessian, differences(lambda p: moves.log_likelihood(p)[1], point), atol=1e-6)
    assert_allclose(moves.contributions(point).scores() @ moves.sample.weight, gradient, atol=1e-9)

    def gradient_under(theta):
        other = Moves(moves.model, moved(moves.durations, theta), moves.objective, moves.sample)
        return other.log_likelihood(point)[1]

    theta = moves.durations.point
    cross = moves.cross_derivatives(point, durations.parts, len(theta))
    assert_allclose(cross, differences(gradient_under, theta, 1e-4), atol=2e-3)

    state, times = fit._result.members[0], np.array([0.4, 2.0, np.inf])
    X = fit._read_rows(y.iloc[[0, 30, 60]])

    def log_incidences(at):
        own = replace(state, durations=moved(state.durations, at[: len(theta)]))
        return replace(own, moves=at[len(theta) :]).log_incidences(X, times, False)[0][1:]

    with np.errstate(all="ignore"):
        expected = differences(log_incidences, state.point, 1e-4)
        assert_allclose(state.log_incidences(X, times, True)[1][1:], expected, atol=1e-4)


@pytest.mark.parametrize("family", [sw.WindowLogNormal(), sw.WindowSpline()], ids=repr)
def test_scores_and_probabilities_equal_the_integrals_that_define_them(family):
    fit = sw.WindowMultiState(family, formula="x").fit(Y)
    state, following = fit._result.members[0], sw.intervals.next_state(Y)
    curve, alone = state.curves[0], clone(family).set_params(formula="x").fit(Y[Y.state == "a"])
    added = pd.Series(fit.score_samples(Y), Y.index)[Y.state == "a"]
    added -= alone.score_samples(Y[Y.state == "a"])

    def p(t, row):
        X, lengths = np.array([[row.x]]), exact_lengths(state.durations, np.atleast_1d(t), False)
        every = curve.probabilities(state.moves, curve.visits(state.durations, X, lengths))
        return every["bc".index(following[row.name]), 0]

    def integral(row, low):
        t = np.geomspace(low, 500, 2001)
        density = alone.predict_distribution(Y.loc[[row.name]]).pdf(t)
        return integrate.simpson(density * p(t, row), x=t) / integrate.simpson(density, x=t)

    rows = {kind: Y[(Y.state == "a") & (Y.censoring == kind)] for kind in ("nc", "lc", "rc")}
    assert_allclose(added[rows["rc"].index], 0, atol=1e-6)
    for _, row in rows["nc"].head(3).iterrows():
        assert np.exp(added[row.name]) == pytest.approx(p(row.duration, row)[0], rel=1e-5)
    for _, row in rows["lc"].head(6).iterrows():
        assert np.exp(added[row.name]) == pytest.approx(integral(row, row.duration), abs=1e-3)
    band = sw.inference.incidence_band(
        fit, Y.loc[[row.name]], times=np.inf, state="a", cause=following[row.name]
    )
    assert band.estimate.item() == pytest.approx(integral(row, 1e-6), abs=5e-5)
    assert fit.log_likelihood_ == pytest.approx(fit.score_samples(Y).sum(), abs=1e-4)


def test_the_joint_covariance_is_that_of_leaving_out_each_subject():
    y = windows(480).assign(subject=lambda y: y.window % 12)
    slow = np.exp(np.cos(3.0 * y.subject) / 4)  # It ties the states' estimates together.
    times = ["duration", "start", "stop", "window_stop"]
    y[times] = y[times].mul(slow, axis=0)
    y["cause"], model = sw.intervals.next_state(y), sw.WindowMultiState(sw.WindowWeibull())

    def estimates(fit):
        shares, moves = list(fit.shares_.values()), fit.transition_probabilities_.to_numpy()
        return np.concatenate([fit.params_, moves[[0, 1], [1, 0]], shares])

    fit = clone(model).fit(y)
    changes = np.array([estimates(model.fit(y[y.subject != s])) for s in range(12)]) - estimates(
        fit
    )
    real = changes.T @ changes
    spread = np.sqrt(real.diagonal())
    scale = np.outer(spread, spread)[:6, :6]
    assert real[1, 5] / scale[1, 5] > 0.4
    assert_allclose(fit.covariance_ / scale, real[:6, :6] / scale, atol=0.06)
    for j, (member, to) in enumerate(zip(fit._result.members, (1, 0), strict=False)):
        with np.errstate(all="ignore"):
            value, gradient = member.log_incidences(None, np.array([np.inf]), True)
        error = np.exp(value[to]) * np.sqrt(member.variance_of(gradient[to]).value)
        assert error.item() == pytest.approx(spread[6 + j], rel=0.04)
    assert_allclose(np.sqrt(fit._result.counted.variance[0, 0]), spread[8:], rtol=1e-9)
