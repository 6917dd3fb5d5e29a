"""Times to a first event: residual lives for prevalent persons, and uniform for the rest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import expit, log_expit

from sklearn_window._engine.design import Design
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.heavy_tails import keep_mean, warn_mean
from sklearn_window._engine.families.model import FamilyModel, require_variety
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.rows import Exit, Parts, RowGroup
from sklearn_window._engine.families.sampling import Parameter, SamplingModel, Violation
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._terms import Term, log_add

_MAX_LOGIT = 16.0


@dataclass(frozen=True)
class WaitingTimes(SamplingModel):
    """Only persons with an event within `length` are seen. `logit` is that of being prevalent."""

    length: float = np.nan
    logit: float = 0.0

    @property
    def _windows(self) -> SamplingModel:
        """The model of a prevalent person's wait, were the window endless."""
        return sampling_model(self.period)

    @property
    def parameters(self) -> list[Parameter]:
        return [Parameter("prevalent", "logit", 1.0, -_MAX_LOGIT, _MAX_LOGIT)]

    def at(self, values: Array) -> Self:
        return replace(self, logit=float(values[0]))

    def violations(self, sample: Sample) -> Iterator[Violation]:
        return self._windows.violations(sample)

    def uses(self, sample: Sample) -> Array:
        return sample.running & sample.ended

    def _parts(self, sample: Sample) -> Parts:
        return self._windows._parts(sample)

    def _within(self, curves: Curves, time: Array) -> Term:
        """The log probability that a prevalent person's wait ends by then."""
        return curves.area(np.zeros(len(time)), time) - curves.mean

    def _sides(self, group: RowGroup, curves: Curves) -> tuple[Term, Term]:
        """A row's log-likelihood as a prevalent and as a new person."""
        seen = self._within(curves, np.full(curves.n_cells, self.length))
        width = np.full(len(group.total), self.period or 1.0)
        if group.exit == Exit.BAND:
            width = group.columns["upper"] - group.total + (self.period or 0.0)
            width -= (self.period or 0.0) * (group.total == 0)
        p, logit = expit(self.logit), self.logit
        prevalent = curves.of_parameter(log_expit(logit), 1 - p, -p * (1 - p))
        new = curves.of_parameter(log_expit(-logit) + np.log(width / self.length), -p, -p * (1 - p))
        return self._windows.log_likelihood(group, curves) - seen + prevalent, new

    def log_likelihood(self, group: RowGroup, curves: Curves) -> Term:
        return log_add(self._sides(group, curves))

    def time_left(self, curves: Curves, time: Array) -> Array:
        unseen = np.exp(super().time_left(curves, np.full(curves.n_cells, self.length)))
        prevalent = (np.exp(super().time_left(curves, time)) - unseen) / (1 - unseen)
        new = 1 - time / self.length
        return np.log(np.maximum(new + expit(self.logit) * (prevalent - new), 0.0))

    def sides(self, dist: Distribution, waits: Sample) -> Array:
        """The values of `_sides`, as 2 x rows."""
        values = np.empty((2, len(waits)))
        with np.errstate(all="ignore"):
            for group in self.grouped(waits, collapse=False).groups:
                sides = self._sides(group, FittedCurves(dist[group.rows]))
                values[:, group.rows] = [side.value for side in sides]
        return np.where(waits.duration - waits.tolerance > self.length, -np.inf, values)

    def follow_up(self, sample: Sample) -> Array:
        return np.where(self.uses(sample), np.inf, sample.duration)

    def draw(self, dist: Distribution, sample: Sample, rng: np.random.Generator) -> Sample:
        """Rows that are not waits stay as they are."""
        count = len(sample)
        level = 1 - rng.uniform(size=count) * (1 - dist.residual_sf(self.length))
        with np.errstate(all="ignore"):
            prevalent = dist._bisect(dist._residual_logsf, np.log(level))
        new = self.length * (1 - rng.uniform(size=count))
        wait = np.where(rng.uniform(size=count) < expit(self.logit), prevalent, new)
        wait = np.minimum(wait, self.length)
        if self.period:
            wait = np.minimum(self.period * np.ceil(wait / self.period), self.length)
        return replace(sample, duration=np.where(self.uses(sample), wait, sample.duration))

    def is_cut(self, dist: Distribution, drawn: Sample, follow_up: Array) -> Array:
        return ~drawn.ended


class WaitingModel(FamilyModel):
    is_single = has_one_peak = False

    def search(self, sample: Sample, design: Design | None) -> Solution:
        """Start from durations that are short beside the window, and from long ones."""
        objective = self.objective(sample, design)
        require_variety(sample)
        # The early times are mostly residual lives, and about half an interval long.
        log_t, weight, _, rest = objective.lengths()
        early = weight * np.where(log_t <= np.quantile(log_t, 0.7), 1.0, 0.01)
        short = np.append(self.family._start(log_t, early, early.sum()), rest)
        short[0] += np.log(2)
        long, last = short.copy(), self.layout.n_core
        long[0], long[last] = long[0] + 0.7, 3.0
        maximum = max(
            (keep_mean(objective, s, 1e-6, 60) for s in (short, long)), key=lambda m: m.value
        )
        if maximum.point[last] >= _MAX_LOGIT / 2:
            maximum = keep_mean(
                objective.bounded(last, _MAX_LOGIT, _MAX_LOGIT), maximum.point, 1e-6, 60
            )
        return Solution(objective, maximum)

    def diagnose_family(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        logit = maximum.point[self.layout.n_core]
        if logit <= -_MAX_LOGIT:
            direction = np.eye(len(self.names))[self.layout.n_core]
            return self._failed(
                objective, replace(maximum, status="unbounded", direction=direction)
            )
        if logit < _MAX_LOGIT or maximum.status != "converged":
            return super().diagnose_family(objective, maximum)
        warn(
            "The prevalent proportion lies on its bound 1: the times show no new persons. The "
            "confidence intervals take that as known, so they are too narrow. Use "
            "inference.bootstrap."
        )
        return Diagnosis(maximum, has_covariance=not warn_mean(objective, maximum), on_bound=True)

    def _failed(self, objective: Objective, maximum: Maximum) -> Diagnosis:
        if not np.isfinite(maximum.value):
            return super()._failed(objective, maximum)
        warn(
            f"The data do not determine {maximum.culprits(self.names)}: the waits do not show how "
            "they fall off from the window's start to a level floor. Do not rely on this fit; no "
            "standard error applies. Use more persons, a window several intervals long, or "
            "WindowExponential as the family."
        )
        return Diagnosis(maximum, has_covariance=False)
