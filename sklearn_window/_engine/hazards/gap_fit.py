"""Fitting Cox's model with a gap effect, strata and a frailty."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from sklearn_window._engine.clusters import ENOUGH_CLUSTERS, Clusters, named_clusters
from sklearn_window._engine.confidence import Estimates, warn_singleton_effects
from sklearn_window._engine.covariance import Contributions, Covariance, estimate_covariance
from sklearn_window._engine.design import RIDGE_NOTE, standardize
from sklearn_window._engine.hazards.baseline import Baseline, Sensitivity, fit_baselines
from sklearn_window._engine.hazards.drift import drift_scores, event_clock
from sklearn_window._engine.hazards.frailty import Frailties, FrailtyLikelihood
from sklearn_window._engine.hazards.frailty_profile import search_variance, warn_rival_variances
from sklearn_window._engine.hazards.gap_results import (
    UNKNOWN,
    VARIANCE,
    GapFit,
    GapOptions,
    GapReport,
)
from sklearn_window._engine.hazards.gaps import (
    Fleet,
    event_runs,
    gap_origins,
    members,
    period_runs,
    usable_rows,
)
from sklearn_window._engine.hazards.heterogeneity import (
    UnitRecords,
    overlooked_frailty,
    variance_score,
)
from sklearn_window._engine.hazards.identification import is_informative, require_information
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.posterior import (
    LAST_STEP,
    Penalized,
    PosteriorMode,
    Rebased,
    first_expansion,
    fit_hyperparameters,
)
from sklearn_window._engine.hazards.priors import Bins, describe_bins, mean_square
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood, RiskSets
from sklearn_window._engine.hazards.units import find_units
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError


class GapProblem:
    """The rows, laid out for the likelihood.

    A *point* holds log psi by bin, its level at an unknown age if that is separate, the slopes of
    standardised covariates, and a coordinate for the frailty's variance if that is estimated.
    """

    def __init__(self, sample: Fleet, options: GapOptions, features: list[str]) -> None:
        self.options, edges, self.n_bins = options, options.edges, len(options.edges) + 1
        self.sample = replace(sample, window=sample.clusters) if options.frailty else sample
        rows = usable_rows(self.sample, edges, options.unknown_age)
        if len(
            edges
        ):  # Neighbouring rows then cross the edges together, which keeps sums in cache.
            rows = rows.take(np.argsort(gap_origins(rows, edges)))
        self.rows = rows
        ageless = rows.ageless
        self.separate = bool(options.unknown_age == "separate" and ageless.any())
        if not np.any(rows.ended & ~ageless if self.separate else rows.ended):
            raise NoEstimateError(
                "There is no finite estimate: no event ends a gap of known age. If observation "
                "began at an event, build the table with starts_at_event=True. Otherwise use "
                "n_bins=1, which needs no ages."
                if sample.ended.any()
                else "There is no finite estimate: no row ends with an event."
            )
        self.design = standardize(rows.X, rows.weight, features, penalized=options.alpha > 0)
        precision = options.alpha * rows.weight.sum()
        self.ridge = np.append(np.zeros(int(self.separate)), np.full(len(features), precision))
        self.runs, self.times = event_runs(rows, edges, self.separate)
        self.cox = PartialLikelihood(
            self.runs, self.design.Z, rows.weight, options.efron, rows.frequency
        )
        by = options.frailty_by
        self.features = features
        self.units = find_units(self.sample, rows, by) if options.frailty else None
        self.clusters = (
            named_clusters(rows) if self.units is None else self.units.clusters(self.sample, by)
        )
        self.names = [f"log_psi[{j}]" for j in range(len(edges))] + [UNKNOWN] * self.separate
        self.names += features + [VARIANCE] * (options.frailty and options.variance is None)

    def with_frailty(self, cox: PartialLikelihood) -> PartialLikelihood | FrailtyLikelihood:
        return (
            cox if self.units is None else FrailtyLikelihood(cox, self.units, self.options.variance)
        )

    def fitted_likelihood(self) -> PartialLikelihood:
        """Cox's, unless the prior wants a baseline that is piecewise constant."""
        rows, n_periods = self.rows, self.options.prior._baseline_periods()
        if n_periods is None:
            return self.cox
        periods = period_runs(rows, self.options.edges, self.runs, self.times, n_periods)
        return PartialLikelihood(periods, self.design.Z, rows.weight, efron=False)

    def risk_sets(self, fit: GapFit) -> RiskSets:
        """At the estimates of a fit to these rows, with any frailties at their posterior means."""
        slopes = fit.estimates.values[fit.slopes] * self.design.spread
        state = self.with_frailty(self.cox).at(np.append(fit.levels[: self.cox.n_bins], slopes))
        return state.sets if isinstance(state, Frailties) else state

    def report(self, state: RiskSets | Frailties) -> tuple[Array, Array]:
        """The slopes of the reported parameters in the point, and back with psi = 1 at last."""
        last, scale = self.n_bins - 1, np.ones(len(state.point))
        scale[self.cox.n_bins : len(self.cox.observed)] /= self.design.spread
        if isinstance(state, Frailties):
            scale *= state.jacobian
        forth = np.diag(scale)
        forth[: self.cox.n_bins, last] = -1.0
        return np.delete(forth, last, axis=0), np.delete(np.diag(1 / scale), last, axis=1)


