"""Scores that are valid for window-censored rows, for any estimator, pipeline or search.

Every function here that takes `(model, X, y)` can also take `(model, table)`. The scorers go into
`scoring=` of `GridSearchCV`, `cross_val_score` and `compare_models`; higher is better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.coarse import entering_at_bounds
from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._estimator.base import finite_scores, share_per_window
from sklearn_window._estimator.protocol import Estimator, FitsDistribution, fits_distribution
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.concordance import count_pairs
from sklearn_window._tools.grouped_survival import GroupedSurvival
from sklearn_window._tools.models import Data
from sklearn_window._tools.routing import AsksForWeights, asks_for_weights
from sklearn_window.distributions import PiecewiseExponential
from sklearn_window.distributions._curves import FittedCurves
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse, refuse_bounds
from sklearn_window.intervals._values import to_floats

__all__ = [
    "brier_score",
    "concordance_index",
    "log_likelihood",
    "make_brier_scorer",
    "make_tail_scorer",
]

# Inspections that lie further apart than this proportion of a time say too little about it.
_COARSE = 0.1


def _read(model: Model, X: Rows, y: Table, weight: Column | None) -> tuple[Estimator, Sample]:
    estimator, _, sample = Data.read(X, y, weight).reaching(model)
    return estimator, sample.take(sample.weight > 0)


def _read_distribution(
    model: Model, X: Rows, y: Table, weight: Column | None
) -> tuple[FitsDistribution, Sample]:
    estimator, sample = _read(model, X, y, weight)
    if not fits_distribution(estimator):
        raise ValueError(
            f"{type(estimator).__name__} fits no distribution of durations. Use its own score."
        )
    return estimator, sample


@asks_for_weights(uses_likelihood=True)
def log_likelihood(
    model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
) -> float:
    """The mean log-likelihood per row; also a scorer. Higher is better.

    An estimator's own `score` is per window, so it moves with the number of rows in a window.
    This one does not, which matters to tools that scatter or thin the rows, such as
    `permutation_test_score` and `permutation_importance`.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
        The table, if `X` is not.
    sample_weight : array, optional
        Counts or survey weights.

    Returns
    -------
    float
        The weighted mean of `score_samples`. A row that the fit rules out counts as in `score`.

    See Also
    --------
    make_tail_scorer : The log-likelihood of the excesses alone.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, metrics
    >>> fit = WindowExponential().fit([0.5, 1.0, 1.5])
    >>> round(metrics.log_likelihood(fit, [2.0, 4.0]), 3)
    -3.0
    """
    estimator, sample = _read(model, X, y, sample_weight)
    scores = finite_scores(estimator._row_scores(sample), sample, estimator._traits())
    return float(np.average(scores, weights=sample.weight))


@dataclass
class _TailScorer(AsksForWeights):
    level: float
    _uses_likelihood = True

    def __call__(
        self, model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
    ) -> float:
        estimator, sample = _read_distribution(model, X, y, sample_weight)
        _refuse_recall_errors(sample)
        above, scores = sample.exceeds(self.level), np.zeros(len(sample))
        if sample.upper is not None:
            longest = sample.total + sample.upper - sample.duration
            remedy = (
                f"The row may have ended on either side of the level {self.level:g}. Use a level "
                "at which rows were inspected."
            )
            straddles = ~above & (longest > self.level + sample.tolerance)
            refuse(sample, straddles, "duration_upper", sample.upper, remedy)
        if above.any():
            rows, period = sample.take(above), estimator._traits().period
            passed = _first_frame_after(self.level, period)
            whole = _scores_alone(estimator, rows)
            to_level = np.maximum(passed - np.fmax(rows.age, 0.0), 0.0)
            reached = np.where(whole > -np.inf, _cut_scores(estimator, rows, to_level), 0.0)
            scores[above] = finite_scores(whole - reached, rows, estimator._traits())
        return float(share_per_window(scores, sample).sum())


def _refuse_recall_errors(sample: Sample) -> None:
    if sample.recall_sd is not None:
        remedy = "It is not known on which side of a given time this row ended. Use score."
        refuse(sample, sample.recall_sd > 0, "recall_sd", sample.recall_sd, remedy)


def _first_frame_after(time: float, period: float | None) -> float:
    return float(period * np.floor(time / period + 1 + 1e-9)) if period else time


def _cut(rows: Sample, duration: Array, period: float | None) -> Sample:
    """The same rows, had they been right-censored at these durations.

    One with an upper truncation bound would still be known to end by then.
    """
    lower, upper = rows.bounds
    limited, duration = upper < np.inf, np.clip(duration, lower, upper + (period or 0.0))
    tops = np.where(limited, upper, np.nan) if limited.any() else None
    return replace(rows, duration=duration, ended=limited, upper=tops, recall_sd=None, cause=None)


def _scores_alone(estimator: FitsDistribution, rows: Sample) -> Array:
    """Each row's log-likelihood, with nothing learnt from its subject's other rows."""
    if estimator._traits().subject_effects:
        rows = replace(rows, window=None, subject=None, weight=np.ones(len(rows)), survey=None)
    return estimator._row_scores(rows)


def _cut_scores(estimator: FitsDistribution, rows: Sample, duration: Array) -> Array:
    """The rows' log-likelihoods, had they been right-censored at these durations."""
    sampling = estimator._fitted_sampling()
    cut = _cut(rows, duration, sampling.period)
    scores = _scores_alone(estimator, cut)
    # A model of waiting times uses no cut row, and so scores each as certain.
    if (unused := sampling.uses(rows) & ~sampling.uses(cut)).any():
        curves = FittedCurves(estimator._distribution_fit().distribution(rows.X))
        with np.errstate(divide="ignore"):
            going_on = sampling.time_left(curves, np.maximum(duration - (sampling.period or 0), 0))
        scores = np.where(unused, going_on, scores)
    return scores


