"""Checked rows as arrays: what the estimators hand to the engine."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from sklearn_window._helpers.arrays import expand_ranges, heads
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array

# A row's kind is `KINDS[2 * running + (not ended)]`.
KINDS = ("nc", "rc", "lc", "dc")


@dataclass(frozen=True)
class Sample:
    """One entry per row in every field; None stands for a column that is absent."""

    labels: Any  # The user's row labels, for messages.
    duration: Array
    ended: Array  # nc or lc
    running: Array  # lc or dc
    age: Array  # NaN where unknown, which only a running row can be.
    weight: Array
    upper: Array | None = None  # NaN where the row is not a band.
    window: Array | None = None  # Codes from 0; None if every row is a window of its own.
    start: Array | None = None
    stop: Array | None = None
    window_stop: Array | None = None
    state: Array | None = None
    X: Array | None = None
    known_tolerance: Array | None = None
    subject: Array | None = None  # Codes from 0.
    survey: Array | None = None  # The factor of `weight` that is not a count.
    window_start: Array | None = None
    recall_sd: Array | None = None  # Of the error in the log duration; None if all are exact.
    keeps_zero: Array | None = None  # Whether an interval is recorded even if it covers no frame.
    ends_on_entry: Array | None = None  # Whether a delayed entry may cover no further frame.
    in_epochs: Array | None = None  # Whether states are defined frame by frame.
    follow_up: Array | None = None  # How long a row could be watched, if that was worked out.
    cause: Array | None = None  # Codes from 0, or -1 for none; only for competing risks.
    survey_stratum: Array | None = None  # Codes from 0. No window or subject lies in two.
    # A row is listed only if its true `duration` lies between these, or on one. Its band does too.
    truncation_lower: Array | None = None  # 0 for no bound.
    truncation_upper: Array | None = None  # inf for no bound, as in every cut row.

    def __len__(self) -> int:
        return len(self.duration)

    def take(self, rows: Array | slice) -> Self:
        """The rows chosen by position or by mask."""
        if not isinstance(rows, slice) and rows.dtype == bool:
            if rows.all():
                return self
            rows = np.flatnonzero(rows)
        return type(self)(**{k: v[rows] for k, v in vars(self).items() if v is not None})

    @classmethod
    def joined(cls, parts: "list[Sample]") -> "Sample":
        """The rows of samples that have the same columns."""
        names = [name for name, values in vars(parts[0]).items() if values is not None]
        return type(parts[0])(**{k: np.concatenate([getattr(p, k) for p in parts]) for k in names})

    def surveyed(self, factor: Array) -> Self:
        """The rows under further survey weights, whose scale means nothing."""
        counts = self.frequency
        survey = factor if self.survey is None else factor * self.survey
        if not counts @ survey > 0:
            return replace(self, weight=0 * counts, survey=survey)
        survey = survey / survey.max()
        survey *= counts @ (survey > 0) / (counts @ survey)
        return replace(self, weight=counts * survey, survey=survey)

    def weighted(self, weight: Array, as_counts: bool = False) -> Self:
        """The rows under `sample_weight`: counts if it is whole, and else survey weights."""
        whole = whole_weights(weight)
        if whole is None and (self.survey is not None or not as_counts):
            return self.surveyed(weight)
        counted = replace(self, weight=self.weight * (weight if whole is None else whole))
        return counted if self.survey is None else counted.surveyed(np.ones(len(self)))

    @property
    def frequency(self) -> Array:
        """How many rows each row stands for."""
        if self.survey is None:
            return self.weight
        return np.rint(self.weight / np.where(self.survey > 0, self.survey, 1.0))

    def without_places(self) -> Self:
        """The rows without their positions, but with the tolerance that those imply."""
        return replace(
            self,
            start=None,
            stop=None,
            window_start=None,
            window_stop=None,
            state=None,
            known_tolerance=self.tolerance,
        )

    def repeat(self, copies: Array) -> Self:
        """Each row `copies` times. The copies of a window or a subject are ones of their own."""
        copies = copies * (self.weight > 0)
        if self.window is None and self.subject is None:
            found = replace(self, weight=self.weight * copies).take(copies > 0)
        else:
            rows = np.repeat(np.arange(len(self)), copies)
            window, subject = (
                None if codes is None else repeat_windows(codes, copies)[1]
                for codes in (self.window, self.subject)
            )
            found = replace(self.take(rows), window=window, subject=subject)
        return found if self.survey is None else found.surveyed(np.ones(len(found)))

    @property
    def kind(self) -> Array:
        return 2 * self.running.view(np.int8) + (~self.ended).view(np.int8)

    @property
    def ageless(self) -> Array:
        """Rows that follow the residual distribution."""
        return np.isnan(self.age)

    @property
    def banded(self) -> Array:
        return np.zeros(len(self), bool) if self.upper is None else ~np.isnan(self.upper)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The truncation bounds, also where a column is absent."""
        lower, upper = self.truncation_lower, self.truncation_upper
        return (
            np.broadcast_to(0.0, len(self)) if lower is None else lower,
            np.broadcast_to(np.inf, len(self)) if upper is None else upper,
        )

    @property
    def has_bounds(self) -> bool:
        return self.truncation_lower is not None or self.truncation_upper is not None

    @property
    def measured(self) -> Array:
        """Rows whose whole length is known exactly."""
        return self.ended & ~self.ageless & ~self.banded

    @property
    def total(self) -> Array:
        """The length reached by the row's end, as far as it is known."""
        return np.fmax(self.age, 0.0) + self.duration if (self.age > 0).any() else self.duration

    @property
    def middle(self) -> Array:
        """The duration, or the middle of the band: good enough for a first guess."""
        if self.upper is None:
            return self.duration
        return np.fmax(self.duration, (self.duration + self.upper) / 2)

    @property
    def tolerance(self) -> Array:
        if self.known_tolerance is not None:
            return self.known_tolerance
        return rounding_tolerance(
            self.total, *(p for p in (self.start, self.stop) if p is not None)
        )

    @property
    def clusters(self) -> Array:
        """Window codes, also when every row is its own."""
        return np.arange(len(self)) if self.window is None else self.window

    @property
    def n_windows(self) -> int:
        if self.window is None:
            return len(self)
        return int(np.count_nonzero(np.bincount(self.window)))

    def exceeds(self, level: float) -> Array:
        """Rows known to be strictly longer than `level`, up to rounding."""
        excess, tolerance = self.total - level, self.tolerance
        return np.where(self.banded, excess >= -tolerance, excess > tolerance)

    def counts(self) -> dict[str, Any]:
        """Rows of each kind, counted with their weights."""
        kind = self.kind
        if len(self) and self.weight.min() == self.weight.max():
            totals = [np.count_nonzero(kind == j) * float(self.weight[0]) for j in range(4)]
        else:
            totals = np.bincount(kind, self.weight, 4).tolist()
        return {k: int(n) if n == int(n) else n for k, n in zip(KINDS, totals, strict=True)}

    def in_time_order(self) -> Array:
        """Positions by window, then by `start`, then as given."""
        if self.start is None:
            return np.argsort(self.clusters, kind="stable")
        return np.lexsort((self.start, self.clusters))

    def pieces(self) -> tuple[Array, Array]:
        """Positions in time order, and which of those rows go on with the interval before."""
        owner = self.subject if self.window is None else self.window
        if owner is None or not np.any(self.age > 0):
            return np.arange(0), np.zeros(0, bool)
        order = np.lexsort((self.age if self.start is None else self.start, owner))
        if self.start is None:  # As given, unless sorting by age links more rows.
            orders = np.argsort(owner, kind="stable"), order
            return max((self._linked(each, owner) for each in orders), key=lambda p: p[1].sum())
        return self._linked(order, owner)

    def _linked(self, order: Array, owner: Array) -> tuple[Array, Array]:
        before = np.roll(order, 1)
        reached = np.where(self.ended | self.ageless, np.nan, self.total)[before]
        meets = np.abs(self.age[order] - reached) <= self.tolerance[order]
        return order, meets & ~self.running[order] & ~heads(owner[order])

    def first_in_window(self, count: int = 1) -> Self:
        """The rows of the first `count` intervals of each window."""
        return self if self.window is None else self.take(self.among_first(count))

    def among_first(self, count: int = 1) -> Array:
        if self.window is None:
            return np.ones(len(self), bool)
        order, goes_on = self.pieces()
        if not goes_on.any():
            order, goes_on = self.in_time_order(), np.zeros(len(self), bool)
        interval, keep = np.cumsum(~goes_on), np.empty(len(self), bool)
        keep[order] = interval - np.maximum.accumulate(interval * heads(self.window[order])) < count
        return keep


