"""What a fit says of its own limitations, and whether its advice helps."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window import plotting
from sklearn_window.datasets import make_fleet
from sklearn_window.gaptime import proportional_hazards_test
from sklearn_window.inference import likelihood_ratio_test
from sklearn_window.intervals import from_start_stop
from tests.gaptime.fleets import fleet, read_cgd


def lives(count, early, late=1.0):
    """The hazard ratio of x is `early` until time 0.5, and z always has a log ratio of 0.3."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": np.arange(count) % 2, "z": rng.normal(size=count)})
    first, second = (rng.exponential(np.exp(-0.3 * X.z) / ratio**X.x) for ratio in (early, late))
    life = np.where(first < 0.5, first, 0.5 + second)
    return X, from_start_stop(0, life, True, window=X.index)


def test_a_drifting_effect_fails_the_check_and_either_remedy_passes_it():
    X, y = lives(800, 3)
    fit = sw.GapTimeCox(n_bins=1).fit(X, y)
    assert fit.checks_.index.tolist() == ["proportional_hazards"]
    assert re.match("The hazard ratio of 'x' changes", fit.checks_.advice.iloc[0])
    assert proportional_hazards_test(fit, X, y).pvalue["x"] < 1e-4
    layered = sw.GapTimeCox(n_bins=1, strata="x").fit(X[["z"]], y.assign(x=X.x)).summary()
    assert layered.lower["z"] < 0.3 < layered.upper["z"]
    unit = np.append(X.index, np.flatnonzero(y.stop > 0.5))
    late, life = np.arange(len(unit)) >= len(X), y.stop.to_numpy()[unit]
    stop = np.where(late, life, np.minimum(life, 0.5))
    y = from_start_stop(0.5 * late, stop, stop == life, window=unit)
    x, z = X.to_numpy()[unit].T
    table = fit.fit(np.column_stack([x * ~late, x * late, z]), y).summary()
    assert np.all((table.lower < [np.log(3), 0, 0.3]) & (table.upper > [np.log(3), 0, 0.3]))


def test_whatever_reports_uncertainty_warns_once_and_nothing_else_does():
    X, y = lives(400, 6)
    fit, ahead = sw.GapTimeCox(n_bins=1).fit(X, y), {"horizon": 0.1, "baseline": 1.0}
    fit.score(X, y), fit.predict(X), fit.predict_baseline([1]), fit.forecast(X[:1], y[:1], **ahead)
    for call in (
        fit.summary,
        lambda: fit.gap_effect_,
        lambda: fit.risk_ratio([1]),
        lambda: fit.sample_gap_effect([1]),
        lambda: fit.predict_baseline([1], confidence=0.9),
        lambda: fit.predict_cumulative_baseline([1], confidence=0.9),
        lambda: fit.predict_failure_probability(X[:2], age=1, confidence=0.9, **ahead),
        lambda: fit.simulate(X[:2], age=1, **ahead),
        lambda: fit.forecast(X[:1], y[:1], confidence=0.9, **ahead),
        lambda: plotting.GapEffectDisplay.from_estimator(fit),
        lambda: plotting.BaselineDisplay.from_estimator(fit),
    ):
        with pytest.warns(sw.ModelCheckWarning, match="proportional_hazards") as caught:
            call()
        assert len(caught) == 1


@pytest.mark.parametrize(("early", "failed"), [(1.08, False), (1.3, True)])
def test_a_clear_drift_fails_only_if_it_is_large(early, failed):
    check = sw.GapTimeCox(n_bins=1).fit(*lives(100_000, early)).checks_.iloc[0]
    assert check.pvalue < 0.005 and check.failed == failed


def test_the_check_is_the_score_test_on_a_clock_that_counts_events():
    X, y = lives(300, 1.5)
    ranked = from_start_stop(0, y.stop.rank(), True, window=y.window)
    fit = sw.GapTimeCox(n_bins=1).fit(X, y)
    found = proportional_hazards_test(sw.GapTimeCox(n_bins=1).fit(X, ranked), X, ranked)
    assert_allclose(fit.checks_.pvalue, 2 * found.pvalue[["x", "z"]].min())


def test_copies_of_a_subject_are_no_further_evidence_of_drift():
    X, y = lives(200, 1.5)
    y, rows = y.assign(subject=y.window), np.repeat(np.arange(200), 6)
    copies = X.iloc[rows].reset_index(drop=True), y.iloc[rows].reset_index(drop=True)
    copies[1]["window"] = copies[1].index
    model = sw.GapTimeCox(n_bins=1, ties="breslow")
    once = proportional_hazards_test(model.fit(X, y), X, y)
    assert_allclose(proportional_hazards_test(model.fit(*copies), *copies), once, rtol=1e-5)
    assert model.checks_.pvalue["proportional_hazards"] > 0.02


