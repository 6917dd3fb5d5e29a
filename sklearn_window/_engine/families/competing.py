"""The model of competing risks, made from a model of each cause's hazard.

Its likelihood is the usual one, of the family that `distributions._competing` describes. The search
starts from fits that treat all other causes as censoring, which also choose each spline's knots
and smoothness.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from sklearn_window._engine.design import Design
from sklearn_window._engine.families.constant import solve_constant_hazard
from sklearn_window._engine.families.model import (
    ENOUGH_ENDINGS,
    FEWEST_ENDINGS,
    Description,
    FamilyModel,
)
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.windows import draw_states
from sklearn_window._engine.model import Solution
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._competing import CompetingFamily
from sklearn_window.distributions._family import DurationModel
from sklearn_window.exceptions import NoEstimateError


def competing(members: Sequence[FamilyModel], causes: Sequence[Hashable]) -> "CompetingModel":
    """The members have the same sampling model, covariates and ridge penalty."""
    sizes = [member.layout.n_core - 1 for member in members]
    family = CompetingFamily([member.family for member in members], sizes, list(causes))
    columns, targets = [], []
    for member, place in zip(members, family.places, strict=True):
        columns += member.layout.column
        targets += [place.start - 1 + owner for owner in member.layout.owner]
    effects, first = members[0].effects, len(members[0].effects.names)
    effects = effects._replace(shaped=columns[first:], targets=targets[first:])
    return CompetingModel(family, members[0].sampling, effects, list(members))


@dataclass(frozen=True)
class CompetingModel(FamilyModel):
    family: CompetingFamily
    members: list[FamilyModel]

    is_single = has_one_peak = False

    @property
    def families(self) -> Sequence[FamilyModel]:
        return self.members

    @property
    def is_smooth(self) -> bool:  # type: ignore[override]
        return any(member.is_smooth for member in self.members)

    def _named(self, names: list[list[str]]) -> list[str]:
        pairs = zip(self.family.causes, names, strict=True)
        return [f"{cause}:{name}" for cause, own in pairs for name in own]

    @cached_property
    def core_names(self) -> list[str]:
        return self._named([member.core_names for member in self.members])

    @property
    def slope_names(self) -> list[str]:
        return self._named([member.slope_names for member in self.members])

    @property
    def levels(self) -> Sequence[int]:
        pairs = zip(self.members, self.family.places, strict=True)
        return [place.start + level for member, place in pairs for level in member.levels]

    def _by_cause(self, matrices: list[Array | float]) -> Array:
        pairs = zip(matrices, self.family.sizes, strict=True)
        return block_diag(*(matrix + np.zeros((1 + size,) * 2) for matrix, size in pairs))

    @property
    def core_penalty(self) -> Array:
        return self._by_cause([member.core_penalty for member in self.members])

    @property
    def core_excess_prior(self) -> Array:
        return self._by_cause([member.core_excess_prior for member in self.members])

    def needs_integrals(self, sample: Sample) -> bool:
        coarse = self.sampling.period is not None or sample.upper is not None
        prevalent = sample.running.any() and not self.sampling.onsets.unrestricted
        return bool(coarse or prevalent or super().needs_integrals(sample))

    def _of(self, members: Sequence[FamilyModel]) -> Self:
        members = [member.with_sampling(self.sampling) for member in members]
        return competing(members, self.family.causes)  # type: ignore[return-value]

    def with_effects(self, **changes: object) -> Self:
        return self._of([member.with_effects(**changes) for member in self.members])

    def fitted(self, family: DurationModel) -> FamilyModel:
        assert isinstance(family, CompetingFamily)
        pairs = zip(self.members, family.families, strict=True)
        return self._of([member.fitted(own) for member, own in pairs])

    @property
    def has_constant_form(self) -> bool:
        return False

    def search(self, sample: Sample, design: Design | None) -> Solution:
        apart = [self._alone(cause, sample, design) for cause in range(len(self.members))]
        model = self._of([objective.model for objective, _ in apart])

        def joined(vectors: list[Array]) -> Array:
            """The members' cores, and then their slopes."""
            parts = [np.split(v, [1 + n]) for v, n in zip(vectors, model.family.sizes, strict=True)]
            return np.concatenate([part[0] for part in parts] + [part[1] for part in parts])

        objective = replace(
            model.objective(sample, design),
            lower=joined([each.lower for each, _ in apart]),
            upper=joined([each.upper for each, _ in apart]),
        )
        return model.refine(objective, joined([maximum.point for _, maximum in apart]))

    def _alone(self, cause: int, sample: Sample, design: Design | None) -> Solution:
        """One cause's fit. If that fails for a rare cause, its hazard is taken as constant."""
        own = np.asarray(sample.cause == cause)
        upper = None if sample.upper is None else np.where(own, sample.upper, np.nan)
        # An upper bound acts on all causes together, so only the joint fit can allow for it.
        rows = replace(sample, ended=own, upper=upper, cause=None, truncation_upper=None)
        member, count = self.members[cause].with_sampling(self.sampling), rows.frequency @ own
        if count >= ENOUGH_ENDINGS:
            return _censoring_others(member, rows, design)
        if (solution := member.solve_if_sound(rows, design, count)) is not None:
            return solution
        solution = solve_constant_hazard(member, rows, design, count >= FEWEST_ENDINGS)
        objective, label = solution.likelihood, self.family.causes[cause]
        held = np.any(objective.lower[objective.layout.slopes] == 0)
        if count:
            warn(
                f"The cause {label!r} has {count:g} ending(s), which is too few for its family. It "
                f"was given a constant hazard{', with no effect of the covariates' * bool(held)}. "
                "To avoid that, pool it with another cause."
            )
        else:
            warn(
                f"The cause {label!r} has no ending among the rows fitted. Its probability is "
                "estimated as 0, with no valid confidence interval. Pool it with another cause."
            )
        return solution

    def describe(self, core: Array) -> Description:
        pairs = zip(self.members, self.family.places, strict=True)
        parts = [member.describe(core[place]) for member, place in pairs]
        return Description(
            self._named([part.names for part in parts]),
            [link for part in parts for link in part.links],
            np.concatenate([part.values for part in parts]),
            block_diag(*(part.jacobian for part in parts)),
        )

    def describe_slopes(self, core: Array) -> Array:
        pairs = zip(self.members, self.family.places, strict=True)
        return block_diag(*(member.describe_slopes(core[place]) for member, place in pairs))

    def may_be_vague(self, name: str) -> bool:
        return any(
            name.startswith(f"{cause}:") and member.may_be_vague(name[len(f"{cause}:") :])
            for cause, member in zip(self.family.causes, self.members, strict=True)
        )

    def draw(
        self, sampling: SamplingModel, dist: Distribution, sample: Sample, rng: np.random.Generator
    ) -> Sample:
        """A cause is drawn in proportion to the likelihood that the new row would have with it."""
        drawn = super().draw(sampling, dist, sample, rng)
        rows = sampling.admitted(replace(drawn, follow_up=None))
        logs = [
            sampling.row_log_likelihoods(dist, replace(rows, cause=np.where(rows.ended, code, -1)))
            for code in range(len(self.members))
        ]
        cause = draw_states(softmax(logs, axis=0).T, rng)
        recorded = rng.choice(np.asarray(sample.cause)[sample.ended] >= 0, len(rows))
        return replace(drawn, cause=np.where(rows.ended & recorded, cause, -1))


def _censoring_others(member: FamilyModel, rows: Sample, design: Design | None) -> Solution:
    """That is valid for all rows but the running ones, unless those are given their ages."""
    given_ages = member.with_sampling(replace(member.sampling, onsets=Onsets(unrestricted=True)))
    used = ~rows.ageless
    if rows.frequency @ (rows.ended & used) >= ENOUGH_ENDINGS:
        try:
            solution = given_ages.solve(rows.take(used), design and design.take(used))
        except NoEstimateError:
            if used.all():
                raise
        else:
            if solution.maximum.status == "converged":
                return solution
    return member.solve(rows, design)
