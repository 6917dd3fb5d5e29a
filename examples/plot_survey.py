"""
A weighted survey of current durations
======================================

A survey asks those who are trying to conceive how long they have been trying so far. Long attempts
are more likely to be under way on the day of the interview, so the answers are not typical times
to pregnancy. They follow the residual distribution, from which those times can be recovered.

The survey here is simulated. It reached 80 districts, and sampled towns, where attempts last
longer (a time ratio of 1.4), four times as densely as the country.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Weibull

rng = np.random.default_rng(0)
district = rng.integers(80, size=3000)
town = district < 60
months = Weibull(0.8, np.where(town, 7.0, 5.0)).residual_rvs(random_state=rng)
survey = pd.DataFrame(
    {
        "district": district,
        "area": np.where(town, "town", "country"),
        "weight": np.where(town, 250, 1000),
        "months": np.minimum(np.floor(months), 36),  # Completed months; 36 is "36 or more".
    }
)
print(survey.head())

# %%
# An answer of 3 completed months is interval-censored between 3 and 4, and the top answer is
# right-censored. The district and the weight go into the table, and from there into every standard
# error, fold and resample. No attempt is seen from its start, so short ones are known only
# through the model. We assume a Weibull, and the report checks it against the answers.

y = sw.intervals.from_residuals(
    survey.months,
    duration_upper=np.where(survey.months < 36, survey.months + 1, np.inf),
    subject=survey.district,
    survey_weight=survey.weight,
)
fit = sw.WindowWeibull(formula="area").fit(survey, y)
print(sw.report(fit))

# %%
# The fit follows the answers. Whole attempts tend to be shorter than the times so far.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
areas = pd.DataFrame({"area": ["country", "town"]}, index=["country", "town"])
times = np.arange(37)
band = sw.inference.survival_band(fit, areas, times=times)
for area, fitted in zip(areas.index, fit.predict_distribution(areas), strict=True):
    (line,) = left.plot(times, fitted.residual_sf(times), label=f"{area}: fit")
    answers = survey.months[survey.area == area].to_numpy()
    left.plot(times, (answers[:, None] >= times).mean(axis=0), ".", color=line.get_color())
    right.plot(band.loc[area].estimate, label=area)
    right.fill_between(times, band.loc[area].lower, band.loc[area].upper, alpha=0.25)
left.set(title="Answers (dots)", xlabel="Months so far", ylabel="Proportion with a longer time")
right.set(title="Whole attempts", xlabel="Months to pregnancy")
left.legend(frameon=False)
right.legend(frameon=False)

# %%
# A figure for the whole population must undo two biases: the survey's design, and the length bias
# that makes attempts in towns easier to find.

year = sw.inference.average_prediction(fit, survey, y, times=12).loc[12]
naive = np.average(survey.months >= 12, weights=survey.weight)
print(
    f"{year.estimate:.0%} of all attempts (95% confidence interval {year.lower:.0%} to "
    f"{year.upper:.0%}) lasted over a year,\nalthough {naive:.0%} of those under way had."
)
plt.show()
