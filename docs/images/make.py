"""Draw the README's two pictures: `python docs/images/make.py`."""

from pathlib import Path

import matplotlib.pyplot as plt

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull

y = sw.datasets.make_windows(Weibull(0.9, 4), Exponential(5), n_windows=3000, random_state=0)
ax = plt.subplots(figsize=(9.6, 2.4), layout="constrained")[1]
problem = sw.plotting.WindowsDisplay.from_intervals(y, max_windows=10, ax=ax)
fit = sw.plotting.FitDisplay.from_estimator(sw.WindowWeibull().fit(y), y)
for name, display in {"windows": problem, "fit": fit}.items():
    display.figure_.savefig(Path(__file__).with_name(f"{name}.png"), dpi=90)
