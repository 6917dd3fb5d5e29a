import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import sklearn_window as sw
from sklearn_window._engine.npmle.problem import MassProblem
from sklearn_window._engine.npmle.solver import maximize_masses
from sklearn_window.baselines import LifelinesKaplanMeier
from sklearn_window.datasets import make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Gamma, Weibull
from sklearn_window.intervals import from_durations, from_length_biased, from_residuals
from sklearn_window.intervals._table import read_table
from tests.oracles import argmax, jacobian, rescaled

SMALL = from_durations([1, 3, 2, 2.5, 9], ["nc", "nc", "rc", "lc", "dc"])


@pytest.mark.parametrize(
    ("direction", "survival", "unused"),
    [("forward", 2 / 3, "lc"), ("backward", 2 / 3, "rc"), ("both", 4 / 6, "dc")],
)
def test_kaplan_meier_by_hand(direction, survival, unused):
    fit = sw.WindowKaplanMeier(direction).fit(SMALL)
    assert_allclose(fit.distribution_.sf([0.9, 1, 3]), [1, survival, 0])
    assert_allclose(fit.nelson_aalen_, [1 / 3, 4 / 3])
    assert (fit.counts_[unused], fit.unused_counts_[unused], fit.unused_counts_["dc"]) == (0, 1, 1)
    table = fit.summary()
    assert np.all(
        (table.lower >= 0)
        & (table.lower <= table.estimate)
        & (table.estimate <= table.upper)
        & (table.upper <= 1)
    )


def test_kaplan_meier_and_its_limits_equal_lifelines_with_delayed_entry():
    y = make_intercepted(Weibull(1.4, 2), 300, observe="both", follow_up=2, random_state=0)
    table = sw.WindowKaplanMeier().fit(y).summary().iloc[:-1]
    theirs = LifelinesKaplanMeier().fit(y).fitter_
    assert_allclose(table.estimate, theirs.survival_function_.loc[table.index].iloc[:, 0])
    assert_allclose(table[["lower", "upper"]], theirs.confidence_interval_.loc[table.index])


def test_counting_rows_twice_does_not_shrink_the_error():
    y = Weibull(2).rvs(100, 0)
    assert_allclose(
        sw.WindowKaplanMeier("both").fit(y).summary().se,
        sw.WindowKaplanMeier().fit(y).summary().se,
        atol=1e-9,
    )


def test_limits_for_both_directions_cover():
    dist, covered = Weibull(1.4, 2), []
    for seed in range(300):
        fit = sw.WindowKaplanMeier("both").fit(
            make_windows(dist, n_windows=100, length=4, random_state=seed)
        )
        band = sw.inference.survival_band(fit, times=1.5).iloc[0]
        covered.append(band.lower <= dist.sf(1.5) <= band.upper)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_no_mean_is_invented():
    for model in sw.WindowKaplanMeier(), sw.WindowNPMLE():
        fit = model.fit(from_durations([1, 2, 3], ["nc", "nc", "rc"]))
        assert fit.horizon_ == 3
        assert np.isnan(fit.predict_survival_function(None, [3, 4])).tolist() == [[False, True]]
        with pytest.warns(sw.DoubtfulFitWarning, match="mean is unknown"):
            assert np.isnan(fit.predict()[0])
        assert np.isfinite(fit.score_samples(SMALL)).all()


def test_an_empty_risk_set_warns():
    with pytest.warns(sw.DoubtfulFitWarning, match="before others entered"):
        sw.WindowKaplanMeier().fit(from_length_biased([0, 2], [1, 1]))


