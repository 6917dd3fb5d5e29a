"""Searching the many peaks of a Coxian distribution's likelihood."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.strategy import (
    Description,
    Diagnosis,
    Strategy,
    check_convergence,
    require_finite_slopes,
)
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import make_generator
from sklearn_window._helpers.typing import Array, Seed
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Coxian


class PhaseStrategy(Strategy):
    def __init__(self, n_phases: int, n_starts: int, seed: Seed) -> None:
        self.family, self.n_phases, self.n_starts = Coxian, n_phases, n_starts
        self.seed = seed
        phases = range(1, n_phases)
        self.shape_names = [f"rate_{i + 1}" for i in phases] + [f"onward_{i}" for i in phases]

    def search(self, objective: Objective) -> Maximum:
        """Explore from every start on rounded rows, then finish the best on the rows as given."""
        first = objective.start()
        core, slopes = objective.n_core, first[1:]
        rough = _rounded(objective.sample, objective.design.Z @ slopes)
        scout = Objective(
            Coxian, core - 1, rough, sampling_model(None, objective.sampling.onsets), []
        )
        best = max((scout.maximize(s, 1e-3) for s in self._starts(first[0])), key=lambda m: m.value)
        return objective.maximize(np.concatenate([best.point, slopes]), 1e-6)

    def _starts(self, log_mean: float) -> list[Array]:
        """Nearly Erlang, then a mixture of widely different rates, then random ones."""
        rng, links = make_generator(self.seed), self.n_phases - 1
        shapes = [np.repeat([-0.2, 2.5], links), np.repeat([-2.0, -0.5], links)]
        while len(shapes) < self.n_starts:
            shapes.append(np.append(-rng.exponential(1.5, links), rng.normal(0.5, 2.5, links)))
        shapes = shapes[: self.n_starts if links else 1]
        return [np.append(log_mean - Coxian._build(s, 1.0).logmean(), s) for s in shapes]

    def diagnose(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        shapes = slice(1, objective.n_core)
        require_finite_slopes(objective, names)
        if self.n_phases == 1:
            check_convergence(found, names)
        elif (
            found.status != "converged"
            or np.any(found.point[shapes] <= objective.lower[shapes])
            or np.exp(found.point[0])
            < 0.1 * (objective.sampling.period or 0.0)  # Too fast for any frame.
        ):
            warn(
                f"The data do not determine all {self.n_phases} phases, so the single rates and "
                "probabilities mean little. Lower n_phases."
            )
        return Diagnosis(found, on_bound=not found.free.all())

    def may_be_vague(self, name: str) -> bool:
        return (
            True  # Single phases are often vague while the distribution is not; `judge` has spoken.
        )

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
