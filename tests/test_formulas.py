"""The option `formula`, against R and through every tool."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_window as sw
from sklearn_window import inference, metrics
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.model_selection import WindowKFold, compare_models

# These tests are about design matrices, so most of their models are wrong.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")

TRIAL = load_gbsg2().rename(columns={"age": "years"})
ROADS = np.array(["highway", "rural", "urban"])

# R's survival, on lifelines' gbsg2 with `age` renamed: for survreg(Surv(time, cens) ~ formula) the
# log-likelihood, the slopes and predict(type="lp") for the first two rows with tsize = 25 and 130,
# which lies beyond the data; for coxph the log-likelihood and the coefficients. The last formula
# has relevel(factor(tgrade), "II") there.
# fmt: off
FROM_R = {
    "horTh * tgrade + log(pnodes)": (
        -2582.6450249, [0.3248556, -0.5632657, -0.6830195, -0.3985599, 0.0190278, -0.1676883],
        [7.59531, 7.601494],
        -1737.8082407, [-0.4150189, 0.7609793, 0.9151054, 0.5237767, -0.03239562, 0.2297864]),
    "tgrade / tsize + I(years > 50) + sqrt(progrec)": (
        -2597.2903446,
        [-0.9797872, -0.9582164, -0.1147831, 0.04511232, -0.02685011, -0.01003614, -0.01276108],
        [7.652324, 6.63832],
        -1750.4415169,
        [1.270619, 1.190701, 0.137221, -0.05906284, 0.03440284, 0.01257301, 0.01746358]),
    "horTh * bs(tsize, df=4)": (
        -2617.1758423,
        [2.229327, -1.202195, -1.61936, -1.405569, -3.966552, -1.639883, -2.616203, -1.781159,
         0.1023822],
        [7.598928, 7.032436],
        -1768.1892936,
        [-3.114937, 1.389471, 2.141039, 1.030822, 6.731268, 2.475874, 3.247005, 3.577777,
         -1.836364]),
    "ns(years, df=3) + ns(tsize, knots=[20, 40]) + poly(pnodes, 2)": (
        -2577.2926252,
        [0.4809826, 4.135227, 1.069585, -0.2939685, -1.839495, -0.8643669, -8.101594, 5.005318],
        [7.84557, 6.7792],
        -1732.6039487,
        [-0.7132837, -5.558327, -1.384434, 0.3354065, 2.456182, 1.268015, 10.58769, -7.063275]),
    "C(tgrade, Treatment('II')) * horTh * menostat + scale(years)": (
        -2616.9634563,
        [0.5330967, -0.1755022, 0.3230795, 0.2131528, 0.09480767, -0.0107787, -0.1659275, 0.3093622,
         0.06428118, 0.06846044, 0.2804215, -0.1181532],
        [7.640354, 7.832286],
        -1769.5864844,
        [-0.6930504, 0.209835, -0.4050264, -0.2683609, -0.1183994, 0.03960676, 0.2004486,
         -0.3817559, -0.06987992, -0.05188871, -0.418503, 0.1984544]),
}
# fmt: on


def with_covariates(y):
    rng, count = np.random.default_rng(0), y.get("window", y.index).max() + 1
    own = np.asarray(y.get("window", y.index))
    return y.assign(road=ROADS[own % 3], night=own % 2 == 1, speed=rng.uniform(30, 120, count)[own])


Y = with_covariates(
    sw.datasets.make_windows(
        Weibull(1.4, np.exp(0.5 * (np.arange(150) % 3))),
        Exponential(2),
        n_windows=150,
        random_state=0,
    )
)


def weibull(formula, table=Y, **options):
    return sw.WindowWeibull(formula=formula, **options).fit(table)


@pytest.mark.parametrize("formula", FROM_R)
def test_fits_and_predictions_equal_those_of_r(formula):
    value, slopes, log_scales, partial, log_ratios = FROM_R[formula]
    y = sw.intervals.from_durations(TRIAL.time, event=TRIAL.cens)
    fit = sw.WindowWeibull(resolution="exact", formula=formula).fit(TRIAL, y)
    assert fit.log_likelihood_ == pytest.approx(value, abs=1e-6)
    assert_allclose(fit.coef_, slopes, rtol=1e-5)
    new = TRIAL.head(2).assign(tsize=[25, 130])
    assert_allclose(np.log(fit.predict_distribution(new).scale), log_scales, rtol=1e-6)
    y = sw.intervals.from_start_stop(0, TRIAL.time, TRIAL.cens, window=TRIAL.index)
    cox = sw.GapTimeCox(n_bins=1, formula=formula).fit(TRIAL, y)
    assert cox.log_likelihood_ == pytest.approx(partial, abs=1e-6)
    assert_allclose(cox.coef_, log_ratios, rtol=1e-5)


def test_stored_splines_and_levels_are_plain_and_stay_as_fitted():
    fit = weibull(
        "C(road, levels=['urban', 'rural', 'highway']) + bs(speed, df=4) + cc(window, df=3)"
    )
    assert fit.params_.index[2].endswith("[rural]")
    stored = pickle.dumps(fit, protocol=0)
    assert not [word for word in (b"formulaic", b"pandas", b"_estimator") if word in stored]
    assert_allclose(pickle.loads(stored).predict(Y.iloc[[7]]), fit.predict(Y)[[7]])
    fit._formula_["factors"][1]["states"][0].pop("knots")
    with pytest.raises(ValueError, match="Fit the model again"):
        fit.predict(Y)


@settings(max_examples=15)
@given(st.sets(st.sampled_from(["road", "C(night)", "speed", "road:C(night)", "road:speed",
                                "C(night):speed", "road:C(night):speed"]), min_size=1))  # fmt: skip
def test_any_set_of_terms_spans_what_formulaic_builds(terms):
    from formulaic import model_matrix

    formula = " + ".join(sorted(terms))
    theirs = sw.WindowExponential().fit(np.array(model_matrix(formula, Y))[:, 1:], Y)
    ours = sw.WindowExponential(formula=formula).fit(Y)
    assert len(ours.coef_) == len(theirs.coef_)
    assert ours.log_likelihood_ == pytest.approx(theirs.log_likelihood_)


def test_a_search_over_formulas_and_the_tools_that_follow():
    grid = {"formula": ["1", "road", "bs(speed, df=4)"]}
    search = GridSearchCV(sw.WindowWeibull(), grid, cv=WindowKFold(3)).fit(Y)
    assert search.best_params_ == {"formula": "road"}
    models = {formula: sw.WindowWeibull(formula=formula) for formula in grid["formula"]}
    for arguments in (Y,), (Y[["road", "speed"]], Y):
        table = compare_models(models, *arguments, cv=WindowKFold(3))
        assert_allclose(table.score[grid["formula"]], search.cv_results_["mean_test_score"])
    X = Y[["road"]].astype("category")
    fit, plain = search.best_estimator_, sw.WindowWeibull().fit(X, Y)
    options = {"n_resamples": 5, "random_state": 0}
    for kind in "block", "parametric":
        expected = inference.bootstrap(plain, X, Y, kind=kind, **options).replicates
        for model in fit, make_pipeline(FunctionTransformer(), fit):
            found = inference.bootstrap(model, Y, kind=kind, **options).replicates
            assert_allclose(found, expected, atol=1e-3)
    for scorer in metrics.log_likelihood, metrics.concordance_index, metrics.make_brier_scorer(1):
        assert scorer(search, Y) == pytest.approx(scorer(plain, X, Y))
    assert_allclose(inference.mean_band(search, Y.head(3)), inference.mean_band(plain, X.head(3)))
    assert inference.likelihood_ratio_test(fit, weibull("1")).df == 2
    assert inference.wald_test(weibull("road * night"), "road").df == 2
    assert_allclose(
        inference.profile_interval(fit, Y, parameter="road[urban]"),
        inference.profile_interval(plain, X, Y, parameter="road[urban]"),
    )
    drawn = (sw.plotting.FitDisplay.from_estimator(*each) for each in [(fit, Y), (plain, X, Y)])
    assert_allclose(*(np.ravel(each.ax_)[0].lines[0].get_ydata() for each in drawn))


def test_options_name_terms_columns_or_single_coefficients():
    def shaped(*names):
        fit = weibull("road * night + ns(speed, df=2)", shape_features=names)
        return [name[6:] for name in fit.params_.index if name.startswith("shape:")]

    assert shaped("road") == ["road[rural]", "road[urban]"]
    assert shaped("speed") == shaped("ns(speed,df=2)") == [f"ns(speed, df=2)[{j}]" for j in (1, 2)]
    assert shaped("road:night") == ["road[rural]:night", "road[urban]:night"]
    assert shaped("road[urban]") == ["road[urban]"]
    with pytest.raises(ValueError, match="'start', but the formula's terms are"):
        shaped("start")


def test_a_dot_leaves_out_the_tables_own_columns_and_an_array_has_numbered_ones():
    assert list(weibull(". - night").feature_names_in_) == ["road", "speed"]
    scaled = make_pipeline(StandardScaler(), sw.WindowWeibull(formula="poly(x0, 2)"))
    assert_allclose(
        scaled.fit(Y[["speed"]], Y).predict(Y[["speed"]]), weibull("poly(speed, 2)").predict(Y)
    )


def test_flags_add_up_as_numbers_and_combine_as_flags():
    fast = Y.speed > 80
    y = Y.assign(count=Y.night * 1 + fast, both=~Y.night & fast)
    found = weibull("I(night + (speed > 80)) + I(~night & (speed > 80))")
    assert_allclose(found.coef_, weibull("count + both", y).coef_)
    assert_allclose(weibull("I(-night * speed)").coef_, -weibull("I(night * speed)").coef_)


def test_numbers_held_as_text_warn_and_the_remedies_do_not():
    y = Y.assign(lanes=(Y.window % 11).astype(str))
    with pytest.warns(sw.DoubtfulFitWarning, match="'lanes' holds numbers as text"):
        weibull("lanes", y)
    assert len(weibull("C(lanes)", y).coef_) == 10
    assert len(weibull("lanes", y.assign(lanes=pd.to_numeric(y.lanes))).coef_) == 1


def test_names_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'written')!r}, 'w')"
    y = Y[["duration", "censoring"]].assign(
        **{code: Y.speed, "log": Y.speed**2, "kind": np.where(Y.night, code, "1 / 0")}
    )
    for formula in ".", f"log(`{code}`) + C(kind)", "log(log) + kind":
        assert np.isfinite(weibull(formula, y).predict(y)).all()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("raod", "reads 'raod'.*Did you mean 'road'"),
        ("log(scale)", "reads 'scale'"),
        ("speed + I(2 * speed)", r"\['speed', 'I\(2 \* speed\)'\] are aliased"),
        ("log(window)", r"'log\(window\)' is -inf in row 0"),
        ("I(speed - speed.mean())", "depends on the other rows"),
        ("C(speed > np.median(speed))", "depends on the other rows"),
        ("np.sum(speed)", "a value for each row"),
        ("C(road, Treatment('lane'))", "'lane' is not a level"),
        ("C(road, levels=['urban', 'rural'])", "'highway', which levels lacks"),
        ("C(road, contr.sum)", "contrasted with a reference"),
        ("C(speed > 0)", "'True' in every row"),
        ("strata(road)", "option strata"),
        ("duration ~ road", "right-hand side only"),
        ("log(duration)", "part of the outcome"),
        ("0 + road", "removes the intercept"),
        ("road +* night", "cannot be parsed"),
        (["road"], "Give a string"),
    ],
)
def test_a_faulty_formula_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        weibull(formula)


@pytest.mark.parametrize("formula", ["speed", "I(speed > 50)", "bs(speed, df=4)", "road"])
def test_a_formula_never_drops_rows(formula):
    holed = Y.assign(speed=Y.speed.mask(Y.index == 4), road=Y.road.mask(Y.index == 4))
    for call in weibull(formula).predict, sw.WindowWeibull(formula=formula).fit:
        with pytest.raises(ValueError, match=r"'(speed|road)' is (nan|None) in row 4"):
            call(holed)


def test_an_unseen_level_stops_a_prediction_but_not_a_fold():
    with pytest.raises(ValueError, match="'road' is 'lane' in row 0"):
        weibull("road * night").predict(pd.DataFrame({"road": ["lane"], "night": [True]}))
    y = Y.assign(road=Y.road.mask(Y.window < 20, "track"))
    with pytest.warns(sw.DoubtfulFitWarning, match="level 'track'"):
        scores = cross_val_score(
            sw.WindowWeibull(formula="road"), y, cv=PredefinedSplit(y.window // 75)
        )
    assert np.isfinite(scores).all()


def test_a_b_spline_far_beyond_its_data_warns_and_the_remedies_do_not():
    far = pd.DataFrame({"speed": [200.0]})
    with pytest.warns(sw.DoubtfulFitWarning, match=r"little about 200\. Use ns"):
        weibull("bs(speed, df=4)").predict(far)
    assert np.isfinite(weibull("ns(speed, df=4)").predict(far))
    clipped = weibull("bs(speed, df=4, extrapolation='clip')")
    assert clipped.predict(far) == pytest.approx(clipped.predict(Y)[Y.speed.argmax()])
