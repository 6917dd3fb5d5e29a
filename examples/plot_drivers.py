"""
Glances, from a coding export to a sentence
===========================================

Forty drivers were filmed in 25 clips of 6 s each, by day and by night. A behaviour-coding tool
exports a START and a STOP row for every glance away from the road. The export here is simulated:
glances are Weibull with shape 1.4, 25% longer at night, and drivers differ by a factor whose log
has the standard deviation 0.4.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Exponential, Weibull

rng = np.random.default_rng(1)
clips = pd.DataFrame({"driver": np.arange(1000) // 25, "light": rng.choice(["day", "night"], 1000)})
scale = np.exp(rng.normal(0, 0.4, 40))[clips.driver] * np.where(clips.light == "night", 1.25, 1)
glances = sw.datasets.make_windows(
    Weibull(1.4, scale), Exponential(2), n_windows=1000, random_state=0
)
export = pd.concat(
    [
        pd.DataFrame({"clip": glances.window, "time": glances.start, "status": "START"}),
        pd.DataFrame({"clip": glances.window, "time": glances.stop, "status": "STOP"}),
    ]
)
export = export[export.time < 6].sort_values(["clip", "time"], ignore_index=True)
print(export.head().round(2))

# %%
# One call makes the table. Naming the driver of each clip clusters the standard errors and
# the cross-validation folds by driver.

y = sw.intervals.from_toggles(
    export.time,
    export.status == "START",
    window=export["clip"],
    window_start=0,
    window_stop=6,
    subject=clips.driver.to_dict(),
)
X = clips.loc[y.window]
sw.plotting.WindowsDisplay.from_intervals(y, max_windows=12)

# %%
# A pooled Weibull ignores that drivers differ. Their glances together are more variable than any
# one driver's, so its shape is too low, and it fails the check of its distribution.

pooled = sw.WindowWeibull(formula="light").fit(X, y)
print(f"The pooled shape is {pooled.shape_:.2f}.")
print(pooled.checks_[["pvalue", "failed"]].round(4))

# %%
# A spline would describe the pooled glances. To describe a driver's, add a random effect. Held-out
# drivers clearly prefer that model, and it passes the checks.

fit = sw.WindowMixedEffects(formula="light").fit(X, y)
print(sw.model_selection.compare_models({"pooled": pooled, "random effect": fit}, X, y).round(3))
page = sw.report(fit)
print(page)

# %%
# The drivers' random effects, and the probability of a long glance by a driver not yet seen.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
sw.plotting.SubjectEffectsDisplay.from_estimator(fit, ax=left)
new = pd.DataFrame({"light": ["day", "night"]}, index=["day", "night"])
band = sw.inference.survival_band(fit, new, times=np.linspace(0, 5, 51))
for light in new.index:
    curve = band.loc[light]
    right.plot(curve.estimate, label=light)
    right.fill_between(curve.index, curve.lower, curve.upper, alpha=0.25)
right.set(xlabel="Seconds", ylabel="Probability of a longer glance")
right.legend(frameon=False)

# %%
# The sentence to report:

night = page.effects.loc["light[night]"]
long = band.loc["night", 2.0]
print(
    f"Glances lasted {night.ratio:.2f} times as long at night (95% confidence interval "
    f"{night.lower:.2f} to {night.upper:.2f}),\nwhen {long.estimate:.0%} ({long.lower:.0%} to "
    f"{long.upper:.0%}) of a driver's glances lasted over 2 s, averaged over drivers."
)
plt.show()
