import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import gaptime
from sklearn_window.baselines._lifelines import quiet_lifelines
from sklearn_window.datasets import make_fleet
from sklearn_window.intervals import from_events, from_start_stop
from sklearn_window.model_selection import LeaveTwoOut
from tests.oracles import argmax, rescaled

FLEET = make_fleet(random_state=0)
PRIORS = ["flat", "rbf", "ou", "gamma"]


def error(fit, height=11):
    return np.sqrt(
        np.mean(
            np.log(fit.gap_effect_.estimate / (1 + height * np.exp(-fit.bin_centers_ / 6))) ** 2
        )
    )


def two_units(first, second, stop):
    ids = [1] * len(first) + [2] * len(second)
    return from_events(
        first + second, window=ids, window_start=0, window_stop=stop, starts_at_event=True
    )


@pytest.fixture(scope="module")
def daily():
    """Tied times, repairs, unknown first gaps and a covariate that changes from row to row."""
    y = make_fleet(60, rate=0.005, repair=2, random_state=1)
    y = y.assign(start=np.ceil(y.start), stop=np.ceil(y.stop)).query("stop > start")
    y = from_start_stop(
        y.start, y.stop, y.censoring.isin(["nc", "lc"]), window=y.window, starts_at_event=False
    )
    return pd.DataFrame({"x": np.random.default_rng(0).normal(size=len(y))}, y.index), y


@pytest.mark.parametrize("unknown_age", ["drop", "last_bin"])
def test_flat_prior_equals_lifelines_on_expanded_rows(daily, unknown_age):
    (X, y), edges, pieces = daily, [0, 5, 20, 90, np.inf], []
    for row in y.join(X).itertuples():
        unknown = np.isnan(row.age)
        zero = row.start - (0 if unknown else row.age)
        for j in ([3] if unknown_age == "last_bin" else []) if unknown else range(4):
            start, stop = max(row.start, zero + edges[j]), min(row.stop, zero + edges[j + 1])
            if stop > start:
                event = row.censoring in ("nc", "lc") and stop == row.stop
                pieces.append([start, stop, event, *np.eye(4)[j, :3], row.x])
    data = pd.DataFrame(pieces, columns=["start", "stop", "event", *"abcx"])
    with quiet_lifelines() as lifelines:
        theirs = lifelines.CoxTimeVaryingFitter().fit(data, "event", fit_options={"step_size": 0.5})
    ours = sw.GapTimeCox(
        "flat", bin_edges=edges[1:-1], unknown_age=unknown_age, covariance="observed"
    ).fit(X, y)
    assert_allclose(ours.params_, theirs.params_, atol=1e-6)
    assert_allclose(ours.standard_errors_, theirs.standard_errors_, atol=1e-6)
    assert_allclose(
        [ours.log_likelihood_, ours.aic_], [theirs.log_likelihood_, theirs.AIC_partial_]
    )


# R: coxph(Surv(tstart, tstop, status) ~ I(treat == "rIFN-g") + age, cgd, cluster = id, ties = ...)
# gives the coefficients, the model-based errors and the robust standard errors.
CGD = {
    "efron": [-1.1200824180, -0.0305485974, 0.2612781356, 0.0131455570, 0.3099309376, 0.0144474228],
    "breslow": [
        -1.1221822837,
        -0.0304674025,
        0.2613617909,
        0.0131395042,
        0.3091797781,
        0.0144015762,
    ],
}


