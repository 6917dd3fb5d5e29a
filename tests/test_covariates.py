"""Categories, sparse matrices and other forms of X."""

import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lifelines.datasets import load_gbsg2, load_lung
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import sklearn_window as sw
from sklearn_window._estimator.features import read_features
from sklearn_window.model_selection import compare_models

ROADS = np.array(["highway", "rural", "urban"])


@pytest.fixture
def roads(windows):
    return pd.DataFrame({"road": ROADS[windows.window % 3]})


def test_text_is_refused_and_both_remedies_give_one_fit(windows, roads):
    with pytest.raises(ValueError, match=r"astype\('category'\).*OneHotEncoder\(drop='first'\)"):
        sw.WindowWeibull().fit(roads, windows)
    fit = sw.WindowWeibull().fit(roads.astype("category"), windows)
    encoded = make_pipeline(OneHotEncoder(drop="first"), sw.WindowWeibull()).fit(roads, windows)
    assert fit.params_.index.tolist() == ["shape", "scale", "road[rural]", "road[urban]"]
    assert_allclose(fit.summary(), encoded[-1].summary())
    new = pd.DataFrame({"road": ["urban", "highway"]})
    for form in new, new.astype("category"):
        assert_allclose(fit.predict(form), encoded.predict(new))
    assert sw.inference.wald_test(fit, "road").df == 2
    with pytest.raises(ValueError, match="'lane' in row 0"):
        fit.predict(pd.DataFrame({"road": ["lane"]}))


