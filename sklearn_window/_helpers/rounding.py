"""Comparing times up to the rounding of the numbers they were computed from.

A *tolerance* is the amount by which two times may differ and still be the same time. It is always
proportional to the numbers involved, so it follows any change of unit or origin.
"""

from functools import reduce
from typing import Any

import numpy as np

from sklearn_window._helpers.typing import Array

_EPS = float(np.finfo(float).eps)
# A length may come from a subtraction that we never saw, so it gets more room than a position.
LENGTH_ROUNDING = 256 * _EPS
_POSITION_ROUNDING = 8 * _EPS


def rounding_tolerance(length: Any, *positions: Any) -> Array:
    """The tolerance of a length that lies between `positions`. Non-finite numbers add none."""
    tolerance = LENGTH_ROUNDING * _magnitude(length)
    if positions:
        tolerance = tolerance + _POSITION_ROUNDING * reduce(np.maximum, map(_magnitude, positions))
    return tolerance


def _magnitude(values: Any) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def difference(stop: Array, start: Array) -> Array:
    """`stop - start`, returned as the short decimal that it equals up to rounding, if any."""
    exact = stop - start
    error = 2 * _EPS * np.maximum(_magnitude(stop), _magnitude(start))
    with np.errstate(all="ignore"):
        power = 10.0 ** np.floor(-np.log10(1e3 * error.max(initial=0.0)))
        short = np.rint(exact * power) / power
        return np.where(np.abs(short - exact) <= error, short, exact)


def rank_times(times: Array, tolerance: Array) -> tuple[Array, Array]:
    """The distinct times in order, and the rank of each given time among them."""
    order = np.argsort(times)
    times, tolerance = times[order], tolerance[order]
    first = np.ones(len(times), dtype=bool)
    first[1:] = np.diff(times) > np.maximum(tolerance[1:], tolerance[:-1])
    if not first.all():
        # Times packed closer than their tolerance must not chain into one long tie.
        head = np.flatnonzero(first)
        run = np.cumsum(first) - 1
        width = np.maximum(2 * np.maximum.reduceat(tolerance, head), np.finfo(float).tiny)
        cell = np.floor((times - times[head][run]) / width[run])
        first[1:] |= cell[1:] != cell[:-1]
    rank = np.empty(len(times), dtype=np.intp)
    rank[order] = np.cumsum(first) - 1
    return times[first], rank


def count_steps(length: Array, step: float, tolerance: Array) -> tuple[Array, Array]:
    """The nearest whole number of steps in each length, and whether it misses the length."""
    steps = np.rint(length / step)
    return steps, np.abs(length - steps * step) > tolerance
