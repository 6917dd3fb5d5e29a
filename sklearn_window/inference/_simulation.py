"""The parametric bootstrap: tables simulated from a fit, and a model fitted to them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import fits_distribution
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window._tools.models import Data, innermost
from sklearn_window.distributions import Distribution, PiecewiseExponential
from sklearn_window.distributions._counts import CountFamily
from sklearn_window.intervals._refusals import refuse, refuse_bands
from sklearn_window.intervals._table import as_frame, is_table, make_table

_MAX_SIMULATED_ROWS = 10_000_000


def parametric_refitter(
    model: Model, fitted: Model, data: Data
) -> Callable[[np.random.Generator], Model]:
    """A function that redraws every row's length from the fit, and fits the model to them."""
    if data.survey is not None:
        raise ValueError(
            "kind='parametric' cannot simulate the sampling that survey weights (the column "
            "survey_weight, or a sample_weight that is not whole) make up for. Use kind='block'."
        )
    if data.weight is not None:
        if data.weight.sum() > _MAX_SIMULATED_ROWS:
            raise ValueError(
                f"kind='parametric' draws one length for each of the {data.weight.sum():,.0f} rows "
                f"that sample_weight counts, and {_MAX_SIMULATED_ROWS:,} at most. Use kind='block'."
            )
        rows = np.repeat(np.arange(len(data)), data.weight.astype(np.intp))
        data = replace(data.take(rows), weight=None)
    with collect_warnings():
        estimator, _, sample = data.reaching(fitted)
    name, linked = type(innermost(model)[0]).__name__, estimator._traits().subject_effects
    if (
        linked
        or not fits_distribution(estimator)
        or (sample.state is not None and sample.state.any())
    ):
        raise ValueError(f"kind='parametric' cannot simulate from {name}. Use kind='block'.")
    if getattr(estimator, "weight", None) is not None:
        raise ValueError("kind='parametric' simulates length bias only. Use kind='block'.")
    dist, period = estimator._distribution_fit().distribution(sample.X), estimator._traits().period
    if isinstance(dist, PiecewiseExponential) and dist.horizon < np.inf:
        raise ValueError(
            f"The distribution of {name} is unknown beyond {dist.horizon:g}. Use kind='block'."
        )
    room, frame = _room(sample), as_frame(data.table)

    def refit(rng: np.random.Generator) -> Model:
        age, length = _draw_lengths(dist, sample, period, rng)
        ended = length < room - (period or 0.0) / 2
        if isinstance(dist, CountFamily):
            ended |= ~sample.ageless & (length == room)
        duration = np.where(ended, length, room)
        if not is_table(data.table):
            return data.with_table(np.fmax(age, 0.0) + duration).fit(model, review=False)
        columns = {
            "duration": duration,
            "censoring": make_table(duration, ended, sample.running)["censoring"].array,
        }
        if "age" in frame:
            columns["age"] = age
        if sample.start is not None:
            columns["stop"] = sample.start + duration
        return data.with_table(frame.assign(**columns)).fit(model, review=False)

    return refit


def _room(sample: Sample) -> Array:
    """How long each row could have been watched."""
    remedy = (
        "kind='parametric' cannot tell how this row would have been observed. Use kind='block'."
    )
    refuse_bands(sample, remedy)
    if sample.start is None or sample.window_stop is None:
        if sample.ended.all():
            return np.full(len(sample), np.inf)
        raise ValueError(
            "kind='parametric' needs the columns 'start' and 'window_stop' to censor the lengths "
            "it draws. Build the table with from_spans, or use kind='block'."
        )
    room = sample.window_stop - sample.start
    early = ~sample.ended & (room - sample.duration > sample.tolerance)
    refuse(sample, np.isnan(room) | early, "duration", sample.duration, remedy)
    return room


def _draw_lengths(
    dist: Distribution, sample: Sample, period: float | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """An age and an uncut remaining length for each row, under the row's sampling scheme."""
    age, length = sample.age.copy(), np.empty(len(sample))
    running = np.flatnonzero(sample.running)
    length[running] = dist[running].residual_rvs(len(running), rng)
    known = np.flatnonzero(sample.running & ~sample.ageless)
    age[known] = dist[known].rvs(len(known), rng, age=length[known]) - length[known]
    todo = np.flatnonzero(~sample.running)
    if period is None:
        reached = np.where(age[todo] > 0, age[todo], -1.0)
        length[todo] = dist[todo].rvs(len(todo), rng, age=reached) - age[todo]
        return age, length
    length[running] = period * np.ceil(length[running] / period)
    age[known] = period * np.floor(age[known] / period + rng.uniform(size=len(known)))
    while len(todo):  # A run starts anywhere within a frame, and is seen only if it spans a tick.
        whole = dist[todo].rvs(len(todo), rng, age=np.maximum(age[todo] - period, 0.0))
        frames = np.floor(whole / period + rng.uniform(size=len(todo)))
        length[todo] = period * frames - age[todo]
        todo = todo[(frames < 1) | (length[todo] < -period / 2)]
    return age, np.maximum(length, 0.0)
