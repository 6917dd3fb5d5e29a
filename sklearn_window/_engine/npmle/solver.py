"""Maximising the likelihood of point masses, in time and memory that follow the rows.

Most atoms at which no row ended get no mass. So the search keeps to a few likely ones, and adds
those that would gain until none does. On each such set it runs a primal-dual interior-point method.
"""

import numpy as np

from sklearn_window._engine.npmle.likelihood import MassLikelihood
from sklearn_window._engine.npmle.problem import TOLERANCE, MassFit, MassProblem
from sklearn_window._engine.npmle.steps import newton_step
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array

_MAX_STEPS, _MAX_ROUNDS = 200, 40
# Early steps may overshoot with a few masses, which are then held just above zero.
_BOLD_STEPS = 12
_FEW_ATOMS = 400
# An atom this near one at which a row ended needs no mass, unless few rows are at risk.
_NEAR = 16
# Newton's step divides by the prices, so smaller ones would magnify its rounding errors. The floor
# is per row, but stops growing at so many: a higher one would slow the search of a large table.
_LEAST_PRICE, _PRICED_ROWS = 1e-6, 1000


def maximize_masses(problem: MassProblem) -> MassFit:
    """Iterate until the optimality conditions hold within `TOLERANCE`."""
    whole, n_iter = problem.likelihood, 0
    if len(whole) <= 5 * _FEW_ATOMS or not whole.forms.are_short:
        return problem.result(*_interior_point(whole))
    needed = whole.at > 0
    budget = max(_FEW_ATOMS, int(needed.sum()) // 4)
    keep = _first_atoms(needed, budget)
    for _ in range(_MAX_ROUNDS):
        keep[-1] = True
        found, steps = _interior_point(whole.restricted(np.flatnonzero(keep)))
        mass, n_iter = np.zeros(len(whole) + 1), n_iter + steps
        mass[np.append(keep, True)] = found
        excess = whole.excess(mass)[:-1]
        gaining = np.flatnonzero((excess > TOLERANCE) & ~keep)
        if not len(gaining):
            return problem.result(mass, n_iter)
        if keep.sum() > needed.sum() + 2 * budget:
            keep = mass[:-1] > 0
        keep[_best_and_spread(gaining, excess[gaining], budget)] = True
        del found, mass, excess
    return problem.result(*_interior_point(whole))


def _first_atoms(needed: Array, budget: int) -> Array:
    """Those at which rows ended, some at both ends, and some of those far from any of the first."""
    padded = np.pad(needed, (0, -len(needed) % _NEAR))
    alone = np.repeat(~padded.reshape(-1, _NEAR).any(axis=1), _NEAR)[: len(needed)]
    keep, candidates, ends = needed.copy(), np.flatnonzero(alone), min(budget // 8, 2000)
    keep[candidates[:: 1 + len(candidates) // budget]] = keep[:ends] = keep[-ends:] = True
    return keep


def _best_and_spread(atoms: Array, excess: Array, budget: int) -> Array:
    """The best of each run of neighbours, and an even sample of the rest."""
    head = heads(atoms - np.arange(len(atoms)))
    best = np.maximum.reduceat(excess, np.flatnonzero(head))[np.cumsum(head) - 1]
    return np.append(atoms[excess == best], atoms[:: 1 + len(atoms) // budget])


def _interior_point(problem: MassLikelihood) -> tuple[Array, int]:
    """Each mass has a price, and their product is led to the weight of the rows that ended there.

    Where none did, it is led to a barrier that falls to zero.
    """
    # The likelihood ignores the total mass. Making its main divisor linear pins that down.
    powers, main = problem.forms.powers.copy(), int(np.argmin(problem.forms.powers))
    linear, powers[main] = np.where(np.arange(len(powers)) == main, powers, 0.0), 0.0
    used, barred = powers != 0, np.flatnonzero(np.append(problem.at == 0, problem.has_beyond))
    size = problem.at.sum() + problem.past.sum() + powers[powers > 0].sum()
    rows_per_atom = size / len(problem)

    def merit(mass: Array) -> float:
        survival, values = problem.curves(mass)
        logs = problem.past @ np.log(survival) + powers[used] @ np.log(values[used])
        logs += problem.at @ np.log(mass[:-1]) + barrier * np.log(mass[barred]).sum()
        return float(logs + linear @ values)

    def fair_price() -> Array:
        found = np.append(problem.at / mass[:-1], 0.0)
        found[barred] = barrier / mass[barred]
        return found

    mass = problem.uniform()
    mass[-2] += 0.1  # What outlasts the windows lies at the last atom, and is slow to get there.
    mass = 0.9 * problem.iterate(mass, 5) + 0.1 * problem.uniform()
    mass /= problem.curves(mass)[1][main]
    barrier, least = 0.1 * rows_per_atom, _LEAST_PRICE * min(size, _PRICED_ROWS)
    with np.errstate(all="ignore"):
        price = fair_price()
        for n_iter in range(1, _MAX_STEPS + 1):
            step, rise = newton_step(
                problem, mass, np.maximum(price, least), fair_price(), powers, linear
            )
            safe, now = _within(mass, step), merit(mass)
            bold = [x for x in (1.0, 0.5) if x > safe and n_iter <= _BOLD_STEPS]
            for length in bold + [safe / 2**j for j in range(30)]:
                trial = np.maximum(mass + length * step, 0.005 * mass)
                if merit(trial) >= now - 1e-12 * (abs(now) + size):
                    break
            else:
                break
            step = fair_price() - price * (1 + step / np.where(mass > 0, mass, 1.0))
            price += _within(price, step) * step
            mass, average = trial, trial[barred] @ price[barred] / max(len(barred), 1)
            del step, trial
            if average < 1e-7 * rows_per_atom and rise < 1e-4 * size:
                pruned = _pruned(problem, mass, barred, rows_per_atom)
                if problem.gap(pruned) <= TOLERANCE / 2:
                    return pruned, n_iter
                del pruned
            barrier = min(barrier, average * (0.03 if length > 0.8 else 0.3))
            barrier = max(barrier, 1e-16 * rows_per_atom)
    return mass, n_iter


def _pruned(problem: MassLikelihood, mass: Array, barred: Array, rows_per_atom: float) -> Array:
    """Without the masses that only the barrier keeps above zero."""
    gain, cost = (side[barred] for side in problem.balance(mass))
    pruned = mass.copy()
    pruned[barred[mass[barred] * cost / rows_per_atom < 1 - gain / cost]] = 0.0
    return pruned


def _within(values: Array, step: Array) -> float:
    """The longest step up to 1 that leaves positive values positive."""
    fall = -np.min(step / values, where=values > 0, initial=0.0)
    return float(0.995 / max(fall, 0.995))
