"""The variance of sums and differences of Kaplan-Meier curves, or of the areas under them.

A jump of the cumulative hazard at the time u lowers S(t) by S(t) if u <= t, and the area up to t
by the area between u and t. So each quantity is a weighted sum of a stratum's jumps, whose variance
is Greenwood's or cluster-robust. Strata are correlated through the clusters that they share.
"""

from typing import Any

import numpy as np

from sklearn_window._engine.clusters import Clusters, find_clusters
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.hazards.curve_errors import curve_covariance
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


def fit_clusters(estimator: Any, sample: Sample) -> Clusters:
    """Those that the estimator's covariance uses."""
    return find_clusters(sample).for_option(getattr(estimator, "covariance", "auto"))


def correlation(first: Array, second: Array) -> Array:
    """Of quantities x clusters, from `Clusters.deviations`. NaN if one does not vary."""
    squares = np.sum(first**2, axis=1) * np.sum(second**2, axis=1)
    return np.asarray(np.sum(first * second, axis=1) / np.sqrt(squares))


def product_limit_variance(
    estimator: Any,
    sample: Sample,
    strata: list[Array | None],
    at: Array,
    is_area: bool,
    combinations: Array,
) -> Variance:
    """`strata` has a row of the design matrix for each row of the times `at`.

    `sample` holds the fitted rows, labelled by position. The columns of `combinations` follow
    `at.ravel()`.
    """
    clusters, fit = fit_clusters(estimator, sample.without_places()), estimator._distribution_fit()
    total = Variance(np.zeros(len(combinations)))
    earlier_moves = np.zeros((len(combinations), len(clusters.copies)))
    by_stratum = np.split(combinations, len(strata), axis=1)
    for row, times, weights in zip(strata, at, by_stratum, strict=True):
        own = sample if row is None else sample.take(np.asarray(sample.X)[:, -1] == row[0, -1])
        (curve, used, _), dist = estimator._product_limit(own), fit.distribution(row)
        ends, jumps = times[:, None], curve.times[:, None]
        if is_area:
            whole = dist.mean() if np.isinf(ends).all() else dist.restricted_mean(ends)
            factors = np.fmax(np.reshape(whole, (-1, 1)) - dist.restricted_mean(jumps).T, 0.0)
        else:
            factors = np.nan_to_num(dist.sf(ends)) * (ends * (1 + 1e-12) >= jumps.T)
        factors, within = weights @ factors, fit_clusters(estimator, used)
        sums = [curve_covariance(estimator.covariance, curve, within, each) for each in factors]
        values, dof = np.array([(each.sum_variance, each.sum_dof) for each in sums]).T
        influence = np.array([curve.influence(each) for each in factors])
        moves = clusters.deviations(clusters.take(used.labels).totals(influence))
        is_robust = estimator.covariance != "observed"
        total = total.plus(
            Variance(values, dof.copy), correlation(moves, earlier_moves) * is_robust
        )
        earlier_moves += moves
    return total
