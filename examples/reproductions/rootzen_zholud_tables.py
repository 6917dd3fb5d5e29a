"""Tables 1 to 3 of Rootzén and Zholud (2015), simulated again and printed beside theirs.

    python examples/reproductions/rootzen_zholud_tables.py [--quick | --replicates 10000]

As in the paper, windows are 6 s long, pauses are exponential with mean 6 s, N counts the windows
that hold an interval, only each window's first interval is used, and confidence limits are plain
Wald confidence intervals. A cell reads `ours ± Monte Carlo error (paper)`. Fits that warn are kept;
those without an estimate are counted under `failed`.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import sklearn_window as sw
from sklearn_window.datasets import UniformPareto, make_windows
from sklearn_window.distributions import Exponential, Gamma, Weibull

# (mean, N): bias, standard deviation, RMSE and coverage of the scale.
EXPONENTIAL = {
    (0.2, 50): (0.000, 0.028, 0.028, 0.94),
    (0.2, 250): (0.000, 0.013, 0.013, 0.95),
    (0.2, 1000): (0.000, 0.006, 0.006, 0.95),
    (1, 50): (0.003, 0.149, 0.149, 0.94),
    (1, 250): (0.000, 0.067, 0.067, 0.95),
    (1, 1000): (0.000, 0.034, 0.034, 0.95),
    (5, 50): (0.091, 0.952, 0.956, 0.95),
    (5, 250): (0.018, 0.416, 0.416, 0.95),
    (5, 1000): (0.007, 0.205, 0.206, 0.95),
}
# (mean or tail shape, N): bias, RMSE and coverage, each of the shape and then the scale.
GAMMA = {
    (0.2, 50): (0.184, -0.001, 0.677, 0.014, 0.96, 0.92),
    (0.2, 250): (0.035, 0.000, 0.267, 0.006, 0.95, 0.94),
    (0.2, 1000): (0.007, 0.000, 0.131, 0.003, 0.95, 0.95),
    (1, 50): (0.233, -0.008, 0.794, 0.076, 0.95, 0.90),
    (1, 250): (0.040, -0.001, 0.293, 0.033, 0.95, 0.95),
    (1, 1000): (0.011, 0.000, 0.145, 0.017, 0.95, 0.95),
    (5, 50): (0.550, -0.038, 2.285, 0.589, 0.96, 0.89),
    (5, 250): (0.083, -0.007, 0.462, 0.253, 0.95, 0.94),
    (5, 1000): (0.020, -0.002, 0.217, 0.125, 0.95, 0.95),
}
WEIBULL = {
    (0.2, 50): (0.013, 0.003, 0.059, 0.032, 0.95, 0.93),
    (0.2, 250): (0.002, 0.001, 0.024, 0.014, 0.95, 0.95),
    (0.2, 1000): (0.001, 0.000, 0.012, 0.007, 0.95, 0.95),
    (1, 50): (0.010, 0.022, 0.058, 0.170, 0.95, 0.93),
    (1, 250): (0.002, 0.005, 0.025, 0.074, 0.95, 0.95),
    (1, 1000): (0.000, 0.001, 0.012, 0.037, 0.95, 0.94),
    (5, 50): (0.011, 0.212, 0.077, 1.184, 0.95, 0.93),
    (5, 250): (0.002, 0.042, 0.032, 0.477, 0.95, 0.95),
    (5, 1000): (0.001, 0.013, 0.016, 0.237, 0.95, 0.95),
}
TAIL = {
    (-0.25, 500): (-0.078, 0.061, 0.211, 0.207, 0.89, 0.94),
    (-0.25, 2500): (-0.015, 0.011, 0.067, 0.069, 0.93, 0.94),
    (-0.25, 10000): (-0.004, 0.003, 0.030, 0.032, 0.94, 0.95),
    (0, 500): (-0.020, 0.027, 0.169, 0.260, 0.89, 0.89),
    (0, 2500): (-0.006, 0.007, 0.066, 0.093, 0.94, 0.95),
    (0, 10000): (-0.002, 0.001, 0.032, 0.045, 0.95, 0.95),
    (0.25, 500): (-0.019, 0.043, 0.135, 0.284, 0.94, 0.95),
    (0.25, 2500): (-0.003, 0.007, 0.056, 0.119, 0.95, 0.95),
    (0.25, 10000): (-0.001, 0.002, 0.028, 0.059, 0.95, 0.95),
}
# Title: the paper's cells, the estimator, and from a cell's key the distribution and its true
# parameters.
TABLES = {
    "Table 1, exponential": (EXPONENTIAL, sw.WindowExponential(), lambda m: (Exponential(m), [m])),
    "Table 2, gamma": (GAMMA, sw.WindowGamma(), lambda m: (Gamma(3, m / 3), [3, m / 3])),
    "Table 2, Weibull": (
        WEIBULL,
        sw.WindowWeibull(),
        lambda m: (Weibull(0.5, m / 2), [0.5, m / 2]),
    ),
    "Table 3, tail over 2": (TAIL, sw.WindowGPDTail(2.0), lambda k: (UniformPareto(k), [k, 1 + k])),
}


def fit_batch(estimator, law, size, count, seed):
    y = make_windows(
        law, Exponential(6), n_windows=size * count, count_empty=False, random_state=seed
    )
    y, found = y.drop_duplicates("window")[["duration", "censoring"]], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
        for first in range(0, len(y), size):
            try:
                fit = estimator.fit(y.iloc[first : first + size])
            except sw.NoEstimateError:
                continue
            found.append([fit.params_.to_numpy(), fit.standard_errors_.to_numpy()])
    return found


def measure(errors, standard_errors):
    """Each measure with its Monte Carlo error. A fit with no valid limits does not cover."""
    root, rmse = np.sqrt(len(errors)), np.sqrt(np.mean(errors**2))
    covered = (np.abs(errors) <= 1.96 * standard_errors) & np.isfinite(standard_errors)
    spread = errors.std()
    return {
        "bias": (errors.mean(), spread / root),
        "sd": (spread, np.std((errors - errors.mean()) ** 2) / (2 * spread * root)),
        "RMSE": (rmse, np.std(errors**2) / (2 * rmse * root)),
        "coverage": (covered.mean(), covered.std() / root),
    }


def main(replicates):
    for number, (title, (cells, estimator, truth)) in enumerate(TABLES.items()):
        rows = {}
        for cell, ((key, size), paper) in enumerate(cells.items()):
            law, true = truth(key)
            counts = np.diff([*range(0, replicates, 100_000 // size), replicates])
            batches = Parallel(n_jobs=-1)(
                delayed(fit_batch)(estimator, law, size, int(count), [number, cell, batch])
                for batch, count in enumerate(counts)
            )
            found = np.array([fit for batch in batches for fit in batch])
            names = ["shape", "scale"][-len(true) :]
            for j, name in enumerate(names):
                ours = measure(found[:, 0, j] - true[j], found[:, 1, j])
                shown = list(ours) if len(true) == 1 else ["bias", "RMSE", "coverage"]
                pairs = zip(shown, paper[j :: len(true)], strict=True)
                row = {k: f"{ours[k][0]:.3f} ± {ours[k][1]:.3f} ({v:.3f})" for k, v in pairs}
                rows[key, size, name] = {**row, "failed": replicates - len(found)}
        table = pd.DataFrame(rows).T.rename_axis(["shape" if cells is TAIL else "mean", "N", ""])
        print(f"\n{title}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10_000)
    parser.add_argument("--quick", action="store_true", help="20 replicates")
    arguments = parser.parse_args()
    main(20 if arguments.quick else arguments.replicates)
