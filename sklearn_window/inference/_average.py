"""Predictions averaged over the population of intervals, with confidence intervals."""

from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype, is_numeric_dtype

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.categories import level_text
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.features import _named_frame, reference_levels, term_columns
from sklearn_window._estimator.inputs import as_covariates, split_arguments
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window._tools.models import described_rows, in_state, unwrap, unwrap_distribution
from sklearn_window.inference._average_request import read_request
from sklearn_window.inference._averaging import Averaging
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._table import as_frame

_MOST_LEVELS = 12  # A column of numbers with no more values than this divides the rows into groups.
_MOST_CATEGORIES = 100  # A column of text with more is an id.


@warn_once()
def average_prediction(
    model: Model,
    X: Rows,
    y: Table | None = None,
    *,
    times: Column | None = None,
    at: Mapping[Hashable, Column] | None = None,
    confidence: float = 0.95,
    sample_weight: Column | None = None,
    q: Column | None = None,
    horizon: Column | None = None,
    cause: Hashable = None,
    state: Hashable = None,
) -> pd.DataFrame:
    """The mean duration, the survival or a quantile, over the population of intervals.

    A table over-represents the covariates that go with long durations, since a long interval is
    more likely to be found running. So the average of `predict` is too high. Here each row is
    weighted by the inverse of its probability of being seen, which gives the average over all
    intervals that begin in a given time. Windows count alike, whatever their lengths.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
    X : DataFrame or array of rows x covariates, or the table
    y : table, optional
        With `X`, as for `fit`. They are usually the data that were fitted, or a subgroup of them.
    times : float or array, optional
        Ask for the survival at these times, instead of the mean.
    at : dict, optional
        Values for columns of `X`, such as `{"night": [0, 1]}`. Each is set in every row, while the
        other covariates stay as they are (regression standardisation).
    confidence : float, default 0.95
    sample_weight : array, optional
        As for `fit`.
    q : float or array, optional
        Ask for these quantiles of the averaged distribution, such as 0.5 for its median.
    horizon : float or array, optional
        Ask for the restricted mean: that of the durations cut off at this time.
    cause : label, optional
        With `times`, ask for the cumulative incidence of this cause.
    state : label, optional
        The state to describe, if the model has several.

    Returns
    -------
    DataFrame
        `estimate lower upper`: one row, or one for each combination of `at` with `times`, `q` or
        `horizon`. The confidence intervals allow for the fit's covariance and for the sampling of
        the covariates, by cluster.

    See Also
    --------
    contrast : Differences and ratios between these averages.
    mean_band, survival_band : For given covariates.

    Examples
    --------
    Half of all intervals have a mean of 1 and half a mean of 3, but a survey of those under way
    finds three times as many of the latter.

    >>> import numpy as np
    >>> import sklearn_window as sw
    >>> X = np.repeat([[0], [1], [1], [1]], 2000, axis=0)
    >>> times = sw.distributions.Exponential(1 + 2 * X[:, 0]).residual_rvs(random_state=0)
    >>> y = sw.intervals.from_residuals(times)
    >>> fit = sw.WindowExponential().fit(X, y)
    >>> print(fit.predict(X).mean().round(1))
    2.5
    >>> print(sw.inference.average_prediction(fit, X, y).estimate.round(1).tolist())
    [2.0]
    """
    normal_quantile(confidence)
    table = Standardization(model, X, y, at, state, sample_weight)
    request = read_request(table.estimator, times, q, horizon, cause)
    with np.errstate(all="ignore"):
        averaging = table.averaging()
        if table.sample.X is None and request.has_band:  # It refuses if there is no band.
            limits = request.band(averaging.fit, None, confidence).transpose(0, 2, 1)
        else:
            limits = averaging.limits(request, confidence)
        averaging.warn_beyond_data(request, limits[0])
    columns = ["estimate", "lower", "upper"]
    return pd.DataFrame(limits.reshape(3, -1).T, table.index(request.labels), columns)


class Group(NamedTuple):
    label: str
    design: Array | None  # Of all rows, as if they were in this group.
    rows: Sample  # Those that are, as far as a fit uses them.


