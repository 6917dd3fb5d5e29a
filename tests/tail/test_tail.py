import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sklearn_window as sw
from sklearn_window.baselines import LifelinesCox, LifelinesKaplanMeier
from sklearn_window.datasets import UniformPareto, fetch_100car, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, GeneralizedPareto, Weibull
from sklearn_window.intervals import from_durations, from_signal, from_spans, from_start_stop
from tests.oracles import argmax, log_likelihood, rescaled

Y = make_windows(UniformPareto(0.25), Exponential(3), n_windows=1500, random_state=0)


def test_excesses_equal_scipy_and_the_body_lifelines():
    fit = sw.WindowGPDTail(1.5).fit(Y)
    over = Y[Y.duration > 1.5].assign(duration=Y.duration - 1.5)
    truth = argmax(lambda p: log_likelihood(stats.genpareto(p[0], scale=p[1]), over), [0.2, 1.1])
    assert_allclose(fit.params_, truth, rtol=1e-5)
    assert fit.n_exceedances_ == len(over)
    body = LifelinesKaplanMeier().fit(Y).distribution_
    assert_allclose(fit.distribution_.sf([0.2, 1, 1.5]), body.sf([0.2, 1, 1.5]))
    assert_allclose(
        fit.distribution_.sf(4),
        body.sf(1.5) * stats.genpareto.sf(2.5, truth[0], scale=truth[1]),
        rtol=1e-5,
    )


def test_by_hand_with_ties_at_the_threshold():
    y = from_durations(
        [1, 1, (1.1 + 2.0) - 1.1, 2, 3, 5, 4], ["nc", "rc", "nc", "rc", "nc", "rc", "lc"]
    )
    fit = sw.WindowGPDTail(2, shape=0).fit(y)
    probability = 5 / 6 * 3 / 4
    assert (fit.n_exceedances_, fit.shape_, fit.params_.index.tolist()) == (3, 0, ["scale"])
    assert_allclose([fit.scale_, fit.tail_probability_], [6 / 2, probability])
    assert_allclose(fit.summary().se["tail_probability"], probability * np.sqrt(1 / 30 + 1 / 12))
    assert_allclose(fit.predict(), 1 + 5 / 6 + 3 * probability)


def test_options_change_the_tail_but_not_the_body():
    fits = {
        k: sw.WindowGPDTail(1.0, intervals=k).fit(Y) for k in ("all", "first", "first_exceedance")
    }
    assert len({fit.tail_probability_ for fit in fits.values()}) == 1
    assert fits["first"].n_exceedances_ == (Y.drop_duplicates("window").duration > 1).sum()
    assert fits["first_exceedance"].n_exceedances_ == Y.window[Y.duration > 1].nunique()
    assert sw.WindowGPDTail().fit(Y).threshold_ == Y.duration.quantile(0.9)


@pytest.mark.parametrize("kinds", [("nc", "rc"), ("lc", "dc")])
def test_scores_are_a_whole_distribution_on_tied_data(kinds):
    fit = sw.WindowGPDTail(1.25, resolution="exact").fit(
        Y.assign(duration=np.ceil(Y.duration * 2) / 2)
    )
    t = (np.arange(60_000) + 0.5) / 20_000
    density = np.exp(fit.score_samples(from_durations(t, kinds[0])))
    beyond = np.exp(fit.score_samples(from_durations([3.0], kinds[1])))
    assert density.min() > 0
    assert_allclose(density.sum() / 20_000 + beyond, 1, rtol=1e-7)


def test_knots_do_not_come_from_the_threshold():
    short = from_durations(np.linspace(0.05, 0.7, 20))
    low, high = (sw.WindowGPDTail(u).fit(Y).score_samples(short) for u in (1.0, 2.0))
    assert_allclose(low, high)


def test_a_row_beyond_the_end_point():
    y = from_durations(GeneralizedPareto(-0.3).rvs(500, 0))
    test = from_durations([0.5, 50.0, 50.0], ["nc", "nc", "rc"])
    fit = sw.WindowGPDTail(0.2).fit(y)
    scores = fit.score_samples(test)
    assert np.isneginf(scores).tolist() == [False, True, True]
    assert_allclose(fit.score(test), (scores[0] - 2000 - np.log(50)) / 3)
    other = sw.WindowGPDTail(200.0).fit(rescaled(y, 1000))
    assert_allclose(other.score(rescaled(test, 1000)), fit.score(test) - 2 / 3 * np.log(1000))