@pytest.mark.parametrize("ties", CGD)
def test_one_bin_equals_coxph(real_data, ties):
    data = pd.read_csv(real_data / "cgd.csv")
    X = pd.DataFrame({"treat": data.treat == "rIFN-g", "age": data.age})
    y = from_start_stop(data.tstart, data.tstop, data.status, window=data.id)
    plain, robust = (
        sw.GapTimeCox(n_bins=1, ties=ties, covariance=c).fit(X, y) for c in ("observed", "sandwich")
    )
    assert_allclose(
        [*plain.coef_, *plain.standard_errors_, *robust.standard_errors_], CGD[ties], rtol=1e-6
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weights_are_frequencies(daily, ties):
    X, y = daily
    weight = np.random.default_rng(0).integers(0, 3, len(y))
    rows, model = np.repeat(np.arange(len(y)), weight), sw.GapTimeCox("flat", n_bins=4, ties=ties)
    assert_allclose(
        model.fit(X, y, weight).summary(),
        model.fit(X.iloc[rows], y.iloc[rows]).summary(),
        rtol=1e-6,
    )


def test_thesis_6_1_observed_gap_times():
    y, fit = two_units([3, 5], [2, 9], 10), sw.GapTimeCox("flat", bin_edges=np.arange(1, 7))
    with pytest.raises(sw.NoEstimateError, match=r"bin \(4, 5\], \(5, 6\] is empty"):
        fit.fit(y)  # The gap times 1, 2, 3, 4 and 7 are observed, and no others.
    fit.set_params(prior=gaptime.RBFPrior(1.0, 1.0)).fit(y)
    psi = dict(zip(range(1, 8), fit.gap_effect_.estimate, strict=True))
    shares = [
        0.5,
        psi[3] / (psi[3] + psi[1]),
        psi[2] / (psi[2] + psi[3]),
        psi[7] / (psi[7] + psi[4]),
    ]
    assert_allclose(fit.log_likelihood_, np.log(shares).sum())
    assert_allclose(fit.score(y), (np.log(shares).sum() - 4 * np.log(0.5)) / 2)


@pytest.mark.parametrize(
    ("y", "edge", "limit"),
    [(two_units([2], [3], 3), 2, -np.log(2)), (two_units([1, 3], [2, 4], 4), 1, -np.log(2))],
)
def test_thesis_6_2_1_and_6_2_2_have_no_finite_maximum(y, edge, limit):
    with pytest.warns(sw.DoubtfulFitWarning, match=r"no finite estimate of \['log_psi\[0\]'\]"):
        fit = sw.GapTimeCox("flat", bin_edges=[edge]).fit(y)
    assert not fit.converged_
    assert_allclose(fit.log_likelihood_, limit)
    assert fit.gap_effect_.loc[0, ["estimate", "upper"]].tolist() == [
        pytest.approx(0, abs=1e-9),
        np.inf,
    ]


def test_thesis_6_2_2_with_a_prior_by_hand():
    prior = gaptime.RBFPrior(1.0, 1.0, log_time=False)
    fit = sw.GapTimeCox(prior, bin_edges=[1]).fit(two_units([1, 3], [2, 4], 4))
    variance = 2 * (1 - np.exp(-0.5))  # Of the difference between the gaps 1 and 2.
    mode = argmax(lambda d: -3 * np.log1p(np.exp(d[0])) - d[0] ** 2 / (2 * variance), [0.5])[0]
    curvature = 3 * np.exp(mode) / (1 + np.exp(mode)) ** 2 + 1 / variance
    assert_allclose(fit.summary().iloc[0, :2], [mode, curvature**-0.5], rtol=1e-6)


def test_thesis_6_2_6_units_of_one_age():
    y = from_start_stop(0, np.arange(1, 13), 1, window=np.arange(12))
    with pytest.raises(sw.NoEstimateError, match="one age"):
        sw.GapTimeCox("flat", n_bins=3).fit(y)
    with pytest.warns(sw.DoubtfulFitWarning, match="one age"):
        sw.GapTimeCox(n_bins=3).fit(y)


@pytest.mark.parametrize("prior", PRIORS)
def test_each_prior_recovers_the_effect_in_any_unit(prior):
    fit = sw.GapTimeCox(prior).fit(FLEET)
    assert error(fit) < 0.25
    assert fit.converged_
    assert fit.gap_effect_.iloc[-1].tolist()[1:] == [np.inf, 1, 1, 1]
    other = sw.GapTimeCox(prior).fit(rescaled(FLEET, 86_400, 1.7e9))
    assert_allclose(other.summary(), fit.summary(), atol=1e-5)
    assert_allclose(sw.GapTimeCox(fit.prior_).fit(FLEET).params_, fit.params_, atol=1e-6)


@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")  # The Weibull is wrong.
def test_a_season_is_not_taken_for_a_gap_effect():
    fleets = [make_fleet(gap_effect=None, season=1.5, random_state=seed) for seed in range(5)]
    for prior in PRIORS[1:]:
        assert np.mean([error(sw.GapTimeCox(prior).fit(y), 0) for y in fleets]) < 0.1
    for y in fleets:
        assert sw.WindowWeibull().fit(y.dropna()).summary().upper["shape"] < 0.95


def test_smoothing_helps_a_small_fleet():
    fleets = [make_fleet(22, rate=0.005, random_state=seed) for seed in range(6)]
    errors = {p: np.mean([error(sw.GapTimeCox(p).fit(y)) for y in fleets]) for p in PRIORS}
    assert max(errors, key=errors.get) == "flat"


def test_chosen_hyperparameters_maximise_the_marginal_likelihood(daily):
    """With two bins the marginal likelihood is one integral, of the likelihood against a normal."""
    y = daily[1]
    fit = sw.GapTimeCox(gaptime.RBFPrior(length_scale=2.0), bin_edges=[10]).fit(y)
    flat = sw.GapTimeCox("flat", bin_edges=[10], covariance="observed").fit(y)
    variance = (
        2 * fit.prior_.amplitude**2 * (1 - np.exp(-(np.ptp(np.log(fit.bin_centers_)) ** 2) / 8))
    )
    assert_allclose(
        variance, flat.params_.iloc[0] ** 2 - flat.standard_errors_.iloc[0] ** 2, rtol=1e-3
    )


def test_parametric_limits_of_the_priors():
    fit = sw.GapTimeCox(gaptime.OrnsteinUhlenbeckPrior(volatility=0)).fit(FLEET)
    curve = fit.prior_.initial * np.exp(-fit.prior_.rate * fit.bin_centers_)
    assert_allclose(np.log(fit.gap_effect_.estimate), curve - curve[-1], atol=1e-9)
    assert 0.02 < fit.standard_errors_.iloc[0] < 0.2
    effect = sw.GapTimeCox(gaptime.GammaProcessPrior(np.inf, 0.6)).fit(FLEET).gap_effect_.iloc[:-1]
    ratio = effect.estimate * (effect.right - effect.left) / (effect.right**0.6 - effect.left**0.6)
    assert_allclose(ratio, ratio[0])


def test_gamma_prior_is_the_conjugate_posterior_mean():
    y = FLEET.dropna()
    fit = sw.GapTimeCox(gaptime.GammaProcessPrior(1e-6, 1.0, n_periods=1), bin_edges=[10]).fit(y)
    events, early = y.censoring == "nc", y.duration.clip(upper=10).sum()
    rates = (
        (events & (y.duration <= 10)).sum() / early,
        (events & (y.duration > 10)).sum() / (y.duration.sum() - early),
    )
    assert_allclose(fit.predict_gap_effect([10, 10.1]), [rates[0] / rates[1], 1], rtol=1e-6)


def test_leave_two_out_search_over_a_prior_named_by_a_string():
    y = make_fleet(22, rate=0.005, random_state=0)
    grid = {"prior__amplitude": [0.01, 1.5], "prior__length_scale": [2.0]}
    search = GridSearchCV(sw.GapTimeCox(n_bins=8), grid, cv=LeaveTwoOut(40, random_state=0)).fit(y)
    assert search.best_estimator_.prior_.amplitude == 1.5


def test_baselines_by_hand_and_against_the_truth():
    y = two_units([1, 3], [2, 4], 4)
    fit = sw.GapTimeCox(gaptime.RBFPrior(1.0, 1.0), bin_edges=[1]).fit(y)
    psi = fit.predict_gap_effect(1)
    assert_allclose(fit.cumulative_baseline_, np.cumsum([1 / (2 * psi)] + [1 / (1 + psi)] * 3))
    assert_allclose(
        fit.predict_cumulative_baseline([0.5, 2, 5], method="inverse_risk"),
        [0, 0.5 / psi + 0.5, np.nan],
    )
    x = np.random.default_rng(0).normal(1, 1, size=(3000, 1))
    y = make_fleet(3000, risk=np.exp(0.3 * x[:, 0]), random_state=0)
    fit, t = sw.GapTimeCox(unknown_age="last_bin").fit(x[y.window], y), np.linspace(100, 900, 9)
    assert_allclose(fit.predict(np.ones((1, 1))), np.exp(0.3), rtol=0.03)
    assert_allclose(
        fit.predict_baseline(t), 0.0024 * np.exp(0.6 * np.sin(2 * np.pi * t / 365.25)), rtol=0.15
    )


@pytest.mark.parametrize("baseline", [0.01, pd.Series([0.03, 0.0, 0.005], [0, 12, 20])])
def test_forecasts_equal_quadrature(daily, baseline):
    X, y = daily
    fit = sw.GapTimeCox(n_bins=5).fit(X, y)
    new = pd.DataFrame({"x": [1.0, -2.0]}, ["a", "b"])
    ages = [1.0, 500.0]
    chance = fit.predict_failure_probability(new, age=ages, horizon=30, baseline=baseline)
    times = fit.predict_time_to_failure(new, age=ages, baseline=baseline)
    t = np.arange(0, 6000, 0.005)
    level = baseline if np.isscalar(baseline) else baseline.reindex(t, method="ffill").to_numpy()
    for name, age, risk in zip(new.index, ages, fit.predict(new), strict=True):
        survival = np.exp(
            -integrate.cumulative_trapezoid(
                level * risk * fit.predict_gap_effect(age + t), t, initial=0
            )
        )
        truth = [1 - survival[6000], integrate.trapezoid(survival, t), t[np.argmax(survival < 0.5)]]
        assert_allclose([chance[name], *times.loc[name]], truth, rtol=2e-3)


def test_ranking_units():
    fit = sw.GapTimeCox().fit(FLEET)
    edges = {"window_start": {"new": 0, "old": 0, "quiet": 0, "late": 890}, "window_stop": 900}
    ranking = fit.rank_units(from_events([100, 899], window=["old", "new"], **edges))
    assert ranking.index.tolist() == ["new", "quiet", "old", "late"]
    assert_allclose(ranking.age, [1, 900, 800, 10])
    assert_allclose(ranking.risk, [fit.risk_ratio([1]).estimate.iloc[0], 1, 1, np.nan])


def test_dispersion_test_equals_scipy():
    plain = gaptime.dispersion_test(make_fleet(300, gap_effect=None, random_state=0))
    found = gaptime.dispersion_test(FLEET)
    counts = FLEET.censoring.isin(["nc", "lc"]).groupby(FLEET.window).sum()
    mean = counts.mean()

    def likelihood(p):
        return stats.nbinom.logpmf(counts, p[0], p[0] / (p[0] + mean)).sum()

    shape = argmax(likelihood, [5.0])
    assert_allclose([found.shape, found.rate * 915], [shape[0], mean], rtol=1e-4)
    assert_allclose(
        found.statistic, 2 * (likelihood(shape) - stats.poisson.logpmf(counts, mean).sum())
    )
    assert found.pvalue < 1e-6 < 0.05 < plain.pvalue
    assert found.frequencies.observed.sum() == 939


def test_lanl_from_date_strings(real_data):
    log = pd.read_csv(real_data / "lanl_failures.csv").query("System == 20")
    options = {
        "window": log.nodenum,
        "window_start": "2001-12-01",
        "window_stop": "2005-10-01",
        "resume": log["Prob Fixed"],
        "unit": "D",
    }
    with pytest.raises(ValueError, match=r"in row \d+.*merge_overlaps=True"):
        from_events(log["Prob Started"], **options)
    y = from_events(log["Prob Started"], merge_overlaps=True, **options)
    assert y.window.nunique() == 400
    with pytest.warns(sw.DoubtfulFitWarning, match="units differ"):
        fit = sw.GapTimeCox().fit(y)
    with pytest.warns(sw.ModelCheckWarning, match="gap effect grows weaker"):
        assert fit.risk_ratio([0.5]).lower.iloc[0] > 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": "normal"}, "prior='normal'"),
        ({"prior": gaptime.RBFPrior(-1)}, "amplitude=-1"),
        ({"n_bins": 10**6}, "n_bins"),
        ({"bin_edges": [0, 5]}, "inner edges"),
        ({"ties": "exact"}, "ties="),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        sw.GapTimeCox(**options).fit(FLEET)


def test_bad_tables():
    with pytest.raises(ValueError, match="from_events"):
        sw.GapTimeCox().fit([1.0, 2.0])
    with pytest.raises(ValueError, match="stop - start"):
        sw.GapTimeCox().fit(FLEET.assign(duration=FLEET.duration / 24))
    y = from_start_stop([0, 0, 5, 5], [2, 5, 7, 8], [1, 0, 1, 0], window=range(4))
    with pytest.raises(sw.NoEstimateError, match=r"\['x0'\] cannot be identified"):
        sw.GapTimeCox(n_bins=1).fit(np.array([[0], [0], [1], [1]]), y)
