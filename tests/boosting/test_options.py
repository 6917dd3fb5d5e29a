"""Each option of the boosting estimator is honoured or refused, whatever LightGBM's defaults."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_window as sw

RNG = np.random.default_rng(0)
X = pd.DataFrame({"x": RNG.uniform(-2, 2, 900), "z": RNG.normal(size=900)})
X["g"] = pd.Categorical(RNG.choice(list("abcdef"), 900, p=[0.3, 0.25, 0.2, 0.1, 0.1, 0.05]))
NOISE = RNG.weibull(3, 900)
Y = NOISE * np.where((X.x.abs() > 1) ^ X.g.isin(["b", "e"]), 3, 1)
CODES = X.assign(g=1.0 + X.g.cat.codes)


def boosted(X=X, y=Y, **options):
    options = {"early_stopping": False, "max_iter": 20, **options}
    return sw.WindowGradientBoosting(**options).fit(X, y)


def trees(fit):
    return fit._result._booster.trees_to_dataframe()


def leaves(fit):
    return trees(fit).query("split_feature.isna()")


def test_the_size_of_a_tree():
    assert leaves(boosted(max_leaf_nodes=5)).groupby("tree_index").size().max() == 5
    assert leaves(boosted(max_leaf_nodes=None, max_depth=3)).node_depth.max() == 1 + 3
    small = leaves(
        boosted(max_leaf_nodes=None, min_samples_leaf=5, l2_regularization=0, max_iter=1)
    )
    assert len(small) > 100 and small["count"].median() >= 5


@pytest.mark.parametrize(("options", "most"), [({"max_depth": 3}, 8), ({}, 47)])
def test_lightgbm_reserves_no_more_leaves_than_a_tree_can_have(options, most):
    assert f"[num_leaves: {most}]" in boosted(max_leaf_nodes=None, **options)._result.trees


@pytest.mark.parametrize("column", ["x", "g"])
def test_a_leaf_is_shrunk_by_the_learning_rate_and_the_penalty_alone(column):
    """Its value is rate * gradient / (information + penalty), and a row's information is near 1."""
    y = NOISE * np.where(X.x.abs() > 1, 1.5, 1)
    options = {
        "max_iter": 1,
        "max_leaf_nodes": 2,
        "min_samples_leaf": 400 if column == "x" else 250,
    }
    gradients = []
    for rate, penalty in (1, 0), (0.5, 30):
        found = leaves(
            boosted(X[[column]], y, learning_rate=rate, l2_regularization=penalty, **options)
        )
        gradients.append(found.value * (found.weight + penalty) / rate)
        assert found.weight.sum() == pytest.approx(900)
    assert_allclose(*gradients, rtol=1e-5)


@pytest.mark.parametrize("max_bins", [2, 3, 7])
@pytest.mark.parametrize("missing", [False, True])
def test_the_number_of_bins(max_bins, missing):
    x = X[["x"]].mask(missing & (X.z > 1), axis=0)
    fit = boosted(x, NOISE * np.exp(np.sin(3 * X.x)), max_bins=max_bins)._result
    assert len(np.unique(fit._booster.predict(fit.bins(x.to_numpy())))) == max_bins + missing


def test_a_leaf_may_hold_one_row_if_that_is_asked():
    x = np.arange(40.0)[:, None]
    y = NOISE[:40] * np.where(x[:, 0] == 7, 5, 1)
    means = boosted(x, y, min_samples_leaf=1, l2_regularization=0).predict(x)
    assert means[7] > 2 * max(means[6], means[8])