@pytest.mark.parametrize(("unit", "origin"), [(1, 1.7e9), (1 / 3600, 4.7e3), (1e9, 1.1e9)])
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_thresholds_and_scores_ignore_unit_and_origin(unit, origin):
    start, stop = np.floor(Y.start * 10) / 10, np.ceil(Y.stop * 10) / 10
    y = from_spans(start, stop, window_stop=6)
    edges = {"window_start": origin, "window_stop": origin + 6 * unit}
    moved = from_spans(start * unit + origin, stop * unit + origin, **edges)
    fit, other = (
        sw.WindowGPDTail(2 * u, resolution="exact").fit(rows) for u, rows in ((1, y), (unit, moved))
    )
    assert fit.counts_ == other.counts_
    assert_allclose(other.summary().estimate / [1, unit, 1], fit.summary().estimate, rtol=1e-6)
    shift = np.log(unit) * y.censoring.isin(["nc", "lc"])
    assert_allclose(other.score_samples(moved) + shift, fit.score_samples(y), atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "found", "message"),
    [(-1.5, -1, "bound -1"), (-0.7, -0.7, "Wald")],
)
def test_irregular_shapes_warn(shape, found, message):
    y = stats.genpareto(shape).rvs(400, random_state=0)
    with pytest.warns(sw.DoubtfulFitWarning, match=message):
        fit = sw.WindowGPDTail(0.0).fit(y)
    table = fit.summary()
    assert fit.shape_ == pytest.approx(found, abs=0.1)
    assert -1 <= table.lower["shape"] <= fit.shape_ <= table.upper["shape"]
    assert_allclose(fit.score_samples(y).sum(), fit.log_likelihood_)


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (from_durations([1, 2, 3, 4]), "too few exceedances"),
        (from_durations([1] + [3] * 9, ["nc"] + ["rc"] * 9), "too few exceedances"),
        (from_durations([3] * 9), "same length"),
        (make_intercepted(Exponential(2), 300, random_state=0), "no nc or rc row"),
    ],
)
def test_no_estimate(y, message):
    with pytest.raises(sw.NoEstimateError, match=message):
        sw.WindowGPDTail(2).fit(y)


def test_covariates_act_by_proportional_hazards_below_the_threshold():
    x = pd.DataFrame({"x": np.random.default_rng(0).normal(size=3000)})
    y = make_windows(Exponential(np.exp(0.5 * x.x)), Exponential(3), n_windows=3000, random_state=1)
    X, new = x.loc[y.window], pd.DataFrame({"x": [-1.0, 0.0, 1.0]})
    with pytest.warns(sw.DoubtfulFitWarning, match="not the start of the tail"):
        fit = sw.WindowGPDTail(1.0).fit(X, y)
    assert_allclose([*fit.coef_, *fit.body_coef_], [0.5, -0.5], atol=0.08)
    assert_allclose(
        fit.predict_survival_function(new, [1.0])[:, 0], np.exp(-np.exp(-0.5 * new.x)), atol=0.02
    )
    assert_allclose(fit.tail_probability_, fit.predict_survival_function(new, 1.0)[1])
    cut = y.assign(
        duration=y.duration.clip(upper=1),
        censoring=y.censoring.mask((y.duration > 1) & (y.censoring == "nc"), "rc"),
    )
    assert_allclose(fit.body_coef_, LifelinesCox().fit(X, cut).coef_, rtol=1e-4)
    dist = fit.predict_distribution(new)[2].smoothed()
    assert integrate.quad(dist.sf, 0, 200, points=dist.knots, limit=200)[0] == pytest.approx(
        dist.mean()
    )


def test_frames():
    dist = UniformPareto(0.1)
    spans = make_windows(dist, Exponential(60), n_windows=150_000, random_state=0)
    window, ticks = pd.factorize(spans.window)[0], np.arange(60) * 0.1
    frames = np.zeros((window.max() + 1, 60), bool)
    np.logical_or.at(
        frames,
        window,
        (spans[["start"]].to_numpy() <= ticks) & (ticks < spans[["stop"]].to_numpy()),
    )
    y = from_signal(frames, period=0.1, state=True)
    table = sw.WindowGPDTail(1.0, resolution=0.1).fit(y).summary()
    # Runs that no frame catches are invisible, so the probability is that among the others.
    assert np.all(np.abs(table.estimate - [0.1, 1, 0.5 / 0.975]) < 3 * table.se)
    with pytest.raises(ValueError, match="inside a frame"):
        sw.WindowGPDTail(1.25, resolution=0.1).fit(y)


