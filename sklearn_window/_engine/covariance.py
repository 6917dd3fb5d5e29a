"""Observed and sandwich covariances."""

import numpy as np

from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array

# With fewer windows the sandwich is noisy and too small.
ENOUGH_WINDOWS = 30


def choose_covariance(option: str, sample: Sample, n_parameters: int) -> str:
    """Resolve the `covariance` option to "observed" or "sandwich"."""
    check_choice("covariance", option, ("auto", "observed", "sandwich"))
    if option == "observed":
        return option
    n_windows = sample.n_windows
    if option == "auto":
        enough = max(ENOUGH_WINDOWS, 3 * n_parameters) <= n_windows < len(sample)
        return "sandwich" if enough else "observed"
    if n_windows <= max(n_parameters, 1):
        raise ValueError(
            f"covariance='sandwich' needs more windows than parameters, but {n_windows} "
            f"window(s) meet {n_parameters} parameter(s). Use covariance='observed'."
        )
    return option


def invert_information(hessian: Array, free: Array) -> Array:
    """The inverse of `-hessian` among the free parameters, and zero for the others."""
    inverse = np.zeros_like(hessian)
    if free.any():
        block = np.ix_(free, free)
        diagonal = np.abs(hessian.diagonal()[free])
        unit = np.where(diagonal > 1e-200, diagonal, 1.0) ** -0.5
        curvatures, axes = np.linalg.eigh(hessian[block] * -unit * unit[:, None])
        axes *= unit[:, None] / np.sqrt(np.maximum(curvatures, 1e-14))
        inverse[block] = axes @ axes.T
    return inverse


def score_variance(scores: Array, weight: Array, window: Array | None) -> Array:
    """The sum of outer products of the windows' scores, from `scores` (parameters x rows).

    A weight repeats its row: within its window, or as new windows if rows have none.
    """
    if window is None:
        return (scores * weight) @ scores.T
    totals = np.array([np.bincount(window, score * weight) for score in scores])
    return totals @ totals.T


def covariance_of(found: Maximum, meat: Array | None) -> Array:
    """The observed covariance at a maximum, or the sandwich around `meat`."""
    inverse = invert_information(found.hessian, found.free)
    return inverse if meat is None else inverse @ meat @ inverse
