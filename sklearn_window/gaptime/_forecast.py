"""What an operator asks of a fitted gap-time model: which unit fails next, when, and how often."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.hazards.forecast import Forecast, mixed_limit, total_interval
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.gaps import as_fleet, calendar
from sklearn_window._estimator.calendar import CalendarModel
from sklearn_window._estimator.inputs import count_rows, require_lined_up, split_arguments
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.options import check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Column, Rows, Seed, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.gaptime._baselines import Baselines
from sklearn_window.gaptime._future import Rates, replayed_baselines, stated_baseline
from sklearn_window.gaptime._labels import (
    as_index,
    locate,
    read_length,
    read_time,
    read_times,
    show_time,
    unit_labels,
)
from sklearn_window.gaptime._units import UnitsAtRisk, find_units_at_risk
from sklearn_window.intervals._columns import Columns
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame, declared_period
from sklearn_window.intervals._types import ByRow, Length, Unit

MAX_DRAWS = 1_000_000
_UNKNOWN_AGES = "For unknown ages, fit such rows with unknown_age='separate'."


class Forecasting(WaldSummary, CalendarModel):
    """The methods of `GapTimeCox` that look ahead."""

    _result: GapFit

    def _baselines(self) -> Baselines:
        check_is_fitted(self)
        return Baselines(self._result)

    def forecast(
        self,
        X: Rows,
        y: Table | None = None,
        *,
        horizon: Length,
        baseline: Rates | None = None,
        baseline_from: ByRow | None = None,
        confidence: float | None = None,
        time_unit: Unit = None,
    ) -> pd.DataFrame:
        """Each unit's probability of an event, and expected number, after the end of the table.

        Every unit that is at risk at the end starts from its own age, its last covariates, and
        what its record says of its frailty. The expected number includes the events that earlier
        ones bring on within the horizon; after an event, a unit is at risk again at once.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
        horizon : float or timedelta
        baseline : float, Series, or a dict of either by stratum, optional
            The baseline hazard to come: one rate, or rates indexed by the time from the table's end
            at which each begins. With `time_unit`, the index may hold timedeltas or dates.
        baseline_from : float or date, or several, optional
            Instead of `baseline`: a past time from which the fitted baseline is replayed, such as
            one year before the table's end. In a log kept by date, it is the first day replayed.
            With several, the future is equally likely to follow each, so the intervals hold the
            variation between them. Of k years, the next lies outside the range 2 times in k + 1,
            so give as many as there are.
        confidence : float, optional
            Ask for intervals at this level. They allow for the covariance of the fit, the unknown
            frailties and the noise in a replayed baseline, but not for a future that differs from
            the baselines chosen.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D".

        Returns
        -------
        DataFrame
            `probability` and `expected` by unit. `attrs["period"]` holds the forecast's start and
            end (in a log kept by date, its first and last day), with `time_unit` as ISO dates, and
            `attrs["total"]["expected"]` the sum over the units.

            With `confidence`, the columns `probability_lower`, `probability_upper`,
            `expected_lower` and `expected_upper` bound each unit's own true values. In
            `attrs["total"]`, `lower` and `upper` are a prediction interval for the number of events
            that will be observed in all units, from a simulation with a fixed seed.

        Examples
        --------
        >>> import sklearn_window as sw
        >>> y = sw.datasets.make_fleet(300, random_state=0)
        >>> ahead = sw.GapTimeCox().fit(y).forecast(y, horizon=90, baseline_from=915 - 365)
        >>> ahead.shape, ahead.columns.tolist()
        ((300, 2), ['probability', 'expected'])
        """
        if (baseline is None) == (baseline_from is None):
            raise ValueError(
                "Give either baseline, the hazard to come, or baseline_from, a past time from "
                "which to replay the fitted one."
            )
        length, fit = read_length(horizon, "horizon", time_unit), self._baselines().fit
        now, units = self._units_at_risk(X, y, None, time_unit)
        rows = units.rows
        if 2 * len(rows) < units.n_in_table:
            warn(
                f"Only {len(rows):,} of the {units.n_in_table:,} units are at risk at the table's "
                f"end, {show_time(now, time_unit)}, and the forecast is for those alone. If the "
                "others are still in service, extend their windows to that time, or describe them "
                "to predict_failure_probability. If they are not, leave them out of this table."
            )
        if rows.stratum_label is not None:
            remedy = "The fit has no such stratum. Leave those units out."
            refuse(rows, units.stratum < 0, "The stratum", rows.stratum_label, remedy)
        age = np.where(units.bins < 0, np.nan, np.where(units.known, units.age, np.inf))
        if np.isnan(fit.levels[-1]):
            remedy = f"This unit has no event in the table, so its bin is unknown. {_UNKNOWN_AGES}"
            refuse(rows, np.isnan(age), "age", age, remedy)
        by_date = rows.ends_on_entry is not None
        step = (declared_period(split_arguments(X, y)[1]) or 0.0) if by_date else 0.0
        if baseline is None:
            starts = read_times(baseline_from, "baseline_from", time_unit)
            if not (len(starts) and np.isfinite(starts).all()):
                raise ValueError(f"baseline_from={baseline_from!r} must hold finite past times.")
            futures = replayed_baselines(fit, starts, length, units.stratum, step, time_unit)
        else:
            futures = [stated_baseline(fit, baseline, units.stratum, now + step, time_unit)]
        by_unit = *self._risks(rows.X, len(age)), age, units.events, units.expected, units.group
        courses = [Forecast(fit, self.bin_edges_, *by_unit, f, units.stratum) for f in futures]
        estimates = {
            "probability": np.array([course.probability(length) for course in courses]),
            "expected": np.array([course.count(length) for course in courses]),
        }
        columns = {name: values.mean(axis=0) for name, values in estimates.items()}
        total = {"expected": float(columns["expected"].sum())}
        if confidence is not None:
            self._require_uncertainty(confidence)
            intervals = Forecast.probability_interval, Forecast.count_interval
            for (name, values), interval in zip(estimates.items(), intervals, strict=True):
                lower, upper = np.stack([interval(c, length, confidence) for c in courses], axis=1)
                columns[f"{name}_lower"] = mixed_limit(values, lower, -1, confidence)
                columns[f"{name}_upper"] = mixed_limit(values, upper, 1, confidence)
            with np.errstate(over="ignore", invalid="ignore"):
                total["lower"], total["upper"] = total_interval(
                    courses, length, confidence
                ).tolist()
        table = pd.DataFrame(columns, units.index).iloc[np.argsort(rows.clusters)]
        period: list[float | str] = [float(now + step), float(now + length)]
        if time_unit is not None:  # As text, since files such as Parquet store `attrs` as JSON.
            period = [show_time(time, time_unit) for time in (now + step, now + length)]
        table.attrs.update(period=period, total=total)
        return table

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
            Labels in `frailties_`, whose records then inform the frailty. Without it, the
            probability is averaged over the frailties of new units.
        stratum : label or array, optional
            Each unit's stratum. Needed for a dict of baselines, and for intervals.
        confidence : float, optional
            Ask for an interval on each unit's own probability. It allows for the fit's covariance
            and for the unit's unknown frailty, but takes the baseline's course as stated.

        Returns
        -------
        Series, or with `confidence` a DataFrame of `estimate lower upper`
        """
        horizon = check_number("horizon", horizon, closed="left")
        index, ahead = self._describe_future(
            X, baseline, age, unit, stratum, confidence is not None
        )
        probability = pd.Series(ahead.probability(horizon), index, name="probability")
        if confidence is None:
            return probability
        self._require_uncertainty(confidence)
        lower, upper = ahead.probability_interval(horizon, confidence)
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
            Labels in `frailties_`, whose records then inform the frailty.
        stratum : label or array, optional
            Each unit's stratum, for a dict of baselines.

        Returns
        -------
        DataFrame
            `mean` and `median`. With a frailty variance of 1 or more, the mean is infinite for a
            unit that has had no event.
        """
        index, ahead = self._describe_future(X, baseline, age, unit, stratum, False)
        return pd.DataFrame(dict(zip(("mean", "median"), ahead.waits(), strict=True)), index)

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
        """Run the units forward: possible futures, for prediction intervals on counts and costs.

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
            Labels in `frailties_`, whose records then inform the frailty.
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
            check_count("n_draws", n_draws, 1, MAX_DRAWS),
        )
        index, ahead = self._describe_future(X, baseline, age, unit, stratum, True)
        self._require_uncertainty()
        with np.errstate(over="ignore", invalid="ignore"):
            draw, row, time = ahead.simulate(horizon, count, make_generator(random_state))
        draws = pd.Categorical.from_codes(draw, range(count))
        return pd.DataFrame({"draw": draws, "window": index[row].to_numpy(), "time": time})

    def rank_units(
        self, X: Rows, y: Table | None = None, *, time: ByRow | None = None, time_unit: Unit = None
    ) -> pd.DataFrame:
        """The units at risk at a calendar time, riskiest first.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, None, or the table
        y : table, optional
        time : float or date, optional
            By default the table's end.
        time_unit : str or timedelta, optional
            The unit in which the builder counted dates, such as "D". `time` may then be a date.

        Returns
        -------
        DataFrame
            By unit: `age`, `age_known`, and `risk`, the factor on the baseline. A unit that fails
            at that very time has age zero. If its last event was not seen, `age` is a lower bound,
            and `risk` is that of an unknown age. A fit that has no such level gives NaN, unless
            the bound lies in the last bin.

            With a frailty, `risk` includes `frailty`, estimated from the unit's rows up to `time`.
            With strata, the order is by `hazard`: `risk` times the mean baseline of the `stratum`.
        """
        return self._units_at_risk(X, y, time, time_unit)[1].ranking(self._result)

    def _units_at_risk(
        self, X: Rows, y: Table | None, time: ByRow | None, time_unit: Unit
    ) -> tuple[float, UnitsAtRisk]:
        sample = as_fleet(self._read(X, y, every_row=True))
        labels = unit_labels(as_frame(split_arguments(X, y)[1]), sample)
        now = calendar(sample)[1].max() if time is None else read_time(time, "time", time_unit)
        fit, edges = self._result, self.bin_edges_
        return now, find_units_at_risk(fit, edges, sample, labels, now, time_unit)

    def _require_uncertainty(self, confidence: float = 0.95) -> None:
        check_number("confidence", confidence, 0, 1)
        self._baselines().require_covariance()
        self._warn_failed_checks()

    def _risks(self, covariates: Array | None, count: int) -> tuple[Array, Array]:
        """For `count` units: the covariates less the fit's centre, and their hazard ratios."""
        fit = self._result
        centered = np.empty((1, 0)) if covariates is None else covariates - fit.center
        return (
            np.broadcast_to(centered, (count, centered.shape[1])),
            np.broadcast_to(np.exp(fit.log_risk(covariates)), count),
        )

    def _describe_future(
        self,
        X: Rows,
        baseline: Rates,
        age: Column,
        unit: ByRow | None,
        stratum: ByRow | None,
        with_strata: bool,
    ) -> tuple[pd.Index, Forecast]:
        """The labels of units that are described by hand, and their hazards ahead."""
        covariates, fit = self._read_rows(X), self._result
        records, place = fit.units, None
        if unit is not None and records is not None:
            remedy = f"A unit is a {fit.frailty_by}. For units without a record, leave unit out."
            unit = locate(records.labels, unit, "unit", remedy)
        if with_strata or isinstance(baseline, Mapping) or stratum is not None:
            place = self._baselines().places(stratum)
        by_unit = {"age": age, "unit": unit, "stratum": place}
        columns, count = Columns(**by_unit), 1 if X is None else count_rows(X)
        ages = columns.lengths("age")
        remedy = "Give the time since the unit's last event; for long ago, the last bin edge."
        columns.refuse((ages < 0) | (ages == np.inf), "age", remedy)
        if np.isnan(fit.levels[-1]):
            columns.refuse(np.isnan(ages), "age", f"{remedy} {_UNKNOWN_AGES}")
        for name, values in by_unit.items():
            if count > 1 and len(columns) > 1 and pd.api.types.is_list_like(values):
                require_lined_up(values, len(columns), name, X, count)

        index, count = columns.index, max(count, len(columns))
        labels = None if unit is None else np.asarray(columns.labels("unit"))
        events, expected, group = np.zeros(count), np.zeros(count), np.arange(count)
        if labels is not None and records is not None:
            own = np.broadcast_to(labels, count)
            events, expected, labels = (
                records.events[own],
                records.expected[own],
                records.labels[labels],
            )
            group = own if fit.frailty_by == "subject" else group
        if isinstance(X, pd.DataFrame) and len(X) == count:
            index = X.index
        elif len(index) != count:
            index = pd.RangeIndex(count)
        elif labels is not None and not columns.has_index:
            index = as_index(labels, fit.frailty_by)
        places = None if place is None else np.broadcast_to(np.asarray(place), count)
        return index, Forecast(
            fit,
            self.bin_edges_,
            *self._risks(covariates, count),
            np.broadcast_to(ages, count),
            events,
            expected,
            group,
            stated_baseline(fit, baseline, places),
            places,
        )
