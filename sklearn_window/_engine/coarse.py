"""Rows whose times are known only coarsely: counts of frames, and interval-censored rows."""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.families.listing import whole_frames
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import expand_ranges
from sklearn_window._helpers.rounding import rank_times
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution

_MOST_COPIES = 200
_GRID = np.linspace(0, 1, 9)[:, None]


def as_delayed(sample: Sample, period: float | None) -> Sample:
    """With the running rows of known age as delayed entries, which need no stationarity.

    In frames such a row was seen on at least one frame beyond its age.
    """
    shift = (period or 0.0) * (sample.running & ~sample.ageless)
    return replace(entering_later(sample, shift), running=sample.ageless)


def entering_later(sample: Sample, shift: Array) -> Sample:
    """The same rows, with `shift` moved to the age from the duration and all that bounds it."""
    lower, upper = sample.truncation_lower, sample.truncation_upper
    return replace(
        sample,
        age=sample.age + shift,
        duration=sample.duration - shift,
        upper=None if sample.upper is None else sample.upper - shift,
        truncation_lower=None if lower is None else np.maximum(lower - shift, 0.0) * (lower > 0),
        truncation_upper=None if upper is None else upper - shift,
    )


def entering_at_bounds(sample: Sample, period: float | None, chosen: Array) -> Sample:
    """With the lower truncation bounds of the `chosen` rows as delayed entries."""
    if sample.truncation_lower is None:
        return sample
    lower = whole_frames(*sample.bounds, period)[0]
    # A bound is inclusive. In frames so is an age, but a running row lasts one frame beyond it.
    short = period * sample.running if period else 4 * sample.tolerance.max()
    rows, left = entering_later(sample, np.maximum(lower - short, 0.0) * chosen), lower * ~chosen
    return replace(rows, truncation_lower=left if left.any() else None)


def from_zero(sample: Sample) -> Array:
    """The rows that would have been recorded even if they had covered no frame."""
    if sample.keeps_zero is None:
        return np.zeros(len(sample), bool)
    return sample.keeps_zero & ~sample.running & (sample.age == 0)


def as_bands(sample: Sample, period: float) -> Sample:
    """Counts of frames as interval-censored durations.

    An interval covers k frames or more with the probability S((k - 1/2) h), up to terms of second
    order in the period h. So a run that needs a frame to be seen is left-truncated at h / 2. An
    interval of unknown age has k frames or more left exactly if it has over (k - 1) h left. Only
    such rows may still have a truncation bound, and only a lower one.
    """
    rows, zero = as_delayed(sample, period), from_zero(sample)
    age = np.where(zero, 0.0, np.maximum(rows.age, period) - period / 2)
    back, entry = np.where(rows.ageless, period, period / 2), np.nan_to_num(age)
    lower = rows.truncation_lower
    most = rows.total if rows.upper is None else np.fmax(rows.total, _upper_total(rows))
    return replace(
        rows,
        age=age,
        duration=np.maximum(rows.total - back - entry, 0.0),
        upper=np.where(rows.ended, most + period - back - entry, np.nan),
        keeps_zero=None,
        truncation_lower=None if lower is None else np.maximum(lower - period, 0.0),
    )


def _upper_total(rows: Sample) -> Array:
    assert rows.upper is not None
    return np.fmax(rows.age, 0.0) + rows.upper


def evenly_spread(count: int) -> Array:
    """Numbers in (0, 1), of which every stretch of neighbours is close to uniform."""
    return (np.arange(1, count + 1) * (np.sqrt(5) - 1) / 2) % 1


class Imputation:
    """Exact times for the `chosen` interval-censored rows, spread over their bands without noise.

    With `period` the bands hold counts of frames, with both ends included, and so do the times.
    """

    def __init__(self, sample: Sample, chosen: Array, period: float | None) -> None:
        if sample.window is None and sample.subject is None:
            sample, chosen = _copied(sample, chosen)
        rows = np.flatnonzero(chosen)
        part = sample.take(rows)
        ends = [rank_times(end, part.tolerance)[1] for end in (_upper_total(part), part.total)]
        covariates = [] if part.X is None else list(part.X.T)
        self.rows = rows[np.lexsort([part.weight, *covariates, *ends, part.ageless])]
        self.sample, self.part, self.period = sample, sample.take(self.rows), period
        self.low, self.high = self.part.total, _upper_total(self.part)
        if period:
            self.low = np.maximum(self.low - period, -period * from_zero(self.part))

    def _log_survival(self, dist: Distribution, times: Array) -> Array:
        ageless = self.part.ageless
        if self.period:  # The survival of a count is that of the duration, averaged over a frame.
            area = dist._log_band(np.maximum(times, 0.0), np.array(self.period))
            found = np.where(times < 0, 0.0, area - np.log(self.period))
        else:
            found = (dist := dist.smoothed()).logsf(times)
        if ageless.any():
            found[:, ageless] = dist[np.flatnonzero(ageless)].residual_logsf(times[:, ageless])
        return np.asarray(found)

    def completed(self, dist: Distribution | None, constant_hazard: bool = False) -> Sample:
        """All rows. `dist` is for those of `part`; without it they are spread uniformly.

        With `constant_hazard`, only its values at the ends of each band are used.
        """
        place = evenly_spread(len(self.rows))
        if dist is not None:
            with np.errstate(all="ignore"):
                levels = self._log_survival(dist, self.low + _GRID * (self.high - self.low))
                levels = _GRID * (levels[-1] - levels[0]) if constant_hazard else levels - levels[0]
                cdf = np.expm1(levels) / np.expm1(levels[-1])
                passed = np.clip((place - cdf[:-1]) / np.abs(np.diff(cdf, axis=0)), 0, 1)
            place = np.where(np.isnan(passed).any(axis=0), place, passed.mean(axis=0))
        times = self.low + place * (self.high - self.low)
        if self.period:
            times = self.period * np.ceil(times / self.period)
        sample = self.sample
        assert sample.upper is not None
        duration, upper = sample.duration.copy(), sample.upper.copy()
        duration[self.rows], upper[self.rows] = times - np.fmax(self.part.age, 0.0), np.nan
        return replace(sample, duration=duration, upper=None if np.isnan(upper).all() else upper)

    def missing_information(self, dist: Distribution) -> Array:
        """By row of `sample`: the variance of its cumulative hazard, given its band.

        That of a row about which nothing is known is 1.
        """
        missing = np.zeros(len(self.sample))
        with np.errstate(all="ignore"):
            low, high = self._log_survival(dist, np.array([self.low, self.high]))
            half = np.clip(np.nan_to_num(low - high, nan=50.0) / 2, 1e-9, 50.0)
        missing[self.rows] = 1 - (half / np.sinh(half)) ** 2
        return missing


def _copied(sample: Sample, chosen: Array) -> tuple[Sample, Array]:
    """A chosen row that stands for many is cut into parts, so that they can be spread."""
    frequency = sample.frequency
    parts = np.where(chosen, np.clip(frequency, 1, _MOST_COPIES), 1).astype(np.intp)
    if parts.max() == 1:
        return sample, chosen
    rows, part = expand_ranges(np.zeros_like(parts), parts)
    each, rest = np.divmod(frequency[rows], parts[rows])
    count = each + np.clip(rest - part, 0, 1)
    weight = count if sample.survey is None else count * sample.survey[rows]
    return replace(sample.take(rows), weight=weight), chosen[rows]
