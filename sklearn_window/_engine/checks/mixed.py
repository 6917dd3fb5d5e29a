"""The checks of a model with a random effect of each subject.

A residual given the effect, averaged over what the subject's rows say of the effect, is a score of
the marginal likelihood. So the effects themselves cannot make a check fail.
"""

import numpy as np

from sklearn_window._engine.checks.contrasts import Contrasts, Variables
from sklearn_window._engine.checks.endings import LEAST_EFFECT
from sklearn_window._engine.checks.family import (
    Findings,
    RandomEffectNodes,
    contrasts_of,
    ending_checks,
    is_free,
    row_residuals,
)
from sklearn_window._engine.checks.moments import (
    Finding,
    Moments,
    Symptom,
    Tested,
    as_scores,
    least_of,
    run_tests,
)
from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.mixed.marginal import Marginal
from sklearn_window._engine.mixed.quadrature import hermite_rule
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._helpers.typing import Array

_RULE = hermite_rule(5)  # A residual is nearly a parabola in the effect.
_LEAST_BIAS = 0.01  # Of the log scale.


def check_mixed(marginal: Marginal, fit: MixedFit, variables: Variables) -> Findings:
    subjects, point = marginal.subjects, fit.point
    marginal.posterior_at_maximum(point)  # It places the nodes.
    posterior = marginal.posterior(point, _RULE if fit.sd else hermite_rule(1))
    scores, effects = posterior.mean(posterior.given).T, fit.sd * posterior.z
    clusters, free = marginal.clusters(), is_free(marginal.lower, point, marginal.upper)

    def test(checks: dict[str, Moments]) -> Findings:
        return run_tests(
            checks, clusters, lambda own: as_scores(scores[:, own]), free, marginal.penalty
        )

    def check_part(objective: Objective, rows: Array | slice, places: Array) -> Findings:
        nodes = RandomEffectNodes(effects, posterior.probability, subjects.of_row[rows])
        contrasts = contrasts_of(objective.sample, variables)
        residuals = row_residuals(objective, point[places], nodes)
        checks = ending_checks(objective, point[places], residuals, contrasts, nodes)
        own = subjects.as_clusters().take(rows)
        return test({name: _by_subject(check, own) for name, check in checks.items()})

    findings = least_of(
        check_part(*part[:3]) for part in marginal.parts if part.objective.sample.ended.any()
    )
    if not subjects.are_single:
        contrasts = contrasts_of(marginal.sample, variables)
        score = marginal.locations @ scores[:-1]
        findings |= test({"random_effects": _effect_moments(marginal, fit, score, contrasts)})
    return findings


def _by_subject(check: Moments, subjects: Clusters) -> Moments:
    totals = np.zeros((len(check.jumps), len(subjects.copies)))
    for members, rows, own in subjects.chunks():
        totals[:, members] = own.totals(np.array(check.values(rows)))
    return check._replace(values=lambda chosen: list(totals[:, chosen]))


def _effect_moments(
    marginal: Marginal, fit: MixedFit, score: Array, contrasts: Contrasts | None
) -> Moments:
    """`score` is each subject's for its log scale: its predicted effect over the variance.

    Its products with the subjects' covariate means are the scores for adding those to the model.
    """
    sample, subjects = marginal.sample, marginal.subjects
    windows, names = np.ones(len(subjects)), [] if contrasts is None else contrasts.names
    if sample.window is not None and sample.subject is not None:
        pairs = np.unique(sample.window * len(subjects) + subjects.of_row)
        counts = np.bincount(pairs % len(subjects)).astype(float)
        # A window without rows is not in the table, and long intervals leave fewer of those. So
        # the counts must vary more than such losses would make them.
        empty = np.exp(1 - len(sample) / len(pairs))
        windows = counts if counts.var() > 1.25 * empty * counts.mean() else windows
    size = subjects.totals(np.ones(len(sample)))
    means = [subjects.totals(contrasts.linear(j)) / size for j in range(len(names)) if contrasts]
    traits = np.array([np.log(windows), *means])
    share = subjects.weight / subjects.weight.sum()
    traits -= (traits @ share)[:, None]
    traits[np.ptp(traits, axis=1) < 1e-9] = 0.0
    traits *= score

    def effect(tested: Tested, j: int) -> float:
        if j:
            return tested.effect(j, subjects.weight.sum()) / LEAST_EFFECT
        # How far the log scale would move if subjects with few windows counted as much as others.
        noise = fit.grain**2 * (share @ windows) / (share @ subjects.totals(sample.ended)) / windows
        return float(abs(share @ (score * noise))) / _LEAST_BIAS

    def finding(tested: Tested) -> Finding:
        symptoms = [Symptom("windows"), *(Symptom("covariate", name) for name in names)]
        return tested.finding(symptoms, lambda j: effect(tested, j))

    return Moments(lambda chosen: list(traits[:, chosen]), np.zeros(len(traits)), finding)
