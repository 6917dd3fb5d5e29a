"""Treating an estimator, a pipeline and a search alike. The tools go through here."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.sample import Sample, whole_weights
from sklearn_window._estimator.base import WindowEstimator, without_review
from sklearn_window._estimator.inputs import (
    count_rows,
    read_weights,
    require_lined_up,
    split_arguments,
)
from sklearn_window._estimator.protocol import Estimator, FitsDistribution, fits_distribution
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import collect_warnings
from sklearn_window._tools.routing import fit_clone, parts
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._labels import with_labels
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._data_checks import warn_doubtful_ages
from sklearn_window.intervals._table import as_frame, frame_of
from sklearn_window.intervals._values import to_survey_weights


def unwrap(model: Model, X: Rows = None) -> tuple[Estimator, Rows]:
    """The estimator inside a fitted pipeline or search, and `X` as it reaches that estimator."""
    while not isinstance(model, WindowEstimator):
        if isinstance(model, Pipeline):
            if X is not None and len(model) > 1:
                X = model[:-1].transform(X)
            model = model[-1]
        elif isinstance(model, FrozenEstimator):
            model = model.estimator
        elif hasattr(model, "best_estimator_"):
            model = model.best_estimator_
        else:
            check_is_fitted(model)
            raise ValueError(
                f"{type(model).__name__} holds no fitted estimator of sklearn_window. Pass one, or "
                "a pipeline that ends in one, or a search with refit=True."
            )
    return model, X


def innermost(model: Model) -> tuple[Any, str]:
    """The estimator inside an unfitted model, and the prefix that reaches it through pipelines."""
    prefix = ""
    while not isinstance(model, WindowEstimator):
        if isinstance(model, Pipeline):
            prefix, model = f"{prefix}{model.steps[-1][0]}__", model[-1]
        elif hasattr(model, "estimator"):
            model = model.estimator
        else:
            break
    return model, prefix


def options_named(estimator: Model, name: str) -> list[Any]:
    """The values of an option, in the estimator itself and in the families inside it."""
    found = []
    for key, value in estimator.get_params(deep=False).items():
        found += [value] if key == name else []
        for family in parts(value):
            found += options_named(family, name)
    return found


def refuse_frozen(model: Model) -> None:
    """A frozen transformer is fine in a tool that refits; a frozen estimator is not."""
    inner = innermost(model)[0]
    if any(isinstance(p, FrozenEstimator) and innermost(p)[0] is inner for p in parts(model)):
        raise ValueError(
            "A FrozenEstimator is never refitted, but this tool needs new fits to the rows that it "
            "chooses. Pass the estimator inside it, frozen.estimator."
        )


def fits_checked_rows(model: Model) -> bool:
    """Whether `_refitter` does all that `fit` would: no wrapper, and no subclass's own `fit`."""
    return isinstance(model, WindowEstimator) and type(model).fit is WindowEstimator.fit


def in_state(estimator: Estimator, state: Hashable) -> Estimator:
    """A fitted estimator that describes one state, if the model has several."""
    if hasattr(estimator, "_in_state"):
        return cast(Estimator, estimator._in_state(state))
    if state is not None:
        raise ValueError(
            f"state={state!r} was given, but {type(estimator).__name__} describes one state. Leave "
            "state out, or fit WindowMultiState."
        )
    return estimator


def described_rows(estimator: Estimator, sample: Sample) -> Array:
    """A mask of the rows in the state that the estimator's predictions describe."""
    states, chosen = getattr(estimator, "states_", None), getattr(estimator, "state", None)
    if sample.state is None or states is None:
        return np.ones(len(sample), bool)
    return np.asarray(sample.state == (0 if chosen is None else list(states).index(chosen)))


def unwrap_distribution(
    model: Model, X: Rows = None, state: Hashable = None
) -> tuple[FitsDistribution, Rows]:
    estimator, X = unwrap(model, X)
    estimator = in_state(estimator, state)
    if not fits_distribution(estimator):
        raise ValueError(
            f"{type(estimator).__name__} fits a hazard in calendar time, not a distribution of "
            "durations. Use its own predict methods."
        )
    return estimator, X


def predict_distribution(model: Model, X: Rows = None, *, state: Hashable = None) -> Distribution:
    """The fitted distribution for each row of `X`, from an estimator, a pipeline or a search.

    scikit-learn's wrappers pass on only `predict` and `score`. This sends `X` through their
    transformers and returns an object with every curve: `sf`, `ppf`, `hazard` and so on.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, optional
        As for the model's own `predict`.
    state : label, optional
        The state to describe, if the model has several.

    Returns
    -------
    Distribution
        One distribution for each row of `X`; without covariates, one for all.

    See Also
    --------
    sklearn_window.inference.survival_band : A curve with its confidence band.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> from sklearn.pipeline import make_pipeline
    >>> from sklearn.preprocessing import StandardScaler
    >>> model = make_pipeline(StandardScaler(), sw.WindowExponential())
    >>> model = model.fit([[0], [0], [1], [1]], [1.0, 3.0, 4.0, 8.0])
    >>> print(sw.predict_distribution(model, [[0], [1]]).mean().round(3))
    [2. 6.]
    """
    estimator, inner = unwrap_distribution(model, X, state)
    return with_labels(estimator._distribution_fit().distribution(estimator._read_rows(inner)), X)


def _take(values: Any, rows: Array) -> Any:
    if values is None:
        return None
    if hasattr(values, "iloc"):
        return values.iloc[rows]
    return values.take(rows) if hasattr(values, "num_rows") else values[rows]  # Arrow, or others.


