"""What an estimator remembers of its covariates, and checking later ones against that."""

import inspect
from collections.abc import Iterable, Sized
from numbers import Integral

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from sklearn_window._estimator.categories import (
    Levels,
    contrasts,
    is_like_id,
    learn_levels,
    warn_numbers_as_text,
)
from sklearn_window._estimator.formula import (
    Formula,
    average_row,
    basis_columns,
    design_matrix,
    formula_columns,
    formula_terms,
    learn_formula,
    main_effects,
    term_factors,
)
from sklearn_window._estimator.inputs import (
    as_covariates,
    decimal_commas,
    read_covariates,
    refuse_one_column,
    require_lined_up,
    require_room,
)
from sklearn_window._estimator.strata import Strata, learn_strata, strata_columns, stratum_codes
from sklearn_window._helpers.typing import Array, Covariates, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._containers import as_pandas, column_names, is_column
from sklearn_window.intervals._table import as_frame


def read_features(
    estimator: BaseEstimator,
    X: Rows,
    *,
    reset: bool = False,
    weight: Array | None = None,
    table: Table | None = None,
) -> Array | None:
    """`X` as a matrix with the columns `covariate_names`, and then the code of any stratum.

    `reset` records what a fit was given. Rows of zero `weight` add no level to a category, and may
    have missing values. Those are replaced by another row's, so that the matrix is finite.
    """
    if (estimator._strata_option() if reset else strata_of(estimator)) is None:
        return _read_covariates(estimator, X, reset, weight)
    return _read_with_strata(estimator, X, reset, weight, table)


def strata_of(estimator: BaseEstimator) -> Strata | None:
    stored = vars(estimator).get("_strata_")
    return stored and Strata(*stored)


def _is_table(X: Rows) -> bool:
    return {"duration", "censoring"} <= set(column_names(X) or ())


def _read_with_strata(
    estimator: BaseEstimator, X: Rows, reset: bool, weight: Array | None, table: Table | None
) -> Array:
    """The strata's columns are sought in `X`, and then in the table. The rest are covariates."""
    frame, strata = pd.DataFrame() if X is None else _named_frame(X), strata_of(estimator)
    names = strata.columns if strata else strata_columns(estimator._strata_option(), list(frame))
    sources = [frame] if table is None else [frame, _named_frame(as_frame(table))]
    columns = {}
    for name in names:
        source = next((each for each in sources if name in each), None)
        if source is None:
            raise ValueError(
                f"strata names the column {name!r}, which is not in X"
                f"{'' if table is None else ' or the table'}. Pass a frame that holds it."
            )
        require_lined_up(None, len(source), "X", None, len(sources[-1]))
        columns[name], index = source[name].array, source.index
    groups = pd.DataFrame(columns, index)
    if not len(groups):
        raise ValueError("X has 0 rows. Give at least one.")
    counted = np.ones(len(groups), bool) if weight is None else weight > 0
    if strata is None:
        strata = learn_strata(groups, counted)
        covariates = _learn_beside_strata(estimator, frame, names, weight)
        estimator._strata_ = tuple(strata)
    elif not covariate_names(estimator):
        covariates = None
    elif has_formula(estimator) or X is None or _is_table(X):
        covariates = _read_covariates(estimator, X, False, weight)
    else:
        covariates = _read_covariates(
            estimator, frame.drop(columns=names, errors="ignore"), False, weight
        )
    codes = stratum_codes(strata, groups, counted, held_out=table is not None)
    if reset and has_formula(estimator) and set(names) & set(formula_columns(estimator._formula_)):
        formula, own = estimator._formula_, np.ones(len(frame)) if weight is None else weight
        firsts = (np.argmax(counted & (codes == code)) for code in range(len(strata.levels)))
        formula["average_by_stratum"] = [
            average_row(
                formula,
                frame.assign(
                    **{name: groups[name].array[np.full(len(frame), row)] for name in names}
                ),
                own,
            )
            for row in firsts
        ]
    return codes[:, None] * 1.0 if covariates is None else np.column_stack([covariates, codes])


