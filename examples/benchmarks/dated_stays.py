"""Stays recorded by date: the bias and coverage of `period=1`, and of two common shortcuts.

    python examples/benchmarks/dated_stays.py [--quick]

Admissions are a Poisson process and stays are Weibull, drawn with NumPy alone. Only the dates are
kept. Each sample holds about 1,000 admissions. Coverage is that of the 95% confidence intervals.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import sklearn_window as sw

# The shape, the scale in days, and the days watched.
SETTINGS = [(0.8, 3.0, 7), (1.5, 1.0, 30), (1.4, 10.0, 3)]


def tables(shape, scale, days, rng):
    past = 40 * scale
    admitted = rng.uniform(-past, days, rng.poisson(1000 * (past + days) / days))
    start, stop = np.floor([admitted, admitted + scale * rng.weibull(shape, len(admitted))])
    start, stop = start[stop >= 0], stop[stop >= 0]
    exact = {"window_start": -0.5, "window_stop": days - 0.5}
    longer = stop > start
    dated = sw.intervals.from_spans(start, stop, window_stop=days - 1, period=1)
    return {
        "period=1": (dated, 1),
        "zeros dropped": (sw.intervals.from_spans(start[longer], stop[longer], **exact), "exact"),
        "a day added": (sw.intervals.from_spans(start, stop + 1, **exact), "exact"),
    }


def study(shape, scale, days, n_samples):
    rng, truth, found = np.random.default_rng(0), pd.Series({"shape": shape, "scale": scale}), []
    for _ in range(n_samples):
        for name, (y, resolution) in tables(shape, scale, days, rng).items():
            fit = sw.WindowWeibull(resolution=resolution).fit(y).summary()
            covered = (fit.lower < truth) & (truth < fit.upper)
            row = {"mean": fit.estimate, "coverage": covered.astype(float)}
            found.append(pd.concat(row).rename(name))
    return pd.DataFrame(found).groupby(level=0, sort=False).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    n_samples = 10 if parser.parse_args().quick else 600
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)  # The shortcuts fail the model checks.
    for setting in SETTINGS:
        print("\nshape {}, scale {}, {} days,".format(*setting), n_samples, "samples")
        print(study(*setting, n_samples).round(3))
