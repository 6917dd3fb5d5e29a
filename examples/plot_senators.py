"""
Canadian senators through short windows
=======================================

Every term in Canada's Senate is on record (the data ship with lifelines), so the answer is known.
Suppose that we could only look at the Senate for eight years at a time, without asking the sitting
senators when they were appointed.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from lifelines.datasets import load_canadian_senators

import sklearn_window as sw
from sklearn_window import intervals

YEAR = pd.Timedelta(days=365.25)
senators = load_canadian_senators().query("diff_days > 0")
start, stop = (
    pd.to_datetime(senators[name], format="ISO8601") for name in ("start_date", "end_date")
)

# The Senate was founded in 1867 and retirement at 75 came in 1965. Between, it is near stationary.
first, last = pd.Timestamp("1890-01-01"), pd.Timestamp("1965-01-01")
terms = ((stop - start) / YEAR)[start.between(first, last)]
record = intervals.from_spans(
    start,
    stop,
    window="Senate",
    window_start=first,
    window_stop=last,
    unit=YEAR,
    allow_overlap=True,  # Many senators sit at once.
    drop_outside=True,
)
y = intervals.cut_windows(record, 8, n_windows=40, random_state=0)
print(y.censoring.value_counts().to_dict())

# %%
# Most rows span their whole window, and no row is longer than eight years. The windows overlap and
# share senators, so standard errors would be too small; the estimates are not affected.

fits = {
    "WindowWeibull": sw.WindowWeibull().fit(y),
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
