"""Observed less expected endings in each row, weighted by patterns over the range of durations.

The range is cut into bins at quantiles of the endings. A pattern g gives each bin a value, and G is
its integral. A row's residual is g where it ended, less G over its time at risk: the score for a
log hazard ratio of that pattern. A row whose end is vague gets the expectation of that.
"""

import numpy as np
from scipy.special import ndtri

from sklearn_window._engine.checks.hazards import Exposures, Vague
from sklearn_window._helpers.typing import Array

_LEVELS = np.array([0.02, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.98])
# The last bin is closed, so that one very long row cannot swamp the variance.
_LAST_WIDTH = 2.5


def _patterns() -> Array:
    """Orthonormal polynomials of the bins' normal scores: level, slope, bend and wave."""
    edges = np.concatenate([[0.0], _LEVELS, [1.0]])
    root, score = np.sqrt(np.diff(edges))[:, None], ndtri((edges[:-1] + edges[1:]) / 2)
    basis, triangle = np.linalg.qr(root * np.vander(score, 4, increasing=True))
    return np.pad((basis * np.sign(triangle.diagonal()) / root).T, [(0, 0), (0, 1)])


PATTERNS = _patterns()
_WITHOUT_FIRST = PATTERNS * (np.arange(PATTERNS.shape[1]) > 0)
JUMPS = np.array([1.0, 1.5, 2.0, 2.0])  # How far one ending moves each residual.


class HazardBins:
    def __init__(self, seen: Exposures, weight: Array) -> None:
        ends = seen.exit.compress(seen.ended)
        if (weight == weight[0]).all():
            ends.sort()
            places = (_LEVELS * len(ends) - 1e-9).astype(np.intp)
        else:
            order = np.argsort(ends)
            ends, below = ends[order], np.cumsum(weight[seen.ended][order])
            places = np.searchsorted(below, _LEVELS * below[-1] * (1 - 1e-12))
        # An edge lies midway between distinct values, so that rounded durations do no harm.
        inner = ends[places]
        inner = (inner + ends.take(ends.searchsorted(inner * (1 + 1e-9), "right"), mode="clip")) / 2
        self.edges = np.concatenate([[0.0], inner, [inner[-1] + _LAST_WIDTH]])
        # Rounded durations that are read as exact are off by up to half a step. That shows mainly
        # in a tie at the shortest one, so its bin is left out.
        tied = not seen.vague and ends[places[0]] == ends[0]
        tied = tied and weight @ (seen.ended & (seen.exit == ends[0])) > 2.5
        self.patterns = _WITHOUT_FIRST if tied else PATTERNS
        self.widths = self.edges[1:] - self.edges[:-1]

    def _place(self, hazard: Array) -> Array:
        # For so few edges this is several times as fast as a binary search.
        above = (hazard.ravel() > self.edges[1:, None]).view(np.uint8)
        return np.add.reduce(above, dtype=np.uint8).astype(np.intp).reshape(hazard.shape)

    def residuals(self, seen: Exposures, patterns: Array | None = None) -> Array:
        """Patterns x rows."""
        patterns = self.patterns if patterns is None else patterns
        offsets = -patterns * self.edges
        offsets[:, 1:] += (patterns[:, :-1] * self.widths).cumsum(axis=1)

        def integral(hazard: Array, less: Array | float = 0.0) -> Array:
            place = self._place(hazard)
            found = patterns.take(place, axis=1, mode="clip")
            found *= hazard - less
            found += offsets.take(place, axis=1, mode="clip")
            return found

        found = integral(seen.exit, seen.ended)
        for vague in seen.vague:
            factors, usable = _factors(vague)
            found[:, vague.rows[usable]] = (integral(vague.edges) * factors).sum(axis=1)[:, usable]
        if seen.entry is not None:
            found -= integral(seen.entry)
        return np.negative(found, out=found)

    def discrepancy(self, parts: list[tuple[Exposures, Array | float]], weight: Array) -> float:
        """The greatest difference between the fitted and the observed survival, at the edges.

        Each row divides its weight among the `parts`. If few intervals end in view, the result is
        relative to the proportion that could.
        """
        count = len(self.widths)
        surplus, exposure, reach = np.zeros(count), np.zeros(count), 0.0
        for seen, share in parts:
            own = weight * share
            at_risk = self._exposure(seen.exit, own)
            if seen.entry is not None:
                at_risk -= self._exposure(seen.entry, own)
            exposure += at_risk
            if seen.vague:
                surplus += self.residuals(seen, np.eye(count, count + 1)) @ own
            else:
                endings = np.bincount(self._place(seen.exit), own * seen.ended, count + 1)
                surplus += endings[:count] - at_risk
            reach = max(reach, seen.exit.max())
        # A bin that hardly any row reaches says nothing.
        ratio = np.maximum(1 + surplus / np.maximum(exposure, weight.max()), 0.0)
        fitted, observed = np.exp(-self.edges[1:]), np.exp(-np.cumsum(ratio * self.widths))
        return float(np.abs(observed - fitted)[:-1].max() / -np.expm1(-reach))

    def _exposure(self, hazard: Array, weight: Array) -> Array:
        """By bin: the time at risk up to `hazard`."""
        return np.diff(np.minimum(hazard, self.edges[:, None]) @ weight)


def _factors(vague: Vague) -> tuple[Array, Array]:
    """The expected residual is minus the sum of these times G at the cells' edges.

    The mask leaves out rows whose cells are so narrow that they may as well be exact.
    """
    survival = np.exp(vague.edges[0] - vague.edges)
    steps = np.diff(vague.likelihood, axis=0, prepend=0.0, append=0.0) * survival
    mass = steps.sum(axis=0)
    return steps / mass, mass > 1e-7
