"""All checks of one duration model, and those that need no fitted distribution."""

import numpy as np

from sklearn_window._engine.checks.censoring import censoring_moments
from sklearn_window._engine.checks.contrasts import Contrasts, Variables
from sklearn_window._engine.checks.drift import check_drift
from sklearn_window._engine.checks.endings import (
    age_moments,
    covariate_moments,
    distribution_moments,
    known_ages,
)
from sklearn_window._engine.checks.hazards import Exposures, age_exposures, row_exposures
from sklearn_window._engine.checks.moments import Finding, Moments, Rows, run_tests
from sklearn_window._engine.checks.onsets import onset_design, onset_moments, running_odds
from sklearn_window._engine.checks.residuals import Residuals
from sklearn_window._engine.checks.spike import find_spike
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Values

Findings = dict[str, Finding]

# A t test at the checks' level would have little power with the ten blocks of a covariance.
_CHECKED_BLOCKS = 30


def check_family(
    objective: Objective, point: Array, sample: Sample, variables: Variables, *, onsets: bool
) -> Findings:
    """`sample` holds the objective's rows with their windows. `onsets` asks for that check too."""
    sampling = objective.model.sampling.at(point[objective.layout.sampling])
    contrasts = contrasts_of(sample, variables)
    residuals, clusters = row_residuals(objective, point), find_clusters(sample, _CHECKED_BLOCKS)
    checks = ending_checks(objective, point, residuals, contrasts)
    if onsets and (design := onset_design(sampling, sample)) is not None:
        odds = running_odds(objective, point, sample, design)
        checks["onsets"] = onset_moments(sampling, sample, design, odds, contrasts)
    curves = objective.curves(point, objective.design.matrix, derive=False)
    checks |= censoring_moments(sampling, curves, sample)
    findings = run_tests(
        checks,
        clusters.without_blocks() if sampling.onsets.estimated else clusters,
        lambda rows: objective.row_scores(point, rows),
        is_free(objective.lower, point, objective.upper),
        objective.penalty,
    )
    if clusters.named is None:
        return findings
    lengths = [
        seen.exit - (0.0 if seen.entry is None else seen.entry) for seen in residuals.typical
    ]
    return findings | check_drift(np.concatenate(lengths), sample, clusters)


def check_record(sample: Sample) -> Findings:
    """The check `drift`, where the durations themselves can stand for the residuals."""
    if sample.X is not None or sample.has_bounds:
        return {}
    return check_drift(sample.middle, sample, find_clusters(sample))


def check_stationarity(sampling: SamplingModel, sample: Sample) -> Findings:
    """The check `onsets` as far as it needs no fitted distribution."""
    if sampling.onsets.estimated or (design := onset_design(sampling, sample)) is None:
        return {}
    return run_tests({"onsets": onset_moments(sampling, sample, design)}, find_clusters(sample))


def contrasts_of(sample: Sample, variables: Variables) -> Contrasts | None:
    if sample.X is None or not variables:
        return None
    contrasts = Contrasts(sample.X, variables, sample.weight)
    return contrasts if contrasts.names else None


def is_free(lower: Array, point: Array, upper: Array) -> Array:
    """A parameter on its bound counts as known, since its score does not have mean zero."""
    return (lower < point) & (point < upper)


def _nodes(effects: "RandomEffectNodes | None", rows: Rows) -> list[tuple[Values, Values]]:
    return [(0.0, 1.0)] if effects is None else effects.of_rows(rows)


def row_residuals(
    objective: Objective, point: Array, effects: "RandomEffectNodes | None" = None
) -> Residuals:
    sample, Z = objective.sample, objective.design.matrix
    sampling = objective.model.sampling.at(point[objective.layout.sampling])

    def of_rows(rows: slice) -> list[tuple[Exposures, Values]]:
        own = sample.take(rows)
        return [
            (row_exposures(sampling, objective.curves(point, Z[rows], shift, False), own), share)
            for shift, share in _nodes(effects, rows)
        ]

    return Residuals(of_rows, sample.weight)


def ending_checks(
    objective: Objective,
    point: Array,
    residuals: Residuals,
    contrasts: Contrasts | None,
    effects: "RandomEffectNodes | None" = None,
) -> dict[str, Moments]:
    """The checks `distribution`, `covariates` and `ages`."""
    sample, Z, layout = objective.sample, objective.design.matrix, objective.layout
    sampling = objective.model.sampling.at(point[layout.sampling])

    def of_ages(some: slice) -> list[tuple[Exposures, Values]]:
        rows = aged[some]
        return [
            (
                age_exposures(
                    sampling, objective.curves(point, Z[rows], shift, False), sample.take(rows)
                ),
                share,
            )
            for shift, share in _nodes(effects, rows)
        ]

    def of_rows(rows: Array) -> list[tuple[Curves, Values]]:
        nodes = _nodes(effects, rows)
        return [(objective.curves(point, Z[rows], shift, False), share) for shift, share in nodes]

    spike = find_spike(sampling, sample, of_rows) if objective.family._continuous else None
    # A model with random effects does not use that slow subjects have more running rows, so a
    # comparison of those with started rows would find the effects again.
    checks = {"distribution": distribution_moments(residuals, sample, effects is None, spike)}
    if contrasts is not None:
        scales = [each for each in layout.of_values if each.owner in objective.family._locations]
        predictor = Z @ np.sum([point[each.place] for each in scales], axis=0)
        checks["covariates"] = covariate_moments(residuals, sample, contrasts, predictor)
    if len(aged := known_ages(sampling, sample, objective.family._continuous)):
        ages = Residuals(of_ages, sample.weight[aged])
        checks["ages"] = age_moments(ages, sample, aged, contrasts)
    return checks


class RandomEffectNodes:
    """Nodes x subjects: values of the random effect, and their posterior probabilities."""

    def __init__(self, effects: Array, probability: Array, of_row: Array) -> None:
        self.effects, self.probability, self.of_row = effects, probability, of_row

    def of_rows(self, rows: Rows) -> list[tuple[Values, Values]]:
        subjects = self.of_row[rows]
        return list(zip(self.effects[:, subjects], self.probability[:, subjects], strict=True))
