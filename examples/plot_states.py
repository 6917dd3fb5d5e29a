"""
Feeding, resting and walking
============================

Animals in two herds are filmed in clips of ten minutes, which is about one bout of rest. Most bouts
are cut by a clip's edge, so the whole ones are far too short. One fit gives how long each behaviour
lasts, how much of the time it takes and where it leads. The clips are simulated, in minutes.
"""

import matplotlib.pyplot as plt
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Gamma, LogNormal, Weibull

laws = {
    "feed": {"walk": LogNormal(0.7, 2), "rest": LogNormal(0.5, 5)},  # A long meal ends in rest.
    "rest": Weibull(1.3, 10),
    "walk": Gamma(2, 0.6),
}
moves = {
    "calm": [[0, 0.4, 0.6], [0.5, 0, 0.5], [0.8, 0.2, 0]],
    "disturbed": [[0, 0.15, 0.85], [0.02, 0, 0.98], [0.85, 0.15, 0]],
}
herds = [
    sw.datasets.make_states(laws, matrix, n_windows=600, length=10, random_state=number).assign(
        herd=herd, window=lambda y, first=600 * number: y.window + first
    )
    for number, (herd, matrix) in enumerate(moves.items())
]
y = pd.concat(herds, ignore_index=True)

# A spline says little about rests that outlast every clip, so that state gets a family.
families = {
    "feed": sw.WindowSpline(strata="herd"),
    "rest": sw.WindowWeibull(),
    "walk": sw.WindowSpline(),
}
fit = sw.WindowMultiState(families).fit(y)
states = sw.report(fit).states
print(states.round(2))

# %%
# The rests that a clip shows whole are less than half as long as all rests.

whole = y[(y.state == "rest") & (y.censoring == "nc")].duration.mean()
fitted = states.estimate["calm", "rest", "mean"]
print(f"Mean rest: truth {laws['rest'].mean():.1f}, fit {fitted:.1f}, whole bouts {whole:.1f}")

# %%
# The disturbed herd hardly ever goes from rest straight to feeding. An animal that has just begun
# to feed is also less likely to be resting ten minutes later.

_, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4), layout="constrained")
sw.plotting.TransitionsDisplay.from_estimator(fit, ax=left)
sw.plotting.OccupancyDisplay.from_estimator(
    fit, state="feed", times=[k / 10 for k in range(100)], ax=right, time_unit="min"
)
left.set_title("Moves, with 95% confidence intervals")
right.set_title("After a meal begins")
plt.show()
