"""No result depends on an accident of the input. A new estimator joins by being exported.

The accidents are the order of the rows, the names of levels and so the reference level, the origin
of a covariate, the spelling of a column, and the origin of time.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_window as sw
from sklearn_window import inference, plotting
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull
from tests.estimators import CLASSES, arguments, example
from tests.oracles import TIME_COLUMNS, rescaled
from tests.test_tool_matrix import REFUSED, TOOLS, early

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")

NEW = pd.DataFrame({"x": [-0.5, 1.0, 0.2], "g": list("abc")})


def enlarged(y, n_rows):
    """Copies of a table as further windows and subjects, each on a slightly shorter time scale."""
    copy = np.repeat(np.arange(-(-n_rows // len(y))), len(y))
    y = y.iloc[np.arange(len(copy)) % len(y)].reset_index(drop=True)
    window = y.window + copy * 4 * (y.window.max() // 4 + 1)
    if (y.duration % 1 > 0).any():
        factor = np.exp(-0.1 * copy / max(copy[-1], 1))
        y = y.assign(**{name: y[name] * factor for name in TIME_COLUMNS if name in y})
    level = np.random.default_rng(0).choice(list("abc"), window.max() + 1)
    return y.assign(window=window, subject=window // 4, x=np.sin(2.0 * window), g=level[window])


def rewritten(frame):
    """The first level becomes the last."""
    frame = frame.assign(x=frame.x + 7, g=frame.g.replace({"a": "z"}))
    return frame.rename(columns={"x": "x (cm)", "g": "class"})


def both_fits(model, y, formula="x + g"):
    """On the table, and on the table with every accident at once."""
    other = rescaled(rewritten(y), 1, origin=1024).sample(frac=1, random_state=0)
    if not model._traits().takes_covariates:
        return clone(model).fit(y), clone(model).fit(other)
    respelled = formula.replace("g", "`class`").replace("x", "`x (cm)`")
    pairs = (formula, y), (respelled, other)
    return [clone(model).set_params(formula=text).fit(table) for text, table in pairs]


def results(fit, new, time):
    new, found = new if fit.n_features_in_ else None, {}
    if hasattr(fit, "predict_survival_function"):
        found["survival"] = fit.predict_survival_function(new, [time])
    else:  # A hazard ratio needs a reference.
        found["ratios"] = fit.predict(new) / fit.predict(new)[0] if fit.n_features_in_ else 1
    if (type(fit).__name__, "survival_band") not in REFUSED:
        found["band"] = inference.survival_band(
            fit, new, times=time, state=getattr(fit, "states_", [None])[0]
        )
    if hasattr(fit, "checks_"):
        found |= fit.checks_.pvalue.to_dict() | {"failed": fit.checks_.failed}
    return found | {key: getattr(fit, key) for key in ("aic_", "bic_") if hasattr(fit, key)}


def assert_same(fits, y):
    news = NEW, rewritten(NEW)
    one, other = (results(fit, new, early(y)) for fit, new in zip(fits, news, strict=True))
    assert one.keys() == other.keys()
    for key in one:
        assert_allclose(1.0 * one[key], 1.0 * other[key], rtol=1e-4, atol=1e-9, err_msg=key)


# The engine changes its path at about 1,000, 1,500, 5,000, 30,000 and 40,000 rows.
SIZES = [(name, 1) for name in CLASSES]
SIZES += [(name, 5500) for name in CLASSES if not name.startswith("Lifelines")]
SIZES += [(name, 42_000) for name in ("WindowWeibull", "WindowGPDTail", "WindowMixture")]


@pytest.mark.parametrize(("name", "n_rows"), SIZES)
def test_every_estimator_gives_the_same_results(name, n_rows):
    model, y = example(name)
    y = enlarged(y, n_rows)
    assert_same(both_fits(model, y), y)


Y = enlarged(example("WindowWeibull")[1], 600)


@pytest.mark.parametrize(
    ("model", "formula"),
    [
        *((sw.WindowWeibull(), f) for f in ("x * g", "g / x", "x + I(x ** 2)", "ns(x, 3) * C(g)")),
        (sw.WindowSpline("hazard"), "x * g"),
        (sw.WindowWeibull(onset_trend="estimate"), "x + g"),
    ],
    ids=str,
)
def test_so_do_other_terms_and_options(model, formula):
    assert_same(both_fits(model, Y, formula), Y)


def test_a_level_at_fault_is_found_whichever_is_the_reference_and_however_it_is_coded():
    g = pd.Series(np.resize(list("abc"), 900))
    y = np.random.default_rng(0).weibull(np.where(g == "a", 2.2, 1.5))
    codings = [g.astype(pd.CategoricalDtype(list(order))).to_frame("g") for order in ("abc", "cba")]
    codings += [pd.get_dummies(g).drop(columns=level) + 3 for level in "ab"]
    checks = [sw.WindowWeibull().fit(X, y).checks_.loc["covariates"] for X in codings]
    assert_allclose([each.pvalue for each in checks], checks[0].pvalue, rtol=1e-5)
    for each, name in zip(checks, ["g[a]", "g[a]", "b + c", "a"], strict=True):
        assert each.failed and repr(name) in each.advice
    for X in codings[:2]:
        assert not sw.WindowWeibull(shape_features=["g[a]"]).fit(X, y).checks_.failed.any()


# The lengths differ, since a mistake that is the same in all windows can cancel.
UNEQUAL = make_windows(
    Weibull(1.4, 1.5), Exponential(1), n_windows=60, length=np.linspace(0.5, 8, 60), random_state=0
).assign(x=lambda y: np.sin(2.0 * y.window))


def display(kind):
    def tool(fit, X, y):
        return kind.from_estimator(fit, X, y).data.select_dtypes("number")

    return tool


FURTHER_TOOLS = {
    "contrast": lambda fit, X, y: inference.contrast(fit, X, y, at={"x": [0, 1]}, q=0.5),
    "mean": lambda fit, X, y: inference.average_prediction(fit, X, y),
    "renewal_test": lambda fit, X, y: (
        inference.renewal_test(y, n_resamples=9, random_state=0).pvalue
    ),
    "QuantileDisplay": display(plotting.QuantileDisplay),
    "MeanExcessDisplay": display(plotting.MeanExcessDisplay),
}
EVERY_TOOL = TOOLS | FURTHER_TOOLS


@pytest.mark.parametrize(
    ("name", "tool"),
    [("WindowWeibull", tool) for tool in EVERY_TOOL]
    + [("GapTimeCox", tool) for tool in TOOLS if ("GapTimeCox", tool) not in REFUSED],
)
def test_the_origin_of_time_changes_no_tool(name, tool):
    model, y = example(name)
    y = UNEQUAL if name == "WindowWeibull" else y
    found = []
    for table in y, rescaled(y, 1, origin=-1024):
        data = arguments(model, table)
        found.append(np.asarray(EVERY_TOOL[tool](clone(model).fit(*data), *data), float))
    assert_allclose(*found, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    "method", ["remaining", "sf", "mean_residual_life", "ppf", "restricted_mean"]
)
def test_a_series_in_another_order_than_the_rows_is_refused(method):
    X, values = NEW[["x"]], pd.Series([0.2, 0.5, 0.7])
    dist = sw.WindowWeibull().fit(Y[["x"]], Y).predict_distribution(X)
    with pytest.raises(ValueError, match="different indexes"):
        getattr(dist, method)(values[::-1])
    assert str(getattr(dist, method)(values)) == str(getattr(dist, method)(values.to_numpy()))