def find_mode(problem: GapProblem, bins: Bins) -> tuple[PosteriorMode, float, Array | None]:
    """Also what a frailty gains in log-likelihood, and `VarianceSearch.drops`."""
    cox, options, features = problem.cox, problem.options, problem.features
    expansion = first_expansion(options.prior, bins)
    flat, plain = expansion.skew is None, problem.fitted_likelihood()
    objective, start = Penalized(plain, expansion, problem.ridge), None
    if features and cox.n_bins == 1:
        start = objective.quasi_newton_start(problem.design.correlation)
    # What cannot be identified has no information at any point, so that of the start will do.
    if start is None or not is_informative(cox.at(objective.natural(start))):
        require_information(cox, options.edges, flat, features, problem.ridge)
    found = without = objective.maximize(start)
    likelihood, drops = problem.with_frailty(plain), None
    if isinstance(likelihood, FrailtyLikelihood):
        objective = Penalized(likelihood, expansion, problem.ridge)
        if options.variance is None:
            found, drops = search_variance(objective, likelihood, without)
        else:
            found = objective.maximize(without.point)
    posterior = fit_hyperparameters(objective, found, options.prior, bins)
    return posterior, found.value - without.value, drops


def fit_gaps(
    sample: Fleet, options: GapOptions, features: list[str], with_covariance: bool = True
) -> tuple[GapFit, GapReport]:
    """Without `with_covariance`, as for a resample, what only standard errors need is skipped."""
    problem, prior = GapProblem(sample, options, features), options.prior
    rows, cox, size = problem.rows, problem.cox, problem.n_bins
    whole = sample.ended & ~sample.ageless
    bins = describe_bins(sample if whole.any() else rows, whole, options.edges, rows.total.max())
    posterior, gain, drops = find_mode(problem, bins)
    point = posterior.point
    state = fitted = posterior.objective.likelihood.at(point, LAST_STEP)
    if prior._baseline_periods() is not None:
        state = problem.with_frailty(cox).at(point)
    assert isinstance(state, RiskSets | Frailties) and isinstance(fitted, RiskSets | Frailties)
    report, lift = problem.report(state)
    estimate, variance = report @ point, state.variance if isinstance(state, Frailties) else 0.0
    if VARIANCE in problem.names[-1:] and options.frailty:
        estimate[-1] = variance
    converged = _check_convergence(posterior, problem)
    by_row = CoxDerivatives(state.sets if isinstance(state, Frailties) else state)
    terms: Contributions = by_row
    if fitted is not by_row.sets:
        terms = fitted if isinstance(fitted, Frailties) else CoxDerivatives(fitted)
    vcov, evidence, pvalue = _estimate_covariance(problem, posterior, terms), None, None
    n_parameters = -np.sum(_observed(vcov) * state.hessian)
    if posterior.objective.skew is not None and posterior.found.status == "converged":
        evidence, follow = posterior.objective.evidence(posterior.found)
        if with_covariance and prior._free(bins):
            vcov = _widen(vcov, mean_square(prior, bins, evidence), follow)
    observed, vcov = _observed(vcov), vcov.through(report)
    records, overlooked = None, ""
    if isinstance(state, Frailties):
        records = _describe_units(problem, state)
        if options.variance is None:
            vcov, pvalue = _test_variance(problem, state, vcov, observed, gain)
    elif with_covariance and size > 1 and converged:
        overlooked = overlooked_frailty(state, rows, observed, report[: size - 1], vcov)
    estimates = Estimates(problem.names, ["identity"] * len(estimate), estimate, vcov)
    warn_singleton_effects(estimates)

    first, *later = _fit_baselines(problem, state, lift, vcov)
    fit = GapFit(
        np.append(estimate[: size - 1], 0.0),
        problem.design.center,
        estimates,
        first,
        later,
        _label_strata(rows),
        records,
        bins,
        evidence,
        overlooked,
        unknown_age=options.unknown_age,
        log_unknown=float(estimate[size - 1]) if problem.separate else None,
        variance=variance,
        frailty_by=options.frailty_by,
        drift=_measure_drift(problem, by_row) if with_covariance and converged else None,
        risk_sets=_fingerprint_risk_sets(problem),
    )
    if drops is not None and with_covariance:
        warn_rival_variances(drops, *fit.variance_interval(0.95))
    n_parameters = np.clip(n_parameters, 0, len(estimate)) + np.count_nonzero(~posterior.found.free)
    return fit, GapReport(
        posterior.prior,
        state.value,
        cox.size,
        float(n_parameters),
        converged,
        posterior.found.n_iter,
        rows.counts(),
        pvalue,
    )


