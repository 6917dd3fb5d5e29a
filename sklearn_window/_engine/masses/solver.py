"""Maximising the likelihood of point masses by a primal-dual interior-point method.

Keeping the survival S and the area I as unknowns, tied to the masses by equalities, makes Newton's
equations banded, so a step takes time and memory in proportion to the rows.
"""

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbsv
from scipy.sparse.linalg import splu

from sklearn_window._engine.masses.problem import TOLERANCE, Masses, MassProblem
from sklearn_window._helpers.typing import Array

_MAX_STEPS = 200
# Early steps may overshoot with a few masses, which are then held just above zero.
_BOLD_STEPS = 12


def maximize_masses(problem: MassProblem) -> Masses:
    """Iterate until the optimality conditions hold within `TOLERANCE`."""
    # The likelihood ignores the total mass. Making its main divisor linear pins that down.
    main = int(np.argmin(problem.powers))
    powers, linear = problem.powers.copy(), np.zeros(len(problem.powers))
    powers[main], linear[main] = 0.0, problem.powers[main]
    used, free = powers != 0, problem.uniform() > 0

    def merit(mass: Array, values: Array) -> float:
        logs = powers[used] @ np.log(values[used]) + barrier * np.log(mass[free]).sum()
        return float(logs + linear[main] * values[main])

    mass = 0.9 * problem.iterate(problem.uniform(), 5) + 0.1 * problem.uniform()
    mass /= problem.values(mass)[main]
    rows_per_atom = powers[powers > 0].sum() / problem.size
    values, barrier, system = problem.values(mass), 0.1 * rows_per_atom, _NewtonSystem(problem)
    with np.errstate(all="ignore"):
        price = np.where(free, barrier / mass, 0.0)
        for n_iter in range(1, _MAX_STEPS + 1):
            ratio, inverse = np.where(used, powers / values, 0.0), np.where(free, 1 / mass, 0.0)
            rise = problem.pull(ratio + linear) + barrier * inverse
            step = system.climb(np.where(used, ratio / values, 0.0), price * inverse, rise)
            safe, now = _within(mass, step), merit(mass, values)
            bold = [x for x in (1.0, 0.5) if x > safe and n_iter <= _BOLD_STEPS]
            for length in bold + [safe / 2**j for j in range(30)]:
                trial = np.maximum(mass + length * step, 0.005 * mass)
                values = problem.values(trial)
                if merit(trial, values) >= now - 1e-12 * abs(now):
                    break
            else:
                break
            change = (barrier - price * step) * inverse - price
            mass, price = trial, price + _within(price, change) * change
            average = mass @ price / free.sum()
            if average < 1e-7 * rows_per_atom:
                gain, cost = problem.balance(mass)
                pruned = np.where(mass * cost / rows_per_atom < 1 - gain / cost, 0.0, mass)
                if problem.gap(pruned) <= TOLERANCE:
                    return problem.result(pruned, n_iter)
            barrier = min(barrier, average * (0.03 if length > 0.8 else 0.3))
            barrier = max(barrier, 1e-16 * rows_per_atom)
    return problem.result(mass, n_iter)


def _within(values: Array, step: Array) -> float:
    """The longest step up to 1 that leaves positive values positive."""
    falling = step < 0
    return float(min(1.0, 0.995 * np.min(values[falling] / -step[falling], initial=np.inf)))


class _NewtonSystem:
    """Newton's equations in dS, dI and two multipliers per atom, which makes five diagonals."""

    def __init__(self, problem: MassProblem) -> None:
        n = self.size = problem.size
        self.has_beyond, self.has_bands = problem.has_beyond, problem.has_bands
        forms = problem.forms.T.tocsr()
        self.by_mass, self.by_survival, self.by_area = forms[:n], forms[n : 2 * n], forms[2 * n :]
        pairs = [(self.by_survival,) * 2, (self.by_survival, self.by_area), (self.by_area,) * 2]
        self.products = [a.multiply(b).tocsr() for a, b in pairs]
        self.mass_rows = np.append(4 * np.arange(n) + 2, 4 * n - 1)
        # dS[j] - dS[j+1] = dp[j], and dI[j] - dI[j+1] - dx[j] dS[j+1] = 0 (the last: the area).
        self.first = np.zeros(4 * n - 1)
        self.first[3::4] = -np.diff(problem.x)
        self.second = np.tile([1.0, 1.0, -1.0, -1.0], n)[:-2]

    def climb(self, bend: Array, stiffness: Array, rise: Array) -> Array:
        """Divisors other than the main one curve the wrong way. Damp them until the step climbs."""
        for damping in (1.0, 0.9, 0.5, 0.0):
            step = self._step(np.where(bend < 0, damping * bend, bend), stiffness, rise)
            if rise @ step >= 0:
                break
        return step

    def _step(self, bend: Array, stiffness: Array, rise: Array) -> Array:
        give = 1 / (np.append(self.by_mass @ bend, 0.0) + stiffness)
        give[-1] = give[-1] if self.has_beyond else 0.0
        diagonal, right = np.zeros((2, 4 * self.size))
        diagonal[self.mass_rows], right[self.mass_rows] = -give, give * rise
        try:
            solver = self._solve_sparse if self.has_bands else self._solve_banded
            solution = solver(bend, diagonal, right)
        except (np.linalg.LinAlgError, RuntimeError):
            return np.full(len(rise), np.nan)
        return give * (rise + solution[self.mass_rows])

    def _solve_banded(self, bend: Array, diagonal: Array, right: Array) -> Array:
        diagonal[::4], self.first[::4], diagonal[1::4] = (part @ bend for part in self.products)
        # LAPACK's own layout, with two spare rows, saves the copies that solve_banded makes.
        packed = np.zeros((7, len(right)), order="F")
        packed[2, 2:] = packed[6, :-2] = self.second
        packed[3, 1:] = packed[5, :-1] = self.first
        packed[4] = diagonal
        _, _, solution, failed = dgbsv(2, 2, packed, right, overwrite_ab=True, overwrite_b=True)
        if failed:
            raise np.linalg.LinAlgError("Newton's equations are singular.")
        return solution

    def _solve_sparse(self, bend: Array, diagonal: Array, right: Array) -> Array:
        """Bands tie distant atoms together."""
        size, both = len(right), sparse.vstack([self.by_survival, self.by_area])
        block = (both @ sparse.diags_array(bend) @ both.T).tocoo()
        row, column = (4 * (at % self.size) + at // self.size for at in (block.row, block.col))
        parts = [self.second, self.first, diagonal, self.first, self.second]
        matrix = sparse.diags_array(parts, offsets=range(-2, 3))
        matrix = matrix + sparse.csc_array((block.data, (row, column)), shape=(size, size))
        return splu(sparse.csc_matrix(matrix)).solve(right)
