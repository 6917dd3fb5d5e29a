"""Errors about rows: each names the column, the first few rows with their values, and a remedy."""

import numpy as np

from sklearn_window._engine.hazards.product_limit import Ranked, rank_lifetimes
from sklearn_window._engine.sample import KINDS, Sample
from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._types import Labels


def show(value: object) -> str:
    """A value as a user would type it."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    return repr(value) if isinstance(value, str) else str(value).removesuffix(" 00:00:00")


def name_rows(bad: Array, labels: Labels, name: str, values: Labels) -> str:
    """A clause that gives the first few rows marked `bad`, with their values."""
    rows = np.flatnonzero(bad)
    found = ", ".join(f"{show(values[row])} in row {show(labels[row])}" for row in rows[:3])
    return f"{name} is {found}" + (f" ({len(rows):,} rows in all)" if len(rows) > 3 else "")


def refuse_rows(bad: Array, labels: Labels, name: str, values: Labels, remedy: str) -> None:
    """Raise for the rows marked `bad`, naming the first few with their values."""
    if bad.any():
        raise ValueError(f"{name_rows(bad, labels, name, values)}. {remedy}")


def refuse(sample: Sample, bad: Array, name: str, values: Labels, remedy: str) -> None:
    refuse_rows(bad, sample.labels, name, values, remedy)


def refuse_kinds(sample: Sample, bad: Array, remedy: str) -> None:
    if bad.any():
        refuse(sample, bad, "censoring", np.array(KINDS)[sample.kind], remedy)


def refuse_bands(sample: Sample, remedy: str) -> None:
    refuse(sample, sample.banded, "duration_upper", sample.upper, remedy)


def refuse_bounds(sample: Sample, remedy: str) -> None:
    lower, upper = sample.bounds
    refuse(sample, lower > 0, "truncation_lower", lower, remedy)
    refuse(sample, upper < np.inf, "truncation_upper", upper, remedy)


def refuse_fractions(sample: Sample, step: float, remedy: str) -> None:
    """Raise unless every length is a whole number of steps."""
    tolerance = sample.tolerance
    for name, values in ("duration", sample.duration), ("age", sample.age):
        refuse(sample, count_steps(values, step, tolerance)[1], name, values, remedy)


def checked_lifetimes(sample: Sample) -> Ranked:
    """Rows of known age on the clock of their own length, if a product-limit estimate suits."""
    refuse_bounds(sample, "A product-limit estimate cannot allow for it. Use WindowNPMLE.")
    if not sample.age[sample.running].any():
        remedy = (
            "Every running row has the age 0, which stands for a length-biased total. A "
            "product-limit estimate would ignore that bias. Use CoxVardi, or NaN for unknown ages."
        )
        refuse(sample, sample.running, "age", sample.age, remedy)
    ranked = rank_lifetimes(sample)
    remedy = (
        "A product-limit estimate needs every interval to be under observation for some time "
        "before it ends. For lengths that were seen all at once, use CoxVardi."
    )
    unseen = sample.ended & (ranked.first >= ranked.last)
    refuse(sample, unseen, "duration", sample.duration, remedy)
    return ranked
