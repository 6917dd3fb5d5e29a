"""Every estimator gets every tool, unless there is a statistical reason against it.

Each tool here takes a fit and its rows, compares its numbers with the fit's own predictions, and
returns them.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference, metrics, plotting
from sklearn_window.model_selection import WindowKFold, compare_models
from tests.estimators import CLASSES, arguments, example, fitted

# Such small samples are often doubtful. That is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")


def first(X):
    return None if X is None else X.head(1)


def early(y):
    return float(y.duration.quantile(0.4, interpolation="lower"))


def within(values, low, high):
    assert np.all((low - 1e-9 <= np.asarray(values)) & (np.asarray(values) <= high + 1e-9))
    return values


def limits_around(table, expected):
    assert_allclose(table.estimate, expected, rtol=1e-6)
    within(table.estimate, table.lower.to_numpy(), table.upper.to_numpy())
    return table


def cross_validated(fit, X, y):
    found, scores = compare_models({"m": fit}, X, y, cv=WindowKFold(2)).score, []
    for rows in WindowKFold(2).split(X, y):
        train, test = (arguments(fit, y.iloc[each]) for each in rows)
        scores.append(clone(fit).fit(*train).score(*test))
    return within(found, min(scores), max(scores))


def scored(fit, X, y):
    found = metrics.log_likelihood(fit, X, y)
    assert found == pytest.approx(np.mean(fit.score_samples(X, y).clip(-1000)), rel=0.01)
    return found


def resampled(kind):
    def tool(fit, X, y):
        found = inference.bootstrap(fit, X, y, kind=kind, n_resamples=2, random_state=0)
        assert not found.n_failed and np.ptp(np.asarray(found.replicates), axis=0).any()
        return found.replicates

    return tool


def reported(fit, X, y):
    found = sw.report(fit)
    if hasattr(fit, "standard_errors_"):
        assert_allclose(found.parameters, fit.summary())
    if "50%" in found.durations.index and not hasattr(fit, "states_"):
        median = sw.predict_distribution(fit, X if X is None else X.mean().to_frame().T).ppf(0.5)
        assert_allclose(found.durations.estimate["50%"], median, rtol=1e-3)
    counts = found.data["count"]
    assert counts["rows"] + counts["left out"] == len(y)
    assert f"{counts['rows']:,.0f}" in str(found)
    return np.append(counts, found.durations.estimate.dropna())  # A curve may end early.


def predicted(fit, X, y):
    found = sw.predict_distribution(fit, X).sf(early(y))
    assert_allclose(found, np.ravel(fit.predict_survival_function(X, [early(y)])))
    return within(found, 0, 1)


def drawn(fit, X, y):
    """The models suit their tables, so each fitted curve lies near the data that it is drawn on."""
    data, curves = plotting.FitDisplay.from_estimator(fit, X, y).data, []
    for group in sorted({"running", "started"} & data.keys()):
        seen, curve = data[group]["data"], data[group]["fit"].dropna()
        if len(curve):  # Without a known mean there is no residual distribution.
            within(np.diff(curve), -1, 0)
            distance = np.mean(np.abs(np.interp(seen.index, curve.index, curve) - seen))
            within(distance, 0, 0.8 / np.sqrt(len(seen)) + 0.03)
        curves += [seen, curve]
    return np.concatenate(curves)


def survival_band(fit, X, y):
    found = inference.survival_band(fit, first(X), times=early(y))
    return limits_around(found, np.ravel(fit.predict_survival_function(first(X), [early(y)])))


def quantile_band(fit, X, y):
    found = inference.quantile_band(fit, first(X), q=0.3)
    return limits_around(found, sw.predict_distribution(fit, first(X)).ppf(0.3))


def mean_band(fit, X, y):
    return limits_around(inference.mean_band(fit, first(X)), fit.predict(first(X)))


def averaged(fit, X, y):
    found = inference.average_prediction(fit, X, y, times=early(y)).estimate
    by_row = fit.predict_survival_function(X, [early(y)])
    return within(found, by_row.min(), by_row.max())


def last_parameter(fit):
    names = getattr(fit, "params_", pd.Series()).index.drop("subject_sd", errors="ignore")
    return [*names[-1:], "none"][0]


def wald(fit, X, y):
    """It rejects at the level of 5% exactly where the confidence interval ends."""
    name = last_parameter(fit)
    edge = fit.summary().upper[name] if hasattr(fit, "summary") and name != "none" else 0.5
    found = inference.wald_test(fit, name, edge)
    assert found.pvalue == pytest.approx(0.05, rel=1e-3)
    return found


def ratio(fit, X, y):
    reduced = clone(fit).fit(y) if hasattr(fit, "aic_") else fit
    found = inference.likelihood_ratio_test(fit, reduced)
    assert found.statistic == pytest.approx(2 * (fit.log_likelihood_ - reduced.log_likelihood_))
    assert found.df == len(fit.params_) - len(reduced.params_)
    return found


def profiled(fit, X, y):
    found = inference.profile_interval(fit, X, y, parameter=last_parameter(fit))
    within(fit.params_[last_parameter(fit)], *found)
    return found


def stationary(fit, X, y):
    found = inference.stationarity_test(fit, X, y)
    assert_allclose(found.estimates["all"], fit.params_, rtol=1e-6)
    return within(found.pvalue, 0, 1), found.statistic


TOOLS = {
    "compare_models": cross_validated,
    "log_likelihood": scored,
    "block bootstrap": resampled("block"),
    "report": reported,
    "brier_score": lambda fit, X, y: within(metrics.brier_score(fit, X, y, times=early(y)), 0, 0.3),
    "concordance_index": lambda fit, X, y: within(metrics.concordance_index(fit, X, y), 0.4, 0.7),
    "tail scorer": lambda fit, X, y: metrics.make_tail_scorer(early(y))(fit, X, y),
    "predict_distribution": predicted,
    "FitDisplay": drawn,
    "survival_band": survival_band,
    "quantile_band": quantile_band,
    "mean_band": mean_band,
    "average_prediction": averaged,
    "parametric bootstrap": resampled("parametric"),
    "wald_test": wald,
    "likelihood_ratio_test": ratio,
    "profile_interval": profiled,
    "stationarity_test": stationary,
}
BANDS = ["survival_band", "quantile_band", "mean_band"]
OF_ONE_STATE = [*BANDS, "predict_distribution", "FitDisplay", "average_prediction"]
TESTS = ["wald_test", "likelihood_ratio_test"]
CALENDAR = ["GapTimeCox", "LifelinesTimeVaryingCox"]
MASSES = ["CoxVardi", "DenbyVardi", "WindowNPMLE"]
CURVES = [*MASSES, "WindowKaplanMeier", "GammaProcessHazard", "LifelinesKaplanMeier"]
BASELINES = ["LifelinesWeibull", "LifelinesCox", "LifelinesKaplanMeier"]
# Why each refusal is right, the words in which its message must say so, and where it applies.
REFUSALS = [
    (
        "An unspecified baseline in calendar time gives no distribution of durations.",
        "(fits no|not a) distribution of durations. Use ",
        CALENDAR,
        [
            *BANDS,
            *("brier_score", "concordance_index", "tail scorer", "predict_distribution"),
            *("FitDisplay", "average_prediction"),
        ],
    ),
    (
        "Nothing can be drawn from it either.",
        "leaves its baseline hazard unspecified.*Use kind='block'",
        CALENDAR,
        ["parametric bootstrap"],
    ),
    (
        "Its baseline follows any trend.",
        "calendar time, and assumes no stationarity",
        CALENDAR,
        ["stationarity_test"],
    ),
    (
        "Curves and trees have no parameters with a sampling distribution, and lifelines' standard "
        "errors take clustered rows as independent.",
        "needs parameters with standard errors.*Use bootstrap",
        [*CURVES, "WindowGradientBoosting", "LifelinesWeibull", "LifelinesTimeVaryingCox"],
        TESTS,
    ),
    (
        "Nor have they a likelihood of all the rows that parameters maximise.",
        "needs a parametric model of durations.*Use bootstrap",
        [*CURVES, *BASELINES, "WindowGradientBoosting", "LifelinesTimeVaryingCox"],
        ["profile_interval"],
    ),
    (
        "So there are no estimates from running rows to compare.",
        "compares likelihood estimates of parameters.*Use renewal_test",
        [*CURVES, *BASELINES, "WindowGradientBoosting"],
        ["stationarity_test"],
    ),
    (
        "Masses on an estimated support are not asymptotically normal in general, and the gamma "
        "process and lifelines take clustered rows as independent.",
        "no delta-method standard errors. Use inference.bootstrap",
        [*MASSES, "GammaProcessHazard", "LifelinesKaplanMeier"],
        [*BANDS, "average_prediction"],
    ),
    (
        "Trees have no covariance, and that of lifelines takes clustered rows as independent.",
        "no delta-method standard errors. Use inference.bootstrap",
        ["WindowGradientBoosting", "LifelinesWeibull", "LifelinesCox"],
        BANDS,
    ),
    (
        "Steps and bins say nothing beyond the longest duration.",
        "is unknown beyond .*Use kind='block'",
        ["GammaProcessHazard", "LifelinesCox"],
        ["parametric bootstrap"],
    ),
    (
        "Two splines are not nested.",
        "its own knots and penalty, so no other fit is a special case.*Use wald_test",
        ["WindowSpline"],
        ["likelihood_ratio_test"],
    ),
    (
        "A baseline drops or relabels running rows, so its likelihood is not that of the table.",
        "no maximum of a likelihood. Use wald_test",
        ["LifelinesCox"],
        ["likelihood_ratio_test"],
    ),
    (
        "Waiting times are all of one kind.",
        "needs both groups of rows",
        ["WaitingTimeMixture"],
        ["stationarity_test"],
    ),
]
REFUSED = {
    (name, tool): words for _, words, names, tools in REFUSALS for name in names for tool in tools
}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("name", CLASSES)
def test_the_tool_works_or_is_refused_for_a_reason(name, tool):
    fit = fitted(name)
    data = arguments(*example(name))
    if name == "WindowMultiState" and tool in OF_ONE_STATE:
        with pytest.raises(ValueError, match="Use state= with one of"):
            TOOLS[tool](fit, *data)
        fit = fit._in_state("a")  # As the tools do with state="a".
    if (name, tool) in REFUSED:
        with pytest.raises(ValueError, match=REFUSED[name, tool]):
            TOOLS[tool](fit, *data)
    else:
        assert np.isfinite(np.asarray(TOOLS[tool](fit, *data), float)).all()