def test_real_data(real_data):
    cycles = pd.read_csv(real_data / "mmc.csv")
    survrec = pd.read_csv(
        real_data / "mmc_survrec_curves.csv"
    )  # R: survrec::psh.fit on the same rows
    y = from_durations(cycles.time, np.where(cycles.event, "nc", "rc"), window=cycles.id)
    assert_allclose(
        sw.WindowKaplanMeier().fit(y).distribution_.sf(survrec.time), survrec.psh, atol=1e-12
    )
    widths = pd.read_csv(real_data / "shrub_widths.csv").Width
    assert sw.CoxVardi().fit(widths).predict()[0] == pytest.approx(0.63058, abs=5e-6)


def test_cox_vardi_by_hand():
    y = from_length_biased([0.5, 1, 0], [0.5, 1, 4])
    assert_allclose(sw.CoxVardi().fit(y).distribution_.sf([1, 2]), [3 / 7, 1 / 7])
    assert_allclose(sw.CoxVardi(np.square).fit(y).distribution_.sf([1, 2]), [5 / 21, 1 / 21])
    with pytest.raises(ValueError, match="positive"):
        sw.CoxVardi(np.log).fit(y)


def test_censored_cox_vardi_is_the_limit_of_vardis_iteration():
    y = make_intercepted(Gamma(3), 40, observe="both", follow_up=2, random_state=0)
    y = y.assign(total=y.age + y.duration).sort_values("total")
    t, ended, biased = y.total.to_numpy(), (y.censoring == "lc").to_numpy(), np.ones(40) / 40
    for _ in range(20_000):
        biased = (ended + biased / t * np.cumsum(~ended / np.cumsum((biased / t)[::-1])[::-1])) / 40
    truth = 1 - np.cumsum(biased / t) / np.sum(biased / t)
    for model in sw.CoxVardi(), sw.WindowNPMLE():
        assert_allclose(model.fit(y).distribution_.sf(t * (1 + 1e-9)), truth, atol=1e-6)


def test_the_solver_reduces_to_kaplan_meier_with_delayed_entry():
    rng = np.random.default_rng(0)
    y = from_durations(
        rng.integers(1, 6, 80), rng.choice(["nc", "rc"], 80), age=rng.integers(0, 3, 80)
    )
    found, fit = (
        maximize_masses(MassProblem(read_table(y))),
        sw.WindowNPMLE(resolution="exact").fit(y),
    )
    assert_allclose(found.log_likelihood, fit.log_likelihood_)
    assert_allclose(
        1 - np.cumsum(found.mass)[:-1],
        sw.WindowKaplanMeier(resolution="exact").fit(y).distribution_.sf(found.times[:-1]),
        atol=1e-8,
    )


@pytest.mark.parametrize("seed", range(8))
def test_npmle_equals_a_general_optimiser_on_all_row_kinds(seed):
    rng, n = np.random.default_rng(seed), 30
    kind = np.append(["nc", "lc"] * 3, rng.choice(["nc", "rc", "lc", "dc"], n - 6))
    running, ended = np.isin(kind, ["lc", "dc"]), np.isin(kind, ["nc", "lc"])
    d = np.append([1, 1, 4, 4, 9, 9], rng.integers(1, 7, n - 6))
    late = (np.arange(n) > 5) & (rng.uniform(size=n) < 0.3)
    age = np.where(late, rng.integers(1, 3, n), np.nan)
    upper = np.where(ended & (rng.uniform(size=n) < 0.3 * (seed % 2)), d + 2, np.nan)
    x = np.append(np.sort(np.append(np.arange(1, 25) / 2, np.arange(1, 13) + 1e-9)), 1e8)
    t, top = (np.nan_to_num(age) + d)[:, None], (np.nan_to_num(age) + upper)[:, None]
    ageless, band = (running & ~late)[:, None], ~np.isnan(top)
    above = np.select(
        [ageless & band, ageless & ended[:, None], ageless, band, ended[:, None]],
        [np.clip(x - t, 0, 2), x >= t, np.maximum(x - t, 0), (x > t) & (x <= top), x == t],
        x > t,
    )
    below = np.where(running[:, None], x, x > np.nan_to_num(age)[:, None])

    def loss(root):
        p = root**2 / x
        slope = (1 / (below @ p)) @ below - (1 / (above @ p)) @ above
        return np.log(below @ p / (above @ p)).sum(), 2 * root / x * slope

    best = optimize.minimize(loss, np.ones(len(x)), jac=True, method="BFGS", options={"gtol": 1e-8})
    fit = sw.WindowNPMLE().fit(from_durations(d, kind, age=age, duration_upper=upper))
    assert fit.optimality_gap_ <= 1e-9
    assert fit.log_likelihood_ == pytest.approx(-best.fun, abs=1e-6)


