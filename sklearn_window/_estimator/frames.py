"""The option `resolution`: durations that are counts of frames, and signs that they are."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.lattice import find_step, spell_step
from sklearn_window._helpers.options import check_number
from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.warn import collect_warnings, warn
from sklearn_window.distributions import Distribution
from sklearn_window.exceptions import NoEstimateError

# From rows in whole frames and their period to what would move most, and by how many errors.
Comparison = Callable[[Sample, float], tuple[str, float]]

_ENOUGH_ROWS = 20


def read_period(resolution: float | str | None) -> float | None:
    if resolution is None or (isinstance(resolution, str) and resolution == "exact"):
        return None
    if isinstance(resolution, str):
        raise ValueError(
            f"resolution={resolution!r} is not known. Use the frame period as a number in the "
            "table's unit, 'exact' or None."
        )
    return check_number("resolution", resolution)


def warn_lattice(sample: Sample, compare: Comparison) -> None:
    """Warn if times that were read as exact come from a clock that is coarse enough to matter."""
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
    try:
        with collect_warnings():
            name, move = compare(replace(sample, duration=step * frames, age=age), step)
    except NoEstimateError:
        name, move = "the estimate", np.inf
    if move > 1:
        size = f"by {move:.1f} standard errors" if move < np.inf else "out of reach"
        rounding = (
            ", round every duration to one or more whole steps and"
            if np.any(off | (sample.total == 0))
            else ","
        )
        warn(
            f"The durations are multiples of {spelled}, and allowing for that would move {name} "
            f"{size}. If they count frames or are differences of dates{rounding} pass "
            f"resolution={spelled}. If they were rounded, give each one's bounds in duration and "
            "duration_upper. If they are exact, pass resolution='exact'."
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
        f"epoch_period={period:g}, and describe the runs with distribution_.sampled({period:g})."
    )


def warn_unseen_intervals(sample: Sample, period: float, typical: Distribution) -> None:
    """Warn if the fit puts many intervals between two frames, where only its shape speaks."""
    if sample.in_epochs is not None or not typical._continuous:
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
