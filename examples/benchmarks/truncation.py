"""Records that lack the unfinished or the short intervals: bias, coverage, warnings and time.

    python examples/benchmarks/truncation.py [--quick] [designs] [speed] [shelter]

`designs` draws raw processes with NumPy alone and filters them afterwards. Each sample lists about
1,000 rows, and coverage is that of the 95% confidence interval of the mean. `shelter` needs
records/shelter.csv.gz in the folder that SKLEARN_WINDOW_DATA names.
"""

import argparse
import os
import time
import warnings
from math import gamma
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.intervals import from_spans


def growing(rate, first, last, count, rng):
    return first + np.log1p(rng.uniform(size=count) * np.expm1(rate * (last - first))) / rate


def bouts(size, rng):
    return rng.weibull(1.5, size) / gamma(1 + 1 / 1.5)


def delays(rng, period=None, count=2400):
    onset = growing(0.1, 0, 40, count, rng)
    times, last = np.array([onset, onset + rng.gamma(3, 10 / 3, count)]), 40
    if period:
        times, last = np.floor(times), 39
    start, stop = times[:, times[1] <= last]
    return {"start": start, "stop": stop, "window_stop": last, "period": period}


def whole_bouts(rng):
    """Films of three mean bouts, which open on a process that has long been under way."""
    changes = np.cumsum(bouts((500, 40), rng), axis=1) - rng.uniform(15, 20, (500, 1))
    film, place = np.nonzero((changes[:, :-1] > 0) & (changes[:, 1:] < 3))
    start, stop = changes[film, place], changes[film, place + 1]
    return {"start": start, "stop": stop, "window_stop": 3, "window": film}


def register(rng):
    admitted = growing(0.05, -100, 30, 2000, rng)
    left = admitted + rng.gamma(3, 10 / 3, 2000)
    listed = (left > 0) & (left < 30)
    return {"start": admitted[listed], "stop": left[listed], "window_stop": 30}


def detector(rng, count=3500):
    start = rng.uniform(-10, 4, count)
    stop = start + bouts(count, rng)
    listed = (stop > 0) & (stop - start >= 0.3)
    return {"start": start[listed], "stop": stop[listed], "window_stop": 4}


ENDED = {"ended_only": True}
# The records, what declares their truncation, the right family, its options, and the true mean.
DESIGNS = {
    "finished delays": (delays, ENDED, sw.WindowGamma, {}, 10),
    "the same by date": (lambda rng: delays(rng, 1), ENDED, sw.WindowGamma, {"resolution": 1}, 10),
    "whole bouts": (whole_bouts, ENDED, sw.WindowWeibull, {}, 1),
    "register": (register, ENDED, sw.WindowGamma, {"onset_trend": "estimate"}, 10),
    "none under 0.3": (detector, {"min_duration": 0.3}, sw.WindowWeibull, {}, 1),
}


