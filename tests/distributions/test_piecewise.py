import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

from sklearn_window.distributions import Exponential, PiecewiseExponential, Step


def test_step_by_hand():
    dist = Step([0, 0.3, 2], np.log([1, 0.5, 0.25]), tail=Exponential(4))
    assert_allclose(dist.sf([0.29, 0.7 - 0.4, 2, 6]), [1, 0.5, 0.25, 0.25 / np.e])
    assert_allclose(dist.mean(), 0.3 + 1.7 * 0.5 + 0.25 * 4)
    assert_allclose(dist.residual_sf(1), 1.5 / dist.mean())
    assert_allclose(dist.ppf([0, 0.5, 0.51, 0.75, 0.875]), [0, 0.3, 2, 2, 2 + 4 * np.log(2)])


def test_an_unknown_end_is_nan_and_not_invented():
    dist = Step([0, 1, 3], np.log([1, 0.5, 0.5]))
    assert dist.horizon == 3
    assert dist.sf(3) == pytest.approx(0.5)
    assert np.isnan([dist.sf(3.1), dist.mean(), dist.ppf(0.6), dist.pdf(4)]).all()
    assert dist.restricted_mean() == pytest.approx(2)


@pytest.mark.parametrize("last", [0.0, 0.1])
def test_the_join_is_a_density_without_empty_pieces(last):
    with np.errstate(divide="ignore"):
        dist = Step([0, 1, 2, 3, 5], np.log([1, 0.7, 0.3, 0.3, last]), joints=[1, 1, 1.5, 2, 4, 9])
    smooth = dist.smoothed()
    assert np.all(smooth.pdf(np.linspace(0, 20, 200)) > 0)
    assert integrate.quad(smooth.pdf, 0, 200, points=smooth.knots)[0] == pytest.approx(1)
    assert integrate.quad(smooth.sf, 0, 200, points=smooth.knots)[0] == pytest.approx(smooth.mean())


@pytest.mark.parametrize("kind", [Step, PiecewiseExponential])
def test_many_powers_equal_one_at_a_time(kind):
    rng = np.random.default_rng(0)
    knots, levels = np.arange(30.0), np.append(0, -np.cumsum(rng.exponential(0.1, 29)))
    power, t = np.exp(rng.uniform(-3, 3, 200)), rng.uniform(0, 35, 200)
    dist = kind(knots, levels, tail=Exponential(2), power=power)
    assert_allclose(dist.mean(), [row.mean() for row in dist], rtol=1e-9)
    assert_allclose(dist.residual_sf(t), [dist[i].residual_sf(t[i]) for i in range(200)], rtol=1e-8)
