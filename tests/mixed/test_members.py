"""Random effects on a spline's hazard, on competing risks and on strata."""

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import sklearn_window as sw
from tests.oracles import jacobian


def test_a_frailty_agrees_with_coxph():
    """coxph(Surv(duration, censoring == "nc") ~ x + frailty(subject, distribution = "gaussian"))"""
    rng, subject = np.random.default_rng(0), np.arange(1200) // 12
    x = rng.normal(size=1200)
    hazard = rng.exponential(size=1200) / np.exp(0.5 * x + rng.normal(0, 0.6, 100)[subject])
    whole = np.log1p(hazard) ** 0.7
    y = pd.DataFrame({"duration": np.minimum(whole, 1.2), "x": x, "subject": subject})
    model = sw.WindowMixedEffects(sw.WindowSpline("hazard", covariance="observed"), formula="x")
    fit = model.fit(y.assign(censoring=np.where(whole < 1.2, "nc", "rc")))
    assert fit.params_["x"] == pytest.approx(0.451249, abs=0.1 * 0.0366)
    assert fit.standard_errors_["x"] == pytest.approx(0.036551, rel=0.03)
    assert fit.params_["subject_sd"] == pytest.approx(0.25536**0.5, rel=0.03)
    with pytest.warns(sw.DoubtfulFitWarning, match="beyond the horizon"):
        assert sw.report(fit).effects.attrs["kinds"] == {"x": "hazard ratio"}


def stays(seed=0, n_subjects=40):
    rng, subject = np.random.default_rng(seed), np.arange(8 * n_subjects) // 8
    ward, effect = rng.choice(["a", "b"], len(subject)), rng.normal(0, 0.5, n_subjects)[subject]
    shapes, scales = (
        np.array([[1.2], [2.0]]),
        np.array([[2.0], [3.0]]) * np.where(ward == "a", 1, 2),
    )
    latent = scales * rng.weibull(shapes, scales.shape) * np.exp(effect)
    whole, cause = latent.min(axis=0), np.array(["death", "home"])[latent.argmin(axis=0)]
    y = pd.DataFrame({"duration": np.minimum(whole, 4), "subject": subject, "ward": ward})
    return y.assign(
        censoring=np.where(whole < 4, "nc", "rc"), cause=np.where(whole < 4, cause, None)
    )


def test_causes_and_strata_share_one_effect_as_a_likelihood_by_hand_has_it():
    y, (z, weights) = stays(), hermegauss(60)
    family = sw.WindowWeibull(strata="ward", covariance="observed")
    fit = sw.WindowMixedEffects(sw.WindowCompetingRisks(family)).fit(y)

    def members(values, ward, effect):
        named = dict(zip(fit.params_.index, values, strict=True))
        for cause in fit.causes_:
            shape, scale = (
                np.array([named[f"{w}:{cause}:{k}"] for w in ward]) for k in ("shape", "scale")
            )
            yield (
                cause,
                stats.weibull_min(shape, scale=scale * np.exp(named["subject_sd"] * effect)),
            )

    def by_hand(values):
        rows = sum(
            np.where(y.cause == cause, dist.logpdf(y.duration), dist.logsf(y.duration))
            for cause, dist in members(values, y.ward, z[:, None])
        )
        given = rows.reshape(len(z), -1, 8).sum(axis=2)
        return logsumexp(given, axis=0, b=weights[:, None] / weights.sum()).sum()

    values = fit.params_.to_numpy()
    assert fit.log_likelihood_ == pytest.approx(by_hand(values), abs=0.01)
    assert np.abs(jacobian(by_hand, values) * fit.standard_errors_).max() < 0.02
    assert fit.aic_ == pytest.approx(2 * 9 - 2 * fit.log_likelihood_)
    times = np.linspace(0, 2, 801)[:, None, None]
    (_, death), (_, home) = members(values, ["a", "b"], z[:, None])
    density = weights @ (death.pdf(times) * home.sf(times)) / weights.sum()
    incidence = fit.predict_cumulative_incidence(pd.DataFrame({"ward": ["a", "b"]}), 2)
    assert_allclose(incidence[:, 0, 0], (density[1:] + density[:-1]).sum(axis=0) / 800, rtol=2e-3)
    assert_allclose(fit.cause_probabilities_.sum(), 1, rtol=1e-6)


def test_one_effect_cannot_be_both_a_time_ratio_and_a_hazard_ratio():
    risks = sw.WindowCompetingRisks({"death": sw.WindowSpline("hazard"), "home": sw.WindowSpline()})
    with pytest.raises(ValueError, match="One random effect cannot be both"):
        sw.WindowMixedEffects(risks).fit(stays())
    assert not hasattr(sw.WindowMixedEffects(), "predict_cumulative_incidence")
