"""Scores that are valid for window-censored rows, for any estimator, pipeline or search.

Every function here that takes `(model, X, y)` can also take `(model, table)`. The scorers go into
`scoring=` of `GridSearchCV`, `cross_val_score` and `compare_models`; higher is better.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_rows
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import finite_scores, share_per_window
from sklearn_window._estimator.protocol import FitsLaw, fits_law
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.models import Data
from sklearn_window.intervals._refusals import refuse, refuse_bands

__all__ = ["brier_score", "concordance_index", "make_brier_scorer", "make_tail_scorer"]


def _read(model: Model, X: Rows, y: Table, sample_weight: Any) -> tuple[FitsLaw, Sample]:
    estimator, _, sample = Data.read(X, y, sample_weight).reaching(model)
    if not fits_law(estimator):
        raise ValueError(f"{type(estimator).__name__} fits no law of durations. Use its own score.")
    return estimator, sample


@dataclass(frozen=True)
class _TailScorer:
    level: float
    _uses_likelihood = True

    def __call__(
        self, model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
    ) -> float:
        estimator, sample = _read(model, X, y, sample_weight)
        above, scores = sample.exceeds(self.level), np.zeros(len(sample))
        if sample.upper is not None:
            reach = sample.total + sample.upper - sample.duration
            remedy = f"The band straddles the level {self.level:g}. Use a level at a band's edge."
            refuse(
                sample,
                ~above & (reach > self.level + sample.slack),
                "duration_upper",
                sample.upper,
                remedy,
            )
        if above.any():
            rows, period = sample.take(above), estimator._traits().period
            passed = period * (np.floor(self.level / period + 1e-9) + 1) if period else self.level
            to_level = np.maximum(passed - np.fmax(rows.age, 0.0), 0.0)
            cut = replace(rows, duration=to_level, ended=np.zeros(len(rows), bool), upper=None)
            whole = estimator._row_scores(rows)
            reached = np.where(whole > -np.inf, estimator._row_scores(cut), 0.0)
            scores[above] = finite_scores(whole - reached, rows, estimator._traits())
        return float(share_per_window(scores, sample).sum())


def make_tail_scorer(level: float) -> Callable[..., float]:
    """A scorer that judges only the excesses over one common level.

    It sums, per window, the log-likelihood of each row longer than `level`, given that the row
    reached it. Shorter rows, and so the chance of reaching the level, play no part.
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
    """The mean squared error of the chance that a row goes on for longer than each of `times`.

    Lower is better. The chance is that of the row's own kind: the residual law for a running row
    of unknown age, else the survival given its age. Rows cut before a time are made up for by
    inverse weights, estimated apart for running rows and the others, which assumes that the
    cutting does not depend on the covariates.
    """
    estimator, sample = _read(model, X, y, sample_weight)
    refuse_bands(sample, "The Brier score needs exact times. Use score.")
    at = [check_number("times", t) for t in np.ravel(times).tolist()]
    total = 0.0
    for group in (sample.running, ~sample.running):
        rows = sample.take(group & (sample.weight > 0))
        if len(rows):
            law = estimator._law_fit().law(rows.X)
            if getattr(law, "horizon", np.inf) < np.inf:  # Its scoring form is known throughout.
                law = law.smoothed()
            total += sum(_squared_errors(law, rows, t) for t in at)
    return float(total / len(at) / sample.weight.sum())


def _squared_errors(law: Any, rows: Sample, time: float) -> float:
    age, slack = np.fmax(rows.age, 0.0), rows.slack
    with np.errstate(invalid="ignore"):
        given_age = np.nan_to_num(
            np.exp(law.logsf(age + time) - law.logsf(np.where(age > 0, age, -1)))
        )
    chance = np.where(rows.ageless, law.residual_sf(time), given_age)
    # Kaplan-Meier's jumps are the inverse-probability weights of the rows that ended.
    ranked = rank_rows(None, rows.duration, rows.ended, slack)
    curve, size = ProductLimit(ranked, rows.weight), rows.weight.sum()
    survival = np.append(1.0, np.exp(curve.log_survival))
    jump = np.append(0.0, -np.diff(survival) / curve.events)
    ended = rows.ended & (rows.duration <= time + slack)
    going = ~ended & (rows.duration >= time - slack)
    left = survival[ranked.last[ended].max(initial=0)]
    if left > 0 and not going.any():
        raise ValueError(
            f"times includes {time:g}, but rows of one kind were only watched for up to "
            f"{rows.duration.max():g}. Use shorter times."
        )
    errors = (rows.weight * jump[ranked.last] * chance**2)[ended].sum()
    if going.any():
        errors += left * np.average((1 - chance[going]) ** 2, weights=rows.weight[going])
    return float(size * errors)


@dataclass(frozen=True)
class _BrierScorer:
    times: Column

    def __call__(
        self, model: Model, X: Rows, y: Table | None = None, sample_weight: Column | None = None
    ) -> float:
        return -brier_score(model, X, y, times=self.times, sample_weight=sample_weight)


def make_brier_scorer(times: Column) -> Callable[..., float]:
    """A scorer that returns minus `brier_score` at `times`."""
    return _BrierScorer(times)


def concordance_index(model: Model, X: Rows, y: Table | None = None) -> float:
    """Harrell's share of pairs of rows that the model puts in the right order; also a scorer.

    Running rows are compared only with each other, since they are longer for the same
    covariates. Rows are ordered by their predicted chance of outlasting the median observed
    length. One half is no better than chance.
    """
    from lifelines.utils import concordance_index as harrell

    estimator, sample = _read(model, X, y, None)
    refuse_bands(sample, "The concordance index needs exact times. Use score.")
    remedy = "Rows that enter late cannot be ordered against the others. Select those of age 0."
    refuse(sample, ~sample.running & (sample.age > 0), "age", sample.age, remedy)
    law = estimator._law_fit().law(sample.X).smoothed()
    outlook = np.broadcast_to(law.logsf(np.median(sample.duration)), len(sample))
    right = total = 0.0
    for group in (sample.running, ~sample.running):
        rows = sample.take(group)
        rank = rank_times(rows.duration, rows.slack)[1]
        pairs = _count_pairs(rank, rows.ended)
        if pairs:
            order = np.unique(outlook[group], return_inverse=True)[1]
            right, total = right + pairs * harrell(rank, order, rows.ended), total + pairs
    if not total:
        raise ValueError("No pair of rows can be ordered: none ends before another of its kind.")
    return float(right / total)


def _count_pairs(rank: Array, ended: Array) -> float:
    """Pairs in which one row ended while the other was still being watched."""
    key = np.sort(2 * rank + ~ended)
    return float(np.sum(len(key) - np.searchsorted(key, 2 * rank[ended], side="right")))
