"""Simulate 6 s clips of a process with a known distribution, and estimate it in two ways."""

import pandas as pd

from sklearn_window import WindowWeibull
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull

truth = Weibull(shape=0.9, scale=4.0)
y = make_windows(truth, Exponential(5.0), n_windows=8000, length=6.0, random_state=0)

ours = WindowWeibull().fit(y)
naive = WindowWeibull().fit(y.duration)  # As if every interval had been seen whole.

laws = {"truth": truth, "naive": naive.distribution_, "sklearn_window": ours.distribution_}
table = pd.DataFrame(
    [[law.mean(), law.ppf(0.9), law.sf(5.0)] for law in laws.values()],
    index=list(laws),
    columns=["mean", "90% quantile", "probability of over 5 s"],
)
print(f"{len(y)} intervals in 8000 windows of 6 s: {ours.counts_}\n")
print(table.round(2), ours.summary().round(3), sep="\n\n")
