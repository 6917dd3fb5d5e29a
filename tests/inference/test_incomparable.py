"""Whatever compares two fits refuses those that cannot be compared, and names the difference."""

import inspect

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import sklearn_window as sw
from sklearn_window.model_selection import compare_models
from tests.estimators import CLASSES, example, fitted
from tests.test_rearrangements import TIME_OPTIONS, minutes, renamed, shuffled

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")

TESTS = [
    found
    for module in (sw.inference, sw.gaptime)
    for name in module.__all__
    if inspect.isfunction(found := getattr(module, name))
    and "reduced" in inspect.signature(found).parameters
]
each_test = pytest.mark.parametrize("test", TESTS, ids=lambda test: test.__name__)
Y, FLEET, BIMODAL = (example(name)[1] for name in ("WindowWeibull", "GapTimeCox", "WindowMixture"))
weibull, lognormal = sw.WindowWeibull, sw.WindowLogNormal


def cox(**options):
    return sw.GapTimeCox("flat", n_bins=1, **options)


def with_likelihood(name):
    options = CLASSES[name]._get_param_names()
    return (
        "formula" in options
        and hasattr(CLASSES[name], "standard_errors_")
        and "smoothing" not in options
    )


@each_test
@pytest.mark.parametrize("name", list(filter(with_likelihood, CLASSES)))
def test_other_data_are_refused_but_the_same_in_another_order_are_not(test, name):
    (model, y), full = example(name), fitted(name)
    if (y.duration % 1 != 0).any() and not TIME_OPTIONS & model.get_params().keys():
        with pytest.raises(ValueError, match="another time unit"):
            test(full, clone(model).fit(minutes(y)))
    with pytest.raises(ValueError, match="differ in the rows fitted"):
        test(full, clone(model).fit(y[y.window > 3]))
    assert test(full, clone(model).fit(renamed(shuffled(y)))).df >= 1


# The full model, the reduced one, their table, the reduced one's if it differs, and the words.
PAIRS = [
    (weibull(), weibull(), Y, Y.assign(survey_weight=1 + Y.window % 2), "survey weights"),
    (weibull(), weibull(), Y, Y.assign(age=np.where(Y.start == 0, 1.0, 0.0)), "the ages"),
    (
        weibull(),
        weibull(),
        Y,
        Y.assign(duration_upper=np.where(Y.censoring == "nc", Y.duration + 1, np.nan)),
        "duration_upper",
    ),
    (weibull(), weibull(intervals="first"), Y, None, "rows fitted"),
    (weibull(), weibull(onset_trend="any"), Y, None, "given the ages"),
    (weibull(), weibull(onset_trend=0.2), Y, None, "fixed onset_trend"),
    (weibull(onset_trend="estimate"), weibull(), Y, None, "onset times.*wald_test"),
    (
        weibull(resolution=1),
        weibull(),
        Y[["censoring", "x"]].assign(duration=np.ceil(Y.duration)),
        None,
        "frames of 1",
    ),
    (sw.WindowGPDTail(1.0), sw.WindowGPDTail(0.9), BIMODAL, None, "thresholds"),
    (sw.WindowGPDTail(1.0), sw.WindowExponential(), BIMODAL, None, "thresholds"),
    (sw.WindowMixture([lognormal()] * 2), lognormal(), BIMODAL, None, "components.*compare_models"),
    (
        sw.WindowPhaseType(n_starts=1),
        sw.WindowExponential(),
        example("WindowPhaseType")[1],
        None,
        "phases",
    ),
    (sw.WindowSpline(), weibull(), Y, None, "knots"),
    (
        sw.WindowMixedEffects(),
        sw.WindowMixedEffects(),
        Y,
        Y.drop(columns="subject"),
        "random effect",
    ),
    (
        sw.WindowAlternating(),
        weibull(),
        (both := example("WindowAlternating")[1]),
        both.drop(columns="state"),
        "states",
    ),
    (sw.WindowCompetingRisks(), weibull(), example("WindowCompetingRisks")[1], None, "causes"),
    (cox(), weibull(), FLEET, None, "likelihoods"),
    (cox(strata="site"), cox(), FLEET.assign(site=FLEET.window % 2), None, "strata"),
    (
        cox(strata="a"),
        cox(strata="b"),
        FLEET.assign(a=FLEET.window % 2, b=FLEET.window < 20),
        None,
        "strata",
    ),
    (cox(ties="breslow"), cox(), FLEET, None, "ties"),
    (cox(frailty="gamma"), cox(frailty="gamma", frailty_by="subject"), FLEET, None, "frailty_by"),
]


@each_test
@pytest.mark.parametrize(
    ("full", "reduced", "y", "other", "words"), PAIRS, ids=[p[-1] for p in PAIRS]
)
def test_fits_of_another_kind_are_refused(test, full, reduced, y, other, words):
    full = make_pipeline(clone(full)).fit(y[["x"]], y)
    with pytest.raises(ValueError, match=words):
        test(full, clone(reduced).fit(y if other is None else other))


@pytest.mark.parametrize(
    "other",
    [
        weibull(onset_trend="any"),
        sw.WindowMixedEffects(weibull(onset_trend="any")),
        weibull(resolution=1),
        cox(),
        sw.WindowCompetingRisks(),
    ],
    ids=repr,
)
def test_scores_of_another_kind_are_not_ranked(other):
    with pytest.raises(ValueError, match=r"not comparable: 'a' scores .*; 'b' scores"):
        compare_models({"a": weibull(), "b": other}, Y)
