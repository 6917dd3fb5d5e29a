"""The sampling model for durations that are counts of frames, one period h apart.

An interval begins anywhere between two frames. With A(k) the area under the survival from
(k - 1) h to k h, it covers k frames or more with probability A(k) / h. So A(k) takes the place of
the survival, and A(k) - A(k + 1) that of the density. A run that starts in the window is seen only
if it covers a frame, unless the table keeps zeros. A running row of unknown age has k frames or
more left with probability R((k - 1) h). Both ends of an interval-censored count are included, and
so are the truncation bounds, which apply to the count.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sklearn_window._engine.coarse import entering_later
from sklearn_window._engine.families.listing import whole_frames
from sklearn_window._engine.families.onsets import STATIONARY, Onsets
from sklearn_window._engine.families.rows import Columns, Entry, Exit, Parts, RowGroup
from sklearn_window._engine.families.sampling import SamplingModel, Violation, draw_between
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.rounding import count_steps
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._terms import Term, log_add


def sampling_model(period: float | None, onsets: Onsets = STATIONARY) -> SamplingModel:
    return SamplingModel(onsets) if period is None else Frames(onsets, period)


@dataclass(frozen=True)
class Frames(SamplingModel):
    period: float = 1.0

    def violations(self, sample: Sample) -> Iterator[Violation]:
        yield from super().violations(sample)
        remedy = (
            f"With resolution={self.period:g} it must be a whole number of frames, from 1. If "
            "cut_windows made the table, give it period=."
        )
        counted = True if sample.recall_sd is None else sample.recall_sd == 0
        columns = {"duration": sample.duration, "age": sample.age, "duration_upper": sample.upper}
        for name, values in columns.items():
            if values is not None:
                off = count_steps(values, self.period, sample.tolerance)[1]
                yield Violation(off & (counted | (name == "age")), name, values, remedy)
        none = (sample.total < self.period / 2) & counted & ~sample.banded
        yield Violation(
            none & ~_marked(sample.keeps_zero, sample), "duration", sample.duration, remedy
        )

    def admitted(self, sample: Sample) -> Sample:
        """A delayed entry's age, and a cut row's total, become the run's least possible length.

        A row that enters late was seen on at least one more frame. That frame also tells that the
        row which it continues did not end on its own last frame.
        """
        return self._shifted(super().admitted(sample), self.period)

    def recorded(self, sample: Sample) -> Sample:
        return self._shifted(sample, -self.period)

    def without_recall(self, sample: Sample) -> Sample:
        """A report becomes the nearest possible count, which is at least one frame."""
        if sample.recall_sd is None:
            return sample
        frames = np.maximum(np.rint(sample.duration / self.period), ~_is_late(sample))
        duration = np.where(sample.recall_sd > 0, frames * self.period, sample.duration)
        return replace(sample, duration=duration, recall_sd=None)

    def _shifted(self, sample: Sample, step: float) -> Sample:
        late = _is_late(sample)
        if not late.any():
            return sample
        (order, goes_on), continued = sample.pieces(), np.zeros(len(sample))
        continued[np.roll(order, 1)[goes_on & late[order]]] = step
        rows = entering_later(sample, step * late)
        follow_up = self.follow_up(sample) - step * late + continued
        return replace(rows, duration=rows.duration + continued, follow_up=follow_up)

    def _entries(self, sample: Sample) -> Array:
        entries = super()._entries(sample)
        whole = (entries == Entry.STARTED) & ~sample.running & _marked(sample.keeps_zero, sample)
        return np.where(whole, np.int8(Entry.STARTED_OR_ZERO), entries)

    def _parts(self, sample: Sample) -> Parts:
        if self.onsets.unrestricted:  # A running row, too, was seen on at least one more frame.
            shift = self.period * sample.running
            follow_up = self.follow_up(sample) - shift
            sample = replace(entering_later(sample, shift), follow_up=follow_up)
        if sample.has_bounds:
            lower, upper = whole_frames(*sample.bounds, self.period)
            sample = replace(sample, truncation_lower=lower, truncation_upper=upper)
        for formula, rows, columns in super()._parts(sample):
            for name in columns.keys() & {"total", "upper", "age"}:
                if name == "age" or formula.exit != Exit.RECALLED:
                    columns[name] = self.period * np.rint(columns[name] / self.period)
            if formula.exit == Exit.RECALLED and formula.entry == Entry.DELAYED:
                columns["moved"] = self.period * (_is_late(sample) | sample.running)[rows]
            yield formula, rows, columns

    def onset_columns(self, sample: Sample, rows: Array | slice) -> Columns:
        """An interval that begins after the last frame is not seen."""
        columns = super().onset_columns(sample, rows)
        columns["length"] -= self.period
        return columns | {"keeps_zero": _marked(sample.keeps_zero, sample)[rows]}

    def _area(self, curves: Curves, frames: Array) -> Term:
        """log A(k). A trend weights the area by how long before a frame the interval began."""
        if not self.onsets.trending:
            return curves.frame_area(frames, self.period)

        def weighted_area(shared: Curves, counts: Array) -> Term:
            low = np.maximum(counts - 1, 0) * self.period

            def weighted(own: Curves, t: Array, cells: Array) -> Term:
                survival = own.survival(np.log(t * (counts[cells] > 0)))
                return survival + self.onsets.log_rate(own, low[cells] - t)

            return shared.integral(weighted, low, np.full(len(low), self.period))

        return curves.shared(weighted_area, frames, in_time=False)

    def _lifetime(self, group: RowGroup, curves: Curves) -> Term:
        frames = group.total / self.period
        if group.entry != Entry.STARTED_OR_ZERO:
            frames = np.maximum(frames, 1)
        if group.exit == Exit.CENSORED:
            return self._area(curves, frames)
        if group.exit == Exit.BAND or self.onsets.trending:
            last = group.columns["upper"] / self.period if group.exit == Exit.BAND else frames
            return log_add([self._area(curves, frames), self._area(curves, last + 1)], [1, -1])
        return curves.frame_mass(frames, self.period)

    def _residual_life(self, group: RowGroup, curves: Curves) -> Term:
        before = np.maximum(group.total - self.period, 0.0)
        if group.exit == Exit.CENSORED:
            return curves.area_beyond(np.log(before))
        if "upper" in group.columns:
            return curves.area(before, group.columns["upper"])
        return curves.frame_area(np.rint(group.total / self.period), self.period)

    def _within_bounds(self, listed: RowGroup, curves: Curves) -> Term:
        return self._outcome(listed, curves)

    def _reaching(self, curves: Curves, age: Array) -> Term:
        return self._area(curves, age / self.period)

    def _first_frame(self, curves: Curves) -> Term:
        """log A(1), which every group of started rows needs."""
        if (key := (self.period, self.onsets)) not in curves.kept:
            curves.kept[key] = self._area(curves, np.ones(curves.n_cells))
        return curves.kept[key]

    def _one_period(self, curves: Curves) -> Term:
        """log A(0), the expected number of onsets between a frame and the one before."""
        return self.onsets.log_total(curves, np.array([self.period]), -1)

    def _seen(self, group: RowGroup, curves: Curves) -> Term:
        if group.entry == Entry.STARTED_OR_ZERO:
            return self._one_period(curves)
        return self._first_frame(curves)

    def _lasting(self, curves: Curves, least: float, columns: Columns) -> Term:
        if least:
            return super()._lasting(curves, least, columns) - self._one_period(curves)
        seen = self._first_frame(curves) - self._one_period(curves)
        return seen * (1.0 - columns["keeps_zero"])

    def draw(self, dist: Distribution, sample: Sample, rng: np.random.Generator) -> Sample:
        period, age, duration = self.period, sample.age.copy(), np.empty(len(sample))
        lower, upper = whole_frames(*sample.bounds, period)
        prevalent = sample.running & (not self.onsets.unrestricted)
        rows = np.flatnonzero(prevalent)
        drawn_age, left = self._draw_running(dist[rows], lower[rows] - period, upper[rows], rng)
        age[rows] = np.where(sample.ageless[rows], np.nan, period * np.floor(drawn_age / period))
        duration[rows] = period * np.ceil(left / period)
        entered = np.rint(np.nan_to_num(age) / period)
        keeps_zero = _marked(sample.keeps_zero, sample)
        least = entered + np.maximum(sample.running, np.rint(lower / period))
        least, most = np.maximum(least, ~keeps_zero), entered + np.rint(upper / period)
        rows = np.flatnonzero(~prevalent)
        while len(rows):  # An interval begins anywhere between two frames.
            low, high = (least[rows] - 1) * period, (most[rows] + 1) * period
            whole = draw_between(dist[rows], low, high, rng)
            frames = np.floor(
                (whole + self.onsets.draw_times(np.full(len(rows), period), rng)) / period
            )
            duration[rows] = period * (frames - entered[rows])
            rows = rows[(frames < least[rows]) | (frames > most[rows])]
        return replace(sample, age=age, duration=duration)

    def is_cut(self, dist: Distribution, drawn: Sample, follow_up: Array) -> Array:
        return drawn.duration > follow_up - self.period / 2


def _is_late(sample: Sample) -> Array:
    """The delayed entries whose first frame `admitted` moves from the duration to the age."""
    return (sample.age > 0) & ~sample.running & ~_marked(sample.ends_on_entry, sample)


def _marked(flags: Array | None, sample: Sample) -> Array:
    return np.zeros(len(sample), bool) if flags is None else flags
