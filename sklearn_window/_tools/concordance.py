"""Counting the pairs of rows that a predictor puts in the right order, in n log n steps."""

import numpy as np

from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array

_LEAF = 8


def count_pairs(time: Array, early: Array, prognosis: Array, weight: Array) -> tuple[float, float]:
    """The weight of the pairs in the right order, ties at a half, and of all that have an order.

    A pair has one if a row ended while the other was still watched. It is right if the other has
    the higher `prognosis`. `time` holds ranks. A pair counts by the `early` of the row that
    ended, which is zero for a censored one, times the `weight` of the other.
    """
    size, place = len(time), np.arange(len(time))
    exit = 2 * time + (early == 0)
    best_first = np.argsort(-prognosis)
    level = np.cumsum(heads(prognosis[best_first]))
    # By exit, the best first: no pair with the same exit then rises.
    among_best = _stable_order(exit[best_first])
    by_exit = best_first[among_best]
    exit, weight, early = exit[by_exit], weight[by_exit], early[by_exit]
    # By prognosis, the earliest first: ranked in reverse, no pair with the same prognosis rises.
    tied, fall = 0.0, among_best
    if level[-1] < size:
        level = level[among_best]
        order, fall = _stable_order(level), np.empty(size, np.intp)
        fall[order] = place
        tied = _later_in_group(heads(level[order]), exit[order], early[order], weight[order])
    pairs = _later_in_group(place == 0, exit, early, weight)
    return _falling(fall, early, weight) + tied / 2, pairs


def _stable_order(codes: Array) -> Array:
    """A stable `argsort`. With the positions in the low bits, it is a plain and faster sort."""
    bits = len(codes).bit_length()
    return np.sort(codes.astype(np.int64) << bits | np.arange(len(codes))) & ((1 << bits) - 1)


def _later_in_group(head: Array, exit: Array, early: Array, weight: Array) -> float:
    """The sum of `early[i] * weight[j]` where j is in the group of i and has a later exit."""
    runs = np.flatnonzero(head | heads(exit))
    passed, first = np.cumsum(np.add.reduceat(weight, runs)), head[runs]
    group_end = passed[np.roll(first, -1)][np.cumsum(first) - 1]
    return float(np.add.reduceat(early, runs) @ (group_end - passed))


def _falling(rank: Array, early: Array, weight: Array) -> float:
    """The sum of `early[i] * weight[j]` over i < j with `rank[i] > rank[j]`, a permutation.

    A pair is counted at the highest bit in which its ranks differ. Parting the rows by each bit
    in turn keeps those with the same higher bits side by side and in order.
    """
    width = max(1 << (len(rank) - 1).bit_length(), _LEAF)
    rank = np.append(rank, np.arange(len(rank), width)).astype(np.int32)
    early, weight = (np.pad(values, (0, width - len(values))) for values in (early, weight))
    total, place = 0.0, np.arange(len(rank) // 2)
    while width > _LEAF:
        width //= 2
        is_high = (rank & width).astype(bool)
        low, high = np.flatnonzero(~is_high), np.flatnonzero(is_high)
        order = np.concatenate([low, high])
        rank, early, weight = rank.take(order), early.take(order), weight.take(order)
        # Each group is half low and half high, so a low row has `low - place` high ones before it.
        sums = np.append(0.0, np.cumsum(early[len(low) :]))
        before = sums.take(low - place).reshape(-1, width) - sums[:-1:width, None]
        total += before.ravel() @ weight[: len(low)]
    rank, early, weight = (part.reshape(-1, _LEAF).T.copy() for part in (rank, early, weight))
    for lag in range(1, _LEAF):
        total += np.vdot(early[:-lag] * (rank[:-lag] > rank[lag:]), weight[lag:])
    return float(total)
