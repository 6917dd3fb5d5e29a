"""A constant hazard, in the place of a curve that the rows cannot determine."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sklearn_window._engine.design import Design
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.model import Solution
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.warn import warn

if TYPE_CHECKING:
    from sklearn_window._engine.families.model import FamilyModel

_NO_ENDINGS = 1e-9  # What a cause that was never seen is expected to have had.
_CERTAIN = 50.0  # A cumulative hazard that leaves no survival within the digits of a float.


def solve_constant_hazard(
    model: "FamilyModel", rows: Sample, design: Design | None, with_slopes: bool
) -> Solution:
    """Everything but its level is held, and the slopes too unless they have a finite estimate."""
    count = rows.weight @ rows.ended
    log_mean = np.log(rows.weight @ rows.middle / (count or _NO_ENDINGS))
    for with_own in with_slopes or model.effects.steadied, False:
        solution = _solve(model, rows, design, log_mean, bool(count), with_own)
        if solution.maximum.status == "converged":
            break
    return solution


def _solve(
    model: "FamilyModel",
    rows: Sample,
    design: Design | None,
    log_mean: float,
    with_level: bool,
    with_slopes: bool,
) -> Solution:
    model, core = model.constant_hazard(log_mean)
    objective, layout = Objective.of(model, rows, design), model.layout
    start = np.pad(core, (0, layout.size - len(core)))
    free = np.isin(model.names, ["scale", "level"] if with_level else [])
    free[layout.slopes], free[layout.sampling] = with_slopes, with_level
    lower, upper = np.where(free, [objective.lower, objective.upper], start)
    objective = replace(objective, lower=lower, upper=upper)
    return Solution(objective, objective.maximize(start))


def solve_few_epochs(
    model: "FamilyModel", rows: Sample, design: Design | None, epoch: float
) -> Solution | None:
    """Counts of one or two show a single hazard, and no shape. None if there are longer rows."""
    longest = (
        rows.total if rows.upper is None else np.fmax(rows.total, np.fmax(rows.age, 0) + rows.upper)
    )
    count = round(float(longest.max()) / epoch)
    if count > 2 or not rows.ended.any() or (count == 2 and not model.shape_names):
        return None
    if count == 2:
        warn(
            "No interval was seen for more than two epochs, which does not determine a shape. The "
            "hazard was taken as constant."
        )
        return solve_constant_hazard(model, rows, design, with_slopes=True)
    warn(
        f"Every interval lasts one epoch, so that is the estimate, and its confidence intervals "
        f"have no width. Up to {min(3 / (rows.frequency @ rows.ended), 1):.2%} of such intervals "
        "may last longer (a 95% limit for independent rows)."
    )
    return _solve(model, rows, design, np.log(epoch / _CERTAIN), False, False)
