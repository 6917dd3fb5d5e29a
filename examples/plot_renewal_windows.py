"""
Renewal windows without a family
================================

Each unit is watched for a while, between one event and another. Kaplan-Meier uses the gaps that
start in the window. Run in both directions it also uses the first, cut gap. The NPMLE uses
everything, including the units with no event, and so can estimate the mean.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_window as sw
from sklearn_window.distributions import Gamma

truth = Gamma(2, 1.0)
y = sw.datasets.make_windows(truth, n_windows=300, length=3, random_state=0)
models = {
    "Kaplan-Meier": sw.WindowKaplanMeier().fit(y),
    "both directions": sw.WindowKaplanMeier("both").fit(y),
    "NPMLE": sw.WindowNPMLE().fit(y),
}

t = np.linspace(0, 4, 400)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, truth.sf(t), color="0.8", lw=6, label="truth")
for name, model in models.items():
    ax.plot(t, model.distribution_.sf(t), label=name)
ax.set(xlabel="Gap (no curve goes beyond the window of 3)", ylabel="Survival", ylim=(0, 1.02))
ax.legend()

# %%
# Only the NPMLE has a mean. It rests on stationarity, which the distance between the NPMLE and
# Kaplan-Meier can test.

mean = sw.inference.bootstrap(
    sw.WindowNPMLE(), y, statistic=lambda fit: fit.predict(), n_resamples=100, random_state=0
)
print(mean.summary().round(2), f"The true mean is {truth.mean():.0f}.", sep="\n")
print(
    f"Renewal test: p = {sw.inference.renewal_test(y, n_resamples=99, random_state=0).pvalue:.2f}"
)
plt.show()
