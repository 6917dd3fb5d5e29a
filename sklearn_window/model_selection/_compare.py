"""Ranking estimators on the same folds."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from sklearn_window._estimator.base import WindowEstimator, finite_scores, share_per_window
from sklearn_window._helpers.doubts import collect_doubts, doubt
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window._tools.models import Data, innermost, window_codes
from sklearn_window.model_selection._split import WindowKFold, WindowSplitter


def compare_models(
    estimators: Mapping[str, Any],
    X: Rows,
    y: Table | None = None,
    *,
    cv: Any = None,
    n_jobs: int | None = None,
    scoring: Any = None,
    groups: Column | None = None,
    sample_weight: Column | None = None,
) -> pd.DataFrame:
    """Cross-validate several models on the same folds.

    Parameters
    ----------
    estimators : mapping from name to estimator, pipeline or search
        Their scores must mean the same thing. Those that cannot use covariates are fitted to the
        table alone, and a warning says so.
    X, y, sample_weight
        As for `fit`.
    cv : splitter, int or iterable, default `WindowKFold(5)`
    n_jobs : int, optional
    scoring : callable, optional
        A scorer from `sklearn_window.metrics`, instead of `score`.
    groups : array, optional
        Blocks larger than the table's windows.

    Returns
    -------
    DataFrame
        By name, best first: `score`, the mean over folds; `difference` from the best; and `se`,
        that difference's standard error, from the paired windows (or with `scoring`, folds).
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError("estimators must map at least one name to an estimator.")
    _require_one_meaning(estimators, scoring)
    data = Data.read(X, y, sample_weight)
    blocks = window_codes(data.table, None, groups)
    blind = [k for k, m in estimators.items() if not innermost(m)[0]._traits().takes_covariates]
    if blind and data.X is not None:
        doubt(f"{blind} cannot use covariates, and are fitted to the table alone.")
    splitter = WindowKFold(int(cv or 5)) if cv is None or isinstance(cv, Integral) else check_cv(cv)
    wants_groups = isinstance(splitter, WindowSplitter) or "Group" in type(splitter).__name__
    splits = splitter.split(data.table, None, blocks if wants_groups else None)
    folds = Parallel(n_jobs=n_jobs)(
        delayed(_score_fold)(estimators, blind, data, blocks, train, test, scoring)
        for train, test in splits
    )
    for name in estimators:
        doubts = [fold[2][name][0] for fold in folds if fold[2][name]]
        if doubts:
            doubt(
                f"{name!r} was doubtful in {len(doubts)} of {len(folds)} folds. "
                f"The first: {doubts[0]}"
            )
    # Each block's share of the mean score, summed over the folds that tested it.
    owners = np.concatenate([fold[0] if scoring is None else [i] for i, fold in enumerate(folds)])
    shares = pd.DataFrame(np.vstack([fold[1] for fold in folds]), columns=list(estimators))
    shares = shares.groupby(owners).sum() / len(folds)
    scores = shares.sum().sort_values(ascending=False, kind="stable")
    paired = shares.sub(shares[scores.index[0]], axis=0)
    errors = paired.std() * np.sqrt(len(paired))
    table = pd.DataFrame({"score": scores, "difference": scores - scores.iloc[0], "se": errors})
    return table.loc[scores.index]


def _require_one_meaning(estimators: Mapping[str, Any], scoring: Any) -> None:
    meanings = {}
    for name, model in estimators.items():
        inner = innermost(model)[0]
        if not isinstance(inner, WindowEstimator):
            raise ValueError(
                f"{name!r} is a {type(inner).__name__}, not an estimator of sklearn_window. For "
                "lifelines, use the wrappers in sklearn_window.baselines."
            )
        meanings[name] = inner._traits().score_meaning
    if len(set(meanings.values())) > 1 and getattr(scoring, "_uses_likelihood", scoring is None):
        found = "; ".join(f"{name!r} scores {meaning}" for name, meaning in meanings.items())
        raise ValueError(f"These scores are not comparable: {found}. Compare each kind separately.")


def _score_fold(
    estimators: Mapping[str, Any],
    blind: list[str],
    data: Data,
    blocks: Array,
    train: Array,
    test: Array,
    scoring: Any,
) -> tuple[Array, Array, dict[str, list[str]]]:
    """The blocks tested, their shares of each model's score, and each model's doubts."""
    if np.isin(blocks[test], blocks[train]).any():
        raise ValueError("cv divides a window between training and test rows. Use WindowKFold.")
    tested, block = np.unique(blocks[test], return_inverse=True)
    columns: list[Any] = []
    doubts = {}
    for name, model in estimators.items():
        own = data
        if name in blind and data.X is not None:
            own, model = Data(None, data.table, True, data.weight), innermost(model)[0]
        held_out = own.take(test)
        try:
            with collect_doubts() as doubts[name]:
                fitted = own.take(train).fit(model)
                if scoring is not None:
                    weights = {} if data.weight is None else {"sample_weight": held_out.weight}
                    columns.append([scoring(fitted, *held_out.arguments, **weights)])
                    continue
                estimator, _, sample = held_out.reaching(fitted)
                scores = finite_scores(estimator._row_scores(sample), sample, estimator._traits())
        except ValueError as error:
            error.add_note(f"This happened in a fold of {name!r}.")
            raise
        columns.append(np.bincount(block, share_per_window(scores, sample)))
    return tested, np.column_stack(columns), doubts
