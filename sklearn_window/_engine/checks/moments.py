"""Cluster-robust tests that some functions of the rows have mean zero.

Each moment is regressed on the rows' scores first. What is left hardly depends on the estimates,
so its variance needs no further allowance for them, and the estimates need not be the exact maximum
for these rows. Each moment then gets a t test of its cluster totals, and a check reports the least
p-value with Šidák's correction. Unlike one joint test, this still has power with few clusters or
many covariates, and it tells which moment is at fault.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri
from scipy.special import stdtr

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._helpers.typing import Array

# Of each check. The tests are conservative, so all together reject under 3% of valid samples.
LEVEL = 0.005
# A moment keeps this much of its variance even if the scores explain all of it.
_KEPT = 0.01
_CACHED_ROWS = 6000  # Twenty moments of so many rows are a megabyte, which stays in the cache.


class Symptom(NamedTuple):
    """What a moment is sensitive to."""

    kind: str
    covariate: str | None = None
    value: float = np.nan  # A duration that it concerns.


class Finding(NamedTuple):
    """The outcome of a check: the least p-value of `n_moments`, and what failed, if anything."""

    least: float
    n_moments: int
    symptom: Symptom | None = None
    size: float = 0.0  # Of the discrepancy, as a multiple of the least that matters.
    model_free: bool = False  # Whether it fails whatever the distribution of durations is.
    where: str = ""  # The part of the model at fault, such as "In the state 'N2': ".
    advice: str = ""  # For a failure, if the check words its own; see `_estimator.advice`.
    is_isolated: bool = False  # Whether it neither causes other failures nor results from them.

    @property
    def pvalue(self) -> float:
        return corrected(self.least, self.n_moments)


def corrected(pvalue: float, count: int) -> float:
    return -math.expm1(count * math.log1p(-pvalue)) if pvalue < 1 else 1.0


class Tested(NamedTuple):
    """By moment."""

    pvalue: Array
    total: Array
    variance: Array  # Of a total, if rows were independent and equally weighted.

    def finding(
        self, symptoms: Sequence[Symptom], size: Callable[[int], float], count: int = 0
    ) -> Finding:
        """A failure needs a moment that is both significant and of a `size` above 1.

        `count` is the number of moments from which these were picked.
        """
        count, pvalues = count or len(symptoms), self.pvalue.tolist()
        least = min(pvalues)
        if least < LEVEL:
            for pvalue, j in sorted(zip(pvalues, range(len(pvalues)), strict=True)):
                if corrected(pvalue, count) < LEVEL and (found := size(j)) > 1:
                    return Finding(least, count, symptoms[j], found)
        return Finding(least, count)

    def effect(self, j: int, n_events: float) -> float:
        """The root mean square of the log hazard ratio that one moment's total amounts to."""
        return float(abs(self.total[j]) / np.sqrt(self.variance[j] * n_events))


Rows = Array | slice


class Moments(NamedTuple):
    """The moments of one check, and what it makes of their tests."""

    values: Callable[[Rows], Sequence[Array]]  # Of some rows.
    jumps: Array  # How far one ending moves each.
    finding: Callable[[Tested], Finding]
    # Minus the derivative of their totals in the parameters. The default, their covariance with the
    # scores, is right if they describe something that the likelihood models.
    slopes: Array | None = None
    # Whether they have mean zero at every place in a window, as a test by blocks of time needs.
    holds_locally: bool = False


class _Products:
    """Sums over some units of the moments m and the scores s: m * m, m s' and s s'."""

    def __init__(self) -> None:
        self.squares = self.mixed = self.information = np.zeros(())

    def add(self, moments: Array, scores: RowDerivatives | None, weight: Array) -> None:
        weighted = moments if weight.min() == weight.max() == 1 else moments * weight
        self.squares = self.squares + np.einsum("jn,jn->j", weighted, moments)
        if scores is not None:
            self.mixed = self.mixed + scores.products(weighted)
            self.information = self.information + scores.squares(weight)

    def adjusted(self, gain: Array | None) -> Array:
        """The sum of the squares of `m - gain @ s`."""
        if gain is None:
            return self.squares
        explained = np.sum(gain * (2 * self.mixed - gain @ self.information), axis=1)
        return np.maximum(self.squares - explained, 0.0)


def as_scores(values: Array) -> RowDerivatives:
    """For scores that are at hand, as parameters x rows."""
    none = np.empty((0, 0))
    return RowDerivatives(values, none, none, np.arange(len(values)), [], none)


