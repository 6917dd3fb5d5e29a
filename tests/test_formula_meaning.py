"""A formula means what it says, or is refused. A new estimator joins by being exported."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel

import sklearn_window as sw
from sklearn_window._estimator.features import read_features
from tests.estimators import CLASSES, example

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.ModelCheckWarning")

GRADES = ["low", "medium", "high"]
AWKWARD = [
    *("g", "x", "e", "log", "C", "I", "Q", "np", "int", "class", "True", "stage", "f0", "f1"),
    *("", " ", ".", "0", "1", "-", "~", "%in%", "a b", "a-b", "a:b", "a.b", "CD4+", "CD4-"),
    *("area", "total area", "Dose µg", "µ", "\u03bc", "it's", '"', "a\\", "(", "]", "{x}", "#"),
    *("a`b", "log(x)", "_q0", "_qq0", "_column_0", "_by_row", "a\nb"),
]
NAMES = st.lists(
    st.sampled_from(AWKWARD) | st.text(max_size=4), min_size=5, max_size=5, unique=True
)
# Each term with its columns by hand. a and b are numbers, k counts, g text and o an ordered
# category. {word} is a level of g, which holds the name of a column and signs of a formula.
TERMS = {
    "{a}": lambda d: [d.a],
    "log({b})": lambda d: [np.log(d.b)],
    "I({a} * {b})": lambda d: [d.a * d.b],
    "sqrt({b} / {a})": lambda d: [np.sqrt(d.b / d.a)],
    "{b}:{k}": lambda d: [d.b * d.k],
    "np.minimum({k}, 2)": lambda d: [np.minimum(d.k, 2)],
    "{g}": lambda d: [d.g == "rural", d.g == "urban"],
    "I(({g} == {word}) | ({k} > 2))": lambda d: [~d.g.isin(["rural", "urban"]) | (d.k > 2)],
    "I({o} >= 'medium')": lambda d: [d.o != "low"],
    "C({k} % 2, Treatment(reference=1))": lambda d: [d.k % 2 == 0],
}


def covariates(units, word="highway"):
    """The same for the rows of one unit."""
    rng, count = np.random.default_rng(0), np.max(units) + 1
    columns = {
        "a": rng.uniform(0.5, 3, count),
        "b": rng.uniform(0.5, 3, count),
        "k": rng.integers(0, 5, count),
        "g": rng.choice([word, "rural", "urban"], count),
        "o": pd.Categorical(rng.choice(GRADES, count), GRADES, ordered=True),
    }
    return pd.DataFrame(columns).iloc[np.asarray(units)].reset_index(drop=True)


def written(names, terms, units):
    """A formula, its frame, new rows in plainer types, and the two matrices by hand."""
    word = f"(`{names[3]}` + 'a\""
    data, roles = covariates(units, word), dict(zip("abkgo", names, strict=True))
    quoted = {role: f"Q({n!r})" if "`" in n else f"`{n}`" for role, n in roles.items()}
    terms = sorted(terms, key=lambda term: term == "{b}:{k}")  # Interactions come last.
    formula = " + ".join(term.format(**quoted, word=repr(word)) for term in terms)
    new = data.iloc[[5, 0, 9]].astype({"o": str, "k": "category"}).assign(a=[0.7, 1.1, 2.9])
    new = new.astype({"k": float}) if "{b}:{k}" in terms else new
    by_hand = [
        np.column_stack([column for term in terms for column in TERMS[term](rows)]).astype(float)
        for rows in (data, new.astype({"k": float}))
    ]
    return formula, data.rename(columns=roles), new.iloc[:, ::-1].rename(columns=roles), *by_hand


@given(NAMES, st.lists(st.sampled_from(list(TERMS)), min_size=1, unique=True))
def test_any_names_and_terms_give_the_columns_made_by_hand(names, terms):
    formula, frame, new, fitted, predicted = written(names, terms, np.arange(30))
    model = sw.WindowWeibull(formula=formula)
    assert_allclose(read_features(model, frame, reset=True), fitted)
    assert_allclose(read_features(model, new), predicted)
    numbers = frame.iloc[:, :3]
    assert_allclose(read_features(model.set_params(formula="."), numbers, reset=True), numbers)


@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")  # The tables are tiny.
@pytest.mark.parametrize("name", [name for name in CLASSES if CLASSES[name]._takes_covariates])
def test_every_estimator_fits_and_predicts_as_on_the_columns_made_by_hand(name):
    rng = np.random.default_rng(list(name.encode()))
    names = rng.choice(AWKWARD, 5, replace=False).tolist()
    terms = rng.choice([term for term in TERMS if term != "{g}"], 2, replace=False).tolist()
    model, y = example(name)
    formula, frame, new, fitted, predicted = written(names, terms, y.window)
    fit, by_hand = clone(model).set_params(formula=formula).fit(frame, y), model.fit(fitted, y)
    stored = pickle.dumps(fit)
    assert (b"formulaic" not in stored and b"pandas.core" not in stored) or "Lifelines" in name
    assert pickle.loads(stored).score(frame, y) == pytest.approx(by_hand.score(fitted, y))
    assert_allclose(pickle.loads(stored).predict(new), by_hand.predict(predicted))


X = covariates(np.arange(300)).assign(flag=lambda d: d.k > 1)
Y = np.random.default_rng(1).weibull(1.5, 300) * np.exp(0.5 * X.o.cat.codes + (X.a - 1.75) ** 2)


def weibull(formula, frame=X):
    return sw.WindowWeibull(formula=formula).fit(frame, Y)


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("bs(a, knots=[2, 1])", "bs(a, knots=[1, 2])"),
        ("bs(a, None, (2, 1))", "bs(a, knots=[1, 2])"),
        ("bs(a, knots=np.quantile(a, [0.5]), lower_bound=a.min())", "bs(a, df=4)"),
        ("C(g, contr.treatment(base='urban'))", "C(g, Treatment(reference='urban'))"),
        ("`a` + log(`b`) + log(b) + Q('a') - a", "log(b)"),
        ("(a + b) ** 1 + (a + b + k) ** 2 - k:a - b:k", "a + b + k + a:b"),
        ("I((k.astype(str) == '3') | (a > 2))", "I((k == 3) | (a > 2))"),
        ("I(flag & (a > 1))", "I(flag * (a > 1))"),
    ],
)
def test_spellings_that_mean_the_same(formula, same):
    assert_allclose(weibull(formula).coef_, weibull(same).coef_)


@pytest.mark.parametrize(
    ("formula", "message", "remedy"),
    [
        ("a + a**2", r"crosses a with itself.*I\(x \*\* 2\)", "a + I(a ** 2)"),
        ("a + a^2", "crosses a with itself", None),
        ("b + log(a)**2", r"crosses log\(a\) with itself", None),
        ("a + a:a", "crosses a with itself", None),
        ("a * b * a", "crosses a with itself", None),
        (". - A", "removes A, which is not among the terms", ". - a - flag"),
        ("a - b", r"removes b.*I\(a - b\)", "I(a - b)"),
        ("a + b:(-k)", "removes k", None),
        ("I(a ^ 2)", r"a power with \*\*", None),
        ("I((flag + flag) ^ 2)", r"a power with \*\*", None),
        ("I(flag | a > 1)", "in parentheses", "I(flag | (a > 1))"),
        ("np.maximum(a, b, k)", "3 arguments, but it takes 2", "np.maximum(np.maximum(a, b), k)"),
        ("bs(a, knots=[4])", "between the bounds", "bs(a, knots=[2], upper_bound=5)"),
        ("I(1 < a < 2)", "do not work row by row", "I((1 < a) & (a < 2))"),
        ("a + 'b'", "between backticks", None),
        ("a * 2", "holds a constant", None),
    ],
)
def test_nothing_that_is_written_vanishes(formula, message, remedy):
    with pytest.raises(ValueError, match=message):
        weibull(formula)
    assert remedy is None or weibull(remedy).converged_


@pytest.mark.parametrize("name", ["a-b", "km/h", "top speed", "Sepal.Length"])
def test_a_name_that_lacks_its_backticks_is_shown_with_them(name):
    frame = X.assign(**{name: X.a * X.b})
    with pytest.raises(ValueError, match=f"written as `{name}`"):
        weibull(f"log({name})" if "." in name else name, frame)
    assert_allclose(weibull(f"`{name}`", frame).coef_, weibull("a:b").coef_)


def test_a_column_with_the_name_of_a_term_stays_apart_from_it():
    frame = X.assign(**{"a:b": X.k, "g[urban]": X.b})
    with pytest.warns(sw.DoubtfulFitWarning, match="Unless it is written as `a:b`"):
        both = weibull("`a:b` + a:b", frame)
    assert both.params_.index[2:].tolist() == ["`a:b`", "a:b"]
    assert_allclose(both.coef_, weibull("k + a:b").coef_)
    assert weibull("g + `g[urban]`", frame).params_.index.is_unique


def test_a_dot_takes_numbered_columns_and_leaves_out_ours():
    numbered = X[["a", "b", "k"]].set_axis(range(3), axis=1)
    fit = weibull(".", numbered)
    assert_allclose(fit.predict(numbered), weibull("a + b + k").predict(X))
    assert len(sw.inference.average_prediction(fit, numbered, Y, at={1: [1, 2]})) == 2
    y = sw.intervals.from_spans(
        np.ones(300), np.ceil(9 * Y), window=X.index, window_start=0, window_stop=50, period=1
    )
    for formula in ".", ". - window - span_period":
        fit = sw.WindowWeibull(resolution=1, formula=formula).fit(y.assign(a=X.a))
        assert fit.feature_names_in_.tolist() == ["a"]


@pytest.mark.parametrize(
    "term",
    [
        "np.minimum(k, k.quantile(0.9))",
        "np.minimum(k, np.max(k))",
        "center(k / k.max())",
        "I(k * (k.iloc[0] >= 0))",
        "I(k.cummax())",
        "I(k.where(a < 2.99).ffill())",
        "I(k.rank() > 100)",
        "I(k / k.size)",
        "I(g.astype('category').cat.codes)",
    ],
)
def test_a_term_that_depends_on_other_rows_is_refused_in_any_order(term):
    for rows in X, X.sort_values("k"), X.sort_values("k", ascending=False), X.sort_values("a"):
        with pytest.raises(ValueError, match="depends on the other rows"):
            weibull(term, rows.reset_index(drop=True))


@pytest.mark.parametrize(
    "formula", ["I(o >= 'medium')", "I(o.cat.codes)", "I(o.astype(str) > 'k')"]
)
def test_a_category_keeps_its_fitted_order(formula):
    fit, high = weibull(formula), (X.o == "high").argmax()
    for given_as in ["high"], pd.Categorical(["high"], sorted(GRADES), ordered=True):
        assert fit.predict(pd.DataFrame({"o": given_as})) == pytest.approx(fit.predict(X)[high])


@pytest.mark.parametrize(
    ("formula", "column", "value", "message"),
    [
        ("I(g == 'urban')", "g", 1, "knows only the levels"),
        ("I(g == 'urban')", "g", "Urban", "knows only the levels"),
        ("np.where(g.isin(['urban']), a, 0)", "g", "Urban", "knows only the levels"),
        ("I(o >= 'medium')", "o", "top", "knows only the levels"),
        ("I(g.str.len())", "g", 1, "had text"),
        ("I(k == 1)", "k", "1", "had numbers"),
        ("I(flag == True)", "flag", "True", "had flags"),
        ("I(flag == True)", "flag", 2, "had flags"),
    ],
)
def test_a_prediction_refuses_other_types_and_levels(formula, column, value, message):
    fit = weibull(formula)
    with pytest.raises(ValueError, match=f"'{column}' is {value!r} in row 0.*{message}"):
        fit.predict(X.head(1).assign(**{column: value}))
    with pytest.raises(ValueError, match=message):
        sw.inference.average_prediction(fit, X, Y, at={column: [value]})


def test_what_an_expression_can_read_is_not_refused():
    new, urban = pd.DataFrame({"g": ["URBAN"], "flag": 1}), X[(X.g == "urban") & X.flag].head(1)
    fit = weibull("I(g.str.lower() == 'urban') + I(~flag)")
    assert fit.predict(new) == pytest.approx(fit.predict(urban))
    fit = weibull("I(g == 'urban')")
    with pytest.warns(sw.DoubtfulFitWarning, match="reads a new level as it stands"):
        assert fit.score(X.replace({"g": {"rural": "track"}}), Y) == fit.score(X, Y)


@pytest.mark.parametrize(
    "test", ["g == 'Urban'", "g.isin(['rural', 'Urban'])", "k == '1'", "g == 1"]
)
def test_a_level_that_no_row_has_warns(test):
    with pytest.warns(sw.DoubtfulFitWarning, match="never holds"):
        weibull(f"I(({test}) | (a > 2))")


def test_a_selector_gets_a_coefficient_for_each_column_or_is_refused():
    matrix = np.column_stack([X.b, X.o.cat.codes, X.k])
    for formula in "x1 + x0 + x2", "x1 + x2", "x0 + x1 + x1:x2":
        with pytest.raises(ValueError, match="by position"):
            SelectFromModel(sw.WindowWeibull(formula=formula)).fit(matrix, Y)
    for formula in None, ".", "log(x0) + x1 + x2":
        selector = SelectFromModel(sw.WindowWeibull(formula=formula)).fit(matrix, Y)
        assert selector.get_support().tolist() == [False, True, False]


@pytest.mark.parametrize(
    "formula",
    ["a + I(a ** 2)", "ns(a, df=4)", "a * log(b)", "poly(a, 2) + C(b > 2)", "bs(a / b, df=3)"],
)
def test_the_report_predicts_at_the_average_of_the_raw_columns(formula):
    weight = 1 + X.k
    fit = sw.WindowWeibull(formula=formula).fit(X, Y, sample_weight=weight)
    average = pd.DataFrame([np.average(X[["a", "b"]], axis=0, weights=weight)], columns=["a", "b"])
    expected = sw.inference.quantile_band(fit, average, q=0.5)
    assert_allclose(sw.report(fit).durations.loc[["50%"]], expected)


def test_the_report_averages_over_levels_however_they_are_written():
    frame = X.assign(code=X.g.map({"highway": 3, "rural": 1, "urban": 2}), one=X.flag * 1)
    fit = weibull("g * flag + g * I(a ** 2)")
    cells = pd.merge(
        *(X[name].value_counts(normalize=True).reset_index() for name in ("g", "flag")), "cross"
    )
    logs = np.log(fit.predict(cells.assign(a=X.a.mean())))
    expected = np.exp(logs @ (cells.proportion_x * cells.proportion_y))
    for g, flag in [
        ("g", "flag"),
        ("C(g, Treatment('urban'))", "I(~flag)"),
        ("C(code)", "I(one > 0.5)"),
        ("(I(code == 1) + I(code == 3))", "C(one)"),
    ]:
        durations = sw.report(weibull(f"{g} * {flag} + {g} * I(a ** 2)", frame)).durations
        assert durations.estimate["mean"] == pytest.approx(expected, rel=1e-6)
