"""The option `formula`: from raw columns to the design matrix.

formulaic says which categories lose their reference level in which term. A fit keeps the outcome as
lists and dicts, so that it is stored and used without formulaic's objects, and categories are coded
as they are without a formula.
"""

from collections.abc import Mapping
from contextlib import suppress
from copy import deepcopy
from difflib import get_close_matches
from functools import lru_cache, reduce
from itertools import product
from typing import NotRequired, TypeAlias, TypedDict

import numpy as np
import pandas as pd

from sklearn_window._estimator.categories import (
    Levels,
    contrasts,
    learn_levels,
    warn_numbers_as_text,
)
from sklearn_window._estimator.column_types import ColumnType, as_fitted, kind_of, learn_type
from sklearn_window._estimator.formula_functions import (
    DEPENDS_ON_OTHER_ROWS,
    State,
    parse_expression,
)
from sklearn_window._estimator.formula_syntax import Piece, parse_terms, spell
from sklearn_window._estimator.inputs import read_covariates, require_room
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse_rows
from sklearn_window.intervals._table import COLUMNS

# The columns of a table that say how an interval ended.
_OUTCOMES = {"duration", "censoring", "duration_upper", "stop", "cause"}

# A product of factors: the position of each, and whether it leaves out its reference level.
Product: TypeAlias = tuple[tuple[int, bool], ...]


class Factor(TypedDict):
    """A column, or an expression of columns."""

    name: str
    columns: list[str]
    states: list[State] | None  # None for a column, whose name is never evaluated.
    levels: Levels | None  # None for numbers.
    width: int  # The number of columns of numbers.
    types: NotRequired[dict[str, ColumnType]]  # Of an expression's columns. Older fits lack it.


class Formula(TypedDict):
    """What a fit remembers of its formula."""

    factors: list[Factor]
    terms: dict[str, list[Product]]
    average: NotRequired[Array]  # From `average_row`. Older fits lack it.


def learn_formula(
    text: object, frame: pd.DataFrame, weight: Array, *, lists_levels: bool, is_table: bool
) -> Formula:
    """Parse a formula, and take its levels and knots from the rows of positive weight."""
    names = frame.columns.tolist()
    terms = parse_terms(text, names, [name for name in COLUMNS if is_table and name in names])
    distinct = {piece: j for j, piece in enumerate(dict.fromkeys(p for t in terms for p in t))}
    factors = [_new_factor(piece) for piece in distinct]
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
    positions = tuple(tuple(distinct[piece] for piece in term) for term in terms)
    coded = _code_terms(positions, tuple(factor["levels"] is not None for factor in factors))

    def named() -> Formula:
        labels = (":".join(factors[j]["name"] for j in term) for term in positions)
        return Formula(factors=factors, terms=dict(zip(labels, map(list, coded), strict=True)))

    formula = named()
    inside = [name for names in formula_terms(formula).values() for name in names]
    if len(formula["terms"]) == len(terms) and len(set(inside)) == len(inside):
        return formula
    for factor in factors:  # A column has the name of another term, such as "a:b".
        if factor["states"] is None:
            factor["name"] = spell(factor["columns"][0])
    return named()


def _new_factor(piece: Piece) -> Factor:
    if piece.column is not None:
        return Factor(name=piece.text, columns=[piece.column], states=None, levels=None, width=1)
    columns = list(parse_expression(piece.text).uses)
    return Factor(name=piece.text, columns=columns, states=[], levels=None, width=1)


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
            for names in product(
                *(factor_names(factors[j], reduced) for j, reduced in reversed(part))
            )
        ]
        for term, products in formula["terms"].items()
    }


def term_factors(formula: Formula) -> dict[str, list[Factor]]:
    """The factors that each term multiplies."""
    return {
        term: [formula["factors"][j] for j in dict.fromkeys(j for p in products for j, _ in p)]
        for term, products in formula["terms"].items()
    }


def main_effects(formula: Formula, column: str) -> list[str]:
    """The terms that are functions of this column alone, such as its spline."""
    alone = (factor["name"] for factor in formula["factors"] if factor["columns"] == [column])
    return [name for name in alone if name in formula["terms"]]


def basis_columns(formula: Formula) -> list[str]:
    """The columns that come from a spline or a polynomial, and mean little one at a time."""
    names = formula_terms(formula)
    return [
        name
        for term, factors in term_factors(formula).items()
        if any(factor["width"] > 1 for factor in factors)
        for name in names[term]
    ]


