"""From rows to the grid on which their distribution may have mass, and back."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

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
        origin = np.nanmin(sample.age, initial=0.0)  # It is negative if a count can be zero.
        exact, delayed = sample.ended & ~banded, ~sample.running & (sample.age > origin)
        self.times, (own, top, entry) = _keys(sample, delayed)
        wanted = np.zeros(2 * len(self.times), bool)
        wanted[-1] = np.any(~sample.ended & (own == len(wanted) - 2))
        own += ~ageless & ~exact
        wanted[own[exact | ~ageless]] = wanted[top] = True
        self.has_mean, self.period = bool(sample.running.any()), period
        if self.has_mean or banded.any():
            wanted[entry[entry >= np.argmax(wanted)]] = True
        self.wanted, size = wanted, int(wanted.sum())
        x = self._positions(np.flatnonzero(wanted)) if period else self._times_of(wanted)
        x = x if bias is None else bias(x)
        self.unit = float(np.median(x[np.argmax(x > 0) :: 1 + size // 1000]))
        x = x / self.unit
        # The first atom from each key on.
        atom_of: Array = np.zeros(len(wanted) + 1, np.int32 if size < 2**31 else np.intp)
        np.cumsum(wanted, out=atom_of[1:])
        atom = atom_of[own]
        is_mass, is_form = exact & ~ageless, banded | (ageless & ~exact)
        at, past = (
            np.bincount(atom, weight * rows, size + 1)[:-1]
            for rows in (is_mass, ~is_mass & ~is_form)
        )

        def entries(row: Array, key: Array, area: Array, sign: float) -> list[Array]:
            """Of the area beyond a key's time, or of the survival from the key on."""
            inside = atom_of[key] < size
            row, key, area = row[inside], key[inside], area[inside]
            width = x[atom_of[key]] - self.times[key // 2] / self.unit
            return [row, atom_of[key], sign * np.where(area, width, 1.0), sign * area]

        count, entering = int(is_form.sum()), np.zeros(size + 1)
        entering[0] = weight @ (~sample.running & ~delayed)
        np.add.at(entering, atom_of[entry + 1], weight[delayed])
        atoms, ones = np.flatnonzero(entering[:-1]), np.ones(int(self.has_mean))
        parts = [
            entries(np.arange(count), own[is_form], ageless[is_form], 1.0),
            entries(np.flatnonzero(banded[is_form]), top + ~ageless[banded], ageless[banded], -1.0),
            # The divisors: the survival from each entry on, and the mean.
            [count + np.arange(len(atoms)), atoms, np.ones(len(atoms)), np.zeros(len(atoms))],
            [np.full(len(ones), count + len(atoms)), np.zeros(len(ones), int), x[0] * ones, ones],
        ]
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[1])
        powers = [weight[is_form], -entering[atoms], -(weight @ sample.running) * ones]
        row, atom, by_survival, by_area = (column[order] for column in columns)
        forms = Forms(row, atom, by_survival, by_area, np.concatenate(powers))
        self.likelihood = MassLikelihood(x, at, past, forms, bool(np.any(ageless & ~sample.ended)))
        self._offset = -np.log(self.unit) * (weight @ (sample.running & (exact | ~ageless)))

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


def _keys(sample: Sample, delayed: Array) -> tuple[Array, list[Array]]:
    """The distinct times, and the keys of the rows' lengths, of bands' tops and of late entries."""
    lengths, tolerance, banded = sample.total, sample.tolerance, sample.banded
    if banded.any() or delayed.any():
        upper = lengths if sample.upper is None else lengths + sample.upper - sample.duration
        lengths = np.concatenate([lengths, upper[banded], sample.age[delayed]])
        tolerance = np.concatenate([tolerance, tolerance[banded], tolerance[delayed]])
    times, ranks = rank_times(lengths, tolerance)
    ranks *= 2
    return times, np.split(ranks, np.cumsum([len(sample), banded.sum()]))