def make_tail_scorer(level: float) -> Callable[..., float]:
    """A scorer that judges only the excesses over one common level.

    It sums, per window, the log-likelihood of each row longer than `level`, given that the row
    reached it. Shorter rows, and so the probability of reaching the level, play no part.

    Parameters
    ----------
    level : float
        In the table's unit. To compare thresholds, take one at or above the highest of them.

    Returns
    -------
    callable
        `scorer(model, X, y=None, sample_weight=None)`. Higher is better.

    See Also
    --------
    log_likelihood : All rows, whole.
    sklearn_window.WindowGPDTail : The model of the excesses.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, metrics
    >>> fit = WindowExponential().fit([0.5, 1.0, 1.5])
    >>> round(metrics.make_tail_scorer(3)(fit, [2.0, 4.0]), 3)  # One excess of 1, in two windows.
    -0.5
    """
    return _TailScorer(check_number("level", level, closed="left"))


def brier_score(
    model: Model,
    X: Rows,
    y: Table | None = None,
    *,
    times: Column,
    sample_weight: Column | None = None,
) -> float:
    """The mean squared error of the probability that a row goes on for longer than each of `times`.

    Lower is better. The probability is that of the row's own kind: the residual distribution for a
    running row of unknown age, else the survival given its age. With `resolution` it is that of the
    runs that are seen. Rows cut before a time are made up for by inverse weights, estimated apart
    for running rows and the others, which assumes that the cutting does not depend on the
    covariates. With interval-censored rows Turnbull's estimator takes the place of those weights;
    a time must then be at or near one at which rows were inspected.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
        The table, if `X` is not.
    times : float or array
        In the table's unit, counted from each row's start, and no longer than rows were watched.
    sample_weight : array, optional
        Counts or survey weights.

    Returns
    -------
    float
        The mean over rows and times. Always saying one half gives 0.25.

    See Also
    --------
    make_brier_scorer : The same for `scoring=`.
    concordance_index : Judges only the order of the rows.

    References
    ----------
    Graf, E., Schmoor, C., Sauerbrei, W. and Schumacher, M. (1999). Assessment and comparison of
    prognostic classification schemes for survival data. Statistics in Medicine 18.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, metrics
    >>> fit = WindowExponential().fit([0.5, 1.0, 1.5])
    >>> round(metrics.brier_score(fit, [0.2, 0.4, 3.0], times=1), 3)
    0.223
    """
    estimator, sample = _read_distribution(model, X, y, sample_weight)
    _refuse_recall_errors(sample)
    remedy = (
        "With onset_trend='any' the model predicts nothing for a running row of unknown age. Leave "
        "such rows out."
    )
    refuse(sample, ~estimator._fitted_sampling().uses(sample), "age", sample.age, remedy)
    at, period, total = _check_times(times), estimator._traits().period, 0.0
    for group in (sample.running, ~sample.running):
        if group.any():
            rows = sample.take(group)
            errors = _errors_from_intervals if rows.banded.any() else _errors_from_times
            for time in at:
                total += errors(np.exp(_log_going_on(estimator, rows, time)), rows, time, period)
    return float(total / len(at) / sample.weight.sum())