def _learn_beside_strata(
    estimator: BaseEstimator, frame: pd.DataFrame, names: list[str], weight: Array | None
) -> Array | None:
    """`feature_names_in_` then has the strata's columns too, since predictions read them."""
    formula = getattr(estimator, "formula", None)
    # A formula may use a stratum in an interaction, but its "." never stands for one.
    rest = frame.drop(
        columns=[name for name in names if name in frame and name not in str(formula or "")]
    )
    if formula is not None and frame.columns.size and not rest.columns.size:
        rest = frame
    if rest.columns.size and not estimator._takes_covariates:
        warn(
            f"{type(estimator).__name__} cannot use the covariates {list(rest)[:20]}, and reads "
            f"only the strata's columns {names}. Give X only those, or call fit(table)."
        )
        rest = rest[[]]
    covariates = _read_covariates(estimator, rest if rest.columns.size else None, True, weight)
    for term, own in term_columns(estimator).items():
        if own <= set(names):
            raise ValueError(
                f"The formula has the term {term!r}, but strata={names} already gives each level "
                "a curve of its own. Leave that term out."
            )
    read = list(dict.fromkeys([*_given_names(estimator), *names]))
    read = [name for name in frame if name in read] + [name for name in read if name not in frame]
    estimator.n_features_in_, estimator.feature_names_in_ = len(read), np.array(read, object)
    return covariates


def _read_covariates(
    estimator: BaseEstimator, X: Rows, reset: bool, weight: Array | None
) -> Array | None:
    is_table = _is_table(X)
    if has_formula(estimator, reset):
        return _read_formula(estimator, X, reset, weight, is_table)
    name = type(estimator).__name__
    if reset:
        vars(estimator).pop("_levels_", None)
        if X is None:
            estimator.n_features_in_ = 0
        elif is_table:
            raise ValueError(
                "X holds the table's own columns 'duration' and 'censoring'. Pass the table alone, "
                "or select the covariates, as in fit(table[['x']], table) or with formula='x'."
            )
    elif estimator.n_features_in_ and (X is None or is_table):
        raise ValueError(
            f"{name} was fitted with covariates {_given_names(estimator)}. Pass them as X."
        )
    elif X is not None and not estimator.n_features_in_:
        raise ValueError(f"{name} was fitted without covariates. Pass the table, or None, as X.")
    if X is None:
        return None
    given, allow_nan = as_covariates(X), getattr(estimator, "_allows_missing", False)
    categories = _find_categories(given) if reset else _levels(estimator)
    if not categories:
        matrix = read_covariates(given, weight, allow_nan)
        _match_columns(estimator, given, matrix.shape[1], reset)
        return matrix
    if not isinstance(given, pd.DataFrame):
        given = np.asarray(as_pandas(given), dtype=object)
        if given.ndim != 2:
            raise ValueError(f"X must have the columns {_given_names(estimator)}. Pass a frame.")
    _match_columns(estimator, given, given.shape[1], reset)
    frame, names = pd.DataFrame(given), _given_names(estimator)
    if weight is not None:
        require_lined_up(None, len(frame), "X", None, len(weight))
    if reset:
        # Polars lists the levels of an Enum only, so a fold of a Categorical forgets some.
        lists_levels = isinstance(X, pd.DataFrame)
        estimator._levels_ = {
            j: learn_levels(column, names[j], _where_known(column, weight, allow_nan), lists_levels)
            for j in categories
            for column in [frame.iloc[:, j]]
        }
        for j, levels in estimator._levels_.items():
            _refuse_ids(estimator, names[j], levels, len(frame), weight)
            warn_numbers_as_text(names[j], levels, False)
    return _expand(frame, names, _levels(estimator), weight, allow_nan)


def has_formula(estimator: BaseEstimator, reset: bool = False) -> bool:
    """Whether a new fit (`reset`), or else the one that was made, has a formula."""
    return getattr(estimator, "formula" if reset else "_formula_", None) is not None


def _read_formula(
    estimator: BaseEstimator, X: Rows, reset: bool, weight: Array | None, is_table: bool
) -> Array | None:
    if not (reset or estimator.n_features_in_):
        return None
    if X is None:
        raise ValueError(
            f"{type(estimator).__name__} was fitted with a formula that reads the columns "
            f"{_given_names(estimator)}. Pass a frame that holds them."
        )
    frame = _named_frame(X)
    if not len(frame):
        raise ValueError("X has 0 rows. Give at least one.")
    if weight is not None:
        require_lined_up(None, len(frame), "X", None, len(weight))
    if not reset:
        return design_matrix(estimator._formula_, frame, weight)
    counted = np.ones(len(frame)) if weight is None else weight
    formula = estimator._formula_ = learn_formula(
        estimator.formula,
        frame,
        counted,
        lists_levels=isinstance(X, pd.DataFrame),
        is_table=is_table,
    )
    for factor in formula["factors"]:
        if factor["levels"] is not None:
            _refuse_ids(estimator, factor["name"], factor["levels"], len(frame), weight)
    columns = formula_columns(formula)
    estimator.n_features_in_ = len(columns)
    if not columns:
        return None
    estimator.feature_names_in_ = np.array(columns, object)
    _refuse_selectors(estimator, frame.columns.tolist())
    matrix = design_matrix(formula, frame, weight)
    formula["average"] = average_row(formula, frame, counted)
    return matrix


