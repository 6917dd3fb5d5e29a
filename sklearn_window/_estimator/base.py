"""The base of every estimator."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import ClassVar, Self, cast

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.checks import ModelChecks
from sklearn_window._estimator.description import Described, record_data
from sklearn_window._estimator.features import (
    covariate_names,
    has_formula,
    read_features,
)
from sklearn_window._estimator.fingerprint import take_fingerprint
from sklearn_window._estimator.formats import FORMAT, Plain, migrate
from sklearn_window._estimator.inputs import (
    count_rows,
    read_weights,
    refuse_one_column,
    require_lined_up,
    split_arguments,
)
from sklearn_window._estimator.outcomes import warn_outcomes
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.progress import counting_steps
from sklearn_window._helpers.results import from_plain, to_plain
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window.intervals._data_checks import warn_doubtful_ages
from sklearn_window.intervals._refusals import refuse_bounds
from sklearn_window.intervals._table import as_frame, is_table, read_table

# What an impossible held-out row costs in `score`, in units of log-likelihood.
PENALTY = 1000.0

_reviewing = ContextVar("reviewing", default=True)


@contextmanager
def without_review() -> Iterator[None]:
    """Skip the data checks and model checks, for a tool that fits the same data many times."""
    token = _reviewing.set(False)
    try:
        yield
    finally:
        _reviewing.reset(token)


def share_per_window(values: Array, sample: Sample) -> Array:
    """Each row's part of the sum of `values` per window, with the weights scaled to mean 1."""
    return values * sample.weight / (sample.weight.mean() * sample.n_windows)


def finite_scores(scores: Array, sample: Sample, traits: Traits) -> Array:
    """The scores with the penalty in the place of `-inf`."""
    impossible = scores == -np.inf
    if not impossible.any():
        return scores
    is_density = sample.ended & ~sample.banded & traits.densities & (sample.total > 0)
    return np.where(impossible, -PENALTY - np.log(np.where(is_density, sample.total, 1)), scores)


