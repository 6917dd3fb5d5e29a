"""The remedies in the messages of the tools give the right answer."""

from functools import partial

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import inference, metrics, plotting
from sklearn_window.datasets import make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Poisson, Weibull
from sklearn_window.intervals import (
    cut_windows,
    from_durations,
    from_residuals,
    from_spans,
)
from sklearn_window.model_selection import LeaveTwoOut, WindowKFold, compare_models
from tests.remedies.cases import (
    BANDS,
    LENGTHS,
    SF2,
    Case,
    Y,
    exponential,
    follow,
    near,
    resampled,
    weibull,
    weighted_mean,
)

RECORD = make_windows(Exponential(), n_windows=1, length=2000, random_state=0)
CLIPS = make_windows(Exponential(), n_windows=50, random_state=0)
ADMITTED = np.linspace(1, 100, len(LENGTHS))
WARD = from_spans(
    ADMITTED, ADMITTED + LENGTHS, window="A", window_start=0, window_stop=200, allow_overlap=True
)
CASES = [
    Case(
        "refit=True",
        lambda: sw.predict_distribution(
            GridSearchCV(exponential(), {}, cv=2, refit=False).fit([1, 2, 3, 6])
        ),
        lambda: sw.predict_distribution(
            GridSearchCV(exponential(), {}, cv=2).fit([1, 2, 3, 6])
        ).mean(),
        3,
    ),
    Case(
        "takes no sample_weight",
        lambda: compare_models(
            {0: exponential()},
            [1, 2, 3, 6],
            cv=2,
            scoring=lambda fit, X: 0,
            sample_weight=[1, 3, 2, 1],
        ),
        lambda: (
            compare_models(
                {0: exponential()},
                [1, 2, 3, 6],
                cv=2,
                scoring=weighted_mean,
                sample_weight=[1, 3, 2, 1],
            ).score
        ),
        (1.75 + 4) / 2,
    ),
    Case(
        "pass a list",
        lambda: compare_models({0: exponential()}, [1, 1], cv=iter([])),
        lambda: (
            compare_models({0: exponential()}, [1, 1], cv=list(WindowKFold(2).split([1, 1]))).score
        ),
        -1,
    ),
    near(
        "Make several with intervals.cut_windows",
        lambda: compare_models({0: exponential()}, RECORD.head(40)),
        lambda: compare_models({0: exponential()}, cut_windows(RECORD, 10, random_state=0)).score,
        -10,
    ),
    *(
        near(
            r"overlap.*independent units: drop the column 'window'",
            partial(tool, WARD.head(40)),
            partial(tool, WARD.drop(columns="window")),
            expected,
        )
        for tool, expected in [
            (lambda y: compare_models({0: exponential()}, y).score, -1 - np.log(LENGTHS.mean())),
            (partial(resampled, weibull()), 2),
        ]
    ),
    near(
        "fixed list of folds.*cv=WindowKFold",
        lambda: compare_models(
            {0: GridSearchCV(weibull(), {}, cv=list(WindowKFold().split(Y)))}, Y
        ),
        lambda: compare_models({0: GridSearchCV(weibull(), {}, cv=WindowKFold())}, Y).score,
        weibull().fit(Y).score(Y),
    ),
    Case(
        "Pass shuffle=True",
        lambda: WindowKFold(random_state=0),
        lambda: len(list(WindowKFold(shuffle=True, random_state=0).split(Y))),
        5,
    ),
    Case(
        "at least 4 windows",
        lambda: LeaveTwoOut(n_rounds=1).get_n_splits([1, 2, 3]),
        lambda: LeaveTwoOut(n_rounds=1).get_n_splits([1, 2, 3, 4]),
        2,
    ),
    Case(
        "Use renewal_test",
        lambda: inference.stationarity_test(sw.WindowNPMLE(), Y),
        lambda: inference.renewal_test(Y, n_resamples=19, random_state=0).pvalue > 0.05,
        True,
    ),
    Case(
        "no special case of full",
        lambda: inference.likelihood_ratio_test(
            sw.WindowLogNormal().fit(LENGTHS**1.4), exponential().fit(LENGTHS**1.4)
        ),
        lambda: compare_models(
            {"right": exponential(), "wrong": sw.WindowLogNormal()}, LENGTHS**1.4
        ).difference["right"],
        0,
    ),
    near(
        "not WindowKaplanMeier. Use bootstrap",
        lambda: inference.profile_interval(sw.WindowKaplanMeier(), Y, quantile=0.5),
        lambda: resampled(sw.WindowKaplanMeier(), Y, statistic=lambda fit: fit.predict_quantile()),
        Weibull(1.4, 2).ppf(0.5),
    ),
    Case(
        "no smooth profile",
        lambda: inference.profile_interval(
            sw.WindowPoisson(), Poisson(9).rvs(300, 0) + 1, quantile=0.5
        ),
        lambda: (
            inference.quantile_band(
                sw.WindowPoisson().fit(Poisson(9).rvs(300, 0) + 1), q=0.5
            ).estimate
        ),
        10,
    ),
    *(
        near(
            "kind='block'",
            partial(resampled, model, y, kind="parametric"),
            partial(resampled, model, y, statistic=lambda fit: fit.distribution_.sf(1)),
            expected,
        )
        for model, y, expected in [
            (
                sw.WindowKaplanMeier(),
                Y.assign(censoring=Y.censoring.mask(Y.duration > 4, "rc")),
                0.685,
            ),
            (
                sw.CoxVardi(np.sqrt),
                make_intercepted(Weibull(5, 1), 400, observe="both", random_state=0),
                0.41,
            ),
        ]
    ),
    near(
        "rows were inspected, such as 1 or 2",
        lambda: metrics.brier_score(weibull().fit(BANDS), BANDS, times=1.5),
        lambda: metrics.brier_score(weibull().fit(BANDS), BANDS, times=2),
        SF2 * (1 - SF2),
    ),
    near(
        "predicts nothing for a running row of unknown age. Leave such rows out",
        lambda: metrics.brier_score(weibull(onset_trend="any").fit(Y), Y, times=2),
        lambda: metrics.brier_score(weibull(onset_trend="any").fit(Y), Y[Y.start > 0], times=2),
        SF2 * (1 - SF2),
    ),
    Case(
        "onset_trend='any'.*give that value to all models or to none",
        lambda: compare_models({0: weibull(onset_trend="any"), 1: exponential()}, Y),
        lambda: (
            compare_models(
                {0: weibull(onset_trend="any"), 1: exponential(onset_trend="any")}, Y
            ).index
        ),
        [0, 1],
    ),
    Case(
        "assumes no stationarity.*wald_test",
        lambda: inference.stationarity_test(weibull(onset_trend="estimate"), Y),
        lambda: (
            inference.wald_test(weibull(onset_trend="estimate").fit(Y), "onset_trend")[2] > 0.01
        ),
        True,
    ),
    Case(
        "Run the test without those covariates",
        lambda: inference.stationarity_test(exponential(), CLIPS[["start"]] > 0, CLIPS),
        lambda: inference.stationarity_test(exponential(), CLIPS).estimates.shape,
        [1, 3],
    ),
    Case(
        "a level at which rows were inspected",
        lambda: metrics.make_tail_scorer(0.5)(exponential().fit([1, 1]), BANDS),
        lambda: metrics.make_tail_scorer(1)(
            exponential().fit([1, 1]), from_durations(1, duration_upper=2)
        ),
        np.log(1 - np.exp(-1)),
    ),
    Case(
        "Use FitDisplay",
        lambda: plotting.QuantileDisplay.from_estimator(
            exponential().fit(Y), from_residuals([1, 2])
        ),
        lambda: plotting.FitDisplay.from_estimator(
            exponential().fit(Y), from_residuals([1, 2])
        ).data["running"]["data"],
        [1, 0.5, 0, 0],
    ),
    Case(
        "enough exceedances. Lower them",
        lambda: plotting.ThresholdStabilityDisplay.from_estimator(
            sw.WindowGPDTail(), Y, thresholds=[9]
        ),
        lambda: (
            plotting.ThresholdStabilityDisplay.from_estimator(
                sw.WindowGPDTail(), Y, thresholds=[1]
            ).data["shape"]
            < 0
        ),
        True,
    ),
]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_gives_the_right_answer(case):
    follow(case)
