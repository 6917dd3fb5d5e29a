"""All checks of one duration model, and those that need no fitted distribution."""

import numpy as np

from sklearn_window._engine.checks.contrasts import Contrasts, Variables
from sklearn_window._engine.checks.endings import (
    age_moments,
    covariate_moments,
    distribution_moments,
    known_ages,
)
from sklearn_window._engine.checks.hazards import Exposures, age_exposures, row_exposures
from sklearn_window._engine.checks.moments import Finding, Moments, Rows, run_tests
from sklearn_window._engine.checks.onsets import Means, onset_design, onset_moments
from sklearn_window._engine.checks.residuals import Residuals
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._terms import Term

Findings = dict[str, Finding]


def check_family(
    objective: Objective, point: Array, sample: Sample, variables: Variables, *, onsets: bool
) -> Findings:
    """`sample` holds the objective's rows with their windows. `onsets` asks for that check too."""
    sampling = objective.model.sampling.at(point[objective.layout.sampling])
    contrasts = contrasts_of(sample, variables)
    checks = ending_checks(objective, point, contrasts)
    if onsets and (design := onset_design(sampling, sample)) is not None:
        means = _means(objective, point, sampling)
        checks["onsets"] = onset_moments(sampling, sample, design, means, contrasts)
    return run_tests(
        checks,
        find_clusters(sample),
        lambda rows: objective.row_scores(point, rows),
        is_free(objective.lower, point, objective.upper),
        objective.penalty,
    )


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


def ending_checks(
    objective: Objective,
    point: Array,
    contrasts: Contrasts | None,
    effects: "RandomEffectNodes | None" = None,
) -> dict[str, Moments]:
    """The checks `distribution`, `covariates` and `ages`."""
    sample, Z, layout = objective.sample, objective.design.matrix, objective.layout
    sampling = objective.model.sampling.at(point[layout.sampling])

    def nodes(rows: Rows) -> list[tuple[Values, Values]]:
        return [(0.0, 1.0)] if effects is None else effects.of_rows(rows)

    def of_rows(rows: slice) -> list[tuple[Exposures, Values]]:
        own = sample.take(rows)
        return [
            (row_exposures(sampling, objective.curves(point, Z[rows], shift, False), own), share)
            for shift, share in nodes(rows)
        ]

    def of_ages(some: slice) -> list[tuple[Exposures, Values]]:
        rows = aged[some]
        return [
            (
                age_exposures(
                    sampling, objective.curves(point, Z[rows], shift, False), sample.age[rows]
                ),
                share,
            )
            for shift, share in nodes(rows)
        ]

    residuals = Residuals(of_rows, sample.weight)
    # A model with random effects does not use that slow subjects have more running rows, so a
    # comparison of those with started rows would find the effects again.
    checks = {"distribution": distribution_moments(residuals, sample, apart=effects is None)}
    if contrasts is not None:
        scales = [each for each in layout.of_values if each.owner in objective.family._locations]
        predictor = Z @ sum(point[each.place] for each in scales)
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


def _means(objective: Objective, point: Array, sampling: SamplingModel) -> Means:
    sample, Z, period = objective.sample, objective.design.matrix, sampling.period
    pieces = list(chunks(len(sample), 4)) if Z.shape[1] or period else [slice(None)]

    def log_mean(rows: slice, derive: bool) -> Term:
        curves = objective.curves(point, Z[rows], derive=derive)
        mean = sampling.onsets.prevalent(curves).mean
        if not period:
            return mean
        seen = curves.frame_area(np.ones(curves.n_cells), period) - np.log(period)
        return mean - (
            seen if sample.keeps_zero is None else seen * (1.0 - sample.keeps_zero[rows])
        )

    def slopes(weights: Array) -> Array:
        totals = np.zeros((len(weights), len(point)))
        for rows in pieces:
            first = log_mean(rows, True).by_cell(tuple(range(objective.layout.n_values)), False)
            own = (
                weights[:, rows]
                if first.shape[1] > 1 or Z.shape[1]
                else weights[:, rows].sum(1)[:, None]
            )
            totals += objective.row_derivatives(first, Z[rows]).products(own)
        return totals

    log = np.empty(len(sample))
    for rows in pieces:
        log[rows] = log_mean(rows, False).value
    return Means(log, slopes)
