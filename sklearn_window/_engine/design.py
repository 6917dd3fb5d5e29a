"""Centring and scaling covariates, and finding those that cannot be estimated."""

from dataclasses import dataclass

import numpy as np

from sklearn_window._helpers.rounding import LENGTH_ROUNDING
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError


@dataclass
class Design:
    """Covariates as `Z = (X - center) / spread`, with the correlation matrix of Z."""

    Z: Array
    center: Array
    spread: Array
    correlation: Array


def standardize(X: Array | None, weight: Array, names: list[str]) -> Design:
    if X is None or not X.shape[1]:
        return Design(np.empty((len(weight), 0)), np.empty(0), np.empty(0), np.empty((0, 0)))
    share = weight / weight.sum()
    center = X[0] + share @ (X - X[0])
    Z = X - center
    products = (Z.T * share) @ Z
    spread = np.sqrt(products.diagonal())
    constant = spread <= LENGTH_ROUNDING * np.abs(center)
    if constant.any():
        column = int(np.argmax(constant))
        raise NoEstimateError(
            f"Covariate {names[column]!r} is constant ({center[column]:g}) over the {len(X)} "
            "sample(s) fitted, so its effect cannot be estimated. Drop it; the model has its "
            "own intercept."
        )
    correlation = products / spread / spread[:, None]
    strengths, axes = np.linalg.eigh(correlation)
    if strengths[0] < 1e-10:
        involved = np.abs(axes[:, strengths < 1e-10]).max(axis=1) > 1e-4
        raise NoEstimateError(
            f"Covariates {[n for n, bad in zip(names, involved, strict=True) if bad]} are aliased "
            f"(collinear) over the {len(X)} sample(s) fitted. Drop one of them; with one-hot "
            "columns use OneHotEncoder(drop='first')."
        )
    Z /= spread
    return Design(Z, center, spread, correlation)
