"""Counts of frames under a distribution of the observed runs, with no latent durations behind it.

Write S[k] for the probability of more than k frames and M for the sum of all S[k]. A run of k
frames has the probability S[k-1] - S[k] if it is whole, S[k-1] if it is cut by the end, S[k-1] / M
if it was already running, and the sum from S[k-1] on, over M, if both.
"""

from dataclasses import replace

import numpy as np
from scipy.special import exprel

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import PiecewiseExponential


def as_lifetimes(sample: Sample, period: float) -> Sample:
    """A cut run of k frames is only known to outlast k - 1, and so is one that enters at k."""
    earlier = ~sample.running & (sample.age > 0)
    frames = np.rint(sample.duration / period) + earlier - ~sample.ended
    age = np.rint(sample.age / period) - earlier
    return replace(sample, duration=period * np.maximum(frames, 0.0), age=period * age)


def frame_log_likelihoods(dist: PiecewiseExponential, sample: Sample, period: float) -> Array:
    """By row, for knots on the frames and an exponential tail that is taken at the frames."""
    rows = as_lifetimes(sample, period)
    before = dist.logsf(rows.total - period * rows.ended)
    with np.errstate(all="ignore"):
        whole = before + np.log(-np.expm1(dist.logsf(rows.total) - before))
        mean = _log_sum_from(dist, np.zeros(1), period)
        found = np.where(rows.ended & ~rows.ageless, whole, before)
        spanning = rows.ageless & ~rows.ended
        found[spanning] = _log_sum_from(dist, rows.total[spanning], period)
        found -= np.where(rows.running, mean, dist.logsf(np.fmax(rows.age, 0.0)))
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
