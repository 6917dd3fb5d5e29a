"""The remedies in the messages of families and larger models give the right answer."""

import numpy as np
import pytest
from scipy import stats

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import make_intercepted
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.intervals import (
    from_durations,
)
from tests.remedies.cases import (
    AHEAD,
    FLEET,
    LENGTHS,
    MEAN,
    SITES,
    Case,
    Y,
    cox,
    follow,
    near,
    weibull,
)

DRIVERS = Y.assign(subject=Y.window // 5)
STRETCH = np.linspace(-1, 1, 400)[:, None]
STRETCHED = STRETCH, LENGTHS * np.exp(STRETCH[:, 0])
LEFT = make_intercepted(Weibull(1.4, 2), 1000, random_state=0)
PLAIN = Exponential(2).rvs(400, 0)
FRAMED = from_durations(1 + (PLAIN > 1), event=PLAIN <= 1)  # One frame, or two and more.
SCALE = {"statistic": lambda fit: fit.params_["scale"]}

CASES = [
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


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.message)
def test_the_remedy_gives_the_right_answer(case):
    follow(case)
