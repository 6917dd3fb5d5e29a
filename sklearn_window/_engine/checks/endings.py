"""The checks `distribution`, `covariates` and `ages`: whether rows end when the fit expects."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.checks.moments import Finding, MomentTest, Symptom
from sklearn_window._engine.checks.residuals import JUMPS
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# What is large enough to matter: an error in a survival probability, and the root mean square of a
# log hazard ratio, which moves survival probabilities by about as much.
LEAST_DISCREPANCY, LEAST_EFFECT = 0.01, 0.05
_BOTH_JUMPS = np.tile(JUMPS, 2)
_PICKED = 4  # Of many covariates, so many of the most suspicious are tested in full.


class Residuals(NamedTuple):
    """Patterns x rows, and for a mask of the rows, the greatest error in their survival."""

    values: Array
    discrepancy: Callable[[Array], float]


class Contrasts:
    """Functions of the covariates along which residuals are compared, as functions x rows.

    `columns` holds the standardised covariates. They are clipped, so that a few outlying values or
    the rows of a rare level cannot make a total too skewed for its test.
    """

    def __init__(self, columns: Array, weight: Array) -> None:
        self.share = weight / weight.sum()
        self.linear = self.centered(columns.clip(-2.5, 2.5))

    def centered(self, values: Array) -> Array:
        values -= (values @ self.share)[:, None]
        return values

    def suspects(self, residuals: Array) -> Array:
        """The covariates that go most with any of these residuals."""
        if len(self.linear) <= _PICKED:
            return np.arange(len(self.linear))
        weighted = (residuals * self.share).T
        score = (self.linear @ weighted) ** 2 / (self.linear**2 @ weighted**2 + 1e-300)
        return np.argsort(-score.max(axis=1))[:_PICKED]

    def squares(self, predictor: Array) -> tuple[Array, list[int | None]]:
        """Of the covariates with over two values, and of the linear predictor if it has several.

        The latter holds the products of covariates, and so shows interactions.
        """
        some = self.linear[:, :: 1 + len(self.share) // 200]
        inner = (some > some.min(axis=1)[:, None]) & (some < some.max(axis=1)[:, None])
        which: list[int | None] = [*np.flatnonzero(inner.any(axis=1)).tolist()]
        bases = self.linear[inner.any(axis=1)]
        if len(self.linear) > 1:
            predictor = predictor - predictor @ self.share
            scaled = predictor / (np.sqrt(predictor**2 @ self.share) or 1.0)
            bases, which = np.vstack([bases, np.clip(scaled, -2.5, 2.5)]), [*which, None]
        return self.centered(bases**2 / 1.5), which


# From moments by row to those of the units that a test adds up, if these are not the rows.
Gather = Callable[[list[Array]], list[Array]]


def check_distribution(
    test: MomentTest,
    residuals: Residuals,
    sample: Sample,
    gather: Gather = list,
    apart: bool = True,
) -> Finding:
    """With `apart`, started and running rows are tested separately."""
    running, values = sample.running, residuals.values
    if not apart or running.all() or not running.any():
        groups, moments = [np.ones(len(sample), bool)], list(values)
    else:
        own = values * running.astype(float)
        groups, moments = [~running, running], [*(values - own), *own[:3]]
    sizes: dict[int, float] = {}

    def size(j: int) -> float:
        if (group := j // 4) not in sizes:
            share = sample.weight @ groups[group] / sample.weight.sum()
            sizes[group] = residuals.discrepancy(groups[group]) * np.sqrt(share) / LEAST_DISCREPANCY
        return sizes[group]

    tested = test(gather(moments), _BOTH_JUMPS[: len(moments)])
    return tested.finding([Symptom("shape")] * len(moments), size)


def check_covariates(
    test: MomentTest,
    residuals: Residuals,
    sample: Sample,
    contrasts: Contrasts,
    predictor: Array,
    gather: Gather = list,
) -> Finding:
    values, linear = residuals.values[:3], contrasts.linear
    picked, (squares, which) = contrasts.suspects(values), contrasts.squares(predictor)
    count = len(linear) * len(values) + len(squares)
    if len(squares) > _PICKED:
        worst = np.argsort(-np.abs(squares @ (values[0] * contrasts.share)))[:_PICKED]
        squares, which = squares[worst], [which[j] for j in worst]
    products = [linear[j] * pattern for j in picked for pattern in values]
    symptoms = [Symptom("shape", j) for j in picked.tolist() for _ in values]
    symptoms += [Symptom("curvature", j) for j in which]
    jumps = np.append(np.outer(_reach(linear[picked]), JUMPS[:3]), _reach(squares))
    tested = test(gather([*products, *(squares * values[0])]), jumps)
    events = float(sample.weight @ sample.ended)
    return tested.finding(symptoms, lambda j: tested.effect(j, events) / LEAST_EFFECT, count)


def known_ages(sampling: SamplingModel, sample: Sample, continuous: bool) -> Array:
    """The rows whose ages the likelihood models. Counted ages may start from 0 or from 1."""
    if sampling.onsets.unrestricted or not continuous:
        return np.arange(0)
    return (sample.running & (sample.age >= 0)).nonzero()[0]


def check_ages(
    test: MomentTest,
    residuals: Residuals,
    sample: Sample,
    rows: Array,
    contrasts: Contrasts | None,
    gather: Gather = list,
) -> Finding:
    """`residuals` belongs to the ages of `rows`."""
    moments, jumps = np.zeros((3, len(sample))), JUMPS[:3]
    moments[:, rows] = residuals.values[:3]
    symptoms, count = [Symptom("shape")] * 3, 3
    if contrasts is not None:
        picked = contrasts.suspects(moments[:1])
        moments = np.concatenate([moments, contrasts.linear[picked] * moments[0]])
        jumps = np.append(jumps, _reach(contrasts.linear[picked]))
        symptoms += [Symptom("covariate", j) for j in picked.tolist()]
        count += len(contrasts.linear)
    tested, total = test(gather(list(moments)), jumps), sample.weight.sum()

    @cache
    def discrepancy() -> float:
        share = sample.weight[rows].sum() / total
        return float(residuals.discrepancy(np.ones(len(rows), bool)) * np.sqrt(share))

    def size(j: int) -> float:
        if j < 3:
            return discrepancy() / LEAST_DISCREPANCY
        return tested.effect(j, total) / LEAST_EFFECT

    return tested.finding(symptoms, size, count)


def _reach(contrasts: Array) -> Array:
    """The size of the values that make up most of each one's variance."""
    return np.minimum(np.abs(contrasts).max(axis=1, initial=0.0), 2.0)
