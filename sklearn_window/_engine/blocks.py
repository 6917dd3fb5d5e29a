"""Consecutive blocks of time, which stand in for clusters in one long log.

Neighbouring intervals of a record are often alike. The totals of long blocks are nearly independent
all the same, so their variation gives a standard error that allows for it. Rows go by their onsets,
which the likelihood takes as given, so that the scores have mean zero in every block.
"""

from typing import NamedTuple

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array

# With ten, Student's t and the jackknife widen a 95% confidence interval by a fifth if the rows are
# independent after all. More blocks would be shorter, and miss more of the dependence.
N_BLOCKS = 10
_LEAST_ROWS = 5  # In a block, on average.


class Blocks(NamedTuple):
    """Codes below `n_blocks` are blocks, in the order of the records and then of time.

    If several intervals are under way when a record opens, as on a ward, nothing puts them in
    order. Each has a code of its own, from `n_blocks` on.
    """

    codes: Array
    n_blocks: int
    record: Array  # By row: a code for its window and subject.
    order: Array  # The rows that are in blocks, by record and then by onset.


def time_blocks(sample: Sample, wanted: int = N_BLOCKS) -> Blocks | None:
    """About `wanted` blocks of equally many rows. None if rows lack times, or are too few.

    No block crosses a window or a subject, or divides the rows of one onset.
    """
    if sample.window is None or sample.start is None:
        return None
    running, frequency = sample.running, sample.frequency
    n_started = frequency @ ~running
    if n_started < N_BLOCKS * _LEAST_ROWS or not np.isfinite(sample.start).all():
        return None
    record = sample.window
    if sample.subject is not None:
        record = np.unique(record * (sample.subject.max() + 1) + sample.subject, False, True)[1]
    # The pieces of a split interval share its onset.
    onset = np.where(sample.age > 0, sample.start - sample.age, sample.start)
    onset[running] = -np.inf
    is_alone = running & (np.bincount(record, frequency * running)[record] > 1)
    is_sorted = np.all(
        (record[1:] > record[:-1]) | (record[1:] == record[:-1]) & (onset[1:] >= onset[:-1])
    )
    order = np.arange(len(onset)) if is_sorted else np.lexsort((onset, record))
    order = order[~is_alone[order]]
    own, weight = record[order], frequency[order]
    opens = heads(own)
    with np.errstate(invalid="ignore"):
        is_new = opens | (np.diff(onset[order], prepend=-np.inf) > 4 * sample.tolerance[order])
    before = np.maximum.accumulate((np.cumsum(weight) - weight) * is_new)
    before -= np.maximum.accumulate(before * opens)
    sizes = np.bincount(own, weight)[own]
    shares = np.rint(min(wanted, n_started // _LEAST_ROWS) * sizes / weight.sum())
    numbers = np.cumsum(opens | heads(np.floor(before * shares / sizes))) - 1
    codes, count = np.empty(len(sample), np.intp), int(numbers[-1]) + 1
    alone = np.flatnonzero(is_alone)
    codes[order] = numbers
    codes[alone[np.argsort(sample.duration[alone])]] = count + np.arange(len(alone))
    return Blocks(codes, count, record, order)
