"""Boosting a family's linear predictor, from the linear model onward."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sklearn_window._engine.boosting.covariates import TreeBins, TreeCategory, learn_bins
from sklearn_window._engine.boosting.linear import Problem, Start, fit_linear
from sklearn_window._engine.boosting.result import BoostedFit, import_lightgbm
from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.newton import newton_step
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._derivatives import hessian_places
from sklearn_window.exceptions import NoEstimateError


class Options(NamedTuple):
    trees: dict[str, Any]  # LightGBM's parameters.
    rounds: Iterable[int]
    patience: int
    tolerance: float
    signs: Array  # Of each column's monotonic constraint.
    categories: list[TreeCategory]
    most_bins: Array  # Of each column. It is 1 for a column that the trees do not read.


class History(NamedTuple):
    n_iter: int
    best: int  # The rounds that are kept.
    fitted: Array  # The mean log-likelihoods of the training rows,
    checked: Array  # and of those held out.


def held_out(clusters: Array, fraction: float, rng: np.random.Generator) -> Array:
    """Which rows are kept for validation: whole clusters, and at least one."""
    order = rng.permutation(np.flatnonzero(np.bincount(clusters)))
    return np.isin(clusters, order[: min(max(round(fraction * len(order)), 1), len(order) - 1)])


def _update_core(core: Array, total: Array, objective: Objective) -> Array:
    """A damped Newton step in the intercept, the shapes and the sampling model's parameters."""
    size = len(core)
    penalty = objective.penalty[:size, :size]
    gradient, hessian = total[1 : 1 + size] - penalty @ core, total[hessian_places(size)] - penalty
    step = newton_step(gradient, hessian)[0]
    step *= 0.5 / max(1.0, 5 * np.abs(step).max())
    return np.clip(core + step, objective.lower[:size], objective.upper[:size])


def _is_clear(gain: Array, clusters: Array) -> bool:
    """Whether the held-out gain over the linear model exceeds 1.5 standard errors."""
    totals = np.bincount(np.unique(clusters, return_inverse=True)[1], gain)
    return len(totals) < 2 or bool(totals.sum() > 1.5 * np.sqrt(len(totals) * totals.var(ddof=1)))


def _can_split(data: Any) -> bool:
    """LightGBM fails on a table in which no column has two bins."""
    return any(data.feature_num_bin(j) > 1 for j in range(data.num_feature()))


def fit_boosted(
    problem: Problem, validation: Array, clusters: Array, options: Options, rng: np.random.Generator
) -> tuple[BoostedFit, History]:
    """The rows of `validation` only judge the trees. If none is kept, the start gets all rows.

    The problem's covariates are those of `with_codes`.
    """

    def linear(rows: Sample, clusters: Array) -> Start:
        own = replace(problem, sample=rows)
        return fit_linear(own, clusters, options.signs, options.categories, rng)

    rows, kept = problem.sample.take(~validation), problem.sample.take(validation)
    try:
        start = linear(rows, clusters[~validation])
    except NoEstimateError:
        if not len(kept):
            raise
        history = History(0, 0, np.empty(0), np.empty(0))  # No rows can be spared.
    else:
        core, trees, bins, history = _grow(start, rows, kept, clusters[validation], options)
    if len(kept) and not history.best:
        start = linear(problem.sample, clusters)
        core, trees, bins = start.core, "", None
    start.diagnose()
    if start.is_at_limit(core) and not start.is_at_limit(start.core):
        warn(
            "The trees have driven a shape to its limit, as when they give every duration "
            "exactly. Check whether a covariate was derived from the durations, and else lower "
            "max_iter."
        )
    family, shapes = start.objective.family, start.objective.layout.shapes
    own = core[shapes.stop :] / [each.unit for each in problem.model.sampling.parameters]
    parts = start.linear, trees, options.categories, bins, epoch_of(problem.model.sampling)
    return BoostedFit(family, float(core[0]), core[shapes], own, *parts), history


def _grow(
    start: Start, rows: Sample, kept: Sample, clusters: Array, options: Options
) -> tuple[Array, str, TreeBins | None, History]:
    """The core and the trees of the best round. `kept` is held out, and has these `clusters`."""
    lightgbm, core, objective = import_lightgbm(), start.core, start.objective
    train, test = start.loss(rows), start.loss(kept) if len(kept) else None
    X, codes = np.asarray(rows.X), [each.columns[0] for each in options.categories]
    bins = learn_bins(X, start.linear.center[: X.shape[1]], options.most_bins)
    data = lightgbm.Dataset(bins(X), categorical_feature=codes, params=options.trees)
    kept_bins = bins(np.asarray(kept.X))
    booster = lightgbm.Booster(options.trees, data) if _can_split(data.construct()) else None
    weight = (rows.weight / rows.weight.mean())[:, None]
    scores = np.zeros((len(kept), options.trees["num_class"]))
    cores, n_trees, fitted, checked = [core], [0], [], []  # Before each round.

    def derivatives(current: Array, _: object) -> tuple[Array, Array]:
        slopes, curvatures, total = train.derivatives(cores[-1], current.reshape(len(rows), -1))
        fitted.append(total[0] / rows.weight.sum())
        cores.append(
            _update_core(cores[-1], total, objective) if np.isfinite(total).all() else cores[-1]
        )
        if not np.isfinite(slopes.sum() + curvatures.sum()):
            slopes, curvatures = (np.where(np.isfinite(v), v, 0.0) for v in (slopes, curvatures))
        # A row's own curvature is noisy and can be negative, so it is averaged with the mean.
        mean = np.maximum(np.maximum(curvatures, 0.0, out=curvatures).mean(axis=0), 1e-12)
        slopes *= weight / -mean
        curvatures += mean
        curvatures *= weight / (2 * mean)
        return slopes.reshape(current.shape), curvatures.reshape(current.shape)

    number, best, gain = 0, 0, np.zeros(len(kept))
    with np.errstate(all="ignore"):
        if test is not None:
            first = test.values(core, scores)
            checked.append(np.average(first, weights=kept.weight))
        for number in options.rounds:
            if booster is None:
                break
            booster.update(fobj=derivatives)
            n_trees.append(booster.current_iteration())
            if test is None:
                best = number + 1
                continue
            if n_trees[-1] > n_trees[-2]:  # A round may draw only covariates that cannot be split.
                added = booster.predict(kept_bins, n_trees[-2], 1, raw_score=True)
                scores += added.reshape(scores.shape)
            values = test.values(cores[-1], scores)
            checked.append(np.average(values, weights=kept.weight))
            if checked[-1] > checked[best] + options.tolerance:
                best, gain = number + 1, kept.weight * (values - first)
            elif number + 1 - best >= options.patience:
                break
        else:
            if test is not None and best > len(checked) - 1 - options.patience // 3 > 0:
                warn(
                    f"The held-out score was still rising after max_iter={len(checked) - 1} "
                    "rounds, so the trees underfit. Raise max_iter or learning_rate."
                )
    if test is not None and not _is_clear(gain, clusters):
        best = 0
    trees = booster.model_to_string(n_trees[best]) if booster and n_trees[best] else ""
    return cores[best], trees, bins, History(number + 1, best, np.array(fitted), np.array(checked))
