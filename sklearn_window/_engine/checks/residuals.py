"""Observed less expected endings in each row, weighted by patterns over the range of durations.

The range is cut into bins at quantiles of the endings. A pattern g gives each bin a value, and G is
its integral. A row's residual is g where it ended, less G over its time at risk: the score for a
log hazard ratio of that pattern. A row whose end is vague gets the expectation of that.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from scipy.special import ndtri

from sklearn_window._engine.checks.hazards import Exposures, Vague
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values

_LEVELS = np.array([0.02, 0.07, 0.16, 0.3, 0.5, 0.7, 0.84, 0.93, 0.98])
# The last bin is closed, so that one very long row cannot swamp the variance.
_LAST_WIDTH = 2.5


def _patterns() -> Array:
    """Orthonormal polynomials of the bins' normal scores: level, slope, bend, wave and humps."""
    edges = np.concatenate([[0.0], _LEVELS, [1.0]])
    root, score = np.sqrt(np.diff(edges))[:, None], ndtri((edges[:-1] + edges[1:]) / 2)
    basis, triangle = np.linalg.qr(root * np.vander(score, 5, increasing=True))
    return np.pad((basis * np.sign(triangle.diagonal()) / root).T, [(0, 0), (0, 1)])


PATTERNS = _patterns()
_WITHOUT_FIRST = PATTERNS * (np.arange(PATTERNS.shape[1]) > 0)
JUMPS = np.array([1.0, 1.5, 2.0, 2.0, 2.0])  # How far one ending moves each residual.


class HazardBins:
    def __init__(self, ends: Array, weight: Array, are_exact: bool) -> None:
        """`ends` and `weight` are those of the rows that ended."""
        order: Array | slice = slice(None)
        if (weight == weight[0]).all():
            ends = np.sort(ends)
            places = (_LEVELS * len(ends) - 1e-9).astype(np.intp)
        else:
            order = np.argsort(ends)
            ends, below = ends[order], np.cumsum(weight[order])
            places = np.searchsorted(below, _LEVELS * below[-1] * (1 - 1e-12))
        # An edge lies midway between distinct values, so that rounded durations do no harm.
        inner = ends[places]
        inner = (inner + ends.take(ends.searchsorted(inner * (1 + 1e-9), "right"), mode="clip")) / 2
        self.edges = np.concatenate([[0.0], inner, [inner[-1] + _LAST_WIDTH]])
        # Rounded durations that are read as exact are off by up to half a step. That shows mainly
        # in a tie at the shortest one, so its bin is left out.
        tied = are_exact and ends[places[0]] <= ends[0] * (1 + 1e-9)
        tied = tied and weight[order] @ (ends <= ends[0] * (1 + 1e-9)) > 2.5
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

    def discrepancy(self, parts: Iterable[tuple[Exposures, Array]]) -> float:
        """The greatest difference between the fitted and the observed survival, at the edges.

        The `parts` are exposures with their weights. If few intervals end in view, the result is
        relative to the proportion that could.
        """
        count = len(self.widths)
        surplus, exposure, reach, heaviest = np.zeros(count), np.zeros(count), 0.0, 0.0
        for seen, own in parts:
            at_risk = self._exposure(seen.exit, own)
            if seen.entry is not None:
                at_risk -= self._exposure(seen.entry, own)
            exposure += at_risk
            if seen.vague:
                surplus += self.residuals(seen, np.eye(count, count + 1)) @ own
            else:
                endings = np.bincount(self._place(seen.exit), own * seen.ended, count + 1)
                surplus += endings[:count] - at_risk
            reach, heaviest = max(reach, seen.exit.max()), max(heaviest, own.max())
        # A bin that hardly any row reaches says nothing.
        ratio = np.maximum(1 + surplus / np.maximum(exposure, heaviest), 0.0)
        fitted, observed = np.exp(-self.edges[1:]), np.exp(-np.cumsum(ratio * self.widths))
        return float(np.abs(observed - fitted)[:-1].max() / -np.expm1(-reach))

    def _exposure(self, hazard: Array, weight: Array) -> Array:
        """By bin: the time at risk up to `hazard`."""
        return np.diff(np.minimum(hazard, self.edges[:, None]) @ weight)


class Residuals:
    """The residuals of a table's rows as patterns x rows, from exposures that come in chunks.

    `exposures` gives those of some rows: one for each node of a random effect, with its posterior
    probabilities, or else only one.
    """

    def __init__(
        self, exposures: Callable[[slice], Sequence[tuple[Exposures, Values]]], weight: Array
    ) -> None:
        self.weight, self._exposures = weight, exposures
        self.typical: list[Exposures] = []  # By chunk, at the middle node.
        for rows in chunks(len(weight), 4):
            nodes = exposures(rows)
            self.typical.append(nodes[len(nodes) // 2][0])
        self._has_nodes = len(nodes) > 1
        middle = list(zip(chunks(len(weight), 4), self.typical, strict=True))
        self.bins = HazardBins(
            np.concatenate([seen.exit[seen.ended] for _, seen in middle]),
            np.concatenate([weight[rows][seen.ended] for rows, seen in middle]),
            are_exact=not any(len(vague.rows) for _, seen in middle for vague in seen.vague),
        )
        self.values = np.zeros((len(PATTERNS), len(weight)))
        for rows, nodes in self._parts():
            for seen, probability in nodes:
                self.values[:, rows] += self.bins.residuals(seen) * probability

    def _parts(self) -> Iterator[tuple[slice, Sequence[tuple[Exposures, Values]]]]:
        """Several nodes are worked out again, since keeping them would double a fit's memory."""
        for rows, seen in zip(chunks(len(self.weight), 4), self.typical, strict=True):
            yield rows, self._exposures(rows) if self._has_nodes else [(seen, 1.0)]

    def discrepancy(self, chosen: Array) -> float:
        """The greatest error in the survival of the rows that a mask marks."""
        weight = self.weight * chosen
        return self.bins.discrepancy(
            (seen, weight[rows] * probability)
            for rows, nodes in self._parts()
            for seen, probability in nodes
        )


def _factors(vague: Vague) -> tuple[Array, Array]:
    """The expected residual is minus the sum of these times G at the cells' edges.

    The mask leaves out rows whose cells are so narrow that they may as well be exact.
    """
    survival = np.exp(vague.edges[0] - vague.edges)
    steps = np.diff(vague.likelihood, axis=0, prepend=0.0, append=0.0) * survival
    mass = steps.sum(axis=0)
    return steps / mass, mass > 1e-7