def test_a_fold_may_lack_a_level(windows, roads):
    X = roads.mask(windows[["window"]].to_numpy() < 30, "track").astype("category")
    cv = PredefinedSplit(windows.window // 80)
    with pytest.warns(sw.DoubtfulFitWarning, match="level 'track'"):
        scores = cross_val_score(sw.WindowWeibull(), X, windows, cv=cv)
    with pytest.warns(sw.DoubtfulFitWarning, match="level 'track'"):
        table = compare_models({"Weibull": sw.WindowWeibull()}, X, windows, cv=cv)
    assert table.score.iloc[0] == pytest.approx(scores.mean())


@pytest.mark.parametrize(
    "select",
    [make_column_transformer(("passthrough", ["x"])), FunctionTransformer(lambda y: y[["x"]])],
)
def test_a_pipeline_that_selects_a_column_needs_the_table_twice(windows, select):
    y = windows.assign(x=1 + windows.window % 2)
    pipeline = make_pipeline(select, sw.WindowWeibull())
    with pytest.raises(ValueError, match=r"fit\(table, table\)"):
        pipeline.fit(y)
    assert_allclose(pipeline.fit(y, y)[-1].params_, sw.WindowWeibull().fit(y[["x"]], y).params_)


def test_what_would_exhaust_the_memory_is_refused_at_once():
    with pytest.raises(ValueError, match="30,000 covariates on 1,000 rows"):
        sw.WindowWeibull().fit(np.broadcast_to(1.0, (1000, 30_000)), np.ones(1000))
    with pytest.raises(ValueError, match="n_units"):
        sw.datasets.make_fleet(10**9)


def pyarrow_backed(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).to_pandas(types_mapper=pd.ArrowDtype)


def polars(frame):
    """With an Enum for an ordered category, since polars' Categorical has no order of its own."""
    found = pl.from_pandas(frame)
    if getattr(frame.x.dtype, "ordered", False):
        return found.cast(pl.String).cast(pl.Enum(list(frame.x.cat.categories)))
    return found


CONTAINERS = {
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow-backed": pyarrow_backed,
    "Arrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "polars": polars,
    "dict of Series": lambda frame: {"x": frame.x},
    "dict of lists": lambda frame: {"x": frame.x.tolist()},
    "objects": lambda frame: frame.astype(object),
}
VALUES = {
    "floats": pd.Series([0.5, 1.25, 3.0]),
    "integers": pd.Series([1, 2, 10]),
    "flags": pd.Series([True, False, True]),
    "text": pd.Series(ROADS),
    "categories": pd.Series(ROADS, dtype="category"),
    "integer categories": pd.Series([1, 2, 10], dtype="category"),
    "ordered categories": pd.Series(pd.Categorical(ROADS, ROADS[::-1], ordered=True)),
    "dates": pd.Series(pd.to_datetime(["2020-01-01", "2020-01-02", "2020-02-01"])),
    "timedeltas": pd.Series(pd.to_timedelta([1, 2, 10], "D")),
}


def outcome(X, formula):
    """The estimates and predictions, or None if our own error names the covariate."""
    y = np.arange(1.0, 13) ** 1.5
    try:
        fit = sw.WindowExponential(formula=formula).fit(X, y)
    except ValueError as error:
        assert "Covariate 'x' is" in str(error)
        return None
    return fit.params_.round(9).to_dict(), fit.predict(X).round(9).tolist()


@pytest.mark.parametrize("kind", VALUES)
@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_reads_as_plain_pandas_does(container, kind):
    frame = VALUES[kind].iloc[np.arange(12) % 3].reset_index(drop=True).to_frame("x")
    holed, wrap = (
        frame.reindex([*range(5), -1, *range(6, 12)]).set_axis(frame.index),
        CONTAINERS[container],
    )
    assert outcome(wrap(holed), None) is outcome(wrap(holed), "x") is None
    # These cannot hold a category, and so are read as its values would be.
    is_lost = container in ("dict of lists", "objects") or (container, kind) == (
        "polars",
        "integer categories",
    )
    plain = pd.DataFrame({"x": frame.x.tolist()}) if is_lost else frame
    for formula in None, "x":
        refused = kind in ("dates", "timedeltas") or (
            formula is None and plain.x.dtype.name in ("object", "str")
        )
        assert (outcome(plain, formula) is None) == refused
        assert outcome(wrap(frame), formula) == outcome(plain, formula)


def test_levels_that_are_spelled_alike_warn_until_they_are_tidied(windows, roads):
    roads = roads.mask(windows[["window"]].to_numpy() < 60, "Rural ")
    with pytest.warns(sw.DoubtfulFitWarning, match="'road' holds both 'Rural ' and 'rural'"):
        sw.WindowWeibull(formula="road").fit(roads, windows)
    tidy = roads.road.astype(str).str.strip().str.lower().astype("category")
    assert len(sw.WindowWeibull().fit(tidy.to_frame(), windows).coef_) == 2


def test_an_id_is_refused_as_a_category_but_many_large_levels_are_not(windows):
    ids = windows[["window"]].astype("category")
    for model in sw.WindowWeibull(), sw.WindowWeibull(formula="C(window)"):
        with pytest.raises(ValueError, match=r"window\)?' has 379 levels.*subject="):
            model.fit(ids, windows)
    site = pd.DataFrame({"site": pd.Categorical(np.arange(20_000) % 400)})
    assert read_features(sw.WindowWeibull(), site, reset=True).shape == (20_000, 399)
    few = windows[windows.window < 120]
    assert (
        sw.WindowExponential(alpha=0.01, covariance="observed", formula="C(window)")
        .fit(few)
        .converged_
    )


@pytest.mark.parametrize("formula", [None, "road + scale(x)"])
@pytest.mark.parametrize("model", [sw.WindowWeibull(intervals="first"), sw.GapTimeCox("flat", 3)])
def test_covariates_may_be_missing_in_rows_that_the_fit_leaves_out(windows, model, formula):
    model = clone(model).set_params(formula=formula)
    is_cox = isinstance(model, sw.GapTimeCox)
    y = sw.datasets.make_fleet(80, random_state=0) if is_cox else windows
    unused = y.censoring.isin(["lc", "dc"]) if is_cox else y.window.duplicated()
    X = pd.DataFrame({"road": pd.Categorical(ROADS[y.window % 3]), "x": np.sin(y.window)})
    holed = X.mask(unused, axis=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=sw.DoubtfulFitWarning)
        fit, whole = clone(model).fit(holed, y), clone(model).fit(X, y)
        assert_allclose(fit.params_, whole.params_)
        assert len(sw.inference.bootstrap(model, holed, y, n_resamples=2).replicates) == 2
    if is_cox:
        assert fit.score(holed, y) == pytest.approx(whole.score(X, y))
    for call in [fit.predict] + [lambda X: fit.score(X, y)] * (not is_cox):
        with pytest.raises(ValueError, match="Covariate 'road' is nan in row"):
            call(holed)
    with pytest.raises(ValueError, match="Covariate 'x' is nan in row"):
        clone(model).fit(X.assign(x=X.x.mask(~unused)), y)


def test_an_estimator_that_allows_missing_values_gets_them_as_nan():
    X = pd.DataFrame({"road": pd.Categorical([None, *ROADS]), "x": [1.0, np.nan, 3.0, 4.0]})
    model = sw.WindowGradientBoosting()
    expected = [[np.nan, np.nan, 1], [0, 0, np.nan], [1, 0, 3], [0, 1, 4]]
    assert_allclose(read_features(model, X, reset=True, weight=np.ones(4)), expected)
    assert_allclose(read_features(model, X.head(1).assign(road=None)), expected[:1])
    with pytest.raises(ValueError, match="'x' is inf in row 0"):
        read_features(model, X.assign(x=np.inf))


def test_a_row_of_zero_weight_needs_no_covariates(windows):
    X, kept = windows[["start"]].mask(windows.window < 50, axis=0), windows.window >= 50
    fit = sw.WindowWeibull().fit(X, windows, sample_weight=kept)
    assert_allclose(fit.params_, sw.WindowWeibull().fit(X[kept], windows[kept]).params_)
    assert X.start.isna().sum() == (~kept).sum()


def test_a_persons_age_in_the_table_warns_once_until_it_is_renamed():
    lung = load_lung()
    y = lung.assign(duration=lung.time / 30.4, censoring=np.where(lung.status == 1, "nc", "rc"))
    with pytest.warns(sw.DoubtfulFitWarning, match="read as delayed entry") as caught:
        sw.WindowExponential(formula="age + sex").fit(y)
    assert len(caught) == 1
    fit = sw.WindowExponential(formula="1").fit(y.rename(columns={"age": "years"}))
    assert fit.scale_ == pytest.approx(y.duration.sum() / lung.status.sum())


@pytest.mark.filterwarnings("ignore:(?!.*outcome is among):sklearn_window.DoubtfulFitWarning")
@pytest.mark.parametrize(
    ("columns", "formula", "message"),
    [
        (["years", "time"], None, "'time' tells how long"),
        (["months"], "log(months)", "'months' tells how long"),
        (["half_years"], None, "'half_years' tells how long"),
        (["years", "cens"], None, "'cens' tells which intervals ended"),
        (["years", "status"], ".", "'status' tells which"),
    ],
)
def test_the_outcome_among_the_covariates_warns_until_it_is_left_out(columns, formula, message):
    trial = load_gbsg2().rename(columns={"age": "years"})
    trial["months"] = (trial.time / 30.4).round(2)
    trial["half_years"] = trial.time // 183
    trial["status"] = np.where(trial.cens, np.where(trial.index % 2, "died", "relapsed"), "alive")
    y = sw.intervals.from_durations(trial.time / 365, event=trial.cens)
    model = sw.WindowWeibull(alpha=0.01, formula=formula)
    with pytest.warns(sw.DoubtfulFitWarning, match=f"{message}.*outcome is among the covariates"):
        model.fit(trial[columns], y, sample_weight=trial.index > 3)
    with warnings.catch_warnings(action="error"):
        model.set_params(formula="years + pnodes").fit(trial, y)


def test_the_time_of_an_ending_is_an_outcome_but_that_of_an_onset_is_not():
    y = sw.datasets.make_windows(
        sw.distributions.Weibull(1.4), n_windows=1, length=900, random_state=0
    )
    sw.WindowWeibull().fit(y[["start"]], y)
    with pytest.warns(sw.DoubtfulFitWarning, match="'x0' tells how long"):
        sw.WindowWeibull().fit(y[["stop"]].to_numpy(), y)
    sw.WindowWeibull(formula="start").fit(None, y)


@pytest.mark.parametrize("n_values", [3, 600])
@pytest.mark.parametrize(
    ("form", "formula"),
    [
        (lambda X: X, None),
        (lambda X: X.to_numpy(), None),
        (lambda X: X.astype("category"), None),
        (lambda X: X, "dose"),
        (lambda X: X, "log(dose)"),
        (lambda X: X, "I(2 * dose)"),
    ],
)
def test_decimal_commas_are_named_and_the_remedy_works(form, formula, n_values):
    text = "dose\n" + "\n".join(f"{0.5 + j % n_values / 4:g}".replace(".", ",") for j in range(600))
    model, y = sw.WindowExponential(formula=formula), np.random.default_rng(0).exponential(size=600)
    with pytest.raises((ValueError, sw.DoubtfulFitWarning), match=r"'0,5' look like.*decimal=','"):
        model.fit(form(pd.read_csv(io.StringIO(text), sep=";")), y)
    assert len(model.fit(pd.read_csv(io.StringIO(text), sep=";", decimal=","), y).coef_) == 1
    with pytest.raises(ValueError, match="decimal comma"):
        model.predict(pd.DataFrame({"dose": ["0,5"]}))


def test_ages_in_another_order_than_the_covariates_are_refused(windows):
    X = pd.DataFrame({"x": np.sin(windows.window)})
    fit, new = sw.WindowWeibull().fit(X, windows), X.iloc[[40, 7, 90]]
    pipeline = make_pipeline(StandardScaler(), sw.WindowWeibull()).fit(X, windows)
    ages = pd.Series([0.5, 1, 3], [7, 40, 90])
    expected = fit.predict_distribution(new).remaining([1, 0.5, 3]).mean()
    for dist in fit.predict_distribution(new), sw.predict_distribution(pipeline, new):
        for each in dist, dist.remaining(0):
            with pytest.raises(ValueError, match="at position 0 they are 7 and 40"):
                each.remaining(ages)
        assert_allclose(dist.remaining(ages.loc[new.index]).mean(), expected, rtol=1e-6)
        assert_allclose(dist[[1, 0, 2]].remaining(ages).mean(), expected[[1, 0, 2]], rtol=1e-6)
