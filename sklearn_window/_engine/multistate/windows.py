"""Simulating whole windows of a process of several states."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from sklearn_window._engine.model import Model
from sklearn_window._engine.multistate.memory import previous_states
from sklearn_window._engine.multistate.result import MultiStateFit
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


def draw_states(probabilities: Array, rng: np.random.Generator) -> Array:
    """One for each row of rows x states."""
    below = np.cumsum(probabilities, axis=1)
    return np.asarray((rng.uniform(size=len(below))[:, None] * below[:, -1:] >= below).sum(axis=1))


def fill_windows(
    sample: Sample, first: Sample, visit: Callable[[int, Sample], Sample], rng: np.random.Generator
) -> Sample:
    """New rows from each of `first` to the end of its window, which take that row's labels.

    `visit` draws rows of one state, and gives their next states as their causes.
    """
    if sample.start is None or sample.window_stop is None or sample.upper is not None:
        raise ValueError(
            "kind='parametric' fills each window with new intervals, so it needs exact durations "
            "and the columns 'start' and 'window_stop'. Build the table with from_spans or "
            "from_signal, or use kind='block'."
        )
    if sample.has_bounds:
        raise ValueError(
            "kind='parametric' fills each window with new intervals, so it cannot leave out those "
            "beyond the truncation bounds. Use kind='block'."
        )
    found, rows = [], replace(first, ended=np.ones(len(first), bool), follow_up=None, cause=None)
    if sample.recall_sd is not None:
        rows = replace(rows, recall_sd=rng.choice(sample.recall_sd[sample.ended], len(rows)))
    while len(rows):
        state = np.asarray(rows.state)
        drawn = Sample.joined([visit(code, rows.take(state == code)) for code in np.unique(state)])
        found.append(drawn)
        rows = drawn.take(drawn.ended)
        fresh = {"running": np.zeros(len(rows), bool), "age": np.zeros(len(rows)), "cause": None}
        rows = replace(rows, start=rows.stop, state=rows.cause, **fresh)  # type: ignore[arg-type]
    whole = Sample.joined(found)
    return whole.take(np.lexsort((np.asarray(whole.start), whole.labels)))


def simulate_process(
    members: Sequence[Model], fit: MultiStateFit, sample: Sample, rng: np.random.Generator
) -> Sample:
    """Each unbroken stretch is filled anew. One that opened in mid-visit gets a new first state."""

    def visit(code: int, rows: Sample) -> Sample:
        drawn = members[code].simulate(fit.members[code].durations, rows, rng)
        cause, ended = np.full(len(drawn), -1), drawn.take(drawn.ended)
        with np.errstate(all="ignore"):
            cause[drawn.ended] = draw_states(fit.members[code].next_states(ended).T, rng)
        return replace(drawn, cause=cause)

    (order, goes_on), opens = sample.pieces(), previous_states(sample) < 0
    opens[order[goes_on]] = False
    first = sample.take(opens)
    if not members[0].sampling.onsets.unrestricted:
        drawn = draw_states(fit.steady_shares(first.X) + np.zeros((len(first), 1)), rng)
        first = replace(first, state=np.where(first.running, drawn, np.asarray(first.state)))
    return fill_windows(sample, first, visit, rng)
