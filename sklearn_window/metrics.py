"""Scores that are valid for window-censored rows, for any estimator, pipeline or search.

Every function here that takes `(model, X, y)` can also take `(model, table)`. The scorers go into
`scoring=` of `GridSearchCV`, `cross_val_score` and `compare_models`; higher is better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._estimator.base import finite_scores, share_per_window
from sklearn_window._estimator.protocol import Estimator, FitsDistribution, fits_distribution
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.concordance import count_pairs
from sklearn_window._tools.models import Data
from sklearn_window._tools.routing import AsksForWeights, asks_for_weights
from sklearn_window.intervals._refusals import refuse, refuse_bands

__all__ = [
    "brier_score",
    "concordance_index",
    "log_likelihood",
    "make_brier_scorer",
    "make_tail_scorer",
]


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
        above, scores = sample.exceeds(self.level), np.zeros(len(sample))
        if sample.upper is not None:
            reach = sample.total + sample.upper - sample.duration
            remedy = f"The band straddles the level {self.level:g}. Use a level at a band's edge."
            straddles = ~above & (reach > self.level + sample.tolerance)
            refuse(sample, straddles, "duration_upper", sample.upper, remedy)
        if above.any():
            rows, period = sample.take(above), estimator._traits().period
            passed = _frame_before(self.level, period) + (period or 0.0)
            whole = _scores_alone(estimator, rows)
            to_level = np.maximum(passed - np.fmax(rows.age, 0.0), 0.0)
            reached = np.where(whole > -np.inf, _scores_alone(estimator, _cut(rows, to_level)), 0.0)
            scores[above] = finite_scores(whole - reached, rows, estimator._traits())
        return float(share_per_window(scores, sample).sum())


def _frame_before(time: float, period: float | None) -> float:
    return float(period * np.floor(time / period + 1e-9)) if period else time


def _cut(rows: Sample, duration: Array) -> Sample:
    return replace(rows, duration=duration, ended=np.zeros(len(rows), bool), upper=None)


def _scores_alone(estimator: FitsDistribution, rows: Sample) -> Array:
    """Each row's log-likelihood, with nothing learnt from its subject's other rows."""
    if estimator._traits().subject_effects:
        rows = replace(rows, window=None, subject=None, weight=np.ones(len(rows)), survey=None)
    return estimator._row_scores(rows)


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
    covariates.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, None, or the table
    y : table, optional
        The table, if `X` is not.
    times : float or array
        Counted from each row's start, and no longer than rows were watched.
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
    refuse_bands(sample, "The Brier score needs exact times. Use score.")
    at, period, total = _check_times(times), estimator._traits().period, 0.0
    for group in (sample.running, ~sample.running):
        if group.any():
            rows = sample.take(group)
            for time in at:
                probability = _chance_of_going_on(estimator, rows, _frame_before(time, period))
                total += _squared_errors(probability, rows, time, period)
    return float(total / len(at) / sample.weight.sum())


def _check_times(times: Column) -> list[float]:
    if not np.size(times):
        raise ValueError("times is empty. Give one or more durations.")
    return [check_number("times", t) for t in np.ravel(times).tolist()]


def _chance_of_going_on(estimator: FitsDistribution, rows: Sample, time: float) -> Array:
    dist, period = estimator._distribution_fit().distribution(rows.X), estimator._traits().period
    age, unknown_end = np.fmax(rows.age, 0.0), getattr(dist, "horizon", np.inf) < np.inf
    if unknown_end:  # Its scoring form is known throughout.
        dist = dist.smoothed()
    elif period:
        dist = dist.sampled(period)
    # On frames, a late entry has yet to outlast the frame at which it enters.
    passed = np.where(age > 0, age - (period or 0.0) * ~rows.running, -1)
    with np.errstate(invalid="ignore"):
        probability = np.nan_to_num(np.exp(dist.logsf(age + time) - dist.logsf(passed)))
    if not rows.ageless.any():
        return probability
    if period and unknown_end:  # The scoring form holds only at the frames.
        residual = np.exp(estimator._row_scores(_cut(rows, np.full(len(rows), time + period))))
        return np.where(rows.ageless, residual, probability)
    return np.where(rows.ageless, dist.residual_sf(time), probability)


def _exits(rows: Sample, period: float | None) -> Array:
    """Durations that order the rows. A cut run of k frames is only known to outlast k - 1."""
    return rows.duration + period * rows.ended if period else rows.duration


def _squared_errors(probability: Array, rows: Sample, time: float, period: float | None) -> float:
    exits, tolerance = _exits(rows, period), rows.tolerance
    limit = _frame_before(time, period) + (period or 0.0)
    # Kaplan-Meier's jumps are the inverse-probability weights of the rows that ended.
    ranked = rank_rows(None, exits, rows.ended, tolerance)
    curve, size = ProductLimit(ranked, rows.weight), rows.weight.sum()
    survival = np.append(1.0, np.exp(curve.log_survival))
    jump = np.append(0.0, -np.diff(survival) / curve.events)
    ended = rows.ended & (exits <= limit + tolerance)
    going = ~ended & (exits >= limit - tolerance)
    left = survival[ranked.last[ended].max(initial=0)]
    if left > 0 and not going.any():
        raise ValueError(
            f"times includes {time:g}, but rows of one kind are only known to go on for up to "
            f"{exits.max() - (period or 0.0):g}. Use shorter times."
        )
    errors = (rows.weight * jump[ranked.last] * probability**2)[ended].sum()
    if going.any():
        errors += left * np.average((1 - probability[going]) ** 2, weights=rows.weight[going])
    return float(size * errors)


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
    """Harrell's share of pairs of rows that the model puts in the right order; also a scorer.

    A pair has an order if one row ended while the other was still watched. Running rows are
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
    refuse_bands(sample, "The concordance index needs exact times. Use score.")
    remedy = "Rows that enter late cannot be ordered against the others. Select those of age 0."
    refuse(sample, ~sample.running & (sample.age > 0), "age", sample.age, remedy)
    dist, period = (
        estimator._distribution_fit().distribution(sample.X).smoothed(),
        estimator._traits().period,
    )
    dist = dist.sampled(period) if period and sample.X is not None else dist
    median = weighted_quantile(sample.duration, sample.weight, 0.5)
    outlook, counts = np.broadcast_to(dist.logsf(median), len(sample)), np.zeros(2)
    exits, tolerance = _exits(sample, period), sample.tolerance
    for rows in map(np.flatnonzero, (sample.running, ~sample.running)):
        if len(rows):
            rank = rank_times(exits[rows], tolerance[rows])[1]
            counts += count_pairs(rank, sample.ended[rows], outlook[rows], sample.weight[rows])
    if not counts[1] > 0:
        raise ValueError("No pair of rows can be ordered: none ends before another of its kind.")
    return float(counts[0] / counts[1])
