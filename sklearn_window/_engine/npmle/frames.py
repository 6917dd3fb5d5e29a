"""Counts of frames under a distribution of the observed runs, with no latent durations behind it.

Write S[k] for the probability of more than k frames and M for the sum of all S[k]. A run of k
frames has the probability S[k-1] - S[k] if it is whole, S[k-1] if it is cut by the end, S[k-1] / M
if it was already running, and the sum from S[k-1] on, over M, if both. Each is divided by the sum
of its kind's probabilities between the row's truncation bounds.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from sklearn_window._engine.coarse import entering_at_bounds, from_zero
from sklearn_window._engine.families.listing import whole_frames
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


def as_lifetimes(sample: Sample, period: float) -> Sample:
    """Counts of frames in the convention of exact times, in which a bound is one that is exceeded.

    A run of k frames or more exceeds k - 1. That holds for a cut row, a delayed entry and the lower
    end of a band. A row that could have covered no frame enters at the age of -1 frame. Only
    running rows keep a lower truncation bound, since for the others it is a delayed entry.
    """
    sample = entering_at_bounds(sample, period, ~sample.running)
    delayed, zero = ~sample.running & (sample.age > 0), from_zero(sample)
    frames = np.rint(sample.duration / period) + delayed - (~sample.ended | sample.banded)
    rows = replace(
        sample,
        duration=period * np.maximum(frames, -1.0 * zero),
        age=period * (np.rint(sample.age / period) - delayed - zero),
        upper=None if sample.upper is None else period * (np.rint(sample.upper / period) + delayed),
    )
    lower, upper = whole_frames(*sample.bounds, period)
    if sample.truncation_lower is not None:
        rows = replace(rows, truncation_lower=np.maximum(lower - period, 0.0))
    if sample.truncation_upper is not None:
        rows = replace(rows, truncation_upper=upper + period * delayed)
    return rows


def listed_between(rows: Sample) -> tuple[Array, Array]:
    """In that convention, the limits on a started row's length, or on a running row's time left."""
    lower, upper = rows.bounds
    return np.where(rows.running, lower, rows.age), upper + np.fmax(rows.age, 0.0) * ~rows.running


def frame_log_likelihoods(dist: PiecewiseExponential, sample: Sample, period: float) -> Array:
    """By row, for knots on the frames and an exponential tail that is taken at the frames."""
    rows = as_lifetimes(sample, period)
    low, high = rows.total - period * (rows.ended & ~rows.banded), rows.total
    if rows.upper is not None:
        high = np.fmax(high, np.fmax(rows.age, 0.0) + rows.upper)
    with np.errstate(all="ignore"):
        scores = _log_between(dist, low, np.where(rows.ended, high, np.inf), rows.ageless, period)
        scores -= _log_between(dist, *listed_between(rows), rows.running, period)
    return np.where(np.isnan(scores), -np.inf, scores)


def _log_between(
    dist: PiecewiseExponential, low: Array, high: Array, summed: Array, period: float
) -> Array:
    """Log of the fall from `low` to `high`: of the survival, or where `summed` of its sums."""
    ends = np.array([low, np.where(high < np.inf, high, low)])
    before, after = levels = dist.logsf(ends)
    levels[:, summed] = _log_sum_from(dist, ends[:, summed], period)
    return before + np.where(high < np.inf, np.log(-np.expm1(after - before)), 0.0)


def _log_sum_from(dist: PiecewiseExponential, times: Array, period: float) -> Array:
    """Log of the survival summed from `times` on, which is a geometric series in each piece."""
    assert dist.tail is not None
    rates = np.append(dist._rates()[:-1], 1 / dist.tail.mean())
    ends = np.append(dist.knots[1:], np.inf)

    def within(start: Array, piece: Array) -> Array:
        width, rate = ends[piece] - start, rates[piece]
        area = np.where(width < np.inf, width * exprel(-rate * width), 1 / rate)
        return dist.logsf(start) + np.log(area / period / exprel(-rate * period))

    pieces, piece = within(dist.knots, np.arange(len(rates))), dist._piece(times)
    later = np.append(np.logaddexp.accumulate(pieces[::-1])[::-1], -np.inf)
    return np.logaddexp(within(times, piece), later[piece + 1])
