"""Integrating over a standard normal z, with nodes placed where each subject's posterior lies."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import roots_hermitenorm

from sklearn_window._helpers.typing import Array

# From each subject's z to the log-likelihood of its rows, with two derivatives in z.
Profile = Callable[[Array], Array]

_STRETCH = 5.0


class Rule(NamedTuple):
    """Nodes on the whole line, and the logs of their weights."""

    nodes: Array
    log_weights: Array


def hermite_rule(count: int) -> Rule:
    """For an integrand that is nearly a standard normal density."""
    nodes, weights = roots_hermitenorm(count)
    return Rule(nodes, np.log(weights) + nodes**2 / 2)


def stretched_rule(step: float, half_width: float) -> Rule:
    """Equal steps in u for nodes at sinh(u): fine at the peak, and wide enough for any tail."""
    count = np.ceil(_STRETCH * np.arcsinh(half_width / _STRETCH) / step)
    u = np.arange(-count, count + 1) * step / _STRETCH
    return Rule(_STRETCH * np.sinh(u), np.log(step * np.cosh(u)))


# The first steps of a search need no more than a rule for a normal posterior.
ROUGH_RULE = hermite_rule(3)
# Each is checked against the next.
RULES = [hermite_rule(7), hermite_rule(15), *(stretched_rule(h, 30) for h in (0.6, 0.3, 0.15))]


class Peaks(NamedTuple):
    """By subject: the posterior's mode, and the standard deviation of its Laplace approximation."""

    mode: Array
    width: Array

    def place(self, rule: Rule) -> tuple[Array, Array]:
        """Nodes x subjects: z, and the log of its weight times the prior there."""
        z = self.mode + self.width * rule.nodes[:, None]
        return z, np.log(self.width / np.sqrt(2 * np.pi)) + rule.log_weights[:, None] - z**2 / 2


def find_peaks(profile: Profile, start: Array, longest: float) -> Peaks:
    """Newton's method for all subjects at once, each halving its own step if that overshoots."""

    def posterior(z: Array) -> Array:
        found = profile(z) - np.array([z**2 / 2, z, np.ones_like(z)])
        return np.where(
            np.isfinite(found).all(axis=0), found, [[-np.inf], [np.sign(longest)], [-1]]
        )

    z, here, radius = start, posterior(start), np.full(len(start), longest)
    for _ in range(100):
        width = np.maximum(-here[2], 0.5) ** -0.5
        step = np.clip(here[1] * width**2, -np.abs(radius), np.abs(radius))
        if np.all(np.abs(step) < 0.02 * width):
            break
        trial = posterior(z + step)
        better = trial[0] >= here[0]  # So a subject that is impossible moves on to longer scales.
        z, here = np.where(better, z + step, z), np.where(better, trial, here)
        radius = np.where(better, radius, step / 2)
    return Peaks(z + step, width)
