"""Fits to tables with truncation bounds, against R, likelihoods by hand, and filtered processes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sklearn_window as sw
from sklearn_window import intervals as iv
from tests.registers import raw_spans, register

SHAPE, SCALE = 1.3, 6.0
BOUNDS = ["truncation_lower", "truncation_upper"]
LISTINGS = {
    "ended": {"ended_only": True},
    "long": {"least": 2},
    "both": {"ended_only": True, "least": 2},
}
listings = pytest.mark.parametrize("listing", LISTINGS.values(), ids=LISTINGS)
clocks = pytest.mark.parametrize("by_date", [False, True], ids=["exact", "dates"])


def stays(n, seed=0, growth=0.0, past=40, length=15, slope=0.0, **options):
    """A table of Weibull stays, with a binary covariate in the column x."""
    rng = np.random.default_rng(seed)
    x = rng.integers(2, size=n)

    def draw(count):
        return SCALE * np.exp(slope * x) * rng.weibull(SHAPE, count)

    y = register(*raw_spans(draw, n, length, rng, growth, past), length, **options)
    return y.assign(x=x[y.index])


def assert_recovers(fit, truth):
    errors = (fit.params_[list(truth)] - pd.Series(truth)) / fit.standard_errors_[list(truth)]
    assert errors.abs().max() < 3.5
    assert not fit.checks_.failed.any()


def quietly(function, *args, **options):
    with warnings.catch_warnings(action="ignore", category=sw.DoubtfulFitWarning):
        return function(*args, **options)


# In R, for the rows below:
# flexsurvreg(Surv(l, t, e) ~ x, rtrunc = u, dist = dist, control = list(reltol = 1e-15))
# For the Weibull, flexsurv's default search stops short of the maximum, at -319.67, and its
# standard error is too small. So that fit has method = "Nelder-Mead", and the error is
# from optimHess on the likelihood written out with dweibull and pweibull.
@pytest.mark.parametrize(
    ("family", "shape", "slope", "error", "log_likelihood"),
    [
        (sw.WindowWeibull, 1.393369, 0.288837, 0.168124, -317.494630),
        (sw.WindowGamma, 1.638444, 0.315475, 0.187175, -317.983745),
        (sw.WindowLogNormal, 1.100070, 0.447901, 0.276518, -322.358402),
    ],
)
def test_estimates_equal_those_of_flexsurv(family, shape, slope, error, log_likelihood):
    i = np.arange(1, 201)
    x, upper, lower = i % 2, 2 + 18 * (i * 0.7548776662 % 1), 0.5 * (i % 3)
    t = 5 * np.exp(0.3 * x) * (-np.log(i * 0.6180339887 % 1)) ** (1 / 1.4)
    x, t, lower, upper = np.array([x, t, lower, upper])[:, (lower < t) & (t < upper)]
    y = iv.from_durations(t, truncation_lower=lower, truncation_upper=upper).assign(x=x)
    fit = family(formula="x").fit(y)
    found = fit.shape_, fit.params_["x"], fit.standard_errors_["x"], fit.log_likelihood_
    assert_allclose(found, (shape, slope, error, log_likelihood), rtol=2e-4)


def area(function, low, high):
    return integrate.quad(function, low, high, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize("rate", [0.0, 0.1])
def test_every_kind_of_row_scores_as_by_hand(rate):
    fit = quietly(sw.WindowWeibull(onset_trend=rate).fit, stays(200))
    k, scale, inf = fit.shape_, fit.scale_, np.inf

    def sf(t):
        return np.exp(-((t / scale) ** k))

    def pdf(t):
        return k / t * (t / scale) ** k * sf(t)

    def running(curve):
        return area(lambda age: np.exp(-rate * age) * curve(age), 0, inf)

    def left(low, high):
        return running(lambda age: sf(age + low) - sf(age + high))

    rows = [  # duration, censoring, age, duration_upper, the two bounds, and the likelihood
        (3, "nc", 0, None, 0, 7, pdf(3) / (1 - sf(7))),
        (3, "nc", 0, 9, 1, 7, (sf(3) - sf(7)) / (sf(1) - sf(7))),
        (3, "rc", 0, None, 1, None, sf(3) / sf(1)),
        (3, "nc", 2, None, 1, 7, pdf(5) / (sf(3) - sf(9))),
        (3, "nc", 2, None, 0, None, pdf(5) / sf(2)),
        (3, "lc", 2, None, 1, 7, np.exp(-2 * rate) * pdf(5) / left(1, 7)),
        (3, "lc", None, None, 0, 7, running(lambda age: pdf(age + 3)) / left(0, 7)),
        (3, "lc", None, 4, 1, 7, left(3, 4) / left(1, 7)),
        (3, "dc", None, None, 1, None, left(3, inf) / left(1, inf)),
    ]
    y = pd.DataFrame(rows, columns=["duration", "censoring", "age", "duration_upper", *BOUNDS, "p"])
    assert_allclose(np.exp(fit.score_samples(y)), y.p, rtol=1e-6)
    recalled = y.iloc[[1]].assign(duration=7.5, duration_upper=np.nan, recall_sd=0.2)
    expected = area(lambda t: pdf(t) * stats.lognorm.pdf(7.5, 0.2, scale=t), 1, 7) / (sf(1) - sf(7))
    assert_allclose(np.exp(fit.score_samples(recalled)), expected, rtol=1e-6)


COUNTED = {
    "frames": (sw.WindowWeibull(resolution=1), {}),
    "trend": (sw.WindowWeibull(resolution=1, onset_trend=0.1), {}),
    "any": (sw.WindowWeibull(resolution=1, onset_trend="any"), {}),
    "dates": (sw.WindowSpline(), {"span_period": 1}),
    "epochs": (sw.WindowWeibull(), {"epoch_period": 1}),
    "counts": (sw.WindowNegativeBinomial(), {}),
    "npmle": (sw.WindowNPMLE(resolution=1), {}),
}


@pytest.mark.parametrize(("model", "columns"), COUNTED.values(), ids=COUNTED)
def test_the_counts_within_the_bounds_share_the_whole_probability(model, columns):
    lengths = np.ceil(SCALE * np.random.default_rng(0).weibull(SHAPE, 200))
    fit = quietly(model.fit, iv.from_durations(lengths).assign(**columns))
    for censoring, age in ("nc", 0), ("nc", 2), ("lc", np.nan), ("lc", 2):
        if (censoring == "lc") and (model.get_params().get("onset_trend") == "any") == (age != 2):
            continue  # Such a row has no likelihood, or one that includes its age.
        plain = iv.from_durations(np.arange(2.0, 7), censoring, age=age).assign(**columns)
        unbounded = np.exp(fit.score_samples(plain))
        scores = fit.score_samples(plain.assign(truncation_lower=1.5, truncation_upper=6))
        assert_allclose(np.exp(scores), unbounded / unbounded.sum(), rtol=1e-5)


@listings
def test_an_estimated_trend_has_the_likelihood_of_the_thinned_onsets(listing):
    y = stays(150, growth=0.05, keep_age=True, **listing)
    fit = quietly(sw.WindowWeibull(onset_trend="estimate").fit, y)
    least, ended_only = listing.get("least", 0), "ended_only" in listing

    def by_hand(k, scale, rate):
        def sf(t):
            return np.exp(-((t / scale) ** k))

        def listed(onset):
            lost = sf(15 - onset) if ended_only else 0.0
            return np.exp(rate * onset) * (sf(least - min(onset, 0)) - lost)

        total, ended = y.age + y.duration, y.censoring.isin(["nc", "lc"])
        hazard = np.where(ended, k / total * (total / scale) ** k, 1)
        expected = area(listed, -200, 0) + area(listed, 0, 15 - least)
        return np.sum(np.log(hazard * sf(total) / expected) + rate * (y.start - y.age))

    point = fit.params_[["shape", "scale", "onset_trend"]].to_numpy()
    assert by_hand(*point) == pytest.approx(fit.log_likelihood_, abs=1e-5)
    steps = 0.02 * np.diag(fit.standard_errors_[["shape", "scale", "onset_trend"]])
    slopes = [by_hand(*point + a) - by_hand(*point - a) for a in steps]
    assert np.abs(slopes).max() < 1e-4
    hessian = [
        [
            sum(u * v * by_hand(*point + u * a + v * b) for u in (1, -1) for v in (1, -1))
            for a in steps
        ]
        for b in steps
    ]
    assert_allclose(np.linalg.inv(hessian).diagonal() * -4 * 0.02**2, 1, rtol=0.01)


@listings
@clocks
@pytest.mark.parametrize("trend", [0.0, 0.05, "estimate", "any"])
def test_a_filtered_process_is_recovered_and_passes_the_checks(listing, by_date, trend):
    options = {"by_date": by_date, "keep_age": trend != "estimate", **listing}
    y = stays(5000, growth=0.05 * bool(trend), slope=0.3, **options)
    fit = sw.WindowWeibull(formula="x", onset_trend=trend).fit(y)
    assert_recovers(fit, {"shape": SHAPE, "scale": SCALE, "x": 0.3})
    drawn = fit._simulate(fit._read(y, None), np.random.default_rng(0))
    lower, upper = drawn.bounds
    assert np.all((lower <= drawn.duration) & (drawn.duration <= upper))
    refit = fit._refit(fit._admitted(drawn))
    assert ((refit.params_ - fit.params_) / fit.standard_errors_).abs().max() < 3.5


@listings
@clocks
def test_the_checks_still_see_a_trend_and_a_wrong_family(listing, by_date):
    y = stays(6000, growth=0.08, by_date=by_date, keep_age=True, **listing)
    assert sw.WindowWeibull().fit(y).checks_.failed[["onsets", "ages"]].all()
    y = stays(30_000, past=0, by_date=by_date, **listing)
    assert sw.WindowExponential().fit(y).checks_.failed["distribution"]


def test_bounds_that_follow_no_rule_skip_the_onsets():
    y = stays(1000, ended_only=True)
    y["truncation_upper"] += y.x
    assert "onsets" not in sw.WindowWeibull().fit(y).checks_.index
    with pytest.raises(ValueError, match="unless it is the time left"):
        sw.WindowWeibull(onset_trend="estimate").fit(y)


def test_running_rows_with_an_upper_bound_need_no_mean():
    rng = np.random.default_rng(0)
    left = rng.uniform(0, 10, 20_000)
    left = left[rng.uniform(size=len(left)) < 1 / (1 + left**0.7)]
    fit = sw.WindowLogLogistic().fit(iv.from_durations(left, "lc", truncation_upper=10))
    assert_recovers(fit, {"shape": 0.7, "scale": 1.0})


def test_a_mixture_is_truncated_as_a_whole():
    rng = np.random.default_rng(0)
    spans = raw_spans(lambda n: rng.exponential(rng.choice([0.5, 8], n)), 12_000, 30, rng, 0, 60)
    model = sw.WindowMixture([sw.WindowExponential()] * 2, n_starts=1, random_state=0)
    fit = model.fit(y := register(*spans, 30, ended_only=True, least=0.2))
    assert_allclose(fit.distribution_.sf([1, 8]), [0.509, 0.184], atol=0.025)
    assert_allclose(fit.predict_membership(y), fit.predict_membership(y.drop(columns=BOUNDS)))


@clocks
def test_causes_are_truncated_together(by_date):
    rng = np.random.default_rng(0)
    times = np.array([10 * rng.weibull(2, 5000), rng.exponential(12, 5000)])
    spans = raw_spans(lambda _: times.min(axis=0), 5000, 15, rng, 0, 25)
    y = register(*spans, 15, ended_only=True, least=1, by_date=by_date)
    y["cause"] = np.array(["a", "b"])[times.argmin(axis=0)[y.index]]
    fit = sw.WindowCompetingRisks(sw.WindowWeibull()).fit(y)
    assert_recovers(fit, {"a:shape": 2, "a:scale": 10, "b:shape": 1, "b:scale": 12})


def test_the_divisor_lies_inside_the_integral_over_a_random_effect():
    rng = np.random.default_rng(0)
    subject = np.repeat(np.arange(40), 12)
    t = np.exp(0.6 * rng.normal(size=40))[subject] * rng.exponential(1, 480)
    upper = rng.uniform(1, 6, 480)
    t, upper, subject = (each[t < upper] for each in (t, upper, subject))
    y = iv.from_durations(t, truncation_upper=upper, subject=subject)
    fit = sw.WindowMixedEffects(sw.WindowExponential()).fit(y)
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    scale = fit.params_["scale"] * np.exp(fit.params_.iloc[-1] * z[:, None])
    logs = -t / scale - np.log(-scale * np.expm1(-upper / scale))
    by_subject = np.exp(logs @ np.eye(40)[subject])
    expected = np.log(weights @ by_subject / weights.sum()).sum()
    assert fit.log_likelihood_ == pytest.approx(expected, abs=1e-3)


def test_weights_count_rows_with_their_bounds():
    y = stays(400, ended_only=True, least=1, by_date=True)
    copies = 1 + y.x.to_numpy()
    for model in sw.WindowWeibull(), sw.WindowNPMLE(), sw.WindowGPDTail(threshold=5, shape=0):
        weighted = quietly(model.fit, y, sample_weight=copies).distribution_.sf([3, 8])
        repeated = quietly(model.fit, y.iloc[np.repeat(np.arange(len(y)), copies)]).distribution_
        assert_allclose(weighted, repeated.sf([3, 8]), rtol=1e-6)


def test_the_spline_warns_of_what_could_not_be_listed():
    sw.inference.mean_band(sw.WindowSpline().fit(stays(1000, past=0, length=90, ended_only=True)))
    for listing, message in (
        (LISTINGS["ended"], "longer than 15"),
        ({"least": 2}, "before the age 2"),
    ):
        fit = sw.WindowSpline().fit(stays(5000, **listing))
        with pytest.warns(sw.DoubtfulFitWarning) as caught:
            band = sw.inference.mean_band(fit).iloc[0]
        assert any(message in str(each.message) for each in caught)
        assert band.lower < 5.54 < band.upper


@pytest.mark.parametrize("listing", [{"ended_only": True}, {"least": 3}], ids=["ended", "long"])
def test_an_average_stands_for_the_intervals_that_are_missing_too(listing):
    y = stays(30_000, past=0, slope=-1.0, **listing)
    assert abs(y.x.mean() - 0.5) > 0.05
    average = sw.inference.average_prediction(sw.WindowWeibull(formula="x").fit(y), y).iloc[0]
    assert average.lower < 5.54 * (1 + np.exp(-1)) / 2 < average.upper < 1.15 * average.lower


def test_resamples_keep_the_bounds():
    y = stays(1200, growth=0.05, ended_only=True, keep_age=True)
    for kind, trend in ("block", "any"), ("parametric", "estimate"):
        model = sw.WindowWeibull(onset_trend=trend)
        found = quietly(sw.inference.bootstrap, model, y, kind=kind, n_resamples=5, random_state=0)
        error = model.fit(y).standard_errors_["scale"]
        assert abs(found.replicates["scale"].mean() - found.estimate["scale"]) < 2 * error


@clocks
def test_the_brier_score_is_that_of_the_listed_rows(by_date):
    y = stays(600, past=0, ended_only=True, least=2, by_date=by_date)
    fit = quietly(sw.WindowWeibull().fit, y)
    counts = fit.distribution_.sampled(1) if by_date else fit.distribution_
    first, now, last = counts.sf(2 - by_date), counts.sf(5), counts.sf(y.truncation_upper)
    going_on = np.maximum(now - last, 0) / (first - last)
    expected = np.mean((going_on - (y.duration > 5)) ** 2)
    assert sw.metrics.brier_score(fit, y, times=5) == pytest.approx(expected)
    assert sw.metrics.brier_score(fit, y, times=1) == pytest.approx(0)
    with pytest.raises(ValueError, match="work of their bounds"):
        sw.metrics.concordance_index(fit, y)


@clocks
@pytest.mark.parametrize(
    "model",
    [sw.WindowWeibull(), sw.WindowSpline(), sw.WindowKaplanMeier(), sw.WindowGPDTail()],
    ids=lambda model: type(model).__name__,
)
def test_the_check_censoring_finds_an_export_of_finished_stays(model, by_date):
    options = {"past": 0, "length": 40, "growth": 0.05, "by_date": by_date}
    assert not quietly(model.fit, stays(600, **options)).checks_.failed["censoring"]
    finished = stays(600, ended_only=True, **options).drop(columns="truncation_upper")
    check = quietly(model.fit, finished).checks_.loc["censoring"]
    assert check.failed and "ended_only=True" in check.advice


def test_a_study_that_ran_until_everything_had_ended_passes():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 5, 5000)
    stop = start + rng.uniform(0, 10, 5000)
    for closes in stop.max() + 1e-6, stop + 1e-15:  # An exponential expects many cut rows.
        y = quietly(iv.from_spans, start, stop, window_stop=closes).assign(censoring="nc")
        assert not sw.WindowExponential().fit(y).checks_.failed.get("censoring", False)


def test_the_npmle_is_lynden_bells_estimate_under_upper_bounds():
    y = stays(300, past=0, ended_only=True)
    with pytest.warns(sw.DoubtfulFitWarning, match="only the intervals that last at most 14"):
        fit = sw.WindowNPMLE().fit(y)
    t, upper = y.duration.to_numpy(), y.truncation_upper.to_numpy()
    times = np.sort(t)[:, None]
    factors = 1 - 1 / ((t <= times) & (times <= upper)).sum(axis=1)
    assert_allclose(
        fit.distribution_.cdf(times[:-1, 0]), np.cumprod(factors[:0:-1])[::-1], atol=1e-7
    )


def test_the_npmle_is_efron_and_petrosians_estimate_under_both_bounds():
    rng = np.random.default_rng(0)
    t, lower = rng.gamma(3, 1, 400), np.maximum(rng.uniform(-4, 6, 400), 0)
    t, lower = np.array([t, lower])[:, (lower < t) & (t < lower + 5)]
    lower, t = lower[np.argsort(t)], np.sort(t)
    allowed, mass = (lower[:, None] <= t) & (t <= lower[:, None] + 5), np.ones(len(t))
    for _ in range(500):
        mass = 1 / (1 / (allowed @ mass) @ allowed)
    y = iv.from_durations(t, truncation_lower=lower, truncation_upper=lower + 5)
    fit = quietly(sw.WindowNPMLE().fit, y)
    assert_allclose(fit.distribution_.cdf(t), np.cumsum(mass) / mass.sum(), atol=1e-7)


@listings
@clocks
@pytest.mark.parametrize("keep_age", [False, True])
def test_the_npmle_recovers_the_lengths_that_could_be_listed(listing, by_date, keep_age):
    y = stays(4000, length=25, by_date=by_date, keep_age=keep_age, **listing)
    fit = quietly(sw.WindowNPMLE().fit, y)
    truth, times = stats.weibull_min(SHAPE, scale=SCALE), np.array([3, 6, 10])
    least = max(listing.get("least", 0) - by_date / 2, 0)
    assert fit.converged_
    expected = truth.sf(times + by_date / 2) / truth.sf(least)
    assert_allclose(fit.distribution_.sf(times), expected, atol=0.04)


def test_the_npmle_refuses_or_warns_where_the_bounds_hardly_overlap():
    t = np.linspace(1, 2, 200)
    y = iv.from_durations(t, truncation_lower=0.5, truncation_upper=3)

    def with_long_row(lower, n_reaching):
        rows = pd.concat([y, iv.from_durations([9.0], truncation_lower=lower, truncation_upper=99)])
        rows.iloc[:n_reaching, rows.columns.get_loc("truncation_upper")] = 99
        return rows

    for lower, n_reaching in (0.5, 0), (5, 10), (5, 0):
        with pytest.raises(sw.NoEstimateError, match="do not tie the rows up to the length 2 "):
            sw.WindowNPMLE().fit(with_long_row(lower, n_reaching))
    with pytest.warns(sw.DoubtfulFitWarning) as caught:
        sw.WindowNPMLE().fit(with_long_row(0.5, 2))
    assert "one row, of length 9, stands for 75% of the mean" in str(caught[0].message)


@listings
@clocks
def test_the_tail_recovers_the_body_and_the_excesses(listing, by_date):
    rng, truth = np.random.default_rng(0), stats.genpareto(0.1, scale=3)
    spans = raw_spans(lambda n: truth.rvs(n, rng), 12_000, 20, rng, 0, 40)
    y = register(*spans, 20, by_date=by_date, **listing)
    fit = quietly(sw.WindowGPDTail(threshold=4).fit, y)
    assert_recovers(fit, {"shape": 0.1, "scale": 3.4})
    hazard, error = fit.predict_cumulative_hazard(times=8, return_std=True)
    least = max(listing.get("least", 0) - by_date / 2, 0)
    assert abs(hazard + truth.logsf(8) - truth.logsf(least)) < 3.5 * error < 0.4


def test_the_errors_of_a_truncated_tail_are_the_jackknifes():
    y = stays(3000, past=0, length=25, ended_only=True).assign(window=lambda y: y.index % 25)
    model, X = sw.WindowGPDTail(threshold=5, shape=0, formula="x"), pd.DataFrame({"x": [0, 1]})
    error = quietly(model.fit, y).predict_cumulative_hazard
    error = quietly(error, X, [2, 5], return_std=True)[1]
    left_out = [
        quietly(model.fit, y[y.window != j]).predict_cumulative_hazard(X, [2, 5]) for j in range(25)
    ]
    assert_allclose(error, np.std(left_out, axis=0) * np.sqrt(24), rtol=0.1)
    with pytest.raises(ValueError, match="cannot rank rows with such a bound"):
        model.set_params(covariates="scale").fit(y)
