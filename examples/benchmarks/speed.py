"""Time public calls beside peers on the same data, and confirm that the answers agree.

    python examples/benchmarks/speed.py [--quick] [--rounds 3] [section ...]

A time is the median of repeated calls, in the best of some rounds in which we and the peer take
turns. Input checks and model checks are included. R's survival, rstpm2 and flexsurv are timed too
if Rscript has them. `--help` lists the sections.
"""

import argparse
import shutil
import subprocess
import tempfile
import time
import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from unittest import mock

import lifelines
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from sklearn.model_selection import cross_val_score
from threadpoolctl import threadpool_limits

import sklearn_window as sw
from sklearn_window import GapTimeCox, WindowGPDTail, WindowWeibull, datasets, inference
from sklearn_window.distributions import Coxian, Exponential, LogLogistic, Weibull
from sklearn_window.intervals import from_durations, from_start_stop
from sklearn_window.model_selection import LeaveTwoOut, compare_models

QUICK = False
BEST, LINES = {}, {}  # By job and peer.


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


def timed_in_r(frame, fit, answer, package="survival"):
    """The same for an R call on the data `d`, timed inside R. None without R."""
    if not shutil.which("Rscript"):
        return None
    least = 0.05 if QUICK else 1.5
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        script = f"""
            library(survival); library({package}); times <- c()
            d <- read.csv("{path.as_posix()}", stringsAsFactors = TRUE)
            while (sum(times) < {least} || (length(times) < 3 && sum(times) < 6)) {{
                start <- Sys.time(); fit <- {fit}
                times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
            }}
            cat(format(c(median(times), {answer}), digits = 12))"""
        done = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if done.returncode:
        return None
    seconds, *values = map(float, done.stdout.split())
    return seconds, values


def show(work, peer, ours, theirs, ratio):
    """Keep the line for each side's best round, so that a slow spell decides nothing."""
    best = BEST[work, peer] = np.minimum(BEST.get((work, peer), np.inf), [ours, theirs])
    LINES[work, peer] = f"{1e3 * best[0]:9.1f} ms {1e3 * best[1]:10.1f} ms {ratio(*best)}"


def report(work, ours, peer, theirs, tolerance=1e-3):
    if theirs is None:
        LINES[work, peer] = "not installed"
        return
    error = np.max(np.abs(np.asarray(ours[1]) - np.asarray(theirs[1])))
    if not error < tolerance:
        raise SystemExit(f"{work}: {peer} gives {theirs[1]}, but we give {ours[1]}")
    show(work, peer, ours[0], theirs[0], lambda a, b: f"{b / a:7.1f} x   within {error:.0e}")


def beside(work, ours, name, base):
    """Our time for one job, in that of another of our own."""
    show(work, name, ours, base, lambda a, b: f"{a / b:7.1f} x the time")


def windows(n_rows, kinds, *, scale=1.0, length=6.0, dist=None):
    """The first row of each window, so that rows are independent, and each window's position."""
    y = datasets.make_windows(
        dist or Weibull(1.4, scale),
        Exponential(3.0),
        n_windows=3 * n_rows,
        length=length,
        random_state=0,
    )
    y = y[y.censoring.isin(kinds)].drop_duplicates("window").head(n_rows)
    return y.reset_index(drop=True)


def whole_windows(n_rows):
    """All rows of each window, which are about 1.8."""
    count = round(n_rows / 1.77)
    return datasets.make_windows(Weibull(1.4), Exponential(3.0), n_windows=count, random_state=0)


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


def spline():
    """Proportional hazards. The peers' splines have other knots, so answers agree only roughly."""
    for n_rows in (2000,) if QUICK else (2000, 20_000):
        x = np.random.default_rng(0).normal(size=3 * n_rows)
        y = windows(n_rows, ["nc", "rc"], scale=np.exp(0.3 * x))
        y["x"] = x[y.window]
        data, work = for_peers(y).assign(x=y.x), f"spline, a hazard ratio, {n_rows:,} rows"
        ours = timed(lambda y=y: sw.WindowSpline("hazard").fit(y[["x"]], y).coef_)
        for package, call in {
            "rstpm2": "stpm2(Surv(time, event) ~ x, d, df = 4)",
            "flexsurv": "flexsurvspline(Surv(time, event) ~ x, data = d, k = 3)",
        }.items():
            report(work, ours, package, timed_in_r(data, call, 'coef(fit)["x"]', package), 0.01)


