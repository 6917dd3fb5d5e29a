"""Refits to resamples that reuse the sorted rows, and start one Newton step from the fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_window._engine.covariance import observed_covariance
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.model import Diagnosis, Fitted, conclude
from sklearn_window._helpers.typing import Array


def warm_refitter(
    objective: Objective, fit: FamilyFit, covariance: str | None
) -> Callable[[Array], Fitted | None]:
    """The function takes the copies of each row, and gives None where its start fails.

    Without `covariance`, nobody will read the standard errors.
    """
    sample, design, clusters = objective.sample, objective.design, objective.clusters()
    start = fit.point.copy()
    # Counts may have gone from the weights into the copies, and then these rows differ.
    if len(design.center):
        start = fit.layout.at(fit.standardized(design.center)) @ start
        start[fit.slopes.start :] *= (design.spread / fit.spread)[fit.layout.column]
    one_step = objective.maximize(start, max_steps=1)
    influence = observed_covariance(one_step).covariance @ objective.row_scores(start).scores()
    if not np.abs(one_step.point - start).max() < 1e-4:
        influence = np.zeros_like(influence)

    def refit(copies: Array) -> Fitted | None:
        resample = replace(sample, weight=sample.weight * copies)
        if sample.survey is not None:
            resample = resample.surveyed(np.ones(len(sample)))
        weight = objective.rows.slot_weights(resample.weight)
        own = replace(objective, sample=resample, weight=weight)
        maximum = own.maximize(start + influence @ resample.weight, tolerance=1e-5)
        near = np.abs(maximum.point - start).max() < 1  # Far off, it may have found a plateau.
        if maximum.status != "converged" or not (near and maximum.free.all()):
            return None
        if covariance is None:
            return conclude(own, Diagnosis(maximum), "observed", clusters)
        repeated = clusters.repeated(copies) if sample.survey is None else None
        return None if repeated is None else conclude(own, Diagnosis(maximum), covariance, repeated)

    return refit