def _check_times(times: Column) -> list[float]:
    values = as_series(np.ravel(times) if np.ndim(times) > 1 else times, "times")
    if values.empty:
        raise ValueError("times is empty. Give one or more durations.")
    return [check_number("times", t) for t in to_floats(values, "times", values.index).tolist()]


def _log_going_on(estimator: FitsDistribution, rows: Sample, time: float) -> Array:
    """The log probability that each row outlasts `time`: its likelihood, had it been cut there."""
    period, sampling = estimator._traits().period, estimator._fitted_sampling()
    # A model of several states has no one distribution, and scores each row under its state's.
    has_one = not hasattr(estimator, "states_")
    dist = estimator._distribution_fit().distribution(rows.X) if has_one else None

    def scores(duration: float) -> Array:
        durations = np.full(len(rows), duration)
        # A step curve that is known throughout needs no smoothing for this.
        if isinstance(dist, PiecewiseExponential) and dist.horizon == np.inf and not period:
            return sampling.row_log_likelihoods(dist, _cut(rows, durations, period))
        return _cut_scores(estimator, rows, durations)

    found, aged = scores(_first_frame_after(time, period)), rows.running & ~rows.ageless
    if aged.any():  # Their likelihood also holds that of the age.
        with np.errstate(invalid="ignore"):
            found = found - np.where(aged, scores(period or 0.0), 0.0)
    return np.select([time < rows.bounds[0], np.isnan(found)], [0.0, -np.inf], found)


def _exits(rows: Sample, period: float | None) -> tuple[Array, Array]:
    """Times that order the rows, and the upper ends of those that are interval-censored.

    A cut run of k frames is only known to outlast k - 1, so a run that ends exits a frame later.
    """
    step = period or 0.0
    upper = np.full(len(rows), np.nan) if rows.upper is None else rows.upper + step
    return rows.duration + step * (rows.ended & ~rows.banded), upper


def _too_long(time: float, known: float) -> ValueError:
    return ValueError(
        f"times includes {time:g}, but rows of one kind are only known to go on for up to "
        f"{known:g}. Use shorter times."
    )


def _errors_from_times(
    probability: Array, rows: Sample, time: float, period: float | None
) -> float:
    """The sum of squared errors, with inverse probability weights for censoring."""
    exits, tolerance = _exits(rows, period)[0], rows.tolerance
    limit = _first_frame_after(time, period)
    # Kaplan-Meier's jumps are the inverse-probability weights of the rows that ended.
    ranked = rank_rows(None, exits, rows.ended, tolerance)
    curve, size = ProductLimit(ranked, rows.weight), rows.weight.sum()
    survival = np.append(1.0, np.exp(curve.log_survival))
    jump = np.append(0.0, -np.diff(survival) / curve.events)
    ended = rows.ended & (exits <= limit + tolerance)
    going = ~ended & (exits >= limit - tolerance)
    left = survival[ranked.last[ended].max(initial=0)]
    if left > 0 and not going.any():
        raise _too_long(time, exits.max() - (period or 0.0))
    errors = (rows.weight * jump[ranked.last] * probability**2)[ended].sum()
    if going.any():
        errors += left * np.average((1 - probability[going]) ** 2, weights=rows.weight[going])
    return float(size * errors)


def _errors_from_intervals(
    probability: Array, rows: Sample, time: float, period: float | None
) -> float:
    """The same for interval-censored rows.

    A row that goes on has the error (1 - p)**2, so the sum of those errors is their total over all
    rows, times the survival of rows weighted by them. Turnbull's estimate gives that survival.
    """
    (exits, upper), limit = _exits(rows, period), _first_frame_after(time, period)
    ends = np.append(exits[rows.banded], upper[rows.banded])
    exits, upper, ends = (
        np.where(np.isclose(v, limit, 1e-9, 0), limit, v) for v in (exits, upper, ends)
    )
    before, after = ends[ends <= limit].max(initial=0.0), ends[ends >= limit].min(initial=np.inf)
    if np.any((exits < limit) & (upper > limit)) and after - before > _COARSE * time:
        nearest = " or ".join(f"{end - (period or 0.0):g}" for end in (before, after) if end)
        raise ValueError(
            f"times includes {time:g}, but the interval-censored rows do not tell what had ended "
            f"by then. Use a time at which rows were inspected, such as {nearest}."
        )
    if np.fmax(exits, upper).max() < limit and not rows.ended.all():
        raise _too_long(time, exits.max() - (period or 0.0))
    going_on = GroupedSurvival(exits, upper, rows.ended, limit)
    if_going, if_ended = rows.weight * (1 - probability) ** 2, rows.weight * probability**2
    return float(if_going.sum() * going_on(if_going) + if_ended.sum() * (1 - going_on(if_ended)))


