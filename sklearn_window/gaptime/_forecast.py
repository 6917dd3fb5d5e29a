"""What an operator asks of a fitted gap-time model: which unit fails next, and when."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.forecast import Forecast, past_records
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.gaps import Fleet, bin_of, calendar, least_ages, usable_rows
from sklearn_window._engine.hazards.units import mean_frailty
from sklearn_window._estimator.inputs import count_rows, require_lined_up
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.typing import Array, Column, Rows
from sklearn_window.gaptime._baselines import Baselines
from sklearn_window.intervals._columns import Columns, to_floats
from sklearn_window.intervals._refusals import show

Rates: TypeAlias = float | pd.Series | Mapping[Hashable, float | pd.Series]


@dataclass(frozen=True)
class Forecasts:
    fit: GapFit
    edges: Array

    def _log_risk(self, covariates: Array | None, count: int) -> Array:
        coef = self.fit.estimates.values[self.fit.slopes]
        return (
            np.zeros(count)
            if covariates is None
            else (covariates - self.fit.reference(coef)) @ coef
        )

    def forecast(
        self,
        X: Rows,
        covariates: Array | None,
        baseline: Rates,
        with_covariance: bool,
        **by_unit: Column | None,
    ) -> tuple[pd.Index, Forecast]:
        """The units' labels, and their hazards ahead. `by_unit` is age, units and stratum."""
        fit, baselines, columns = self.fit, Baselines(self.fit), Columns(**by_unit)
        ages, count = self._read_ages(columns), 1 if X is None else count_rows(X)
        for name, values in by_unit.items():
            if count > 1 and len(columns) > 1 and pd.api.types.is_list_like(values):
                require_lined_up(values, len(columns), name, X, count)
        index, count = columns.index, max(count, len(columns))
        if isinstance(X, pd.DataFrame) and len(X) == count:
            index = X.index
        elif len(index) != count:
            index = pd.RangeIndex(count)
        elif "units" in columns and not columns.has_index:
            index = pd.Index(columns.labels("units"), name="window")

        def spread(values: Array) -> Array:
            return np.broadcast_to(values, (count, *values.shape[1:]))

        places = None
        if with_covariance:
            baselines.require_covariance()
        if with_covariance or isinstance(baseline, Mapping) or "stratum" in columns:
            strata = columns.labels("stratum") if "stratum" in columns else None
            places = spread(baselines.places(strata))
        changes, rates = self._read_rates(baseline, places)
        events, expected = self._read_records(columns)
        return index, Forecast(
            fit,
            self.edges,
            spread(np.empty((1, 0)) if covariates is None else covariates - fit.center),
            spread(np.exp(self._log_risk(covariates, 1))),
            spread(ages),
            spread(events),
            spread(expected),
            changes,
            spread(rates),
            places,
        )

    def _read_ages(self, columns: Columns) -> Array:
        ages = columns.lengths("age")
        remedy = "Give the time since the unit's last event; for long ago, the last bin edge."
        columns.refuse((ages < 0) | (ages == np.inf), "age", remedy)
        if np.isnan(self.fit.levels[-1]):
            remedy = f"{remedy} For unknown ages, fit such rows with unknown_age='separate'."
            columns.refuse(np.isnan(ages), "age", remedy)
        return ages

    def _read_records(self, columns: Columns) -> tuple[Array, Array]:
        """Each unit's events and expected events. Without a frailty, they say nothing."""
        records = self.fit.units
        if records is None or "units" not in columns:
            return np.zeros(1), np.zeros(1)
        labels = pd.Index(records.labels)
        first = np.flatnonzero(~labels.duplicated())  # A resample holds copies of a unit.
        asked = pd.Index(columns.labels("units"))
        places = labels[first].get_indexer(asked)
        if np.any(places < 0):
            raise ValueError(
                f"unit={show(asked[np.argmin(places)])} is not among the windows of the fit. For "
                "units without a record, leave unit out."
            )
        return records.events[first[places]], records.expected[first[places]]

    def _read_rates(self, baseline: Rates, places: Array | None) -> tuple[Array, Array]:
        """The times from now at which any baseline changes, and each unit's rate from each."""
        if not isinstance(baseline, Mapping):
            changes, levels = _read_baseline(baseline)
            return changes, levels[None]
        if self.fit.strata is None or places is None:
            raise ValueError(
                "baseline is a mapping, but the fit has no strata. Give one rate, or a Series."
            )
        used, back = np.unique(places, return_inverse=True)
        labels = pd.Index(self.fit.strata)[used]
        if missing := [label for label in labels if label not in baseline]:
            raise ValueError(f"baseline lacks the stratum {show(missing[0])}. Give it a rate.")
        parts = [_read_baseline(baseline[label]) for label in labels]
        changes = np.unique(np.concatenate([own for own, _ in parts]))
        rates = [levels[np.searchsorted(own, changes, side="right") - 1] for own, levels in parts]
        return changes, np.array(rates)[back]

    def rank(self, sample: Fleet, units: pd.Index, time: float | None) -> pd.DataFrame:
        """`units` holds each row's unit."""
        fit, (start, stop), tolerance = self.fit, calendar(sample), sample.tolerance
        now = stop.max() if time is None else check_number("time", time, -np.inf)
        rows = np.flatnonzero((start <= now + tolerance) & (now <= stop + tolerance))
        if not len(rows):
            raise ValueError(
                f"No unit is at risk at time={now:g}. Use {start.min():g} to {stop.max():g}."
            )
        rows = rows[np.argsort(start[rows], kind="stable")]
        rows = rows[~units[rows].duplicated(keep="last")]
        failed = sample.ended[rows] & (stop[rows] <= now + tolerance[rows])
        age = np.where(failed, 0.0, least_ages(sample)[rows] + np.maximum(now - start[rows], 0.0))
        known, bins = failed | ~sample.ageless[rows], bin_of(age, tolerance[rows], self.edges)
        placed = known | ((bins == len(self.edges)) & (fit.log_unknown is None))
        log_risk = fit.levels[np.where(placed, bins, -1)]
        log_risk += self._log_risk(None if sample.X is None else sample.X[rows], len(rows))
        table = pd.DataFrame(
            {"age": age, "age_known": known, "risk": np.exp(log_risk)}, units[rows]
        )
        if fit.units is not None:
            table["frailty"] = self._frailties(sample, now)[sample.clusters[rows]]
            table["risk"] *= table["frailty"]
        if sample.stratum_label is None:
            return table.sort_values("risk", ascending=False, kind="stable")
        rates = np.array([*(each.mean_rate() for each in fit.baselines), np.nan])
        table["stratum"] = sample.stratum_label[rows]
        table["hazard"] = table["risk"] * rates[self._strata(sample)[rows]] * Baselines(fit).factor
        return table.sort_values("hazard", ascending=False, kind="stable")

    def _strata(self, sample: Fleet) -> Array:
        """Each row's place among the baselines; -1 in a stratum that the fit has not seen."""
        if sample.stratum_label is None:
            return np.zeros(len(sample), np.intp)
        places: Array = pd.Index(self.fit.strata).get_indexer(pd.Index(sample.stratum_label))
        return places

    def _frailties(self, sample: Fleet, now: float) -> Array:
        """By window, from its rows up to `now`."""
        windows = sample.clusters
        rows = usable_rows(
            replace(sample, window=windows), self.edges, self.fit.unknown_age_of_new_rows
        )
        by_row = past_records(self.fit, self.edges, rows, self._strata(rows), now)
        events, expected = (np.bincount(rows.clusters, v, windows.max() + 1) for v in by_row)
        return mean_frailty(self.fit.variance, events, expected)


def _read_baseline(baseline: float | pd.Series) -> tuple[Array, Array]:
    """The times from now at which the baseline changes, and its level from each."""
    if not isinstance(baseline, pd.Series):
        return np.zeros(1), np.array([check_number("baseline", baseline)])
    changes = to_floats(baseline.index, "baseline's index", baseline.index)
    levels = to_floats(baseline, "baseline", baseline.index)
    valid = len(levels) and changes[0] == 0 and np.all(np.diff(changes) > 0)
    if not (valid and np.all((levels >= 0) & (levels < np.inf)) and levels[-1] > 0):
        raise ValueError(
            "baseline must be indexed by times from now that rise from 0, and hold finite rates, "
            "none negative and the last positive."
        )
    return changes, levels
