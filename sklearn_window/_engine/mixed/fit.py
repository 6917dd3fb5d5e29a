"""Fitting a family with subjects' effects, from checked rows to a result."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from sklearn_window._engine.covariance import Errors, estimate_errors, invert_information
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.parts import judge_part
from sklearn_window._engine.families.scheme import Verdict, judge_maximum
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.mixed.marginal import Marginal, Posterior, SubjectTerms
from sklearn_window._engine.mixed.quadrature import RULES, Rule
from sklearn_window._engine.mixed.result import Effects, MixedFit, Variation
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.newton import Evaluation, Maximum, maximize
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

SD = "subject_sd"


def fit_mixed(problem: Problem, covariance: str, ids: Array) -> MixedFit:
    """`ids` names each row's subject."""
    regression, subjects = problem.regression, Subjects.of(problem.sample)
    if subjects.copies.sum() < 2:
        raise NoEstimateError(
            "There is no estimate of subject_sd from 1 sample of a subject or window. Give the "
            "table a column 'subject' with several, or fit the family alone."
        )
    pooled = problem.scheme.search(regression)
    marginal = Marginal(regression, subjects)
    found, posterior = _search(marginal, pooled)
    verdict = _judge(problem, found, pooled)
    valid, sd = verdict.has_errors and found.status != "unbounded", float(found.point[-1])

    # What each subject's rows say of its log scale, and what is left of that beside the effect.
    information = np.maximum(-marginal.profile(found.point, marginal.peaks.mode)[2], 1e-12)
    precision = information / (1 + sd**2 * information)
    errors = estimate_errors(
        covariance if valid else "observed",
        found,
        subjects.blocks(problem.sample),
        lambda: SubjectTerms(posterior, sd, precision**2),
        prior=marginal.penalty,
    )
    typical = problem.report(verdict, errors.through(np.eye(len(found.point))[:-1]))
    reported = errors.through(block_diag(typical.jacobian, 1.0))
    unknown = np.append(np.full(len(typical.jacobian), not verdict.has_errors), not (valid and sd))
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
        errors=errors if verdict.has_errors else None,
        estimates=estimates,
        variation=_variation(marginal, found, errors, precision),
        effects=_effects(posterior, sd, errors, ids[subjects.first_row]),
        grain=float(np.sqrt(sample.weight @ sample.ended / (subjects.weight @ information))),
    )


def _search(marginal: Marginal, pooled: Maximum) -> tuple[Maximum, Posterior]:
    """The maximum with `sd` of zero or more. The nodes are left there."""
    at_zero, weight = np.append(pooled.point, 0.0), marginal.subjects.weight
    if not marginal.subjects.are_single:  # Then `sd` could only bend the family's curve.
        with np.errstate(all="ignore"):
            _, score, bend = marginal.profile(at_zero, np.zeros(len(weight)))
            excess = max(weight @ (score**2 + bend), weight @ np.abs(bend) / 4)
            start = np.append(pooled.point, np.sqrt(np.fmin(excess / (weight @ bend**2), 1.0)))
        found, posterior = _refine(marginal, start)
        if found.value > pooled.value + 1e-10 * (marginal.regression.size + abs(pooled.value)):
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


def _refine(marginal: Marginal, point: Array) -> tuple[Maximum, Posterior]:
    """Climb with ever finer rules, until the next would change nothing that could be read."""
    regression, n_iter = marginal.regression, 0
    lower, upper = np.append(regression.lower, -20), np.append(regression.upper, 20)

    def evaluate(point: Array, rule: Rule) -> Evaluation:
        return marginal.penalized(point, marginal.posterior(point, rule))

    def climb(start: Array, rule: Rule, *, adapt: bool) -> Maximum:
        def objective(point: Array) -> Evaluation:
            if adapt:
                marginal.adapt(point)
            return evaluate(point, rule)

        # Derivatives take the nodes as fixed, so the last steps need them to be.
        tolerance = 0.03 * marginal.peaks.width.min() if adapt else 1e-6
        return maximize(
            objective, start, lower=lower, upper=upper, size=regression.size, tolerance=tolerance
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
            doubt(
                "The integral over the subjects' effects did not settle, so the estimates are "
                "rough. The law may have an end point or a kink; use a smoother family."
            )
    return replace(found, point=last, value=value, hessian=hessian, n_iter=n_iter), posterior


def _judge(problem: Problem, found: Maximum, pooled: Maximum) -> Verdict:
    """The family judges its own parameters, unless the trouble involves `sd`."""
    names = [*problem.names, SD]
    if found.status != "converged" and SD in found.culprits(names):
        judge_maximum(found, names)
    return judge_part(problem, found, slice(0, -1), pooled.value)


def _variation(marginal: Marginal, found: Maximum, errors: Errors, precision: Array) -> Variation:
    subjects, sd = marginal.subjects, found.point[-1]
    if subjects.are_single:
        return Variation(0.0, 0.0)
    weight = subjects.weight
    total = (weight @ precision) / (weight @ precision**2)
    # The variance of the estimate of sd**2: the largest of what is expected, observed and robust.
    inflation = (weight**2 / subjects.copies) @ precision**2 / (weight @ precision**2)
    expected = weight @ precision**2 / 2
    if sd:
        observed = errors.observed_variance(np.eye(len(found.point))[-1])
        own = 4 * sd**2 * max(errors.covariance[-1, -1], inflation * observed)
    else:  # The other parameters take a part of the information, seen from just beside zero.
        near = np.append(found.point[:-1], 1e-3 * np.sqrt(total))
        cross = marginal.posterior(near, RULES[0]).evaluation()[2][-1] / (2 * near[-1])
        own = inflation / max(expected - errors.observed_variance(cross), 1e-9 * expected)
    return Variation(float(total - sd**2), float(2 * total**2 / max(own, inflation / expected)))


def _effects(posterior: Posterior, sd: float, errors: Errors, ids: Array) -> Effects:
    center = posterior.mean(posterior.z)
    apart = sd * (posterior.z - center)
    variance = posterior.mean(apart**2)
    # How each posterior mean moves with the estimates.
    slopes = posterior.mean(apart[:, :, None] * posterior.given)
    slopes[:, -1] += center
    se = np.sqrt(variance + errors.observed_variance(slopes)) if sd else np.full(len(ids), np.inf)
    return Effects(ids, sd * center + 0.0, np.sqrt(variance), se)
