"""The baseline hazard to come: as the user states it, or replayed from the past."""

from collections.abc import Hashable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.baseline import Sums, overall_level, sum_jumps
from sklearn_window._engine.hazards.forecast import FutureBaseline
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.gaptime._baselines import Baselines
from sklearn_window.gaptime._labels import read_times, show_time
from sklearn_window.intervals._refusals import show
from sklearn_window.intervals._types import Unit
from sklearn_window.intervals._values import to_floats

Rates: TypeAlias = float | pd.Series | Mapping[Hashable, float | pd.Series]

_REPLAY_STEPS = 64


def stated_baseline(
    fit: GapFit, baseline: Rates, places: Array | None, now: float = 0.0, time_unit: Unit = None
) -> FutureBaseline:
    """`places` are the units' strata, if those are known. Dates in an index count from `now`."""
    if not isinstance(baseline, Mapping):
        if isinstance(baseline, pd.Series) and fit.strata is not None:
            _warn_if_by_stratum(baseline, fit.strata)
        changes, rates = _read_rates(baseline, now, time_unit)
        return FutureBaseline(changes, rates[None])
    if fit.strata is None or places is None:
        raise ValueError(
            "baseline is a mapping, but the fit has no strata. Give one rate, or a Series."
        )
    used = np.unique(places)
    labels = pd.Series(fit.strata[used]).tolist()
    if missing := [label for label in labels if label not in baseline]:
        raise ValueError(f"baseline lacks the stratum {show(missing[0])}. Give it a rate.")
    parts = [_read_rates(baseline[label], now, time_unit) for label in labels]
    changes = np.unique(np.concatenate([own for own, _ in parts]))
    rates = np.zeros((len(fit.strata), len(changes)))
    rates[used] = [values[np.searchsorted(own, changes, side="right") - 1] for own, values in parts]
    return FutureBaseline(changes, rates)


def _warn_if_by_stratum(baseline: pd.Series, strata: Array) -> None:
    if len(baseline) > 1 and set(baseline.index) <= set(strata):
        warn(
            f"baseline is a Series, so its index {baseline.index[:5].tolist()} is read as times "
            "from now, although these are also the labels of strata. For one rate per stratum, "
            "pass baseline.to_dict(). For rates by time, pass a dict with this Series for each "
            "stratum."
        )


def _read_rates(baseline: float | pd.Series, now: float, time_unit: Unit) -> tuple[Array, Array]:
    """The times from now at which the baseline changes, and its rate from each."""
    if not isinstance(baseline, pd.Series):
        return np.zeros(1), np.array([check_number("baseline", baseline)])
    index, name = baseline.index, "baseline's index"
    rates = to_floats(baseline, "baseline", index)
    if time_unit is None or index.dtype.kind not in "mM":
        changes = to_floats(index, name, index)
    elif index.dtype.kind == "m":
        changes = read_times(index, name, time_unit)
    else:
        changes = read_times(index, name, time_unit) - now
        current = max(int(np.sum(changes <= rounding_tolerance(0.0, now))) - 1, 0)
        if len(changes) and np.all(np.diff(changes) > 0):
            if changes[0] > rounding_tolerance(0.0, now):
                raise ValueError(
                    f"baseline begins at {show(index[0])}, but the forecast begins at "
                    f"{show_time(now, time_unit)}. Give a rate from then on."
                )
            changes, rates = np.append(0.0, changes[current + 1 :]), rates[current:]
    valid = len(rates) and changes[0] == 0 and np.all(np.diff(changes) > 0)
    if not (valid and np.all((rates >= 0) & (rates < np.inf)) and rates[-1] > 0):
        raise ValueError(
            "baseline must be indexed by times from now that rise from 0, and hold finite rates, "
            "none negative and the last positive."
        )
    return changes, rates


def replayed_baselines(
    fit: GapFit, starts: Array, horizon: float, places: Array, period: float, time_unit: Unit
) -> list[FutureBaseline]:
    """Breslow's estimate from each of `starts` on, for the strata at these `places`.

    In a log kept by `period`, a start names the first period that is replayed. The fit holds a
    period's events at its label, so the replay opens one period earlier.
    """
    used = np.unique(places)
    spans = np.array([fit.baselines[place].span for place in used])
    opens = np.maximum(starts - period, np.minimum(starts, spans[:, 0].max()))
    for place, (first, last) in zip(used, spans, strict=True):
        tolerance = rounding_tolerance(horizon, first, last)
        if (outside := (opens < first - tolerance) | (opens > last - horizon + tolerance)).any():
            times = first + period, last, starts[outside][0]
            low, high, since = (show_time(time, time_unit) for time in times)
            where = "" if fit.strata is None else f" of stratum {show(fit.strata[place])}"
            raise ValueError(
                f"The baseline{where} was observed from {low} to {high}, which does not hold a "
                f"horizon of {horizon:g} from baseline_from={since}. Choose another time or a "
                "shorter horizon, or give baseline."
            )
    courses = [_replay(fit, since, horizon) for since in np.sort(opens)]
    empty = used[~np.any([course.rates[used] for course in courses], axis=(0, 2))]
    if len(empty):
        where = "" if fit.strata is None else f" in the strata {fit.strata[empty[:5]].tolist()}"
        warn(
            f"The period replayed holds no event{where}, so the forecast and its intervals are "
            "zero there. Replay another period, or give baseline."
        )
    return courses


def _replay(fit: GapFit, since: float, horizon: float) -> FutureBaseline:
    knots, factor = np.linspace(0.0, horizon, _REPLAY_STEPS + 1), Baselines(fit).factor
    rates, heights = np.zeros((len(fit.baselines), _REPLAY_STEPS)), []
    for place, baseline in enumerate(fit.baselines):
        counts = baseline.count_until(since + knots)
        total = np.append(0.0, np.cumsum(baseline.breslow))
        rates[place] = np.diff(total[counts]) / knots[1] * factor
        if baseline.vcov is not None:
            run = [(slice(counts[0], counts[-1]), 1.0)]
            heights.append(
                sum_jumps(baseline, run) if rates[place].any() else overall_level(baseline)
            )
    return FutureBaseline(knots[:-1], rates, Sums.join(heights) if heights else None)
