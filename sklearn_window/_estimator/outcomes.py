"""The warning that a covariate is part of the outcome, as when a whole frame is given as `X`."""

import numpy as np
import pandas as pd
from scipy.special import betaln
from sklearn.base import BaseEstimator

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import raw_columns
from sklearn_window._helpers.typing import Array, Covariates
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import column_names

# A column gives the durations if it leaves a hundredth of their standard deviation, which allows
# for rounding in another unit.
_UNEXPLAINED = 0.01**2
# Any column may match a few rows, or a few distinct durations.
_FEWEST_DURATIONS, _LOG_CHANCE = 5, np.log(1e-6)

# So many groups whose durations do not overlap are no effect, but a function of the duration.
_FEWEST_STEPS = 10


def warn_outcomes(estimator: BaseEstimator, X: Covariates, rows: Array, sample: Sample) -> None:
    """`rows` marks the rows of `X` that are in `sample`."""
    # A flag or a log duration comes in with a whole frame. In a matrix it is rather a group in
    # which nothing ends, or an exact effect, on which the fit has its own advice.
    is_frame = column_names(X) is not None
    times = [sample.duration]
    times += [sample.total] if sample.age.any() else []
    times += [] if sample.stop is None else [sample.stop]
    has_spread = len(pd.unique(sample.duration)) >= _FEWEST_DURATIONS
    margin = _UNEXPLAINED * len(sample) * sample.duration.var()
    times = [each - each.mean() for each in times]
    for name, column in raw_columns(estimator, X).items():
        is_numeric = column.dtype.kind in "biuf"
        values = column.to_numpy(float, na_value=np.nan) if is_numeric else pd.factorize(column)[0]
        values = values[rows]
        is_timed = is_numeric and has_spread
        if is_timed and (
            any(_is_linear(values, each, margin) for each in times)
            or (is_frame and _is_monotone(values, sample.duration))
        ):
            what = "how long each interval lasted"
        elif is_frame and _tells_apart(values, sample.ended):
            what = "which intervals ended"
        else:
            continue
        warn(
            f"Covariate {name!r} tells {what}, so the outcome is among the covariates. The effects "
            "then mean nothing, and scores are far too good. Leave that column out, and use only "
            "what is known at the onset."
        )


def _is_linear(values: Array, centred_times: Array, margin: float) -> bool:
    """Whether a line through these values leaves a sum of squares below `margin`."""
    with np.errstate(all="ignore"):
        centred = values - values.mean()
        explained = (centred @ centred_times) ** 2 / (centred @ centred)
    return bool(centred_times.any() and centred_times @ centred_times - explained < margin)


def _is_monotone(values: Array, duration: Array) -> bool:
    """Whether the values only rise or only fall with the duration, as its log or its months do."""
    for rows in slice(100), slice(None):  # A few rows settle it for nearly every column.
        own, times = values[rows], duration[rows]
        if not any((np.diff(v[np.lexsort((v, times))]) >= 0).all() for v in (own, -own)):
            return False
    return min(len(pd.unique(values)), len(pd.unique(duration))) >= _FEWEST_STEPS


def _tells_apart(values: Array, ended: Array) -> bool:
    """Whether one value marks exactly the ended rows, or the others, as in a flag or a status."""
    count = ended.sum()
    log_chance = np.log(len(ended) + 1) + betaln(count + 1, len(ended) - count + 1)
    return log_chance < _LOG_CHANCE and any(
        np.array_equal(values == values[marked.argmax()], marked) for marked in (ended, ~ended)
    )
