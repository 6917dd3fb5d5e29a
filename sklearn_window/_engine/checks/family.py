"""All checks of a parametric fit, and those that need no fitted distribution."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_window._engine.checks.endings import (
    Contrasts,
    Residuals,
    check_ages,
    check_covariates,
    check_distribution,
    known_ages,
)
from sklearn_window._engine.checks.hazards import Exposures, age_exposures, row_exposures
from sklearn_window._engine.checks.moments import Finding, MomentTest
from sklearn_window._engine.checks.onsets import Means, check_onsets, onset_design
from sklearn_window._engine.checks.residuals import HazardBins
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.design import Matrix
from sklearn_window._engine.families.curves import Curves, FamilyCurves, frame_area
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.layout import Layout, Linked
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

_GOLDEN = (np.sqrt(5) - 1) / 2
# A large table is screened by a part of it. Each size is a number of endings: the first shows most
# discrepancies that are large enough to matter, and the last tells their size closely.
_SCREENED, _MOST_SCREENED, _MOST_CONFIRMED = 2_400, 15_000, 200_000
_MOST_CELLS = 10_000_000  # Of the covariates, which bounds the memory.

Findings = dict[str, Finding]
# From some rows, or None for all, and the names of the checks that are not needed, to the others.
Checker = Callable[[Array | None, set[str]], Findings]


def screened(sample: Sample, check: Checker) -> Findings:
    """Check some rows, and then more for whatever is left in doubt."""
    n_ended, found = max(int(np.count_nonzero(sample.ended)), 1), {}
    first = min(_SCREENED + (n_ended - _SCREENED) / 16, _MOST_SCREENED) / n_ended
    second = min(max(4 * first, 0.2), _MOST_CONFIRMED / n_ended)
    if sample.X is not None:
        second = min(second, _MOST_CELLS / max(sample.X.size, 1))
    settled: set[str] = set()
    if first < 0.7 * min(second, 1.0):
        found = check(_subsample(sample, first), settled)
        settled = {name for name, each in found.items() if each.pvalue > 0.02}
        # After one gross failure, the doubts about the others change nothing.
        if settled == set(found) or any(f.size > 3 and f.pvalue < 1e-6 for f in found.values()):
            return found
    return found | check(_subsample(sample, second) if second < 0.7 else None, settled)


def _subsample(sample: Sample, fraction: float) -> Array:
    """Whole windows if there are many, and else rows."""

    def spread(count: int) -> Array:
        """Places that cover the range evenly, and keep step with no pattern in the rows."""
        steps = np.arange(int(fraction * count))
        jitter = steps * _GOLDEN
        edges = (np.arange(len(steps) + 1) / fraction).astype(np.intp)
        return edges[:-1] + ((jitter - np.floor(jitter)) * np.diff(edges)).astype(np.intp)

    if sample.window is None or fraction * (count := sample.window.max() + 1) < 100:
        return spread(len(sample))
    chosen = np.zeros(count, bool)
    chosen[spread(count)] = True
    return np.flatnonzero(chosen.take(sample.window))


def check_family(problem: Problem, fit: FamilyFit, sample: Sample, *, onsets: bool) -> Findings:
    """`sample` holds the problem's rows with their windows. `onsets` asks for that check too."""
    return screened(sample, partial(_check_rows, problem, fit.point, sample, onsets))


def check_stationarity(sampling: SamplingModel, sample: Sample) -> Findings:
    """The check `onsets` as far as it needs no fitted distribution."""

    def check(rows: Array | None, settled: set[str]) -> Findings:
        part = sample if rows is None else replace(sample, X=None).take(rows)
        if sampling.onsets.estimated or (design := onset_design(sampling, sample, part)) is None:
            return {}
        return {"onsets": check_onsets(MomentTest(find_clusters(part)), sampling, part, design)}

    return screened(sample, check)