def mean_of(model, y):
    """The estimate with its limits, and whether anything warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            band = sw.inference.mean_band(model.fit(y)).iloc[0]
        except sw.NoEstimateError:
            return np.nan, np.nan, np.nan, True
    return band.estimate, band.lower, band.upper, bool(caught)


def designs(n_samples):
    rng, rows = np.random.default_rng(0), []
    for name, (draw, declaration, family, options, truth) in DESIGNS.items():
        for sample in range(n_samples):
            records = draw(rng)
            with warnings.catch_warnings(action="ignore"):
                plain, declared = from_spans(**records), from_spans(**records, **declaration)
            for fit, model, y in [
                ("family", family(**options), declared),
                ("undeclared", family(resolution=options.get("resolution")), plain),
                ("spline", sw.WindowSpline(**options), declared),
            ][: 1 if sample % 4 else 3]:
                estimate, lower, upper, warned = mean_of(model, y)
                covered, error = lower < truth < upper, estimate / truth - 1
                failed = [] if np.isnan(error) else model.checks_.query("failed").index
                rows.append((name, fit, error, covered, warned, covered or warned))
                rows[-1] += ("censoring" in failed, len(failed) > 0, len(y))
    names = ["bias", "covered", "warned", "either", "censoring fails", "any fails", "rows"]
    table = pd.DataFrame(rows, columns=["design", "fit", *names])
    print(f"\n{n_samples} samples of each design for the family, and a quarter for the others")
    print(table.groupby(["design", "fit"], sort=False).mean().round(3).to_string())


def speed(n_repeats):
    """Against the same rows without their bounds."""

    def seconds(model, X, y):
        begun = time.process_time()
        model.fit(X, y)
        return time.process_time() - begun

    rng, ratios = np.random.default_rng(0), {}
    for size in (1, 30) if n_repeats > 1 else (1,):
        tables = {
            "delays": from_spans(**delays(rng, None, 2400 * size), **ENDED),
            "dates": from_spans(**delays(rng, 1, 2400 * size), **ENDED),
            "detector": from_spans(**detector(rng, 3500 * size), min_duration=0.3),
        }
        for name, y in tables.items():
            plain, period = y.filter(regex="^(?!truncation)"), 1 if name == "dates" else None
            for family in sw.WindowWeibull, sw.WindowGamma, sw.WindowSpline:
                for X in None, rng.normal(size=(len(y), 3)):
                    model = family(resolution=period)
                    count = n_repeats if size == 1 else 1
                    pairs = [[seconds(model, X, each) for each in (y, plain)] for _ in range(count)]
                    column = family.__name__[6:], "alone" if X is None else "covariates"
                    ratios.setdefault(column, {})[name, len(y)] = np.divide(*np.min(pairs, axis=0))
    print("\nThe time of a fit with bounds over that without")
    print(pd.DataFrame(ratios).round(1).to_string())


def shelter(quick):
    """Cats that came and left within a period, against all that came in it, in nights."""
    folder = os.environ.get("SKLEARN_WINDOW_DATA", Path(__file__).parents[3] / "shared" / "data")
    if not (path := Path(folder, "records", "shelter.csv.gz")).exists():
        print("Skipped: records/shelter.csv.gz is not in the folder SKLEARN_WINDOW_DATA.")
        return
    cats = pd.read_csv(path, parse_dates=[1, 2]).query("species == 'cat'").dropna()
    nights, rows = (cats.outcome_date - cats.intake_date).dt.days, {}
    for months in 2, 6, 12:
        for year in [2023] if quick else range(2019, 2024):
            first = pd.Timestamp(year, 4 if months == 2 else 1, 1)
            last = first + pd.DateOffset(months=months, days=-1)
            came = cats.intake_date.between(first, last) & (nights >= 0)
            listed = cats[came & (cats.outcome_date <= last)]
            edges = {"window_start": first, "window_stop": last, "unit": "D", "period": 1}
            y = from_spans(listed.intake_date, listed.outcome_date, **edges, **ENDED)
            row = {"rows": len(y), "truth": nights[came].mean(), "plain": y.duration.mean()}
            undeclared = sw.WindowSpline(resolution=1).fit(y.drop(columns="truncation_upper"))
            row["censoring fails"] = undeclared.checks_.failed["censoring"]
            estimate, lower, upper, warned = mean_of(sw.WindowSpline(resolution=1), y)
            row["spline"] = f"{estimate:.3g} ({lower:.3g} to {upper:.3g})" + " warns" * warned
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                try:
                    mean = sw.WindowNPMLE(resolution=1).fit(y).predict()[0]
                    row["NPMLE"] = f"{mean:.1f}" + " warns" * bool(caught)
                except sw.NoEstimateError:
                    row["NPMLE"] = "refuses"
            rows[months, year] = row
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["months", "year"])
    print("\nThe mean stay of cats, from exports of finished stays")
    print(table.round(1).to_string())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["designs", "speed", "shelter"])
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--samples", type=int, default=400)
    asked = parser.parse_args()
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    if "designs" in asked.studies:
        designs(2 if asked.quick else asked.samples)
    if "speed" in asked.studies:
        speed(1 if asked.quick else 3)
    if "shelter" in asked.studies:
        shelter(asked.quick)
