"""The posterior mode of the gap effect and the coefficients, and the choice of hyperparameters."""

from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np
from scipy.special import exprel

from sklearn_window._engine.covariance import Contributions, invert_information
from sklearn_window._engine.hazards.priors import Bins, Evidence, Expansion, GapPrior, tune
from sklearn_window._engine.newton import Evaluation, Maximum, maximize
from sklearn_window._helpers.typing import Array

_MAX_ROUNDS = 60
# A search ends on a step shorter than this, so the sums from before it serve for the covariance.
LAST_STEP = 2e-7


class Evaluated(Protocol):
    @property
    def value(self) -> float: ...

    @property
    def gradient(self) -> Array: ...

    @property
    def hessian(self) -> Array: ...


class GapLikelihood(Protocol):
    """Of log psi by bin, and then of parameters that the prior on psi leaves alone."""

    size: float
    bin_events: Array

    @property
    def lower(self) -> Array: ...

    def at(self, point: Array, tolerance: float = 0.0) -> Evaluated: ...


class Penalized:
    """The log posterior in the coordinates `(z, other parameters)`.

    `ridge` holds the precisions of normal priors on the first of the other parameters.
    """

    def __init__(self, likelihood: GapLikelihood, expansion: Expansion, ridge: Array) -> None:
        self.likelihood, self.expansion, self.skew = likelihood, expansion, expansion.skew
        self.n_bins, self.n_z = expansion.factor.shape
        n_others = len(likelihood.lower) - self.n_bins
        self.origin = np.append(expansion.mean, np.zeros(n_others))
        self.basis = np.eye(len(self.origin), self.n_z + n_others, self.n_z - self.n_bins)
        self.basis[: self.n_bins, : self.n_z] = expansion.factor
        self.ridge = np.zeros(self.n_z + n_others)
        self.ridge[self.n_z : self.n_z + len(ridge)] = ridge
        self.lower = np.append(np.full(self.n_z, -np.inf), likelihood.lower[self.n_bins :])

    def natural(self, point: Array) -> Array:
        return self.origin + self.basis @ point

    def penalty(self, point: Array) -> tuple[float, Array, Array]:
        """Minus the log prior, with its gradient and the diagonal of its Hessian."""
        slope, d2 = self.ridge * point, self.ridge.copy()
        cost = float(slope @ point) / 2
        if self.skew is None:
            return cost, slope, d2
        z = point[: self.n_z]
        x = self.skew * z
        # (exp(x) - 1 - x) / skew**2, which is z**2 / 2 at skew zero.
        small = np.abs(x) < 1e-3
        ratio = np.where(small, 0.5 + x / 6 + x * x / 24, (exprel(x) - 1) / np.where(small, 1, x))
        slope[: self.n_z], d2[: self.n_z] = z * exprel(x), np.exp(x)
        return cost + float(z * z @ ratio), slope, d2

    def __call__(self, point: Array) -> Evaluation:
        state, (cost, slope, d2) = self.likelihood.at(self.natural(point)), self.penalty(point)
        hessian = self.basis.T @ state.hessian @ self.basis - np.diag(d2)
        return state.value - cost, state.gradient @ self.basis - slope, hessian

    def _first_order(self, point: Array) -> tuple[float, Array]:
        state, (cost, slope, _) = self.likelihood.at(self.natural(point)), self.penalty(point)
        return state.value - cost, state.gradient @ self.basis - slope

    def quasi_newton_start(self, correlation: Array) -> Array | None:
        """A point near the mode of a fit with one bin, by BFGS; None if that goes astray.

        Without a frailty a gradient costs a small part of a Hessian, so this leaves Newton's method
        only one of those to compute. The covariates' `correlation` gives the first curvature.
        """
        point, first = np.zeros(len(self.lower)), len(self.lower) - len(correlation)
        (value, gradient), guess = self._first_order(point), np.pad(correlation, (first, 0))
        hessian = -self.likelihood.size * guess - np.diag(self.ridge)
        inverse = invert_information(hessian, np.arange(len(point)) >= first)
        for _ in range(15):
            step = inverse @ gradient
            length = np.abs(step).max(initial=0.0)
            if length < LAST_STEP / 4:
                break
            point, before, slope = point + step, value, gradient
            value, gradient = self._first_order(point)
            if not (value > before - 1e-12 * abs(before) and length < 2):
                return None
            change = slope - gradient
            turn = np.eye(len(point)) - np.outer(step, change) / (step @ change)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        return point

    def maximize(self, start: Array | None = None) -> Maximum:
        size, zero = self.likelihood.size, np.zeros(len(self.lower))
        search = partial(maximize, self, lower=self.lower, size=size, tolerance=LAST_STEP / 2)
        found = search(zero if start is None else start)
        if start is None or found.status == "converged":
            return found
        return search(zero)

    def evidence(self, found: Maximum) -> tuple[Evidence, Array]:
        """What the data say about log psi, and how the other parameters follow it."""
        size, point = self.n_bins, self.natural(found.point)
        state = self.likelihood.at(point, LAST_STEP)
        gradient, hessian = state.gradient, state.hessian
        ridge, events = self.ridge[self.n_z :], self.likelihood.bin_events[:size]
        inverse = invert_information(hessian[size:, size:] - np.diag(ridge), found.free[self.n_z :])
        through = hessian[:size, size:] @ inverse
        evidence = Evidence(
            point[:size],
            gradient[:size] + through @ (gradient[size:] - ridge * point[size:]),
            -hessian[:size, :size] - through @ hessian[size:, :size],
            events,
            np.maximum(events - gradient[:size], 0.0) * np.exp(-point[:size]),
        )
        return evidence, through.T