def design_matrix(formula: Formula, frame: pd.DataFrame, weight: Array | None) -> Array:
    """The columns of `formula_terms`. Without `weight`, the rows are those of a prediction."""
    factors, parts = formula["factors"], [p for each in formula["terms"].values() for p in each]
    width = sum(
        np.prod([len(factor_names(factors[j], r)) for j, r in p], dtype=float) for p in parts
    )
    require_room(len(frame), int(width), True)
    columns = {name: _read_column(frame, name, weight) for name in formula_columns(formula)}
    return _cross(formula, [_factor_matrix(factor, columns, weight) for factor in factors])


def average_row(formula: Formula, frame: pd.DataFrame, weight: Array) -> Array:
    """The row of the design matrix at the average covariates.

    Each raw column of numbers is set to its mean. A category, a flag, or a number that serves as a
    label has no mean, so its factor is averaged over the rows, and terms multiply these averages.
    The linear predictor of that row depends on no label and no reference level.
    """
    averages = [_factor_average(factor, frame, weight)[None] for factor in formula["factors"]]
    return _cross(formula, averages)[0]


def _factor_average(factor: Factor, frame: pd.DataFrame, weight: Array) -> Array:
    levels, used = factor["levels"], weight > 0
    if levels is not None and not factor.get("types"):
        column = frame[factor["columns"][0]]
        if column.nunique() > 1:  # Otherwise it has been set to one stratum.
            return np.array(levels["shares"][1:])
    columns = {name: _read_column(frame, name, None, used) for name in factor["columns"]}
    shares = weight[used] / weight.sum()
    uses = {} if factor["states"] is None else parse_expression(factor["name"]).uses
    means = {
        name: shares @ columns[name].to_numpy(float)
        for name in uses
        if kind_of(columns[name]) == "numbers"
        and not uses[name] & {"category", "label"}
        and not columns[name].isin((0, 1)).all()
    }
    if means:
        rows = pd.DataFrame({**columns, **means}, [0] if len(means) == len(columns) else None)
        with collect_warnings(), suppress(ValueError):  # The mean may give 1 / 0, or a new level.
            values = _factor_matrix(factor, dict(rows.items()), None)
            return values[0] if len(values) == 1 else shares @ values
    return shares @ _factor_matrix(factor, columns, None)


def _cross(formula: Formula, matrices: list[Array]) -> Array:
    """The design matrix, from the matrix of each factor."""
    factors, parts = formula["factors"], [p for each in formula["terms"].values() for p in each]

    def coded(j: int, reduced: bool) -> Array:
        if reduced or factors[j]["levels"] is None:
            return matrices[j]
        return np.column_stack([1 - matrices[j].sum(axis=1), matrices[j]])

    def crossed(first: Array, second: Array) -> Array:
        return (second[:, :, None] * first[:, None, :]).reshape(len(first), -1)

    return np.hstack([reduce(crossed, (coded(*each) for each in part)) for part in parts])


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


def factor_names(factor: Factor, reduced: bool) -> list[str]:
    """Of a factor's columns. A `reduced` category has none for its reference level."""
    name, levels = factor["name"], factor["levels"]
    if levels is not None:
        return [f"{name}[{level}]" for level in levels["fitted"][reduced:]]
    return [name] if factor["width"] == 1 else [f"{name}[{j + 1}]" for j in range(factor["width"])]


def _written_as(column: str) -> str:
    return "" if spell(column) == column else f", written as {spell(column)}"


def _read_column(
    frame: pd.DataFrame, name: str, weight: Array | None, rows: Array | None = None
) -> pd.Series:
    """A raw column, or some `rows` of it. Rows of zero weight may lack a value, and borrow one."""
    names = frame.columns.tolist()
    if names.count(name) > 1:
        raise ValueError(f"The formula reads {name!r}, but two columns have that name. Keep one.")
    if name not in names:
        close = get_close_matches(name, names, 1) or [n for n in names if n.startswith(name)]
        raise ValueError(
            f"The formula reads {name!r}, but the columns are {names[:30]}. "
            + (f"Did you mean {close[0]!r}{_written_as(close[0])}? " if close else "")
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
    factor: Factor,
    columns: Mapping[str, pd.Series],
    states: list[State] | None,
    weight: Array | None = None,
) -> pd.DataFrame:
    """The factor's values in one or more columns."""
    first = columns[factor["columns"][0]]
    if states is None:
        return first.to_frame()
    # Where the fit remembers no type, the rows keep their own.
    types = {name: factor.get("types", {}).get(name) for name in factor["columns"]}
    given = {
        name: as_fitted(columns[name], known or learn_type(columns[name], set()), weight)
        for name, known in types.items()
    }
    by_position = {name: column.reset_index(drop=True) for name, column in given.items()}
    values = parse_expression(factor["name"]).evaluate(by_position, states)
    if np.shape(values)[:1] != (len(first),) or np.ndim(values) > 2:
        raise ValueError(
            f"The formula's term {factor['name']!r} does not give a value for each row. Remove it."
        )
    return pd.DataFrame(values).set_axis(first.index)


