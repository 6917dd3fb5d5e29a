"""Reading each row's state and the state that followed it."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window.intervals import next_state
from sklearn_window.intervals._refusals import refuse
from sklearn_window.parametric._members import read_causes, sorted_states, state_codes

_MOST_STATES = 30  # The moves among so many have up to 4,000 parameters.
_BUILDERS = "from_transitions, from_signal(state=None), or from_spans with state="
_PLACES = "window", "start", "stop"


def find_states(frame: pd.DataFrame) -> list[Hashable]:
    """In sorted order, or in that of a category's levels."""
    if "state" not in frame:
        raise ValueError(f"WindowMultiState needs the column 'state'. Use {_BUILDERS}.")
    states = sorted_states(frame["state"])
    levels = getattr(frame["state"].dtype, "categories", None)
    if len(states) < 2:
        raise ValueError(
            f"WindowMultiState needs two or more states, but the table holds only {states}. Fit "
            f"one state with WindowSpline, or keep all states with {_BUILDERS}."
        )
    if len(set(map(str, states))) < len(states):
        raise ValueError(f"The column 'state' has labels that read alike: {states}. Use one type.")
    if len(states) > _MOST_STATES:
        raise ValueError(
            f"The column 'state' holds {len(states):,} states, and {_MOST_STATES} is the limit. "
            "Pool the rare ones, and join their rows with merge_gaps(y, 0)."
        )
    return states if levels is None else [level for level in levels.tolist() if level in states]


def _next_states(frame: pd.DataFrame, n_states: int) -> pd.Series:
    if "cause" in frame:
        return read_causes(frame)
    missing = [name for name in _PLACES if name not in frame]
    if not missing:
        return next_state(frame)
    if n_states > 2:
        raise ValueError(
            f"WindowMultiState needs the state that followed each row, but the table lacks "
            f"{missing}. Build it with {_BUILDERS}, or give the next states in the column 'cause'."
        )
    return pd.Series(np.nan, frame.index)


def with_states(sample: Sample, frame: pd.DataFrame, states: list[Hashable]) -> Sample:
    """With the codes of each row's state, and of the next one as its cause."""
    if "state" not in frame:
        raise ValueError(f"The table lacks the column 'state', which says which of {states} it is.")
    state, following = state_codes(sample, frame["state"], states), _next_states(frame, len(states))
    remedy = (
        " The column 'cause' is read as the next state, so rename it if it means something else. "
        "For endings that lead out of the process, use WindowCompetingRisks."
    )
    cause = state_codes(sample, following.rename("cause"), states, remedy)
    remedy = (
        "This row was cut before it ended, so it has no next state. Leave the cause missing, as in "
        "y.cause.where(y.censoring.isin(['nc', 'lc'])), or correct the row's censoring."
    )
    refuse(sample, (cause >= 0) & ~sample.ended, "cause", following.array, remedy)
    remedy = (
        "The next state is the same one, so this visit did not end. Join such rows with "
        "intervals.merge_gaps(y, 0)" + ", and find the causes again" * ("cause" in frame) + "."
    )
    refuse(sample, cause == state, "state", frame["state"].array, remedy)
    return replace(sample, state=state, cause=cause)
