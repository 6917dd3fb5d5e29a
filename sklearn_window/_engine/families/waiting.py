"""Times to a first event: residual lives for a share of the people, and uniform for the rest."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import expit, log_expit

from sklearn_window._engine.families.curves import Curves, FamilyCurves, log_sum, residual_band
from sklearn_window._engine.families.heavy_tails import doubt_mean, keep_mean
from sklearn_window._engine.families.likelihood import Block, Exit, Likelihood
from sklearn_window._engine.families.regression import Regression
from sklearn_window._engine.families.scheme import (
    Description,
    Scheme,
    Verdict,
    require_variety,
)
from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._base import Values
from sklearn_window.distributions._family import Jet, Shapes, Terms, hessian_pairs

_MAX_LOGIT = 16.0


@dataclass(frozen=True, eq=False)
class WithShare(Result):
    """A family with one more shape, the logit of the prevalent share, which its law ignores."""

    inner: Terms

    _continuous = True

    @property
    def _reported(self) -> dict[str, str]:
        return {**self.inner._reported, "prevalent": "logit"}

    def _density(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Jet:
        return _padded(self.inner._density(log_t, eta, shapes[:-1], derive), len(shapes))

    def _survival(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Jet:
        return _padded(self.inner._survival(log_t, eta, shapes[:-1], derive), len(shapes))

    def _residual(self, log_t: Array, eta: Values, shapes: Shapes, derive: bool) -> Jet:
        return _padded(self.inner._residual(log_t, eta, shapes[:-1], derive), len(shapes))

    def _mean(self, eta: Values, shapes: Shapes, derive: bool) -> Jet:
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
        shapes, slope, bend = map(np.concatenate, pairs)
        return shapes, slope, bend

    def _bounds(self, n_shapes: int) -> tuple[Array, Array]:
        lower, upper = self.inner._bounds(n_shapes - 1)
        return np.append(lower, -_MAX_LOGIT), np.append(upper, _MAX_LOGIT)

    def _build(self, shapes: Shapes | Array, scale: Values) -> Distribution:
        return self.inner._build(shapes[:-1], scale)


@cache
def _places(size: int) -> list[int]:
    """Where the entries of a jet of `size` parameters stand in a jet of one more."""
    columns = hessian_pairs(size + 1)[1]
    return [*range(1 + size), *(2 + size + np.flatnonzero(columns < size)).tolist()]


def _padded(jet: Jet, size: int) -> Jet:
    if len(jet) == 1:
        return jet
    padded: list[Values] = [0.0] * ((size + 2) * (size + 3) // 2)
    for place, part in zip(_places(size), jet, strict=True):
        padded[place] = part
    return padded


def _sides(block: Block, curves: Curves, logit: float, length: float) -> Array:
    """The jets of a row's chance as a prevalent and as a new person, along axis 1.

    Only people with an event are seen, so the residual law is cut off at the window's end.
    """
    count = len(block.total) if curves.by_row else 1
    prevalent = block.evaluate(curves) - residual_band(
        curves, np.zeros(count), np.full(count, length)
    )
    width = block.upper - block.total if block.exit == Exit.BAND else block.period or 1.0
    jets = np.stack([prevalent, np.zeros_like(prevalent)], axis=1)
    jets[0, 0] += log_expit(logit)
    jets[0, 1] = log_expit(-logit) + np.log(width / length)
    return jets


def waiting_sides(
    law: Distribution, logit: float, length: float, sample: Sample, period: float | None
) -> Array:
    """Each row's log-likelihood as a prevalent and as a new person, as 2 x rows."""
    values = np.empty((2, len(sample)))
    with np.errstate(all="ignore"):
        for block in Likelihood(sample, period, collapse=False).blocks:
            values[:, block.rows] = _sides(block, Curves(law[block.rows]), logit, length)[0]
    return np.where(sample.duration - sample.slack > length, -np.inf, values)


class WaitingRegression(Regression):
    length: float

    def _evaluate(self, block: Block, curves: FamilyCurves) -> Array:
        logit = float(curves.shapes[-1])
        jets, share = _sides(block, curves, logit, self.length), expit(logit)
        jets[self.n_core] = np.array([[1 - share], [-share]])
        jets[-1] = -share * (1 - share)
        return log_sum(jets, np.ones(()), 1)[0]


class WaitingScheme(Scheme):
    def __init__(self, family: Terms, length: float) -> None:
        super().__init__(WithShare(family))
        self.length = length

    def regression(self, sample: Sample, period: float | None, features: list[str]) -> Regression:
        n_shapes = len(self.shape_names)
        made = WaitingRegression(self.family, n_shapes, sample, period, features, self.effects)
        made.length = self.length
        return made

    def search(self, regression: Regression) -> Maximum:
        """From a law that is short beside the window, and from one that explains every time."""
        require_variety(regression.sample)
        short, long, last = regression.start(), regression.start(), regression.n_core - 1
        long[0], long[last] = long[0] + 0.7, 3.0
        found = max(
            (keep_mean(regression, s, 1e-6, 60) for s in (short, long)), key=lambda m: m.value
        )
        if found.point[last] < _MAX_LOGIT / 2:
            return found
        regression.lower[last] = _MAX_LOGIT
        found = keep_mean(regression, found.point, 1e-6, 60)
        regression.lower[last] = -_MAX_LOGIT
        return found

    def judge(self, regression: Regression, found: Maximum, names: list[str]) -> Verdict:
        last = regression.n_core - 1
        if found.point[last] < _MAX_LOGIT or found.status != "converged":
            return super().judge(regression, found, names)
        doubt(
            "The prevalent share lies on its bound 1: the times show no new persons. The limits "
            "take that as known, so they are too narrow. Use inference.bootstrap."
        )
        return Verdict(found, has_errors=not doubt_mean(regression, found), on_bound=True)

    def _failed(self, regression: Regression, found: Maximum, names: list[str]) -> Verdict:
        if not np.isfinite(found.value):
            return super()._failed(regression, found, names)
        doubt(
            f"The data do not determine {found.culprits(names)}: the waits do not show how they "
            "fall off from the window's start to a level floor. Do not rely on this fit; no "
            "standard error applies. Use more persons, a window several intervals long, or "
            "WindowExponential as the family."
        )
        return Verdict(found, has_errors=False)

    def describe(self, core: Array) -> Description:
        names, links, values, jacobian = super().describe(core)
        order = [*range(len(core) - 2), len(core) - 1, len(core) - 2]
        return Description(
            [names[j] for j in order], [links[j] for j in order], values[order], jacobian[order]
        )
