"""
Renewal windows without a family
================================

Each unit is watched for a while, between one event and another. Kaplan-Meier uses the gaps that
start in the window. Run in both directions it also uses the first, cut gap. The nonparametric
maximum likelihood estimator (NPMLE) uses everything, including the units with no event. So does the
spline, which assumes a smooth hazard.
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

t = np.linspace(0, 3, 300)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, truth.sf(t), color="0.8", lw=6, label="truth")
for name, model in models.items():
    ax.plot(t, model.distribution_.sf(t), label=name)
spline = sw.WindowSpline().fit(y)
band = sw.inference.survival_band(spline, times=t)
ax.plot(band.estimate, "C3", label="spline, with 95% confidence band")
ax.fill_between(t, band.lower, band.upper, color="C3", alpha=0.15, lw=0)
ax.set(xlabel="Gap, up to the window's length", ylabel="Survival probability", ylim=(0, 1.02))
ax.legend()

# %%
# No curve can go beyond the window, so Kaplan-Meier has no mean. The NPMLE and the spline have one,
# because the running rows identify the area under the rest of the curve.

mean = sw.inference.bootstrap(
    sw.WindowNPMLE(), y, statistic=lambda fit: fit.predict(), n_resamples=100, random_state=0
)
means = {"NPMLE": mean.summary().iloc[0], "spline": sw.inference.mean_band(spline).iloc[0]}
for name, row in means.items():
    print(
        f"{name}: {row.estimate:.2f} (95% confidence interval {row.lower:.2f} to {row.upper:.2f})"
    )
print(f"The true mean is {truth.mean():.0f}.")

# %%
# Those means rest on stationarity. Neither the model checks nor the renewal test, which compares
# the NPMLE with Kaplan-Meier, find evidence against it.

print(spline.checks_[["pvalue", "failed"]].round(2))
test = sw.inference.renewal_test(y, n_resamples=99, random_state=0)
print(f"Renewal test: p = {test.pvalue:.2f}")
plt.show()
