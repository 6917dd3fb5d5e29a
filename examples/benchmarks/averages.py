"""Bias and coverage of `inference.average_prediction`, for each way in which a table is collected.

    python examples/benchmarks/averages.py [--samples 1000] [--quick] [design ...]

Durations are Weibull with a shape of 1.4 and the scale exp(0.7 x), where x is standard normal.
Except in the renewal designs, the raw process is simulated here: onsets are a Poisson process, and
the rows are whatever a window sees of the intervals.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gamma

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull

SHAPE, SLOPE, TIME = 1.4, 0.7, 2.0
MEAN = gamma(1 + 1 / SHAPE)  # At x = 0.


def watch(
    rng: np.random.Generator,
    n_windows: int = 300,
    length: float = 0.4,
    *,
    keep: str = "all",
    trend: float = 0.0,
    period: float = 0.0,
    linked: bool = False,
    ages: bool = False,
) -> pd.DataFrame:
    """With `linked`, x belongs to the window, and windows with a low x are ten times as long."""
    past, of_window = 60.0, rng.normal(size=n_windows)
    lengths = np.where(linked & (of_window < 0), 10 * length, length)
    window = np.repeat(np.arange(n_windows), rng.poisson(past + lengths))
    closes = lengths[window]
    onset = rng.uniform(-past, closes)
    x = of_window[window] if linked else rng.normal(size=len(window))
    end = onset + np.exp(SLOPE * x) * rng.weibull(SHAPE, len(window))
    seen = rng.uniform(size=len(window)) < np.exp(trend * (onset - lengths.max()))
    if period:  # From the first frame within the interval to the first one after it.
        onset, end = (period * np.ceil(time / period) for time in (onset, end))
    running, cut = onset <= 0, end >= closes
    start, stop = np.maximum(onset, 0), np.minimum(end, closes)
    seen &= (stop > start) & {"all": True, "started": ~running, "running": running}[keep]
    table = pd.DataFrame(
        {
            "duration": stop - start,
            "censoring": np.array(["nc", "rc", "lc", "dc"])[2 * running + cut],
            **({"age": start - onset} if ages else {}),
            **{"window": window, "start": start, "stop": stop, "x": x},
            **{"window_start": 0.0, "window_stop": closes},
        }
    )
    # Intervals overlap here, so their positions would say nothing about pauses between frames.
    return table[seen].drop(columns=["start", "stop"] if period else [])


def enter_late(rng: np.random.Generator, count: int = 1200) -> pd.DataFrame:
    """A cohort that is joined at a random age, by those who have lasted so long."""
    x, age = rng.normal(size=count), rng.uniform(0, 0.5, count)
    left = np.exp(SLOPE * x) * rng.weibull(SHAPE, count) - age
    return pd.DataFrame({"duration": left, "censoring": "nc", "age": age, "x": x})[left > 0]


def renew(
    rng: np.random.Generator, n_windows: int = 200, pause: float = 0.0, subjects: int = 0
) -> pd.DataFrame:
    """One interval follows another, and x belongs to the window or to the subject."""
    owner = np.arange(n_windows) % (subjects or n_windows)
    x = rng.normal(size=n_windows)[owner]
    table = sw.datasets.make_windows(
        Weibull(SHAPE, np.exp(SLOPE * x)),
        Exponential(pause) if pause else None,
        n_windows=n_windows,
        length=2,
        random_state=rng,
    )
    return table.assign(x=x[table.window], subject=owner[table.window])


def first_of_each(rng: np.random.Generator) -> pd.DataFrame:
    return renew(rng, 600, pause=2).drop_duplicates("window")


def with_causes(rng: np.random.Generator) -> pd.DataFrame:
    y = watch(rng, 150, 3)
    cause = pd.Series(rng.choice(["a", "b"], len(y), p=[0.7, 0.3]), y.index)
    return y.assign(cause=cause.where(y.censoring.isin(["nc", "lc"])))


def truth(rate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean, and the survival at `TIME`, if intervals of each mean begin at this rate."""
    x, weight = np.polynomial.hermite_e.hermegauss(100)
    scale = np.exp(SLOPE * x)
    values = [MEAN * scale, np.exp(-((TIME / scale) ** SHAPE))]
    return np.average(values, axis=1, weights=weight * rate(MEAN * scale))


EVEN, RENEWAL, PAUSED = truth(np.ones_like), truth(lambda m: 1 / m), truth(lambda m: 1 / (m + 2))
weibull = partial(sw.WindowWeibull, formula="x")
DESIGNS = {
    "short windows": (weibull(), watch, EVEN),
    "started rows only": (weibull(), partial(watch, length=2, keep="started"), EVEN),
    "running rows only": (weibull(), partial(watch, n_windows=500, length=3, keep="running"), EVEN),
    "lengths that follow x": (weibull(), partial(watch, linked=True), EVEN),
    "frames": (weibull(resolution=0.5), partial(watch, length=3, n_windows=150, period=0.5), EVEN),
    "delayed entry": (weibull(), enter_late, EVEN),
    "given trend": (weibull(onset_trend=0.5), partial(watch, length=1, trend=0.5, ages=True), EVEN),
    "estimated trend": (
        weibull(onset_trend="estimate"),
        partial(watch, length=1, trend=0.5, ages=True),
        EVEN,
    ),
    "any trend": (weibull(onset_trend="any"), partial(watch, length=1, trend=0.5, ages=True), EVEN),
    "renewal": (weibull(), renew, RENEWAL),
    "30 subjects": (weibull(), partial(renew, n_windows=300, pause=2, subjects=30), PAUSED),
    "first intervals": (weibull(intervals="first"), first_of_each, PAUSED),
    "spline": (sw.WindowSpline(formula="x"), partial(watch, n_windows=150, length=3), EVEN),
    "spline, hazard ratios": (
        sw.WindowSpline("hazard", formula="x"),
        partial(watch, n_windows=150, length=3),
        EVEN,
    ),
    "spline, renewal": (sw.WindowSpline(formula="x"), renew, RENEWAL),
    "competing risks": (sw.WindowCompetingRisks(formula="x"), with_causes, EVEN),
    "random effects": (
        sw.WindowMixedEffects(formula="x"),
        partial(renew, n_windows=300, pause=2, subjects=30),
        PAUSED,
    ),
}


def measure(name: str, n_samples: int) -> dict[str, float]:
    model, draw, expected = DESIGNS[name]
    rng, found, plain = np.random.default_rng(0), [], []
    for _ in range(n_samples):
        y = draw(rng)
        average = partial(sw.inference.average_prediction, model.fit(y), y)
        found.append(np.vstack([average(), average(times=TIME)]))
        plain.append(model.predict(y).mean())
    estimate, lower, upper = np.transpose(found)
    covered = ((expected >= lower.T) & (expected <= upper.T)).mean(axis=0)
    bias = estimate.mean(axis=1) / expected - 1
    return {
        "samples": n_samples,
        "bias of predict": np.mean(plain) / expected[0] - 1,
        "bias of mean": bias[0],
        "coverage of mean": covered[0],
        "bias of survival": bias[1],
        "coverage of survival": covered[1],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", help=f"some of {list(DESIGNS)}")
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--quick", action="store_true", help="two samples of each design")
    options = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    count = 2 if options.quick else options.samples
    rows = {
        name: measure(name, max(count // 10, 1) if "refits" in name else count)
        for name in options.designs or DESIGNS
    }
    print(pd.DataFrame.from_dict(rows, orient="index").round(3).to_string())
