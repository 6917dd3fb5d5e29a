"""The checks of a model with a random effect of each subject.

A residual given the effect, averaged over what the subject's rows say of the effect, is a score of
the marginal likelihood. So the effects themselves cannot make a check fail.
"""

import numpy as np
from scipy.special import softmax

from sklearn_window._engine.checks.endings import (
    LEAST_EFFECT,
    Contrasts,
    Residuals,
    check_ages,
    check_covariates,
    check_distribution,
    known_ages,
)
from sklearn_window._engine.checks.family import by_parameter, is_free
from sklearn_window._engine.checks.hazards import Exposures, age_exposures, row_exposures
from sklearn_window._engine.checks.moments import Finding, MomentTest, Symptom
from sklearn_window._engine.checks.residuals import HazardBins
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_LEAST_BIAS = 0.01  # Of the log scale.


def check_mixed(problem: Problem, fit: MixedFit) -> dict[str, Finding]:
    sample, objective, typical = problem.sample, problem.objective, fit.typical
    subjects, point = Subjects.of(sample), typical.point
    sampling, of_row = problem.sampling.at(point[typical.layout.sampling]), subjects.of_row

    def gather(values: list[Array]) -> list[Array]:
        return [subjects.totals(part) for part in values]

    # Nodes x subjects.
    nodes, prior = (_NODES, np.log(_WEIGHTS) + _NODES**2 / 2) if fit.sd else (np.zeros(1),) * 2
    effects = fit.effects.mean + fit.effects.sd * nodes[:, None]
    z = effects / (fit.sd or 1.0)
    objective.separate()
    logs, cores = [], []
    for effect in effects:
        terms = objective.terms(point, effect[of_row])
        logs.append(subjects.totals(terms.values))
        cores.append(terms.first)
    posterior = softmax(np.fmax(logs, -1e300) + prior[:, None] - z**2 / 2, axis=0)
    by_row = posterior[:, of_row]
    core = np.where(by_row[:, None] > 0, cores, 0.0) * by_row[:, None]
    Z = objective.design.Z
    columns, linked = np.ascontiguousarray(Z.T), objective.linked(point, Z)
    spread = (core[:, 0] * z[:, of_row]).sum(axis=0)
    scores = np.array(gather([*by_parameter(core.sum(axis=0), typical.layout, columns), spread]))
    free = np.append(is_free(objective, point), True)
    penalty = np.pad(objective.penalty, (0, 1))[free][:, free]
    test = MomentTest(subjects.clusters(sample), scores[free], penalty)

    given = [objective.curves(point, Z, linked, effect[of_row]) for effect in effects]

    def averaged(seen: list[Exposures], rows: Array) -> Residuals:
        weight, parts = sample.weight[rows], list(zip(seen, by_row[:, rows], strict=True))
        bins = HazardBins(seen[len(seen) // 2], weight)
        values = np.sum([bins.residuals(each) * part for each, part in parts], axis=0)
        return Residuals(values, lambda own: bins.discrepancy(parts, weight * own))

    seen = [row_exposures(sampling, curves, sample) for curves in given]
    residuals = averaged(seen, np.arange(len(sample)))
    # The model does not use that slow subjects have more running rows, so a comparison of those
    # with started rows would find the effects again.
    shape = check_distribution(test, residuals, sample, gather, apart=False)
    found, contrasts = {"distribution": shape}, None
    if len(columns):
        contrasts, predictor = Contrasts(columns, sample.weight), Z @ point[typical.slopes]
        found["covariates"] = check_covariates(
            test, residuals, sample, contrasts, predictor, gather
        )
    if len(rows := known_ages(sampling, sample, typical.family._continuous)):
        age = sample.age[rows]
        seen = [age_exposures(sampling, curves.take(rows, derive=False), age) for curves in given]
        ages = averaged(seen, rows)
        found["ages"] = check_ages(test, ages, sample, rows, contrasts, gather)
    if not subjects.are_single:
        found["random_effects"] = _check_effects(test, scores[0], fit, subjects, sample, columns)
    return found


def _check_effects(
    test: MomentTest,
    score: Array,
    fit: MixedFit,
    subjects: Subjects,
    sample: Sample,
    columns: Array,
) -> Finding:
    """`score` is each subject's for its log scale: its predicted effect over the variance.

    Its products with the subjects' covariate means are the scores for adding those to the model.
    """
    windows = np.ones(len(subjects))
    if sample.window is not None and sample.subject is not None:
        pairs = np.unique(sample.window * len(subjects) + subjects.of_row)
        counts = np.bincount(pairs % len(subjects)).astype(float)
        # A window without rows is not in the table, and long intervals leave fewer of those. So
        # the counts must vary more than such losses would make them.
        empty = np.exp(1 - len(sample) / len(pairs))
        windows = counts if counts.var() > 1.25 * empty * counts.mean() else windows
    size = subjects.totals(np.ones(len(sample)))
    means = [subjects.totals(column) / size for column in columns]
    traits = np.array([np.log(windows), *means])
    share = subjects.weight / subjects.weight.sum()
    traits -= (traits @ share)[:, None]
    traits[np.ptp(traits, axis=1) < 1e-9] = 0.0
    tested = test(list(traits * score), 0.0)

    def effect(j: int) -> float:
        if j:
            return tested.effect(j, subjects.weight.sum()) / LEAST_EFFECT
        # How far the log scale would move if subjects with few windows counted as much as others.
        noise = fit.grain**2 * (share @ windows) / (share @ subjects.totals(sample.ended)) / windows
        return float(abs(share @ (score * noise))) / _LEAST_BIAS

    symptoms = [Symptom("windows"), *(Symptom("covariate", j) for j in range(len(means)))]
    return tested.finding(symptoms, effect)
