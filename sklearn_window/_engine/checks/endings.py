"""The checks `distribution`, `covariates` and `ages`: whether rows end when the fit expects."""

from functools import cache

import numpy as np

from sklearn_window._engine.checks.contrasts import Contrasts
from sklearn_window._engine.checks.moments import Finding, Moments, Rows, Symptom, Tested
from sklearn_window._engine.checks.residuals import JUMPS, Residuals
from sklearn_window._engine.checks.spike import Spike
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# What is large enough to matter: an error in a survival probability, and the root mean square of a
# log hazard ratio, which moves survival probabilities by about as much.
LEAST_DISCREPANCY, LEAST_EFFECT = 0.01, 0.05


def distribution_moments(
    residuals: Residuals, sample: Sample, apart: bool = True, spike: Spike | None = None
) -> Moments:
    """With `apart`, started and running rows are tested separately."""
    running = sample.running
    apart = apart and bool(running.any()) and not running.all()
    groups = [~running, running] if apart else [np.ones(len(sample), bool)]
    jumps = np.append(JUMPS, JUMPS[: 3 * apart])
    symptoms, n_smooth, more = [Symptom("shape")] * len(jumps), len(jumps), []
    if spike is not None:
        jumps, more = np.append(jumps, 1.0), [spike.surplus]
        symptoms.append(Symptom("spike", value=spike.duration))

    def values(rows: Rows) -> list[Array]:
        every, tied = residuals.values[:, rows], [each[rows] for each in more]
        if not apart:
            return [*every, *tied]
        of_running = every * (1.0 * running[rows])
        return [*(every - of_running), *of_running[:3], *tied]

    @cache
    def size(group: int) -> float:
        share = sample.weight @ groups[group] / sample.weight.sum()
        return float(residuals.discrepancy(groups[group]) * np.sqrt(share) / LEAST_DISCREPANCY)

    def finding(tested: Tested) -> Finding:
        if spike is not None:  # It would also bend the smooth patterns, so it is named first.
            alone = Tested(*(each[n_smooth:] for each in tested))
            error = spike.discrepancy / LEAST_DISCREPANCY
            if (found := alone.finding(symptoms[n_smooth:], lambda _: error, len(jumps))).symptom:
                return found
        smooth = Tested(*(each[:n_smooth] for each in tested))
        return smooth.finding(symptoms, lambda j: size(j // len(JUMPS)), len(jumps))

    return Moments(values, jumps, finding, holds_locally=True)


def covariate_moments(
    residuals: Residuals, sample: Sample, contrasts: Contrasts, predictor: Array
) -> Moments:
    patterns = residuals.values[:3]
    picked = contrasts.suspects(patterns)
    linear = [contrasts.linear(j) for j in picked]
    squares, names, n_squares = contrasts.squares(predictor, patterns[0])
    symptoms = [Symptom("shape", contrasts.names[j]) for j in picked for _ in patterns]
    symptoms += [Symptom("curvature", name) for name in names]
    events, count = float(sample.weight @ sample.ended), 3 * len(contrasts.names) + n_squares

    def values(rows: Rows) -> list[Array]:
        own = patterns[:, rows]
        products = [each[rows] * pattern for each in linear for pattern in own]
        return products + [each[rows] * own[0] for each in squares]

    def finding(tested: Tested) -> Finding:
        return tested.finding(symptoms, lambda j: tested.effect(j, events) / LEAST_EFFECT, count)

    jumps = np.append(np.outer(_reach(linear), JUMPS[:3]), _reach(squares))
    return Moments(values, jumps, finding, holds_locally=True)


def known_ages(sampling: SamplingModel, sample: Sample, continuous: bool) -> Array:
    """The rows whose ages the likelihood models. Counted ages may start from 0 or from 1."""
    if sampling.onsets.unrestricted or not continuous:
        return np.arange(0)
    return (sample.running & (sample.age >= 0)).nonzero()[0]


def age_moments(
    residuals: Residuals, sample: Sample, aged: Array, contrasts: Contrasts | None
) -> Moments:
    """`residuals` belongs to the ages of the rows `aged`."""
    patterns, total = np.zeros((3, len(sample))), sample.weight.sum()
    patterns[:, aged] = residuals.values[:3]
    symptoms, count, linear = [Symptom("shape")] * 3, 3, []
    if contrasts is not None:
        picked = contrasts.suspects(patterns[:1])
        linear, count = [contrasts.linear(j) for j in picked], count + len(contrasts.names)
        symptoms += [Symptom("covariate", contrasts.names[j]) for j in picked]

    def values(rows: Rows) -> list[Array]:
        return [*patterns[:, rows], *(each[rows] * patterns[0, rows] for each in linear)]

    @cache
    def discrepancy() -> float:
        share = sample.weight[aged].sum() / total
        return float(residuals.discrepancy(np.ones(len(aged), bool)) * np.sqrt(share))

    def finding(tested: Tested) -> Finding:
        def size(j: int) -> float:
            if j < 3:
                return discrepancy() / LEAST_DISCREPANCY
            return tested.effect(j, total) / LEAST_EFFECT

        return tested.finding(symptoms, size, count)

    return Moments(values, np.append(JUMPS[:3], _reach(linear)), finding)


def _reach(contrasts: list[Array]) -> Array:
    """The size of the values that make up most of each one's variance."""
    return np.minimum([max(each.max(), -each.min()) for each in contrasts], 2.0)
