"""
Against lifelines
=================

lifelines has no form for an interval that was already running when the window opened. People drop
such rows, treat them as fresh, or censor them. Here is what each choice does when intervals are
about as long as the window. The truth is a Weibull, and so is every fit.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_window as sw
from sklearn_window.baselines import LifelinesWeibull
from sklearn_window.distributions import Exponential, Weibull

truth = Weibull(0.6, 2.0)
y = sw.datasets.make_windows(truth, Exponential(4), n_windows=1000, length=3, random_state=0)
sw.plotting.WindowsDisplay.from_intervals(y)

# %%
# All four are scored on held-out windows by the same, correct likelihood. Dropping and
# ``WindowWeibull`` are both consistent, and differ by only about one standard error.

models = {f"lifelines, {how}": LifelinesWeibull(how) for how in ("drop", "fresh", "censored")}
models["WindowWeibull"] = sw.WindowWeibull()
ranking = sw.model_selection.compare_models(models, y)
ranking["mean"] = [models[name].fit(y).predict()[0] for name in ranking.index]
print(ranking.round(3), f"The true mean is {truth.mean():.3f}.", sep="\n")

t = np.linspace(0, 10, 200)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, truth.sf(t), color="0.8", lw=6, label="truth")
for name, model in models.items():
    ax.plot(t, model.distribution_.sf(t), label=name)
ax.set(xlabel="Duration", ylabel="Survival probability")
ax.legend()

# %%
# Dropping is valid, but it throws away the rows that say most about long intervals.

for name in "WindowWeibull", "lifelines, drop":
    found = sw.inference.bootstrap(
        models[name], y, statistic=lambda fit: fit.predict(), n_resamples=40, random_state=0
    )
    print(f"{name}: the mean has a standard error of {found.summary().se[0]:.2f}")
plt.show()
