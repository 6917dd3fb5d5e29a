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


@dataclass
class Target:
    """`linear @ point + curved(basis @ point)`, which the coordinate `pivot` is solved from."""

    linear: Array
    pivot: int
    natural: Callable[[Array], Array]
    curved: Callable[[Array], float] | None = None
    basis: Array | None = None
    exact: Function | None = None  # In the place of `curved`, with its own derivatives.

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
        pivot = target.pivot
        rest = np.delete(np.arange(len(near)), pivot)

        def complete(others: Array) -> tuple[Array, Array, Array]:
            point = np.insert(others, pivot, near[pivot])
            for _ in range(20 if target.basis is not None and target.basis[:, pivot].any() else 1):
                value, gradient, hessian = target(point)
                point[pivot] += (level - value) / gradient[pivot]
                if abs(level - value) < 1e-10:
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
                objective, start[rest], lower=low, upper=high, size=self.size, tolerance=1e-6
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
        step = np.sqrt(variance) if 1e-12 < variance / unit**2 < 1 else 0.25 * unit
        ends = self.lower[target.pivot], self.upper[target.pivot]
        limits = [
            self._limit(target, top - drop, center, sign * step, end)
            for sign, end in zip((-1, 1), ends, strict=True)
        ]
        with np.errstate(over="ignore"):
            return target.natural(np.array(limits))

    def _limit(self, target: Target, floor: float, center: float, step: float, end: float) -> float:
        near, inner = self.point, center
        for _ in range(18):
            outer = max(inner + step, end) if step < 0 else min(inner + step, end)
            value, point = self._best_at(target, outer, near)
            if value < floor:
                break
            if outer == end:
                return np.copysign(np.inf, step)
            near, inner, step = point, outer, 1.5 * step
        else:
            return np.copysign(np.inf, step)

        def surplus(level: float) -> float:
            return max(self._best_at(target, level, near)[0] - floor, -1e6)

        return float(brentq(surplus, inner, outer, xtol=1e-9 * abs(step)))
