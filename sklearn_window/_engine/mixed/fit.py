"""Fitting a family with a random effect of each subject, from checked rows to a result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, estimate_covariance, invert_information
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.parts import diagnose_part
from sklearn_window._engine.families.strategy import Diagnosis, check_convergence
from sklearn_window._engine.mixed.marginal import Marginal, SubjectDerivatives, SubjectPosterior
from sklearn_window._engine.mixed.quadrature import RULES, Rule
from sklearn_window._engine.mixed.result import MixedFit, RandomEffects, Variation
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.newton import Evaluation, Maximum, maximize
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError

SD = "subject_sd"


def fit_mixed(problem: Problem, covariance: str, ids: Array) -> MixedFit:
    """`ids` names each row's subject."""
    objective, subjects = problem.objective, Subjects.of(problem.sample)
    if subjects.copies.sum() < 2:
        raise NoEstimateError(
            "There is no estimate of subject_sd from 1 sample of a subject or window. Give the "
            "table a column 'subject' with several, or fit the family alone."
        )
    pooled = problem.search()
    marginal = Marginal(objective, subjects)
    found, posterior = _search(marginal, pooled)
    diagnosis = _diagnose(problem, found, pooled)
    valid, sd = diagnosis.has_covariance and found.status != "unbounded", float(found.point[-1])

    # Each subject's information on its own log scale, and on the mean of all subjects' scales.
    information = np.maximum(-marginal.profile(found.point, marginal.peaks.mode)[2], 1e-12)
    precision = information / (1 + sd**2 * information)
    vcov = estimate_covariance(
        covariance if valid else "observed",
        found,
        subjects.clusters(problem.sample),
        lambda: SubjectDerivatives(posterior, sd, precision**2),
        prior=marginal.penalty,
    )
    typical = problem.report(diagnosis, vcov.through(np.eye(len(found.point))[:-1]))
    reported = vcov.through(block_diag(typical.jacobian, 1.0))
    unknown = np.append(
        np.full(len(typical.jacobian), not diagnosis.has_covariance), not (valid and sd)
    )
    own, sample = typical.estimates, problem.sample
    estimates = Estimates(
        [*own.names, SD],
        [*own.links, "identity"],
        np.append(own.values, sd),
        replace(reported, covariance=reported.covariance + np.diag(np.where(unknown, np.inf, 0))),
    )
    return MixedFit(
        typical=typical,
        sd=sd,
        vcov=vcov if diagnosis.has_covariance else None,
        estimates=estimates,
        variation=_variation(marginal, found, vcov, precision),
        effects=_effects(posterior, sd, vcov, ids[subjects.first_row]),
        grain=float(np.sqrt(sample.weight @ sample.ended / (subjects.weight @ information))),
    )


def _search(marginal: Marginal, pooled: Maximum) -> tuple[Maximum, SubjectPosterior]:
    """The maximum with `sd` of zero or more. The nodes are left there."""
    at_zero, weight = np.append(pooled.point, 0.0), marginal.subjects.weight
    if not marginal.subjects.are_single:  # Otherwise `sd` is identified only by the family's form.
        with np.errstate(all="ignore"):
            _, score, d2 = marginal.profile(at_zero, np.zeros(len(weight)))
            excess = max(weight @ (score**2 + d2), weight @ np.abs(d2) / 4)
            start = np.append(pooled.point, np.sqrt(np.fmin(excess / (weight @ d2**2), 1.0)))
        found, posterior = _refine(marginal, start)
        if found.value > pooled.value + 1e-10 * (marginal.objective.size + abs(pooled.value)):
            return found, posterior
    marginal.adapt(at_zero)
    found = replace(
        pooled,
        point=at_zero,
        hessian=block_diag(pooled.hessian, -1.0),
        free=np.append(pooled.free, False),
        direction=np.append(pooled.direction, 0.0),
    )
    return found, marginal.posterior(at_zero, RULES[0])


