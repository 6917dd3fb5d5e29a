"""How one family's parameters are searched for, judged and reported."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.families.heavy_tails import doubt_mean, keep_mean, refuse_heavy_tail
from sklearn_window._engine.families.regression import NO_EFFECTS, Regression
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Exponential
from sklearn_window.distributions._family import Terms
from sklearn_window.exceptions import NoEstimateError


class Verdict(NamedTuple):
    """A maximum that has been judged fit to report."""

    found: Maximum
    has_errors: bool = True
    on_bound: bool = False  # If so, its errors take the bound as known.


class Description(NamedTuple):
    """What to report for `(eta, *free shapes)`: values on their links' scales, and the Jacobian."""

    names: list[str]
    links: list[str]
    values: Array
    jacobian: Array


class Scheme:
    """The plain case: a likelihood with one peak, at finite shapes."""

    effects = NO_EFFECTS

    def __init__(self, family: Terms) -> None:
        self.family = family
        self.shape_names = list(family._reported)

    def regression(self, sample: Sample, period: float | None, features: list[str]) -> Regression:
        n_shapes = len(self.shape_names)
        return Regression(self.family, n_shapes, sample, period, features, self.effects)

    def search(self, regression: Regression) -> Maximum:
        if self.shape_names:
            require_variety(regression.sample)
        return keep_mean(regression, regression.start())

    def judge(self, regression: Regression, found: Maximum, names: list[str]) -> Verdict:
        """Raise if the search found no finite maximum, and warn if it is not sure of one."""
        if doubt_mean(regression, found):
            return Verdict(found, has_errors=False)
        at_limit = regression.at_limit(found.point)
        if found.status == "stalled":  # Rounding can stop a runaway shape short of its limit.
            shapes = slice(1, regression.n_core)
            at_limit[shapes] |= np.abs(found.point[shapes]) > 8
        if at_limit.any() and regression.is_exact(found.point):
            doubt(
                "There is no finite estimate of the shape, because the covariates give every "
                "duration exactly. It is held at its limit, and no standard error applies. Check "
                "whether a covariate was derived from the durations."
            )
            return Verdict(replace(found, status="unbounded"), has_errors=False)
        if at_limit.any():
            found = replace(found, status="unbounded", direction=at_limit * 1.0)
        return (
            Verdict(found)
            if found.status == "converged"
            else self._failed(regression, found, names)
        )

    def _failed(self, regression: Regression, found: Maximum, names: list[str]) -> Verdict:
        refuse_heavy_tail(regression, found)
        judge_maximum(found, names)
        return Verdict(found)

    def shapes(self, free: Array) -> Array:
        return self.family._link(free)[0]

    def describe(self, core: Array) -> Description:
        order = np.eye(len(core))[[*range(1, len(core)), 0]]
        links = [*self.family._reported.values(), "log"]
        return Description([*self.shape_names, "scale"], links, order @ core, order)

    def may_be_vague(self, name: str) -> bool:
        """Whether a huge error in this parameter says nothing against the fitted law."""
        return False


class FlexibleScheme(Scheme):
    """For a family that tends to a simpler law as a shape grows, which is then still a fit."""

    def _failed(self, regression: Regression, found: Maximum, names: list[str]) -> Verdict:
        culprits = [name for name in found.culprits(names) if name in self.shape_names]
        if not (culprits and np.isfinite(found.value)):
            return super()._failed(regression, found, names)
        refuse_heavy_tail(regression, found)
        require_finite_slopes(regression, names)
        doubt(
            f"The data do not determine {culprits}: the likelihood levels off as the law tends "
            "to a limiting one. The curves are those of that limit, but the single parameters "
            "mean little and no standard error applies. Use a family with fewer shapes."
        )
        return Verdict(found, has_errors=False)


def require_finite_slopes(regression: Regression, names: list[str]) -> None:
    """Raise if the covariates set apart a group in which nothing ends.

    That holds for every family alike, and is plain to see in the exponential one, whereas a
    flexible law can hide it among its other runaway parameters.
    """
    if not regression.n_slopes or regression.alpha:
        return
    features = names[regression.slopes]
    period = regression.period if regression.family._continuous else None
    plain = Regression(Exponential, 0, regression.sample, period, features)
    found = plain.maximize(plain.start(), 1e-4)
    if found.status == "unbounded":
        judge_maximum(found, ["scale", *features])


def require_variety(sample: Sample) -> None:
    lengths = sample.total
    spread = np.ptp(lengths)
    if sample.upper is None and spread < 0.01 * lengths[0] and spread <= sample.slack.max():
        raise NoEstimateError(
            f"There is no finite estimate of the shape: all {len(sample)} sample(s) fitted "
            f"have the same length, {lengths[0]:g}. Use more varied data, or a law without a "
            "shape."
        )


def judge_maximum(found: Maximum, names: list[str]) -> None:
    if found.status == "converged":
        return
    culprits = found.culprits(names)
    if found.status == "flat":
        raise NoEstimateError(
            f"There is no unique finite estimate: the likelihood is flat in {culprits}. The data "
            "are too few or too coarse for this model; fit one with fewer parameters."
        )
    if found.status == "unbounded" or not np.isfinite(found.value):
        raise NoEstimateError(
            f"There is no finite estimate: the likelihood keeps rising as {culprits} runs to its "
            "limit. This happens when too few intervals end, overall or in one group, or when "
            "their lengths do not vary. Use more data, fewer covariates or another family."
        )
    doubt(
        f"The fit did not converge in {found.n_iter} steps; {culprits} was still moving. The "
        "likelihood may have no finite maximum, so do not rely on these estimates."
    )
