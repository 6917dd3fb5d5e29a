"""Pointwise delta-method bands."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._estimator.wald import survival_limits
from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array
from sklearn_window._tools.models import predict_distribution, unwrap
from sklearn_window.distributions import Step
from sklearn_window.distributions._counts import CountFamily


def _table(X: Any, name: str, at: Array, **columns: Array) -> pd.DataFrame:
    index = pd.Index(at, name=name)
    if X is not None:
        rows = X.index if isinstance(X, pd.DataFrame) else range(len(columns["estimate"]))
        index = pd.MultiIndex.from_product([rows, at], names=["row", name])
    return pd.DataFrame({k: values.ravel() for k, values in columns.items()}, index)


def survival_band(
    model: Any, X: Any = None, *, times: Any, confidence: float = 0.95
) -> pd.DataFrame:
    """The survival at `times` as `estimate lower upper`, by time, or by row of `X` and time.

    Limits are pointwise, use the covariance of the fit, and are symmetric in the log cumulative
    hazard, so they stay in [0, 1]. `model` is a fitted estimator, pipeline or search; the
    uncertainty of a search's choice is not included.
    """
    predict_distribution(model, X)
    estimator, inner = unwrap(model, X)
    at = np.ravel(times)
    order = np.argsort(at)
    hazard, spread = estimator.predict_cumulative_hazard(inner, at[order], return_std=True)
    found = np.stack([np.exp(-hazard), *survival_limits(hazard, spread, confidence)])
    estimate, lower, upper = found[:, :, np.argsort(order)]
    return _table(X, "time", at, estimate=estimate, lower=lower, upper=upper)


def quantile_band(model: Any, X: Any = None, *, q: Any, confidence: float = 0.95) -> pd.DataFrame:
    """The quantiles `q` as `estimate lower upper`, by share, or by row of `X` and share.

    Limits are symmetric on the log scale. Where the law is a step function they are the times at
    which the survival band crosses `1 - q`, and the upper one is `inf` if it never does.
    """
    law, (estimator, inner) = predict_distribution(model, X), unwrap(model, X)
    shares, covariates = np.ravel(q), estimator._read_rows(inner)
    estimate = law.ppf(shares[:, None])
    with np.errstate(all="ignore"):
        at = np.where(np.isfinite(estimate), estimate, 0.0)
        spread = np.sqrt(estimator._hazard_variance(covariates, at))
        error = np.where(spread > 0, spread / (at * law.hazard(at)), 0.0)
        factor = np.exp(normal_quantile(confidence) * error)
        lower, upper = estimate / factor, estimate * factor
    if isinstance(law, Step | CountFamily):
        grid = _grid(law)
        hazard, spread = estimator.predict_cumulative_hazard(
            None if covariates is None else inner, grid, return_std=True
        )
        stepped = ~(estimate > law.knots[-1]) if isinstance(law, Step) else np.ones_like(at, bool)
        for limits, band in zip(
            (lower, upper), survival_limits(hazard, spread, confidence), strict=True
        ):
            below = band[None] <= 1 - shares[:, None, None]
            crossing = np.where(below.any(axis=2), grid[below.argmax(axis=2)], np.inf)
            limits[stepped] = crossing[stepped]
        lower = np.where(
            np.isnan(estimate), np.minimum(lower, grid[-1]), np.minimum(lower, estimate)
        )
    found = {"estimate": estimate, "lower": lower, "upper": upper}
    return _table(X, "q", shares, **{k: estimator._by_row(inner, v) for k, v in found.items()})


def _grid(law: Any) -> Array:
    """The times at which a band of steps can cross a level."""
    if isinstance(law, CountFamily):
        return np.unique(np.rint(np.linspace(0, 2 * np.max(law.isf(1e-9)) + 10, 5000)))
    if law.tail is None:
        return law.knots
    excess = np.ravel(law.tail.mean()).max() * np.geomspace(1e-4, 1e2, 500)
    return np.append(law.knots, law.knots[-1] + excess)
