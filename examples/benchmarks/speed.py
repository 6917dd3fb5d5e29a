"""Time public calls beside peers on the same data, and confirm that the answers agree.

    python examples/benchmarks/speed.py [--quick] [section ...]

Times are medians, with input checks included. R's survival is timed too if Rscript has it.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

from sklearn_window import GapTimeCox, WindowGPDTail, WindowWeibull, datasets, inference
from sklearn_window.distributions import Exponential, Weibull

QUICK = False


def timed(call, seconds=1.5):
    """The median time of calls repeated for about `seconds`, and the last result."""
    times = []
    while sum(times) < (0.05 if QUICK else seconds) or (
        len(times) < 3 and sum(times) < seconds * 4
    ):
        start = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - start)
    return float(np.median(times)), result


def timed_in_r(frame, fit, answer):
    """The same for an R call on the data `d`, timed inside R. None without R."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        script = f"""
            library(survival); d <- read.csv("{path.as_posix()}"); times <- c()
            while (sum(times) < 1.5 || length(times) < 3) {{
                start <- Sys.time(); fit <- {fit}
                times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
            }}
            cat(format(c(median(times), {answer}), digits = 12))"""
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode:
        return None
    seconds, *values = map(float, done.stdout.split())
    return seconds, values


def report(work, ours, peer, theirs, tolerance=1e-3):
    if theirs is None:
        print(f"{work:42} {peer:22} not installed")
        return
    error = np.max(np.abs(np.asarray(ours[1]) - np.asarray(theirs[1])))
    if not error < tolerance:
        raise SystemExit(f"{work}: {peer} gives {theirs[1]}, but we give {ours[1]}")
    print(
        f"{work:42} {peer:22} {1e3 * ours[0]:9.1f} ms {1e3 * theirs[0]:10.1f} ms "
        f"{theirs[0] / ours[0]:7.1f} x   answers within {error:.0e}"
    )


def windows(n_rows, kinds, *, scale=1.0, length=6.0):
    """The first row of each window, so that rows are independent, and each window's position."""
    y = datasets.make_windows(
        Weibull(1.4, scale), Exponential(3.0), n_windows=3 * n_rows, length=length, random_state=0
    )
    y = y[y.censoring.isin(kinds)].drop_duplicates("window").head(n_rows)
    return y.reset_index(drop=True)


def for_peers(y):
    return pd.DataFrame({"time": y.duration, "event": (y.censoring == "nc").astype(int)})


def with_lifelines(data):
    fit = lifelines.WeibullFitter().fit(data.time, data.event)
    return fit.rho_, fit.lambda_


def weibull():
    for n_rows in (2600,) if QUICK else (2600, 100_000):
        y = windows(n_rows, ["nc", "rc"])
        data, work = for_peers(y), f"Weibull, {n_rows:,} rows"
        ours = timed(lambda y=y: WindowWeibull().fit(y).params_)
        report(work, ours, "lifelines", timed(lambda data=data: with_lifelines(data)))
        censored = stats.CensoredData.right_censored(data.time, data.event == 0)
        report(work, ours, "scipy", timed(lambda c=censored: stats.weibull_min.fit(c, floc=0)[::2]))
        call = "survreg(Surv(time, event) ~ 1, d)"
        report(work, ours, "survreg", timed_in_r(data, call, "1 / fit$scale, exp(coef(fit))"))


def covariates():
    n_rows = 2600 if QUICK else 100_000
    X = np.random.default_rng(0).normal(size=(3 * n_rows, 10))
    y = windows(n_rows, ["nc", "rc"], scale=np.exp(X @ np.linspace(-0.2, 0.2, 10)))
    X = pd.DataFrame(X[y.window]).add_prefix("x")
    data, work = for_peers(y).join(X), f"Weibull, {n_rows:,} rows, 10 covariates"
    ours = timed(lambda: WindowWeibull().fit(X, y).coef_)
    aft = timed(lambda: lifelines.WeibullAFTFitter().fit(data, "time", "event").params_.iloc[:10])
    report(work, ours, "lifelines", aft)
    call = "survreg(Surv(time, event) ~ ., d)"
    report(work, ours, "survreg", timed_in_r(data, call, "coef(fit)[-1]"))


