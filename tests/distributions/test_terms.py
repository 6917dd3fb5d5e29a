"""The derivatives that the engine receives, against differences of the values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_window import distributions as dists
from sklearn_window.distributions._derivatives import hessian_pairs
from sklearn_window.distributions._mixture_family import MixtureFamily
from sklearn_window.distributions._scipy_family import SciPyFamily

LOG_T = np.log([0.05, 0.7, 1.3, 4.0, 9.0])
CASES = [
    (dists.LogLogistic, [1.3]),
    *((dists.GeneralizedGamma, [0.7, q]) for q in (-1.2, -0.1, 0.0, 0.02, 0.32, 1.5)),
    (MixtureFamily([dists.LogNormal, dists.Weibull]), [0.5, 1.2, 1.0, -0.5]),
    (
        MixtureFamily([dists.Exponential, dists.GeneralizedGamma, dists.Gamma]),
        [0.6, -0.2, 2.0, 1.0, -0.3, 0.4, -1.0],
    ),
    (SciPyFamily.of(stats.burr12), [1.5, 0.9]),
    (SciPyFamily.of(stats.gengamma), [1.5, 0.8]),
    (SciPyFamily.of(stats.halfnorm), []),
]


@pytest.mark.parametrize(("family", "shapes"), CASES)
@pytest.mark.parametrize("name", ["density", "survival", "residual", "mean"])
def test_derivatives_equal_differences(family, shapes, name):
    def derivs(point, derive):
        curves = family._curves(point.tolist(), derive)
        term = curves.mean if name == "mean" else getattr(curves, name)(LOG_T)
        return term.array(len(point))

    point = np.array([0.2, *shapes])
    if family is not dists.GeneralizedGamma:  # Its second shape is free as it stands.
        point[1:] /= 3
    else:
        point[1] = np.log(point[1])
    size = len(point)
    with np.errstate(all="ignore"):
        here = derivs(point, True)
        assert_allclose(here[0], derivs(point, False)[0], rtol=1e-11)
        moves = 1e-4 * np.eye(size)
        slopes = np.array([derivs(point + h, True) - derivs(point - h, True) for h in moves]) / 2e-4
    rows, columns = hessian_pairs(size)
    assert_allclose(here[1 : 1 + size], slopes[:, 0], rtol=1e-5, atol=1e-7)
    assert_allclose(here[1 + size :], slopes[rows, 1 + columns], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["_density", "_survival", "_residual"])
def test_tabulated_derivatives_equal_direct_ones(name):
    log_t, term = np.random.default_rng(0).normal(0, 2, 2000), getattr(dists.Coxian, name)
    shapes = [-1.0, -2.0, 0.5, -0.3]
    many, few = (
        np.array(term(log_t, 0.3, shapes, True)),
        np.array(term(log_t[:99], 0.3, shapes, True)),
    )
    assert_allclose(many[0, :99], few[0], rtol=1e-12)
    # Gradients are finite differences with a noise of 5e-8, which interpolation can triple.
    assert_allclose(many[1:6, :99], few[1:6], rtol=1e-7, atol=1.5e-7)
    assert_allclose(many[6:, :99], few[6:], rtol=1e-5, atol=1e-5)


def test_a_mixtures_terms_are_its_distributions_curves():
    family, shapes = CASES[7]
    dist = family._build(list(family._link(np.array(shapes))[0]), np.exp(0.2))
    curves = family._curves([0.2, *shapes], False)
    for term, curve in (curves.density, dist.logpdf), (curves.residual, dist.residual_logsf):
        assert_allclose(term(LOG_T).value, curve(np.exp(LOG_T)))
