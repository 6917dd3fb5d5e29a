"""Integrals of positive curves over time, in log space and for many rows at once.

One adaptive rule serves them all: panels are halved in log time until two nested rules agree. The
values alone choose the panels. The integral is then a `log_sum` over their nodes, and so a term
like any other, with derivatives.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sklearn_window._helpers.arrays import chunks, expand_ranges, heads
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._terms import Term, log_sum, log_sum_runs

# The log of a curve at times (nodes x panels), given the integral to which each panel belongs.
LogCurve = Callable[[Array, Array], Array]
# The same for flat times, as a term. It holds values alone unless the last argument is true.
Integrand = Callable[[Array, Array, bool], Term]


class Rule(NamedTuple):
    """Nodes on [0, 1]. The ends are nodes, so no fall of a survival goes unseen."""

    nodes: Array
    fine: Array  # The weights of all nodes.
    coarse: Array  # Those of every other node.
    agreement: float  # Between the two, relative to the whole integral.
    derives_on_coarse: bool  # Whether the coarse rule is exact enough for the derivatives.


def _nested_rule(nodes: Array, agreement: float, derives_on_coarse: bool) -> Rule:
    """For nodes on [-1, 1], with the weights that integrate as many polynomials exactly."""

    def weights(own: Array) -> Array:
        areas = [0.0 if n % 2 else 1 / (1 - n * n) for n in range(len(own))]
        return np.linalg.solve(chebyshev.chebvander(own, len(own) - 1).T, areas)

    return Rule((nodes + 1) / 2, weights(nodes), weights(nodes[::2]), agreement, derives_on_coarse)


# Clenshaw and Curtis's nodes give a smooth curve to twelve digits.
FOR_SMOOTH = _nested_rule(-np.cos(np.linspace(0, np.pi, 25)), 1e-10, True)
# Across a spline's knots a high order gains nothing. Four Lobatto nodes with their Kronrod
# extension give the seven digits that a spline's own tables have.
_KRONROD = np.sqrt([1.0, 2 / 3, 1 / 5])
FOR_KNOTS = _nested_rule(np.concatenate([-_KRONROD, [0.0], _KRONROD[::-1]]), 1e-6, False)

_MAX_DEPTH = 44  # A narrower panel would have lost the digits of its width.
_MAX_PANELS = 200  # Per integral. More are asked for only by a curve that is all rounding.
_NEGLIGIBLE = 32.0  # A panel with exp(-32) of the integral changes no digit of a derivative.
_RADIX = 16  # Cumulative sums add up so many pieces at a time: 256 pieces take two steps.


class _Panels(NamedTuple):
    """Stretches of the way through the integrals, which runs from 0 to 1."""

    owner: Array
    left: Array
    size: Array
    log_area: Array


def log_integral(curve: LogCurve, low: Array, width: Array, rule: Rule = FOR_SMOOTH) -> Array:
    """Log of the integral of `exp(curve)` from each `low` over each `width`, for flat arrays.

    A `low` may be 0, or else its `width` may be infinite.
    """
    return _refine(curve, low, width, rule)[0]


def integrate(integrand: Integrand, low: Array, width: Array, rule: Rule, derive: bool) -> Term:
    """`log_integral` as a term."""

    def values(t: Array, cells: Array) -> Array:
        return integrand(t.ravel(), np.tile(cells, len(t)), False).value.reshape(t.shape)

    totals, panels = _refine(values, low, width, rule)
    kept = np.flatnonzero(panels.log_area > totals[panels.owner] - _NEGLIGIBLE)
    if not derive or not len(kept):
        return Term(totals)
    kept = kept[np.argsort(panels.owner[kept], kind="stable")]
    owner, left, size = (part[kept, None] for part in panels[:3])
    nodes, weights = (rule.nodes[::2], rule.coarse) if rule.derives_on_coarse else rule[:2]
    t, log_slope = _times(left + size * nodes, low[owner], width[owner])
    used = log_slope > -np.inf
    cells = np.broadcast_to(owner, t.shape)[used]
    term = integrand(t[used], cells, True) + (log_slope + np.log(size * weights))[used]
    summed = log_sum_runs(term, np.arange(len(cells)), np.bincount(cells, minlength=len(low)))
    return summed.with_value(totals)


def integrate_beyond(
    integrand: Integrand, low: Array, curve_of: Array, center: Array, rule: Rule, derive: bool
) -> Term:
    """The integrals from each `low` to infinity. `center` is a time in the bulk of each curve.

    Cells with the same number in `curve_of` have the same curve. Their times are sorted, so that
    each integral adds only a short piece to the next.
    """
    first = np.unique(curve_of, return_index=True)[1]
    # With its centre among the times, no piece of a curve is endless both ways.
    cells, times = np.append(np.arange(len(low)), first), np.append(low, center[first])
    order = np.lexsort((times, curve_of[cells]))
    cells, times = cells[order], times[order]
    begins = heads(curve_of[cells])
    widths = np.where(np.roll(begins, -1), np.inf, np.roll(times, -1) - times)
    widths[begins & (order >= len(low))] = 0.0  # Nothing was asked of so early a time.
    pieces = integrate(
        lambda t, own, wanted: integrand(t, cells[own], wanted), times, widths, rule, derive
    )
    place = np.arange(len(times))
    n_later = np.append(np.flatnonzero(begins)[1:], len(times))[np.cumsum(begins) - 1] - place
    stride = 1
    while stride < n_later.max():
        counts = np.minimum(-(-n_later // stride), _RADIX)
        owner, rank = expand_ranges(np.zeros_like(counts), counts)
        pieces, stride = log_sum_runs(pieces, owner + stride * rank, counts), stride * _RADIX
    return pieces.take(np.argsort(order)[: len(low)])


# A double-exponential rule's nodes. With these, every other one still gives four digits.
_TAU_STEP = 0.3
_TAU = _TAU_STEP * np.arange(-12, 12)[:, None]


def integrate_beyond_at_once(
    integrand: Integrand, guide: Callable[[Array], Array], low: Array, center: Array, derive: bool
) -> tuple[Term, Array]:
    """`integrate_beyond` by one fixed rule, and a mask of the cells on which that fails.

    Where each row has a smooth curve of its own, this is ten times as fast. `guide` gives a log
    survival by cell, with which the curve falls. The rule is double-exponential in the further
    cumulative hazard, which is taken as a power of the further time.
    """
    level, log_width = guide(low), np.log(center)
    for _ in range(3):  # Newton's method for the time over which that hazard reaches 2.
        near, far = (np.log(level - guide(low + np.exp(log_width + step))) for step in (0.0, 0.5))
        power = np.clip(2 * (far - near), 0.1, 50.0)
        log_width = log_width + np.clip((np.log(2) - near) / power, -10, 10)
    usable = np.isfinite(log_width + power)
    log_width, power = np.where(usable, log_width, np.log(center)), np.where(usable, power, 1.0)
    inward = np.exp(-_TAU) * np.maximum(1 / power, 1.0) / 2
    log_further = log_width + _TAU / power - inward
    cells = np.tile(np.arange(len(low)), len(_TAU))
    term = integrand((low + np.exp(log_further)).ravel(), cells, derive)
    term += (log_further + np.log((1 / power + inward) * _TAU_STEP)).ravel()
    total = log_sum(term, np.ones_like(_TAU))[0]
    shares = np.exp(term.value.reshape(len(_TAU), -1) - total.value)
    agrees = np.abs(2 * shares[::2].sum(axis=0) - 1) < 1e-4  # The error is about its square.
    return total, ~(agrees & (np.maximum(shares[0], shares[-1]) < 1e-7))


def _refine(curve: LogCurve, low: Array, width: Array, rule: Rule) -> tuple[Array, _Panels]:
    """The log integrals, and the panels on which the two rules agree."""
    totals, wanted = np.full(len(low), -np.inf), np.flatnonzero(width > 0)
    final = [[np.empty(0, np.intp), *np.empty((3, 0))]]
    for chunk in chunks(len(wanted), 2 * len(rule.nodes)):
        cells = wanted[chunk]
        owner, left = np.arange(len(cells)), np.zeros(len(cells))
        settled = np.full(len(cells), -np.inf)
        for depth in range(_MAX_DEPTH + 1):
            size, own = 0.5**depth, cells[owner]
            t, log_slope = _times(left + size * rule.nodes[:, None], low[own], width[own])
            values = np.where(log_slope > -np.inf, curve(t, own) + log_slope, -np.inf)
            top = values.max(axis=0)
            top[top == -np.inf] = 0.0
            heights = size * np.exp(values - top)
            fine = rule.fine @ heights
            area = top + np.log(fine)
            error = top + np.log(np.abs(fine - rule.coarse @ heights[::2]))
            guess = settled.copy()
            np.logaddexp.at(guess, owner, area)
            tolerated = guess + np.log(rule.agreement + 1e-15 * np.abs(guess))
            split = (error > tolerated[owner]) & (np.bincount(owner)[owner] < _MAX_PANELS)
            split &= depth < _MAX_DEPTH
            final.append([part[~split] for part in (own, left, np.full(len(left), size), area)])
            if not split.any():
                break
            np.logaddexp.at(settled, owner[~split], area[~split])
            owner, left = np.tile(owner[split], 2), np.append(left[split], left[split] + size / 2)
        totals[cells] = guess
    return totals, _Panels(*map(np.concatenate, zip(*final, strict=True)))


def _times(way: Array, low: Array, width: Array) -> tuple[Array, Array]:
    """The time at a fraction of the way, and its log slope, which is -inf at 0 and infinity."""
    span = np.where(width < 1e15 * low, np.log1p(width / low), np.log(width) - np.log(low))
    endless = span == np.inf
    stretch = np.where(endless, 4 * way / (1 - way), span * way)
    t = np.where(low == 0, width * np.exp(-stretch), low * np.exp(stretch))
    log_slope = np.log(t) + np.where(endless, np.log(4) - 2 * np.log1p(-way), np.log(span))
    inside = (t > 0) & (t < np.inf)
    return np.where(inside, t, 1.0), np.where(inside, log_slope, -np.inf)
