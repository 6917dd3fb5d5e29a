"""The type and levels of a raw column that an expression reads.

An expression such as `I(grade >= 'medium')` runs on whatever it is given. So a fit remembers each
column's type, and later rows are converted to that type, or refused.
"""

from typing import Literal, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from sklearn_window._estimator.categories import level_codes, level_text
from sklearn_window._estimator.inputs import decimal_commas, read_covariate
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._refusals import name_rows, refuse_rows
from sklearn_window.intervals._values import column_type, warn_spellings

# What an expression does with a column: hands it to C(), parses it with .str or .astype, tests it
# for equality, or anything else.
Use: TypeAlias = Literal["category", "parsed", "label", "value"]

# Text with more values than this holds ids or dates, of which later rows will have new ones.
_MOST_LEVELS = 100


class ColumnType(TypedDict):
    """What a fit remembers of one column."""

    kind: str  # That of `column_type`, "category", "ordered category" or "whole numbers".
    levels: list[object] | None  # A category always has them.
    is_closed: bool  # Whether a value outside the levels is a mistake.


def kind_of(column: pd.Series) -> str:
    """A `ColumnType.kind`."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "ordered category" if column.dtype.ordered else "category"
    return column_type(column, f"Covariate {column.name!r}", column.index)


def learn_type(column: pd.Series, uses: set[Use]) -> ColumnType:
    kind, label = kind_of(column), f"Covariate {column.name!r}"
    is_closed = bool(uses & {"label", "value"})
    if uses == {"parsed"} and column.dtype.kind in "iu":
        kind = "whole numbers"
    if not (kind.endswith("category") or (kind == "text" and is_closed)):
        return ColumnType(kind=kind, levels=None, is_closed=False)
    given = column.astype("category").cat.categories.tolist()
    if "value" in uses and (remedy := decimal_commas(given)):
        refuse_rows(np.ones(len(column), bool), column.index, label, column.array, remedy)
    if kind == "text":
        if len(given) > _MOST_LEVELS:
            return ColumnType(kind=kind, levels=None, is_closed=False)
        warn_spellings(np.array(given, object), label)
    levels = [each if type(each) in (bool, int, float) else level_text(each) for each in given]
    return ColumnType(kind=kind, levels=levels, is_closed=is_closed)


def as_fitted(column: pd.Series, known: ColumnType, weight: Array | None) -> pd.Series:
    """A copy of the known type. Numbers are floats, whose powers do not overflow.

    Without `weight` the rows are those of a prediction.
    """
    if known["levels"] is not None:
        return _with_levels(column, known, known["levels"], weight)
    label, kind = f"Covariate {column.name!r}", known["kind"]
    numeric = "numbers", "whole numbers", "flags"
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    if kind_of(column) not in (numeric if kind in numeric else (kind,)):
        remedy = decimal_commas(column) or f"The fit had {kind} in this column. Give the same."
        refuse_rows(np.ones(len(column), bool), column.index, label, column.array, remedy)
    if kind not in numeric:
        return column.copy()
    values = pd.Series(read_covariate(column, column.name), column.index, copy=True)
    if kind == "whole numbers":  # As text, 3 is "3" and not "3.0".
        return pd.Series([int(v) if v.is_integer() else v for v in values], column.index, object)
    if kind == "flags":
        remedy = "The fit had flags in this column. Use True or 1, and False or 0."
        refuse_rows(~values.isin((0, 1)).to_numpy(), column.index, label, column.array, remedy)
    return values.astype(bool) if kind == "flags" else values


def _with_levels(
    column: pd.Series, known: ColumnType, levels: list[object], weight: Array | None
) -> pd.Series:
    """A held-out fold may hold a rare level, but a prediction must not, nor can an order."""
    codes, texts = level_codes(column, str(column.name), None)
    by_text = {level_text(level): level for level in levels}
    by_text |= {text: text for text in texts if text not in by_text}
    place = pd.Index(list(by_text), dtype=object).get_indexer(texts)[codes]
    new = (place >= len(levels)) & (True if weight is None else weight > 0)
    is_ordered = known["kind"] == "ordered category"
    if known["is_closed"] and new.any():
        rows = name_rows(new, column.index, f"Covariate {column.name!r}", column.array)
        message = f"{rows}. The fit knows only the levels {levels[:20]}."
        if weight is None or is_ordered:
            raise ValueError(f"{message} Use one of them.")
        warn(f"{message} The formula reads a new level as it stands. Check its spelling.")
    values = pd.Categorical.from_codes(place, list(by_text.values()), is_ordered)
    return pd.Series(values, column.index, object if known["kind"] == "text" else None)
