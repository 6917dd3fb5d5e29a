"""How far a smooth function of the parameters can move before the likelihood falls too low."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logit

from sklearn_window._engine.covariance import invert_information
from sklearn_window._engine.newton import Evaluation, Function, by_differences, maximize
from sklearn_window._helpers.typing import Array

_FARTHEST = 25.0  # A log quantile that may move so far from its estimate has no limit.


@dataclass
class Target:
    """`linear @ point + curved(basis @ point)`, which the coordinate `pivot` is solved from."""

    linear: Array
    pivot: int
    natural: Callable[[Array], Array]
    curved: Callable[[Array], float] | None = None
    basis: Array | None = None
    exact: Function | None = None  # In the place of `curved`, with its own derivatives.
    # From a level and a point near it, to a better behaved target that is zero at that level.
    restated: Callable[[float, Array], "Target"] | None = None

    def __call__(self, point: Array) -> Evaluation:
        value, gradient = float(self.linear @ point), self.linear.copy()
        function = self.exact or (self.curved and by_differences(self.curved))
        if function is None or self.basis is None:
            return value, gradient, np.zeros((len(point), len(point)))
        extra, slope, d2 = function(self.basis @ point)
        return value + extra, gradient + slope @ self.basis, self.basis.T @ d2 @ self.basis


@dataclass
class Profile:
    objective: Function
    point: Array
    lower: Array
    upper: Array
    size: float
    is_rough: bool = False  # Whether the objective has only about seven digits.

    def add_binomial(self, share: float, count: float) -> None:
        """One more parameter: the logit of a proportion, as if seen in `count` trials."""
        inner = self.objective

        def objective(point: Array) -> Evaluation:
            value, gradient, hessian = inner(point[:-1])
            value += count * (share * log_expit(point[-1]) + (1 - share) * log_expit(-point[-1]))
            now = expit(point[-1])
            d2 = -count * now * (1 - now)
            return value, np.append(gradient, count * (share - now)), block_diag(hessian, d2)

        self.objective, self.point = objective, np.append(self.point, logit(share))
        self.lower, self.upper = np.append(self.lower, -np.inf), np.append(self.upper, np.inf)

    def _best_at(self, target: Target, level: float, near: Array) -> tuple[float, Array]:
        """The highest likelihood, and its point, among those where the target equals `level`."""
        if target.restated is not None:
            target, level = target.restated(level, near), 0.0
        pivot = target.pivot
        rest = np.delete(np.arange(len(near)), pivot)

        def complete(others: Array) -> tuple[Array, Array, Array]:
            point = np.insert(others, pivot, near[pivot])
            for _ in range(20 if target.basis is not None and target.basis[:, pivot].any() else 1):
                value, gradient, hessian = target(point)
                point[pivot] += (level - value) / gradient[pivot]
                if not abs(level - value) > 1e-7:  # The step just taken squares the error.
                    break
            return point, -gradient / gradient[pivot], -hessian / gradient[pivot]

        def objective(others: Array) -> Evaluation:
            point, slope, d2 = complete(others)
            if not np.isfinite(point).all():
                return -np.inf, others, np.eye(len(others))
            value, gradient, hessian = self.objective(point)
            moves = np.eye(len(point))[:, rest]
            moves[pivot] = slope[rest]
            hessian = moves.T @ (hessian + gradient[pivot] * d2) @ moves
            return value, gradient @ moves, hessian

        # A distribution with an end point may rule out the first start; a longer distribution will
        # not.
        wider, heavier = near.copy(), near.copy()
        wider[0] += 5.0
        heavier[1:2] = 0.1
        for start in (near, heavier, wider):
            low, high = self.lower[rest], self.upper[rest]
            found = maximize(
                objective,
                start[rest],
                lower=low,
                upper=high,
                size=self.size,
                max_steps=100,
                tolerance=1e-3 if self.is_rough else 1e-5,
                precision=1e-8 if self.is_rough else 1e-13,
            )
            if np.isfinite(found.value):
                return found.value, complete(found.point)[0]
        return -np.inf, near

    def limits(self, target: Target, drop: float) -> Array:
        """Both values of the target at which the log-likelihood is `drop` below its top."""
        with np.errstate(all="ignore"):
            top, _, hessian = self.objective(self.point)
            center, gradient, _ = target(self.point)
        inside = (self.point > self.lower) & (self.point < self.upper)
        variance = max(gradient @ invert_information(hessian, inside) @ gradient, 1e-300)
        unit = np.abs(gradient).max()
        step = np.sqrt(2 * drop * variance) if 1e-12 < variance / unit**2 < 1 else 0.25 * unit
        ends = self.lower[target.pivot], self.upper[target.pivot]
        if target.restated is not None:
            step, ends = min(step, 1.0), (center - _FARTHEST, center + _FARTHEST)
        limits = [
            self._limit(target, top, drop, center, sign * step, end)
            for sign, end in zip((-1, 1), ends, strict=True)
        ]
        with np.errstate(over="ignore"):
            return target.natural(np.array(limits))

    def _limit(
        self, target: Target, top: float, drop: float, center: float, step: float, end: float
    ) -> float:
        """The root of the fall from the top is nearly a straight line, so few levels are tried."""
        solved = {center: (top, self.point)}

        def excess(level: float) -> float:
            if level not in solved:
                # From the inner side, since a level far beyond may have led the search astray.
                within = [known for known, (value, _) in solved.items() if value >= top - 2 * drop]
                nearest = min(within, key=lambda known: abs(known - level))
                solved[level] = self._best_at(target, level, solved[nearest][1])
            return float(np.sqrt(np.clip(top - solved[level][0], 0.0, 1e6)) - np.sqrt(drop))

        inner = center
        for _ in range(25):
            outer = max(inner + step, end) if step < 0 else min(inner + step, end)
            if excess(outer) > 0:
                return float(
                    brentq(excess, inner, outer, xtol=abs(step) * (1e-5 if self.is_rough else 1e-8))
                )
            if outer == end:
                break
            # Aim a little beyond where the line through the last two levels meets the limit.
            rise = max(excess(outer) - excess(inner), 1e-12)
            inner, step = outer, step * float(np.clip(-1.2 * excess(outer) / rise, 0.1, 1.5))
        return float(np.copysign(np.inf, step))
