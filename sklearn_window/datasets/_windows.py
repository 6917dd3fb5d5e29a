"""Simulated windows on stationary processes, and intercepted samples."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri

from sklearn_window._helpers.options import check_choice, check_count, check_number, make_generator
from sklearn_window._helpers.typing import Array, Column, Seed
from sklearn_window.distributions import Distribution
from sklearn_window.intervals import from_length_biased, from_residuals
from sklearn_window.intervals._table import make_table
from sklearn_window.intervals._values import check_switches, to_floats

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen

AnyDistribution: TypeAlias = "Distribution | rv_frozen"
_MAX_ROWS = 50_000_000


class Source:
    """Draws from one of our distributions, or from a frozen `scipy.stats` distribution."""

    def __init__(self, dist: AnyDistribution, name: str, count: int) -> None:
        self.dist, self.ours = dist, isinstance(dist, Distribution)
        if not isinstance(dist, Distribution) and not (
            hasattr(dist, "isf") and np.all(dist.support()[0] >= 0)
        ):
            raise ValueError(
                f"{name}={dist!r} is not a distribution of durations. Give one from "
                "sklearn_window.distributions, or a frozen scipy.stats distribution of positive "
                "values."
            )
        self.mean = np.asarray(dist.mean())
        if not np.all(np.isfinite(self.mean)):
            raise ValueError(
                f"{name} has the mean {self.mean}, but a stationary process needs a finite one."
            )
        self.by_row = self.mean.ndim > 0
        if self.by_row and not (self.ours and self.mean.shape == (count,)):
            raise ValueError(
                f"{name} holds {self.mean.size} distributions for {count} windows. Give one "
                "distribution, or one per window from sklearn_window.distributions."
            )

    def of(self, rows: Array) -> AnyDistribution:
        return self.dist[rows] if self.by_row else self.dist

    def draw(self, rows: Array, rng: np.random.Generator) -> Array:
        return np.asarray(self.of(rows).isf(1 - rng.uniform(size=len(rows))))

    def found_running(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """The time left to intervals found running, and the survival at their whole length."""
        dist = self.of(rows)
        left = dist.residual_rvs(len(rows), rng) if self.ours else self._residuals(len(rows), rng)
        return left, dist.sf(left) * (1 - rng.uniform(size=len(rows)))

    def _residuals(self, count: int, rng: np.random.Generator) -> Array:
        """Pick a cell by its area under the survival, then a point in it by rejection."""
        # Only a heavy tail needs the far quantiles, which SciPy cannot give for many others.
        for depth in (12, 20, 30, 300):
            try:
                low, width, areas = self._cells(depth)
            except (RuntimeError, OverflowError):
                if depth == 12:
                    raise
                break
            if areas.sum() > self.mean * (1 - 1e-5):
                break
        areas[-1] += max(self.mean - areas.sum(), 0.0)
        cell = rng.choice(len(areas), count, p=areas / areas.sum())
        left, todo = np.empty(count), np.arange(count)
        while len(todo):
            left[todo] = low[cell[todo]] + width[cell[todo]] * rng.uniform(size=len(todo))
            bar = self.dist.sf(low[cell[todo]]) * rng.uniform(size=len(todo))
            todo = todo[self.dist.sf(left[todo]) < bar]
        return left

    def _cells(self, depth: int) -> tuple[Array, Array, Array]:
        """The starts, widths and areas of cells that reach to a survival of `exp(-depth)`."""
        nodes, weights = np.polynomial.legendre.leggauss(8)
        with np.errstate(all="ignore"):
            edges = self.dist.isf(expit(np.arange(-10 * depth, 121) / 10))
            edges = np.unique(np.append(0.0, edges[(edges > 0) & (edges < np.inf)]))
            low, width = edges[:-1], np.diff(edges)
            survival = self.dist.sf(low[:, None] + width[:, None] * (nodes + 1) / 2)
        return low, width, width * (np.fmax(survival, 0.0) @ weights) / 2


def read_lengths(length: float | Column, n_windows: int) -> Array:
    """By window."""
    check_count("n_windows", n_windows, 1, _MAX_ROWS)
    lengths = to_floats(length, "length", range(np.size(length)))
    if len(lengths) not in (1, n_windows):
        raise ValueError(f"length has {len(lengths)} values. Give one, or one per window.")
    lengths = np.broadcast_to(lengths, n_windows)
    for extreme in (lengths.min(), lengths.max()):
        check_number("length", extreme)
    return lengths


def refuse_too_many(n_rows: Array) -> None:
    """`n_rows` are those expected in each window."""
    if n_rows.sum() > _MAX_ROWS:
        raise ValueError(
            f"About {n_rows.sum():.2g} rows would result, over the limit of {_MAX_ROWS:,}. Lower "
            "n_windows or length."
        )


def cut_at_close(
    window: Array, state: Array, start: Array, whole: Array, lengths: Array
) -> pd.DataFrame:
    """The table of intervals with these uncut lengths, which are in order within each window."""
    order = np.argsort(window, kind="stable")
    window, state, start, whole = window[order], state[order], start[order], whole[order]
    closes = lengths[window]
    ended = start + whole < closes
    return make_table(
        np.where(ended, whole, closes - start),
        ended,
        start == 0,
        window=window,
        state=state,
        start=start,
        stop=np.minimum(start + whole, closes),
        window_start=np.zeros(len(start)),
        window_stop=closes,
    )


def make_windows(
    law: AnyDistribution,
    other: "AnyDistribution | None" = None,
    *,
    n_windows: int = 1000,
    length: float | Column = 6.0,
    dependence: float = 0.0,
    both_states: bool = False,
    count_empty: bool = True,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Windows on a stationary process that alternates between two distributions, exact from time 0.

    Parameters
    ----------
    law : distribution
        The durations of interest: one of `sklearn_window.distributions`, with one scale or one
        per window, or a frozen `scipy.stats` distribution.
    other : distribution, optional
        The pauses between them. Without pauses this is a renewal process.
    n_windows : int, default 1000
        How many windows to draw.
    length : float or array, default 6.0
        The length of all windows, or of each.
    dependence : float in [0, 1), default 0
        The correlation of successive durations' normal scores. Their distribution stays `law`.
    both_states : bool, default False
        Keep the pauses too, with `state` 0 for `law` and 1 for `other`.
    count_empty : bool, default True
        If False, draw until `n_windows` windows hold an interval.
    random_state : int or Generator, optional
        Seeds the draws.

    Returns
    -------
    DataFrame
        The interval table, sorted by window and time, of at most 50 million rows.

    See Also
    --------
    make_intercepted : Draws only intervals that are found running.
    sklearn_window.intervals.cut_windows : Places windows on real records.

    Examples
    --------
    >>> from sklearn_window.datasets import make_windows
    >>> from sklearn_window.distributions import Exponential, Weibull
    >>> y = make_windows(Weibull(1.4, 2), Exponential(3), length=3, random_state=0)
    >>> sorted(set(y.censoring))
    ['dc', 'lc', 'nc', 'rc']
    """
    lengths = read_lengths(length, n_windows)
    dependence = check_number("dependence", dependence, 0, 1, closed="left")
    check_switches(both_states=both_states, count_empty=count_empty)
    main = Source(law, "law", n_windows)
    pause = None if other is None else Source(other, "other", n_windows)
    if both_states and pause is None:
        raise ValueError("both_states=True needs the distribution of the pauses. Give other.")
    cycle = main.mean + (0.0 if pause is None else pause.mean)
    refuse_too_many(lengths / cycle)
    rng, todo, pieces = make_generator(random_state), np.arange(n_windows), []
    occupancy = np.broadcast_to(main.mean / cycle, n_windows)
    while len(todo):
        piece = _run(main, pause, todo, occupancy[todo], lengths, dependence, rng)
        held = np.zeros(n_windows, bool) | bool(count_empty)
        held[piece[0][piece[1] == 0]] = True
        keep = held[piece[0]] & (bool(both_states) | (piece[1] == 0))
        pieces.append([column[keep] for column in piece])
        todo = todo[~held[todo]]
        if len(pieces) > 10_000:
            raise ValueError("Hardly any window holds an interval. Lengthen the windows.")
    window, state, start, whole = map(np.concatenate, zip(*pieces, strict=True))
    table = cut_at_close(window, state, start, whole, lengths)
    return table if both_states else table.drop(columns="state")


