"""Sums over the rows at risk in each period, and over the periods in which each row is at risk.

Within one bin a row covers a run of consecutive *periods*: event times for Cox's likelihood, or
spans of the calendar for a piecewise-constant baseline, of which it may cover a part. Each
run is stored as its two ends in a sparse difference matrix, so a product and a cumulative sum
give all totals in time proportional to (rows + periods) x bins.
"""

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._helpers.typing import Array

_BLOCK, _PIECE = 16, 100_000


def _accumulate(values: Array, out: Array, backward: bool) -> None:
    """Cumulative sums down the rows. NumPy's go column by column, so blocks are multiplied."""
    whole = len(values) // _BLOCK * _BLOCK if values.ndim == 2 and values.size > 20_000 else 0
    if backward:
        blocked, rest, step = slice(len(values) - whole, None), slice(len(values) - whole), -1
    else:
        blocked, rest, step = slice(whole), slice(whole, None), 1
    np.cumsum(values[rest][::step], axis=0, out=out[rest][::step])
    if whole:
        blocks = out[blocked].reshape(-1, _BLOCK, values.shape[1])
        np.matmul(np.tri(_BLOCK)[::step, ::step], values[blocked].reshape(blocks.shape), out=blocks)
        blocks = blocks[::step, ::step]
        totals = np.cumsum(blocks[:, -1], axis=0)
        blocks[1:] += totals[:-1, None]
        out[rest] += totals[-1]


def running(changes: Array, out: Array | None = None) -> Array:
    """By period, from the changes at each period and after the last."""
    sums = np.empty(changes[:-1].shape) if out is None else out
    _accumulate(changes[:-1], sums, False)
    return sums


def remaining(values: Array) -> Array:
    """The sums from each period on, and a last one of zero."""
    sums = np.empty((len(values) + 1, *values.shape[1:]))
    sums[-1] = 0.0
    _accumulate(values, sums[:-1], True)
    return sums


def _list_ends(cuts: Array, n_periods: int) -> tuple[Array, Array, Array, Array]:
    """The number of ends in each row, and the period, bin and sign of each end."""
    covered, n_bins = cuts[:, 1:] > cuts[:, :-1], cuts.shape[1] - 1
    if n_bins == 1:
        ends = np.compress(covered[:, 0], cuts, axis=0)
        bins, per_row = np.zeros(len(ends), np.int32), covered[:, 0].astype(np.intp)
    else:
        row, bins = np.divmod(np.flatnonzero(covered).astype(np.int32), np.int32(n_bins))
        first = row * np.intp(n_bins + 1) + bins
        ends = np.column_stack([cuts.take(first), cuts.take(first + 1)])
        per_row = np.bincount(row, minlength=len(cuts))
    signs = np.ones(ends.shape, np.int8)
    signs[:, 1] = -1
    if cuts.dtype.kind == "f":  # An end inside a period counts in part there and in the next.
        part, whole = np.modf(ends)
        ends = np.minimum(np.hstack([whole, whole + 1]), n_periods)
        signs = np.hstack([signs * (1 - part), signs * part])
    width = ends.shape[1]
    return per_row * width, ends.ravel().astype(np.int32), np.repeat(bins, width), signs.ravel()


class Coverage:
    """Row i is in bin b over the periods from `cuts[i, b]` to `cuts[i, b + 1]`.

    The ends of row i are the entries from `offsets[i]` to `offsets[i + 1]` of `period`, `bin` and
    `sign`. Rows are taken in pieces whose temporary arrays stay in the processor's cache.
    """

    def __init__(self, cuts: Array, n_periods: int) -> None:
        self.n_rows, self.n_bins, self.n_periods = len(cuts), cuts.shape[1] - 1, n_periods
        step = _PIECE // self.n_bins
        self._cuts, self._pieces = (
            cuts,
            [slice(i, i + step) for i in range(0, len(cuts) or 1, step)],
        )
        parts = zip(*(_list_ends(cuts[rows], n_periods) for rows in self._pieces), strict=True)
        self._counts, self.period, self.bin, sign = map(np.concatenate, parts)
        self.sign, self.offsets = sign.astype(float, copy=False), np.zeros(len(cuts) + 1, np.int32)
        np.cumsum(self._counts, out=self.offsets[1:])
        cell = self.period * np.int32(self.n_bins)
        cell += self.bin
        self._by_row = self._matrix(self.sign, cell, self.n_bins * (n_periods + 1))
        self._by_cell = self._by_row.T

    def _matrix(self, data: Array, columns: Array, width: int) -> csr_array:
        return csr_array((data, columns, self.offsets), shape=(self.n_rows, width))

    def by_end(self, values: Array) -> Array:
        """Each row's value, for each of its ends."""
        return np.repeat(values, self._counts)

    def changes(self, psi: Array, risk: Array) -> csr_array:
        """Rows x periods: how each row's `psi * risk` changes at each period."""
        data = self.by_end(risk)
        for first in range(0, len(data), _PIECE):
            ends = slice(first, first + _PIECE)
            data[ends] *= self.sign[ends] * (psi.take(self.bin[ends]) if self.n_bins > 1 else psi)
        return self._matrix(data, self.period, self.n_periods + 1)

    def among_rows(self, values: Array) -> Array:
        """Periods x bins: the sums of `values` over the rows at risk."""
        return running((self._by_cell @ values).reshape(-1, self.n_bins))

    def over_periods(self, values: Array) -> Array:
        """Rows x bins: the sums of `values` over the periods at risk."""
        later = remaining(values)
        if self.n_bins == 1:
            return (self._by_row @ later)[:, None]
        sums, whole = np.empty((self.n_rows, self.n_bins)), self._cuts.dtype.kind != "f"
        for rows in self._pieces:
            cuts = self._cuts[rows]
            at = later.take(cuts) if whole else np.interp(cuts, np.arange(len(later)), later)
            np.subtract(at[:, :-1], at[:, 1:], out=sums[rows])
        return sums
