"""Simulation studies behind the figures in docs/validation.md.

    python examples/reproductions/studies.py [--quick] [study ...]

`--quick` runs a handful of samples of each, which checks the script and measures nothing.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.special import gamma
from sklearn.model_selection import GridSearchCV

import sklearn_window as sw
from sklearn_window import inference
from sklearn_window.datasets import UniformPareto, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, Gamma, Weibull
from sklearn_window.model_selection import WindowKFold

QUICK = False


def repeat(sample, count):
    """One row per seed of what `sample(seed)` measures."""

    def quietly(seed):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
            return sample(seed)

    return pd.DataFrame(Parallel(n_jobs=-1)(map(delayed(quietly), range(2 if QUICK else count))))


def shares(found):
    """The mean of each column, with its Monte Carlo error."""
    print(pd.DataFrame({"share": found.mean(), "error": found.sem()}).round(3).to_string())


def threshold():
    """The threshold that cross-validation picks on the mixture, whose true threshold is 1."""

    def sample(seed):
        y = make_windows(
            UniformPareto(0.25),
            Exponential(6),
            n_windows=5000,
            count_empty=False,
            random_state=seed,
        )
        grid = {"threshold": [0.25, 0.5, 0.75, 1, 1.5, 2, 3]}
        return GridSearchCV(sw.WindowGPDTail(), grid, cv=WindowKFold()).fit(y).best_params_

    print(repeat(sample, 200).threshold.value_counts().sort_index().to_string())


def checks():
    """How often each test rejects at 5%, in 500 renewal windows."""
    dist = Weibull(1.4, 2.0)

    def sample(test, seed):
        y = make_windows(dist, n_windows=500, length=4, random_state=seed)
        longer = make_windows(Weibull(1.4, 2.6), n_windows=500, length=4, random_state=10**6 + seed)
        running = y.censoring.isin(["lc", "dc"])
        drifting = pd.concat([y[~running], longer[longer.censoring.isin(["lc", "dc"])]])
        # Observation begins at an event, but the first gaps are labelled as running.
        fresh = dist.rvs(running.sum(), seed + 2 * 10**6)
        restarted = y.copy()
        restarted.loc[running, "duration"] = np.minimum(fresh, 4)
        restarted.loc[running, "censoring"] = np.where(fresh < 4, "lc", "dc")
        cases = {
            "stationary": y,
            "first gaps 30% longer": drifting,
            "window opens at an event": restarted,
        }
        return {
            name: test(table[["duration", "censoring", "window"]]).pvalue <= 0.05
            for name, table in cases.items()
        }

    print("stationarity_test")
    shares(repeat(partial(sample, partial(inference.stationarity_test, sw.WindowWeibull())), 2000))
    print("renewal_test")
    renewal = partial(inference.renewal_test, n_resamples=19 if QUICK else 39, random_state=0)
    shares(repeat(partial(sample, renewal), 200))


def residuals():
    """Momma's section 3.3, and other truths: the estimate of a mean of 50 from residual lives."""
    dists = {
        "exponential": Exponential(50),
        "Weibull 2": Weibull(2, 50 / gamma(1.5)),
        "gamma 4": Gamma(4, 12.5),
        "Weibull 0.7": Weibull(0.7, 50 / gamma(1 + 1 / 0.7)),
    }
    models = {c: sw.DenbyVardi(c) for c in ("none", "flatten", "sloped", "histogram", "auto")}
    stopped = {
        f"{c}, 10 steps": sw.DenbyVardi(c, max_iter=10) for c in ("none", "flatten", "histogram")
    }

    def sample(dist, size, seed):
        y = make_intercepted(dist, size, random_state=seed)
        return {name: model.fit(y).predict()[0] - 50 for name, model in (stopped | models).items()}

    rows = {}
    for name, size in [("exponential", 200), *((name, 500) for name in dists)]:
        errors = repeat(partial(sample, dists[name], size), 500)
        rows[name, size] = errors.apply(lambda e: f"{np.sqrt(np.mean(e**2)):.1f} ({e.mean():+.1f})")
    print("RMSE (bias)", pd.DataFrame(rows).to_string(), sep="\n")


def alternating():
    """The joint fit's variance of the log mean over that of the conditional fit, in 500 windows."""

    def sample(dist, pause, length, model, seed):
        y = make_windows(
            dist,
            Exponential(pause),
            n_windows=500,
            length=length,
            both_states=True,
            random_state=seed,
        )
        fits = sw.WindowAlternating(model).fit(y), model.fit(y[y.state == 0])
        return [np.log(fit.predict()[0]) for fit in fits]

    for model, dist in (
        (sw.WindowExponential(), Exponential(1)),
        (sw.WindowWeibull(), Weibull(1.4, 1.097)),
    ):
        for pause, length in (1, 0.5), (1, 2), (1, 10), (10, 2):
            joint, alone = repeat(partial(sample, dist, pause, length, model), 1000).var()
            print(f"{model!r:20} mean 1, pauses {pause:2}, window {length:3}: {joint / alone:.2f}")


if __name__ == "__main__":
    studies = {f.__name__: f for f in (threshold, checks, residuals, alternating)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("studies", nargs="*", help=f"any of {list(studies)}; by default all")
    arguments = parser.parse_args()
    QUICK = arguments.quick
    for name in arguments.studies or studies:
        print(f"\n{name}: {studies[name].__doc__}", flush=True)
        studies[name]()