@pytest.mark.parametrize(
    ("kind", "shape", "count", "values"),
    [
        (
            "glances",
            None,
            124,
            [(0.1342, -0.066, 0.335), (1.0934, 0.722, 1.464), (0.0480, 0.0377, 0.0584)],
        ),
        ("glances", 0, 124, [(1.3081, 1.050, 1.566), (0.0480, 0.0377, 0.0584)]),
        (
            "tasks",
            None,
            424,
            [(0.0298, -0.110, 0.169), (1.8390, 1.506, 2.172), (0.1744, 0.157, 0.192)],
        ),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_100car(real_data, kind, shape, count, values):
    """The values, with plain Wald confidence intervals, come from an independent SciPy fit."""
    y = fetch_100car(kind, real_data / "100car", False)
    fit = sw.WindowGPDTail(2, shape=shape).fit(
        from_spans(y.start, y.start + y.duration, window_stop=6)
    )
    table, values = fit.summary(), np.array(values)
    assert fit.n_exceedances_ == count
    assert_allclose(table.estimate, values[:, 0], atol=5e-5)
    assert_allclose(table.estimate - 1.96 * table.se, values[:, 1], atol=5e-4)
    assert_allclose(table.estimate + 1.96 * table.se, values[:, 2], atol=5e-4)


def test_a_quantile_on_the_tied_maximum_steps_down():
    y = from_durations([*range(1, 9), 9, 9, 9], ["nc"] * 8 + ["dc"] * 3)
    with pytest.warns(sw.DoubtfulFitWarning, match="threshold is 3 instead"):
        assert sw.WindowGPDTail(shape=0).fit(y).threshold_ == 3


def test_a_shape_of_one_or_more_needs_rows_that_are_not_running():
    lengths = stats.genpareto(1.8).rvs(400, random_state=0)
    shape, _, scale = stats.genpareto.fit(lengths, floc=0)
    fit = sw.WindowGPDTail(0.0).fit(lengths)
    assert_allclose(fit.params_, [shape, scale], rtol=1e-3)
    assert fit.predict() == np.inf
    assert sw.WindowGPDTail(0.0, shape=1.8).fit(lengths).scale_ == pytest.approx(scale, rel=0.1)
    y = from_durations(lengths, np.where(np.arange(400) % 9, "nc", "dc"))
    with pytest.warns(sw.DoubtfulFitWarning, match="fit only the nc and rc rows"):
        held = sw.WindowGPDTail(0.0).fit(y)
    assert 0.99 < held.shape_ < 1
    assert sw.WindowGPDTail(0.0).fit(y[y.censoring == "nc"]).shape_ > 1.5
    with pytest.raises(ValueError, match="no mean"):
        sw.WindowGPDTail(0.0, shape=1.2).fit(y)


def test_the_profile_of_a_far_quantile_passes_a_shape_of_one():
    lengths = stats.genpareto(1.1).rvs(100, random_state=3)
    shapes = np.linspace(0.3, 2.5, 4401)[:, None]

    def profile(quantile):
        scale = quantile * shapes / (1000**shapes - 1)
        return stats.genpareto.logpdf(lengths, shapes, scale=scale).sum(axis=1).max()

    fit = sw.WindowGPDTail(0.0).fit(lengths)
    limits = sw.inference.profile_interval(fit, lengths, quantile=0.999)
    assert_allclose([fit.log_likelihood_ - profile(q) for q in limits], 1.9207, atol=2e-3)
    band = sw.inference.quantile_band(fit, q=0.999)
    assert_allclose(band[["lower", "upper"]].iloc[0], limits, rtol=0.03)


@pytest.mark.parametrize(
    "options", [{"threshold": 5.0}, {}, {"intervals": "first"}, {"intervals": "first_exceedance"}]
)
def test_splitting_rows_each_year_changes_nothing(options):
    life = Weibull(1.2, 4).rvs(600, 0)
    stop, unit = np.minimum(life, 9.5), np.arange(600)
    whole = from_start_stop(0, stop, life < 9.5, window=unit)
    unit = np.repeat(unit, np.ceil(stop).astype(int))
    year = pd.Series(unit).groupby(unit).cumcount().to_numpy()
    end = np.minimum(year + 1, stop[unit])
    split = from_start_stop(year, end, end == life[unit], window=unit)
    one, other = (sw.WindowGPDTail(shape=0, **options).fit(y) for y in (whole, split))
    assert other.threshold_ == pytest.approx(one.threshold_)
    assert_allclose(other.summary(), one.summary())
    assert other.score_samples(split).sum() == pytest.approx(one.score_samples(whole).sum())


@pytest.mark.parametrize("options", [{}, {"covariates": "scale", "formula": "x"}])
def test_the_profile_of_a_quantile_when_every_row_exceeds_the_threshold(options):
    y = from_durations(5 + Exponential().rvs(300, 0)).assign(x=np.arange(300) % 2)
    fit = sw.WindowGPDTail(4.999, shape=0, **options).fit(y)
    band = sw.inference.quantile_band(fit, y.head(1), q=0.9).iloc[0]
    assert_allclose(sw.inference.profile_interval(fit, y, quantile=0.9), band[1:], rtol=0.005)
