"""What an operator asks of a fitted gap-time model: the baseline, and the next failure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import exprel

from sklearn_window._engine.hazards.gap_fit import GapFit
from sklearn_window._engine.hazards.gaps import bin_of, calendar, least_ages
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.inputs import require_lined_up
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import slack_of
from sklearn_window._helpers.typing import Array, Column, Rows
from sklearn_window.intervals._columns import Columns, to_floats


@dataclass(frozen=True)
class Forecasts:
    """A baseline is always the hazard of a unit in the last bin whose covariates are all zero."""

    fit: GapFit
    edges: Array
    coef: Array

    def _jumps(self, method: str) -> Array:
        check_choice("method", method, ("breslow", "inverse_risk"))
        shift = self.fit.center @ self.coef
        if abs(shift) > 600:
            raise ValueError(
                f"The baseline refers to covariates of zero, where it is exp({-shift:.4g}) times "
                "that of a typical unit. Centre X and fit again."
            )
        return getattr(self.fit.baseline, method) * np.exp(-shift)

    @property
    def cumulative_baseline_(self) -> pd.Series:
        """Breslow's cumulative baseline hazard at each event time."""
        values = np.cumsum(self._jumps("breslow"))
        return pd.Series(values, pd.Index(self.fit.baseline.times, name="time"), name="baseline")

    def predict_cumulative_baseline(self, times: Column, *, method: str = "breslow") -> Array:
        total = np.append(0.0, np.cumsum(self._jumps(method)))
        at = to_floats(times, "times", range(np.size(times)))
        slack = slack_of(0.0, at)
        values = total[np.searchsorted(self.fit.baseline.times, at + slack, side="right")]
        return np.where(at - slack <= self.fit.baseline.span[1], values, np.nan)

    def predict_baseline(
        self, times: Column, *, bandwidth: float | None = None, method: str = "breslow"
    ) -> Array:
        jumps, events = self._jumps(method), self.fit.baseline.times
        first, last = self.fit.baseline.span
        if bandwidth is None:
            bandwidth = (last - first) / (5 * len(events) ** 0.2)
        width = check_number("bandwidth", bandwidth)
        at = to_floats(times, "times", range(np.size(times)))
        near = map(slice, np.searchsorted(events, at - width), np.searchsorted(events, at + width))
        sums = [
            jumps[s] @ (1 - ((events[s] - t) / width) ** 2) for t, s in zip(at, near, strict=True)
        ]
        low, high = np.clip([(first - at) / width, (last - at) / width], -1, 1)
        inside = (at >= first) & (at <= last)
        return sums / np.where(inside, width * (high - low - (high**3 - low**3) / 3), np.nan)

    def _future(
        self, X: Rows, risk: Array, age: Any, baseline: Any
    ) -> tuple[pd.Index, Array, Array, Array]:
        """Each unit's hazard ahead: its index, and the starts, rates and widths of its pieces."""
        columns = Columns(age=age)
        ages = columns.lengths("age")
        remedy = "Give the time since the unit's last event; for long ago, the last bin edge."
        columns.refuse(~((ages >= 0) & (ages < np.inf)), "age", remedy)
        if len(risk) > 1 and len(ages) > 1:
            require_lined_up(age, len(ages), "age", X, len(risk))
        risk, ages = np.broadcast_arrays(risk, ages)
        index = X.index if isinstance(X, pd.DataFrame) and len(X) == len(ages) else columns.index
        changes, levels = _read_baseline(baseline)
        turns = np.maximum(self.edges - ages[:, None], 0.0)
        starts = np.sort(np.hstack([turns, np.tile(changes, (len(ages), 1))]), axis=1)
        widths = np.diff(starts, axis=1, append=np.inf)
        middle = starts + np.where(widths < np.inf, widths / 2, 1.0 + starts)
        log_psi = self.fit.log_psi[np.searchsorted(self.edges, ages[:, None] + middle)]
        rates = levels[np.searchsorted(changes, middle, side="right") - 1] * np.exp(log_psi)
        index = index if len(index) == len(ages) else pd.RangeIndex(len(ages))
        return index, starts, rates * risk[:, None], widths

    def predict_failure_probability(
        self, X: Rows, risk: Array, *, age: Any, horizon: float, baseline: Any
    ) -> pd.Series:
        horizon = check_number("horizon", horizon, closed="left")
        index, starts, rates, widths = self._future(X, risk, age, baseline)
        hazard = (rates * np.clip(horizon - starts, 0.0, widths)).sum(axis=1)
        return pd.Series(-np.expm1(-hazard), index, name="probability")

    def predict_time_to_failure(
        self, X: Rows, risk: Array, *, age: Any, baseline: Any
    ) -> pd.DataFrame:
        index, starts, rates, widths = self._future(X, risk, age, baseline)
        spent = rates[:, :-1] * widths[:, :-1]
        before = np.cumsum(np.pad(spent, ((0, 0), (1, 0))), axis=1)
        stay = np.column_stack([widths[:, :-1] * exprel(-spent), 1 / rates[:, -1]])
        at = np.arange(len(index)), (before < np.log(2)).sum(axis=1) - 1
        median = starts[at] + (np.log(2) - before[at]) / rates[at]
        return pd.DataFrame({"mean": (np.exp(-before) * stay).sum(axis=1), "median": median}, index)

    def rank_units(
        self, sample: Sample, frame: pd.DataFrame, *, time: float | None = None
    ) -> pd.DataFrame:
        (start, stop), slack = calendar(sample), sample.slack
        now = stop.max() if time is None else check_number("time", time, -np.inf)
        rows = np.flatnonzero((start <= now + slack) & (now <= stop + slack))
        if not len(rows):
            raise ValueError(
                f"No unit is at risk at time={now:g}. Use {start.min():g} to {stop.max():g}."
            )
        rows = rows[np.argsort(start[rows], kind="stable")]
        failed = sample.ended[rows] & (stop[rows] <= now + slack[rows])
        age = np.where(failed, 0.0, least_ages(sample)[rows] + np.maximum(now - start[rows], 0.0))
        known, bins = failed | ~sample.ageless[rows], bin_of(age, slack[rows], self.edges)
        log_risk = self.fit.log_psi[bins] + (0 if sample.X is None else sample.X[rows] @ self.coef)
        risk = np.where(known | (bins == len(self.edges)), np.exp(log_risk), np.nan)
        units = pd.Index(frame.get("window", frame.index), name="window")[rows]
        table = pd.DataFrame({"age": age, "age_known": known, "risk": risk}, units)
        table = table[~units.duplicated(keep="last")]
        return table.sort_values("risk", ascending=False, kind="stable")


def _read_baseline(baseline: Any) -> tuple[Array, Array]:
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