class WindowEstimator(ModelChecks, Described, BaseEstimator):
    """Reading input, scoring and pickling.

    A subclass gives `_traits`, `_row_scores`, `predict` and `_fit`. The last checks the options,
    calls an engine, keeps its `Result` as `_result`, and sets the public attributes, `counts_`
    last. One that takes covariates also takes the argument `formula`, which is read here.
    """

    # Under metadata routing, weights are requested by default.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"sample_weight": True}
    __metadata_request__score: ClassVar[dict[str, bool]] = {"sample_weight": True}
    _takes_covariates: ClassVar[bool] = True
    _allows_missing: ClassVar[bool] = False  # Whether covariates may be NaN, without a formula.
    # Whether the rows that `_rows_used` leaves out also score zero, whatever their covariates.
    _scores_used_rows_only: ClassVar[bool] = False
    counts_: dict[str, float]

    def _traits(self) -> Traits:
        raise NotImplementedError

    def _fit(self, sample: Sample) -> object:
        """It may return the likelihood that it maximised, which the model checks then reuse."""
        raise NotImplementedError

    def _review(self, sample: Sample) -> None:
        """Warn of what the fit overlooked in the data. Fits to resamples skip this."""

    def _row_scores(self, sample: Sample) -> Array:
        raise NotImplementedError

    def _strata_option(self) -> object:
        """What names the columns whose levels each get a curve, or None."""
        return None

    def _note_period(self, y: Table) -> None:
        """Keep what the table of a new fit says of its clock."""

    def _read_table(self, y: Table) -> Sample:
        return read_table(y)

    def _rows_used(self, sample: Sample) -> Array | None:
        """A mask of the rows that a fit would use, or None for all. `sample.X` may be None.

        The other rows may have missing covariates, and `report` counts them as left out. They
        still reach `_fit`, with another row's values in the place of those that are missing.
        """
        return None

    @warn_once()
    @counting_steps("Fitting")
    def fit(self, X: Rows, y: Table | None = None, sample_weight: Column | None = None) -> Self:
        """Fit to a table: `fit(table)`, or `fit(X, table)` with covariates.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
            See `sklearn_window.intervals`. A formula reads its columns if it is given alone.
        sample_weight : array, optional
            Whole numbers are counts: a weight of 2 stands for the row given twice. If any is not
            whole, they are survey weights, as in the table's column `survey_weight`.
        """
        self._forget()
        try:
            sample = self._read(X, y, sample_weight, reset=True)
            counted = sample.weight > 0
            n_weightless, sample = int(np.sum(~counted)), sample.take(counted)
            warn_doubtful_ages(sample)
            if sample.X is not None and _reviewing.get():
                warn_outcomes(self, y if X is None else X, counted, sample)
            solved = self._fit(sample)
            used, weighted = self._rows_used(sample), sample_weight is not None
            has_strata = self._strata() is not None
            self._fingerprint_ = take_fingerprint(sample, used, has_strata)
            self._data_ = record_data(
                sample, used, n_weightless, weighted, self._average_row, has_strata
            )
            if _reviewing.get():
                self._review(sample)
                self._run_checks(sample, solved)
        except BaseException:
            self._forget()
            raise
        return self

    def score_samples(self, X: Rows, y: Table | None = None) -> Array:
        """Each row's log-likelihood under the fit; `-inf` for a row that it rules out.

        scikit-learn's wrappers call this with covariates alone. The answer is then NaN, with a
        warning.
        """
        check_is_fitted(self)
        if y is None and self.n_features_in_ and not is_table(X):
            read_features(self, X)
            warn("Covariates alone have no likelihood (NaN). Call score_samples(X, table).")
            return np.full(count_rows(X), np.nan)
        return self._row_scores(self._read(X, y, every_row=not self._scores_used_rows_only))

    def score(self, X: Rows, y: Table | None = None, sample_weight: Column | None = None) -> float:
        """The sum of `score_samples` per window. Higher is better.

        Weights are scaled to mean 1. A row that the fit rules out counts as -1000, less the log
        of its length if it is a density, so that rankings hold in any time unit.
        """
        sample = self._read(X, y, sample_weight)
        sample = sample.take(sample.weight > 0)
        scores = finite_scores(self._row_scores(sample), sample, self._traits())
        return float(share_per_window(scores, sample).sum())

    def _read(
        self,
        X: Rows,
        y: Table | None,
        sample_weight: Column | None = None,
        *,
        reset: bool = False,
        as_fitted: bool = False,
        every_row: bool = False,
    ) -> Sample:
        """The arguments of `fit` or `score`, checked. `reset` begins a new fit.

        Covariates may be missing in the rows that add nothing to `score`; with `as_fitted`, in
        those that a fit leaves out; and with `every_row`, in none.
        """
        if not reset:
            check_is_fitted(self)
        X, y = split_arguments(X, y)
        if reset and X is not None and not self._takes_covariates and self._strata_option() is None:
            groups = "with strata=" if "strata" in vars(self) else "once per group"
            raise ValueError(
                f"{type(self).__name__} cannot use covariates. Call fit(table), {groups} if need "
                "be."
            )
        refuse_one_column(X)
        if reset:
            self._note_period(y)
        sample = self._read_table(y)
        if sample.recall_sd is not None and not self._traits().recall_errors:
            raise ValueError(
                f"{type(self).__name__} cannot allow for the errors in the column 'recall_sd'. Use "
                "a family or WindowSpline, or drop the column to read the durations as exact."
            )
        if sample.has_bounds and not self._traits().truncation:
            refuse_bounds(
                sample,
                f"{type(self).__name__} cannot allow for the rows that such a bound keeps out of "
                "the table. Use WindowSpline or WindowNPMLE.",
            )
        if sample_weight is not None:
            as_counts = getattr(self, "covariance", None) == "observed"
            sample = sample.weighted(read_weights(sample_weight, y, sample.labels), as_counts)
            if not sample.weight.any():
                raise ValueError(
                    "Every row has a sample_weight or a survey_weight of zero. Give at least one "
                    "row two positive weights."
                )
        if X is None and has_formula(self, reset):
            X = as_frame(y)
        weight = None if every_row else sample.weight
        if (
            not every_row
            and (X is not None or self._strata_option() is not None)
            and (reset or as_fitted or self._scores_used_rows_only)
        ):
            weight = self._weight_in_fit(sample)
        covariates = read_features(self, X, reset=reset, weight=weight, table=y)
        if covariates is None:
            return sample
        require_lined_up(X, len(covariates), "X", y, len(sample))
        return replace(sample, X=covariates)

    def _weight_in_fit(self, sample: Sample) -> Array:
        """Zero in the rows that a fit leaves out. If that is all of them, `_fit` says why."""
        counted = sample.weight > 0
        used = self._rows_used(sample.take(counted))
        if used is None or not used.any():
            return sample.weight
        weight = sample.weight.copy()
        weight[counted] *= used
        return weight

    def _read_rows(self, X: Rows) -> Array | None:
        """The covariates of a call that predicts. Without any, `X` only counts the rows."""
        check_is_fitted(self)
        if not self.n_features_in_ and (is_table(X) or np.ndim(cast(Array, X)) == 1):
            return None
        return read_features(self, X)

    def _feature_names(self) -> list[str]:
        return covariate_names(self)

    def _forget(self) -> None:
        for name in [name for name in vars(self) if name.endswith("_") or name == "_result"]:
            delattr(self, name)

    def _blank(self) -> Self:
        """A copy for `_fit` to fill again, on rows that have been checked already."""
        blank = object.__new__(type(self))
        stale = "_checks_", "_data_", "_fingerprint_", "_selection_"
        blank.__dict__ = {name: item for name, item in vars(self).items() if name not in stale}
        return blank

    def _fixed_options(self) -> dict[str, object]:
        return {}

    def _refit(self, sample: Sample) -> Self:
        fitted = self._blank()
        fitted._fit(sample)
        return fitted

    def _refitter(self, sample: Sample, with_covariance: bool) -> Callable[[Array], Self]:
        template = self._blank()
        if not with_covariance and "covariance" in vars(self):
            template.covariance = "observed"  # The cheapest.
        return lambda copies: template._refit(sample.repeat(copies))

    def __sklearn_is_fitted__(self) -> bool:
        return "counts_" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.target_tags.positive_only = True
        tags.input_tags.sparse = self._takes_covariates
        tags.input_tags.allow_nan = self._allows_missing
        # `score` is no R squared, but tools such as partial_dependence ask for a regressor.
        tags.estimator_type, tags.regressor_tags = "regressor", RegressorTags(poor_score=True)
        return tags

    def __getstate__(self) -> Plain:
        state = {**super().__getstate__(), "_format": FORMAT}
        return {**state, "_result": to_plain(state["_result"])} if "_result" in state else state

    def __setstate__(self, state: Plain) -> None:
        state = dict(state)
        state = migrate(type(self), state, state.pop("_format"))
        if "_result" in state:
            state["_result"] = from_plain(state["_result"])
        # Options added since the pickle was made take their defaults.
        options = inspect.signature(type(self)).parameters.values()
        defaults = {each.name: each.default for each in options if each.default is not each.empty}
        super().__setstate__(defaults | state)
