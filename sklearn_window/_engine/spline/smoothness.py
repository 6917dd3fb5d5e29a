"""Choosing the smoothness of a spline hazard by its marginal likelihood.

The penalty is a normal prior on the curvature, whose standard deviation s is the size of the
changes in the log hazard's slope. The marginal likelihood alone often peaks at s = 0, and the fit
then has a Weibull's narrow confidence intervals although the data allow much else. So s is the
posterior mode of its logarithm under a prior that vanishes at zero.
"""

import numpy as np
from scipy.optimize import brentq

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.families.objective import Objective
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._spline_family import CURVATURE, SplineFamily

# The density of log s is proportional to s ** _POWER / (1 + s / _TYPICAL) ** (_POWER + 1).
_POWER, _TYPICAL = 1.5, 3.0
FIRST_SMOOTHING = _TYPICAL**-2


def next_smoothing(family: SplineFamily, core: Array, covariance: Array, reach: float) -> float:
    """The best smoothing within a factor `reach` of the family's, if the likelihood is quadratic.

    `core` is the penalised maximum in the family's `(eta, *free shapes)`, and `covariance` is that
    block of the inverse of the penalised information.
    """
    if not len(family.roughness):
        return family.smoothing
    root, now, effect = np.sqrt(family.roughness), family.smoothing, family.design_effect
    variances, axes = np.linalg.eigh(covariance[CURVATURE, CURVATURE] * root * root[:, None])
    precision = 1 / np.maximum(variances, 1e-14 * variances[-1])
    information = np.maximum(precision - now, 0.0)
    squares = ((information + now) * (root * core[CURVATURE] @ axes)) ** 2 / effect

    def slope(log_smoothing: float) -> float:
        smoothing = np.exp(log_smoothing)
        total, relative = information + smoothing, np.sqrt(effect / smoothing) / _TYPICAL
        prior = _POWER - (_POWER + 1) * relative / (1 + relative)
        return float(np.sum(information / total - smoothing * squares / total**2) - prior)

    here = np.log(now)
    there = here + np.copysign(np.log(reach), slope(here))
    return float(np.exp(brentq(slope, here, there) if slope(here) * slope(there) < 0 else there))


def design_effect(objective: Objective, point: Array, inverse: Array, clusters: Clusters) -> float:
    """How many times clusters and survey weights inflate the noise in the estimated roughness.

    `inverse` is that of the penalised information.
    """
    family, n_values = objective.family, objective.layout.n_values
    assert isinstance(family, SplineFamily)
    moves = (
        np.sqrt(family.roughness)[:, None] * inverse[: 1 + family.n_shapes][CURVATURE, :n_values]
    )
    together = apart = 0.0
    for _, rows, own in clusters.chunks():
        by_row = moves @ objective.row_scores(point, rows).first
        together += np.sum(own.totals(by_row) ** 2 @ own.copies)
        apart += np.sum(by_row**2 @ (own.weight * own.copies[own.codes]))
    return float(together / apart) if apart > 0 else 1.0
