"""The coverage of 95% confidence intervals under `onset_trend`, `recall_sd` and `weight_features`.

python examples/benchmarks/options.py [--samples 400] [--first-seed 0] [--only WORDS] [--quick]

A sample that gives no estimate counts as a miss.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import sklearn_window as sw

LENGTH = 2.0


def record(onset, end, closes=LENGTH, ages=False, **columns):
    """What a window from 0 to `closes` shows of these intervals."""
    start, running = np.maximum(onset, 0), onset <= 0
    kinds = np.array([["rc", "nc"], ["dc", "lc"]])[1 * running, 1 * (end < closes)]
    y = pd.DataFrame({"duration": np.minimum(end, closes) - start, "censoring": kinds, **columns})
    y["age"] = np.where(running & (not ages), np.nan, start - onset)
    return y.assign(start=start, window_start=0.0, window_stop=closes)[y.duration > 0]


def weibull_spans(rng, shape=1.4, trend=0.0, started=500):
    """A Poisson process of onsets at a rate exp(trend * t), with Weibull durations of scale 1.

    Of the onsets before the window, only those that last into it are drawn, however old they are.
    """
    step = 0.001
    grid = np.arange(-200 + step / 2, LENGTH, step)
    rate = np.exp(trend * grid - np.maximum(-grid, 0) ** shape)
    total = np.cumsum(rate) * started / rate[grid > 0].sum()
    count = rng.poisson(total[-1])
    onset = np.interp(rng.uniform(0, total[-1], count), total, grid + step / 2)
    return onset, onset + (np.maximum(-onset, 0) ** shape + rng.exponential(size=count)) ** (
        1 / shape
    )


def trending(option, shape, trend, ages=False):
    truth = {"shape": shape, "scale": 1} | ({"onset_trend": trend} if option == "estimate" else {})
    return (
        sw.WindowWeibull(onset_trend=option),
        lambda rng: record(*weibull_spans(rng, shape, trend), ages=ages),
        truth,
    )


def recalled(rng, frames=None):
    onset, end = weibull_spans(rng, started=300)
    if frames:  # The unit of time becomes one frame.
        y = record(np.ceil(onset * frames), np.ceil(end * frames), LENGTH * frames)
    else:
        y = record(onset, end)
    sd = 0.4 * y.censoring.isin(["nc", "lc"])
    return y.assign(duration=y.duration * rng.lognormal(0, sd), recall_sd=sd)


def two_kinds(rng):
    count = rng.poisson(6000)
    onset, x = rng.uniform(-12, LENGTH, count), rng.normal(size=count)
    median = np.where(rng.uniform(size=count) < expit(x), 0.2, 1.0)
    return record(onset, onset + rng.lognormal(np.log(median), 0.4), x=x)


DESIGNS = {
    "a rising trend, known": trending(0.5, 1.4, 0.5),
    "a rising trend, estimated": trending("estimate", 1.4, 0.5),
    "a rising trend, 'any' with ages": trending("any", 1.4, 0.5, ages=True),
    "a falling trend, estimated": trending("estimate", 1.4, -0.2),
    "falling near the limit, known": trending(-0.8, 1.2, -0.8),
    "falling near the limit, estimated": trending("estimate", 1.2, -0.8),
    "falling near the limit, estimated with ages": trending("estimate", 1.2, -0.8, ages=True),
    "falling with a shape of 1.03, estimated": trending("estimate", 1.03, -0.6),
    "recall errors": (sw.WindowWeibull(), recalled, {"shape": 1.4, "scale": 1}),
    "recall errors in frames": (
        sw.WindowWeibull(resolution=1),
        lambda rng: recalled(rng, frames=4),
        {"shape": 1.4, "scale": 4},
    ),
    "a covariate on the weights": (
        sw.WindowMixture(
            [sw.WindowLogNormal()] * 2,
            n_starts=2,
            random_state=0,
            formula="x",
            weight_features=["x"],
        ),
        two_kinds,
        {"shape_1": 0.4, "scale_1": 0.2, "shape_2": 0.4, "scale_2": 1, "weight_1": 0.5}
        | {"x": 0, "weight_1:x": 1},
    ),
}


def trial(model, y, truth):
    """Whether each confidence interval holds the truth, and whether anything went wrong."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = model.fit(y).summary().loc[truth.index]
        except sw.NoEstimateError:
            return dict.fromkeys(truth.index, False) | {"warns": False, "fails": True}
    covers = (table.lower < truth) & (truth < table.upper)
    return {**covers, "warns": bool(caught), "fails": False}


def main(seeds, only):
    for name, (model, make, truth) in DESIGNS.items():
        if only in name:
            began = time.process_time()
            tables = (make(np.random.default_rng(seed)) for seed in seeds)
            rows = [{"rows": len(y)} | trial(model, y, pd.Series(truth)) for y in tables]
            found = pd.DataFrame(rows).mean().round(3).to_dict()
            print(f"{name}: {found} ({time.process_time() - began:.0f} s)", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--only", default="", help="Run the designs whose names hold these words.")
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    samples = 2 if arguments.quick else arguments.samples
    main(range(arguments.first_seed, arguments.first_seed + samples), arguments.only)
