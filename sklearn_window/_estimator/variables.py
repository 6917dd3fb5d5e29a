"""The covariates along which the checks look, read back from the design matrix.

The columns of `x:g` or `I(x ** 2)` change with the origin of x and the reference level of g, though
the fit does not. So the checks take each raw column in the plainest form that the model holds: the
column itself, or else the expressions of it, or else its interactions.
"""

from itertools import count
from math import prod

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
    reads = term_columns(estimator) | {name: set(factors[name]["columns"]) for name in factors}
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
