"""The likelihood of each subject's rows with its random effect integrated out.

A point is the family's, followed by `sd`; a subject's effect is `sd * z`. The likelihood is even
in `sd`, so zero is an ordinary point and needs no bound. A subject's score is the posterior mean
of its score given z, and its curvature is the posterior mean of its curvature given z, less the
posterior variance of that score.
"""

import copy
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._engine.mixed.quadrature import Peaks, Rule, find_peaks
from sklearn_window._engine.mixed.subjects import Subjects
from sklearn_window._engine.newton import Evaluation
from sklearn_window._helpers.typing import Array


@dataclass(frozen=True)
class SubjectPosterior:
    """The posterior of each subject's z at one point. Axes: nodes, subjects and parameters."""

    subjects: Subjects
    values: Array  # Each subject's log-likelihood.
    z: Array
    probability: Array
    given: Array  # The scores given z.
    rows: RowDerivatives  # Posterior means of the rows' second derivatives.

    def mean(self, values: Array) -> Array:
        return np.einsum("ns,ns...->s...", self.probability, values)

    def _deviations(self) -> Array:
        return (self.given - self.mean(self.given)) * np.sqrt(self.probability)[:, :, None]

    def evaluation(self) -> Evaluation:
        subjects, weight = self.subjects, self.subjects.weight
        rows, by_row = np.arange(len(subjects.of_row)), subjects.within * weight[subjects.of_row]
        curvature = self.rows.curvatures(rows, by_row, np.zeros_like(rows), 1)[0]
        apart = (self._deviations() * np.sqrt(weight)[:, None]).reshape(-1, len(curvature))
        gradient = weight @ self.mean(self.given)
        return float(weight @ self.values), gradient, apart.T @ apart - curvature

    def curvatures(self) -> Array:
        """Minus each subject's Hessian."""
        apart = self._deviations().transpose(1, 0, 2)
        return self.subjects.curvatures(self.rows) - apart.transpose(0, 2, 1) @ apart


class Marginal:
    """One family on one sample. The nodes stay where `adapt` last put them."""

    def __init__(self, objective: Objective, subjects: Subjects) -> None:
        objective.separate()
        self.objective, self.subjects = objective, subjects
        self.peaks = Peaks(np.zeros(len(subjects)), np.ones(len(subjects)))
        self.penalty = np.pad(objective.penalty, (0, 1))

    def penalized(self, point: Array, posterior: SubjectPosterior) -> Evaluation:
        """The objective, from the posterior at that point."""
        (value, gradient, hessian), pull = posterior.evaluation(), self.penalty @ point
        return value - pull @ point / 2, gradient - pull, hessian - self.penalty

    def _terms(self, point: Array, z: Array) -> RowDerivatives:
        return self.objective.terms(point[:-1], (point[-1] * z)[self.subjects.of_row])

    def profile(self, point: Array, z: Array) -> Array:
        """Each subject's log-likelihood given z, and two derivatives in its log scale."""
        terms = self._terms(point, z)
        parts = terms.values, terms.first[0], terms.second[terms.pairs[0, 0]]
        return np.array([self.subjects.totals(part) for part in parts])

    def adapt(self, point: Array) -> None:
        sd = point[-1] or 1e-300
        powers, start = sd ** np.arange(3)[:, None], np.clip(self.peaks.mode, -8, 8)
        with np.errstate(all="ignore"):
            longest = np.sign(sd) * min(1 / abs(sd), 8)
            self.peaks = find_peaks(lambda z: self.profile(point, z) * powers, start, longest)

    def posterior(self, point: Array, rule: Rule) -> SubjectPosterior:
        """One node at a time, so that the memory by row is that of a pooled fit."""
        subjects, of_row = self.subjects, self.subjects.of_row
        places, logs, scores, second = [], [], [], np.zeros(())
        top = np.full(len(subjects), -1e300)
        with np.errstate(all="ignore"):
            for z, log_weight in self.peaks.place(rule):
                terms = self._terms(point, z)
                log = subjects.totals(terms.values) + log_weight
                score = np.array([subjects.totals(part) for part in terms.scores()])
                d2s, by_row = terms.second[terms.pairs[0]], z[of_row]
                d2s = np.vstack([terms.second, d2s * by_row, d2s[0] * by_row**2])
                lost = ~np.isfinite(log + score.sum(axis=0) + subjects.totals(d2s.sum(axis=0)))
                if lost.any():
                    log[lost], score[:, lost], d2s[:, lost[of_row]] = -np.inf, 0.0, 0.0
                if np.any(log > top):
                    second = second * np.exp(np.minimum(top - log, 0.0))[of_row]
                    top = np.maximum(top, log)
                d2s *= np.exp(log - top)[of_row]
                second = np.add(d2s, second, out=d2s)
                places.append(z)
                logs.append(log)
                scores.append(np.vstack([score, score[0] * z]).T)
            probability = np.exp(np.array(logs) - top)
            mass = probability.sum(axis=0)
            rows = _with_sd(terms, second / mass[of_row])
            values = top + np.log(mass)
            return SubjectPosterior(
                subjects, values, np.array(places), probability / mass, np.array(scores), rows
            )


def _with_sd(terms: RowDerivatives, second: Array) -> RowDerivatives:
    """Terms with `sd` as one more core value, whose second derivatives come last in `second`."""
    core = len(terms.pairs)
    pairs = np.pad(terms.pairs, (0, 1))
    pairs[-1] = pairs[:, -1] = len(terms.second) + np.arange(core + 1)
    intercepts = np.append(terms.intercepts, terms.size)
    return replace(terms, second=second, pairs=pairs, intercepts=intercepts)


class SubjectDerivatives:
    """The subjects' scores and curvatures, which take the place of rows in a robust covariance.

    A subject's own curvature in `sd` swings with the square of its effect, and can exceed the
    total. So each gets its expected `proportion` of the total instead, as in Fisher's scoring.
    """

    def __init__(self, posterior: SubjectPosterior, sd: float, proportion: Array) -> None:
        self.posterior, self.sd = posterior, sd
        self._scores, own = posterior.mean(posterior.given).T, posterior.curvatures()
        weight = posterior.subjects.weight
        own[:, -1] = own[:, :, -1] = np.outer(
            proportion / (weight @ proportion), weight @ own[:, -1]
        )
        self._curvatures = own

    def typical(self, weight: Array) -> "SubjectDerivatives":
        """Expected information per subject, with the random intercept integrated out."""
        subjects, terms = self.posterior.subjects, copy.copy(self)
        rows = self.posterior.rows.typical(subjects.within * weight[subjects.of_row])
        own = subjects.curvatures(rows)
        shared = own[:, :, :1] * self.sd
        own -= shared @ shared.transpose(0, 2, 1) / (1 + self.sd * shared[:, :1])
        own[:, -1] = own[:, :, -1] = 0.0
        own[:, -1, -1], terms._curvatures = self._curvatures[:, -1, -1], own
        return terms

    def scores(self) -> Array:
        return self._scores

    def leverages(self, inverse: Array) -> Array:
        return np.tensordot(self._curvatures, inverse, 2)

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        own = self._curvatures
        members = csr_array((weight, (group, rows)), (n_groups, len(own)))
        return np.reshape(members @ own.reshape(len(own), -1), (n_groups, *own.shape[1:]))
