"""A law up to a threshold: Kaplan-Meier, under proportional hazards if there are covariates."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.covariance import choose_covariance, estimate_errors
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.product_limit import ProductLimit, Ranked, at_knots
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, Runs
from sklearn_window._engine.newton import maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError


@dataclass(frozen=True, eq=False)
class BodyFit(Result):
    """The curve by knot, for covariates at `center`, and the slopes of the log hazard."""

    knots: Array
    log_survival: Array
    variance: Array
    drift: Array  # How the cumulative hazard moves with each slope, with its sign turned.
    center: Array
    coef: Array
    covariance: Array
    converged: bool = True

    def risk(self, X: Array | None) -> Array:
        """The power to which each row raises the baseline's survival."""
        return np.exp(np.clip(((0.0 if X is None else X) - self.center) @ self.coef, -700, 700))

    def hazard_variance(self, X: Array | None, knot: Array) -> Array:
        """Of the cumulative hazard at the knots numbered `knot`, as times x rows."""
        centered = np.atleast_2d((0.0 if X is None else X) - self.center)
        gradient = -self.log_survival[knot][..., None] * centered - self.drift[knot]
        from_slopes = np.einsum("tri,ij,trj->tr", gradient, self.covariance, gradient)
        return self.risk(X) ** 2 * (self.variance[knot] + from_slopes)


def censor_at(sample: Sample, threshold: float, period: float | None) -> Sample:
    """The rows of known age, censored at the threshold."""
    exceeds, slack = sample.exceeds(threshold), sample.slack
    watched = sample.age < threshold - slack
    if threshold > 0 and not (exceeds & watched).any():
        raise NoEstimateError(
            f"The chance of exceeding {threshold:g} cannot be estimated: no nc or rc row was "
            "seen to pass it. Lower the threshold; for residual lives alone use DenbyVardi."
        )
    reached = sample.total >= threshold - slack
    duration = np.where(reached, threshold - sample.age, sample.duration)
    if period:  # A cut run of k frames is only known to outlast k - 1.
        duration = np.where(sample.ended | exceeds, duration, duration - period)
    censored = replace(sample, duration=duration, ended=sample.ended & ~exceeds, upper=None)
    return censored.take(watched)


def fit_body(
    sample: Sample, rows: Ranked, threshold: float, covariance: str, names: list[str]
) -> BodyFit:
    """From the rows that `censor_at` gives."""
    n_slopes = len(names)
    by_window = sample.n_windows > n_slopes + 1
    kind = choose_covariance(covariance, sample, n_slopes) if by_window else "observed"
    center, coef, slopes = np.zeros(n_slopes), np.zeros(n_slopes), np.zeros((n_slopes, n_slopes))
    risk, X, converged = None, np.zeros((len(sample), n_slopes)), True
    if sample.X is not None and len(rows.times):
        center, coef, slopes, converged = _fit_slopes(rows, sample, names, kind)
        X = sample.X - center
        risk = np.exp(X @ coef)
    curve = ProductLimit(rows, sample.weight, risk)
    drift = np.zeros((len(rows.times), n_slopes))
    if risk is not None and not curve.exhausted.any():
        for j, column in enumerate(X.T):
            mean = curve.among_at_risk(sample.weight * risk * column) / curve.at_risk
            drift[:, j] = np.cumsum(-np.diff(curve.log_survival, prepend=0.0) * mean)
    variance = curve.variance(sample.window if kind == "sandwich" else None)
    inner = rows.times[rows.times < threshold]
    knots = np.concatenate([[0.0], inner, [threshold][: threshold > 0]])
    levels, variance, drift = (
        at_knots(v, len(knots)) for v in (curve.log_survival, variance, drift)
    )
    if levels[-1] == -np.inf:
        raise NoEstimateError(
            "The chance of exceeding the threshold cannot be estimated: at the age "
            f"{knots[np.argmin(levels)]:g} every row at risk ended, before others entered. Use a "
            "parametric family."
        )
    return BodyFit(knots, levels, variance, drift, center, coef, slopes, converged)


def _fit_slopes(
    rows: Ranked, sample: Sample, names: list[str], kind: str
) -> tuple[Array, Array, Array, bool]:
    design, ended = standardize(sample.X, sample.weight, names), np.flatnonzero(rows.ended)
    cuts = np.column_stack([rows.first, rows.last])
    runs = Runs(cuts, len(rows.times), ended, rows.last[ended] - 1, np.zeros_like(ended))
    likelihood = PartialLikelihood(runs, design.Z, sample.weight, efron=True)
    reach = np.append(0.0, np.full(len(names), np.inf))  # The one bin's log psi stays at zero.
    found = maximize(
        likelihood, np.zeros(len(reach)), lower=-reach, upper=reach, size=likelihood.size
    )
    if found.status != "converged":
        doubt(
            f"Below the threshold, the effect of {found.culprits(['', *names])} has no finite "
            "estimate, so predicted chances of exceeding it are not to be trusted."
        )
    errors = estimate_errors(kind, found, sample, likelihood.scores)
    covariance = errors.covariance[1:, 1:] / design.spread / design.spread[:, None]
    return design.center, found.point[1:] / design.spread, covariance, found.status == "converged"
