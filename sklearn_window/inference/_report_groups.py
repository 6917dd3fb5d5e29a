"""The report's part `groups`: what each level of each category rests on, and its averages."""

from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._engine.spline.knots import horizon
from sklearn_window._estimator.protocol import fits_distribution
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.models import unwrap
from sklearn_window.inference._average import Group, Standardization
from sklearn_window.inference._average_request import MEAN, read_request
from sklearn_window.inference._averaging import Averaging
from sklearn_window.inference._page import Section, spell_estimate
from sklearn_window.inference._report_durations import is_extrapolated

_AVERAGES = ["mean", "mean_lower", "mean_upper", "median", "median_lower", "median_upper"]
_FEW_ENDINGS = 5  # A ratio's Wald interval is unreliable with fewer.


def no_groups() -> pd.DataFrame:
    index = pd.MultiIndex.from_tuples([], names=["column", "level"])
    return pd.DataFrame([], index, ["rows", "endings", *_AVERAGES], float)


def describe_groups(
    model: Model, X: Rows, y: Table | None, sample_weight: Column | None, confidence: float
) -> tuple[pd.DataFrame, list[Section]]:
    """The table and its sections. The page also has the averages over all rows."""
    states = getattr(unwrap(model)[0], "states_", [None])
    rows: dict[tuple[Hashable, ...], Array] = {}
    for state in states:
        table = Standardization(model, X, y, None, state, sample_weight, needs_distribution=False)
        if table.estimator._feature_names():
            rows[state, None, "all rows"] = _describe(table, [table.everyone()], confidence)[0]
        for name, levels in table.categories():
            groups = list(table.groups_at({name: levels}))
            described = zip(levels, _describe(table, groups, confidence), strict=True)
            rows |= {(state, name, level): values for level, values in described}
    levels = {key: values[:-2] for key, values in rows.items() if key[1] is not None}
    frame = no_groups()
    if levels:
        index = pd.MultiIndex.from_tuples(levels, names=["state", "column", "level"])
        index = index.droplevel("state") if states == [None] else index
        frame = pd.DataFrame(list(levels.values()), index, frame.columns)
    frame = frame.astype({"rows": int, "endings": int}) if _is_whole(frame) else frame
    return frame, list(_sections(rows, confidence))


def _is_whole(frame: pd.DataFrame) -> bool:
    return bool((frame[["rows", "endings"]] % 1 == 0).all(axis=None))


def _describe(table: Standardization, groups: list[Group], confidence: float) -> Array:
    """By group: the table's columns, and whether the mean and the median are extrapolated."""
    counts = [(own.frequency.sum(), own.frequency @ own.ended) for _, _, own in groups]
    estimator: Any = table.estimator
    if not fits_distribution(estimator):
        return np.hstack([counts, np.full((len(groups), len(_AVERAGES) + 2), np.nan)])
    last = np.array([horizon(own) if len(own) else 0.0 for _, _, own in groups])
    with np.errstate(all="ignore"):
        averaging = Averaging(table.estimator, table.sample, [each.design for each in groups])
        both = []
        for request in MEAN, read_request(estimator, q=0.5):
            both.append(
                averaging.limits(request, confidence if averaging.has_errors else None)[..., 0].T
            )
            averaging.warn_beyond_data(request, both[-1][:, :1])
        late = 1 - averaging.restricted_means(last) / both[0][:, 0]
    record = vars(estimator).get("_data_")
    marks = [is_extrapolated(each, record) for each in late], both[1][:, 0] > last * (1 + 1e-9)
    return np.column_stack([counts, *both, *marks])


def _sections(rows: dict[tuple[Hashable, ...], Array], confidence: float) -> Iterator[Section]:
    if not rows:
        return
    lines, notes, interval = [], [], f"{100 * confidence:g}% CI"
    for (state, name, level), (count, endings, *values) in rows.items():
        label = f"{state}:" * (state is not None) + (
            str(level) if name is None else f"{name}[{level}]"
        )
        mean, median = spell_estimate(*values[:3]), spell_estimate(*values[3:6])
        mean[0], median[0] = (
            mean[0] + "*" * bool(values[6] > 0),
            median[0] + "*" * bool(values[7] > 0),
        )
        lines.append([label, f"{count:,.0f}", f"{endings:,.0f}", *mean, *median])
        if endings < _FEW_ENDINGS:
            notes.append(
                f"{label} has {endings:,.0f} ending{'s' * bool(endings != 1)}. Do not rely on its "
                "averages, or on a ratio that involves it."
            )
    table = np.array(list(rows.values()))
    if np.any(table[:, -2:] > 0):
        notes.append("* Extrapolated: it rests on ages at which none of these rows was observed.")
    header = ["", "rows", "endings", "mean", interval, "median", interval]
    if np.isnan(table[:, 2:-2]).all():
        yield Section("Groups", header[:3], [line[:3] for line in lines], notes)
    else:
        yield Section("Groups, with durations averaged over the population", header, lines, notes)
