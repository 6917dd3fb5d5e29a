"""Categories, sparse matrices and other forms of X."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

import sklearn_window as sw
from sklearn_window.model_selection import WindowKFold, compare_models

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
    with pytest.warns(sw.DoubtfulFitWarning, match="level 'track'"):
        scores = cross_val_score(sw.WindowWeibull(), X, windows, cv=WindowKFold())
    with pytest.warns(sw.DoubtfulFitWarning, match="level 'track'"):
        table = compare_models({"Weibull": sw.WindowWeibull()}, X, windows)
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
