"""The options that name covariates, as they apply to the columns of the design matrix."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.features import covariate_names, covariate_terms, matrix_columns
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._refusals import refuse


def monotonic_signs(
    estimator: BaseEstimator, option: Mapping[str, int] | Sequence[int] | None, codes: list[int]
) -> Array:
    terms, names = covariate_terms(estimator), covariate_names(estimator)
    signs = np.zeros(len(names), int)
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
        columns = matrix_columns(estimator, [name], "monotonic_cst")
        if np.ndim(sign) or sign not in (-1, 0, 1):
            raise ValueError(f"monotonic_cst gives {sign!r} for {name!r}. Use -1, 0 or 1.")
        if sign and ([names[j] for j in columns] != [name] or columns[0] in codes):
            raise ValueError(
                f"monotonic_cst constrains {name!r}, but a category or a basis has no order. Give "
                "it 0, or pass it as one column of numbers."
            )
        signs[columns] = sign
    return signs


def _is_list(value: object) -> bool:
    return np.iterable(value) and not isinstance(value, str | bytes | Mapping)


def interaction_sets(
    estimator: BaseEstimator, option: str | Sequence[Iterable[str | int]] | None
) -> list[list[int]]:
    """The columns that may meet in one branch. Those that no set names form one more."""
    if option is None:
        return []
    if isinstance(option, str):
        check_choice("interaction_cst", option, ("pairwise", "no_interactions"))
        terms = list(covariate_terms(estimator))
        option = list(combinations(terms, min(2 if option == "pairwise" else 1, len(terms))))
    if not (_is_list(option) and all(map(_is_list, option := list(option)))):
        raise ValueError(
            f"interaction_cst={option!r} is not a list of lists. Put the covariates that may "
            "interact in a list of their own, as in [[0, 1], [2, 3]]."
        )
    sets = [matrix_columns(estimator, list(each), "interaction_cst") for each in option]
    rest = set(range(len(covariate_names(estimator)))).difference(*sets)
    return [each for each in [*sets, sorted(rest)] if each]


def code_columns(
    estimator: BaseEstimator, option: str | Sequence[str | int] | None, sample: Sample
) -> list[int]:
    """The columns of numbers that are codes of a category. Category dtypes are contrasts by now."""
    if option is None or isinstance(option, str):
        check_choice("categorical_features", option or "from_dtype", ("from_dtype",))
        return []
    terms, names = covariate_terms(estimator), covariate_names(estimator)
    if (flags := np.asarray(option)).dtype == bool:
        if flags.shape != (len(terms),):
            raise ValueError(
                f"categorical_features={option!r} is not valid. Give True or False for each of "
                f"the {len(terms)} covariates, or a list of names or positions."
            )
        option = np.flatnonzero(flags).tolist()
    named = matrix_columns(estimator, option, "categorical_features")
    codes = [j for j in named if terms.get(names[j]) == [names[j]]]
    remedy = "categorical_features must hold whole numbers from 0. Or give it a category dtype."
    for j in codes:
        values = np.asarray(sample.X)[:, j]
        bad = (values < 0) | (values % 1 > 0) | (values >= 2**31 - 1)
        refuse(sample, bad, f"Covariate {names[j]!r}", values, remedy)
    return codes
