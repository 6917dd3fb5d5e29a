"""Counts of frames under a distribution of the observed runs, with no latent durations behind it.

Write S[k] for the probability of more than k frames and M for the sum of all S[k]. A run of k
frames has the probability S[k-1] - S[k] if it is whole, S[k-1] if it is cut by the end, S[k-1] / M
if it was already running, and the sum from S[k-1] on, over M, if both.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from sklearn_window._engine.coarse import from_zero
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


def as_lifetimes(sample: Sample, period: float) -> Sample:
    """Counts of frames in the convention of exact times, in which a bound is one that is exceeded.

    A run of k frames or more exceeds k - 1. That holds for a cut row, a delayed entry and the lower
    end of a band. A row that could have covered no frame enters at the age of -1 frame.
    """
    delayed, zero = ~sample.running & (sample.age > 0), from_zero(sample)
    frames = np.rint(sample.duration / period) + delayed - (~sample.ended | sample.banded)
    return replace(
        sample,
        duration=period * np.maximum(frames, -1.0 * zero),
        age=period * (np.rint(sample.age / period) - delayed - zero),
        upper=None if sample.upper is None else period * (np.rint(sample.upper / period) + delayed),
    )


def frame_log_likelihoods(dist: PiecewiseExponential, sample: Sample, period: float) -> Array:
    """By row, for knots on the frames and an exponential tail that is taken at the frames."""
    rows = as_lifetimes(sample, period)
    low, high = rows.total - period * (rows.ended & ~rows.banded), rows.total
    if rows.upper is not None:
        high = np.fmax(high, np.fmax(rows.age, 0.0) + rows.upper)
    with np.errstate(all="ignore"):
        before, after = levels = dist.logsf([low, high])
        levels[:, rows.ageless] = _log_sum_from(
            dist, np.array([low, high])[:, rows.ageless], period
        )
        found = before + np.where(rows.ended, np.log(-np.expm1(after - before)), 0.0)
        mean = _log_sum_from(dist, np.zeros(1), period)
        found -= np.where(rows.running, mean, dist.logsf(rows.age))
    return np.where(np.isnan(found), -np.inf, found)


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
