"""A few sums by which a test can tell whether two fits saw the same data, without keeping them.

They do not depend on the order of the rows, or on the names of ids and covariates.
"""

from typing import NamedTuple

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


class Fingerprint(NamedTuple):
    rows: dict[str, float]  # By the words in which a message names each sum.
    covariates: list[float]


def take_fingerprint(sample: Sample, used: Array | None, has_strata: bool) -> tuple[object, ...]:
    """The fields of a `Fingerprint` as a plain tuple, so that a pickle names no private class."""
    weight = sample.weight if used is None else sample.weight * used

    def total(values: Array | None) -> float:
        return 0.0 if values is None else float(weight @ np.fmax(values, 0.0))

    with np.errstate(all="ignore"):
        time, limits = weight * sample.duration, sample.truncation_upper
        limits = None if limits is None else np.nan_to_num(limits, posinf=0.0)
        rows = {
            "the survey weights": total(sample.survey),
            "the total duration, as with other rows or another time unit": float(time.sum()),
            "the total of the ages": total(sample.age),
            "the total of duration_upper": total(sample.upper),
            "the total of recall_sd": total(sample.recall_sd),
            "the truncation bounds": total(sample.truncation_lower) + total(limits),
            "the division of the rows into states": _partition(sample.state, time),
        }
        covariates = [] if sample.X is None else (time @ sample.X).tolist()
        if has_strata:  # Their codes are the last column.
            codes = np.asarray(sample.X)[:, -1].astype(np.intp)
            rows["the division of the rows into strata"] = _partition(codes, time)
        return rows, covariates[: len(covariates) - has_strata]


def _partition(codes: Array | None, time: Array) -> float:
    """The probability that two random moments of observation belong to the same group."""
    if codes is None:
        return 1.0
    totals = np.bincount(codes, time)
    return float(np.sum((totals / (totals.sum() or 1.0)) ** 2))


def stored_fingerprint(estimator: object) -> Fingerprint | None:
    """None for a fit that was stored without one."""
    fields = getattr(estimator, "_fingerprint_", None)
    return None if fields is None else Fingerprint(*fields)
