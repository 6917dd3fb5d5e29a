"""The expected number of a unit's future events, with those that earlier ones bring on.

Let N(u) be the expected number between an event at time u and the horizon. It is the expectation
of 1 + N(T) over the time T of the next event, and so is the number from any other starting age.
N depends on a unit only through its risk, so this renewal equation is solved once, on a grid of
times and risks. Between grid times N is taken as linear in the cumulative baseline, which is exact
without a gap effect. The distribution of T needs no approximation.
"""

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal, solve_triangular

from sklearn_window._helpers.typing import Array

_STEPS, _NODES, _BATCH = 24, 10, 2000
_LOG_RISK_STEP = 0.25


class Renewal:
    """One baseline up to the horizon, and the gap effect `psi` by bin and last at an unknown age.

    The baseline has the rate `rates[j]` from `changes[j]` on.
    """

    def __init__(
        self, edges: Array, psi: Array, changes: Array, rates: Array, horizon: float
    ) -> None:
        self.edges, self.psi = edges, psi
        self.knots = np.append(changes[changes < horizon], horizon)
        self.totals = np.append(0.0, np.cumsum(np.diff(self.knots) * rates[changes < horizon]))
        # N bends most near the horizon, and where the baseline is high.
        even = np.linspace(0.0, 1.0, _STEPS + 1)
        by_hazard = np.interp(even[1:-1] * self.totals[-1], self.totals, self.knots)
        self.times = np.unique(np.append(horizon * (1 - even**3), by_hazard))

    def _cumulative(self, times: Array) -> Array:
        return np.interp(times, self.knots, self.totals)

    def _pieces(self, start: Array, age: Array) -> tuple[Array, Array, Array, Array]:
        """Starts x pieces that lie in one bin and one step of the grid.

        Returns each piece's hazard at a risk of 1, its step, and where in the step it begins and
        how much of it it takes, as fractions of the step's cumulative baseline.
        """
        start, age, times = start[:, None], age[:, None], self.times
        turns = np.minimum(start + np.fmax(self.edges - age, 0.0), times[-1])
        cuts = np.sort(np.hstack([turns, np.maximum(times, start)]), axis=1)
        middle, total, at_grid = (
            (cuts[:, 1:] + cuts[:, :-1]) / 2,
            *map(self._cumulative, (cuts, times)),
        )
        bins = np.where(np.isnan(age), -1, np.searchsorted(self.edges, age + middle - start))
        step = np.minimum(np.searchsorted(times, middle, side="right") - 1, len(times) - 2)
        width, whole = np.diff(total, axis=1), np.maximum(np.diff(at_grid), 1e-300)[step]
        return self.psi[bins] * width, step, (total[:, :-1] - at_grid[step]) / whole, width / whole

    def _after_event(self, risks: Array) -> CubicSpline:
        """N over the risk at the grid's times, as a function of the log risk."""
        size, scale = len(self.times), np.nanmax(self.psi) * self.totals[-1]
        low, high = np.log(np.clip([risks.min(), risks.max()], 1e-6 / scale, 1e7 / scale))
        grid = np.arange(low - _LOG_RISK_STEP, high + 2 * _LOG_RISK_STEP, _LOG_RISK_STEP)
        hazard, step, begins, takes = self._pieces(self.times, np.zeros(size))
        cell, table = (size * np.arange(size)[:, None] + step).ravel(), []
        for risk in np.exp(grid):
            probability, later = _next_event(risk * hazard, begins, takes)
            kernel = np.bincount(cell, (probability - later).ravel(), size * size)
            kernel += np.bincount(cell + 1, later.ravel(), size * size)
            system = np.eye(size) - kernel.reshape(size, size)
            table.append(solve_triangular(system, probability.sum(axis=1)) / risk)
        return CubicSpline(grid, table)

    def expected(self, age: Array, risks: Array) -> Array:
        """For units of these ages now, at each of their `risks`, which are units x cases."""
        found = np.zeros(risks.shape)
        if not self.totals[-1] > 0:
            return found
        after = self._after_event(risks)
        for first in range(0, len(age), _BATCH):
            own = slice(first, first + _BATCH)
            hazard, step, begins, takes = self._pieces(np.zeros(len(age[own])), age[own])
            cell = step + len(self.times) * np.arange(len(step))[:, None]
            for case, risk in enumerate(risks[own].T):
                probability, later = _next_event(risk[:, None] * hazard, begins, takes)
                at = np.clip(np.log(np.maximum(risk, 1e-300)), after.x[0], after.x[-1])
                N = after(at) * risk[:, None]
                counts = (
                    probability + (probability - later) * N.take(cell) + later * N.take(cell + 1)
                )
                found[own, case] = counts.sum(axis=1)
        return found


def _next_event(hazard: Array, begins: Array, takes: Array) -> tuple[Array, Array]:
    """The probability that it falls in each piece, and that times its mean place in the step."""
    before = np.cumsum(np.pad(hazard[:, :-1], ((0, 0), (1, 0))), axis=1)
    ends = -np.expm1(-hazard)
    with np.errstate(divide="ignore", invalid="ignore"):
        place = np.where(hazard > 1e-4, 1 + 1 / hazard - 1 / ends, 0.5)
    probability = np.exp(-before) * ends
    return probability, probability * (begins + takes * place)


def frailty_nodes(dispersion: Array) -> tuple[Array, Array]:
    """Gauss's nodes and weights, as units x nodes, for gamma variables of mean 1.

    `dispersion` holds their variances. SciPy's rule overflows where those are small.
    """
    if not dispersion.any():
        return np.ones((len(dispersion), 1)), np.ones((len(dispersion), 1))
    (variances, back), k = np.unique(dispersion, return_inverse=True), np.arange(_NODES)
    rules = [
        eigh_tridiagonal(1 + 2 * k * v, np.sqrt(k[1:] * v * (1 + k[:-1] * v))) for v in variances
    ]
    nodes, weights = np.array([[nodes, axes[0] ** 2] for nodes, axes in rules]).swapaxes(0, 1)
    return nodes[back], weights[back]
