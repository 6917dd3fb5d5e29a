"""
Canadian senators through short windows
=======================================

Every term in Canada's Senate is on record (the data ship with lifelines), so the answer is known.
Suppose that we had only separate records of eight years each, which do not say when the sitting
senators were appointed.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lifelines.datasets import load_canadian_senators

import sklearn_window as sw

YEAR = pd.Timedelta(days=365.25)
senators = load_canadian_senators().query("diff_days > 0")
for column in "start_date", "end_date":
    senators[column] = pd.to_datetime(senators[column], format="ISO8601")

# The Senate was founded in 1867 and retirement at 75 came in 1965. Between, it is near stationary.
edges = pd.date_range("1893", "1965", freq="8YS")
appointed = senators[senators.start_date.between(edges[0], edges[-1])]
terms = (appointed.end_date - appointed.start_date) / YEAR

# %%
# Each term is cut to each of the nine windows. A senator can appear in several of them, so the
# standard errors are clustered by senator.

pairs = senators.merge(pd.DataFrame({"opens": edges[:-1], "closes": edges[1:]}), how="cross")
y = sw.intervals.from_spans(
    pairs.start_date,
    pairs.end_date,
    window=pairs.index,
    window_start=pairs.opens,
    window_stop=pairs.closes,
    subject=pairs.Name,
    unit=YEAR,
    drop_outside=True,
)
weibull = sw.WindowWeibull().fit(y)
print(sw.report(weibull))

# %%
# No row is longer than eight years, and only one in twenty is a whole term. Beyond eight years the
# curve rests on the Weibull family, but the mean does not: the spline gives the same one. The usual
# shortcuts go wrong, even the one whose mean happens to be close.

print(sw.inference.mean_band(sw.WindowSpline().fit(y)).round(1))
fits = {
    "WindowWeibull": weibull,
    "lifelines, running rows as fresh": sw.baselines.LifelinesWeibull("fresh").fit(y),
    "lifelines, running rows censored": sw.baselines.LifelinesWeibull("censored").fit(y),
    "every row as whole": sw.WindowWeibull().fit(y.duration),
}
print(f"{'full record':34}mean term {terms.mean():.1f} years")
for name, fit in fits.items():
    print(f"{name:34}mean term {fit.predict()[0]:.1f} years")

t = np.linspace(0, 45, 200)
_, ax = plt.subplots(layout="constrained")
ax.plot(t, [(terms > x).mean() for x in t], color="0.8", lw=6, label="full record")
for name, fit in fits.items():
    ax.plot(t, fit.distribution_.sf(t), label=name)
ax.axvline(8, color="0.5", ls=":")
ax.set(xlabel="Years in office (dotted: the windows' length)", ylabel="Proportion still sitting")
ax.legend()
plt.show()
