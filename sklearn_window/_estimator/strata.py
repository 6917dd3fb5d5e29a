"""The option `strata`: finding its columns, and giving each row the code of its stratum."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._engine.strata.rows import UNSEEN
from sklearn_window._estimator.categories import level_text
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import is_column
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._values import warn_spellings

_MOST_STRATA = 200  # Each has a curve of its own, and the covariance has all their parameters.


class Strata(NamedTuple):
    """What a fit remembers. A pickle holds it as a plain tuple."""

    columns: list[str]
    levels: list[tuple[str, ...]]  # Of each stratum, as text.
    absent: list[list[str]]  # By column: the levels that its type declares but no row fitted had.

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @property
    def labels(self) -> list[str]:
        return [", ".join(level) for level in self.levels]


def strata_columns(option: object, in_X: list[str]) -> list[str]:
    """The names that the option gives. A whole number is a position in `X`."""
    given: list[Any] = list(option) if is_column(option) else [option]  # type: ignore[call-overload]
    names = []
    for each in given:
        is_position = np.issubdtype(type(each), np.integer)
        if not (isinstance(each, str) or (is_position and -len(in_X) <= each < len(in_X))):
            break
        names.append(in_X[each] if is_position else str(each))
    if not given or len(set(names)) < len(given):
        raise ValueError(
            f"strata={option!r:.80} does not name columns. Give the name of a column of X or of "
            "the table, or a list of different names."
        )
    return names


def _combinations(frame: pd.DataFrame, counted: Array) -> tuple[Array, list[tuple[str, ...]]]:
    """The levels of the counted rows in their columns' order, and each row's place among them."""
    codes, texts = [], []
    for name, column in frame.items():
        values = column.astype("category").array
        texts.append([level_text(level) for level in values.categories.tolist()])
        if len(set(texts[-1])) < len(texts[-1]):
            raise ValueError(f"The stratum {name!r} has levels that read alike: {texts[-1]}.")
        blank = np.array([not text.strip() for text in texts[-1]] + [True])[values.codes]
        remedy = "Each row needs a stratum. Give such rows a level of their own, or drop them."
        refuse_rows(blank & counted, frame.index, f"The stratum {name!r}", values, remedy)
        codes.append(values.codes[counted])
    shape, place = [len(each) for each in texts], np.zeros(len(frame), np.intp)
    found, place[counted] = np.unique(np.ravel_multi_index(codes, shape), return_inverse=True)
    by_column = zip(texts, np.unravel_index(found, shape), strict=True)
    return place, list(zip(*([own[j] for j in codes] for own, codes in by_column), strict=True))


def learn_strata(frame: pd.DataFrame, counted: Array) -> Strata:
    """`frame` holds the strata's columns alone."""
    levels, absent = _combinations(frame, counted)[1], []
    if len(levels) > _MOST_STRATA:
        raise ValueError(
            f"strata={list(frame)} gives {len(levels):,} strata, and {_MOST_STRATA} is the limit. "
            "Pool the levels, or bin a number with pandas.qcut. For an id, use the column "
            "'subject' and WindowMixedEffects."
        )
    for (name, column), own in zip(frame.items(), zip(*levels, strict=True), strict=True):
        warn_spellings(np.unique(np.array(own, object)), f"The stratum {name!r}")
        declared = map(level_text, getattr(column.dtype, "categories", ()))
        absent.append([level for level in declared if level not in own])
    return Strata(list(frame), levels, absent)


def stratum_codes(strata: Strata, frame: pd.DataFrame, counted: Array, held_out: bool) -> Array:
    """A stratum that was not fitted is an error, unless a fold may just have lacked it.

    That is so for rows that are scored (`held_out`), and for a level that a category declared.
    """
    place, levels = _combinations(frame, counted)
    known = {level: code for code, level in enumerate(strata.levels)}
    codes = np.array([known.get(level, UNSEEN) for level in levels])[place]
    codes[~counted] = 0
    for level in (level for level in levels if level not in known):
        label, rows = ", ".join(level), counted & (place == levels.index(level))
        if not (
            held_out or any(text in own for text, own in zip(level, strata.absent, strict=True))
        ):
            remedy = f"The fit knows only the strata {strata.labels[:20]}. Use one of them."
            name = f"The stratum {strata.name!r}"
            refuse_rows(rows, frame.index, name, np.full(len(rows), label, object), remedy)
        warn(
            f"No row fitted was in the stratum {label!r} of {strata.name!r}, so {rows.sum():,} "
            "row(s) get the average of the fitted curves. To avoid that, pool rare levels."
        )
    return codes
