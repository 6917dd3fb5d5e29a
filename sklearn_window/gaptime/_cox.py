"""Cox's model with a gap effect."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.covariance import Spread
from sklearn_window._engine.hazards.gap_fit import GapFit, GapOptions, fit_gaps
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.calendar import CalendarModel
from sklearn_window._estimator.inputs import split_arguments
from sklearn_window._estimator.wald import WaldSummary, wald_table
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window.gaptime._forecast import Forecasts
from sklearn_window.gaptime._priors import (
    FlatPrior,
    GammaProcessPrior,
    OrnsteinUhlenbeckPrior,
    Prior,
    RBFPrior,
)
from sklearn_window.intervals._table import as_frame

_PRIORS = {
    "flat": FlatPrior,
    "rbf": RBFPrior,
    "ou": OrnsteinUhlenbeckPrior,
    "gamma": GammaProcessPrior,
}


class GapTimeCox(WaldSummary, CalendarModel):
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

    _result: GapFit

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
        check_choice("unknown_age", self.unknown_age, ("drop", "last_bin"))
        prior, edges = _make_prior(self.prior), choose_edges(self.n_bins, self.bin_edges, sample)
        options = GapOptions(
            prior if len(edges) else FlatPrior(),
            edges,
            self._efron(),
            self.unknown_age,
            self.covariance,
        )
        with np.errstate(all="ignore"):  # A fit that runs away overflows, and says so itself.
            self._result, found = fit_gaps(sample, options, self._feature_names())
        estimates = self._result.estimates
        self.bin_edges_, self.bin_centers_, self.prior_ = edges, found.centers, found.prior
        self.coef_, self.covariance_type_ = estimates.values[len(edges) :], estimates.errors.kind
        self.converged_, self.n_iter_ = found.converged, found.n_iter
        self._name_likelihood(found.log_likelihood, found.n_events, found.n_parameters)
        self.counts_ = found.counts

    def _forecasts(self) -> Forecasts:
        check_is_fitted(self)
        return Forecasts(self._result, self.bin_edges_, self.coef_)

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

    def predict_cumulative_baseline(self, times: Column, *, method: str = "breslow") -> Array:
        """The baseline hazard summed up to each calendar time; NaN after observation ended.

        Parameters
        ----------
        times : array
            On the table's clock; `intervals.to_numbers` converts dates.
        method : {"breslow", "inverse_risk"}, default "breslow"
            Events over the summed risks of the units at risk, or events each divided by its own
            unit's risk over the number at risk. The second is noisier.
        """
        return self._forecasts().predict_cumulative_baseline(times, method=method)

    def predict_baseline(
        self, times: Column, *, bandwidth: float | None = None, method: str = "breslow"
    ) -> Array:
        """The baseline hazard at each calendar time; NaN outside the time observed.

        It is smoothed with Epanechnikov's kernel, rescaled near the ends. `bandwidth` is the
        kernel's half width, by default the time observed over `5 * event_times**0.2`. The other
        parameters are those of `predict_cumulative_baseline`.
        """
        return self._forecasts().predict_baseline(times, bandwidth=bandwidth, method=method)

    def predict_failure_probability(
        self, X: Rows = None, *, age: Any, horizon: float, baseline: Any
    ) -> pd.Series:
        """Each unit's chance of at least one event within `horizon`.

        Parameters
        ----------
        X : DataFrame or array, optional
            One row per unit, taken to stay as it is.
        age : float or array
            The time since each unit's last event.
        horizon : float
        baseline : float or Series
            The baseline hazard to come, which the past cannot tell: one rate, such as
            `predict_baseline` gives for the same season, or rates indexed by the time from now
            at which each begins.
        """
        return self._forecasts().predict_failure_probability(
            X, self.predict(X), age=age, horizon=horizon, baseline=baseline
        )

    def predict_time_to_failure(self, X: Rows = None, *, age: Any, baseline: Any) -> pd.DataFrame:
        """Each unit's `mean` and `median` time to its next event.

        The parameters are those of `predict_failure_probability`.
        """
        return self._forecasts().predict_time_to_failure(
            X, self.predict(X), age=age, baseline=baseline
        )

    def rank_units(
        self, X: Rows, y: Table | None = None, *, time: float | None = None
    ) -> pd.DataFrame:
        """The units at risk at a calendar time, by default the table's end, riskiest first.

        Returns
        -------
        DataFrame
            By unit: `age`, and `risk`, the factor on the baseline. If the unit's last event was
            not seen, `age_known` is False and `age` a lower bound; `risk` is then NaN unless
            that bound lies in the last bin. A unit that fails at that very time has age zero.
        """
        return self._forecasts().rank_units(
            self._read(X, y), as_frame(split_arguments(X, y)[1]), time=time
        )

    @property
    def cumulative_baseline_(self) -> pd.Series:
        """Breslow's cumulative baseline hazard at each event time."""
        return self._forecasts().cumulative_baseline_


def _make_prior(prior: Any) -> Prior:
    if isinstance(prior, Prior):
        return clone(prior)
    check_choice("prior", prior, _PRIORS)
    return _PRIORS[prior]()