def _refine(marginal: Marginal, point: Array) -> tuple[Maximum, SubjectPosterior]:
    """Maximise with ever finer quadrature rules, until the next would change nothing visible."""
    objective, n_iter = marginal.objective, 0
    lower, upper = np.append(objective.lower, -20), np.append(objective.upper, 20)

    def evaluate(point: Array, rule: Rule) -> Evaluation:
        return marginal.penalized(point, marginal.posterior(point, rule))

    def climb(start: Array, rule: Rule, *, adapt: bool) -> Maximum:
        def function(point: Array) -> Evaluation:
            if adapt:
                marginal.adapt(point)
            return evaluate(point, rule)

        # Derivatives take the nodes as fixed, so the last steps need them to be.
        tolerance = 0.03 * marginal.peaks.width.min() if adapt else 1e-6
        return maximize(
            function, start, lower=lower, upper=upper, size=objective.size, tolerance=tolerance
        )

    marginal.adapt(point)
    for rule, finer in pairwise(RULES):
        rough = climb(point, rule, adapt=True)
        point = np.append(rough.point[:-1], abs(rough.point[-1]))
        marginal.adapt(point)
        found = rough if rough.status == "unbounded" else climb(point, rule, adapt=False)
        n_iter += rough.n_iter + found.n_iter
        last = np.append(found.point[:-1], abs(found.point[-1]))
        marginal.adapt(last)
        posterior = marginal.posterior(last, finer)
        with np.errstate(all="ignore"):
            value, gradient, hessian = marginal.penalized(last, posterior)
            if found.status == "unbounded" or not np.isfinite(value + hessian.sum()):
                break
        gain = gradient @ invert_information(hessian, found.free) @ gradient
        if gain < 1e-4 and abs(value - found.value) < 1e-2:
            break
        point = last if value > rough.value - 1 else point
    else:
        if found.status == "converged":
            warn(
                "The integral over the random effects did not converge, so the estimates are "
                "approximate. The distribution may have an end point or a kink; use a smoother "
                "family."
            )
    return replace(found, point=last, value=value, hessian=hessian, n_iter=n_iter), posterior


def _diagnose(problem: Problem, found: Maximum, pooled: Maximum) -> Diagnosis:
    """The family diagnoses its own parameters, unless the failure involves `sd`."""
    names = [*problem.names, SD]
    if found.status != "converged" and SD in found.culprits(names):
        check_convergence(found, names)
    return diagnose_part(problem, found, slice(0, -1), pooled.value)


def _variation(marginal: Marginal, found: Maximum, vcov: Covariance, precision: Array) -> Variation:
    subjects, sd = marginal.subjects, found.point[-1]
    if subjects.are_single:
        return Variation(0.0, 0.0)
    weight = subjects.weight
    total = (weight @ precision) / (weight @ precision**2)
    # The variance of the estimate of sd**2: the largest of what is expected, observed and robust.
    inflation = (weight**2 / subjects.copies) @ precision**2 / (weight @ precision**2)
    expected = weight @ precision**2 / 2
    if sd:
        observed = vcov.observed_variance(np.eye(len(found.point))[-1])
        own = 4 * sd**2 * max(vcov.covariance[-1, -1], inflation * observed)
    else:  # The other parameters take a part of the information, seen from just beside zero.
        near = np.append(found.point[:-1], 1e-3 * np.sqrt(total))
        cross = marginal.posterior(near, RULES[0]).evaluation()[2][-1] / (2 * near[-1])
        own = inflation / max(expected - vcov.observed_variance(cross), 1e-9 * expected)
    return Variation(float(total - sd**2), float(2 * total**2 / max(own, inflation / expected)))


def _effects(posterior: SubjectPosterior, sd: float, vcov: Covariance, ids: Array) -> RandomEffects:
    center = posterior.mean(posterior.z)
    apart = sd * (posterior.z - center)
    variance = posterior.mean(apart**2)
    # How each posterior mean moves with the estimates.
    slopes = posterior.mean(apart[:, :, None] * posterior.given)
    slopes[:, -1] += center
    se = np.sqrt(variance + vcov.observed_variance(slopes)) if sd else np.full(len(ids), np.inf)
    return RandomEffects(ids, sd * center + 0.0, np.sqrt(variance), se)
