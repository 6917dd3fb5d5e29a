"""The option `resolution`: durations that are counts of frames."""

from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.options import check_number
from sklearn_window.intervals._refusals import refuse, refuse_bands, refuse_fractions


def read_period(resolution: float | None) -> float | None:
    return None if resolution is None else check_number("resolution", resolution)


def require_frames(sample: Sample, period: float) -> None:
    remedy = f"With resolution={period:g} it must be a whole number of frames, from 1."
    refuse_fractions(sample, period, remedy)
    refuse(sample, sample.total < period / 2, "duration", sample.duration, remedy)
    refuse_bands(sample, "Use bands or resolution, not both.")
