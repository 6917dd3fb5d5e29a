"""Forecasts from the end of a table, and calendar times as dates."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import sklearn_window as sw
from sklearn_window import plotting
from sklearn_window._engine.hazards.renewal import Renewal, frailty_nodes
from sklearn_window.intervals import from_events, to_numbers
from tests.gaptime.fleets import ended, fleet

X, Y = fleet(120, 0.5, gap_effect=lambda gap: np.where(gap <= 10, 6.0, 1.0))
SEASON = pd.Series([0.01, 0.0, 0.003], [0, 20, 35])


@pytest.fixture(scope="module")
def frail():
    return sw.GapTimeCox("flat", bin_edges=[10, 60], frailty="gamma").fit(X, Y)


@pytest.fixture(scope="module")
def plain():
    return sw.GapTimeCox(n_bins=1, covariance="observed").fit(X, Y)


def test_expected_counts_solve_the_renewal_equation_of_a_dead_time():
    """After each event nothing happens for 1, so the k-th comes at k - 1 plus a gamma variable."""
    renewal = Renewal(np.ones(1), np.array([0, 1, np.nan]), np.zeros(1), np.ones(1), 6.0)
    rates, k = np.array([0.1, 1.0, 2.0]), np.arange(1, 8)[:, None]
    for age, wait in (5.0, 0.0), (0.25, 0.75):
        truth = stats.gamma.cdf((6 - wait - (k - 1)) * rates, k).sum(axis=0)
        assert_allclose(renewal.expected(np.array([age]), rates[None])[0], truth, rtol=2e-3)


@settings(max_examples=15)
@given(st.floats(1e-9, 1e4), st.floats(0.1, 500), st.floats(0, 50))
def test_without_a_gap_effect_the_expected_count_is_the_cumulative_hazard(risk, horizon, age):
    changes, rates = SEASON.index.to_numpy(float), SEASON.to_numpy()
    renewal = Renewal(np.array([3.0, 9.0]), np.ones(4), changes, rates, horizon)
    truth = risk * (0.01 * min(horizon, 20) + 0.003 * max(horizon - 35, 0))
    assert_allclose(renewal.expected(np.array([age]), np.array([[risk]])), truth, rtol=1e-5)


def test_the_nodes_of_a_frailty_have_its_moments():
    variances = np.array([1e-6, 0.3, 4.0])
    nodes, weights = frailty_nodes(variances)
    assert_allclose((nodes**3 * weights).sum(axis=1), (1 + variances) * (1 + 2 * variances))


def test_a_forecast_equals_a_plain_simulation_of_each_unit(frail):
    ahead = frail.forecast(X, Y, horizon=60, baseline=SEASON)
    assert ahead.index.tolist() == Y.window.unique().tolist()
    now, rng = frail.rank_units(X, Y), np.random.default_rng(0)
    unit = now.query("age_known").age.idxmin()
    shape = 1 / frail.frailty_variance_ + ended(Y)[Y.window == unit].sum()
    risk = rng.gamma(shape, frail.frailties_[unit] / shape, 20_000)
    risk *= frail.predict(X[Y.window == unit])[0]
    psi, last, count = frail.gap_effect_.estimate.to_numpy(), -now.age[unit], np.zeros(len(risk))
    for time in np.arange(0.1, 60, 0.2):
        hazard = 0.2 * SEASON.asof(time) * risk * psi[np.searchsorted([10, 60], time - last)]
        fails = rng.uniform(size=len(risk)) < hazard
        last, count = np.where(fails, time, last), count + fails
    assert_allclose(ahead.loc[unit], [np.mean(count > 0), count.mean()], rtol=0.025)
    assert ahead.expected[unit] > 1.3 * ahead.probability[unit]


def test_simulated_futures_have_the_expected_count_and_the_interval_of_the_total(frail):
    ahead = frail.forecast(X, Y, horizon=60, baseline=SEASON, confidence=0.9)
    now, total = frail.rank_units(X, Y), ahead.attrs["total"]
    by_hand = {"age": now.age.where(now.age_known), "unit": now.index, "baseline": SEASON}
    units = X.groupby(Y.window).last().loc[now.index]
    assert_allclose(
        frail.predict_failure_probability(units, horizon=60, confidence=0.9, **by_hand),
        ahead.filter(like="probability").loc[now.index],
    )
    counts = frail.simulate(units, horizon=60, random_state=1, **by_hand).draw.value_counts()
    assert_allclose(counts.mean(), total["expected"], rtol=0.05)
    assert_allclose(counts.quantile([0.05, 0.95]), [total["lower"], total["upper"]], rtol=0.08)


def test_a_replay_has_the_baseline_and_the_noise_of_its_period(plain):
    """Without a gap effect or a frailty the counts are Poisson, given the parameters."""
    ahead = plain.forecast(X, Y, horizon=50, baseline_from=0, confidence=0.95)
    units = X.groupby(Y.window).last()
    level = plain.predict_cumulative_baseline([50])[0]
    assert_allclose(ahead.expected, level * plain.predict(units))
    assert_allclose(ahead.probability, -np.expm1(-ahead.expected))
    unit = units.x.idxmax()
    moved = sw.GapTimeCox(n_bins=1, covariance="observed").fit(X - units.x[unit], Y)
    band = moved.predict_cumulative_baseline([50], confidence=0.95)[["lower", "upper"]].iloc[0]
    assert_allclose(ahead.loc[unit, ["expected_lower", "expected_upper"]], band, rtol=1e-4)
    assert_allclose(ahead.filter(like="probability_").loc[unit], -np.expm1(-band), rtol=1e-4)
    total, past = ahead.attrs["total"], np.sum(ended(Y) & (Y.stop <= 50))
    deviation = np.sqrt(total["expected"] + total["expected"] ** 2 / past)
    assert_allclose(total["upper"] - total["lower"], 2 * 1.96 * deviation, rtol=0.12)


def test_a_units_interval_is_that_of_its_frailty_when_the_fit_is_precise():
    y = fleet(1500, 0.5)[1]
    fit = sw.GapTimeCox(n_bins=1, frailty=0.5).fit(y)
    ahead = fit.forecast(y, horizon=100, baseline=0.002, confidence=0.9).loc[3]
    shape = 2 + ended(y)[y.window == 3].sum()
    frailty = stats.gamma(shape, scale=fit.frailties_[3] / shape)
    assert_allclose(
        ahead.filter(like="expected"),
        0.2 * np.append(frailty.mean(), frailty.interval(0.9)),
        rtol=0.01,
    )


def test_a_shared_frailty_makes_a_subjects_units_fail_together():
    y = Y.assign(subject=Y.window // 20)
    fit = sw.GapTimeCox(n_bins=1, frailty=1.0, frailty_by="subject").fit(y)
    expected = fit.forecast(y, horizon=100, baseline=0.01).expected
    assert_allclose(expected, fit.frailties_[expected.index // 20])
    new = from_events([], window=[], window_start=0, window_stop=dict.fromkeys(range(50), 1e-3))
    total = fit.forecast(new.assign(subject=0), horizon=100, baseline=0.01, confidence=0.8)
    assert total.attrs["total"]["lower"] < 12 and total.attrs["total"]["upper"] > 90


def test_strata_of_several_columns_are_tuples():
    y = Y.assign(site=np.where(Y.window % 2, "north", "south"), old=Y.window % 3 == 0)
    fit = sw.GapTimeCox(n_bins=1, strata=["site", "old"]).fit(X, y)
    fit = pickle.loads(pickle.dumps(fit))
    joined = y.assign(both=y.site + y.old.astype(str))
    one = sw.GapTimeCox(n_bins=1, strata="both").fit(X, joined)
    assert_allclose(fit.summary(), one.summary())
    assert_allclose(
        fit.predict_baseline([400], stratum=("north", True)),
        one.predict_baseline([400], stratum="northTrue"),
    )
    replay = {"horizon": 200, "baseline_from": 300, "confidence": 0.9}
    assert_allclose(fit.forecast(X, y, **replay), one.forecast(X, joined, **replay))
    steps = fit.cumulative_baseline_.sort_index()["north", True]
    assert_allclose(steps, one.cumulative_baseline_["northTrue"])
    assert fit.rank_units(X, y).stratum[1] == ("north", False)
    rates, zero = {("north", True): 0.01, ("south", False): 0.02}, pd.DataFrame({"x": [0.0, 0.0]})
    ahead = {"age": 5, "horizon": 100, "baseline": rates}
    given = pd.DataFrame(list(rates))
    for stratum, hazards in (("north", True), [1, 1]), (list(rates), [1, 2]), (given, [1, 2]):
        found = fit.predict_failure_probability(zero, stratum=stratum, **ahead)
        assert_allclose(found, -np.expm1(-np.array(hazards)))
    with pytest.warns(sw.DoubtfulFitWarning, match="'north' and 'North '"):
        fit.fit(X, y.assign(site=y.site.mask(y.window == 119, "North ")))


def test_ids_that_restart_in_each_subject_are_pairs():
    y = Y.assign(subject=Y.window // 10, window=Y.window % 10)
    fit = sw.GapTimeCox(n_bins=1, frailty=0.5).fit(y)
    ahead = fit.forecast(y, horizon=100, baseline=0.01)
    assert ahead.index[13] == fit.frailties_.index[13] == (1, 3)
    alone = fit.predict_failure_probability(age=1, horizon=100, baseline=0.01, unit=(1, 3))
    assert_allclose(alone, ahead.probability.iloc[13])


@pytest.mark.parametrize("by", ["window", "subject"])
def test_so_are_ids_that_restart_in_each_survey_stratum(by):
    unique = Y.assign(survey_stratum=Y.window // 10, **{by: Y.window})
    fit = sw.GapTimeCox(n_bins=1, frailty=0.5, frailty_by=by)
    expected = fit.fit(unique).frailties_
    fit.fit(unique.assign(**{by: Y.window % 10}))
    assert fit.frailties_.index[13] == (1, 3)
    assert_allclose(fit.frailties_, expected)


def test_dates_go_in_and_come_out():
    opened, days = pd.Timestamp("2021-04-01"), pd.to_timedelta(Y.stop[ended(Y)], "D").dt.round("s")
    closed = dict.fromkeys(range(120), opened + pd.Timedelta(days=915))
    edges = {"window_start": opened, "window_stop": closed, "unit": "D"}
    y = from_events(opened + days, window=Y.window[ended(Y)], **edges)
    fit, date = sw.GapTimeCox(n_bins=1).fit(y), "2022-10-03"
    day = to_numbers(date, "D")
    for predict in fit.predict_baseline, fit.predict_cumulative_baseline:
        band = predict([date], confidence=0.9, time_unit="D")
        assert band.index.tolist() == [pd.Timestamp(date)]
        assert_allclose(band, predict([day], confidence=0.9))
        with pytest.raises(ValueError, match="time_unit='D'"):
            predict([date])
    zoned = pd.to_datetime([date]).tz_localize("Asia/Tokyo")
    assert fit.predict_baseline(zoned, confidence=0.9, time_unit="D").index[0].hour == 0
    assert fit.rank_units(y, time=date, time_unit="D").equals(fit.rank_units(y, time=day))
    ahead = fit.forecast(y, horizon=pd.Timedelta(weeks=2), baseline_from=date, time_unit="D")
    assert_allclose(ahead, fit.forecast(y, horizon=14, baseline_from=day))
    assert ahead.attrs["period"] == ["2023-10-03", "2023-10-17"]
    monthly = pd.Series([9, 0.01, 0.02], pd.date_range("2023-09-01", periods=3, freq="MS"))
    assert_allclose(fit.forecast(y, horizon=30, baseline=monthly, time_unit="D").expected, 0.31)
    with pytest.raises(ValueError, match="forecast begins at 2023-10-03"):
        fit.forecast(y, horizon=30, baseline=monthly[2:], time_unit="D")
    with pytest.raises(ValueError, match="from 2021-04-01 to 2023-10-03"):
        fit.forecast(y, horizon=400, baseline_from=date, time_unit="D")
    assert plotting.BaselineDisplay.from_estimator(fit, time_unit="D").data.index[0] == opened


def test_a_fleet_too_small_to_bound_its_hazard_has_no_upper_limit():
    y = fleet(3, 0, rate=0.006, seed=1)[1]
    fit = sw.GapTimeCox("flat", n_bins=2, covariance="jackknife").fit(y)
    total = fit.forecast(y, horizon=100, baseline=0.01, confidence=0.999).attrs["total"]
    assert total["lower"] == 0 < total["expected"] < total["upper"] == np.inf


def test_forecasts_that_cannot_be_made(plain):
    for options in {}, {"baseline": 0.01, "baseline_from": 0}:
        with pytest.raises(ValueError, match="either baseline"):
            plain.forecast(X, Y, horizon=10, **options)
    with pytest.warns(sw.DoubtfulFitWarning, match="holds no event"):
        assert not plain.forecast(X, Y, horizon=1e-4, baseline_from=0).expected.any()
    kept = (Y.window < 10) | (Y.stop < 900)
    with pytest.warns(sw.DoubtfulFitWarning, match="Only 10 of the"):
        few = plain.forecast(X[kept], Y[kept], horizon=10, baseline=0.01)
    assert few.equals(plain.forecast(X[Y.window < 10], Y[Y.window < 10], horizon=10, baseline=0.01))
    with pytest.raises(ValueError, match="confidence=95"):
        plain.forecast(X, Y, horizon=10, baseline=0.01, confidence=95)


def test_waiting_times_under_a_frailty_equal_quadrature(frail):
    times, unit = np.arange(0.0025, 60, 0.005), pd.DataFrame({"x": [3.0]})
    rates = SEASON.reindex(times, method="ffill") * frail.predict_gap_effect(2 + times)
    hazard = np.cumsum(rates.to_numpy()) * 0.005 * frail.predict(unit)
    variance, last = frail.frailty_variance_, 0.003 * frail.predict(unit)[0]
    survival = (1 + variance * hazard) ** (-1 / variance)
    later = integrate.quad(
        lambda t: (1 + variance * (hazard[-1] + last * t)) ** (-1 / variance), 0, np.inf
    )[0]
    found = frail.predict_time_to_failure(unit, age=2, baseline=SEASON).iloc[0]
    assert_allclose(found, [survival.sum() * 0.005 + later, times[survival < 0.5][0]], rtol=2e-3)


def test_the_records_at_the_tables_end_give_the_frailties_of_the_fit(frail):
    assert_allclose(frail.rank_units(X, Y).frailty.sort_index(), frail.frailties_, rtol=1e-5)


@pytest.mark.parametrize("new", [False, True])
def test_a_log_by_date_forecasts_the_days_after_its_last(new):
    """Ten units, with 4 events in 2020 and 5 in 2021, on both sides of the turn of the year."""
    days = ["2020-01-02", "2020-05-01", "2020-09-01", "2020-12-31"]
    days += ["2021-01-01", "2021-03-01", "2021-06-01", "2021-09-01", "2021-12-31"]
    edges = {"window_start": "2020-01-01", "window_stop": dict.fromkeys(range(10), "2021-12-31")}
    y = from_events(days, window=range(9), unit="D", period=1, starts_at_event=new, **edges)
    fit, year = sw.GapTimeCox(n_bins=1).fit(y), {"horizon": 365, "time_unit": "D"}
    ahead = fit.forecast(y, baseline_from="2021-01-01", **year)
    assert ahead.attrs["period"] == ["2022-01-01", "2022-12-31"]
    assert_allclose(ahead.expected.sum(), 5)
    assert_allclose(fit.forecast(y, baseline_from="2020-01-01", **year).expected.sum(), 3 + new)
    rates = pd.Series([0.01, 0.02], pd.to_datetime(["2022-01-01", "2022-02-01"]))
    assert_allclose(fit.forecast(y, baseline=rates, **year).expected, 0.31 + 0.02 * 334)
    with pytest.raises(ValueError, match=f"from 2020-01-0{1 + new} to 2021-12-31.*=2021-01-02"):
        fit.forecast(y, baseline_from=["2021-01-01", "2021-01-02"], **year)


def test_several_past_starts_give_the_mixture_of_their_forecasts(plain):
    """Without a gap effect or a frailty, each replay makes a unit's expected number log-normal."""
    starts, options = [40, 220, 400, 590], {"horizon": 90, "confidence": 0.9}
    parts = [plain.forecast(X, Y, baseline_from=start, **options) for start in starts]
    mixed = plain.forecast(X, Y, baseline_from=starts, **options)
    assert mixed.equals(plain.forecast(X, Y, baseline_from=starts[::-1], **options))
    assert_allclose(mixed.iloc[:, :2], sum(parts).iloc[:, :2] / 4)
    assert_allclose(plain.forecast(X, Y, baseline_from=[40, 40], **options), parts[0])
    rng, unit = np.random.default_rng(0), pd.DataFrame([part.iloc[0] for part in parts])
    errors = np.log(unit.expected_upper / unit.expected) / stats.norm.ppf(0.95)
    draws = rng.lognormal(np.log(unit.expected), errors, (50_000, 4))
    limits = np.quantile(draws, [0.05, 0.95])
    assert_allclose(mixed.iloc[0].filter(like="expected_"), limits, rtol=0.01)
    assert_allclose(mixed.iloc[0].filter(like="probability_"), -np.expm1(-limits), rtol=0.01)
    totals = rng.poisson(draws / unit.expected.to_numpy() * [p.expected.sum() for p in parts])
    total = mixed.attrs["total"]
    assert_allclose([total["lower"], total["upper"]], np.quantile(totals, [0.05, 0.95]), atol=3)
    for bad in [], [40, np.nan]:
        with pytest.raises(ValueError, match="must hold finite past times"):
            plain.forecast(X, Y, baseline_from=bad, **options)


def test_a_past_period_without_events_is_one_of_the_futures(plain):
    starts = [0, Y.stop[ended(Y)].min() - 1e-5]
    mixed = plain.forecast(X, Y, horizon=1e-4, baseline_from=starts, confidence=0.9)
    assert (mixed.expected_lower == 0).all() and (mixed.expected_upper > mixed.expected).all()


def test_a_simulation_that_is_too_long_names_arguments_of_its_own_method(plain):
    with pytest.raises(ValueError, match="shorter horizon, or without confidence"):
        plain.forecast(X, Y, horizon=1e8, baseline=0.01, confidence=0.9)
    assert_allclose(
        plain.forecast(X, Y, horizon=1e8, baseline=0.01).expected,
        1e6 * plain.predict(X.groupby(Y.window).last()),
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="Lower n_draws or horizon"):
        plain.simulate(X, age=1, horizon=1e8, baseline=0.01)
