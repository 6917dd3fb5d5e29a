"""Predictions averaged over the population of intervals, with confidence intervals."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import cast

import numpy as np
import pandas as pd

from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.inputs import as_covariates, split_arguments
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window._tools.models import unwrap, unwrap_distribution
from sklearn_window.inference._average_request import read_request
from sklearn_window.inference._averaging import Averaging
from sklearn_window.intervals._containers import as_series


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
    ) -> None:
        if not isinstance(at, Mapping | None):
            raise ValueError(
                f"at={at!r} is not valid. Give values by column, as in {{'night': [0, 1]}}."
            )
        raw, self.table = split_arguments(X, y)
        self.model, self.raw = model, self.table if raw is None else raw
        found, inner = unwrap_distribution(model, None if X is None else self.raw, state)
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
        designs = list(self.designs(self.settings)) if self.settings else [self.sample.X]
        return Averaging(self.estimator, self.sample, designs)

    def frame(self) -> pd.DataFrame:
        """The raw covariates."""
        given = as_covariates(self.raw)
        return pd.DataFrame(given.toarray() if hasattr(given, "toarray") else given)

    def designs(self, settings: Mapping[Hashable, pd.Series]) -> Iterator[Array | None]:
        """The design matrix for each combination of values."""
        frame, is_frame = self.frame(), isinstance(as_covariates(self.raw), pd.DataFrame)
        is_direct = unwrap(self.model, self.raw)[1] is self.raw
        read = getattr(self.estimator, "feature_names_in_", None) if is_direct else None
        known = [name for name in frame if read is None or str(name) in read]
        for name, values in settings.items():
            if name not in known or not len(values):
                raise ValueError(
                    f"at holds {name!r}: {values.tolist()}, but the fit reads the columns {known}. "
                    "Give one or more values for some of those."
                )
        for values in product(*settings.values()):
            changed = frame.copy(deep=False)
            for name, value in zip(settings, values, strict=True):
                levels = getattr(frame[name].dtype, "categories", ())
                dtype = frame[name].dtype if value in levels else None
                changed[name] = pd.Series(value, frame.index, dtype)
            X = unwrap(self.model, changed if is_frame else changed.to_numpy())[1]
            yield cast(Array, self.estimator._read_rows(X))[self.counted]
