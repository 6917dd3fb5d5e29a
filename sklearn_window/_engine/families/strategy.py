"""Fitting strategies: how a family's maximum is searched for, diagnosed and reported."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.heavy_tails import keep_mean, refuse_heavy_tail, warn_mean
from sklearn_window._engine.families.layout import NO_EFFECTS
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Exponential
from sklearn_window.distributions._family import DurationModel
from sklearn_window.exceptions import NoEstimateError


class Diagnosis(NamedTuple):
    """A maximum that is fit to report."""

    found: Maximum
    has_covariance: bool = True
    on_bound: bool = False  # If so, its covariance takes the bound as known.


class Description(NamedTuple):
    """What to report for `(eta, *free shapes)`: values on their links' scales, and the Jacobian."""

    names: list[str]
    links: list[str]
    values: Array
    jacobian: Array


class Strategy:
    """The plain case: a likelihood with one peak, at finite shapes."""

    effects, scale_name = NO_EFFECTS, "scale"

    def __init__(self, family: DurationModel) -> None:
        self.family = family
        self.shape_names = list(family._reported)

    def objective(self, sample: Sample, sampling: SamplingModel, features: list[str]) -> Objective:
        n_shapes = len(self.shape_names)
        return Objective(self.family, n_shapes, sample, sampling, features, self.effects)

    def search(self, objective: Objective) -> Maximum:
        if self.shape_names:
            require_variety(objective.sample)
        return keep_mean(objective, objective.start())

    def refine(self, objective: Objective, start: Array) -> Maximum:
        """The maximum near `start`, which is that of the same rows under a simpler model."""
        return keep_mean(objective, start)

    def diagnose(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        """Raise if the search found no finite maximum, and warn if it is not sure of one."""
        if warn_mean(objective, found):
            return Diagnosis(found, has_covariance=False)
        at_limit = objective.at_limit(found.point)
        if found.status == "stalled":  # Rounding can stop a runaway shape short of its limit.
            shapes = slice(1, objective.n_core)
            at_limit[shapes] |= np.abs(found.point[shapes]) > 8
        if at_limit.any() and objective.is_exact(found.point):
            warn(
                "There is no finite estimate of the shape, because the covariates give every "
                "duration exactly. It is held at its limit, and no standard error applies. Check "
                "whether a covariate was derived from the durations."
            )
            return Diagnosis(replace(found, status="unbounded"), has_covariance=False)
        if at_limit.any():
            found = replace(found, status="unbounded", direction=at_limit * 1.0)
        return (
            Diagnosis(found)
            if found.status == "converged"
            else self._failed(objective, found, names)
        )

    def _failed(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        refuse_heavy_tail(objective, found)
        check_convergence(found, names)
        return Diagnosis(found)

    def shapes(self, free: Array) -> Array:
        return self.family._link(free)[0]

    def describe(self, core: Array) -> Description:
        order = np.eye(len(core))[[*range(1, len(core)), 0]]
        links = [*self.family._reported.values(), "log"]
        return Description([*self.shape_names, "scale"], links, order @ core, order)

    def slope_names(self, features: list[str]) -> list[str]:
        return [*features, *(f"shape:{features[j]}" for j in self.effects.shaped)]

    def describe_slopes(self, core: Array, count: int) -> Array:
        """The matrix from the `count` slopes of a point to those that are reported."""
        return np.eye(count)

    def may_be_vague(self, name: str) -> bool:
        """Whether a huge error in this parameter says nothing against the fitted distribution."""
        return False


class FlexibleStrategy(Strategy):
    """For a family that tends to a simpler one as a shape grows, which is then still a fit."""

    def _failed(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        culprits = [name for name in found.culprits(names) if name in self.shape_names]
        if not (culprits and np.isfinite(found.value)):
            return super()._failed(objective, found, names)
        refuse_heavy_tail(objective, found)
        require_finite_slopes(objective, names)
        warn(
            f"The data do not determine {culprits}: the likelihood levels off as the distribution "
            "tends to a limiting one. The curves are those of that limit, but the single "
            "parameters mean little and no standard error applies. Use a family with fewer shapes."
        )
        return Diagnosis(found, has_covariance=False)


def require_finite_slopes(objective: Objective, names: list[str]) -> None:
    """Raise if the covariates set apart a group in which nothing ends.

    That holds for every family alike, and is plain to see in the exponential one, whereas a
    flexible distribution can hide it among its other runaway parameters.
    """
    if not objective.n_slopes or objective.alpha:
        return
    features = names[objective.slopes]
    period = objective.sampling.period if objective.family._continuous else None
    sampling = sampling_model(period, Onsets(unrestricted=objective.sampling.onsets.unrestricted))
    rows = replace(sampling.without_recall(objective.sample), cause=None)
    plain = Objective(Exponential, 0, rows, sampling, features)
    found = plain.maximize(plain.start(), 1e-4)
    if found.status == "unbounded":
        check_convergence(found, ["scale", *features])


def require_variety(sample: Sample) -> None:
    lengths = sample.total
    spread = np.ptp(lengths)
    if sample.upper is None and spread < 0.01 * lengths[0] and spread <= sample.tolerance.max():
        raise NoEstimateError(
            f"There is no finite estimate of the shape: all {len(sample)} sample(s) fitted "
            f"have the same length, {lengths[0]:g}. Use more varied data, or a distribution "
            "without a shape."
        )


def check_convergence(found: Maximum, names: list[str]) -> None:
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
    warn(
        f"The fit did not converge in {found.n_iter} steps; {culprits} was still moving. The "
        "likelihood may have no finite maximum, so do not rely on these estimates."
    )
