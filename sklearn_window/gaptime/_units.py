"""The units of a table at one calendar time: their ages, their records and their risks."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.forecast import past_records
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._engine.hazards.gaps import Fleet, bin_of, calendar, least_ages, usable_rows
from sklearn_window._engine.hazards.units import frailty_codes, mean_frailty
from sklearn_window._helpers.typing import Array
from sklearn_window.gaptime._baselines import Baselines
from sklearn_window.gaptime._labels import as_index, show_time
from sklearn_window.intervals._types import Unit


@dataclass(frozen=True)
class UnitsAtRisk:
    """Arrays by unit."""

    rows: Fleet  # Each unit's current row.
    index: pd.Index
    age: Array  # A lower bound, where it is not known.
    known: Array
    bins: Array  # Places in the fit's `levels`; -1 for the level of unknown age.
    stratum: Array  # Places in its `baselines`; -1 in a stratum that it has not seen.
    group: Array  # Equal for units that share a frailty.
    events: Array  # Of the group so far, observed and expected; zeros without a frailty.
    expected: Array
    n_in_table: int  # With the units that are not at risk.

    def ranking(self, fit: GapFit) -> pd.DataFrame:
        risk = np.exp(fit.levels[self.bins] + fit.log_risk(self.rows.X))
        table = pd.DataFrame({"age": self.age, "age_known": self.known, "risk": risk}, self.index)
        if fit.units is not None:
            table["frailty"] = mean_frailty(fit.variance, self.events, self.expected)
            table["risk"] *= table["frailty"]
        if self.rows.stratum_label is None:
            return table.sort_values("risk", ascending=False, kind="stable")
        rates = np.array([*(each.mean_rate() for each in fit.baselines), np.nan])
        table["stratum"] = self.rows.stratum_label
        table["hazard"] = table["risk"] * rates[self.stratum] * Baselines(fit).factor
        return table.sort_values("hazard", ascending=False, kind="stable")


def find_units_at_risk(
    fit: GapFit, edges: Array, sample: Fleet, labels: Array, now: float, time_unit: Unit
) -> UnitsAtRisk:
    """`labels` name each row's window."""
    (start, stop), tolerance = calendar(sample), sample.tolerance
    rows = np.flatnonzero((start <= now + tolerance) & (now <= stop + tolerance))
    if not len(rows):
        asked, first, last = (show_time(t, time_unit) for t in (now, start.min(), stop.max()))
        raise ValueError(f"No unit is at risk at time={asked}. Use {first} to {last}.")
    rows = rows[np.argsort(start[rows], kind="stable")]
    rows = rows[~pd.Index(sample.clusters[rows]).duplicated(keep="last")]
    failed = sample.ended[rows] & (stop[rows] <= now + tolerance[rows])
    age = np.where(failed, 0.0, least_ages(sample)[rows] + np.maximum(now - start[rows], 0.0))
    known, bins = failed | ~sample.ageless[rows], bin_of(age, tolerance[rows], edges)
    placed = known | ((bins == len(edges)) & (fit.log_unknown is None))
    sample = replace(sample, window=sample.clusters)
    codes, current = frailty_codes(sample, fit.frailty_by), sample.take(rows)
    records = np.zeros((2, codes.max() + 1))
    if fit.units is not None:
        past = usable_rows(sample, edges, fit.unknown_age_of_new_rows)
        by_row = past_records(fit, edges, past, _strata(fit, past), now)
        owner = frailty_codes(past, fit.frailty_by)
        records[:] = [np.bincount(owner, values, records.shape[1]) for values in by_row]
    return UnitsAtRisk(
        current,
        as_index(labels[rows], "window"),
        age,
        known,
        np.where(placed, bins, -1),
        _strata(fit, current),
        codes[rows],
        records[0, codes[rows]],
        records[1, codes[rows]],
        sample.n_windows,
    )


def _strata(fit: GapFit, rows: Fleet) -> Array:
    if rows.stratum_label is None or fit.strata is None:
        return np.zeros(len(rows), np.intp)
    known, asked = (as_index(labels, "stratum") for labels in (fit.strata, rows.stratum_label))
    return np.asarray(known.get_indexer(asked))
