"""How often the tests reject a true hypothesis at the level of 5%.

    python examples/benchmarks/levels.py [--quick] [--samples N] [section ...]

Subjects' log scales have a standard deviation of 0.4 unless a design says otherwise, and no
covariate has an effect. "plain" is the rate without the adjustment for clusters.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.inference import likelihood_ratio_test, stationarity_test

WEIBULL = sw.WindowWeibull


def subjects(rng, count, sd=0.4, unequal=False, surveyed=False, marginal=False):
    """With `marginal`, rows depend on each other but are Weibull over all subjects."""
    sizes = rng.integers(10, 80, count) if unequal else np.full(count, 40)
    subject = np.repeat(np.arange(count), sizes)
    effect, noise = rng.normal(0, sd, count)[subject], rng.normal(size=len(subject))
    if marginal:
        duration = (-stats.norm.logsf(effect + np.sqrt(1 - sd**2) * noise)) ** (1 / 1.4)
    else:
        duration = np.exp(effect) * (-stats.norm.logsf(noise)) ** (1 / 1.4)
    columns = {
        "group": subject % 2,
        "rare": 1.0 * (subject < count / 4),
        "second": 1.0 * (subject % 3 == 1),
        "third": 1.0 * (subject % 3 == 2),
        "trait": rng.normal(size=count)[subject],
        "row": rng.normal(size=len(subject)),
    }
    if surveyed:
        columns["survey_weight"] = rng.uniform(1, 4, count)[subject]
    return pd.DataFrame({"duration": duration, "censoring": "nc", "subject": subject, **columns})


def covariates(names, count, model, rng, **design):
    y = subjects(rng, count, **design)
    return likelihood_ratio_test(model().fit(y[names], y), model().fit(y))


def families(full, reduced, power, count, rng):
    y = subjects(rng, count, marginal=True)
    y = y.assign(duration=y.duration**power)
    return likelihood_ratio_test(full().fit(y), reduced().fit(y))


def likelihood_ratio():
    for count in 8, 20:
        for label, names, design in [
            ("two equal groups", ["group"], {}),
            ("two equal groups, sd 0", ["group"], {"sd": 0}),
            ("two equal groups, sd 0.8", ["group"], {"sd": 0.8}),
            ("two groups, unequal subjects", ["group"], {"unequal": True}),
            ("two groups, survey weights", ["group"], {"surveyed": True}),
            ("a quarter of the subjects", ["rare"], {}),
            ("three groups", ["second", "third"], {}),
            ("a subject's normal covariate", ["trait"], {}),
            ("a row's covariate", ["row"], {}),
            ("one of each", ["trait", "row"], {}),
        ]:
            yield f"{count} subjects: {label}", partial(covariates, names, count, WEIBULL, **design)
        shape = partial(families, WEIBULL, sw.WindowExponential, 1.4, count)
        yield f"{count} subjects: Weibull against exponential", shape


def in_windows(names, count, model, rng, skewed=False, **options):
    """Censored and length-biased rows, with heavy-tailed effects and 3 or 12 windows a subject."""
    sizes = np.resize([3, 3, 12], count) if skewed else np.full(count, 6)
    subject = np.repeat(np.arange(count), sizes)
    scale = np.exp(0.3 * rng.standard_t(5, count))[subject]
    y = sw.datasets.make_windows(
        Weibull(1.4, scale), Exponential(), n_windows=len(subject), length=8, random_state=rng
    )
    y = y.assign(subject=subject[y.window])
    X = pd.get_dummies(y.subject % 4, prefix="level").assign(
        group=y.subject % 2,
        dose=rng.exponential(size=count)[y.subject],
        visit=rng.normal(size=len(subject))[y.window],
    )
    return likelihood_ratio_test(model(**options).fit(X[names], y), model().fit(y))


def other_designs():
    """The test's correction for few clusters was not tuned on these."""
    for count in 6, 12, 40:
        for label, names, model, design in [
            ("two groups, log-normal", ["group"], sw.WindowLogNormal, {}),
            ("two groups, skewed sizes", ["group"], WEIBULL, {"skewed": True}),
            ("a subject's skewed dose", ["dose"], WEIBULL, {}),
            ("a window's covariate", ["visit"], sw.WindowExponential, {}),
            ("scale and shape by group", ["group"], WEIBULL, {"shape_features": ["group"]}),
            ("four groups", ["level_1", "level_2", "level_3"], WEIBULL, {}),
        ][: 5 if count < 8 else None]:
            test = partial(in_windows, names, count, model, **design)
            yield f"{count} subjects in windows: {label}", test


def slower_fits():
    for count in 8, 20:
        wider = partial(families, sw.WindowGeneralizedGamma, WEIBULL, 1, count)
        yield f"{count} subjects: generalised gamma against Weibull", wider
        mixed = partial(covariates, ["group"], count, sw.WindowMixedEffects)
        yield f"{count} subjects: two groups, WindowMixedEffects", mixed


def stationarity():
    def mixed(count, rng):
        scale = np.exp(rng.normal(0, 0.4, count)).repeat(20)
        y = sw.datasets.make_windows(
            Weibull(1.4, scale), Exponential(scale), n_windows=len(scale), random_state=rng
        )
        return stationarity_test(sw.WindowMixedEffects(), y.assign(subject=y.window // 20))

    def alternating(rng):
        y = sw.datasets.make_windows(
            Weibull(1.4), Weibull(0.8, 2), n_windows=200, both_states=True, random_state=rng
        )
        return stationarity_test(sw.WindowAlternating(), y)

    def constant(rng):
        y = sw.datasets.make_windows(Weibull(1.4), Exponential(), n_windows=200, random_state=rng)
        running = y.censoring.isin(["lc", "dc"]).to_numpy()
        return stationarity_test(WEIBULL(), (running * rng.normal(size=len(y)))[:, None], y)

    yield "stationarity, WindowMixedEffects, 10 subjects", partial(mixed, 10)
    yield "stationarity, WindowAlternating", alternating
    yield "stationarity, a covariate of running rows", constant


def show(label, test, n_samples):
    found = [test(np.random.default_rng(seed)) for seed in range(n_samples)]
    rejected = np.mean([each.pvalue < 0.05 for each in found])
    line = f"{label:56} {rejected:8.3f}"
    if hasattr(found[0], "df"):
        line += (
            f" {np.mean([stats.chi2.sf(each.statistic, each.df) < 0.05 for each in found]):8.3f}"
        )
    print(line, flush=True)


if __name__ == "__main__":
    sections = {f.__name__: f for f in (likelihood_ratio, other_designs, slower_fits, stationarity)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="few samples, to check the script")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("sections", nargs="*", help=f"any of {list(sections)}; by default all")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    print(f"{'design':56} {'rejected':>8} {'plain':>8}")
    for section in arguments.sections or sections:
        for label, test in sections[section]():
            show(label, test, 5 if arguments.quick else arguments.samples)
