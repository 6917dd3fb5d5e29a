"""A law up to a threshold: Kaplan-Meier, under proportional hazards if there are covariates."""

from typing import Any

import numpy as np

from sklearn_window._engine.covariance import choose_covariance, covariance_of, score_variance
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.product_limit import (
    ProductLimit,
    Ranked,
    at_knots,
)
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, Runs
from sklearn_window._engine.newton import Maximum, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array


def fit_body(
    sample: Sample, rows: Ranked, threshold: float, covariance: str, names: list[str]
) -> tuple[dict[str, Any], Maximum | None]:
    """Plain fitted state, by knot, from rows of known age censored at the threshold."""
    n_slopes = len(names)
    by_window = sample.n_windows > n_slopes + 1
    sandwich = by_window and choose_covariance(covariance, sample, n_slopes) == "sandwich"
    body = {
        "center": np.zeros(n_slopes),
        "coef": np.zeros(n_slopes),
        "covariance": np.zeros((n_slopes, n_slopes)),
    }
    found, risk, X = None, None, np.zeros((len(sample), n_slopes))
    if sample.X is not None and len(rows.times):
        found = _fit_slopes(rows, sample, names, sandwich, body)
        X = sample.X - body["center"]
        risk = np.exp(X @ body["coef"])
    curve = ProductLimit(rows, sample.weight, risk)
    # How the baseline's cumulative hazard moves with each coefficient, with its sign turned.
    drift = np.zeros((len(rows.times), n_slopes))
    if risk is not None and not curve.exhausted.any():
        for j, column in enumerate(X.T):
            mean = curve.among_at_risk(sample.weight * risk * column) / curve.at_risk
            drift[:, j] = np.cumsum(-np.diff(curve.log_survival, prepend=0.0) * mean)
    variance = curve.variance(sample.window if sandwich else None)
    body["knots"] = np.concatenate(
        [[0.0], rows.times[rows.times < threshold], [threshold][: threshold > 0]]
    )
    for name, values in {
        "log_survival": curve.log_survival,
        "variance": variance,
        "drift": drift,
    }.items():
        body[name] = at_knots(values, len(body["knots"]))
    return body, found


def _fit_slopes(
    rows: Ranked, sample: Sample, names: list[str], sandwich: bool, body: dict[str, Any]
) -> Maximum:
    design, ended = standardize(sample.X, sample.weight, names), np.flatnonzero(rows.ended)
    cuts = np.column_stack([rows.first, rows.last])
    runs = Runs(cuts, len(rows.times), ended, rows.last[ended] - 1, np.zeros_like(ended))
    likelihood = PartialLikelihood(runs, design.Z, sample.weight, efron=True)
    reach = np.append(0.0, np.full(len(names), np.inf))  # The one bin's log psi stays at zero.
    found = maximize(
        likelihood, np.zeros(len(reach)), lower=-reach, upper=reach, size=likelihood.size
    )
    meat = None
    if sandwich:
        meat = score_variance(likelihood.scores(found.point), sample.weight, sample.window)
    covariance = covariance_of(found, meat)[1:, 1:] / design.spread / design.spread[:, None]
    body.update(center=design.center, coef=found.point[1:] / design.spread, covariance=covariance)
    return found


def body_risk(body: dict[str, Any], X: Array | None) -> Array:
    """The power to which each row raises the baseline's survival."""
    return np.exp(np.clip(((0.0 if X is None else X) - body["center"]) @ body["coef"], -700, 700))


def body_variance(body: dict[str, Any], X: Array | None, knot: Array) -> Array:
    """The variance of the cumulative hazard at the knots numbered `knot`, as times x rows."""
    centered = np.atleast_2d((0.0 if X is None else X) - body["center"])
    gradient = -body["log_survival"][knot][..., None] * centered - body["drift"][knot]
    from_slopes = np.einsum("tri,ij,trj->tr", gradient, body["covariance"], gradient)
    return body_risk(body, X) ** 2 * (body["variance"][knot] + from_slopes)
