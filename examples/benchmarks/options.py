"""The coverage of 95% confidence intervals under `onset_trend`, `recall_sd` and `weight_features`.

python examples/benchmarks/options.py [--samples 400] [--quick]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import sklearn_window as sw


def window(rng, draw, trend=0.0, count=6000):
    """Onsets at the rate exp(trend * t), from long before a window of 2."""
    grid = np.linspace(-12, 2, 2001)
    total = np.cumsum(np.exp(trend * grid))
    onset, x = (
        np.interp(rng.uniform(total[0], total[-1], count), total, grid),
        rng.normal(size=count),
    )
    end, start = onset + draw(rng, x), np.maximum(onset, 0)
    kinds = np.array([["rc", "nc"], ["dc", "lc"]])[1 * (onset < 0), 1 * (end < 2)]
    columns = {"duration": np.minimum(end, 2) - start, "censoring": kinds, "start": start, "x": x}
    return pd.DataFrame(columns).assign(window_start=0.0, window_stop=2.0)[end > 0]


def weibull(rng, x):
    return rng.weibull(1.4, len(x))


def two_kinds(rng, x):
    return rng.lognormal(np.where(rng.uniform(size=len(x)) < expit(x), np.log(0.2), 0.0), 0.4)


def recalled(rng):
    y = window(rng, weibull, count=2500)
    sd = 0.4 * y.censoring.isin(["nc", "lc"])
    return y.assign(duration=y.duration * rng.lognormal(0, sd), recall_sd=sd)


DESIGNS = {
    "a known trend": (
        sw.WindowWeibull(onset_trend=0.5),
        lambda rng: window(rng, weibull, 0.5, 1000),
        [1.4, 1],
    ),
    "a rising trend, estimated": (
        sw.WindowWeibull(onset_trend="estimate"),
        lambda rng: window(rng, weibull, 0.5, 1000),
        [1.4, 1, 0.5],
    ),
    "a falling trend, estimated": (
        sw.WindowWeibull(onset_trend="estimate"),
        lambda rng: window(rng, weibull, -0.2, 20_000),
        [1.4, 1, -0.2],
    ),
    "recall errors of 0.4": (sw.WindowWeibull(), recalled, [1.4, 1]),
    "a covariate on the weights": (
        sw.WindowMixture(
            [sw.WindowLogNormal()] * 2, n_starts=2, formula="x", weight_features=["x"]
        ),
        lambda rng: window(rng, two_kinds),
        [0.4, 0.2, 0.4, 1, 0.5, 0, 1],
    ),
}


def main(samples):
    for name, (model, make, truth) in DESIGNS.items():
        rows = []
        for seed in range(samples):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                table = model.fit(make(np.random.default_rng(seed))).summary()
            rows.append({**((table.lower < truth) & (truth < table.upper)), "warns": bool(caught)})
        print(f"{name}: {pd.DataFrame(rows).mean().round(3).to_dict()}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    main(2 if arguments.quick else arguments.samples)
