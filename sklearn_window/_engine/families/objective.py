"""The log-likelihood of a sample as a function of all parameters, with its derivatives.

The objective joins a duration model, a sampling model and the covariates. `layout` describes the
points at which it is evaluated.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from sklearn_window._engine.design import Matrix, SparseMatrix, gram, standardize
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.layout import NO_EFFECTS, Effects, Layout, Linked, chain_rule
from sklearn_window._engine.families.row_derivatives import RowDerivatives, for_covariance
from sklearn_window._engine.families.rows import RowGroup
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.newton import Evaluation, Function, Maximum, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Values, array_length, hessian_places
from sklearn_window.distributions._family import DurationModel
from sklearn_window.exceptions import NoEstimateError

_GUESSED_FROM = 10_000  # Rows that are enough for a first guess, with 1,000 more for each slope.


class Objective:
    """One model on one sample. `reweigh` makes it ready for a resample at no other cost."""

    def __init__(
        self,
        family: DurationModel,
        n_shapes: int,
        sample: Sample,
        sampling: SamplingModel,
        names: list[str],
        effects: Effects = NO_EFFECTS,
    ) -> None:
        if not sample.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: none of the {len(sample)} interval(s) fitted ends "
                "inside its window (all are rc or dc). Longer or more windows are needed."
            )
        self.family, self.sample, self.sampling = family, sample, sampling
        self.names, self.effects, self.alpha = names, effects, effects.alpha
        self.design = standardize(sample.X, sample.weight, names, penalized=self.alpha > 0)
        self.n_slopes, self._own = len(self.design.center), sampling.parameters
        self.layout = layout = Layout(n_shapes, len(self._own), self.n_slopes, effects)
        self.n_core, self.slopes = layout.n_core, layout.slopes
        self.lower = np.full(layout.size, -np.inf)
        self.upper = -self.lower
        self.lower[layout.shapes], self.upper[layout.shapes] = family._bounds(n_shapes)
        for place, parameter in enumerate(self._own, self.n_core):
            self.lower[place], self.upper[place] = parameter.lower, parameter.upper
        self._second = hessian_places(layout.n_values)
        self._sort(collapse=True)

    def _sort(self, collapse: bool) -> None:
        self.rows = self.sampling.grouped(self.sample, collapse=collapse)
        Z, groups = self.design.matrix, self.rows.groups
        if isinstance(Z, SparseMatrix):
            self._Z: list[Matrix] = [Z[group.rows] for group in groups]
        else:
            columns = np.ascontiguousarray(Z.T)  # Products are faster column by column.
            self._Z = [columns.take(group.rows, axis=1).T for group in groups]
        self.reweigh(self.sample.weight)

    def separate(self) -> None:
        """Give every row a slot of its own, so that equal rows may be shifted apart."""
        if self.rows.n_slots < len(self.sample):
            self._sort(collapse=False)

    def recenter(self, origin: Array, point: Array) -> Array:
        """Move the zero of Z to `origin`, and return the point that describes the same model."""
        self.design = replace(self.design, matrix=self.design.matrix - origin)
        self._Z = [Z - origin for Z in self._Z]
        return self.layout.at(origin) @ point

    def reweigh(self, weight: Array) -> None:
        self.weight = self.rows.slot_weights(weight)
        self.size = float(self.weight.sum())

    @cached_property
    def penalty(self) -> Array:
        """The objective is the log-likelihood less `point @ penalty @ point / 2`."""
        size = self.layout.size
        if not self.alpha:
            return np.zeros((size, size))
        return np.diag((np.arange(size) >= self.slopes.start) * self.alpha * self.size)

    @property
    def penalized(self) -> bool:
        return bool(np.count_nonzero(self.penalty))

    def lengths(self) -> tuple[Array, Array, float, Array]:
        """For a first guess: log lengths less the covariates' part, their weights, the number of
        endings, and the part of a point that follows the shapes.
        """
        sample = self.sample
        lengths = (
            sample if sample.upper is None else replace(sample, duration=sample.middle)
        ).total
        events = float(sample.weight @ sample.ended)
        seen = lengths > 0
        log_t, weight, Z = lengths, sample.weight, self.design.matrix
        if not seen.all():
            if not seen.any():
                raise NoEstimateError("There is no finite estimate: every duration is zero.")
            log_t, weight, Z = log_t[seen], weight[seen], Z[seen]
        size = self.size
        if (step := len(log_t) // (_GUESSED_FROM + 1000 * self.n_slopes)) > 1:
            part = weight[::step].sum() / weight.sum()
            log_t, weight, Z = log_t[::step], weight[::step], Z[::step]
            events, size = events * part, size * part
        log_t, point = np.log(log_t), np.zeros(self.layout.size)
        point[self.layout.sampling] = [parameter.start for parameter in self._own]
        if self.n_slopes and len(log_t) > 10 * self.n_slopes:
            pull = weight * (log_t - weight @ log_t / weight.sum()) @ Z / size
            ridge = (self.alpha + 1e-8 * (self.alpha > 0)) * np.eye(self.n_slopes)
            point[self.slopes] = np.linalg.solve(self.design.correlation + ridge, pull)
            log_t -= Z @ point[self.slopes]
        return log_t, weight, events, point[self.n_core :]

    def start(self) -> Array:
        """Least squares on the log lengths for the slopes, then the family's own guess."""
        log_t, weight, events, rest = self.lengths()
        return np.concatenate([self.family._start(log_t, weight, events), rest])

    def linked(self, point: Array, Z: Matrix) -> Linked:
        return self.layout.link(self.family, point, cast(Array, Z), clip=False)

    def curves(self, point: Array, Z: Matrix, linked: Linked, shift: Values = 0.0) -> FamilyCurves:
        eta = point[0] + Z @ point[self.slopes] if self.n_slopes else point[0]
        return FamilyCurves(self.family, eta + shift, linked.shapes, len(self._own))

    def __call__(self, point: Array) -> Evaluation:
        pieces = zip(self.rows.groups, self._Z, strict=True)
        value, gradient, hessian = self._sum(
            point, ((group, Z, self.weight[group.slots]) for group, Z in pieces)
        )
        if not self.penalized:
            return value, gradient, hessian
        pull = self.penalty @ point
        return value - pull @ point / 2, gradient - pull, hessian - self.penalty

    def log_mean(self, point: Array) -> Evaluation:
        """The rows' average log mean, with its derivatives."""
        Z, weight = self.design.matrix, self.sample.weight
        if not self.layout.shape_terms:  # Take that at the covariates' centre.
            Z, weight = np.zeros((1, self.n_slopes)), np.ones(1)
        return self._sum(point, [(None, Z, weight / weight.sum())])

    def _sum(
        self, point: Array, pieces: Iterable[tuple[RowGroup | None, Matrix, Array]]
    ) -> Evaluation:
        """Add up groups' log-likelihoods, or for None log means, given their Z and weights."""
        layout, second = self.layout, self._second
        core, terms, by_row = layout.n_values, layout.terms, bool(layout.shape_terms)
        sampling, totals = self.sampling.at(point[layout.sampling]), np.zeros(array_length(core))
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        linked = curves = None
        for group, Z, weight in pieces:
            if linked is None or by_row:
                linked = self.linked(point, Z)
            if curves is None or terms:
                curves = self.curves(point, Z, linked)
            derivs = curves.mean() if group is None else sampling.log_likelihood(group, curves)
            if by_row:
                chain_rule(derivs, linked)
            totals += derivs @ weight
            for number, (owner, place, columns) in enumerate(terms):
                own, mixed = Z[:, columns], derivs[second[owner]] * weight
                gradient[place] += (derivs[1 + owner] * weight) @ own
                hessian[:core, place] += mixed @ own
                for other in terms[: number + 1]:
                    block = gram(Z[:, other.columns], mixed[other.owner], own)
                    hessian[other.place, place] += block
        if linked and not by_row:  # Shapes that all rows share need the chain rule only once.
            chain_rule(totals, linked)
            for j, slope in enumerate(linked.slope if terms else (), 1):
                hessian[j] *= slope
        gradient[:core], hessian[:core, :core] = totals[1 : 1 + core], totals[second]
        for term in terms:
            hessian[term.place, : term.place.start] = hessian[: term.place.start, term.place].T
        return float(totals[0]), gradient, hessian

    def scores(self, point: Array) -> Array:
        """The gradient of each row's log-likelihood, as parameters x rows."""
        return self.terms(point).scores()

    def core_scores(self, point: Array, sample: Sample, Z: Matrix) -> Array:
        """`terms(point).first` of a few rows and their Z, without the work for the others."""
        sampling = self.sampling.at(point[self.layout.sampling])
        first = np.empty((self.layout.n_values, len(sample)))
        for group in sampling.grouped(sample, collapse=False).groups:
            linked = self.linked(point, own := Z[group.rows])
            derivs = sampling.log_likelihood(group, self.curves(point, own, linked))
            chain_rule(derivs, linked)
            first[:, group.rows] = derivs[1 : 1 + len(first)]
        return first

    def terms(self, point: Array, shift: Array | None = None) -> RowDerivatives:
        """Each row's log-likelihood and its derivatives, with `shift` added to its `eta`."""
        slot, core = self.rows.slot, self.layout.n_values
        sampling = self.sampling.at(point[self.layout.sampling])
        kind = for_covariance(len(slot)) if shift is None else float
        first = np.empty((1 + core, len(slot)))
        second: Array = np.empty((array_length(core) - len(first), len(slot)), kind)
        with np.errstate(all="ignore"):
            for group, Z in zip(self.rows.groups, self._Z, strict=True):
                own, linked = 0.0 if shift is None else shift[group.rows], self.linked(point, Z)
                derivs = sampling.log_likelihood(group, self.curves(point, Z, linked, own))
                chain_rule(derivs, linked)
                first[:, group.slots], second[:, group.slots] = (
                    derivs[: 1 + core],
                    derivs[1 + core :],
                )
        for part in *first, *second:  # In place, which halves the peak of the memory.
            part[:] = part[slot]
        return self._row_terms(first, second, self.design.matrix)

    def mean_terms(self, point: Array, Z: Matrix | None = None) -> RowDerivatives:
        """The log mean and its derivatives, for standardised rows; by default the sample's."""
        Z, split = self.design.matrix if Z is None else Z, 1 + self.layout.n_values
        with np.errstate(all="ignore"):
            linked = self.linked(point, Z)
            derivs = self.curves(point, Z, linked, np.zeros(len(Z))).mean()
            chain_rule(derivs, linked)
        return self._row_terms(derivs[:split], derivs[split:], Z)

    def _row_terms(self, first: Array, second: Array, Z: Matrix) -> RowDerivatives:
        """`first` holds the values, and then the first derivatives."""
        core, slopes = self.layout.n_values, self.layout.terms
        pairs = self._second - 1 - core
        return RowDerivatives(first[0], first[1:], second, pairs, np.arange(core), slopes, Z)

    def tail_index(self, point: Array) -> float:
        """The least order from which a row that needs a mean has no moments."""
        rows, Z = self.sampling.needs_mean(self.sample), self.design.matrix
        if not rows.any():
            return np.inf
        shapes = self.linked(point, Z[rows] if self.layout.shape_terms else Z).shapes
        return float(np.min(self.family._tail_index(shapes)))

    def at_limit(self, point: Array) -> Array:
        """Which of the family's parameters are on a bound, or have taken some rows' shape there."""
        reached = (point <= self.lower) | (point >= self.upper)
        reached[self.layout.sampling] = False
        for owner, place, columns in self.layout.shape_terms:
            free = point[owner] + self.design.matrix[:, columns] @ point[place]
            if free.min() < self.lower[owner] + 0.1 or free.max() > self.upper[owner] - 0.1:
                reached[place.start + np.argmax(np.abs(point[place]))] = True
        return reached

    def is_exact(self, point: Array) -> bool:
        """Whether the rows are whole, and the covariates alone explain their lengths."""
        sample = self.sample
        if not (
            self.n_slopes and sample.ended.all() and sample.upper is None and sample.total.all()
        ):
            return False
        return bool(np.ptp(np.log(sample.total) - self.design.matrix @ point[self.slopes]) < 1e-5)

    def make_possible(self, point: Array) -> Array:
        """Widen the scale until every row is possible under a distribution with an end point."""
        point = point.copy()
        with np.errstate(all="ignore"):
            for attempt in range(12):
                if np.isfinite(self(point)[0]):
                    break
                point[0] += 0.1 * 2**attempt
        return point

    def maximize(
        self,
        start: Array,
        tolerance: float | None = None,
        *,
        function: Function | None = None,
        max_steps: int | None = None,
    ) -> Maximum:
        """Estimates are good to `tolerance` squared, and their standard errors to `tolerance`."""
        if tolerance is None:  # For large samples, ten digits are enough.
            tolerance = 1e-5 if len(self.weight) > 1000 else 1e-8

        def climb(point: Array) -> Maximum:
            return maximize(
                function or self,
                point,
                lower=self.lower,
                upper=self.upper,
                size=self.size,
                tolerance=tolerance,
                max_steps=max_steps,
            )

        found = climb(start)
        return found if found.n_iter else climb(self.make_possible(found.point))
