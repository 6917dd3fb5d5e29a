"""Times to a first event: residual lives for prevalent persons, and uniform for the rest."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, log_expit

from sklearn_window._engine.families.curves import (
    Curves,
    FamilyCurves,
    log_sum,
    residual_difference,
)
from sklearn_window._engine.families.heavy_tails import keep_mean, warn_mean
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.sampling import Exit, GroupedRows, RowGroup
from sklearn_window._engine.families.strategy import (
    Description,
    Diagnosis,
    Strategy,
    require_variety,
)
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import Values
from sklearn_window.distributions._family import Derivatives, DurationModel, Shapes, hessian_pairs

_MAX_LOGIT = 16.0


@dataclass(frozen=True, eq=False)
class WithShare(Result):
    """A family with one more parameter, the logit of the prevalent proportion."""

    inner: DurationModel

    _continuous = True

    @property
    def _reported(self) -> dict[str, str]:
        return {**self.inner._reported, "prevalent": "logit"}

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _padded(self.inner._density(log_t, eta, shapes[:-1], derive), len(shapes))

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _padded(self.inner._survival(log_t, eta, shapes[:-1], derive), len(shapes))

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _padded(self.inner._residual(log_t, eta, shapes[:-1], derive), len(shapes))

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Derivatives:
        return _padded(self.inner._mean(eta, shapes[:-1], derive), len(shapes))

    def _tail_index(self, shapes: Shapes) -> Values:
        return self.inner._tail_index(shapes[:-1])

    def _start(self, log_t: Array, weight: Array, events: float) -> list[float]:
        """The early times are mostly residual lives, and about half an interval long."""
        early = weight * np.where(log_t <= np.quantile(log_t, 0.7), 1.0, 0.01)
        eta, *shapes = self.inner._start(log_t, early, early.sum())
        return [eta + np.log(2), *shapes, 1.0]

    def _link(self, free: Array) -> tuple[Array, Array, Array]:
        logit = free[-1:]
        pairs = zip(self.inner._link(free[:-1]), (logit, logit * 0 + 1, logit * 0), strict=True)
        shapes, slope, d2 = map(np.concatenate, pairs)
        return shapes, slope, d2

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        lower, upper = self.inner._bounds(n_shapes - 1)
        return np.append(lower, -_MAX_LOGIT), np.append(upper, _MAX_LOGIT)

    def _build(self, shapes: Shapes | Array, scale: Values) -> Distribution:
        return self.inner._build(shapes[:-1], scale)


@cache
def _places(size: int) -> list[int]:
    """Where the derivatives in `size` parameters stand among those in one more."""
    columns = hessian_pairs(size + 1)[1]
    return [*range(1 + size), *(2 + size + np.flatnonzero(columns < size)).tolist()]


def _padded(derivs: Derivatives, size: int) -> Derivatives:
    if len(derivs) == 1:
        return derivs
    padded: list[Values] = [0.0] * ((size + 2) * (size + 3) // 2)
    for place, part in zip(_places(size), derivs, strict=True):
        padded[place] = part
    return padded


def _sides(group: RowGroup, curves: Curves, logit: float, length: float) -> Array:
    """A row's log-likelihood as a prevalent and as a new person, along axis 1.

    Only people with an event are seen, so the residual distribution is cut off at the window's end.
    """
    count = len(group.total) if curves.by_row else 1
    prevalent = group.evaluate(curves) - residual_difference(
        curves, np.zeros(count), np.full(count, length)
    )
    width = group.upper - group.total if group.exit == Exit.BAND else group.period or 1.0
    stacked = np.stack([prevalent, np.zeros_like(prevalent)], axis=1)
    stacked[0, 0] += log_expit(logit)
    stacked[0, 1] = log_expit(-logit) + np.log(width / length)
    return stacked


def waiting_sides(
    dist: Distribution, logit: float, length: float, sample: Sample, period: float | None
) -> Array:
    """Each row's log-likelihood as a prevalent and as a new person, as 2 x rows."""
    values = np.empty((2, len(sample)))
    with np.errstate(all="ignore"):
        for group in GroupedRows(sample, period, collapse=False).groups:
            values[:, group.rows] = _sides(group, Curves(dist[group.rows]), logit, length)[0]
    return np.where(sample.duration - sample.tolerance > length, -np.inf, values)


class WaitingObjective(Objective):
    length: float

    def _evaluate(self, group: RowGroup, curves: FamilyCurves) -> Array:
        logit = float(curves.shapes[-1])
        stacked, share = _sides(group, curves, logit, self.length), expit(logit)
        stacked[self.n_core] = np.array([[1 - share], [-share]])
        stacked[-1] = -share * (1 - share)
        return log_sum(stacked, np.ones(()), 1)[0]


class WaitingStrategy(Strategy):
    def __init__(self, family: DurationModel, length: float) -> None:
        super().__init__(WithShare(family))
        self.length = length

    def objective(self, sample: Sample, period: float | None, features: list[str]) -> Objective:
        n_shapes = len(self.shape_names)
        made = WaitingObjective(self.family, n_shapes, sample, period, features, self.effects)
        made.length = self.length
        return made

    def search(self, objective: Objective) -> Maximum:
        """Start from durations that are short beside the window, and from long ones."""
        require_variety(objective.sample)
        short, long, last = objective.start(), objective.start(), objective.n_core - 1
        long[0], long[last] = long[0] + 0.7, 3.0
        found = max(
            (keep_mean(objective, s, 1e-6, 60) for s in (short, long)), key=lambda m: m.value
        )
        if found.point[last] < _MAX_LOGIT / 2:
            return found
        objective.lower[last] = _MAX_LOGIT
        found = keep_mean(objective, found.point, 1e-6, 60)
        objective.lower[last] = -_MAX_LOGIT
        return found

    def diagnose(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        last = objective.n_core - 1
        if found.point[last] < _MAX_LOGIT or found.status != "converged":
            return super().diagnose(objective, found, names)
        warn(
            "The prevalent proportion lies on its bound 1: the times show no new persons. The "
            "confidence limits take that as known, so they are too narrow. Use inference.bootstrap."
        )
        return Diagnosis(found, has_covariance=not warn_mean(objective, found), on_bound=True)

    def _failed(self, objective: Objective, found: Maximum, names: list[str]) -> Diagnosis:
        if not np.isfinite(found.value):
            return super()._failed(objective, found, names)
        warn(
            f"The data do not determine {found.culprits(names)}: the waits do not show how they "
            "fall off from the window's start to a level floor. Do not rely on this fit; no "
            "standard error applies. Use more persons, a window several intervals long, or "
            "WindowExponential as the family."
        )
        return Diagnosis(found, has_covariance=False)

    def describe(self, core: Array) -> Description:
        names, links, values, jacobian = super().describe(core)
        order = [*range(len(core) - 2), len(core) - 1, len(core) - 2]
        return Description(
            [names[j] for j in order], [links[j] for j in order], values[order], jacobian[order]
        )
