"""Curves where their probabilities underflow, and the generalised gamma around q = 0."""

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

from sklearn_window import distributions as dists


def prentice(t, s, q):
    """Log density, survival, distribution function and residual survival, at scale 1."""
    t, s, q = map(mp.mpf, (t, s, q))
    a = 1 / q**2
    x, b = a * t ** (q / s), a + s / q
    above, below = ((x, mp.inf), (0, x)) if q > 0 else ((0, x), (x, mp.inf))
    sf, cdf, biased = (
        mp.gammainc(shape, *ends, regularized=True)
        for shape, ends in ((a, above), (a, below), (b, above))
    )
    mean = mp.gamma(b) / mp.gamma(a) * a ** (-s / q)
    pdf = abs(q) / (s * t) * x**a * mp.exp(-x) / mp.gamma(a)
    return [float(mp.log(value)) for value in (pdf, sf, cdf, biased - t * sf / mean)]


@pytest.mark.parametrize("q", [-3, -0.6, -0.11, -0.09, 0.03, 0.099, 0.3, 1.7, 6])
def test_generalized_gamma_equals_mpmath(q):
    dist, times = (
        dists.GeneralizedGamma(0.3, q),
        np.exp(0.3 * np.array([-45, -9, -1, 0.2, 3, 14, 60])),
    )
    times = times[q * np.log(times) / 0.3 < 100]
    with mp.workdps(90):
        truth = np.transpose([prentice(t, 0.3, q) for t in times])
    found = [getattr(dist, name)(times) for name in ("logpdf", "logsf", "logcdf", "residual_logsf")]
    assert_allclose(found, truth, rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("name", ["logpdf", "logsf", "residual_logsf"])
def test_generalized_gamma_is_smooth_through_the_log_normal(name):
    t = np.exp([-12, -1, 0, 0.5, 3, 25])

    def curve(q):
        return getattr(dists.GeneralizedGamma(0.8, q), name)(t)

    assert_allclose(curve(0), getattr(dists.LogNormal(0.8), name)(t), rtol=1e-11, atol=1e-15)
    slope = (curve(1e-5) - curve(-1e-5)) / 2e-5
    for q in (1e-300, -1e-14, 1e-10, -1e-8):
        assert_allclose(curve(q), curve(0) + q * slope, rtol=1e-11, atol=1e-15)


def test_counts_far_in_both_tails():
    assert dists.NegativeBinomial(1000, 1e4).logsf(30000) == pytest.approx(-844.569253, abs=1e-6)
    for ours, theirs, low, high in [
        (dists.NegativeBinomial(1000, 1e4), stats.nbinom(1000, 1 / 11), 1000, 60_000),
        (dists.NegativeBinomial(0.05, 3), stats.nbinom(0.05, 1 / 61), 0, 10**6),
        (dists.Poisson(1e6), stats.poisson(1e6), 950_000, 1_050_000),
        (dists.Poisson(0.5), stats.poisson(0.5), 0, 10**7),
    ]:
        steps = np.arange(1, 5000)
        masses = theirs.logpmf(high + steps)
        assert_allclose(ours.logsf(high), logsumexp(masses), rtol=1e-10)
        area = logsumexp(masses, b=steps) - np.log(theirs.mean())
        assert_allclose(ours.residual_logsf(high), area, rtol=1e-8)
        assert_allclose(ours.logcdf(low), logsumexp(theirs.logpmf(low + 1 - steps)), rtol=1e-10)


def test_continuous_distributions_far_in_both_tails():
    for dist in (
        dists.Weibull(3),
        dists.GeneralizedGamma(1 / 3, 1),
        dists.SciPyLaw(stats.weibull_min(3)),
    ):
        assert_allclose(dist.hazard([50, 1e6]), [7500, 3e12], rtol=1e-8)
        assert_allclose(dist.mean_residual_life(1e6), 1 / 3e12, rtol=1e-8)
    assert_allclose(dists.Weibull(3).logcdf(1e-200), -600 * np.log(10))
    assert_allclose(dists.LogNormal(1).logcdf(np.exp(-50)), stats.norm.logcdf(-50))
    assert_allclose(dists.Coxian([2, 1], [0.5]).logsf(1e40), -1e40)
    assert_allclose(dists.LogNormal(1e-9).residual_logsf(np.e), -0.5e18)
    assert np.all(np.abs(dists.Gamma(2).rvs(20, 0, age=2000) - 2005) < 5)
    # SciPy's own survival of this distribution is 0 from about 1e15 on.
    wrapped, own, t = dists.SciPyLaw(stats.fisk(1.05)), dists.LogLogistic(1.05), [0.1, 1e9, 1e30]
    for name in ("logsf", "residual_logsf"):
        assert_allclose(getattr(wrapped, name)(t), getattr(own, name)(t), rtol=1e-8)
    assert_allclose(wrapped.isf(1e-30), own.isf(1e-30))
