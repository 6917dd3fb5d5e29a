"""A curve for each stratum, against R, separate fits and a raw process."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_window as sw
from sklearn_window import inference
from tests.oracles import assert_derivatives
from tests.processes import observe


def stays(count=400, seed=0):
    """In R this table is d, with s = Surv(duration, censoring == "nc")."""
    rng = np.random.default_rng(seed)
    species, x = rng.choice(["cat", "dog"], count), rng.normal(size=count)
    whole = np.where(species == "cat", 3 * rng.weibull(0.8, count), 2 * rng.weibull(2, count))
    whole, watched = whole * np.exp(0.3 * x), rng.uniform(0, 9, count)
    y = pd.DataFrame({"duration": np.minimum(whole, watched), "species": species, "x": x})
    return y.assign(censoring=np.where(whole < watched, "nc", "rc"))


def windows(count, **options):
    """Two species with the shapes 1.2 and 2.5 and the scale 3, and a log time ratio of 0.3."""
    rng, tables = np.random.default_rng(0), []
    for species, shape in ("cat", 1.2), ("dog", 2.5):

        def draw(rng, x, shape=shape):
            return 3 * rng.weibull(shape, len(x)) * np.exp(0.3 * x), rng.integers(2, size=len(x))

        tables.append(
            observe(rng, count, draw=draw, covariate=True, **options).assign(species=species)
        )
    return pd.concat(tables, ignore_index=True)


Y = stays()
BOTH = pd.DataFrame({"species": ["cat", "dog"], "x": 0.0})


def test_a_weibull_equals_survreg():
    """survreg(s ~ 0 + species + x + strata(species), d)"""
    fit = sw.WindowWeibull(strata="species", formula="x").fit(Y)
    assert list(fit.params_.index) == ["cat:shape", "cat:scale", "dog:shape", "dog:scale", "x"]
    expected = [1 / 1.156608167, np.exp(1.076508724), 1 / 0.534515076, np.exp(0.684071397)]
    assert_allclose(fit.params_, [*expected, 0.297672918], rtol=1e-6)
    errors = [0.0738931483, 0.1040080131, 0.0600497375, 0.0426488114, 0.0404988830]
    assert_allclose(fit.standard_errors_ / [*expected, 1], errors, rtol=1e-5)
    assert fit.log_likelihood_ == pytest.approx(-479.480946)
    assert fit.aic_ == pytest.approx(2 * 479.480946 + 10)
    assert_allclose(fit.distribution_.sf(2), fit.predict_survival_function(BOTH, 2).ravel())


def test_a_spline_is_close_to_a_stratified_coxph():
    """coxph(s ~ x + strata(species), d)"""
    row = sw.WindowSpline("hazard", strata="species", formula="x").fit(Y).summary().loc["x"]
    assert row.estimate == pytest.approx(-0.372798914, abs=0.1 * 0.063)
    assert row.se == pytest.approx(0.0629624547, rel=0.03)


def test_kaplan_meier_equals_survfit():
    """summary(survfit(s ~ species, d), times = 2)"""
    fit = sw.WindowKaplanMeier(strata="species").fit(Y)
    hazard, error = fit.predict_cumulative_hazard(BOTH[["species"]], 2, return_std=True)
    assert_allclose(np.exp(-hazard).ravel(), [0.5218679571, 0.3585118497])
    assert_allclose((np.exp(-hazard) * error).ravel(), [0.0398223465, 0.0361097786])
    with pytest.warns(sw.DoubtfulFitWarning, match=r"cannot use the covariates \['x'\]"):
        assert clone(fit).fit(Y[["x", "species"]], Y).score(Y) == fit.score(Y)
    cats = sw.WindowKaplanMeier().fit(Y[Y.species == "cat"])
    pd.testing.assert_frame_equal(fit.summary().loc["cat"], cats.summary())


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowSpline(strata="species"),
        sw.WindowGamma(strata=["species"], resolution=1),
        sw.WindowCompetingRisks(sw.WindowWeibull(strata="species")),
        sw.WindowKaplanMeier(strata="species", resolution=1),
    ],
    ids=repr,
)
def test_without_covariates_the_fit_is_that_of_each_stratum_alone(model):
    y = windows(150, frames="resolution" in repr(model)).sample(frac=1, random_state=0)
    fit = pickle.loads(pickle.dumps(clone(model).fit(y)))
    plain = clone(model).set_params(**{k: None for k in model.get_params() if k.endswith("strata")})
    band = inference.survival_band(fit, BOTH[["species"]], times=[2]).to_numpy()
    assert fit.strata_ == ["cat", "dog"]
    for row, (_, own) in enumerate(y.groupby("species")):
        alone = plain.fit(own)
        assert_allclose(band[[row]], inference.survival_band(alone, times=[2]), rtol=1e-4)
        scores = pd.Series(fit.score_samples(y), y.index)[own.index]
        assert_allclose(scores, alone.score_samples(own), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("cell", "options"),
    [
        ({"trend": 0.15}, {"onset_trend": "estimate"}),
        ({"frames": True, "weights": True}, {"resolution": 1}),
        ({"ages": True, "bands": True}, {"shape_features": ["x"]}),
    ],
    ids=str,
)
def test_shared_effects_are_recovered_and_have_the_right_derivatives(cell, options):
    y = windows(600, **cell)
    fit = sw.WindowWeibull(strata="species", formula="x", **options).fit(y)
    truth = {"cat:shape": 1.2, "dog:shape": 2.5, "x": 0.3, "onset_trend": 0.15, "shape:x": 0}
    truth = pd.Series(truth).reindex(fit.params_.index, fill_value=3.0)
    assert (abs(fit.params_ - truth) < 3 * fit.standard_errors_).all()
    with np.errstate(all="ignore"):
        likelihood = fit._likelihood(fit._read(None, y.iloc[::30]))
        assert_derivatives(likelihood, fit._result.point + 0.05, 1e-5)


def test_the_covariance_is_joint():
    """Each subject has the same rows in both strata, so that the two estimates move as one."""
    half = Y.assign(subject=Y.index // 4)
    y = pd.concat([half.assign(species=name) for name in ("cat", "dog")], ignore_index=True)
    covariance = sw.WindowWeibull(strata="species", covariance="sandwich").fit(y).covariance_
    alone = sw.WindowWeibull(covariance="sandwich").fit(half).covariance_
    assert_allclose(covariance, np.kron(np.ones((2, 2)), alone), rtol=1e-5)


def test_columns_are_found_in_x_by_name_or_position_and_then_in_the_table():
    expected = sw.WindowWeibull(strata="species", formula="x").fit(Y).params_.to_numpy()
    bare, coded = Y[["duration", "censoring"]], np.column_stack([Y.x, Y.species == "dog"])
    for model, X, y in [
        (sw.WindowWeibull(strata="species"), Y[["x"]], Y),
        (sw.WindowWeibull(strata="species"), Y[["species", "x"]], bare),
        (sw.WindowWeibull(strata="species", formula="."), Y[["species", "x"]], bare),
        (sw.WindowWeibull(strata=1), coded, bare),
    ]:
        assert_allclose(model.fit(X, y).params_, expected)
    several = sw.WindowWeibull(strata=["species", "old"]).fit(Y.assign(old=Y.x > 0))
    assert several.strata_ == ["cat, False", "cat, True", "dog, False", "dog, True"]


def test_a_stratum_in_an_interaction_is_described_at_its_own_slope():
    fit = sw.WindowWeibull(strata="species", formula="x + x:species").fit(Y.assign(x=Y.x + 3))
    expected = fit._read_rows(BOTH.assign(x=Y.x.mean() + 3))
    assert_allclose(fit._formula_["average_by_stratum"], expected[:, :-1])


def test_a_pipeline_and_a_search():
    scaled = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    ).set_output(transform="pandas")
    pipeline = make_pipeline(scaled, sw.WindowWeibull(strata="species", formula="x"))
    search = GridSearchCV(pipeline, {"windowweibull__strata": [None, "species"]}, cv=3)
    search.fit(Y[["species", "x"]], Y[["duration", "censoring"]])
    assert search.best_params_ == {"windowweibull__strata": "species"}
    direct = sw.WindowWeibull(strata="species", formula="x").fit(Y)
    assert_allclose(search.predict(BOTH), direct.predict(BOTH))


@pytest.mark.parametrize("family", [sw.WindowWeibull, sw.WindowSpline])
@pytest.mark.parametrize("count", [0, 1])
def test_a_stratum_with_too_few_endings_is_named(family, count):
    rare = pd.DataFrame({"duration": [1.0, 2.0, 0.5], "species": "owl", "x": [0.1, 0.5, -1]})
    y = pd.concat(
        [Y, rare.assign(censoring=["nc"] * count + ["rc"] * (3 - count))], ignore_index=True
    )
    with pytest.warns(sw.DoubtfulFitWarning) as caught:
        fit = family(strata="species", formula="x").fit(y)
    assert f"stratum 'owl': There are {count} ending(s) in 3 row(s)" in str(caught[0].message)
    others = family(strata="species", formula="x").fit(Y)
    assert_allclose(fit.predict(BOTH), others.predict(BOTH), rtol=0.01)
    # At its maximum, a level makes the rows' cumulative hazards add up to their endings.
    hazards = -fit.predict_distribution(rare).logsf(rare.duration.to_numpy())
    assert hazards.sum() == pytest.approx(count, abs=0.15)


@pytest.mark.parametrize("family", [sw.WindowWeibull, sw.WindowKaplanMeier, sw.WindowNPMLE])
def test_unseen_and_missing_levels(family):
    fit, owl = family(strata="species").fit(Y), Y.head(1).assign(species="owl")
    with pytest.raises(ValueError, match=r"'owl'.*knows only the strata \['cat', 'dog'\]"):
        fit.predict_quantile(owl)
    with pytest.raises(ValueError, match=r"strata names the column 'species', which is not in X"):
        fit.predict_quantile(Y[["x"]])
    for blank in None, " ":
        with pytest.raises(ValueError, match=r"(?s)'species'.*3.*Each row needs a stratum"):
            family(strata="species").fit(Y.assign(species=Y.species.mask(Y.index == 3, blank)))
    with pytest.warns(sw.DoubtfulFitWarning, match="No row fitted was in the stratum 'owl'"):
        score = fit.score_samples(owl)
    each = np.exp([fit.score_samples(owl.assign(species=name))[0] for name in fit.strata_])
    assert_allclose(np.exp(score), each @ Y.species.value_counts(normalize=True).sort_index())


def test_a_resample_that_lacks_a_stratum_is_counted_and_left_out():
    y = Y.head(120).assign(subject=lambda y: np.where(y.species == "cat", y.index % 2, y.index + 2))
    with pytest.warns(sw.DoubtfulFitWarning) as caught:
        found = inference.bootstrap(
            sw.WindowWeibull(strata="species"), y, n_resamples=30, random_state=0
        )
    assert any("No row fitted is in the stratum 'cat'" in str(each.message) for each in caught)
    assert 20 < len(found.replicates) < 30


@pytest.mark.parametrize(
    ("model", "X", "message"),
    [
        (sw.WindowWeibull(strata="species", formula="species + x"), None, "Leave that term out"),
        (
            sw.WindowWeibull(strata="species"),
            (Y[["species"]] == "cat").add_prefix("is_"),
            "do not vary within the strata",
        ),
        (sw.WindowWeibull(strata="x"), None, "gives 400 strata"),
        (sw.WindowWeibull(strata=[]), None, "does not name columns"),
        (sw.WindowWeibull(strata="kind"), None, "'kind', which is not in X or the table"),
        (
            sw.WindowGradientBoosting(sw.WindowWeibull(strata="species")),
            Y[["x"]],
            "would be ignored",
        ),
        (sw.WindowMixture([sw.WindowGamma(strata="species")] * 2), None, "would be ignored"),
    ],
)
def test_refusals(model, X, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, Y)
