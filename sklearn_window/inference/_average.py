"""Predictions averaged over the population of intervals, with confidence intervals."""

from collections.abc import Hashable, Iterator, Mapping
from itertools import product
from typing import cast

import numpy as np
import pandas as pd

from sklearn_window._engine.confidence import margin_of_error, survival_limits
from sklearn_window._engine.delta import log_mean, log_survival
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.inputs import as_covariates, split_arguments
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window._tools.models import unwrap, unwrap_distribution
from sklearn_window.inference._averaging import Averaging, Request
from sklearn_window.inference._bands import mean_band, survival_band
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
) -> pd.DataFrame:
    """The mean duration, or the survival at `times`, over the population of intervals.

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

    Returns
    -------
    DataFrame
        `estimate lower upper`: one row, or one for each combination of `at` and `times`. The
        confidence intervals allow for the fit's covariance and for the sampling of the covariates,
        by cluster.

    See Also
    --------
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
    if not isinstance(at, Mapping | None):
        raise ValueError(
            f"at={at!r} is not valid. Give values by column, as in {{'night': [0, 1]}}."
        )
    raw, table = split_arguments(X, y)
    raw = table if raw is None else raw
    found, inner = unwrap_distribution(model, None if X is None else raw)
    estimator = cast(DurationEstimator, found)
    sample = estimator._read(inner, y, sample_weight)
    if sample.X is None:
        if at:
            raise ValueError(f"at sets {list(at)}, but the fit has no covariates. Leave at out.")
        if times is None:
            return mean_band(estimator, confidence=confidence)
        return survival_band(estimator, times=times, confidence=confidence)
    if sample_weight is None and vars(estimator).get("_data_", {}).get("weighted"):
        warn("The fit had a sample_weight, but this average has none. Pass the same weights.")
    estimator._warn_failed_checks()
    settings = {name: as_series(values, f"at[{name!r}]") for name, values in (at or {}).items()}
    column = None if times is None else np.ravel(times)[:, None]
    if column is not None:
        estimator.distribution_.sf(column)  # It words the error for times that are not numbers.
    counted = sample.weight > 0
    designs = [each[counted] for each in _designs(model, raw, settings)] or [sample.X[counted]]
    estimator._warn_extrapolation(np.vstack(designs), column, n_averages=len(designs))
    with np.errstate(all="ignore"):
        request = (
            Request(log_mean, np.zeros(1))
            if column is None
            else Request(log_survival, column[:, 0])
        )
        averaging = Averaging(estimator, sample.take(counted), designs, request)
        estimate, variance = averaging.estimate, averaging.variance(np.eye(len(averaging.estimate)))
        estimate = estimate if times is None else np.minimum(estimate, 1.0)  # Rounding.
        lower, upper = _limits(estimate, margin_of_error(variance, confidence), times is None)
    levels = [pd.Index(values, name=name) for name, values in settings.items()]
    if times is not None:
        levels.append(pd.Index(np.ravel(times), name="time"))
    index = pd.MultiIndex.from_product(levels) if len(levels) > 1 else next(iter(levels), None)
    return pd.DataFrame({"estimate": estimate, "lower": lower, "upper": upper}, index)


def _designs(model: Model, raw: Rows, settings: dict[Hashable, pd.Series]) -> Iterator[Array]:
    """The design matrix for each combination of values."""
    if not settings:
        return
    given = as_covariates(raw)
    frame = pd.DataFrame(given.toarray() if hasattr(given, "toarray") else given)
    estimator, inner = unwrap(model, raw)
    read = getattr(estimator, "feature_names_in_", None) if inner is raw else None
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
        X = changed if isinstance(given, pd.DataFrame) else changed.to_numpy()
        yield cast(Array, estimator._read_rows(unwrap(model, X)[1]))


def _limits(estimate: Array, half_width: Array, of_mean: bool) -> tuple[Array, Array]:
    """Symmetric in the log mean, or in the log cumulative hazard, as the bands are."""
    if of_mean:
        factor = np.exp(half_width / estimate)
        return estimate / factor, estimate * factor
    hazard = -np.log(estimate)
    lower, upper = survival_limits(hazard[None], half_width[None] / estimate)
    unknown = np.isnan(half_width)
    return np.where(unknown, np.nan, lower[0]), np.where(unknown, np.nan, upper[0])
