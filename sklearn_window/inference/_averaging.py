"""The averages behind `average_prediction` and `contrast`, and their variances.

An average is `sum(weight * value)` over the rows, with the weights of `_engine.population`. It
varies with the fit's parameters, through both factors, and with the covariates that happened to be
sampled. The two are correlated, because a window with long durations has room for fewer rows.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, effective_count, find_clusters
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.delta import (
    DeltaMethod,
    Quantity,
    linearize,
    log_density,
    log_mean,
    log_survival,
    solve_time,
)
from sklearn_window._engine.population import Intervals, Population, window_lengths
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.fingerprint import Fingerprint, stored_fingerprint, take_fingerprint
from sklearn_window._estimator.protocol import FitsFamily, has_estimates
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions._lattice import distinct

_MAX_REFITS = 50  # Their variance then has a standard error of a fifth.
_FEW_ROWS = 30


class Request(NamedTuple):
    """A quantity at some arguments. With `inverse`, the times at which it takes those values."""

    quantity: Quantity
    at: Array
    inverse: bool = False


class _Averages(NamedTuple):
    estimate: Array  # For each design in turn, at each argument.
    deviations: Array  # Quantities x rows.
    gradient: Array  # In the fit's parameters, through the values alone.


class Averaging:
    """What is requested, for each of some design matrices."""

    def __init__(
        self, estimator: DurationEstimator, sample: Sample, designs: list[Array], request: Request
    ) -> None:
        self.estimator, self.request, self.fit = estimator, request, estimator._distribution_fit()
        self.sample = replace(sample, labels=np.arange(len(sample)))
        self.intervals = _intervals(estimator, self.sample)
        self.designs = []  # Each one's distinct rows, and every row's place among them.
        for design in (each[self.intervals.rows.labels] for each in designs):
            first, place = distinct(
                [design @ np.sqrt(np.arange(2.0, design.shape[1] + 2))], len(design)
            )
            same = np.array_equal(design[first][place], design)
            self.designs.append(
                (design[first], place) if same else (design, np.arange(len(design)))
            )
        self.typical = self.fit.distribution(estimator._typical_row(sample))
        self.is_fitted_table = _is_fitted_table(estimator, sample)
        self.clusters = find_clusters(self.sample)
        if self.clusters.count < ENOUGH_CLUSTERS:  # Then the rows must show how covariates vary.
            self.clusters = find_clusters(replace(self.sample, window=None, subject=None))
        self.is_linearized = isinstance(self.fit, DeltaMethod)
        seen, self.seen_gradients = self._inclusion(estimator, self.is_linearized)
        self.population = Population(self.intervals, seen)
        self.averages = self._averages(self.fit, self.population, self.is_linearized)
        self.estimate = self.averages.estimate
        _warn_uneven(self.intervals.rows, self.population.weights)
        if not np.isfinite(self.estimate).all():
            warn(
                "The fitted distribution has no mean, or the data do not reach far enough for "
                "this average. Ask for the survival at times that the data cover."
            )

    def _inclusion(self, fitted: DurationEstimator, derive: bool) -> Any:
        fit, sampling = fitted._distribution_fit(), fitted._fitted_sampling()
        return self.intervals.inclusion(sampling, fit, self.typical, derive)

    def _averages(self, fit: Any, population: Population, derive: bool) -> _Averages:
        estimates, deviations, gradients = [], [], []
        for design, place in self.designs:
            weight = np.bincount(place, population.own * population.weights, len(design))
            for at in self.request.at:
                time, scale = at, 1.0
                if self.request.inverse:
                    time, scale = self._quantile(fit, design, weight, at)
                log, gradient, _ = linearize(
                    fit, design, self.request.quantity, np.full(len(design), time), derive
                )
                values = np.exp(log)
                average = weight @ values
                estimates.append(time if self.request.inverse else average)
                deviations.append(scale * (values - average)[place])
                gradients.append(
                    scale * (weight * values) @ np.where(values[:, None] > 0, gradient, 0)
                )
        return _Averages(np.array(estimates), np.array(deviations), np.array(gradients))

    def _quantile(
        self, fit: Any, design: Array, weight: Array, survival: float
    ) -> tuple[float, float]:
        """The time at which the average survival falls to a level, and one over its slope there."""

        def curves(log_t: Array) -> tuple[Array, Array]:
            times = np.full(len(design), np.exp(log_t[0]))
            logs = (
                linearize(fit, design, each, times, False).value
                for each in (log_survival, log_density)
            )
            averages = np.log([[weight @ np.exp(log)] for log in logs])
            return averages[0], averages[1]

        start = np.log(np.ravel(self.typical.isf(survival)))
        log_t = solve_time(curves, np.log([survival]), np.nan_to_num(start, posinf=0, neginf=0))
        return float(np.exp(log_t[0])), float(np.exp(-curves(log_t)[1][0]))

    def variance(self, combinations: Array) -> Variance:
        """Of `combinations @ estimate`."""
        unknown = Variance(np.full(len(combinations), np.nan))
        if not has_estimates(self.estimator):
            name = type(self.estimator).__name__
            warn(f"{name} has no standard errors, so the confidence limits are NaN.")
            return unknown
        if self.is_linearized:
            return self._linearized_variance(cast(DeltaMethod, self.fit), combinations)
        if not np.isfinite(self.estimate).any():
            return unknown
        n_groups = len(self._left_out)
        spread = np.var(_combined(combinations, self._left_out.T), axis=1)
        return Variance((n_groups - 1) * spread, lambda: n_groups - 1)

    def _linearized_variance(self, fit: DeltaMethod, combinations: Array) -> Variance:
        if fit.vcov is None:
            return Variance(np.full(len(combinations), np.inf))
        deviations, copies = _combined(combinations, self.averages.deviations), self.clusters.copies
        rows = self.clusters.take(self.intervals.rows.labels)
        moves = rows.totals(self.population.influence(deviations))
        squares, dof = moves**2 @ copies, max(self.clusters.effective_count - 1, 1.0)
        covariates = Variance(squares * (dof + 1) / dof, lambda: dof)
        gradient = _combined(combinations, self.averages.gradient)
        gradient = gradient + self.population.gradient(deviations, self.seen_gradients)
        if not (self.is_fitted_table and squares.any()):
            return fit.variance_of(gradient).plus(covariates)
        others = cast(FitsFamily, self.estimator)._moves(self.sample, gradient, self.clusters)
        correlation = (moves * others) @ copies / np.sqrt(squares * (others**2 @ copies))
        return fit.variance_of(gradient).plus(covariates, correlation)

    @cached_property
    def _left_out(self) -> Array:
        """The estimates of refits that each leave out one group of clusters."""
        if not self.is_fitted_table:
            raise ValueError(
                f"The confidence interval of a {type(self.estimator).__name__}'s average needs "
                "refits, but these are not the rows that it was fitted to. Fit it to these rows."
            )
        clusters, rows = self.clusters, self.intervals.rows
        n_groups, estimates = int(min(clusters.count, _MAX_REFITS)), []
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
            population = Population(intervals, self._inclusion(fitted, False)[0])
            estimates.append(self._averages(fitted._distribution_fit(), population, False).estimate)
        return np.array(estimates)


def _combined(combinations: Array, values: Array) -> Array:
    """`combinations @ values`, in which a value that is not finite spoils only its own."""
    finite = np.isfinite(values).all(axis=1)
    combined = combinations[:, finite] @ values[finite]
    return np.where(combinations[:, ~finite].any(axis=1)[:, None], np.nan, combined)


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
    elif not (sampling.onsets.rate or _has_means(fit, sample)):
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


def _has_means(fit: Any, sample: Sample) -> bool:
    if not sample.running.any():
        return True
    return bool(
        np.isfinite(linearize(fit, sample.X, log_mean, np.zeros(len(sample)), False).value).all()
    )


def _warn_uneven(rows: Sample, weights: Array) -> None:
    own = np.ones(len(rows)) if rows.survey is None else rows.survey
    count, effective = rows.frequency.sum(), effective_count(own * weights, rows.frequency)
    if effective < min(_FEW_ROWS, count / 2):
        warn(
            f"A few rows carry this average: its weights make {count:,.0f} intervals worth "
            f"{effective:.0f}. The table rarely sees some covariates, so the confidence interval "
            "may be too narrow. Describe given covariates with mean_band or survival_band."
        )
