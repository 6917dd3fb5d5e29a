"""Pointwise delta-method bands."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._engine.limits import reach, survival_limits
from sklearn_window._estimator.duration import by_row
from sklearn_window._estimator.protocol import LawFit
from sklearn_window._helpers.typing import Array, Column, Model, Rows
from sklearn_window._tools.models import unwrap_law
from sklearn_window.distributions import Step
from sklearn_window.distributions._counts import CountFamily


def _table(X: Rows, name: str, at: Array, **columns: Array) -> pd.DataFrame:
    index = pd.Index(at, name=name)
    if X is not None:
        rows = X.index if isinstance(X, pd.DataFrame) else range(len(columns["estimate"]))
        index = pd.MultiIndex.from_product([rows, at], names=["row", name])
    return pd.DataFrame({k: values.ravel() for k, values in columns.items()}, index)


def _read(model: Model, X: Rows) -> tuple[LawFit, Array | None, Rows]:
    estimator, inner = unwrap_law(model, X)
    return estimator._law_fit(), estimator._read_rows(inner), inner


def _survival(fit: LawFit, X: Array | None, times: Array, confidence: float) -> list[Array]:
    """The estimate and both limits at rising times, each as times x rows."""
    column = times[:, None]
    hazard = 0.0 - fit.law(X).logsf(column)
    with np.errstate(all="ignore"):
        spread = fit.hazard_spread(X, np.where((column > 0) & (column < np.inf), column, 0.0))
        return [np.exp(-hazard), *survival_limits(hazard, reach(spread, confidence))]


def survival_band(
    model: Model, X: Rows = None, *, times: Column, confidence: float = 0.95
) -> pd.DataFrame:
    """The survival at `times` as `estimate lower upper`, by time, or by row of `X` and time.

    Limits are pointwise, use the covariance of the fit, and are symmetric in the log cumulative
    hazard, so they stay in [0, 1]. `model` is a fitted estimator, pipeline or search; the
    uncertainty of a search's choice is not included.
    """
    fit, covariates, inner = _read(model, X)
    at = np.ravel(times)
    order = np.argsort(at)
    found = _survival(fit, covariates, at[order], confidence)
    estimate, lower, upper = (by_row(inner, part[np.argsort(order)]) for part in found)
    return _table(X, "time", at, estimate=estimate, lower=lower, upper=upper)


def quantile_band(
    model: Model, X: Rows = None, *, q: Column, confidence: float = 0.95
) -> pd.DataFrame:
    """The quantiles `q` as `estimate lower upper`, by share, or by row of `X` and share.

    Limits are symmetric on the log scale. Where the law is a step function they are the times at
    which the survival band crosses `1 - q`, and the upper one is `inf` if it never does.
    """
    fit, covariates, inner = _read(model, X)
    law, shares = fit.law(covariates), np.ravel(q)
    estimate = law.ppf(shares[:, None])
    with np.errstate(all="ignore"):
        at = np.where(np.isfinite(estimate), estimate, 0.0)
        half_width = reach(fit.hazard_spread(covariates, at), confidence)
        factor = np.exp(np.where(half_width > 0, half_width / (at * law.hazard(at)), 0.0))
        lower, upper = estimate / factor, estimate * factor
    if isinstance(law, Step | CountFamily):
        grid = _grid(law)
        stepped = ~(estimate > law.knots[-1]) if isinstance(law, Step) else np.ones_like(at, bool)
        bands = _survival(fit, covariates, grid, confidence)[1:]
        for limits, band in zip((lower, upper), bands, strict=True):
            below = band.T[None] <= 1 - shares[:, None, None]
            crossing = np.where(below.any(axis=2), grid[below.argmax(axis=2)], np.inf)
            limits[stepped] = crossing[stepped]
        lower = np.where(
            np.isnan(estimate), np.minimum(lower, grid[-1]), np.minimum(lower, estimate)
        )
    found = {"estimate": estimate, "lower": lower, "upper": upper}
    return _table(X, "q", shares, **{k: by_row(inner, v) for k, v in found.items()})


def _grid(law: Any) -> Array:
    """The times at which a band of steps can cross a level."""
    if isinstance(law, CountFamily):
        return np.unique(np.rint(np.linspace(0, 2 * np.max(law.isf(1e-9)) + 10, 5000)))
    if law.tail is None:
        return law.knots
    excess = np.ravel(law.tail.mean()).max() * np.geomspace(1e-4, 1e2, 500)
    return np.append(law.knots, law.knots[-1] + excess)
