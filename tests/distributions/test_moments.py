import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_window import distributions as dists
from sklearn_window.datasets import UniformPareto

KNOTS, LEVELS = [0, 0.5, 1, 2], np.log([1, 0.7, 0.4, 0.1])
DISTRIBUTIONS = [
    dists.Exponential(2),
    dists.Weibull(0.8, 2),
    dists.Gamma(3, 0.5),
    dists.LogNormal(0.5, 2),
    dists.LogLogistic(7, 2),
    dists.GeneralizedGamma(0.3, -0.4, 2),
    dists.GeneralizedPareto(0.1, 2),
    dists.Coxian([3, 1, 0.5], [0.7, 0.4]),
    dists.Mixture([dists.Weibull(2), dists.LogNormal(0.3, 5)], [0.8, 0.2]),
    dists.SciPyLaw(stats.invgauss, 0.5, scale=3),
    dists.Step(KNOTS, LEVELS, tail=dists.Gamma(2), power=0.8),
    dists.Step(KNOTS, [*LEVELS[:3], -np.inf]),
    dists.PiecewiseExponential(KNOTS, LEVELS, tail=dists.Exponential(), power=1.3),
    dists.Gamma(2).sampled(0.5),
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


@pytest.mark.parametrize("dist", DISTRIBUTIONS, ids=repr)
def test_moments_equal_quadrature(dist):
    first, second, third = (
        area(lambda t, k=k: k * t ** (k - 1) * dist.sf(t), np.inf) for k in (1, 2, 3)
    )
    assert_allclose([dist.moment(k) for k in range(4)], [1, first, second, third], rtol=1e-8)
    assert_allclose([dist.var(), dist.std() ** 2], second - first**2, rtol=1e-8)
    left = [area(lambda t, k=k: t**k * dist.residual_pdf(t), np.inf) for k in (1, 2)]
    assert_allclose([dist.residual_mean(), dist.residual_moment(2)], left, rtol=1e-8)
    assert_allclose(dist.residual_var(), left[1] - left[0] ** 2, rtol=1e-8)
    ends = [0, 1e-7, 0.7, 2, 3.3, np.inf]
    truth = [0, *(area(dist.sf, end) for end in ends[1:])]
    assert_allclose(dist.restricted_mean(ends), truth, rtol=1e-8)


@pytest.mark.parametrize(
    "dist",
    [
        dists.Poisson(3.5),
        dists.NegativeBinomial(2, 6),
        dists.Mixture([dists.Poisson(1), dists.Poisson(9)], [0.5, 0.5]),
    ],
    ids=repr,
)
def test_moments_of_counts_are_sums(dist):
    n = np.arange(400.0)
    for k in (1, 2, 4):
        assert_allclose(dist.moment(k), n**k @ dist.pdf(n))
        assert_allclose(dist.residual_moment(k), n**k @ dist.residual_pdf(n))
    assert_allclose(dist.restricted_mean(4.5), np.minimum(n, 4.5) @ dist.pdf(n))


@pytest.mark.parametrize(
    "dist",
    [
        dists.LogLogistic(2),
        dists.GeneralizedPareto(0.6),
        dists.GeneralizedGamma(1, -0.7),
        dists.SciPyLaw(stats.lomax, 2),
        dists.Step(KNOTS, LEVELS, tail=dists.GeneralizedPareto(0.5)),
        dists.LogLogistic(1.5).sampled(1),
        UniformPareto(0.5),
    ],
    ids=repr,
)
def test_moments_that_do_not_exist_are_infinite(dist):
    assert np.isfinite(dist.mean())
    assert dist.var() == dist.moment(3) == dist.residual_mean() == dist.residual_std() == np.inf


def test_a_restricted_mean_needs_no_mean_and_no_tail():
    assert_allclose(
        dists.LogLogistic(1, [1, 2]).restricted_mean(1e9), np.log1p([1e9, 5e8]) * [1, 2]
    )
    assert dists.LogLogistic(1).restricted_mean() == np.inf
    steps = dists.Step(KNOTS, LEVELS)
    for dist in (steps, steps.sampled(0.5)):
        assert_allclose(dist.restricted_mean([0.75, 2, 2.6]), [0.675, 1.25, np.nan])
        assert_allclose([dist.restricted_mean(), dist.var()], [1.25, np.nan])


def test_fine_frames_add_a_sixth_of_the_squared_period():
    dist = dists.LogLogistic(3, 5000)
    assert dist.sampled(1).var() - dist.var() == pytest.approx(1 / 6, abs=2e-3)


@pytest.mark.parametrize(
    "make",
    [
        dists.Weibull,
        dists.Gamma,
        dists.LogNormal,
        dists.LogLogistic,
        dists.NegativeBinomial,
        lambda k, scale: dists.GeneralizedPareto(np.divide(k, 20), scale),
        lambda k, scale: dists.GeneralizedGamma(np.divide(k, 10), -0.3, scale),
        lambda k, scale: dists.SciPyLaw(stats.lomax, k, scale=scale),
        lambda k, scale: dists.Mixture([dists.Gamma(k), dists.Exponential(scale)], [0.5, 0.5]),
    ],
)
@pytest.mark.parametrize("scale", [2.0, [1.0, 2.0, 3.0]])
def test_a_shape_per_row(make, scale):
    shapes, t = [2.5, 3.0, 4.0], np.array([[0.0], [0.9], [1.0]])
    dist = make(shapes, scale)
    rows = [make(*pair) for pair in np.broadcast(shapes, scale)]
    for name in ("sf", "pdf", "residual_sf", "ppf", "restricted_mean"):
        apart = [getattr(row, name)(t[:, 0]) for row in rows]
        assert_allclose(getattr(dist, name)(t), np.transpose(apart), rtol=1e-9)
    assert_allclose(dist.std(), [row.std() for row in rows])
    assert_allclose([row.mean() for row in dist], dist.mean())
    assert dist.rvs(random_state=0).shape == dist.residual_rvs(random_state=0).shape == (3,)


def test_crossings_by_hand():
    dist = dists.Mixture([dists.Exponential([1, 2]), dists.Exponential(20)], [0.8, 0.2])
    assert_allclose(dist.crossings(), [np.log([80, 40]) / [0.95, 0.45]], rtol=1e-10)
    hidden = dists.Mixture([dists.LogNormal(1), dists.LogNormal(0.5, 2)], [0.99, 0.01])
    assert np.isnan(hidden.crossings()).all()
