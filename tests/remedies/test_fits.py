"""The remedies in the messages of fits give the right answer."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import (
    from_durations,
    from_residuals,
    from_spans,
    merge_gaps,
)
from tests.remedies.cases import (
    BANDS,
    BOTH,
    LENGTHS,
    MEAN,
    ROADS,
    SF2,
    Case,
    Y,
    at_two,
    exponential,
    follow,
    near,
    resampled,
    weibull,
)

CASES = [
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
        "Use WindowNPMLE",
        lambda: sw.GammaProcessHazard().fit(BANDS),
        lambda: sw.WindowNPMLE().fit(BANDS).distribution_.sf(1),
        Weibull(1.4, 2).sf(1),
    ),
    near(
        "Use WindowSpline or a family",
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


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_gives_the_right_answer(case):
    follow(case)
