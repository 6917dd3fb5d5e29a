"""Simulating whole windows of a process, in which each visit leads to one in another state."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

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
            "kind='parametric' fills each window with new intervals, of which a table with "
            "truncation bounds lists only some. Use kind='block'."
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
