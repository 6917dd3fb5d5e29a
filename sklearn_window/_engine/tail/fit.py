"""The body and the excesses as one distribution."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from sklearn_window._engine.bands import step_quantiles, wald_mean, wald_quantiles, wald_survival
from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.confidence import Estimates
from sklearn_window._engine.covariance import Covariance, Variance, quadratic
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.hazards.product_limit import Ranked, scoring_joints
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.tail.body import BodyFit, fit_body
from sklearn_window._engine.tail.excess import Excesses
from sklearn_window._engine.tail.region import Region
from sklearn_window._engine.tail.truncated import Excess, fit_truncated_body
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Step

# Beyond this many excesses the likelihood is as good as quadratic, so they are not kept.
_MAX_KEPT = 20_000


@dataclass(frozen=True, eq=False)
class Clustering(Result):
    """What clusters and survey weights add to the variance of the excesses' point.

    It is a ratio of two sandwiches, by cluster and by row. Against the observed information, the
    few longest rows would sway it, although the profile allows for them already.
    """

    by_cluster: Array
    by_row: Array
    noise: float  # The ratio's variance, as a proportion of that of one sandwich.

    def variance_of(self, vcov: Covariance, gradient: Array) -> Variance:
        with np.errstate(all="ignore"):
            dof = np.asarray(vcov.variance_of(gradient).dof()) / self.noise
            ratio = quadratic(self.by_cluster, gradient) / quadratic(self.by_row, gradient)
            effect = np.fmax(ratio * (1 + 1 / dof) ** 2, 1.0)
        return Variance(effect * vcov.observed_variance(gradient), lambda: dof)


@dataclass(frozen=True, eq=False)
class TailFit(Result):
    threshold: float
    excess: FamilyFit
    body: BodyFit
    joints: Array
    # The covariance of the excesses' point with the body's cumulative hazard at the threshold and
    # with its part in the log mean, each in units of its own standard error. Clusters tie the two
    # fits.
    cross: Array | None = None
    rows: Excesses | None = None
    clustering: Clustering | None = None

    @property
    def estimates(self) -> Estimates:
        return self.excess.estimates

    def distribution(self, X: Array | None) -> Step:
        body, tail, power = self.body, self.excess.distribution(X), self.body.risk(X)
        return Step(body.knots, body.log_survival, joints=self.joints, tail=tail, power=power)

    def log_tail_probability(self, X: Array | None) -> Array:
        """Log of the probability of exceeding the threshold."""
        return self.body.log_survival[-1] * self.body.risk(X)

    def _combined(
        self, below: Variance, gradient: Array, which: int, profiled: bool = False
    ) -> Variance:
        vcov = self.excess.vcov
        if vcov is None:
            return below.plus(Variance(np.where((gradient != 0).any(axis=-1), np.inf, 0.0)))
        above = vcov.variance_of(gradient)
        with np.errstate(all="ignore"):
            tied = (
                0.0 if self.cross is None else gradient @ self.cross[which] / np.sqrt(above.value)
            )
        if profiled and self.clustering is not None:
            above = self.clustering.variance_of(vcov, gradient)
        return below.plus(above, np.clip(np.nan_to_num(tied), -1, 1))

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        return self.excess.hazard_gradient(X, np.maximum(times - self.threshold, 0.0))

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        below = self.body.hazard_variance(X, self.distribution(None)._piece(times))
        return self._combined(below, self.hazard_gradient(X, times), 0)

    def profile_variance(
        self, below: Variance, gradient: Array, of_mean: bool = False
    ) -> tuple[Variance, Array]:
        """The variance that a profile should match, and the one that it has by itself.

        The quantity has the variance `below` from the body, and moves with the body's cumulative
        hazard, or `of_mean` with its area. `gradient` is in the excesses' point.
        """
        assert self.excess.vcov is not None
        plain = below.value + self.excess.vcov.observed_variance(gradient)
        return self._combined(below, gradient, int(of_mean), profiled=True), plain

    def tail_part_of_mean(self, X: Array | None) -> Array:
        """The proportion of the mean that lies beyond the threshold."""
        return np.atleast_1d(self.distribution(X).residual_sf(self.threshold))

    def log_mean_below(self, X: Array | None) -> Variance:
        """Of the log mean, if the excesses' distribution were known."""
        dist, step = self.distribution(X), 1e-4
        up, down = (
            dist._varied(dist.power * np.exp(s), dist.tail).logmean() for s in (step, -step)
        )
        return self.body.level_variance(X, np.atleast_1d(up - down) / (2 * step))

    def log_mean_gradient(self, X: Array | None) -> Array:
        return self.tail_part_of_mean(X)[:, None] * self.excess.log_mean_gradient(X)

    def log_mean_variance(self, X: Array | None) -> Variance:
        return self._combined(self.log_mean_below(X), self.log_mean_gradient(X), 1)

    def logit_tail_probability(self) -> tuple[Array, Variance]:
        """The logit of the probability of exceeding the threshold."""
        log_tail_probability = np.reshape(self.log_tail_probability(None), 1)
        if log_tail_probability[0] == 0:
            return np.array([np.inf]), Variance(np.zeros(1))
        hazard = self.body.hazard_variance(None, np.array([[-1]]))
        with np.errstate(over="ignore", divide="ignore"):
            rest = -np.expm1(log_tail_probability)
            variance = Variance(hazard.value[0] / rest / rest, lambda: np.ravel(hazard.dof()))
            return log_tail_probability - np.log(rest), variance

    @property
    def _profiled(self) -> bool:
        """Whether confidence bands above the threshold follow the profile likelihood."""
        return self.rows is not None and self.excess.vcov is not None

    def survival_band(self, X: Array | None, times: Array, confidence: float) -> Array:
        band = wald_survival(self, X, times, confidence)
        if self._profiled and (far := (times > self.threshold) & (times < np.inf)).any():
            some = far.any(axis=1)
            limits = Region(self, X, confidence).survival(np.where(far, times, 0.0)[some])
            band[1:, some] = np.where(far[some], limits, band[1:, some])
        return band

    def quantile_band(self, X: Array | None, q: Array, confidence: float) -> Array:
        band = wald_quantiles(self, X, q, confidence)
        stepped = np.array([~(band[0] > self.threshold)] * 2)
        if self._profiled and (far := ~stepped[0] & (band[0] < np.inf)).any():
            some, at = far.any(axis=1), np.where(far, band[0], 0.0)
            band[1:, far] = Region(self, X, confidence).quantile(q[some], at[some])[:, far[some]]
            stepped[0] |= far & (band[1] <= self.threshold)
        if (some := stepped.any(axis=(0, 2))).any():
            knots, median = self.body.knots, np.max(self.excess.distribution(X).isf(0.5))
            grids = knots, np.append(knots, knots[-1] + median * np.geomspace(1e-4, 2e2, 500))
            limits = step_quantiles(self, X, q[some], confidence, grids)[1:]
            band[1:, some] = np.where(stepped[:, some], limits, band[1:, some])
        return band

    def mean_band(self, X: Array | None, confidence: float) -> Array:
        if not self._profiled:
            return wald_mean(self, X, confidence)
        estimate = np.reshape(self.distribution(X).mean(), (1, -1))
        return np.array([estimate, *Region(self, X, confidence).mean()])


