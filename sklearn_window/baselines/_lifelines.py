"""Calling lifelines."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from sklearn_window._helpers.typing import Array


@contextmanager
def _lifelines() -> Iterator[Any]:
    """The module, with the notices about its own use of NumPy and pandas silenced."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
            warnings.simplefilter("ignore", category)
        import lifelines

        yield lifelines


def _covariate_columns(X: Array | None) -> dict[str, Array]:
    """Under plain names, since lifelines reads names as formulas."""
    return {} if X is None else {f"x{j}": column for j, column in enumerate(X.T)}
