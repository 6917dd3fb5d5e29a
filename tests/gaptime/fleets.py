"""Simulated fleets that several test files share."""

import numpy as np
import pandas as pd

from sklearn_window.datasets import make_fleet
from sklearn_window.intervals import from_start_stop


def fleet(count=300, variance=1.0, seed=0, **options):
    """Units with a gamma frailty, and a covariate whose log hazard ratio is 0.4."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=count)
    risk = np.exp(0.4 * x) * (rng.gamma(1 / variance, variance, count) if variance else 1)
    options = {"gap_effect": None, "rate": 0.003} | options
    y = make_fleet(count, risk=risk, random_state=rng, **options)
    return pd.DataFrame({"x": x[y.window]}), y


def ended(y):
    return y.censoring.isin(["nc", "lc"]).to_numpy()


def read_cgd(folder):
    data = pd.read_csv(folder / "cgd.csv").rename(columns={"hos.cat": "site", "age": "years"})
    y = from_start_stop(data.tstart, data.tstop, data.status, window=data.id)
    return y.join(data[["treat", "site", "sex", "years", "center"]])