def test_the_gradient_of_the_masses(windows):
    problem = MassProblem(read_table(windows.head(60))).likelihood
    mass = problem.uniform() + 0.01
    numerical = jacobian(problem.value, mass, 1e-7)
    assert_allclose(np.subtract(*problem.balance(mass)), numerical, atol=1e-5)


@pytest.mark.parametrize("kinds", [("nc", "rc", "lc", "dc"), ("lc", "dc"), ("rc", "lc")])
def test_few_atoms_and_small_pieces_give_the_maximum_over_all(kinds, monkeypatch):
    lengths = np.random.default_rng(0).uniform(1, 3, 900)
    y = make_windows(Weibull(1.4, 2), n_windows=900, length=lengths, random_state=0)
    problem = MassProblem(read_table(y[y.censoring.isin(kinds)]))
    plain = maximize_masses(problem)
    monkeypatch.setattr("sklearn_window._engine.npmle.solver._FEW_ATOMS", 16)
    monkeypatch.setattr("sklearn_window._engine.npmle.steps._PIECE", 13)
    found = maximize_masses(problem)
    assert max(found.gap, plain.gap) <= 1e-9
    assert found.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


def test_npmle_on_many_untied_rows_finds_the_distribution_and_its_mean():
    dist, lengths = Weibull(1.4, 2), np.random.default_rng(0).uniform(1, 3, 60_000)
    y = make_windows(dist, n_windows=60_000, length=lengths, random_state=0)
    fit = sw.WindowNPMLE().fit(y)
    assert len(y) > 100_000
    assert fit.converged_
    assert_allclose(fit.distribution_.sf([0.5, 1, 2]), dist.sf([0.5, 1, 2]), atol=0.01)
    assert fit.predict()[0] == pytest.approx(dist.mean(), rel=0.02)
    assert np.isnan(fit.distribution_.sf(3.1))


@given(
    st.sampled_from([sw.WindowNPMLE(), sw.WindowKaplanMeier("both")]),
    st.floats(-12, 12),
    st.integers(0, 99),
)
def test_a_change_of_unit_only_rescales(model, power, seed):
    y = make_windows(Weibull(1.4, 2), n_windows=30, length=4, random_state=seed)
    t = np.array([0.5, 1, 2])
    curve = model.fit(y).distribution_.sf(t)
    assert_allclose(
        model.fit(rescaled(y, 10**power)).distribution_.sf(t * 10**power), curve, atol=1e-7
    )


def test_denby_vardi_by_hand():
    # The raw histogram of 1, 3, 4 has heights 1/3, 1/6, 1/3; the last two pool to 2/9.
    fit = sw.DenbyVardi("none").fit([1, 3, 4])
    assert_allclose(fit.distribution_.residual_pdf([0.5, 2, 3.5]), [1 / 3, 2 / 9, 2 / 9])
    assert_allclose(sw.DenbyVardi("flatten").fit([1, 3, 4]).predict(), 4)
    # One step from equal masses: r = (1/3, 5/6, 11/6), and p is proportional to r / y.
    p = np.array([1 / 3, 5 / 18, 11 / 24])
    assert_allclose(
        sw.DenbyVardi(None, max_iter=1).fit([1, 3, 4]).distribution_.sf(1), 1 - p[0] / p.sum()
    )


