"""Intervals that a table holds in several rows, each taking up where the last was cut."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


def joined(sample: Sample) -> Sample:
    """With an interval's pieces as one row, where nothing but their age tells them apart."""
    order, goes_on = sample.pieces()
    if not goes_on.any():
        return sample
    for column in sample.weight, sample.subject, sample.X:
        if column is not None:
            ordered = column[order].reshape(len(order), -1)
            goes_on[1:] &= np.isclose(ordered[1:], ordered[:-1], 0, 0, equal_nan=True).all(axis=1)
    lower, upper = sample.bounds
    goes_on &= ~(sample.banded | (lower > 0) | (upper < np.inf))[order]
    if sample.recall_sd is not None:
        goes_on &= sample.recall_sd[order] == 0
    first, last = order[~goes_on], order[~np.roll(goes_on, -1)]
    first, last = np.sort(first), last[np.argsort(first)]
    whole, longer = sample.take(first), first != last
    earlier = np.where(longer, sample.age[last] - whole.age, 0.0)
    return replace(
        whole,
        duration=np.where(longer, sample.total[last] - whole.age, whole.duration),
        ended=sample.ended[last],
        stop=None if sample.stop is None else sample.stop[last],
        cause=None if sample.cause is None else sample.cause[last],
        follow_up=None if sample.follow_up is None else sample.follow_up[last] + earlier,
    )


def final_weights(sample: Sample) -> Array:
    """The weights, less those of rows that were cut at an age where another row enters.

    For the lengths that were reached, it is all one whether the two belong to one interval.
    """
    entering = np.flatnonzero(sample.age > 0)
    if not len(entering):
        return sample.weight
    cut = np.flatnonzero(~sample.ended & ~sample.ageless)
    rows, ages = np.append(entering, cut), np.append(sample.age[entering], sample.total[cut])
    order = np.argsort(ages)
    group = np.empty(len(rows), np.intp)
    group[order] = np.cumsum(np.diff(ages[order], prepend=0.0) > sample.tolerance[rows[order]])
    taken, group = group[: len(entering)], group[len(entering) :]
    cut, group, size = cut[np.argsort(group, kind="stable")], np.sort(group), len(rows) + 1
    weight = sample.weight.copy()
    before = np.append(0.0, np.cumsum(np.bincount(group, weight[cut], size)))[group]
    left = np.cumsum(weight[cut]) - before - np.bincount(taken, weight[entering], size)[group]
    weight[cut] = np.where(left > 1e-6 * weight[cut], np.minimum(left, weight[cut]), 0.0)
    return weight
