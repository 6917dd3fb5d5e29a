"""The remedies in the messages of gap-time models give the right answer."""

import numpy as np
import pandas as pd
import pytest

from sklearn_window import baselines, plotting
from sklearn_window.intervals import (
    from_start_stop,
)
from tests.remedies.cases import FIRSTS, FLEET, SITES, Case, chance, cox, follow, near

RATES = pd.Series({0: 0.001, 1: 0.01})
QUIET = from_start_stop(0, [10], [0], window=0, starts_at_event=False)
CASES = [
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
        r"baseline.to_dict\(\)",
        lambda: chance(cox(n_bins=1, strata="site").fit(SITES), stratum=[0, 1], baseline=RATES),
        lambda: chance(
            cox(n_bins=1, strata="site").fit(SITES), stratum=[0, 1], baseline=RATES.to_dict()
        ),
        1 - np.exp([-0.1, -1]),
    ),
    near(
        "its bin is unknown.*unknown_age='separate'",
        lambda: cox(n_bins=2).fit(FLEET).forecast(QUIET, horizon=100, baseline=0.005),
        lambda: (
            cox(n_bins=2, unknown_age="separate")
            .fit(FLEET)
            .forecast(QUIET, horizon=100, baseline=0.005)
            .expected
        ),
        0.5,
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


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_gives_the_right_answer(case):
    follow(case)
