"""Adaptive integrals of positive curves over time, in log space and for many rows at once."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from sklearn_window._helpers.typing import Array

# The log of a curve at times (nodes x panels), given the integral to which each panel belongs.
Integrand = Callable[[Array, Array], Array]

_AGREEMENT = 1e-10
_MAX_DEPTH = 44
_MAX_PANELS = 200  # Per integral. More are asked for only by a curve that is all rounding.
_PIECE = 2_000


def _clenshaw_curtis(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]. The ends are nodes, so no fall of a survival goes unseen."""
    nodes = -np.cos(np.linspace(0, np.pi, count))
    areas = [0.0 if n % 2 else 1 / (1 - n * n) for n in range(count)]
    return (nodes + 1) / 2, np.linalg.solve(chebyshev.chebvander(nodes, count - 1).T, areas)


_NODES, _FINE = _clenshaw_curtis(25)
_COARSE = _clenshaw_curtis(13)[1]


def log_integral(curve: Integrand, low: Array, width: Array) -> Array:
    """Log of the integral of `exp(curve)` from each `low` over each `width`, for flat arrays.

    A `low` may be 0, or else its `width` may be infinite. Panels are halved in log time until
    two nested rules agree.
    """
    found = np.full(len(low), -np.inf)
    for first in range(0, len(low), _PIECE):
        cells = first + np.flatnonzero(width[first : first + _PIECE] > 0)
        if len(cells):
            found[cells] = _refine(curve, cells, low[cells], width[cells])
    return found


def _refine(curve: Integrand, cells: Array, low: Array, width: Array) -> Array:
    owner, left = np.arange(len(cells)), np.zeros(len(cells))
    total = np.full(len(cells), -np.inf)
    for depth in range(_MAX_DEPTH + 1):
        size = 0.5**depth
        t, log_slope = _times(left + size * _NODES[:, None], low[owner], width[owner])
        inside = (t > 0) & (t < np.inf)
        values = curve(np.where(inside, t, 1.0), cells[owner]) + log_slope
        values = np.where(inside, values, -np.inf)
        top = np.nan_to_num(values.max(axis=0), nan=np.nan, neginf=0.0)
        shares = size * np.exp(values - top)
        fine = _FINE @ shares
        area, error = top + np.log(fine), top + np.log(np.abs(fine - _COARSE @ shares[::2]))
        guess = total.copy()
        np.logaddexp.at(guess, owner, area)
        wanted = guess + np.log(_AGREEMENT + 1e-15 * np.abs(guess))
        split = (error > wanted[owner]) & (np.bincount(owner)[owner] < _MAX_PANELS)
        if not split.any():
            break
        np.logaddexp.at(total, owner[~split], area[~split])
        owner, left = np.tile(owner[split], 2), np.append(left[split], left[split] + size / 2)
    return guess


def _times(way: Array, low: Array, width: Array) -> tuple[Array, Array]:
    """The time at a proportion of the way, and the log of its slope in that proportion."""
    span = np.where(width < 1e15 * low, np.log1p(width / low), np.log(width) - np.log(low))
    endless = span == np.inf
    stretch = np.where(endless, 4 * way / (1 - way), span * way)
    t = np.where(low == 0, width * np.exp(-stretch), low * np.exp(stretch))
    return t, np.log(t) + np.where(endless, np.log(4) - 2 * np.log1p(-way), np.log(span))
