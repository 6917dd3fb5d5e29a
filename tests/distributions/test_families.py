import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, stats

from sklearn_window import distributions as dists
from sklearn_window.datasets import UniformPareto
from tests.oracles import residual_sf

PAIRS = [
    (dists.Exponential(2), stats.expon(scale=2)),
    *((dists.Weibull(k, 2), stats.weibull_min(k, scale=2)) for k in (0.5, 1, 3)),
    *((dists.Gamma(k, 2), stats.gamma(k, scale=2)) for k in (0.3, 1, 4, 30)),
    (dists.LogNormal(0.7, 2), stats.lognorm(0.7, scale=2)),
    *(
        (dists.GeneralizedPareto(k, 2), stats.genpareto(k, scale=2))
        for k in (-1, -0.3, 0, 1e-9, 0.3)
    ),
    (dists.Coxian([0.5] * 3, [1, 1]), stats.gamma(3, scale=2)),
    *((dists.LogLogistic(k, 2), stats.burr12(k, 1, scale=2)) for k in (3, 8)),
    (dists.GeneralizedGamma(0.5, 1, 2), stats.weibull_min(2, scale=2)),
    (dists.GeneralizedGamma(0.05, 0.05, 400), stats.gamma(400)),
    (dists.GeneralizedGamma(0.7, 0, 2), stats.lognorm(0.7, scale=2)),
    (dists.GeneralizedGamma(0.25, -0.5, 2), stats.gengamma(4, -2, scale=4)),
    (dists.Mixture([dists.Weibull(1, 2), dists.Gamma(1, 2)], [0.3, 0.7]), stats.expon(scale=2)),
    *(
        (dists.SciPyLaw(dist), dist)
        for dist in (stats.invgauss(0.5, scale=2), stats.gompertz(0.3), stats.burr12(2, 3))
    ),
    (dists.SciPyLaw(stats.beta, 2, 3, scale=4), stats.beta(2, 3, scale=4)),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=[repr(pair[0]) for pair in PAIRS])
def test_curves_equal_scipy(ours, theirs):
    shares = np.array([1e-3, 0.1, 0.5, 0.9, 0.9999])
    t = theirs.ppf(shares)
    for name in ("sf", "cdf", "pdf", "logsf", "logcdf", "logpdf"):
        assert_allclose(getattr(ours, name)(t), getattr(theirs, name)(t), rtol=1e-9, atol=1e-14)
    assert_allclose(ours.ppf(shares), t, rtol=1e-9)
    assert_allclose(ours.hazard(t), theirs.pdf(t) / theirs.sf(t), rtol=1e-9)
    assert_allclose(ours.mean(), theirs.mean())
    assert_allclose(ours.std(), theirs.std())
    residual = np.array([residual_sf(theirs, x) for x in t])
    assert_allclose(ours.residual_sf(t), residual, rtol=1e-8)
    assert_allclose(ours.residual_pdf(t), theirs.sf(t) / theirs.mean(), rtol=1e-9)
    assert_allclose(ours.mean_residual_life(t), residual * theirs.mean() / theirs.sf(t), rtol=1e-8)
    assert (
        ours.sf([-1, 0, np.inf]).tolist() == ours.residual_sf([-1, 0, np.inf]).tolist() == [1, 1, 0]
    )
    assert ours.ppf([0, 1]).tolist() == list(theirs.support())


@pytest.mark.parametrize("dist", [*(pair[0] for pair in PAIRS[::2]), UniformPareto(0.25)], ids=repr)
def test_draws_follow_the_distribution(dist):
    assert stats.kstest(dist.rvs(3000, 0), dist.cdf).pvalue > 1e-3
    assert stats.kstest(dist.residual_rvs(3000, 0), lambda t: 1 - dist.residual_sf(t)).pvalue > 1e-3


def upper(a, x):
    return mp.gammainc(a, x, mp.inf, regularized=True)