@dataclass
class Rebased:
    """Contributions in the coordinates of a `Penalized`."""

    terms: Contributions
    basis: Array

    def scores(self) -> Array:
        return self.basis.T @ self.terms.scores()

    def leverages(self, inverse: Array) -> Array:
        return self.terms.leverages(self.basis @ inverse @ self.basis.T)

    def shares(self, inverse: Array) -> Array | None:
        own = getattr(self.terms, "shares", None)
        return own and own(self.basis @ inverse @ self.basis.T)

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        return self.basis.T @ self.terms.curvatures(rows, weight, group, n_groups) @ self.basis


@dataclass
class PosteriorMode:
    prior: GapPrior  # With every hyperparameter filled in.
    objective: Penalized
    found: Maximum
    converged: bool  # Whether the hyperparameters did.

    @property
    def point(self) -> Array:
        return self.objective.natural(self.found.point)


def first_expansion(prior: GapPrior, bins: Bins) -> Expansion:
    """The prior; or one that barely restrains the fit, if there are hyperparameters to choose."""
    if not prior._free(bins):
        return prior._expand(bins)
    size = len(bins.centers)
    return Expansion(np.zeros(size), 2 * np.eye(size), np.zeros(size))


def fit_hyperparameters(
    objective: Penalized, found: Maximum, prior: GapPrior, bins: Bins
) -> PosteriorMode:
    """From a fit under `first_expansion`, alternate between the hyperparameters and the mode."""
    space, size = prior._free(bins), objective.n_bins
    if not space:
        return PosteriorMode(prior, objective, found, True)
    ridge, point = objective.ridge[objective.n_z :], objective.natural(found.point)
    coordinates = None
    for n_round in range(_MAX_ROUNDS):
        evidence, follow = objective.evidence(found)
        tuned = tune(prior, bins, evidence, coordinates)
        # Late rounds are damped, which ends the rare cycle between two rival fits.
        coordinates = (
            tuned
            if coordinates is None
            else coordinates + (tuned - coordinates) / max(1, n_round - 8)
        )
        filled = prior._with(space, coordinates)
        objective = Penalized(objective.likelihood, filled._expand(bins), ridge)
        found = objective.maximize(_guess(objective, evidence, point[size:], follow))
        before, point = point, objective.natural(found.point)
        moved = np.ptp((point - before)[:size])
        if n_round and moved < 1e-3:
            break
    return PosteriorMode(filled, objective, found, bool(moved < 1e-2))


def _guess(objective: Penalized, evidence: Evidence, others: Array, follow: Array) -> Array:
    """The mode if the likelihood were quadratic, which takes no pass over the rows."""
    mean, factor = objective.expansion.mean, objective.expansion.factor
    information = factor.T @ evidence.information @ factor

    def quadratic(z: Array) -> Evaluation:
        shift = mean + factor @ z - evidence.log_psi
        pull = evidence.gradient - evidence.information @ shift
        cost, slope, d2 = objective.penalty(np.append(z, 0 * others))
        value = float((evidence.gradient + pull) @ shift) / 2 - cost
        return value, pull @ factor - slope[: len(z)], -information - np.diag(d2[: len(z)])

    z = maximize(quadratic, np.zeros(objective.n_z), size=objective.likelihood.size).point
    return np.append(z, others + follow @ (mean + factor @ z - evidence.log_psi))
