"""Store one fit of every estimator in today's format: `python -m tests.stored.make`.

Run it once for each new format. The files of earlier formats stay as they are.
"""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_window as sw
from sklearn_window._estimator.formats import FORMAT
from sklearn_window.datasets import make_fleet, make_intercepted, make_states, make_windows
from sklearn_window.distributions import Coxian, Exponential, NegativeBinomial
from sklearn_window.intervals import from_durations, from_residuals

TRUTH = Coxian([3, 0.5], [0.4])


def windows(**options):
    return None, make_windows(TRUTH, Exponential(4), n_windows=70, random_state=0, **options)


def intercepted(dist=TRUTH, **options):
    return None, make_intercepted(dist, 60, random_state=0, **options)


def waits():
    return None, from_residuals(np.append(Exponential().rvs(60, 0), np.linspace(0.5, 19.5, 20)))


def with_causes():
    y = windows()[1]
    ended = y.censoring.isin(["nc", "lc"])
    return with_covariate(y.assign(cause=np.where(ended, y.index % 2, np.nan)))


def in_groups():
    x, y = with_causes()
    y = y.assign(subject=y.window // 7)
    return pd.DataFrame({"x": x[:, 0], "site": y.window % 2}), y


def states():
    laws = dict.fromkeys("abc", Exponential(1))
    y = make_states(laws, (1 - np.eye(3)) / 2, n_windows=40, length=4, random_state=0)
    return pd.DataFrame({"x": y.window % 3}), y


def epochs():
    return None, from_durations(np.ceil(2 * TRUTH.rvs(150, 0)) / 2).assign(epoch_period=0.5)


def truncated():
    lengths = Exponential().rvs(200, 0)
    kept = lengths[(lengths > 0.1) & (lengths < 4)]
    return None, from_durations(kept, truncation_lower=0.1, truncation_upper=4)


def with_covariate(y):
    return np.random.default_rng(0).normal(size=(len(y), 1)), y


def plain(frame):
    """A stored DataFrame might not open under another version of pandas."""
    return {name: np.array(frame[name].tolist()) for name in frame}


CASES = {
    repr(model): (model, make)
    for models, make in [
        (
            [
                sw.WindowExponential(),
                sw.WindowWeibull(),
                sw.WindowGamma(),
                sw.WindowLogNormal(),
                sw.WindowGPDTail(0.2),
            ],
            lambda: with_covariate(windows()[1]),
        ),
        ([sw.WindowPhaseType(), sw.WindowKaplanMeier("backward"), sw.WindowNPMLE()], windows),
        ([sw.WindowAlternating()], lambda: windows(both_states=True)),
        (
            [sw.WindowPoisson(), sw.WindowNegativeBinomial()],
            lambda: intercepted(NegativeBinomial(1, 4)),
        ),
        ([sw.DenbyVardi()], intercepted),
        ([sw.CoxVardi(), sw.GammaProcessHazard(n_bins=4)], lambda: intercepted(observe="both")),
        (
            [sw.GapTimeCox(prior, n_bins=4) for prior in ("flat", "rbf", "ou", "gamma")],
            lambda: with_covariate(make_fleet(15, random_state=0)),
        ),
        (
            [sw.GapTimeCox(n_bins=4, frailty="gamma", strata="site")],
            lambda: with_covariate(make_fleet(30, random_state=0).eval("site = window % 2")),
        ),
        (
            [
                sw.WindowLogLogistic(shape_features=[0]),
                sw.WindowGeneralizedGamma(alpha=0.1),
                sw.WindowGPDTail(0.2, covariates="scale"),
            ],
            lambda: with_covariate(windows()[1]),
        ),
        (
            [
                sw.WindowSpline(),
                sw.WindowSpline(covariates="hazard"),
                sw.WindowWeibull(onset_trend="estimate"),
                sw.WindowGradientBoosting(max_iter=3, early_stopping=False),
            ],
            lambda: with_covariate(windows()[1]),
        ),
        (
            [sw.WindowWeibull(formula="ns(window, df=2)")],
            lambda: (windows()[1][["window"]], windows()[1]),
        ),
        ([sw.WindowCompetingRisks()], with_causes),
        ([sw.WindowMixture([sw.WindowExponential()] * 2)], windows),
        ([sw.WindowMixedEffects()], lambda: (None, windows()[1].eval("subject = window // 7"))),
        ([sw.WindowGPDTail(0.1)], lambda: (None, windows()[1].query("start > 0"))),
        (
            [
                sw.WindowSpline(strata="site"),
                sw.WindowWeibull(strata="site", formula="x"),
                sw.WindowMixedEffects(sw.WindowSpline("hazard"), formula="x"),
                sw.WindowMixedEffects(sw.WindowCompetingRisks(), formula="x"),
                sw.WindowCompetingRisks(sw.WindowSpline(strata="site"), formula="x"),
            ],
            in_groups,
        ),
        (
            [sw.WindowKaplanMeier(strata="site"), sw.WindowNPMLE(strata="site")],
            lambda: (in_groups()[0][["site"]], in_groups()[1]),
        ),
        ([sw.WindowMultiState(), sw.WindowMultiState(formula="x")], states),
        ([sw.WindowSpline(resolution=0.5)], epochs),
        ([sw.WindowGamma(covariance="sandwich")], truncated),
        ([sw.WaitingTimeMixture(sw.WindowExponential(), 20)], waits),
    ]
    for model in models
}

if __name__ == "__main__":
    stored = {}
    for name, (model, make) in CASES.items():
        X, y = make()
        table = plain(y)
        X = plain(X) if hasattr(X, "columns") else X
        stored[name] = model.fit(X, y), X, table, model.score_samples(X, y), model.predict(X)
    with Path(__file__).with_name(f"format_{FORMAT}.pickle").open("xb") as file:
        pickle.dump(stored, file, protocol=4)
