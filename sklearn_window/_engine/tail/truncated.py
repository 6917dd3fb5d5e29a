"""The survival up to a threshold, from rows with upper truncation bounds.

Kaplan-Meier's hazards are then too high, since the rows that would have lasted longer are missing
from those at risk. So they are multiplied by a factor in each of a few bins of age, and by
`exp(x @ slopes)`. A row that is at risk through the hazard a, ends in a step of e, and is listed
only if it ends within the hazard u, has the log-likelihood

    -a + log(1 - exp(-e)) - log(1 - exp(-u))

Beyond the threshold, u takes the hazard of the fitted excesses. Their error so moves the body too,
and each row's influence holds both parts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, find_clusters
from sklearn_window._engine.covariance import Covariance, invert_information, quadratic
from sklearn_window._engine.design import standardize
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.hazards.curve_errors import mean_factors
from sklearn_window._engine.hazards.product_limit import ProductLimit, Ranked, at_knots
from sklearn_window._engine.newton import Evaluation, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.tail.body import BodyFit
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

# The factor changes smoothly, so more bins move nothing. With fewer endings one may have no peak.
_MOST_BINS, _ENDINGS_PER_BIN = 20, 20


class Excess(NamedTuple):
    """The fit above the threshold."""

    fit: FamilyFit
    period: float | None
    mean: float
    moves: Array  # How far each row of the whole sample moves its point, as parameters x rows.

    def hazard(self, X: Array | None, excess: Array) -> tuple[Array, Array]:
        """Each row's cumulative hazard up to a finite excess, and its gradient."""
        dist, half = self.fit.distribution(X), (self.period or 0.0) / 2
        seen = dist.sampled(self.period) if self.period else dist
        # A count of frames has about the survival of half a frame more.
        first, last = self.fit.hazard_gradient(X, np.array([0 * excess, excess]) + half)
        return -seen.logsf(excess), np.nan_to_num(last - first, posinf=0.0, neginf=0.0)


