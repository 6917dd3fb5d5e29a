"""Sparse covariates, such as a category's columns, against the same columns held densely."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import sklearn_window as sw
from sklearn_window._engine import design
from sklearn_window._engine.clusters import in_batches
from sklearn_window._engine.design import SparseMatrix, gram, standardize
from sklearn_window.datasets import make_windows
from sklearn_window.distributions import Exponential, Weibull


def columns(order):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.eye(41)[np.arange(400) % 41, 1:], 1e6 + rng.normal(size=400)])
    return np.asarray(X, order=order), rng.uniform(1, 2, 400), list(map(str, range(42)))


@pytest.mark.parametrize("order", "CF")
def test_a_sparse_design_is_the_standardised_matrix(order):
    X, weight, names = columns(order)
    found, center = standardize(X, weight, names), np.average(X, axis=0, weights=weight)
    Z = (X - center) / np.sqrt(np.average((X - center) ** 2, axis=0, weights=weight))
    sparse = found.matrix
    assert isinstance(sparse, SparseMatrix)
    pairs = [
        (found.Z, Z),
        (found.correlation, np.cov(Z.T, aweights=weight, ddof=0)),
        (sparse @ Z[:3].T, Z @ Z[:3].T),
        (weight[:9] @ sparse[:9], weight[:9] @ Z[:9]),
        ((sparse - Z[0])[:, [3, 40]], (Z - Z[0])[:, [3, 40]]),
        (sparse[5:9, 40], Z[5:9, 40]),
        (gram(sparse, weight**2, Z[:, :2]), Z.T * weight**2 @ Z[:, :2]),
        (gram(sparse, weight**2, sparse), Z.T * weight**2 @ Z),
    ]
    for ours, plain in pairs:
        assert_allclose(ours, plain, atol=1e-6)


@pytest.mark.parametrize(
    ("extra", "message"), [(0.0, "constant"), (0.1, "constant"), (None, "aliased")]
)
def test_a_sparse_design_refuses_what_a_dense_one_does(extra, message):
    X, weight, names = columns("F")
    X = np.column_stack([X, X[:, 1] + X[:, 2] if extra is None else np.full(400, extra)])
    with pytest.raises(sw.NoEstimateError, match=message):
        standardize(X, weight, names)
    assert standardize(X, weight, names, penalized=True).Z[:, -1].any() == (extra is None)


@pytest.mark.parametrize(
    "model",
    [
        sw.WindowWeibull(shape_features=["x"], alpha=0.01),
        sw.WindowMixedEffects(),
        sw.WindowAlternating(),
        sw.WindowGPDTail(0.5, covariates="scale"),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::sklearn_window.DoubtfulFitWarning")
def test_a_fit_is_the_same_with_sparse_and_dense_columns(model, monkeypatch):
    both = isinstance(model, sw.WindowAlternating)
    y = make_windows(Weibull(1.4), Exponential(1), n_windows=200, both_states=both, random_state=0)
    X = pd.DataFrame({"site": pd.Categorical(y.index % 33), "x": np.cos(y.index)})
    sparse = model.fit(X, y).summary()
    monkeypatch.setattr(design, "_WIDE", np.inf)
    assert_allclose(sparse, model.fit(X, y).summary(), rtol=1e-5, atol=1e-7)


@given(st.lists(st.integers(0, 9), max_size=60), st.integers(1, 40))
def test_batches_hold_each_row_once_with_its_group(group, length):
    group, rows = np.array(group, int), np.arange(len(group))
    seen = np.zeros(len(rows))
    for groups, own, weight in in_batches(rows, rows + 1.0, group, 10, length):
        assert np.all(group[own] == groups[:, None])
        np.add.at(seen, own, weight)
    assert_allclose(seen, rows + 1)
