"""From simulated records of 6 s clips to a report, beside a fit that ignores the window."""

import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window.distributions import Exponential, LogLogistic

light = np.resize(["day", "night"], 4000)
truth = LogLogistic(shape=3.0, scale=np.where(light == "night", 3.0, 2.0))
seen = sw.datasets.make_windows(truth, Exponential(5.0), n_windows=4000, length=6, random_state=0)
records = seen[["window", "start", "stop"]].assign(light=light[seen.window])

y = sw.intervals.from_spans(records.start, records.stop, window=records.window, window_stop=6)
fit = sw.WindowSpline(formula="light").fit(records, y)
print(sw.report(fit))

table = pd.DataFrame({"light": ["day", "night"], "truth": truth[:2].mean()})
table["sklearn_window"] = fit.predict(table[["light"]])
table["naive"] = y.duration.groupby(records.light).mean().to_numpy()  # As if all were seen whole.
print("\nMean durations", table.round(2).to_string(index=False), sep="\n")
