"""
Intercepted samples
===================

Stop shoppers in a mall, and the long visits are the ones you meet. The distribution of all visits
can still be had from their whole lengths, from the time left alone, or even from ticked boxes.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_window as sw
from sklearn_window.datasets import make_intercepted
from sklearn_window.distributions import NegativeBinomial, Weibull

truth = Weibull(1.5, 55.4)
totals = make_intercepted(truth, 1000, observe="both", random_state=0)
left = make_intercepted(truth, 1000, random_state=0)
boxes = make_intercepted(truth, 1000, bands=[15, 30, 60, 120], random_state=0)

# %%
# Whole lengths are length-biased, so Kaplan-Meier overstates them. The other fits allow for how
# the visits were sampled. From the time left, ``DenbyVardi`` gives a step function and the spline
# a smooth curve. The legend shows each mean.

fits = {
    "whole lengths, Kaplan-Meier": sw.WindowKaplanMeier().fit(totals.age + totals.duration),
    "whole lengths, CoxVardi": sw.CoxVardi().fit(totals),
    "time left, DenbyVardi": sw.DenbyVardi().fit(left),
    "time left, WindowSpline": sw.WindowSpline().fit(left),
}
t = np.linspace(0, 180, 400)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, truth.sf(t), color="0.8", lw=6, label=f"truth (mean {truth.mean():.0f})")
for name, fit in fits.items():
    ax.plot(t, fit.distribution_.sf(t), label=f"{name} ({fit.predict()[0]:.0f})")
ax.set(xlabel="Minutes", ylabel="Proportion of visits that last longer")
ax.legend()

# %%
# A ticked box is an interval-censored row, with ``duration_upper``. Five boxes determine few
# parameters, so they call for a family. The true shape is 1.5, and the true mean 50 minutes.

print(boxes.value_counts(dropna=False).sort_index())
print(sw.report(sw.WindowWeibull().fit(boxes)))

# %%
# Durations may be counts too, such as the appointments left in a course of treatment. The true
# shape is 3, and the true scale 6.

visits = make_intercepted(NegativeBinomial(shape=3, scale=6), 1000, random_state=0)
print(sw.WindowNegativeBinomial().fit(visits).summary().round(2))
plt.show()
