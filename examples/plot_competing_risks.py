"""
Discharge or death
==================

A ward is watched for a week. A stay that was under way when the week began was sampled according
to its survival from both causes, so a fit that treats discharges as censoring misjudges the deaths.
The stays are simulated, in days, with a Weibull hazard for each cause.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import integrate

import sklearn_window as sw
from sklearn_window.distributions import Weibull

rng = np.random.default_rng(0)
truth = {"death": Weibull(1.5, 14), "discharge": Weibull(1.2, 7)}
death, discharge = (each.rvs(30_000, rng) for each in truth.values())
admitted = rng.uniform(-60, 7, 30_000)
left = admitted + np.minimum(death, discharge)
seen = left > 0

y = sw.intervals.from_spans(
    np.maximum(admitted, 0)[seen], np.minimum(left, 7)[seen], window_start=0, window_stop=7
)
y["cause"] = np.where(left > 7, None, np.where(death < discharge, "death", "discharge"))[seen]
fit = sw.WindowCompetingRisks().fit(y)
print(sw.report(fit))

# %%
# The usual recipe relabels every discharge as censored. Its scale for death is too large.

censored = y.censoring.replace({"nc": "rc", "lc": "dc"})
recipe = sw.WindowWeibull().fit(y.assign(censoring=y.censoring.where(y.cause == "death", censored)))
joint = fit.params_["death:scale"]
print(f"Scale for death: truth 14, joint fit {joint:.1f}, usual recipe {recipe.scale_:.1f}")

# %%
# Within the week the fit follows the Aalen-Johansen estimate. Beyond it, the curves come from the
# running rows and the family.

_, (week, month) = plt.subplots(1, 2, figsize=(9.6, 4), layout="constrained")
sw.plotting.CumulativeIncidenceDisplay.from_estimator(fit, y, ax=week)
times = np.linspace(0, 28, 141)
for cause, color in zip(fit.causes_, ["#0072B2", "#E69F00"], strict=True):
    band = sw.inference.incidence_band(fit, times=times, cause=cause)
    month.fill_between(times, band.lower, band.upper, color=color, alpha=0.4, label=cause)
    density = truth[cause].hazard(times) * truth["death"].sf(times) * truth["discharge"].sf(times)
    true = integrate.cumulative_trapezoid(density, times, initial=0)
    month.plot(times, true, "k--", linewidth=1, label="truth" if cause == "discharge" else None)
week.set(xlabel="Days since admission", title="The week observed")
month.set(xlabel="Days since admission", title="Four weeks, with 95% confidence bands")
month.set(xlim=0, ylim=0)
month.legend()
plt.show()
