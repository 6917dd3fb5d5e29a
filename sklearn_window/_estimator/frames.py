"""The option `resolution`: durations that are counts of frames, and signs that they are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.lattice import find_heaps, find_step, spell_step
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.typing import Table
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError
from sklearn_window.intervals._containers import column_names
from sklearn_window.intervals._refusals import name_rows
from sklearn_window.intervals._table import as_frame, declared_period, read_table

# From rows in whole frames and their period to what would move most, and by how many errors.
Comparison = Callable[[Sample, float], tuple[str, float]]

_ENOUGH_ROWS = 20
# Rounding to the nearest step shifts nothing, so this is laxer than the one error allowed frames.
_TOLERATED_SHIFT = 1.5


def read_period(resolution: float | str | None) -> float | None:
    if resolution is None or (isinstance(resolution, str) and resolution == "exact"):
        return None
    if isinstance(resolution, str):
        raise ValueError(
            f"resolution={resolution!r} is not known. Use the frame period as a number in the "
            "table's unit, 'exact' or None."
        )
    return check_number("resolution", resolution)


def read_clock(resolution: float | str | None, y: Table) -> tuple[float, bool] | None:
    """The table's period, unless `resolution` overrules it; and whether that is an epoch."""
    has_epochs = "epoch_period" in (column_names(y) or ())
    if resolution is not None and not (has_epochs and read_period(resolution)):
        return None
    period = read_period(resolution) or declared_period(y)
    if period is None:
        return None
    if resolution is None and not _are_counts(y, period):
        return None
    epoch = (
        declared_period(as_frame(y)[["duration", "censoring", "epoch_period"]])
        if has_epochs
        else None
    )
    return period, bool(epoch and np.isclose(epoch, period, 1e-9, 0))


def _are_counts(y: Table, period: float) -> bool:
    """Cutting a table anywhere but between its periods leaves lengths that are no counts."""
    rows = read_table(y, allow_states=True, allow_zero=True)
    off = count_steps(rows.duration, period, rows.tolerance)[1]
    off &= True if rows.recall_sd is None else rows.recall_sd == 0
    if off.any() and rows.keeps_zero is None:
        warn(
            f"The table declares a period of {period:g}, but "
            f"{name_rows(off, rows.labels, 'duration', rows.duration)} So times are read as exact. "
            "If cut_windows made the table, give it period=; otherwise pass resolution='exact'."
        )
        return False
    return True


def warn_lattice(sample: Sample, compare: Comparison, shift: Comparison | None = None) -> None:
    """Warn if times that were read as exact come from a clock that is coarse enough to matter.

    `compare` says what it does if they are counts of frames, and `shift` if they were rounded.
    """
    if (
        sample.upper is not None
        or sample.recall_sd is not None
        or sample.weight.sum() < _ENOUGH_ROWS
    ):
        return
    # A first look at a few rows settles it for nearly all tables.
    whole = sample.ended & ~sample.running
    rows = np.flatnonzero(whole if whole.any() else sample.ended)
    step = find_step(sample.duration, sample.frequency, rows)
    if step is None or not _could_matter(sample, step):
        return
    spelled, step = spell_step(step, sample.duration[rows])
    age = step * np.rint(sample.age / step)
    frames, off = count_steps(sample.duration, step, sample.tolerance)
    frames = np.maximum(frames, ~(age > 0))
    name, move = shift(sample, step) if shift else ("", 0.0)
    effect = f"if they were all rounded up or down, {name} is off by {move:.1f} standard errors"
    if move <= _TOLERATED_SHIFT:
        try:
            with collect_warnings():
                name, move = compare(replace(sample, duration=step * frames, age=age), step)
        except NoEstimateError:
            name, move = "the estimate", np.inf
        size = f"by {move:.1f} standard errors" if move < np.inf else "out of reach"
        effect = f"allowing for that would move {name} {size}"
        if move <= 1:
            return
    is_off = np.any(off | (sample.total == 0))
    rounding = ", round every duration to one or more whole steps and" if is_off else ","
    remedy = heap_advice(sample) or (
        f"If they count frames or are differences of dates{rounding} pass resolution={spelled}. If "
        f"they were rounded to the nearest step, use intervals.widen_heaps(y, {spelled}); if up or "
        "down, give each one's bounds in duration and duration_upper. If they are exact, pass "
        "resolution='exact'."
    )
    warn(f"The durations are multiples of {spelled}, and {effect}. {remedy}")


