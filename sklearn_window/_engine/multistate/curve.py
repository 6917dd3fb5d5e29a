"""Where a visit leads: the probability p_j(t) of each next state j, given the visit's length t.

It is a multinomial logit in the features x of a visit with the standardised covariates z:

    u   = log(t) - log time ratio(z)
    v   = tanh((u - center) / spread)
    x   = (1, P_1(v), ..., P_4(v), z),   with Legendre's polynomials P
    p_j = exp(c_j @ x) / sum(exp(c_k @ x))

Since v is bounded, p levels off at lengths that no window showed. Arrays are destinations or
features x nodes x rows, with the nodes of `lengths`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.multistate.lengths import (
    Lengths,
    exact_lengths,
    lengths_between,
    range_of_length,
    rows_of,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array

N_OWN = 5  # The features that describe the length, with the constant.
HELD = -1  # The place of a coefficient that is held at zero.
# With so many nodes, a row's probability is right to 0.001 if its logit changes by 4 between the
# deciles of the length. A whole distribution gets more, since its result is reported.
ROW_NODES, REPORTED_NODES = 6, 32
# In units of the spread. Rounding to it moves such a row's probability by under 0.001, either way.
_GRID = 0.003
_POLYNOMIALS = np.array(
    [np.pad(legendre.leg2poly(row), (0, N_OWN - 1 - j)) for j, row in enumerate(np.eye(N_OWN))]
)
_SLOPES = np.pad(_POLYNOMIALS[:, 1:] * np.arange(1, N_OWN), [(0, 0), (0, 1)])


class Visits(NamedTuple):
    """Some rows, at the nodes of their lengths."""

    features: Array
    slopes: Array  # Those of the first `N_OWN` features in u.
    weights: Array  # By node.
    gradient: Array  # Of u in the durations' parameters, as nodes x rows x parameters.


def mean_over_nodes(values: Array, weights: Array) -> Array:
    return np.asarray(weights @ values)


@dataclass(frozen=True, eq=False)
class MoveCurve(Result):
    """The form of p for one state in one stratum. Its coefficients stand in the state's point."""

    destinations: Array  # The states that were seen to follow. All others have the probability 0.
    places: Array  # Of the coefficients, as destinations x features.
    center: float
    spread: float
    rescales: bool  # Whether the durations' slopes are log time ratios.
    n_moves: float  # How many were seen, as a number of equally weighted rows.

    def visits(self, durations: FamilyFit, X: Array | None, lengths: Lengths) -> Visits:
        log_t, weights, gradient = lengths
        Z = durations.standardized(X) + np.zeros((log_t.shape[1], 1))
        if self.rescales and Z.shape[1]:
            log_t = log_t - Z @ durations.point[durations.slopes]
            if gradient.shape[-1]:
                gradient = gradient.copy()
                gradient[..., durations.slopes] -= Z
        v, powers = np.tanh((log_t - self.center) / self.spread), np.ones((N_OWN, *log_t.shape))
        for degree in range(1, N_OWN):
            powers[degree] = powers[degree - 1] * v
        covariates = np.broadcast_to(Z.T[:, None], (Z.shape[1], *v.shape))
        features = np.concatenate([np.tensordot(_POLYNOMIALS, powers, 1), covariates])
        slopes = np.tensordot(_SLOPES, powers, 1) * ((1 - v * v) / self.spread)
        return Visits(features, slopes, weights, gradient)

    def ranges(self, sample: Sample, period: float | None, epoch: float | None) -> Array:
        """`range_of_length`, with the open ranges on a grid, so that rows can share their nodes."""
        low, high = range_of_length(sample, period, bool(epoch))
        if not period:
            step = _GRID * self.spread
            rounded = np.exp(self.center + step * np.rint((np.log(low) - self.center) / step))
            low = np.where(high == np.inf, rounded, low)
        return np.array([low, high])

    def in_blocks(
        self, durations: FamilyFit, X: Array | None, low: Array, high: Array, derive: bool
    ) -> Iterator[tuple[Array, Visits]]:
        """Rows with the ranges of their lengths, a few thousand of one kind at a time."""
        for is_exact in True, False:
            alike = np.flatnonzero((low == high) == is_exact)
            for chunk in chunks(len(alike), self.places.size):
                rows, own = alike[chunk], rows_of(X, alike[chunk])
                if is_exact:
                    lengths = exact_lengths(durations, low[rows], derive)
                else:
                    ranges = low[rows], high[rows]
                    lengths = lengths_between(durations, own, *ranges, ROW_NODES, derive)
                yield rows, self.visits(durations, own, lengths)

    def coefficients(self, point: Array) -> Array:
        return np.append(point, 0.0)[self.places]

    def probabilities(self, point: Array, visits: Visits) -> Array:
        logits = np.tensordot(self.coefficients(point), visits.features, 1)
        odds = np.exp(logits - logits.max(axis=0))
        return np.asarray(odds / odds.sum(axis=0))

    def log_slopes(self, point: Array, visits: Visits, probabilities: Array) -> Array:
        """Those of log p in u."""
        slopes = np.tensordot(self.coefficients(point)[:, :N_OWN], visits.slopes, 1)
        return np.asarray(slopes - (probabilities * slopes).sum(axis=0))

    def in_point(self, by_coefficient: Array, size: int) -> Array:
        """From destinations x features along the first two axes to a point's parameters."""
        placed = np.zeros((size + 1, *by_coefficient.shape[2:]))
        placed[self.places] = by_coefficient
        return placed[:-1]


def center_and_spread(durations: FamilyFit, period: float | None) -> tuple[float, float]:
    """They put v at -0.6 and 0.6 on the outer deciles, as far as frames can tell those apart."""
    typical = durations.center[None] if len(durations.center) else None
    whole = lengths_between(durations, typical, np.zeros(1), np.full(1, np.inf), 3, False)
    # Gauss's three points are the quantiles 0.11, 0.5 and 0.89.
    early, _, late = whole.log_t[:, 0]
    if period:
        early, late = max(early, np.log(period / 2)), max(late, np.log(2 * period))
    return float(early + late) / 2, max(float(late - early), 1e-6) / 2 / np.arctanh(0.6)
