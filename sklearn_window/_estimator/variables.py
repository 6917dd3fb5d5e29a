"""The covariates along which the checks look, read back from the design matrix.

The columns of `x:g` or `I(x ** 2)` change with the origin of x and the reference level of g, though
the fit does not. So the checks take each raw column in the plainest form that the model holds: the
column itself, or else the expressions of it, or else its interactions.
"""

from itertools import count
from math import prod
from typing import NamedTuple

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_window._engine.checks.contrasts import Variable, Variables
from sklearn_window._estimator.features import (
    covariate_terms,
    has_formula,
    reference_levels,
    term_columns,
)
from sklearn_window._estimator.formula import Factor, Formula, factor_names
from sklearn_window._helpers.typing import Array


def term_places(estimator: BaseEstimator) -> dict[str, list[int]]:
    """For each key of `covariate_terms`, the positions of its design columns."""
    place = count()
    return {
        term: [next(place) for _ in names] for term, names in covariate_terms(estimator).items()
    }


def main_variables(estimator: BaseEstimator) -> Variables:
    terms = {name: np.array(own)[:, None] for name, own in term_places(estimator).items() if own}
    if not has_formula(estimator):
        names, references = covariate_terms(estimator), reference_levels(estimator)
        levels = {name: [f"{name}[{first}]", *names[name]] for name, first in references.items()}
        return {name: Variable(own, levels.get(name)) for name, own in terms.items()}
    formula: Formula = estimator._formula_
    factors = {each["name"]: each for each in formula["factors"]}
    reads = _raw_columns(estimator)
    levels = {name: factor_names(each, False) for name, each in factors.items() if each["levels"]}
    alone = _factor_columns(formula)
    plain = {name: own for name, own in alone.items() if _is_plain(factors[name])}
    variables: dict[str, Variable] = {}
    for candidates in plain, alone, terms:
        covered = {column for name in variables for column in reads[name]}
        for name, own in candidates.items():
            if not reads[name] & covered:
                variables[name] = Variable(own, levels.get(name))
    return variables


class Culprit(NamedTuple):
    """The covariate along which a check failed, in the words that options take."""

    term: str
    column: str | int | None  # The raw column, if the term reads only one.
    places: list[int]  # In the design matrix.
    is_category: bool  # A flag counts as one.


def find_culprit(estimator: BaseEstimator, contrast: str, X: Array) -> Culprit:
    """`contrast` names a covariate or one of its levels."""
    for name, (columns, levels) in main_variables(estimator).items():
        if contrast == name or contrast in (levels or ()):
            values = X[:, columns[0]].sum(axis=1)
            is_flag = len(columns) == 1 and len(np.unique(values)) == 2
            read = _raw_columns(estimator)[name]
            column: str | int | None = next(iter(read)) if len(read) == 1 else None
            if not has_formula(estimator) and "feature_names_in_" not in vars(estimator):
                column = list(covariate_terms(estimator)).index(name)
            return Culprit(name, column, columns.ravel().tolist(), is_flag or levels is not None)
    return Culprit(contrast, None, [], True)  # The level that a set of flags leaves out.


def _raw_columns(estimator: BaseEstimator) -> dict[str, set[str]]:
    """Those that each term reads, and each factor of a formula."""
    factors = estimator._formula_["factors"] if has_formula(estimator) else []
    return term_columns(estimator) | {each["name"]: set(each["columns"]) for each in factors}


def _is_plain(factor: Factor) -> bool:
    """Whether it is a raw column, perhaps within C()."""
    return factor["states"] is None or (factor["levels"] is not None and not factor.get("types"))


def _factor_columns(formula: Formula) -> dict[str, Array]:
    """`Variable.columns` of each factor that the design matrix spans.

    It may do so without a term of the factor's own: in `g + x:g`, x is the sum of the `x:g`.
    """
    factors, first, columns = formula["factors"], 0, {}
    for product in (each for products in formula["terms"].values() for each in products):
        widths = [len(factor_names(factors[j], reduced)) for j, reduced in product]
        places = np.arange(first, first + prod(widths)).reshape(widths, order="F")
        first += places.size
        has_all = [factors[j]["levels"] is not None and not reduced for j, reduced in product]
        for axis, (j, _) in enumerate(product):
            if all(has_all[:axis] + has_all[axis + 1 :]):
                own = np.moveaxis(places, axis, 0).reshape(widths[axis], -1)
                columns[factors[j]["name"]] = own[int(has_all[axis]) :]
    return columns
