"""The check `memory`: whether a visit's length or its next state depends on the state before it.

Each moment is a residual of a row that began in view, times the indicator of one previous state,
centred within the stratum. The residuals are those of the hazard's level and slope, and the
observed less the expected move. The centring keeps a poor family from failing this check.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sklearn_window._engine.checks.hazards import Exposures, row_exposures
from sklearn_window._engine.checks.moments import Finding, Moments, Symptom, Tested, run_tests
from sklearn_window._engine.checks.residuals import JUMPS, Residuals
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.multistate.result import StateFit, by_curve
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

_ENOUGH_ROWS = 10  # After a state, for that state to be tested.
# The least correlation with a residual that matters. Between two equally common previous states it
# is a hazard ratio of 1.15, or a difference of 0.07 in the probability of a move at even odds.
_LEAST_EFFECT = 0.07
_CONSEQUENCE = (
    "The means, shares, rates and probabilities of moves still hold, but predict_occupancy and the "
    "parametric bootstrap assume no such memory. To allow for it, split the state by the one "
    "before it, as in 'b after a'."
)


def previous_states(sample: Sample) -> Array:
    """The code of the state that was seen to lead to each row; -1 if none was."""
    previous = np.full(len(sample), -1)
    if sample.window is None or sample.start is None or sample.stop is None:
        return previous
    order, state, cause = sample.in_time_order(), np.asarray(sample.state), np.asarray(sample.cause)
    before, after = order[:-1], order[1:]
    leads = (sample.window[before] == sample.window[after]) & (cause[before] == state[after])
    leads &= np.abs(sample.start[after] - sample.stop[before]) <= 2 * sample.tolerance[after]
    leads &= ~sample.running[after] & (sample.age[after] == 0)
    previous[after[leads]] = state[before[leads]]
    return previous


def _hazard_residuals(
    fit: FamilyFit, X: Array | None, sampling: SamplingModel, rows: Sample
) -> Array:
    def exposures(some: slice) -> list[tuple[Exposures, float]]:
        curves = fit.curves(None if X is None else X[some], derive=False)
        return [(row_exposures(sampling, curves, rows.take(some)), 1.0)]

    return Residuals(exposures, rows.weight).values[:2]


def _moments(
    fit: StateFit, sampling: SamplingModel, sample: Sample, previous: Array, states: Sequence[str]
) -> Iterator[tuple[Array, float, Symptom]]:
    """Each with how far one ending moves it."""
    residuals, strata = np.zeros((2, len(sample))), np.zeros(len(sample), np.intp)
    for code, rows, X in by_curve(fit.durations, sample.X, len(sample)):
        if (own := sample.take(rows)).ended.any():
            residuals[:, rows] = _hazard_residuals(fit.durations.leaves[code], X, sampling, own)
        strata[rows] = code
    moved, moves = np.asarray(sample.cause) >= 0, np.zeros((len(states), len(sample)))
    moves[:, moved] = np.eye(len(states))[:, np.asarray(sample.cause)[moved]]
    destinations = np.flatnonzero(moves @ sample.frequency >= _ENOUGH_ROWS)
    moves[:, moved] -= fit.next_states(sample.take(moved))
    origins = np.flatnonzero(np.bincount(previous, sample.frequency) >= _ENOUGH_ROWS)
    # Of two, one is the mirror of the other.
    for origin in origins[len(origins) <= 2 :]:
        contrast = 1.0 * (previous == origin)
        totals = np.bincount(strata, sample.weight * contrast), np.bincount(strata, sample.weight)
        contrast -= totals[0][strata] / totals[1][strata]
        for residual, jump in zip(residuals, JUMPS, strict=False):
            yield contrast * residual, jump, Symptom("Its duration", states[origin])
        for j in destinations[len(destinations) <= 2 :]:
            kind = f"Its probability of leading to {states[j]!r}"
            yield contrast * moves[j], 1.0, Symptom(kind, states[origin])


def check_memory(
    fit: StateFit, sampling: SamplingModel, sample: Sample, previous: Array, states: Sequence[str]
) -> dict[str, Finding]:
    """For one state's rows. It applies if two states are often seen before this one."""
    sample, previous = sample.take(previous >= 0), previous[previous >= 0]
    if np.count_nonzero(np.bincount(previous, sample.frequency) >= _ENOUGH_ROWS) < 2:
        return {}
    values, jumps, symptoms = zip(*_moments(fit, sampling, sample, previous, states), strict=True)

    def finding(tested: Tested) -> Finding:
        count = float(sample.weight @ sample.ended)
        found = tested.finding(symptoms, lambda j: tested.effect(j, count) / _LEAST_EFFECT)
        kind, origin, _ = found.symptom or Symptom("")
        advice = f"{kind} depends on whether it follows {origin!r}. {_CONSEQUENCE}"
        return found._replace(advice=advice, is_isolated=True)

    moments = Moments(lambda rows: [each[rows] for each in values], np.array(jumps), finding)
    return run_tests({"memory": moments}, find_clusters(sample))
