"""The coverage of WindowCompetingRisks, beside the recipe that censors the other causes.

python examples/benchmarks/competing.py [--samples 1000] [--quick]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import integrate, stats

import sklearn_window as sw

TWO = [(1.2, 1.0), (1.5, 2.0)]
DESIGNS = {  # The causes' Weibull shapes and scales, and how the table records them.
    "two causes": (TWO, {}),
    "a third behind 5% of the endings": ([*TWO, (1.3, 8.0)], {}),
    "a fifth of the causes unknown": (TWO, {"unknown": 0.2}),
    "frames of 0.25": (TWO, {"period": 0.25}),
}
TIMES = [0.3, 1.0, 3.0]


def observe(rng, causes, unknown=0.0, period=None):
    """About 1,400 intervals with uniform onsets, seen through a window of 2."""
    latent = np.array([scale * rng.weibull(shape, 6000) for shape, scale in causes])
    onset = rng.uniform(-10, 2, 6000)
    end = onset + latent.min(axis=0)
    if period:
        onset, end = period * np.ceil(onset / period), period * np.ceil(end / period)
    known = (end < 2) & (rng.uniform(size=6000) > unknown)
    y = pd.DataFrame(
        {
            "duration": np.minimum(end, 2) - np.maximum(onset, 0),
            "censoring": np.array([["rc", "nc"], ["dc", "lc"]])[1 * (onset <= 0), 1 * (end < 2)],
            "cause": np.where(known, latent.argmin(axis=0), np.nan),
        }
    )
    return y[y.duration > 0]


def last_incidence(causes):
    *others, last = (stats.weibull_min(shape, scale=scale) for shape, scale in causes)

    def density(t):
        return last.pdf(t) * np.prod([each.sf(t) for each in others])

    return [integrate.quad(density, 0, t)[0] for t in TIMES]


def covers(table, truth):
    return (table.lower < truth) & (truth < table.upper)


def main(samples):
    for name, (causes, options) in DESIGNS.items():
        family, last = sw.WindowWeibull(resolution=options.get("period")), len(causes) - 1
        incidence, rows = last_incidence(causes), []
        for seed in range(samples):
            y = observe(np.random.default_rng(seed), causes, **options)
            censored = y.censoring.where(
                y.cause == last, y.censoring.replace({"nc": "rc", "lc": "dc"})
            )
            fit = sw.WindowCompetingRisks(family).fit(y)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", sw.ModelCheckWarning)
                band = sw.inference.incidence_band(fit, times=TIMES, cause=last)
                recipe = family.fit(y.assign(censoring=censored, cause=np.nan)).summary()
                found = covers(fit.summary(), np.ravel(causes))
            others = {
                "recipe's last scale": covers(recipe, causes[-1])["scale"],
                "a check failed": fit.checks_.failed.any(),
            }
            rows.append({**found, **covers(band, incidence).add_prefix("incidence at "), **others})
        print(f"\n{name}\n{pd.DataFrame(rows).mean().round(3).to_string()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    main(3 if arguments.quick else arguments.samples)
