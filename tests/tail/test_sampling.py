"""The tail and the nonparametric estimators recover the truth, however the rows were sampled."""

import itertools
import pickle
from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.inference import bootstrap, mean_band, quantile_band, survival_band
from sklearn_window.intervals import from_durations, from_spans
from tests.oracles import rescaled
from tests.tail.raw import PARETO, banded, count_survival, counted, watched

FEATURES = "ages", "late", "split", "zeros"
CELLS = [dict(zip(FEATURES, on, strict=True)) for on in itertools.product([False, True], repeat=4)]


def assert_covers(table, truth):
    assert np.all((table.lower < truth) & (truth < table.upper)), table.assign(truth=truth)


@pytest.mark.parametrize("cell", CELLS, ids=lambda c: "+".join(k for k in c if c[k]) or "plain")
def test_frames_with_every_other_feature(cell):
    y, times = counted(30_000, 0, **cell), np.array([0, 1, 2, 3, 6])[not cell["zeros"] :]
    truth = count_survival(times, cell["zeros"])
    tail = sw.WindowGPDTail(3, resolution=1).fit(y)
    seen = 1.0 if cell["zeros"] else count_survival([0], True)[0]
    assert_covers(tail.summary(0.999), [0.1, 3.3, PARETO.sf(3) / seen])
    assert_covers(survival_band(tail, times=times[:-2], confidence=0.999), truth[:-2])
    curve = sw.WindowKaplanMeier(resolution=1).fit(y)
    assert_covers(survival_band(curve, times=times, confidence=0.999), truth)
    npmle = sw.WindowNPMLE(resolution=1).fit(y)
    assert_allclose(npmle.distribution_.sf(times), truth, atol=0.01)
    assert npmle.predict()[0] == pytest.approx(PARETO.mean() / seen, rel=0.03)
    binned = sw.GammaProcessHazard(n_bins=5, resolution=1).fit(y[y.age.notna()])
    assert_allclose(binned.distribution_.sf([2.5, 6.5]), PARETO.sf([2.5, 6.5]), atol=0.012)


def test_running_rows_of_known_age_enter_the_excesses_one_frame_on():
    # Past the threshold the frames are geometric, and the first one of each row is no trial.
    y = from_durations([1, 4, 2, 3, 1], ["nc", "nc", "lc", "lc", "dc"], age=[0, 0, 5, 2, 7])
    fit = sw.WindowGPDTail(2, shape=0, resolution=1).fit(y)
    assert np.exp(-1 / fit.scale_) == pytest.approx(4 / 7)


@pytest.mark.parametrize("model", [sw.WindowKaplanMeier, sw.WindowNPMLE])
def test_stays_within_one_day_have_their_mass(model):
    y = from_spans([1, 1, 2, 2, 3, 3], [1, 1, 3, 4, 6, 4], window_start=0, window_stop=9, period=1)
    fit = model(resolution=1).fit(y)
    assert_allclose(fit.distribution_.sf([-1, 0, 1, 2, 3]), np.array([6, 4, 2, 1, 0]) / 6)
    assert_allclose([*fit.predict(), *fit.predict_quantile(q=[0.3, 0.5])[0]], [7 / 6, 0, 1])
    assert np.exp(fit.score_samples(y)[0]) == pytest.approx(1 / 3)
    # A table that could hold no zero says nothing about them.
    mixed = y.reindex([*y.index, *y.index[2:]]).assign(span_period=[1] * 6 + [0] * 4)
    mixed = mixed[["duration", "censoring", "span_period"]]
    assert fit.fit(mixed).distribution_.sf(0) == pytest.approx(4 / 6)


