"""Curves of time as piecewise polynomials, and the two integrals that a hazard needs.

Between the first and the last edge, a panel is a stretch of log time. Before the first edge lies
one panel that is linear in time and starts at zero. After the last edge lies another, in which
every curve is a straight line in time and so extends to infinity. Values at the nodes are arrays
of panels x nodes x curves.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csr_array

from sklearn_window._helpers.arrays import expand_ranges
from sklearn_window._helpers.typing import Array

# Radau's nodes on [0, 1), which keep `area_left` stable however high the hazard is, and then 1.
_NODES = np.concatenate([[0.0], (legendre.legroots([0, 0, 0, 0, 0, 1, 1])[1:] + 1) / 2, [1.0]])
ORDER = len(_NODES)
_POWERS = np.arange(ORDER)
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** _POWERS)
_TO_POWERS[0] = _POWERS == 0
_INTEGRAL = (_NODES[:, None] ** (_POWERS + 1) / (_POWERS + 1)) @ _TO_POWERS
_SLOPE = (_POWERS * _NODES[:-1, None] ** np.maximum(_POWERS - 1, 0)) @ _TO_POWERS
_MAX_SPLITS = 40


def probe_times(knots: Array) -> Array:
    """Stretches x log times, at which `count_splits` looks at a hazard."""
    return knots[:-1, None] + np.diff(knots)[:, None] * np.linspace(0, 1, 7)


def count_splits(probes: Array, log_hazard: Array, rise: float, depth: float = 700.0) -> Array:
    """Into how many panels to divide each stretch, for no log integrand to change by over `rise`.

    Where the log of time x hazard is more than `depth` from zero, it needs no precision.
    """
    rate, step = np.clip(log_hazard + probes, -depth, depth), np.diff(probes)
    added = np.exp((rate[:, 1:] + rate[:, :-1]) / 2) * step
    before = np.cumsum(added).reshape(added.shape) - added
    falling = np.minimum(added, 5.0) * (before < 25) / 2  # The survival, until it is negligible.
    steepest = np.max([np.abs(np.diff(rate)), falling, 0.75 * step], axis=(0, 2)) * step.shape[1]
    return np.clip(np.ceil(np.nan_to_num(steepest / rise) - 1e-6), 1, _MAX_SPLITS).astype(np.intp)


class Panels:
    """The stretches between `knots`, in log time, each divided into `splits` equal panels."""

    def __init__(self, knots: Array, splits: Array) -> None:
        stretch, rank = expand_ranges(np.zeros_like(splits), splits)
        self.widths = (np.diff(knots) / splits)[stretch]
        self.edges = np.append(knots[stretch] + rank * self.widths, knots[-1])
        inner = self.edges[:-1, None] + self.widths[:, None] * _NODES
        first, last = np.full((2, ORDER), [knots[:1], knots[-1:]])
        self.log_t = np.vstack([first, inner, last])  # Held at the edge in the two outer panels.
        self.pace = np.exp(self.log_t) * np.concatenate([[1.0], self.widths, [1.0]])[:, None]

    def integral(self, values: Array) -> Array:
        """Over time, from zero to each node."""
        found = _INTEGRAL @ (values * self.pace[..., None])
        found[1:] += np.cumsum(found[:-1, -1:], axis=0)
        return found

    def powers(self, values: Array) -> Array:
        """The coefficients of the polynomials through values at the nodes."""
        found = _TO_POWERS @ (values - values[:, :1])
        found[:, 0] = values[:, 0]
        found[-1, 1], found[-1, 2:] = values[-1, -1] - values[-1, 0], 0.0
        return found

    def slopes(self, powers: Array) -> Array:
        """The coefficients of the derivatives in log time."""
        found, raised = np.zeros_like(powers), powers * _POWERS[:, None]
        found[1:-1, :-1] = raised[1:-1, 1:] / self.widths[:, None, None]
        found[0], found[-1, :2] = raised[0], powers[-1, 1]
        return found

    def locate(self, log_t: Array) -> tuple[Array, Array]:
        """Times x `ORDER`: the places of each time's coefficients, and their factors there."""
        edges = self.edges
        panel = np.searchsorted(edges, log_t)
        inner = np.minimum(np.maximum(panel - 1, 0), len(edges) - 2)
        way = (log_t - edges[inner]) / self.widths[inner]
        before, after = (panel == 0).nonzero()[0], (panel == len(edges)).nonzero()[0]
        way[before], way[after] = np.exp(log_t[before] - edges[0]), 0.0
        powers = np.empty((ORDER, len(way)))
        powers[0], powers[1] = 1.0, way
        for j in range(2, ORDER):
            np.multiply(powers[j - 1], way, out=powers[j])
        # The bound keeps a time that is as good as infinite from overflowing.
        powers[1, after] = np.expm1(np.minimum(log_t[after] - edges[-1], 600.0))
        places = np.arange(self.log_t.size, dtype=np.int32).reshape(-1, ORDER)
        return places.take(panel, axis=0), powers.T

    def gather(self, log_t: Array, weight: Array) -> tuple[Array, Array]:
        """Fewer log times, with weights under which every curve has the same weighted sum.

        No time may lie beyond the last edge. Some of the weights are negative.
        """
        moments = (lookup(*self.locate(log_t), self.log_t.size).T @ weight).reshape(-1, ORDER)[:-1]
        with np.errstate(divide="ignore"):
            nodes = np.vstack([self.edges[0] + np.log(_NODES), self.log_t[1:-1]])
        used = moments[:, 0] != 0
        return nodes[used].ravel(), (moments[used] @ _TO_POWERS).ravel()


def lookup(places: Array, factors: Array, n_places: int) -> csr_array:
    """The matrix from coefficients, with their first two axes joined, to values at times."""
    starts = np.arange(0, factors.size + 1, factors.shape[1], dtype=places.dtype)
    return csr_array((factors.ravel(), places.ravel(), starts), (len(factors), n_places))


class AreaLeft:
    """Solves `dy/dt = hazard * y - source` from infinity back to zero, by collocation.

    For a source of 1, y is the mean residual life. Its derivatives in any parameters solve the same
    equation with other sources. Both the hazard and the source are constant in the last panel.
    """

    def __init__(self, panels: Panels, hazard: Array) -> None:
        self.pace, count = panels.pace[:, :-1, None], len(hazard)
        system = hazard[:, :-1, None] * self.pace * np.eye(ORDER - 1)
        system[:-1] -= _SLOPE[:, :-1]
        self.inverse = np.full_like(system, np.nan)
        if np.isfinite(system).all() and hazard[-1, 0] * self.pace[-1, 0, 0] > 0:
            self.inverse = np.linalg.inv(system)
        self.carry = self.inverse @ _SLOPE[:, -1:]
        self.carry[-1] = 0.0
        # How much of the value at the start of each later panel reaches the start of this one.
        later = np.arange(count) > np.arange(count)[:, None]
        self.reach = np.triu(np.where(later, np.roll(self.carry[:, 0, 0], 1), 1.0).cumprod(axis=1))

    def __call__(self, source: Array) -> Array:
        found = np.empty_like(source)
        found[:, :-1] = self.inverse @ (source[:, :-1] * self.pace)
        starts = self.reach @ found[:, 0]
        found[:-1, -1], found[-1, -1] = starts[1:], starts[-1]
        found[:, :-1] += self.carry * found[:, -1:]
        return found
