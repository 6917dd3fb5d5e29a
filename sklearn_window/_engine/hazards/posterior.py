"""The posterior mode of log psi and the slopes, with hyperparameters chosen along the way."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag
from scipy.special import exprel

from sklearn_window._engine.covariance import invert_information
from sklearn_window._engine.hazards.priors import (
    Bins,
    Evidence,
    Expansion,
    GapPrior,
    mean_directions,
    tune,
)
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood
from sklearn_window._engine.newton import Evaluation, Maximum, maximize
from sklearn_window._helpers.typing import Array

_MAX_ROUNDS = 60


class Penalized:
    """The log posterior in the coordinates `(z, slopes)`."""

    def __init__(self, likelihood: PartialLikelihood, expansion: Expansion) -> None:
        n_slopes = likelihood.Z.shape[1]
        self.likelihood, self.skew = likelihood, expansion.skew
        self.origin = np.append(expansion.mean, np.zeros(n_slopes))
        self.basis = block_diag(expansion.factor, np.eye(n_slopes))
        self.n_z = expansion.factor.shape[1]

    def natural(self, point: Array) -> Array:
        return self.origin + self.basis @ point

    def penalty(self, point: Array) -> tuple[float, Array, Array]:
        """Minus the log prior, with its gradient and the diagonal of its Hessian."""
        slope, bend = np.zeros((2, len(point)))
        if self.skew is None:
            return 0.0, slope, bend
        z = point[: self.n_z]
        x = self.skew * z
        # (exp(x) - 1 - x) / skew**2, which is z**2 / 2 at skew zero.
        small = np.abs(x) < 1e-3
        ratio = np.where(small, 0.5 + x / 6 + x * x / 24, (exprel(x) - 1) / np.where(small, 1, x))
        slope[: self.n_z], bend[: self.n_z] = z * exprel(x), np.exp(x)
        return float(z * z @ ratio), slope, bend

    def __call__(self, point: Array) -> Evaluation:
        value, gradient, hessian = self.likelihood(self.natural(point))
        cost, slope, bend = self.penalty(point)
        hessian = self.basis.T @ hessian @ self.basis - np.diag(bend)
        return value - cost, gradient @ self.basis - slope, hessian

    def maximize(self, start: Array | None = None) -> Maximum:
        size, zero = self.likelihood.size, np.zeros(self.basis.shape[1])
        found = maximize(self, zero if start is None else start, size=size)
        return (
            found
            if start is None or found.status == "converged"
            else maximize(self, zero, size=size)
        )


@dataclass
class Posterior:
    prior: GapPrior  # With every hyperparameter filled in.
    objective: Penalized
    found: Maximum
    directions: Array
    settled: bool

    @property
    def point(self) -> Array:
        return self.objective.natural(self.found.point)

    def covariance(self, meat: Array | None) -> Array:
        """Of `(log psi, slopes)`. It allows for the hyperparameters of the prior's mean."""
        objective, count = self.objective, self.directions.shape[1]
        extra = np.pad(self.directions, ((0, len(objective.origin) - len(self.directions)), (0, 0)))
        basis = np.hstack([objective.basis, extra])
        prior = np.diag(np.append(objective.penalty(self.found.point)[2], np.ones(count)))
        hessian = self.found.hessian
        if count:
            hessian = basis.T @ objective.likelihood(self.point)[2] @ basis - prior
        inverse = invert_information(hessian, np.ones(len(hessian), bool))
        if meat is not None:
            inverse = inverse @ (basis.T @ meat @ basis + prior) @ inverse
        return basis @ inverse @ basis.T


def gather_evidence(likelihood: PartialLikelihood, point: Array) -> Evidence:
    size = likelihood.n_bins
    _, gradient, hessian = likelihood(point)
    through = hessian[:size, size:] @ invert_information(
        hessian[size:, size:], np.ones(len(point) - size, bool)
    )
    return Evidence(
        point[:size],
        gradient[:size] + through @ gradient[size:],
        -hessian[:size, :size] - through @ hessian[size:, :size],
        likelihood.bin_events,
        np.maximum(likelihood.bin_events - gradient[:size], 0.0) * np.exp(-point[:size]),
    )


def fit_posterior(likelihood: PartialLikelihood, prior: GapPrior, bins: Bins) -> Posterior:
    """Alternate between the mode and the hyperparameters until log psi stops moving."""
    space, size = prior._open(bins), likelihood.n_bins
    if not space:
        objective = Penalized(likelihood, prior._expand(bins))
        return Posterior(prior, objective, objective.maximize(), np.empty((size, 0)), True)
    # The first evidence comes from a fit that is barely restrained.
    objective = Penalized(likelihood, Expansion(np.zeros(size), 2 * np.eye(size), np.zeros(size)))
    point = objective.natural(objective.maximize().point)
    coordinates = start = None
    for n_round in range(_MAX_ROUNDS):
        tuned = tune(prior, bins, gather_evidence(likelihood, point), coordinates)
        # Late rounds are damped, which ends the rare cycle between two rival fits.
        coordinates = (
            tuned
            if coordinates is None
            else coordinates + (tuned - coordinates) / max(1, n_round - 8)
        )
        filled = prior._with(space, coordinates)
        objective = Penalized(likelihood, filled._expand(bins))
        found = objective.maximize(start)
        start, before, point = found.point, point, objective.natural(found.point)
        moved = np.ptp((point - before)[:size])
        if n_round and moved < 1e-3:
            break
    assert coordinates is not None
    return Posterior(
        filled, objective, found, mean_directions(prior, bins, coordinates), bool(moved < 1e-2)
    )
