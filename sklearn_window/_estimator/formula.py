"""The option `formula`: from raw columns to the design matrix.

formulaic parses the formula, and says which categories lose their reference level in which term.
A fit keeps the outcome as lists and dicts, so that it is stored and used without formulaic's
objects, and categories are coded as they are without a formula.
"""

import re
from collections.abc import Mapping
from copy import deepcopy
from difflib import get_close_matches
from functools import lru_cache, reduce
from itertools import product
from typing import TypeAlias, TypedDict

import numpy as np
import pandas as pd

from sklearn_window._estimator.categories import Levels, contrasts, learn_levels
from sklearn_window._estimator.formula_functions import Expression, State
from sklearn_window._estimator.inputs import read_covariates, require_room
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._values import column_type

# The columns of a table that say how an interval ended, and all that have a meaning there.
_OUTCOMES = {"duration", "censoring", "duration_upper", "stop", "cause"}
_TABLE_COLUMNS = {
    *_OUTCOMES,
    *("age", "window", "subject", "start", "window_start", "window_stop", "state"),
    *("survey_weight", "recall_sd", "event_period"),
}

# A product of factors: the position of each, and whether it leaves out its reference level.
Product: TypeAlias = tuple[tuple[int, bool], ...]


class Factor(TypedDict):
    """A column, or an expression of columns."""

    name: str
    columns: list[str]
    states: list[State] | None  # None for a column, whose name is never evaluated.
    levels: Levels | None  # None for numbers.
    width: int  # The number of columns of numbers.


class Formula(TypedDict):
    """What a fit remembers of its formula."""

    factors: list[Factor]
    terms: dict[str, list[Product]]


def learn_formula(
    text: object, frame: pd.DataFrame, weight: Array, *, lists_levels: bool, is_table: bool
) -> Formula:
    """Parse a formula, and take its levels and knots from the rows of positive weight."""
    names = [name for name in frame.columns.tolist() if isinstance(name, str)]
    terms = _parse(text, [name for name in names if not (is_table and name in _TABLE_COLUMNS)])
    distinct = list(dict.fromkeys(factor for term in terms for factor in term))
    factors = [
        Factor(name=name, columns=Expression(name).columns, states=[], levels=None, width=1)
        if is_code
        else Factor(name=name, columns=[name], states=None, levels=None, width=1)
        for name, is_code in distinct
    ]
    for factor in factors:
        if not factor["columns"]:
            raise ValueError(f"The formula's term {factor['name']!r} reads no column. Remove it.")
        if is_table and (outcomes := sorted(_OUTCOMES.intersection(factor["columns"]))):
            raise ValueError(
                f"The formula reads the table's column {outcomes[0]!r}, which is part of the "
                "outcome. Give the right-hand side only, with covariates known at the onset."
            )
    used = weight > 0
    columns = {name: _read_column(frame, name, None, used) for name in _columns_of(factors)}
    for factor in factors:
        _learn_factor(factor, columns, weight[used], lists_levels)
    positions = tuple(tuple(distinct.index(factor) for factor in term) for term in terms)
    coded = _code_terms(positions, tuple(factor["levels"] is not None for factor in factors))
    labels = (":".join(name for name, _ in term) for term in terms)
    return Formula(factors=factors, terms=dict(zip(labels, map(list, coded), strict=True)))


def formula_columns(formula: Formula) -> list[str]:
    """The raw columns that a formula reads."""
    return _columns_of(formula["factors"])


def formula_terms(formula: Formula) -> dict[str, list[str]]:
    """For each term, the names of its columns in the design matrix."""
    factors = formula["factors"]
    return {
        term: [
            ":".join(reversed(names))
            for part in products
            for names in product(*(_names(factors[j], reduced) for j, reduced in reversed(part)))
        ]
        for term, products in formula["terms"].items()
    }


def main_effects(formula: Formula, column: str) -> list[str]:
    """The terms that are functions of this column alone, such as its spline."""
    alone = (factor["name"] for factor in formula["factors"] if factor["columns"] == [column])
    return [name for name in alone if name in formula["terms"]]


def basis_columns(formula: Formula) -> list[str]:
    """The columns that come from a spline or a polynomial, and mean little one at a time."""
    names, factors = formula_terms(formula), formula["factors"]
    return [
        name
        for term, products in formula["terms"].items()
        if any(factors[j]["width"] > 1 for part in products for j, _ in part)
        for name in names[term]
    ]


