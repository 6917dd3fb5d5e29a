"""A gamma process around a Weibull cumulative hazard, updated by counts in bins.

A bin's increment has the prior Gamma(precision * increment, rate=precision), and its count is
Poisson with mean `increment * at_risk`. So the posterior is Gamma(precision * increment + count,
rate=precision + at_risk), and the marginal likelihood is negative binomial.
"""

import numpy as np
from scipy.special import betaln, gammaln, xlogy

from sklearn_window._helpers.typing import Array


def weibull_increments(edges: Array, shape: Array | float) -> Array:
    """The increments of `t ** shape` along the last axis, kept above zero."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.clip(np.nan_to_num(np.diff(edges**shape), nan=1e150), 1e-150, 1e150)


def log_marginal(
    precision: Array | float, increments: Array, counts: Array, at_risk: Array
) -> Array:
    """The log marginal likelihood, less terms in the data alone, summed over the last axis."""
    if np.all(np.isinf(precision)):
        return (xlogy(counts, increments) - increments * at_risk).sum(axis=-1)
    shape, some = precision * increments, np.where(counts > 0, counts, 1.0)
    ways = np.where(counts > 0, gammaln(some) - betaln(shape, some), 0.0)
    terms = ways - counts * np.log(precision + at_risk) - shape * np.log1p(at_risk / precision)
    return terms.sum(axis=-1)
