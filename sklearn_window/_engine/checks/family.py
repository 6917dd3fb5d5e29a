"""All checks of a parametric fit, and those that need no fitted distribution."""

from dataclasses import replace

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
from sklearn_window._engine.checks.residuals import Bins
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.curves import frame_area
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# So many endings show clearly any discrepancy that is large enough to matter.
_ENOUGH_ENDINGS = 20_000
_GOLDEN = (np.sqrt(5) - 1) / 2


def subsample(sample: Sample) -> Array | None:
    """The rows to check in a large table: whole windows if there are many. None for all."""
    n_ended = np.count_nonzero(sample.ended)
    if n_ended < 1.25 * _ENOUGH_ENDINGS:
        return None
    fraction, codes = _ENOUGH_ENDINGS / n_ended, sample.window
    if codes is not None and fraction * codes.max() < 200:
        codes = None
    # These multiples spread evenly, and keep step with no pattern in the order of the rows.
    way = np.arange(len(sample) if codes is None else codes.max() + 1) * _GOLDEN
    chosen = way - np.floor(way) < fraction
    return np.flatnonzero(chosen if codes is None else chosen[codes])


def check_family(
    problem: Problem, fit: FamilyFit, sample: Sample, *, onsets: bool
) -> dict[str, Finding]:
    """`sample` holds the problem's rows with their windows. `onsets` asks for that check too."""
    objective, layout, point = problem.objective, fit.layout, fit.point
    sampling = problem.sampling.at(point[layout.sampling])
    design = onset_design(sampling, sample) if onsets else None
    core, fraction = problem.terms(point).first, 1.0
    if (rows := subsample(sample)) is not None:
        fraction = sample.weight[rows].sum() / sample.weight.sum()
        sample, core = sample.take(rows), core[:, rows]
        if design is not None and design.usable is not None:
            design = design._replace(usable=design.usable[rows])
    Z = None if sample.X is None or not len(fit.center) else fit.standardized(sample.X)
    free = objective.lower < objective.upper
    penalty = fraction * objective.penalty[free][:, free] if objective.penalized else None
    test = MomentTest(find_clusters(sample), by_parameter(core, fit, Z)[free], penalty)
    dist = fit.distribution(sample.X)
    residuals = _residuals(row_exposures(sampling, dist, sample), sample.weight)
    found, contrasts = {"distribution": check_distribution(test, residuals, sample)}, None
    if Z is not None:
        contrasts, predictor = Contrasts(Z, sample.weight), Z @ point[layout.slopes]
        found["covariates"] = check_covariates(test, residuals, sample, contrasts, predictor)
    if design is not None:
        means = _means(sampling, fit, sample, free)
        found["onsets"] = check_onsets(test, sampling, sample, design, means, contrasts)
    if len(rows := known_ages(sampling, sample, dist._continuous)):
        ages = _residuals(
            age_exposures(sampling, dist[rows], sample.age[rows]), sample.weight[rows]
        )
        found["ages"] = check_ages(test, ages, sample, rows, contrasts)
    return found


def check_stationarity(sampling: SamplingModel, sample: Sample) -> dict[str, Finding]:
    """The check `onsets` as far as it needs no fitted distribution."""
    design = None if sampling.onsets.estimated else onset_design(sampling, sample)
    if design is None:
        return {}
    if (rows := subsample(sample)) is not None:
        sample = replace(sample, X=None).take(rows)
        design = design._replace(usable=None if design.usable is None else design.usable[rows])
    return {"onsets": check_onsets(MomentTest(find_clusters(sample)), sampling, sample, design)}


def _residuals(seen: Exposures, weight: Array) -> Residuals:
    bins = Bins(seen, weight)
    return Residuals(bins.residuals(seen), lambda rows: bins.discrepancy([(seen, rows)], weight))


def by_parameter(core: Array, fit: FamilyFit, Z: Array | None) -> Array:
    """From derivatives in each row's core values to those in the parameters."""
    if Z is None:
        return core
    return np.concatenate([core, core[fit.layout.owner] * Z.T[fit.layout.column]])


def _means(sampling: SamplingModel, fit: FamilyFit, sample: Sample, free: Array) -> Means:
    curves, period = fit.curves(sample.X), sampling.period
    mean = sampling.onsets._replace(estimated=False).prevalent(curves).mean()
    if period:  # An interval that covers no frame leaves no row, unless the table keeps zeros.
        seen = frame_area(curves, np.ones(mean.shape[1]), period)
        seen[0] -= np.log(period)
        mean = mean - (seen if sample.keeps_zero is None else seen * ~sample.keeps_zero)
    gradient = fit.gradient(mean, sample.X)
    return Means(mean[0], gradient.T[free])
