"""Every failed check and warning in the benchmarks' designs is followed, word for word.

Each remedy that a message names must run and change the fit. The first one must also bring the
survival no further from the truth.
"""

import re
import runpy
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window._helpers.lattice import find_heaps
from sklearn_window.intervals import from_durations, from_events, from_residuals, widen_heaps

BENCHMARKS = Path(__file__).parents[2] / "examples" / "benchmarks"
make, real = (
    SimpleNamespace(**runpy.run_path(str(BENCHMARKS / name)))
    for name in ("coverage.py", "records.py")
)
spline, weibull, UNIT = sw.WindowSpline, sw.WindowWeibull, make.UNIT


def with_option(model, **options):
    """The message says "the family" where the option belongs to that."""
    prefix = "" if set(options) <= set(model.get_params()) else "family__"
    return clone(model).set_params(**{prefix + name: value for name, value in options.items()})


def other_estimator(name, model):
    options = getattr(sw, name)().get_params()
    return getattr(sw, name)(**{k: v for k, v in model.get_params().items() if k in options})


def banded(model, y):
    y = y.assign(x=pd.qcut(y.x, 3, labels=False))
    return with_option(model, formula=None).set_params(strata="x"), y


REMEDIES = {
    r"onset_trend='(any|estimate)'": lambda m, y, value: (with_option(m, onset_trend=value), y),
    r"intervals='first'": lambda m, y: (with_option(m, intervals="first"), y),
    r"pass resolution=([\d.]+)\.": lambda m, y, step: (with_option(m, resolution=float(step)), y),
    r"strata='(\w+)'": lambda m, y, x: (with_option(with_option(m, formula=None), strata=x), y),
    r"name it in (\w+)": lambda m, y, option: (with_option(m, **{option: ["x"]}), y),
    r"covariates='(\w+)'": lambda m, y, value: (with_option(m, covariates=value), y),
    r"such as (bs\(\w+, df=4\))": lambda m, y, term: (with_option(m, formula=term), y),
    r"with pandas.qcut": banded,
    r"widen_heaps\(y, \[?([\d., ]+)\]?\)": lambda m, y, steps: (
        m,
        widen_heaps(y, [float(step) for step in steps.split(",")]),
    ),
    r"Use family=WindowSpline": lambda m, y: (clone(m).set_params(family=spline()), y),
    r"Use (Window\w+|DenbyVardi)": lambda m, y, name: (other_estimator(name, m), y),
    r"fit only the started rows": lambda m, y: (m, y[y.censoring.isin(["nc", "rc"])]),
}


def remedies(text, model, y):
    """The new estimators and tables, in the order of the text."""
    found = [(m, act) for words, act in REMEDIES.items() for m in re.finditer(words, text)]
    return [act(model, y, *m.groups()) for m, act in sorted(found, key=lambda e: e[0].start())]