def random_hazards():
    """A spline with a normal random effect on its log hazard, against Cox's with the same."""
    rng, n_rows = np.random.default_rng(0), 2000 if QUICK else 20_000
    subject, x = np.arange(n_rows) // 40, rng.normal(size=n_rows)
    effect = rng.normal(0, 0.5, n_rows // 40)[subject]
    whole = (rng.exponential(size=n_rows) / np.exp(0.5 * x + effect)) ** 0.7
    y = from_durations(np.minimum(whole, 1.5), event=whole < 1.5).assign(subject=subject, x=x)
    model = sw.WindowMixedEffects(sw.WindowSpline("hazard"))
    ours = timed(lambda: model.fit(y[["x"]], y).params_[["x", "subject_sd"]])
    call = 'coxph(Surv(time, event) ~ x + frailty(subject, distribution = "gaussian"), d)'
    answer = "coef(fit)[1], sqrt(fit$history[[1]]$theta)"
    theirs = timed_in_r(for_peers(y).assign(subject=subject, x=x), call, answer)
    report(f"spline with random effects, {n_rows:,} rows", ours, "coxph", theirs, 0.02)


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


def in_clusters(n_rows, n_clusters, n_columns=0, n_levels=0):
    """Right-censored rows that share a random effect; and the same for peers, with `id`."""
    rng = np.random.default_rng(0)
    subject = np.arange(n_rows) * n_clusters // n_rows
    X = pd.DataFrame(rng.normal(size=(n_rows, n_columns))).add_prefix("x")
    eta = X.to_numpy() @ np.linspace(-0.1, 0.1, n_columns) + rng.normal(0, 0.3, n_clusters)[subject]
    if n_levels:
        site = rng.integers(n_levels, size=n_rows)
        X["site"] = pd.Categorical.from_codes(site, [f"s{j:03}" for j in range(n_levels)])
        eta += rng.normal(0, 0.2, n_levels)[site]
    t, limit = Weibull(1.4, np.exp(eta)).rvs(random_state=rng), rng.uniform(0, 5, n_rows)
    y = from_durations(np.minimum(t, limit), np.where(t < limit, "nc", "rc"), subject=subject)
    what = f"{n_levels} levels" if n_levels else f"{n_columns} columns"
    return (
        X,
        y,
        for_peers(y).join(X).assign(id=subject),
        f"{n_rows:,} rows, {n_clusters:,} clusters, {what}",
    )


def against_survreg(*sizes):
    """The default summary is timed. R gives the sandwich, so that is what must agree."""
    X, y, data, what = in_clusters(*sizes)
    seconds, table = timed(lambda: WindowWeibull().fit(X, y).summary())
    errors = WindowWeibull(covariance="sandwich").fit(X, y).standard_errors_
    ours = seconds, np.append(table.estimate.iloc[2:], np.log(errors.iloc[2:]))
    call = f"survreg(Surv(time, event) ~ {' + '.join(X)}, d, cluster = id)"
    answer = "coef(fit)[-1], log(diag(vcov(fit)))[2:length(coef(fit))] / 2"
    report(f"Weibull, {what}", ours, "survreg", timed_in_r(data, call, answer))


def clustered():
    jobs = (20_000, 2000, 0, 100), (10_000, 1000, 25), (20_000, 2000, 30), (200_000, 50, 10)
    for sizes in [(2000, 200, 1, 40)] if QUICK else jobs:
        against_survreg(*sizes)


def levels():
    if not QUICK:
        against_survreg(20_000, 2000, 0, 400)


def clustered_cox():
    """The time of coxph grows with the square of the rows here, so they are kept few."""
    for sizes in [(2000, 200, 3)] if QUICK else [(20_000, 2000, 10), (20_000, 50, 10)]:
        X, _, data, what = in_clusters(*sizes)
        y = from_start_stop(0, data.time, data.event, window=data.index, subject=data.id)
        seconds, table = timed(lambda X=X, y=y: GapTimeCox(n_bins=1).fit(X, y).summary())
        errors = GapTimeCox(n_bins=1, covariance="sandwich").fit(X, y).standard_errors_
        ours = seconds, np.append(table.estimate, np.log(errors))
        call = f"coxph(Surv(time, event) ~ {' + '.join(X)}, d, cluster = id, timefix = FALSE)"
        theirs = timed_in_r(data, call, "coef(fit), log(diag(vcov(fit))) / 2")
        report(f"Cox, {what}", ours, "coxph", theirs)


def checks():
    """A fit with its model checks, against the same fit with them switched off."""
    many, kinds = 2600 if QUICK else 100_000, ["nc", "rc", "lc", "dc"]
    X, y, _, what = in_clusters(many // 10, many // 100, 25)
    jobs = {
        "Weibull, 2,600 nc and rc rows": (WindowWeibull(), windows(2600, ["nc", "rc"])),
        "Weibull, 2,600 rows in windows": (WindowWeibull(), whole_windows(2600)),
        f"Weibull, {many:,} rows in windows": (WindowWeibull(), whole_windows(many)),
        "Weibull, 2,600 rows that fail `onsets`": (WindowWeibull(), windows(2600, kinds)),
        f"Weibull, {many:,} rows that fail it": (WindowWeibull(), windows(many, kinds)),
        "spline, 2,600 rows in windows": (sw.WindowSpline(), whole_windows(2600)),
        f"Weibull, {many:,} rows, 10 covariates": (WindowWeibull(), *with_covariates(many)),
        f"Weibull, {what}": (WindowWeibull(), X, y),
        "mixed effects, 100 drivers, 25 clips each": (sw.WindowMixedEffects(), drivers()),
        "GapTimeCox, 939 units": (GapTimeCox(), datasets.make_fleet(939, random_state=0)),
    }
    for work, (model, *data) in jobs.items():
        for _ in range(1 if QUICK else 3):
            whole = timed(partial(model.fit, *data), 0.15)[0]
            with (
                mock.patch.object(type(model), "_run_checks", lambda *_: None),
                mock.patch(
                    "sklearn_window._engine.hazards.gap_fit._measure_drift", lambda *_: None
                ),
            ):
                beside(work, whole, "without checks", timed(partial(model.fit, *data), 0.15)[0])


def options():
    """Other models and options, each against our plain Weibull on the same rows."""
    n_rows, rng = 1000 if QUICK else 10_000, np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(3 * n_rows, 3))).add_prefix("x")
    y = windows(n_rows, ["nc", "rc", "lc", "dc"], scale=np.exp(0.3 * X.x0.to_numpy()))
    X, ended = X.iloc[y.window].reset_index(drop=True), y.censoring.isin(["nc", "lc"])
    clips = datasets.make_windows(Weibull(1.4), n_windows=n_rows // 4, random_state=0)
    causes = y.assign(cause=pd.Series(rng.choice(["a", "b"], len(y))).where(ended))
    slow = rng.uniform(size=len(y)) < 1 / (1 + np.exp(-X.x0))
    two_kinds = from_durations(rng.lognormal(2.0 * slow, 0.5))
    mixture = sw.WindowMixture([sw.WindowLogNormal()] * 2, weight_features=["x0"])
    jobs = {
        "spline": (sw.WindowSpline(), None, y),
        "spline, 3 covariates": (sw.WindowSpline(), X, y),
        "competing risks, 2 causes": (sw.WindowCompetingRisks(), None, causes),
        "competing risks, 3 covariates": (sw.WindowCompetingRisks(), X, causes),
        "onset_trend=0.1": (WindowWeibull(onset_trend=0.1), None, y),
        "onset_trend='estimate'": (WindowWeibull(onset_trend="estimate"), None, clips),
        "recall_sd": (WindowWeibull(), None, y.assign(recall_sd=0.2 * (y.censoring == "nc"))),
        "mixture with weight_features": (mixture, X[["x0"]], two_kinds),
        "formula": (WindowWeibull(formula="x0 * x1 + x2"), X, y),
    }
    if find_spec("lightgbm"):
        jobs["boosting, 3 covariates"] = sw.WindowGradientBoosting(random_state=0), X, y
    for work, (model, X, y) in jobs.items():
        ours = timed(partial(model.fit, X, y), 0.5)[0]
        plain = partial(WindowWeibull().fit, X, y.drop(columns="recall_sd", errors="ignore"))
        beside(f"{work}, {len(y):,} rows", ours, "our Weibull", timed(plain, 0.2)[0])


def causes():
    """Three Weibull causes in a window of 2, against our plain Weibull on the same rows."""
    count, rng = 4 * (2600 if QUICK else 100_000), np.random.default_rng(0)
    latent = np.array([b * rng.weibull(k, count) for k, b in [(1.2, 1), (1.5, 2), (1.3, 8)]])
    onset = rng.uniform(-8.8, 2, count)
    end = onset + latent.min(axis=0)
    y = sw.intervals.from_spans(onset[end > 0], end[end > 0], window_start=0, window_stop=2)
    y["cause"] = np.where(end < 2, latent.argmin(axis=0), np.nan)[end > 0]
    ours, plain = (
        timed(partial(m.fit, y))[0] for m in (sw.WindowCompetingRisks(), WindowWeibull())
    )
    beside(f"competing risks, 3 causes, {len(y):,} rows", ours, "our Weibull", plain)


def displays():
    """`FitDisplay` of a fit with random effects and a covariate, against that of a pooled fit."""

    def draw(fit, X):
        plt.close(sw.plotting.FitDisplay.from_estimator(fit, X, y).figure_)

    y, rng = drivers(), np.random.default_rng(0)
    for name, x in ("binary", y.window % 2), ("continuous", rng.normal(size=len(y))):
        X, models = pd.DataFrame({"x": x}), (sw.WindowMixedEffects(), WindowWeibull())
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fitted curve is for one interval")
            mixed, pooled = (timed(partial(draw, model.fit(X, y), X))[0] for model in models)
        beside(f"FitDisplay, mixed effects, {name} covariate", mixed, "a pooled fit's", pooled)


def drivers():
    effects = np.exp(np.random.default_rng(0).normal(0, 0.4, 100)).repeat(25)
    clips = datasets.make_windows(Weibull(1.4, effects), n_windows=2500, random_state=0)
    return clips.assign(subject=clips.window // 25)


def families():
    n_rows = 2600 if QUICK else 100_000
    y = windows(n_rows, ["nc", "rc"], dist=LogLogistic(3.0))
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
    jobs = {
        f"three phases, {many:,} rows": (
            sw.WindowPhaseType(3),
            windows(many, kinds, dist=Coxian([4, 1.5, 0.4], [0.8, 0.3])),
        ),
        **{
            f"WindowFamily({dist.name}), 2,600 rows": (
                sw.WindowFamily(dist),
                windows(2600, kinds, dist=truth),
            )
            for dist, truth in {
                stats.invgauss: None,
                stats.gompertz: None,
                stats.burr12: LogLogistic(3.0),
                stats.lomax: sw.distributions.GeneralizedPareto(0.25),
            }.items()
        },
        "mixed effects, 100 drivers, 25 clips each": (sw.WindowMixedEffects(), drivers()),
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


if __name__ == "__main__":
    peers = (
        spline,
        random_hazards,
        weibull,
        covariates,
        families,
        cox,
        concordance,
        gaps,
        frailty,
        resamples,
    )
    own = checks, options, causes, displays, mix, flexible, pairs
    sections = {f.__name__: f for f in (*peers, clustered, levels, clustered_cox, *own)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="small sizes, to check the script")
    parser.add_argument("--rounds", type=int, default=3, help="how often each job is timed")
    parser.add_argument("sections", nargs="*", help=f"any of {list(sections)}; by default all")
    arguments = parser.parse_args()
    QUICK = arguments.quick
    if unknown := set(arguments.sections) - set(sections):
        parser.error(f"there is no section {sorted(unknown)}")
    warnings.simplefilter("ignore", sw.ModelCheckWarning)  # Some models are wrong on purpose.
    print(f"{'work':52} {'peer':22} {'ours':>12} {'peer':>13} {'ratio':>9}")
    with threadpool_limits(1):
        for section in arguments.sections or sections:
            for _ in range(1 if QUICK else arguments.rounds):
                sections[section]()
            for (work, peer), line in LINES.items():
                print(f"{work:52} {peer:22} {line}", flush=True)
            LINES.clear()