def _with_rows(X: Rows) -> Rows:
    """Covariates in a form whose rows can be taken."""
    if sparse.issparse(X):
        return sparse.csr_array(X)
    if isinstance(X, Mapping):
        return frame_of(X)
    return np.asarray(X) if isinstance(X, list | tuple) else X


@dataclass(frozen=True)
class Data:
    """The arguments of `fit`, in forms from which rows can be taken."""

    X: Rows
    table: pd.DataFrame | pd.Series  # A Series holds plain durations.
    alone: bool  # Whether the table was passed in the place of X.
    weight: Array | None
    surveyed: bool = False  # Whether `weight` is not counts, whatever it is in these rows.
    origin: Array | None = None  # Each row's position in the user's table, once rows are taken.
    groups: Array | None = None  # By position in the user's table.

    @classmethod
    def read(cls, X: Rows, y: Table, sample_weight: Column | None = None) -> Self:
        covariates, given = split_arguments(X, y)
        frame, covariates = as_frame(given), _with_rows(covariates)
        if covariates is not None:
            require_lined_up(covariates, count_rows(covariates), "X", given, len(frame))
        table = frame if column_names(given) else frame["duration"]
        if sample_weight is None:
            return cls(covariates, table, y is None, None)
        weight = read_weights(sample_weight, given, frame.index)
        whole = whole_weights(weight)
        return cls(covariates, table, y is None, weight if whole is None else whole, whole is None)

    def __len__(self) -> int:
        return len(self.table)

    @property
    def arguments(self) -> tuple[Rows, ...]:
        return (self.table,) if self.alone else (self.X, self.table)

    def has(self, column: str) -> bool:
        return isinstance(self.table, pd.DataFrame) and column in self.table

    @property
    def counts(self) -> Array:
        """How many rows each row stands for."""
        return np.ones(len(self)) if self.weight is None or self.surveyed else self.weight

    @property
    def survey(self) -> Array | None:
        """Both kinds of survey weight together, at no particular scale."""
        found = self.scale_free_weight if self.surveyed else None
        if not self.has("survey_weight"):
            return found
        column = to_survey_weights(self.table["survey_weight"], "survey_weight", self.table.index)
        return column / column.max() * (1.0 if found is None else found)

    @property
    def sizes(self) -> Array:
        """Each row's weight of all kinds."""
        survey = self.survey
        return self.counts if survey is None else self.counts * survey

    @property
    def scale_free_weight(self) -> Array | None:
        """`weight`, with survey weights scaled so that none is whole and no subset is counts."""
        if self.weight is None or not self.surveyed or not self.weight.any():
            return self.weight
        return self.weight / (2 * self.weight.max())

    def _weight_for(self, model: Model) -> Array | None:
        observed = getattr(innermost(model)[0], "covariance", None) == "observed"
        return self.weight if observed and not self.has("survey_weight") else self.scale_free_weight

    def take(self, rows: Array) -> Self:
        """The rows at these positions."""
        return replace(
            self,
            X=_take(self.X, rows),
            table=self.table.iloc[rows],
            weight=_take(self.weight, rows),
            origin=rows if self.origin is None else self.origin[rows],
        )

    def with_table(self, table: Table) -> Self:
        return replace(self, table=table)

    def with_groups(self, groups: Array | None) -> Self:
        """The data as read, with groups for the splitters of searches."""
        return self if groups is None else replace(self, groups=groups, origin=np.arange(len(self)))

    def counted(self) -> tuple[Self, Array]:
        """The data without the rows of weight zero, and the positions of those that are left."""
        kept = np.flatnonzero(self.sizes > 0)
        return self.take(kept) if 0 < len(kept) < len(self) else self, kept

    def fit(self, model: Model, *, review: bool = True) -> Model:
        """A fitted clone. Only the last fit of a search is reviewed and checked, if asked."""
        refuse_frozen(model)
        weight = self._weight_for(model)
        if review and isinstance(model, WindowEstimator):
            return fit_clone(model, self.arguments, weight, None, None)
        with without_review():
            fitted = fit_clone(model, self.arguments, weight, self.origin, self.groups)
        if review and isinstance(innermost(model)[0], WindowEstimator):
            estimator, sample = unwrap(fitted)[0], self.as_fitted(fitted)
            sample = sample.take(sample.weight > 0)
            estimator._review(sample)
            estimator._run_checks(sample)
        return fitted

    def warn_of_data(self, fitted: Model) -> None:
        """Issue a fit's warnings about these data, without those about its own estimates."""
        estimator, X, table = self._arguments_of(fitted)
        sample = clone(estimator)._read(X, table, self._weight_for(estimator), reset=True)
        sample = sample.take(sample.weight > 0)
        warn_doubtful_ages(sample)
        estimator._review(sample)

    def _arguments_of(self, fitted: Model) -> tuple[Model, Rows, Table]:
        estimator, X = unwrap(fitted, self.arguments[0])
        return (estimator, None, X) if self.alone else (estimator, X, self.table)

    def reaching(self, fitted: Model) -> tuple[Estimator, Rows, Sample]:
        """The estimator inside a fitted model, with `X` and the checked rows as it sees them."""
        estimator, X, table = self._arguments_of(fitted)
        return estimator, X, estimator._read(X, table, self._weight_for(estimator))

    def as_fitted(self, fitted: Model) -> Sample:
        """The checked rows of a model that was fitted to these data, and has warned of them."""
        estimator, X, table = self._arguments_of(fitted)
        with collect_warnings():
            return estimator._read(X, table, self._weight_for(estimator), as_fitted=True)
