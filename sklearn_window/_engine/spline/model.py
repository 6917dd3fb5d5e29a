"""The model of a spline hazard: a Weibull first, then knots, then the smoothness and the maximum.

`SplineModel` is what the user asks for, and has no knots yet. Its search fits a Weibull, the
*pilot*, and places the knots by that. The rest is the work of a `KnottedModel`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS
from sklearn_window._engine.covariance import invert_information
from sklearn_window._engine.delta import solve_time
from sklearn_window._engine.design import Design
from sklearn_window._engine.families.model import (
    Description,
    FamilyModel,
    check_convergence,
    require_variety,
)
from sklearn_window._engine.families.objective import Block, Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.rows import RowGroup, RowType
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.spline.extremes import settled_tail, without_early_heap
from sklearn_window._engine.spline.knots import constant_family, spline_family
from sklearn_window._engine.spline.search import SplineSearch
from sklearn_window._engine.spline.smoothness import FIRST_SMOOTHING, design_effect
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Exponential, Weibull
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._spline_family import SplineFamily

# The pilot's log shape. Below the first its quartiles lie eight orders of magnitude apart, and
# above the second within half a percent.
_LEAST_LOG_SHAPE, _NARROW = -2.5, 6.0
_ENOUGH_ENDINGS = 10  # With fewer, so low a shape only means that the data are too few.
_DEPENDENT = 1.1  # A smaller design effect would change nothing that could be read.
_WORTH_CONDENSING = 1000  # The tables have a few hundred nodes.


@dataclass(frozen=True)
class SplineModel(FamilyModel):
    """`family` is the pilot's. Without `smoothing`, the search chooses it."""

    proportional: bool
    smoothing: float | None

    is_single = has_one_peak = False
    is_smooth = True

    @property
    def ratio(self) -> str:  # type: ignore[override]
        return "hazard ratio" if self.proportional else "time ratio"

    def fitted(self, family: DurationModel) -> "KnottedModel":
        assert isinstance(family, SplineFamily)
        effects = self.effects if family.shaped else self.effects._replace(shaped=())
        return KnottedModel(family, self.sampling, effects, self.proportional, self.smoothing)

    def constant_hazard(self, log_mean: float) -> tuple[FamilyModel, Array]:
        return self.fitted(constant_family(log_mean, self.proportional)), np.array([0, 1.0, 0, 0])

    def solve_curve(self, sample: Sample, design: Design | None) -> Solution:
        sample = self._as_read(sample)
        simpler = self.sampling.simplified(sample)
        sampling, rows = simpler or (self.sampling, sample)
        pilot, point, outcome = self._pilot(
            FamilyModel(Weibull, sampling, self.effects), rows, design
        )
        shape, slopes = float(np.exp(point[1])), point[pilot.layout.slopes]
        family, core = spline_family(
            sample,
            float(point[0]),
            shape,
            shift=0.0 if self.proportional else pilot.design.matrix @ slopes,
            period=sampling.period,
            proportional=self.proportional,
            shaped=bool(self.effects.shaped),
            free_tail=bool(
                self.sampling.needs_mean(sample).any()
                or (self.sampling.onsets.estimated and not self.sampling.listing.is_limited)
            ),
            steep=outcome == "steep",
        )
        slopes = slopes * (-shape if self.proportional else 1)
        start = np.concatenate([core, slopes, point[pilot.layout.slopes.stop :]])
        model = self.fitted(family.smoothed(self.smoothing or FIRST_SMOOTHING))
        own = [each.start for each in self.sampling.parameters]
        if outcome == "exact":
            return _held(model.objective(sample, pilot.design), np.insert(start, len(core), own))
        model = model.with_sampling(sampling)
        solution = model.refine(model.objective(rows, pilot.design), start)
        return solution if simpler is None else self.under_own_sampling(solution, sample)

    def restore(self, sample: Sample, fit: FamilyFit, design: Design | None = None) -> Objective:
        return super().restore(self._as_read(sample), fit, design)

    def _as_read(self, sample: Sample) -> Sample:
        """Frames give probabilities, which no spike can raise without limit."""
        return sample if self.sampling.period else without_early_heap(sample)

    def _pilot(
        self, weibull: FamilyModel, sample: Sample, design: Design | None
    ) -> tuple[Objective, Array, Literal["fitted", "steep", "exact"]]:
        """A rough Weibull fit. No penalty holds that part of a spline, so it must have a maximum.

        One exception, "steep", is a shape that falls to zero, which happens only if no short
        duration is seen. The hazard is then still determined at the ages observed, and an
        exponential fit is the start. With "exact", the covariates give every duration exactly.
        """
        require_variety(sample)
        objective = weibull.objective(sample, design)
        maximum = objective.maximize(objective.start(), 1e-2, max_steps=40)
        if maximum.status != "converged":
            maximum = objective.maximize(maximum.point)
        point = maximum.point
        if point[1] > _NARROW and not self.proportional and objective.is_exact(point):
            weibull.diagnose(objective, maximum)  # It warns.
            return objective, np.concatenate([point[:1], [_NARROW], point[2:]]), "exact"
        if point[1] > _LEAST_LOG_SHAPE or sample.frequency @ sample.ended < _ENOUGH_ENDINGS:
            if (at_limit := objective.at_limit(point)).any():
                maximum = replace(maximum, status="unbounded", direction=at_limit * 1.0)
            check_convergence(maximum, weibull.names)
            if maximum.status == "converged" and point[1] > _LEAST_LOG_SHAPE:
                return objective, point, "fitted"
        constant = replace(weibull, family=Exponential).with_effects(shaped=())
        plain = constant.objective(sample, objective.design)
        maximum = plain.maximize(plain.start(), 1e-4)
        check_convergence(maximum, plain.names)
        warn(
            "The data do not determine how many intervals are short: the hazard rises without "
            "limit toward ages at which none was observed. The mean, the quantiles and the "
            "survival probabilities are therefore arbitrary. Report only hazards, hazard ratios or "
            "distribution_.remaining(age)"
            + (", or add rows that are observed from their start." if sample.age.all() else ".")
        )
        point = np.zeros(objective.layout.size)
        point[0], point[objective.layout.slopes] = maximum.point[0], maximum.point[1:]
        return objective, point, "steep"


