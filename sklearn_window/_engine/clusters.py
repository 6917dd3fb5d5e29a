"""The independent clusters of a sample: rows that share a window or a subject, or a block of time.

A survey may have drawn its clusters within strata. The variance of a total is then

    the sum over the strata of n / (n - 1) * sum((cluster's total - stratum's mean total) ** 2)

for strata of n clusters. A stratum of one cluster is centred on the overall mean.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components

from sklearn_window._engine.blocks import N_BLOCKS, time_blocks
from sklearn_window._engine.design import Matrix, SparseMatrix
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# With fewer, the variation between clusters cannot give a useful standard error.
ENOUGH_CLUSTERS = 5
# Clusters of this many rows are taken one at a time, which spares copying their rows.
_ALONE = 1500
_RUN = 150  # From so many rows on, a product for each cluster is faster than one count of all.
# A pass over a large table takes so many rows at a time, which bounds its memory.
_CHUNK_ROWS = 40_000


def effective_count(sizes: Array, copies: Array | int = 1) -> float:
    """The number of equal clusters that would be as good as `copies` of each of these sizes."""
    return float(np.sum(copies * sizes) ** 2 / np.sum(copies * sizes**2))


def join_codes(window: Array | None, subject: Array) -> Array:
    """Codes that are equal for rows which share a window or a subject, or are linked by such."""
    if window is None:
        return subject
    owner = np.zeros(window.max() + 1, np.intp)
    owner[window] = subject
    shared = owner[window] != subject
    if not shared.any():
        return subject
    links = np.ones(shared.sum()), (owner[window][shared], subject[shared])
    return connected_components(coo_array(links, shape=(subject.max() + 1,) * 2))[1][subject]


def count_codes(codes: Array) -> int:
    return int(np.count_nonzero(np.bincount(codes)))


@dataclass(frozen=True)
class Clusters:
    """Cluster c stands for `copies[c]` independent clusters with equal rows, which may be none."""

    of_row: Array | None  # None if each row is a cluster.
    weight: Array  # Of each row, within one copy of its cluster.
    copies: Array
    survey: Array | None  # By row.
    hold_several: bool
    note: str  # What a summary must say of them.
    stratum: Array | None = None  # By cluster: its survey stratum.
    named: "Clusters | None" = None  # If these are blocks of time, the table's own few clusters.

    @property
    def count(self) -> float:
        return float(self.copies.sum())

    @property
    def need_robust_covariance(self) -> bool:
        return self.hold_several or self.survey is not None or self.stratum is not None

    def without_blocks(self) -> "Clusters":
        return self.named or self

    def for_option(self, covariance: str) -> "Clusters":
        """Only "auto" makes blocks. Any other option goes by the clusters that the table names."""
        return self if covariance == "auto" else self.without_blocks()

    @cached_property
    def stratum_sizes(self) -> Array:
        """By cluster: the number of clusters in its survey stratum."""
        assert self.stratum is not None
        return np.bincount(self.stratum, self.copies)[self.stratum]

    @property
    def stratum_factors(self) -> Array:
        """By cluster: n / (n - 1) for a survey stratum of n clusters, or 1 if it is alone."""
        return np.maximum(self.stratum_sizes, 1) / np.maximum(self.stratum_sizes - 1, 1)

    @property
    def dof(self) -> float:
        """The clusters less the survey strata, of which a sample without any has one."""
        n_strata = 1 if self.stratum is None else count_codes(self.stratum[self.copies > 0])
        return max(self.count - n_strata, 1.0)

    @property
    def dof_share(self) -> float:
        """The proportion of the degrees of freedom that the survey strata leave."""
        return self.dof / max(self.count - 1, 1.0)

    def centered(self, totals: Array) -> Array:
        """Totals by cluster, on the last axis, less the mean of their survey stratum."""
        if self.stratum is None:
            return totals
        sizes, rows = self.stratum_sizes, totals.reshape(-1, totals.shape[-1])
        sums = [np.bincount(self.stratum, row * self.copies)[self.stratum] for row in rows]
        means = np.reshape(sums, totals.shape) / np.maximum(sizes, 1)
        return totals - np.where(sizes > 1, means, (totals @ self.copies / self.count)[..., None])

    def scaled(self, centered: Array) -> Array:
        """So that their squares add up to the variance of the whole total."""
        factors = self.copies if self.stratum is None else self.copies * self.stratum_factors
        return centered if np.all(factors == 1) else centered * np.sqrt(factors)

    def deviations(self, totals: Array) -> Array:
        return self.scaled(self.centered(totals))

    @property
    def codes(self) -> Array:
        return np.arange(len(self.weight)) if self.of_row is None else self.of_row

    @property
    def effective_count(self) -> float:
        """The number of equal clusters that would be as good, by their weights."""
        return effective_count(self.totals(np.ones(len(self.weight))), self.copies)

    @cached_property
    def _runs(self) -> list[slice] | None:
        """The rows of each cluster, if the clusters are large and in order."""
        codes, count = self.codes, len(self.copies)
        if len(codes) < _RUN * count or np.any(codes[1:] < codes[:-1]):
            return None
        return [slice(*pair) for pair in pairwise(np.searchsorted(codes, np.arange(count + 1)))]

    def _members(self, weight: Array) -> csc_array:
        entries = weight, self.of_row, np.arange(len(weight) + 1)
        return csc_array(entries, shape=(len(self.copies), len(weight)))

    def totals(self, values: Array) -> Array:
        """Weighted sums over each cluster, of values whose last axis is the rows."""
        if self.of_row is None:
            return values * self.weight
        if self._runs is not None:
            return np.stack([values[..., run] @ self.weight[run] for run in self._runs], axis=-1)
        if values.ndim == 2 and values.strides[0] < values.strides[1]:  # Stored row by row.
            return np.asarray(self._members(self.weight) @ values.T).T
        if values.ndim > 1:
            each = [self.totals(part) for part in values]
            return np.reshape(each, (*values.shape[:-1], len(self.copies)))
        return np.bincount(self.of_row, values * self.weight, len(self.copies))

    def column_totals(self, Z: Matrix, factor: Array) -> Array:
        """`totals(Z.T * factor)`."""
        if self.of_row is None:
            return np.asarray(Z).T * (factor * self.weight)
        if self._runs is not None:
            weighted = factor * self.weight
            return np.array([weighted[run] @ Z[run] for run in self._runs]).T
        members = self._members(factor * self.weight)
        if isinstance(Z, SparseMatrix):
            return np.asarray(
                (members @ Z.entries).toarray().T - np.outer(Z.shift, self.totals(factor))
            )
        if Z.flags.c_contiguous or Z.size < 1_000_000:  # Otherwise SciPy's copy would be costly.
            return np.asarray(members @ Z).T
        return np.array([members @ column for column in Z.T])

    def rows_of(self, chosen: Array) -> tuple[Array, Array, Array]:
        """The rows of some clusters, their weights, and the place of their cluster in `chosen`."""
        place = np.full(len(self.copies), -1)
        place[chosen] = np.arange(len(chosen))
        group = place[self.codes]
        if group.min() >= 0:
            return np.arange(len(group)), self.weight, group
        rows = np.flatnonzero(group >= 0)
        return rows, self.weight[rows], group[rows]

    def take(self, rows: Array | slice) -> Self:
        """The same clusters, with some of their rows."""
        survey = None if self.survey is None else self.survey[rows]
        named, weight = self.named and self.named.take(rows), self.weight[rows]
        return replace(self, of_row=self.codes[rows], weight=weight, survey=survey, named=named)

    def chunks(self, n_rows: int = _CHUNK_ROWS) -> Iterator[tuple[slice, Array | slice, Self]]:
        """Runs of whole clusters of about `n_rows` rows: their numbers, rows and `Clusters`."""
        count = len(self.copies)
        if len(self.weight) <= n_rows:
            yield slice(0, count), slice(None), self
            return
        codes, order = self.of_row, None
        if codes is not None and np.any(codes[1:] < codes[:-1]):
            order = np.argsort(codes, kind="stable")
        edges = np.append(0, np.cumsum(np.bincount(self.codes, minlength=count)))
        cuts = np.searchsorted(edges, np.arange(n_rows, edges[-1], n_rows))
        for first, last in pairwise(np.unique([0, *cuts, count]).tolist()):
            rows = slice(edges[first], edges[last])
            if rows.start < rows.stop:
                own = rows if order is None else order[rows]
                yield (
                    slice(first, last),
                    own,
                    replace(
                        self,
                        of_row=None if codes is None else codes[own] - first,
                        weight=self.weight[own],
                        copies=self.copies[first:last],
                        survey=None if self.survey is None else self.survey[own],
                        stratum=None,
                        named=None,
                    ),
                )

    def survey_factors(self) -> Array:
        """By cluster: how much more its scores vary than its weighted curvature would say."""
        if self.survey is None:
            return np.ones(len(self.copies))
        size = self.totals(np.ones(len(self.weight)))
        return self.totals(self.survey) / np.where(size > 0, size, 1.0)

    def without(self, cluster: int) -> tuple[Array, float]:
        """The factors of the rows' weights that leave out one copy of a cluster.

        The rest of its survey stratum makes up for it, by the factor that comes second.
        """
        factors, made_up = np.ones(len(self.copies)), 1.0
        if self.stratum is not None:
            made_up = float(self.stratum_factors[cluster])
            factors[self.stratum == self.stratum[cluster]] = made_up
        factors[cluster] *= 1 - 1 / self.copies[cluster]
        return factors[self.codes], made_up

    def repeated(self, copies: Array) -> Self | None:
        """The clusters of a resample with these copies of each row, unless it divides a cluster."""
        if self.named is not None:  # The resample has blocks of its own.
            return None
        if self.of_row is None:
            return replace(self, copies=self.copies * copies)
        by_cluster = np.zeros(len(self.copies))
        by_cluster[self.of_row] = copies
        return (
            replace(self, copies=by_cluster) if np.all(by_cluster[self.of_row] == copies) else None
        )


def in_batches(
    rows: Array, weight: Array, group: Array, n_groups: int, length: int
) -> Iterator[tuple[Array, Array, Array]]:
    """Groups of similar size, with their rows and weights as groups x members.

    A batch has about `length` rows, or a single group. Its smaller groups are filled up with
    rows of weight zero.
    """
    if n_groups == 1:
        yield from [(np.arange(1), rows[None], weight[None])] if len(rows) else []
        return
    if np.any(group[1:] < group[:-1]):
        order = np.argsort(group.astype(np.min_scalar_type(n_groups)), kind="stable")
        rows, weight, group = rows[order], weight[order], group[order]
    edges = np.searchsorted(group, np.arange(n_groups + 1))
    sizes = np.diff(edges)
    by_size = np.argsort(sizes, kind="stable")
    rising = sizes[by_size]
    first = np.searchsorted(rising, 1)
    while first < n_groups:
        least = rising[first]
        similar = np.searchsorted(rising, 1.25 * least + 1, side="right")
        last = min(similar, first + 1 + length // rising[similar - 1] * (least < _ALONE))
        groups, first = by_size[first:last], last
        if len(groups) == 1:
            own = slice(edges[groups[0]], edges[groups[0] + 1])
            yield groups, rows[None, own], weight[None, own]
            continue
        rank, size = np.arange(rising[last - 1]), sizes[groups, None]
        places = edges[groups, None] + np.minimum(rank, size - 1)
        yield groups, rows[places], weight[places] * (rank < size)


def find_clusters(sample: Sample, n_blocks: int | None = None) -> Clusters:
    """Those that the table names, or blocks of time if these are too few and the rows allow it."""
    named = named_clusters(sample)
    if named.count >= ENOUGH_CLUSTERS or named.of_row is None:
        return named
    # A covariance of full rank needs more blocks than parameters.
    n_covariates = 0 if sample.X is None else sample.X.shape[1]
    blocks = time_blocks(sample, max(n_blocks or N_BLOCKS, 2 * n_covariates + 4))
    if blocks is None or blocks.n_blocks < ENOUGH_CLUSTERS or named.stratum is not None:
        return named
    is_alone, copies = blocks.codes >= blocks.n_blocks, np.ones(blocks.codes.max() + 1)
    copies[blocks.codes[is_alone]] = sample.weight[is_alone]
    weight, note = np.where(is_alone, 1.0, sample.weight), f"by {blocks.n_blocks} blocks of time"
    return Clusters(blocks.codes, weight, copies, None, True, note, named=named)


def strata_of(codes: Array | None, stratum: Array | None) -> Array | None:
    """From the survey strata of rows to those of the clusters with these codes."""
    if codes is None or stratum is None:
        return stratum
    by_cluster = np.zeros(codes.max() + 1, np.intp)
    by_cluster[codes] = stratum
    return by_cluster


def named_clusters(sample: Sample) -> Clusters:
    """By subject if there are enough of them, and else by window.

    A count repeats its row within its cluster, or as new clusters if the table has none.
    """
    codes, notes = sample.window, []
    if sample.subject is not None:
        joined = join_codes(sample.window, sample.subject)
        enough = count_codes(joined) >= ENOUGH_CLUSTERS
        codes = joined if enough else codes
        notes.append("by subject" if enough else f"by window (under {ENOUGH_CLUSTERS} subjects)")
    if sample.survey is not None:
        if codes is not None and count_codes(codes) < ENOUGH_CLUSTERS:
            codes, notes = None, [f"by row (under {ENOUGH_CLUSTERS} windows)"]
        notes.append("survey weights")
    if (stratum := strata_of(codes, sample.survey_stratum)) is not None:
        notes.append("survey strata")
    note, frequency = ", ".join(notes), sample.frequency
    if codes is None:
        weight = np.broadcast_to(1.0, len(sample)) if sample.survey is None else sample.survey
        return Clusters(None, weight, frequency, sample.survey, False, note, stratum)
    copies = (np.bincount(codes) > 0).astype(float)
    several = max(frequency.sum(), len(sample)) > copies.sum()
    if several and frequency @ sample.ended <= copies.sum():  # They may be pieces of one interval.
        order, goes_on = sample.pieces()
        several = not goes_on.any() or frequency[order] @ ~goes_on > copies.sum()
    return Clusters(codes, sample.weight, copies, sample.survey, several, note, stratum)
