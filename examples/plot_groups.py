"""
Comparing two groups
====================

Do cats stay in a shelter longer than dogs, and by how much? The shelter here is simulated, and we
watch it for three months. Many cats leave at once and many stay for long, so the two curves cross,
and no single ratio describes them. The true means are 30 days for cats and 20 for dogs.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_window as sw
from sklearn_window.distributions import Gamma

rng = np.random.default_rng(0)
arrival = rng.uniform(-400, 90, 4000)
is_cat = rng.uniform(size=4000) < 0.55
stay = Gamma(np.where(is_cat, 0.6, 1.6), np.where(is_cat, 50, 12.5)).rvs(random_state=rng)
seen = arrival + stay > 0
y = sw.intervals.from_spans(
    arrival[seen], (arrival + stay)[seen], window_start=0, window_stop=90, allow_overlap=True
).assign(species=np.where(is_cat, "cat", "dog")[seen])

# %%
# A fit, a contrast and the figure. With ``strata``, each species has a curve of its own. Where a
# group has no data, its curve is dashed.

fit = sw.WindowSpline(strata="species").fit(y)
print(sw.inference.contrast(fit, y, at={"species": ["dog", "cat"]}))
sw.plotting.SurvivalDisplay.from_estimator(fit, y, at_risk=True, time_unit="days")

# %%
# After three days fewer cats than dogs are left, and after six weeks more are.

print(sw.inference.contrast(fit, y, at={"species": ["dog", "cat"]}, times=[3, 42]))

# %%
# The hazards show why, and the report tests whether the curves differ at all.

sw.plotting.SurvivalDisplay.from_estimator(fit, y, kind="hazard", time_unit="days")
plt.show()
print(sw.report(fit).terms)
