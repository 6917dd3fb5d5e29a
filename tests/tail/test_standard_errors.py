"""Standard errors of Kaplan-Meier and the tail, against R, real refits and simulated samples."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window.inference import mean_band, quantile_band, survival_band
from sklearn_window.intervals import from_durations

pytestmark = pytest.mark.filterwarnings("ignore:The probability of exceeding the threshold runs")
AT = pd.DataFrame({"x": [4.5]})
Z = stats.norm.ppf(0.975)


def lattice_rows(n=400):
    """Censored rows in 40 windows, with a covariate and some delayed entry; no random numbers."""
    i = np.arange(1, n + 1)
    u, v, w = (i * root % 1 for root in np.sqrt([2, 3, 5]))
    x, window = 2 + 2 * v, i % 40
    t = -np.log(u) * np.exp(0.5 * (x - 3) + 0.4 * np.sin(window))
    stop, age = np.minimum(t, 0.2 + 40 * w**3), np.where(i % 3, 0, 0.1)
    y = pd.DataFrame({"duration": stop - age, "age": age, "x": x, "window": window})
    return y.assign(censoring=np.where(t == stop, "nc", "rc"))[stop > age]


ROWS = lattice_rows()


def hazard_error(fit, X, times):
    return fit.predict_cumulative_hazard(X, times, return_std=True)[1][0]


def log_mean_error(fit, X=None):
    return np.sqrt(fit._distribution_fit().log_mean_variance(fit._read_rows(X)).value[0])


def test_kaplan_meier_equals_r():
    """survival 3.5.3, with `s = Surv(age, age + duration, censoring == "nc")` on `ROWS`.

    `summary(survfit(s ~ 1, conf.type="log-log"), times=c(0.5, 1.5), rmean="common")`, and the same
    with `id=` each row, `cluster=window, robust=TRUE`. The errors are `std.err / surv`.
    """
    fit, times = sw.WindowKaplanMeier(covariance="observed").fit(ROWS), [0.5, 1.5]
    assert_allclose(hazard_error(fit, None, times), [0.045910237, 0.104934742])
    limits = survival_band(fit, times=times)[["lower", "upper"]]
    assert_allclose(limits, [[0.53109791, 0.63635813], [0.18701758, 0.28256517]])
    assert_allclose(quantile_band(fit, q=0.5).iloc[0], [0.664494094, 0.568937176, 0.784973849])
    mean = mean_band(fit).iloc[0]
    assert_allclose(mean.estimate * np.log(mean.upper / mean.estimate) / Z, 0.074518615)
    robust = sw.WindowKaplanMeier(covariance="sandwich").fit(ROWS)
    assert_allclose(hazard_error(robust, None, times), [0.03367803, 0.10734657], rtol=1e-6)


def test_the_body_is_close_to_rs_cox_model():
    """survival 3.5.3: `m = coxph(s ~ x)` on `ROWS` censored at 1.5, and `survfit(m, x=4.5)`.

    R's baseline is Efron's and ours a product limit, so the curves differ a little.
    """
    fit = sw.WindowGPDTail(1.5, covariance="observed").fit(ROWS[["x"]], ROWS)
    assert_allclose(fit.summary().loc["body:x"][:2], [-0.52505442, 0.11378443], rtol=1e-6)
    assert_allclose(hazard_error(fit, AT, [0.5, 1.5]), [0.048509877, 0.127922358], rtol=0.006)


def jackknife(model, y, statistic):
    """The fit to all rows, and the standard errors from leaving out each window in turn."""
    values = np.array([statistic(model.fit(y[y.window != w])) for w in y.window.unique()])
    count = len(values)
    return model.fit(y), values.std(axis=0) * np.sqrt(count)


@pytest.mark.parametrize("count", [8, 40])
def test_the_jackknife_of_kaplan_meier_equals_real_refits(count):
    def curves(fit):
        return [*-fit.distribution_.logsf([0.5, 1.5]), np.log(fit.distribution_.restricted_mean(3))]

    y = ROWS.assign(window=ROWS.window % count)
    y = y.assign(duration=np.minimum(y.duration, 3 - y.age))
    y["censoring"] = y.censoring.mask(y.duration == 3 - y.age, "nc")
    fit, errors = jackknife(sw.WindowKaplanMeier(covariance="jackknife"), y, curves)
    assert_allclose([*hazard_error(fit, None, [0.5, 1.5]), log_mean_error(fit)], errors, rtol=0.015)


def test_the_tails_cluster_robust_errors_equal_real_refits():
    def curves(fit):
        hazards = fit.predict_cumulative_hazard(None, [0.5, 1.5, 4])[0]
        return [*hazards, np.log(fit.predict()[0]), *fit.params_, fit.tail_probability_]

    fit, errors = jackknife(sw.WindowGPDTail(1.5), lattice_rows(3000), curves)
    own = [*hazard_error(fit, None, [0.5, 1.5, 4]), log_mean_error(fit), *fit.summary().se]
    assert_allclose(own, errors, rtol=0.02)


@pytest.mark.parametrize("covariates", ["split", "scale"])
@pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")
def test_errors_with_covariates_equal_the_spread_of_the_estimates(covariates):
    """The covariate lies far from zero, so that the errors of the slopes matter everywhere."""
    found, at, times = [], np.array([[3.0]]), [0.6, 3.0]
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0.5, 2.5, (1500, 1))
        t = stats.genpareto(-0.25).rvs(1500, random_state=rng) * np.exp(0.3 * x[:, 0])
        cut = rng.exponential(6, 1500)
        y = from_durations(np.minimum(t, cut), np.where(t < cut, "nc", "rc"))
        model = sw.WindowGPDTail(1.5, shape=-0.25, covariates=covariates, resolution="exact")
        fit = model.fit(x, y)
        table, (hazard, error) = (
            fit.summary(),
            fit.predict_cumulative_hazard(at, times, return_std=True),
        )
        estimates = [*table.estimate, *hazard[0], np.log(fit.predict(at)[0])]
        found.append([estimates, [*table.se, *error[0], log_mean_error(fit, at)]])
    estimates, errors = np.moveaxis(found, 1, 0)
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.15)


def test_time_ratios_have_cluster_robust_errors():
    y = lattice_rows(2000)
    twice = pd.concat([y.assign(window=y.index)] * 2)
    model = sw.WindowGPDTail(0.3, covariates="scale", formula="x", resolution="exact")
    once = model.fit(y.drop(columns="window")).standard_errors_["x"]
    assert model.fit(twice).standard_errors_["x"] == pytest.approx(once, rel=0.1)


def test_bands_under_time_ratios_have_the_width_of_the_delta_method():
    y = lattice_rows(20_000).drop(columns="window")
    fit, at = sw.WindowGPDTail(0.3, covariates="scale", formula="x").fit(y), AT + 1
    band = np.log(-np.log(survival_band(fit, at, times=[1, 10])))
    hazard, error = fit.predict_cumulative_hazard(at, [1, 10], return_std=True)
    assert_allclose((band.lower - band.upper) / (2 * Z), (error / hazard)[0], rtol=0.03)
    mean = np.log(mean_band(fit, at).iloc[0])
    assert (mean.upper - mean.lower) / (2 * Z) == pytest.approx(log_mean_error(fit, at), rel=0.03)