def test_the_robust_test_of_drift_equals_a_plain_sum_over_subjects():
    """The covariate's information falls with time."""
    rng = np.random.default_rng(1)
    x = (np.arange(150) % 3 == 0) * 1.0
    life = np.ceil(8 * rng.exponential(np.exp(-1.2 * x))).clip(max=16)
    y = from_start_stop(0, life, life < 16, window=range(150)).assign(subject=range(150))
    model = sw.GapTimeCox(n_bins=1, ties="breslow", covariance="sandwich").fit(x[:, None], y)
    risk, times = np.exp(model.coef_[0] * x), np.arange(1, 16)
    at_risk, event = (life[:, None] >= times) * risk[:, None], life[:, None] == times
    expected = at_risk / at_risk.sum(axis=0) * event.sum(axis=0)
    centered = x[:, None] - x @ at_risk / at_risk.sum(axis=0)
    clock = times - np.average(times, weights=(expected * centered**2).sum(axis=0))
    by_subject = ((event - expected) * centered) @ clock
    found = proportional_hazards_test(model, x[:, None], y).statistic["x0"]
    assert_allclose(found, by_subject.sum() ** 2 / (by_subject @ by_subject), rtol=1e-5)


def test_a_gap_effect_that_fades_fails_and_each_period_passes():
    options = {"days": 400, "rate": 0.004, "season": 0}
    parts = [
        make_fleet(200, gap_effect=lambda gap, k=k: 1 + k * (gap <= 10), random_state=k, **options)
        for k in (5, 0)
    ]
    moved = {k: parts[1][k] + 400 for k in ("start", "stop", "window_start", "window_stop")}
    both = pd.concat([parts[0], parts[1].assign(window=parts[1].window + 200, **moved)])
    model = sw.GapTimeCox(bin_edges=[10, 50])
    assert "grows weaker" in model.fit(both).checks_.advice["proportional_hazards"]
    for part, truth in zip(parts, (6, 1), strict=True):
        ratio = model.fit(part).risk_ratio([5]).iloc[0]
        assert ratio.lower < truth < ratio.upper


def test_the_level_of_unknown_age_may_drift():
    y = make_fleet(2000, 600, gap_effect=lambda g: 1 + 5 * (g <= 300), rate=0.001, random_state=0)
    fit = sw.GapTimeCox(bin_edges=[300], unknown_age="separate").fit(y)
    assert proportional_hazards_test(fit, y).pvalue["gap effect"] < 1e-4
    assert not fit.checks_.failed.any()


def test_few_subjects_fail_the_check_of_clusters():
    X, y = fleet(40, 0)
    for count, failed in (4, True), (5, False):
        fit = sw.GapTimeCox(n_bins=1).fit(X, y.assign(subject=y.window % count))
        assert fit.checks_.failed["clusters"] == failed


def test_drift_by_term_equals_r(real_data):
    """cox.zph(coxph(Surv(tstart, tstop, status) ~ treat + hos.cat + age), "identity")."""
    y = read_cgd(real_data)
    X = y[["treat", "site", "years"]].astype({"treat": "category", "site": "category"})
    for formula, data in (None, (X, y)), ("treat + site + years", (y,)):
        fit = sw.GapTimeCox(n_bins=1, formula=formula).fit(*data)
        table = proportional_hazards_test(fit, *data, terms=True)
        assert table.df.to_dict() == {"treat": 1, "site": 3, "years": 1, "all": 5}
        assert_allclose(table.statistic, [0.6632119, 2.4077181, 0.0054541, 3.0719082], rtol=1e-5)


def test_a_gap_shorter_than_the_bins_resolve_warns_and_finer_bins_resolve_it():
    y = make_fleet(1200, gap_effect=lambda g: 1 + 15 * np.exp(-g / 0.5), rate=0.002, random_state=0)
    fit = sw.GapTimeCox().fit(y)
    fit.risk_ratio([30], smooth=True)
    with pytest.warns(sw.DoubtfulFitWarning, match="shorter than the bins resolve") as caught:
        assert fit.risk_ratio([0.25], smooth=True).upper.iloc[0] < 8
    ends = re.search(r"geomspace\((.*), (.*), 8", str(caught[0].message)).groups()
    fit.set_params(prior="flat", bin_edges=np.geomspace(*map(float, ends), 8)).fit(y)
    ratio = fit.risk_ratio([0.25], smooth=True).iloc[0]
    assert ratio.lower < 10.1 < ratio.upper


def test_covariates_fitted_on_a_minority_of_the_rows_warn():
    rng = np.random.default_rng(0)
    x = np.arange(3000) % 2
    risk = np.exp(1.5 * x) * rng.gamma(0.3, 1 / 0.3, 3000) + 1e-9
    y = make_fleet(3000, gap_effect=None, rate=1e-4, risk=risk, random_state=rng)
    X, model = x[y.window, None], sw.GapTimeCox(n_bins=3)
    with pytest.warns(
        sw.DoubtfulFitWarning, match=rf"3,000 of {len(y):,} rows.*covariates"
    ) as said:
        assert model.fit(X, y).coef_[0] < 1.3
    assert len(said) == 1
    table = model.set_params(frailty="gamma").fit(X, y).summary()
    assert table.lower["x0"] < 1.5 < table.upper["x0"]


