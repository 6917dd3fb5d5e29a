"""A categorical covariate, as treatment contrasts with its first level."""

from numbers import Real
from typing import TypedDict

import numpy as np
import pandas as pd

from sklearn_window._estimator.inputs import decimal_commas
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._values import warn_spellings


class Levels(TypedDict):
    """What a fit remembers of one column. Levels are kept as text, so that pickles stay plain."""

    fitted: list[str]  # The first is the reference.
    shares: list[float]  # The proportion of the fitted rows at each level.
    absent: list[str] | None  # Declared, but in no row fitted; None if the dtype lists no levels.


def level_text(level: object) -> str:
    """The same for 1 and 1.0, since a missing value or a container may turn one into the other."""
    is_whole = isinstance(level, Real) and not isinstance(level, bool) and float(level).is_integer()
    return str(level).removesuffix(".0") if is_whole else str(level)


def level_codes(column: pd.Series, name: str, weight: Array | None) -> tuple[Array, list[str]]:
    """A row of zero weight may have no level, and then gets the first."""
    values = column.astype("category").array
    missing = values.codes < 0 if weight is None else (values.codes < 0) & (weight > 0)
    remedy = "Give such rows a level of their own, impute one, or drop them."
    refuse_rows(missing, column.index, f"Covariate {name!r}", values, remedy)
    texts = [level_text(level) for level in values.categories.tolist()] or [""]
    if len(set(texts)) < len(texts):
        raise ValueError(f"Covariate {name!r} has levels that read alike: {texts}. Rename them.")
    return np.maximum(values.codes, 0), texts


def learn_levels(column: pd.Series, name: str, weight: Array | None, is_listed: bool) -> Levels:
    """`is_listed` says that an unordered category declares every level that there is."""
    codes, texts = level_codes(column, name, weight)
    totals = np.bincount(codes, weight, len(texts))
    fitted = [text for text, total in zip(texts, totals, strict=True) if total]
    warn_spellings(np.array(fitted, object), f"Covariate {name!r}")
    if not fitted:
        raise ValueError(f"Covariate {name!r} is missing in every row fitted. Drop it.")
    if not totals[0] and len(fitted) > 1:
        warn(
            f"No row fitted has {texts[0]!r}, the first level of covariate {name!r}, so its "
            f"effects are contrasts with {fitted[0]!r}. To confirm that, use "
            ".cat.remove_unused_categories()."
        )
    absent = [text for text, total in zip(texts, totals, strict=True) if not total]
    shares = (totals[totals > 0] / totals.sum()).tolist()
    is_listed = is_listed or getattr(column.dtype, "ordered", False)
    return Levels(fitted=fitted, shares=shares, absent=absent if is_listed else None)


def warn_numbers_as_text(name: str, levels: Levels, is_text: bool) -> None:
    """One stray word, or a decimal comma, turns a file's column of numbers into text."""
    fitted = levels["fitted"]
    remedy = decimal_commas(fitted)
    if is_text and len(fitted) > 10 and not remedy:
        is_numeric = pd.notna(pd.to_numeric(fitted, errors="coerce")).mean() > 0.8
        remedy = "Convert it with pandas.to_numeric." if is_numeric else ""
    if remedy:
        warn(
            f"Covariate {name!r} holds numbers as text, so it is fitted as a category of "
            f"{len(fitted):,} levels. {remedy} To confirm the category, use C() in a formula."
        )


def is_like_id(levels: Levels, n_rows: float) -> bool:
    """Whether the levels are many and small. The more there are, the larger each must be."""
    count = len(levels["fitted"])
    return count > 100 and n_rows / count < count / 20


def contrasts(column: pd.Series, name: str, levels: Levels, weight: Array | None) -> Array:
    """One indicator for each fitted level but the first.

    A level that a fold happened to lack gets the average of the others, which does not depend on
    their order. A level that was never declared is an error.
    """
    codes, texts = level_codes(column, name, weight)
    place = pd.Index(levels["fitted"], dtype=object).get_indexer(texts)[codes]
    matrix = (place[:, None] == np.arange(1, len(levels["fitted"]))).astype(float)
    new = place < 0
    matrix[new] = levels["shares"][1:]
    if weight is not None:
        new &= weight > 0
    if new.any():
        if levels["absent"] is not None:
            undeclared = new & ~pd.Index(texts).isin(levels["absent"])[codes]
            remedy = f"The fit knows only the levels {levels['fitted'][:20]}. Use one of them."
            refuse_rows(undeclared, column.index, f"Covariate {name!r}", column.array, remedy)
        warn(
            f"No row fitted had the level {texts[codes[new.argmax()]]!r} of covariate {name!r}, so "
            f"{new.sum():,} row(s) get the average effect of the fitted levels. To avoid that, "
            "pool rare levels."
        )
    return matrix