def _learn_factor(
    factor: Factor, columns: Mapping[str, pd.Series], weight: Array, lists_levels: bool
) -> None:
    if factor["states"] is not None:
        _learn_types(factor, columns)
    values = _evaluate(factor, columns, factor["states"])
    first = values.iloc[:, 0].rename(factor["name"])
    if values.shape[1] == 1 and kind_of(first).endswith(("category", "text")):
        kinds = {kind_of(columns[name]) for name in factor["columns"]}
        is_listed = lists_levels and kinds <= {"category", "ordered category"}
        factor["levels"] = levels = learn_levels(first, factor["name"], weight, is_listed)
        if factor["states"] is None:
            warn_numbers_as_text(factor["name"], levels, kinds == {"text"})
        if len(levels["fitted"]) == 1:
            raise NoEstimateError(
                f"Covariate {factor['name']!r} is {levels['fitted'][0]!r} in every row fitted, so "
                "its effect cannot be estimated. Take it out of the formula."
            )
    else:
        factor["width"] = values.shape[1]
    if factor["states"] is not None:
        _require_row_by_row(factor, columns, values)


def _learn_types(factor: Factor, columns: Mapping[str, pd.Series]) -> None:
    """A column that goes straight to C() needs none, since the factor's levels check it."""
    expression = parse_expression(factor["name"])
    factor["types"] = {
        name: learn_type(columns[name], uses)
        for name, uses in expression.uses.items()
        if uses != {"category"}
    }
    for name, label in expression.labels:
        known = factor["types"][name]
        is_text = isinstance(label, str) and known["kind"] != "dates"
        if (is_text or known["levels"]) and label not in (known["levels"] or set(columns[name])):
            warn(
                f"The formula's term {factor['name']!r} looks for {label!r}, which the column "
                f"{name!r} never holds. Use one of {columns[name].unique().tolist()[:20]}."
            )


def _require_row_by_row(
    factor: Factor, columns: Mapping[str, pd.Series], values: pd.DataFrame
) -> None:
    """Refuse a term such as `x.rank()`, by trying its extreme rows alone, and others reversed."""
    if factor["levels"] is None:
        whole = read_covariates(values.set_axis(factor_names(factor, True), axis=1))
        order, tolerance = whole[:, 0], 1e-9 * np.abs(whole).max(axis=0)
    else:
        order = pd.factorize(values.iloc[:, 0])[0]
    backward = np.arange(len(order))[:: -1 - len(order) // 100]
    for rows in [order.argmin()], [order.argmax()], backward:
        some = {name: columns[name].iloc[rows] for name in factor["columns"]}
        with collect_warnings():
            alone = _evaluate(factor, some, deepcopy(factor["states"]))
        if factor["levels"] is None:
            is_same = np.abs(alone.to_numpy(float) - whole[rows]) <= tolerance
        else:
            is_same = alone.to_numpy(object) == values.iloc[rows].to_numpy(object)
        if not is_same.all():
            raise ValueError(f"The formula's term {factor['name']!r} {DEPENDS_ON_OTHER_ROWS}")


def _factor_matrix(factor: Factor, columns: Mapping[str, pd.Series], weight: Array | None) -> Array:
    """A category comes without its reference level."""
    states, levels = deepcopy(factor["states"]), factor["levels"]
    values = _evaluate(factor, columns, states, weight)
    if [set(each) for each in states or ()] != [set(each) for each in factor["states"] or ()]:
        raise ValueError(
            f"This version of formulaic cannot use what the fit stored for {factor['name']!r}. Fit "
            "the model again."
        )
    if levels is None:
        return read_covariates(values.set_axis(factor_names(factor, True), axis=1), weight)
    # Text declares no levels. A held-out fold may hold a rare one, but a prediction must not.
    if weight is None and levels["absent"] is None:
        levels = {**levels, "absent": []}
    return contrasts(values.iloc[:, 0], factor["name"], levels, weight)
