"""A part of the check `distribution`: whether far too many intervals last exactly one duration.

The candidate is the duration that most exceeds its neighbours in endings. Its cell reaches halfway
to them, so that rounded durations make no spike. A started row that is watched through the cell
ends there with the probability 1 - S(end of the cell) / S(start of the cell), and its moment is
whether it did, less that probability.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Values

# A spike has twice the endings of its neighbours and of the fit, which neither a steep hazard nor
# rows that are cut within the cell can bring about. Fewer than ten endings never fail the test.
_TIMES, _FEWEST = 2.0, 10


class Spike(NamedTuple):
    duration: float
    surplus: Array  # By row.
    discrepancy: float  # Half of the step that the fitted survival lacks.


def find_spike(
    sampling: SamplingModel,
    sample: Sample,
    curves_of: Callable[[Array], list[tuple[Curves, Values]]],
) -> Spike | None:
    """`curves_of` gives those of some rows at each node of a random effect, with probabilities."""
    usable = (sample.age == 0) & ~sample.running & ~sample.banded & (sample.bounds[1] == np.inf)
    if sample.recall_sd is not None:
        usable &= sample.recall_sd == 0
    ended = usable & sample.ended
    if (found := _most_tied(sample.duration[ended], sample.frequency[ended])) is None:
        return None
    (duration, low, high), period = found, sampling.period
    # A row that is cut after k frames is known to cover k or more.
    enters, leaves = (duration, duration + period) if period else (low, high)
    rows = np.flatnonzero(usable & (sample.duration > np.where(sample.ended, low, high)))
    own = replace(sample.take(rows), ended=np.zeros(len(rows), bool), cause=None)

    def reaching(curves: Curves, length: float) -> Array:
        cut = replace(own, duration=np.full(len(rows), length))
        return sampling.row_log_likelihoods(curves, cut)

    expected = sum(
        -np.expm1(reaching(curves, leaves) - reaching(curves, enters)) * share
        for curves, share in curves_of(rows)
    )
    observed = own.duration < high
    if not own.weight @ observed > _TIMES * (own.weight @ expected):
        return None
    surplus = np.zeros(len(sample))
    surplus[rows] = observed - expected
    reached = sum(np.exp(reaching(curves, enters)) * share for curves, share in curves_of(rows))
    return Spike(duration, surplus, np.average(surplus[rows] * reached, weights=own.weight) / 2)


def _most_tied(durations: Array, counts: Array) -> tuple[float, float, float] | None:
    """That duration and its cell. The shortest does not count, since its cell is unknown.

    It sorts `durations` in place.
    """
    if counts.max(initial=1) == 1:  # Sorting the values alone settles it for most tables.
        durations.sort()
        if not np.any(durations[_FEWEST - 1 :] <= durations[: 1 - _FEWEST] * (1 + 1e-9)):
            return None
        ordered = durations
    else:
        order = np.argsort(durations)
        ordered, counts = durations[order], counts[order]
    first = np.flatnonzero(np.append(True, ordered[1:] > ordered[:-1] * (1 + 1e-9)))
    if len(first) < 3:
        return None
    values, tally = ordered[first], np.add.reduceat(counts, first)
    excess = tally[1:] - _TIMES * (tally[:-1] + np.append(tally[2:], tally[-2])) / 2
    j = 1 + int(excess.argmax())
    if excess[j - 1] <= 0 or tally[j] < _FEWEST:
        return None
    values = np.append(values, 2 * values[-1] - values[-2])
    return values[j], (values[j - 1] + values[j]) / 2, (values[j] + values[j + 1]) / 2
