"""Every estimator gets every tool, unless there is a statistical reason against it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference, metrics, plotting
from sklearn_window.model_selection import compare_models
from tests.estimators import CLASSES, arguments, example, fitted

# Such small samples are often doubtful. That is tested elsewhere.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")


def first(X):
    return None if X is None else X.head(1)


def early(y):
    return float(y.duration.quantile(0.4, interpolation="lower"))


def resampled(kind):
    def tool(fit, X, y):
        found = inference.bootstrap(fit, X, y, kind=kind, n_resamples=2, random_state=0)
        return found.replicates

    return tool


def ratio(fit, X, y):
    reduced = clone(fit).fit(y) if hasattr(fit, "aic_") else fit
    return inference.likelihood_ratio_test(fit, reduced)


def last_parameter(fit):
    return [*getattr(fit, "params_", pd.Series()).index[-1:], "none"][0]


def drawn(fit, X, y):
    return len(plotting.FitDisplay.from_estimator(fit, X, y).data)


TOOLS = {
    "compare_models": lambda fit, X, y: compare_models({"m": fit}, X, y, cv=2).score,
    "log_likelihood": metrics.log_likelihood,
    "block bootstrap": resampled("block"),
    "report": lambda fit, X, y: len(str(sw.report(fit))),
    "brier_score": lambda fit, X, y: metrics.brier_score(fit, X, y, times=early(y)),
    "concordance_index": metrics.concordance_index,
    "tail scorer": lambda fit, X, y: metrics.make_tail_scorer(early(y))(fit, X, y),
    "predict_distribution": lambda fit, X, y: sw.predict_distribution(fit, X).sf(early(y)),
    "FitDisplay": drawn,
    "survival_band": lambda fit, X, y: inference.survival_band(fit, first(X), times=early(y)),
    "quantile_band": lambda fit, X, y: inference.quantile_band(fit, first(X), q=0.3),
    "mean_band": lambda fit, X, y: inference.mean_band(fit, first(X)),
    "average_prediction": lambda fit, X, y: (
        inference.average_prediction(fit, X, y, times=early(y)).estimate
    ),
    "parametric bootstrap": resampled("parametric"),
    "wald_test": lambda fit, X, y: inference.wald_test(fit, last_parameter(fit), 0.5),
    "likelihood_ratio_test": ratio,
    "profile_interval": lambda fit, X, y: inference.profile_interval(
        fit, X, y, parameter=last_parameter(fit)
    ),
    "stationarity_test": lambda fit, X, y: inference.stationarity_test(fit, X, y).pvalue,
}
BANDS = ["survival_band", "quantile_band", "mean_band"]
OF_PARAMETERS = ["wald_test", "likelihood_ratio_test", "profile_interval"]
CALENDAR = ["GapTimeCox", "LifelinesTimeVaryingCox"]
MASSES = ["CoxVardi", "DenbyVardi", "WindowNPMLE"]
CURVES = [*MASSES, "WindowKaplanMeier", "GammaProcessHazard", "LifelinesKaplanMeier"]
REFUSALS = [
    (
        "A hazard with an unspecified baseline in calendar time gives no distribution of durations "
        "to predict, score or simulate from, and assumes no stationarity.",
        CALENDAR,
        [
            *BANDS,
            *("brier_score", "concordance_index", "tail scorer", "predict_distribution"),
            *("FitDisplay", "average_prediction", "parametric bootstrap", "stationarity_test"),
        ],
    ),
    (
        "A nonparametric curve has no parameters. renewal_test and the bootstrap ask the same.",
        CURVES,
        [*OF_PARAMETERS, "stationarity_test"],
    ),
    (
        "Masses on an estimated support are not asymptotically normal in general, so there is no "
        "delta method. The bootstrap gives confidence intervals.",
        MASSES,
        [*BANDS, "average_prediction"],
    ),
    (
        "Its posterior is that of independent increments, so it cannot allow for clusters, and it "
        "says nothing beyond its last bin. The block bootstrap gives confidence intervals.",
        ["GammaProcessHazard"],
        [*BANDS, "average_prediction", "parametric bootstrap"],
    ),
    (
        "Trees have no parameters with a sampling distribution, and stop short of the maximum.",
        ["WindowGradientBoosting"],
        [*BANDS, *OF_PARAMETERS, "stationarity_test"],
    ),
    (
        "Two splines have different knots and penalties, so they are not nested.",
        ["WindowSpline"],
        ["likelihood_ratio_test"],
    ),
    (
        "Waiting times are all of one kind, so there are no two groups to compare.",
        ["WaitingTimeMixture"],
        ["stationarity_test"],
    ),
    (
        "A baseline drops or relabels running rows, and lifelines' likelihood and standard errors "
        "take clustered rows as independent. Neither is a basis for inference.",
        ["LifelinesWeibull", "LifelinesCox", "LifelinesKaplanMeier"],
        [*BANDS, "likelihood_ratio_test", "profile_interval", "stationarity_test"],
    ),
    ("The same.", ["LifelinesWeibull", "LifelinesTimeVaryingCox"], OF_PARAMETERS),
    ("The same.", ["LifelinesKaplanMeier"], ["average_prediction"]),
    (
        "Breslow's baseline is unknown beyond the longest duration, so it cannot be simulated.",
        ["LifelinesCox"],
        ["parametric bootstrap"],
    ),
]
REFUSED = {(name, tool) for _, names, tools in REFUSALS for name in names for tool in tools}


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("name", CLASSES)
def test_the_tool_works_or_is_refused_for_a_reason(name, tool):
    fit = fitted(name)
    data = arguments(*example(name))
    if (name, tool) in REFUSED:
        with pytest.raises(ValueError, match=r"[Uu]se |assumes no|both groups"):
            TOOLS[tool](fit, *data)
    else:
        assert np.isfinite(np.asarray(TOOLS[tool](fit, *data), float)).all()
