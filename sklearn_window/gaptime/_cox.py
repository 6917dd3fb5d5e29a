"""Cox's model with a gap effect."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
import pandas as pd
from scipy.interpolate import CubicSpline
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.clusters import named_clusters
from sklearn_window._engine.hazards.drift import drift_scores
from sklearn_window._engine.hazards.forecast import draw_estimates
from sklearn_window._engine.hazards.gap_fit import GapProblem, fit_gaps
from sklearn_window._engine.hazards.gap_profile import GapProfile
from sklearn_window._engine.hazards.gap_results import GapOptions
from sklearn_window._engine.hazards.gaps import Fleet, as_fleet, usable_rows
from sklearn_window._engine.hazards.influence import CoxDerivatives
from sklearn_window._engine.hazards.units import unevenly_weighted
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.calendar import read_gaps
from sklearn_window._estimator.checks import Check, check_clusters
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.wald import wald_table
from sklearn_window._helpers.options import check_choice, check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Column, Seed, Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.gaptime._checks import check_drift, describe_left_out, warn_unresolved_gaps
from sklearn_window.gaptime._forecast import MAX_DRAWS, Forecasting
from sklearn_window.gaptime._labels import (
    as_index,
    read_length,
    read_strata,
    read_times,
    time_index,
    unit_labels,
)
from sklearn_window.gaptime._priors import FlatPrior, Prior, make_prior
from sklearn_window.intervals._containers import as_series
from sklearn_window.intervals._refusals import refuse, refuse_rows
from sklearn_window.intervals._table import as_frame
from sklearn_window.intervals._types import ByRow, Unit


@documented
class GapTimeCox(Forecasting):
    """Cox's model for recurrent events, with an effect of the time since the last event.

    The hazard is `baseline(calendar time) * psi(time since the last event) * exp(X @ coef_)`. The
    baseline is left free, so whatever strikes all units at once, such as a season, is not mistaken
    for an effect of the last event. The gap effect psi is a hazard ratio: it is constant on bins
    (edge, next edge], and 1 in the last. A unit is a window. Rows are at risk on (start, stop], and
    X holds one row of covariates for each.

    Parameters
    ----------
    prior : {"rbf", "ou", "gamma", "flat"} or a prior of `sklearn_window.gaptime`, default "rbf"
        How the gap effect is smoothed. The estimate is the posterior mode under the best
        hyperparameters, and its intervals integrate over those that were left to the data.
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
        give them a hazard ratio of their own. "auto" keeps all rows if there is one bin, since
        ages then do not matter; otherwise it is "separate" with a frailty and "drop" without.
    covariance : {"auto", "observed", "sandwich", "jackknife"}, default "auto"
        Model-based, or robust with the units as clusters (the subjects, if the table has them).
        "auto" is robust from five clusters on: the jackknife with t intervals, unless the sandwich
        agrees with it. A frailty already allows for units, so "auto" is then model-based unless
        there are subjects or survey weights.
    frailty : "gamma" or float, optional
        A random effect: each unit's hazard is multiplied by a gamma variable of mean 1, whose
        variance is estimated or is the number given. Counts that are equal within every unit then
        count whole units, and survey weights must be equal within units.
    strata : str or list of str, optional
        Columns of the table. Each value, or each tuple of values, has a baseline of its own.
    alpha : float, default 0
        A ridge penalty of `alpha / 2` per row on the squared coefficients of standardised
        covariates. Aliased and separating columns then fit. Intervals become credible intervals
        under the normal prior that the penalty stands for, so they do not cover an effect that it
        shrinks much.
    frailty_by : {"window", "subject"}, default "window"
        Whether each window has a frailty of its own, or all the windows of a `subject` share one,
        as the patients of a clinic may.
    {formula}

    Attributes
    ----------
    coef_ : ndarray
        The log hazard ratio of each covariate.
    params_ : Series
        `log_psi[j]` for each bin but the last, `log_psi[unknown]` if that is a level of its own,
        the coefficients, and `frailty_variance` if it is estimated.
    prior_ : prior
        With the chosen hyperparameters.
    bin_edges_, bin_centers_ : ndarray
        The inner edges, and the mean whole gap in each bin, at which the prior is evaluated.
    frailty_variance_ : float
        Zero without a frailty. `summary` gives its confidence interval.
    frailty_pvalue_ : float
        With `frailty="gamma"`: the likelihood-ratio test of a variance of zero, against half a
        chi-square.
    log_likelihood_ : float
        The partial log-likelihood at the estimate, without the prior, and with any frailty
        integrated out.
    aic_, bic_ : float
        With the effective number of parameters, and the number of events.
    checks_ : DataFrame
        The model checks `proportional_hazards` and `clusters`, where they apply.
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
    sklearn_window.plotting.GapEffectDisplay : The gap effect with its confidence band.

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
        strata: str | Sequence[str] | None = None,
        alpha: float = 0.0,
        frailty_by: str = "window",
        formula: str | None = None,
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
        self.frailty_by = frailty_by
        self.formula = formula

    def set_params(self, **params: object) -> Self:
        """Set options. `prior__<name>` also works when the prior is given as a string."""
        prior = params.get("prior", self.prior)
        if isinstance(prior, str) and any(name.startswith("prior__") for name in params):
            params["prior"] = make_prior(prior)
        return super().set_params(**params)

    def _efron(self) -> bool:
        check_choice("ties", self.ties, ("efron", "breslow"))
        return self.ties == "efron"

    def _unknown_age(self) -> str:
        check_choice("unknown_age", self.unknown_age, ("auto", "drop", "last_bin", "separate"))
        if self.unknown_age != "auto":
            return self.unknown_age
        return "last_bin" if self._one_bin() else "drop" if self.frailty is None else "separate"

    def _options(self, edges: Array) -> GapOptions:
        prior, frailty, variance = make_prior(self.prior), self.frailty is not None, None
        if isinstance(self.frailty, str):
            check_choice("frailty", self.frailty, ("gamma",))
        elif frailty:
            variance = check_number("frailty", self.frailty, closed="left")
        return GapOptions(
            prior if len(edges) else FlatPrior(),
            edges,
            self._efron(),
            self._unknown_age(),
            self.covariance,
            frailty,
            variance,
            check_number("alpha", self.alpha, closed="left"),
            self.frailty_by,
        )

    def _read_table(self, y: Table) -> Fleet:
        check_choice("frailty_by", self.frailty_by, ("window", "subject"))
        frame = as_frame(y)
        sample = super()._read_table(frame)
        if self.frailty is not None:
            sample = replace(sample, unit_label=self._frailty_labels(frame, sample))
        if self.strata is None:
            return sample
        codes, labels = read_strata(frame, self.strata)
        return replace(sample, stratum=codes, stratum_label=labels)

    def _frailty_labels(self, frame: pd.DataFrame, sample: Sample) -> Array:
        if self.frailty_by == "window":
            return unit_labels(frame, sample)
        if "subject" not in frame:
            raise ValueError(
                "frailty_by='subject' needs the column 'subject' in the table. Add it, as in "
                "y.assign(subject=clinics.loc[y.window].to_numpy())."
            )
        subjects = as_series(frame["subject"], "subject")
        remedy = "With frailty_by='subject', every row needs one."
        refuse_rows(subjects.isna().to_numpy(), frame.index, "subject", subjects.array, remedy)
        return unit_labels(frame, sample, "subject")

    def _rows_used(self, sample: Sample) -> Array | None:
        treatment = self._unknown_age()
        if treatment == "drop":
            return ~sample.ageless
        if treatment == "separate" or self._one_bin():
            return None
        edges = choose_edges(self.n_bins, self.bin_edges, sample)
        numbered = replace(as_fleet(sample), labels=np.arange(len(sample)))
        return np.isin(numbered.labels, usable_rows(numbered, edges, treatment).labels)

    def _fit(self, sample: Sample) -> None:
        options = self._options(choose_edges(self.n_bins, self.bin_edges, sample))
        if options.frailty:
            by = options.frailty_by
            remedy = (
                f"A frailty belongs to a whole {by}, so a weight that is not a count must be the "
                f"same in all of its rows. Give each {by} one weight."
            )
            uneven = unevenly_weighted(sample, by)
            refuse(sample, uneven, "The scaled weight", sample.weight, remedy)
        elif options.frailty_by != "window":
            raise ValueError("frailty_by is given, but there is no frailty. Add frailty='gamma'.")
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
        notes, n_covariates = [self._result.overlooked], len(self.coef_)
        if self.unknown_age == "auto" and self._result.unknown_age == "drop" and n_covariates:
            notes.append(describe_left_out(sample, units_differ=bool(notes[0])))
        if any(notes):
            warn(" ".join(filter(None, notes)))

    def _model_checks(self, sample: Sample, solved: object) -> list[Check]:
        return [*check_clusters(sample), *check_drift(self._result, self._feature_names())]

    def _likelihood_facts(self) -> dict[str, object]:
        """What two fits must share, beyond their rows, for a likelihood ratio to mean anything."""
        strata, sizes = self._result.risk_sets or (None, None)
        return {
            "the number of strata": len(self._result.baselines),
            "the division of the rows into strata": strata,
            "the sizes of the risk sets": sizes,
            "the rule for ties": self.ties,
        }

    def _internal_parameters(self) -> list[str]:
        return self._estimates().names[: self._result.slopes.start]

    def _report_tables(self, confidence: float) -> dict[str, pd.DataFrame]:
        if not len(self.bin_edges_):
            return {}
        edges = [f"{edge:,.0f}" if edge >= 999.5 else f"{edge:.3g}" for edge in self.bin_edges_]
        if len(set(edges)) < len(edges):
            edges = [f"{edge:.10g}" for edge in self.bin_edges_]
        labels = [f"{a} to {b}" for a, b in zip(["0", *edges], edges, strict=False)]
        labels += ["unknown"] * (self._result.log_unknown is not None)
        table = self._ratios(np.eye(len(labels), len(self.params_)), pd.Index(labels), confidence)
        title = f"Gap effect (hazard ratios against gaps over {edges[-1]})"
        return {title: table.drop(columns="se")}

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter.

        The table's corner and `attrs["covariance"]` name the covariance used. The confidence
        interval of `frailty_variance` follows its likelihood, and may reach zero.
        """
        table = super().summary(confidence)
        if self._result.estimates_variance:
            table.iloc[-1, 2:] = self._result.variance_interval(confidence)
        return table

    @property
    def frailty_variance_(self) -> float:
        """The variance of the units' frailties."""
        check_is_fitted(self)
        return self._result.variance

    @property
    def frailties_(self) -> pd.Series:
        """By window or subject, the posterior mean of its frailty."""
        check_is_fitted(self)
        units = self._result.units
        if units is None:
            raise AttributeError("frailties_ needs a fit with frailty='gamma'.")
        index = as_index(units.labels, self._result.frailty_by)
        return pd.Series(units.frailties(self._result.variance), index, name="frailty")

    def _gap_gradients(self, gaps: Column, smooth: bool) -> Array:
        """Gaps x estimates: the log gap effect is linear in them."""
        fit = self._baselines().fit
        by_bin = fit.level_gradients()[:-1]
        if not smooth or len(by_bin) == 1:
            return by_bin[self._bins(np.ravel(gaps))]
        centers, at = self.bin_centers_, read_gaps(gaps)
        spline = CubicSpline(np.log(centers), by_bin, bc_type="natural")
        warn_unresolved_gaps(fit, spline, at, self.bin_edges_)
        gradients: Array = spline(np.log(np.clip(at, centers[0], centers[-1])))
        return gradients

    def _ratios(self, gradient: Array, index: pd.Index, confidence: float) -> pd.DataFrame:
        found = self._estimates()
        values, variance = gradient @ found.values, found.vcov.variance_of(gradient)
        return wald_table(index, ["log"] * len(index), values, variance, confidence)

    def risk_ratio(
        self, gaps: Column, confidence: float = 0.95, *, smooth: bool = False
    ) -> pd.DataFrame:
        """The gap effect at each time since an event: the hazard ratio against the last bin.

        Parameters
        ----------
        gaps : array
        confidence : float, default 0.95
            With a smoothing prior the intervals are pointwise credible intervals.
        smooth : bool, default False
            Join the bins' centres by a natural cubic spline in the logs of gap and ratio. A step's
            interval is for the bin's average, so use this for one particular gap. The curve is
            level before the first centre, and warns there if that could be far off.

        Returns
        -------
        DataFrame
            `estimate se lower upper` by gap.
        """
        gradient = self._gap_gradients(gaps, smooth)
        table = self._ratios(gradient, pd.Index(np.ravel(gaps), name="gap"), confidence)
        self._warn_failed_checks()
        return table

    @property
    def gap_effect_(self) -> pd.DataFrame:
        """The gap effect by bin, with 95% intervals: `left right estimate lower upper`."""
        check_is_fitted(self)
        right = np.append(self.bin_edges_, np.inf)
        table = self.risk_ratio(right).reset_index(drop=True)[["estimate", "lower", "upper"]]
        return pd.DataFrame({"left": np.append(0.0, self.bin_edges_), "right": right, **table})

    def sample_gap_effect(
        self, gaps: Column, n_draws: int = 1000, *, smooth: bool = False, random_state: Seed = None
    ) -> pd.DataFrame:
        """Posterior draws of the gap effect, for an interval on anything computed from it.

        Its log is drawn from the normal or t approximation that `gap_effect_` takes its band from.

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
            check_count("n_draws", n_draws, 1, MAX_DRAWS),
        )
        self._warn_failed_checks()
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
        stratum: ByRow | None = None,
        confidence: float | None = None,
        time_unit: Unit = None,
    ) -> Array | pd.DataFrame:
        """The baseline hazard summed up to each calendar time; NaN after observation ended.

        The baseline is the hazard of a unit in the last bin, with a frailty of 1 and the covariates
        `reference_`.

        Parameters
        ----------
        times : array
            On the table's clock, or dates with `time_unit`.
        method : {"breslow", "inverse_risk"}, default "breslow"
            Events over the summed risks of the units at risk, or events each divided by its own
            unit's risk over the number at risk. The second is noisier, and has no confidence band.
        stratum : label, optional
            Needed if the fit has strata; a tuple if they have several columns.
        confidence : float, optional
            Ask for a pointwise confidence band at this level.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D". `times` may then be dates.

        Returns
        -------
        ndarray, or with `confidence` a DataFrame of `estimate se lower upper`
        """
        at = read_times(times, "times", time_unit)
        found = self._baselines().cumulative(at, method, stratum, confidence)
        return self._dated(found, times, time_unit)

    def predict_baseline(
        self,
        times: Column,
        *,
        bandwidth: float | None = None,
        method: str = "breslow",
        stratum: ByRow | None = None,
        confidence: float | None = None,
        time_unit: Unit = None,
    ) -> Array | pd.DataFrame:
        """The baseline hazard at each calendar time; NaN outside the time observed.

        Parameters
        ----------
        times : array
            On the table's clock, or dates with `time_unit`.
        bandwidth : float or timedelta, optional
            The half width of Epanechnikov's kernel, which is rescaled near the ends. By default
            it is chosen by cross-validation.
        method : {"breslow", "inverse_risk"}, default "breslow"
            The jumps to smooth; see `predict_cumulative_baseline`.
        stratum : label, optional
            Needed if the fit has strata; a tuple if they have several columns.
        confidence : float, optional
            Ask for a pointwise confidence band at this level. It is for the smoothed curve, whose
            peaks are a little lower than the hazard's.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D". `times` may then be dates.

        Returns
        -------
        ndarray, or with `confidence` a DataFrame of `estimate se lower upper`
        """
        at = read_times(times, "times", time_unit)
        width = None if bandwidth is None else read_length(bandwidth, "bandwidth", time_unit)
        found = self._baselines().smooth(at, width, method, stratum, confidence)
        return self._dated(found, times, time_unit)

    def _baseline_curve(
        self,
        cumulative: bool,
        bandwidth: float | None,
        method: str,
        stratum: ByRow | None,
        confidence: float | None,
        time_unit: Unit,
    ) -> pd.DataFrame:
        baseline = self._baselines().of(stratum)
        width = None if bandwidth is None else read_length(bandwidth, "bandwidth", time_unit)
        times = np.linspace(*baseline.span, 500)
        level = confidence if method == "breslow" and baseline.vcov is not None else None
        found = (
            self.predict_cumulative_baseline(
                times, method=method, stratum=stratum, confidence=level
            )
            if cumulative
            else self.predict_baseline(
                times, bandwidth=width, method=method, stratum=stratum, confidence=level
            )
        )
        table = found if isinstance(found, pd.DataFrame) else pd.DataFrame({"estimate": found})
        return table.set_axis(time_index(times, time_unit))

    def _dated(
        self, found: Array | pd.DataFrame, times: Column, time_unit: Unit
    ) -> Array | pd.DataFrame:
        """A baseline as it is returned: a confidence band is indexed as its times were given."""
        if not isinstance(found, pd.DataFrame):
            return found
        self._warn_failed_checks()
        return found.set_axis(time_index(found.index.to_numpy(), time_unit, times))

    def _marginal_surface(self, parameters: tuple[str, str] | None) -> pd.DataFrame:
        bins, evidence = self._result.bins, self._result.evidence
        if bins is None or evidence is None:
            raise ValueError(
                "This fit has no marginal likelihood. Fit a smoothing prior, such as prior='rbf', "
                "with several bins."
            )
        return make_prior(self.prior_)._surface(bins, evidence, parameters)

    def _profile(self, sample: Sample) -> GapProfile:
        options = self._options(self.bin_edges_)._replace(prior=self.prior_)
        with np.errstate(all="ignore"), collect_warnings():  # The fit has given them.
            problem = GapProblem(as_fleet(sample), options, self._feature_names())
            return GapProfile(problem, self._result)

    def _drift_tests(self, sample: Sample, terms: bool) -> pd.DataFrame:
        fit, features = self._result, self._feature_names()
        options = self._options(self.bin_edges_)._replace(
            unknown_age=fit.unknown_age_of_new_rows, variance=fit.variance
        )
        problem = GapProblem(as_fleet(sample), options, features)
        size, rows = problem.cox.n_bins, problem.rows
        groups = self._terms(features) if terms else {name: [name] for name in features}
        effects = [(k, size + pd.Index(features).get_indexer(v)) for k, v in groups.items()]
        if size > 1:
            effects.insert(0, ("gap effect", np.delete(np.arange(size), len(fit.log_psi) - 1)))
        if not effects:
            raise ValueError("The fit has no effect to test: it has one bin and no covariates.")
        effects.append(("all", np.concatenate([places for _, places in effects])))
        clock = (problem.times - np.median(problem.times)) / (np.ptp(problem.times) or 1.0)
        robust = rows.subject is not None or rows.survey is not None
        scores = drift_scores(
            CoxDerivatives(problem.risk_sets(fit)), clock, named_clusters(rows) if robust else None
        )
        found = [scores.test(places) for _, places in effects]
        return pd.DataFrame(found, [name for name, _ in effects], ["statistic", "df"])