EXACT = {
    dists.LogLogistic: (
        lambda t, k: 1 / (1 + t**k),
        lambda t, k: mp.betainc(1 - 1 / k, 1 / k, 0, 1 / (1 + t**k), regularized=True),
    ),
    dists.Weibull: (lambda t, k: mp.exp(-(t**k)), lambda t, k: upper(1 / k, t**k)),
    dists.Gamma: (lambda t, k: upper(k, t), lambda t, k: upper(k + 1, t) - t / k * upper(k, t)),
    dists.LogNormal: (
        lambda t, s: mp.ncdf(-mp.log(t) / s),
        lambda t, s: mp.ncdf(s - mp.log(t) / s) - t * mp.exp(-s * s / 2) * mp.ncdf(-mp.log(t) / s),
    ),
    dists.GeneralizedPareto: (
        lambda t, k: (1 + k * t) ** (-1 / k),
        lambda t, k: (1 + k * t) ** (1 - 1 / k),
    ),
}


@pytest.mark.parametrize(
    ("family", "shape", "times"),
    [
        (dists.Weibull, 0.3, [1e-9, 3, 700, 1e12]),
        (dists.Weibull, 2.1, [1e-4, 1.5, 2.2, 60]),
        (dists.Weibull, 150.5, [0.02, 0.999, 1.005]),
        (dists.LogLogistic, 1.05, [1e-30, 0.9, 1e200]),
        (dists.LogLogistic, 12.0, [0.01, 1.1, 1e9]),
        (dists.Gamma, 0.011, [1e-9, 2, 900]),
        (dists.Gamma, 0.4, [1e-9, 4.3, 4.5, 1e5]),
        (dists.Gamma, 9.5, [0.5, 13.4, 13.6, 2000]),
        (dists.Gamma, 200.5, [150, 260, 380, 3000]),
        (dists.LogNormal, 0.2, [0.5, 1.3, 1e4]),
        (dists.LogNormal, 3.0, [1e-5, 10, 1e60]),
        (dists.GeneralizedPareto, 1e-7, [0.1, 50, 2000]),
        (dists.GeneralizedPareto, 0.01, [0.49, 0.51, 1e30]),
        (dists.GeneralizedPareto, -0.4, [0.01, 2.49]),
    ],
)
def test_far_tails_and_derivatives_equal_mpmath(family, shape, times):
    with mp.workdps(50), np.errstate(all="ignore"):
        for term, exact in zip((family._survival, family._residual), EXACT[family], strict=True):
            stacked = np.array(term(np.log(times), 0.0, [shape], True)).T
            for t, derivs in zip(times, stacked, strict=True):

                def curve(eta, k, t=t, exact=exact):
                    return mp.log(exact(t * mp.exp(-eta), k))

                orders = [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
                truth = [float(mp.diff(curve, (0, mp.mpf(shape)), n, h=1e-15)) for n in orders]
                # The engine works in the log of a positive shape, so a small one sets the scale.
                unit = 1.0 if family is dists.GeneralizedPareto else min(shape, 1.0)
                derivs, truth = np.array([derivs, truth]) * unit ** np.array(orders)[:, 1]
                assert_allclose(derivs[0], truth[0], rtol=1e-11, atol=1e-15)
                assert_allclose(derivs[1:3], truth[1:3], rtol=1e-6, atol=1e-10)
                assert_allclose(derivs[3:], truth[3:], rtol=1e-4, atol=1e-7)


def test_coxian_equals_the_matrix_exponential():
    rates, onward = np.array([300.0, 2.0, 0.01]), np.array([0.7, 0.2])
    dist, generator = dists.Coxian(rates, onward), np.diag(-rates) + np.diag(rates[:-1] * onward, 1)
    left = np.linalg.solve(-generator, np.ones(3))
    assert_allclose(dist.mean(), left[0])
    for t in (1e-4, 0.1, 5, 3000):
        state = linalg.expm(generator * t)[0]
        assert_allclose(dist.sf(t), state.sum(), rtol=1e-9)
        assert_allclose(dist.pdf(t), -state @ generator.sum(axis=1), rtol=1e-9)
        assert_allclose(dist.residual_sf(t), state @ left / left[0], rtol=1e-9)
    assert_allclose(dists.Coxian([1, 1], [1]).logsf(5000.0), np.log(5001) - 5000)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (dists.Poisson(3.5), stats.poisson(3.5)),
        (dists.NegativeBinomial(2, 6), stats.nbinom(2, 0.25)),
    ],
)
def test_counts_equal_scipy(ours, theirs):
    n = np.arange(400)
    assert_allclose(ours.pdf(n[:20]), theirs.pmf(n[:20]))
    assert_allclose(ours.hazard(n[:20]), theirs.pmf(n[:20]) / theirs.sf(n[:20] - 1))
    assert_allclose(ours.sf(n[:20] + 0.5), theirs.sf(n[:20]))
    chances = theirs.sf(n) / theirs.mean()
    assert_allclose(ours.residual_sf(n[:20]), np.cumsum(chances[::-1])[::-1][:20])
    assert ours.ppf([0.01, 0.5, 0.99]).tolist() == theirs.ppf([0.01, 0.5, 0.99]).tolist()
    assert ours.residual_rvs(4000, 0).mean() == pytest.approx(n @ chances, rel=0.05)
    far = np.logaddexp.reduce(theirs.logpmf(np.arange(4001, 4400)))
    assert_allclose(ours.logsf(4000), far, rtol=1e-11)