def _check_convergence(posterior: PosteriorMode, problem: GapProblem) -> bool:
    found = posterior.found
    if found.status != "converged":
        moving = np.delete(posterior.objective.basis @ found.direction, problem.n_bins - 1)
        culprits = replace(found, direction=moving).culprits(problem.names)
        warn(
            f"There is no finite estimate of {culprits}: "
            "the partial likelihood keeps rising, as it does when a bin or a group has no events, "
            "or all of them. For a bin use a smoothing prior or fewer bins, for a covariate "
            "alpha=0.01, and for the unknown age unknown_age='drop'."
        )
    elif not posterior.converged:
        warn("The prior's hyperparameters did not converge. Fix them, or use GridSearchCV.")
    return found.status == "converged" and posterior.converged


def _estimate_covariance(
    problem: GapProblem, posterior: PosteriorMode, terms: Contributions
) -> Covariance:
    """Of the point."""
    objective, found = posterior.objective, posterior.found
    # Robust standard errors would hide that those of a fit that ran away are huge.
    option = problem.options.covariance if found.status == "converged" else "observed"
    prior = np.diag(objective.penalty(found.point)[2])
    vcov = estimate_covariance(
        option, found, problem.clusters, lambda: Rebased(terms, objective.basis), prior=prior
    )
    if problem.ridge.any():
        notes = vcov.note, RIDGE_NOTE
        vcov = replace(vcov, note=", ".join(filter(None, notes)))
    return vcov.through(objective.basis)


def _add(vcov: Covariance, extra: Array) -> Covariance:
    observed = None if vcov.observed is None else vcov.observed + extra
    return replace(vcov, covariance=vcov.covariance + extra, observed=observed)


def _observed(vcov: Covariance) -> Array:
    return vcov.covariance if vcov.observed is None else vcov.observed


def _widen(vcov: Covariance, mean_square: Array, follow: Array) -> Covariance:
    """Add what uncertain hyperparameters add to the variance of log psi, where that is positive."""
    size = len(mean_square)
    centre, excess = np.eye(size) - 1 / size, mean_square - _observed(vcov)[:size, :size]
    values, axes = np.linalg.eigh(centre @ excess @ centre)
    moves = np.vstack([np.eye(size), follow]) @ axes
    return _add(vcov, (moves * np.maximum(values, 0.0)) @ moves.T)