def design_matrix(formula: Formula, frame: pd.DataFrame, weight: Array | None) -> Array:
    """The columns of `formula_terms`. Without `weight`, the rows are those of a prediction."""
    factors, parts = formula["factors"], [p for each in formula["terms"].values() for p in each]
    width = sum(np.prod([len(_names(factors[j], r)) for j, r in p], dtype=float) for p in parts)
    require_room(len(frame), int(width), True)
    columns = {name: _read_column(frame, name, weight) for name in formula_columns(formula)}
    matrices = [_factor_matrix(factor, columns, weight) for factor in factors]

    def coded(j: int, reduced: bool) -> Array:
        if reduced or factors[j]["levels"] is None:
            return matrices[j]
        return np.column_stack([1 - matrices[j].sum(axis=1), matrices[j]])

    def crossed(first: Array, second: Array) -> Array:
        return (second[:, :, None] * first[:, None, :]).reshape(len(first), -1)

    return np.hstack([reduce(crossed, (coded(*each) for each in part)) for part in parts])


def _parse(text: object, free_columns: list[str]) -> list[list[tuple[str, bool]]]:
    """For each term its factors, and whether each is code. A dot stands for `free_columns`."""
    import formulaic

    example = "such as 'road * night + bs(speed, df=4)'"
    if not isinstance(text, str):
        raise ValueError(f"formula={text!r} is not valid. Give a string, {example}.")
    try:
        context = {"__formulaic_variables_available__": free_columns}
        parsed = formulaic.Formula(text, _context=context)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        reason = re.split(r"\.?\n", str(error))[0].rstrip(".")
        raise ValueError(
            f"formula={text!r} cannot be parsed: {reason}. Give terms {example}, with backticks "
            "around a name that holds spaces or signs."
        ) from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"formula={text!r} has several parts. Give the right-hand side only, {example}. The "
            "table holds the outcome, and its column 'subject' the clusters."
        )
    terms = [[(each.expr, each.eval_method.value) for each in term.factors] for term in parsed]
    if [("1", "literal")] not in terms:
        raise ValueError(
            f"formula={text!r} removes the intercept, but the model's scale or baseline hazard is "
            "its intercept. Leave out '0 +' or '- 1'."
        )
    terms.remove([("1", "literal")])
    if any(kind == "literal" for term in terms for _, kind in term):
        raise ValueError(f"formula={text!r} holds a constant. Use I(), as in I(2 * x).")
    return [[(name, kind == "python") for name, kind in term] for term in terms]


@lru_cache(maxsize=32)
def _code_terms(
    terms: tuple[tuple[int, ...], ...], categorical: tuple[bool, ...]
) -> tuple[tuple[Product, ...], ...]:
    """The products that give each term its columns, such that the matrix has full rank."""
    if all(len(term) == 1 for term in terms):
        return tuple((((j, True),),) for (j,) in terms)
    from formulaic import Formula

    stand_ins = [0.0, 1.0], pd.Categorical(["a", "b"])
    frame = pd.DataFrame({f"f{j}": stand_ins[each] for j, each in enumerate(categorical)})
    text = " + ".join(":".join(f"f{j}" for j in term) for term in terms)
    return tuple(
        tuple(
            tuple((int(each.factor.expr[1:]), each.reduced) for each in scoped.factors)
            for scoped in term.scoped_terms
        )
        for term in Formula(text).get_model_matrix(frame).model_spec.structure[1:]
    )


def _columns_of(factors: list[Factor]) -> list[str]:
    return list(dict.fromkeys(name for factor in factors for name in factor["columns"]))


def _names(factor: Factor, reduced: bool) -> list[str]:
    name, levels = factor["name"], factor["levels"]
    if levels is not None:
        return [f"{name}[{level}]" for level in levels["fitted"][reduced:]]
    return [name] if factor["width"] == 1 else [f"{name}[{j + 1}]" for j in range(factor["width"])]


def _read_column(
    frame: pd.DataFrame, name: str, weight: Array | None, rows: Array | None = None
) -> pd.Series:
    """A raw column, or some `rows` of it. Rows of zero weight may lack a value, and borrow one."""
    names = frame.columns.tolist()
    if names.count(name) > 1:
        raise ValueError(f"The formula reads {name!r}, but two columns have that name. Keep one.")
    if name not in names:
        close = get_close_matches(name, [each for each in names if isinstance(each, str)], 1)
        raise ValueError(
            f"The formula reads {name!r}, but the columns are {names[:30]}. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + "A formula reads the columns of X, or those of the table if that is given alone."
        )
    label = f"Covariate {name!r}"
    column = frame[name] if rows is None or rows.all() else frame[name][rows]
    missing = column.isna().to_numpy()
    remedy = "A formula never drops rows. Impute the value or drop the row."
    needed = missing if weight is None else missing & (weight > 0)
    refuse_rows(needed, column.index, label, column.array, remedy)
    if missing.any():
        source = np.where(missing, np.argmin(missing), np.arange(len(column)))
        column = column.iloc[source].set_axis(column.index)
    return column


