"""Raw processes that are filtered afterwards, as a register or a detector would do it."""

import numpy as np

from sklearn_window import intervals


def raw_spans(draw, n, length, rng, growth=0.0, past=0.0):
    """`n` onsets from `-past` to `length`, at a rate that grows as exp(growth t), and ends."""
    level, span = rng.uniform(size=n), length + past
    start = (np.log1p(level * np.expm1(growth * span)) / growth if growth else level * span) - past
    return start, start + draw(n)


def register(start, stop, length, *, ended_only=False, least=0, by_date=False, **options):
    """The table of the spans that are listed. Its index holds their positions."""
    if by_date:
        start, stop, length = np.floor(start), np.floor(stop), length - 1
        options["period"] = 1
    listed = (stop >= 0) & (stop - start >= least) & ((stop <= length) | (not ended_only))
    table = intervals.from_spans(
        start[listed],
        stop[listed],
        window_start=0,
        window_stop=length,
        ended_only=ended_only,
        min_duration=least or None,
        **options,
    )
    return table.set_axis(np.flatnonzero(listed)[table.index])
