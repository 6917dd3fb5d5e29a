"""What a tail fit must allow for when some of its times were imputed."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.coarse import Imputation, from_zero
from sklearn_window._engine.sample import Sample, weighted_quantile
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution

# Standard errors take imputed times as known, and so are too small by about half this proportion.
_MOST_MISSING = 0.05


def warn_imputed(imputation: Imputation, dist: Distribution, in_tail: Array) -> None:
    """Warn if the bands hide much of the information, of all rows or of those `in_tail`."""
    rows, missing = imputation.sample, imputation.missing_information(dist)
    weights = rows.weight * rows.ended * np.array([np.ones(len(rows)), in_tail])
    worst = np.max(weights @ missing / weights.sum(axis=1))
    if worst > _MOST_MISSING:
        warn(
            f"The bands or frames are so wide that they hide {worst:.0%} of the information. This "
            "fit imputes times within them, so it may be biased and its confidence intervals too "
            "narrow. Use WindowSpline or a family, whose likelihood is exact for such rows."
        )


def warn_unseen_runs(sample: Sample, period: float) -> None:
    """Warn if the runs that cover no frame would move the mean by over a standard error.

    If the density is level near zero, they are half as many as the runs of one frame.
    """
    weight = sample.weight * (~sample.running & (sample.age == 0) & ~from_zero(sample))
    single = weight @ (sample.ended & ~sample.banded & (sample.total < 1.5 * period))
    if single and (unseen := single / 2 / weight.sum()) > 1 / np.sqrt(sample.weight.sum()):
        warn(
            f"About {unseen:.0%} of the intervals cover no frame and go unseen, and a tail cannot "
            "infer them. The time ratios and the shape hold, but the mean and the probabilities of "
            "long durations are too high by up to as much. For those use WindowSpline or a family."
        )


def wide_bands(imputation: Imputation) -> list[list[float]]:
    """The bands that hold so many rows that their spread within could move the curve.

    Spreading may misplace a tenth of them. That is held against half a standard error.
    """
    known = ~imputation.part.ageless
    ends = np.column_stack([imputation.low, imputation.high])[known]
    bands, band = np.unique(ends, axis=0, return_inverse=True)
    counts = np.bincount(band.ravel(), imputation.part.weight[known], len(bands))
    total = imputation.sample.weight @ ~imputation.sample.ageless
    wide: list[list[float]] = bands[counts / 10 > np.sqrt(total) / 4].tolist()
    return wide


def band_around(bands: list[list[float]], times: Array | None) -> list[float] | None:
    """The first band that has one of `times` strictly inside. None stands for all times."""
    for low, high in bands:
        if times is None or np.any((times > low * (1 + 1e-9)) & (times < high * (1 - 1e-9))):
            return [low, high]
    return None


def with_earliest_entries_at_zero(rows: Sample, at_first_frame: Array) -> Sample:
    """Rescaled rows, of which those that could be seen soonest are no longer left-truncated.

    A run needs a frame to be seen. Once times are rescaled, that is another age for each row, and
    the body's first steps would rest on a few rows. It now describes the intervals that last as
    long as the earliest tenth of these ages.
    """
    if not at_first_frame.any():
        return rows
    ages, weight = rows.age[at_first_frame], rows.weight[at_first_frame]
    early = at_first_frame & (rows.age <= weighted_quantile(ages, weight, 0.1, interpolate=False))
    return replace(
        rows,
        age=np.where(early, 0.0, rows.age),
        duration=np.where(early, rows.total, rows.duration),
    )
