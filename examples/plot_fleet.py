"""
Does a failure bring on the next?
=================================

A simulated fleet of 939 cables fails more often in summer, more often if old, and twelve times as
often just after a failure. The season alone makes failures cluster, so the gaps cannot tell the
two apart until the calendar is taken out.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window import plotting

cables = pd.DataFrame({"old": np.arange(939) % 3 == 0})
y = sw.datasets.make_fleet(risk=np.exp(0.4 * cables.old), random_state=1)
X = cables.loc[y.window]

plotting.LifetimesDisplay.from_intervals(y, log_gap=True)
counts = sw.gaptime.dispersion_test(y)
print(f"Counts per cable against Poisson: p = {counts.pvalue:.1g}")

# %%
# The counts are overdispersed, but cannot say why. Compare models on held-out cables. The score is
# the gain in partial log-likelihood per cable over no effect at all.

models = {prior: sw.GapTimeCox(prior) for prior in ("flat", "rbf", "ou", "gamma")}
models["no gap effect"] = sw.GapTimeCox(n_bins=1)
ranking = sw.model_selection.compare_models(models, X, y)
print(ranking.round(3))

fit = models[ranking.index[0]].fit(X, y)
print(fit.summary().loc[["old"]].round(2), fit.risk_ratio([1, 7, 30]).round(2), sep="\n")

# %%
# Both clocks are recovered.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.GapEffectDisplay.from_estimator(fit, ax=left)
gap, day = np.geomspace(0.3, 600, 200), np.arange(915)
left.plot(gap, 1 + 11 * np.exp(-gap / 6), "k--", lw=1, label="truth")
plotting.BaselineDisplay.from_estimator(fit, ax=right)
right.plot(day, 0.0024 * np.exp(0.6 * np.sin(2 * np.pi * day / 365.25)), "k--", lw=1)
left.legend(frameon=False)

# %%
# Which cables need watching over the next 30 days? Last year's baseline for the same weeks stands
# in for the one to come.

riskiest = fit.rank_units(X, y).head()
ahead = {"age": riskiest.age, "baseline": fit.predict_baseline([915 + 15 - 365])[0]}
units = cables.loc[riskiest.index]
riskiest["within 30 days"] = fit.predict_failure_probability(units, horizon=30, **ahead)
print(riskiest.join(fit.predict_time_to_failure(units, **ahead)).round(2))
plt.show()