def test_bands_of_frames_include_both_ends():
    y = counted(30_000, 1, length=60)
    grouped = banded(y, 2, frames=True)
    npmle = sw.WindowNPMLE(resolution=1).fit(grouped)
    assert_allclose(npmle.distribution_.sf([2, 4, 8]), count_survival([2, 4, 8], False), atol=0.01)
    each = np.exp(npmle.score_samples(from_durations([3, 4, 3, 4], ["nc", "nc", "lc", "lc"])))
    both = npmle.score_samples(from_durations([3, 3], ["nc", "lc"], duration_upper=[4, 4]))
    assert_allclose(np.exp(both), each.reshape(2, 2).sum(axis=1))
    with pytest.warns(sw.DoubtfulFitWarning, match="Use threshold=4"):
        sw.WindowGPDTail(3, resolution=1).fit(grouped)
    fit, exact = (sw.WindowGPDTail(4, resolution=1).fit(rows).summary() for rows in (grouped, y))
    assert np.all(abs(fit.estimate - exact.estimate) < exact.se / 2)
    assert sw.WindowGPDTail(resolution=1).fit(grouped).threshold_ % 2 == 0


def test_bands_below_the_threshold():
    y = watched(4000, 0, length=500)
    fit, exact = (sw.WindowGPDTail(4).fit(rows) for rows in (banded(y, 1), y))
    assert_allclose(survival_band(fit, times=[1, 4]), survival_band(exact, times=[1, 4]), 1e-3)
    for call in lambda: survival_band(fit, times=0.5), lambda: mean_band(fit):
        with pytest.warns(sw.DoubtfulFitWarning, match="between 0 and 1.*interpolation"):
            call()
    counts = banded(y, 1).value_counts(["duration", "censoring", "duration_upper"], dropna=False)
    table = sw.WindowGPDTail(4).fit(counts.reset_index(), sample_weight=counts.to_numpy())
    assert_allclose(table.summary(), fit.summary(), rtol=1e-3)
    assert_allclose(table.distribution_.sf([0.3, 2.5]), PARETO.sf([0.3, 2.5]), atol=0.015)


def test_bands_that_overlap_and_straddle_the_threshold():
    y = watched(20_000, 0, length=500)
    visits = banded(y, 2, np.random.default_rng(0).uniform(0, 2, len(y)))
    fit = sw.WindowGPDTail(4).fit(visits)
    assert_covers(fit.summary(0.99), [0.1, 3.4, PARETO.sf(4)])
    assert_covers(survival_band(fit, times=[1, 3], confidence=0.99), PARETO.sf([1, 3]))


@pytest.mark.parametrize("kind", ["frames", "zeros", "bands", "both"])
def test_time_ratios_from_frames_and_bands(kind):
    dist, options = stats.genpareto(0.1, scale=6), {"slope": 0.4, "past": 150}
    if kind == "bands":
        y = banded(watched(8000, 0, 300, dist=dist, **options), 2)
    else:
        y = counted(
            8000, 0, 300, dist=dist, late=kind == "frames", zeros=kind == "zeros", **options
        )
        y = banded(y, 2, frames=True) if kind == "both" else y
    model = sw.WindowGPDTail(8, covariates="scale", resolution=None if kind == "bands" else 1)
    with pytest.warns(match="7% .* cover no frame") if kind == "frames" else nullcontext():
        fit = model.fit(y[["x"]], y)
    if kind == "frames":
        family = sw.WindowGeneralizedGamma(resolution=1).fit(y[["x"]], y)
        assert_covers(mean_band(family, y[["x"]].head(1) * 0, confidence=0.99), dist.mean())
    assert_covers(fit.summary(0.99)[:3], [0.1, 6.8, 0.4])
    band = quantile_band(fit, y[["x"]].head(1) * 0 + 1, q=0.99, confidence=0.99)
    assert_covers(band, dist.ppf(0.99) * np.exp(0.4))


