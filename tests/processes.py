"""A raw process of onsets and durations, and its record. Nothing here uses the package."""

import numpy as np
import pandas as pd

SHAPE, SCALE, LENGTH = 1.4, 3.0, 6.0


def weibull(rng, x):
    return SCALE * rng.weibull(SHAPE, len(x)) * np.exp(0.3 * x)


def observe(
    rng,
    count=3000,
    *,
    draw=weibull,
    covariate=False,
    trend=0.0,
    edges=True,
    ages=False,
    delayed=False,
    frames=False,
    zeros=False,
    bands=False,
    weights=False,
    split=False,
    recall_sd=0.0,
):
    """About `count` intervals begin in a window, at the rate exp(trend * t). Frames are 1 apart.

    `draw` returns durations, or durations and causes. Without `edges`, intervals are followed
    from their onsets to their ends.
    """
    grid = np.linspace(-22.0 if edges else 0.0, LENGTH, 4001)
    total = np.cumsum(np.exp(trend * grid))
    size = rng.poisson(count * total[-1] / (total[-1] - np.interp(0, grid, total)))
    onset = np.interp(rng.uniform(total[0], total[-1], size), total, grid)
    x = rng.choice([-1.0, 0.0, 1.0], size) * covariate
    length = draw(rng, x)
    length, cause = length if isinstance(length, tuple) else (length, np.zeros(size))
    begin, end, closes = onset, onset + length, LENGTH if edges else np.inf
    if frames:  # An interval covers the frames from `begin` up to, but not including, `end`.
        begin, end = np.ceil(begin), np.ceil(end)
    running = begin <= 0
    late = rng.choice([0.0, 1.0, 2.0, 3.0], size) * delayed * ~running
    start = np.maximum(begin + late, 0.0)
    seen = ((end > start) | (zeros & ~running & (late == 0))) & (start < closes)
    ended = end < closes
    y = pd.DataFrame(
        {
            "duration": np.minimum(end, closes) - start,
            "censoring": np.array([["rc", "nc"], ["dc", "lc"]])[1 * running, 1 * ended],
            "age": np.where(running & (not ages), np.nan, start - begin),
            "x": x,
            "cause": np.where(ended, cause, np.nan),
        }
    )
    if edges:
        y = y.assign(start=start, window_start=0.0, window_stop=LENGTH)
    if zeros:
        y["span_period"] = 1.0
    if bands:  # Inspections 2 apart, and one at the window's end. A band of frames has both ends.
        lower = 2 * np.floor(y.duration / 2)
        upper = np.minimum(lower + 2, closes - start) - frames
        lower = np.maximum(lower, frames & ~(zeros & ~running & (late == 0)))
        y["duration"], y["duration_upper"] = lower.where(ended, y.duration), upper.where(ended)
    if recall_sd:
        y["recall_sd"] = np.where(ended, recall_sd, np.nan)
        y["duration"] *= np.exp(rng.normal(size=size) * recall_sd * ended)
    if weights:  # Short intervals are sampled less often.
        probability = np.where(length < 2, 0.4, 1.0)
        seen &= rng.uniform(size=size) < probability
        y["survey_weight"] = 1 / probability
    y = y[seen].reset_index(drop=True)
    return split_at_age(y, 2.0) if split else y


def split_at_age(y, age):
    """Each row of known age that is seen on both sides of `age` becomes two pieces."""
    y = y.assign(window=np.arange(len(y)))
    two = (y.age < age) & (y.age + y.duration > age)
    head = age - y.age[two]
    first = y[two].assign(duration=head, censoring=y.censoring.str[0].map({"n": "rc", "r": "rc"}))
    first = first.fillna({"censoring": "dc"}).assign(cause=np.nan)
    second = y[two].assign(age=age, duration=y.duration - head)
    second["censoring"] = second.censoring.replace({"lc": "nc", "dc": "rc"})
    if "start" in y:
        second["start"] += head
    if "duration_upper" in y:
        first["duration_upper"], second["duration_upper"] = np.nan, second.duration_upper - head
    return pd.concat([y[~two], first, second]).sort_values(
        "window", kind="stable", ignore_index=True
    )
