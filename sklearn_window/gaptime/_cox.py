"""Cox's model with a gap effect."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.covariance import Errors, Spread, choose_covariance, score_variance
from sklearn_window._engine.design import standardize
from sklearn_window._engine.hazards.gaps import (
    bin_of,
    calendar,
    event_runs,
    join_last_bin,
    period_runs,
)
from sklearn_window._engine.hazards.risk_sets import PartialLikelihood
from sklearn_window._engine.limits import Estimates
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.wald import WaldSummary, wald_table
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Column
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.gaptime._forecast import Forecasts, GapFit, fit_baseline
from sklearn_window.gaptime._posterior import fit_posterior
from sklearn_window.gaptime._priors import (
    Bins,
    FlatPrior,
    GammaProcessPrior,
    OrnsteinUhlenbeckPrior,
    Prior,
    RBFPrior,
)

_PRIORS = {
    "flat": FlatPrior,
    "rbf": RBFPrior,
    "ou": OrnsteinUhlenbeckPrior,
    "gamma": GammaProcessPrior,
}


class GapTimeCox(WaldSummary, Forecasts):
    """The hazard `baseline(calendar time) * psi(time since the last event) * exp(X @ coef_)`.

    The baseline is left free, so whatever strikes all units at once, such as a season, is not
    mistaken for an effect of the last event. psi is constant on bins (edge, next edge] and is 1
    in the last. Rows are at risk on (start, stop]; X holds one row of covariates for each.

    `params_` holds `log_psi[j]` for each bin but the last, then the covariates' coefficients.

    Parameters
    ----------
    prior : {"rbf", "ou", "gamma", "flat"} or a prior of `sklearn_window.gaptime`, default "rbf"
    n_bins : int, default 20
        Bins between quantiles of the whole gaps; fewer if those are tied. At most 500, and 100
        million rows x bins. One bin is the ordinary Cox model.
    bin_edges : array, optional
        The inner edges instead.
    ties : {"efron", "breslow"}, default "efron"
        Whole weights count as repeated rows. With other weights Efron's rule uses the mean weight
        of the tied rows, as R's survival does.
    unknown_age : {"drop", "last_bin"}, default "drop"
        Leave out rows of unknown age, or let them join once they have outlasted the last edge.
    covariance : {"auto", "observed", "sandwich"}, default "auto"
        Model-based errors, or the sandwich by unit; chosen as in `WindowWeibull`.

    Attributes
    ----------
    coef_ : ndarray
    prior_ : prior
        With the chosen hyperparameters.
    bin_edges_, bin_centers_ : ndarray
        The inner edges, and the mean whole gap in each bin, at which the prior is evaluated.
    log_likelihood_ : float
        The partial log-likelihood at the estimate, without the prior.
    aic_, bic_ : float
        With the effective number of parameters, and the number of events.
    counts_, covariance_type_, converged_, n_iter_
        As in `WindowWeibull`.
    """

    def __init__(
        self,
        prior: Any = "rbf",
        n_bins: int = 20,
        bin_edges: Column | None = None,
        ties: str = "efron",
        unknown_age: str = "drop",
        covariance: str = "auto",
    ) -> None:
        self.prior = prior
        self.n_bins = n_bins
        self.bin_edges = bin_edges
        self.ties = ties
        self.unknown_age = unknown_age
        self.covariance = covariance

    def set_params(self, **params: Any) -> Self:
        """Set options. `prior__<name>` also works when the prior is given as a string."""
        prior = params.get("prior", self.prior)
        if isinstance(prior, str) and any(name.startswith("prior__") for name in params):
            params["prior"] = _make_prior(prior)
        return super().set_params(**params)

    def _efron(self) -> bool:
        check_choice("ties", self.ties, ("efron", "breslow"))
        return self.ties == "efron"

    def _fit(self, sample: Sample) -> None:
        with np.errstate(all="ignore"):  # A fit that runs away overflows, and says so itself.
            self._fit_rows(sample)

    def _fit_rows(self, sample: Sample) -> None:
        check_choice("unknown_age", self.unknown_age, ("drop", "last_bin"))
        prior, efron, features = _make_prior(self.prior), self._efron(), self._feature_names()
        self.bin_edges_ = edges = choose_edges(self.n_bins, self.bin_edges, sample)
        whole = sample.take(sample.ended & ~sample.ageless)
        if self.unknown_age == "drop":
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
        self._require_information(cox, isinstance(prior, FlatPrior))
        if not len(edges):
            prior = FlatPrior()
        elif isinstance(prior, GammaProcessPrior):
            periods = period_runs(rows, edges, runs, times, prior._count_periods(len(times)))
            likelihood = PartialLikelihood(periods, design.Z, rows.weight, efron=False)
        posterior = fit_posterior(likelihood, prior, bins)
        found, point, size = posterior.found, posterior.point, len(edges) + 1
        names = [f"log_psi[{j}]" for j in range(len(edges))] + features
        self.converged_ = found.status == "converged" and posterior.settled
        self.covariance_type_ = choose_covariance(self.covariance, rows, len(names))
        # From (log psi, standardised slopes) to what is reported.
        report = np.delete(np.eye(len(point)), size - 1, axis=0)
        report[: size - 1, size - 1] = -1.0
        report[size - 1 :, size:] /= design.spread
        if found.status != "converged":
            # The sandwich would hide that these errors are huge.
            self.covariance_type_ = "observed"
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
        if self.covariance_type_ == "sandwich":
            meat = score_variance(likelihood.scores(point), rows.weight, rows.window)
            covariance = posterior.covariance(meat)
        estimate = report @ point
        errors = Errors(self.covariance_type_, covariance).through(report)
        estimates = Estimates(names, ["identity"] * len(names), estimate, errors)
        value, _, hessian = cox(point)
        self._name_likelihood(
            value, cox.size, float(np.clip(-np.sum(observed * hessian), 0, len(names)))
        )
        self.coef_, self.prior_ = estimate[size - 1 :], posterior.prior
        self.bin_centers_, self.n_iter_ = bins.centers * bins.unit, found.n_iter
        point[:size] -= point[size - 1]
        span = calendar(rows)[0].min(), calendar(rows)[1].max()
        log_psi, baseline = (
            np.append(estimate[: size - 1], 0.0),
            fit_baseline(cox, point, times, span),
        )
        self._result = GapFit(log_psi, design.center, estimates, baseline)
        self.counts_ = rows.counts()

    def _require_information(self, cox: PartialLikelihood, flat: bool) -> None:
        """An effect is identified only by risk sets in which it differs between units."""
        size, features = cox.n_bins, self._feature_names()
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
            edges = np.concatenate([[0.0], self.bin_edges_, [np.inf]])
            shown = ", ".join(
                f"({edges[j]:g}, {edges[j + 1]:g}]" for j in (empty if len(empty) else blind)[:5]
            )
            why = (
                "is empty at every event" if len(empty) else "never shares a risk set with the rest"
            )
            raise NoEstimateError(
                f"The gap effect cannot be identified: the bin {shown} {why}. Change bin_edges, or "
                "use a smoothing prior."
            )

    def risk_ratio(self, gaps: Column, confidence: float = 0.95) -> pd.DataFrame:
        """psi at each time since an event, as `estimate se lower upper`.

        It is the risk relative to a unit whose last event is long past (in the last bin). With a
        smoothing prior the limits are pointwise credible limits.
        """
        variance = np.append(self._estimates().spread.variance[: len(self.bin_edges_)], 0.0)
        bins, index = self._bins(np.ravel(gaps)), pd.Index(np.ravel(gaps), name="gap")
        log_psi = self._result.log_psi[bins]
        return wald_table(index, ["log"] * len(bins), log_psi, Spread(variance[bins]), confidence)

    @property
    def gap_effect_(self) -> pd.DataFrame:
        """psi by bin with 95% limits: `left right estimate lower upper`."""
        check_is_fitted(self)
        right = np.append(self.bin_edges_, np.inf)
        table = self.risk_ratio(right).reset_index(drop=True)[["estimate", "lower", "upper"]]
        return pd.DataFrame({"left": np.append(0.0, self.bin_edges_), "right": right, **table})


def _make_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return clone(prior)
    check_choice("prior", prior, _PRIORS)
    return _PRIORS[prior]()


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
