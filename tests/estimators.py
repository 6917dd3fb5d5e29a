"""Every public estimator, with a small table that suits it. A new one joins by being exported."""

from functools import cache

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, clone

import sklearn_window as sw
from sklearn_window.datasets import make_fleet, make_intercepted, make_states, make_windows
from sklearn_window.distributions import (
    Coxian,
    Exponential,
    LogNormal,
    Mixture,
    NegativeBinomial,
    Weibull,
)
from sklearn_window.intervals import from_residuals

CLASSES = {
    name: found
    for module in (sw, sw.baselines)
    for name in module.__all__
    if isinstance(found := getattr(module, name), type) and issubclass(found, BaseEstimator)
}
BIMODAL = Mixture([LogNormal(0.5, 0.4), LogNormal(0.4, 2.5)], [0.6, 0.4])


def _clips(dist, **options):
    return make_windows(dist, Exponential(1), n_windows=40, length=8, random_state=0, **options)


def _with_causes(y):
    ended = y.censoring.isin(["nc", "lc"])
    return y.assign(cause=np.where(ended, np.resize(["a", "b", "b"], len(y)), None))


_CLIPS = _clips(Weibull(1.4, 1.5))
_MOVES = [[0, 0.6, 0.4], [0.7, 0, 0.3], [1, 0, 0]]
_STATES = make_states(dict.fromkeys("abc", Weibull(1.4)), _MOVES, n_windows=40, random_state=0)
_FLEET = make_fleet(40, rate=0.004, random_state=0)
_KNOWN = make_intercepted(BIMODAL, 120, observe="both", follow_up=3, random_state=0)
_COUNTS = make_intercepted(NegativeBinomial(2, 4), 120, random_state=0)
_COUNTS = _COUNTS.assign(censoring=_COUNTS.censoring.mask(_COUNTS.index % 2 == 0, "nc"))
_WAITS = np.append(LogNormal(0.3, 70).residual_rvs(150, 0), np.linspace(1, 364, 50))

# The options and the table of those for which the defaults and plain clips will not do.
_SPECIAL = {
    "CoxVardi": ({}, _KNOWN),
    "DenbyVardi": ({}, make_intercepted(BIMODAL, 120, random_state=0)),
    "GammaProcessHazard": ({"precision": 5.0, "n_bins": 4}, _KNOWN),
    "GapTimeCox": ({"prior": "flat", "n_bins": 3}, _FLEET),
    "LifelinesTimeVaryingCox": ({"n_bins": 2}, _FLEET),
    "WaitingTimeMixture": ({"length": 365.0}, from_residuals(_WAITS)),
    "WindowAlternating": ({}, _clips(Weibull(1.4, 1.5), both_states=True)),
    "WindowCompetingRisks": ({}, _with_causes(_CLIPS)),
    "WindowFamily": ({"law": stats.weibull_min}, _CLIPS),
    "WindowGPDTail": ({"threshold": 1.0}, _clips(BIMODAL)),
    "WindowGradientBoosting": ({"max_iter": 5, "early_stopping": False}, _CLIPS),
    "WindowMixedEffects": ({}, _clips(Weibull(2, np.exp(np.cos(np.arange(40) // 4))))),
    "WindowMixture": ({"families": [sw.WindowLogNormal()] * 2, "n_starts": 1}, _clips(BIMODAL)),
    "WindowMultiState": ({"family": sw.WindowWeibull()}, _STATES),
    "WindowNegativeBinomial": ({}, _COUNTS),
    "WindowPhaseType": ({"n_starts": 1}, _clips(Coxian([4, 0.4], [0.3]))),
    "WindowPoisson": ({}, _COUNTS),
}


def example(name):
    """An unfitted estimator, and a table of subjects with four windows each and a column `x`."""
    options, y = _SPECIAL.get(name, ({}, _CLIPS))
    window = y.get("window", y.index)
    y = y.assign(window=window, subject=window // 4, x=np.sin(2.0 * np.asarray(window)))
    return CLASSES[name](**options), y


def arguments(model, y):
    """Those of `fit`, with the covariate if the estimator takes any."""
    return (y[["x"]] if model._traits().takes_covariates else None), y


@cache
def fitted(name):
    model, y = example(name)
    return clone(model).fit(*arguments(model, y))
