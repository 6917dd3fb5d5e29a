"""Drawing resamples, and fitting a model to them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from sklearn_window._engine.sample import Sample, repeat_windows
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.protocol import fits_law
from sklearn_window._helpers.typing import Array, Model
from sklearn_window._tools.models import Data, innermost, unwrap, window_codes
from sklearn_window.distributions import Distribution, PiecewiseExponential
from sklearn_window.distributions._counts import CountFamily
from sklearn_window.intervals._refusals import refuse, refuse_bands
from sklearn_window.intervals._table import as_frame, is_table, make_table

_MAX_JACKKNIFE = 200


@dataclass
class Blocks:
    """The independent blocks of a data set. Block b stands for `mass[b]` equal ones."""

    of_row: Array
    mass: Array
    data: Data  # Without the weights that went into `mass`.

    @classmethod
    def find(cls, data: Data, groups: Any) -> "Blocks":
        codes, weight = window_codes(data.table, None, groups), data.weight
        count = int(codes.max()) + 1
        if weight is not None and count == len(data) and np.all(weight % 1 == 0):
            return cls(codes, weight.astype(np.int64), replace(data, weight=np.ones(count)))
        if count < 2:
            raise ValueError(
                "The block bootstrap needs several windows, but the table has one. Drop the "
                "'window' column if its rows are independent, or use intervals.cut_windows."
            )
        return cls(codes, np.ones(count, np.int64), data)

    def draw(self, rng: np.random.Generator) -> Array:
        """The number of copies of each row."""
        total, count = self.mass.sum(), len(self.mass)
        if total == count and self.mass.all():
            return np.bincount(rng.integers(count, size=count), minlength=count)[self.of_row]
        return rng.multinomial(total, self.mass / total)[self.of_row]

    @property
    def n_jackknife(self) -> int:
        return int(min(self.mass.sum(), _MAX_JACKKNIFE))

    def without(self, part: int) -> Array:
        """The copies of each row when every `n_jackknife`-th block, from `part`, is left out."""
        order = np.random.default_rng(0).permutation(len(self.mass))
        upto = (np.cumsum(self.mass[order]) - part - 1) // self.n_jackknife + 1
        copies = self.mass.copy()
        copies[order] -= np.diff(upto, prepend=0)
        return copies[self.of_row]


def block_refitter(
    model: Model, fitted: Model, blocks: Blocks, with_errors: bool
) -> Callable[[Array], Any]:
    """A function from the copies of each row to a fitted model."""
    data = blocks.data
    if isinstance(fitted, WindowEstimator) and type(fitted).fit is WindowEstimator.fit:
        return fitted._refitter(data.reaching(fitted)[2], with_errors)
    model, windows = _fix_options(model, fitted), window_codes(data.table)

    def refit(copies: Array) -> Any:
        if blocks.mass.max() > 1:
            rows = np.flatnonzero(copies)
            return replace(data.take(rows), weight=copies[rows].astype(float)).fit(model)
        rows, window = repeat_windows(windows, copies)
        order = np.argsort(window, kind="stable")  # Copies side by side share a fold in a search.
        resample = data.take(rows[order])
        if is_table(resample.table) and "window" in resample.table:
            resample = resample.with_table(resample.table.assign(window=window[order]))
        return resample.fit(model)

    return refit


def _fix_options(model: Model, fitted: Model) -> Any:
    model = inner = clone(model)
    while isinstance(inner, Pipeline):
        inner = inner[-1]
    if isinstance(inner, WindowEstimator):
        inner.set_params(**unwrap(fitted)[0]._fixed_options())
    return model


def parametric_refitter(
    model: Model, fitted: Model, data: Data
) -> Callable[[np.random.Generator], Any]:
    """A function that redraws every row's length from the fit, and fits the model to them."""
    estimator, _, sample = data.reaching(fitted)
    name = type(innermost(model)[0]).__name__
    if not fits_law(estimator) or (sample.state is not None and sample.state.any()):
        raise ValueError(f"kind='parametric' cannot simulate from {name}. Use kind='block'.")
    if getattr(estimator, "weight", None) is not None:
        raise ValueError("kind='parametric' simulates length bias only. Use kind='block'.")
    if data.weight is not None:
        raise ValueError(
            "kind='parametric' draws one length per row. Repeat rows instead of sample_weight."
        )
    law, period = estimator._law_fit().law(sample.X), estimator._traits().period
    if isinstance(law, PiecewiseExponential) and law.horizon < np.inf:
        raise ValueError(f"The law of {name} is unknown beyond {law.horizon:g}. Use kind='block'.")
    room, frame = _room(sample), as_frame(data.table)

    def refit(rng: np.random.Generator) -> Any:
        age, length = _draw_lengths(law, sample, period, rng)
        ended = length < room - (period or 0.0) / 2
        if isinstance(law, CountFamily):
            ended |= ~sample.ageless & (length == room)
        duration = np.where(ended, length, room)
        if not is_table(data.table):
            return data.with_table(np.fmax(age, 0.0) + duration).fit(model)
        columns = {
            "duration": duration,
            "censoring": make_table(duration, ended, sample.running)["censoring"].array,
        }
        if "age" in frame:
            columns["age"] = age
        if sample.start is not None:
            columns["stop"] = sample.start + duration
        return data.with_table(frame.assign(**columns)).fit(model)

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
    early = ~sample.ended & (room - sample.duration > sample.slack)
    refuse(sample, np.isnan(room) | early, "duration", sample.duration, remedy)
    return room


def _draw_lengths(
    law: Distribution, sample: Sample, period: float | None, rng: np.random.Generator
) -> tuple[Array, Array]:
    """An age and an uncut remaining length for each row, under the row's sampling scheme."""
    age, length = sample.age.copy(), np.empty(len(sample))
    running = np.flatnonzero(sample.running)
    length[running] = law[running].residual_rvs(len(running), rng)
    known = np.flatnonzero(sample.running & ~sample.ageless)
    age[known] = law[known].rvs(len(known), rng, age=length[known]) - length[known]
    todo = np.flatnonzero(~sample.running)
    if period is None:
        reached = np.where(age[todo] > 0, age[todo], -1.0)
        length[todo] = law[todo].rvs(len(todo), rng, age=reached) - age[todo]
        return age, length
    length[running] = period * np.ceil(length[running] / period)
    age[known] = period * np.floor(age[known] / period + rng.uniform(size=len(known)))
    while len(todo):  # A run starts anywhere within a frame, and is seen only if it spans a tick.
        whole = law[todo].rvs(len(todo), rng, age=np.maximum(age[todo] - period, 0.0))
        frames = np.floor(whole / period + rng.uniform(size=len(todo)))
        length[todo] = period * frames - age[todo]
        todo = todo[(frames < 1) | (length[todo] < -period / 2)]
    return age, np.maximum(length, 0.0)