def whole_weights(weight: Array) -> Array | None:
    """The weights as counts, if all are whole up to rounding."""
    whole = np.rint(weight)
    return whole if np.all(np.abs(weight - whole) <= 1e-9 * whole) else None


def repeat_windows(window: Array, copies: Array) -> tuple[Array, Array]:
    """Row positions and new window codes, with the copies of a window numbered side by side."""
    rows, copy = expand_ranges(np.zeros_like(copies), copies)
    most = np.zeros(window.max() + 1, np.intp)
    np.maximum.at(most, window, copies)
    return rows, (np.cumsum(most) - most)[window[rows]] + copy


def weighted_quantile(values: Array, weight: Array, q: Any, *, interpolate: bool = True) -> Array:
    """`numpy.quantile` of the values repeated by their weights; else the next value down."""
    if weight.min() == weight.max() == 1:
        return np.quantile(values, q, method="linear" if interpolate else "lower")
    order = np.argsort(values)
    counts = np.cumsum(weight[order] / min(1.0, weight.min()))
    position = (counts[-1] - 1) * np.asarray(q)
    ranks = np.searchsorted(counts, [np.floor(position), np.ceil(position)], side="right")
    low, high = values[order[np.minimum(ranks, len(values) - 1)]]
    return low + (position % 1) * (high - low) if interpolate else low
