"""The averages behind `average_prediction`, and their variances."""

from dataclasses import replace
from itertools import product
from typing import cast

import numpy as np

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, effective_count, find_clusters
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.families.result import FamilyFit
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.population import Average, Inclusion, Intervals, window_lengths
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.fingerprint import Fingerprint, stored_fingerprint, take_fingerprint
from sklearn_window._estimator.protocol import (
    DistributionFit,
    FitsFamily,
    fits_family,
    has_estimates,
)
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn

_STEP = 1e-5  # Of central differences, in parameters of order 1.
_MAX_REFITS = 50
_FEW_ROWS = 30


class Averaging:
    """The mean, or the survival at a column of `times`, for each of some design matrices."""

    def __init__(
        self,
        estimator: DurationEstimator,
        sample: Sample,
        designs: list[Array],
        times: Array | None,
    ) -> None:
        self.estimator, self.times = estimator, times
        self.sample = replace(sample, labels=np.arange(len(sample)))
        self.intervals = _intervals(estimator, self.sample)
        self.designs = [each[self.intervals.rows.labels] for each in designs]
        center = np.mean(cast(Array, sample.X), axis=0, keepdims=True)
        self.typical = estimator._distribution_fit().distribution(center)
        self.is_fitted_table = _is_fitted_table(estimator, sample)
        self.clusters = find_clusters(self.sample)
        if self.clusters.count < ENOUGH_CLUSTERS:  # Then the rows must show how covariates vary.
            self.clusters = find_clusters(replace(self.sample, window=None, subject=None))

    def solve(self) -> tuple[Array, Variance]:
        estimator, averages = self.estimator, self._averages(self.estimator, self.intervals)
        estimate, fit = _estimates(averages), estimator._distribution_fit()
        _warn_uneven(self.intervals.rows, averages[0].weights)
        unknown = Variance(np.full(len(estimate), np.nan))
        if not np.isfinite(estimate).all():
            warn(
                "The fitted distribution has no mean, or the data do not reach far enough for "
                "this average. Ask for the survival at times that the data cover."
            )
        if not has_estimates(estimator):
            name = type(estimator).__name__
            warn(f"{name} has no standard errors, so the confidence limits are NaN.")
            return estimate, unknown
        if fits_family(estimator) and isinstance(fit, FamilyFit):
            return estimate, self._linearized_variance(estimator, fit, averages)
        return estimate, self._jackknife_variance() if np.isfinite(estimate).any() else unknown

    def _inclusion(self, fit: DistributionFit, sampling: SamplingModel) -> Inclusion:
        dist = fit.distribution(self.intervals.rows.X)
        return self.intervals.inclusion(sampling, dist, self.typical)

    def _values(self, fit: DistributionFit, design: Array) -> Array:
        """Quantities x rows."""
        dist = fit.distribution(design)
        return np.atleast_2d(dist.mean() if self.times is None else dist.sf(self.times))

    def _averages(self, fitted: DurationEstimator, intervals: Intervals) -> list[Average]:
        fit = fitted._distribution_fit()
        seen = self._inclusion(fit, fitted._fitted_sampling())
        return [Average(intervals, seen, self._values(fit, design)) for design in self.designs]

    def _by_cluster(self, values: Array, rows: Sample) -> Array:
        by_row = np.zeros((len(values), len(self.sample)))
        by_row[:, rows.labels] = values
        return self.clusters.totals(by_row)

    def _linearized_variance(
        self, estimator: FitsFamily, fit: FamilyFit, averages: list[Average]
    ) -> Variance:
        """That from the parameters, that from the covariates, and their correlation.

        The two are correlated because a window with long durations has room for fewer rows.
        """
        if fit.vcov is None:
            return Variance(np.full(len(_estimates(averages)), np.inf))
        seen, copies = self._inclusion(fit, estimator._fitted_sampling()), self.clusters.copies
        influence = np.vstack([each.influence(seen) for each in averages])
        moves = self._by_cluster(influence, self.intervals.rows)
        squares, dof = moves**2 @ copies, max(self.clusters.effective_count - 1, 1.0)
        covariates = Variance(squares * (dof + 1) / dof, lambda: dof)
        gradient = self._gradient(fit, averages)
        if not self.is_fitted_table:
            return fit.vcov.variance_of(gradient).plus(covariates)
        problem = estimator._problem(self.sample)
        inverse = fit.vcov.covariance if fit.vcov.observed is None else fit.vcov.observed
        scores = gradient @ inverse @ problem.objective.scores(fit.point)
        others = self._by_cluster(scores, problem.sample)
        correlation = (moves * others) @ copies / np.sqrt(squares * (others**2 @ copies))
        return fit.vcov.variance_of(gradient).plus(covariates, correlation)

    def _gradient(self, fit: FamilyFit, averages: list[Average]) -> Array:
        """Of the averages in `fit.point`.

        A slope acts on a row as its intercept does, times a covariate, so only the intercepts are
        differenced. The weights have the observed covariates, and the values those of the design.
        """
        layout, rows, sampling = fit.layout, self.intervals.rows, self.estimator._fitted_sampling()
        own = [fit.estimates.names.index(each.name) for each in sampling.parameters]
        found = np.zeros((len(averages), len(averages[0].estimate), len(fit.point)))
        owner, column = np.array(layout.owner), np.array(layout.column)
        for j, sign in product(range(layout.n_values), (1, -1)):
            step = sign * _STEP * (np.arange(len(fit.point)) == j)
            moved, values = fit.at(fit.point + step), fit.estimates.values + fit.jacobian @ step
            seen = self._inclusion(moved, sampling.at(values[own]))
            slopes, factor = np.flatnonzero(owner == j), sign * rows.weight / (2 * _STEP)
            for total, average, design in zip(found, averages, self.designs, strict=True):
                changes = average.influence(seen), average.weights * self._values(moved, design)
                for change, X in zip(changes, (rows.X, design), strict=True):
                    total[:, j] += change @ factor
                    if len(slopes):
                        Z = fit.standardized(X)[:, column[slopes]]
                        total[:, layout.n_values + slopes] += (change * factor) @ Z
        return found.reshape(-1, len(fit.point))

    def _jackknife_variance(self) -> Variance:
        """From refits that each leave out one group of clusters."""
        if not self.is_fitted_table:
            raise ValueError(
                f"The confidence interval of a {type(self.estimator).__name__}'s average needs "
                "refits, but these are not the rows that it was fitted to. Fit it to these rows."
            )
        clusters, rows = self.clusters, self.intervals.rows
        n_groups, found = int(min(clusters.count, _MAX_REFITS)), []
        # A row with a count may stand for several clusters, which are dealt out one by one.
        order = np.random.default_rng(0).permutation(len(clusters.copies))
        dealt, gone = np.cumsum(clusters.copies[order]), np.zeros(len(order))
        for group in range(n_groups):
            gone[order] = np.diff((dealt - group - 1) // n_groups + 1, prepend=0)
            weight = (
                self.sample.weight * (1 - gone / np.maximum(clusters.copies, 1))[clusters.codes]
            )
            with collect_warnings():
                fitted = self.estimator._refit(replace(self.sample, weight=weight).take(weight > 0))
            intervals = replace(self.intervals, rows=replace(rows, weight=weight[rows.labels]))
            found.append(_estimates(self._averages(fitted, intervals)))
        return Variance((n_groups - 1) * np.var(found, axis=0), lambda: n_groups - 1)


def _estimates(averages: list[Average]) -> Array:
    return np.concatenate([each.estimate for each in averages])


def _is_fitted_table(estimator: DurationEstimator, sample: Sample) -> bool:
    stored = stored_fingerprint(estimator)
    own = Fingerprint._make(take_fingerprint(sample, estimator._rows_used(sample)))
    if stored is None:
        return False
    first, second = (list(each.rows.values()) for each in (stored, own))
    largest = np.abs(own.covariates).max()
    return np.allclose(first, second, rtol=1e-9, atol=0) and np.allclose(
        stored.covariates, own.covariates, rtol=0, atol=1e-9 * largest
    )


def _intervals(estimator: DurationEstimator, sample: Sample) -> Intervals:
    """The rows that stand for the intervals which the estimator's predictions describe."""
    keep, fit = np.ones(len(sample), bool), estimator._distribution_fit()
    order, goes_on = sample.pieces()
    keep[order[goes_on]] = False
    if len(fits := list(estimator._reported_fits().values())) > 1 and sample.state is not None:
        keep &= sample.state == fits.index(fit)
    running, sampling = sample.running, estimator._fitted_sampling()
    if sampling.onsets.unrestricted:
        keep, running = keep & ~sample.ageless, np.zeros(len(sample), bool)
    elif not (sampling.onsets.rate or np.isfinite(fit.distribution(sample.X).mean()).all()):
        keep &= ~running  # Their length bias cannot be undone without the mean.
    if not keep.any():
        raise ValueError(
            "No row can be weighted: all were already running, and the fit does not say how much "
            "more readily a long interval is found so. Use a family with a stated onset_trend."
        )
    length = window_lengths(sample, sampling.period)
    if length is None or (sample.window is None and getattr(estimator, "intervals", "") == "first"):
        return Intervals(sample.take(keep), running[keep], None)
    return Intervals(sample.take(keep), running[keep], length[keep])


def _warn_uneven(rows: Sample, weights: Array) -> None:
    own = np.ones(len(rows)) if rows.survey is None else rows.survey
    count, effective = rows.frequency.sum(), effective_count(own * weights, rows.frequency)
    if effective < min(_FEW_ROWS, count / 2):
        warn(
            f"A few rows carry this average: its weights make {count:,.0f} intervals worth "
            f"{effective:.0f}. The table rarely sees some covariates, so the confidence interval "
            "may be too narrow. Describe given covariates with mean_band or survival_band."
        )
