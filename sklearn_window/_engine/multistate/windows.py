"""Simulating whole windows of a process of several states."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.simulate import simulate
from sklearn_window._engine.families.windows import draw_states, fill_windows
from sklearn_window._engine.multistate.memory import previous_states
from sklearn_window._engine.multistate.result import MultiStateFit
from sklearn_window._engine.sample import Sample


def simulate_process(
    sampling: SamplingModel, fit: MultiStateFit, sample: Sample, rng: np.random.Generator
) -> Sample:
    """Each unbroken stretch is filled anew. One that opened in mid-visit gets a new first state."""

    def visit(code: int, rows: Sample) -> Sample:
        drawn = simulate(sampling, fit.members[code].distribution(rows.X), rows, rng)
        cause, ended = np.full(len(drawn), -1), drawn.take(drawn.ended)
        with np.errstate(all="ignore"):
            cause[drawn.ended] = draw_states(fit.members[code].next_states(ended).T, rng)
        return replace(drawn, cause=cause)

    (order, goes_on), opens = sample.pieces(), previous_states(sample) < 0
    opens[order[goes_on]] = False
    first = sample.take(opens)
    if not sampling.onsets.unrestricted:
        drawn = draw_states(fit.steady_shares(first.X) + np.zeros((len(first), 1)), rng)
        first = replace(first, state=np.where(first.running, drawn, np.asarray(first.state)))
    return fill_windows(sample, first, visit, rng)
