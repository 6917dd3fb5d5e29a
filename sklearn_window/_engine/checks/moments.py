"""Cluster-robust tests that some functions of the rows have mean zero.

Each moment is regressed on the rows' scores first. What is left hardly depends on the estimates,
so its variance needs no further allowance for them, and the estimates need not be the exact maximum
for these rows. Each moment then gets a t test of its cluster totals, and a check reports the least
p-value with Šidák's correction. Unlike one joint test, this still has power with few clusters or
many covariates, and it tells which moment is at fault.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetri
from scipy.special import stdtr

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters
from sklearn_window._helpers.typing import Array

# Of each check. The tests are conservative, so all together reject under 3% of valid samples.
LEVEL = 0.005
# A moment keeps this much of its variance even if the scores explain all of it.
_KEPT = 0.01


class Symptom(NamedTuple):
    """What a moment is sensitive to."""

    kind: str
    covariate: int | None = None


class Finding(NamedTuple):
    """The outcome of a check: the least p-value of `n_moments`, and what failed, if anything."""

    least: float
    n_moments: int
    symptom: Symptom | None = None
    size: float = 0.0  # Of the discrepancy, as a multiple of the least that matters.
    model_free: bool = False  # Whether it fails whatever the distribution of durations is.

    @property
    def pvalue(self) -> float:
        return corrected(self.least, self.n_moments)


def corrected(pvalue: float, count: int) -> float:
    return -math.expm1(count * math.log1p(-pvalue)) if pvalue < 1 else 1.0


class Tested(NamedTuple):
    """By moment."""

    pvalue: Array
    total: Array
    variance: Callable[[int], float]  # Of a total, if rows were independent and equally weighted.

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
        return float(abs(self.total[j]) / np.sqrt(self.variance(j) * n_events))


class MomentTest:
    """`scores` is parameters x rows, and `penalty` the curvature of a prior on the parameters."""

    def __init__(
        self, clusters: Clusters, scores: Array | None = None, penalty: Array | None = None
    ) -> None:
        self.count = clusters.count
        if clusters.of_row is not None and self.count < ENOUGH_CLUSTERS:
            clusters = _by_row(clusters)  # As the confidence intervals do.
            self.count = clusters.count
        elif clusters.of_row is not None and 2 * self.count < len(clusters.copies):
            held = clusters.copies > 0  # A part of a table leaves most codes unused.
            codes = (np.cumsum(held) - 1)[clusters.of_row]
            clusters = replace(clusters, of_row=codes, copies=clusters.copies[held])
        self.clusters, self.scores, self.penalty = clusters, scores, penalty
        counted, survey = clusters.of_row is None, clusters.survey
        self.weight = clusters.weight * clusters.copies if counted else clusters.weight
        self._unweighted = survey is None and (counted or bool((self.weight == 1).all()))
        self._jump = 0.5
        if survey is not None:  # The heavy rows decide how skewed a total is.
            self._jump *= float((self.weight * survey) @ survey / (self.weight @ survey))
        n_rows, n_parameters = self.count if counted else len(self.weight), 0.0
        if scores is not None:
            self._weighted = scores if self._unweighted and not counted else scores * self.weight
            information = self._weighted @ scores.T
            both = information.copy() if penalty is None else information + penalty
            both.flat[:: len(both) + 1] = both.diagonal() * (1 + 1e-9) + 1e-100
            self._inverse = dgetri(*dgetrf(both)[:2])[0]
            self._score_totals = self._totals(scores)
            n_parameters = float(np.vdot(self._inverse, information))
        self.dof = min(self.count, n_rows - n_parameters) - 1
        self._inflation = 1.0
        if self.dof >= 1:
            self._inflation = self.count / (self.count - 1) * n_rows / (n_rows - n_parameters)

    def _totals(self, values: Iterable[Array]) -> Array:
        codes, count = self.clusters.of_row, len(self.clusters.copies)
        if codes is not None and len(codes) > 200 * count:
            return self.clusters.totals(np.asarray(values))
        if not self._unweighted:
            values = [part * self.clusters.weight for part in values]
        if codes is None:
            return np.asarray(values)
        return np.array([np.bincount(codes, part, count) for part in values])

    def __call__(
        self, moments: Sequence[Array], jump: Array | float, slopes: Array | None = None
    ) -> Tested:
        """Test `moments`, which are functions of the rows. One ending moves each by about `jump`.

        `slopes` is minus the derivative of their totals in the parameters. The default, their
        covariance with the scores, is right if they describe something that the likelihood models.
        """
        totals, copies, gain = self._totals(moments), self.clusters.copies, None
        variance = _KEPT * ((totals * totals) @ copies)
        if self.scores is not None:
            if slopes is None:
                slopes = np.array([self._weighted @ moment for moment in moments])
            gain = slopes @ self._inverse
            totals = totals - gain @ self._score_totals
            if self.penalty is not None:
                variance += (gain @ self.penalty * gain).sum(axis=1)

        def by_row(j: int) -> float:
            left = moments[j] if gain is None else moments[j] - gain[j] @ self.scores
            return float(left**2 @ self.weight)

        total = totals @ copies
        if not self.dof >= 1:
            return Tested(np.ones(len(total)), total, by_row)
        variance += ((totals * totals) @ copies - total * total / self.count) * self._inflation
        # A count that falls short also has too small a variance. As in Bernstein's inequality,
        # this term keeps the tail probability of such a skewed total from being understated.
        size = np.abs(total)
        variance += size * (jump * self._jump) + 1e-100
        return Tested(np.fmin(2 * stdtr(self.dof, -size / np.sqrt(variance)), 1.0), total, by_row)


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