@pytest.mark.parametrize("early_stopping", [False, True])
def test_boosting_goes_on_after_a_round_without_a_split(early_stopping):
    rare = pd.DataFrame({f"rare{j}": X.index % 300 == j for j in range(5)}).assign(x=X.x)
    y = NOISE * np.where(X.x.abs() > 1, 3, 1)
    fit = boosted(rare, y, max_features=0.3, max_iter=400, early_stopping=early_stopping)
    assert trees(fit).tree_index.max() < fit.best_iter_ - 20
    new = rare.loc[[10] * 3].assign(x=[-1.5, 0, 1.5])
    assert_allclose(fit.predict_distribution(new).scale, [3, 1, 3], rtol=0.2)


def test_the_stopping_rule():
    for patience, tol in (3, 1e-4), (7, 0.02):
        fit = boosted(early_stopping=True, max_iter=1000, n_iter_no_change=patience, tol=tol)
        assert fit.n_iter_ == fit.best_iter_ + patience
        best = fit.validation_score_[fit.best_iter_]
        assert fit.validation_score_.max() <= best + tol


def test_the_seed_decides_which_covariates_a_split_may_use():
    one, same, other = (boosted(max_features=0.4, random_state=s).predict(X) for s in (1, 1, 2))
    assert np.array_equal(one, same) and not np.allclose(one, other)


def test_codes_act_as_a_category_does_even_in_few_rows():
    y = (NOISE * np.where(X.g.isin(["b", "e"]), 5, 1))[:190]
    for options in {}, {"early_stopping": True}:
        coded = boosted(CODES[:190], y, categorical_features=["g"], **options).predict(CODES)
        assert_allclose(coded, boosted(X[:190], y, **options).predict(X))
        assert coded[X.g == "e"].mean() / coded[X.g == "a"].mean() == pytest.approx(5, rel=0.2)
    assert "==" in set(trees(boosted(X[:190], Y[:190])).decision_type)


@pytest.mark.parametrize("formula", [None, "x + z + g"])
def test_no_label_or_origin_changes_a_prediction(formula):
    other = X.assign(x=X.x + 7, z=X.z - 3, g=X.g.cat.reorder_categories(list("fcabed")))
    one, two = (boosted(each, formula=formula, max_features=0.7) for each in (X, other))
    assert_allclose(one.predict(X), two.predict(other), rtol=1e-6)


