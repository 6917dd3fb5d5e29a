"""The model with a random effect of each subject, made from a model of the rows given the effect.

The effect adds itself to the inner model's `eta`, for every cause and in every stratum. `marginal`
has the likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from sklearn_window._engine.checks.censoring import check_censoring
from sklearn_window._engine.checks.contrasts import Variables
from sklearn_window._engine.checks.family import check_stationarity
from sklearn_window._engine.checks.mixed import check_mixed
from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, invert_information
from sklearn_window._engine.design import Design
from sklearn_window._engine.families.model import check_convergence
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.joint import diagnose_part, report_part
from sklearn_window._engine.mixed.marginal import SD, Marginal, SubjectPosterior
from sklearn_window._engine.mixed.quadrature import ROUGH_RULE, RULES, Rule
from sklearn_window._engine.mixed.result import MixedFit, RandomEffects, Variation
from sklearn_window._engine.mixed.scores import sequential_scores
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.model import Diagnosis, Model, Solution, penalized
from sklearn_window._engine.newton import Evaluation, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions._derivatives import Values
from sklearn_window.exceptions import NoEstimateError


@dataclass(frozen=True)
class RandomEffectModel(Model):
    inner: Model

    @property
    def sampling(self) -> SamplingModel:  # type: ignore[override]
        return self.inner.sampling

    @property
    def families(self) -> Sequence[Any]:
        return self.inner.families

    def solve(self, sample: Sample, design: Design | None = None) -> Solution:
        """A spline keeps the knots and the smoothness of the pooled fit."""
        if Subjects.of(sample).copies.sum() < 2:
            raise NoEstimateError(
                "There is no estimate of subject_sd from 1 sample of a subject or window. Give the "
                "table a column 'subject' with several, or fit the family alone."
            )
        inner, pooled = self.inner.solve(sample, design)
        if pooled.status != "converged":  # A refusal need not wait for the far dearer search.
            with collect_warnings():
                inner.model.diagnose(inner, pooled)
        marginal = Marginal(replace(self, inner=inner.model), inner)
        marginal.pooled_value = pooled.value
        maximum, marginal.at_maximum = _search(marginal, pooled)
        return Solution(marginal, maximum)

    def restore(self, sample: Sample, fit: MixedFit, design: Design | None = None) -> Marginal:
        inner = self.inner.restore(sample, fit.typical, design)
        return Marginal(replace(self, inner=inner.model), inner)

    def diagnose(self, marginal: Marginal, maximum: Maximum) -> Diagnosis:
        """The inner model diagnoses its own parameters, unless the failure involves `sd`."""
        if maximum.status != "converged" and SD in maximum.culprits(marginal.names):
            check_convergence(maximum, marginal.names)
        places = np.arange(len(maximum.point) - 1)
        verdict = diagnose_part(marginal.inner, maximum, places, marginal.pooled_value)
        return Diagnosis(maximum, verdict.has_covariance, parts=[verdict])

    def report(self, marginal: Marginal, diagnosis: Diagnosis, vcov: Covariance) -> MixedFit:
        maximum, sample, subjects = diagnosis.maximum, marginal.sample, marginal.subjects
        places, sd = np.arange(len(maximum.point) - 1), float(maximum.point[-1])
        typical = report_part(marginal.inner, diagnosis.parts[0], diagnosis, vcov, places)
        own, information = typical.estimates, marginal.information(maximum.point)
        unknown = np.append(np.isinf(own.variance.value), not (diagnosis.is_sound and sd))
        reported = vcov.through(block_diag(typical.jacobian, 1.0)).without(unknown)
        ids = getattr(sample, "ids", sample.labels)[subjects.first_row]
        return MixedFit(
            typical=typical,
            sd=sd,
            vcov=vcov if diagnosis.has_covariance else None,
            estimates=Estimates(
                [*own.names, SD],
                [*own.links, "identity"],
                np.append(own.values, sd),
                replace(reported, note=own.vcov.note),
            ),
            variation=_variation(marginal, maximum, vcov, information / (1 + sd**2 * information)),
            effects=_effects(marginal.posterior_at_maximum(maximum.point), sd, vcov, ids),
            grain=float(np.sqrt(sample.weight @ sample.ended / (subjects.weight @ information))),
        )

    def check(
        self, marginal: Marginal, fit: MixedFit, sample: Sample, variables: Variables, onsets: bool
    ) -> dict[str, Finding]:
        findings = {} if fit.vcov is None else check_mixed(marginal, fit, variables)
        typical = fit.typical.distribution(sample.X)
        findings |= check_censoring(fit.sampling(self.sampling), typical, sample)
        if onsets and sample.running.any():
            findings |= check_stationarity(fit.sampling(self.sampling), sample)
        return findings

    def simulate(
        self, fit: MixedFit, sample: Sample, rng: np.random.Generator, shift: Values = 0.0
    ) -> Sample:
        subjects = Subjects.of(sample)
        effects = rng.normal(0, fit.sd, len(subjects))[subjects.of_row]
        return self.inner.simulate(fit.typical, sample, rng, effects)

    def row_scores(self, fit: MixedFit, sample: Sample, shift: Values = 0.0) -> Array:
        return sequential_scores(fit, sample, self.inner)


def _search(marginal: Marginal, pooled: Maximum) -> tuple[Maximum, SubjectPosterior]:
    """The maximum with `sd` of zero or more. The nodes are left there."""
    at_zero, weight = np.append(pooled.point, 0.0), marginal.subjects.weight
    if not marginal.subjects.are_single:  # Otherwise `sd` is identified only by the family's form.
        with np.errstate(all="ignore"):  # The start is by the method of moments.
            _, score, bend = marginal.profile(at_zero, np.zeros(len(weight)))
            excess = max(weight @ (score**2 + bend), weight @ np.abs(bend) / 4)
            start = np.append(pooled.point, np.sqrt(np.fmin(excess / (weight @ bend**2), 1.0)))
        maximum, posterior = _refine(marginal, start)
        if maximum.value > pooled.value + 1e-10 * (marginal.size + abs(pooled.value)):
            return maximum, posterior
    marginal.adapt(at_zero)
    maximum = replace(
        pooled,
        point=at_zero,
        hessian=block_diag(pooled.hessian, -1.0),
        free=np.append(pooled.free, False),
        direction=np.append(pooled.direction, 0.0),
    )
    return maximum, marginal.posterior(at_zero, RULES[0])


def _refine(marginal: Marginal, point: Array) -> tuple[Maximum, SubjectPosterior]:
    """Maximise with ever finer quadrature rules, until the next would change nothing visible."""

    def climb(start: Array, rule: Rule, *, adapt: bool) -> Maximum:
        def function(point: Array) -> Evaluation:
            if adapt:
                marginal.adapt(point)
            return penalized(marginal.posterior(point, rule).evaluation, point, marginal.penalty)

        # Derivatives take the nodes as fixed, so the last steps need them to be.
        tolerance = 0.03 * marginal.peaks.width.min() if adapt else 1e-6
        maximum = marginal.maximize(start, tolerance, function=function)
        maximum.point[-1] = abs(maximum.point[-1])
        marginal.adapt(maximum.point)
        return maximum

    marginal.adapt(point)
    n_iter = 0
    for rule, finer in pairwise(RULES):
        rough = climb(point, ROUGH_RULE if rule is RULES[0] else rule, adapt=True)
        maximum = rough if rough.status == "unbounded" else climb(rough.point, rule, adapt=False)
        n_iter += rough.n_iter + maximum.n_iter
        posterior = marginal.posterior(maximum.point, finer)
        with np.errstate(all="ignore"):
            value, gradient, hessian = penalized(
                posterior.evaluation, maximum.point, marginal.penalty
            )
            if maximum.status == "unbounded" or not np.isfinite(value + hessian.sum()):
                break
        gain = gradient @ invert_information(hessian, maximum.free) @ gradient
        if gain < 1e-4 and abs(value - maximum.value) < 1e-2:  # A hundredth of a standard error.
            break
        point = maximum.point if value > rough.value - 1 else rough.point
    else:
        if maximum.status == "converged":
            warn(
                "The integral over the random effects did not converge, so the estimates are "
                "approximate. The distribution may have an end point or a kink; use a smoother "
                "family."
            )
    return replace(maximum, value=value, hessian=hessian, n_iter=n_iter), posterior


def _variation(
    marginal: Marginal, maximum: Maximum, vcov: Covariance, precision: Array
) -> Variation:
    subjects, sd = marginal.subjects, maximum.point[-1]
    if subjects.are_single:
        return Variation(0.0, 0.0)
    weight = subjects.weight
    total = (weight @ precision) / (weight @ precision**2)
    # The variance of the estimate of sd**2: the largest of what is expected, observed and robust.
    inflation = (weight**2 / subjects.copies) @ precision**2 / (weight @ precision**2)
    expected = weight @ precision**2 / 2
    if sd:
        observed = vcov.observed_variance(np.eye(len(maximum.point))[-1])
        own = 4 * sd**2 * max(vcov.covariance[-1, -1], inflation * observed)
    else:  # The other parameters take a part of the information, seen from just beside zero.
        near = np.append(maximum.point[:-1], 1e-3 * np.sqrt(total))
        cross = marginal.posterior(near, RULES[0]).evaluation[2][-1] / (2 * near[-1])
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
