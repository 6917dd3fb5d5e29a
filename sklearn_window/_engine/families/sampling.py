"""The sampling model: how an interval comes to be a row of the table.

It says which rows are admissible, gives each row's likelihood, and simulates rows. With density f,
survival S, mean m, residual survival R, age a and total t = a + duration:

    row                   ended        censored     interval-censored up to T
    started in window     f(t)         S(t)         S(t) - S(T)      all over S(a)
    running, age known    f(t)         S(t)         S(t) - S(T)      all over m
    running, age unknown  S(t) / m     R(t)         R(t) - R(T)

`discrete.Frames` replaces these formulas for counts of frames, and `onsets.Onsets` changes the
running rows' when onsets were not stationary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from sklearn_window._engine.families.onsets import STATIONARY, Onsets
from sklearn_window._engine.families.recall import recalled
from sklearn_window._engine.families.rows import (
    Entry,
    Exit,
    GroupedRows,
    Parts,
    RowGroup,
    RowType,
    by_formula,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._terms import Term, log_add


class Violation(NamedTuple):
    """Rows that the sampling model cannot have produced, for an error that names them."""

    bad: Array
    column: str
    values: Array
    remedy: str


class Parameter(NamedTuple):
    """A parameter of the sampling model. `unit` times its reported value is of order one."""

    name: str
    link: str
    start: float
    lower: float = -np.inf
    upper: float = np.inf
    unit: float = 1.0


@dataclass(frozen=True)
class SamplingModel:
    """Exact times, seen through windows."""

    onsets: Onsets = STATIONARY
    period: float | None = None  # The time between frames, if durations are counts of them.

    # Which rows are admissible.

    def violations(self, sample: Sample) -> Iterator[Violation]:
        if sample.recall_sd is not None:
            remedy = (
                "Other rows were cut, so this one would have been cut too had it truly lasted "
                "longer, and its limit of follow-up is needed. Give the table the columns 'start' "
                "and 'window_stop', whose difference is that limit."
            )
            bad = (sample.recall_sd > 0) & np.isnan(self.follow_up(sample))
            yield Violation(bad, "recall_sd", sample.recall_sd, remedy)
            remedy = "A duration with a recall error must be positive. Correct the row."
            bad = (sample.recall_sd > 0) & (sample.duration <= 0)
            yield Violation(bad, "duration", sample.duration, remedy)

    def admitted(self, sample: Sample) -> Sample:
        """The rows of a table, in the form that the likelihood and all estimators expect."""
        if sample.recall_sd is None:
            return sample
        return replace(sample, follow_up=self.follow_up(sample))  # A subset may hold no cut row.

    def follow_up(self, sample: Sample) -> Array:
        """How long each row could have been watched; NaN if the table does not say."""
        if sample.follow_up is not None:
            return sample.follow_up
        unknown = np.inf if sample.ended.all() else np.nan
        if sample.start is None or sample.window_stop is None:
            return np.where(sample.ended, unknown, sample.duration)
        room = sample.window_stop - sample.start
        return np.where(sample.ended, np.where(np.isnan(room), unknown, room), sample.duration)

    def uses(self, sample: Sample) -> Array:
        """The rows that have a likelihood."""
        return ~sample.ageless if self.onsets.unrestricted else np.ones(len(sample), bool)

    def needs_mean(self, sample: Sample) -> Array:
        """The rows whose likelihood is defined only if the mean is finite."""
        return sample.running & (self.onsets == STATIONARY)

    # Its own parameters, which are estimated along with the duration model's.

    @property
    def parameters(self) -> list[Parameter]:
        if not self.onsets.estimated:
            return []
        return [Parameter("onset_trend", "identity", 0.0, unit=self.onsets.unit)]

    def at(self, values: Array) -> Self:
        """This model with its parameters at `values`, each times its unit."""
        if not len(values):
            return self
        return replace(self, onsets=self.onsets._replace(rate=values[0] / self.onsets.unit))

    def simplified(self, sample: Sample) -> tuple["SamplingModel", Sample] | None:
        """A cheaper model of the same rows from which to start, unless this one is cheap."""
        if not self.onsets.trending and sample.recall_sd is None:
            return None
        onsets = self.onsets if self.onsets.unrestricted else STATIONARY
        return replace(self, onsets=onsets), self.without_recall(sample)

    def without_recall(self, sample: Sample) -> Sample:
        """Admitted rows with their reported durations taken as true, for a rough fit."""
        return replace(sample, recall_sd=None)

    # The likelihood.

    def grouped(self, sample: Sample, *, collapse: bool, width: int = 12) -> GroupedRows:
        """The default `width` is that of a Weibull's terms."""
        return GroupedRows(sample, self._parts(sample), collapse=collapse, width=width)

    def needs_integrals(self, sample: Sample) -> bool:
        """Whether some rows' terms are integrals even for a distribution with closed forms."""
        return self.onsets.trending or sample.recall_sd is not None

    def _entries(self, sample: Sample) -> Array:
        entries = np.where(sample.age > 0, np.int8(Entry.DELAYED), np.int8(Entry.STARTED))
        if not self.onsets.unrestricted:
            entries[sample.running] = Entry.RUNNING
            entries[sample.ageless] = Entry.AGELESS
        return entries

    def _parts(self, sample: Sample) -> Parts:
        exits = np.where(sample.ended, np.int8(Exit.ENDED), np.int8(Exit.CENSORED))
        if sample.upper is not None:
            exits[sample.banded] = Exit.BAND
        if sample.recall_sd is not None:
            exits[sample.recall_sd > 0] = Exit.RECALLED
        for formula, rows in by_formula(self._entries(sample), exits, sample.cause):
            columns = {"total": sample.duration[rows]}
            if formula.exit == Exit.BAND and sample.upper is not None:
                columns["upper"] = sample.upper[rows]
            if formula.entry in (Entry.DELAYED, Entry.RUNNING):
                age = sample.age[rows]
                columns = {name: values + age for name, values in columns.items()}
                plain = self.onsets == STATIONARY and formula.exit != Exit.RECALLED
                if formula.entry == Entry.DELAYED or not plain:
                    columns["age"] = age
            if formula.exit == Exit.RECALLED and sample.recall_sd is not None:
                columns["recall_sd"] = sample.recall_sd[rows]
                columns["follow_up"] = self.follow_up(sample)[rows]
            if self.onsets.estimated and formula.entry != Entry.DELAYED:
                columns |= self._onset_columns(sample, rows)
            yield formula, rows, columns

    def _onset_columns(self, sample: Sample, rows: Array) -> dict[str, Array]:
        """When each row began within its window, and for how long onsets could be seen there."""
        start, opens, closes = sample.start, sample.window_start, sample.window_stop
        assert start is not None and opens is not None and closes is not None
        return {"onset": (start - opens)[rows], "length": (closes - opens)[rows]}

    def log_likelihood(self, group: RowGroup, curves: Curves) -> Term:
        """Of each of a group's slots: the table at the top of this module."""
        term = self._outcome(group, curves)
        if (divisor := self._divisor(group, curves)) is not None:
            term -= divisor
        if group.entry == Entry.RUNNING and "age" in group.columns:
            term += self.onsets.log_rate(curves, -group.columns["age"])
        if self.onsets.estimated and group.entry != Entry.DELAYED:
            term += self._onset_term(group, curves)
        return term

    def _outcome(self, group: RowGroup, curves: Curves) -> Term:
        """The numerator. That of a running row of unknown age is still to be divided by m."""
        if group.exit == Exit.RECALLED:
            return recalled(group, curves, self._outcome, self.period)
        if group.cause >= 0:
            curves = curves.of_cause(group.cause)
        if group.entry == Entry.AGELESS:
            return self._residual_life(group, self.onsets.prevalent(curves))
        return self._lifetime(group, curves)

    def _lifetime(self, group: RowGroup, curves: Curves) -> Term:
        if group.exit == Exit.BAND:
            return curves.between(group.total, group.columns["upper"])
        return (curves.density if group.exit == Exit.ENDED else curves.survival)(group.log_total)

    def _residual_life(self, group: RowGroup, curves: Curves) -> Term:
        if group.exit == Exit.BAND:
            return curves.area(group.total, group.columns["upper"])
        curve = curves.running_density if group.exit == Exit.ENDED else curves.area_beyond
        return curve(group.log_total)

    def _divisor(self, group: RowGroup, curves: Curves) -> Term | None:
        """How readily such a row comes into view; None if every such interval does."""
        if group.entry == Entry.DELAYED:
            return self._reaching(curves, group.columns["age"])
        if group.entry in (Entry.RUNNING, Entry.AGELESS):
            return self.onsets.prevalent(curves).mean
        return self._seen(group, curves)

    def _reaching(self, curves: Curves, age: Array) -> Term:
        return curves.survival(np.log(age))

    def _seen(self, group: RowGroup, curves: Curves) -> Term | None:
        return None

    def _onset_rate(self, group: RowGroup, curves: Curves) -> Term:
        return self.onsets.log_rate(curves, group.columns["onset"])

    def _started_mass(self, group: RowGroup, curves: Curves) -> Term:
        """The log of the expected number of started rows, at a rate of one onset at the opening."""
        return self.onsets.log_total(curves, group.columns["length"])

    def _onset_term(self, group: RowGroup, curves: Curves) -> Term:
        """The log probability of being a running row, or of starting when the row did."""
        running, started = self.onsets.prevalent(curves).mean, self._started_mass(group, curves)
        if group.entry in (Entry.RUNNING, Entry.AGELESS):
            return running - log_add([running, started])
        onset = self._onset_rate(group, curves)
        onset -= self.onsets.log_total(curves, group.columns["length"])
        return onset + started - log_add([running, started])

    def time_left(self, curves: Curves, time: Array) -> Array:
        """The log probability that a running row of unknown age goes on for longer."""
        return self.onsets.prevalent(curves).residual(np.log(time)).value

    def row_log_likelihoods(
        self, dist: Distribution | Curves, sample: Sample, *, conditional: bool = True
    ) -> Array:
        """Each row's log-likelihood under a distribution, or under one for each row.

        Onset times never count, and a row that the model does not use has 0. Unless
        `conditional`, rows are not divided by how readily an interval comes into view, which is
        what weighs the components of a mixture against each other.
        """
        values, used = np.zeros(len(sample)), np.flatnonzero(self.uses(sample))
        model = replace(self, onsets=self.onsets._replace(estimated=False))
        rows = sample if len(used) == len(sample) else sample.take(used)
        whole = dist if isinstance(dist, Curves) else FittedCurves(dist)
        with np.errstate(all="ignore"):
            for group in model.grouped(rows, collapse=False).groups:
                curves = whole.take(used[group.rows])
                term = (model.log_likelihood if conditional else model._outcome)(group, curves)
                values[used[group.rows]] = term.value
        # A row that enters beyond the distribution's end point is 0 / 0, and so is impossible.
        return np.where(np.isnan(values), -np.inf, values)

    # Simulation.

    def draw_onsets(self, dist: Distribution, sample: Sample, rng: np.random.Generator) -> Sample:
        """If the likelihood uses when rows began, draw that anew, and which rows are running."""
        if not self.onsets.estimated:
            return sample
        assert sample.window_start is not None and sample.window_stop is not None
        rows, curves = np.arange(len(sample)), FittedCurves(dist)
        columns = {"total": sample.duration, **self._onset_columns(sample, rows)}
        group = RowGroup(RowType(Entry.RUNNING, Exit.ENDED, -1), columns, rows)
        with np.errstate(all="ignore"):
            running = rng.uniform(size=len(rows)) < np.exp(self._onset_term(group, curves).value)
        onset = self.onsets.draw_times(columns["length"], rng)
        if self.period:
            onset = self.period * np.ceil(onset / self.period)
        delayed = (sample.age > 0) & ~sample.running
        start = sample.window_start + onset * ~running
        age = np.where(running, rng.choice(sample.age[sample.running], len(rows)), 0.0)
        return replace(
            sample,
            running=running & ~delayed,
            start=np.where(delayed, np.asarray(sample.start), start),
            age=np.where(delayed, sample.age, age),
            follow_up=np.where(delayed, self.follow_up(sample), sample.window_stop - start),
        )

    def draw(self, dist: Distribution, sample: Sample, rng: np.random.Generator) -> Sample:
        """The rows with new ages and uncensored durations, given how each came into view."""
        age, duration = sample.age.copy(), np.empty(len(sample))
        prevalent = sample.running & (not self.onsets.unrestricted)
        rows = np.flatnonzero(prevalent)
        drawn_age, duration[rows] = self.onsets.draw_running(dist[rows], len(rows), rng)
        age[rows] = np.where(sample.ageless[rows], np.nan, drawn_age)
        rows = np.flatnonzero(~prevalent)
        entered = np.nan_to_num(age[rows])
        reached = np.where(entered > 0, entered, -1.0)
        duration[rows] = dist[rows].rvs(len(rows), rng, age=reached) - entered
        return replace(sample, age=age, duration=duration)

    def is_cut(self, dist: Distribution, drawn: Sample, follow_up: Array) -> Array:
        """Which of the rows from `draw` outlast their follow-up."""
        if dist._steps_on(1.0):  # A cut count is "more than", but cut steps left are "at least".
            return drawn.duration >= follow_up + ~drawn.ageless
        return drawn.duration >= follow_up

    def recorded(self, sample: Sample) -> Sample:
        """The inverse of `admitted`."""
        return sample
