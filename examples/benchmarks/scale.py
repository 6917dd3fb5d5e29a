"""How time and memory grow with the rows, for every builder and estimator.

    python examples/benchmarks/scale.py [--quick] [--large] [--rounds 11] [name ...]

Times are the least processor times of several calls. Memory is the peak that a call adds to its
input, by tracemalloc. `--large` fits ten million intervals and a fleet of 100,000 units instead.
"""

import argparse
import time
import tracemalloc
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import sklearn_window as sw
from sklearn_window import intervals
from sklearn_window.datasets import make_fleet, make_intercepted, make_windows
from sklearn_window.distributions import Exponential, NegativeBinomial, Weibull

TRUTH = Weibull(1.4, 2.0)


def windows(n, **options):
    return make_windows(TRUTH, Exponential(2), n_windows=n // 2, random_state=0, **options)


def fleet(n):
    return make_fleet(n // 4, random_state=0)


def intercepted(n, dist=TRUTH, **options):
    return make_intercepted(dist, n, follow_up=4, random_state=0, **options)


def cut_at_random(n, **options):
    y, limit = make_intercepted(TRUTH, n, random_state=0, **options), Exponential(5).rvs(n, 1)
    return y.assign(
        duration=y.duration.clip(upper=limit), censoring=y.censoring.where(y.duration < limit, "dc")
    )


def events(y):
    ended = y[y.censoring.isin(["nc", "lc"])]
    return intervals.from_events(ended.stop, window=ended.window, window_start=0, window_stop=915)


def signal(n):
    return np.random.default_rng(0).uniform(size=(n // 10, 60)) < 0.2


def with_covariate(n):
    y = windows(n)
    return y.assign(x=np.cos(y.window), site=pd.Categorical(y.window % 50))


def with_causes(n):
    y = windows(n)
    return y.assign(cause=pd.Series(y.index % 2).where(y.censoring.isin(["nc", "lc"])))


def with_recall(n):
    y = windows(n)
    return y.assign(recall_sd=0.2 * (y.censoring == "nc"))


def with_subjects(n):
    y = windows(n)
    effects = np.random.default_rng(0).lognormal(0, 0.3, n)[y.window // 200]
    return y[["censoring"]].assign(duration=y.duration * effects, subject=y.window // 200)


def two_kinds(n):
    rng, x = np.random.default_rng(0), np.cos(np.arange(n))
    slow = rng.uniform(size=n) < 0.5 + 0.3 * x
    return intervals.from_durations(rng.lognormal(2.0 * slow, 0.5)).assign(x=x)


def on_x(model):
    return lambda y: model.fit(y[["x"]], y)


# Name: what makes an input of about n rows, and the call on it.
CASES = {
    "from_durations": (
        windows,
        lambda y: intervals.from_durations(y.duration, y.censoring, window=y.window),
    ),
    "from_residuals": (windows, lambda y: intervals.from_residuals(y.duration)),
    "from_length_biased": (windows, lambda y: intervals.from_length_biased(y.start, y.duration)),
    "from_spans": (
        windows,
        lambda y: intervals.from_spans(y.start, y.stop, window=y.window, window_stop=6),
    ),
    "from_signal": (signal, lambda x: intervals.from_signal(x, period=0.1, state=True)),
    "from_transitions": (
        partial(windows, both_states=True),
        lambda y: intervals.from_transitions(y.start, y.state, window=y.window, window_stop=6),
    ),
    "from_events": (fleet, events),
    "from_start_stop": (
        fleet,
        lambda y: intervals.from_start_stop(y.start, y.stop, y.stop < 915, window=y.window),
    ),
    "merge_gaps": (windows, lambda y: intervals.merge_gaps(y, 0.5)),
    "cut_windows": (windows, lambda y: intervals.cut_windows(y, 3, random_state=0)),
    **{
        type(model).__name__: (make, model.fit)
        for model, make in [
            (sw.WindowExponential(), windows),
            (sw.WindowWeibull(), windows),
            (sw.WindowGamma(), windows),
            (sw.WindowLogNormal(), windows),
            (sw.WindowLogLogistic(), windows),
            (sw.WindowGeneralizedGamma(), windows),
            (sw.WindowGPDTail(2.0), windows),
            (sw.WindowPhaseType(), windows),
            (sw.WindowAlternating(), partial(windows, both_states=True)),
            (sw.WindowPoisson(), partial(intercepted, dist=NegativeBinomial(2, 3))),
            (sw.WindowNegativeBinomial(), partial(intercepted, dist=NegativeBinomial(2, 3))),
            (sw.WindowKaplanMeier(), windows),
            (sw.WindowNPMLE(), windows),
            (sw.CoxVardi(), partial(cut_at_random, observe="both")),
            (sw.DenbyVardi(), cut_at_random),
            (sw.GammaProcessHazard(), lambda n: windows(n).query("start > 0")),
            (sw.GapTimeCox(), fleet),
            (sw.WindowMixedEffects(), with_subjects),
            (sw.WindowSpline(), windows),
            (sw.WindowCompetingRisks(), with_causes),
        ]
    },
    "onset_trend": (windows, sw.WindowWeibull(onset_trend="estimate").fit),
    "recall_sd": (with_recall, sw.WindowWeibull().fit),
    "weight_features": (
        two_kinds,
        on_x(sw.WindowMixture([sw.WindowLogNormal()] * 2, weight_features=["x"])),
    ),
    "formula": (with_covariate, sw.WindowWeibull(formula="x + site").fit),
}
if find_spec("lightgbm"):  # The number of trees is fixed, since more rows would call for more.
    boosting = sw.WindowGradientBoosting(max_iter=30, early_stopping=False)
    CASES["WindowGradientBoosting"] = with_covariate, on_x(boosting)


def seconds_for(call, data):
    start = time.process_time()
    call(data)
    return time.process_time() - start


def megabytes_for(call, data):
    tracemalloc.start()
    call(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def growth(n, rounds):
    print(f"{'':24}{f'at {10 * n:,} rows':>24}{f'times that at {n:,}':>26}")
    for name, (make, call) in CASES.items():
        inputs = make(n), make(10 * n)
        # The sizes take turns, so that a slow spell of the machine falls on both. The small one
        # runs three times in a row, since a cold cache would flatter the ratio.
        turns = [[seconds_for(call, inputs[j]) for j in (0, 0, 0, 1)] for _ in range(rounds)]
        *shorts, long = np.min(turns, axis=0)
        small, large = (megabytes_for(call, data) for data in inputs)
        print(
            f"{name:24}{long:10.3f} s {large:8.0f} MB "
            f"{long / max(min(shorts), 1e-9):9.1f} time {large / small:5.1f} memory",
            flush=True,
        )


def largest():
    def report(name, call, data):
        start = time.perf_counter()
        megabytes, seconds = megabytes_for(call, data), time.perf_counter() - start
        print(f"{name:28}{len(data):11,} rows {seconds:6.1f} s {megabytes:6.0f} MB", flush=True)

    for name, (make, call) in CASES.items():
        if hasattr(sw, name) and name != "GapTimeCox":
            rows_per_n = len(make(100_000)) / 100_000
            report(name, call, make(int(1.02e7 / rows_per_n)).head(10_000_000))
    if "GapTimeCox" in CASES:
        y = make_fleet(100_000, random_state=0)
        for prior in ("flat", "rbf", "ou", "gamma"):
            report(f"GapTimeCox({prior!r})", sw.GapTimeCox(prior).fit, y)
        risk = np.random.default_rng(0).gamma(2, 0.5, 100_000)
        y = make_fleet(100_000, risk=risk, random_state=0)
        report("with a frailty", sw.GapTimeCox(frailty="gamma").fit, y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--rounds", type=int, default=11, help="how often each size is timed")
    parser.add_argument("names", nargs="*", help=f"any of {list(CASES)}; by default all")
    arguments = parser.parse_args()
    CASES = {name: CASES[name] for name in arguments.names or CASES}
    with threadpool_limits(1):
        largest() if arguments.large else growth(
            *((500, 1) if arguments.quick else (20_000, arguments.rounds))
        )
