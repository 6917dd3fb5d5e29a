"""Families that users bring: a hazard alone, or a SciPy distribution."""

from typing import ClassVar

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_window as sw
from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window.distributions import SciPyLaw, Weibull
from sklearn_window.distributions._family import ShapedFamily
from sklearn_window.distributions._scipy_family import SciPyFamily
from tests.processes import observe


class ByHazard(ShapedFamily):
    _limits: ClassVar = (-3.0, 3.0)

    @staticmethod
    def _log_hazard(log_t, shapes):
        return np.log(shapes[0]) + (shapes[0] - 1) * log_t


class WindowByHazard(FamilyEstimator):
    _family = ByHazard


@pytest.mark.parametrize("shape", [0.4, 1.4, 8.0])
def test_a_hazard_gives_every_curve(shape):
    ours, truth = ByHazard(shape, 2.0), Weibull(shape, 2.0)
    t = truth.isf([1 - 1e-6, 0.5, 1e-20])
    for curve in "logsf", "logpdf", "residual_logsf":
        assert_allclose(getattr(ours, curve)(t), getattr(truth, curve)(t), rtol=1e-8, atol=1e-12)
    assert_allclose([ours.mean(), ours.ppf(0.3)], [truth.mean(), truth.ppf(0.3)], rtol=1e-8)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"delayed": True}, {}),
        ({"ages": True, "frames": True, "bands": True}, {"resolution": 1}),
        ({"edges": False}, {"shape_features": ["x"]}),
    ],
    ids=str,
)
def test_a_hazard_gives_the_fit_of_the_closed_forms(cell, options):
    y = observe(np.random.default_rng(0), 150, covariate=True, **cell)
    ours, closed = (each(**options).fit(y[["x"]], y) for each in (WindowByHazard, sw.WindowWeibull))
    assert_allclose(ours.params_, closed.params_, rtol=1e-5)
    assert_allclose(ours.standard_errors_, closed.standard_errors_, rtol=1e-4)


class CdfOnly(stats.rv_continuous):
    def _cdf(self, x, c):
        return 1 - np.exp(-(x**c))


class LomaxCdf(stats.rv_continuous):
    def _cdf(self, x, c):
        return 1 - (1 + x) ** -c


def test_a_scipy_family_that_gives_only_its_cdf():
    y = observe(np.random.default_rng(0), 100)
    ours, closed = sw.WindowFamily(CdfOnly(a=0)).fit(y), sw.WindowWeibull().fit(y)
    assert_allclose(ours.predict(), closed.predict(), rtol=1e-4)
    assert_allclose(SciPyLaw(LomaxCdf(a=0), [0.8, 2.5]).mean(), [np.inf, 1 / 1.5], rtol=1e-6)


def test_a_narrow_scipy_distribution_has_its_mean():
    durations = np.random.default_rng(0).normal(100, 0.7, 300)
    fit = sw.WindowFamily(stats.rice).fit(durations)
    assert_allclose(fit.predict(), stats.rice(**fit.params_).expect(lb=90, ub=110))


@pytest.mark.parametrize(
    ("truth", "message"),
    [(stats.beta(2, 3), "end point"), (stats.triang(0.3), "end point")],
    ids=lambda each: getattr(each, "dist", stats.norm).name,
)
def test_an_irregular_scipy_family_warns(truth, message):
    with pytest.raises((sw.DoubtfulFitWarning, sw.NoEstimateError), match=message):
        sw.WindowFamily(truth.dist).fit(truth.rvs(300, random_state=0))


def test_kinks_are_told_from_smooth_densities():
    assert "kink" in SciPyFamily.of(stats.loglaplace).irregularity([3.0])
    smooth = {"invgauss": [0.2], "genpareto": [-0.2], "burr12": [8.0, 0.5], "gamma": [0.1]}
    for name, shapes in smooth.items():
        assert SciPyFamily.of(getattr(stats, name)).irregularity(shapes) is None
