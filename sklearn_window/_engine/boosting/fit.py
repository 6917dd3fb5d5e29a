"""Boosting a family's linear predictor, from the linear model onward."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sklearn_window._engine.boosting.loss import Loss
from sklearn_window._engine.boosting.result import BoostedFit, LinearPart, import_lightgbm
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.newton import _step as newton_step
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._derivatives import hessian_places

_LINEAR_ROWS = 100_000  # The linear start is fitted to at most this many.


class Options(NamedTuple):
    trees: dict[str, Any]  # LightGBM's parameters.
    rounds: Iterable[int]
    patience: int
    tolerance: float
    signs: Array  # Of each column's monotonic constraint.
    codes: list[int]  # The columns that hold the codes of a category.


def fit_linear(
    problem: Problem, options: Options, rng: np.random.Generator
) -> tuple[LinearPart, Array, Objective]:
    """The linear part, the core of its maximum, and its objective. Slopes keep to their signs."""
    rows, X = problem.sample, problem.sample.X
    assert X is not None
    low, high = np.nan_to_num(np.fmin.reduce(X)), np.nan_to_num(np.fmax.reduce(X))
    if len(rows) > _LINEAR_ROWS:
        rows = rows.take(np.sort(rng.choice(len(rows), _LINEAR_ROWS, replace=False)))
    X = np.asarray(rows.X)
    center = rows.weight @ np.nan_to_num(X) / np.maximum(rows.weight @ ~np.isnan(X), 1e-300)
    linear = LinearPart(center, np.zeros(len(center)), low, high)
    Z = linear.design(X)
    Z[:, options.codes] = 0.0
    # A standard normal prior on each standardised slope lets aliased columns pass.
    effects = problem.strategy.effects
    problem.strategy.effects = effects._replace(alpha=effects.alpha or 1 / rows.weight.sum())
    while True:
        own = replace(problem, sample=replace(rows, X=Z))
        found = own.search()
        if not np.isfinite(found.value) or found.status == "unbounded":
            own.diagnose(found)
        objective = own.objective
        coef = found.point[objective.slopes] / objective.design.spread * Z.any(axis=0)
        if not (wrong := coef * options.signs < 0).any():
            break
        Z[:, wrong] = 0.0
    return replace(linear, coef=coef), found.point[: objective.slopes.start], objective


def held_out(clusters: Array, fraction: float, rng: np.random.Generator) -> Array:
    """Which rows are kept for validation: whole clusters, and at least one."""
    order = rng.permutation(np.unique(clusters))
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
) -> tuple[BoostedFit, int, Array, Array]:
    """The fit, its number of rounds, and the mean training and validation log-likelihoods."""
    lightgbm, sample = import_lightgbm(), problem.sample
    linear, core, objective = fit_linear(problem, options, rng)
    family, sampling, offset = objective.family, problem.sampling, linear(np.asarray(sample.X))
    rows, kept = sample.take(~validation), sample.take(validation)
    train = Loss(family, sampling, rows, offset[~validation])
    test = Loss(family, sampling, kept, offset[validation]) if len(kept) else None
    data = lightgbm.Dataset(rows.X, categorical_feature=options.codes, params=options.trees)
    booster = lightgbm.Booster(options.trees, data) if _can_split(data.construct()) else None
    weight = (rows.weight / rows.weight.mean())[:, None]
    scores, cores, fitted, checked = (
        np.zeros((len(kept), options.trees["num_class"])),
        [core],
        [],
        [],
    )

    def derivatives(current: Array, _: object) -> tuple[Array, Array]:
        slopes, curvatures, total = train.derivatives(cores[-1], current.reshape(len(rows), -1))
        fitted.append(total[0] / rows.weight.sum())
        cores.append(
            _update_core(cores[-1], total, objective) if np.isfinite(total).all() else cores[-1]
        )
        # A row's own curvature is noisy and can be negative, so it is averaged with the mean.
        curvatures = np.maximum(np.nan_to_num(curvatures), 0.0)
        curvatures = (curvatures + curvatures.mean(axis=0)) / 2
        unit = np.maximum(curvatures.mean(axis=0), 1e-12)
        pair = -np.nan_to_num(slopes) * weight / unit, curvatures * weight / unit
        return pair[0].reshape(current.shape), pair[1].reshape(current.shape)

    best, gain = 0, np.zeros(len(kept))
    with np.errstate(all="ignore"):
        if test is not None:
            first = test.values(core, scores)
            checked.append(np.average(first, weights=kept.weight))
        for number in options.rounds:
            if booster is None:
                break
            booster.update(fobj=derivatives)
            if booster.current_iteration() <= number:  # No split was possible.
                break
            if test is None:
                best = number + 1
                continue
            scores += booster.predict(kept.X, number, 1, raw_score=True).reshape(scores.shape)
            values = test.values(cores[-1], scores)
            checked.append(np.average(values, weights=kept.weight))
            if checked[-1] > checked[best] + options.tolerance:
                best, gain = number + 1, kept.weight * (values - first)
            elif number + 1 - best >= options.patience:
                break
        else:
            if test is not None and best > len(checked) - 1 - options.patience // 2 > 0:
                warn(
                    f"The held-out score was still rising after max_iter={len(checked) - 1} "
                    "rounds, so the trees underfit. Raise max_iter or learning_rate."
                )
    if test is not None and not _is_clear(gain, clusters[validation]):
        best = 0
    core, shapes = cores[best], objective.layout.shapes
    own = core[shapes.stop :] / [each.unit for each in sampling.parameters]
    trees = booster.model_to_string(best) if booster and best else ""
    fit = BoostedFit(family, float(core[0]), core[shapes], own, linear, trees)
    return fit, best, np.array(fitted), np.array(checked)
