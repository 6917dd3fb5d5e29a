"""The time left to an interval of known age."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from sklearn_window import distributions as d

CONTINUOUS = [
    d.Exponential(2),
    d.Weibull(1.4, 2),
    d.Gamma(0.6, 2),
    d.LogNormal(0.8),
    d.LogLogistic(3.5),
    d.GeneralizedGamma(0.7, 0.4),
    d.GeneralizedPareto(-0.3, 2),
    d.Coxian([2, 0.5], [0.4]),
    d.SciPyLaw(stats.invgauss, 0.8),
    d.Mixture([d.Exponential(0.5), d.LogNormal(0.3, 4)], [0.6, 0.4]),
    d.PiecewiseExponential([0, 1, 3], [0, -1, -2], tail=d.Exponential(3)),
]


@pytest.mark.parametrize("dist", CONTINUOUS, ids=lambda dist: type(dist).__name__)
def test_curves_moments_and_quantiles_are_conditional_on_the_age(dist):
    left, t, reached = dist.remaining(1.5), np.array([0.0, 0.3, 2.0]), dist.sf(1.5)
    assert_allclose(left.sf(t), dist.sf(1.5 + t) / reached)
    assert_allclose(left.pdf(t), dist.pdf(1.5 + t) / reached)
    assert_allclose(left.hazard(t), dist.hazard(1.5 + t))
    assert_allclose(left.cdf(left.ppf([0, 0.1, 0.999])), [0, 0.1, 0.999])
    grid = np.append(0, np.geomspace(1e-6, 1e6, 20001))
    survival = dist.sf(1.5 + grid) / reached
    mean, square = (integrate.simpson(survival * f, x=grid) for f in (1, 2 * grid))
    assert_allclose([left.mean(), left.moment(2)], [mean, square], rtol=1e-5)
    assert_allclose(left.restricted_mean(1), mean * (1 - left.residual_sf(1)), rtol=1e-5)
    assert_allclose(left.remaining(0.5).sf(t), dist.remaining(2).sf(t))


@pytest.mark.parametrize(
    "dist",
    [
        d.Poisson(4),
        d.NegativeBinomial(2, 3),
        d.Weibull(1.4, 3).sampled(1),
        d.Step([0, 1, 2, 5, 9], [0, -0.2, -0.7, -1.5, -np.inf]),
    ],
    ids=lambda dist: type(dist).__name__,
)
def test_distributions_with_steps(dist):
    left, values = dist.remaining(2), np.arange(1.0, 200)
    mass = (dist.sf(1 + values) - dist.sf(2 + values)) / dist.sf(2)
    assert_allclose(left.sf([0, 1, 3.5]), [1, 1 - mass[0], 1 - mass[:3].sum()])
    assert_allclose([left.mean(), left.moment(2)], [mass @ values, mass @ values**2], rtol=1e-6)
    assert left.ppf(0.5) == values[np.searchsorted(np.cumsum(mass), 0.5)]
    assert left.rvs(200, 0).min() >= 1


@pytest.mark.parametrize("age", [30.0, 1e3, 1e6, 1e9])
def test_far_into_the_tail(age):
    left = d.Weibull(2).remaining(age)
    with mpmath.workdps(60):
        a = mpmath.mpf(age)
        mean = float(mpmath.sqrt(mpmath.pi) / 2 * mpmath.erfc(a) * mpmath.exp(a * a))
        median = float(mpmath.sqrt(a * a + mpmath.log(2)) - a)
    assert_allclose([left.mean(), left.ppf(0.5), left.sf(median)], [mean, median, 0.5], rtol=1e-7)
    assert_allclose(left.pdf(median), age + median, rtol=1e-7)
    assert_allclose(left.std(), mean, rtol=1e-3)


def test_heavy_and_unknown_tails():
    heavy = d.LogLogistic(0.8).remaining(3)
    assert heavy.mean() == heavy.var() == np.inf
    assert_allclose(heavy.sf(heavy.ppf(0.5)), 0.5)
    unknown = d.Step([0, 1, 4], [0, -1, -2]).remaining(2)
    assert np.isnan([unknown.mean(), unknown.sf(3)]).all()
    assert_allclose(unknown.restricted_mean(), 2)


@given(st.lists(st.tuples(st.floats(0.1, 10), st.floats(0, 20)), min_size=1, max_size=4))
def test_each_row_may_have_its_own_age(pairs):
    scale, age = np.transpose(pairs)
    left = d.Weibull(1.4, scale).remaining(age)
    each = [d.Weibull(1.4, s).remaining(a) for s, a in pairs]
    assert_allclose(left.mean(), [one.mean() for one in each])
    assert_allclose([one.ppf(0.3) for one in left], [one.ppf(0.3) for one in each])
    assert_allclose(d.Exponential(2).remaining(age).var(), 4)


@pytest.mark.parametrize(
    ("dist", "age", "message"),
    [
        (d.Weibull(1), -1, "age=-1"),
        (d.Weibull(1), np.nan, "age=nan"),
        (d.Weibull(1, [1, 2]), [1, 2, 3], "one for each row"),
        (d.GeneralizedPareto(-0.5), 2.5, "No interval outlasts age=2.5"),
        (d.Weibull(1), np.timedelta64(2, "D"), "plain numbers"),
    ],
)
def test_bad_ages(dist, age, message):
    with pytest.raises(ValueError, match=message):
        dist.remaining(age)
