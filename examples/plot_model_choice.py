"""
Choosing a distribution, with covariates
========================================

Glances are gamma distributed here. They are 5% shorter for each 10 km/h of speed (a time ratio of
0.95), and longer on a motorway (1.49). Four families and the spline get the same formula.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Gamma

rng = np.random.default_rng(0)
clips = pd.DataFrame(
    {"speed": rng.uniform(30, 120, 2000), "road": rng.choice(["city", "motorway"], 2000)}
)
scale = 0.6 * np.exp(-0.005 * clips.speed + 0.4 * (clips.road == "motorway"))
y = sw.datasets.make_windows(Gamma(3, scale), Exponential(4), n_windows=2000, random_state=rng)
X = clips.loc[y.window]

formula = "I(speed / 10) + road"
models = {
    "exponential": sw.WindowExponential(formula=formula),
    "Weibull": sw.WindowWeibull(formula=formula),
    "gamma": sw.WindowGamma(formula=formula),
    "log-normal": sw.WindowLogNormal(formula=formula),
    "spline": sw.WindowSpline(formula=formula),
}
ranking = sw.model_selection.compare_models(models, X, y)
ranking["fails a check"] = [models[name].fit(X, y).checks_.failed.any() for name in ranking.index]
print(ranking.round(3))

# %%
# ``difference`` is the held-out log-likelihood per window, less the best model's, and ``se`` is its
# standard error. The three wrong families lose clearly, and fail a model check. The spline, which
# assumes no family, is close to the gamma. So the gamma is adequate, and simpler to report.

fit = models["gamma"]
print(sw.report(fit))

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name in "gamma", "spline":
    sw.plotting.EffectsDisplay.from_estimator(models[name], name=name, ax=left)
sw.plotting.QuantileDisplay.from_estimator(fit, X, y, ax=right)

# %%
# Predictions take the raw columns.

new = pd.DataFrame({"speed": [50, 50], "road": ["city", "motorway"]}, index=["city", "motorway"])
band = sw.inference.survival_band(fit, new, times=np.linspace(0, 6, 100))
_, ax = plt.subplots(layout="constrained")
for road in new.index:
    curve = band.loc[road]
    ax.plot(curve.estimate, label=f"{road}, 50 km/h")
    ax.fill_between(curve.index, curve.lower, curve.upper, alpha=0.25)
ax.set(xlabel="Seconds", ylabel="Probability of a longer glance")
ax.legend()
plt.show()
