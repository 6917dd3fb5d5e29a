"""The averages behind `average_prediction` and `contrast`, and their variances.

An average is `sum(weight * value)` over the rows, with the weights of `_engine.population`. It
varies with the fit's parameters, through both factors, and with the covariates that happened to be
sampled. The two are correlated, because a window with long durations has room for fewer rows.

A quantile of the averaged distribution varies as the average survival does at that time, divided
by the density there.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from sklearn_window._engine.clusters import (
    ENOUGH_CLUSTERS,
    Clusters,
    effective_count,
    find_clusters,
)
from sklearn_window._engine.confidence import margin_of_error, survival_limits
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.delta import (
    DeltaMethod,
    linearize,
    log_density,
    log_mean,
    log_restricted_mean,
    log_survival,
    solve_time,
)
from sklearn_window._engine.population import Intervals, Population, window_lengths
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.fingerprint import Fingerprint, stored_fingerprint, take_fingerprint
from sklearn_window._estimator.protocol import FitsFamily
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.models import described_rows
from sklearn_window.distributions._lattice import distinct
from sklearn_window.inference._average_request import Request
from sklearn_window.inference._average_steps import (
    correlation,
    fit_clusters,
    product_limit_variance,
)

_MAX_REFITS = 50  # Their variance then has a standard error of a fifth.
_FEW_ROWS = 30
_CELLS = 2000  # Of arguments x rows in one call, which spreads the cost of the call itself.


class Design(NamedTuple):
    """The distinct rows of a design matrix, and every row's place among them."""

    rows: Array | None  # None without covariates.
    place: Array

    @classmethod
    def of(cls, matrix: Array | None, kept: Array) -> "Design":
        if matrix is None or (matrix == matrix[0]).all():
            return cls(None if matrix is None else matrix[:1], np.zeros(kept.sum(), np.intp))
        matrix = matrix[kept]
        # Rows are told apart by one sum with irrational weights, and the outcome is checked.
        key = matrix @ np.sqrt(np.arange(2.0, matrix.shape[1] + 2))
        first, place = distinct([key], len(matrix))
        if np.array_equal(matrix[first][place], matrix):
            return cls(matrix[first], place)
        return cls(matrix, np.arange(len(matrix)))

    @property
    def n_distinct(self) -> int:
        return 1 if self.rows is None else len(self.rows)

    def shares(self, population: Population | None) -> Array:
        if population is None:
            return np.ones(1)
        return np.bincount(self.place, population.own * population.weights, self.n_distinct)


class Averages(NamedTuple):
    """A quantity for each design in turn, at each of its arguments, and how it varies."""

    request: Request
    at: Array  # Designs x arguments.
    estimate: Array
    deviations: list[Array]  # Of the design's distinct rows from the average.
    gradient: Array  # In the fit's parameters, through the values alone.


