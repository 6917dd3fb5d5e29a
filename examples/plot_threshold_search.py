"""
Choosing a tail threshold
=========================

The simulated distribution is uniform up to 1 and generalised Pareto from there, with shape 0.25.
A lower threshold biases the tail and a higher one wastes data. Cross-validation can weigh the two
because every candidate is scored as a whole distribution, on the same rows.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from sklearn_window import WindowGPDTail, inference, plotting, report
from sklearn_window.datasets import UniformPareto, make_windows
from sklearn_window.distributions import Exponential
from sklearn_window.model_selection import WindowKFold

truth = UniformPareto(shape=0.25)
y = make_windows(truth, Exponential(6), n_windows=5000, count_empty=False, random_state=1)

grid = {"threshold": [0.25, 0.5, 0.75, 1, 1.5, 2, 3]}
search = GridSearchCV(WindowGPDTail(), grid, cv=WindowKFold()).fit(y)
plotting.CrossValidationDisplay.from_estimator(search)
print(search.best_params_)

# %%
# The best score is at 0.75, but the higher thresholds score about as well. One that is a little too
# low costs little in prediction, yet biases the shape: at 0.75 its confidence interval misses the
# truth, although no check fails. So for inference we go one step higher.

print(search.best_estimator_.summary().round(3))
fit = WindowGPDTail(1.0).fit(y)
print(report(fit))

# %%
# The classical plots agree. From 1 on, the estimates are constant within their confidence
# intervals, and the mean excess is roughly linear.

plotting.ThresholdStabilityDisplay.from_estimator(WindowGPDTail(), y)
plotting.MeanExcessDisplay.from_estimator(fit, y)

# %%
# The chosen tail follows both groups of rows. A fit that ignores the window does not.

plotting.FitDisplay.from_estimator(fit, y)

high = inference.quantile_band(fit, q=0.99).iloc[0]
print(
    f"The 99% quantile is {high.estimate:.2f} (95% confidence interval {high.lower:.2f} to "
    f"{high.upper:.2f}). The truth is {truth.ppf(0.99):.2f}."
)
plt.show()