def _held(objective: Objective, point: Array) -> Solution:
    """A fit that has no maximum, and stays at its narrow start."""
    with np.errstate(all="ignore"):
        value, _, hessian = objective(point)
    free = np.ones(len(point), bool)
    return Solution(objective, Maximum(point, value, hessian, "unbounded", free, point, 0))


@dataclass(frozen=True)
class KnottedModel(SplineModel):
    family: SplineFamily

    @property
    def levels(self) -> Sequence[int]:
        return (self.core_names.index("level"),)

    @property
    def core_penalty(self) -> Array:
        return self.family.penalty

    @property
    def core_excess_prior(self) -> Array:
        """The penalty is the prior's precision times the design effect."""
        excess = (self.family.design_effect - 1) * self.family.penalty
        excess[0, 0] = 0.0  # The anchor is no prior.
        return excess

    def condensed(self, blocks: list[Block]) -> list[Block]:
        """Without covariates, a few hundred times stand for any number of exact ones."""
        kept: list[Block] = []
        alike: dict[RowType, list[tuple[Array, Array]]] = {}
        for group, Z, weight in blocks:
            is_plain = len(group.columns) == 1 and not (Z.shape[1] or self.sampling.period)
            if is_plain and len(weight) >= _WORTH_CONDENSING:
                nodes = self.family.gather(group.log_total, weight)
                alike.setdefault(group.formula, []).append(nodes)
            else:
                kept.append((group, Z, weight))
        for formula, pieces in alike.items():
            times, weights = np.hstack(pieces)
            log_t, place = np.unique(times, return_inverse=True)
            group = RowGroup(formula, {"total": np.exp(log_t)}, np.zeros(len(log_t), np.intp))
            kept.append((group, np.empty((len(log_t), 0)), np.bincount(place, weights)))
        return kept

    def refine(self, objective: Objective, start: Array) -> Solution:
        """If clusters inflate the noise in the curvature, the smoothness is chosen once more."""
        choose, clusters = self.smoothing is None, objective.clusters()
        objective, maximum = SplineSearch(objective, self.family).climb(start, choose)
        robust = clusters.need_robust_covariance and clusters.count >= ENOUGH_CLUSTERS
        if robust and maximum.status == "converged":
            inverse = invert_information(maximum.hessian, maximum.free)
            effect = design_effect(objective, maximum.point, inverse, clusters)
            if effect > _DEPENDENT:
                search = SplineSearch(objective, replace(objective.family, design_effect=effect))
                objective, maximum = search.climb(maximum.point, choose, maximum.n_iter)
        if maximum.status == "converged" and (family := settled_tail(objective, maximum.point)):
            settled = replace(objective, model=replace(objective.model, family=family))
            return SplineSearch(settled, family).climb(maximum.point, False, maximum.n_iter)
        return Solution(objective, maximum)

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        if not maximum.n_iter and maximum.status == "unbounded":  # The pilot has warned.
            return Diagnosis(maximum, has_covariance=False)
        check_convergence(maximum, self.names)
        return Diagnosis(maximum)

    def describe(self, core: Array) -> Description:
        """The coefficients mean nothing to a reader, so the median stands for them."""
        curves = self.family._curves(core.tolist(), derive=True)
        with np.errstate(all="ignore"):
            log_t = solve_time(
                lambda at: (curves.survival(at).value, curves.density(at).value),
                np.log([0.5]),
                np.log(np.array([curves.center()])),
            )
            survival = curves.survival(log_t)
            slope = np.exp(curves.density(log_t).value - survival.value + log_t)
            gradient = survival.by_cell(tuple(range(len(core))), second=False) / slope
        return Description(["median"], ["log"], log_t, gradient.T)

    def may_be_vague(self, name: str) -> bool:
        return name in self.shape_names and name != "level"
