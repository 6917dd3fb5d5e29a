"""Mixtures of families, and of waits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sklearn_window as sw
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, LogNormal, Mixture
from sklearn_window.intervals import from_durations, from_events
from tests.oracles import argmax, jacobian, rescaled, residual_sf
from tests.processes import observe

TRUTH = Mixture([LogNormal(0.4, 0.5), LogNormal(0.5, 3)], [0.7, 0.3])
Y = make_windows(TRUTH, Exponential(2), n_windows=400, length=8, random_state=0)


def two(**options):
    return sw.WindowMixture([sw.WindowLogNormal(), sw.WindowLogNormal()], **options)


@pytest.fixture(scope="module")
def fit():
    return two().fit(Y)


def test_weights_are_shares_of_intervals_in_the_order_of_the_means(fit):
    table = fit.summary(0.999)
    assert list(table.index) == ["shape_1", "scale_1", "shape_2", "scale_2", "weight_1"]
    assert np.all((table.lower < [0.4, 0.5, 0.5, 3, 0.7]) & (table.upper > [0.4, 0.5, 0.5, 3, 0.7]))
    assert_allclose(two().fit(rescaled(Y, 1e4)).params_, fit.params_ * [1, 1e4, 1, 1e4, 1], 1e-5)
    lower, upper = sw.inference.profile_interval(fit, Y, parameter="weight_1")
    assert_allclose([lower, upper], fit.summary().iloc[-1, 2:], atol=0.01)


def test_memberships_and_crossings_equal_scipy(fit):
    parts = [stats.lognorm(dist.shape, scale=dist.scale) for dist in fit.components_]
    y = from_durations([1.2] * 4, ["nc", "rc", "lc", "dc"])
    expected = fit.weights_ * np.transpose(
        [[p.pdf(1.2), p.sf(1.2), p.sf(1.2), p.mean() * residual_sf(p, 1.2)] for p in parts]
    )
    assert_allclose(fit.predict_membership(y), expected / expected.sum(axis=1, keepdims=True))
    assert_allclose(fit.predict_membership(fit.crossings_), [[0.5, 0.5]])


def test_the_families_may_come_in_any_order():
    truth = Mixture([Exponential(0.3), LogNormal(0.3, 4)], [0.6, 0.4])
    y, pair = truth.rvs(800, 0), [sw.WindowLogNormal(), sw.WindowExponential()]
    one, other = (sw.WindowMixture(families).fit(y) for families in (pair, pair[::-1]))
    assert_allclose(one.params_, other.params_, rtol=1e-4)
    assert_allclose(one.weights_, [0.6, 0.4], atol=0.05)


def test_a_needless_component_is_named_and_can_be_left_out():
    y = LogNormal(0.5).rvs(500, 0)
    with pytest.warns(sw.DoubtfulFitWarning, match="is needless"):
        spare = two().fit(y)
    assert sw.WindowLogNormal().fit(y).bic_ < spare.bic_


def test_no_component_sits_on_tied_lengths():
    y = np.append(np.round(TRUTH.rvs(600, 0), 1), [2.0] * 25)
    fit = two(resolution="exact").fit(y)
    assert min(dist.shape for dist in fit.components_) > 0.25


def test_options_of_a_member_are_not_ignored():
    with pytest.raises(ValueError, match="Give it to WindowMixture itself"):
        sw.WindowMixture([sw.WindowLogNormal(resolution=0.1)] * 2).fit(Y)
    with pytest.raises(ValueError, match="list of 2 to"):
        sw.WindowMixture([sw.WindowLogNormal()]).fit(Y)
    frames = TRUTH.sampled(0.25).rvs(1500, 0)
    assert_allclose(two(resolution=0.25).fit(frames).weights_, [0.7, 0.3], atol=0.05)


def test_a_mixture_takes_subjects_effects():
    effect = np.random.default_rng(0).normal(0, 0.3, 25).repeat(20)
    y = from_durations(TRUTH.rvs(500, 1) * np.exp(effect), subject=np.arange(500) // 20)
    table, truth = sw.WindowMixedEffects(two()).fit(y).summary(0.999), [0.4, 0.5, 0.5, 3, 0.7, 0.3]
    assert np.all((table.lower < truth) & (truth < table.upper))


def register(seed, count=800):
    """Three in four were under way long before the year; the others start during it."""
    rng = np.random.default_rng(seed)
    first = np.where(
        np.arange(count) % 4, rng.uniform(-3000, -2000, count), rng.uniform(0, 365, count)
    )
    gaps = rng.lognormal(np.log(70), 0.3, (count, 70))
    times = first[:, None] + np.cumsum(gaps, axis=1) - gaps[:, :1]
    person, column = np.nonzero((times > 0) & (times < 365))
    return from_events(times[person, column], window=person, window_start=0, window_stop=365)


def test_waiting_times_equal_scipy_and_find_the_truth():
    y = register(0)
    waits = y.duration[y.censoring == "lc"].to_numpy()

    def likelihood(p):
        dist = stats.lognorm(p[0], scale=p[1])
        seen = integrate.quad(dist.sf, 0, 365)[0]
        return np.log(p[2] * dist.sf(waits) / seen + (1 - p[2]) / 365).sum()

    fit = sw.WaitingTimeMixture().fit(y)
    assert_allclose(fit.params_, argmax(likelihood, [0.3, 70, 0.75]), rtol=1e-4)
    assert np.all(np.abs(fit.params_ - [0.3, 70, 0.75]) < 3 * fit.standard_errors_)
    assert_allclose(sw.WaitingTimeMixture(length=365).fit(waits).params_, fit.params_)
    assert fit.predict_membership(waits)[:, 0].mean() == pytest.approx(fit.prevalent_, abs=1e-5)
    assert fit.score_samples(y).sum() == pytest.approx(fit.log_likelihood_)
    with pytest.raises(ValueError, match="cannot pass length=100"):
        sw.WaitingTimeMixture(length=100).fit(waits)


def test_waits_with_no_new_persons_warn_and_the_bootstrap_serves():
    waits = LogNormal(0.3, 70).residual_rvs(300, 1)
    model = sw.WaitingTimeMixture(length=365)
    with pytest.warns(sw.DoubtfulFitWarning, match="no new persons"):
        table = sw.inference.bootstrap(model, waits, n_resamples=20, random_state=0).summary()
    assert abs(table.estimate["scale"] - 70) < 3 * table.se["scale"]
    assert table.upper["prevalent"] > 0.99


def test_dispensings_equal_rwtdttt(real_data):
    log = pd.read_csv(real_data / "dispensings.csv")
    person, date = log.iloc[:, 0], pd.to_datetime(log.iloc[:, 1])
    first = date[date.dt.year == 2014].groupby(person).min()
    fit = sw.WaitingTimeMixture(length=365).fit(first.dt.day_of_year - 0.5)
    assert_allclose(fit.predict_quantile(q=[0.5, 0.8])[0], [68.81, 85.06], atol=0.01)
    assert fit.prevalent_ == pytest.approx(0.735, abs=1e-3)


def kinds(rng, x, odds=(0.3, 1.0)):
    """Short intervals, whose log odds against the long ones move with x."""
    short = rng.uniform(size=len(x)) < stats.logistic.cdf(odds[0] + odds[1] * x)
    return rng.lognormal(np.where(short, np.log(0.5), np.log(4)), 0.4) * np.exp(0.2 * x)


@pytest.mark.parametrize("cell", [{}, {"trend": 0.2, "ages": True}], ids=str)
def test_covariates_move_the_weights(cell):
    y = observe(np.random.default_rng(0), 1500, draw=kinds, covariate=True, **cell)
    options = {"weight_features": ["x"], "onset_trend": "any" if cell else 0.0, "n_starts": 3}
    fit = sw.WindowMixture([sw.WindowLogNormal()] * 2, **options).fit(y[["x"]], y)
    truth = [0.4, 0.5, 0.4, 4, stats.logistic.cdf(0.3), 0.2, 1.0]
    assert list(fit.params_.index[-3:]) == ["weight_1", "x", "weight_1:x"]
    assert np.all(np.abs(fit.params_ - truth) < 3.5 * fit.standard_errors_)
    new = pd.DataFrame({"x": [-1.0, 2.0]})
    odds = stats.logistic.ppf(fit.weights_[0]) + fit.weight_coef_[0, 0] * new.x
    assert_allclose(fit.predict_distribution(new).weights[0], stats.logistic.cdf(odds))
    assert_allclose(fit.score_samples(y[["x"]], y).sum(), fit.log_likelihood_)
    assert_allclose(fit.predict_membership(y[["x"]], y).sum(axis=1), 1)


def test_weight_effects_of_three_components_equal_a_direct_fit():
    rng = np.random.default_rng(1)
    x = rng.normal(1, 2, 600)
    logits = np.column_stack([0.4 * x, 0.5 - 0.3 * x, 0 * x])
    t = rng.lognormal(
        np.array([0.0, 2.0, 4.0])[(logits + rng.gumbel(size=(600, 3))).argmax(1)], 0.3
    )
    model = sw.WindowMixture([sw.WindowLogNormal()] * 3, weight_features=[0], n_starts=3)
    fit = model.fit(x[:, None], t)

    def log_likelihood(p):
        weights = np.array([p[6], p[7], 1 - p[6] - p[7]]) * np.exp(np.outer(x, [p[9], p[10], 0]))
        parts = stats.lognorm.pdf(t[:, None], p[0:6:2], scale=np.outer(np.exp(p[8] * x), p[1:6:2]))
        return np.log((weights * parts).sum(axis=1) / weights.sum(axis=1)).sum()

    point = fit.params_.to_numpy()
    assert_allclose(log_likelihood(point), fit.log_likelihood_)
    hessian = jacobian(lambda p: jacobian(log_likelihood, p, 1e-4), point, 1e-4)
    assert_allclose(fit.standard_errors_, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-3)


def test_a_component_that_predicts_better_is_not_called_needless():
    truth = Mixture([LogNormal(0.5, 1), LogNormal(0.5, 3.2)], [0.7, 0.3])
    with pytest.warns(sw.DoubtfulFitWarning, match="weakly supported") as caught:
        fit = two(n_starts=3).fit(durations := truth.rvs(500, 0))
    assert "Leave" not in str(caught[0].message)
    new = truth.rvs(20_000, 1)
    assert fit.score(new) > sw.WindowLogNormal().fit(durations).score(new)
