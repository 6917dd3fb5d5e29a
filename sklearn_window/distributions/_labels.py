"""The row labels of a prediction, against which a Series of times or ages is checked."""

from collections import Counter
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from sklearn_window._helpers.typing import Array

if TYPE_CHECKING:
    from sklearn_window.distributions._base import Distribution

# The index of X, kept beside a prediction so that its pickles and its subsets do not inherit it.
_LABELS: "WeakKeyDictionary[Distribution, Array]" = WeakKeyDictionary()


def with_labels(dist: "Distribution", X: object) -> "Distribution":
    """The distribution, which remembers the index of `X` if it has a row for each of its rows."""
    if (labels := _index_of(X)) is not None and dist._rows == labels.shape:
        _LABELS[dist] = labels
    return dist


def inherit_labels(dist: "Distribution", source: "Distribution") -> None:
    """For a distribution that has the rows of `source`."""
    if source in _LABELS:
        _LABELS[dist] = _LABELS[source]


def require_same_order(dist: "Distribution", values: object, name: str) -> None:
    """Rows are matched by position, so the same labels in another order are a mistake."""
    if (index := _index_of(values)) is None or dist not in _LABELS:
        return
    known, given = _LABELS[dist].tolist(), index.tolist()
    if known != given and Counter(known) == Counter(given):
        row = next(j for j, label in enumerate(known) if label != given[j])
        raise ValueError(
            f"{name} and X have different indexes: at position {row} they are {given[row]!r} and "
            f"{known[row]!r}. Put them in one order, as with {name}.loc[X.index]; or, if the rows "
            f"already match by position, give {name}.to_numpy()."
        )


def _index_of(values: object) -> Array | None:
    return np.array(values.index) if hasattr(values, "iloc") and hasattr(values, "index") else None
