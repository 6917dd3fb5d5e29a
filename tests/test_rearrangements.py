"""The same records, written down in another way, give the same fit and equally useful folds."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import BaseCrossValidator

import sklearn_window as sw
from sklearn_window.model_selection import compare_models
from tests.estimators import CLASSES, arguments, example, fitted

pytestmark = pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")

UNIT = 60
TIMES = ["duration", "age", "start", "stop", "window_start", "window_stop"]
TIME_OPTIONS = {"threshold", "length"}


def shuffled(y):
    return y.sample(frac=1, random_state=0)


def renamed(y):
    return y.assign(window=(-y.window).map("w{}".format), subject=1000 - 7 * y.subject)


def restarting(y):
    return y.assign(window=y.window % 4)


def pieces(y):
    """Each interval that began in view is cut in two, as by a yearly update of the records."""
    whole = y[y.censoring.isin(["nc", "rc"]) & (y.duration > 0)]
    part = whole.duration / 3
    first = whole.assign(duration=part, censoring="rc", stop=whole.start + part, age=0.0)
    first = first.assign(cause=None) if "cause" in y else first
    second = whole.assign(duration=whole.duration - part, start=first.stop, age=part)
    return pd.concat([y.drop(whole.index), first, second]).sort_index(kind="stable")


def minutes(y):
    return y.assign(**{name: UNIT * y[name] for name in TIMES if name in y})


CHANGES = [shuffled, renamed, restarting, pieces, minutes]


def outcome(fit, y, unit=1):
    """Predictions and standard errors, in the original unit."""
    X = pd.DataFrame({"x": [-0.5, 1.0]}) if fit.n_features_in_ else None
    times = unit * y.duration.quantile([0.3, 0.6]).to_numpy()
    has_curves = hasattr(fit, "predict_survival_function")
    found = np.ravel(fit.predict_survival_function(X, times) if has_curves else fit.predict(X))
    errors = getattr(fit, "standard_errors_", pd.Series(dtype=float))
    return found, errors[errors.index.astype(str).str.endswith("x")]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
@pytest.mark.parametrize("name", CLASSES)
def test_the_fit_is_the_same(name, change):
    (model, y), unit = example(name), UNIT if change is minutes else 1
    counts = hasattr(fitted(name), "distribution_") and (y.duration % 1 == 0).all()
    if (change is minutes and counts) or (change is pieces and (counts or "start" not in y)):
        pytest.skip("counts have no unit, and intercepted intervals have no pieces")
    options = model.get_params(deep=False)
    scaled = {key: unit * options[key] for key in TIME_OPTIONS & options.keys() if options[key]}
    other = clone(model).set_params(**scaled).fit(*arguments(model, change(y)))
    (curves, errors), expected = outcome(other, y, unit), outcome(fitted(name), y)
    assert_allclose(curves, expected[0], rtol=1e-4)
    # The jackknife's one Newton step depends a little on how an interval is divided.
    assert_allclose(errors, expected[1], rtol=0.02 if change is pieces else 1e-4)


SPLITTERS = [
    found
    for name in sw.model_selection.__all__
    if isinstance(found := getattr(sw.model_selection, name), type)
    and issubclass(found, BaseCrossValidator)
]


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
@pytest.mark.parametrize("splitter", SPLITTERS)
def test_the_default_folds_are_the_same(splitter, change):
    def held_out(table):
        return {frozenset(table.index[test]) for _, test in splitter().split(table)}

    y = example("WindowWeibull")[1]
    assert held_out(change(y)) == held_out(y)


@pytest.mark.parametrize("change", CHANGES, ids=lambda change: change.__name__)
def test_the_ranking_and_the_bootstrap_are_the_same(change):
    models, y = {"a": sw.WindowWeibull(), "b": sw.WindowGamma()}, example("WindowWeibull")[1]
    found, expected = (compare_models(models, table) for table in (change(y), y))
    assert_allclose(found.difference, expected.difference, rtol=1e-4)
    # The divisor of a score counts rows as well as windows.
    assert_allclose(found.se, expected.se, rtol=0.02 if change is pieces else 1e-4)
    found, expected = (
        sw.inference.bootstrap(models["a"], table, n_resamples=150, random_state=0).summary().se
        for table in (change(y), y)
    )
    assert found["shape"] == pytest.approx(
        expected["shape"], rel=0.25 if change is shuffled else 1e-4
    )