@pytest.mark.parametrize("limits", [np.inf, 1.0, np.linspace(0.3, 3, 25)])
@pytest.mark.filterwarnings("ignore:The uncorrected mean")
def test_the_exact_fit_is_the_limit_of_the_iteration(limits):
    left = Exponential().rvs(25, 1)
    y = from_residuals(np.minimum(left, limits), left < limits)
    exact, slow = sw.DenbyVardi("none").fit(y), sw.DenbyVardi("none", max_iter=4000).fit(y)
    assert exact.converged_
    assert 0 <= exact.log_likelihood_ - slow.log_likelihood_ + 1e-9 < 1e-3
    assert_allclose(exact.predict(), slow.predict(), rtol=1e-2)


@pytest.mark.parametrize(
    "dist", [Exponential(50), Weibull(2, 50 / special.gamma(1.5)), Gamma(4, 12.5)], ids=repr
)
def test_the_default_correction_finds_the_mean(dist):
    means = np.array(
        [
            sw.DenbyVardi().fit(make_intercepted(dist, 500, random_state=s)).predict()
            for s in range(60)
        ]
    )
    assert np.sqrt(np.mean((means - 50) ** 2)) < 7


@pytest.mark.parametrize("correction", ["auto", "histogram", "flatten", "sloped"])
@pytest.mark.parametrize("scheme", [{"follow_up": 60}, {"bands": [5, 10, 20, 40, 80]}])
def test_censored_and_staged_residuals(correction, scheme):
    fit = sw.DenbyVardi(correction).fit(
        make_intercepted(Gamma(4, 12.5), 5000, random_state=0, **scheme)
    )
    assert fit.predict()[0] == pytest.approx(50, rel=0.1)
    assert fit.horizon_ <= 80


def test_the_sloped_cap_leaves_some_short_lifetimes():
    y = make_intercepted(Exponential(50), 2000, random_state=0)
    flat, sloped = (sw.DenbyVardi(c).fit(y).distribution_ for c in ("flatten", "sloped"))
    assert flat.cdf(3.0) == 0 < sloped.cdf(1.0) < sloped.cdf(3.0) < 0.05
    assert_allclose(sloped.sf([20, 60]), 0.95 * flat.sf([20, 60]))


def test_the_histograms_width_and_the_check_for_downward_bias():
    left = np.append([0.001, 0.002], np.arange(1, 99))  # 10 of 100 up to 8, then 8 in each bar.
    fit = sw.DenbyVardi("histogram", bin_width=8).fit(left)
    assert fit.bias_check_ == pytest.approx(
        {"uncorrected_mean": 0.1, "histogram_mean": 80, "pvalue": 0}, abs=1e-9
    )
    with pytest.warns(sw.DoubtfulFitWarning, match=r"0\.1, is biased downward.*'auto'"):
        sw.DenbyVardi("none").fit(left)
    assert 80 < sw.DenbyVardi("auto").fit(left).predict()[0] < 100
    assert sw.DenbyVardi("none").fit(left[2:]).bias_check_["pvalue"] > 0.4


def test_gamma_process_runs_from_empirical_to_weibull():
    t, cut = Weibull(0.8, 100).rvs(3000, 0), Exponential(100).rvs(3000, 1)
    y = from_durations(np.minimum(t, cut), np.where(t < cut, "nc", "rc"))
    loose, tight = (sw.GammaProcessHazard(p, n_bins=10).fit(y).hazard_ for p in (1e-5, np.inf))
    assert_allclose(loose.exposure.sum(), y.duration.sum())
    # The prototype's level adapts to a vanishing precision, so a fraction of an event remains.
    assert_allclose(loose.estimate * loose.exposure, loose.events, atol=1)

    def weibull(p):  # Its mean hazard in each bin.
        return ((tight.right / p[1]) ** p[0] - (tight.left / p[1]) ** p[0]) / (
            tight.right - tight.left
        )

    best = argmax(
        lambda p: np.sum(tight.events * np.log(weibull(p)) - tight.exposure * weibull(p)),
        [0.8, 100],
    )
    assert_allclose(tight.estimate, weibull(best), rtol=2e-3)
    assert np.all(tight.upper - tight.lower < loose.upper - loose.lower)
    assert (
        sw.GammaProcessHazard().fit(y).precision_
        > 10 * sw.GammaProcessHazard().fit(Gamma(0.3).rvs(3000, 0) + 1).precision_
    )


