"""Each kind of standard error, against refits, a plain likelihood or R."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import sklearn_window as sw
from sklearn_window._engine.hazards.gap_fit import GapProblem
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window.gaptime import RBFPrior
from sklearn_window.inference import profile_interval
from tests.gaptime.fleets import ended, fleet, read_cgd
from tests.oracles import jacobian


def full_likelihood(X, y, edge, frail):
    """Of log psi, the coefficient, the variance if `frail`, and every log jump of the baseline."""
    event, x, unit = ended(y), X.x.to_numpy(), pd.factorize(y.window)[0]
    times = np.sort(y.stop[event])
    start, stop = y[["start"]].to_numpy(), y[["stop"]].to_numpy()
    at_risk, early = (start < times) & (times <= stop), times - start <= edge
    counts = np.bincount(unit, event)

    def value_and_gradient(p):
        rates = at_risk * np.exp(p[0] * early + p[1] * x[:, None] + p[2 + frail :])
        expected = np.bincount(unit, rates.sum(axis=1))
        first = event & (y.duration <= edge).to_numpy()
        value = p[0] * first.sum() + p[1] * x @ event + p[2 + frail :].sum()
        frailty, by_variance = np.ones(len(counts)), []
        if frail:
            k = 1 / p[2]
            frailty = (k + counts) / (k + expected)
            value += np.sum(special.gammaln(k + counts) - special.gammaln(k) + k * np.log(k))
            value -= (k + counts) @ np.log(k + expected)
            by_k = special.digamma(k + counts) - special.digamma(k) + 1 - frailty
            by_variance = [-(k**2) * np.sum(by_k - np.log1p(expected / k))]
        else:
            value -= expected.sum()
        rates = rates * frailty[unit, None]
        slopes = first.sum() - rates[early].sum(), x @ (event - rates.sum(axis=1))
        return value, np.concatenate([slopes, by_variance, 1 - rates.sum(axis=0)])

    return value_and_gradient, times


@pytest.fixture(scope="module", params=[False, True], ids=["plain", "frailty"])
def small(request):
    """A model-based fit, with the inverse of a numerical Hessian over all its parameters."""
    frail, (X, y) = request.param, fleet(45, 0.7 * request.param, seed=1, rate=0.006)
    X, y = X[y.age.notna()] + 1, y[y.age.notna()]
    fit = sw.GapTimeCox("flat", bin_edges=[60], covariance="observed")
    fit.set_params(frailty="gamma" if frail else None).fit(X, y)
    likelihood, times = full_likelihood(X, y, 60, frail)
    jumps = np.diff(fit.cumulative_baseline_, prepend=0)
    point = np.append(fit.params_, np.log(jumps))
    assert_allclose(likelihood(point)[1], 0, atol=1e-5)
    return fit, np.linalg.inv(-jacobian(lambda p: likelihood(p)[1], point)), times, jumps


def test_model_based_covariance_inverts_the_full_information(small):
    fit, covariance, *_ = small
    size = len(fit.params_)
    assert_allclose(fit.covariance_, covariance[:size, :size], rtol=1e-4, atol=1e-7)


def test_bands_of_the_baseline_follow_the_full_information(small):
    """With a frailty the band is an approximation, which treats the jumps' correlation as even."""
    fit, covariance, times, jumps = small
    size, tolerance = len(fit.params_), 0.06 if fit.frailty else 1e-4
    kernel = np.maximum(1 - ((times - 500) / 200) ** 2, 0) * 0.75 / 200
    found = [
        fit.predict_cumulative_baseline([500, 900], confidence=0.95),
        fit.predict_baseline([500], bandwidth=200, confidence=0.95),
    ]
    weights = np.array([times <= 500, times <= 900, kernel]) * jumps
    errors = np.sqrt(np.diag(weights @ covariance[size:, size:] @ weights.T))
    assert_allclose(pd.concat(found).estimate, weights.sum(axis=1))
    assert_allclose(pd.concat(found).se, errors, rtol=tolerance)


def left_out(model, X, y, by, statistic):
    """The change in a statistic as each cluster is left out of a real refit."""
    whole = statistic(model.fit(X, y))
    plain = sw.GapTimeCox(**model.get_params() | {"covariance": "observed"})
    kept = [(y[by] != each).to_numpy() for each in y[by].unique()]
    return np.array([statistic(plain.fit(X[rows], y[rows])) - whole for rows in kept])


