"""A safeguarded Newton method that can tell a maximum from a likelihood that has none."""

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite
from typing import Literal

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from sklearn_window._helpers.progress import count_step
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import hessian_pairs
from sklearn_window.distributions._differences import stencil

Evaluation = tuple[float, Array, Array]
Function = Callable[[Array], Evaluation]
Status = Literal["converged", "unbounded", "flat", "stalled"]

_MAX_STEPS = 300
_SINGULAR = 1e-11


@dataclass
class Maximum:
    """Where the search ended.

    "unbounded": the value has stopped rising although the steps have not shrunk, so the supremum
    lies at infinity. "flat": the point is not isolated. `direction` then says which way.
    """

    point: Array
    value: float
    hessian: Array
    status: Status
    free: Array  # Parameters that were neither fixed nor held by a bound.
    direction: Array
    n_iter: int

    def culprits(self, names: list[str]) -> list[str]:
        size = np.abs(self.direction)
        return [name for name, part in zip(names, size, strict=True) if part >= 0.2 * size.max()]


def maximize(
    objective: Function,
    start: Array,
    *,
    lower: Array | None = None,
    upper: Array | None = None,
    size: float = 1.0,
    tolerance: float = 1e-8,
    max_steps: int | None = None,
    precision: float = 1e-13,
) -> Maximum:
    """Maximise `objective(point) -> (value, gradient, hessian)` within bounds.

    Parameters should be of order one. The value is off by about `precision` times `size`, the total
    weight of the data. The search ends on a step below `tolerance`; that step is still taken,
    which squares the error.
    """
    lower = np.full(len(start), -np.inf) if lower is None else lower
    upper = np.full(len(start), np.inf) if upper is None else upper
    point = np.minimum(np.maximum(start, lower), upper)
    with np.errstate(all="ignore"):
        value, gradient, hessian = current = objective(point)
        if not _is_finite(current):
            return Maximum(
                point, -np.inf, hessian, "stalled", lower < upper, np.ones_like(point), 0
            )
        status: Status = "stalled"
        radius, idle, n_iter = 2.0, 0, 0
        while n_iter < (max_steps or _MAX_STEPS):
            n_iter += 1
            count_step()
            step, free, weakest = _bounded_step(gradient, hessian, point <= lower, point >= upper)
            length, gain = np.abs(step).max(initial=0.0), float(gradient @ step)
            noise = precision * (size + abs(value))
            idle = idle + 1 if gain <= noise else 0
            if length <= tolerance and gain <= max(noise, tolerance**2 * size):
                status = "converged"
                point = np.minimum(np.maximum(point + step, lower), upper)
                value += gain / 2
                break
            if idle >= 4:
                status = "converged" if length < 1e-3 else "unbounded"
                break
            fraction = min(1.0, radius / length)
            for halvings in range(50):
                trial = np.minimum(np.maximum(point + fraction * step, lower), upper)
                found = objective(trial)
                wanted = 1e-4 * max(gradient @ (trial - point), 0.0) - noise
                if _is_finite(found) and found[0] - value >= wanted:
                    break
                fraction /= 2
                if fraction * length < tolerance**2:  # So small a step is no progress.
                    found = value, gradient, hessian
                    halvings += 1
                    break
            else:
                break
            if halvings and found[0] - value <= noise:
                # The rounding error of the objective itself prevents any further progress.
                if gain <= 1e-6 * min(size, 1.0) + 1e3 * noise:
                    status = "converged" if length < 1e-2 else "unbounded"
                break
            radius = 2.0 if halvings else max(2.0, 2 * fraction * length)
            point, (value, gradient, hessian) = trial, found
    if status == "converged" and weakest is not None:
        status, step = "flat", weakest
    return Maximum(point, value, hessian, status, free, step, n_iter)


def _is_finite(found: Evaluation) -> bool:
    return isfinite(found[0] + found[1].sum() + found[2].sum())


def _bounded_step(
    gradient: Array, hessian: Array, at_lower: Array, at_upper: Array
) -> tuple[Array, Array, Array | None]:
    """The step in the parameters that are not held at a bound, and a mask of those."""
    if not np.count_nonzero(at_lower | at_upper):
        step, weakest = newton_step(gradient, hessian)
        return step, ~at_lower, weakest
    free = ~((at_lower & (gradient <= 0)) | (at_upper & (gradient >= 0)))
    while True:
        step = np.zeros_like(gradient)
        step[free], part = newton_step(gradient[free], hessian[np.ix_(free, free)])
        outward = (at_lower & (step < 0)) | (at_upper & (step > 0))
        if not outward.any():
            break
        free &= ~outward
    if part is None:
        return step, free, None
    direction = np.zeros_like(gradient)
    direction[free] = part
    return step, free, direction


def sound_factor(hessian: Array) -> Array | None:
    """The upper Cholesky factor of `-hessian`, if that is far from singular."""
    factor, failed = dpotrf(-hessian)
    if failed or not (factor.diagonal() ** 2 / hessian.diagonal()).max() < -1e-3:
        return None
    return np.asarray(factor)


def newton_step(gradient: Array, hessian: Array) -> tuple[Array, Array | None]:
    """Newton's step with the Hessian made negative definite, and a direction in which it wasn't."""
    if not len(gradient):
        return gradient, None
    if (factor := sound_factor(hessian)) is not None:
        return dpotrs(factor, gradient)[0], None
    diagonal = np.abs(hessian.diagonal())
    unit = np.where(diagonal > 1e-200, diagonal, 1.0) ** -0.5
    curvatures, axes = np.linalg.eigh(hessian * -unit * unit[:, None])
    axes *= unit[:, None]
    step = axes @ (gradient @ axes / np.maximum(np.abs(curvatures), _SINGULAR / 100))
    return step, axes[:, 0] if curvatures[0] < _SINGULAR else None


def by_differences(function: Callable[[Array], float]) -> Function:
    """An objective with numerical derivatives, for a cheap function of a few parameters."""

    def objective(point: Array) -> Evaluation:
        size = len(point)
        offsets, combine = stencil(size)
        values = np.array([function(point + offset) for offset in offsets])
        derivatives, hessian = combine @ (values - values[0]), np.empty((size, size))
        rows, columns = hessian_pairs(size)
        hessian[rows, columns] = hessian[columns, rows] = derivatives[size:]
        return float(values[0]), derivatives[:size], hessian

    return objective
