"""Coverage, width and time of `WindowSpline` with its defaults.

    python examples/benchmarks/spline.py [--quick] [coverage] [designs] [dates] [ratios] [time]

Coverage is that of 95% confidence intervals. Width is relative to a Weibull fit's, on the log scale
of the quantity, and is shown where the truth is a Weibull. Times are CPU seconds.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window import WindowSpline, datasets, inference
from sklearn_window.distributions import LogLogistic, LogNormal, Mixture, SplineHazard, Weibull

# Each has a mean of about 1.
TRUTHS = {
    "Weibull": Weibull(1.5, 1.1),
    "log-normal": LogNormal(0.8, 0.73),
    "log-logistic": LogLogistic(2.5, 0.76),
    "bathtub": Mixture([Weibull(0.6, 0.15), Weibull(4.0, 1.5)], [0.3, 0.7]),
    "two humps": Mixture([LogNormal(0.3, 0.35), LogNormal(0.25, 1.9)], [0.6, 0.4]),
    "long tail": Mixture([Weibull(1.2, 0.5), LogNormal(1.0, 3.3)], [0.9, 0.1]),
}
LEVELS = np.array([0.9, 0.75, 0.5, 0.25, 0.1])  # Of the survival.
QUANTITIES = ["mean", "median", *(f"S={level}" for level in LEVELS)]


def windows(truth, rows, length, seed, **options):
    count = max(round(rows / (1 + length / np.mean(truth.mean()))), 5)
    return datasets.make_windows(
        truth, n_windows=count, length=length, random_state=seed, **options
    )


def limits(fit, times):
    """Quantities x (lower, upper), on scales where the intervals are symmetric."""
    bands = inference.mean_band(fit), inference.quantile_band(fit, q=0.5)
    survival = inference.survival_band(fit, times=times)[["upper", "lower"]].to_numpy()
    with np.errstate(divide="ignore"):
        return np.log(np.vstack([*(band[["lower", "upper"]] for band in bands), -np.log(survival)]))


def measure(truth, draw, samples, reach, compare=False, **options):
    """Coverage of the quantities that lie within `reach`, and with `compare` the width."""
    times = truth.isf(LEVELS)
    true = np.log([truth.mean(), truth.ppf(0.5), *-np.log(LEVELS)])
    within = np.append([True, truth.ppf(0.5) < reach], times < reach)
    covered, widths = [], []
    for seed in range(samples):
        y = draw(seed)
        lower, upper = limits(WindowSpline(**options).fit(y), times).T
        covered.append((lower <= true) & (true <= upper))
        if compare:
            widths.append(
                (upper - lower) / np.ptp(limits(sw.WindowWeibull().fit(y), times), axis=1)
            )
    found = {"coverage": np.mean(covered, axis=0)}
    found |= {"width": np.mean(widths, axis=0)} if compare else {}
    return {name: np.where(within, values, np.nan) for name, values in found.items()}


def show(title, rows):
    print(f"\n{title}")
    print(pd.DataFrame(rows, QUANTITIES).T.to_string(float_format="%.2f", na_rep=""), flush=True)


def coverage(samples, sizes, truths):
    rows = {}
    for name in truths:
        for size in sizes:
            for length in 1.0, 5.0:

                def draw(seed, truth=TRUTHS[name], size=size, length=length):
                    return windows(truth, size, length, seed + size + 1000 * int(length))

                found = measure(TRUTHS[name], draw, samples, length, name == "Weibull")
                rows |= {(kind, name, size, length): values for kind, values in found.items()}
    show(f"By truth, rows and window length; {samples} samples each", dict(sorted(rows.items())))


def designs(samples, size):
    truth, rng = TRUTHS["log-logistic"], np.random.default_rng(0)

    def dependent(seed):
        return windows(truth, size, 20.0, seed, dependence=0.7)

    def surveyed(seed):
        y = windows(truth, size, 2.0, seed)
        return y.assign(survey_weight=rng.lognormal(0, 0.8, y["window"].max() + 1)[y["window"]])

    def started(seed):
        y = windows(truth, size, 30.0, seed)
        return y[y["censoring"].isin(["nc", "rc"])]

    draws = {"dependent rows": dependent, "survey weights": surveyed, "no running rows": started}
    rows = {name: measure(truth, draw, samples, 2.0)["coverage"] for name, draw in draws.items()}
    rows["30 rows"] = measure(truth, lambda seed: windows(truth, 30, 2.0, seed), samples, 2.0)[
        "coverage"
    ]
    show(f"Log-logistic durations, {size} rows; {samples} samples each", rows)


def dates(samples, size, days=30):
    """Stays recorded by date. Only survival from a day and a half on is counted, as advised."""
    truths = {
        "log-logistic(2.5, 0.6)": LogLogistic(2.5, 0.6),
        "log-normal(0.8, 1)": LogNormal(0.8, 1),
        "log-normal(0.8, 4)": LogNormal(0.8, 4),
        "log-logistic(8, 6)": LogLogistic(8, 6),
        "log-logistic(8, 3)": LogLogistic(8, 3),
        "log-normal(0.25, 3)": LogNormal(0.25, 3),
    }
    rows = {}
    for name, truth in truths.items():

        def draw(seed, truth=truth):
            rng = np.random.default_rng(seed)
            admitted = rng.uniform(-200, days, rng.poisson(size * (200 + days) / days))
            start, stop = np.floor([admitted, admitted + truth.rvs(len(admitted), rng)])
            seen = stop >= 0
            return sw.intervals.from_spans(start[seen], stop[seen], window_stop=days - 1, period=1)

        found = measure(truth, draw, samples, days, resolution=1)["coverage"]
        rows[name] = np.where(np.append(np.inf, truth.isf([0.5, *LEVELS])) < 1.5, np.nan, found)
    show(f"Stays by date, {size} admissions; {samples} samples each", rows)


def ratios(samples, length, onset_trend, size=500):
    """Hazard ratios under length bias, with a hazard that rises beyond the shorter windows."""
    true, tables, running = np.array([0.5, -0.7]), [], []
    for seed in range(samples):
        rng, count = np.random.default_rng(seed), round(size / (1 + 0.9 * length))
        x = np.column_stack([rng.normal(size=count), rng.integers(2, size=count)])
        truth = SplineHazard([0.05, 0.5, 3], [0.5, -0.5, 1], hazard_ratio=np.exp(x @ true))
        y = datasets.make_windows(truth, n_windows=count, length=length, random_state=rng)
        try:
            fit = WindowSpline("hazard", onset_trend=onset_trend).fit(x[y["window"]], y)
        except sw.NoEstimateError:  # No interval ends in one group.
            continue
        tables.append(fit.summary().iloc[1:])
        beyond = fit.predict_distribution(x.mean(axis=0, keepdims=True)).residual_sf(fit.horizon_)
        running.append([len(y), y["censoring"].isin(["lc", "dc"]).sum(), beyond[0]])
    estimate, se, lower, upper = np.transpose(tables, (2, 0, 1))
    found = {
        "truth": true,
        "bias": estimate.mean(axis=0) - true,
        "sd": estimate.std(axis=0),
        "se": se.mean(axis=0),
        "coverage": np.mean((lower <= true) & (true <= upper), axis=0),
    }
    rows, late, beyond = np.mean(running, axis=0)
    print(f"\nLog hazard ratios in windows of {length}, {onset_trend=}; {len(tables)} fits")
    print(
        f"{rows:.0f} rows, {late:.0f} running; {beyond:.0%} of the fitted mean beyond the horizon"
    )
    print(pd.DataFrame(found, ["normal", "binary"]).round(3))


def seconds(estimator, *data):
    found = []
    for _ in range(3):
        start = time.process_time()
        estimator.fit(*data)
        found.append(time.process_time() - start)
    return min(found)


def timing(size):
    x = np.random.default_rng(0).normal(size=(round(size / 2.5), 3))
    moved = LogLogistic(2.5, 0.76 * np.exp(x @ [0.3, -0.2, 0.0]))
    y = datasets.make_windows(moved, n_windows=len(x), length=1.5, random_state=0)
    started = y[y["censoring"].isin(["nc", "rc"])]
    cases = {
        "no covariates": ("scale", None, windows(TRUTHS["log-logistic"], size, 1.5, 0)),
        "3 covariates, time ratios": ("scale", x[y["window"]], y),
        "3 covariates, hazard ratios": ("hazard", x[y["window"]], y),
        "the same without running rows": ("hazard", x[started["window"]], started),
    }
    print("\nSeconds for one fit")
    for name, (covariates, X, table) in cases.items():
        own, weibull = (
            seconds(e, X, table) for e in (WindowSpline(covariates), sw.WindowWeibull())
        )
        print(f"{name:32}{len(table):8,} rows {own:7.3f}, {own / weibull:.1f} Weibull fits")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["coverage", "designs", "dates", "ratios", "time"]
    parser.add_argument("parts", nargs="*", default=parts)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, nargs="+", default=[200, 2000, 20_000])
    parser.add_argument("--quick", action="store_true")
    given = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)  # Coverage counts every sample.
    if "coverage" in given.parts:
        coverage(*((2, [200], TRUTHS) if given.quick else (given.samples, given.rows, TRUTHS)))
    if "designs" in given.parts:
        designs(*((2, 300) if given.quick else (given.samples, 1000)))
    if "dates" in given.parts:
        dates(*((2, 300) if given.quick else (given.samples, 3000)))
    if "ratios" in given.parts:
        for design in (0.5, 0.0), (0.5, "any"), (1.0, 0.0), (2.0, 0.0):
            ratios(2 if given.quick else given.samples, *design)
    if "time" in given.parts:
        timing(2000 if given.quick else 100_000)
