"""A spline inside a larger model warns beyond the data, as it does alone."""

import pickle

import numpy as np
import pytest

import sklearn_window as sw
from sklearn_window import DoubtfulFitWarning, WindowSpline, datasets, inference
from sklearn_window.distributions import LogLogistic, Weibull


def warns(message):
    return pytest.warns(DoubtfulFitWarning, match=message)


def both_states(length):
    return datasets.make_windows(
        Weibull(3, 0.5),
        Weibull(2, 3),
        n_windows=300,
        length=length,
        both_states=True,
        random_state=0,
    )


def test_random_effects():
    effect = np.repeat(np.random.default_rng(0).normal(0, 0.3, 20), 10)
    y = datasets.make_windows(
        LogLogistic(3, np.exp(effect)), n_windows=200, length=3, random_state=0
    )
    y["subject"] = y.window // 10
    fit = pickle.loads(pickle.dumps(sw.WindowMixedEffects(WindowSpline()).fit(y)))
    with warns("The time 4 lies beyond the horizon of 3,"):
        inference.survival_band(fit, times=[1, 4])
    inference.survival_band(fit, times=[1, 3])
    inference.mean_band(fit)  # Running rows identify it.
    with warns("of the mean lies beyond"):
        inference.mean_band(fit.fit(y[y.censoring.isin(["nc", "rc"])]))


def test_each_state_has_its_own_horizon_and_a_family_has_none():
    y = both_states(2.0)
    short, long = sorted(y.state.unique(), key=lambda state: y.duration[y.state == state].max())
    fit = sw.WindowAlternating(WindowSpline(), state=short).fit(y)
    with warns(f"beyond the horizon of {y.duration[y.state == short].max():.4g},"):
        inference.survival_band(fit, times=1.9)
    with warns(f"horizon of 2, .* of the state {long} was"):
        fit.summary()  # That state's median is 2.5.
    inference.survival_band(fit.set_params(state=long), times=1.9)
    with warns("beyond the horizon of 2,"):
        inference.quantile_band(fit, q=0.9)
    fit.set_params(families={short: WindowSpline(), long: sw.WindowWeibull()}).fit(y)
    inference.quantile_band(fit, q=0.9)
    fit.summary()


def test_a_report_holds_each_state_to_its_own_horizon():
    page = " ".join(
        str(sw.report(sw.WindowAlternating(WindowSpline()).fit(both_states(12.0)))).split()
    )
    assert "horizon" not in page
    with warns("horizon of 2,"):
        page = str(sw.report(sw.WindowAlternating(WindowSpline()).fit(both_states(2.0))))
    assert "horizon of 2," in " ".join(page.split())


def test_competing_risks():
    rng = np.random.default_rng(0)
    times = Weibull(1.5, np.array([1.0, 3.0])).rvs((400, 2), rng)
    ended = times.min(axis=1) < 1
    y = sw.intervals.from_durations(np.minimum(times.min(axis=1), 1), np.where(ended, "nc", "rc"))
    y["cause"] = np.where(ended, np.array(["a", "b"])[times.argmin(axis=1)], None)
    fit = sw.WindowCompetingRisks({"a": sw.WindowWeibull(), "b": WindowSpline()}).fit(y)
    with warns("The time 2 lies beyond the horizon of 1,"):
        inference.survival_band(fit, times=2)
    with warns("The time 2 lies beyond"):
        inference.incidence_band(fit, times=2, cause="a")
    with warns("Their causes are an extrapolation"):
        inference.incidence_band(fit, times=np.inf, cause="a")
    with warns("of the mean lies beyond"):
        inference.mean_band(fit)
    with warns("lies beyond the horizon"):
        fit.summary()  # The median of the second cause is 2.3.
    band, rates = inference.incidence_band(fit, times=1, cause="a").iloc[0], 1 + 3**-1.5
    assert band["lower"] < -np.expm1(-rates) / rates < band["upper"]
    inference.incidence_band(fit.set_params(family=None).fit(y), times=[2, np.inf], cause="a")
