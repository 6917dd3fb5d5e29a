"""Adaptive integrals of positive curves over time, in log space and for many rows at once."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import chebyshev
from scipy.interpolate import make_interp_spline

from sklearn_window._helpers.arrays import expand_ranges, heads
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values, log_add, log_sum

# The log of a curve at times (nodes x panels), given the integral to which each panel belongs.
Integrand = Callable[[Array, Array], Array]
# The same as a derivative array. It holds values alone unless the last argument is true.
Differentiable = Callable[[Array, Array, bool], Array]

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
_TAU_STEP = 0.3
_TAU = _TAU_STEP * np.arange(-12, 12)[:, None]


def log_integral(curve: Integrand, low: Array, width: Array) -> Array:
    """Log of the integral of `exp(curve)` from each `low` over each `width`, for flat arrays.

    A `low` may be 0, or else its `width` may be infinite. Panels are halved in log time until
    two nested rules agree.
    """
    found = np.full(len(low), -np.inf)
    for cells in _pieces(width, _PIECE):
        found[cells] = _refine(curve, cells, low[cells], width[cells])[0]
    return found


def integrate(curve: Differentiable, low: Array, width: Array, derive: bool) -> Array:
    """`log_integral` as a derivative array. Values alone choose the panels, which is cheaper."""

    def values(t: Array, cells: Array) -> Array:
        return curve(t, cells, False)[0]

    if not derive:
        return log_integral(values, low, width)[None]
    found = np.zeros((len(curve(np.ones((1, 1)), np.zeros(1, np.intp), True)), len(low)))
    found[0] = -np.inf
    for cells in _pieces(width, 1 + 6 * _PIECE // len(found)):
        found[0, cells], (owner, left, size, area) = _refine(
            values, cells, low[cells], width[cells]
        )
        kept = np.flatnonzero(area > found[0, cells[owner]] - 32)
        if not len(kept):
            continue
        kept = kept[np.argsort(owner[kept], kind="stable")]
        own = cells[owner[kept]]
        t, log_slope = _times(left[kept] + size[kept] * _NODES[::2, None], low[own], width[own])
        stacked = curve(t, own, True)
        stacked[0] = np.where(log_slope > -np.inf, stacked[0] + log_slope, -np.inf)
        panels = log_sum(stacked, _COARSE[:, None])[0]
        panels[0] = area[kept]
        firsts = np.flatnonzero(heads(own))
        found[1:, own[firsts]] = _sum_runs(panels, firsts)[1:]
    return found


def _sum_runs(derivs: Array, firsts: Array) -> Array:
    """`log_sum` over each run of consecutive entries, given where the runs begin."""
    counts = np.diff(firsts, append=derivs.shape[1])
    run, rank = expand_ranges(np.zeros_like(counts), counts)
    stacked = np.zeros((len(derivs), counts.max(), len(firsts)))
    stacked[0] = -np.inf
    stacked[:, rank, run] = derivs
    return log_sum(stacked)[0]


def integrate_beyond(
    curve: Differentiable,
    low: Array,
    center: Values,
    derive: bool,
    guide: Integrand | None,
    has_knots: bool,
) -> Array:
    """The integrals from each `low` to infinity. `center` is a time in the bulk of the curve.

    Without a `guide`, all cells have the same curve, and each integral adds only a short piece to
    the next. Otherwise the guide is a log survival, which the curve falls with. One fixed rule then
    serves most smooth curves. Across knots its error would be enough to stall Newton's method.
    """
    if guide is None:
        return _chained(curve, low, center, derive)
    center = center + np.zeros(len(low))

    def adaptive(cells: Array) -> Array:
        def own(t: Array, some: Array, derive: bool) -> Array:
            return curve(t, cells[some], derive)

        first, middle = low[cells], np.maximum(low, center)[cells]
        far = integrate(own, middle, np.full(len(cells), np.inf), derive)
        return log_add(integrate(own, first, middle - first, derive), far)

    if has_knots:
        return adaptive(np.arange(len(low)))
    parts = [
        _by_one_rule(curve, guide, cells, low[cells], center[cells], derive)
        for cells in _pieces(np.ones(len(low)), _PIECE // 8)
    ]
    found, missed = (np.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
    if missed.any():
        found[:, missed] = adaptive(np.flatnonzero(missed))
    return found


def _chained(curve: Differentiable, low: Array, center: Values, derive: bool) -> Array:
    times, place = np.unique(np.append(low, np.ravel(center)[0]), return_inverse=True)
    widths = np.diff(times, append=np.inf)
    derivs = integrate(lambda t, cells, d: curve(t, 0 * cells, d), times, widths, derive)
    for power in range((len(times) - 1).bit_length()):  # A cumulative sum, by doubling.
        derivs[:, : -(2**power)] = log_add(derivs[:, : -(2**power)], derivs[:, 2**power :])
    return derivs[:, place[:-1]]


def _by_one_rule(
    curve: Differentiable, guide: Integrand, cells: Array, low: Array, center: Array, derive: bool
) -> tuple[Array, Array]:
    """Integrals to infinity by a double-exponential rule, and which of them it fails on.

    The rule is in the further cumulative hazard, taken as a power of the further time.
    """
    level, log_width = guide(low[None], cells)[0], np.log(center)
    for _ in range(3):  # Newton's method for the time over which that hazard reaches 2.
        hazards = np.log(level - guide(low + np.exp([log_width, log_width + 0.5]), cells))
        power = np.clip(2 * (hazards[1] - hazards[0]), 0.1, 50.0)
        log_width = log_width + np.clip((np.log(2) - hazards[0]) / power, -10, 10)
    usable = np.isfinite(log_width + power)
    log_width, power = np.where(usable, log_width, np.log(center)), np.where(usable, power, 1.0)
    inward = np.exp(-_TAU) * np.maximum(1 / power, 1.0) / 2
    log_further = log_width + _TAU / power - inward
    stacked = curve(low + np.exp(log_further), cells, derive)
    stacked[0] += log_further + np.log((1 / power + inward) * _TAU_STEP)
    found = log_sum(stacked)[0]
    terms = np.exp(stacked[0] - found[0])
    agrees = np.abs(2 * terms[::2].sum(axis=0) - 1) < 1e-4  # The error is about its square.
    return found, ~(agrees & (np.maximum(terms[0], terms[-1]) < 1e-7))


def interpolated(function: Callable[[Array], Array], x: Array) -> Array:
    """An expensive smooth function at many `x`, from a table that is refined to about 1e-9."""
    finite = np.isfinite(x)
    low, high = x.min(where=finite, initial=np.inf), x.max(where=finite, initial=-np.inf)
    count = 16 + 2 * int(10 * (high - low)) if high > low else len(x)
    while count < len(x) / 2:
        grid = np.linspace(low, high, count + 1)
        table = function(grid)
        if not np.isfinite(table).all():
            break
        coarse = make_interp_spline(grid[::2], table[0, ::2], k=5)(grid)
        if np.all(np.abs(coarse - table[0]) < 5e-8 * (1 + np.abs(table[0]))):
            found = make_interp_spline(grid, table, k=5, axis=1)(np.where(finite, x, low))
            if not finite.all():
                found[:, ~finite] = function(x[~finite])
            return np.ascontiguousarray(found)
        count *= 2
    return function(x)


def _pieces(width: Array, size: int) -> Iterator[Array]:
    cells = np.flatnonzero(width > 0)
    return (cells[first : first + size] for first in range(0, len(cells), size))


def _refine(curve: Integrand, cells: Array, low: Array, width: Array) -> tuple[Array, list[Array]]:
    """The log integrals, and the final panels: their integrals, left ends, sizes and log areas."""
    owner, left, final = np.arange(len(cells)), np.zeros(len(cells)), []
    total = np.full(len(cells), -np.inf)
    for depth in range(_MAX_DEPTH + 1):
        size = 0.5**depth
        t, log_slope = _times(left + size * _NODES[:, None], low[owner], width[owner])
        values = np.where(log_slope > -np.inf, curve(t, cells[owner]) + log_slope, -np.inf)
        top = values.max(axis=0)
        top[top == -np.inf] = 0.0
        terms = size * np.exp(values - top)
        fine = _FINE @ terms
        area, error = top + np.log(fine), top + np.log(np.abs(fine - _COARSE @ terms[::2]))
        guess = total.copy()
        np.logaddexp.at(guess, owner, area)
        wanted = guess + np.log(_AGREEMENT + 1e-15 * np.abs(guess))
        split = (error > wanted[owner]) & (np.bincount(owner)[owner] < _MAX_PANELS)
        split &= depth < _MAX_DEPTH
        final.append([part[~split] for part in (owner, left, np.full(len(left), size), area)])
        if not split.any():
            break
        np.logaddexp.at(total, owner[~split], area[~split])
        owner, left = np.tile(owner[split], 2), np.append(left[split], left[split] + size / 2)
    return guess, [np.concatenate(part) for part in zip(*final, strict=True)]


def _times(way: Array, low: Array, width: Array) -> tuple[Array, Array]:
    """The time at a fraction of the way, and its log slope, which is -inf at 0 and infinity."""
    span = np.where(width < 1e15 * low, np.log1p(width / low), np.log(width) - np.log(low))
    endless = span == np.inf
    stretch = np.where(endless, 4 * way / (1 - way), span * way)
    t = np.where(low == 0, width * np.exp(-stretch), low * np.exp(stretch))
    log_slope = np.log(t) + np.where(endless, np.log(4) - 2 * np.log1p(-way), np.log(span))
    inside = (t > 0) & (t < np.inf)
    return np.where(inside, t, 1.0), np.where(inside, log_slope, -np.inf)
