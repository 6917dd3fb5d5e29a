import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_window import distributions as dists
from sklearn_window.datasets import UniformPareto

LEVELS = np.log([1, 0.7, 0.4, 0.1])
HIDDEN = [
    dists.Weibull(0.6, 0.5),
    dists.LogNormal(0.3, 1),
    dists.GeneralizedPareto(-0.7),
    dists.GeneralizedPareto(1.5),
    dists.Poisson(1.2),
    UniformPareto(0.2),
    dists.Step([0, 0.1, 0.6, 1.3], LEVELS, tail=dists.GeneralizedPareto(1.2)),
    dists.Step([0, 0.1, 0.6, 1.3], [*LEVELS[:3], -np.inf]),
    dists.PiecewiseExponential([0, 0.1, 0.6, 1.3], LEVELS, tail=dists.Exponential(), power=0.7),
    dists.Gamma(2).sampled(0.7),
]


@pytest.mark.parametrize("dist", HIDDEN, ids=repr)
def test_the_distribution_is_that_of_simulated_frames(dist):
    rng, period, n = np.random.default_rng(0), 0.3, 20_000
    frames = np.floor(dist.rvs(n, rng) / period + rng.uniform(size=n))
    frames, k, runs = frames[frames > 0], np.arange(1, 12), dist.sampled(period)
    assert_allclose(runs.sf(k * period), (frames[:, None] > k).mean(axis=0), atol=0.012)
    assert_allclose(np.cumsum(runs.pdf(k * period)), runs.cdf(k * period), atol=1e-11)
    assert_allclose(runs.sf((k + 0.99) * period), runs.sf(k * period))
    assert not runs.pdf([0, 0.1, 0.45]).any()
    drawn = runs.rvs(4000, rng)
    assert_allclose((drawn[:, None] > (k + 0.5) * period).mean(0), runs.sf(k * period), atol=0.03)
    shares = rng.uniform(size=50)
    assert np.all(runs.cdf(runs.ppf(shares)) >= shares)
    assert np.all(runs.cdf(runs.ppf(shares) - period) < shares)
    if np.isfinite(dist.mean()):
        assert_allclose(runs.mean(), period / (1 - dist.residual_sf(period)))
        assert_allclose(runs.residual_sf(k * period), dist.residual_sf(k * period))


def test_the_exponential_gives_the_geometric():
    runs, truth = dists.Exponential(2).sampled(0.1), stats.geom(-np.expm1(-0.05))
    k = np.array([1, 3, 7, 5000])
    for times in (k * 0.1, k / 10, (k / 10 + 0.7) - 0.7):
        assert_allclose(runs.logsf(times), truth.logsf(k))
        assert_allclose(runs.logpdf(times), truth.logpmf(k))
        assert_allclose(runs.hazard(times), truth.pmf(1))
        assert_allclose(runs.isf(runs.sf(times)), times)
    assert runs.ppf([0, 1]).tolist() == [0, np.inf]
    assert stats.kstest(runs.residual_rvs(2000, 0), lambda t: 1 - runs.residual_sf(t)).pvalue > 0.01


@pytest.mark.parametrize("k", [1, 2, 1000, 10**6, 3 * 10**6])
def test_differences_that_cancel_keep_their_digits(k):
    runs = dists.Weibull(4).sampled(1e-6)
    with mp.workdps(80):
        r = [mp.gammainc(0.25, (j * mp.mpf("1e-6")) ** 4) for j in (0, 1, k - 1, k, k + 1)]
        mass, above = (r[2] - 2 * r[3] + r[4]) / (r[0] - r[1]), (r[3] - r[4]) / (r[0] - r[1])
    assert_allclose(runs.pdf(k * 1e-6), float(mass), rtol=1e-8)
    assert_allclose(runs.sf(k * 1e-6), float(above), rtol=1e-11)


@pytest.mark.parametrize("area", [np.nan, 0.4])
def test_steps_on_the_multiples_are_their_own_sampled_distribution(area):
    dist = dists.Step([0, 0.1, 0.3, 0.7], LEVELS, tail_area=area)
    runs, t, shares = dist.sampled(0.1), np.arange(10) * 0.1, [0.1, 0.3, 0.6, 0.9, 0.95]
    assert_allclose(runs.sf(t), dist.sf(t))
    assert_allclose(runs.residual_sf(t), dist.residual_sf(t))
    assert_allclose(runs.ppf(shares), dist.ppf(shares))
    assert_allclose(runs.mean(), dist.mean())
    assert_allclose(runs.pdf(t), [0, 0.3, 0, 0.3, 0, 0, 0, 0.3, np.nan, np.nan])


@pytest.mark.parametrize(
    "dist",
    [
        dists.Gamma(2, [0.1, 1, 1e5]),
        dists.Step(
            [0, 0.1, 0.6, 1.3], LEVELS, tail=dists.Exponential([1, 2, 3]), power=[1, 2, 0.5]
        ),
    ],
)
def test_one_sampled_distribution_per_row(dist):
    runs, t = dist.sampled(0.25), np.array([[0.25], [0.5], [1.0]])
    for name in ("sf", "pdf", "residual_sf", "ppf"):
        apart = [getattr(row, name)(t[:, 0]) for row in runs]
        assert_allclose(getattr(runs, name)(t), np.transpose(apart), rtol=1e-9)
    assert runs.rvs(random_state=0).shape == (3,)