def fitted(model, y):
    """The fit, its warnings, and the advice of the checks that are not put down to others."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sw.DoubtfulFitWarning)
        fit = clone(model).fit(y)
    advice = [text for text in fit.checks_.advice if text and "only be a result" not in text]
    return fit, [str(each.message) for each in caught] + advice


def survival(fit, y, times):
    rows = y[::7] if "x" in y else None
    return fit.predict_survival_function(rows, times)


def heaped_years(rng):
    years = real.residual_lives(rng, 1000, 4)
    return from_residuals(np.where(rng.uniform(size=1000) < 0.5, np.rint(years), years))


def by_covariate(rng, shape, log_scale):
    x = rng.uniform(-1, 1, 1500)
    return from_durations(rng.weibull(shape(x)) * np.exp(log_scale(x))).assign(x=x)


def weibulls(shape, log_scale=np.zeros_like):
    return lambda y, t: np.exp(
        -((t / np.exp(log_scale(y[["x"]].values))) ** shape(y[["x"]].values))
    )


def with_causes(rng):
    y = make.grouped(rng, make.WEIBULL, stats.weibull_min(0.7))
    return y.assign(cause=np.where(y.censoring.isin(["nc", "lc"]), y.index % 2, np.nan))


def without_dc(rng):
    return make.clips(rng, 1000, 1.5, 1.0, dist=UNIT).query("censoring != 'dc'")


def spiked(rng):
    return real.in_sequence(real.spike(rng, 20_000), 60)(rng, 600)


def timed_out(y, t):
    return 0.3 * (t < 30) + 0.7 * np.exp(-t / 30)


FISK, MONTHS = stats.fisk(2.5, scale=0.76), stats.weibull_min(1.5, scale=30)
TWO_SHAPES = weibulls(lambda x: np.where(x, 0.7, 1.4))
fisk_clips = partial(make.clips, count=500, length=3.0, pause=1.0, dist=FISK)
two_groups = partial(make.grouped, first=make.WEIBULL, second=stats.weibull_min(0.7))
growing = partial(make.ward, count=4000, trend=1.5, since=8)
SHORT, LONG = [0.3, 0.7, 1.5], [8.5, 25.5, 35.5]

# The design, the estimator, the truth, where it is judged, and words that the advice has.
DESIGNS = {
    "a wrong family": (fisk_clips, weibull(), FISK, SHORT, "WindowSpline"),
    "growth": (growing, spline(), UNIT, SHORT, "'estimate'"),
    "growth, a wrong trend": (growing, weibull(onset_trend=-0.3), UNIT, SHORT, "'estimate'"),
    "growth, with ages": (partial(growing, ages=True), spline(), UNIT, SHORT, "'any'"),
    "growth, the NPMLE": (growing, sw.WindowNPMLE(), UNIT, [0.4, 0.8], "WindowKaplanMeier"),
    "growth, a tail": (partial(growing, length=2), sw.WindowGPDTail(0.5), UNIT, SHORT, "'any'"),
    "seasons": (
        partial(make.ward, count=3000, length=3, trend=lambda t: 1.2 + np.cos(2 * np.pi * t / 3)),
        spline(),
        UNIT,
        SHORT,
        "'any'",
    ),
    "first intervals": (
        lambda rng: make.clips(rng, 800, 6.0, 1.0, dist=UNIT).groupby("window").head(1),
        weibull(),
        UNIT,
        SHORT,
        "intervals='first'",
    ),
    "no dc rows": (without_dc, spline(), UNIT, [0.3, 0.7, 1.2], "started rows"),
    "a late treatment": (make.treated, weibull(formula="x"), UNIT, SHORT, "'any'"),
    "two shapes": (two_groups, spline(formula="x"), TWO_SHAPES, SHORT, "strata='x'"),
    "two shapes, hazards": (two_groups, spline("hazard", formula="x"), TWO_SHAPES, SHORT, "strata"),
    "two shapes, causes": (
        with_causes,
        sw.WindowCompetingRisks(weibull(), formula="x"),
        TWO_SHAPES,
        SHORT,
        "strata='x' in the family",
    ),
    "a shape that changes smoothly": (
        partial(by_covariate, shape=lambda x: np.exp(x / 2), log_scale=np.zeros_like),
        weibull(formula="x"),
        weibulls(lambda x: np.exp(x / 2)),
        SHORT,
        "shape_features",
    ),
    "a curved effect": (
        partial(by_covariate, shape=np.ones_like, log_scale=np.square),
        spline(formula="x"),
        weibulls(np.ones_like, np.square),
        SHORT,
        "bs(x, df=4)",
    ),
    "a spike": (
        lambda rng: from_durations(real.spike(rng, 600)),
        spline(),
        timed_out,
        LONG,
        "NPMLE",
    ),
    "a spike in windows": (spiked, spline(), timed_out, LONG, "exactly 30"),
    "a spike by date": (
        lambda rng: from_durations(np.ceil(real.spike(rng, 600))),
        spline(resolution=1),
        timed_out,
        [8, 25, 35],
        "exactly 30",
    ),
    "heaped months": (
        partial(real.current_durations, to_zero=True),
        spline(),
        MONTHS,
        LONG,
        "widen_heaps(y, [1, 6, 12])",
    ),
    "heaped years": (heaped_years, spline(), stats.weibull_min(1.5, scale=4), [2, 4], "(y, [1])"),
    "frames": (
        partial(make.filmed, period=0.5, pause=20.0, count=3000),
        weibull(),
        make.WEIBULL,
        SHORT,
        "resolution=0.5",
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_advice_leads_nearer_to_the_truth(name):
    design, model, truth, times, words = DESIGNS[name]
    y, times = design(np.random.default_rng(3)), np.array(times)
    fit, messages = fitted(model, y)
    assert words in messages[0]
    before, true = (
        survival(fit, y, times),
        truth(y[::7], times) if "sf" not in dir(truth) else truth.sf(times),
    )
    for text in messages:
        for place, (other, table) in enumerate(remedies(text, model, y)):
            new, left = fitted(other, table)
            after = survival(new, table, times)
            is_declaration = getattr(other, "intervals", "") == "first"  # It only ends the warning.
            assert np.isfinite(after).all(), other
            assert not (left if is_declaration else np.allclose(after, before, 1e-6, 0)), other
            if not place and text == messages[0]:
                assert np.abs(after - true).mean() <= np.abs(before - true).mean(), other
    assert remedies(messages[0], model, y)


@pytest.mark.parametrize(
    ("design", "model", "check"),
    [
        (
            lambda rng: real.one_log(rng, rng.exponential(np.geomspace(1, 6, 600))),
            spline(),
            "drift",
        ),
        (partial(make.around_events, count=400), spline(), "onsets"),
    ],
)
def test_where_there_is_no_remedy_the_advice_says_so(design, model, check):
    advice = fitted(model, design(np.random.default_rng(3)))[0].checks_.advice[check]
    assert "no option" in advice.lower()


def test_advice_names_no_option_that_is_set_or_that_the_rows_rule_out():
    rng = np.random.default_rng(3)
    y = make.grouped(rng, stats.fisk(4), stats.weibull_min(0.7), 1500)
    text = fitted(weibull(formula="x", shape_features=["x"]), y)[0].checks_.advice["covariates"]
    assert "strata='x'" in text and "shape_features" not in text
    for text in fitted(spline(), real.current_durations(rng))[1]:
        assert "widen_heaps" in text and "onset_trend" not in text and "tarted" not in text
    for trend in 0.7, lambda t: 1.2 + np.cos(2 * np.pi * t / 3):
        y = make.ward(rng, 3000, 3, trend)
        for table in y, y.drop(columns="window"):
            text = fitted(spline(), table)[0].checks_.advice["onsets"]
            assert "'any'" in text and "'first'" not in text
    assert "'estimate'" not in fitted(weibull(onset_trend="estimate"), y)[0].checks_.advice.sum()


@pytest.mark.parametrize("model", [spline(formula="new"), weibull(), sw.WindowGPDTail(0.1)])
def test_results_warn_when_most_rows_are_left_out(model):
    """Most units have no event in view, and those that have one are the frail ones."""
    rng = np.random.default_rng(0)
    new = np.arange(6000) % 2
    unit = np.arange(6000).repeat(rng.poisson(rng.gamma(0.1, 10, 6000) * np.where(new, 0.03, 0.6)))
    stops = dict.fromkeys(range(6000), 1)
    y = from_events(rng.uniform(size=len(unit)), window=unit, window_start=0, window_stop=stops)
    y = y.assign(new=new[y.window])
    fit = clone(model).set_params(onset_trend="any").fit(y)
    for result in (
        fit.summary,
        partial(sw.report, fit),
        partial(inference.quantile_band, fit, y[:1], q=0.1),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result()
        assert f"left out 6,000 of {len(y):,} rows" in " ".join(str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("steps", "expected"),
    [([1], []), ([1, 5, 10], [1, 5, 10]), ([1, 7, 30], [1, 7, 30]), ([0.5, 6], [0.5, 6])],
)
def test_heaps_are_found_at_their_steps(steps, expected):
    rng = np.random.default_rng(0)
    step = rng.choice(steps, 3000)
    lengths = step * np.rint(40 * rng.weibull(1.3, 3000) / step)
    assert find_heaps(lengths, np.ones(3000)) == expected
    assert not find_heaps(np.ceil(rng.gamma(12, 0.25, 3000)), np.ones(3000))  # A peak is no heap.
