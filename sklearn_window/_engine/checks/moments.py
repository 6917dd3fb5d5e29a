"""Cluster-robust tests that some functions of the rows have mean zero.

Each moment is regressed on the rows' scores first. What is left hardly depends on the estimates,
so its variance needs no further allowance for them, and the estimates need not be the exact maximum
for these rows. Each moment then gets a t test of its cluster totals, and a check reports the least
p-value with Šidák's correction. Unlike one joint test, this still has power with few clusters or
many covariates, and it tells which moment is at fault.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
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
    size: float = 0.0
    model_free: bool = False  # Whether it fails whatever the distribution of durations is.

    @property
    def pvalue(self) -> float:
        return float(corrected(self.least, self.n_moments))


def corrected(pvalue: Array | float, count: int) -> Array:
    return -np.expm1(count * np.log1p(-np.minimum(pvalue, 1 - 1e-16)))


class Tested(NamedTuple):
    """By moment."""

    pvalue: Array
    total: Array
    left: Array  # Moments x rows: what the scores do not explain.

    def finding(
        self,
        symptoms: Sequence[Symptom],
        size: Callable[[int], float],
        least: float,
        count: int = 0,
    ) -> Finding:
        """A failure needs a moment that is both significant and of at least this `size`.

        `count` is the number of moments from which these were picked.
        """
        count, smallest = count or len(symptoms), float(self.pvalue.min())
        if smallest < LEVEL:
            for j in np.argsort(self.pvalue, kind="stable").tolist():
                if corrected(self.pvalue[j], count) < LEVEL and (found := size(j)) > least:
                    return Finding(smallest, count, symptoms[j], found)
        return Finding(smallest, count)


class MomentTest:
    """`scores` is parameters x rows, and `penalty` the curvature of a prior on the parameters."""

    def __init__(
        self, clusters: Clusters, scores: Array | None = None, penalty: Array | None = None
    ) -> None:
        if clusters.of_row is not None and clusters.count < ENOUGH_CLUSTERS:
            clusters = _by_row(clusters)  # As the confidence intervals do.
        self.clusters, self.scores, self.penalty = clusters, scores, penalty
        counted = clusters.of_row is None
        self.weight = clusters.weight * clusters.copies if counted else clusters.weight
        self.count, self.total_weight = clusters.count, float(self.weight.sum())
        # With survey weights, a row's square weighs more than the row.
        self._squared, self._jump = self.weight, 1.0
        if clusters.survey is not None:
            self._squared = self.weight * clusters.survey
            self._jump = self._squared @ clusters.survey / self._squared.sum()
        n_rows, n_parameters = self.count if counted else len(self.weight), 0.0
        if scores is not None:
            self._weighted = scores * self.weight
            information = self._weighted @ scores.T
            both = information if penalty is None else information + penalty
            self._inverse = np.linalg.inv(both + np.diag(1e-9 * both.diagonal() + 1e-100))
            n_parameters = float(np.vdot(self._inverse, information))
        self.dof = min(self.count, n_rows - n_parameters) - 1
        self._inflation = (
            self.count / (self.count - 1) * n_rows / (n_rows - n_parameters) if self.dof >= 1 else 1
        )

    def __call__(self, moments: Array, jump: Array | float, slopes: Array | None = None) -> Tested:
        """Test `moments`, which is moments x rows. One ending moves each by about `jump`.

        `slopes` is minus the derivative of their totals in the parameters. The default, their
        covariance with the scores, is right if they describe something that the likelihood models.
        """
        left, variance = moments, _KEPT * ((moments * moments) @ self._squared)
        if self.scores is not None:
            gain = (moments @ self._weighted.T if slopes is None else slopes) @ self._inverse
            left = moments - gain @ self.scores
            if self.penalty is not None:
                variance += (gain @ self.penalty * gain).sum(axis=1)
        totals, copies = self.clusters.totals(left), self.clusters.copies
        total = totals @ copies
        if not self.dof >= 1:
            return Tested(np.ones(len(total)), total, left)
        variance += ((totals * totals) @ copies - total**2 / self.count) * self._inflation
        # A count that falls short also has too small a variance. As in Bernstein's inequality,
        # this term keeps the tail probability of such a skewed total from being understated.
        variance += np.abs(total) * (jump * self._jump / 2) + 1e-100
        pvalue = 2 * stdtr(self.dof, -np.abs(total) / np.sqrt(variance))
        return Tested(np.fmin(pvalue, 1.0), total, left)

    def effect(self, tested: Tested, j: int, n_events: float) -> float:
        """The root mean square of the log hazard ratio that one moment's total amounts to."""
        return float(abs(tested.total[j]) / np.sqrt(tested.left[j] ** 2 @ self.weight * n_events))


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
