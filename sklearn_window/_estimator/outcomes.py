"""The warning that a covariate is part of the outcome, as when a whole frame is given as `X`."""

import numpy as np
import pandas as pd
from scipy.special import betaln
from sklearn.base import BaseEstimator

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import (
    covariate_names,
    has_formula,
    raw_columns,
    reference_levels,
)
from sklearn_window._helpers.arrays import heads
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
_FEW_ROWS = 50


def warn_outcomes(estimator: BaseEstimator, X: Covariates, rows: Array, sample: Sample) -> None:
    """`rows` marks the rows of `X` that are in `sample`."""
    # A flag or a log duration comes in with a whole frame. In a matrix it is rather a group in
    # which nothing ends, or an exact effect, on which the fit has its own advice.
    is_frame = column_names(X) is not None
    names, values, is_numeric = _columns(estimator, X, rows, sample)
    times = [sample.duration]
    times += [sample.total] if sample.age.any() else []
    times += [] if sample.stop is None else [sample.stop]
    margin = _UNEXPLAINED * len(sample) * sample.duration.var()
    # What holds in all rows holds in a few, and those rule out nearly every column.
    few = slice(None, None, 1 + len(sample) // (_FEW_ROWS + len(sample) // 1000))
    linear = _is_linear(values[few], [each[few] for each in times], margin)
    monotone = marks = np.zeros(len(names), bool)
    if is_frame:
        monotone = _is_monotone(values[few], sample.duration[few])
        marks = _tells_apart(values[few], sample.ended[few])
    if not (suspects := np.flatnonzero(linear | monotone | marks)).size:
        return
    times = [each for each in times if len(each) * each.var() > margin]
    n_durations = len(pd.unique(sample.duration))
    for j in suspects:
        own, n_times = values[:, [j]], n_durations * is_numeric[j]
        could_be_steps = monotone[j] and min(n_times, len(pd.unique(own[:, 0]))) >= _FEWEST_STEPS
        if (linear[j] and n_times >= _FEWEST_DURATIONS and _is_linear(own, times, margin)) or (
            could_be_steps and _is_monotone(own, sample.duration)
        ):
            what = "how long each interval lasted"
        elif marks[j] and _is_unlikely(sample.ended) and _tells_apart(own, sample.ended):
            what = "which intervals ended"
        else:
            continue
        warn(
            f"Covariate {names[j]!r} tells {what}, so the outcome is among the covariates. The "
            "effects then mean nothing, and scores are far too good. Leave that column out, and "
            "use only what is known at the onset."
        )


def _columns(
    estimator: BaseEstimator, X: Covariates, rows: Array, sample: Sample
) -> tuple[list[str], Array, list[bool]]:
    """The raw columns' names, their values with levels as codes, and which are numbers."""
    if not (has_formula(estimator) or reference_levels(estimator)):
        names = covariate_names(estimator)
        return names, np.asarray(sample.X)[:, : len(names)], [True] * len(names)
    frame = raw_columns(estimator, X)
    values, is_numeric = np.empty((len(sample), frame.shape[1]), order="F"), []
    for j, (_, column) in enumerate(frame.items()):
        is_numeric.append(column.dtype.kind in "biuf")
        own = column.to_numpy(float, na_value=np.nan) if is_numeric[j] else pd.factorize(column)[0]
        values[:, j] = own[rows]
    return frame.columns.tolist(), values, is_numeric


def _is_linear(values: Array, of_times: list[Array], margin: float) -> Array:
    """For which columns a line leaves a sum of squares below `margin` for any of these times."""
    times = np.array(of_times)
    times, centred = times - times.mean(axis=1)[:, None], values - values.mean(axis=0)
    squares = np.einsum("tn,tn->t", times, times)[:, None]
    with np.errstate(all="ignore"):
        explained = (times @ centred) ** 2 / (np.einsum("nj,nj->j", centred, centred) + 1e-300)
    return np.any(squares - explained < margin, axis=0)


def _is_monotone(values: Array, duration: Array) -> Array:
    """Which columns only rise or only fall with the duration, as its log or its months do."""
    order = np.argsort(duration)
    firsts = np.flatnonzero(heads(duration[order]))
    low, high = (each.reduceat(values[order], firsts) for each in (np.minimum, np.maximum))
    return np.all(high[:-1] <= low[1:], axis=0) | np.all(low[:-1] >= high[1:], axis=0)


def _tells_apart(values: Array, ended: Array) -> Array:
    """In which columns one value marks exactly the ended rows, or the others, as a status does."""
    found = np.zeros(values.shape[1], bool)
    for marked in ended, ~ended:
        if marked.any():
            found |= np.all((values == values[marked.argmax()]) == marked[:, None], axis=0)
    return found


def _is_unlikely(marked: Array) -> bool:
    """Whether so many rows, picked at random, would hardly be just these."""
    count = marked.sum()
    log_chance = np.log(len(marked) + 1) + betaln(count + 1, len(marked) - count + 1)
    return bool(log_chance < _LOG_CHANCE)