def heap_advice(sample: Sample) -> str:
    """What to do if exact durations heap at round values; otherwise empty."""
    exact = sample.ended & ~sample.banded
    if sample.recall_sd is not None or not exact.any():
        return ""
    if not (steps := find_heaps(sample.duration[exact], sample.frequency[exact])):
        return ""
    listed = ", ".join(f"{step:.10g}" for step in steps)
    return (
        f"Durations heap at multiples of {steps[-1]:.10g}, as rounded answers do. Widen the heaps "
        f"into bands, with intervals.widen_heaps(y, [{listed}])."
    )


def _could_matter(sample: Sample, step: float) -> bool:
    """A generous bound on the move, which spares a second fit where the clock is fine."""
    share, lengths = sample.weight / sample.weight.sum(), sample.total
    mean = share @ lengths
    short = share @ (lengths < 3.5 * step)
    cut = share @ (~sample.ended | sample.running)
    variance = max(share @ (lengths - mean) ** 2, step**2 / 100)
    effect = 3 * short + 2 * cut * step / mean + step**2 / variance
    return bool(np.sqrt(sample.weight.sum()) * effect > 0.5)


def _nothing_is_missed(sample: Sample) -> bool:
    return sample.keeps_zero is not None or sample.in_epochs is not None


def _epoch_advice(period: float) -> str:
    return (
        "If states are defined epoch by epoch, nothing is missed: say so with the column "
        f"epoch_period={period:g}."
    )


def warn_not_in_epochs(period: float) -> None:
    warn(
        "The table is in epochs, but this estimator describes a continuous time that frames "
        f"sample. For whole epochs, report distribution_.sampled({period:g}) or use WindowSpline."
    )


def warn_unseen_intervals(sample: Sample, period: float, typical: Distribution) -> None:
    """Warn if the fit puts many intervals between two frames, where only its shape speaks."""
    if not typical._continuous:
        return
    unseen = 1 - float(np.mean(typical.restricted_mean(period))) / period
    if sample.keeps_zero is not None:
        started = sample.keeps_zero & (sample.age == 0) & ~sample.running & (sample.bounds[0] == 0)
        expected = unseen * float(sample.frequency @ started)
        if expected > 10 and not np.any(started & sample.ended & (sample.duration == 0)):
            warn(
                "The column span_period says that intervals within one period are recorded as 0. "
                f"The fit expects about {expected:.0f} of them, but the table has none. If they "
                "were removed or never recorded, drop the column span_period."
            )
        return
    # Under a falling hazard, families that agree on the rest differ most in the part unseen.
    early, late = (np.mean(typical.hazard(t)) for t in (period / 10, period))
    if unseen > (0.2 if early > 1.5 * late else 0.5):
        warn(
            f"The fit rests on durations that nobody saw: it puts {unseen:.0%} of all intervals "
            "between two frames, where only the family's shape speaks, and its mean and quantiles "
            "depend on that. If such intervals were recorded, as stays within one day are, keep "
            f"them with intervals.from_spans(period={period:g}). Otherwise report "
            f"distribution_.sampled({period:g}), the distribution of the runs that are seen."
        )


def warn_merged_runs(sample: Sample, period: float, mean_error: Callable[[], float]) -> None:
    """Warn if pauses so often last one frame that many others must have fallen between frames.

    A pause that no frame catches joins two runs into one. With a density of pauses that is level
    near zero, half as many are missed as are seen for one frame; with a falling one, more.
    """
    if sample.window is None or sample.start is None or sample.stop is None:
        return
    if _nothing_is_missed(sample):
        return
    order = sample.in_time_order()
    before, after = order[:-1], order[1:]
    seen = (sample.window[before] == sample.window[after]) & ~sample.running[after]
    frames = np.rint((sample.start[after] - sample.stop[before]) / period)
    one, two = (sample.weight[after] @ (seen & (frames == k)) for k in (1, 2))
    if one < 5:
        return
    ratio = min((one + 1) / (two + 1), 3.0)
    merged = one / 2 * ratio ** (2 / 3 if ratio > 1 else 1.5) / (sample.weight @ sample.ended)
    if np.log1p(merged) > mean_error():
        warn(
            f"{one:,.0f} pauses between runs last a single frame, so others fell between frames "
            f"and joined two runs into one. That makes the fitted distribution about {merged:.0%} "
            "too long, which is more than its standard error. Sample faster, or describe the runs "
            f"as they were seen with WindowKaplanMeier(resolution={period:g}). "
            + _epoch_advice(period)
        )
