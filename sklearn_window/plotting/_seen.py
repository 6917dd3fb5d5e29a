"""What the rows show with no model, and what a fit says that they should."""

from collections.abc import Callable, Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from sklearn_window._engine.coarse import as_delayed
from sklearn_window._engine.hazards.product_limit import ProductLimit, rank_lifetimes
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.pieces import joined
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import FitsDistribution, fits_distribution
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window._tools.models import Data, described_rows, in_state, unwrap
from sklearn_window.distributions import Distribution
from sklearn_window.nonparametric import WindowNPMLE

Curve = Callable[[FitsDistribution, Sample, Array], Array]

_AVERAGED = 100  # The rows over whose covariates a fitted curve is averaged.
_SIMULATED = 20_000  # Their survival has a standard error of at most 0.004.


def read_fit(
    model: Model, X: Rows, y: Table | None, sample_weight: Column | None, state: Hashable = None
) -> tuple[FitsDistribution, Sample]:
    """The rows are labelled by their positions in the table."""
    estimator = in_state(unwrap(model)[0], state)
    sample = Data.read(X, y, sample_weight).reaching(model)[2]
    sample = replace(sample, labels=np.arange(len(sample)))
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
    return estimator, joined(sample.take(described_rows(estimator, sample) & (sample.weight > 0)))


def is_distorted(sample: Sample) -> bool:
    """Whether recall errors or truncation stand between the fitted distribution and the rows.

    The rows are then taken as they are, and held against `simulated` ones.
    """
    return sample.recall_sd is not None or sample.has_bounds


def without_bounds(rows: Sample) -> Sample:
    return replace(rows, truncation_lower=None, truncation_upper=None)


def distribution_as_seen(estimator: FitsDistribution, X: Array | None) -> Distribution:
    dist, period = estimator._distribution_fit().distribution(X), estimator._traits().period
    return dist if period is None else dist.sampled(period)


def simulated(estimator: FitsDistribution, sample: Sample) -> Sample:
    """Many rows from the fit, observed as `sample` was, and always the same ones."""
    rows = np.arange(max(len(sample), _SIMULATED)) % len(sample)
    plain = replace(sample, labels=np.arange(len(sample)), duration=sample.middle, upper=None)
    return estimator._simulate(plain.take(rows), np.random.default_rng(0))


def survival(estimator: FitsDistribution, rows: Sample, times: Array) -> Array:
    """This and the next are times x rows, or one column for all rows."""
    return np.asarray(distribution_as_seen(estimator, rows.X).sf(times))


def residual_survival(estimator: FitsDistribution, rows: Sample, times: Array) -> Array:
    """The probability that a running row has more than `times` left."""
    sampling = estimator._fitted_sampling()
    if sampling.onsets.unrestricted:
        dist = distribution_as_seen(estimator, rows.X)
        return np.exp(dist.logsf(rows.age + times) - dist.logsf(rows.age))
    if not (sampling.onsets.rate or sampling.parameters):
        return np.asarray(distribution_as_seen(estimator, rows.X).residual_sf(times))
    # It is the likelihood of a row of unknown age that is cut then.
    times, row = np.broadcast_arrays(times, np.arange(1 if rows.X is None else len(rows)))
    duration, ones = times.ravel() + (sampling.period or 0.0), np.ones(row.size)
    cut = Sample(row.ravel(), duration, ones == 0, ones == 1, np.nan * ones, ones)
    if not sampling.uses(cut).any():  # Only rows that end within a `length` are sampled.
        cut = replace(cut, ended=~cut.ended, upper=vars(sampling)["length"] * ones)
    dist = estimator._distribution_fit().distribution(rows.X)[row.ravel()]
    return np.exp(sampling.row_log_likelihoods(dist, cut) * (duration > 0)).reshape(row.shape)


def mean_curve(estimator: FitsDistribution, rows: Sample, curve: Curve, times: Array) -> Array:
    """A positive curve, averaged over the rows."""

    def averaged(at: Array) -> Array:
        values = curve(estimator, rows, at[:, None])
        return values[:, 0] if values.shape[1] == 1 else values @ rows.weight / rows.weight.sum()

    if rows.X is None and not np.any(rows.age[rows.running] > 0):
        return averaged(times)
    rows = rows.take(np.arange(0, len(rows), 1 + len(rows) // (20 * _AVERAGED)))
    if len(rows) > _AVERAGED:  # Quantiles of the rows, in the order of their curves.
        order = np.argsort(curve(estimator, rows, np.median(rows.total)[None, None])[0])
        if len(order) > 1:
            total = np.cumsum(rows.weight[order])
            chosen = np.searchsorted(total, total[-1] * (np.arange(_AVERAGED) + 0.5) / _AVERAGED)
            rows = replace(rows.take(order[chosen]), weight=np.ones(_AVERAGED))
    return _interpolated(averaged, times)


def _interpolated(curve: Callable[[Array], Array], times: Array) -> Array:
    """A curve at all `times`, computed at only as many as give its log to about 0.001."""
    if len(times) < 60:
        return curve(times)
    known = np.linspace(0, len(times) - 1, 13).astype(np.intp)
    values, every = np.zeros(len(times)), np.arange(len(times))
    values[known], new = curve(times[known]), (known[1:] + known[:-1]) // 2
    while np.all(values[known] > 0):
        guess = np.exp(PchipInterpolator(known, np.log(values[known]))(every))
        if not len(new):
            return np.asarray(guess)
        values[new], known = curve(times[new]), np.union1d(known, new)
        missed = np.searchsorted(known, new[~np.isclose(guess[new], values[new], 3e-3, 0)])
        halves = np.append(known[missed] + known[missed - 1], known[missed] + known[missed + 1])
        new = np.setdiff1d(halves // 2, known)
    return curve(times)


def seen_survival(rows: Sample, period: float | None) -> pd.Series:
    """The survival of rows of known age, by time, as Kaplan and Meier or Turnbull estimate it.

    Within bands the data say nothing, so then the times are those at which rows end or bands do.
    In frames it is that of the runs which cover a frame, and under truncation of those listed.
    """
    rows = replace(as_delayed(without_bounds(rows), period), X=None)
    lifetimes = rows if period is None else as_lifetimes(rows, period)
    if lifetimes.upper is None or not rows.banded.any():
        curve = ProductLimit(rank_lifetimes(lifetimes), rows.weight)
        seen = pd.Series(np.exp(curve.log_survival), curve.times)
    else:
        with collect_warnings():
            dist = WindowNPMLE(resolution=period or "exact")._refit(rows)._result.curve
        total, upper = lifetimes.total, np.maximum(lifetimes.age, 0) + lifetimes.upper
        ends = np.where(rows.banded, upper, total)[rows.ended]
        times = np.unique(np.append(ends, total[rows.banded & (total > 0)]))
        seen = pd.Series(dist.sf(times), times).dropna()
    return seen if period is None else beyond(seen, 0.0)


def beyond(seen: pd.Series, level: float) -> pd.Series:
    """A survival curve, given that `level` is exceeded."""
    later = seen.index > level * (1 + 1e-9)
    return seen[later] / np.append(1.0, seen[~later])[-1]