@given(
    st.sampled_from([dists.Weibull, dists.Gamma, dists.LogNormal, dists.LogLogistic]),
    st.floats(0.2, 8),
    st.floats(-20, 20),
    st.floats(1e-6, 1 - 1e-6),
)
def test_quantiles_invert_the_distribution_function(family, shape, log_scale, share):
    dist = family(shape, np.exp(log_scale))
    assert dist.cdf(dist.ppf(share)) == pytest.approx(share, rel=1e-8)


@pytest.mark.parametrize("shape", [1, 2.5])
def test_a_distribution_with_no_mean_has_quantiles_but_no_residual_distribution(shape):
    dist, shares = dists.GeneralizedPareto(shape, 2), [1e-9, 0.5, 1 - 1e-9]
    times = stats.genpareto(shape, scale=2).ppf(shares)
    assert_allclose(dist.ppf(shares), times)
    with np.errstate(all="ignore"):
        assert_allclose(dist._bisect(dist._logsf, np.log1p(-np.array(shares))), times)
    assert dist.mean() == dist.mean_residual_life(3) == np.inf
    assert np.isnan([dist.residual_sf([0, 1]), dist.residual_pdf([0, 1])]).all()
    with pytest.raises(ValueError, match="no finite mean"):
        dist.residual_rvs(3)


def test_one_distribution_per_row():
    dist = dists.Weibull(2, [1.0, 2.0, 3.0])
    assert dist.sf(np.ones((4, 1))).shape == (4, 3)
    assert [row.scale for row in dist] == [1, 2, 3]
    assert dist.rvs(random_state=0).shape == (3,)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: dists.Weibull(0), "shape=0"),
        (lambda: dists.Gamma(1, [1, -2]), "scale=-2"),
        (lambda: dists.GeneralizedPareto(-1.5), r"\[-1, inf\)"),
        (lambda: dists.Coxian([1, 2]), "onward"),
        (lambda: dists.GeneralizedGamma([1, -1], 0), "shape=-1"),
        (lambda: dists.Mixture([dists.Exponential()] * 2, [0.5, 0.6]), "add up to 1"),
        (lambda: dists.Mixture([stats.expon()], [1]), "SciPyLaw wraps"),
        (lambda: dists.Mixture([dists.Poisson(), dists.Exponential()], [0.5] * 2), "one kind"),
        (lambda: dists.SciPyLaw(stats.norm), "below 0"),
        (lambda: dists.SciPyLaw(stats.gamma), r"\['a'\]"),
        (lambda: dists.SciPyLaw(stats.gamma(2, 1)), "loc=1"),
        (lambda: dists.Exponential().moment(0.5), "order=0.5"),
        (lambda: dists.Exponential().restricted_mean([1, -1]), "horizon=-1"),
        (lambda: dists.Exponential().ppf(95), "q=95"),
        (lambda: dists.Exponential().sf(np.timedelta64(1, "D")), "plain numbers"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
