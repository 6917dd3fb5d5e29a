"""Centring and scaling covariates, and finding those that cannot be estimated."""

from dataclasses import dataclass

import numpy as np

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError

RIDGE_NOTE = "ridge penalty: credible intervals"


@dataclass
class Design:
    """Covariates as `Z = (X - center) / spread`, with the correlation matrix of Z."""

    Z: Array
    center: Array
    spread: Array
    correlation: Array


def standardize(
    X: Array | None, weight: Array, names: list[str], penalized: bool = False
) -> Design:
    """Under a penalty, aliased columns pass, and a constant one becomes zero."""
    if X is None or not X.shape[1]:
        return Design(np.empty((len(weight), 0)), np.empty(0), np.empty(0), np.empty((0, 0)))
    if X.shape[1] >= max(len(X), 100) and not penalized:  # With few, the culprits can be named.
        raise NoEstimateError(
            f"{X.shape[1]:,} covariates are aliased (collinear) over the {len(X):,} sample(s) "
            "fitted. Use fewer, or give a ridge penalty such as alpha=0.1."
        )
    share = weight / weight.sum()
    Z = X - X[0]  # So that a constant column is exactly zero.
    offset = share @ Z
    Z -= offset
    center = X[0] + offset
    products = Z.T @ Z * share[0] if share.min() == share.max() else (Z.T * share) @ Z
    spread = np.sqrt(products.diagonal())
    constant = spread <= LENGTH_ROUNDING * np.abs(center)
    if penalized:
        Z[:, constant], spread[constant] = 0.0, 1.0
        products[constant] = products[:, constant] = 0.0
    elif constant.any():
        column = int(np.argmax(constant))
        raise NoEstimateError(
            f"Covariate {names[column]!r} is constant ({center[column]:g}) over the {len(X)} "
            "sample(s) fitted, so its effect cannot be estimated. Drop it; the model has its "
            "own intercept."
        )
    correlation = products / spread / spread[:, None]
    if not penalized:
        _refuse_aliased(correlation, names, len(X))
    Z /= spread
    return Design(Z, center, spread, correlation)


def _refuse_aliased(correlation: Array, names: list[str], n_rows: int) -> None:
    strengths, axes = np.linalg.eigh(correlation)
    if strengths[0] < 1e-10:
        involved = np.abs(axes[:, strengths < 1e-10]).max(axis=1) > 1e-4
        raise NoEstimateError(
            f"Covariates {[n for n, bad in zip(names, involved, strict=True) if bad]} are aliased "
            f"(collinear) over the {n_rows} sample(s) fitted. Drop one of them; with one-hot "
            "columns use OneHotEncoder(drop='first')."
        )