@pytest.mark.parametrize("unknown_age", ["drop", "last_bin"])
def test_a_covariate_may_be_missing_in_rows_that_are_left_out(unknown_age):
    X, y = fleet(60, 0)
    unused = y.age.isna() & ((y.duration <= 100) | (unknown_age == "drop"))
    model = sw.GapTimeCox(bin_edges=[20, 100], unknown_age=unknown_age)
    whole, score = model.fit(X, y).summary(), model.score(X, y)
    assert_allclose(model.fit(X.mask(unused), y).summary(), whole)
    assert_allclose(model.score(X.mask(unused), y), score)
    with pytest.raises(ValueError, match="NaN"):
        model.set_params(unknown_age="separate").fit(X.mask(unused), y)


def earlier_events(seed, count, transform):
    rng = np.random.default_rng(seed)
    risk = rng.gamma(1, 1, count) + 1e-9
    y = make_fleet(count, gap_effect=None, rate=0.004, risk=risk, random_state=rng)
    return transform(y.groupby("window").cumcount()).to_frame("earlier"), y


def test_the_higher_of_two_peaks_in_the_variance_is_found_and_the_other_is_named():
    X, y = earlier_events(5, 60, np.log1p)
    with pytest.warns(sw.DoubtfulFitWarning, match="fits about as well.*Drop that covariate"):
        fit = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(X, y)
    held = [sw.GapTimeCox(n_bins=1, frailty=v).fit(X, y).log_likelihood_ for v in (0.0, 0.25, 2.0)]
    assert held[1] < held[0] < held[2] < fit.log_likelihood_
    table = fit.fit(y).summary()
    assert table.lower.iloc[0] < 1 < table.upper.iloc[0]


def test_clinics_share_a_frailty_and_the_label_says_whose_it_is():
    rng, clinic = np.random.default_rng(0), np.arange(400) // 10
    life = rng.exponential(1 / rng.gamma(1, 1, 40)[clinic])
    y = from_start_stop(0, life.clip(max=2), life < 2, window=range(400)).assign(subject=clinic)
    model = sw.GapTimeCox(n_bins=1, frailty="gamma")
    assert "frailty by window" in model.fit(y).summary().columns.name
    table = model.set_params(frailty_by="subject").fit(y).summary()
    assert "frailty by subject" in table.columns.name
    assert table.lower.iloc[0] < 1 < table.upper.iloc[0]
    assert table.lower.iloc[0] > 0.4
    assert model.frailties_.index.name == "subject" and len(model.frailties_) == 40
    as_windows = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(y.assign(window=clinic))
    assert_allclose(
        [*model.params_, model.score(y) * 10],
        [*as_windows.params_, as_windows.score(y.assign(window=clinic))],
        rtol=1e-5,
    )
    with pytest.raises(ValueError, match="needs the column 'subject'"):
        model.fit(y.drop(columns="subject"))
    with pytest.raises(ValueError, match="Add frailty='gamma'"):
        model.set_params(frailty=None).fit(y)


def test_units_are_said_to_differ_by_the_score_test_of_a_frailty():
    X, y = fleet(300, 0.25)
    with pytest.warns(sw.DoubtfulFitWarning, match="units differ") as caught:
        sw.GapTimeCox("flat", n_bins=2, unknown_age="separate").fit(X, y)
    z = float(re.search(r"z = ([\d.]+)", str(caught[0].message))[1])
    fits = [sw.GapTimeCox("flat", 2, unknown_age="separate", frailty=v) for v in (0, 1e-3, 2e-3)]
    a, b, c = (fit.fit(X, y).log_likelihood_ for fit in fits)
    assert_allclose(z, (b - a) / np.sqrt(2 * b - a - c), rtol=0.1)


def test_the_report_shows_the_gap_effect_as_hazard_ratios():
    X, y = fleet(80, 0)
    fit = sw.GapTimeCox(bin_edges=[10, 60], unknown_age="separate").fit(X, y)
    page = sw.report(fit)
    assert_allclose(page.effects.ratio["x"], np.exp(fit.coef_[0]))
    shown = re.findall(r"^  (?:0 to 10|10 to 60|unknown) +([\d.]+)", str(page), re.M)
    assert_allclose(np.array(shown, float), np.exp(fit.params_.iloc[:3]), rtol=0.01)


def test_fits_in_other_strata_have_no_likelihood_ratio():
    X, y = fleet(80, 0)
    y = y.assign(one=y.window % 2, other=y.window // 40)
    full = sw.GapTimeCox(n_bins=1, strata="one").fit(X, y)
    assert likelihood_ratio_test(full, sw.GapTimeCox(n_bins=1, strata="one").fit(y)).pvalue < 0.01
    for strata in None, "other":
        with pytest.raises(ValueError, match="strata"):
            likelihood_ratio_test(full, sw.GapTimeCox(n_bins=1, strata=strata).fit(y))
