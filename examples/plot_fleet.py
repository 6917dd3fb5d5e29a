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
failures = sw.datasets.make_fleet(risk=risk, rate=0.0018, random_state=1).query("stop < 915")
dates = pd.Timestamp("2021-04-01") + pd.to_timedelta(np.floor(failures.stop), "D")
log = pd.DataFrame({"cable": failures.window, "date": dates.dt.strftime("%Y-%m-%d")})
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
)
X = cables.loc[y.window]
plotting.LifetimesDisplay.from_intervals(y, log_gap=True, unit="D")

# %%
# Without a frailty, cables that fail often pass for an effect of the last failure, and the fit
# would warn of it. With one, both clocks are recovered.

fit = sw.GapTimeCox(frailty="gamma").fit(X, y)
print(fit.summary().loc[["old", "frailty_variance"]].round(2))

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plotting.GapEffectDisplay.from_estimator(fit, smooth=True, ax=left)
gap = np.geomspace(1, 600, 200)
left.plot(gap, 1 + 11 * np.exp(-gap / 6), "k--", lw=1, label="truth")
left.legend(frameon=False)
plotting.BaselineDisplay.from_estimator(fit, unit="D", ax=right)

# %%
# The data choose how smooth the gap effect is.

plotting.MarginalLikelihoodDisplay.from_estimator(fit)

# %%
# For the next 90 days, last year's baseline in the same weeks stands in for the one to come. Each
# cable's own record tells of its frailty.

now = fit.rank_units(X, y)
weeks = np.arange(0, 90, 7)
last_year = sw.intervals.to_numbers("2022-10-03", "D") + weeks + 3
ahead = {
    "age": now.age.where(now.age_known),
    "unit": now.index,
    "horizon": 90,
    "baseline": pd.Series(fit.predict_baseline(last_year), weeks),
}
chances = fit.predict_failure_probability(cables.loc[now.index], confidence=0.95, **ahead)
print(chances.nlargest(5, "estimate").round(2))
counts = fit.simulate(cables.loc[now.index], random_state=0, **ahead).draw.value_counts()

# %%
# The sentence to report:

week = fit.risk_ratio([7], smooth=True).iloc[0]
print(
    f"A week after a failure, a cable's risk was {week.estimate:.1f} times its usual one "
    f"(95% confidence intervals {week.lower:.1f} to {week.upper:.1f}).\nIf the season repeats, we "
    f"expect {counts.mean():.0f} failures in the next 90 days ({counts.quantile(0.025):.0f} to "
    f"{counts.quantile(0.975):.0f})."
)
plt.show()
