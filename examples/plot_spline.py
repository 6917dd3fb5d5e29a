"""
A hazard of any form
====================

Visits are either brief or long, and each window is too short for many of them. ``WindowSpline``
finds both humps without being told of them, where a Weibull is confidently wrong.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_window as sw
from sklearn_window.distributions import LogNormal, Mixture

truth = Mixture([LogNormal(0.3, 0.35), LogNormal(0.25, 1.9)], [0.6, 0.4])
y = sw.datasets.make_windows(truth, n_windows=500, length=3, random_state=0)
spline, weibull = sw.WindowSpline().fit(y), sw.WindowWeibull().fit(y)
print(f"The spline uses {spline.effective_df_:.1f} parameters, and the Weibull 2.")
print(f"The true mean is {truth.mean():.3f}.")
print(sw.inference.mean_band(spline).round(3))

# %%
# No row was observed beyond ``horizon_``, so the curves stop there.

times = np.linspace(0.02, spline.horizon_, 300)
band = sw.inference.survival_band(spline, times=times)
fig, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.fill_between(times, band["lower"], band["upper"], alpha=0.25, label="95% confidence band")
for ax, curve, label in (left, "sf", "Survival probability"), (right, "pdf", "Density"):
    ax.plot(times, getattr(spline.distribution_, curve)(times), "C0", label="WindowSpline")
    ax.plot(times, getattr(weibull.distribution_, curve)(times), "C1", label="WindowWeibull")
    ax.plot(times, getattr(truth, curve)(times), "k--", linewidth=1, label="truth")
    ax.set(xlabel="Duration", ylabel=label, xlim=(0, spline.horizon_), ylim=0)
left.legend()
plt.show()
