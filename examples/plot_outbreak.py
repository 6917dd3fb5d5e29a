"""
Delays in an outbreak
=====================

A line list holds a case only once it has been reported. While infections grow, most of them are
recent, and of those only the quickly reported are in the list. So the plain average of the delays
is too short, however many cases there are. The cases are simulated, and only their dates are kept.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw

rng = np.random.default_rng(0)
truth = sw.distributions.Gamma(3, 10 / 3)  # The mean delay is 10 days.
infected = 60 - rng.exponential(10, 30_000)  # Infections grow by 10% a day.
infected = infected[infected > 0]
cases = pd.DataFrame({"infected": infected, "reported": infected + truth.rvs(len(infected), rng)})
cases = np.floor(cases)


def line_list(today):
    known = cases[cases.reported <= today]
    return sw.intervals.from_spans(
        known.infected, known.reported, window_stop=today, period=1, ended_only=True
    )


# %%
# Taken as a complete record, the list of day 40 fails a check, whose advice names the remedy.

plain = line_list(40).drop(columns="truncation_upper")
print(sw.WindowGamma().fit(plain).checks_.advice["censoring"])

# %%
# With ``ended_only=True``, each delay is conditional on being short enough to be known by today.

days = np.arange(25, 60, 3)
lists = [line_list(today) for today in days]
means = pd.concat([sw.inference.mean_band(sw.WindowGamma().fit(y)) for y in lists])

_, (left, right) = plt.subplots(1, 2, figsize=(9.6, 4), layout="constrained")
left.plot(cases.infected[::15], (cases.reported - cases.infected)[::15], ".", color="0.6", ms=3)
left.fill_between([0, 60], [60, 0], 60, color="#D55E00", alpha=0.15, label="not yet reported")
left.set(xlabel="Day of infection", ylabel="Delay (days)", xlim=(0, 60), ylim=(0, 45))
left.set(title="What the list lacks on day 60")
left.legend(loc="upper left")
right.fill_between(days, means.lower, means.upper, color="#0072B2", alpha=0.2)
right.plot(days, means.estimate, color="#0072B2", label="fit, with its 95% confidence interval")
right.plot(days, [y.duration.mean() for y in lists], color="#D55E00", label="plain average")
right.axhline(10, color="k", linestyle="--", linewidth=1, label="truth")
right.set(xlabel="Day of the analysis", ylabel="Mean delay (days)", title="As the list grows")
right.legend()
plt.show()
