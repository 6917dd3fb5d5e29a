"""Fitting competing risks, from the fits that treat all other causes as censoring."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from sklearn_window._engine.confidence import margin_of_error
from sklearn_window._engine.families.fit import Problem
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.strategy import (
    Description,
    Diagnosis,
    FlexibleStrategy,
    Strategy,
)
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._competing import CompetingModel
from sklearn_window.distributions._defaults import has_knots
from sklearn_window.distributions._derivatives import log_add
from sklearn_window.distributions._quadrature import integrate

_PLENTY = 500  # Endings of one cause among the started rows.


def one_cause(sample: Sample, cause: int) -> Sample:
    """The rows with every other ending as censoring. With running rows that is only a start."""
    own = np.asarray(sample.cause == cause)
    upper = None if sample.upper is None else np.where(own, sample.upper, np.nan)
    return replace(sample, ended=own, upper=upper, cause=None, recall_sd=None)


def _first_guess(member: Problem) -> Array:
    """Running rows bias the fit of one cause, so where the others suffice it starts from those."""
    rows, objective = member.sample, member.objective
    plenty = rows.frequency @ (rows.ended & ~rows.running) >= _PLENTY
    if plenty and rows.running.any() and not has_knots(objective.family):
        objective.reweigh(rows.weight * ~rows.running)
        found = member.search()
        objective.reweigh(rows.weight)
        if found.status == "converged":
            return found.point
    return member.search().point


class CompetingStrategy(FlexibleStrategy):
    """`members` are the problems of `one_cause`, under a sampling model with no parameters."""

    family: CompetingModel

    def __init__(self, members: list[Problem], causes: list[str]) -> None:
        self.members, self.causes = members, causes
        self.strategies = [member.strategy for member in members]
        sizes = [len(each.shape_names) for each in self.strategies]
        self.family = CompetingModel([each.family for each in self.strategies], sizes)
        names = self._named([["scale", *each.shape_names] for each in self.strategies])
        self.scale_name, *self.shape_names = names
        columns, targets = [], []
        for member, place in zip(members, self.family.places, strict=True):
            layout = member.objective.layout
            columns += layout.column
            targets += [place.start - 1 + owner for owner in layout.owner]
        first = members[0].objective.n_slopes
        self.effects = Effects(columns[first:], members[0].objective.alpha, targets[first:])

    def _named(self, names: list[list[str]]) -> list[str]:
        return [f"{c}:{name}" for c, own in zip(self.causes, names, strict=True) for name in own]

    def _join(self, parts: list[Array], n_sampling: int) -> Array:
        """The members' points as one: their cores, any sampling parameters, and their slopes."""
        cores = [1 + size for size in self.family.sizes]
        heads, tails = zip(
            *(np.split(p, [n]) for p, n in zip(parts, cores, strict=True)), strict=True
        )
        return np.concatenate([*heads, np.zeros(n_sampling, parts[0].dtype), *tails])

    def objective(self, sample: Sample, sampling: SamplingModel, features: list[str]) -> Objective:
        objective = super().objective(sample, sampling, features)
        self._penalize(objective)
        return objective

    def _penalize(self, objective: Objective) -> None:
        """Each cause keeps the penalty of its own fit, which a spline chooses there."""
        own = [member.objective for member in self.members]
        ends = np.cumsum([1, *(each.layout.size for each in own)])
        place = self._join(
            list(map(np.arange, ends[:-1], ends[1:])), len(objective.sampling.parameters)
        )
        objective.penalty = block_diag(0.0, *(each.penalty for each in own))[np.ix_(place, place)]

    def search(self, objective: Objective) -> Maximum:
        start = self._join([_first_guess(member) for member in self.members], 0)
        return self.refine(objective, start)

    def refine(self, objective: Objective, start: Array) -> Maximum:
        self._penalize(objective)
        return super().refine(objective, start)

    def _failed(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        if all(type(each) is Strategy for each in self.strategies):
            return Strategy._failed(self, objective, found, names)
        return super()._failed(objective, found, names)

    def describe(self, core: Array) -> Description:
        pairs = zip(self.strategies, self.family.places, strict=True)
        parts = [each.describe(core[place]) for each, place in pairs]
        return Description(
            self._named([part.names for part in parts]),
            [link for part in parts for link in part.links],
            np.concatenate([part.values for part in parts]),
            block_diag(*(part.jacobian for part in parts)),
        )

    def slope_names(self, features: list[str]) -> list[str]:
        return self._named([each.slope_names(features) for each in self.strategies])

    def describe_slopes(self, core: Array, count: int) -> Array:
        return block_diag(
            *(
                member.strategy.describe_slopes(core[place], len(member.objective.layout.column))
                for member, place in zip(self.members, self.family.places, strict=True)
            )
        )

    def may_be_vague(self, name: str) -> bool:
        pairs = zip(self.causes, self.strategies, strict=True)
        return any(
            name.startswith(f"{c}:") and s.may_be_vague(name[len(c) + 1 :]) for c, s in pairs
        )


def incidence_limits(
    fit: FamilyFit, X: Array | None, cause: int, times: Array, confidence: float
) -> Array:
    """The cumulative incidence with its confidence limits, as 3 x times x rows.

    The interval is symmetric in log(-log F), so it stays within [0, 1].
    """
    curves = fit.curves(X)
    count = np.size(curves.eta)
    rows, high = np.tile(np.arange(count), len(times)), np.repeat(times, count)

    def density(t: Array, cells: Array, derive: bool) -> Array:
        return curves.take(rows[cells], derive).cause_density(cause, np.log(t))

    middle = np.minimum(np.asarray(curves.center())[rows], high)
    halves = (0 * middle, middle), (middle, high - middle)
    derivs = log_add(*(integrate(density, *half, True) for half in halves))
    derivs = derivs.reshape(len(derivs), len(times), count)
    level, factor = np.minimum(derivs[0], 0.0), np.inf
    if fit.vcov is not None:
        margin = margin_of_error(fit.vcov.variance_of(fit.gradient(derivs, X)), confidence)
        factor = np.exp(margin / -level)
    limits = np.exp([level, level * factor, level / factor])
    return np.where(level == -np.inf, 0.0, limits)
