"""Durations in whole epochs, and the period that a table declares."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window import distributions as dists
from sklearn_window import inference, intervals
from sklearn_window.distributions._rounded import RoundedUp
from tests.oracles import assert_derivatives
from tests.processes import observe

H = 0.5
EPOCHS = np.arange(200_000)


@pytest.mark.parametrize(
    "law",
    [dists.Weibull(0.5, 0.2), dists.Weibull(5, 8), dists.LogNormal(0.8, np.array([0.3, 30.0]))],
    ids=repr,
)
def test_every_curve_equals_a_plain_sum(law):
    dist, above = RoundedUp(law, H), law.sf(H * EPOCHS[:, None])
    mass, lengths = -np.diff(above, axis=0), H * EPOCHS[1:, None]
    mean = H * above.sum(axis=0)
    assert_allclose(dist.mean(), mean.squeeze(), rtol=1e-6)
    assert_allclose(dist.moment(2), (mass * lengths**2).sum(axis=0).squeeze(), rtol=1e-6)
    assert_allclose(dist.pdf([[0], [0.7], [1.5]]), [0 * mean, 0 * mean, mass[2]])
    assert_allclose(dist.hazard([[1.5]]), mass[[2]] / above[2])
    for horizon in 0.2, 0.5, 3.2, 40.0:
        area = np.clip(horizon - H * EPOCHS, 0, H) @ above
        assert_allclose(dist.restricted_mean(horizon), area.squeeze(), rtol=1e-6)
        assert_allclose(dist.residual_sf(horizon), (1 - area / mean).squeeze(), atol=1e-6)
    assert_allclose(dist.ppf(0.4), H * np.argmax(above <= 0.6, axis=0).squeeze())
    assert np.all(dist.ppf(0) == H)
    assert dist.sampled(H) is dist


def in_epochs(count, seed=0, **cell):
    """A raw process of Weibull(0.8, 1.5) times rounded up to epochs of 1, with two causes."""

    def draw(rng, x):
        whole = 1.5 * rng.weibull(0.8, len(x)) * np.exp(0.3 * x)
        return np.ceil(whole), rng.integers(2, size=len(x))

    y = observe(np.random.default_rng(seed), count, draw=draw, frames=True, covariate=True, **cell)
    return y.assign(epoch_period=1.0)


def test_the_likelihood_is_that_of_the_counts():
    y = in_epochs(60)
    fit = sw.WindowWeibull().fit(y)
    at_least = stats.weibull_min(fit.shape_, scale=fit.scale_).sf(np.append(0, EPOCHS))
    by_kind = {
        "nc": -np.diff(at_least),
        "rc": at_least,
        "lc": at_least / at_least[1:].sum(),
        "dc": at_least[::-1].cumsum()[::-1] / at_least[1:].sum(),
    }
    rows = [by_kind[kind][int(k)] for kind, k in zip(y.censoring, y.duration, strict=True)]
    assert_allclose(fit.score_samples(y), np.log(rows), atol=1e-6)
    assert fit.log_likelihood_ == pytest.approx(np.log(rows).sum())


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"ages": True, "delayed": True}, {}),
        ({"bands": True, "weights": True}, {"shape_features": ["x"]}),
        ({"trend": 0.2}, {"onset_trend": "estimate"}),
        ({"trend": 0.2, "ages": True}, {"onset_trend": 0.2}),
    ],
    ids=str,
)
def test_a_raw_process_is_recovered_with_the_right_derivatives(cell, options):
    y = in_epochs(6000, **cell)
    fit = sw.WindowWeibull(formula="x", **options).fit(y)
    truth = pd.Series({"shape": 0.8, "scale": 1.5, "x": 0.3, "onset_trend": 0.2, "shape:x": 0})
    assert (abs(fit.params_ - truth[fit.params_.index]) < 3 * fit.standard_errors_).all()
    assert not fit.checks_.failed.any()
    with np.errstate(all="ignore"):
        assert_derivatives(
            fit._likelihood(fit._read(None, y[::150])), fit._result.point + 0.05, 1e-5
        )
    again = fit._refit(fit._admitted(fit._simulate(fit._read(None, y), np.random.default_rng(0))))
    assert (abs(again.params_ - fit.params_) < 3.5 * fit.standard_errors_).all()


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowSpline(formula="x"),
        sw.WindowSpline(strata="x"),
        sw.WindowCompetingRisks(sw.WindowWeibull(resolution=1), formula="x"),
        sw.WindowMixedEffects(formula="x"),
    ],
    ids=repr,
)
def test_every_result_describes_whole_epochs(model):
    y, row = in_epochs(1500), pd.DataFrame({"x": [0.0]})
    y["subject"] = np.random.default_rng(0).integers(20, size=len(y))
    fit = pickle.loads(pickle.dumps(model.fit(y)))
    above = stats.weibull_min(0.8, scale=1.5).sf(EPOCHS)
    survival = inference.survival_band(fit, row, times=[0.5, 1, 1.5]).to_numpy()
    assert_allclose(survival[0], 1)
    assert_allclose(survival[1], survival[2])
    assert survival[1, 1] < above[1] < survival[1, 2]
    mean = inference.mean_band(fit, row).to_numpy()[0]
    assert mean[1] < above.sum() < mean[2]
    assert_allclose(fit.predict(row), mean[0])
    assert_allclose(
        inference.quantile_band(fit, row, q=[0.05, 0.7]), [[1, 1, 1], [2, 2, 2]], atol=1
    )
    assert_allclose(fit.predict_quantile(row, [0.05, 0.6]), [[1, 2]], atol=0)
    medians = fit.summary().filter(like="median", axis=0).drop(columns="se")
    assert (medians % 1 == 0).all(axis=None)


def test_a_spline_gives_the_counted_bouts_when_most_last_one_epoch():
    rng = np.random.default_rng(0)
    bouts = H * rng.geometric(np.where(rng.uniform(size=1000) < 0.55, 0.75, 0.05))
    fit = sw.WindowSpline().fit(intervals.from_durations(bouts).assign(epoch_period=H))
    assert fit.predict()[0] == pytest.approx(bouts.mean(), rel=0.03)
    assert fit.params_["median"] == fit.distribution_.ppf(0.5) == np.median(bouts)
    assert fit.distribution_.sf(5) == pytest.approx(np.mean(bouts > 5), abs=0.015)


@pytest.mark.parametrize("family", [sw.WindowSpline, sw.WindowWeibull])
def test_a_stratum_whose_counts_are_too_short_for_a_shape(family):
    counts = {
        "long": np.arange(1, 60) // 4 + 1,
        "one": np.ones(300),
        "two": 1 + (np.arange(50) < 5),
    }
    y = pd.concat(intervals.from_durations(H * k).assign(g=g) for g, k in counts.items())
    with pytest.warns(sw.DoubtfulFitWarning) as caught:
        fit = family(strata="g").fit(y.assign(epoch_period=H).reset_index(drop=True))
    assert [str(each.message)[15:53].removesuffix(",") for each in caught] == [
        "'one': Every interval lasts one epoch",
        "'two': No interval was seen for more t",
    ]
    with warnings.catch_warnings(action="ignore", category=sw.ModelCheckWarning):
        band = inference.mean_band(fit, pd.DataFrame({"g": ["one", "two"]})).to_numpy()
    assert_allclose(band[0], H, rtol=1e-15)
    # A geometric mean of 1.1 has the variance 0.11, and here 50 rows.
    assert_allclose(band[1], 1.1 * H * np.exp(np.array([0, -1.96, 1.96]) * 0.0022**0.5 / 1.1), 1e-3)


@pytest.mark.parametrize(
    "make",
    [
        sw.WindowGamma,
        sw.WindowKaplanMeier,
        lambda **options: sw.WindowCompetingRisks(sw.WindowWeibull(**options)),
    ],
)
def test_the_default_resolution_is_the_period_that_the_table_declares(make):
    def draw(rng, x):
        return 3 * rng.weibull(1.4, len(x)), rng.integers(2, size=len(x))

    y = observe(np.random.default_rng(0), 300, draw=draw, frames=True, zeros=True)
    default, given = make().fit(y), make(resolution=1).fit(y)
    assert_allclose(default.score_samples(y), given.score_samples(y))


def test_lengths_that_are_no_counts_of_the_declared_period_are_read_as_exact():
    y = observe(np.random.default_rng(0), 100)
    with pytest.warns(sw.DoubtfulFitWarning, match="declares a period of 1.*read as exact"):
        fit = sw.WindowWeibull().fit(y.assign(epoch_period=1.0))
    exact = sw.WindowWeibull(resolution="exact").fit(y.assign(epoch_period=1.0))
    assert_allclose(fit.params_, exact.params_)


@pytest.mark.parametrize("family", [sw.WindowSpline, sw.WindowGamma])
def test_rounding_up_is_warned_of_and_the_advice_works(family):
    days = np.ceil(np.random.default_rng(0).gamma(2, 6, 600))
    with pytest.warns(sw.DoubtfulFitWarning, match="multiples of 1, and if they were all rounded"):
        family().fit(days)
    fit = family().fit(
        pd.DataFrame({"duration": days - 1, "duration_upper": days, "censoring": "nc"})
    )
    _, lower, upper = inference.survival_band(fit, times=[2.5]).to_numpy()[0]
    assert lower < stats.gamma(2, scale=6).sf(2.5) < upper


def test_the_tail_warns_and_its_advice_gives_the_counts():
    lengths = np.random.default_rng(0).geometric(0.3, 20_000) / 2
    y, times = sw.intervals.from_durations(lengths).assign(epoch_period=0.5), np.array([1, 3.5, 4])
    with pytest.warns(sw.DoubtfulFitWarning, match=r"distribution_.sampled\(0.5\)"):
        fit = sw.WindowGPDTail().fit(y)
    assert_allclose(fit.distribution_.sampled(0.5).sf(times), 0.7 ** (2 * times), rtol=0.03)
