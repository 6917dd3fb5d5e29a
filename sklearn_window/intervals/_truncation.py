"""The columns `truncation_lower` and `truncation_upper`: a row is listed only between them.

Both are inclusive, and bound the part of the interval that the row covers, without its age. They
bound its true length, which a band or a recalled `duration` gives only roughly.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._clock import Clock
from sklearn_window.intervals._refusals import refuse, refuse_rows
from sklearn_window.intervals._types import Labels, Length

BOUNDS = ("truncation_lower", "truncation_upper")


def with_bounds(sample: Sample, lower: Array | None, upper: Array | None) -> Sample:
    """The rows with these columns, checked. A band keeps only its part within the bounds."""
    blank, tolerance = np.full(len(sample), np.nan), sample.tolerance
    lower, upper = (blank if bound is None else bound for bound in (lower, upper))
    remedy = "It must be finite and not negative. Leave it blank for no bound."
    refuse(sample, (lower < 0) | (lower == np.inf), "truncation_lower", lower, remedy)
    lower, upper = np.fmax(lower, 0.0), np.fmin(upper, np.inf)
    remedy = "It must not be below truncation_lower, or 0. Correct or swap the bounds."
    refuse(sample, upper < lower - tolerance, "truncation_upper", upper, remedy)
    remedy = (
        "Such a bound says that the row is listed only because it had ended, but this one was cut. "
        "Leave the bound blank where rows that still run are listed too, or correct the censoring."
    )
    refuse(sample, ~sample.ended & (upper < np.inf), "truncation_upper", upper, remedy)

    shortest = np.maximum(sample.duration, lower)
    longest = np.minimum(
        np.fmax(sample.duration, blank if sample.upper is None else sample.upper), upper
    )
    outside = shortest > longest + tolerance
    if sample.recall_sd is not None:
        outside &= sample.recall_sd == 0
    if outside.any():
        row = outside.argmax()
        remedy = (
            f"That is outside the row's truncation bounds, which for the first are {lower[row]:g} "
            f"and {upper[row]:g}, so it could not have been listed. Correct the bounds, which "
            "leave out the age; or drop the row, if it was cut before it reached the lower one."
        )
        refuse(sample, outside, "duration", sample.duration, remedy)
    if sample.upper is not None:
        is_band = sample.banded & (longest > shortest + tolerance)
        duration = np.where(sample.banded, shortest, sample.duration)
        tops = np.where(is_band, longest, np.nan) if is_band.any() else None
        sample = replace(sample, duration=duration, upper=tops)
    return replace(
        sample,
        truncation_lower=lower if lower.any() else None,
        truncation_upper=upper if np.isfinite(upper).any() else None,
    )


def read_min_duration(clock: Clock, min_duration: Length | None, period: float = 0.0) -> float:
    """In the clock's unit, or 0. Counts of periods reach it only at the next whole one."""
    least = 0.0 if min_duration is None else clock.step(min_duration, "min_duration", "left")
    return (
        float(period * np.ceil((least - rounding_tolerance(least)) / period)) if period else least
    )


def find_short_rows(table: pd.DataFrame, labels: Labels) -> Array:
    """The rows that their window's edge has made shorter than their `truncation_lower`."""
    duration, lower, start, stop = (
        table[name].to_numpy() for name in ("duration", "truncation_lower", "start", "stop")
    )
    short = duration < lower - rounding_tolerance(duration, start, stop)
    remedy = (
        "That is a whole interval, yet shorter than min_duration, below which none should be "
        "listed. Lower min_duration, or take all such intervals out of the records."
    )
    refuse_rows(
        short & (table["censoring"] == "nc").to_numpy(), labels, "duration", duration, remedy
    )
    if len(short) and short.all():
        raise ValueError(
            "The table would be empty: no interval is seen for as long as the shortest that is "
            f"recorded, {lower.min():g}. Use longer windows."
        )
    return np.asarray(short)
