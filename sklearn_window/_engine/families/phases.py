"""Searching the many peaks of a Coxian distribution's likelihood."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sklearn_window._engine.design import Design
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.layout import Effects
from sklearn_window._engine.families.model import (
    Description,
    FamilyModel,
    check_convergence,
    require_finite_slopes,
)
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import make_generator
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Coxian


@dataclass(frozen=True)
class PhaseModel(FamilyModel):
    n_phases: int
    n_starts: int
    seed: Seed

    is_single = has_one_peak = False

    @cached_property
    def shape_names(self) -> list[str]:
        phases = range(1, self.n_phases)
        return [f"rate_{i + 1}" for i in phases] + [f"onward_{i}" for i in phases]

    def search(self, sample: Sample, design: Design | None) -> Solution:
        """Explore from every start on rounded rows, then finish the best on the rows as given."""
        objective = self.objective(sample, design)
        log_mean, *slopes = objective.start()
        rough = _rounded(sample, objective.design.matrix @ np.array(slopes))
        exact = sampling_model(None, self.sampling.onsets)
        scout = replace(self, sampling=exact, effects=Effects()).objective(rough)
        best = max((scout.maximize(s, 1e-3) for s in self._starts(log_mean)), key=lambda m: m.value)
        return Solution(objective, objective.maximize(np.append(best.point, slopes), 1e-6))

    def _starts(self, log_mean: float) -> list[Array]:
        """Nearly Erlang, then a mixture of widely different rates, then random ones."""
        rng, links = make_generator(self.seed), self.n_phases - 1
        shapes = [np.repeat([-0.2, 2.5], links), np.repeat([-2.0, -0.5], links)]
        while len(shapes) < self.n_starts:
            shapes.append(np.append(-rng.exponential(1.5, links), rng.normal(0.5, 2.5, links)))
        shapes = shapes[: self.n_starts if links else 1]
        return [np.append(log_mean - Coxian._build(s, 1.0).logmean(), s) for s in shapes]

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        shapes = self.layout.shapes
        require_finite_slopes(objective)
        too_fast = np.exp(maximum.point[0]) < 0.1 * (self.sampling.period or 0.0)  # For any frame.
        on_bound = np.any(maximum.point[shapes] <= objective.lower[shapes])
        if self.n_phases == 1:
            check_convergence(maximum, self.names)
        elif maximum.status != "converged" or on_bound or too_fast:
            warn(
                f"The data do not determine all {self.n_phases} phases, so the single rates and "
                "probabilities mean little. Lower n_phases."
            )
        return Diagnosis(maximum, on_bound=not maximum.free.all())

    def may_be_vague(self, name: str) -> bool:
        """Single phases are often vague while the distribution is not."""
        return True

    def describe(self, core: Array) -> Description:
        count, slope = self.n_phases, np.eye(len(core))
        slope[:count, :count] = np.tri(count)
        slope[:count, 0] = -1.0
        links = ["log"] * count + ["logit"] * (count - 1)
        return Description(["rate_1", *self.shape_names], links, slope @ core, slope)


def _rounded(sample: Sample, shift: Array) -> Sample:
    """The rows without covariates, on a grid of 10% steps, so that most of them are equal."""
    middle = sample.middle
    center = np.log(middle.max()) if middle.any() else 0.0

    def rounded(values: Array, step: float) -> Array:
        with np.errstate(divide="ignore"):
            return np.exp(center + step * np.rint((np.log(values) - shift - center) / step))

    age = rounded(sample.age, 0.4)
    return replace(sample, duration=rounded(middle, 0.1), age=age, upper=None, X=None)
