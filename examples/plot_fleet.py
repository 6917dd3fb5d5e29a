"""
A dated log of failures, and a forecast
=======================================

A utility has logged the day on which each of its 939 cables failed, over two and a half years. The
log here is simulated: cables fail more often in summer, more often if old, and far more often just
after a failure, and they also differ in ways that nobody recorded. Each of these makes failures
cluster. The task is to tell them apart, and to forecast the next quarter.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window import plotting

cables = pd.DataFrame({"old": np.arange(939) % 3 == 0})
risk = np.exp(0.4 * cables.old) * np.random.default_rng(0).gamma(2, 0.5, 939)
failures = sw.datasets.make_fleet(939, 1005, risk=risk, rate=0.0018, random_state=1)
failures = failures[failures.censoring.isin(["nc", "lc"])]
dates = pd.Timestamp("2021-04-01") + pd.to_timedelta(np.floor(failures.stop), "D")
everything = pd.DataFrame({"cable": failures.window, "date": dates.dt.strftime("%Y-%m-%d")})
log = everything.query("date <= '2023-10-02'")  # The last 90 days are kept to test the forecast.
print(log.head())

# %%
# The log keeps whole days, hence ``period=1``. The mapping names every cable, so that those which
# never failed count too.

y = sw.intervals.from_events(
    log.date,
    window=log.cable,
    window_start="2021-04-01",
    window_stop=dict.fromkeys(cables.index, "2023-10-02"),
    unit="D",
    period=1,
).join(cables, on="window")
plotting.LifetimesDisplay.from_intervals(y, log_gap=True, time_unit="D")

# %%
# Without a frailty, cables that fail often pass for an effect of the last failure, and the fit
# would warn of it. The true hazard ratio of an old cable is 1.49, and the frailty's variance 0.5.

fit = sw.GapTimeCox(formula="old", frailty="gamma").fit(y)
print(sw.report(fit))

# %%
# The fit separates the effect of the time since the last failure from that of the season.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.GapEffectDisplay.from_estimator(fit, smooth=True, ax=left)
gap = np.geomspace(1, 600, 200)
left.plot(gap, 1 + 11 * np.exp(-gap / 6), "k--", lw=1, label="truth")
left.legend(frameon=False)
plotting.BaselineDisplay.from_estimator(fit, time_unit="D", ax=right)

# %%
# The data choose how smooth the gap effect is.

plotting.MarginalLikelihoodDisplay.from_estimator(fit)

# %%
# For the next 90 days, last year's baseline in the same weeks stands in for the one to come. Each
# cable starts from its own time since failure, and from what its record says of its frailty.

ahead = fit.forecast(y, horizon=90, baseline_from="2022-10-02", time_unit="D", confidence=0.95)
print(ahead.nlargest(5, "expected").filter(regex="probability$|expected").round(2))

# %%
# The sentences to report:

week, total = fit.risk_ratio([7], smooth=True).iloc[0], ahead.attrs["total"]
print(
    f"A week after a failure, a cable's hazard was {week.estimate:.1f} times its usual one\n"
    f"(95% confidence interval {week.lower:.1f} to {week.upper:.1f}).\n"
    f"If the season repeats, we expect {total['expected']:.0f} failures in the next 90 days\n"
    f"(95% prediction interval {total['lower']:.0f} to {total['upper']:.0f}). "
    f"There were {len(everything) - len(log)}."
)
plt.show()