@pytest.mark.parametrize("make", [watched, counted])
def test_a_trend_in_onsets(make):
    y, period = make(150_000, 0, 6, trend=0.3), 1 if make is counted else None
    for trend in 0.3, "any":
        fit = sw.WindowGPDTail(2, resolution=period, onset_trend=trend).fit(y)
        assert_covers(fit.summary(0.99)[:2], [0.1, 3.2])
        assert (fit.counts_["dc"] == 0) == (trend == "any")
        assert_covers(quantile_band(pickle.loads(pickle.dumps(fit)), q=0.99), PARETO.ppf(0.99))
        assert np.isfinite(fit.score_samples(y.head(50))).all()


def test_any_trend_equals_leaving_out_the_rows_of_unknown_age():
    y = watched(3000, 0, slope=0.3)
    known, X = y[y.age.notna()], y[["x"]].where(y.age.notna(), axis=0)
    for covariates in "split", "scale":
        fit = sw.WindowGPDTail(covariates=covariates, onset_trend="any").fit(X, y)
        plain = sw.WindowGPDTail(covariates=covariates).fit(known[["x"]], known)
        assert_allclose(fit.summary(), plain.summary())
    for trend in "estimate", -0.1:
        with pytest.raises(ValueError, match="Use onset_trend='any'"):
            sw.WindowGPDTail(onset_trend=trend).fit(y)
    with pytest.raises(ValueError, match="cannot rank"):
        sw.WindowGPDTail(onset_trend=0.1, covariates="scale").fit(y[["x"]], y)


@pytest.mark.parametrize(
    ("y", "options"),
    [
        (watched(1500, 0, 12), {}),
        (watched(1500, 0, 12, ages=True, slope=0.3), {"covariates": "scale", "formula": "x"}),
        (counted(1500, 0, 12, zeros=True, late=True), {"resolution": 1}),
    ],
    ids=["exact", "scale", "frames"],
)
def test_the_parametric_bootstrap_agrees_with_the_standard_errors(y, options):
    model = sw.WindowGPDTail(2, **options)
    table = model.fit(y).summary()
    found = bootstrap(
        model,
        y,
        statistic=lambda fit: fit.summary().estimate,
        kind="parametric",
        n_resamples=50,
        random_state=0,
    )
    assert_allclose(found.summary().se, table.se, rtol=0.3)
    assert np.all(abs(found.replicates.mean(axis=0) - table.estimate) < 0.6 * table.se)


def test_length_biased_and_residual_counts():
    dist = stats.gamma(4, scale=1.5)
    y = counted(60_000, 0, 5, ages=True, dist=dist).query("censoring in ('lc', 'dc')")
    fit = sw.CoxVardi(resolution=1).fit(y)
    assert_allclose(
        fit.distribution_.sf([2, 5, 9]), count_survival([2, 5, 9], False, dist), atol=0.02
    )
    left = sw.DenbyVardi(resolution=1).fit(y.drop(columns="age"))
    assert_allclose([*fit.predict(), *left.predict()], 6, rtol=0.04)
    assert np.isfinite([fit.score(y), left.score(y.drop(columns="age"))]).all()


@pytest.mark.parametrize("model", [sw.WindowKaplanMeier, sw.WindowNPMLE])
def test_stays_that_all_end_on_their_first_day_have_no_estimate(model):
    y = from_durations([0, 0, 2], ["nc", "nc", "rc"], allow_zero=True).assign(span_period=1)
    with pytest.raises(sw.NoEstimateError, match="shorter period"):
        model(resolution=1).fit(y)


def test_imputed_times_depend_on_neither_the_order_nor_the_unit():
    y = counted(1000, 0, zeros=True, ages=True, slope=0.3).drop(columns="window")
    other = rescaled(y, 0.1).assign(span_period=0.1).sample(frac=1, random_state=0)
    one, two = (
        sw.WindowGPDTail(covariates="scale", formula="x", resolution=period).fit(rows).summary()
        for rows, period in ((y, 1), (other, 0.1))
    )
    assert_allclose(one.drop("scale"), two.drop("scale"), rtol=1e-5)
