"""Simulating whole windows of an alternating process, whose opening state is part of the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit

from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.simulate import simulate
from sklearn_window._engine.sample import Sample


def simulate_windows(
    members: Sequence[Any], sampling: SamplingModel, sample: Sample, rng: np.random.Generator
) -> Sample:
    """Each stretch that opened with a running row is filled anew, and takes that row's labels."""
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
    rows = sample.take(sample.running)
    first, second = (member.distribution(rows.X).logmean() for member in members)
    state = (rng.uniform(size=len(rows)) > expit(first - second)).astype(np.int8)
    rows = replace(rows, state=state, ended=np.ones(len(rows), bool), follow_up=None)
    errors = None if sample.recall_sd is None else sample.recall_sd[sample.ended]
    if errors is not None:
        rows = replace(rows, recall_sd=rng.choice(errors, len(rows)))
    found, queue = [], [rows]
    while queue:
        rows = queue.pop()
        for code, member in enumerate(members):
            own = rows.take(np.asarray(rows.state == code))
            if not len(own):
                continue
            found.append(drawn := simulate(sampling, member.distribution(own.X), own, rng))
            going = drawn.take(drawn.ended)
            if count := len(going):
                fresh = {"running": np.zeros(count, bool), "age": np.zeros(count)}
                other = np.full(count, 1 - code, np.int8)
                queue.append(replace(going, start=going.stop, state=other, **fresh))
        queue = [Sample.joined(queue)] if queue else []
    whole = Sample.joined(found)
    return whole.take(np.lexsort((np.asarray(whole.start), whole.labels)))