def _evaluate(
    factor: Factor, columns: Mapping[str, pd.Series], states: list[State] | None
) -> pd.DataFrame:
    """The factor's values in one or more columns."""
    first = columns[factor["columns"][0]]
    if states is None:
        return first.to_frame()
    values = Expression(factor["name"]).evaluate(
        {name: _for_arithmetic(columns[name]) for name in factor["columns"]}, states
    )
    values = getattr(values, "__wrapped__", values)
    if isinstance(values, dict):
        values = np.column_stack(list(values.values()))
    if np.shape(values)[:1] != (len(first),) or np.ndim(values) > 2:
        raise ValueError(
            f"The formula's term {factor['name']!r} does not give a value for each row. Remove it."
        )
    return pd.DataFrame(values).set_axis(first.index)


def _for_arithmetic(column: pd.Series) -> pd.Series:
    """A copy, with flags as NumPy's and numbers as floats, whose powers do not overflow."""
    dtype = None if _is_category(column) else {"numbers": float, "flags": bool}.get(_kind(column))
    return column.astype(dtype or column.dtype).reset_index(drop=True)


def _is_category(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _kind(column: pd.Series) -> str:
    return column_type(column, f"Covariate {column.name!r}", column.index)


def _learn_factor(
    factor: Factor, columns: Mapping[str, pd.Series], weight: Array, lists_levels: bool
) -> None:
    values = _evaluate(factor, columns, factor["states"])
    first = values.iloc[:, 0].rename(factor["name"])
    if values.shape[1] == 1 and (_is_category(first) or _kind(first) == "text"):
        is_listed = lists_levels and all(_is_category(columns[k]) for k in factor["columns"])
        factor["levels"] = levels = learn_levels(first, factor["name"], weight, is_listed)
        if factor["states"] is None and not _is_category(first):
            _warn_numbers_as_text(factor["name"], levels["fitted"])
        if len(levels["fitted"]) == 1:
            raise NoEstimateError(
                f"Covariate {factor['name']!r} is {levels['fitted'][0]!r} in every row fitted, so "
                "its effect cannot be estimated. Take it out of the formula."
            )
    else:
        factor["width"] = values.shape[1]
    if factor["states"] is not None:
        _require_row_by_row(factor, columns, values)


def _warn_numbers_as_text(name: str, levels: list[str]) -> None:
    """One stray word, or a decimal comma, turns a file's column of numbers into text."""
    numbers = pd.to_numeric(pd.Series(levels).str.replace(",", "."), errors="coerce").notna()
    if len(levels) > 10 and numbers.mean() > 0.8:
        warn(
            f"Covariate {name!r} holds numbers as text, so it is fitted as a category of "
            f"{len(levels):,} levels. Convert it with pandas.to_numeric, or confirm the category "
            "with C()."
        )


def _require_row_by_row(
    factor: Factor, columns: Mapping[str, pd.Series], values: pd.DataFrame
) -> None:
    """A term such as `I(x - x.mean())` would mean something else in every prediction."""
    first = values.iloc[:, 0]
    if factor["levels"] is None:
        order = read_covariates(values.set_axis(_names(factor, True), axis=1))[:, 0]
    else:
        order = pd.factorize(first)[0]
    for row in order.argmin(), order.argmax():
        alone = {name: columns[name].iloc[[row]] for name in factor["columns"]}
        with collect_warnings():
            found = _evaluate(factor, alone, deepcopy(factor["states"])).iloc[0, 0]
        if factor["levels"] is None:
            is_same = abs(float(found) - order[row]) <= 1e-9 * np.abs(order).max()
        else:
            is_same = found == first.iloc[row]
        if not is_same:
            raise ValueError(
                f"The formula's term {factor['name']!r} depends on the other rows, so it would "
                "change its meaning in a prediction. Use center() or scale(), which remember the "
                "fitted rows, or compute the column before the fit."
            )


def _factor_matrix(factor: Factor, columns: Mapping[str, pd.Series], weight: Array | None) -> Array:
    """A category comes without its reference level."""
    states, levels = deepcopy(factor["states"]), factor["levels"]
    values = _evaluate(factor, columns, states)
    if [set(each) for each in states or ()] != [set(each) for each in factor["states"] or ()]:
        raise ValueError(
            f"This version of formulaic cannot use what the fit stored for {factor['name']!r}. Fit "
            "the model again."
        )
    if levels is None:
        return read_covariates(values.set_axis(_names(factor, True), axis=1), weight)
    # Text declares no levels. A held-out fold may hold a rare one, but a prediction must not.
    if weight is None and levels["absent"] is None:
        levels = {**levels, "absent": []}
    return contrasts(values.iloc[:, 0], factor["name"], levels, weight)
