"""The rows of each stratum. Its code is the last column of `X`, after the covariates."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values
from sklearn_window.exceptions import NoEstimateError

UNSEEN = -1  # The code of a stratum that a fold happened to lack.


def covariates_of(X: Array | None) -> Array | None:
    return None if X is None or X.shape[1] == 1 else X[:, :-1]


def by_stratum(X: Array) -> Iterator[tuple[int, Array]]:
    """Each code that occurs, with its rows."""
    for code in np.unique(X[:, -1]):
        yield int(code), np.flatnonzero(X[:, -1] == code)


def rows_of_strata(sample: Sample, labels: Sequence[str]) -> list[Array]:
    """A resample may lack a stratum, and then has no fit."""
    found = dict(by_stratum(np.asarray(sample.X)))
    if lacking := [label for code, label in enumerate(labels) if code not in found]:
        raise NoEstimateError(f"No row fitted is in the stratum {lacking[0]!r}.")
    return [found[code] for code in range(len(labels))]


def stratum_sample(sample: Sample, rows: Array) -> Sample:
    own = sample.take(rows)
    return replace(own, X=covariates_of(own.X))


def rejoined(parts: list[Sample], rows: list[Array], sample: Sample) -> Sample:
    """New versions of each stratum's rows, in the order of `sample` and with its `X`."""
    return replace(Sample.joined(parts).take(np.argsort(np.concatenate(rows))), X=sample.X)


def of_rows(values: Values, rows: Array) -> Values:
    """A number holds for all rows."""
    return np.asarray(values)[rows] if np.ndim(values) else values


def in_stratum(label: str) -> str:
    """How a message about a stratum begins."""
    return f"In the stratum {label!r}: "


def scores_by_stratum(
    score: Callable[[int, Array], Array], sample: Sample, shares: Sequence[float]
) -> Array:
    """`score(code, rows)` of each row's stratum. An unseen one could be any of those fitted."""
    scores = np.empty(len(sample))
    for code, rows in by_stratum(np.asarray(sample.X)):
        if code == UNSEEN:
            each = [score(other, rows) + np.log(share) for other, share in enumerate(shares)]
            scores[rows] = logsumexp(each, axis=0)
        else:
            scores[rows] = score(code, rows)
    return scores
