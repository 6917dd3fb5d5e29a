"""Vectorised steps over rows that are sorted into groups."""

from collections.abc import Iterator

import numpy as np

from sklearn_window._helpers.typing import Array

# A megabyte of numbers stays in a processor's second cache. With fewer rows than the least, the
# time goes to Python and not to the arithmetic.
_CHUNK, _LEAST_ROWS = 120_000, 2_500


def keyed(group: Array, time: Array) -> Array:
    """Pairs as complex numbers, which NumPy sorts and searches by group and then by time."""
    key = np.empty(len(group), dtype=complex)
    key.real, key.imag = group, time
    return key


def heads(*keys: Array) -> Array:
    """True where a run of equal keys begins."""
    first = np.ones(len(keys[0]), bool)
    first[1:] = keys[0][1:] != keys[0][:-1]
    for key in keys[1:]:
        first[1:] |= key[1:] != key[:-1]
    return first


def latest_before(values: Array, head: Array) -> Array:
    """The largest earlier value within each run; -inf at a run's head."""
    latest = np.maximum.accumulate(keyed(np.cumsum(head), values)).imag
    return np.where(head, -np.inf, np.roll(latest, 1))


def expand_ranges(low: Array, high: Array) -> tuple[Array, Array]:
    """For all values in each `range(low[i], high[i])`: the `i`, and the value."""
    counts = high - low
    owner = np.repeat(np.arange(len(low)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts - low)[owner]


def chunks(count: int, width: int = 1) -> Iterator[slice]:
    """Slices of `count` rows that need `width` numbers each, small enough for the cache."""
    step = max(_CHUNK // width, _LEAST_ROWS)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))
