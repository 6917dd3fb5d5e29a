"""Tables that are valid, but probably do not say what their author meant."""

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._refusals import name_rows

_ENOUGH_AGES = 30


def warn_blank_upper_bounds(duration: Array, upper: Array, ended: Array, labels: pd.Index) -> None:
    """A blank upper bound makes a row exact, but among grouped lengths it may mean 'or more'."""
    blank, edges = ended & np.isnan(upper), np.unique(upper[(upper > duration) & (upper < np.inf)])
    if not (blank.any() and len(edges)):
        return
    odd = blank & (duration >= edges[-1])
    top = np.unique(duration[odd])
    is_top_group = (
        len(edges) > 1 and len(top) == 1 and (top[0] == edges[-1] or (odd == blank).all())
    )
    if not is_top_group:
        odd = blank & np.isin(duration[blank], edges).all()
    if odd.any():
        warn(
            f"{name_rows(odd, labels, 'duration', duration)} and has no duration_upper, so it "
            "counts as exactly that long. If it means 'this long or more', set "
            "duration_upper to inf. For an exact length, set it to the duration."
        )


def warn_causes_of_cut_rows(cause: pd.Series, sample: Sample) -> None:
    """Only a warning, since all estimators but that of competing risks ignore the column."""
    if (odd := cause.notna().to_numpy() & ~sample.ended).any():
        warn(
            f"{name_rows(odd, sample.labels, 'cause', cause.array)}, which was not seen to end. "
            "The column says how an interval ended, so blank it in cut rows, as with "
            "y.cause.where(y.censoring.isin(['nc', 'lc'])). If it means something else, rename it."
        )


def warn_doubtful_ages(sample: Sample) -> None:
    """Warn if the column `age` looks like a person's age, and not like the interval's."""
    ages = sample.age[sample.age > 0]
    if len(ages) < _ENOUGH_AGES:
        return
    earliest = ages.min() if len(ages) == len(sample) else 0.0
    if earliest > 2 * sample.duration.mean() or 15 <= earliest < ages.max() <= 120:
        sign = f"no row is observed before the age of {earliest:g}"
        otherwise = (
            f"the fit is an extrapolation below that age; subtract {earliest:g} from the column to "
            "describe the time from then on"
        )
    elif _is_covariate(sample):
        sign = "it is also a covariate"
        otherwise = "take it out of X, unless you mean to test whether entry is independent"
    else:
        return
    warn(
        "The table's column 'age' is read as delayed entry (left truncation): the time that each "
        f"interval had already lasted when its observation began. But {sign}. If it is the age of "
        "a person or a machine, rename it, as in y.rename(columns={'age': 'patient_age'}). If it "
        f"is delayed entry, {otherwise}."
    )


def _is_covariate(sample: Sample) -> bool:
    """Whether a covariate equals the age, perhaps after a pipeline has scaled it."""
    rows = np.flatnonzero(~sample.ageless)[:: 1 + len(sample) // 1000]
    if sample.X is None or len(np.unique(sample.age[rows])) < 5:
        return False
    age, X = (values - values.mean(axis=0) for values in (sample.age[rows], sample.X[rows]))
    return bool(np.any((age @ X) ** 2 > (1 - 1e-9) * (age @ age) * np.sum(X**2, axis=0)))


def warn_overlong_rows(sample: Sample) -> None:
    """Nothing can be seen for longer than its window lasts."""
    if sample.window_stop is None or sample.window_start is None:
        return
    with np.errstate(invalid="ignore"):
        length = sample.window_stop - sample.window_start
    if not np.any(sample.duration > length):
        return
    excess = sample.duration - length * (1 + 1e-6)  # Files keep only so many digits.
    if sample.recall_sd is not None:  # A recalled duration may be too long.
        excess[sample.recall_sd > 0] = 0.0
    if (excess > 0).any() and (odd := excess > 1e-14 * np.abs(sample.window_stop)).any():
        warn(
            f"{name_rows(odd, sample.labels, 'duration', sample.duration)}, more than the "
            f"{length[odd][0]:g} from window_start to window_stop. A duration is only the part "
            "seen within the window: let intervals.from_spans clip and label the rows, or convert "
            "all time columns to one unit."
        )
