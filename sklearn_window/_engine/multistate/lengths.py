"""Averages over the whole length of a visit, where that is only known to lie in a range.

Between the ages a and b, the average of p(t) weighted by the density is the plain average of p over
the quantiles of that range. So Gauss's rule takes its nodes t where the survival is

    S(t) = (1 - q) S(a) + q S(b),   for its own fixed points q.

Its weights are constants, and a fit's parameters act only by moving the nodes:

    gradient of log t = (gradient of log S(t) - gradient of the log of the right side) / (t hazard)
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.delta import Linearized, solve_time
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._terms import Term


class Lengths(NamedTuple):
    log_t: Array  # Nodes x rows.
    weights: Array  # By node. They add up to 1.
    gradient: Array  # Of `log_t`, as nodes x rows x parameters. It may have no parameters.


def range_of_length(sample: Sample, period: float | None, in_epochs: bool) -> tuple[Array, Array]:
    """Where the whole length of each row that ended lies. Both ends are equal if it is exact.

    A count of epochs is a time rounded up, and a count of frames is taken as rounded off.
    """
    step = period or 0.0
    below = step if in_epochs else step / 2
    low = np.where(sample.ageless, sample.middle, sample.total)
    high = low if sample.upper is None else np.fmax(low, sample.age + sample.upper)
    return np.maximum(low - below, 0.0), np.where(sample.ageless, np.inf, high + step - below)


def _log_survival(curves: Curves, times: Array) -> Term:
    return curves.unrounded().survival(np.log(times))


def log_survival_at(fit: FamilyFit, X: Array | None, times: Array, derive: bool) -> Linearized:
    """Of the continuous length, at times from 0 to infinity."""
    inside = (times > 0) & (times < np.inf)
    value, gradient = np.where(times > 0, -np.inf, 0.0), np.zeros((len(times), len(fit.point)))
    own = fit.linearized(rows_of(X, inside), _log_survival, times[inside], derive=derive)
    value[inside], gradient = own.value, gradient[:, : derive * len(fit.point)]
    gradient[inside] = own.gradient[:, : gradient.shape[1]]
    return Linearized(value, gradient, np.zeros(len(times)))


def rows_of(X: Array | None, rows: Array | slice) -> Array | None:
    """A single row stands for all."""
    return X if X is None or len(X) == 1 else X[rows]


@cache
def _gauss(n_nodes: int) -> tuple[Array, Array]:
    points, weights = np.polynomial.legendre.leggauss(n_nodes)
    return (points[:, None] + 1) / 2, weights / 2


def exact_lengths(fit: FamilyFit, times: Array, derive: bool) -> Lengths:
    gradient = np.zeros((1, len(times), derive * len(fit.point)))
    return Lengths(np.log(times)[None], np.ones(1), gradient)


def lengths_between(
    fit: FamilyFit, X: Array | None, low: Array, high: Array, n_nodes: int, derive: bool
) -> Lengths:
    """`X` has a row for each range, or one for all."""
    (points, weights), shape = _gauss(n_nodes), (n_nodes, len(low))
    first, last = (log_survival_at(fit, X, times, derive) for times in (low, high))
    fall = points * np.expm1(last.value - first.value)
    level = (first.value + np.log1p(fall)).ravel()
    cells = rows_of(X, np.tile(np.arange(len(low)), n_nodes))
    curves = fit.curves(cells, derive=False).unrounded()
    start = np.clip(curves.center(), np.tile(low, n_nodes), np.tile(high, n_nodes))
    log_t = solve_time(
        lambda at: (curves.survival(at).value, curves.density(at).value), level, np.log(start)
    )
    # A range in which the fit has no mass, to rounding, is represented by a point of its own.
    log_t = np.where(np.isfinite(log_t) & (level < 0), log_t, np.log(start))
    log_t = np.clip(log_t.reshape(shape), np.log(low), np.log(high))
    if not derive:
        return Lengths(log_t, weights, np.empty((*shape, 0)))
    there = log_survival_at(fit, cells, np.exp(log_t).ravel(), True)
    slope = np.exp(curves.density(log_t.ravel()).value - there.value + log_t.ravel())
    of_first = ((1 - points) / (1 + fall))[..., None]
    wanted = of_first * first.gradient + (1 - of_first) * last.gradient
    gradient = (there.gradient.reshape(wanted.shape) - wanted) / slope.reshape(*shape, 1)
    return Lengths(log_t, weights, np.nan_to_num(gradient, posinf=0.0, neginf=0.0))
