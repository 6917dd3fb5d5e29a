"""What the rows show with no model, and what a fit says that they should."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_lifetimes
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import FitsDistribution, fits_distribution
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.models import Data
from sklearn_window.distributions import Distribution
from sklearn_window.nonparametric import WindowNPMLE


def read_fit(
    model: Model, X: Rows, y: Table | None, sample_weight: Column | None
) -> tuple[FitsDistribution, Sample]:
    estimator, _, sample = Data.read(X, y, sample_weight).reaching(model)
    if not fits_distribution(estimator):
        raise ValueError(
            f"{type(estimator).__name__} fits no distribution of durations. Use GapEffectDisplay."
        )
    if estimator._traits().subject_effects:
        warn(
            "The fitted curve is for one interval of a new subject, but the data pool all "
            "intervals, in which quick subjects count more. So they differ even if the model is "
            "right. Look at SubjectEffectsDisplay, and compare families with compare_models."
        )
    if sample.state is not None and (states := getattr(estimator, "states_", None)):
        chosen = getattr(estimator, "state", None)
        sample = sample.take(sample.state == (0 if chosen is None else states.index(chosen)))
    return estimator, sample.take(sample.weight > 0)


def distribution_as_seen(estimator: FitsDistribution, X: Array | None) -> Distribution:
    dist, period = estimator._distribution_fit().distribution(X), estimator._traits().period
    return dist if period is None else dist.sampled(period)


def mean_curve(
    estimator: FitsDistribution,
    rows: Sample,
    curve: Callable[[Distribution, Array], Array],
    times: Array,
) -> Array:
    """A curve of the distribution as seen, averaged over the covariates of up to 500 rows."""
    if rows.X is None:
        return curve(distribution_as_seen(estimator, None), times)
    some = slice(None, None, 1 + len(rows) // 500)
    values = curve(distribution_as_seen(estimator, rows.X[some]), times[:, None])
    return np.average(values, axis=1, weights=rows.weight[some])


def seen_survival(rows: Sample) -> pd.Series:
    """The survival of rows of known age, by time, as Kaplan and Meier or Turnbull estimate it.

    Within bands the data say nothing, so then the times are those at which rows end or bands do.
    """
    rows = replace(rows, running=np.zeros(len(rows), bool), X=None)
    if rows.upper is None or not rows.banded.any():
        curve = ProductLimit(rank_lifetimes(rows), rows.weight)
        return pd.Series(np.exp(curve.log_survival), curve.times)
    with collect_warnings():
        dist = WindowNPMLE(resolution="exact")._refit(rows)._result.curve
    ends = np.where(rows.banded, rows.age + rows.upper, rows.total)[rows.ended]
    times = np.unique(np.append(ends, rows.total[rows.banded & (rows.total > 0)]))
    return pd.Series(dist.sf(times), times).dropna()
