"""Sums over the rows at risk in each period, and over the periods in which each row is at risk.

Within one bin a row covers a run of consecutive *periods*: event times for Cox's likelihood, or
spans of the calendar for a piecewise-constant baseline, of which it may cover a part. Each
run is stored as its two ends in a sparse difference matrix, so a product and a cumulative sum
give all totals in time proportional to (rows + periods) x bins.
"""

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._helpers.typing import Array

_BLOCK = 16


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


class Coverage:
    """Row i is in bin b over the periods from `cuts[i, b]` to `cuts[i, b + 1]`.

    The ends of row i are the entries from `offsets[i]` to `offsets[i + 1]` of `period`, `bin` and
    `sign`.
    """

    def __init__(self, cuts: Array, n_periods: int) -> None:
        self.n_rows, self.n_bins, self.n_periods = len(cuts), cuts.shape[1] - 1, n_periods
        covered = cuts[:, 1:] > cuts[:, :-1]
        if self.n_bins == 1:
            ends = np.compress(covered[:, 0], cuts, axis=0)
            bins, per_row = np.zeros(len(ends), np.int32), covered[:, 0].astype(np.intp)
        else:
            row, bins = np.divmod(np.flatnonzero(covered).astype(np.int32), np.int32(self.n_bins))
            first = row * np.intp(self.n_bins + 1) + bins
            ends = np.column_stack([cuts.take(first), cuts.take(first + 1)])
            per_row = np.bincount(row, minlength=self.n_rows)
        signs = np.ones(ends.shape)
        signs[:, 1] = -1.0
        if cuts.dtype.kind == "f":  # An end inside a period counts in part there and in the next.
            part, whole = np.modf(ends)
            ends = np.minimum(np.hstack([whole, whole + 1]), n_periods)
            signs = np.hstack([signs * (1 - part), signs * part])
        width = ends.shape[1]
        self.period, self.sign = ends.ravel().astype(np.int32, copy=False), signs.ravel()
        self.bin = np.repeat(bins, width)
        self.offsets = np.zeros(self.n_rows + 1, np.int32)
        np.cumsum(per_row * np.int32(width), out=self.offsets[1:])
        cell = self.period * np.int32(self.n_bins) + self.bin
        self._by_row = self._matrix(self.sign, cell, self.n_bins * (n_periods + 1))
        self._by_cell = self._by_row.T

    def _matrix(self, data: Array, columns: Array, width: int) -> csr_array:
        return csr_array((data, columns, self.offsets), shape=(self.n_rows, width))

    def by_end(self, values: Array) -> Array:
        """Each row's value, for each of its ends."""
        return np.repeat(values, np.diff(self.offsets))

    def changes(self, psi: Array, risk: Array) -> csr_array:
        """Rows x periods: how each row's `psi * risk` changes at each period."""
        data = self.sign * self.by_end(risk)
        data *= psi.take(self.bin) if self.n_bins > 1 else psi
        return self._matrix(data, self.period, self.n_periods + 1)

    def among_rows(self, values: Array) -> Array:
        """Periods x bins: the sums of `values` over the rows at risk."""
        return running((self._by_cell @ values).reshape(-1, self.n_bins))

    def over_periods(self, values: Array) -> Array:
        """Rows x bins: the sums of `values` over the periods at risk."""
        if self.n_bins == 1:
            return (self._by_row @ remaining(values))[:, None]
        data = self.sign * remaining(values).take(self.period)
        sums: Array = self._matrix(data, self.bin, self.n_bins).toarray()
        return sums
