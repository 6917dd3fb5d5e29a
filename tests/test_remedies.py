"""Each case draws one of our messages, then does what it says and gets the right answer."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import baselines, inference, metrics, plotting
from sklearn_window.datasets import make_fleet, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Poisson, Weibull
from sklearn_window.intervals import (
    cut_windows,
    from_durations,
    from_events,
    from_residuals,
    from_signal,
    from_spans,
    from_start_stop,
    from_transitions,
    merge_gaps,
)
from sklearn_window.model_selection import LeaveTwoOut, WindowKFold, compare_models

Y = make_windows(Weibull(1.4, 2), Exponential(2), n_windows=150, length=5, random_state=0)
BOTH = make_windows(Weibull(1.4), Exponential(2), n_windows=100, both_states=True, random_state=0)
FLEET = make_fleet(60, gap_effect=None, rate=0.005, season=0, random_state=0)
LENGTHS = Weibull(1.4, 2).rvs(400, 0)
BANDS = from_durations(np.floor(LENGTHS), duration_upper=np.floor(LENGTHS) + 1)
MEAN, SF2 = Weibull(1.4, 2).mean(), np.exp(-1)
ROADS = pd.DataFrame({"road": pd.Categorical(list("bbcc"), list("abc"))})
LOG = {"window": "A", "window_start": 0, "window_stop": 10}
MONTHS = {"window": "A", "window_start": "2020-01-01", "window_stop": "2020-06-01", "unit": "D"}
DAYS = pd.to_datetime(["2020-01-01", "2020-01-03"])
FIRSTS = from_events([2, 5, 7], window=list("ABC"), window_start=0, window_stop=10)
SITES = FLEET.assign(site=FLEET.window % 2)
AHEAD = {"age": 5, "horizon": 100}
exponential, weibull, cox = sw.WindowExponential, sw.WindowWeibull, sw.GapTimeCox


class Case(NamedTuple):
    message: str
    wrong: object
    right: object
    expected: object
    tolerance: float = 1e-6


def near(*parts):
    """For an answer that is known only up to the noise of the sample."""
    return Case(*parts, 0.2)


def resampled(model, *data, **options):
    found = inference.bootstrap(model, *data, n_resamples=10, random_state=0, **options)
    return found.replicates.mean().iloc[-1]


def at_two(model, *data):
    return model.fit(*data).distribution_.sf(2)


def chance(fit, **options):
    return fit.predict_failure_probability(**(AHEAD | options))


def weighted_mean(fit, X, y=None, sample_weight=None):
    return np.average(X, weights=sample_weight)


RECORDS = [
    Case(
        "Subtract the start",
        lambda: from_durations(DAYS[1:], unit="D"),
        lambda: from_durations(DAYS[1:] - DAYS[:1], unit="D").duration,
        2,
    ),
    Case(
        "seconds since 1970",
        lambda: from_spans([1.6e9], [1.6e9 + 86400], window_stop=2e9, unit="D"),
        lambda: np.diff(
            sw.intervals.to_numbers(pd.to_datetime([1.6e9, 1.6e9 + 86400], unit="s"), "D")
        ),
        1,
    ),
    Case(
        r"call \.collect",
        lambda: exponential().fit(pl.LazyFrame({"duration": [1, 3]})),
        lambda: exponential().fit(pl.LazyFrame({"duration": [1, 3]}).collect()).scale_,
        2,
    ),
    Case(
        "either censoring or event",
        lambda: from_durations([1, 3], ["nc", "rc"], event=[1, 0]),
        lambda: exponential().fit(from_durations([1, 3], event=[1, 0])).scale_,
        4,
    ),
    Case(
        "Give the window's end",
        lambda: from_events([4], resume=[np.nan], **LOG),
        lambda: from_events([4], resume=[10], **LOG).duration,
        [4],
    ),
    Case(
        r"12 \* year \+ month",
        lambda: from_events(["2020-03-01"], period=30, **MONTHS),
        lambda: from_events([3], window="A", window_start=1, window_stop=6, period=1).duration,
        [3, 4],
    ),
    Case(
        "no known unit",
        lambda: from_events([4], resets={"B": 2}, **LOG),
        lambda: (
            from_events(
                [4], resets={"B": 2}, **LOG | {"window_stop": dict.fromkeys("AB", 10)}
            ).duration
        ),
        [4, 6, 2, 8],
    ),
    Case(
        "without events, such as 'B'",
        lambda: from_events([4], subject={"A": 1, "B": 2}, **LOG),
        lambda: (
            from_events(
                [4], subject={"A": 1, "B": 2}, **LOG | {"window_stop": dict.fromkeys("AB", 10)}
            ).duration
        ),
        [4, 6, 10],
    ),
    Case(
        "put an event at every window's edge",
        lambda: from_events([4], **LOG | {"window_start": "first"}),
        lambda: from_events([4], **LOG).duration,
        [4, 6],
    ),
    Case(
        "window= is needed",
        lambda: from_spans([1], [9], window_stop={"A": 6}),
        lambda: from_spans([1], [9], window_stop={"A": 6}, window="A").duration,
        5,
    ),
    Case(
        "by row or by window id",
        lambda: from_spans([1, 1], [9, 9], window=[1, 0], window_stop=pd.Series([4, 6])),
        lambda: (
            from_spans(
                [1, 1], [9, 9], window=[1, 0], window_stop=pd.Series([4, 6]).to_dict()
            ).duration
        ),
        [5, 3],
    ),
    Case(
        "Give window_stop as a time",
        lambda: from_spans([1], [np.inf], window_stop="last"),
        lambda: from_spans([1], [np.inf], window_stop=6).duration,
        5,
    ),
    Case(
        "matches no state",
        lambda: from_transitions([0, 4], ["a", "NA"], window_stop=9, unknown="na"),
        lambda: from_transitions([0, 4], ["a", "NA"], window_stop=9, unknown="NA").duration,
        [4],
    ),
    Case(
        "give a label and pass unknown",
        lambda: from_transitions([0, 4], ["a", None], window_stop=9),
        lambda: from_transitions([0, 4], ["a", "?"], window_stop=9, unknown="?").censoring == "dc",
        [True],
    ),
    Case(
        "Pass the column itself",
        lambda: from_signal(np.ones((3, 1)), period=1, state=1),
        lambda: from_signal(np.ones((3, 1))[:, 0], period=1, state=1).duration,
        [3],
    ),
    Case(
        r"values\.to_numpy",
        lambda: from_signal(pd.Series(1, DAYS.repeat(2)), period=1, state=1),
        lambda: from_signal(pd.Series(1, DAYS.repeat(2)).to_numpy(), period=1, state=1).duration,
        [4],
    ),
    Case(
        "tell recordings apart",
        lambda: from_signal([1] * 4, time=[0, 1, 0, 1], period=1, state=1),
        lambda: (
            from_signal([1] * 4, time=[0, 1, 0, 1], window=list("aabb"), period=1, state=1).duration
        ),
        [2, 2],
    ),
    Case(
        "Select one state first",
        lambda: merge_gaps(from_transitions([0, 4, 5], list("aba"), window_stop=9), 1),
        lambda: (
            merge_gaps(
                from_transitions([0, 4, 5], list("aba"), window_stop=9).query("state == 'a'"), 1
            ).duration
        ),
        [9],
    ),
    Case(
        "whole number of periods",
        lambda: cut_windows(from_signal([1] * 9, period=2, state=1), 5, period=2),
        lambda: cut_windows(from_signal([1] * 9, period=2, state=1), 6, period=2).duration,
        6,
    ),
]

FITS = [
    Case(
        "remove_unused_categories",
        lambda: exponential().fit(ROADS, [1, 3, 5, 7]),
        lambda: (
            exponential()
            .fit(ROADS.apply(lambda c: c.cat.remove_unused_categories()), [1, 3, 5, 7])
            .coef_
        ),
        np.log(3),
    ),
    Case(
        "select the covariates",
        lambda: exponential().fit(*[from_durations([1, 3]).assign(x=[0, 1])] * 2),
        lambda: exponential().fit(pd.DataFrame({"x": [0, 1]}), from_durations([1, 3])).coef_,
        np.log(3),
    ),
    near(
        "Use bands or resolution",
        lambda: weibull(resolution=1).fit(BANDS[BANDS.duration > 0]),
        lambda: weibull().fit(BANDS).params_,
        [1.4, 2],
    ),
    near(
        "another family|fewer parameters",
        lambda: weibull().fit(
            from_durations([0, 2], duration_upper=[2, np.inf]), sample_weight=[63, 37]
        ),
        lambda: (
            exponential()
            .fit(from_durations([0, 2], duration_upper=[2, np.inf]), sample_weight=[63, 37])
            .scale_
        ),
        2,
    ),
    near(
        "For others use WindowNPMLE",
        lambda: sw.WindowGPDTail(2).fit(BANDS),
        lambda: at_two(sw.WindowNPMLE(), BANDS),
        SF2,
    ),
    near(
        "Use WindowNPMLE",
        lambda: sw.GammaProcessHazard().fit(BANDS),
        lambda: sw.WindowNPMLE().fit(BANDS).distribution_.sf(1),
        Weibull(1.4, 2).sf(1),
    ),
    near(
        "covariates='split', or a family",
        lambda: sw.WindowGPDTail(2, covariates="scale").fit(np.arange(400)[:, None] % 2, BANDS),
        lambda: at_two(weibull(), np.arange(400)[:, None] % 2, BANDS),
        SF2,
    ),
    near(
        "Use a parametric family",
        lambda: sw.WindowGPDTail(0.1).fit(
            from_durations(np.append(0.01, LENGTHS), age=[0] + [0.02] * 400)
        ),
        lambda: at_two(weibull(), from_durations(np.append(0.01, LENGTHS), age=[0] + [0.02] * 400)),
        SF2,
    ),
    near(
        "limit of measurement in duration_upper",
        lambda: sw.DenbyVardi().fit(np.append(0, Weibull(1.4, 2).residual_rvs(2000, 0))),
        lambda: (
            sw.DenbyVardi()
            .fit(
                from_residuals(
                    np.append(0, Weibull(1.4, 2).residual_rvs(2000, 0)),
                    duration_upper=[0.01] + [None] * 2000,
                )
            )
            .predict()
        ),
        MEAN,
    ),
    Case(
        "direction='forward'",
        lambda: sw.WindowKaplanMeier("both").fit(from_durations([2, 2], age=[0, 1])),
        lambda: at_two(sw.WindowKaplanMeier("forward"), from_durations([2, 2], age=[0, 1])),
        0.5,
    ),
    near(
        "Use more bins",
        lambda: sw.GammaProcessHazard(n_bins=1).fit(LENGTHS),
        lambda: at_two(sw.GammaProcessHazard(n_bins=5), LENGTHS),
        SF2,
    ),
    near(
        r"merge_gaps\(y, 0\)",
        lambda: sw.WindowAlternating().fit(
            BOTH.assign(state=BOTH.state.mask(BOTH.index == 7, 1 - BOTH.state))
        ),
        lambda: (
            sw.WindowAlternating()
            .fit(merge_gaps(BOTH.assign(state=BOTH.state.mask(BOTH.index == 7, 1 - BOTH.state)), 0))
            .shares_[0]
        ),
        0.911 / 2.911,
    ),
    near(
        "fill_state=",
        lambda: sw.WindowAlternating().fit(Y),
        lambda: (
            sw.WindowAlternating()
            .fit(
                from_spans(
                    Y.start,
                    Y.stop,
                    window=Y.window,
                    state=0,
                    fill_state=1,
                    window_stop=dict.fromkeys(range(150), 5),
                )
            )
            .predict()
        ),
        MEAN,
    ),
    near(
        "not a single family",
        lambda: sw.WaitingTimeMixture(stats.expon, 30).fit(LENGTHS),
        lambda: (
            sw.WaitingTimeMixture(sw.WindowFamily(stats.expon), 30)
            .fit(np.append(Exponential(2).rvs(400, 0), np.linspace(0.1, 29.9, 100)))
            .params_
        ),
        [2, 0.8],
    ),
    near(
        "no delta-method standard errors",
        lambda: inference.survival_band(sw.WindowNPMLE().fit(Y), times=2),
        lambda: resampled(sw.WindowNPMLE(), Y, statistic=lambda fit: fit.distribution_.sf(2)),
        SF2,
    ),
]

FLEETS = [
    Case(
        "starts_at_event=True",
        lambda: cox(bin_edges=[3]).fit(FIRSTS),
        lambda: cox(n_bins=1).fit(FIRSTS).cumulative_baseline_,
        [1 / 3, 2 / 3, 1],
    ),
    near(
        "ties='breslow'",
        lambda: cox(n_bins=1).fit(FLEET, sample_weight=10**6),
        lambda: (
            cox(n_bins=1, ties="breslow")
            .fit(FLEET, sample_weight=10**6)
            .predict_cumulative_baseline([900])
        ),
        4.5,
    ),
    near(
        r"Use GapTimeCox\(n_bins=1\)",
        lambda: baselines.LifelinesTimeVaryingCox().fit(FLEET, sample_weight=10**5),
        lambda: cox(n_bins=1).fit(FLEET, sample_weight=10**3).predict_cumulative_baseline([900]),
        4.5,
    ),
    near(
        "Give each window one weight",
        lambda: cox(n_bins=1, frailty=0.1).fit(FLEET.assign(survey_weight=1 + FLEET.index % 2)),
        lambda: (
            cox(n_bins=1, frailty=0.1)
            .fit(FLEET.assign(survey_weight=1 + FLEET.window % 2))
            .predict_cumulative_baseline([900])
        ),
        4.5,
    ),
    near(
        "unknown_age='separate'",
        lambda: chance(cox(n_bins=2).fit(FLEET), age=np.nan, baseline=0.005),
        lambda: chance(
            cox(n_bins=2, unknown_age="separate").fit(FLEET), age=np.nan, baseline=0.005
        ),
        1 - np.exp(-0.5),
    ),
    Case(
        "lacks the stratum 1",
        lambda: chance(cox(n_bins=1, strata="site").fit(SITES), stratum=[0, 1], baseline={0: 0.01}),
        lambda: chance(
            cox(n_bins=1, strata="site").fit(SITES), stratum=[0, 1], baseline={0: 0.01, 1: 0.02}
        ),
        1 - np.exp([-1, -2]),
    ),
    Case(
        "Give one rate, or a Series",
        lambda: chance(cox(n_bins=1).fit(FLEET), baseline={0: 0.01, 50: 0.03}),
        lambda: chance(cox(n_bins=1).fit(FLEET), baseline=pd.Series({0: 0.01, 50: 0.03})),
        1 - np.exp(-2),
    ),
    near(
        "method='breslow'",
        lambda: (
            cox(n_bins=1).fit(FLEET).predict_baseline([400], method="inverse_risk", confidence=0.9)
        ),
        lambda: cox(n_bins=1).fit(FLEET).predict_baseline([400], confidence=0.9).estimate,
        0.005,
    ),
    Case(
        "Use 0 to 915",
        lambda: cox(n_bins=1).fit(FLEET).rank_units(FLEET, time=1000),
        lambda: len(cox(n_bins=1).fit(FLEET).rank_units(FLEET, time=915)),
        60,
    ),
    Case(
        "Use GapEffectDisplay",
        lambda: plotting.FitDisplay.from_estimator(cox(n_bins=1).fit(FLEET), FLEET),
        lambda: plotting.GapEffectDisplay.from_estimator(cox(n_bins=1).fit(FLEET)).data.estimate,
        1,
    ),
    Case(
        "Correct or drop the row",
        lambda: from_start_stop([0, 4], [4, 4], [1, 0], window=0),
        lambda: from_start_stop([0], [4], [1], window=0).duration,
        4,
    ),
]

TOOLS = [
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
        lambda: compare_models(
            {0: exponential()}, Y.assign(window=0)[["duration", "censoring", "window"]]
        ),
        lambda: (
            compare_models(
                {0: exponential()},
                cut_windows(
                    make_windows(Exponential(), n_windows=1, length=2000, random_state=0),
                    10,
                    random_state=0,
                ),
            ).score
        ),
        -10,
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
            (weibull(), BANDS, 0.685),
            (
                sw.WindowKaplanMeier(),
                Y.assign(censoring=Y.censoring.mask(Y.duration > 4, "rc")),
                0.685,
            ),
            (sw.WindowAlternating(), BOTH, SF2),
            (
                sw.CoxVardi(np.sqrt),
                make_intercepted(Weibull(5, 1), 400, observe="both", random_state=0),
                0.41,
            ),
        ]
    ),
    *(
        Case(
            "exact times. Use score",
            lambda metric=metric: metric(weibull().fit(BANDS), BANDS),
            lambda: weibull().fit(BANDS).score(BANDS) > exponential().fit(BANDS).score(BANDS),
            True,
        )
        for metric in (metrics.concordance_index, metrics.make_brier_scorer(1))
    ),
    Case(
        "a level at a band's edge",
        lambda: metrics.make_tail_scorer(0.5)(exponential().fit([1, 1]), BANDS),
        lambda: metrics.make_tail_scorer(1)(
            exponential().fit([1, 1]), from_durations(1, duration_upper=2)
        ),
        np.log(1 - np.exp(-1)),
    ),
    Case(
        "Select those of age 0",
        lambda: metrics.concordance_index(
            exponential().fit([1, 1]), from_durations([1, 2, 3], age=[0, 0, 1])
        ),
        lambda: metrics.concordance_index(exponential().fit([1, 1]), from_durations([1, 2], age=0)),
        0.5,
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

DRIVERS = Y.assign(subject=Y.window // 5)
STRETCH = np.linspace(-1, 1, 400)[:, None]
STRETCHED = STRETCH, LENGTHS * np.exp(STRETCH[:, 0])
SCALED = partial(sw.WindowGPDTail, threshold_quantile=0.5, covariates="scale")
LEFT = make_intercepted(Weibull(1.4, 2), 1000, random_state=0)
PLAIN = Exponential(2).rvs(400, 0)
FRAMED = from_durations(1 + (PLAIN > 1), event=PLAIN <= 1)  # One frame, or two and more.
SCALE = {"statistic": lambda fit: fit.params_["scale"]}

LAWS = [
    near(
        "not WindowMixedEffects. Use bootstrap",
        lambda: inference.profile_interval(sw.WindowMixedEffects(), DRIVERS, parameter="scale"),
        lambda: resampled(sw.WindowMixedEffects(), DRIVERS, **SCALE),
        2,
    ),
    near(
        "Use quantile_band, which follows",
        lambda: inference.profile_interval(SCALED(), *STRETCHED, quantile=0.9, at=[[0]]),
        lambda: inference.quantile_band(SCALED().fit(*STRETCHED), [[0]], q=[0.9]),
        Weibull(1.4, 2).ppf(0.9),
    ),
    Case(
        "test a family on the rows of one state",
        lambda: inference.stationarity_test(sw.WindowAlternating(), BOTH),
        lambda: inference.stationarity_test(weibull(), BOTH.query("state == 1")).pvalue > 0.05,
        True,
    ),
    near(
        "cannot simulate from WindowMixedEffects",
        lambda: resampled(sw.WindowMixedEffects(), DRIVERS, kind="parametric"),
        lambda: resampled(sw.WindowMixedEffects(), DRIVERS, kind="block", **SCALE),
        2,
    ),
    near(
        "Use DenbyVardi",
        lambda: sw.WindowNPMLE().fit(LEFT),
        lambda: sw.DenbyVardi().fit(LEFT).predict(),
        MEAN,
    ),
    Case(
        "Lower n_phases",
        lambda: sw.WindowPhaseType(3, resolution=1).fit(FRAMED),
        lambda: sw.WindowPhaseType(1, resolution=1).fit(FRAMED).predict(),
        -1 / np.log(np.mean(PLAIN > 1)),
    ),
    near(
        "Drop one of them",
        lambda: weibull().fit(STRETCH * [1, 2], STRETCHED[1]),
        lambda: weibull().fit(*STRETCHED).coef_,
        1,
    ),
    near(
        "Drop it; the model has its own intercept",
        lambda: weibull().fit(STRETCH ** [1, 0], STRETCHED[1]),
        lambda: weibull().fit(*STRETCHED).scale_,
        2,
    ),
    near(
        "leave subject out",
        lambda: sw.WindowMixedEffects().fit(DRIVERS).predict_distribution(subject="new"),
        lambda: sw.WindowMixedEffects().fit(DRIVERS).predict_distribution().mean(),
        MEAN,
    ),
    near(
        "Use bootstrap with the contrast",
        lambda: inference.wald_test(sw.WindowKaplanMeier().fit(LENGTHS), "median"),
        lambda: inference.bootstrap(
            sw.WindowKaplanMeier(),
            LENGTHS,
            statistic=lambda fit: np.diff(fit.predict_quantile(q=[0.25, 0.75])).item(),
            n_resamples=3,
            random_state=0,
        ).replicates.mean(),
        np.diff(np.quantile(LENGTHS, [0.25, 0.75])).item(),
    ),
    near(
        "Use its own predict methods",
        lambda: inference.survival_band(cox(n_bins=3).fit(FLEET), times=[1]),
        lambda: cox(n_bins=3).fit(FLEET).predict_gap_effect(100),
        1,
    ),
    near(
        "Give it a rate",
        lambda: (
            cox(n_bins=1, strata="site")
            .fit(SITES)
            .predict_failure_probability(stratum=1, baseline={0: 0.005}, **AHEAD)
        ),
        lambda: (
            cox(n_bins=1, strata="site")
            .fit(SITES)
            .predict_failure_probability(stratum=1, baseline={0: 0.005, 1: 0.005}, **AHEAD)
        ),
        1 - np.exp(-0.5),
    ),
    near(
        "without calling it",
        lambda: sw.WindowFamily(stats.weibull_min(1.4)).fit(Y),
        lambda: sw.WindowFamily(stats.weibull_min).fit(Y).predict(),
        MEAN,
    ),
    near(
        "leaves shape_features nothing",
        lambda: sw.WindowGPDTail(0.1, shape=0, shape_features=[0]).fit(STRETCH, PLAIN),
        lambda: sw.WindowGPDTail(0.1, shape=0).fit(STRETCH, PLAIN).predict([[0]]),
        2,
    ),
]


@pytest.mark.parametrize(
    "case", RECORDS + FITS + FLEETS + TOOLS + LAWS, ids=lambda case: case.message
)
def test_the_remedy_gives_the_right_answer(case):
    with pytest.raises((ValueError, sw.DoubtfulFitWarning), match=case.message):
        case.wrong()  # Warnings are errors here.
    assert_allclose(np.ravel(case.right()).astype(float), case.expected, rtol=case.tolerance)
