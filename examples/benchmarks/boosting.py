"""The accuracy, speed, memory and bootstrap coverage of WindowGradientBoosting.

    python examples/benchmarks/boosting.py [accuracy peers memory bootstrap] [--quick]

`peers` needs scikit-survival and XGBoost. Times are processor seconds.
"""

import argparse
import resource
import time
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy.special import gamma, ndtr

import sklearn_window as sw

TRUTHS = {
    "sine and interaction": lambda X: 0.5 * np.sin(2 * X[:, 0]) + 0.4 * np.sign(X[:, 1] * X[:, 2]),
    "linear": lambda X: X[:, :4] @ [0.4, -0.3, 0.2, 0.1],
    "no effect": lambda X: 0 * X[:, 0],
}
NONLINEAR = TRUTHS["sine and interaction"]


def lengths(rng, X, log_mean):
    return np.exp(log_mean(X)) / gamma(1 + 1 / 1.4) * rng.weibull(1.4, len(X))


def windows(rng, count, log_mean, width=8):
    """About `count` Weibull intervals with uniform onsets, seen through a window of 2."""
    X = rng.normal(size=(int(count * 27 / 3.2), 4))
    onset = rng.uniform(-25, 2, len(X))
    end = onset + lengths(rng, X, log_mean)
    X, onset, end = X[end > 0], onset[end > 0], end[end > 0]
    kinds = np.array([["rc", "nc"], ["dc", "lc"]])[1 * (onset < 0), 1 * (end < 2)]
    y = pd.DataFrame({"duration": np.minimum(end, 2) - np.maximum(onset, 0), "censoring": kinds})
    return np.hstack([X, rng.normal(size=(len(X), width - 4))]), y


def accuracy(quick):
    rows = []
    for name, truth in TRUTHS.items():
        new, held_out = windows(np.random.default_rng(99), 20_000, truth)
        grid = np.random.default_rng(98).normal(size=(5000, 8))
        for count in [2000] if quick else [500, 3000, 31_000]:
            for seed in range(1 if quick else 10):
                X, y = windows(np.random.default_rng(seed), count, truth)
                trees, linear = sw.WindowGradientBoosting().fit(X, y), sw.WindowWeibull().fit(X, y)
                error = np.log(trees.predict(grid)) - truth(grid)
                rows.append(
                    {
                        "truth": name,
                        "rows": count,
                        "rmse": np.sqrt(np.mean(error**2)),
                        "bias": error.mean(),
                        "score less linear": trees.score(new, held_out)
                        - linear.score(new, held_out),
                    }
                )
    print(
        pd.DataFrame(rows)
        .groupby(["truth", "rows"])
        .agg(["min", "mean", "max"])
        .round(3)
        .to_string()
    )


def peers(quick):
    """Right-censored data. Every model runs with its defaults, and XGBoost with early stopping.

    The number of rounds varies much between samples, so the figures are means over several.
    """
    if not (find_spec("sksurv") and find_spec("xgboost")):
        return print("peers: install scikit-survival and xgboost to run this part.")
    import xgboost
    from sksurv.ensemble import GradientBoostingSurvivalAnalysis
    from sksurv.metrics import concordance_index_censored, integrated_brier_score
    from sksurv.util import Surv

    def sample(rng, count):
        X = rng.normal(size=(count, 8))
        length, limit = lengths(rng, X, NONLINEAR), rng.uniform(0, 4, count)
        return X, np.minimum(length, limit), length < limit

    times, rng = np.linspace(0.1, 2.5, 25), np.random.default_rng(0)
    new, new_time, new_event = sample(rng, 4000)

    def ours(X, t, event):
        fit = sw.WindowGradientBoosting().fit(X, sw.intervals.from_durations(t, event=event))
        return lambda: fit.predict_survival_function(new, times)

    def cox(X, t, event):
        fit = GradientBoostingSurvivalAnalysis().fit(X, Surv.from_arrays(event, t))
        return lambda: np.array([curve(times) for curve in fit.predict_survival_function(new)])

    def aft(X, t, event):
        train, test = (
            xgboost.DMatrix(
                X[r], label_lower_bound=t[r], label_upper_bound=np.where(event, t, np.inf)[r]
            )
            for r in (slice(len(t) // 10, None), slice(len(t) // 10))
        )
        options = {"objective": "survival:aft", "learning_rate": 0.1}
        fit = xgboost.train(
            options, train, 1000, evals=[(test, "")], early_stopping_rounds=30, verbose_eval=False
        )
        best = 0, fit.best_iteration + 1
        return lambda: ndtr(
            np.log(fit.predict(xgboost.DMatrix(new), iteration_range=best)[:, None] / times)
        )

    rows = []
    truth = Surv.from_arrays(new_event, new_time)
    for count in [1000] if quick else [5000, 100_000]:
        for repeat in range(1 if quick else 5):
            X, t, event = sample(rng, count)
            for name, model in {"ours": ours, "scikit-survival": cox, "XGBoost": aft}.items():
                if model is cox and (count > 5000 or repeat):  # Its time is quadratic in the rows.
                    continue
                began = time.process_time()
                predict = model(X, t, event)
                seconds, survival = time.process_time() - began, predict()
                brier = integrated_brier_score(truth, truth, survival, times)
                concordance = concordance_index_censored(new_event, new_time, -survival[:, 8])[0]
                rows.append((count, name, brier, concordance, seconds))
    table = pd.DataFrame(rows, columns=["rows", "model", "Brier", "concordance", "seconds"])
    print(table.groupby(["rows", "model"]).mean().round(4))


def memory(quick):
    X, y = windows(np.random.default_rng(0), 5000 if quick else 1_000_000, NONLINEAR, 20)
    began = time.process_time()
    fit = sw.WindowGradientBoosting().fit(X, y)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    seconds = time.process_time() - began
    print(
        f"{len(y):,} rows, {fit.best_iter_} trees: {seconds:.0f} s, and {peak:.2f} GB with the data"
    )


def bootstrap(quick):
    """Coverage for the mean at single points, and for the log mean averaged over a population."""
    rows, grid = [], np.random.default_rng(98).normal(size=(500, 4))

    def statistic(fit):
        log_means = np.log(fit.predict(grid))
        return np.append(log_means.mean(), log_means[:50])

    for name in ("sine and interaction", "linear"):
        truth = np.append(TRUTHS[name](grid).mean(), TRUTHS[name](grid)[:50])
        for seed in range(1 if quick else 30):
            X, y = windows(np.random.default_rng(seed), 2000, TRUTHS[name], 4)
            model, count = sw.WindowGradientBoosting(), 5 if quick else 40
            found = sw.inference.bootstrap(
                model, X, y, statistic=statistic, n_resamples=count, random_state=0
            )
            table = found.summary()
            covers = ((table.lower < truth) & (truth < table.upper)).to_numpy()
            rows.append({"truth": name, "average": covers[0], "pointwise": covers[1:].mean()})
    print(pd.DataFrame(rows).groupby("truth").mean().round(2))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (memory, accuracy, peers, bootstrap)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.quick)
