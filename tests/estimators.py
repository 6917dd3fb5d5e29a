"""One small case of every estimator, with a table that suits it, for tests that cover them all."""

import sklearn_window as sw
from sklearn_window import baselines
from sklearn_window.parametric._spline import WindowSpline
from tests.stored.make import CASES, windows

_MORE = [
    baselines.LifelinesKaplanMeier(),
    baselines.LifelinesWeibull(),
    baselines.LifelinesCox(),
    sw.WindowWeibull(intervals="first"),
    sw.WindowKaplanMeier(),
    WindowSpline(covariates="hazard"),
    sw.WindowGradientBoosting(max_iter=3, early_stopping=False),
]


def with_causes():
    y = windows()[1]
    return y.assign(cause=(y.window % 3 // 2).where(y.censoring.isin(["nc", "lc"])))


EVERY = {
    **{name: (model, lambda make=make: make()[1]) for name, (model, make) in CASES.items()},
    **{repr(model): (model, lambda: windows()[1]) for model in _MORE},
    "competing risks": (sw.WindowCompetingRisks(sw.WindowExponential()), with_causes),
    "LifelinesTimeVaryingCox": (
        baselines.LifelinesTimeVaryingCox(3),
        lambda: sw.datasets.make_fleet(15, random_state=0),
    ),
}
# One for each class, since the options of a class read their covariates alike.
_BY_CLASS = {type(model).__name__: (model, make) for model, make in reversed(EVERY.values())}
WITH_COVARIATES = {name: case for name, case in _BY_CLASS.items() if case[0]._takes_covariates}
