"""
Choosing a family, with covariates
==================================

Glances are gamma distributed here, shorter at speed and longer on a motorway. Each candidate is a
pipeline that encodes the covariates of the clips.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Gamma

rng = np.random.default_rng(0)
clips = pd.DataFrame(
    {"speed": rng.uniform(30, 120, 2000), "road": rng.choice(["city", "motorway"], 2000)}
)
scale = 0.6 * np.exp(-0.005 * clips.speed + 0.4 * (clips.road == "motorway"))
y = sw.datasets.make_windows(Gamma(3, scale), Exponential(4), n_windows=2000, random_state=0)
X = clips.loc[y.window]

encode = make_column_transformer(
    (StandardScaler(), ["speed"]),
    (OneHotEncoder(drop="first", sparse_output=False), ["road"]),
    verbose_feature_names_out=False,
).set_output(transform="pandas")
families = [sw.WindowExponential(), sw.WindowWeibull(), sw.WindowGamma(), sw.WindowLogNormal()]
models = {type(family).__name__: make_pipeline(encode, family) for family in families}
ranking = sw.model_selection.compare_models(models, X, y)
print(ranking.round(3))

# %%
# ``difference`` is the held-out log-likelihood per window, less the best model's. Several times
# its ``se`` is a clear loss. Now fit the winner and check it.

best = models[ranking.index[0]].fit(X, y)
print(best[-1].summary().round(3))
sw.plotting.QuantileDisplay.from_estimator(best, X, y)

# %%
# Curves for new conditions come straight from the pipeline.

new = pd.DataFrame({"speed": [50, 50], "road": ["city", "motorway"]}, index=["city", "motorway"])
band = sw.inference.survival_band(best, new, times=np.linspace(0, 6, 100))
_, ax = plt.subplots(layout="constrained")
for road in new.index:
    curve = band.loc[road]
    ax.plot(curve.estimate, label=f"{road}, 50 km/h")
    ax.fill_between(curve.index, curve.lower, curve.upper, alpha=0.25)
ax.set(xlabel="Seconds", ylabel="Chance of a longer glance")
ax.legend()
plt.show()
