"""The cluster-robust variance of a product-limit curve, as `covariance` gives a likelihood's.

The curve has a parameter for every event time, whose curvature is the number left at risk.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.clusters import Clusters
from sklearn_window._engine.covariance import choose_kind
from sklearn_window._engine.hazards.product_limit import ProductLimit
from sklearn_window._helpers.typing import Array

# From this many equal clusters on, the sandwich and the jackknife agree.
_MANY = 150
_MAX_CELLS = 30_000_000
_CHUNK = 200_000


class CurveCovariance(NamedTuple):
    """Of the cumulative hazard by event time, and of one weighted sum of its jumps."""

    kind: str
    variance: Array
    dof: Array | None
    sum_variance: float
    sum_dof: float


def mean_factors(knots: Array, log_survival: Array, beyond: float, times: Array) -> Array:
    """By event time: the proportion of the mean that lies later, so how a jump there moves its log.

    `beyond` is the area under the survival after the last knot.
    """
    areas = np.append(np.exp(log_survival[:-1]) * np.diff(knots), beyond)
    later = np.cumsum(areas[::-1])[::-1]
    return later[np.searchsorted(knots, times, side="right") - 1] / later[0]


def curve_covariance(
    option: str, curve: ProductLimit, clusters: Clusters, factors: Array
) -> CurveCovariance:
    """`factors` has the weight of each event time in the sum."""
    kind, clusters = choose_kind(option, clusters, 1), clusters.for_option(option)
    if kind == "observed":
        variance = curve.variance()
        if curve.multiple is None:
            return CurveCovariance(
                kind, variance, None, np.diff(variance, prepend=0) @ factors**2, np.inf
            )
        return CurveCovariance(
            kind, variance, None, curve.frequency @ curve.influence(factors) ** 2, np.inf
        )
    variance = _sandwich(curve, clusters)
    sum_variance = float(
        np.sum(clusters.deviations(clusters.totals(curve.influence(factors))) ** 2)
    )
    if kind == "sandwich" or (kind == "auto" and clusters.effective_count >= _MANY):
        if clusters.stratum is None:
            return CurveCovariance("sandwich", variance, None, sum_variance, np.inf)
        dof = np.full(len(variance), clusters.dof)
        return CurveCovariance("sandwich", variance, dof, sum_variance, clusters.dof)
    extra, dof = _leave_out(curve, clusters, factors)
    dof = np.maximum(dof * clusters.dof_share, 1.0)
    if clusters.stratum is not None:  # What it adds, it adds in proportion.
        plain = replace(clusters, stratum=None)
        whole = np.append(
            _sandwich(curve, plain), plain.copies @ plain.totals(curve.influence(factors)) ** 2
        )
        extra *= np.divide(
            np.append(variance, sum_variance), whole, out=np.ones(len(whole)), where=whole > 0
        )
    variance = np.maximum(variance + extra[:-1], 0.0)
    return CurveCovariance("jackknife", variance, dof[:-1], sum_variance + extra[-1], dof[-1])


def _sandwich(curve: ProductLimit, clusters: Clusters) -> Array:
    """By event time. Centring within survey strata takes off the squares of their totals."""
    codes, weight, copies = clusters.codes, clusters.weight, clusters.copies
    if clusters.stratum is None:
        return curve.variance(codes, weight * np.sqrt(copies)[codes])
    factors, sizes = clusters.stratum_factors, clusters.stratum_sizes
    squares = curve.variance(codes, weight * np.sqrt(copies * factors)[codes])
    in_mean = copies * np.sqrt(factors * (sizes > 1) / np.maximum(sizes, 1))
    return np.maximum(squares - curve.variance(clusters.stratum[codes], weight * in_mean[codes]), 0)


def _leave_out(curve: ProductLimit, clusters: Clusters, factors: Array) -> tuple[Array, Array]:
    """What the jackknife adds to the sandwich, and its degrees of freedom; the sum comes last."""

    def summed(jumps: Array, power: int = 1) -> Array:
        whole = jumps @ factors**power
        return np.concatenate([np.cumsum(jumps, axis=-1), whole[..., None]], axis=-1)

    n_times, survey = len(curve.times), clusters.survey_factors()
    size = clusters.totals(np.ones(len(clusters.weight))) * (clusters.copies > 0)
    # The lightest of very many clusters keep their terms in the sandwich.
    heavy = np.argsort(-size)[: min(np.count_nonzero(size), max(_MAX_CELLS // (n_times + 1), 200))]
    rate = curve.events / curve.at_risk
    weighted = (clusters.copies * survey)[clusters.codes] * clusters.weight
    expected = summed(curve.exposed(weighted) * rate * curve.jump, 2)
    extra, squares, place = np.zeros(n_times + 1), np.zeros(n_times + 1), np.full(len(size), -1)
    place[heavy] = np.arange(len(heavy))
    group, step = place[clusters.codes], 1 + _CHUNK // (n_times + 1)
    order = np.argsort(group, kind="stable")
    for first in range(0, len(heavy), step):
        chosen = heavy[first : first + step]
        rows = order[slice(*np.searchsorted(group, [first, first + step], sorter=order))]
        events, at_risk, left = curve.by_group(rows, clusters.weight[rows], group[rows] - first)
        others = 1 - left * curve.jump
        alone = others < 1e-9  # With no other cluster left, Greenwood's term stands in.
        plain, copies = (events - at_risk * rate) * curve.jump, clusters.copies[chosen]
        extra += copies @ (summed(plain / np.where(alone, 1.0, others)) ** 2 - summed(plain) ** 2)
        own = survey[chosen, None] * at_risk * rate * curve.jump
        extra += summed(copies @ (own * alone), 2)
        squares += copies @ summed(own * ~alone, 2) ** 2
    with np.errstate(all="ignore"):
        return extra, np.where(squares > 0, np.maximum(expected**2 / squares - 1, 1.0), np.inf)