def mix():
    """No peer fits lc and dc rows, so the full mix is held against our own time."""
    for n_rows in (2600,) if QUICK else (2600, 100_000):
        unequal = np.random.default_rng(0).uniform(2, 8, 3 * n_rows)
        for name, length in ("equal", 6.0), ("unequal", unequal):
            two, four = (
                windows(n_rows, kinds, scale=2.5, length=length)
                for kinds in (["nc", "rc"], ["nc", "rc", "lc", "dc"])
            )
            for model in (WindowWeibull(), WindowGPDTail(2.0)):
                plain, mixed = (timed(lambda y=y, m=model: m.fit(y))[0] for y in (two, four))
                work = f"{type(model).__name__}, {n_rows:,} {name} windows"
                print(
                    f"{work:42} {'our nc and rc time':22} {1e3 * mixed:9.1f} ms "
                    f"{1e3 * plain:10.1f} ms {mixed / plain:7.1f} x the time"
                )


def resamples():
    y, count = windows(2600, ["nc", "rc"]), 20 if QUICK else 1000
    data, rng = for_peers(y), np.random.default_rng(0)

    def loop():
        draws = (data.iloc[rng.integers(len(data), size=len(data))] for _ in range(count))
        return np.std([with_lifelines(draw) for draw in draws], axis=0)

    def ours():
        return inference.bootstrap(WindowWeibull(), y, n_resamples=count).summary().se

    work, noise = f"{count:,} block resamples, 2,600 windows", 0.15 / np.sqrt(count)
    report(work, timed(ours), "loop over lifelines", timed(loop, 0.1), noise)


def gaps():
    y = datasets.make_fleet(100 if QUICK else 939, random_state=0)
    model = GapTimeCox("flat", n_bins=5 if QUICK else 20)
    ours = timed(lambda: model.fit(y).params_)
    known, edges = y.dropna(subset="age"), np.concatenate([[0], model.bin_edges_, [np.inf]])
    pieces = []
    for j in range(len(edges) - 1):
        zero = known.start - known.age
        piece = pd.DataFrame(
            {
                "start": np.maximum(known.start, zero + edges[j]),
                "stop": np.minimum(known.stop, zero + edges[j + 1]),
            }
        )
        piece["event"] = ((known.censoring == "nc") & (piece.stop == known.stop)).astype(int)
        bins = {f"bin{k}": int(k == j) for k in range(len(edges) - 2)}
        pieces.append(piece[piece.stop > piece.start].assign(**bins))
    data = pd.concat(pieces, ignore_index=True)
    work = f"GapTimeCox, {y.window.nunique()} units, {len(edges) - 1} bins"
    options = {"fit_options": {"step_size": 0.5}}  # Its default steps diverge on these data.
    peer = timed(
        lambda: lifelines.CoxTimeVaryingFitter().fit(data, "event", **options).params_, 0.1
    )
    report(work, ours, "CoxTimeVaryingFitter", peer)
    call = "coxph(Surv(start, stop, event) ~ ., d, timefix = FALSE)"
    report(work, ours, "coxph", timed_in_r(data, call, "coef(fit)"))


def workers():
    y = windows(2600 if QUICK else 50_000, ["nc", "rc", "lc", "dc"])

    def run(n_jobs, count):
        found = inference.bootstrap(
            WindowWeibull(), y, n_resamples=count, n_jobs=n_jobs, random_state=0
        )
        return found.summary().se

    count = 20 if QUICK else int(30 * 200 / timed(lambda: run(1, 200), 0.1)[0])
    one, two = (timed(lambda n=n: run(n, count), 0.1) for n in (1, 2))
    report(f"{count:,} resamples on 2 workers", two, "1 worker", one, 1e-12)


if __name__ == "__main__":
    sections = {f.__name__: f for f in (weibull, covariates, mix, resamples, gaps, workers)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("sections", nargs="*", help=f"any of {list(sections)}; by default all")
    arguments = parser.parse_args()
    QUICK = arguments.quick
    print(f"{'work':42} {'peer':22} {'ours':>12} {'peer':>13} {'ratio':>9}")
    with threadpool_limits(1):
        for section in arguments.sections or sections:
            sections[section]()
