"""Each row's log-likelihood given the earlier rows of its subject."""

import numpy as np

from sklearn_window._engine.mixed.quadrature import find_peaks, stretched_rule
from sklearn_window._engine.mixed.result import MixedFit
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.model import Model
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import heads
from sklearn_window._helpers.typing import Array


def sequential_scores(fit: MixedFit, sample: Sample, inner: Model) -> Array:
    """Their weighted sum over a subject is the log-likelihood of a new subject with those rows.

    One set of nodes serves all of a subject's partial integrals: it is fine where the last
    posterior is narrow, and reaches as far as the prior.
    """
    if not fit.sd:
        return inner.row_scores(fit.typical, sample)
    subjects = Subjects.of(sample)

    def given(z: Array) -> Array:
        return inner.row_scores(fit.typical, sample, fit.sd * z[subjects.of_row])

    # A row that no effect makes possible must not take the later ones with it.
    trials = [given(np.full(len(subjects), z)) for z in (0.0, 8.0)]
    possible = np.maximum(*trials) > -np.inf
    used, step = possible & (subjects.within > 0), 1e-3 * min(fit.grain / fit.sd, 1.0)

    def profile(z: Array) -> Array:
        low, middle, high = (
            subjects.totals(np.where(used, given(z + d), 0)) for d in (-step, 0, step)
        )
        return np.array([middle, (high - low) / (2 * step), (high + low - 2 * middle) / step**2])

    order = sample.in_time_order()
    order = order[np.argsort(subjects.of_row[order], kind="stable")]
    owner, place = subjects.of_row[order], np.arange(len(order))
    rank = place - np.maximum.accumulate(place * heads(owner))
    so_far = np.full(len(order), -np.inf)
    with np.errstate(all="ignore"):
        peaks = find_peaks(profile, np.zeros(len(subjects)), min(1 / fit.sd, 8))
        half_width = np.max((8 + np.abs(peaks.mode)) / peaks.width)
        for z, log_weight in zip(*peaks.place(stretched_rule(0.35, half_width)), strict=True):
            values = np.where(used, given(z) * subjects.within, 0.0)[order]
            so_far = np.logaddexp(so_far, _running_sums(values, rank) + log_weight[owner])
        scores = np.empty(len(order))
        scores[order] = so_far - np.where(rank > 0, np.roll(so_far, 1), 0.0)
        scores = np.where(used, scores / subjects.within, np.where(possible, 0.0, -np.inf))
    return np.where(np.isnan(scores), -np.inf, scores)


def _running_sums(values: Array, rank: Array) -> Array:
    """Within each subject. One running sum over all would lose its digits to huge terms."""
    for power in range(int(rank.max()).bit_length()):
        lag = 2**power
        values[lag:] += np.where(rank[lag:] >= lag, values[:-lag], 0.0)
    return values
