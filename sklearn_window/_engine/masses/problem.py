"""The likelihood of a law that is a set of point masses.

The law has masses p on a grid x. Every factor of the likelihood is a short linear form in p,
S[j] = sum(p[j:]) and I[j], the area under the survival beyond x[j]. One more unknown, the area
beyond the grid, lets dc rows be longer than anything seen; it is the last entry of a `mass`
vector.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import LENGTH_ROUNDING, rank_times
from sklearn_window._helpers.typing import Array

TOLERANCE = 1e-9


@dataclass
class Masses:
    """A law on a grid. `gap` is how far it is from meeting the optimality conditions."""

    times: Array
    mass: Array
    area_beyond: float  # Unless it is 0, the last mass only stands for "longer than that".
    log_likelihood: float
    gap: float
    n_iter: int


class MassProblem:
    """The log-likelihood `powers @ log(forms @ (p, S, I))` of one sample.

    `bias` replaces the length in the mean that running rows are divided by. With `period`, masses
    lie on its multiples, so that "just after" a time is one period later.
    """

    def __init__(
        self,
        sample: Sample,
        bias: Callable[[Array], Array] | None = None,
        period: float | None = None,
    ) -> None:
        ended, ageless, banded, weight = sample.ended, sample.ageless, sample.banded, sample.weight
        delayed = ~sample.running & (sample.age > 0)
        total = sample.total
        upper = total if sample.upper is None else total + sample.upper - sample.duration
        slack = sample.slack
        times, ranks = rank_times(
            np.concatenate([total, upper[banded], sample.age[delayed]]),
            np.concatenate([slack, slack[banded], slack[delayed]]),
        )
        # Key 2 r is a mass at the r-th time, and 2 r + 1 a mass just after it. The likelihood
        # is monotone in a mass's position between these, so no others are needed.
        own, top, entry = np.split(2 * ranks, np.cumsum([len(total), banded.sum()]))
        after = ~ageless & (banded | ~ended)
        wanted = np.zeros(2 * len(times), bool)
        wanted[np.concatenate([own[ended & ~banded], own[after] + 1, top])] = True
        if sample.running.any() or banded.any():
            wanted[entry[entry >= np.argmax(wanted)]] = True
        wanted[-1] |= bool(np.any(~ended & (own == len(wanted) - 2)))
        keys = np.flatnonzero(wanted)
        self.open_ended = bool(wanted[-1])
        self.times = times[keys // 2]
        nudged = np.maximum(self.times * (1 + 3 * LENGTH_ROUNDING), np.finfo(float).tiny)
        room = (self.times + np.append(times[1:], np.inf)[keys // 2]) / 2
        self.positions = np.where(keys % 2, np.minimum(nudged, room), self.times)
        self.period, sizes = period, self.times if bias is None else bias(self.times)
        if period:
            self.positions = sizes = period * (np.rint(self.times / period) + keys % 2)
        self.unit = float(np.median(sizes[sizes > 0]))
        self.x, self.size = sizes / self.unit, len(keys)
        self.has_mean = bool(sample.running.any())
        self.has_beyond, self.has_bands = bool(np.any(ageless & ~ended)), bool(banded.any())

        n, rows = self.size, np.arange(len(sample))
        entries: list[tuple[Array, Array, Array]] = []

        def add(rows: Array, block: int, atoms: Array, factor: Array | float) -> None:
            inside = atoms < n
            factors = np.broadcast_to(factor, len(rows))
            entries.append((rows[inside], block * n + atoms[inside], factors[inside]))

        def add_area(rows: Array, key: Array, sign: float) -> None:
            atoms = np.searchsorted(keys, key)
            add(rows, 2, atoms, sign)
            add(rows, 1, atoms, sign * (self.x[atoms] - times[key // 2] / self.unit))

        exact, ageless_top = ended & ~banded, ageless[banded]
        add(rows[exact & ~ageless], 0, np.searchsorted(keys, own[exact & ~ageless]), 1.0)
        add(rows[exact & ageless], 1, np.searchsorted(keys, own[exact & ageless]), 1.0)
        add(rows[after], 1, np.searchsorted(keys, own[after] + 1), 1.0)
        add(rows[banded & ~ageless], 1, np.searchsorted(keys, top[~ageless_top] + 1), -1.0)
        add_area(rows[ageless & ~exact], own[ageless & ~exact], 1.0)
        add_area(rows[ageless & banded], top[ageless_top], -1.0)
        # The divisors: the mean, then the survival from each atom on.
        mean, first = np.array([len(rows)]), np.zeros(1, np.intp)
        add(mean, 2, first, 1.0)
        add(mean, 1, first, self.x[0])
        entered = np.zeros(len(rows), np.intp)
        entered[delayed] = np.searchsorted(keys, entry + 1)
        entering = np.bincount(entered, weight * ~sample.running)
        atoms = np.flatnonzero(entering)
        add(len(rows) + 1 + np.arange(len(atoms)), 1, atoms, 1.0)
        self.powers = np.concatenate([weight, [-(weight @ sample.running)], -entering[atoms]])
        row, column, factor = map(np.concatenate, zip(*entries, strict=True))
        entries.clear()  # Free the pieces first: building the matrix is the peak of the memory.
        self.forms = sparse.csr_array((factor, (row, column)), shape=(len(self.powers), 3 * n))
        self._offset = -np.log(self.unit) * (weight @ (sample.running & (exact | ~ageless)))

    def values(self, mass: Array) -> Array:
        survival = np.cumsum(mass[-2::-1])[::-1]
        area = np.cumsum(np.append(survival[1:] * np.diff(self.x), mass[-1])[::-1])[::-1]
        return self.forms @ np.concatenate([mass[:-1], survival, area])

    def pull(self, factors: Array) -> Array:
        """The gradient of `factors @ values(mass)`."""
        by_mass, by_survival, by_area = np.split(factors @ self.forms, 3)
        by_area = np.cumsum(by_area)
        by_survival[1:] += by_area[:-1] * np.diff(self.x)
        return np.append(by_mass + np.cumsum(by_survival), by_area[-1])

    def balance(self, mass: Array) -> tuple[Array, Array]:
        """The two sides of the gradient: what a little more of each mass gains, and costs."""
        factors = np.where(self.powers == 0, 0.0, self.powers / self.values(mass))
        return self.pull(np.maximum(factors, 0.0)), self.pull(np.maximum(-factors, 0.0))

    def uniform(self) -> Array:
        return np.append(np.ones(self.size), self.has_beyond) / self.size

    def iterate(self, mass: Array, steps: int) -> Array:
        """The self-consistency iteration of Denby and Vardi."""
        with np.errstate(all="ignore"):
            for _ in range(steps):
                gain, cost = self.balance(mass)
                mass = np.where(cost > 0, mass * gain / cost, mass)
                mass /= mass[:-1].sum()
        return mass

    def gap(self, mass: Array) -> float:
        """At a maximum no mass gains more than it costs, and those in use break even."""
        with np.errstate(all="ignore"):
            gain, cost = self.balance(mass)
            excess = np.max((gain - cost)[cost > 0] / cost[cost > 0])
            return float(np.max([excess, mass @ np.abs(gain - cost) / (mass @ cost)]))

    def result(self, mass: Array, n_iter: int) -> Masses:
        mass, used = mass / mass[:-1].sum(), self.powers != 0
        value = self.powers[used] @ np.log(self.values(mass)[used]) + self._offset
        kept = mass[:-1] > 0
        open_ended = self.open_ended and bool(kept[-1])
        area, times = float(mass[-1] * self.unit), self.positions[kept]
        if open_ended and not self.has_mean:
            area = np.nan
        masses = mass[:-1][kept]
        if open_ended and area != 0:
            times[-1] = self.times[-1]
            area += masses[-1] * (self.period or 0.0)
        if self.period:  # A mass just after one frame is a mass at the next.
            first = np.flatnonzero(heads(times))
            if open_ended and area != 0:
                first = np.union1d(first, len(times) - 1)
            times, masses = times[first], np.add.reduceat(masses, first)
        return Masses(
            times,
            masses,
            area,
            float(value),
            self.gap(mass),
            n_iter,
        )