@dataclass
class _BrierScorer(AsksForWeights):
    times: Column
    _uses_likelihood = False

    def __call__(
        self, model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
    ) -> float:
        return -brier_score(model, X, y, times=self.times, sample_weight=sample_weight)


def make_brier_scorer(times: Column) -> Callable[..., float]:
    """A scorer that returns minus `brier_score`, so that higher is better.

    Parameters
    ----------
    times : float or array
        Counted from each row's start, and no longer than rows are watched in any fold.

    Returns
    -------
    callable
        `scorer(model, X, y=None, sample_weight=None)`.

    See Also
    --------
    brier_score : The definition.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, metrics
    >>> fit = WindowExponential().fit([0.5, 1.0, 1.5])
    >>> round(metrics.make_brier_scorer(1)(fit, [0.2, 0.4, 3.0]), 3)
    -0.223
    """
    return _BrierScorer(_check_times(times))


@asks_for_weights(uses_likelihood=False)
def concordance_index(
    model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
) -> float:
    """Harrell's proportion of pairs of rows that the model puts in the right order; also a scorer.

    A pair has an order if one row is known to have ended while the other was still at risk, which
    allows for interval censoring, delayed entry and lower truncation bounds. Running rows are
    compared only with each other, since they are longer for the same covariates. The model orders
    rows by their probability of outlasting the median observed length; a tie counts one half.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
        The table, if `X` is not.
    sample_weight : array, optional
        Counts or survey weights. A pair counts by the product of its rows' weights.

    Returns
    -------
    float
        From 0 to 1. One half is no better than chance.

    See Also
    --------
    brier_score, log_likelihood : These judge the predicted probabilities too.

    References
    ----------
    Harrell, F. E. and others (1982). Evaluating the yield of medical tests. JAMA 247.

    Examples
    --------
    >>> from sklearn_window import WindowExponential, metrics
    >>> X, y = [[0], [1], [2], [3]], [1.0, 3.0, 2.0, 9.0]
    >>> round(metrics.concordance_index(WindowExponential().fit(X, y), X, y), 3)  # 5 of 6 pairs.
    0.833
    """
    estimator, sample = _read_distribution(model, X, y, sample_weight)
    period, median = (
        estimator._traits().period,
        weighted_quantile(sample.middle, sample.weight, 0.5),
    )
    none, counts = np.zeros(len(sample), bool), np.zeros(2)
    remedy = "The order of two rows is then partly the work of their bounds. Use brier_score."
    refuse_bounds(replace(sample, truncation_lower=None), remedy)
    fresh = replace(sample, running=none, age=0.0 * none, truncation_lower=None)
    if not estimator._fitted_sampling().uses(fresh).any():  # Waiting times are all running rows.
        fresh = sample
    prognosis = _log_going_on(estimator, fresh, float(median))
    for group in (sample.running, ~sample.running):
        if group.any():
            counts += _ordered_pairs(sample.take(group), prognosis[group], period)
    if not counts[1] > 1e-9 * sample.weight.min() ** 2:
        raise ValueError("No pair of rows can be ordered: none ends before another of its kind.")
    return float(counts[0] / counts[1])


def _ordered_pairs(rows: Sample, prognosis: Array, period: float | None) -> tuple[float, float]:
    """An interval-censored row ends at its upper end, but is at risk only up to its lower one.

    A delayed entry is at risk up to its exit, less a copy that is at risk up to its entry.
    """
    rows = replace(
        rows, age=np.where(rows.running, 0.0, rows.age), running=np.zeros(len(rows), bool)
    )
    rows = entering_at_bounds(rows, period, ~rows.running)
    exits, upper = _exits(rows, period)
    entry, weight, banded = rows.age, rows.weight, rows.banded
    exact, late = rows.ended & ~banded, entry > 0
    row = np.concatenate([np.arange(len(rows)), np.flatnonzero(banded), np.flatnonzero(late)])
    time = entry[row] + np.concatenate([exits, upper[banded], 0.0 * entry[late]])
    ends = np.concatenate([exact, banded[banded], ~late[late]])
    at_risk = np.concatenate([weight, 0.0 * weight[banded], -weight[late]])
    rank = rank_times(time, rows.tolerance[row])[1]
    return count_pairs(rank, weight[row] * ends, prognosis[row], at_risk)