def _run(
    main: Source,
    pause: Source | None,
    window: Array,
    occupancy: Array,
    lengths: Array,
    dependence: float,
    rng: np.random.Generator,
) -> list[Array]:
    """Window, state, start and uncut length of every interval that starts in the windows."""
    state = (rng.uniform(size=len(window)) >= occupancy).astype(int)
    score = rng.standard_normal(len(window))
    whole = np.empty(len(window))
    now = np.zeros(len(window))
    whole[state == 0], survival = main.found_running(window[state == 0], rng)
    score[state == 0] = ndtri(np.clip(survival, 1e-300, 1 - 1e-16))
    if pause is not None:
        whole[state == 1] = pause.found_running(window[state == 1], rng)[0]
    found = []
    while len(window):
        found.append((window, state, now, whole))
        going = now + whole < lengths[window]
        window, now, score = window[going], (now + whole)[going], score[going]
        state = state[going] if pause is None else 1 - state[going]
        whole, active = np.empty(len(window)), state == 0
        noise = np.sqrt(1 - dependence**2) * rng.standard_normal(active.sum())
        score[active] = dependence * score[active] + noise
        whole[active] = main.of(window[active]).isf(ndtr(score[active]))
        if pause is not None:
            whole[~active] = pause.draw(window[~active], rng)
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def make_intercepted(
    law: AnyDistribution,
    n_samples: int = 500,
    *,
    observe: str = "residual",
    follow_up: float = np.inf,
    bands: Column | None = None,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Intervals found running at one moment, when onsets are stationary.

    Parameters
    ----------
    law : distribution
        The distribution of all lifetimes: one of `sklearn_window.distributions`, with one scale or
        one per sample, or a frozen `scipy.stats` distribution.
    n_samples : int, default 500
        How many intervals to draw.
    observe : {"residual", "both"}, default "residual"
        Record only the time left (which has the same distribution as the age), or the age too.
    follow_up : float, optional
        Follow-up stops after this time.
    bands : array, optional
        Inner edges of stages. Only the stage in which the time left falls is recorded, so the rows
        are interval-censored.
    random_state : int or Generator, optional
        Seeds the draws.

    Returns
    -------
    DataFrame
        The interval table of lc and dc rows.

    See Also
    --------
    sklearn_window.intervals.from_residuals, sklearn_window.intervals.from_length_biased
        Build such tables from real records.

    References
    ----------
    Momma, M. Intercepted sampling and residual lifetimes.

    Examples
    --------
    >>> from sklearn_window.datasets import make_intercepted
    >>> from sklearn_window.distributions import Weibull
    >>> y = make_intercepted(Weibull(1.4, 2), 100, bands=[1, 2], random_state=0)
    >>> sorted(set(y.duration))
    [0.0, 1.0, 2.0]
    """
    check_count("n_samples", n_samples, 1, _MAX_ROWS)
    check_choice("observe", observe, ("residual", "both"))
    check_number("follow_up", follow_up, closed="right")
    source, rows = Source(law, "law", n_samples), np.arange(n_samples)
    left, survival = source.found_running(rows, make_generator(random_state))
    if not source.ours and hasattr(law, "pmf"):
        left = np.floor(left)
    observed, seen, upper = left < follow_up, np.minimum(left, follow_up), None
    if bands is not None:
        inner = to_floats(bands, "bands", range(np.size(bands)))
        if not np.all(inner >= 0):
            raise ValueError(f"bands is {inner.tolist()}. Give edges of 0 or more.")
        edges = np.unique(np.concatenate([[0.0], inner, [follow_up]]))
        edges = edges[edges <= follow_up]
        stage = np.searchsorted(edges, seen, side="right")
        seen, upper = edges[stage - 1], np.append(edges, np.inf)[stage]
        observed = np.isfinite(upper)
        upper = np.where(observed, upper, np.nan)
    if observe == "residual":
        return from_residuals(seen, observed, duration_upper=upper)
    age = np.maximum(law.isf(survival) - left, 0.0)
    return from_length_biased(age, seen, observed, duration_upper=upper)
