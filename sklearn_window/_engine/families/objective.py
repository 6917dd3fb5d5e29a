"""The log-likelihood of one duration model on its rows, as a function of all parameters.

    sum over the rows of weight * sampling.log_likelihood(row, curves at the row's core values)

`layout` says how a point and a row's covariates give those values. The rows are sorted once into
groups that share a formula, and `sums` adds up their terms.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from sklearn_window._engine.covariance import Contributions
from sklearn_window._engine.design import Design, Matrix, linear_predictor, standardize, take_rows
from sklearn_window._engine.families.epochs import epoch_of, in_epochs
from sklearn_window._engine.families.layout import Layout
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._engine.families.rows import Entry, GroupedRows, RowGroup
from sklearn_window._engine.families.summed_derivatives import SummedDerivatives
from sklearn_window._engine.families.sums import Predictor, Sums
from sklearn_window._engine.model import Likelihood, Part
from sklearn_window._engine.newton import Evaluation, Function, Maximum
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.arrays import chunks
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves
from sklearn_window.distributions._derivatives import Values, array_length, hessian_places
from sklearn_window.distributions._family import DurationModel
from sklearn_window.distributions._terms import Term
from sklearn_window.exceptions import NoEstimateError

if TYPE_CHECKING:
    from sklearn_window._engine.families.model import FamilyModel

Block = tuple[RowGroup, Matrix, Array]  # A group with its covariates and its weights.

_INTEGRAL_WIDTH, _CLOSED_WIDTH = 100, 12  # The numbers that a row's term takes, roughly.
_PREVALENT = Entry.RUNNING, Entry.AGELESS
_MOST_KEPT = 40_000_000  # The rows' scores are kept for the checks up to this many, or 320 MB.


@dataclass(frozen=True, eq=False)
class Objective(Likelihood):
    """`replace` gives the same sorted rows under other bounds, weights or smoothness."""

    model: "FamilyModel"
    sample: Sample
    design: Design
    rows: GroupedRows
    group_Z: list[Matrix]
    weight: Array  # By slot.
    lower: Array
    upper: Array
    _kept: dict[bytes, RowDerivatives] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: "FamilyModel",
        sample: Sample,
        design: Design | None = None,
        collapse: bool = True,
    ) -> Self:
        """Without `collapse` every row has a slot of its own, so that equal rows may be shifted."""
        effects, sampling = model.effects, model.sampling
        if design is None:
            design = standardize(sample.X, sample.weight, effects.names, effects.alpha > 0)
        width = _INTEGRAL_WIDTH if model.needs_integrals(sample) else _CLOSED_WIDTH
        rows = sampling.grouped(sample, collapse=collapse, width=width)
        group_Z = [take_rows(design.matrix, group.rows) for group in rows.groups]
        weight = rows.slot_weights(sample.weight)
        return cls(model, sample, design, rows, group_Z, weight, *model.bounds())

    def take(self, rows: Array | slice, collapse: bool = True) -> Self:
        return self.of(self.model, self.sample.take(rows), self.design.take(rows), collapse)

    def reweighted(self, factor: Array) -> Self:
        """The same sorted rows, with each one's weight multiplied by its factor."""
        sample = replace(self.sample, weight=self.sample.weight * factor)
        return replace(self, sample=sample, weight=self.rows.slot_weights(sample.weight))

    def bounded(self, place: int, lower: float, upper: float = np.inf) -> Self:
        """With other bounds on one parameter."""
        bounds = self.lower.copy(), self.upper.copy()
        bounds[0][place], bounds[1][place] = lower, upper
        return replace(self, lower=bounds[0], upper=bounds[1])

    @property
    def family(self) -> DurationModel:
        return self.model.family

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def names(self) -> list[str]:
        return self.model.names

    @property
    def parts(self) -> list[Part]:
        return [Part(self, slice(None), np.arange(self.layout.size))]

    def placed(self, X: Array) -> Iterator[tuple[Part, Array, Array]]:
        yield self.parts[0], np.arange(len(X)), (X - self.design.center) / self.design.spread

    @cached_property
    def is_rough(self) -> bool:
        """Whether some terms are integrals across a spline's knots."""
        return self.family._has_knots and self.model.needs_integrals(self.sample)

    @cached_property
    def size(self) -> float:
        return float(self.weight.sum())

    @cached_property
    def penalty(self) -> Array:
        layout, effects = self.layout, self.model.effects
        penalty = np.zeros((layout.size, layout.size))
        penalty[: layout.n_core, : layout.n_core] = self.model.core_penalty
        if effects.alpha or effects.steadied:
            for _, place, columns in layout.of_values:
                prior = effects.steadied * self.design.correlation[columns][:, columns]
                penalty[place, place] = prior + effects.alpha * self.size * np.eye(len(prior))
        return penalty

    @property
    def excess_prior(self) -> Array:
        n_core = self.layout.n_core
        core = self.model.core_excess_prior + np.zeros((n_core, n_core))
        return np.pad(core, (0, self.layout.size - n_core))

    # The terms, and their sum.

    def curves(self, point: Array, Z: Matrix, shift: Values = 0.0, derive: bool = True) -> Curves:
        curves = self.family._curves(self.layout.core(self.family, point, Z, shift), derive)
        return in_epochs(curves, epoch_of(self.model.sampling))

    def predictors(self, Z: Matrix) -> list[Predictor]:
        return [Predictor(owner, place, Z[:, own]) for owner, place, own in self.layout.of_values]

    def sums(self, n_more: int = 0) -> Sums:
        return Sums(self.layout.n_values, self.layout.size + n_more, self.family._has_knots)

    @cached_property
    def _blocks(self) -> list[Block]:
        pairs = zip(self.rows.groups, self.group_Z, strict=True)
        return [(group, Z, self.weight[group.slots]) for group, Z in pairs]

    @cached_property
    def _summed_blocks(self) -> list[Block]:
        return self.model.condensed(self._blocks)

    def _terms(self, point: Array, blocks: list[Block]) -> Iterator[Term]:
        sampling, curves = self.model.sampling.at(point[self.layout.sampling]), None
        means = self._shared_means(point, blocks) if self._has_dear_means else {}
        for number, (group, Z, _) in enumerate(blocks):
            if curves is None or curves.by_row:  # Otherwise the groups share a mean.
                curves = self.curves(point, Z)
            if number in means:
                curves.mean = means[number]
            yield sampling.log_likelihood(group, curves)

    @cached_property
    def _has_dear_means(self) -> bool:
        """Whether the running rows' means are integrals, and these rows fit into one chunk."""
        n_rows = int(self.model.sampling.needs_mean(self.sample).sum())
        has_own = bool(self.layout.of_values) and len(self.model.families) > 1
        return has_own and len(list(chunks(n_rows, _INTEGRAL_WIDTH))) == 1

    def _shared_means(self, point: Array, blocks: list[Block]) -> dict[int, Term]:
        """By the number of a running block. One lattice then serves them all."""
        running = [j for j, (group, *_) in enumerate(blocks) if group.entry in _PREVALENT]
        Z = np.vstack([np.asarray(blocks[j][1]) for j in running])
        cells = np.split(np.arange(len(Z)), np.cumsum([len(blocks[j][2]) for j in running]))
        mean = self.curves(point, Z).mean
        return {j: mean.take(own) for j, own in zip(running, cells, strict=False)}

    def log_likelihood(self, point: Array) -> Evaluation:
        sums, blocks = self.sums(), self._summed_blocks
        for term, (_, Z, weight) in zip(self._terms(point, blocks), blocks, strict=True):
            sums.add(term, weight, self.predictors(Z))
        return sums.evaluation()

    def log_mean(self, point: Array) -> Evaluation:
        """The rows' average log mean, with its derivatives."""
        Z, weight, sums = self.design.matrix, self.sample.weight, self.sums()
        if not self.layout.of_shapes:  # Take that at the covariates' centre.
            Z, weight = np.zeros((1, Z.shape[1])), np.ones(1)
        sums.add(self.curves(point, Z).mean, weight / weight.sum(), self.predictors(Z))
        return sums.evaluation()

    # The same row by row, for the covariance and the checks.

    def by_row(self, point: Array, second: bool = True) -> RowDerivatives:
        """The rows' gradients, and with `second` their Hessians."""
        count, slot = self.layout.n_values, self.rows.slot
        derivs = np.empty((array_length(count) - 1 if second else count, len(slot)))
        with np.errstate(all="ignore"):
            for term, group in zip(self._terms(point, self._blocks), self.rows.groups, strict=True):
                derivs[:, group.slots] = term.by_cell(tuple(range(count)), second)
        for part in derivs:  # In place, which halves the peak of the memory.
            part[:] = part[slot]
        return self.row_derivatives(derivs, self.design.matrix)

    def row_derivatives(self, derivs: Array, Z: Matrix) -> RowDerivatives:
        count = self.layout.n_values
        pairs, slopes = hessian_places(count) - 1 - count, self.layout.of_values
        return RowDerivatives(derivs[:count], derivs[count:], pairs, np.arange(count), slopes, Z)

    def row_scores(self, point: Array, rows: Array | slice = slice(None)) -> RowDerivatives:
        """`by_row` of some rows, without the Hessians."""
        if point.tobytes() not in self._kept:
            if len(self.sample) * self.layout.n_values > _MOST_KEPT:
                return self.take(rows).by_row(point, second=False)
            self._kept.clear()
            self._kept[point.tobytes()] = self.by_row(point, second=False)
        first = self._kept[point.tobytes()].first
        return self.row_derivatives(first[:, rows], self.design.matrix[rows])

    def contributions(self, point: Array) -> Contributions:
        if self.family._has_knots:
            return SummedDerivatives(self, point)
        self._kept.clear()
        rows = self.by_row(point)
        if rows.first.size + rows.second.size <= _MOST_KEPT:
            self._kept[point.tobytes()] = rows
        return rows

    # Help for the searches.

    def lengths(self) -> tuple[Array, Array, float, Array]:
        """For a first guess: log lengths less the covariates' part, their weights, the number of
        endings, and the part of a point that follows the shapes. The slopes are least squares.
        """
        sample, layout, effects = self.sample, self.layout, self.model.effects
        if sample.upper is not None:
            sample = replace(sample, duration=sample.middle)
        lengths, weight, Z = sample.total, sample.weight, self.design.matrix
        if not (seen := lengths > 0).all():
            if not seen.any():
                raise NoEstimateError("There is no finite estimate: every duration is zero.")
            lengths, weight, Z = lengths[seen], weight[seen], Z[seen]
        log_t, point, n_slopes = np.log(lengths), np.zeros(layout.size), Z.shape[1]
        point[layout.sampling] = [each.start for each in self.model.sampling.parameters]
        if n_slopes and len(log_t) > 10 * n_slopes and not effects.steadied:
            pull = weight * (log_t - weight @ log_t / weight.sum()) @ Z / self.size
            ridge = (effects.alpha + 1e-8 * (effects.alpha > 0)) * np.eye(n_slopes)
            point[layout.slopes] = np.linalg.solve(self.design.correlation + ridge, pull)
            log_t -= linear_predictor(Z, point[layout.slopes])
        return log_t, weight, float(sample.weight @ sample.ended), point[layout.n_core :]

    def start(self) -> Array:
        log_t, weight, events, rest = self.lengths()
        return np.concatenate([self.family._start(log_t, weight, events), rest])

    def tail_index(self, point: Array, rows: Array | None = None) -> float:
        """The least order from which some rows have no moments; by default, those that need one."""
        rows = self.model.sampling.needs_mean(self.sample) if rows is None else rows
        if not rows.any():
            return np.inf
        Z = self.design.matrix[rows if self.layout.of_shapes else slice(0, 1)]
        with np.errstate(all="ignore"):
            return float(np.min(self.curves(point, Z, derive=False).tail_index()))

    def at_limit(self, point: Array) -> Array:
        """Which of the family's parameters are on a bound, or have taken some rows' shape there."""
        reached = ((point <= self.lower) | (point >= self.upper)) & (self.lower < self.upper)
        reached[self.layout.sampling] = False
        for owner, place, columns in self.layout.of_shapes:
            free = point[owner] + self.design.matrix[:, columns] @ point[place]
            if free.min() < self.lower[owner] + 0.1 or free.max() > self.upper[owner] - 0.1:
                reached[place.start + np.argmax(np.abs(point[place]))] = True
        return reached

    def is_exact(self, point: Array) -> bool:
        """Whether the rows are whole, and the covariates alone explain their lengths."""
        sample, Z = self.sample, self.design.matrix
        if not (Z.shape[1] and sample.ended.all() and sample.upper is None and sample.total.all()):
            return False
        return bool(np.ptp(np.log(sample.total) - Z @ point[self.layout.slopes]) < 1e-5)

    def maximize(
        self,
        start: Array,
        tolerance: float | None = None,
        *,
        function: Function | None = None,
        max_steps: int | None = None,
    ) -> Maximum:
        """A start that rules out some rows, as an end point may, is widened until it does not."""
        maximum = super().maximize(start, tolerance, function=function, max_steps=max_steps)
        if maximum.n_iter:
            return maximum
        point = maximum.point.copy()
        with np.errstate(all="ignore"):
            for attempt in range(12):
                if np.isfinite(self(point)[0]):
                    break
                point[0] += 0.1 * 2**attempt
        return super().maximize(point, tolerance, function=function, max_steps=max_steps)