def _check_rows(
    problem: Problem,
    point: Array,
    whole: Sample,
    onsets: bool,
    rows: Array | None,
    settled: set[str],
) -> Findings:
    objective, layout = problem.objective, problem.objective.layout
    sampling, Z = problem.sampling.at(point[layout.sampling]), objective.design.matrix
    sample = whole
    if rows is not None:
        sample, Z = replace(whole, X=None, labels=whole.ended).take(rows), Z[rows]
    core = _core_scores(problem, point, rows, sample, Z)
    columns = np.ascontiguousarray(np.asarray(Z).T)
    free, penalty = is_free(objective, point), None
    if objective.penalty.any():
        penalty = objective.penalty[free][:, free] * (sample.weight.sum() / whole.weight.sum())
    scores = by_parameter(core, layout, columns)
    test = MomentTest(find_clusters(sample), scores if free.all() else scores[free], penalty)
    linked = objective.linked(point, columns.T)
    curves = objective.curves(point, columns.T, linked)
    found, contrasts = {}, Contrasts(columns, sample.weight) if len(columns) else None
    by_covariate = contrasts is not None and "covariates" not in settled
    if by_covariate or "distribution" not in settled:
        residuals = _residuals(row_exposures(sampling, curves, sample), sample.weight)
        found["distribution"] = check_distribution(test, residuals, sample)
        if by_covariate and contrasts is not None:
            eta = np.asarray(curves.eta)
            found["covariates"] = check_covariates(test, residuals, sample, contrasts, eta)
    design = onset_design(sampling, whole, sample) if onsets and "onsets" not in settled else None
    if design is not None:
        means = _means(sampling, curves, linked, sample, layout, columns, free)
        found["onsets"] = check_onsets(test, sampling, sample, design, means, contrasts)
    aged = known_ages(sampling, sample, curves.family._continuous)
    if len(aged) and "ages" not in settled:
        seen = age_exposures(sampling, curves.take(aged, derive=False), sample.age[aged])
        ages = _residuals(seen, sample.weight[aged])
        found["ages"] = check_ages(test, ages, sample, aged, contrasts)
    return found


def _residuals(seen: Exposures, weight: Array) -> Residuals:
    bins = HazardBins(seen, weight)
    return Residuals(bins.residuals(seen), lambda rows: bins.discrepancy([(seen, rows)], weight))


def is_free(objective: Objective, point: Array) -> Array:
    """A parameter on its bound counts as known, since its score does not have mean zero."""
    return (objective.lower < point) & (point < objective.upper)


def by_parameter(core: Array, layout: Layout, columns: Array) -> Array:
    """From derivatives in each row's core values to those in the parameters."""
    if not layout.terms:
        return core
    scores = np.empty((layout.size, core.shape[1]))
    scores[: len(core)] = core
    for owner, place, own in layout.terms:
        np.multiply(columns[own], core[owner], out=scores[place])
    return scores


def _core_scores(
    problem: Problem, point: Array, rows: Array | None, sample: Sample, Z: Matrix
) -> Array:
    """`sample` and `Z` are those of the `rows`.

    A model with many parameters keeps its rows' first derivatives without the second ones.
    """
    contributions = getattr(problem.strategy, "contributions", None)
    if rows is not None and not (contributions or problem._last):
        return problem.objective.core_scores(point, sample, Z)
    terms = contributions(problem.objective, point).first if contributions else problem.terms(point)
    return np.asarray(terms.first if rows is None else terms.first.take(rows, axis=1), float)


def _means(
    sampling: SamplingModel,
    curves: FamilyCurves,
    linked: Linked,
    sample: Sample,
    layout: Layout,
    columns: Array,
    free: Array,
) -> Means:
    """The gradient need not be exact, so it comes from evenly spaced rows if it is dear."""

    def log_mean(own: Curves, rows: slice) -> Array:
        mean, period = sampling.onsets.prevalent(own).mean(), sampling.period
        if not period:
            return mean
        seen = frame_area(own, np.ones(mean.shape[1]), period)
        seen[0] -= np.log(period)
        return mean - (seen if sample.keeps_zero is None else seen * ~sample.keeps_zero[rows])

    step = 1 + curves.by_row * len(sample) * curves.length // 200_000
    some, everyone = slice(None, None, step), np.arange(len(sample))
    derivs = log_mean(curves.take(everyone[some]) if step > 1 else curves, some)
    log = log_mean(curves.take(everyone, derive=False), slice(None))[0] if step > 1 else derivs[0]
    by_core = derivs[1 : 1 + layout.n_values] * step
    for j, slope in enumerate(linked.slope, 1):
        by_core[j] *= np.asarray(slope)[some] if np.ndim(slope) else slope

    def gradient(weight: Array) -> Array:
        if by_core.shape[1] == 1 and not len(columns):
            return np.asarray(by_core[free, 0] * weight.sum())
        weighted = by_core * weight[some]
        slopes = (weighted @ columns[:, some].T)[layout.owner, layout.column]
        return np.append(weighted.sum(axis=1), slopes)[free]

    return Means(log, gradient)