class Standardization:
    """A fit and a table, with the values that `at` sets in every row."""

    def __init__(
        self,
        model: Model,
        X: Rows,
        y: Table | None,
        at: Mapping[Hashable, Column] | None,
        state: Hashable,
        sample_weight: Column | None,
        needs_distribution: bool = True,
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise ValueError(
                f"at={at!r} is not valid. Give values by column, as in {{'night': [0, 1]}}."
            )
        raw, self.table = split_arguments(X, y)
        self.model, self.raw = model, self.table if raw is None else raw
        found, inner = unwrap(model, None if X is None else self.raw)
        found = (
            unwrap_distribution(found, None, state)[0]
            if needs_distribution
            else in_state(found, state)
        )
        self.inner, self.is_direct = inner, inner is self.raw or X is None
        self.estimator = cast(DurationEstimator, found)
        sample = self.estimator._read(inner, y, sample_weight)
        self.counted = sample.weight > 0
        self.sample = sample.take(self.counted)
        if at and sample.X is None:
            raise ValueError(
                f"at sets {list(at)}, but the fit has no covariates or strata. Fit it with "
                f"strata={next(iter(at))!r} or with that column in a formula, or leave at out."
            )
        self.settings = {name: as_series(v, f"at[{name!r}]") for name, v in (at or {}).items()}
        is_weighted = vars(self.estimator).get("_data_", {}).get("weighted")
        if is_weighted and sample_weight is None and sample.X is not None:
            warn("The fit had a sample_weight, but this average has none. Pass the same weights.")
        self.estimator._warn_failed_checks()

    def index(self, arguments: pd.Index | None) -> pd.Index | None:
        """The combinations of the values that are set, and of a quantity's arguments."""
        levels = [pd.Index(values, name=name) for name, values in self.settings.items()]
        levels += [] if arguments is None else [arguments]
        return pd.MultiIndex.from_product(levels) if len(levels) > 1 else next(iter(levels), None)

    def averaging(self) -> Averaging:
        designs: list[Array | None] = [self.sample.X]
        if self.settings:
            designs = list(self.designs(self.settings))
        return Averaging(self.estimator, self.sample, designs)

    @property
    def group_name(self) -> str:
        strata = self.estimator._strata()
        return ", ".join(map(str, self.settings or (strata.columns if strata else ())))

    def groups(self) -> Iterator[Group]:
        """One for each combination in `at`, or else for each stratum, or else one for all rows."""
        if self.settings:
            yield from self.groups_at(self.settings)
        elif self.estimator._strata():
            yield from self.strata()
        else:
            yield self.everyone()

    def everyone(self) -> Group:
        return Group("", self.sample.X, self._rows(True))

    def groups_at(self, settings: Mapping[Hashable, pd.Series]) -> Iterator[Group]:
        """A number that takes many values does not divide the rows: each group has them all."""
        frame, designs = self.frame[self.counted], self.designs(settings)
        for design, values in zip(designs, product(*settings.values()), strict=True):
            is_member = np.ones(len(frame), bool)
            for name, value in zip(settings, values, strict=True):
                if not is_numeric_dtype(frame[name]) or frame[name].nunique() <= _MOST_LEVELS:
                    is_member &= (frame[name] == value).to_numpy(bool, na_value=False)
            yield Group(", ".join(map(level_text, values)), design, self._rows(is_member))

    def strata(self) -> Iterator[Group]:
        strata, X = self.estimator._strata(), np.asarray(self.sample.X)
        assert strata is not None
        interacts = any(set(strata.columns) & own for own in term_columns(self.estimator).values())
        for code, label in enumerate(strata.labels):
            is_member = X[:, -1] == code
            design = np.column_stack([X[:, :-1], np.full(len(X), code)])
            if interacts:
                first = self.frame[self.counted].iloc[[is_member.argmax()]]
                own: dict[Hashable, Any] = {
                    name: first.get(name, pd.Series()) for name in strata.columns
                }
                design = next(self.designs(own))
            yield Group(label, design, self._rows(is_member))

    def categories(self) -> Iterator[tuple[Hashable, pd.Series]]:
        """The raw columns that are categories or strata, with the levels that occur."""
        if self.sample.X is None:
            return
        strata = self.estimator._strata()
        declared = {*reference_levels(self.estimator), *(strata.columns if strata else ())}
        for name in self.columns:
            column = self.frame[name][self.counted]
            if (
                is_bool_dtype(column)
                or column.dtype.kind == "O"
                or declared & {str(name), f"C({name})", f"x{name}"}
            ) and column.nunique() <= _MOST_CATEGORIES:
                levels = column.astype("category").cat.remove_unused_categories().cat.categories
                yield name, pd.Series(levels)

    def _rows(self, is_member: Array | bool) -> Sample:
        chosen = described_rows(self.estimator, self.sample) & is_member
        used = self.estimator._rows_used(self.sample)
        return self.sample.take(chosen if used is None else chosen & used)

    @cached_property
    def _strata_in_table(self) -> list[str]:
        """The strata's columns that the estimator found in the table, and not in `X`."""
        strata = self.estimator._strata()
        if not strata or self.raw is self.table:
            return []
        return [name for name in strata.columns if name not in _named_frame(self.inner)]

    @cached_property
    def _given(self) -> pd.DataFrame:
        given = as_covariates(self.raw)
        return pd.DataFrame(given.toarray() if hasattr(given, "toarray") else given)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """The raw covariates and strata."""
        more = {name: as_frame(self.table)[name].array for name in self._strata_in_table}
        return self._given.assign(**more) if more else self._given

    @cached_property
    def columns(self) -> list[Hashable]:
        """Those of `frame` that the model may read."""
        read = getattr(self.estimator, "feature_names_in_", None) if self.is_direct else None
        return [name for name in self.frame if read is None or {str(name), f"x{name}"} & set(read)]

    def designs(self, settings: Mapping[Hashable, pd.Series]) -> Iterator[Array]:
        """The design matrix for each combination of values; one row of it, if all are alike."""
        for name, values in settings.items():
            if name not in self.columns or not len(values):
                raise ValueError(
                    f"at holds {name!r}: {values.tolist()}, but the fit reads the columns "
                    f"{self.columns}. Give one or more values for some of those."
                )
        is_frame = isinstance(as_covariates(self.raw), pd.DataFrame)
        is_one_row = len(settings) == len(self.columns)
        frame = self.frame.iloc[:1] if is_one_row else self.frame
        frame = frame if is_one_row or self.counted.all() else frame[self.counted]
        for values in product(*settings.values()):
            changed = frame.copy(deep=False)
            for name, value in zip(settings, values, strict=True):
                levels = getattr(frame[name].dtype, "categories", ())
                dtype = frame[name].dtype if value in levels else None
                changed[name] = pd.Series(value, frame.index, dtype)
            X = changed[self._given.columns] if self._strata_in_table else changed
            X = unwrap(self.model, X if is_frame else X.to_numpy())[1]
            if more := {name: changed[name].array for name in self._strata_in_table}:
                X = _named_frame(X).assign(**more)
            yield cast(Array, self.estimator._read_rows(X))
