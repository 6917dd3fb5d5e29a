"""The parametric bootstrap: tables simulated from a fit, and a model fitted to them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import fits_distribution
from sklearn_window._helpers.typing import Model
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window._tools.models import Data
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
    if not fits_distribution(estimator):
        raise ValueError(
            f"{type(estimator).__name__} leaves its baseline hazard unspecified, so it has no "
            "parametric model to simulate from. Use kind='block'."
        )
    sample, frame = replace(sample, labels=np.arange(len(sample))), as_frame(data.table)
    if hasattr(estimator, "_warn_memory"):
        estimator._warn_memory()
    with collect_warnings():
        estimator._simulate(sample, np.random.default_rng(0))  # Refuse at once, if at all.

    def refit(rng: np.random.Generator) -> Model:
        drawn = estimator._simulate(sample, rng)
        taken = data if np.array_equal(drawn.labels, sample.labels) else data.take(drawn.labels)
        if not is_table(data.table):
            return taken.with_table(drawn.total).fit(model, review=False)
        return taken.with_table(_as_table(drawn, sample, frame)).fit(model, review=False)

    return refit


def _as_table(drawn: Sample, sample: Sample, frame: pd.DataFrame) -> pd.DataFrame:
    """The user's table, with the simulated rows' columns in the place of its own."""
    columns = {
        "duration": drawn.duration,
        "censoring": make_table(drawn.duration, drawn.ended, drawn.running)["censoring"].array,
        "duration_upper": drawn.upper,
        "truncation_upper": drawn.truncation_upper,
        **{name: getattr(drawn, name) for name in ("age", "start", "stop", "recall_sd")},
    }
    for name in "state", "cause":  # Each code takes the label that it has in some row.
        if name in frame and (codes := getattr(sample, name)) is not None:
            known, rows = np.unique(codes, return_index=True)
            new = getattr(drawn, name)
            place = np.where(new < 0, -1, rows[np.searchsorted(known, new)])
            columns[name] = frame[name].array.take(place, allow_fill=True)
    present = {k: values for k, values in columns.items() if k in frame and values is not None}
    return frame.iloc[drawn.labels].assign(**present)