def _refuse_selectors(estimator: BaseEstimator, columns: list[str]) -> None:
    """scikit-learn's selectors take `coef_[j]` for column j, and offer no way to say otherwise."""
    reads, terms = term_columns(estimator), covariate_terms(estimator)
    if [reads[term] for term in terms for _ in terms[term]] == [{name} for name in columns]:
        return
    caller = inspect.currentframe()
    while caller := caller and caller.f_back:
        if caller.f_code.co_qualname in ("SelectFromModel.fit", "RFE._fit"):
            raise ValueError(
                f"This selector matches coef_ with the columns {columns[:30]} by position, but the "
                f"coefficients are those of {covariate_names(estimator)[:30]}. Compute the columns "
                "first, with categories encoded, and leave out the formula; or compare formulas "
                "with GridSearchCV."
            )


def _named_frame(X: Covariates) -> pd.DataFrame:
    """With names that are text. Those of an array are x0, x1 and so on, as without a formula."""
    given = as_covariates(X)
    if isinstance(given, pd.DataFrame):
        names = [str(name) for name in given.columns]
        return given if names == given.columns.tolist() else given.set_axis(names, axis=1)
    refuse_one_column(given)
    given = given.toarray() if hasattr(given, "toarray") else given
    frame = pd.DataFrame(given if isinstance(given, Sized) else np.asarray(given), copy=False)
    frame.columns = [f"x{name}" for name in frame.columns]
    return frame


def raw_columns(estimator: BaseEstimator, X: Covariates) -> pd.DataFrame:
    """The columns of `X` that a fit has read."""
    frame = _named_frame(X)
    if has_formula(estimator):
        return frame[formula_columns(estimator._formula_)]
    return frame[_given_names(estimator)] if strata_of(estimator) else frame


def _refuse_ids(
    estimator: BaseEstimator, name: str, levels: Levels, n_rows: int, weight: Array | None
) -> None:
    size = n_rows if weight is None else float(weight.sum())
    if not is_like_id(levels, size):
        return
    penalties = {k: v for k, v in estimator.get_params().items() if k.split("__")[-1] == "alpha"}
    if not any(penalties.values()):  # Under a ridge penalty, an effect for each id may be meant.
        penalty = f" or set a ridge penalty such as {min(penalties)}=0.01" if penalties else ""
        cause = decimal_commas(levels["fitted"]) or (
            "It looks like an id. Take it out of the covariates and give it to the table's builder "
            "as subject=, for cluster-robust standard errors or WindowMixedEffects. If each level "
            f"should have an effect, pool the rare ones{penalty}."
        )
        count = len(levels["fitted"])
        raise ValueError(f"Covariate {name!r} has {count:,} levels on {size:,.0f} rows. {cause}")


def _levels(estimator: BaseEstimator) -> dict[int, Levels]:
    """The levels of each category column, by its position in `X`."""
    return getattr(estimator, "_levels_", {})


def _find_categories(X: Covariates) -> list[int]:
    dtypes = X.dtypes.to_numpy() if isinstance(X, pd.DataFrame) else ()
    return [j for j, dtype in enumerate(dtypes) if isinstance(dtype, pd.CategoricalDtype)]


def _match_columns(estimator: BaseEstimator, X: Covariates, count: int, reset: bool) -> None:
    """As scikit-learn's `validate_data`, which is slow, and so gets only the unusual cases."""
    names = X.columns.tolist() if isinstance(X, pd.DataFrame) else None
    known = getattr(estimator, "feature_names_in_", None)
    if strata_of(estimator):  # scikit-learn would look for the strata's columns too.
        if names != _given_names(estimator):
            raise ValueError(
                f"X has the covariates {names}, but the fit had {_given_names(estimator)}. Pass "
                "those, in that order."
            )
        return
    if not reset:
        if count == estimator.n_features_in_ and names == (None if known is None else list(known)):
            return
    elif names is None and known is None:
        estimator.n_features_in_ = count
        return
    elif names and {type(name) for name in names} == {str} and len(set(names)) == count:
        estimator.n_features_in_, estimator.feature_names_in_ = count, np.array(names, object)
        return
    validate_data(estimator, X, reset=reset, skip_check_array=True)


def _where_known(column: pd.Series, weight: Array | None, allow_nan: bool) -> Array | None:
    """If a level may be missing, the weights with zero in the rows where it is."""
    return column.notna().to_numpy() * (1.0 if weight is None else weight) if allow_nan else weight