class Averaging:
    """A fit, the population behind a table, and the design matrices to average over it.

    The rows of `sample` all have weight. Callers silence NumPy's warnings.
    """

    def __init__(
        self, estimator: DurationEstimator, sample: Sample, designs: list[Array | None]
    ) -> None:
        self.estimator, self.fit = estimator, estimator._distribution_fit()
        self.sample = replace(sample, labels=np.arange(len(sample)))
        self.is_linearized = isinstance(self.fit, DeltaMethod)
        self.population: Population | None = None  # It is not needed if a design's rows are alike.
        if all(each is None or (each == each[0]).all() for each in designs):
            self.designs = [Design.of(each, np.zeros(0, bool)) for each in designs]
            return
        self.intervals = _intervals(estimator, self.sample)
        kept = np.isin(self.sample.labels, self.intervals.rows.labels)
        self.designs = [Design.of(each, kept) for each in designs]
        self.typical = self.fit.distribution(estimator._typical_row(sample))
        seen, self.seen_gradients = self._inclusion(estimator, self.is_linearized)
        self.population = Population(self.intervals, seen)
        _warn_uneven(self.intervals.rows, self.population.weights)

    def _inclusion(self, fitted: DurationEstimator, derive: bool) -> Any:
        fit, sampling = fitted._distribution_fit(), fitted._fitted_sampling()
        return self.intervals.inclusion(sampling, fit, self.typical, derive)

    @cached_property
    def is_continuous(self) -> bool:
        rows = self.designs[0].rows
        return self.fit.distribution(None if rows is None else rows[:1])._continuous

    @property
    def step(self) -> float | None:
        """The period of a distribution of whole epochs or counts."""
        if self.is_continuous or not self.is_linearized:
            return None
        return self.estimator._traits().period or 1.0

    @cached_property
    def has_errors(self) -> bool:
        if self.is_linearized:
            return True
        rows = self.designs[0].rows
        try:
            self.fit.hazard_variance(None if rows is None else rows[:1], np.zeros((1, 1)))
        except ValueError:
            return False
        return True

    # Estimates.

    def averages(self, request: Request) -> Averages:
        """For quantiles, they are the survival at those times, which `at` then holds."""
        at = np.tile(request.at, (len(self.designs), 1))
        if request.name == "q":
            at = self.quantiles(1 - at)
        return self._averages(request, at, self.fit, self.population, self.is_linearized)

    def _averages(
        self, request: Request, at: Array, fit: Any, population: Population | None, derive: bool
    ) -> Averages:
        estimates, deviations, gradients = [], [], []
        for design, arguments in zip(self.designs, at, strict=True):
            shares = design.shares(population)
            step = 1 + _CELLS // design.n_distinct
            for first in range(0, len(arguments), step):
                some = arguments[first : first + step]
                log, gradient = request.linearize(fit, design.rows, some, derive)
                values = np.exp(log)
                gradient = np.where(values[..., None] == 0, 0.0, gradient)
                estimates += list(values @ shares)
                deviations += list(values - (values @ shares)[:, None])
                gradients += list(np.einsum("ar,arp->ap", shares * values, gradient))
        return Averages(request, at, np.array(estimates), deviations, np.array(gradients))

    def _curve(self, design: Design, quantity: Any, time: float) -> float:
        logs = linearize(
            self.fit, design.rows, quantity, np.full(design.n_distinct, time), False
        ).value
        return float(design.shares(self.population) @ np.exp(logs))

    def quantiles(self, levels: Array) -> Array:
        """The times at which the average survival falls to `levels`, as designs x arguments."""
        pairs = zip(self.designs, levels, strict=True)
        return np.array([[self._quantile(design, each) for each in own] for design, own in pairs])

    def _quantile(self, design: Design, level: float) -> float:
        if np.isnan(level):
            return np.nan
        if design.n_distinct == 1:
            return float(np.ravel(self.fit.distribution(design.rows).isf(level))[0])
        if self.is_continuous:

            def curves(log_t: Array) -> tuple[Array, Array]:
                time = float(np.exp(log_t[0]))
                survival, density = (
                    np.log([self._curve(design, each, time)])
                    for each in (log_survival, log_density)
                )
                return survival, density

            start = np.nan_to_num(np.log(np.ravel(self.typical.isf(level))), posinf=0, neginf=0)
            return float(np.exp(solve_time(curves, np.log([level]), start)[0]))
        # Steps are found by bisection. The answer lies between those of the rows, if they have one.
        dist, shares = self.fit.distribution(design.rows), design.shares(self.population)
        own = dist.isf(level)
        low, high = 0.0, own.max() if np.isfinite(own).all() else self.sample.total.max()
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if shares @ dist.sf(middle) > level else (low, middle)
        if not shares @ dist.sf(high) <= level * (1 + 1e-9):
            return np.nan
        return float(np.max(dist.isf(dist.sf(high) * (1 + 1e-12))))  # The step's exact time.

    def restricted_means(self, horizons: Array) -> Array:
        """With a horizon for each design."""
        request = Request("horizon", log_restricted_mean, horizons)
        return self._averages(request, horizons[:, None], self.fit, self.population, False).estimate

    def slopes(self, averages: Averages) -> Array:
        """How far each quantile of a continuous distribution moves with the survival there."""
        pairs = zip(self.designs, averages.at, strict=True)
        return 1 / np.array([self._curve(each, log_density, t) for each, own in pairs for t in own])

    # Confidence intervals.

    def limits(self, request: Request, confidence: float | None) -> Array:
        """The estimates, the lower and the upper limits, each as designs x arguments.

        They are symmetric on the scales that the bands use, and NaN without a `confidence`.
        """
        if confidence is None:
            averages = self.averages(request)
            values = averages.at if request.name == "q" else averages.estimate
            return values.reshape(averages.at.shape) * [[[1]], [[np.nan]], [[np.nan]]]
        if self.population is None and request.has_band and self.has_errors:
            bands = [request.band(self.fit, design.rows, confidence) for design in self.designs]
            return np.array(bands)[..., 0].transpose(1, 0, 2)
        averages = self.averages(request)
        estimate, times = averages.estimate, averages.at.ravel()
        margin = margin_of_error(self.variance(averages, np.eye(len(estimate))), confidence)
        if request.name is None:
            limits = _on_log_scale(estimate, margin)
        elif request.name == "horizon":
            limits = times * as_probability(estimate / times, margin / times)
        elif request.name == "time":
            limits = as_probability(estimate, margin)
        elif self.is_continuous:
            limits = _on_log_scale(times, margin * self.slopes(averages))
        else:  # Woodruff's interval: the quantiles at the limits of the probability.
            levels = as_probability(np.tile(1 - request.at, len(self.designs)), margin)
            upper, lower = (self.quantiles(each.reshape(averages.at.shape)) for each in levels[1:])
            upper = np.where(np.isnan(upper.ravel()) & ~np.isnan(margin), np.inf, upper.ravel())
            limits = np.array([times, lower.ravel(), upper])
        return limits.reshape(3, *averages.at.shape)

    def variance(self, averages: Averages, combinations: Array) -> Variance:
        """Of `combinations @ averages.estimate`."""
        unknown = Variance(np.full(len(combinations), np.nan))
        if not self.has_errors:
            warn(
                f"{type(self.estimator).__name__} has no standard errors, so the confidence limits "
                "are NaN. Use inference.bootstrap."
            )
            return unknown
        if self.is_linearized:
            return self._linearized_variance(averages, combinations)
        if not np.isfinite(averages.estimate).any():
            return unknown
        if not self._is_fitted_table:
            raise ValueError(
                f"The confidence interval of a {type(self.estimator).__name__}'s average needs "
                "refits, but these are not the rows that it was fitted to. Fit it to these rows."
            )
        if self.population is None and hasattr(self.estimator, "_product_limit"):
            rows = [design.rows for design in self.designs]
            is_area = averages.request.name in (None, "horizon")
            return product_limit_variance(
                self.estimator, self.sample, rows, averages.at, is_area, combinations
            )
        left_out = [
            self._averages(averages.request, averages.at, fit, population, False).estimate
            for fit, population in self._refits
        ]
        spread = np.var(_combined(combinations, np.transpose(left_out)), axis=1)
        return Variance((len(left_out) - 1) * spread, lambda: len(left_out) - 1)

    def _linearized_variance(self, averages: Averages, combinations: Array) -> Variance:
        fit, population = cast(DeltaMethod, self.fit), self.population
        if fit.vcov is None:
            return Variance(np.full(len(combinations), np.inf))
        gradient = _combined(combinations, averages.gradient)
        if population is None:
            return fit.variance_of(gradient)
        places = [design.place for design in self.designs for _ in averages.at[0]]
        by_row = [own[place] for own, place in zip(averages.deviations, places, strict=True)]
        deviations, clusters = _combined(combinations, np.array(by_row)), self._clusters
        moves = clusters.take(self.intervals.rows.labels).totals(population.influence(deviations))
        moves = clusters.deviations(moves)
        squares, dof = np.sum(moves**2, axis=1), max(clusters.effective_count - 1, 1.0)
        covariates = Variance(squares * (dof + 1) / dof, lambda: dof * clusters.dof_share)
        gradient = gradient + population.gradient(deviations, self.seen_gradients)
        if not (self._is_fitted_table and squares.any()):
            return fit.variance_of(gradient).plus(covariates)
        others = cast(FitsFamily, self.estimator)._moves(self.sample, gradient, clusters)
        return fit.variance_of(gradient).plus(
            covariates, correlation(moves, clusters.deviations(others))
        )

    @cached_property
    def _clusters(self) -> Clusters:
        clusters = fit_clusters(self.estimator, self.sample)
        if clusters.count >= ENOUGH_CLUSTERS:
            return clusters
        # Then the rows must show how covariates vary.
        return find_clusters(replace(self.sample, window=None, subject=None))

    @cached_property
    def _is_fitted_table(self) -> bool:
        stored = stored_fingerprint(self.estimator)
        if stored is None:
            return False
        used = self.estimator._rows_used(self.sample)
        has_strata = self.estimator._strata() is not None
        own = Fingerprint._make(take_fingerprint(self.sample, used, has_strata))
        first, second = ([each.rows.get(k, 0.0) for k in stored.rows] for each in (stored, own))
        largest = np.abs(own.covariates).max(initial=0.0)
        return np.allclose(first, second, rtol=1e-9, atol=0) and np.allclose(
            stored.covariates, own.covariates, rtol=0, atol=1e-9 * largest
        )

    @cached_property
    def _refits(self) -> list[tuple[Any, Population | None]]:
        """Fits that each leave out one group of clusters."""
        clusters, refits = self._clusters, []
        n_groups = int(min(clusters.count, _MAX_REFITS))
        # A row with a count may stand for several clusters, which are dealt out one by one.
        order = np.random.default_rng(0).permutation(len(clusters.copies))
        dealt, gone = np.cumsum(clusters.copies[order]), np.zeros(len(order))
        for group in range(n_groups):
            gone[order] = np.diff((dealt - group - 1) // n_groups + 1, prepend=0)
            kept = 1 - gone / np.maximum(clusters.copies, 1)
            weight, population = self.sample.weight * kept[clusters.codes], None
            with collect_warnings():
                fitted = self.estimator._refit(replace(self.sample, weight=weight).take(weight > 0))
            if self.population is not None:
                rows = replace(self.intervals.rows, weight=weight[self.intervals.rows.labels])
                seen = self._inclusion(fitted, False)[0]
                population = Population(replace(self.intervals, rows=rows), seen)
            refits.append((fitted._distribution_fit(), population))
        return refits

    def warn_beyond_data(self, request: Request, estimate: Array) -> None:
        """Warn as the bands would. `estimate` is designs x arguments."""
        for design, own in zip(self.designs, estimate, strict=True):
            rows, shares = design.rows, design.shares(self.population)
            if rows is not None and len(rows) > 1:  # So many rows, evenly spread over the shares.
                rows = rows[np.searchsorted(np.cumsum(shares), np.arange(0.5, 200) / 200)]
            times = {None: None, "q": own[:, None]}.get(request.name, request.at[:, None])
            if request.cause is not None and np.isinf(request.at).any():
                cast(Any, self.estimator)._warn_incidence(rows, times)
            else:
                self.estimator._warn_extrapolation(rows, times, n_averages=1)
        if not np.isfinite(estimate).all():
            warn(
                "The fitted distribution has no mean, or the data do not reach far enough for "
                "this average. Ask for times, a horizon or a quantile that the data cover."
            )


def _combined(combinations: Array, values: Array) -> Array:
    """`combinations @ values`, in which a value that is not finite spoils only its own."""
    finite = np.isfinite(values).all(axis=1)
    product = combinations[:, finite] @ values[finite]
    return np.where(combinations[:, ~finite].any(axis=1, keepdims=True), np.nan, product)


def _on_log_scale(estimate: Array, margin: Array) -> Array:
    factor = np.exp(margin / estimate)
    return np.array([estimate, estimate / factor, estimate * factor])


def as_probability(estimate: Array, margin: Array) -> Array:
    """The estimate with limits that are symmetric in log(-log p)."""
    estimate = np.minimum(estimate, 1.0)  # Rounding.
    lower, upper = survival_limits(-np.log(estimate)[None], margin[None] / estimate)
    limits = np.where(estimate > 0, [lower[0], upper[0]], 0.0)
    return np.array([estimate, *np.where(np.isnan(margin), np.nan, limits)])


def _intervals(estimator: DurationEstimator, sample: Sample) -> Intervals:
    """The rows that stand for the intervals which the estimator's predictions describe."""
    keep, fit = described_rows(estimator, sample), estimator._distribution_fit()
    order, goes_on = sample.pieces()
    keep[order[goes_on]] = False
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
