"""Finding the period with which lengths were measured, and the steps to which some were rounded."""

import numpy as np
from scipy.special import xlogy

from sklearn_window._helpers.typing import Array

_PROBE = 256
# Exports round a step such as 1/30 s to a few decimals, so lengths may miss by this part of it.
_MISS = 0.04
# The multiples of a step to which people round: tens, and days, weeks, months or minutes.
_ROUND = np.array([3, 4, 5, 6, 7, 10, 12, 15, 20, 24, 30, 50, 52, 60, 100, 365])
# A heap holds so many times the rows of a neighbouring value. The gain in log-likelihood is one
# that chance gives any of those multiples in under 0.1% of samples.
_HEAPED, _EVIDENCE = 1.3, 8.0


def find_step(lengths: Array, counts: Array, rows: Array) -> float | None:
    """The longest step of which the `rows` are all nearly multiples, if ties hint at a period."""
    pick = rows[:: 1 + len(rows) // _PROBE]
    probe = np.sort(lengths[pick])
    if len(probe) < 2 or not probe[-1] > 0:
        return None
    apart = np.diff(probe) > 1e-7 * probe[1:]
    if apart.all() and counts[pick].max() <= 1:
        return None
    if len(rows) > _PROBE:
        probe = np.sort(lengths[rows[:: 1 + len(rows) // 100_000]])
        apart = np.diff(probe) > 1e-7 * probe[1:]
    values = probe[np.append(True, apart) & (probe > 0)]
    gaps = np.diff(values, prepend=0.0)
    # Rounding splits one length into close values, so gaps far below the others do not count.
    smallest = gaps[gaps > 2 * _MISS * np.quantile(gaps[:12], 0.75)].min()
    for parts in range(1, 6):
        step = _refine(values, smallest / parts)
        if step is not None:
            return step if len(values) >= 4 or values[-1] < (len(values) + 0.5) * step else None
    return None


def find_heaps(lengths: Array, counts: Array) -> list[float]:
    """The steps to which lengths were rounded, if some were rounded more coarsely than others."""
    step = find_step(lengths, counts, np.arange(len(lengths)))
    if step is None:  # Some may be exact, and the others tied.
        _, place = np.unique(lengths.astype(np.float32), return_inverse=True)
        tied = np.bincount(place, counts)[place] > 2
        if len(np.unique(place[tied])) < 4:
            return []
        step = find_step(lengths, counts, np.flatnonzero(tied))
        return [] if step is None else [spell_step(step, lengths[tied])[1]]
    step = spell_step(step, lengths)[1]
    if lengths.max() > 1e6 * step:
        return []
    coarser = _heaped_multiples(np.bincount(np.rint(lengths / step).astype(np.intp), counts))
    return [step * multiple for multiple in (1, *sorted(coarser))] if coarser else []


def _heaped_multiples(tally: Array, unit: int = 1) -> set[int]:
    """The round steps at which the counts of 0, 1, 2, ... units heap.

    Without a heap, a value has a third of the rows that it and its two neighbours hold.
    """
    padded = np.append(tally, 0.0)
    value, own, beside = np.arange(2, len(tally)), padded[2:-1], padded[1:-2] + padded[3:]
    steps, found = _ROUND[(_ROUND % unit == 0) & (unit < _ROUND)], set[int]()

    def evidence(step: int) -> float:
        rows = (value * unit % step == 0) & np.all([value * unit % each for each in found], axis=0)
        # One value that stands out may be the peak of a narrow distribution, or a time limit.
        rows[np.where(rows, own - beside / 2, -np.inf).argmax()] = False
        counts = np.array([own[rows].sum(), beside[rows].sum()])
        if counts[0] <= _HEAPED * counts[1] / 2:
            return 0.0
        return float(xlogy(counts, counts / counts.sum() / [1 / 3, 2 / 3]).sum())

    while len(steps) * len(value) and evidence(best := int(max(steps, key=evidence))) > _EVIDENCE:
        found |= {best} | _heaped_multiples(tally[:: best // unit], best)
    return found


def _refine(values: Array, step: float) -> float | None:
    """Sharpen the step on ever longer values, and give up at the first that misses."""
    longest = values[0] + 3 * step
    while True:
        known = values[: np.searchsorted(values, longest, side="right")]
        steps = np.rint(known / step)
        if not steps.any():
            return None
        step = float(known @ steps / (steps @ steps))
        if np.abs(known - steps * step).max() > _MISS * step:
            return None
        if len(known) == len(values):
            return step
        longest = max(2 * longest, values[len(known)])


def spell_step(step: float, lengths: Array) -> tuple[str, float]:
    """The plainest way to type a step that suits `lengths`, such as 0.25 or 1/30, and its value."""

    def miss(value: float) -> float:
        return float(np.abs(lengths / value - np.rint(lengths / value)).max())

    short, rate = float(f"{step:.3g}"), max(round(1 / step), 1)
    spellings = sorted(
        [(f"{short:g}", short), (f"1/{rate}", 1 / rate)], key=lambda s: round(miss(s[1]), 7)
    )
    return spellings[0] if miss(spellings[0][1]) <= 3 * miss(step) + 1e-7 else (repr(step), step)