def fit_tail(
    sample: Sample,
    above: Objective,
    excess: FamilyFit,
    below: tuple[Sample, Ranked],
    threshold: float,
    covariance: str,
) -> TailFit:
    """The rows `above` and `below` the threshold are labelled by their place in `sample`."""
    typical = excess.distribution(excess.center[None])
    mean = float(np.ravel(typical.mean())[0])
    names, period, vcov = list(above.model.effects.names), above.model.sampling.period, excess.vcov

    @cache
    def moves() -> Array:
        """Of the excesses' point, by each of their rows."""
        if vcov is None:
            return np.zeros((len(excess.point), len(above.sample)))
        return vcov.inverse_information @ above.row_scores(excess.point).scores()

    rows_below, influence = below[0].labels, None
    if below[0].truncation_upper is None or not len(below[1].times):
        body, influence = fit_body(*below, threshold, mean, covariance, names)
    else:
        rows_below, by_row = np.arange(len(sample)), np.zeros((len(excess.point), len(sample)))
        by_row[:, above.sample.labels] = moves()
        tail = Excess(excess, period, mean, by_row)
        body, influence = fit_truncated_body(sample, *below, threshold, tail, names)
    if period:  # Frames see the survival averaged over a frame; take the tail's first frame out.
        seen = np.ravel(typical.restricted_mean(period))[0] / period
        levels = body.log_survival.copy()
        levels[-1] = min(levels[-1] - np.log(seen), np.append(0.0, levels)[-2])
        body = replace(body, log_survival=levels)
    cross = clustering = None
    if vcov is not None and influence is not None:
        parts = (rows_below, influence), (above.sample.labels, moves())
        cross = _correlation(sample, *parts) * np.sqrt(vcov.covariance.diagonal())
    if vcov is not None and vcov.observed is not None:
        clustering = _clustering(above.sample, moves())
    keep = len(above.sample) <= _MAX_KEPT and "shape" in excess.estimates.names
    rows = Excesses.of(above.sample, above.model.sampling) if keep else None
    joints = scoring_joints(sample, ~sample.ageless)
    return TailFit(threshold, excess, body, joints, cross, rows, clustering)


def _correlation(sample: Sample, *parts: tuple[Array, Array]) -> Array:
    """Between two sets of estimates, each given as some rows and the influence of those."""
    clusters, moves = find_clusters(sample), []
    for place, influence in parts:
        by_row = np.zeros((len(influence), len(sample)))
        by_row[:, place] = influence
        totals = clusters.deviations(clusters.totals(by_row))
        moves.append(totals / np.maximum(np.linalg.norm(totals, axis=1, keepdims=True), 1e-300))
    return moves[0] @ moves[1].T


def _clustering(rows: Sample, influence: Array) -> Clustering:
    clusters = find_clusters(rows)
    totals = clusters.deviations(clusters.totals(influence))
    size = clusters.totals(np.ones(len(rows)))
    # Only pairs of rows in one cluster, and unequal weights, make the two sandwiches differ.
    noise = 1.0 if rows.survey is not None else 1 - rows.weight.sum() / (clusters.copies @ size**2)
    by_cluster, by_row = totals @ totals.T, (influence * rows.weight) @ influence.T
    return Clustering(by_cluster, by_row, max(float(noise), 1e-9))
