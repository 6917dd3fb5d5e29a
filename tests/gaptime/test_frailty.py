"""Units that differ: frailty, strata, and the forecasts that use them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import sklearn_window as sw
from sklearn_window import plotting
from sklearn_window._engine.hazards.gap_fit import GapProblem
from sklearn_window.datasets import make_fleet
from sklearn_window.gaptime import dispersion_test, proportional_hazards_test
from sklearn_window.intervals import from_events, from_start_stop
from sklearn_window.model_selection import compare_models
from tests.gaptime.fleets import fleet
from tests.oracles import assert_derivatives

X, Y = fleet()


@pytest.fixture(scope="module")
def fit():
    return sw.GapTimeCox(frailty="gamma").fit(X, Y)


def test_units_that_differ_warn_and_a_frailty_removes_the_false_gap_effect(fit):
    with pytest.warns(sw.DoubtfulFitWarning, match="units differ.*frailty='gamma'"):
        assert sw.GapTimeCox().fit(X, Y).risk_ratio([7]).lower.iloc[0] > 1.3
    effect, table = fit.gap_effect_, fit.summary(0.99).loc[["x", "frailty_variance"]]
    assert np.all((effect.lower <= 1) & (effect.upper >= 1))
    assert np.all((table.lower < [0.4, 1]) & (table.upper > [0.4, 1]))
    assert fit.frailty_pvalue_ < 1e-10
    assert fit.frailties_.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("prior", ["flat", "rbf", "ou", "gamma"])
def test_every_prior_finds_a_true_effect_beside_a_frailty(prior):
    X, y = fleet(400, gap_effect=lambda gap: np.where(gap <= 10, 3.0, 1.0), rate=0.002)
    fit = sw.GapTimeCox(prior, bin_edges=[10, 40, 150], frailty="gamma").fit(X, y)
    assert fit.predict_gap_effect(5) == pytest.approx(3, rel=0.25)


def test_equal_units_have_a_variance_near_zero_and_no_evidence():
    fit = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(*fleet(variance=0))
    lower, upper = fit.summary().iloc[-1, 2:]
    assert lower == 0 < upper < 0.2
    assert fit.frailty_pvalue_ > 0.05


def test_the_fit_is_the_maximum_of_the_marginal_likelihood():
    """Over the slope, the variance and every jump of the baseline, by a general optimiser."""
    X, y = fleet(14, seed=3)
    fit = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(X, y)
    ended = y.censoring.isin(["nc", "lc"]).to_numpy()
    times, x = y.stop[ended].to_numpy(), X.x.to_numpy()
    at_risk = (y[["start"]].to_numpy() < times) & (times <= y[["stop"]].to_numpy())
    events = np.bincount(y.window, ended)

    def loss(p):
        shape = np.exp(-p[1])
        expected = np.bincount(y.window, np.exp(p[0] * x) * (at_risk @ np.exp(p[2:])))
        mixed = special.gammaln(shape + events) - special.gammaln(shape) + shape * np.log(shape)
        mixed -= (shape + events) * np.log(shape + expected)
        return -(p[0] * x @ ended + p[2:].sum() + mixed.sum())

    best = optimize.minimize(loss, np.append([0, 0], np.full(len(times), -2.6))).x
    assert_allclose(fit.params_, [best[0], np.exp(best[1])], atol=2e-4)


@pytest.mark.parametrize("strata", [None, "site"])
def test_derivatives_with_a_frailty(strata):
    X, y = fleet(30)
    y = y.assign(site=y.window % 2)
    model = sw.GapTimeCox("flat", n_bins=3, frailty="gamma", strata=strata).fit(X, y)
    problem = GapProblem(model._read(X, y), model._options(model.bin_edges_), ["x"])
    likelihood = problem.with_frailty(problem.cox)

    def objective(point):
        state = likelihood.at(point)
        return state.value, state.gradient, state.hessian

    assert_derivatives(objective, np.array([0.3, -0.2, 0.1, 0.2, 0.4, 0.8]), 1e-5)


def test_cgd_equals_r(real_data):
    """coxph with frailty(id, eps = 1e-9); with strata(hos.cat); cox.zph(transform = "identity")."""
    data = pd.read_csv(real_data / "cgd.csv")
    y = from_start_stop(data.tstart, data.tstop, data.status, window=data.id)
    X = pd.DataFrame({"treat": data.treat != "placebo", "age": data.age})
    frail = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(X[["treat"]], y)
    assert_allclose(frail.params_, [-1.0546, 0.831], atol=6e-4)
    layered = sw.GapTimeCox(n_bins=1, strata="site").fit(
        X[["treat"]], y.assign(site=data["hos.cat"])
    )
    assert layered.coef_ == pytest.approx(-1.09794, abs=1e-5)
    drift = proportional_hazards_test(sw.GapTimeCox(n_bins=1).fit(X, y), X, y)
    assert_allclose(drift.statistic, [0.570, 0.008, 0.585], atol=6e-4)


def test_strata_are_units_on_calendars_of_their_own():
    site = Y.window % 3
    apart = Y.assign(
        **{k: Y[k] + 1000 * site for k in ("start", "stop", "window_start", "window_stop")}
    )
    options = {"n_bins": 4, "frailty": "gamma"}
    fit = sw.GapTimeCox(strata="site", **options).fit(X, Y.assign(site=site))
    moved = sw.GapTimeCox(**options).fit(X, apart)
    assert_allclose(fit.summary(), moved.summary(), rtol=1e-4, atol=1e-6)
    assert_allclose(
        fit.predict_cumulative_baseline([900], stratum=1),
        np.diff(moved.predict_cumulative_baseline([1000, 1900])),
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match=r"stratum= one of \[0, 1, 2\]"):
        fit.predict_baseline([100])
    with pytest.raises(ValueError, match="must name a column"):
        fit.fit(X, Y)


def test_one_bin_keeps_the_first_gaps():
    fresh = from_start_stop(Y.start, Y.stop, Y.censoring.isin(["nc", "lc"]), window=Y.window)
    assert_allclose(*(sw.GapTimeCox(n_bins=1).fit(X, y).coef_ for y in (Y, fresh)))


def test_a_covariate_far_from_zero_changes_no_ranking(fit):
    far = sw.GapTimeCox(frailty="gamma").fit(X + 2015, Y)
    one, other = fit.rank_units(X, Y), far.rank_units(X + 2015, Y)
    assert one.index.equals(other.index)
    assert one.risk.notna().all()
    assert_allclose(other.risk / other.risk.iloc[0], one.risk / one.risk.iloc[0], rtol=1e-5)
    assert np.isfinite(far.predict_baseline([400])).all()


def test_a_ridge_fits_aliased_and_constant_columns():
    wide = X.assign(copy=X.x, ones=1.0)
    with pytest.raises(sw.NoEstimateError):
        sw.GapTimeCox(n_bins=1).fit(wide, Y)
    fit = sw.GapTimeCox(n_bins=1, alpha=1e-4).fit(wide, Y)
    plain = sw.GapTimeCox(n_bins=1).fit(X, Y).coef_[0]
    assert_allclose(fit.coef_, [plain / 2, plain / 2, 0], atol=1e-3)
    assert "credible" in fit.summary().attrs["note"]


def test_forecasts_average_over_the_frailty():
    fit = sw.GapTimeCox(n_bins=1, frailty=0.5).fit(Y)
    ahead = {"age": np.nan, "horizon": 100, "baseline": 0.004}
    events = Y.censoring.isin(["nc", "lc"])[Y.window == 7].sum()
    dists = {None: stats.gamma(2, scale=0.5)}
    dists[7] = stats.gamma(2 + events, scale=fit.frailties_[7] / (2 + events))
    for unit, dist in dists.items():
        expected = dist.expect(lambda z: -np.expm1(-0.4 * z))
        assert_allclose(fit.predict_failure_probability(unit=unit, **ahead), expected, rtol=1e-6)
    wait = fit.predict_time_to_failure(age=np.nan, baseline=0.004)
    assert_allclose(wait["mean"], integrate.quad(lambda t: (1 + 0.002 * t) ** -2, 0, np.inf)[0])
    with pytest.raises(ValueError, match="leave unit out"):
        fit.predict_failure_probability(unit=-1, **ahead)


def test_units_that_never_failed_are_forecast_in_the_right_number():
    rng = np.random.default_rng(0)
    risk = rng.gamma(1 / 3.3, 3.3, 6000) + 1e-12
    y = make_fleet(6000, 1250, gap_effect=None, rate=2e-4, season=0, risk=risk, random_state=rng)
    events = y[y.censoring.isin(["nc", "lc"]) & (y.stop <= 1000)]
    stops = dict.fromkeys(range(6000), 1000)
    past = from_events(events.stop, window=events.window, window_start=0, window_stop=stops)
    fit = sw.GapTimeCox(n_bins=3, frailty="gamma").fit(past)
    never = fit.rank_units(past).query("not age_known").index
    rate = fit.predict_cumulative_baseline([1000])[0] / 1000
    ahead = {"age": np.nan, "horizon": 250, "baseline": rate, "unit": never}
    chance = fit.predict_failure_probability(confidence=0.95, **ahead)
    assert chance.estimate.sum() == pytest.approx(-np.expm1(-0.05 * risk[never]).sum(), rel=0.15)
    assert np.all((chance.lower <= chance.estimate) & (chance.estimate < chance.upper))
    futures = fit.simulate(n_draws=100, random_state=0, **ahead)
    failing = futures.groupby("draw", observed=False).window.nunique()
    assert failing.mean() == pytest.approx(chance.estimate.sum(), rel=0.05)


def test_draws_of_psi_have_the_limits_of_the_band(fit):
    draws = fit.sample_gap_effect([3, 30], 20_000, smooth=True, random_state=0)
    band = fit.risk_ratio([3, 30], smooth=True)
    assert_allclose(draws.quantile([0.025, 0.975]).T, band[["lower", "upper"]], rtol=0.01)
    assert_allclose(
        fit.risk_ratio(fit.bin_centers_, smooth=True).estimate, fit.gap_effect_.estimate
    )


def test_held_out_units_prefer_the_frailty():
    models = {
        k: sw.GapTimeCox(n_bins=1, frailty=v) for k, v in {"no": None, "yes": "gamma"}.items()
    }
    table = compare_models(models, X, Y, cv=3)
    assert table.difference["no"] < -2 * table.se["no"]


def test_a_season_in_staggered_windows_is_no_dispersion():
    y = make_fleet(400, gap_effect=None, rate=0.01, season=1.5, random_state=0)
    opens = np.random.default_rng(0).uniform(0, 700, 400)
    events = y[y.censoring.isin(["nc", "lc"])]
    edges = {"window_start": dict(enumerate(opens)), "window_stop": dict(enumerate(opens + 200))}
    y = from_events(events.stop, window=events.window, drop_outside=True, **edges)
    assert dispersion_test(y).pvalue > 0.05
    assert dispersion_test(y[["duration", "censoring", "window"]]).pvalue < 1e-6


def test_the_bandwidth_follows_26_winters():
    y = make_fleet(60, 26 * 365.25, gap_effect=None, season=np.log(6) / 2, random_state=0)
    fit, years = sw.GapTimeCox(n_bins=1).fit(y), 365.25 * np.arange(1, 25)
    winter, summer = (fit.predict_baseline(years + day).mean() for day in (91, 274))
    assert 3.5 < winter / summer < 7
    band = fit.predict_cumulative_baseline([365.25 * 20], confidence=0.99).iloc[0]
    assert band.lower < 0.0024 * special.i0(np.log(6) / 2) * 365.25 * 20 < band.upper
    assert plotting.BaselineDisplay.from_estimator(fit, unit="D").data.index[-1].year == 1996


@pytest.mark.parametrize("prior", ["rbf", "ou", "gamma"])
def test_the_marginal_likelihood_peaks_at_the_chosen_hyperparameters(prior):
    fit = sw.GapTimeCox(prior, n_bins=8).fit(make_fleet(150, random_state=0))
    surface = plotting.MarginalLikelihoodDisplay.from_estimator(fit).data
    row, column = (
        np.abs(np.log(axis / value)).argmin()
        for axis, value in zip(surface.axes, surface.attrs["chosen"], strict=True)
    )
    assert surface.iloc[row, column] > -0.5
    with pytest.raises(ValueError, match="smoothing prior"):
        plotting.MarginalLikelihoodDisplay.from_estimator(
            fit.set_params(prior="flat").fit(*fleet(50, 0))
        )


def test_an_event_is_scored_by_the_frailties_known_before_it():
    """After A's first event, half of which was expected, the frailties are 2 / 1.5 and 1 / 1.5."""
    fit = sw.GapTimeCox(n_bins=1, frailty=1.0).fit(Y)
    y = from_events(
        [1, 2], window="A", window_start=0, window_stop={"A": 3, "B": 3}, starts_at_event=True
    )
    assert_allclose(fit.score_samples(y), [0, np.log(2 * 2 / 3), 0, 0], atol=1e-12)
