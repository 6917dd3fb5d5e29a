import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_window import distributions as laws
from sklearn_window.datasets import UniformPareto

KNOTS, LEVELS = [0, 0.5, 1, 2], np.log([1, 0.7, 0.4, 0.1])
LAWS = [
    laws.Exponential(2),
    laws.Weibull(0.8, 2),
    laws.Gamma(3, 0.5),
    laws.LogNormal(0.5, 2),
    laws.LogLogistic(7, 2),
    laws.GeneralizedGamma(0.3, -0.4, 2),
    laws.GeneralizedPareto(0.1, 2),
    laws.Coxian([3, 1, 0.5], [0.7, 0.4]),
    laws.Mixture([laws.Weibull(2), laws.LogNormal(0.3, 5)], [0.8, 0.2]),
    laws.SciPyLaw(stats.invgauss, 0.5, scale=3),
    laws.Step(KNOTS, LEVELS, tail=laws.Gamma(2), power=0.8),
    laws.Step(KNOTS, [*LEVELS[:3], -np.inf]),
    laws.PiecewiseExponential(KNOTS, LEVELS, tail=laws.Exponential(), power=1.3),
    laws.Gamma(2).sampled(0.5),
    UniformPareto(0.1),
]


def area(curve, end):
    """By Gauss's rule between the halves, where the steps lie, and then in growing strides."""
    edges = np.concatenate([[0], np.geomspace(1e-9, 0.25, 20), np.arange(0.5, 40, 0.5)])
    edges = np.append(edges, np.geomspace(40, 1e6, 60))
    edges = np.append(edges[edges < end], min(end, 2e6))[:, None]
    return integrate.fixed_quad(
        lambda x: np.diff(edges, axis=0) * curve(edges[:-1] + x * np.diff(edges, axis=0)), 0, 1, n=9
    )[0].sum()


@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_moments_equal_quadrature(law):
    first, second, third = (
        area(lambda t, k=k: k * t ** (k - 1) * law.sf(t), np.inf) for k in (1, 2, 3)
    )
    assert_allclose([law.moment(k) for k in range(4)], [1, first, second, third], rtol=1e-8)
    assert_allclose([law.var(), law.std() ** 2], second - first**2, rtol=1e-8)
    left = [area(lambda t, k=k: t**k * law.residual_pdf(t), np.inf) for k in (1, 2)]
    assert_allclose([law.residual_mean(), law.residual_moment(2)], left, rtol=1e-8)
    assert_allclose(law.residual_var(), left[1] - left[0] ** 2, rtol=1e-8)
    ends = [0, 1e-7, 0.7, 2, 3.3, np.inf]
    truth = [0, *(area(law.sf, end) for end in ends[1:])]
    assert_allclose(law.restricted_mean(ends), truth, rtol=1e-8)


@pytest.mark.parametrize(
    "law",
    [
        laws.Poisson(3.5),
        laws.NegativeBinomial(2, 6),
        laws.Mixture([laws.Poisson(1), laws.Poisson(9)], [0.5, 0.5]),
    ],
    ids=repr,
)
def test_moments_of_counts_are_sums(law):
    n = np.arange(400.0)
    for k in (1, 2, 4):
        assert_allclose(law.moment(k), n**k @ law.pdf(n))
        assert_allclose(law.residual_moment(k), n**k @ law.residual_pdf(n))
    assert_allclose(law.restricted_mean(4.5), np.minimum(n, 4.5) @ law.pdf(n))


@pytest.mark.parametrize(
    "law",
    [
        laws.LogLogistic(2),
        laws.GeneralizedPareto(0.6),
        laws.GeneralizedGamma(1, -0.7),
        laws.SciPyLaw(stats.lomax, 2),
        laws.Step(KNOTS, LEVELS, tail=laws.GeneralizedPareto(0.5)),
        laws.LogLogistic(1.5).sampled(1),
        UniformPareto(0.5),
    ],
    ids=repr,
)
def test_moments_that_do_not_exist_are_infinite(law):
    assert np.isfinite(law.mean())
    assert law.var() == law.moment(3) == law.residual_mean() == law.residual_std() == np.inf


def test_a_restricted_mean_needs_no_mean_and_no_tail():
    assert_allclose(laws.LogLogistic(1, [1, 2]).restricted_mean(1e9), np.log1p([1e9, 5e8]) * [1, 2])
    assert laws.LogLogistic(1).restricted_mean() == np.inf
    steps = laws.Step(KNOTS, LEVELS)
    for law in (steps, steps.sampled(0.5)):
        assert_allclose(law.restricted_mean([0.75, 2, 2.6]), [0.675, 1.25, np.nan])
        assert_allclose([law.restricted_mean(), law.var()], [1.25, np.nan])


def test_fine_frames_add_a_sixth_of_the_squared_period():
    law = laws.LogLogistic(3, 5000)
    assert law.sampled(1).var() - law.var() == pytest.approx(1 / 6, abs=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        laws.Weibull,
        laws.Gamma,
        laws.LogNormal,
        laws.LogLogistic,
        laws.NegativeBinomial,
        lambda k, scale: laws.GeneralizedPareto(np.divide(k, 20), scale),
        lambda k, scale: laws.GeneralizedGamma(np.divide(k, 10), -0.3, scale),
        lambda k, scale: laws.SciPyLaw(stats.lomax, k, scale=scale),
        lambda k, scale: laws.Mixture([laws.Gamma(k), laws.Exponential(scale)], [0.5, 0.5]),
    ],
)
@pytest.mark.parametrize("scale", [2.0, [1.0, 2.0, 3.0]])
def test_a_shape_per_row(make, scale):
    shapes, t = [2.5, 3.0, 4.0], np.array([[0.0], [0.9], [1.0]])
    law = make(shapes, scale)
    rows = [make(*pair) for pair in np.broadcast(shapes, scale)]
    for name in ("sf", "pdf", "residual_sf", "ppf", "restricted_mean"):
        apart = [getattr(row, name)(t[:, 0]) for row in rows]
        assert_allclose(getattr(law, name)(t), np.transpose(apart), rtol=1e-9)
    assert_allclose(law.std(), [row.std() for row in rows])
    assert_allclose([row.mean() for row in law], law.mean())
    assert law.rvs(random_state=0).shape == law.residual_rvs(random_state=0).shape == (3,)


def test_crossings_by_hand():
    law = laws.Mixture([laws.Exponential([1, 2]), laws.Exponential(20)], [0.8, 0.2])
    assert_allclose(law.crossings(), [np.log([80, 40]) / [0.95, 0.45]], rtol=1e-10)
    hidden = laws.Mixture([laws.LogNormal(1), laws.LogNormal(0.5, 2)], [0.99, 0.01])
    assert np.isnan(hidden.crossings()).all()
