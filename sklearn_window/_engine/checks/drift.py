"""The check `drift`: whether durations change over one long log by more than neighbours explain.

Each started row gets the normal score z of its residual's rank. With r the correlation of
neighbours, `z - r * previous z` is nearly independent in a stationary log. An analysis of variance
then compares its means in the blocks of time, within each window and subject.
"""

import numpy as np
from scipy.special import fdtrc, ndtri

from sklearn_window._engine.blocks import time_blocks
from sklearn_window._engine.checks.moments import LEVEL, Finding, Symptom
from sklearn_window._engine.clusters import Clusters, count_codes
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array

_ENOUGH_ENDINGS = 100
# What is large enough to matter: a standard deviation of the blocks' mean scores, beyond chance,
# that moves a survival probability by 0.02.
_LEAST_SPREAD = 0.05


def check_drift(lengths: Array, sample: Sample, clusters: Clusters) -> dict[str, Finding]:
    """`lengths` are on a scale on which all started rows should have one distribution."""
    started = ~sample.running & (sample.age == 0)
    if clusters.named is None or np.count_nonzero(started & sample.ended) < _ENOUGH_ENDINGS:
        return {}
    blocks = time_blocks(sample)
    assert blocks is not None
    rows = blocks.order[started[blocks.order]]
    block, record = blocks.codes[rows], blocks.record[rows]
    between_dof = count_codes(block) - count_codes(record)
    within_dof = len(rows) - count_codes(block) - 1
    if min(between_dof, within_dof) < 1:
        return {}
    scores = normal_scores(lengths[rows], sample.ended[rows])
    scores -= _means(scores, record)
    previous = np.append(0.0, scores[:-1] * (record[1:] == record[:-1]))
    correlation = scores @ previous / (scores @ scores + 1e-300)
    fresh = scores - correlation * previous
    fresh -= _means(fresh, record)
    means = _means(fresh, block)
    between, noise = means @ means, np.sum((fresh - means) ** 2) / within_dof + 1e-300
    # Censoring leaves late blocks less variance, which costs degrees of freedom.
    variances = _means((fresh - means) ** 2, block) + 1e-150
    evenness = variances.mean() ** 2 / np.mean(variances**2)
    pvalue = float(fdtrc(between_dof * evenness, within_dof, between / between_dof / noise))
    spread = np.sqrt(max(between - between_dof * noise, 0.0) / len(rows)) / (1 - correlation)
    if pvalue < LEVEL and spread > _LEAST_SPREAD:
        return {"drift": Finding(pvalue, 1, Symptom("drift"), spread / _LEAST_SPREAD)}
    return {"drift": Finding(pvalue, 1)}


def normal_scores(lengths: Array, ended: Array) -> Array:
    """The mean of a standard normal over the ranks that each row may have, by Kaplan-Meier."""
    _, place, counts = np.unique(lengths, return_inverse=True, return_counts=True)
    at_risk = np.cumsum(counts[::-1])[::-1]
    survival = np.append(1.0, np.cumprod(1 - np.bincount(place, ended) / at_risk))
    density = np.exp(-(ndtri(survival) ** 2) / 2) / np.sqrt(2 * np.pi)
    first = place + ~ended  # The ranks lie between `survival[first]` and the next, or zero.
    mass = survival[first] - survival[place + 1] * ended
    return np.asarray((density[first] - density[place + 1] * ended) / mass)


def _means(values: Array, codes: Array) -> Array:
    """By row: the mean of the rows with its code."""
    return np.bincount(codes, values)[codes] / np.bincount(codes)[codes]