class _Likelihood:
    """A point is the bins' log factors, and then the slopes of the standardised covariates `Z`."""

    def __init__(self, rows: Ranked, top: Array, beyond: Array, weight: Array, Z: Array) -> None:
        """Each row could have ended at the times before `top`, or within the hazard `beyond`."""
        curve, self.weight, self.Z = ProductLimit(rows, weight), weight, Z
        n_bins = int(np.clip(curve.events.sum() // _ENDINGS_PER_BIN, 1, _MOST_BINS))
        below = (np.cumsum(curve.events) - curve.events / 2) / curve.events.sum()
        bins = np.unique((n_bins * below).astype(int), return_inverse=True)[1]
        steps = np.eye(bins.max() + 1)[bins] * (curve.events / curve.at_risk)[:, None]
        self.by_time = np.pad(np.cumsum(steps, axis=0), [(1, 0), (0, 0)])  # Times x bins.
        entry, reached = self.by_time[rows.first], self.by_time[rows.last - rows.ended]
        self.by_bin = reached - entry, self.by_time[rows.last] - reached, self.by_time[top] - entry
        self.ended, self.beyond = rows.ended, beyond

    def _terms(self, point: Array) -> list[tuple[Array, Array, Array, Array]]:
        """For a, e and u: the rows' terms, two derivatives in that hazard, and its gradient."""
        log_factors, slopes = np.split(point, [self.by_time.shape[1]])
        risk, terms = np.exp(self.Z @ slopes), []
        for by_bin, sign in zip(self.by_bin, (0, 1, -1), strict=True):
            parts = by_bin * np.exp(log_factors) * risk[:, None]
            hazard = parts.sum(axis=1)
            gradient = np.hstack([parts, hazard[:, None] * self.Z])
            if not sign:
                terms.append((-hazard, -np.ones(len(hazard)), 0 * hazard, gradient))
                continue
            hazard = np.where(self.ended, hazard, np.inf) if sign > 0 else hazard + self.beyond
            odds = 1 / np.expm1(np.minimum(hazard, 700))
            terms.append((-sign * np.log1p(odds), sign * odds, -sign * odds * (1 + odds), gradient))
        return terms

    def __call__(self, point: Array) -> Evaluation:
        count, value = self.by_time.shape[1], 0.0
        total, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for term, slope, bend, gradient in self._terms(point):
            value, pull = value + self.weight @ term, (self.weight * slope)[:, None] * gradient
            total += pull.sum(axis=0)
            hessian += (gradient.T * (self.weight * bend)) @ gradient
            hessian[:, count:] += pull.T @ self.Z
            hessian[count:, :count] += self.Z.T @ pull[:, :count]
        hessian[range(count), range(count)] += total[:count]
        return float(value), total, hessian

    def scores(self, point: Array) -> tuple[Array, Array]:
        """Parameters x rows, and their derivatives in each row's `beyond`."""
        terms = self._terms(point)
        _, _, bend, gradient = terms[-1]
        return np.sum([slope * each.T for _, slope, _, each in terms], axis=0), bend * gradient.T


def fit_truncated_body(
    sample: Sample, below: Sample, rows: Ranked, threshold: float, excess: Excess, names: list[str]
) -> tuple[BodyFit, Array]:
    """As `fit_body`, but with the influence of every row of `sample`, which labels `below`."""
    design, longest = standardize(below.X, below.weight, names), below.bounds[1] + below.age.clip(0)
    top = np.searchsorted(rows.times, longest + below.tolerance, side="right")
    over = np.where(longest < np.inf, np.maximum(longest - threshold, 0.0), 0.0)
    beyond, by_excess = excess.hazard(below.X, over)
    beyond = np.where(longest < np.inf, beyond, np.inf)
    likelihood = _Likelihood(rows, np.maximum(top, rows.last), beyond, below.weight, design.Z)
    count = likelihood.by_time.shape[1]
    maximum = maximize(likelihood, np.zeros(count + len(names)), size=below.weight.sum())
    if maximum.status != "converged":
        raise NoEstimateError(
            "There is no finite estimate below the threshold: too few rows could have been listed "
            "at longer durations than their own. Use WindowSpline or a family."
        )
    own, by_beyond = likelihood.scores(maximum.point)
    scores = (by_beyond * below.weight) @ by_excess @ excess.moves
    scores[:, below.labels] += own
    influence = invert_information(maximum.hessian, maximum.free) @ scores
    influence[count:] /= design.spread[:, None]
    covariance, dof = _sandwich(influence, sample)

    times = np.minimum(rows.times, threshold)
    knots = np.union1d(times, [0.0, threshold])
    parts = likelihood.by_time[1:] * np.exp(maximum.point[:count])  # The hazard's gradient too.
    by_knot = at_knots(parts, times, knots)
    levels = -by_knot.sum(axis=1)
    factors = mean_factors(knots, levels, np.exp(levels[-1]) * min(excess.mean, 1e300), times)
    by_mean = factors @ np.diff(parts, axis=0, prepend=0.0)  # That of minus the log mean.
    # `BodyFit` holds the errors given the slopes, and how the curve moves with those.
    with_slopes = np.linalg.solve(covariance[count:, count:], covariance[count:, :count]).T
    given_slopes = covariance[:count, :count] - with_slopes @ covariance[count:, :count]
    body = BodyFit(
        knots,
        levels,
        quadratic(given_slopes, by_knot),
        -by_knot @ with_slopes,
        design.center,
        maximum.point[count:] / design.spread,
        Covariance("sandwich", covariance[count:, count:]),
        dof=np.full(len(knots), dof),
        level=(float(quadratic(given_slopes, by_mean / by_mean.sum())), dof),
        pivot=-by_mean @ with_slopes / by_mean.sum(),
    )
    return body, np.array([by_knot[-1], -by_mean]) @ influence[:count]


def _sandwich(influence: Array, sample: Sample) -> tuple[Array, float]:
    """With its degrees of freedom."""
    clusters = find_clusters(sample)
    if clusters.count < ENOUGH_CLUSTERS:
        clusters = find_clusters(replace(sample.without_places(), window=None, subject=None))
    totals, count = clusters.deviations(clusters.totals(influence)), clusters.count
    return totals @ totals.T * count / (count - 1), clusters.effective_count - 1
