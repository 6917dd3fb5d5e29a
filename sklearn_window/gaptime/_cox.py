"""Cox's model with a gap effect."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.confidence import critical_value
from sklearn_window._engine.hazards.forecast import draw_estimates
from sklearn_window._engine.hazards.gap_fit import fit_gaps
from sklearn_window._engine.hazards.gap_results import GapFit, GapOptions
from sklearn_window._engine.hazards.gaps import Fleet, as_fleet
from sklearn_window._engine.hazards.units import unevenly_weighted
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.calendar import CalendarModel, read_gaps
from sklearn_window._estimator.inputs import split_arguments
from sklearn_window._estimator.wald import WaldSummary, wald_table
from sklearn_window._helpers.options import check_choice, check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Column, Rows, Seed, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.gaptime._baselines import Baselines
from sklearn_window.gaptime._forecast import Forecasts, Rates
from sklearn_window.gaptime._priors import FlatPrior, Prior, make_prior
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame, read_ids

_MAX_DRAWS = 1_000_000


class GapTimeCox(WaldSummary, CalendarModel):
    """The hazard `baseline(calendar time) * psi(time since the last event) * exp(X @ coef_)`.

    The baseline is left free, so whatever strikes all units at once, such as a season, is not
    mistaken for an effect of the last event. psi is constant on bins (edge, next edge] and is 1
    in the last. A unit is a window. Rows are at risk on (start, stop]; X holds one row of
    covariates for each.

    Parameters
    ----------
    prior : {"rbf", "ou", "gamma", "flat"} or a prior of `sklearn_window.gaptime`, default "rbf"
        How psi is smoothed. The estimate is the mode under the best hyperparameters, and its
        limits integrate over those that were left to the data.
    n_bins : int, default 20
        Bins between quantiles of the whole gaps; fewer if those are tied. At most 500, and 100
        million rows x bins. One bin is the ordinary Cox model.
    bin_edges : array, optional
        The inner edges instead.
    ties : {"efron", "breslow"}, default "efron"
        Counts stand for repeated rows. With survey weights Efron's rule uses the mean weight of
        the tied rows, as R's survival does.
    unknown_age : {"auto", "drop", "last_bin", "separate"}, default "auto"
        Leave out rows of unknown age, let them join once they have outlasted the last edge, or
        give them a level of psi of their own. "auto" keeps all rows if there is one bin, since
        ages then do not matter; otherwise it is "separate" with a frailty and "drop" without.
    covariance : {"auto", "observed", "sandwich", "jackknife"}, default "auto"
        Errors from the model, or from the spread between units (between subjects, if the table
        has them). "auto" takes the latter from five such clusters on, as the jackknife with t
        limits unless the sandwich agrees with it. A frailty already allows for units, so "auto"
        then takes the model's errors unless there are subjects or survey weights.
    frailty : "gamma" or float, optional
        Multiply each unit's hazard by a gamma variable of mean 1, whose variance is estimated or
        is the number given. Counts that are equal within every unit then count whole units, and
        survey weights must be equal within units.
    strata : str, optional
        A column of the table. Each of its values has a baseline of its own.
    alpha : float, default 0
        A ridge penalty of `alpha / 2` per row on the squared slopes of standardised covariates.
        Aliased and separating columns then fit. Limits are credible intervals under the normal
        prior that the penalty stands for, so they do not cover an effect that it shrinks much.

    Attributes
    ----------
    coef_ : ndarray
    params_ : Series
        `log_psi[j]` for each bin but the last, `log_psi[unknown]` if that is a level of its own,
        the coefficients, and `frailty_variance` if it is estimated.
    prior_ : prior
        With the chosen hyperparameters.
    bin_edges_, bin_centers_ : ndarray
        The inner edges, and the mean whole gap in each bin, at which the prior is evaluated.
    frailty_variance_ : float
        Zero without a frailty. `summary` gives its confidence limits.
    frailty_pvalue_ : float
        With `frailty="gamma"`: the likelihood-ratio test of a variance of zero, against half a
        chi-square.
    log_likelihood_ : float
        The partial log-likelihood at the estimate, without the prior, and with any frailty
        integrated out.
    aic_, bic_ : float
        With the effective number of parameters, and the number of events.
    counts_ : dict
        The rows of each kind that were fitted.
    covariance_type_ : str
        What "auto" came to.
    converged_ : bool
    n_iter_ : int

    See Also
    --------
    sklearn_window.gaptime.proportional_hazards_test : Whether the effects drift.
    sklearn_window.intervals.from_events : The table, from a log of events.
    sklearn_window.plotting.GapEffectDisplay : psi with its band.

    References
    ----------
    Teräväinen, T. (2014). *Semiparametric Estimation of a Gaptime-Associated Hazard Function*.
    PhD thesis, Columbia University.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_fleet(300, random_state=0)
    >>> fit = sw.GapTimeCox(frailty="gamma").fit(y)
    >>> fit.risk_ratio([1, 7], smooth=True).round()
         estimate   se  lower  upper
    gap
    1        13.0  2.0    9.0   19.0
    7         4.0  1.0    3.0    6.0
    """

    _result: GapFit
    _with_covariance = True

    def __init__(
        self,
        prior: str | Prior = "rbf",
        n_bins: int = 20,
        bin_edges: Column | None = None,
        ties: str = "efron",
        unknown_age: str = "auto",
        covariance: str = "auto",
        frailty: str | float | None = None,
        strata: str | None = None,
        alpha: float = 0.0,
    ) -> None:
        self.prior = prior
        self.n_bins = n_bins
        self.bin_edges = bin_edges
        self.ties = ties
        self.unknown_age = unknown_age
        self.covariance = covariance
        self.frailty = frailty
        self.strata = strata
        self.alpha = alpha

    def set_params(self, **params: object) -> Self:
        """Set options. `prior__<name>` also works when the prior is given as a string."""
        prior = params.get("prior", self.prior)
        if isinstance(prior, str) and any(name.startswith("prior__") for name in params):
            params["prior"] = make_prior(prior)
        return super().set_params(**params)

    def _efron(self) -> bool:
        check_choice("ties", self.ties, ("efron", "breslow"))
        return self.ties == "efron"

    def _options(self, edges: Array) -> GapOptions:
        check_choice("unknown_age", self.unknown_age, ("auto", "drop", "last_bin", "separate"))
        prior, frailty, variance = make_prior(self.prior), self.frailty is not None, None
        if isinstance(self.frailty, str):
            check_choice("frailty", self.frailty, ("gamma",))
        elif frailty:
            variance = check_number("frailty", self.frailty, closed="left")
        unknown_age = self.unknown_age
        if unknown_age == "auto":
            one_bin = self.n_bins == 1 if self.bin_edges is None else not len(edges)
            unknown_age = "last_bin" if one_bin else "separate" if frailty else "drop"
        return GapOptions(
            prior if len(edges) else FlatPrior(),
            edges,
            self._efron(),
            unknown_age,
            self.covariance,
            frailty,
            variance,
            check_number("alpha", self.alpha, closed="left"),
        )

    def _read_table(self, y: Table) -> Fleet:
        frame = as_frame(y)
        sample = super()._read_table(frame)
        if self.frailty is not None:
            sample = replace(sample, unit_label=frame.get("window", frame.index).to_numpy())
        if self.strata is None:
            return sample
        if not isinstance(self.strata, Hashable) or self.strata not in frame:
            shown = repr(self.strata) if isinstance(self.strata, Hashable) else "..."
            raise ValueError(
                f"strata={shown} must name a column of the table, which has {list(frame)}. Add "
                "one, as in y.assign(site=sites.loc[y.window].to_numpy()), and pass strata='site'."
            )
        codes, labels = read_ids(frame[self.strata], self.strata, frame.index)
        return replace(sample, stratum=codes, stratum_label=np.asarray(labels)[codes])

    def _fit(self, sample: Sample) -> None:
        options = self._options(choose_edges(self.n_bins, self.bin_edges, sample))
        if options.frailty:
            remedy = (
                "A frailty belongs to a whole unit, so a weight that is not a count must be the "
                "same in all of a window's rows. Give each window one weight."
            )
            refuse(sample, unevenly_weighted(sample), "The scaled weight", sample.weight, remedy)
        with np.errstate(all="ignore"):  # A fit that runs away overflows, and says so itself.
            names = self._feature_names()
            result, report = fit_gaps(as_fleet(sample), options, names, self._with_covariance)
        assert result.bins is not None
        self._result, self.prior_ = result, report.prior
        self.bin_edges_, self.bin_centers_ = options.edges, result.bins.centers * result.bins.unit
        self.coef_ = result.estimates.values[result.slopes].copy()
        if report.pvalue is not None:
            self.frailty_pvalue_ = report.pvalue
        self.covariance_type_ = result.estimates.vcov.kind
        self.converged_, self.n_iter_ = report.converged, report.n_iter
        self._name_likelihood(report.log_likelihood, report.n_events, report.n_parameters)
        self.counts_ = report.counts

    def _refitter(self, sample: Sample, with_covariance: bool) -> Callable[[Array], "GapTimeCox"]:
        """From no warm start, since the hyperparameters may have several peaks."""
        template = self._blank()
        template._with_covariance = with_covariance
        return super(GapTimeCox, template)._refitter(sample, with_covariance)

    def _review(self, sample: Sample) -> None:
        if self._result.overlooked:
            warn(self._result.overlooked)

    def _baselines(self) -> Baselines:
        check_is_fitted(self)
        return Baselines(self._result)

    def _forecasts(self) -> Forecasts:
        check_is_fitted(self)
        return Forecasts(self._result, self.bin_edges_)

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter.

        The table's corner and `attrs["covariance"]` name the covariance used. The confidence limits
        of `frailty_variance` follow its likelihood, and may reach zero.
        """
        table, fit = super().summary(confidence), self._result
        if fit.units is not None and fit.estimates_variance:
            critical = np.ravel(critical_value(confidence, fit.estimates.variance.dof()))[-1]
            table.iloc[-1, 2:] = fit.units.variance_interval(
                fit.variance, table["se"].iloc[-1], critical
            )
        return table

    @property
    def frailty_variance_(self) -> float:
        """The variance of the units' frailties."""
        check_is_fitted(self)
        return self._result.variance

    @property
    def frailties_(self) -> pd.Series:
        """By unit, the mean of its frailty given its record."""
        check_is_fitted(self)
        units = self._result.units
        if units is None:
            raise AttributeError("frailties_ needs a fit with frailty='gamma'.")
        index = pd.Index(units.labels, name="window")
        return pd.Series(units.frailties(self._result.variance), index, name="frailty")

    def _gap_gradients(self, gaps: Column, smooth: bool) -> Array:
        """Gaps x estimates: log psi is linear in them."""
        by_bin = self._baselines().fit.level_gradients()[:-1]
        if not smooth or len(by_bin) == 1:
            return by_bin[self._bins(np.ravel(gaps))]
        centers = self.bin_centers_
        spline = CubicSpline(np.log(centers), by_bin, bc_type="natural")
        gradients: Array = spline(np.log(np.clip(read_gaps(gaps), centers[0], centers[-1])))
        return gradients

    def risk_ratio(
        self, gaps: Column, confidence: float = 0.95, *, smooth: bool = False
    ) -> pd.DataFrame:
        """psi at each time since an event: the risk relative to a unit in the last bin.

        Parameters
        ----------
        gaps : array
        confidence : float, default 0.95
            With a smoothing prior the confidence limits are pointwise credible intervals.
        smooth : bool, default False
            Join the bins' centres by a natural cubic spline in the logs of gap and psi. A step's
            limits are for the bin's average, so use this for the risk at one particular gap.

        Returns
        -------
        DataFrame
            `estimate se lower upper` by gap.
        """
        gradient, found = self._gap_gradients(gaps, smooth), self._estimates()
        index, spread = pd.Index(np.ravel(gaps), name="gap"), found.vcov.variance_of(gradient)
        return wald_table(index, ["log"] * len(index), gradient @ found.values, spread, confidence)

    @property
    def gap_effect_(self) -> pd.DataFrame:
        """psi by bin with 95% confidence intervals: `left right estimate lower upper`."""
        check_is_fitted(self)
        right = np.append(self.bin_edges_, np.inf)
        table = self.risk_ratio(right).reset_index(drop=True)[["estimate", "lower", "upper"]]
        return pd.DataFrame({"left": np.append(0.0, self.bin_edges_), "right": right, **table})

    def sample_gap_effect(
        self, gaps: Column, n_draws: int = 1000, *, smooth: bool = False, random_state: Seed = None
    ) -> pd.DataFrame:
        """Curves of psi drawn from its posterior, for limits on anything computed from it.

        log psi is drawn from the normal or t approximation that `gap_effect_` takes its band from.

        Parameters
        ----------
        gaps : array
        n_draws : int, default 1000
        smooth : bool, default False
            A spline through the bins' centres instead of steps.
        random_state : int or Generator, optional

        Returns
        -------
        DataFrame
            One row for each draw, and one column for each gap.
        """
        gradient, count = (
            self._gap_gradients(gaps, smooth),
            check_count("n_draws", n_draws, 1, _MAX_DRAWS),
        )
        draws = draw_estimates(self._estimates(), count, make_generator(random_state))
        with np.errstate(over="ignore"):
            return pd.DataFrame(
                np.exp(draws @ gradient.T), columns=pd.Index(np.ravel(gaps), name="gap")
            )

    @property
    def cumulative_baseline_(self) -> pd.Series:
        """Breslow's cumulative baseline hazard at each event time; by stratum, if there are any."""
        return self._baselines().steps()

    def predict_cumulative_baseline(
        self,
        times: Column,
        *,
        method: str = "breslow",
        stratum: object = None,
        confidence: float | None = None,
    ) -> Array | pd.DataFrame:
        """The baseline hazard summed up to each calendar time; NaN after observation ended.

        The baseline is the hazard of a unit in the last bin, with a frailty of 1 and the covariates
        `reference_`.

        Parameters
        ----------
        times : array
            On the table's clock; `intervals.to_numbers` converts dates.
        method : {"breslow", "inverse_risk"}, default "breslow"
            Events over the summed risks of the units at risk, or events each divided by its own
            unit's risk over the number at risk. The second is noisier, and has no limits.
        stratum : label, optional
            Needed if the fit has strata.
        confidence : float, optional
            Ask for limits at this level.

        Returns
        -------
        ndarray, or with `confidence` a DataFrame of `estimate se lower upper`
        """
        return self._baselines().cumulative(times, method, stratum, confidence)

    def predict_baseline(
        self,
        times: Column,
        *,
        bandwidth: float | None = None,
        method: str = "breslow",
        stratum: object = None,
        confidence: float | None = None,
    ) -> Array | pd.DataFrame:
        """The baseline hazard at each calendar time; NaN outside the time observed.

        Parameters
        ----------
        times : array
            On the table's clock; `intervals.to_numbers` converts dates.
        bandwidth : float, optional
            The half width of Epanechnikov's kernel, which is rescaled near the ends. By default
            it is chosen by cross-validation.
        method : {"breslow", "inverse_risk"}, default "breslow"
            The jumps to smooth; see `predict_cumulative_baseline`.
        stratum : label, optional
            Needed if the fit has strata.
        confidence : float, optional
            Ask for limits at this level. They are for the smoothed curve, whose peaks are a
            little lower than the hazard's.

        Returns
        -------
        ndarray, or with `confidence` a DataFrame of `estimate se lower upper`
        """
        return self._baselines().smooth(times, bandwidth, method, stratum, confidence)

    def predict_failure_probability(
        self,
        X: Rows = None,
        *,
        age: Column,
        horizon: float,
        baseline: Rates,
        unit: Column | None = None,
        stratum: Column | None = None,
        confidence: float | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Each unit's probability of at least one event within `horizon`.

        Parameters
        ----------
        X : DataFrame or array, optional
            One row per unit, taken to stay as it is.
        age : float or array
            The time since each unit's last event. NaN stands for an unknown age, if the fit has
            one bin or a level for that.
        horizon : float
        baseline : float, Series, or a dict of either by stratum
            The baseline hazard to come, which the past cannot tell: one rate, such as
            `predict_baseline` gives for the same season, or rates indexed by the time from now
            at which each begins.
        unit : label or array, optional
            Windows of the fit, whose records then tell of their frailty. Without it, the
            probability is averaged over the frailties of new units.
        stratum : label or array, optional
            Each unit's stratum. Needed for a dict of baselines, and for limits.
        confidence : float, optional
            Ask for limits on each unit's own probability. They allow for the errors of the fit and
            for the unit's unknown frailty, but take the baseline's course as stated.

        Returns
        -------
        Series, or with `confidence` a DataFrame of `estimate lower upper`
        """
        horizon = check_number("horizon", horizon, closed="left")
        index, forecast = self._forecasts().forecast(
            X,
            self._read_rows(X),
            baseline,
            confidence is not None,
            age=age,
            units=unit,
            stratum=stratum,
        )
        probability = pd.Series(forecast.probability(horizon), index, name="probability")
        if confidence is None:
            return probability
        lower, upper = forecast.probability_interval(horizon, confidence)
        return probability.to_frame("estimate").assign(lower=lower, upper=upper)

    def predict_time_to_failure(
        self,
        X: Rows = None,
        *,
        age: Column,
        baseline: Rates,
        unit: Column | None = None,
        stratum: Column | None = None,
    ) -> pd.DataFrame:
        """Each unit's time to its next event.

        Parameters
        ----------
        X : DataFrame or array, optional
            One row per unit, taken to stay as it is.
        age : float or array
            The time since each unit's last event; NaN if unknown.
        baseline : float, Series, or a dict of either by stratum
            One rate, or rates indexed by the time from now at which each begins.
        unit : label or array, optional
            Windows of the fit, whose records then tell of their frailty.
        stratum : label or array, optional
            Each unit's stratum, for a dict of baselines.

        Returns
        -------
        DataFrame
            `mean` and `median`. With a frailty variance of 1 or more, the mean is infinite for a
            unit that has had no event.
        """
        index, forecast = self._forecasts().forecast(
            X, self._read_rows(X), baseline, False, age=age, units=unit, stratum=stratum
        )
        return pd.DataFrame(dict(zip(("mean", "median"), forecast.waits(), strict=True)), index)

    def simulate(
        self,
        X: Rows = None,
        *,
        age: Column,
        horizon: float,
        baseline: Rates,
        unit: Column | None = None,
        stratum: Column | None = None,
        n_draws: int = 1000,
        random_state: Seed = None,
    ) -> pd.DataFrame:
        """Run the units forward: possible futures, for limits on counts and costs.

        Each draw takes its own parameters and frailties from their posteriors. An event restarts
        the unit's gap clock, and the unit is at risk again at once.

        Parameters
        ----------
        X : DataFrame or array, optional
            One row per unit, taken to stay as it is.
        age : float or array
            The time since each unit's last event; NaN if unknown.
        horizon : float
        baseline : float, Series, or a dict of either by stratum
            One rate, or rates indexed by the time from now at which each begins.
        unit : label or array, optional
            Windows of the fit, whose records then tell of their frailty.
        stratum : label or array, optional
            Each unit's stratum. Needed if the fit has strata.
        n_draws : int, default 1000
        random_state : int or Generator, optional

        Returns
        -------
        DataFrame
            One row per event: its `draw`, its `window`, and its `time` from now. `draw` is a
            category, so that `draw.value_counts()` includes the draws without any event.
        """
        horizon, count = (
            check_number("horizon", horizon),
            check_count("n_draws", n_draws, 1, _MAX_DRAWS),
        )
        index, forecast = self._forecasts().forecast(
            X, self._read_rows(X), baseline, True, age=age, units=unit, stratum=stratum
        )
        with np.errstate(over="ignore", invalid="ignore"):
            draw, row, time = forecast.simulate(horizon, count, make_generator(random_state))
        draws = pd.Categorical.from_codes(draw, range(count))
        return pd.DataFrame({"draw": draws, "window": index[row].to_numpy(), "time": time})

    def rank_units(
        self, X: Rows, y: Table | None = None, *, time: float | None = None
    ) -> pd.DataFrame:
        """The units at risk at a calendar time, riskiest first.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
        time : float, optional
            By default the table's end.

        Returns
        -------
        DataFrame
            By unit: `age`, `age_known`, and `risk`, the factor on the baseline. A unit that fails
            at that very time has age zero. If its last event was not seen, `age` is a lower bound,
            and `risk` is that of an unknown age. A fit that has no such level gives NaN, unless
            the bound lies in the last bin.

            With a frailty, `risk` includes `frailty`, judged from the unit's rows up to `time`.
            With strata, the order is by `hazard`: `risk` times the mean baseline of the `stratum`.
        """
        sample, frame = as_fleet(self._read(X, y)), as_frame(split_arguments(X, y)[1])
        units = pd.Index(frame.get("window", frame.index), name="window")
        return self._forecasts().rank(sample, units, time)