def test_gamma_process_equals_a_plain_grid():
    y = Weibull(1.5).rvs(40, 0)
    table = sw.GammaProcessHazard(5.0, n_bins=4).fit(y).hazard_
    width = (table.right - table.left).to_numpy()
    n, at_risk = table.events.to_numpy(), table.exposure.to_numpy() / width
    level, shape = np.exp(np.meshgrid(np.linspace(-6, 3, 300), np.linspace(-6, 2, 300)))[..., None]
    a = 5 * level * (table.right.to_numpy() ** shape - table.left.to_numpy() ** shape)
    density = (special.gammaln(a + n) - special.gammaln(a) + a * np.log(5 / (5 + at_risk))).sum(
        axis=-1
    )
    mean = np.tensordot(special.softmax(density), (a + n) / (5 + at_risk)) / width
    assert_allclose(table.estimate, mean, rtol=1e-4)


def test_rows_and_covariates_that_cannot_be_used_are_named(windows):
    for model in sw.CoxVardi(), sw.DenbyVardi():
        with pytest.raises(ValueError, match=r"'nc' in row.*WindowNPMLE"):
            model.fit(SMALL)
    with pytest.raises(ValueError, match="length-biased total"):
        sw.WindowKaplanMeier().fit(from_length_biased(0, [1, 2]))
    with pytest.raises(ValueError, match="cannot use covariates"):
        sw.WindowNPMLE().fit(np.ones((5, 1)), SMALL)
    with pytest.raises(ValueError, match="exact times"):
        sw.WindowKaplanMeier().fit(from_durations([1], duration_upper=[2]))
    with pytest.warns(sw.DoubtfulFitWarning, match="leaves out"):
        sw.GammaProcessHazard().fit(windows)
    with pytest.warns(sw.DoubtfulFitWarning, match="DenbyVardi"):
        sw.WindowNPMLE().fit(from_residuals([1, 2, 4]))
    with pytest.warns(sw.DoubtfulFitWarning, match="spans its whole window"):
        sw.WindowNPMLE().fit(SMALL.drop(index=3))


def test_the_floor_on_the_prices_costs_a_large_table_no_steps(monkeypatch):
    y = make_intercepted(Weibull(1.4, 2), 200_000, random_state=0)
    limit = Exponential(5).rvs(len(y), 1)
    y = from_residuals(np.minimum(y.duration, limit), y.duration < limit)
    steps = sw.DenbyVardi().fit(y).n_iter_
    monkeypatch.setattr("sklearn_window._engine.npmle.solver._LEAST_PRICE", 0.0)
    assert steps < 1.1 * sw.DenbyVardi().fit(y).n_iter_


@pytest.mark.parametrize("seed", [2, 37, 38])
def test_the_npmle_converges_where_rounding_errors_once_stalled_it(seed):
    y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=570, length=5, random_state=seed)
    assert sw.WindowNPMLE().fit(y).optimality_gap_ < 1e-9


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
@pytest.mark.parametrize(
    "model",
    [*map(sw.WindowKaplanMeier, ["forward", "backward", "both"]), sw.GammaProcessHazard()],
    ids=repr,
)
def test_the_report_counts_the_rows_that_were_used(model, windows):
    fit = model.fit(windows)
    assert fit._data_["kinds"] == list(fit.counts_.values())
    assert fit._data_["left_out"] == len(windows) - sum(fit.counts_.values()) > 0