@pytest.mark.parametrize("window", [X.index, X.index // 3])
def test_tied_durations_hold_out_the_same_rows_in_any_order(window):
    y = sw.intervals.from_durations(np.ceil(2 * Y), event=X.z < 1).assign(window=window)
    order, shifted = RNG.permutation(900), X.assign(x=X.x + 7)
    options = {"early_stopping": True, "max_iter": 1000, "n_iter_no_change": 3}
    options["family"] = sw.WindowWeibull(resolution=1)
    one, other = boosted(X, y, **options), boosted(shifted.iloc[order], y.iloc[order], **options)
    assert one.best_iter_
    assert_allclose(one.validation_score_, other.validation_score_)
    assert_allclose(one.predict(X), other.predict(shifted))


def test_a_value_that_was_never_missing_counts_as_its_average():
    for origin in 0, -1.5, 10:
        shifted = X.assign(x=X.x + origin)
        fit = boosted(shifted)
        assert_allclose(*(fit.predict(shifted.assign(x=x)) for x in (np.nan, shifted.x.mean())))


@pytest.mark.parametrize(
    ("frame", "new", "options"),
    [
        (X.assign(g=X.g.cat.add_categories("new")), "new", {}),
        (X.assign(g=X.g.cat.add_categories("new")), "new", {"formula": "x + z + g"}),
        (CODES, 0, {"categorical_features": ["g"]}),
    ],
)
def test_a_level_that_the_fit_lacked_gets_the_average_effect(frame, new, options):
    fit, shares = boosted(frame, **options), frame.g.value_counts(normalize=True).head(6)

    def average(rows):
        return np.exp(
            sum(share * np.log(fit.predict(rows.assign(g=g))) for g, share in shares.items())
        )

    with pytest.warns(sw.DoubtfulFitWarning, match="average effect of the fitted levels"):
        assert_allclose(fit.predict(frame.head().assign(g=new)), average(frame.head()))
    typical = frame.head(1).assign(x=X.x.mean(), z=X.z.mean())
    assert_allclose(sw.report(fit).durations.estimate["mean"], average(typical))


def test_the_trees_do_not_read_the_contrasts_of_an_interaction():
    used = set(trees(boosted(formula="x * g")).split_feature.dropna())
    assert used == {"Column_0", "Column_1"}


def test_the_average_over_many_categories():
    many = pd.DataFrame(RNG.integers(0, 7, (900, 5))).add_prefix("c").astype("category")
    fit = boosted(many, NOISE * np.exp(0.1 * many.astype(int).sum(axis=1)))
    expected = np.exp(np.log(fit.predict(many)).mean())
    assert sw.report(fit).durations.estimate["mean"] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("option", [{"log(x + 3)": 1}, [1, 0, 0]])
def test_a_monotonic_constraint_holds_beside_a_category(option):
    fit = boosted(formula="log(x + 3) + z + g", monotonic_cst=option)
    means = [fit.predict(X.head(30).assign(x=x)) for x in np.linspace(-2, 2, 9)]
    assert np.diff(means, axis=0).min() >= 0 < np.ptp(means, axis=0).max()


@pytest.mark.parametrize(
    ("formula", "option"),
    [
        ("x + I(x ** 2) + z + g", "no_interactions"),
        ("x + z * g", [["z", "g"]]),
        ("x + I(x ** 2) + z * g", [["x"]]),
        ("x + I(z * (g == 'a'))", "no_interactions"),
    ],
)
def test_interactions_are_ruled_out_between_the_raw_columns(formula, option):
    fit = boosted(formula=formula, interaction_cst=option)
    shift = np.log(fit.predict(X.assign(x=1.5)) / fit.predict(X.assign(x=0)))
    assert np.ptp(shift) < 1e-12 < abs(shift[0])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("x * g", {"monotonic_cst": {"x": 1}}, "'x:g' reads the same column"),
        ("x + I(x ** 2)", {"monotonic_cst": {"x": 1}}, "reads the same column"),
        ("x + I(x * z)", {"monotonic_cst": [1, 0]}, "reads the same column"),
        ("I(-x)", {"monotonic_cst": {"x": 1}}, "Constrain that term by its name"),
        ("x + g", {"monotonic_cst": {"g[b]": 1}}, "has no order"),
        ("x * g", {"interaction_cst": "no_interactions"}, "'x:g' is an interaction"),
        ("x + z + I(x * z)", {"interaction_cst": [["x"], ["z"]]}, "is an interaction"),
        ("x * z * g", {"interaction_cst": "pairwise"}, "'x:z:g' is an interaction"),
        ("x * z", {"categorical_features": ["x"]}, "reads the same column"),
        ("bs(x, df=4)", {"categorical_features": ["x"]}, "no column of codes"),
    ],
)
def test_an_option_that_the_formula_would_defeat_is_refused(formula, options, message):
    with pytest.raises(ValueError, match=message):
        boosted(formula=formula, **options)


def test_a_negative_verbose_is_silent_as_in_lightgbm(capfd):
    boosted(verbose=-1)
    assert capfd.readouterr() == ("", "")


def test_a_table_in_epochs_is_predicted_in_whole_epochs():
    counts, is_long = np.ceil(2 * NOISE * np.where(X.x.abs() > 1, 3, 1)), X.x.abs() > 1
    y = sw.intervals.from_durations(counts / 2).assign(epoch_period=0.5)
    fit = boosted(X[["x"]], y, max_iter=60)
    means = pd.Series(fit.predict(X[["x"]])).groupby(is_long).mean()
    assert_allclose(means, y.duration.groupby(is_long).mean(), rtol=0.03)
    assert not (fit.predict_quantile(X[["x"]]) % 0.5).any()
