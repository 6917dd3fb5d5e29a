"""Marginal likelihoods and posterior moments of log psi, for many hyperparameters at once."""

from collections.abc import Callable

import numpy as np

from sklearn_window._engine.hazards.gamma_process import log_marginal
from sklearn_window._engine.hazards.priors import Bins, Evidence, Values
from sklearn_window._helpers.typing import Array

# Beyond this precision a gamma process is its prototype, to all digits that matter.
_MAX_PRECISION = 1e10


def symmetric_root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T


class GaussianMarginal:
    """Laplace's approximation, with the likelihood taken as quadratic around the fit.

    `prior` gives the means and covariances of log psi under some hyperparameters.
    """

    def __init__(self, evidence: Evidence, prior: Callable[[Values], tuple[Array, Array]]) -> None:
        self.evidence, self.prior, self.root = evidence, prior, symmetric_root(evidence.information)

    def _combine(self, values: Values) -> tuple[Array, Array, Array, Array]:
        mean, covariance = self.prior(values)
        shift = mean - self.evidence.log_psi
        pull = self.evidence.gradient - shift @ self.evidence.information
        return shift, pull, covariance, np.eye(len(self.root)) + self.root @ covariance @ self.root

    def log_marginal(self, values: Values) -> Array:
        shift, pull, covariance, joint = self._combine(values)
        spread = (covariance @ pull[..., None])[..., 0]
        seen = spread @ self.root
        held = (seen * np.linalg.solve(joint, seen[..., None])[..., 0]).sum(axis=-1)
        fit = ((self.evidence.gradient + pull) * shift + pull * spread).sum(axis=-1) - held
        return (fit - np.linalg.slogdet(joint)[1]) / 2

    def moments(self, values: Values) -> tuple[Array, Array]:
        shift, pull, covariance, joint = self._combine(values)
        seen = self.root @ covariance
        covariance = covariance - np.swapaxes(seen, 1, 2) @ np.linalg.solve(joint, seen)
        return shift + (covariance @ pull[..., None])[..., 0], covariance


class GammaMarginal:
    """The conjugate posterior given the baseline, whose overall level is maximised.

    `prior` gives the precisions and the prototype's increments under some hyperparameters.
    """

    def __init__(
        self, evidence: Evidence, bins: Bins, prior: Callable[[Values], tuple[Array, Array]]
    ) -> None:
        self.evidence, self.prior, self.widths = evidence, prior, bins.widths
        self.at_risk = evidence.expected / bins.widths

    def _combine(self, values: Values) -> tuple[Array, Array, Array]:
        (precision, increments), events = self.prior(values), self.evidence.events
        precision, increments = np.broadcast_arrays(
            np.minimum(precision, _MAX_PRECISION), increments
        )
        level, shapes = events.sum() / (increments @ self.at_risk), precision * increments + events
        for _ in range(50):  # Newton's method in the log level, in which the criterion is concave.
            exposed = level[:, None] * self.at_risk
            fraction = exposed / (precision + exposed)
            d2 = np.maximum((shapes * fraction * (1 - fraction)).sum(axis=1), 1e-12)
            step = (events.sum() - (shapes * fraction).sum(axis=1)) / d2
            level *= np.exp(np.clip(step, -2, 2))
            if not np.abs(step).max() > 1e-7:
                break
        return precision, increments, level

    def log_marginal(self, values: Values) -> Array:
        (precision, increments, level), events = self._combine(values), self.evidence.events
        found = log_marginal(precision, increments, events, level[:, None] * self.at_risk)
        return found + events.sum() * np.log(level)

    def moments(self, values: Values) -> tuple[Array, Array]:
        precision, increments, level = self._combine(values)
        shapes = precision * increments + self.evidence.events
        mean = shapes / (precision + level[:, None] * self.at_risk)
        d2s = np.maximum(precision * mean, 1e-3)[:, :, None] * np.eye(len(self.widths))
        covariance = np.linalg.inv(self.evidence.information + d2s)
        return np.log(mean / self.widths) - self.evidence.log_psi, covariance