def _measure_drift(problem: GapProblem, terms: CoxDerivatives) -> Array | None:
    """See `GapFit.drift`.

    The gap effect is tested as a whole, for growing stronger or weaker, and its hazard ratio is
    that between its extreme bins. A covariate's is that between its two values, or else that over
    two standard deviations.
    """
    size, cox, Z, sets = problem.n_bins, problem.cox, problem.design.Z, terms.sets
    if cox.n_periods < 2 or not (size > 1 or Z.shape[1]):
        return None
    clusters = problem.clusters if problem.units is None else named_clusters(problem.rows)
    robust = clusters.need_robust_covariance and clusters.count >= ENOUGH_CLUSTERS
    scores = drift_scores(
        terms, event_clock(problem.times, cox.events), clusters if robust else None
    )
    directions = np.eye(len(sets.point))[cox.n_bins - (size > 1) :]
    if size > 1:
        log_psi = sets.point[:size] - sets.point[size - 1]
        directions[0] = np.pad(log_psi / (np.ptp(log_psi) or 1.0), (0, len(sets.point) - size))
    # Rows of unknown age grow older together, so their level drifts even if the model holds.
    pvalue, change = (scores.given(size) if problem.separate else scores).along(directions)
    for j in np.flatnonzero(pvalue[int(size > 1) :] < 0.05):  # Others cannot fail, at any size.
        low, high = Z[:, j].min(), Z[:, j].max()
        change[j + (size > 1)] *= 2.0 if np.any((low < Z[:, j]) & (Z[:, j] < high)) else high - low
    return np.array([pvalue, change])


def _fingerprint_risk_sets(problem: GapProblem) -> list[float]:
    """See `GapFit.risk_sets`. Neither sum depends on the unit of time or the order of the rows."""
    rows, cox = problem.rows, problem.cox
    parts: Array = np.ones(1)
    if rows.stratum is not None:
        parts = np.bincount(rows.stratum, rows.weight * np.sqrt(rows.duration) * (1 + rows.ended))
        parts = parts[parts > 0] / parts.sum()
    sizes = cox.events @ np.log(cox.exposure @ np.ones(cox.n_bins))
    return [float(parts.mean() + parts.std()), float(sizes)]


def _describe_units(problem: GapProblem, state: Frailties) -> UnitRecords:
    units, labels = state.units, problem.sample.unit_label
    labels = np.arange(len(units.first)) if labels is None else labels[units.first]
    return UnitRecords(labels, state.events, state.expected, units.weight)


def _test_variance(
    problem: GapProblem, state: Frailties, vcov: Covariance, observed: Array, gain: float
) -> tuple[Covariance, float]:
    """The covariance, completed at a variance of zero, and the p-value against that."""
    last = np.eye(len(vcov.covariance))[-1]
    if state.variance > 0:
        design_effect = vcov.covariance[-1, -1] / vcov.observed_variance(last)
        return vcov, float(chdtrc(1, 2 * gain / design_effect) / 2) if gain > 1e-9 else 1.0
    score = variance_score(state.sets, state.units, problem.clusters.survey, observed[:-1, :-1])
    return _add(vcov, np.diag(last) * score.design_effect / score.information), 1.0


def _fit_baselines(
    problem: GapProblem, state: RiskSets | Frailties, lift: Array, vcov: Covariance
) -> list[Baseline]:
    reference = float(np.exp(state.point[problem.n_bins - 1]))
    clusters: Clusters | None = problem.clusters
    if isinstance(state, Frailties):
        sets, of_row = state.sets, state.units.of_row
        moments = state.coupling.sums(state.response)[0]
        moments[:, : state.n_cox] += sets.moments[0]
        drift = Sensitivity(
            reference, moments, lift, 1 / (1 + state.variance * state.expected)[of_row]
        )
        clusters = replace(problem.clusters, of_row=problem.clusters.codes[of_row])
    else:
        sets, drift = state, Sensitivity(reference, state.moments[0], lift, 1.0)
        clusters = None if vcov.kind == "observed" else clusters
    return fit_baselines(sets, problem.rows, problem.runs, problem.times, drift, clusters)


def _label_strata(rows: Fleet) -> Array | None:
    if rows.stratum_label is None:
        return None
    return rows.stratum_label[[own[0] for own in members(rows.stratum, len(rows)).values()]]
