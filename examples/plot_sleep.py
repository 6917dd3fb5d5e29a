"""
Sleep bouts, scored in frames
=============================

Sleep is scored in frames of 30 s. Here 24 simulated people have two nights each, with a break in
each recording. Bouts of deep sleep are of two kinds, brief and consolidated, and a bout that is
shorter than a frame may never be seen.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Gamma, LogNormal, Mixture

truth = Mixture([LogNormal(0.6, 1.0), LogNormal(0.5, 12.0)], [0.6, 0.4])  # In minutes.
bouts = sw.datasets.make_windows(
    truth, Gamma(3, 4), n_windows=48, length=420, both_states=True, random_state=0
)
ticks = np.delete(np.arange(0, 420, 0.5), slice(400, 430))
nights = [
    pd.DataFrame(
        {
            "night": night,
            "time": pd.Timestamp("2024-03-01 23:00") + pd.to_timedelta(ticks, "min"),
            "stage": np.where(rows.state.iloc[rows.stop.searchsorted(ticks)] == 0, "deep", "other"),
        }
    )
    for night, rows in bouts.groupby("window")
]
frames = pd.concat(nights, ignore_index=True)
print(frames.head(3))

# %%
# The jump in time breaks each night in two, so that no bout is counted across it.

y = sw.intervals.from_signal(
    frames.stage,
    time=frames.time,
    window=frames.night,
    subject=frames.night // 2,
    state="deep",
    period="30s",
    unit="min",
)

# %%
# With ``resolution``, every model is scored on the probabilities of the frame counts, so the
# nonparametric one ranks beside the families. Neither single family fits two kinds of bout. The
# spline does, but only the mixture has parameters for each kind.

models = {
    "log-normal": sw.WindowLogNormal(resolution=0.5),
    "log-logistic": sw.WindowLogLogistic(resolution=0.5),
    "two log-normals": sw.WindowMixture([sw.WindowLogNormal()] * 2, resolution=0.5),
    "spline": sw.WindowSpline(resolution=0.5),
    "Kaplan-Meier": sw.WindowKaplanMeier(resolution=0.5),
}
print(sw.model_selection.compare_models(models, y).round(2))
fit = models["two log-normals"].fit(y)
print(sw.report(fit))

# %%
# Few bouts were running when a recording began or resumed, so the left panel is noisy.

sw.plotting.FitDisplay.from_estimator(fit, y, log_time=True)

# %%
# The fit describes all bouts, those between frames too. ``sampled`` is the distribution of the runs
# that are seen, which is the one to compare with counts from the record.

hidden, seen = fit.distribution_, fit.distribution_.sampled(0.5)
print(f"Over 5 min: {hidden.sf(5):.3f} of all bouts, {seen.sf(5):.3f} of those seen.")
print(f"The truth: {truth.sf(5):.3f} and {truth.sampled(0.5).sf(5):.3f}.")

# %%
# The sentence to report:

brief = fit.summary().loc["weight_1"]
print(
    f"{brief.estimate:.0%} of deep-sleep bouts (95% confidence interval {brief.lower:.0%} to "
    f"{brief.upper:.0%}) were of the brief kind.\nThe consolidated kind was the more likely above "
    f"{fit.crossings_[0]:.1f} min."
)
plt.show()
