"""Pointwise delta-method bands."""

from typing import Any

import numpy as np
import pandas as pd

from sklearn_window._engine.limits import reach, survival_limits
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._engine.tail.region import Region
from sklearn_window._estimator.duration import by_row
from sklearn_window._estimator.protocol import LawFit
from sklearn_window._helpers.doubts import doubt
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


def _profiled(fit: LawFit) -> TailFit | None:
    return fit if isinstance(fit, TailFit) and Region.applies(fit) else None


def _survival(
    fit: LawFit, X: Array | None, times: Array, confidence: float, profiled: bool = True
) -> list[Array]:
    """The estimate and both limits at rising times, each as times x rows."""
    column = times[:, None]
    hazard = 0.0 - fit.law(X).logsf(column)
    with np.errstate(all="ignore"):
        spread = fit.hazard_spread(X, np.where((column > 0) & (column < np.inf), column, 0.0))
        limits = np.array(survival_limits(hazard, reach(spread, confidence)))
        if profiled and (tail := _profiled(fit)):
            far = (times > tail.threshold) & (times < np.inf)
            if far.any():
                limits[:, far] = Region(tail, X, confidence).survival(column[far])
    return [np.exp(-hazard), *limits]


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
        stepped = np.full(at.shape, isinstance(law, CountFamily))
        if isinstance(law, Step):
            stepped = ~(estimate > law.knots[-1])
        crossed = np.array([stepped, stepped])
        if (tail := _profiled(fit)) and (far := ~stepped & (estimate < np.inf)).any():
            some = far.any(axis=1)
            limits = Region(tail, covariates, confidence).quantile(shares[some, None], at[some])
            lower[far], upper[far] = limits[:, far[some]]
            crossed[0] |= far & (lower <= tail.threshold)
    if crossed.any():
        grid = _grid(law)
        bands = _survival(fit, covariates, grid, confidence, profiled=False)[1:]
        for limits, band, own in zip((lower, upper), bands, crossed, strict=True):
            below = band.T[None] <= 1 - shares[:, None, None]
            limits[own] = np.where(below.any(axis=2), grid[below.argmax(axis=2)], np.inf)[own]
        lower = np.minimum(lower, np.where(np.isnan(estimate), grid[-1], estimate))
    found = {"estimate": estimate, "lower": lower, "upper": upper}
    return _table(X, "q", shares, **{k: by_row(inner, v) for k, v in found.items()})


def mean_band(model: Model, X: Rows = None, *, confidence: float = 0.95) -> pd.DataFrame:
    """The mean duration as `estimate lower upper`: one row, or one for each row of `X`."""
    fit, covariates, inner = _read(model, X)
    with np.errstate(all="ignore"):
        estimate = np.atleast_1d(fit.law(covariates).mean())
        factor = np.exp(reach(fit.log_mean_spread(covariates), confidence))
        lower, upper = estimate / factor, estimate * factor
        if tail := _profiled(fit):
            (lower,), (upper,) = Region(tail, covariates, confidence).mean()
    if not np.isfinite(estimate).all():
        doubt(
            "The fitted law has no mean, or the data do not reach far enough to give one. Use "
            "quantile_band, or bootstrap distribution_.restricted_mean(horizon)."
        )
    found = by_row(inner, np.array([estimate, lower, np.where(estimate == np.inf, np.inf, upper)]))
    index = X.index if isinstance(X, pd.DataFrame) else None
    return pd.DataFrame(found, index, ["estimate", "lower", "upper"])


def _grid(law: Any) -> Array:
    """The times at which a band of steps can cross a level."""
    if isinstance(law, CountFamily):
        return np.unique(np.rint(np.linspace(0, 2 * np.max(law.isf(1e-9)) + 10, 5000)))
    if law.tail is None:
        return law.knots
    excess = np.max(law.tail.isf(0.5)) * np.geomspace(1e-4, 2e2, 500)
    return np.append(law.knots, law.knots[-1] + excess)
