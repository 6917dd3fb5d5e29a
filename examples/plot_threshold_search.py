"""
Choosing a tail threshold
=========================

The simulated distribution is uniform up to 1 and generalised Pareto from there. A lower threshold
biases the tail and a higher one wastes data. Cross-validation can weigh the two because every
candidate is scored as a whole distribution, on the same rows.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from sklearn_window import WindowGPDTail, inference, plotting
from sklearn_window.datasets import UniformPareto, make_windows
from sklearn_window.distributions import Exponential
from sklearn_window.model_selection import WindowKFold

truth = UniformPareto(shape=0.25)
y = make_windows(truth, Exponential(6), n_windows=5000, count_empty=False, random_state=1)

grid = {"threshold": [0.25, 0.5, 0.75, 1, 1.5, 2, 3]}
search = GridSearchCV(WindowGPDTail(), grid, cv=WindowKFold()).fit(y)
plotting.CrossValidationDisplay.from_estimator(search)
print(search.best_params_, search.best_estimator_.summary().round(3), sep="\n")

# %%
# The classical plots agree. From the true threshold on, the estimates stop drifting and the mean
# excess follows a line.

plotting.ThresholdStabilityDisplay.from_estimator(WindowGPDTail(), y)
plotting.MeanExcessDisplay.from_estimator(search, y)

# %%
# The chosen tail follows both groups of rows. A fit that ignores the window does not.

plotting.FitDisplay.from_estimator(search, y)

_, lower, upper = inference.quantile_band(search, q=0.99).iloc[0]
print(f"99% quantile: {lower:.2f} to {upper:.2f}; the truth is {truth.ppf(0.99):.2f}")
plt.show()