@pytest.mark.parametrize(
    "options",
    [{}, {"strata": "site"}, {"frailty": "gamma"}, {"frailty": "gamma", "frailty_by": "subject"}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:The units differ")
def test_the_jackknife_is_near_real_refits(options):
    """Ours takes one Newton step for each subject that is left out."""
    rng = np.random.default_rng(2)
    x, subject = rng.normal(size=96), np.arange(96) // 4
    risk = np.exp(0.4 * x) * rng.gamma(3, 1 / 3, 96) * rng.gamma(3, 1 / 3, 24)[subject]
    y = sw.datasets.make_fleet(96, gap_effect=None, rate=0.005, risk=risk, random_state=rng)
    X, y = x[y.window, None], y.assign(subject=subject[y.window], site=y.window % 2)
    model = sw.GapTimeCox("flat", bin_edges=[40], covariance="jackknife", **options)
    moves = left_out(model, X, y, "subject", lambda fit: fit.params_.to_numpy())
    assert_allclose(model.standard_errors_, np.sqrt(23 * moves.var(axis=0)), rtol=0.1)


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_curvatures_add_up_and_follow_what_the_hessian_loses_without_each_cluster(frailty):
    X, y = fleet(240, 0.5, season=0)
    model = sw.GapTimeCox(n_bins=1, frailty=frailty).fit(X, y)
    sample, point = model._read(X, y), np.array([0, 0.4, 1.2][: 2 + bool(frailty)])

    def state(rows):
        problem = GapProblem(rows, model._options(np.empty(0)), ["x"])
        return problem.with_frailty(problem.cox.changed(rows.X)).at(point)

    whole, group = state(sample), (np.arange(240) if frailty else sample.window) // 10
    terms, rows = whole if frailty else CoxDerivatives(whole), np.arange(len(group))
    found = terms.curvatures(rows, np.ones(len(rows)), group, 24)
    lost = [state(sample.take(sample.window // 10 != k)).hessian - whole.hessian for k in range(24)]
    assert_allclose(found.sum(axis=0), -whole.hessian, rtol=1e-3, atol=1e-6)
    for j in range(1, len(point)):  # A real loss also has a term in the cluster's residual.
        assert np.corrcoef(found[:, j, j], np.array(lost)[:, j, j])[0, 1] > 0.8


@pytest.mark.parametrize("frailty", [None, "gamma"])
def test_the_sandwich_is_the_derivative_in_the_weights_of_the_units(frailty):
    X, y = fleet(16, 0.7, seed=4, rate=0.006)
    model = sw.GapTimeCox(n_bins=1, frailty=frailty, covariance="sandwich")

    def weighted(weight):
        return model.fit(X, y.assign(survey_weight=weight[y.window])).params_.to_numpy()

    influence = jacobian(weighted, np.ones(16), 1e-3)
    assert_allclose(model.fit(X, y).covariance_, influence.T @ influence, rtol=2e-3)


def test_the_robust_band_of_the_baseline_is_near_real_refits():
    X, y = fleet(50, 1.0)
    X = X - X.mean()
    model = sw.GapTimeCox(n_bins=1)
    moves = left_out(model, X, y, "window", lambda fit: fit.predict_cumulative_baseline([900])[0])
    band = model.predict_cumulative_baseline([900], confidence=0.95)
    assert_allclose(band.se, np.sqrt(moves @ moves), rtol=0.1)


def test_the_variance_has_the_interval_and_the_test_of_its_profile_likelihood():
    X, y = fleet(60, 0.3)
    fit = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(X, y)

    def deviance(variance):
        held = sw.GapTimeCox(n_bins=1, frailty=variance).fit(X, y)
        return 2 * (fit.log_likelihood_ - held.log_likelihood_)

    ends = fit.summary().loc["frailty_variance", ["lower", "upper"]]
    assert_allclose([deviance(end) for end in ends], 3.84, rtol=0.05)
    ends = profile_interval(fit, X, y, parameter="frailty_variance")
    assert_allclose([deviance(end) for end in ends], 3.8415, rtol=1e-4)
    assert_allclose(fit.frailty_pvalue_, stats.chi2.sf(deviance(0.0), 1) / 2, rtol=1e-6)


def test_a_variance_of_zero_has_about_the_upper_end_of_its_profile_likelihood():
    X, y = fleet(150, 0, seed=4)
    fit = sw.GapTimeCox(n_bins=1, frailty="gamma").fit(X, y)
    assert fit.frailty_variance_ == 0
    held = sw.GapTimeCox(n_bins=1, frailty=fit.summary().upper.iloc[-1]).fit(X, y)
    assert_allclose(2 * (fit.log_likelihood_ - held.log_likelihood_), 3.84, rtol=0.1)
    assert profile_interval(fit, X, y, parameter="frailty_variance")[0] == 0


def test_profile_intervals_equal_those_of_the_full_likelihood():
    X, y = fleet(20, 0, rate=0.005)
    X, y = X[y.age.notna()], y[y.age.notna()]
    model = sw.GapTimeCox("flat", bin_edges=[60], covariance="observed")
    likelihood, times = full_likelihood(X, y, 60, False)

    def highest(place, value):
        def loss(rest):
            height, gradient = likelihood(np.insert(rest, place, value))
            return -height, -np.delete(gradient, place)

        return -optimize.minimize(loss, np.append(0, np.full(len(times), -3)), jac=True).fun

    for place, (name, estimate) in enumerate(model.fit(X, y).params_.items()):
        heights = [highest(place, end) for end in profile_interval(model, X, y, parameter=name)]
        assert_allclose(2 * (highest(place, estimate) - np.array(heights)), 3.8415, rtol=1e-4)
    with pytest.raises(ValueError, match="no one distribution"):
        profile_interval(model, X, y, quantile=0.5)
    with pytest.raises(ValueError, match="credible interval"):
        profile_interval(model.set_params(prior="rbf"), X, y, parameter="log_psi[0]")


@pytest.mark.parametrize("prior", ["rbf", "gamma"])
def test_a_profile_interval_is_widened_as_the_robust_one_is(prior):
    X, y = fleet(100, 1.0, rate=0.006)
    model = sw.GapTimeCox(prior, n_bins=3)
    with pytest.warns(sw.DoubtfulFitWarning, match="look dependent|units differ"):
        ends = profile_interval(model, X, y, parameter="x")
        assert_allclose(ends, model.fit(X, y).summary().loc["x", ["lower", "upper"]], atol=0.01)


def test_intervals_integrate_over_the_amplitude_of_the_prior():
    """With two bins and a normal likelihood, the posterior is a mixture over one amplitude."""
    y = sw.datasets.make_fleet(200, gap_effect=lambda gap: 1 + 0.2 * (gap <= 120), random_state=0)
    options = {"bin_edges": [120], "covariance": "observed"}
    fit = sw.GapTimeCox(RBFPrior(length_scale=2.0), **options).fit(y)
    estimate, error = sw.GapTimeCox("flat", **options).fit(y).summary().iloc[0, :2]
    prior = np.geomspace(0.1, 10, 500) ** 2 * 2
    prior *= 1 - np.exp(-(np.ptp(np.log(fit.bin_centers_)) ** 2) / 8)
    shrink, weight = (
        prior / (prior + error**2),
        stats.norm.pdf(estimate, 0, (prior + error**2) ** 0.5),
    )
    squares = shrink * error**2 + (shrink * estimate - fit.params_.iloc[0]) ** 2
    assert_allclose(fit.standard_errors_**2, np.average(squares, weights=weight), rtol=0.04)


def test_a_ridge_is_a_normal_prior_on_the_standardised_coefficient():
    X, y = fleet(40, 0)
    fit = sw.GapTimeCox(n_bins=1, alpha=0.5, covariance="observed").fit(X, y)
    now = y.stop[ended(y)].to_numpy()[:, None]
    at_risk, x = (y.start.to_numpy() < now) & (now <= y.stop.to_numpy()), X.x.to_numpy()

    def loss(b):
        partial = b * x @ ended(y) - np.log(at_risk @ np.exp(b * x)).sum()
        return 0.25 * len(y) * (b * x.std()) ** 2 - partial

    best = optimize.minimize_scalar(loss).x
    curvature = (loss(best + 1e-3) - 2 * loss(best) + loss(best - 1e-3)) / 1e-6
    assert_allclose(fit.summary().iloc[0, :2], [best, curvature**-0.5], rtol=1e-4)


def test_cgd_equals_r(real_data):
    """Each with Surv(tstart, tstop, status) on the left."""
    y = read_cgd(real_data)
    # coxph(~ treat + strata(hos.cat, sex), cluster = id)
    fit = sw.GapTimeCox(n_bins=1, strata=["site", "sex"], covariance="sandwich", formula="treat")
    assert_allclose(fit.fit(y).summary().iloc[0, :2], [-1.071720849, 0.315113903], rtol=1e-6)
    # coxph(~ treat * sex + log(age))
    fit = sw.GapTimeCox(n_bins=1, formula="treat * sex + log(years)").fit(y)
    assert_allclose(sorted(fit.coef_), [-1.20423818, -0.22321939, 0.05249866, 0.15577059], 1e-6)
    assert_allclose(fit.log_likelihood_, -330.070050184)
    # coxph(~ treat + frailty(center, eps = 1e-10)): coefficient, theta and c.loglik
    fit = sw.GapTimeCox(n_bins=1, frailty="gamma", frailty_by="subject", formula="treat")
    fit.fit(y.assign(subject=y.center))
    assert_allclose([*fit.params_, fit.log_likelihood_], [-1.12136, 0.13096, -330.75374], atol=2e-4)
    # survfit(coxph(~ treat + age, ties = "breslow"), placebo at age 0): cumhaz and std.chaz
    fit = sw.GapTimeCox(n_bins=1, ties="breslow", covariance="observed", formula="treat + years")
    band = fit.fit(y).predict_cumulative_baseline([100, 300], confidence=0.95)
    assert_allclose(
        band[["estimate", "se"]].T, [[0.3175448, 1.3273709], [0.0930763, 0.2875961]], 1e-5
    )
