"""Columns of ids as codes, and the windows and subjects by which a table is clustered."""

import numpy as np
import pandas as pd

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, count_codes, join_codes
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array, Column
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse_rows, show
from sklearn_window.intervals._types import Labels
from sklearn_window.intervals._values import blanks_as_missing, warn_spellings


def read_ids(values: Column, name: str, labels: Labels) -> tuple[Array, pd.Index | Array]:
    """Codes in order of first appearance, and the ids that they stand for."""
    series = as_series(values, name)
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        numbers = series.values
        if np.all(numbers[1:] >= numbers[:-1]):  # Sorted ids need no hashing.
            head = heads(numbers)
            if head.all():
                return np.arange(len(head)), numbers.copy()
            return np.cumsum(head) - 1, numbers[head]
    codes, ids = pd.factorize(series)
    refuse_rows(codes < 0, labels, name, series.array, "Give every row a value, or drop the row.")
    return codes, ids


def _read_subjects(values: pd.Series, window: Array) -> Array:
    """Codes from 0. Where the subject is missing, the row's window stands in for it."""
    codes, ids = pd.factorize(as_series(values, "subject"))
    warn_spellings(ids, "subject")
    missing = codes < 0
    if missing.any():
        warn(
            f"subject is missing in {missing.sum():,} of {len(codes):,} rows, first in row "
            f"{show(values.index[missing.argmax()])}. Each window of such rows counts as a subject "
            "of its own. Fill the column in, or rename it if it does not say who was observed."
        )
        codes = pd.factorize(np.where(missing, len(ids) + window, codes))[0]
    return codes


def ids_restart(window: Array, subject: Array) -> bool:
    """Whether window ids are numbered within each subject, as clips 0 to 7 of every driver.

    Subjects may truly share windows, as patients share a ward, and are then one cluster. Ids are
    taken to restart if that would leave too few clusters, and either one id serves most subjects
    or most subjects have several.
    """
    joined = join_codes(window, subject)
    if joined is subject or count_codes(joined) >= ENOUGH_CLUSTERS:
        return False
    count = subject.max() + 1
    windows, subjects = np.divmod(pd.unique(window * count + subject), count)
    return bool(max(np.bincount(windows).max(), np.sum(np.bincount(subjects) > 1)) > count / 2)


def read_survey_strata(frame: pd.DataFrame) -> Array | None:
    """Codes from 0 in order of first appearance."""
    if "survey_stratum" not in frame:
        return None
    strata = blanks_as_missing(as_series(frame["survey_stratum"], "survey_stratum"))
    codes, ids = read_ids(strata, "survey_stratum", frame.index)
    warn_spellings(ids, "survey_stratum")
    return codes


def _nested(codes: Array, within: Array | None) -> Array:
    """A code for each pair of codes."""
    return codes if within is None else pd.factorize(codes * len(codes) + within)[0]


def read_cluster_ids(frame: pd.DataFrame) -> tuple[Array, Array | None]:
    """Each row's window and subject, as codes from 0 in order of first appearance.

    Without the column `window`, every row is a window. The same id in two survey strata names two
    clusters. Where window ids restart within each subject, a window is a pair of a subject and an
    id.
    """
    window, stratum = np.arange(len(frame)), read_survey_strata(frame)
    if "window" in frame:
        window, ids = read_ids(frame["window"], "window", frame.index)
        warn_spellings(ids, "window")
        window = _nested(window, stratum)
    if "subject" not in frame:
        return window, None
    subject = _nested(_read_subjects(frame["subject"], window), stratum)
    if "window" in frame and len(frame) and ids_restart(window, subject):
        window = _nested(window, subject)
    return window, subject
