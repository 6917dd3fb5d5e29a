"""What a second thing in a model costs, in plain spline fits to the same rows.

    python examples/benchmarks/composition.py [--quick]

A third of the rows are running, and there is one continuous covariate. Each time is the least
processor time of some calls, checks included. `speed.py` has the comparisons with other packages,
and `scale.py` the memory.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import sklearn_window as sw

Spline, Risks = partial(sw.WindowSpline, formula="x"), partial(sw.WindowCompetingRisks, formula="x")


def stays(n_rows, period=None):
    """Two Weibull causes and uniform onsets, seen through a window of 2."""
    rng, count = np.random.default_rng(0), 8 * n_rows
    x = rng.normal(size=count)
    scales = np.array([1.5 * np.exp(0.3 * x), 2.2 * np.exp(-0.2 * x)])
    latent, onset = scales * rng.weibull([[1.2], [1.6]], scales.shape), rng.uniform(-12, 2, count)
    end = onset + latent.min(axis=0)
    if period:
        onset, end = period * np.ceil(onset / period), period * np.ceil(end / period)
    y = pd.DataFrame({"start": np.maximum(onset, 0), "window_start": 0.0, "window_stop": 2.0})
    y["duration"], y["x"], y["ward"] = np.minimum(end, 2) - y.start, x, rng.integers(5, size=count)
    y["censoring"] = np.array([["rc", "nc"], ["dc", "lc"]])[1 * (onset <= 0), 1 * (end < 2)]
    y["cause"] = np.where(end < 2, latent.argmin(axis=0), np.nan)
    return y[y.duration > 0].head(n_rows)


def seconds(call, rounds):
    times = []
    for _ in range(rounds):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def ratios(n_rows, rounds):
    y, counts = stays(n_rows), stays(n_rows, 0.25)
    wards = [own for _, own in y.groupby("ward")]

    def fitting(model, *tables):
        return seconds(lambda: [model.fit(table) for table in tables], rounds)

    def competing(**options):
        return Risks(sw.WindowSpline(**options))

    plain, hazard = fitting(Spline(), y), fitting(Spline("hazard"), y)
    risks = fitting(competing(), y)
    return {
        "a plain fit, in milliseconds": 1e3 * plain,
        "two competing splines, time ratios": risks / plain,
        "two competing splines, hazard ratios": fitting(competing(covariates="hazard"), y) / hazard,
        "an estimated trend": fitting(Spline(onset_trend="estimate"), y) / plain,
        "a given trend": fitting(Spline(onset_trend=0.1), y) / plain,
        "competing splines in frames, in exact fits": fitting(competing(resolution=0.25), counts)
        / risks,
        "the default resolution on counts, in exact fits": fitting(competing(), counts)
        / fitting(competing(resolution="exact"), counts),
        "five strata, in five separate fits": fitting(Spline(strata="ward"), y)
        / fitting(Spline(), *wards),
    }


def tools(n_rows, rounds):
    """What is done with a fit, in fits."""
    y, rng = stays(n_rows), np.random.default_rng(0)
    recalled = y.head(190).assign(recall_sd=lambda t: 0.3 * t.censoring.isin(["nc", "lc"]))
    surveyed = stays(190, 0.25).assign(survey_weight=rng.uniform(1, 3, 190))

    def in_fits(model, table, tool):
        fitting = seconds(lambda: model.fit(table), rounds)
        return seconds(lambda: tool(model, table), rounds) / fitting

    def draw(fit, table):
        plt.close(sw.plotting.FitDisplay.from_estimator(fit, table).figure_)

    found = {
        "FitDisplay": in_fits(Spline(), y, draw),
        "a contrast of two strata": in_fits(
            Spline(strata="ward"), y, partial(sw.inference.contrast, at={"ward": [0, 1]})
        ),
        "190 rows: a profile in frames, with survey weights": in_fits(
            sw.WindowSpline(resolution=0.25),
            surveyed,
            partial(sw.inference.profile_interval, quantile=0.5),
        ),
        "190 rows: FitDisplay with recall errors and a trend": in_fits(
            trending := Spline(onset_trend=0.1), recalled, draw
        ),
    }
    tracemalloc.start()
    draw(trending, recalled)
    found["its memory, in megabytes"] = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    sizes, rounds = ([300], 1) if parser.parse_args().quick else ([2000, 20_000], 3)
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)  # Counts are read as exact on purpose.
    with threadpool_limits(1):
        table = pd.DataFrame({f"{n:,} rows": ratios(n, rounds) | tools(n, rounds) for n in sizes})
    print(table.round(1).to_string())
