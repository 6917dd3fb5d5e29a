"""The options that name covariates, as they apply to the columns of the design matrix."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_window._engine.boosting.covariates import TreeCategory, learn_category
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import (
    covariate_names,
    has_formula,
    matrix_columns,
    reference_levels,
    term_columns,
)
from sklearn_window._estimator.formula import term_factors
from sklearn_window._estimator.variables import term_places
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._refusals import refuse


def _terms_named(estimator: BaseEstimator, names: Iterable[str | int], option: str) -> list[str]:
    columns = set(matrix_columns(estimator, names, option))
    return [term for term, places in term_places(estimator).items() if columns.intersection(places)]


def _require_alone(estimator: BaseEstimator, term: str, option: str) -> None:
    """What an option asks of one term fails if its column acts through another term too."""
    reads = term_columns(estimator)
    if others := [other for other in reads if other != term and reads[other] & reads[term]]:
        raise ValueError(
            f"{option} cannot hold for {term!r}, since the formula's term {others[0]!r} reads the "
            "same column. Take that term out, as the trees find curves and interactions themselves."
        )


def monotonic_signs(
    estimator: BaseEstimator,
    option: Mapping[str, int] | Sequence[int] | None,
    categories: list[TreeCategory],
) -> Array:
    terms, signs = term_places(estimator), np.zeros(len(covariate_names(estimator)), int)
    if option is None:
        return signs
    if not isinstance(option, Mapping):
        if not _is_list(option) or len(option := list(option)) != len(terms):
            raise ValueError(
                f"monotonic_cst={option!r} is not valid. Give -1, 0 or 1 for each of the "
                f"{len(terms)} covariates, or a dict by name."
            )
        option = dict(zip(terms, option, strict=True))
    for name, sign in option.items():
        named = _terms_named(estimator, [name], "monotonic_cst")
        if np.ndim(sign) or sign not in (-1, 0, 1):
            raise ValueError(f"monotonic_cst gives {sign!r} for {name!r}. Use -1, 0 or 1.")
        for term in named if sign else ():
            if len(terms[term]) > 1 or term in [each.name for each in categories]:
                raise ValueError(
                    f"monotonic_cst constrains {name!r}, but a category or a basis has no order. "
                    "Give it 0, or pass it as one column of numbers."
                )
            if name != term and name in term_columns(estimator)[term]:
                raise ValueError(
                    f"monotonic_cst constrains {name!r}, but the trees read {term!r}, which need "
                    "not rise with it. Constrain that term by its name."
                )
            _require_alone(estimator, term, "monotonic_cst")
            signs[terms[term]] = sign
    return signs


def _is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Mapping)


def interaction_sets(
    estimator: BaseEstimator, option: str | Sequence[Iterable[str | int]] | None
) -> list[list[int]]:
    """The columns that may meet in one branch. The covariates that no set names form one more."""
    if option is None:
        return []
    reads, places = term_columns(estimator), term_places(estimator)
    n_terms = Counter(column for columns in reads.values() for column in columns)
    for term, columns in reads.items():
        if all(n_terms[column] == 1 for column in columns):  # Such as a ratio: it is one covariate.
            reads[term] = {min(columns)}
    covariates = sorted(set().union(*reads.values()))
    groups: list[tuple[list[str], set[str]]]  # The terms named, and the covariates that may meet.
    if isinstance(option, str):
        check_choice("interaction_cst", option, ("pairwise", "no_interactions"))
        size = min(2 if option == "pairwise" else 1, len(covariates))
        groups = [([], set(each)) for each in combinations(covariates, size)]
    elif _is_list(option) and all(map(_is_list, option := list(option))):
        named = [_terms_named(estimator, list(each), "interaction_cst") for each in option]
        groups = [(n, {min(reads[term]) for term in n if len(reads[term]) == 1}) for n in named]
        groups.append(([], set(covariates).difference(*(group for _, group in groups))))
    else:
        raise ValueError(
            f"interaction_cst={option!r} is not a list of lists. Put the covariates that may "
            "interact in a list of their own, as in [[0, 1], [2, 3]]."
        )
    sets = [[t for t in reads if t in terms or reads[t] <= group] for terms, group in groups]
    if barred := set(reads).difference(*sets):
        raise ValueError(
            f"The formula's term {min(barred)!r} is an interaction that interaction_cst rules out. "
            "Take it out of the formula, or let its covariates interact."
        )
    return [[j for term in terms for j in places[term]] for terms in sets if terms]


def find_categories(
    estimator: BaseEstimator, option: str | Sequence[str | int] | None, sample: Sample
) -> list[TreeCategory]:
    """The terms that are contrasts by now, and those that `categorical_features` names."""
    places, contrasts = term_places(estimator), reference_levels(estimator)
    if option is None or isinstance(option, str):
        check_choice("categorical_features", option or "from_dtype", ("from_dtype",))
        option = []
    elif (flags := np.asarray(option)).dtype == bool:
        if flags.shape != (len(places),):
            raise ValueError(
                f"categorical_features={option!r} is not valid. Give True or False for each of "
                f"the {len(places)} covariates, or a list of names or positions."
            )
        option = [term for term, flag in zip(places, flags, strict=True) if flag]
    coded = [
        t for t in _terms_named(estimator, option, "categorical_features") if t not in contrasts
    ]
    remedy = "categorical_features must hold whole numbers from 0. Or give it a category dtype."
    for term in coded:
        _require_alone(estimator, term, "categorical_features")
        if len(places[term]) > 1:
            raise ValueError(f"categorical_features names {term!r}, which is no column of codes.")
        values = np.asarray(sample.X)[:, places[term][0]]
        refuse(sample, (values < 0) | (values % 1 > 0), f"Covariate {term!r}", values, remedy)
    return [
        learn_category(term, columns, term in coded, sample)
        for term, columns in places.items()
        if columns and (term in coded or term in contrasts)
    ]


def most_bins(estimator: BaseEstimator, max_bins: int, categories: list[TreeCategory]) -> Array:
    """For each column. Each level of a category has its own bin.

    The columns of a category's interaction depend on its reference level. So they get one bin,
    which hides them from the trees, if those can form the interaction from the main effects.
    """
    counts, places = np.full(len(covariate_names(estimator)), max_bins), term_places(estimator)
    terms = term_factors(estimator._formula_) if has_formula(estimator) else {}
    for term, factors in terms.items():
        if any(each["levels"] for each in factors) and all(f["name"] in terms for f in factors):
            counts[places[term]] = 1
    for each in categories:
        counts[each.columns[0]] = len(each.levels)
    return counts