def run_tests(
    checks: Mapping[str, Moments],
    clusters: Clusters,
    scores: Callable[[Rows], RowDerivatives] | None = None,
    free: Rows = slice(None),
    penalty: Array | float = 0.0,
) -> dict[str, Finding]:
    """All checks in one pass over the rows, whatever their number or order.

    `free` marks the parameters that were estimated, and `penalty` is the curvature of their prior.
    """
    if not any(len(check.jumps) for check in checks.values()):
        none = Tested(*np.empty((3, 0)))
        return {name: check.finding(none) for name, check in checks.items()}
    local = {name: check for name, check in checks.items() if check.holds_locally}
    if clusters.named is not None and len(local) < len(checks):
        others = {name: check for name, check in checks.items() if name not in local}
        by_block = run_tests(local, clusters, scores, free, penalty)
        return by_block | run_tests(others, clusters.named, scores, free, penalty)
    if clusters.of_row is not None and clusters.count < ENOUGH_CLUSTERS:
        clusters = _by_row(clusters)
    by_row, by_cluster, total, score_total = _Products(), _Products(), np.zeros(()), np.zeros(())
    if clusters.of_row is None and clusters.survey is None:
        by_cluster = by_row
    for _, rows, own in clusters.chunks(_CACHED_ROWS):
        moments = np.array([each for check in checks.values() for each in check.values(rows)])
        own_scores, weight = scores and scores(rows), own.weight * own.copies[own.codes]
        by_row.add(moments, own_scores, weight)
        total = total + moments @ weight
        if own_scores is not None:
            score_total = score_total + own_scores.products(weight[None])[0]
        if own.of_row is not None:
            totals = own_scores and as_scores(own_scores.cluster_scores(own))
            by_cluster.add(own.totals(moments), totals, own.copies)
        elif by_cluster is not by_row:
            by_cluster.add(moments, own_scores, weight * own.weight)
    edges = np.cumsum([0, *(len(check.jumps) for check in checks.values())])
    places = list(map(slice, edges[:-1], edges[1:]))
    count, gain, n_parameters, variance = clusters.count, None, 0.0, _KEPT * by_cluster.squares
    if scores is not None:
        slopes = by_row.mixed.copy()
        for check, place in zip(checks.values(), places, strict=True):
            slopes[place] = slopes[place] if check.slopes is None else check.slopes
        inverse = _inverse(by_row.information + penalty, free)
        gain, n_parameters = slopes @ inverse, float(np.vdot(inverse, by_row.information))
        total = total - gain @ score_total
        variance += np.sum(np.dot(gain, penalty) * gain, axis=1)
    n_rows = count if clusters.of_row is None else len(clusters.weight)
    if clusters.named is not None:  # A count repeats its row there.
        n_rows = clusters.named.weight.sum()
    pvalue, dof = np.ones(len(total)), min(count, n_rows - n_parameters) - 1
    if dof >= 1:
        inflation = count / (count - 1) * n_rows / (n_rows - n_parameters)
        variance += (by_cluster.adjusted(gain) - total * total / count) * inflation
        # A count that falls short also has too small a variance. As in Bernstein's inequality,
        # this term keeps the tail probability of such a skewed total from being understated.
        jumps = np.concatenate([check.jumps for check in checks.values()])
        variance += np.abs(total) * jumps * _typical_weight(clusters) / 2 + 1e-100
        pvalue = np.fmin(2 * stdtr(dof, -np.abs(total) / np.sqrt(variance)), 1.0)
    independent = by_row.adjusted(gain)
    return {
        name: check.finding(Tested(pvalue[place], total[place], independent[place]))
        for (name, check), place in zip(checks.items(), places, strict=True)
    }


def _inverse(information: Array, free: Rows) -> Array:
    """Among the free parameters. A score that the others explain needs no allowance of its own."""
    own = information[free][:, free]
    own = own + np.diag(own.diagonal() * 1e-9 + 1e-100)
    places, inverse = np.arange(len(information))[free], np.zeros_like(information)
    if len(places):
        inverse[places[:, None], places] = dgetri(*dgetrf(own)[:2])[0]
    return inverse


def _typical_weight(clusters: Clusters) -> float:
    """The heavy rows decide how skewed a total is."""
    if (survey := clusters.survey) is None:
        return 1.0
    weight = clusters.weight * clusters.copies[clusters.codes]
    return float((weight * survey) @ survey / (weight @ survey))


def _by_row(clusters: Clusters) -> Clusters:
    survey = np.ones(len(clusters.weight)) if clusters.survey is None else clusters.survey
    return Clusters(None, survey, clusters.weight / survey, clusters.survey, False, "")


def least_of(parts: Iterable[dict[str, Finding]]) -> dict[str, Finding]:
    """The findings for a model of several parts, each corrected for the others."""
    by_name: dict[str, list[Finding]] = {}
    for part in parts:
        for name, finding in part.items():
            by_name.setdefault(name, []).append(finding)
    joined = {}
    for name, findings in by_name.items():
        count = sum(finding.n_moments for finding in findings)
        failed = [f for f in findings if f.symptom and corrected(f.least, count) < LEVEL]
        least = Finding(min(finding.least for finding in findings), count)
        joined[name] = (
            min(failed, key=lambda f: f.least)._replace(n_moments=count) if failed else least
        )
    return joined
