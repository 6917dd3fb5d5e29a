"""
Effects of unknown form
=======================

The mean duration follows a wave in one covariate, and jumps with the signs of two others. Five
more covariates are noise. Gradient boosting finds both effects from windows of two time units.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Weibull


def log_mean(X):
    return 0.5 * np.sin(2 * X.x0) + 0.4 * np.sign(X.x1 * X.x2)


clips = pd.DataFrame(np.random.default_rng(0).normal(size=(8000, 8))).add_prefix("x")
truth = Weibull(1.4, np.exp(log_mean(clips)) / Weibull(1.4).mean())
y = sw.datasets.make_windows(truth, n_windows=len(clips), length=2, random_state=0)
X = clips.loc[y.window]

models = {"linear": sw.WindowWeibull(), "boosting": sw.WindowGradientBoosting()}
print(sw.model_selection.compare_models(models, X, y).round(3))

# %%
# Each panel varies one covariate, and holds the others at 1.

_, axes = plt.subplots(1, 2, figsize=(9.6, 4), sharey=True, layout="constrained")
fits = {name: model.fit(X, y) for name, model in models.items()}
values = np.linspace(-2.5, 2.5, 200)
for ax, column in zip(axes, ["x0", "x1"], strict=True):
    new = pd.DataFrame(1.0, range(200), X.columns).assign(**{column: values})
    ax.plot(values, np.exp(log_mean(new)), "k--", label="truth")
    for name, fit in fits.items():
        ax.plot(values, fit.predict(new), label=name)
    ax.set_xlabel(column)
axes[0].set_ylabel("Mean duration")
axes[1].legend()
plt.show()
