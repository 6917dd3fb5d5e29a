"""Store what `make` leaves out: `python -m tests.stored.make_wrapped NUMBER`.

These hold objects of pandas, scikit-learn and lifelines, so run it at the lowest declared
versions, with the release that wrote format NUMBER.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import baselines, inference
from sklearn_window.datasets import make_fleet
from sklearn_window.model_selection import WindowKFold
from tests.stored.make import windows, with_covariate


def reports(model, X):
    """Numbers that go through all of a fit's stored parts."""
    inner = getattr(model, "best_estimator_", model)
    inner = inner[-1] if hasattr(inner, "steps") else inner
    found = [inner.predict(X)]
    if isinstance(inner, sw.GapTimeCox):
        found += [inner.predict_cumulative_baseline([100, 500]), inner.gap_effect_]
    elif hasattr(inner, "summary") and not type(inner).__name__.startswith("Lifelines"):
        found += [inner.summary()]
        if not isinstance(inner, sw.GammaProcessHazard):
            found += inner.predict_cumulative_hazard(X, [0.1, 2.0], return_std=True)
    return np.concatenate([np.ravel(part) for part in found])


if __name__ == "__main__":
    X, y = with_covariate(windows()[1])
    fleet = with_covariate(make_fleet(40, random_state=0))
    tail = make_pipeline(StandardScaler(), sw.WindowGPDTail())
    search = GridSearchCV(tail, {"windowgpdtail__threshold": [0.1, 0.2]}, cv=WindowKFold(2))
    cases = [
        (search, X, y),
        (sw.WindowGPDTail(0.2, shape=0.0), None, y),
        (sw.WindowWeibull(), X, y),
        (sw.WindowKaplanMeier(), None, y),
        (sw.GammaProcessHazard(n_bins=4), None, y[y.censoring.isin(["nc", "rc"])]),
        (sw.WindowAlternating(state=1), *windows(both_states=True)),
        (sw.GapTimeCox(n_bins=3), *fleet),
        (baselines.LifelinesKaplanMeier(), None, y),
        (baselines.LifelinesWeibull(), None, y),
        (baselines.LifelinesCox(), X, y),
        (baselines.LifelinesTimeVaryingCox(), *fleet),
    ]
    fits = [(model.fit(X, y), X, reports(model, X)) for model, X, y in cases]
    resampled = inference.bootstrap(
        sw.WindowWeibull(), y, n_resamples=20, method="bca", random_state=0
    )
    with Path(__file__).with_name(f"wrapped_{sys.argv[1]}.pickle").open("xb") as file:
        pickle.dump((fits, resampled, resampled.summary().to_numpy()), file, protocol=4)
