"""The survival up to a threshold: Kaplan-Meier, or proportional hazards with covariates."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._engine.hazards.curve_errors import curve_covariance, mean_factors
from sklearn_window._engine.hazards.product_limit import ProductLimit, Ranked, at_knots
from sklearn_window._engine.hazards.slopes import fit_slopes
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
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
    vcov: Covariance  # Of the slopes.
    converged: bool = True
    dof: Array | None = None  # By knot.
    # The sampling error of the mean is that of a factor on the whole hazard, whose log has this
    # variance and these degrees of freedom at the covariates `center + pivot`.
    level: tuple[float, float] | None = None
    pivot: Array | None = None

    def risk(self, X: Array | None) -> Array:
        """The power to which each row raises the baseline's survival."""
        return np.exp(np.clip(((0.0 if X is None else X) - self.center) @ self.coef, -700, 700))

    def hazard_variance(self, X: Array | None, knot: Array) -> Variance:
        """Of the cumulative hazard at the knots numbered `knot`, as times x rows."""
        centered, risk = np.atleast_2d((0.0 if X is None else X) - self.center), self.risk(X)
        gradient = -self.log_survival[knot][..., None] * centered - self.drift[knot]
        dof = np.inf if self.dof is None else self.dof[knot]
        baseline = Variance(risk**2 * self.variance[knot], lambda: dof)
        return baseline.plus(self.vcov.variance_of(np.asarray(risk)[..., None] * gradient))

    def level_variance(self, X: Array | None, slope: Array) -> Variance:
        """Of a quantity with this slope, by row, in the log of a factor on the whole hazard."""
        if self.level is None or self.pivot is None:
            raise ValueError("This tail was saved without the error of its mean. Fit it again.")
        variance, dof = self.level
        away = np.atleast_2d((0.0 if X is None else X) - self.center - self.pivot)
        baseline = Variance(variance * slope**2, lambda: dof)
        return baseline.plus(self.vcov.variance_of(slope[:, None] * away))


def censor_at(sample: Sample, threshold: float, period: float | None) -> Sample:
    """The rows of known age, censored at the threshold."""
    sample = as_lifetimes(sample, period) if period else sample
    exceeds, tolerance = sample.exceeds(threshold), sample.tolerance
    watched, reached = sample.age < threshold - tolerance, sample.total >= threshold - tolerance
    # A row that is split just at the threshold reaches it in one piece and exceeds it in the next.
    passed = exceeds | (reached & ~sample.ended)
    if threshold > 0 and not (passed & watched).any():
        raise NoEstimateError(
            f"The probability of exceeding {threshold:g} cannot be estimated: no nc or rc row was "
            "seen to pass it. Lower the threshold; for residual lives alone use DenbyVardi."
        )
    duration = np.where(reached, threshold - np.fmax(sample.age, 0.0), sample.duration)
    censored = replace(sample, duration=duration, ended=sample.ended & ~exceeds, upper=None)
    return censored.take(watched)


def fit_body(
    sample: Sample,
    rows: Ranked,
    threshold: float,
    mean_excess: float,
    covariance: str,
    names: list[str],
) -> tuple[BodyFit, Array | None]:
    """From the rows that `censor_at` gives.

    If its standard errors are cluster-robust, there is also each row's influence on the cumulative
    hazard at the threshold, and on the log mean.
    """
    n_slopes, clusters, n_times = len(names), find_clusters(sample), len(rows.times)
    covariance = covariance if clusters.count > n_slopes + 1 or covariance == "auto" else "observed"
    center, coef = np.zeros((2, n_slopes))
    slopes, risk, converged = Covariance("observed", np.zeros((n_slopes, n_slopes))), None, True
    if sample.X is not None and n_times:
        center, coef, slopes, diverged = fit_slopes(rows, sample, clusters, names, covariance)
        converged = not diverged
        if diverged:
            warn(
                f"Below the threshold, the effect of {diverged} has no finite estimate, so "
                "predicted probabilities of exceeding it are not to be trusted."
            )
        risk = np.exp((sample.X - center) @ coef)
    curve = ProductLimit(rows, sample.weight, risk)
    times = np.minimum(rows.times, threshold)
    knots = np.union1d(times, [0.0, threshold])
    levels = at_knots(curve.log_survival, times, knots)
    if levels[-1] == -np.inf:
        raise NoEstimateError(
            "The probability of exceeding the threshold cannot be estimated: at the age "
            f"{knots[np.argmin(levels)]:g} every row at risk ended, before others entered. Use a "
            "parametric family."
        )
    jumps, drift = -np.diff(curve.log_survival, prepend=0.0), np.zeros((n_times, n_slopes))
    if sample.X is not None and risk is not None:
        for j, column in enumerate((sample.X - center).T):
            drift[:, j] = jumps * curve.among_at_risk(sample.weight * risk * column) / curve.at_risk
    beyond = np.exp(levels[-1]) * min(mean_excess, 1e300)
    factors = mean_factors(knots, levels, beyond, times)
    vcov = curve_covariance(covariance, curve, clusters, factors)
    slope = max(float(factors @ jumps), 1e-150)  # Of the log mean, in a factor on the hazard.
    body = BodyFit(
        knots,
        levels,
        at_knots(vcov.variance, times, knots),
        at_knots(np.cumsum(drift, axis=0), times, knots),
        center,
        coef,
        slopes,
        converged,
        None if vcov.dof is None else at_knots(vcov.dof, times, knots, np.inf),
        (float(vcov.sum_variance / slope**2), float(vcov.sum_dof)),
        factors @ drift / slope,
    )
    if vcov.kind == "observed":
        return body, None
    return body, np.array([curve.influence(np.ones(n_times)), curve.influence(-factors)])
