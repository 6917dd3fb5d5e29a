"""The sampling model: how an interval comes to be a row of the table.

It says which rows are admissible, gives each row's likelihood, and simulates rows. With density f,
survival S, mean m, residual survival R, age a and total t = a + duration:

    row                   ended        censored     interval-censored up to T
    started in window     f(t)         S(t)         S(t) - S(T)      all over S(a)
    running, age known    f(t)         S(t)         S(t) - S(T)      all over m
    running, age unknown  S(t) / m     R(t)         R(t) - R(T)

A row that is listed only if its duration lies between l and u is divided by something else: by
S(a + l) - S(a + u) in the place of S(a), and by m (R(l) - R(u)) in the place of m. That is the
numerator of a row that is interval-censored between those bounds, whatever its cause.

`discrete.Frames` replaces these formulas for counts of frames, and `onsets.Onsets` changes the
running rows' when onsets were not stationary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit

from sklearn_window._engine.families.listing import Listing, whole_frames
from sklearn_window._engine.families.onsets import STATIONARY, Onsets
from sklearn_window._engine.families.recall import recalled
from sklearn_window._engine.families.rows import (
    Columns,
    Entry,
    Exit,
    GroupedRows,
    Parts,
    RowGroup,
    RowType,
    by_bounds,
    by_formula,
)
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._terms import Term, log_add

# Running rows are drawn until they lie within their bounds: at most so many at once, and in all.
_BATCH, _MOST_DRAWS = 20_000, 5_000_000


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
    listing: Listing = field(default=Listing(), kw_only=True)  # Only `masses` needs it.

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
        if sample.truncation_upper is None:
            return self._time_watched(sample)
        limit = sample.truncation_upper + (self.period or 0.0)  # Such a row is never cut.
        return np.where(limit < np.inf, limit, self._time_watched(sample))

    def _time_watched(self, sample: Sample) -> Array:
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
        return sample.running & (self.onsets == STATIONARY) & (sample.bounds[1] == np.inf)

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
        for formula, alike in by_formula(self._entries(sample), exits, sample.cause):
            for rows, bounds in by_bounds(sample, alike):
                yield formula, rows, self._columns(formula, sample, rows) | bounds

    def _columns(self, formula: RowType, sample: Sample, rows: Array) -> Columns:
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
            columns |= self.onset_columns(sample, rows)
        return columns

    def onset_columns(self, sample: Sample, rows: Array | slice) -> Columns:
        """When each row began within its window, and for how long onsets could be seen there."""
        start, opens, closes = sample.start, sample.window_start, sample.window_stop
        assert start is not None and opens is not None and closes is not None
        return {"onset": start[rows] - opens[rows], "length": closes[rows] - opens[rows]}

    def log_likelihood(self, group: RowGroup, curves: Curves) -> Term:
        """Of each of a group's slots: the table at the top of this module.

        If the trend is estimated, a row's onset and whether it is running are outcomes too.
        """
        term = self._outcome(group, curves)
        if group.entry == Entry.RUNNING and "age" in group.columns:
            term += self.onsets.log_rate(curves, -group.columns["age"])
        if not self.onsets.estimated or group.entry == Entry.DELAYED:
            divisor = self._divisor(group, curves)
            return term if divisor is None else term - divisor
        if group.entry not in (Entry.RUNNING, Entry.AGELESS):
            term += self.onsets.log_rate(curves, group.columns["onset"])
        return term - log_add(self.masses(curves, group.columns))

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
        if group.is_truncated:
            listed = group.listed if curves.by_row else group.listed.one_if_alike
            return self._within_bounds(listed, curves)
        return self._in_view(group, curves)

    def _in_view(self, group: RowGroup, curves: Curves) -> Term | None:
        if group.entry == Entry.DELAYED:
            return self._reaching(curves, group.columns["age"])
        if group.entry in (Entry.RUNNING, Entry.AGELESS):
            return self.onsets.prevalent(curves).mean
        return self._seen(group, curves)

    def _within_bounds(self, listed: RowGroup, curves: Curves) -> Term:
        """Both bounds are inclusive, which matters to a distribution of whole numbers."""
        if listed.entry == Entry.STARTED and not listed.total.any():
            beyond = curves.survival(np.log(listed.columns["upper"]))
            return log_add([Term(np.zeros(1)), beyond], [1, -1])
        if (
            curves.dist._steps_on(1.0)
            if isinstance(curves, FittedCurves)
            else not curves.continuous
        ):
            listed = _with_whole_bounds(listed)
        return self._outcome(listed, curves)

    def _reaching(self, curves: Curves, age: Array) -> Term:
        return curves.survival(np.log(age))

    def _seen(self, group: RowGroup, curves: Curves) -> Term | None:
        return None

    def masses(self, curves: Curves, columns: Columns) -> tuple[Term, Term]:
        """The logs of the numbers of running and of started rows that a window is expected to list.

        The rate of onsets is 1 at the opening, and `columns` are those of `onset_columns`. An
        interval that begins at s in a window of length L is listed with the probability
        S(l) - S(u), where u may be L - s. From L - l on, the close cuts it too short.
        """
        listing, length, step = self.listing, columns["length"], self.period or 0.0
        least, prevalent = max(listing.least - step, 0.0), self.onsets.prevalent(curves)
        if listing.is_limited:
            most = length if listing.ended_only else np.full(len(length), listing.most)
            running = prevalent.shared(lambda own, at: own.area(least + 0 * at, at), most, False)
        elif least:
            running = prevalent.area_beyond(np.full(curves.n_cells, np.log(least)))
        else:
            running = prevalent.mean
        share = self._lasting(curves, listing.least, columns)
        if listing.most < np.inf:
            share = log_add([share, self._lasting(curves, listing.most + step, columns)], [1, -1])
        started = share + self.onsets.log_total(curves, length - least * (not listing.followed))
        if not listing.ended_only:
            return running, started

        def outlasting(shared: Curves, lengths: Array) -> Term:
            def at_age(own: Curves, age: Array, cells: Array) -> Term:
                return own.survival(np.log(age)) + self.onsets.log_rate(own, lengths[cells] - age)

            return shared.integral(at_age, np.full(len(lengths), least), lengths - least)

        return running, log_add([started, curves.shared(outlasting, length, False)], [1, -1])

    def _lasting(self, curves: Curves, least: float, columns: Columns) -> Term:
        """The log probability that an interval which starts in view is recorded as so long."""
        if not least:
            return Term(np.zeros(1))
        return self._reaching(curves, np.full(curves.n_cells, least))

    def log_listed(self, curves: Curves, sample: Sample) -> Term:
        """The log probability that a row lies within its bounds, given how it came into view."""
        term = Term(np.zeros(len(sample)))
        for group in self.grouped(sample, collapse=False).groups if sample.has_bounds else ():
            if group.is_truncated:
                own, where = curves.take(group.rows), np.zeros(len(sample), bool)
                listed, seen = self._within_bounds(group.listed, own), self._in_view(group, own)
                where[group.rows] = True
                term = term.replaced(where, listed if seen is None else listed - seen)
        return term

    def time_left(self, curves: Curves, time: Array) -> Array:
        """The log probability that a running row of unknown age goes on for longer."""
        return self.onsets.prevalent(curves).residual(np.log(time)).value

    def older_than(self, curves: Curves, age: Array, rows: Sample) -> Array:
        """The log probability that a running row within the bounds of `rows` began earlier still.

        Such a row was running then too, and had `age` more to go.
        """
        prevalent, fall = self.onsets.prevalent(curves), self.onsets.rate * age
        if not rows.has_bounds:
            return prevalent.residual(np.log(age)).value - fall
        lower, upper = whole_frames(*rows.bounds, self.period)
        lower, limited = np.maximum(lower - (self.period or 0.0), 0.0), upper < np.inf

        def listed(since: Array | float) -> Array:
            low, high, values = since + lower, since + upper, np.empty(len(rows))
            if limited.any():
                values[limited] = prevalent.take(limited).area(low[limited], high[limited]).value
            if not limited.all():
                values[~limited] = prevalent.take(~limited).area_beyond(np.log(low[~limited])).value
            return values

        return listed(age) - listed(0.0) - fall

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
        listing, period = Listing.of(sample, self.period), self.period or 0.0
        assert listing is not None
        columns = self.onset_columns(sample, slice(None))
        with np.errstate(all="ignore"):
            masses = replace(self, listing=listing).masses(FittedCurves(dist), columns)
        running = rng.uniform(size=len(sample)) < expit(masses[0].value - masses[1].value)
        onset = self._draw_listed_onsets(dist, listing, columns, rng)
        delayed = (sample.age > 0) & ~sample.running
        start = sample.window_start + onset * ~running
        ages = sample.age[sample.running] if sample.running.any() else np.full(1, np.nan)
        age = np.where(running, rng.choice(ages, len(sample)), 0.0)
        room, upper = sample.window_stop - start, sample.truncation_upper
        if listing.ended_only:
            upper = np.where(delayed, sample.bounds[1], room - period)
        return replace(
            sample,
            running=running & ~delayed,
            start=np.where(delayed, np.asarray(sample.start), start),
            age=np.where(delayed, sample.age, age),
            follow_up=np.where(
                delayed, self.follow_up(sample), np.inf if listing.followed else room
            ),
            truncation_upper=upper,
        )

    def _draw_listed_onsets(
        self, dist: Distribution, listing: Listing, columns: Columns, rng: np.random.Generator
    ) -> Array:
        """Those of started rows, in frames up to the next one."""
        period, length = self.period or 0.0, columns["length"]
        least, rows = max(listing.least - period, 0.0), np.arange(len(length))
        fewest = np.maximum(listing.least, period * np.logical_not(columns.get("keeps_zero", 0)))

        def recorded(times: Array) -> Array:
            return period * np.ceil(times / period) if period else times

        onset, latest = np.empty(len(length)), length - least * (not listing.followed)
        while len(rows):  # An onset is drawn again if its interval would not have been listed.
            onset[rows] = self.onsets.draw_times(latest[rows], rng)
            if not listing.ended_only:
                break
            end = onset[rows] + draw_between(dist[rows], least, length[rows], rng)
            short = recorded(end) - recorded(onset[rows]) < (fewest + 0 * length)[rows] - period / 2
            rows = rows[short | (end > length[rows])]
        return recorded(onset)

    def draw(self, dist: Distribution, sample: Sample, rng: np.random.Generator) -> Sample:
        """The rows with new ages and uncensored durations, given how each came into view."""
        age, duration, (lower, upper) = sample.age.copy(), np.empty(len(sample)), sample.bounds
        prevalent = sample.running & (not self.onsets.unrestricted)
        rows = np.flatnonzero(prevalent)
        drawn_age, duration[rows] = self._draw_running(dist[rows], lower[rows], upper[rows], rng)
        age[rows] = np.where(sample.ageless[rows], np.nan, drawn_age)
        rows = np.flatnonzero(~prevalent)
        entered, lower, upper = np.nan_to_num(age[rows]), lower[rows], upper[rows]
        # A step of the survival may lie on a lower bound, and is then within it.
        passed = np.where(lower > 0, (entered + lower) * (1 - 1e-6), np.where(entered, entered, -1))
        whole = draw_between(dist[rows], passed, entered + upper, rng)
        duration[rows] = np.clip(whole - entered, lower, upper)
        return replace(sample, age=age, duration=duration)

    def _draw_running(
        self, dist: Distribution, lower: Array, upper: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Ages, and times left that lie within the bounds."""
        age, left = np.full((2, len(lower)), np.nan)
        rows, copies, n_draws = np.arange(len(lower)), 1, 0
        while len(rows):
            if (n_draws := n_draws + copies * len(rows)) > _MOST_DRAWS + 10 * len(lower):
                raise ValueError(
                    "Under the fit, hardly any running interval lies within the truncation bounds, "
                    "so none can be simulated. Use kind='block'."
                )
            tried = np.tile(rows, copies)
            ages, times = self.onsets.draw_running(dist[tried], len(tried), rng)
            kept = ~((times < lower[tried]) | (times > upper[tried]))
            age[tried[kept]], left[tried[kept]] = ages[kept], times[kept]
            rows = np.setdiff1d(rows, tried[kept])
            copies = min(4 * copies, 1 + _BATCH // max(len(rows), 1))
        return age, left

    def is_cut(self, dist: Distribution, drawn: Sample, follow_up: Array) -> Array:
        """Which of the rows from `draw` outlast their follow-up."""
        if dist._steps_on(1.0):  # A cut count is "more than", but cut steps left are "at least".
            return drawn.duration >= follow_up + ~drawn.ageless
        return drawn.duration >= follow_up

    def recorded(self, sample: Sample) -> Sample:
        """The inverse of `admitted`."""
        return sample


def _with_whole_bounds(listed: RowGroup) -> RowGroup:
    """For whole numbers, whose survival is that of "more than", but residual that of "at least"."""
    columns = dict(listed.columns)
    if "upper" in columns:
        columns["upper"] = np.floor(columns["upper"]) + (listed.entry == Entry.AGELESS)
    columns["total"] = np.ceil(listed.total)
    if listed.entry != Entry.AGELESS:
        columns["total"] = np.maximum(columns["total"] - 1, listed.columns["age"])
    return RowGroup(listed.formula, columns, listed.rows)


def draw_between(
    dist: Distribution, low: Array | float, high: Array, rng: np.random.Generator
) -> Array:
    """Durations above `low` and up to `high`. An exponential modulo a span is a truncated one."""
    reached, hazard = dist.logsf(low), rng.standard_exponential(len(high))
    with np.errstate(all="ignore"):
        if np.any(high < np.inf):
            hazard = np.nan_to_num(np.fmod(hazard, reached - dist.logsf(high)))
        return dist._time_at(np.asarray(reached - hazard))