def _expand(
    frame: pd.DataFrame,
    names: list[str],
    levels: dict[int, Levels],
    weight: Array | None,
    allow_nan: bool,
) -> Array:
    width = len(names) + sum(len(each["fitted"]) - 2 for each in levels.values())
    require_room(len(frame), width, True)
    parts = []
    for j, name in enumerate(names):
        column = frame.iloc[:, j]
        if j not in levels:
            parts.append(read_covariates(column.to_frame(name), weight, allow_nan))
            continue
        parts.append(contrasts(column, name, levels[j], _where_known(column, weight, allow_nan)))
        if allow_nan:
            parts[-1][column.isna().to_numpy()] = np.nan
    return np.hstack(parts)


def _given_names(estimator: BaseEstimator) -> list[str]:
    """The columns that were read, but for those of strata."""
    if hasattr(estimator, "feature_names_in_"):
        strata = strata_of(estimator)
        return [
            name for name in estimator.feature_names_in_ if not (strata and name in strata.columns)
        ]
    return [f"x{column}" for column in range(estimator.n_features_in_)]


def covariate_terms(estimator: BaseEstimator) -> dict[str, list[str]]:
    """For each column of `X`, or each term of a formula, the names of its design columns."""
    if has_formula(estimator):
        return formula_terms(estimator._formula_)
    levels = _levels(estimator)
    return {
        name: [f"{name}[{level}]" for level in levels[j]["fitted"][1:]] if j in levels else [name]
        for j, name in enumerate(_given_names(estimator))
    }


def term_columns(estimator: BaseEstimator) -> dict[str, set[str]]:
    """For each key of `covariate_terms`, the raw columns that it reads."""
    if not has_formula(estimator):
        return {name: {name} for name in _given_names(estimator)}
    return {
        term: {column for factor in factors for column in factor["columns"]}
        for term, factors in term_factors(estimator._formula_).items()
    }


def covariate_names(estimator: BaseEstimator) -> list[str]:
    """The names of the columns of the design matrix that `read_features` returns."""
    return [name for names in covariate_terms(estimator).values() for name in names]


def basis_names(estimator: BaseEstimator) -> list[str]:
    """The design columns of a formula's splines and polynomials."""
    return basis_columns(estimator._formula_) if has_formula(estimator) else []


def has_interactions(estimator: BaseEstimator) -> bool:
    terms = term_factors(estimator._formula_).values() if has_formula(estimator) else ()
    return any(len(factors) > 1 for factors in terms)


def reference_levels(estimator: BaseEstimator) -> dict[str, str]:
    """The level of each category with which the others are contrasted."""
    if has_formula(estimator):
        formula: Formula = estimator._formula_
        found = {each["name"]: each["levels"] for each in formula["factors"]}
    else:
        found = {_given_names(estimator)[j]: each for j, each in _levels(estimator).items()}
    return {name: levels["fitted"][0] for name, levels in found.items() if levels is not None}


def matrix_columns(
    estimator: BaseEstimator, columns: Iterable[str | int] | None, name: str
) -> list[int]:
    """The columns of the design matrix, in order, for the option `name`.

    It lists columns of `X` by name or position, terms of the formula, or single design columns.
    With a formula, a raw column stands for the terms that read nothing else.
    """
    if columns is None:
        return []
    if not is_column(columns) or isinstance(columns, dict):
        raise ValueError(f"{name}={columns!r} is not a list. Give names or positions, in a list.")
    terms, inside = covariate_terms(estimator), covariate_names(estimator)
    chosen: set[str] = set()
    for column in columns:
        if found := _terms_named(estimator, list(terms), column):
            chosen.update(each for term in found for each in terms[term])
        elif column in inside:
            chosen.add(str(column))
        elif has_formula(estimator):
            raise ValueError(
                f"{name} holds {column!r}, but the formula's terms are {list(terms)}. Name some of "
                "those, or add it to the formula."
            )
        else:
            raise ValueError(
                f"{name} holds {column!r}, but the covariates are {list(terms)}. Give their names "
                "or positions."
            )
    return [j for j, each in enumerate(inside) if each in chosen]


def _terms_named(estimator: BaseEstimator, terms: list[str], column: object) -> list[str]:
    if column in terms:
        return [str(column)]
    for name, level in reference_levels(estimator).items():
        if column == f"{name}[{level}]" and name in terms:  # It has no column of its own.
            return [name]
    if has_formula(estimator):
        spelled = str(column).replace(" ", "")
        alike = [term for term in terms if term.replace(" ", "") == spelled]
        return alike or main_effects(estimator._formula_, str(column))
    is_position = isinstance(column, Integral) and not isinstance(column, bool)
    given = list(getattr(estimator, "feature_names_in_", terms))
    is_inside = is_position and -len(given) <= column < len(given)  # type: ignore[operator]
    return [given[column]] if is_inside and given[column] in terms else []  # type: ignore[call-overload]
