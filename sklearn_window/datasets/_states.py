"""Simulated windows on a stationary process of several states."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse.csgraph import connected_components

from sklearn_window._engine.families.windows import draw_states
from sklearn_window._helpers.options import make_generator
from sklearn_window._helpers.typing import Array, Column, Seed
from sklearn_window.datasets._windows import (
    AnyDistribution,
    Source,
    cut_at_close,
    read_lengths,
    refuse_too_many,
)


def _read_moves(moves: Any, states: list[Hashable]) -> Array:
    if isinstance(moves, Mapping):
        moves = pd.DataFrame.from_dict(dict(moves), orient="index")
    if isinstance(moves, pd.DataFrame):
        if unknown := [label for label in (*moves.index, *moves) if label not in states]:
            raise ValueError(f"moves names {unknown[0]!r}, which laws lacks. Use one of {states}.")
        moves = moves.reindex(index=states, columns=states).fillna(0.0)
    matrix = np.asarray(moves, float)
    if matrix.shape != (len(states),) * 2:
        raise ValueError(
            f"moves has the shape {matrix.shape}. Give a row and a column for each of {states}."
        )
    for code, row in enumerate(matrix):
        if not (row.min() >= 0 and row[code] == 0 and abs(row.sum() - 1) < 1e-6):
            raise ValueError(
                f"The moves from {states[code]!r} are {row.tolist()}. Give probabilities that add "
                "up to 1, with 0 for the state itself."
            )
    if connected_components(matrix > 0, connection="strong")[0] > 1:
        raise ValueError(
            "Under these moves some state is never reached from some other, so the process has no "
            "single steady state. Let every state lead to every other, directly or not."
        )
    return matrix


def _read_laws(laws: Mapping[Hashable, Any], moves: Array, count: int) -> list[Source]:
    """One for each move that can happen."""
    states, sources = list(laws), []
    for i, j in zip(*np.nonzero(moves), strict=True):
        law, name = laws[states[i]], f"laws[{states[i]!r}]"
        if isinstance(law, Mapping):
            if states[j] not in law:
                raise ValueError(f"{name} lacks the next state {states[j]!r}. Give it that too.")
            law, name = law[states[j]], f"{name}[{states[j]!r}]"
        sources.append(Source(law, name, count))
    return sources


def make_states(
    laws: Mapping[Hashable, "AnyDistribution | Mapping[Hashable, AnyDistribution]"],
    moves: ArrayLike | pd.DataFrame | Mapping[Hashable, Mapping[Hashable, float]],
    *,
    n_windows: int = 1000,
    length: float | Column = 6.0,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Windows on a stationary semi-Markov process, exact from time 0.

    Parameters
    ----------
    laws : mapping from state to distribution
        The durations of each state, as for `make_windows`. If they depend on where a visit leads,
        give that state a mapping from the next state to a distribution.
    moves : array, DataFrame or mapping of mappings, from x to
        The probability of each next state. An array is in the order of `laws`.
    n_windows : int, default 1000
        How many windows to draw.
    length : float or array, default 6.0
        The length of all windows, or of each.
    random_state : int or Generator, optional
        Seeds the draws.

    Returns
    -------
    DataFrame
        The interval table of all states, sorted by window and time, of at most 50 million rows.

    See Also
    --------
    make_windows : One state, or two that alternate.
    sklearn_window.WindowMultiState : Fits such a table.

    Examples
    --------
    >>> from sklearn_window.datasets import make_states
    >>> from sklearn_window.distributions import Exponential
    >>> laws = {"a": Exponential(1), "b": Exponential(2), "c": Exponential(7)}
    >>> y = make_states(laws, {"a": {"b": 1}, "b": {"c": 1}, "c": {"a": 1}}, random_state=0)
    >>> (y.groupby("state").duration.sum() / y.duration.sum()).round(1).to_dict()
    {'a': 0.1, 'b': 0.2, 'c': 0.7}
    """
    if not isinstance(laws, Mapping) or len(laws) < 2:
        raise ValueError(
            f"laws={laws!r:.80} does not map two or more states to distributions. For one state, "
            "use make_windows."
        )
    lengths, matrix = read_lengths(length, n_windows), _read_moves(moves, list(laws))
    sources, (origin, destination) = _read_laws(laws, matrix, n_windows), np.nonzero(matrix)
    # A visit is of one kind for each move. The visits to the states are as v = v @ matrix.
    equations = np.column_stack([matrix - np.eye(len(matrix)), np.ones(len(matrix))])
    frequency = np.linalg.pinv(equations)[-1, origin] * matrix[origin, destination]
    time = frequency * np.column_stack([each.mean + np.zeros(n_windows) for each in sources])
    refuse_too_many(lengths / time.sum(axis=1))
    following = matrix[origin, destination] * (destination[:, None] == origin)
    rng = make_generator(random_state)
    found: list[tuple[Array, ...]] = []
    window, now, kind = np.arange(n_windows), np.zeros(n_windows), draw_states(time, rng)
    while len(window):
        whole = np.empty(len(window))
        for code in np.unique(kind):
            own, source = window[kind == code], sources[code]
            whole[kind == code] = (
                source.draw(own, rng) if found else source.found_running(own, rng)[0]
            )
        found.append((window, origin[kind], now, whole))
        going = now + whole < lengths[window]
        window, now = window[going], (now + whole)[going]
        kind = draw_states(following[kind[going]], rng)
    window, state, start, whole = map(np.concatenate, zip(*found, strict=True))
    table = cut_at_close(window, state, start, whole, lengths)
    return table.assign(state=pd.Index(list(laws), tupleize_cols=False)[table["state"]])
