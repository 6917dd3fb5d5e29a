"""From rows to the grid on which their distribution may have mass, and back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sklearn_window._engine.npmle.frames import listed_between
from sklearn_window._engine.npmle.likelihood import Forms, MassLikelihood
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.rounding import LENGTH_ROUNDING, rank_times
from sklearn_window._helpers.typing import Array

TOLERANCE = 1e-9


@dataclass
class MassFit:
    """A distribution on a grid. `gap` is how far it is from meeting the optimality conditions."""

    times: Array
    mass: Array
    area_beyond: float  # Unless it is 0, the last mass only stands for "longer than that".
    log_likelihood: float
    gap: float
    n_iter: int


class MassProblem:
    """The `likelihood` of one sample.

    Key 2 r stands for a mass at the r-th of the `times`, and 2 r + 1 for a mass just after it. The
    likelihood is monotone in a mass's position between these, so no others are needed.

    `bias` replaces the length in the mean that running rows are divided by. With `period`, masses
    lie on its multiples, so that "just after" a time is one period later.
    """

    def __init__(
        self,
        sample: Sample,
        bias: Callable[[Array], Array] | None = None,
        period: float | None = None,
    ) -> None:
        ageless, banded, weight = sample.ageless, sample.banded, sample.weight
        exact, running = sample.ended & ~banded, sample.running
        self.times, own, top, low, high = _keys(sample)
        n_keys, limited = 2 * len(self.times), high < 2 * len(self.times)
        wanted = np.zeros(n_keys, bool)
        wanted[-1] = np.any(~sample.ended & (own == n_keys - 2))
        own += ~ageless & ~exact
        wanted[own[exact | ~ageless]] = wanted[top] = True
        self.has_mean, self.period = bool(np.any(running & ~limited)), period
        if running.any() or banded.any() or limited.any():
            # A mass costs less just outside a divisor, and is of use wherever some row may end.
            edges = np.concatenate([low[low >= 0], high[limited] + 1])
            last = np.where(exact & ~ageless, own, n_keys - 1)
            last[banded & ~ageless] = top[~ageless[banded]]
            holding = np.bincount(own, None, n_keys + 1) - np.bincount(last + 1, None, n_keys + 1)
            wanted[edges[np.cumsum(holding)[edges] > 0]] = True
        self.wanted, size = wanted, int(wanted.sum())
        x = self._positions(np.flatnonzero(wanted)) if period else self._times_of(wanted)
        x = x if bias is None else bias(x)
        self.unit = float(np.median(x[np.argmax(x > 0) :: 1 + size // 1000]))
        x = x / self.unit
        # The first atom from each key on.
        atom_of: Array = np.zeros(n_keys + 2, np.int32 if size < 2**31 else np.intp)
        np.cumsum(np.append(wanted, False), out=atom_of[1:])
        is_mass, is_form = exact & ~ageless, banded | (ageless & ~exact)
        at, past = (
            np.bincount(atom_of[own], weight * rows, size + 1)[:-1]
            for rows in (is_mass, ~is_mass & ~is_form)
        )
        times = np.append(self.times, 0.0) / self.unit  # The key -1 is at the time 0.

        def entries(row: Array, key: Array, area: Array, sign: float) -> list[Array]:
            """Of the area beyond a key's time, or of the survival from the key on."""
            atom = atom_of[np.maximum(key, 0)]
            row, key, area, atom = (column[atom < size] for column in (row, key, area, atom))
            return [row, atom, sign * np.where(area, x[atom] - times[key // 2], 1.0), sign * area]

        # Rows share a divisor if it is the same area, or the sum of the same masses.
        low, high = low + ~running, high + ~running
        first, beyond = (np.where(running, k + 1, atom_of[np.maximum(k, 0)]) for k in (low, high))
        codes = (running * np.int64(n_keys + 2) + first) * (n_keys + 2) + beyond
        _, leader, divisor = np.unique(codes, return_index=True, return_inverse=True)
        count = int(is_form.sum())
        parts = [
            entries(np.arange(count), own[is_form], ageless[is_form], 1.0),
            entries(np.flatnonzero(banded[is_form]), top + ~ageless[banded], ageless[banded], -1.0),
            entries(count + np.arange(len(leader)), low[leader], running[leader], 1.0),
            entries(count + np.arange(len(leader)), high[leader], running[leader], -1.0),
        ]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[1])
        powers = np.concatenate([weight[is_form], -np.bincount(divisor, weight)])
        row, atom, by_survival, by_area = (column[order] for column in columns)
        forms = Forms(row, atom, by_survival, by_area, powers)
        self.likelihood = MassLikelihood(x, at, past, forms, bool(np.any(ageless & ~sample.ended)))
        self._offset = -np.log(self.unit) * (weight @ (running & (exact | ~ageless)))

    def _times_of(self, wanted: Array) -> Array:
        return np.repeat(self.times, wanted.view(np.int8)[::2] + wanted[1::2])

    def _positions(self, keys: Array) -> Array:
        times, after = self.times[keys // 2], np.flatnonzero(keys % 2)
        if self.period:
            return self.period * (np.rint(times / self.period) + keys % 2)
        nudged = np.maximum(times[after] * (1 + 3 * LENGTH_ROUNDING), np.finfo(float).tiny)
        following = np.append(self.times, np.inf)[keys[after] // 2 + 1]
        times[after] = np.minimum(nudged, (times[after] + following) / 2)
        return times

    def iterated(self, steps: int) -> MassFit:
        return self.result(self.likelihood.iterate(self.likelihood.uniform(), steps), steps)

    def result(self, mass: Array, n_iter: int) -> MassFit:
        mass = mass / mass[:-1].sum()
        value, gap = self.likelihood.value(mass) + self._offset, self.likelihood.gap(mass)
        kept = mass[:-1] > 0
        open_ended = bool(self.wanted[-1] and kept[-1])
        area, masses = float(mass[-1] * self.unit), mass[:-1][kept]
        times = self._positions(np.flatnonzero(self.wanted)[kept])
        if open_ended and not self.has_mean:
            area = np.nan
        if open_ended and area != 0:
            times[-1] = self.times[-1]
            area += masses[-1] * (self.period or 0.0)
        if self.period:  # A mass just after one frame is a mass at the next.
            first = np.flatnonzero(heads(times))
            if open_ended and area != 0:
                first = np.union1d(first, len(times) - 1)
            times, masses = times[first], np.add.reduceat(masses, first)
        return MassFit(times, masses, area, float(value), gap, n_iter)


def _keys(sample: Sample) -> tuple[Array, Array, Array, Array, Array]:
    """The distinct times, and keys: of the rows' lengths, of bands' tops, and of `listed_between`.

    A row without a lower limit has the key -1, and one without an upper limit is past the last key.
    """
    (low, high), lengths, banded = listed_between(sample), sample.total, sample.banded
    origin = np.nanmin(sample.age, initial=0.0)  # It is negative if a count can be zero.
    late, limited = low > np.where(sample.running, 0.0, origin), high < np.inf
    tops = lengths if sample.upper is None else lengths + sample.upper - sample.duration
    columns = [lengths, tops[banded], low[late], high[limited]]
    tolerance = sample.tolerance
    tolerances = [tolerance, tolerance[banded], tolerance[late], tolerance[limited]]
    times, ranks = rank_times(np.concatenate(columns), np.concatenate(tolerances))
    own, top, lows, highs = np.split(2 * ranks, np.cumsum([len(c) for c in columns[:-1]]))
    low, high = np.full(len(sample), -1), np.full(len(sample), 2 * len(times))
    low[late], high[limited] = lows, highs
    return times, own, top, low, high
