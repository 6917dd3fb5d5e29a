"""Fitting under a trend in onsets. A falling trend needs a light tail, or M is infinite.

The stationary fit, from which the search starts, says little about that: a falling trend leaves
more old intervals running, and so makes its tail too heavy.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import STATIONARY, Tail
from sklearn_window._engine.model import Diagnosis, Solution
from sklearn_window._engine.newton import Maximum, newton_step, sound_factor
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions._curves import Curves
from sklearn_window.exceptions import NoEstimateError

_EDGE = 1e-3  # A shape this close to giving a heavy tail is on the edge.
_REFUTED = 9.0  # The score statistic above which the data rule out a tail on that edge.
_RUNAWAY = 1e4  # A search that fails with M this many typical durations was taking it to infinity.


def climb_with_trend(objective: Objective, start: Array) -> Solution:
    """`start` is the maximum under stationary onsets."""
    onsets = objective.model.sampling.onsets
    if onsets.estimated:
        return _climb_either_way(objective, start)
    if not _is_falling(objective, start):
        return objective.model.refine(objective, start)
    solution = _climb_light(objective, start)
    if solution is None or _wants_heavier_tail(*solution):
        raise NoEstimateError(
            f"onset_trend={onsets.rate:g} needs a survival that falls faster than "
            f"exp({onsets.rate:g} t), or infinitely many old intervals would be running. The "
            "fitted tail is heavier. Use onset_trend='any', or a family with a lighter tail."
        )
    return solution


def diagnose_trend(objective: Objective, diagnosis: Diagnosis) -> Diagnosis:
    maximum, place = diagnosis.maximum, objective.layout.n_core
    if objective.model.sampling.onsets.estimated and maximum.point[place] <= objective.lower[place]:
        held = np.arange(len(maximum.free)) == place
        warn(
            "onset_trend ended at its bound 0. The data suggest that onsets were falling, but "
            "under this family's tail a falling trend would leave infinitely many old intervals "
            "running. Use onset_trend='any', or a family with a lighter tail."
        )
        if _tail_index(objective, maximum.point) <= 3:  # The information on r is infinite.
            return diagnosis._replace(has_covariance=False)
    elif (
        _is_falling(objective, maximum.point) and (held := _on_edge(objective, maximum.point)).any()
    ):
        warn(
            "The fit ended at the heaviest tail that a falling onset_trend allows, an exponential "
            "one, and the data suggest a heavier tail. Use onset_trend='any', or WindowGamma, "
            "whose tail is exponential at every shape."
        )
    else:
        return diagnosis
    if sound_factor(maximum.hessian) is None:
        return diagnosis._replace(has_covariance=False)
    # The bound is no knowledge of the parameter.
    return diagnosis._replace(maximum=replace(maximum, free=maximum.free | held))


def _climb_either_way(objective: Objective, start: Array) -> Solution:
    """Any tail can go with r >= 0. If that search ends at 0, light tails are tried below it."""
    place, least = objective.layout.n_core, 0.0
    if _tail_index(objective, start) < np.inf:  # At 0 a power tail has no derivatives in r.
        least, start[place] = 1e-4, 0.1
    objective, rising = objective.model.refine(objective.bounded(place, least), start)
    if rising.point[place] <= least:
        rising.point[place] = 0.0
    elif rising.status == "converged":
        return Solution(objective, rising)
    falling = _climb_light(objective.bounded(place, -np.inf), rising.point)
    if falling and (falling.maximum.value > rising.value or not _is_heavy(objective, rising.point)):
        return falling
    return Solution(objective.bounded(place, 0.0), rising)


def _climb_light(objective: Objective, start: Array) -> Solution | None:
    """The maximum among the tails that a falling trend allows; None if the family has none."""
    point = _light_start(objective, start)
    with np.errstate(all="ignore"):
        if point is not None and not np.isfinite(objective(point)[0]):
            point = _light_start(objective, _truncated_start(objective))
    if point is None:
        return None
    # Newton's method would stick at an edge, such as a Weibull's shape of 1, unless it is a bound.
    for _ in range(10):  # An edge that depends on other parameters moves with them.
        lower, upper = _light_bounds(objective, point)
        narrow, maximum = objective.model.refine(
            replace(objective, lower=lower, upper=upper), point
        )
        point, objective = maximum.point, replace(objective, model=narrow.model)
        held = narrow.at_limit(point) & ~objective.at_limit(point)
        if not held.any() or _on_edge(objective, point).any():
            break
    return Solution(objective, maximum)


def _truncated_start(objective: Objective) -> Array:
    """For a stationary fit that has run away: running rows as left-truncated, at 0 if need be."""
    model, layout = objective.model, objective.layout
    sampling = replace(model.sampling, onsets=STATIONARY)
    rows = sampling.without_recall(objective.sample)
    rows = replace(rows, running=np.zeros(len(rows), bool), age=np.nan_to_num(rows.age))
    plain = model.with_sampling(sampling).objective(rows, objective.design)
    point = plain.maximize(plain.start()).point
    return np.insert(point, layout.n_core, np.zeros(layout.n_values - layout.n_core))


def _light_start(objective: Objective, point: Array) -> Array | None:
    """A point near this one at which M is finite by some margin."""

    def power(point: Array) -> float:
        return float(Tail.of(_curves(objective, point)).power.min())

    def log_hazard(point: Array) -> float:
        curves = _curves(objective, point)
        soon = np.full(curves.n_cells, 3 * objective.sample.total.max())
        with np.errstate(all="ignore"):
            hazard = np.minimum(-curves.survival(np.log(soon)).value / soon, Tail.of(curves).hazard)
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


def _wants_heavier_tail(objective: Objective, maximum: Maximum) -> bool:
    """Whether a given trend holds the fit far from where the data would take it."""
    if not np.isfinite(maximum.value):
        return True
    if _on_edge(objective, maximum.point).any():
        with np.errstate(all="ignore"):
            _, gradient, hessian = objective(maximum.point)
        return bool(gradient @ newton_step(gradient, hessian)[0] > _REFUTED)
    curves = _curves(objective, maximum.point)
    if Tail.of(curves).hazard.min() < -_rate(objective, maximum.point) * (1 + _EDGE):
        return True  # M is about to become infinite.
    if maximum.status == "converged":
        return False
    with np.errstate(all="ignore"):
        weighted = objective.model.sampling.onsets.prevalent(curves).mean.value
    return not np.all(weighted < np.log(_RUNAWAY * curves.center()))


def _moves(objective: Objective, point: Array, step: float) -> Iterator[tuple[int, Array]]:
    """The point with the scale or one shape moved either way, and that parameter's place."""
    for place in range(objective.layout.n_core):
        for signed in -step, step:
            moved = point.copy()
            moved[place] += signed
            yield place, np.clip(moved, objective.lower, objective.upper)


def _curves(objective: Objective, point: Array) -> Curves:
    """The values of the curves of the rows whose likelihood holds M."""
    sample, estimated = objective.sample, objective.model.sampling.onsets.estimated
    rows = np.flatnonzero(sample.running | estimated) if objective.layout.column else np.arange(1)
    return objective.curves(point, objective.design.matrix[rows], derive=False)


def _is_heavy(objective: Objective, point: Array) -> bool:
    return bool(Tail.of(_curves(objective, point)).heavy.any())


def _tail_index(objective: Objective, point: Array) -> float:
    return objective.tail_index(point, np.ones(len(objective.sample), bool))


def _rate(objective: Objective, point: Array) -> float:
    return objective.model.sampling.at(point[objective.layout.sampling]).onsets.rate


def _is_falling(objective: Objective, point: Array) -> bool:
    return _rate(objective, point) < 0 and bool(objective.sample.running.any())
