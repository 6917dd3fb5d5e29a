"""The option `onset_trend`, and what it needs of the table."""

from dataclasses import replace
from numbers import Real

import numpy as np

from sklearn_window._engine.families.listing import Listing
from sklearn_window._engine.families.onsets import Onsets
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.warn import warn
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._refusals import refuse


def read_onsets(option: object) -> Onsets:
    if isinstance(option, str) and option in ("estimate", "any"):
        return Onsets(estimated=option == "estimate", unrestricted=option == "any")
    if isinstance(option, Real) and not isinstance(option, bool) and np.isfinite(float(option)):
        return Onsets(float(option))
    raise ValueError(
        f"onset_trend={option!r} is not valid. Use 0 for stationary onsets, the rate r at which "
        "they grow as exp(r t), 'estimate' or 'any'."
    )


def rows_with_likelihood(sampling: SamplingModel, sample: Sample) -> Sample:
    rows = sample.take(sampling.uses(sample))
    if not len(rows) and sampling.onsets.unrestricted:
        raise NoEstimateError(
            f"onset_trend='any' leaves out running rows of unknown age, which all {len(sample)} "
            "rows are. Give the table a column 'age', or assume a trend with a number."
        )
    return rows


def warn_selection(n_left_out: float, n_fitted: float) -> None:
    """Warn if most rows were left out for want of an age."""
    if n_left_out > n_fitted:
        total = n_left_out + n_fitted
        warn(
            f"onset_trend='any' left out {n_left_out:,.0f} of {total:,.0f} rows "
            f"({n_left_out / total:.0%}), whose age is unknown. So the results describe the "
            "intervals that began in view, and the units that had one. If units differ, those are "
            "the ones with shorter durations, and ratios between groups lie nearer to 1 than the "
            "whole population's. A column 'age' would let every row count; without it, no option "
            "does so unless it assumes how onsets were spread."
        )


def for_estimation(sampling: SamplingModel, sample: Sample, intervals: str) -> SamplingModel:
    """`sampling` in the unit of these windows. Raises unless they can show a trend in onsets."""
    if not sampling.onsets.estimated:
        return sampling
    edges = {name: getattr(sample, name) for name in ("start", "window_start", "window_stop")}
    if missing := [name for name, values in edges.items() if values is None]:
        raise ValueError(
            "onset_trend='estimate' uses when each interval began within its window, but the "
            f"table has no numbers in {missing}. Build it with intervals.from_spans, or use "
            "onset_trend='any' or a number."
        )
    remedy = "onset_trend='estimate' needs finite window edges. Use onset_trend='any' or a number."
    for name, values in edges.items():
        refuse(sample, ~np.isfinite(values), name, values, remedy)
    if intervals != "all" or sample.running.all() or not sample.running.any():
        held = "only running" if sample.running.all() else "no running"
        raise ValueError(
            "onset_trend='estimate' needs every row of each window, both running and started, but "
            + (f"intervals={intervals!r}" if intervals != "all" else f"the table has {held} rows")
            + ". Fit all rows, or use onset_trend='any' or a number."
        )
    (order, goes_on), late = sample.pieces(), (sample.age > 0) & ~sample.running
    late[order[goes_on]] = False
    remedy = (
        "This row entered late, so intervals that ended at an earlier age went unseen, but "
        "onset_trend='estimate' counts every onset in a window. Use onset_trend='any' or a number."
    )
    refuse(sample, late, "age", sampling.recorded(sample).age, remedy)
    if (listing := Listing.of(sample, sampling.period)) is None:
        raise ValueError(
            "onset_trend='estimate' needs to know which intervals would have been listed at any "
            "onset. So truncation_lower must be the same in all rows, and truncation_upper too, "
            "unless it is the time left in the window. Use onset_trend='any' or a number."
        )
    unit = float(np.median(edges["window_stop"] - edges["window_start"]))
    return replace(sampling, onsets=sampling.onsets._replace(unit=unit), listing=listing)
