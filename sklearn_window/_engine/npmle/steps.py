"""Newton's step for point masses.

The unknowns are dS, dI and a multiplier for each, atom by atom, tied by
`dS[j] - dS[j+1] = dp[j]` and `dI[j] - dI[j+1] - dx[j] dS[j+1] = 0` (for the last atom, the area
beyond). That makes five diagonals. They are solved piece by piece, which bounds the memory.
The divisor of a row with an upper truncation bound spans two distant atoms, and would fill the
matrix in. Conjugate gradients add the curvature of those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dgbsv
from scipy.sparse.linalg import SuperLU, splu

from sklearn_window._engine.npmle.likelihood import MassLikelihood
from sklearn_window._helpers.typing import Array

_PIECE = 2048
# Conjugate gradients take about ten directions to cut the squared residual to this share.
_SOLVED, _MAX_DIRECTIONS = 1e-10, 100


def newton_step(
    problem: MassLikelihood, mass: Array, price: Array, pull: Array, powers: Array, linear: Array
) -> tuple[Array, float]:
    """The step, and the rise that it promises. `pull` is the masses' own part of the gradient.

    Forms count by `powers` in their logs, and by `linear` as they are. Divisors curve the wrong
    way, so they are damped until the step climbs.
    """
    survival, values = problem.curves(mass)
    ratio, by_survival = np.where(powers != 0, powers / values, 0.0), problem.past / survival
    pull += problem.pull(ratio + linear, by_survival)
    by_survival /= survival
    give = np.divide(mass, price, out=np.zeros(len(mass)), where=mass > 0)
    d2 = np.where(powers != 0, ratio / values, 0.0)
    del survival, values, ratio
    is_long = (np.bincount(problem.forms.row) > 1) & (d2 < 0)
    d2, long_d2 = np.where(is_long, 0.0, d2), np.where(is_long, d2, 0.0)
    for damping in (1.0, 0.9, 0.5, 0.0):
        system = _System(problem, np.where(d2 < 0, damping * d2, d2), by_survival, give)
        try:
            step = system.solve(pull)
            if is_long.any() and pull @ step > 0:
                step = _conjugate_gradients(system, long_d2, pull, step)
        except (np.linalg.LinAlgError, RuntimeError):
            step = np.full(len(mass), np.nan)
        if (rise := float(pull @ step)) >= 0:
            break
    return step, rise


def _conjugate_gradients(system: "_System", d2: Array, pull: Array, first: Array) -> Array:
    """The step with the curvature `d2` of further forms, from the `first` step without it.

    `system` is the preconditioner. The search stops where the likelihood is not concave.
    """
    problem, step = system.problem, np.zeros(len(pull))
    residual, direction, image, size = pull, first, pull, pull @ first
    for _ in range(_MAX_DIRECTIONS):
        product = image + problem.pull(d2 * problem.curves(direction)[1])
        if not (curvature := direction @ product) > 0:
            return step if step.any() else first
        step += size / curvature * direction
        residual = residual - size / curvature * product
        solved = system.solve(residual)
        size, ratio = residual @ solved, residual @ solved / size
        if not size > _SOLVED * (pull @ first):
            break
        direction, image = solved + ratio * direction, residual + ratio * image
    return step


@dataclass
class _System:
    """Both ways of solving it give the multipliers of the masses."""

    problem: MassLikelihood
    d2: Array  # By form.
    by_survival: Array  # The curvature in each survival.
    give: Array  # One over that in each mass.

    def solve(self, rise: Array) -> Array:
        """The step in the masses for this gradient."""
        has_bands = np.any(self.d2[np.bincount(self.problem.forms.row) > 1])
        return self.give * (rise + (self.at_once if has_bands else self.by_pieces)(rise))

    def _diagonals(self, low: int, high: int) -> tuple[Array, Array, Array]:
        """For these atoms: the diagonal and the next two, without the forms."""
        diagonal, first = np.zeros((2, 4 * (high - low)))
        diagonal[::4], diagonal[2::4] = self.by_survival[low:high], -self.give[low:high]
        first[3:-1:4] = -np.diff(self.problem.x[low:high])
        if high == len(self.problem):
            diagonal[-1] = -self.give[-1]
        return diagonal, first[:-1], np.tile([1.0, 1.0, -1.0, -1.0], high - low)[:-2]

    def _right_side(self, rise: Array, low: int, high: int) -> Array:
        right = np.zeros(4 * (high - low))
        right[2::4] = self.give[low:high] * rise[low:high]
        if high == len(self.problem):
            right[-1] = self.give[-1] * rise[-1]
        return right

    def by_pieces(self, rise: Array) -> Array:
        """From the last piece back, each is solved for any multipliers of the atom before it."""
        forms, x, size = self.problem.forms, self.problem.x, len(self.problem)
        multipliers, pieces = np.empty(size + 1), []
        start = np.zeros((2, 3))  # The next piece's first dS and dI, and their slopes.
        for low in range((size - 1) // _PIECE * _PIECE, -1, -_PIECE):
            high = min(low + _PIECE, size)
            diagonal, first, second = self._diagonals(low, high)
            own = slice(*np.searchsorted(forms.atom, [low, high]))
            s, i, d2 = forms.by_survival[own], forms.by_area[own], self.d2[forms.row[own]]
            for entries, product in (diagonal, s * s), (first, s * i), (diagonal[1:], i * i):
                entries[::4] += np.bincount(forms.atom[own] - low, d2 * product, high - low)
            link = np.array([[1.0, 0.0], [x[min(high, size - 1)] - x[high - 1], 1.0]])
            carried = link @ start[:, 1:] @ link.T
            diagonal[-2:] -= carried.diagonal()
            first[-1] -= carried[0, 1]
            sides = np.zeros((len(diagonal), 3), order="F")
            sides[:, 0], sides[0, 1], sides[1, 2] = self._right_side(rise, low, high), 1.0, 1.0
            sides[-2:, 0] += link @ start[:, 0]
            solved = _solve_banded(diagonal, first, second, sides)
            start, multipliers[low:high] = solved[:2].copy(), solved[2::4, 0]
            pieces.append((low, high, solved[2::4, 1:].copy(), solved[-2:].copy(), link))
        push = np.zeros(2)
        for low, high, slopes, end, link in reversed(pieces):
            multipliers[low:high] += slopes @ push
            last = end[:, 0] + end[:, 1:] @ push
            push = link.T @ last
        multipliers[-1] = last[1]
        return multipliers

    def at_once(self, rise: Array) -> Array:
        """Bands tie distant atoms together."""
        solved = self._factors.solve(self._right_side(rise, 0, len(self.problem)))
        return np.append(solved[2::4], solved[-1])

    @cached_property
    def _factors(self) -> SuperLU:
        forms, size = self.problem.forms, 4 * len(self.problem)
        diagonal, first, second = self._diagonals(0, len(self.problem))
        places = np.tile(forms.row, 2), np.append(4 * forms.atom, 4 * forms.atom + 1)
        entries = np.append(forms.by_survival, forms.by_area)
        rows = sparse.csr_array((entries, places), shape=(len(self.d2), size))
        rows.eliminate_zeros()
        matrix = sparse.diags_array([second, first, diagonal, first, second], offsets=range(-2, 3))
        matrix = matrix + rows.T @ sparse.diags_array(self.d2) @ rows
        return splu(sparse.csc_matrix(matrix))


def _solve_banded(diagonal: Array, first: Array, second: Array, sides: Array) -> Array:
    # LAPACK's own layout, with two spare rows, saves the copies that solve_banded makes.
    packed = np.zeros((7, len(diagonal)), order="F")
    packed[2, 2:] = packed[6, :-2] = second
    packed[3, 1:] = packed[5, :-1] = first
    packed[4] = diagonal
    _, _, solved, failed = dgbsv(2, 2, packed, sides, overwrite_ab=True, overwrite_b=True)
    if failed:
        raise np.linalg.LinAlgError("Newton's equations are singular.")
    return np.asarray(solved)
