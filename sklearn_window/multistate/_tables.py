"""The two tables of a process: one of its states, and one of the moves between them."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from sklearn_window._engine.bands import mean_limits_of, quantile_limits_of
from sklearn_window._engine.multistate.result import MultiStateFit
from sklearn_window._estimator.strata import Strata
from sklearn_window._helpers.typing import Array

_QUANTITIES = "mean", "median", "share", "rate"


def by_stratum_index(strata: Strata | None, levels: dict[str, Sequence[Hashable]]) -> pd.MultiIndex:
    """Every combination of the levels, in their own order, after a level for the strata."""
    pairs = [*([(strata.name, strata.labels)] if strata else []), *levels.items()]
    names, labels = zip(*pairs, strict=True)
    codes = np.indices([len(each) for each in labels]).reshape(len(labels), -1)
    return pd.MultiIndex(
        [pd.Index(each, tupleize_cols=False) for each in labels], codes, names=names
    )


def _table(limits: Array, index: pd.MultiIndex) -> pd.DataFrame:
    return pd.DataFrame(limits.reshape(-1, 3), index, ["estimate", "lower", "upper"])


def state_table(
    fit: MultiStateFit, states: list[Hashable], strata: Strata | None, X: Array | None, level: float
) -> pd.DataFrame:
    """`X` has a row for each stratum."""
    assert fit.counted is not None
    fitted = [
        [
            mean_limits_of(member.durations, X, level)[:, 0],
            quantile_limits_of(member.durations, X, np.array([[0.5]]), level)[:, 0],
        ]
        for member in fit.members
    ]
    limits = np.transpose(fitted, (3, 0, 1, 2)), fit.counted.limits(level).swapaxes(1, 2)
    index = by_stratum_index(strata, {"state": states, "quantity": _QUANTITIES})
    return _table(np.concatenate(limits, axis=2), index)


def transition_table(
    fit: MultiStateFit, states: list[Hashable], strata: Strata | None, X: Array | None, level: float
) -> pd.DataFrame:
    limits = [
        member.incidence_limits(X, np.array([np.inf]), level)[:, :, 0] for member in fit.members
    ]
    index = by_stratum_index(strata, {"from": states, "to": states})
    return _table(np.transpose(limits, (3, 0, 2, 1)), index)[index.codes[-2] != index.codes[-1]]
