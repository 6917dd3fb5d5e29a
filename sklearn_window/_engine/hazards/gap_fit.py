"""Fitting Cox's model with a gap effect."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.covariance import Errors, choose_covariance, score_variance
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.gaps import (
    bin_of,
    calendar,
    event_runs,
    join_last_bin,
    period_runs,
)
from sklearn_window._engine.hazards.posterior import fit_posterior
from sklearn_window._engine.hazards.priors import Bins, GapPrior
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.results import Result
from sklearn_window._helpers.typing import Array
from sklearn_window.exceptions import NoEstimateError


class GapOptions(NamedTuple):
    prior: GapPrior
    edges: Array
    efron: bool
    unknown_age: str
    covariance: str


class GapReport(NamedTuple):
    """What a fit tells of itself, and no prediction needs."""

    prior: GapPrior
    centers: Array
    log_likelihood: float
    n_events: float
    n_parameters: float
    converged: bool
    n_iter: int
    counts: dict[str, float]


@dataclass(frozen=True, eq=False)
class GapEffects(Result):
    """log psi by bin, and the covariates at which risks are computed."""

    log_psi: Array
    center: Array


@dataclass(frozen=True, eq=False)
class Baseline(Result):
    """The jumps of the baseline hazard at the event times, by either method."""

    times: Array
    span: tuple[float, float]
    breslow: Array
    inverse_risk: Array


@dataclass(frozen=True, eq=False)
class GapFit(GapEffects):
    estimates: Estimates
    baseline: Baseline


def fit_baseline(
    cox: PartialLikelihood, point: Array, times: Array, span: tuple[float, float]
) -> Baseline:
    totals = cox.at(point)
    inverse_risk = np.bincount(cox.event_periods, cox.event_weight**2 / totals.event_risk)
    return Baseline(
        times,
        (float(span[0]), float(span[1])),
        cox.events / totals.total,
        inverse_risk / cox.exposure.sum(axis=1),
    )


def fit_gaps(sample: Sample, options: GapOptions, features: list[str]) -> tuple[GapFit, GapReport]:
    prior, edges, efron = options.prior, options.edges, options.efron
    whole = sample.take(sample.ended & ~sample.ageless)
    if options.unknown_age == "drop":
        rows = sample.take(~sample.ageless)
    else:
        rows = join_last_bin(sample, edges.max(initial=0.0))
    if not rows.ended.any():
        raise NoEstimateError(
            "There is no finite estimate: no event ends a gap of known age. If observation "
            "began at an event, build the table with starts_at_event=True."
        )
    bins = _describe_bins(whole if len(whole) else rows, edges, rows.total.max())
    design = standardize(rows.X, rows.weight, features)
    runs, times = event_runs(rows, edges)
    cox = likelihood = PartialLikelihood(runs, design.Z, rows.weight, efron)
    _require_information(
        cox, not prior._open(bins) and prior._expand(bins).skew is None, edges, features
    )
    if n_periods := prior._count_periods(len(times)):
        periods = period_runs(rows, edges, runs, times, n_periods)
        likelihood = PartialLikelihood(periods, design.Z, rows.weight, efron=False)
    posterior = fit_posterior(likelihood, prior, bins)
    found, point, size = posterior.found, posterior.point, len(edges) + 1
    names = [f"log_psi[{j}]" for j in range(len(edges))] + features
    converged = found.status == "converged" and posterior.settled
    kind = choose_covariance(options.covariance, rows, len(names))
    # From (log psi, standardised slopes) to what is reported.
    report = np.delete(np.eye(len(point)), size - 1, axis=0)
    report[: size - 1, size - 1] = -1.0
    report[size - 1 :, size:] /= design.spread
    if found.status != "converged":
        # The sandwich would hide that these errors are huge.
        kind = "observed"
        moving = np.abs(np.delete(posterior.objective.basis @ found.direction, size - 1))
        culprits = replace(found, direction=moving).culprits(names)
        doubt(
            f"There is no finite estimate of {culprits}: "
            "the partial likelihood keeps rising, as it does when a bin or a group has no "
            "events, or all of them. Use a smoothing prior, fewer bins or fewer covariates."
        )
    elif not posterior.settled:
        doubt("The prior's hyperparameters did not settle. Fix them, or use GridSearchCV.")
    observed = covariance = posterior.covariance(None)
    if kind == "sandwich":
        meat = score_variance(likelihood.scores(point), rows.weight, rows.window)
        covariance = posterior.covariance(meat)
    estimate = report @ point
    errors = Errors(kind, covariance).through(report)
    estimates = Estimates(names, ["identity"] * len(names), estimate, errors)
    value, _, hessian = cox(point)
    n_parameters = float(np.clip(-np.sum(observed * hessian), 0, len(names)))
    point[:size] -= point[size - 1]
    span = calendar(rows)[0].min(), calendar(rows)[1].max()
    log_psi, baseline = (
        np.append(estimate[: size - 1], 0.0),
        fit_baseline(cox, point, times, span),
    )
    return GapFit(log_psi, design.center, estimates, baseline), GapReport(
        posterior.prior,
        bins.centers * bins.unit,
        value,
        cox.size,
        n_parameters,
        converged,
        found.n_iter,
        rows.counts(),
    )


def _require_information(
    cox: PartialLikelihood, flat: bool, edges: Array, features: list[str]
) -> None:
    """An effect is identified only by risk sets in which it differs between units."""
    size = cox.n_bins
    zero = np.zeros(size + len(features))
    information, tiny = -cox(zero)[2], 1e-10 * cox.size
    first = 0 if flat else size
    keep = np.setdiff1d(np.arange(first, len(zero)), [size - 1])
    strengths, axes = np.linalg.eigh(information[np.ix_(keep, keep)])
    blind = keep[np.abs(axes[:, strengths < tiny]).max(axis=1, initial=0.0) > 1e-4]
    one_age = size > 1 and information.diagonal()[:size].max() < tiny
    message = (
        "The gap effect cannot be identified: at every event, all units at risk are of one "
        "age (in one bin), so it cannot be told from the calendar. Use n_bins=1."
    )
    if one_age and not flat:
        doubt(f"{message} The result only repeats the prior.")
    elif one_age:
        raise NoEstimateError(message)
    if np.any(blind >= size):
        raise NoEstimateError(
            f"The effect of {[features[j - size] for j in blind if j >= size]} cannot be "
            "identified: among the units at risk together it is constant, or aliased with "
            "other covariates or the gap. Drop it."
        )
    if len(blind):
        empty = np.flatnonzero(cox.exposure.sum(axis=0) == 0)
        edges = np.concatenate([[0.0], edges, [np.inf]])
        shown = ", ".join(
            f"({edges[j]:g}, {edges[j + 1]:g}]" for j in (empty if len(empty) else blind)[:5]
        )
        why = "is empty at every event" if len(empty) else "never shares a risk set with the rest"
        raise NoEstimateError(
            f"The gap effect cannot be identified: the bin {shown} {why}. Change bin_edges, or "
            "use a smoothing prior."
        )


def _describe_bins(whole: Sample, inner: Array, longest: float) -> Bins:
    gaps, weight = whole.total, whole.weight
    last = inner.max(initial=0.0)
    edges = np.concatenate([[0.0], inner, [longest if longest > 1.001 * last else 2 * last]])
    which, size = bin_of(gaps, whole.slack, inner), len(inner) + 1
    count = np.bincount(which, weight, size)
    means = np.bincount(which, weight * gaps, size) / np.where(count > 0, count, 1.0)
    centers = np.where(count > 0, means, (edges[1:] + edges[:-1]) / 2)
    unit = float(np.average(gaps, weights=weight))
    return Bins(inner / unit, centers / unit, unit)
