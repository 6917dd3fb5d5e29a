"""Choosing the smoothness of a spline hazard by its marginal likelihood.

The penalty is a normal prior on the curvature, whose standard deviation s is the size of the
changes in the log hazard's slope. The marginal likelihood alone often peaks at s = 0, and the fit
then has a Weibull's narrow confidence intervals although the data allow much else. So s is the
posterior mode of its logarithm under a prior that vanishes at zero.
"""

import numpy as np
from scipy.optimize import brentq

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.design import weighted_squares
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._spline_model import CURVATURE, SplineModel

# The density of log s is proportional to s ** _RISE / (1 + s / _TYPICAL) ** (_RISE + 1).
_RISE, _TYPICAL = 1.5, 3.0
FIRST_SMOOTHING = _TYPICAL**-2


def next_smoothing(model: SplineModel, core: Array, covariance: Array, reach: float) -> float:
    """The best smoothing within a factor `reach` of the model's, if the likelihood is quadratic.

    `core` is the penalised maximum in the model's `(eta, *free shapes)`, and `covariance` is that
    block of the inverse of the penalised information.
    """
    if not len(model.roughness):
        return model.smoothing
    root, now, effect = np.sqrt(model.roughness), model.smoothing, model.design_effect
    variances, axes = np.linalg.eigh(covariance[CURVATURE, CURVATURE] * root * root[:, None])
    precision = 1 / np.maximum(variances, 1e-14 * variances[-1])
    information = np.maximum(precision - now, 0.0)
    squares = ((information + now) * (root * core[CURVATURE] @ axes)) ** 2 / effect

    def slope(log_smoothing: float) -> float:
        smoothing = np.exp(log_smoothing)
        total, relative = information + smoothing, np.sqrt(effect / smoothing) / _TYPICAL
        prior = _RISE - (_RISE + 1) * relative / (1 + relative)
        return float(np.sum(information / total - smoothing * squares / total**2) - prior)

    here = np.log(now)
    there = here + np.copysign(np.log(reach), slope(here))
    return float(np.exp(brentq(slope, here, there) if slope(here) * slope(there) < 0 else there))


def design_effect(
    model: SplineModel, scores: Array, covariance: Array, clusters: Clusters
) -> float:
    """How many times clusters and survey weights inflate the noise in the estimated roughness.

    `scores` are parameters x rows. `covariance` has a row for each of the model's
    `(eta, *free shapes)`, and a column for every parameter.
    """
    moves = np.sqrt(model.roughness)[:, None] * covariance[CURVATURE]
    weight, totals = clusters.weight * clusters.copies[clusters.codes], clusters.totals(scores)
    together, apart = (
        np.sum(moves @ weighted_squares(parts.T, copies) * moves)
        for parts, copies in [(totals, clusters.copies), (scores, weight)]
    )
    return float(together / apart) if apart > 0 else 1.0
