"""Time public calls beside peers on the same data, and confirm that the answers agree.

    python examples/benchmarks/speed.py [--quick] [section ...]

Times are medians, with input checks included. R's survival is timed too if Rscript has it.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
from importlib.util import find_spec
from pathlib import Path

import lifelines
import numpy as np
import pandas as pd
from joblib import parallel_config
from scipy import stats
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_limits

import sklearn_window as sw
from sklearn_window import GapTimeCox, WindowGPDTail, WindowWeibull, datasets, inference
from sklearn_window.distributions import Coxian, Exponential, LogLogistic, Weibull
from sklearn_window.intervals import from_start_stop
from sklearn_window.model_selection import LeaveTwoOut, compare_models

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


def beside(work, ours, name, base):
    """Our time for one job, in that of another of our own."""
    times = f"{1e3 * ours:9.1f} ms {1e3 * base:10.1f} ms"
    print(f"{work:42} {name:22} {times} {ours / base:7.1f} x the time")


def windows(n_rows, kinds, *, scale=1.0, length=6.0, law=None):
    """The first row of each window, so that rows are independent, and each window's position."""
    y = datasets.make_windows(
        law or Weibull(1.4, scale),
        Exponential(3.0),
        n_windows=3 * n_rows,
        length=length,
        random_state=0,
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


def with_covariates(n_rows):
    X = np.random.default_rng(0).normal(size=(3 * n_rows, 10))
    y = windows(n_rows, ["nc", "rc"], scale=np.exp(X @ np.linspace(-0.2, 0.2, 10)))
    return pd.DataFrame(X[y.window]).add_prefix("x"), y


def covariates():
    n_rows = 2600 if QUICK else 100_000
    X, y = with_covariates(n_rows)
    data, work = for_peers(y).join(X), f"Weibull, {n_rows:,} rows, 10 covariates"
    ours = timed(lambda: WindowWeibull().fit(X, y).coef_)
    aft = timed(lambda: lifelines.WeibullAFTFitter().fit(data, "time", "event").params_.iloc[:10])
    report(work, ours, "lifelines", aft)
    call = "survreg(Surv(time, event) ~ ., d)"
    report(work, ours, "survreg", timed_in_r(data, call, "coef(fit)[-1]"))


def laws():
    n_rows = 2600 if QUICK else 100_000
    y = windows(n_rows, ["nc", "rc"], law=LogLogistic(3.0))
    data, call = for_peers(y), 'survreg(Surv(time, event) ~ 1, d, dist = "loglogistic")'
    ours = timed(lambda: sw.WindowLogLogistic().fit(y).params_)
    theirs = timed_in_r(data, call, "1 / fit$scale, exp(coef(fit))")
    report(f"log-logistic, {n_rows:,} rows", ours, "survreg", theirs)

    def generalized():
        fit = lifelines.GeneralizedGammaFitter().fit(data.time, data.event)
        return np.exp(fit.ln_sigma_), fit.lambda_, np.exp(fit.mu_)

    y = windows(n_rows, ["nc", "rc"], scale=2.0)
    data, ours = for_peers(y), timed(lambda: sw.WindowGeneralizedGamma().fit(y).params_)
    report(f"generalised gamma, {n_rows:,} rows", ours, "lifelines", timed(generalized, 0.1), 5e-3)


def flexible():
    """No peer fits these, so each is held against our own Weibull on the same rows."""
    kinds, many = ["nc", "rc", "lc", "dc"], 2600 if QUICK else 100_000
    effects = np.exp(np.random.default_rng(0).normal(0, 0.4, 100)).repeat(25)
    clips = datasets.make_windows(Weibull(1.4, effects), n_windows=2500, random_state=0)
    jobs = {
        f"three phases, {many:,} rows": (
            sw.WindowPhaseType(3),
            windows(many, kinds, law=Coxian([4, 1.5, 0.4], [0.8, 0.3])),
        ),
        **{
            f"WindowFamily({law.name}), 2,600 rows": (
                sw.WindowFamily(law),
                windows(2600, kinds, law=truth),
            )
            for law, truth in {
                stats.invgauss: None,
                stats.gompertz: None,
                stats.burr12: LogLogistic(3.0),
                stats.lomax: sw.distributions.GeneralizedPareto(0.25),
            }.items()
        },
        "mixed effects, 100 drivers, 25 clips each": (
            sw.WindowMixedEffects(),
            clips.assign(subject=clips.window // 25),
        ),
    }
    for work, (model, y) in jobs.items():
        ours, plain = (timed(lambda m=m, y=y: m.fit(y))[0] for m in (model, WindowWeibull()))
        beside(work, ours, "our Weibull", plain)


def cox():
    for n_rows in (2600,) if QUICK else (2600, 100_000):
        X, y = with_covariates(n_rows)
        data = for_peers(y).join(X)
        y = from_start_stop(0, data.time, data.event, window=data.index)
        ours = timed(lambda X=X, y=y: GapTimeCox(n_bins=1).fit(X, y).coef_)
        theirs = timed_in_r(data, "coxph(Surv(time, event) ~ ., d, timefix = FALSE)", "coef(fit)")
        report(f"Cox, one bin, {n_rows:,} rows, 10 covariates", ours, "coxph", theirs)


def concordance():
    n_rows = 2600 if QUICK else 100_000
    X, y = with_covariates(n_rows)
    fit = WindowWeibull().fit(X, y)
    ours = timed(lambda: sw.metrics.concordance_index(fit, X, y))
    data, call = (
        for_peers(y).assign(mean=fit.predict(X)),
        "concordance(Surv(time, event) ~ mean, d)",
    )
    theirs = timed_in_r(data, call, "fit$concordance")
    report(f"concordance, {n_rows:,} rows", ours, "concordance", theirs, 1e-6)


def pairs():
    """One round of leave-two-out."""
    count, cv = 40 if QUICK else 400, LeaveTwoOut(n_rounds=1, random_state=0)
    clips = datasets.make_windows(datasets.UniformPareto(0.25), n_windows=count, random_state=0)
    fleet = datasets.make_fleet(count // 2, random_state=0)
    for model, y in (WindowWeibull(), clips), (WindowGPDTail(1.0), clips), (GapTimeCox(), fleet):
        ours = timed(lambda m=model, y=y: compare_models({"one": m}, y, cv=cv).score, 0.5)
        loop = timed(lambda m=model, y=y: cross_val_score(m, y, cv=cv).mean(), 0.5)
        report(f"{cv.get_n_splits(y)} pairs, {model!r}", ours, "cross_val_score", loop, 1e-5)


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
                beside(work, mixed, "our nc and rc time", plain)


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


def split_at_bins(known, inner):
    """The rows as peers need them: cut at every edge, with a column for each bin but the last."""
    edges = np.concatenate([[0], inner, [np.inf]])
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
        pieces.append(piece.assign(unit=known.window, **bins)[piece.stop > piece.start])
    return pd.concat(pieces, ignore_index=True)


def frailty():
    count = 100 if QUICK else 939
    risk = np.random.default_rng(0).gamma(2, 0.5, count)
    y = datasets.make_fleet(count, risk=risk, random_state=0).dropna(subset="age")
    model = GapTimeCox("flat", n_bins=5 if QUICK else 20, frailty="gamma")
    ours = timed(lambda: model.fit(y).params_)
    data = split_at_bins(y, model.bin_edges_)
    terms = " + ".join([*data.filter(like="bin"), "frailty(unit, eps = 1e-7)"])
    call = f"coxph(Surv(start, stop, event) ~ {terms}, d, timefix = FALSE, outer.max = 30)"
    theirs = timed_in_r(data, call, "coef(fit), fit$history[[1]]$theta")
    report(f"frailty, {count} units, {model.n_bins} bins", ours, "coxph", theirs, 5e-3)


def gaps():
    y = datasets.make_fleet(100 if QUICK else 939, random_state=0)
    model = GapTimeCox("flat", n_bins=5 if QUICK else 20)
    ours = timed(lambda: model.fit(y).params_)
    data = split_at_bins(y.dropna(subset="age"), model.bin_edges_).drop(columns="unit")
    work = f"GapTimeCox, {y.window.nunique()} units, {model.n_bins} bins"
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


def cluster():
    """Few resamples of many rows, where sending the data is the cost. It needs the dask extra."""
    if QUICK or not find_spec("distributed"):
        return
    from distributed import Client

    y = datasets.make_windows(Weibull(1.4), n_windows=50_000, random_state=0)

    def run(n_jobs):
        options = {"n_resamples": 20, "n_jobs": n_jobs, "random_state": 0}
        return inference.bootstrap(WindowWeibull(), y, **options).summary().se

    serial = timed(lambda: run(1))
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None), parallel_config("dask"):
        run(-1)  # The workers import the package.
        report(
            f"20 resamples of {len(y):,} rows on Dask", timed(lambda: run(-1)), "1 worker", serial
        )


if __name__ == "__main__":
    peers = weibull, covariates, laws, cox, concordance, gaps, frailty, resamples
    sections = {f.__name__: f for f in (*peers, mix, flexible, pairs, workers, cluster)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("sections", nargs="*", help=f"any of {list(sections)}; by default all")
    arguments = parser.parse_args()
    QUICK = arguments.quick
    print(f"{'work':42} {'peer':22} {'ours':>12} {'peer':>13} {'ratio':>9}")
    with threadpool_limits(1):
        for section in arguments.sections or sections:
            sections[section]()
