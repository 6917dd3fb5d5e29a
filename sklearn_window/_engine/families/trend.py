"""Fitting under a trend in onsets. A falling trend needs a light tail, or M is infinite.

The stationary fit, from which the search starts, says little about that: a falling trend leaves
more old intervals running, and so makes its tail too heavy.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.curves import Curves
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import STATIONARY, Tail
from sklearn_window._engine.families.strategy import Diagnosis, Strategy
from sklearn_window._engine.newton import Maximum, newton_step, sound_factor
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError

_EDGE = 1e-3  # A shape this close to giving a heavy tail is on the edge.
_REFUTED = 9.0  # The score statistic above which the data rule out a tail on that edge.
_RUNAWAY = 1e4  # A search that fails with M this many typical durations was taking it to infinity.


def climb_with_trend(strategy: Strategy, objective: Objective, start: Array) -> Maximum:
    """`start` is the maximum under stationary onsets."""
    onsets = objective.sampling.onsets
    if onsets.estimated:
        return _climb_either_way(strategy, objective, start)
    if not _is_falling(objective, start):
        return strategy.refine(objective, start)
    found = _climb_light(strategy, objective, start)
    if found is None or _wants_heavier_tail(objective, found):
        raise NoEstimateError(
            f"onset_trend={onsets.rate:g} needs a survival that falls faster than "
            f"exp({onsets.rate:g} t), or infinitely many old intervals would be running. The "
            "fitted tail is heavier. Use onset_trend='any', or a family with a lighter tail."
        )
    return found


def diagnose_trend(objective: Objective, diagnosis: Diagnosis) -> Diagnosis:
    found, place = diagnosis.found, objective.n_core
    if objective.sampling.onsets.estimated and found.point[place] <= objective.lower[place]:
        held = np.arange(len(found.free)) == place
        warn(
            "onset_trend ended at its bound 0. The data suggest that onsets were falling, but "
            "under this family's tail a falling trend would leave infinitely many old intervals "
            "running. Use onset_trend='any', or a family with a lighter tail."
        )
        if _tail_index(objective, found.point) <= 3:  # The information on r is infinite.
            return diagnosis._replace(has_covariance=False)
    elif _is_falling(objective, found.point) and (held := _on_edge(objective, found.point)).any():
        warn(
            "The fit ended at the heaviest tail that a falling onset_trend allows, an exponential "
            "one, and the data suggest a heavier tail. Use onset_trend='any', or WindowGamma, "
            "whose tail is exponential at every shape."
        )
    else:
        return diagnosis
    if sound_factor(found.hessian) is None:
        return diagnosis._replace(has_covariance=False)
    # The bound is no knowledge of the parameter.
    return diagnosis._replace(found=replace(found, free=found.free | held))


def _climb_either_way(strategy: Strategy, objective: Objective, start: Array) -> Maximum:
    """Any tail can go with r >= 0. If that search ends at 0, light tails are tried below it."""
    place = objective.n_core
    objective.lower[place] = 0.0
    if _tail_index(objective, start) < np.inf:  # At 0 a power tail has no derivatives in r.
        objective.lower[place], start[place] = 1e-4, 0.1
    rising = strategy.refine(objective, start)
    if rising.point[place] <= objective.lower[place]:
        rising.point[place] = 0.0
    elif rising.status == "converged":
        return rising
    objective.lower[place] = -np.inf
    falling = _climb_light(strategy, objective, rising.point)
    if falling and (falling.value > rising.value or not _is_heavy(objective, rising.point)):
        return falling
    objective.lower[place] = 0.0
    return rising


def _climb_light(strategy: Strategy, objective: Objective, start: Array) -> Maximum | None:
    """The maximum among the tails that a falling trend allows; None if the family has none."""
    point = _light_start(objective, start)
    with np.errstate(all="ignore"):
        if point is not None and not np.isfinite(objective(point)[0]):
            point = _light_start(objective, _truncated_start(strategy, objective))
    if point is None:
        return None
    # Newton's method would stick at an edge, such as a Weibull's shape of 1, unless it is a bound.
    lower, upper = objective.lower, objective.upper
    for _ in range(10):  # An edge that depends on other parameters moves with them.
        objective.lower, objective.upper = _light_bounds(objective, point)
        found = strategy.refine(objective, point)
        point, held = found.point, objective.at_limit(found.point)
        objective.lower, objective.upper = lower, upper
        if not (held & ~objective.at_limit(point)).any() or _on_edge(objective, point).any():
            break
    return found


def _truncated_start(strategy: Strategy, objective: Objective) -> Array:
    """For a stationary fit that has run away: running rows as left-truncated, at 0 if need be."""
    sampling = replace(objective.sampling, onsets=STATIONARY)
    rows = sampling.without_recall(objective.sample)
    rows = replace(rows, running=np.zeros(len(rows), bool), age=np.nan_to_num(rows.age))
    point = strategy.search(strategy.objective(rows, sampling, objective.names)).point
    return np.insert(point, objective.n_core, np.zeros(len(objective.sampling.parameters)))


def _light_start(objective: Objective, point: Array) -> Array | None:
    """A point near this one at which M is finite by some margin."""

    def power(point: Array) -> float:
        return float(Tail.of(_curves(objective, point)).power.min())

    def log_hazard(point: Array) -> float:
        curves = _curves(objective, point)
        soon = np.full(np.size(curves.center()), 3 * objective.sample.total.max())
        with np.errstate(all="ignore"):
            hazard = np.minimum(-curves.survival(np.log(soon))[0] / soon, Tail.of(curves).hazard)
            return float(np.log(hazard.min()))

    if _is_heavy(objective, point):
        point = _raised(objective, point, power, 1.05)
    if _is_falling(objective, point) and not _is_heavy(objective, point):
        point = _raised(objective, point, log_hazard, np.log(-1.25 * _rate(objective, point)))
    return None if _is_heavy(objective, point) else point


def _raised(
    objective: Objective, point: Array, measure: Callable[[Array], float], goal: float
) -> Array:
    """Move one parameter at a time, until `measure` reaches `goal` or stops rising."""
    value = measure(point)
    for _ in range(100):
        if value >= goal:
            break
        moves = [moved for _, moved in _moves(objective, point, 0.15)]
        values = np.nan_to_num([measure(moved) for moved in moves], nan=-np.inf)
        if values.max() < value + 1e-3:
            break
        point, value = moves[np.argmax(values)], values.max()
    return point


def _light_bounds(objective: Objective, point: Array) -> tuple[Array, Array]:
    """How far each parameter alone can move from `point` before the tail becomes heavy."""
    lower, upper = objective.lower.copy(), objective.upper.copy()
    for place, heavy in _moves(objective, point, 2.0):
        if _is_heavy(objective, heavy):
            light, downward = point, heavy[place] < point[place]
            for _ in range(16):
                middle = (light + heavy) / 2
                light, heavy = (light, middle) if _is_heavy(objective, middle) else (middle, heavy)
            (lower if downward else upper)[place] = light[place]
    return lower, upper


def _on_edge(objective: Objective, point: Array) -> Array:
    """The parameters in which the least move makes the tail heavy."""
    edge = np.zeros(len(point), bool)
    for place, moved in _moves(objective, point, _EDGE):
        edge[place] |= _is_heavy(objective, moved)
    return edge


def _wants_heavier_tail(objective: Objective, found: Maximum) -> bool:
    """Whether a given trend holds the fit far from where the data would take it."""
    if not np.isfinite(found.value):
        return True
    if _on_edge(objective, found.point).any():
        with np.errstate(all="ignore"):
            _, gradient, hessian = objective(found.point)
        return bool(gradient @ newton_step(gradient, hessian)[0] > _REFUTED)
    if found.status == "converged":
        return False
    curves = _curves(objective, found.point)
    with np.errstate(all="ignore"):
        weighted = objective.sampling.onsets.prevalent(curves).mean()[0]
    return not np.all(weighted < np.log(_RUNAWAY * curves.center()))


def _moves(objective: Objective, point: Array, step: float) -> Iterator[tuple[int, Array]]:
    """The point with the scale or one shape moved either way, and that parameter's place."""
    for place in range(objective.n_core):
        for signed in -step, step:
            moved = point.copy()
            moved[place] += signed
            yield place, np.clip(moved, objective.lower, objective.upper)


def _curves(objective: Objective, point: Array) -> Curves:
    """The values of the curves of the rows whose likelihood holds M."""
    sample, estimated = objective.sample, objective.sampling.onsets.estimated
    rows = np.flatnonzero(sample.running | estimated) if objective.n_slopes else np.arange(1)
    Z = objective.design.Z[rows]
    return objective.curves(point, Z, objective.linked(point, Z)).take(np.arange(len(Z)), False)


def _is_heavy(objective: Objective, point: Array) -> bool:
    return bool(Tail.of(_curves(objective, point)).heavy.any())


def _tail_index(objective: Objective, point: Array) -> float:
    shapes = objective.linked(point, objective.design.matrix).shapes
    return float(np.min(objective.family._tail_index(shapes)))


def _rate(objective: Objective, point: Array) -> float:
    return objective.sampling.at(point[objective.layout.sampling]).onsets.rate


def _is_falling(objective: Objective, point: Array) -> bool:
    return _rate(objective, point) < 0 and bool(objective.sample.running.any())
