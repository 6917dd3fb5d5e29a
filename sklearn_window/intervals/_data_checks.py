"""Tables that are valid, but probably do not say what their author meant."""

import numpy as np
import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.intervals._refusals import name_rows


def warn_blank_bands(duration: Array, upper: Array, ended: Array, labels: pd.Index) -> None:
    """A blank upper end makes a row exact, but on a band's edge it is more likely an open band."""
    blank, edges = ended & np.isnan(upper), np.unique(upper[(upper > duration) & (upper < np.inf)])
    if not (blank.any() and len(edges)):
        return
    odd = blank & (duration >= edges[-1])
    top = np.unique(duration[odd])
    is_top_band = len(edges) > 1 and len(top) == 1 and (top[0] == edges[-1] or (odd == blank).all())
    if not is_top_band:
        odd = blank & np.isin(duration[blank], edges).all()
    if odd.any():
        warn(
            f"{name_rows(odd, labels, 'duration', duration)} and has no duration_upper, so it "
            "counts as exactly that long. For an open band, 'this long or more', set "
            "duration_upper to inf. For an exact length, set it to the duration."
        )


def warn_overlong_rows(sample: Sample) -> None:
    """Nothing can be seen for longer than its window lasts."""
    if sample.window_stop is None or sample.window_start is None:
        return
    with np.errstate(invalid="ignore"):
        length = sample.window_stop - sample.window_start
    excess = sample.duration - length * (1 + 1e-6)  # Files keep only so many digits.
    if (excess > 0).any() and (odd := excess > 1e-14 * np.abs(sample.window_stop)).any():
        warn(
            f"{name_rows(odd, sample.labels, 'duration', sample.duration)}, more than the "
            f"{length[odd][0]:g} from window_start to window_stop. A duration is only the part "
            "seen within the window: let intervals.from_spans clip and label the rows, or convert "
            "all time columns to one unit."
        )
