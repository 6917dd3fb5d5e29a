"""Finding the sampling period from the lengths that were measured with it."""

import numpy as np

from sklearn_window._helpers.typing import Array

_PROBE = 256
# Exports round a step such as 1/30 s to a few decimals, so lengths may miss by this part of it.
_MISS = 0.04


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
