"""Competing risks, against R, quadrature and a raw process."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window.inference import bootstrap, incidence_band, profile_interval
from sklearn_window.model_selection import WindowKFold
from tests.oracles import jacobian, likelihood_of
from tests.processes import observe

TRUTH = {"0:shape": 1.2, "0:scale": 3, "1:shape": 1.5, "1:scale": 5, "0:x": 0.3, "1:x": -0.2}


def two_causes(rng, x):
    latent = np.array(
        [
            3 * rng.weibull(1.2, len(x)) * np.exp(0.3 * x),
            5 * rng.weibull(1.5, len(x)) * np.exp(-0.2 * x),
        ]
    )
    return latent.min(axis=0), latent.argmin(axis=0)


def table(count=300, seed=0, **cell):
    return observe(np.random.default_rng(seed), count, draw=two_causes, **cell)


Y = table(covariate=True)
FIT = sw.WindowCompetingRisks(formula="x").fit(Y)


def densities(p, x):
    """The density of ending by each cause, and the survival."""
    a, b = (stats.weibull_min(p[j], scale=p[j + 1] * np.exp(p[4 + j // 2] * x)) for j in (0, 2))
    return lambda t: np.array([a.pdf(t) * b.sf(t), b.pdf(t) * a.sf(t), a.sf(t) * b.sf(t)])


def test_without_running_rows_each_cause_equals_survreg():
    # survreg(Surv(duration, cause %in% k) ~ x, y), for k in 0 and 1, in survival 3.5
    fit = sw.WindowCompetingRisks(formula="x").fit(Y[Y.start > 0])
    assert_allclose(
        fit.params_, [1.108195, 3.147549, 1.547745, 6.029395, 0.3017338, -0.4479104], rtol=1e-5
    )
    assert_allclose(fit.standard_errors_[["0:x", "1:x"]], [0.09462203, 0.1261887], rtol=1e-4)


def test_rows_of_unknown_age_equal_quadrature():
    y = Y[Y.start == 0].groupby("censoring").head(4).copy()
    y.loc[y.index[y.censoring == "lc"][0], "cause"] = np.nan
    expected = []
    for row in y.itertuples():
        curves = densities(FIT.params_.to_numpy(), row.x)
        beyond, whole = (
            integrate.quad_vec(curves, t, 100, epsrel=1e-10)[0] for t in (row.duration, 0)
        )
        top = beyond[2] if row.censoring == "dc" else beyond[:2].sum()
        expected.append(np.log((top if np.isnan(row.cause) else beyond[int(row.cause)]) / whole[2]))
    assert_allclose(FIT.score_samples(y), expected, rtol=1e-7)
    assert_allclose(FIT.score_samples(Y).sum(), FIT.log_likelihood_, rtol=1e-9)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"covariate": True}, {}),
        (
            {"covariate": True, "ages": True, "delayed": True, "bands": True},
            {"shape_features": ["x"]},
        ),
        ({"frames": True, "zeros": True}, {"resolution": 1}),
        ({"trend": 0.2}, {"onset_trend": "estimate"}),
    ],
    ids=str,
)
def test_derivatives_equal_differences(cell, options):
    y = table(40, **cell)
    y.loc[::5, "cause"] = np.nan
    families = {0: sw.WindowWeibull(**options), 1: sw.WindowLogNormal()}
    model = sw.WindowCompetingRisks(families, formula="x" if cell.get("covariate") else None)
    objective = likelihood_of(model, y)
    point = 0.3 + 0.1 * np.cos(np.arange(objective.layout.size))
    with np.errstate(all="ignore"):
        _, gradient, hessian = objective(point)
        numeric = jacobian(lambda p: np.append(*objective(p)[:2]), point)
    assert_allclose(gradient, numeric[:, 0], atol=1e-4)
    assert_allclose(hessian, numeric[:, 1:], atol=1e-3)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"covariate": True, "weights": True}, {}),
        ({"ages": True, "delayed": True, "split": True}, {}),
        ({"frames": True, "covariate": True}, {"resolution": 1}),
        ({"bands": True}, {}),
        ({"trend": 0.2}, {"onset_trend": 0.2}),
        ({"trend": 0.2, "ages": True}, {"onset_trend": "any"}),
    ],
    ids=str,
)
def test_the_truth_is_recovered(cell, options):
    y = table(12_000, **cell)
    y.loc[::7, "cause"] = np.nan
    formula = "x" if cell.get("covariate") else None
    fit = sw.WindowCompetingRisks(sw.WindowWeibull(**options), formula=formula).fit(y)
    truth = pd.Series(TRUTH)[fit.params_.index]
    assert np.all(np.abs(fit.params_ - truth) < 3.5 * fit.standard_errors_)
    assert np.all(fit.standard_errors_ < 0.03 * np.maximum(truth, 1))


def test_incidences_and_their_band_equal_quadrature_and_the_delta_method():
    new, times = pd.DataFrame({"x": [-1.0, 2.0]}), [0, 1e-3, 2, 1e4, np.inf]
    found = FIT.predict_cumulative_incidence(new, times)
    assert found.shape == (2, 2, 5)
    assert_allclose(found.sum(axis=1) + FIT.predict_survival_function(new, times), 1, rtol=1e-9)
    assert_allclose(FIT.cause_probabilities_.sum(), 1, rtol=1e-9)

    def transformed(p):
        return np.log(
            -np.log(
                integrate.fixed_quad(
                    lambda u: 4 * u**3 * densities(p, 2)(u**4)[1], 0, 2**0.25, n=40
                )[0]
            )
        )

    point = FIT.params_.to_numpy()
    slope = jacobian(transformed, point)
    margin = stats.norm.ppf(0.95) * np.sqrt(slope @ FIT.covariance_ @ slope)
    band = incidence_band(FIT, new, times=times, cause=1, confidence=0.9)
    assert_allclose(band.estimate, found[:, 1].ravel(), rtol=1e-8)
    expected = np.exp(-np.exp(transformed(point) + margin * np.array([0, 1, -1])))
    assert_allclose(band.loc[1, 2], expected, rtol=1e-5)
    assert band.loc[0, 0].tolist() == [0, 0, 0]


def test_the_report_gives_the_causes_probabilities_at_the_average_covariates():
    death = FIT.predict_cumulative_incidence(Y[["x"]].mean().to_frame().T, np.inf)[0, 1, 0]
    section = str(sw.report(FIT)).split("Probability of each cause at the rows' average")[1]
    assert f"{death:.3f}" in section.splitlines()[3]


def test_the_tools_work():
    y = table(400).assign(subject=lambda y: y.index % 40)
    y["cause"] = y.cause.map({0: "home", 1: "death"}).astype("category")
    fit = pickle.loads(pickle.dumps(sw.WindowCompetingRisks().fit(y)))
    assert fit.causes_ == ["death", "home"]
    assert "Probability of each cause" in str(sw.report(fit))
    found = bootstrap(fit, y, kind="parametric", n_resamples=12, random_state=0).replicates
    assert np.all(np.abs(found.mean() - fit.params_) < fit.standard_errors_)
    assert np.all(np.abs(np.log(found.std() / fit.standard_errors_)) < 0.7)
    wald = fit.summary().loc["death:scale", ["lower", "upper"]]
    assert_allclose(profile_interval(fit, y, parameter="death:scale"), wald, rtol=0.05)
    grid = {"family": [sw.WindowWeibull(), sw.WindowLogNormal()]}
    search = GridSearchCV(sw.WindowCompetingRisks(), grid, cv=WindowKFold(2)).fit(y)
    assert isinstance(search.best_params_["family"], sw.WindowWeibull)
    assert len(incidence_band(search, times=1, cause="home")) == 1


@pytest.mark.parametrize("cell", [{"ages": True, "covariate": True}, {"frames": True}], ids=str)
def test_the_display_follows_aalen_johansen(cell):
    y = table(6000, **cell)
    y.loc[::5, "cause"] = np.nan
    family = sw.WindowWeibull(resolution=1 if cell.get("frames") else None)
    fit = sw.WindowCompetingRisks(family, formula="x" if cell.get("covariate") else None).fit(y)
    for curves in sw.plotting.CumulativeIncidenceDisplay.from_estimator(fit, y).data.values():
        early = curves["fit"].loc[:4]
        assert_allclose(curves["data"].asof(early.index), early, atol=0.025)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (None, Y.drop(columns="cause"), "needs the column 'cause'"),
        (None, Y.fillna({"cause": 0}), r"cause is 0.0 in row \d+.*was cut"),
        (None, Y.assign(cause=0 * Y.cause), "2 to 12 causes"),
        ({0: sw.WindowWeibull()}, Y, "lacks the cause 1"),
        ({k: sw.WindowWeibull(onset_trend=k + 1) for k in (0, 1)}, Y, "Give it once"),
        (sw.WindowPoisson(), Y, "continuous"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_input(family, y, message):
    with pytest.raises(ValueError, match=message):
        sw.WindowCompetingRisks(family).fit(y)


def test_other_estimators_ignore_the_causes():
    assert sw.WindowWeibull().fit(Y).score(Y) == sw.WindowWeibull().fit(
        Y.drop(columns="cause")
    ).score(Y)
    with pytest.raises(ValueError, match="Fit WindowCompetingRisks"):
        incidence_band(sw.WindowWeibull().fit(Y), times=1, cause=0)
    with pytest.raises(ValueError, match=r"Use one of \[0, 1\]"):
        incidence_band(FIT, Y.head(1), times=1, cause="death")


@pytest.mark.parametrize("rare", ["death", "theft"])
def test_a_quantiles_profile_does_not_depend_on_how_the_causes_sort(rare):
    a, b = np.random.default_rng(0).exponential([[10], [1]], (2, 300))
    y = sw.intervals.from_durations(np.minimum(a, b)).assign(cause=np.where(a < b, rare, "home"))
    model = sw.WindowCompetingRisks(sw.WindowExponential())
    alone = profile_interval(sw.WindowExponential(), y, quantile=0.5)
    assert_allclose(profile_interval(model, y, quantile=0.5), alone, rtol=1e-4)


def test_a_splines_incidence_follows_the_aalen_johansen_estimate():
    # summary(survfit(Surv(duration, factor(cause)) ~ 1, y), times), with -1 for no cause.
    pstate = [[0.1102, 0.2334, 0.4221, 0.5998], [0.0272, 0.0626, 0.1572, 0.2707]]
    std_err = [[0.0071, 0.0098, 0.0122, 0.0137], [0.0037, 0.0056, 0.0091, 0.0125]]
    fit = sw.WindowCompetingRisks(sw.WindowSpline()).fit(table(2000, 1).query("start > 0"))
    found = fit.predict_cumulative_incidence(times=[0.5, 1, 2, 4])[0]
    assert np.all(np.abs(found - pstate) < std_err)


@pytest.mark.parametrize(("formula", "trend"), [("dose", 0.0), ("I(dose > 0.5)", 0.2)])
def test_splines_take_covariates_with_running_rows(formula, trend):
    y = table(150, covariate=True, trend=trend)
    y["dose"] = y.x + np.linspace(0, 0.01, len(y))
    fit = sw.WindowCompetingRisks(sw.WindowSpline(onset_trend=trend), formula=formula).fit(y)
    assert fit.converged_
    # The score integrates the fitted distribution afresh, on finer panels than the fit.
    assert_allclose(fit.score(y) * len(y), fit.log_likelihood_, atol=0.01)


def test_splines_take_a_continuous_covariate():
    y = table(5200, covariate=True)
    y["dose"] = y.x + np.linspace(0, 0.01, len(y))
    fit = sw.WindowCompetingRisks(sw.WindowSpline(), formula="dose").fit(y)
    assert_allclose(fit.coef_.ravel(), [0.3, -0.2], atol=0.04)


@pytest.mark.parametrize("family", [sw.WindowWeibull(), sw.WindowSpline()], ids=repr)
def test_a_rare_cause_gets_a_constant_hazard(family):
    """Without running rows, that hazard is its endings over the time watched."""
    y = table(300).query("censoring in ['nc', 'rc']").copy()
    y.loc[y.cause.idxmax(), "cause"] = 7
    with pytest.warns(sw.DoubtfulFitWarning) as caught:
        fit = sw.WindowCompetingRisks(family).fit(y)
    assert [str(each.message)[:27] for each in caught] == ["The cause 7 has 1 ending(s)"]
    assert_allclose(fit.distribution_.members[2].hazard([0.5, 3]), 1 / y.duration.sum(), rtol=1e-3)


def test_incidence_goes_by_label_and_a_blank_cause_is_unknown():
    y = table(300)
    named = y.assign(cause=y.cause.map({0: "b", 1: "a"}))
    fit = sw.WindowCompetingRisks().fit(y.assign(cause=y.cause + 1))
    assert_allclose(
        fit.distribution_.incidence(1, 3), fit.predict_cumulative_incidence(times=3)[0, 0]
    )
    with pytest.raises(ValueError, match=r"cause=0 was not fitted. Use one of \[1, 2\]"):
        fit.distribution_.incidence(0, 3)
    with pytest.raises(ValueError, match="times holds -1"):
        fit.distribution_.incidence(1, -1)
    missing, *blank = (
        sw.WindowCompetingRisks().fit(named.assign(cause=named.cause.mask(y.index % 5 == 0, text)))
        for text in (np.nan, "", " ")
    )
    for other in blank:
        pd.testing.assert_series_equal(other.params_, missing.params_)


def test_a_report_leaves_out_the_medians_of_causes_and_a_rare_one_is_named():
    rng = np.random.default_rng(0)
    y = sw.datasets.make_windows(sw.distributions.Exponential(), length=12, random_state=0)
    ended = y.censoring.isin(["nc", "lc"])
    y["cause"] = np.where(ended, rng.choice(["usual", "rare"], len(y), p=[0.99, 0.01]), None)
    y.loc[y.censoring == "lc", "cause"] = "usual"
    model = sw.WindowCompetingRisks(sw.WindowSpline())
    assert "rare:median" not in str(sw.report(model.fit(y)))
    with pytest.raises(sw.NoEstimateError, match="The cause 'rare' does not end both"):
        sw.inference.stationarity_test(model, y)
