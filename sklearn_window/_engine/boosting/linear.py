"""The linear model from which boosting starts.

Trees cannot undo a start that is wild in a few rows, or one that has memorised the durations. So
a slope stops short of outlying values unless they bear it out, and slopes are shrunk when the
covariates are many.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.boosting.covariates import TreeCategory
from sklearn_window._engine.boosting.loss import Loss
from sklearn_window._engine.boosting.result import LinearPart, with_indicators
from sklearn_window._engine.families.model import FamilyModel
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

_MOST_ROWS = 100_000
_ENOUGH = 10  # Endings, and clusters, for each slope. With fewer, the ridge is cross-validated.
_RIDGES = 4.0 ** np.arange(3, -5, -1)
_FOLDS = 5
_MOST_CODES = 100  # Codes may be ids, so only the largest levels of so many get a slope.


@dataclass(frozen=True)
class Problem:
    model: FamilyModel
    sample: Sample


class Start(NamedTuple):
    linear: LinearPart
    objective: Objective
    found: Maximum

    @property
    def core(self) -> Array:
        return self.found.point[: self.objective.layout.slopes.start]

    def loss(self, rows: Sample) -> Loss:
        offset = self.linear(np.asarray(rows.X))
        return Loss(self.objective.family, self.objective.model.sampling, rows, offset)

    def is_at_limit(self, core: Array) -> bool:
        point = np.append(core, self.found.point[len(core) :])
        return bool(self.objective.at_limit(point).any())

    def diagnose(self) -> None:
        """Raise or warn, as the family would, unless this is an ordinary maximum."""
        if self.found.status != "converged" or self.is_at_limit(self.core):
            self.objective.model.diagnose(self.objective, self.found)


def fit_linear(
    problem: Problem,
    clusters: Array,
    signs: Array,
    categories: list[TreeCategory],
    rng: np.random.Generator,
) -> Start:
    """Slopes keep to `signs`, where those are not zero. Levels are contrasted with the largest."""
    rows, X = problem.sample, np.asarray(problem.sample.X)
    low, high = np.nan_to_num(np.fmin.reduce(X)), np.nan_to_num(np.fmax.reduce(X))
    if len(rows) > _MOST_ROWS:
        chosen = rng.choice(len(rows), _MOST_ROWS, replace=False)
        rows, clusters = rows.take(chosen), clusters[chosen]
    pairs, names = [], list(problem.model.effects.names)
    for each in categories:
        high[each.columns] = low[each.columns]
        codes = range(1, len(each.levels))[: _MOST_CODES if each.is_coded else None]
        pairs += [(each.columns[0], code) for code in codes]
        names += [each.name] * len(codes)
    indicators, added = np.array(pairs, int).reshape(-1, 2), (0, len(pairs))
    X, signs = with_indicators(np.asarray(rows.X), indicators), np.pad(signs, added)
    low, high = np.pad(low, added), np.pad(high, added, constant_values=1)
    problem = Problem(problem.model.with_effects(names=names), replace(rows, X=X))
    inner = np.clip(np.transpose([_fences(column) for column in X.T]), low, high)
    # The least ridge is a standard normal prior on each standardised slope, so aliased columns
    # pass.
    alpha = problem.model.effects.alpha or 1 / rows.weight.sum()
    ranks = np.unique(clusters, return_inverse=True)[1]
    size = min(rows.ended.sum(), ranks.max() + 1)
    if not problem.model.effects.alpha and size < _ENOUGH * np.sum(low < high):
        folds = (ranks if ranks.any() else np.arange(len(rows))) % _FOLDS
        alpha = _choose_ridge(problem, folds, inner, signs, alpha)
    if alpha < np.inf:
        inner = np.where(_slope_goes_on(problem, inner, low, high, alpha), [low, high], inner)
    start = _fit(problem, inner, signs, alpha)
    return start._replace(linear=replace(start.linear, indicators=indicators))


def _fences(column: Array) -> tuple[float, float]:
    """Three interquartile ranges beyond the quartiles. Ties at the median do not narrow them."""
    values = np.sort(column[~np.isnan(column)])
    if not len(values) or values[0] == values[-1]:
        return -np.inf, np.inf
    median = values[len(values) // 2]
    others = values[values != median]
    first, third = min(others[len(others) // 4], median), max(others[~(len(others) // 4)], median)
    reach = third - first  # A tail that ends just beyond its fence needs none.
    return (
        first - 3 * reach if values[0] < first - 4 * reach else -np.inf,
        third + 3 * reach if values[-1] > third + 4 * reach else np.inf,
    )


def _level(X: Array, weight: Array, limits: Array) -> LinearPart:
    """A linear part with no slopes yet, centred on these rows."""
    inside, known = np.nan_to_num(np.clip(X, *limits), copy=False), weight @ ~np.isnan(X)
    center = np.clip(weight @ inside / np.maximum(known, 1e-300), *limits)
    return LinearPart(center, np.zeros(len(center)), *limits)


def _search(problem: Problem, Z: Array, alpha: float) -> tuple[Array, Objective, Maximum]:
    """The slope of each column of `Z`, the objective that was solved, and its maximum."""
    used, coef = np.flatnonzero(Z.any(axis=0)), np.zeros(Z.shape[1])
    names = [problem.model.effects.names[j] for j in used.tolist()]
    model = problem.model.with_effects(names=names, alpha=alpha if len(used) else 0.0)
    own, found = model.solve(replace(problem.sample, X=Z[:, used] if len(used) else None))
    coef[used] = found.point[own.layout.slopes] / own.design.spread
    return coef, own, found


def _fit(problem: Problem, limits: Array, signs: Array, alpha: float) -> Start:
    X = np.asarray(problem.sample.X)
    linear = _level(X, problem.sample.weight, limits)
    Z = linear.design(X)
    Z *= alpha < np.inf
    while True:
        coef, own, found = _search(problem, Z, alpha)
        if not (wrong := coef * signs < 0).any():
            return Start(replace(linear, coef=coef), own, found)
        Z[:, wrong] = 0.0


def _slope_goes_on(problem: Problem, inner: Array, low: Array, high: Array, alpha: float) -> Array:
    """For which columns the slope beyond the fences is nearer to that within them than to zero."""
    X, weight = np.asarray(problem.sample.X), problem.sample.weight
    goes_on = np.zeros(len(low), bool)
    far = np.flatnonzero((low < high) & ((inner[0] > X) | (inner[1] < X)).any(axis=0))
    if len(far):
        excess = np.nan_to_num(X[:, far] - np.clip(X[:, far], *inner[:, far]))
        Z = np.hstack([_level(X, weight, inner).design(X), excess])
        names = problem.model.effects.names
        model = problem.model.with_effects(names=[*names, *(names[j] for j in far.tolist())])
        coef = _search(replace(problem, model=model), Z, alpha)[0]
        goes_on[far] = np.abs(coef[len(low) :] - coef[far]) < np.abs(coef[len(low) :])
    return goes_on


def _choose_ridge(
    problem: Problem, folds: Array, limits: Array, signs: Array, least: float
) -> float:
    """From no slopes at all, weaken the ridge for as long as other folds are predicted better."""
    rows, best, chosen = problem.sample, -np.inf, np.inf
    for alpha in [np.inf, *_RIDGES[least < _RIDGES], least]:
        total = 0.0
        for fold in np.unique(folds):
            test, own = rows.take(folds == fold), replace(problem, sample=rows.take(folds != fold))
            try:
                start = _fit(own, limits, signs, alpha)
            except NoEstimateError:  # So few rows can support no slope.
                return chosen
            with np.errstate(all="ignore"):
                total += test.weight @ start.loss(test).values(start.core, np.zeros((len(test), 1)))
        if not total > best:
            break
        best, chosen = total, alpha
    return chosen
