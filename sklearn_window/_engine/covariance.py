"""From scores and curvature to standard errors. Every estimator's errors come from here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sklearn_window._engine.newton import Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

# With fewer windows the sandwich is noisy and too small.
ENOUGH_WINDOWS = 30


class Spread(NamedTuple):
    """The variances of some quantities, and a way to their degrees of freedom, which cost more."""

    variance: Array
    freedom: Callable[[], Array | float] = lambda: np.inf


@dataclass(frozen=True, eq=False)
class Errors(Result):
    """The covariance of some parameters."""

    kind: str
    covariance: Array

    def through(self, jacobian: Array) -> Self:
        """The errors of `jacobian @ parameters`."""
        return replace(self, covariance=jacobian @ self.covariance @ jacobian.T)

    def spread(self, gradient: Array) -> Spread:
        """Of the quantities whose gradients run along the last axis."""
        return Spread(((gradient @ self.covariance) * gradient).sum(axis=-1))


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


def observed_errors(found: Maximum) -> Errors:
    return Errors("observed", invert_information(found.hessian, found.free))


def estimate_errors(
    option: str, found: Maximum, sample: Sample, scores: Callable[[Array], Array]
) -> Errors:
    """The errors at a maximum, of the kind that the `covariance` option asks for."""
    observed = observed_errors(found)
    if choose_covariance(option, sample, int(found.free.sum())) == "observed":
        return observed
    meat = score_variance(scores(found.point), sample.weight, sample.window)
    return Errors("sandwich", observed.covariance @ meat @ observed.covariance)
