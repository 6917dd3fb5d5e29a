"""
How long should each window be?
===============================

There is time to code 1,200 minutes of video. Should that be many short clips, or a few long ones?
Simulate the study under a guess of the truth, and look at the confidence intervals that it would
give. Here a bout lasts about 2 minutes, with pauses of 3. Each clip is of another subject, and
subjects differ. Finding and opening a clip costs as much as coding 2 minutes of it.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull

BUDGET, SETUP, N_STUDIES = 1200, 2, 20
LENGTHS = [1, 2, 5, 10, 20, 60]


def widths(length, spread, rng):
    """Of one simulated study's intervals, as their upper limit over their lower one."""
    count = round(BUDGET / (length + SETUP))
    bouts = Weibull(1.3, 2.2 * rng.lognormal(0, spread, count))
    y = sw.datasets.make_windows(
        bouts, Exponential(3), n_windows=count, length=length, random_state=rng
    )
    fit = sw.WindowSpline().fit(y)
    mean, late = sw.inference.mean_band(fit), sw.inference.quantile_band(fit, q=0.9)
    return {
        "mean": (mean.upper / mean.lower).item(),
        "90% quantile": (late.upper / late.lower).item(),
    }


rng = np.random.default_rng(0)
with warnings.catch_warnings():  # The shortest clips warn that the quantile is an extrapolation.
    warnings.simplefilter("ignore", sw.DoubtfulFitWarning)
    studies = pd.DataFrame(
        {"subjects": name, "length": length, **widths(length, spread, rng)}
        for name, spread in {"are alike": 0.0, "differ by 40%": 0.4}.items()
        for length in LENGTHS
        for _ in range(N_STUDIES)
    )
margins = 100 * (np.sqrt(studies.groupby(["subjects", "length"]).median()) - 1)
print(margins.unstack("subjects").round(1))

# %%
# Clips shorter than a bout spend the budget on setting up, and never show a long bout whole. Long
# clips cost little if subjects are alike. If they differ, few clips mean few subjects, and the best
# length is a few mean durations. Put in your own guesses and costs, and more studies.

_, axes = plt.subplots(1, 2, figsize=(9.6, 4), sharey=True, layout="constrained")
for ax, quantity in zip(axes, margins, strict=True):
    for name, curve in margins[quantity].groupby("subjects"):
        ax.plot(LENGTHS, curve, "o-", label=f"subjects {name}")
    ax.set(xscale="log", xlabel="Length of each clip (minutes)", title=f"The {quantity}")
    ax.set_xticks(LENGTHS, map(str, LENGTHS))
    ax.minorticks_off()
axes[0].set(ylabel="Margin of the 95% confidence interval (%)", ylim=0)
axes[0].legend()
plt.show()
