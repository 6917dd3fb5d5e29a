"""Ranking estimators on the same folds."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator, PredefinedSplit, check_cv

from sklearn_window._engine.clusters import effective_count
from sklearn_window._engine.confidence import critical_value
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.protocol import fits_distribution
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window._tools.clusters import Ids, count_of
from sklearn_window._tools.models import Data, innermost, options_named, refuse_frozen, unwrap
from sklearn_window._tools.parallel import Shared, run_each
from sklearn_window._tools.routing import is_positional, searches_in, takes_weights, wants_groups
from sklearn_window._tools.warning_counts import commonest_new, gist
from sklearn_window.model_selection._folds import Candidate, Fold, FoldScores, score_folds
from sklearn_window.model_selection._split import WindowKFold, WindowSplitter

# From so many clusters on, two standard errors give a fair 95% confidence interval.
_MANY_CLUSTERS = 30


def compare_models(
    estimators: Mapping[str, Model],
    X: Rows,
    y: Table | None = None,
    *,
    cv: BaseCrossValidator | int | Iterable[tuple[Array, Array]] | None = None,
    n_jobs: int | None = None,
    scoring: Callable[..., float] | None = None,
    groups: Column | None = None,
    sample_weight: Column | None = None,
    progress: bool = False,
) -> pd.DataFrame:
    """Cross-validate several models on the same folds, and rank them.

    It passes on what the fits say of the data, and warns of folds that did not converge. Model
    checks and other warnings about estimates are left to the fit of the model that you choose.

    Parameters
    ----------
    estimators : mapping from name to estimator, pipeline or search
        Their scores must mean the same thing. Those that cannot use covariates are fitted to the
        table alone, and a warning says so. A search is run again in every fold, so its `cv` must
        be a splitter and not a list of folds.
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
        The table, if `X` is not.
    cv : splitter, int or iterable of (train, test), default `WindowKFold(5)`
        It must keep every window whole.
    n_jobs : int, optional
        The number of workers that share the folds, as in joblib.
    scoring : callable, optional
        A scorer, such as those of `sklearn_window.metrics`, instead of `score`.
    groups : array, optional
        Each row's cluster, in the place of the table's `subject`. It reaches the searches too.
    sample_weight : array, optional
        Counts if all are whole, and else survey weights. They reach every step and scorer that
        takes weights.
    progress : bool, default False
        Show a progress bar.

    Returns
    -------
    DataFrame
        By name, best first: `score`, the mean over folds; `difference` from the best; and `se`,
        that difference's standard error, from the paired clusters (or with `scoring`, folds).
        With under 30 clusters `se` is widened by Student's t, so that two standard errors are still
        needed to tell two models apart.

    See Also
    --------
    WindowKFold, LeaveTwoOut : The splitters.
    sklearn_window.inference.likelihood_ratio_test : A test for nested models.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from sklearn_window.distributions import Exponential, Weibull
    >>> from sklearn_window.model_selection import compare_models
    >>> y = sw.datasets.make_windows(Weibull(2.0), Exponential(), n_windows=200, random_state=0)
    >>> models = {"exponential": sw.WindowExponential(), "Weibull": sw.WindowWeibull()}
    >>> table = compare_models(models, y)
    >>> table.index.tolist()
    ['Weibull', 'exponential']
    >>> print(table.difference["exponential"] < -2 * table.se["exponential"])
    True
    """
    if not isinstance(estimators, Mapping) or not estimators:
        raise ValueError("estimators must map at least one name to an estimator.")
    if not (scoring is None or callable(scoring)):
        raise ValueError(
            f"scoring={scoring!r} is not a scorer. Pass one from sklearn_window.metrics, or None."
        )
    for name, model in estimators.items():
        _require_refittable(name, model)
    inner = {name: innermost(model)[0] for name, model in estimators.items()}
    _require_one_meaning(inner, scoring)
    data = Data.read(X, y, sample_weight)
    ids = Ids.read(data.table, groups)
    folds = _make_folds(cv, data.with_groups(ids.groups), ids)
    data, kept = data.with_groups(ids.groups).counted()
    blind = [name for name, each in inner.items() if not each._traits().takes_covariates]
    if blind and data.X is not None:
        warn(f"{blind} cannot use covariates, and are fitted to the table alone.")
    weighted = scoring is not None and data.weight is not None and takes_weights(scoring)
    candidates = [Candidate.fit(name, model, data) for name, model in estimators.items()]
    # A search may have chosen other options than those of its estimator.
    _require_one_meaning({each.name: unwrap(each.fitted)[0] for each in candidates}, scoring)
    ids = ids.take(kept)
    work = Shared(partial(score_folds, candidates, ids, scoring, weighted))
    scored = run_each(work, folds, n_jobs, progress, "fold")
    _relay_warnings(candidates, scored)
    scores = np.mean([fold.shares.sum(axis=0) for fold in scored], axis=0)
    order = np.argsort(-scores, kind="stable")
    errors = _standard_errors(scored, order[0], ids, data, by_fold=scoring is not None)
    table = {"score": scores, "difference": scores - scores[order[0]], "se": errors}
    return pd.DataFrame(table, list(estimators)).iloc[order]


def _require_refittable(name: str, model: Model) -> None:
    inner = innermost(model)[0]
    if not isinstance(inner, WindowEstimator):
        raise ValueError(
            f"{name!r} is a {type(inner).__name__}, not an estimator of sklearn_window. For "
            "lifelines, use the wrappers in sklearn_window.baselines."
        )
    refuse_frozen(model)
    for search in searches_in(model):
        if isinstance(search.cv, Iterable | PredefinedSplit):
            raise ValueError(
                f"The search in {name!r} has a fixed list of folds, which are positions in the "
                "whole table, but it is run again on the training rows of each fold. Give it a "
                "splitter, as in cv=WindowKFold()."
            )


def _require_one_meaning(estimators: Mapping[str, Model], scoring: object) -> None:
    meanings = {name: each._traits().score_meaning for name, each in estimators.items()}
    if len(set(meanings.values())) == 1 or not getattr(
        scoring, "_uses_likelihood", scoring is None
    ):
        return
    found = "; ".join(f"{name!r} scores {meaning}" for name, meaning in meanings.items())
    remedy = "Compare each kind separately"
    if len({fits_distribution(each) for each in estimators.values()}) > 1:
        remedy += "; lifelines' rival to GapTimeCox is baselines.LifelinesTimeVaryingCox"
    elif len({each._traits().period for each in estimators.values()}) > 1:
        remedy += ", or give all the same resolution"
    elif len({"any" in options_named(each, "onset_trend") for each in estimators.values()}) > 1:
        remedy += (
            ". With onset_trend='any' the score leaves out the ages, and the running rows of "
            "unknown age, so give that value to all models or to none. To decide whether it is "
            "needed, read a stationary fit's checks_"
        )
    raise ValueError(f"These scores are not comparable: {found}. {remedy}.")


def _relay_warnings(candidates: list[Candidate], scored: list[FoldScores]) -> None:
    """One warning for each matter, however many models and folds it concerns."""
    matters: dict[str, dict[str, str]] = defaultdict(dict)
    for j, each in enumerate(candidates):
        for message in each.warned:
            matters[gist(message)].setdefault(repr(each.name), message)
        count, message = commonest_new((fold.warned[j] for fold in scored), each.warned)
        if count:
            matters[gist(message)][f"{each.name!r} in {count} of {len(scored)} folds"] = message
    for messages in matters.values():
        warn(f"For {', '.join(messages)}: {next(iter(messages.values()))}")


def _make_folds(cv: BaseCrossValidator | int | None, data: Data, ids: Ids) -> list[Fold]:
    """As positions among the rows of positive weight."""
    given = cv is not None and not isinstance(cv, Integral)
    splitter = check_cv(cv) if given else WindowKFold(5 if cv is None else cv)
    counted, kept = data.counted()
    ids = ids.take(kept)
    if isinstance(splitter, WindowSplitter):
        masks = splitter._test_masks(splitter._clusters(counted.table, None, ids.groups))
        return [Fold(np.flatnonzero(test), None) for test in masks]
    by_cluster = wants_groups(splitter)
    if is_positional(splitter):
        place = np.full(len(data), -1)
        place[kept] = np.arange(len(kept))
        splits = ([place[s][place[s] >= 0] for s in sides] for sides in splitter.split(data.table))
    else:
        codes = ids.for_folds(getattr(splitter, "n_splits", 0)) if by_cluster else None
        splits = splitter.split(counted.table, None, codes)
    clusters = ids.clusters()[0]
    whole = clusters if ids.groups is not None or ids.blocks is not None else ids.window
    folds, mixes_subjects = [], False
    for train, test in splits:
        if _shared(whole, train, test):
            what = "window" if ids.groups is None else "window or group"
            raise ValueError(
                f"cv divides a {what} between training and test rows. Use WindowKFold."
            )
        mixes_subjects = mixes_subjects or (not by_cluster and _shared(clusters, train, test))
        if len(test):
            folds.append(Fold(test, None if len(train) + len(test) == len(kept) else train))
    if not folds:
        raise ValueError("cv gives no fold. A generator of splits can be used once; pass a list.")
    if mixes_subjects:
        warn(
            "cv puts a subject's windows on both sides, so the scores are for new windows of "
            "subjects already seen. To score new subjects, use WindowKFold."
        )
    return folds


def _shared(codes: Array, train: Array, test: Array) -> bool:
    return bool(np.isin(codes[test], codes[train]).any())


def _standard_errors(
    scored: list[FoldScores], best: int, ids: Ids, data: Data, by_fold: bool
) -> Array:
    """The standard error of each model's difference from the best."""
    clusters, word = ids.clusters()
    count, n_folds = count_of(clusters), len(scored)
    tested = np.concatenate([fold.clusters for fold in scored])
    part = np.bincount(tested, np.concatenate([fold.parts for fold in scored]), count) / n_folds
    paired = np.vstack([fold.shares - fold.shares[:, [best]] for fold in scored])
    copies = data.counts if word == "window" and count == len(data) else np.ones(count)
    seen = np.bincount(tested, minlength=count) > 0
    if copies[seen].sum() < 2 or (by_fold and n_folds < 2):
        return np.full(paired.shape[1], np.nan)
    if by_fold:  # Folds that test the same clusters again add nothing.
        variance = paired.var(axis=0, ddof=1) * len(tested) / seen.sum() / n_folds
    else:
        shares = np.array([np.bincount(tested, column, count) for column in paired.T]) / n_folds
        residuals = shares - shares.sum(axis=1, keepdims=True) * part
        variance = residuals**2 @ (1 / (copies * np.maximum(1 - part / copies, 0.05)))
    dof = np.clip(effective_count(part / copies, copies), 2, _MANY_CLUSTERS) - 1
    widening = critical_value(0.95, dof) / critical_value(0.95, _MANY_CLUSTERS - 1)
    return np.asarray(np.sqrt(variance) * widening)
