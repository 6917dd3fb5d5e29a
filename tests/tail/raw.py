"""Raw processes with known truths, simulated without the package's own code."""

import numpy as np
import pandas as pd
from scipy import integrate, stats

PARETO = stats.genpareto(0.1, scale=3)  # Above a threshold u its scale is 3 + 0.1 u.


def table(duration, ended, running, **columns):
    kind = np.array(["nc", "rc", "lc", "dc"])[2 * running + ~ended]
    return pd.DataFrame({"duration": duration, "censoring": kind, **columns})


def spells(n, seed, length, *, dist=PARETO, trend=0.0, slope=0.0, past=60.0):
    """The onset, end and covariate of about `n` intervals that meet the time from 0 to `length`."""
    rng = np.random.default_rng(seed)
    onset = rng.uniform(-past, length, int(n * (past + length) / (length + dist.mean())))
    onset = onset[rng.uniform(size=len(onset)) < np.exp(trend * (onset - length))]
    x = rng.uniform(-1, 1, len(onset))
    end = onset + dist.rvs(len(onset), random_state=rng) * np.exp(slope * x)
    return onset[end > 0], end[end > 0], x[end > 0]


def watched(n, seed, length=8.0, *, ages=False, **process):
    """Exact times in one window."""
    onset, end, x = spells(n, seed, length, **process)
    duration = np.minimum(end, length) - np.maximum(onset, 0)
    age = np.where(onset < 0, -onset if ages else np.nan, 0.0)
    return table(duration, end < length, onset < 0, age=age, x=x)


def counted(n, seed, length=10, *, ages=False, late=False, split=False, zeros=False, **process):
    """Frames at the times 0 to `length`.

    With `late`, half of the started runs are found only after 1 to 6 frames. With `split`, a run
    of known age is cut after 2 frames in view, and goes on in a row of its own.
    """
    onset, end, x = spells(n, seed, length, **process)
    first, last = np.ceil(onset), np.minimum(np.floor(end), length)
    running = first <= 0
    unseen = np.where(running, -first, late * np.maximum(np.arange(len(x)) % 12 - 5, 0))
    duration = last - first + 1 - unseen
    y = table(duration, last < length, running, x=x, window=np.arange(len(x)))
    y["age"] = np.where(running & (not ages), np.nan, unseen)
    y = y[(duration > 0) | (zeros & ~running & (unseen == 0))]
    if split:
        cut = (y.duration > 2) & y.age.notna()
        rest = y[cut].assign(duration=y.duration - 2, age=y.age + 2)
        rest["censoring"] = rest.censoring.replace({"lc": "nc", "dc": "rc"})
        y = y.assign(duration=y.duration.mask(cut, 2))
        y["censoring"] = y.censoring.mask(cut, y.censoring.replace({"nc": "rc", "lc": "dc"}))
        y = pd.concat([y, rest]).sort_values("window", kind="stable")
    return (y.assign(span_period=1.0) if zeros else y).reset_index(drop=True)


def count_survival(counts, zeros, dist=PARETO):
    """The probability of covering more than so many frames, among the runs that are recorded."""
    areas = np.array([integrate.quad(dist.sf, k, k + 1)[0] for k in [0, *counts]])
    return areas[1:] / (1.0 if zeros else areas[0])


def banded(y, width, offset=0.0, frames=False):
    """With the rows that ended known only within a grid. In frames it holds counts from 1."""
    ended = y.censoring.isin(["nc", "lc"])
    low = np.floor((y.duration - frames + offset) / width) * width - offset + frames
    return y.assign(
        duration=y.duration.mask(ended, low.clip(lower=0)),
        duration_upper=(low + width - frames).where(ended),
    )
