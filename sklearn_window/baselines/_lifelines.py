"""Calling lifelines."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from types import ModuleType
from typing import TypeVar

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

# The warnings filters belong to the process, and threads that restore them out of turn leak them.
_FILTERS = threading.RLock()
# Other threads see them meanwhile, so they name the modules that they are for.
_MODULES = "lifelines|autograd|formulaic"
_MAX_REPEATED = 10_000_000

Rows = TypeVar("Rows", bound=Sample)


@contextmanager
def quiet_lifelines() -> Iterator[ModuleType]:
    """The module, without its notices about NumPy, pandas, and standard errors that go unused."""
    with _FILTERS, warnings.catch_warnings(), np.errstate(all="ignore"):
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.filterwarnings("ignore", category=category, module=_MODULES)
        warnings.filterwarnings("ignore", "(?s).*weights are not integers")
        import lifelines

        yield lifelines


def covariate_columns(X: Array | None) -> dict[str, Array]:
    """Under plain names, since lifelines reads names as formulas."""
    return {} if X is None else {f"x{j}": column for j, column in enumerate(X.T)}


def without_counts(rows: Rows) -> Rows:
    """The rows repeated, since lifelines' rule for ties takes a weighted row as one event."""
    counts = rows.frequency
    if np.all(counts == 1) or np.any(counts % 1):
        return rows
    if counts.sum() > _MAX_REPEATED:
        raise ValueError(
            f"sample_weight counts {counts.sum():,.0f} rows, which lifelines' Cox model needs one "
            f"by one, and the limit is {_MAX_REPEATED:,}. Use GapTimeCox(n_bins=1)."
        )
    repeated = rows.take(np.repeat(np.arange(len(rows)), counts.astype(np.intp)))
    return replace(repeated, weight=repeated.weight / repeated.frequency)
