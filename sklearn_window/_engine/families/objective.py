"""A family's log-likelihood as a function of its parameters, and its maximum.

The parameter vector is `(eta, *free shapes, *slopes, *shape slopes)`. With the standardised
covariates Z, a row's log scale is `eta + Z @ slopes`, and the shape slopes move its first free
shape likewise. Times enter only as `log t - eta`, so a change of unit shifts `eta` alone.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from sklearn_window._engine.design import standardize
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.row_derivatives import RowDerivatives, for_covariance
from sklearn_window._engine.families.sampling import GroupedRows, RowGroup
from sklearn_window._engine.newton import Evaluation, Function, Maximum, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._base import Values
from sklearn_window.distributions._family import DurationModel, Shapes, hessian_pairs
from sklearn_window.exceptions import NoEstimateError


class Effects(NamedTuple):
    """How covariates act, beyond stretching the scale."""

    shaped: Sequence[int] = ()  # The columns that act on the first shape too.
    alpha: float = 0.0  # The ridge penalty, per unit of weight.


class Linked(NamedTuple):
    """The shapes, with their first and second derivatives in their free values."""

    shapes: Shapes
    slope: Shapes
    d2: Shapes


NO_EFFECTS = Effects()


def link_rows(family: DurationModel, free: Array, shift: Values) -> Linked:
    """The shapes when the first free one is moved by `shift`, which may differ by row."""
    moved = np.empty((len(free), *np.shape(shift)))
    moved.T[...] = free
    moved[0] += shift
    pairs = zip(family._link(moved), family._link(free), strict=True)
    return Linked(*([by_row[0], *shared[1:]] for by_row, shared in pairs))


class Objective:
    """One family on one sample. `reweigh` makes it ready for a resample at no other cost."""

    def __init__(
        self,
        family: DurationModel,
        n_shapes: int,
        sample: Sample,
        period: float | None,
        names: list[str],
        effects: Effects = NO_EFFECTS,
    ) -> None:
        if not sample.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: none of the {len(sample)} interval(s) fitted ends "
                "inside its window (all are rc or dc). Longer or more windows are needed."
            )
        self.family, self.sample, self.n_core = family, sample, 1 + n_shapes
        self.shaped, self.alpha = list(effects.shaped), effects.alpha
        self.design = standardize(sample.X, sample.weight, names, penalized=self.alpha > 0)
        self.n_slopes = len(self.design.center)
        self.slopes = slice(self.n_core, self.n_core + self.n_slopes)
        self.lower = np.full(self.slopes.stop + len(self.shaped), -np.inf)
        self.upper = -self.lower
        self.lower[1 : self.n_core], self.upper[1 : self.n_core] = family._bounds(n_shapes)
        self.period, self._second = period, _second_places(self.n_core)
        self._sort(collapse=True)

    def _sort(self, collapse: bool) -> None:
        self.likelihood = GroupedRows(self.sample, self.period, collapse=collapse)
        columns = np.ascontiguousarray(self.design.Z.T)  # Products are faster column by column.
        self._Z = [columns.take(group.rows, axis=1).T for group in self.likelihood.groups]
        self.reweigh(self.sample.weight)

    def separate(self) -> None:
        """Give every row a slot of its own, so that equal rows may be shifted apart."""
        if self.likelihood.n_slots < len(self.sample):
            self._sort(collapse=False)

    def recenter(self, origin: Array, point: Array) -> Array:
        """Move the zero of Z to `origin`, and return the point that describes the same model."""
        self.design = replace(self.design, Z=self.design.Z - origin)
        self._Z, point = [Z - origin for Z in self._Z], point.copy()
        point[0] += origin @ point[self.slopes]
        point[1:2] += origin[self.shaped] @ point[self.slopes.stop :]
        return point

    def reweigh(self, weight: Array) -> None:
        self.weight = self.likelihood.slot_weights(weight)
        self.size = float(self.weight.sum())

    @cached_property
    def penalty(self) -> Array:
        """The objective is the log-likelihood less `point @ penalty @ point / 2`."""
        return np.diag((np.arange(len(self.lower)) >= self.n_core) * self.alpha * self.size)

    def lengths(self) -> tuple[Array, Array, float, Array]:
        """For a first guess: log lengths less the covariates' part, weights, events and slopes."""
        sample = self.sample
        lengths = (
            sample if sample.upper is None else replace(sample, duration=sample.middle)
        ).total
        events = float(sample.weight @ sample.ended)
        seen = lengths > 0
        log_t, weight, Z = lengths, sample.weight, self.design.Z
        if not seen.all():
            if not seen.any():
                raise NoEstimateError("There is no finite estimate: every duration is zero.")
            log_t, weight, Z = log_t[seen], weight[seen], Z[seen]
        log_t, slopes = np.log(log_t), np.zeros(self.n_slopes)
        if self.n_slopes and len(log_t) > 10 * self.n_slopes:
            pull = weight * (log_t - weight @ log_t / weight.sum()) @ Z / self.size
            ridge = (self.alpha + 1e-8 * (self.alpha > 0)) * np.eye(self.n_slopes)
            slopes = np.linalg.solve(self.design.correlation + ridge, pull)
            log_t -= Z @ slopes
        return log_t, weight, events, np.append(slopes, np.zeros(len(self.shaped)))

    def start(self) -> Array:
        """Least squares on the log lengths for the slopes, then the family's own guess."""
        log_t, weight, events, slopes = self.lengths()
        return np.concatenate([self.family._start(log_t, weight, events), slopes])

    def linked(self, point: Array, Z: Array) -> Linked:
        """The shapes of the rows `Z`. Where the first leaves its range it is NaN."""
        if not self.shaped:
            return Linked(*map(list, self.family._link(point[1 : self.n_core])))
        shift = Z[:, self.shaped] @ point[self.slopes.stop :]
        low, high = (bound[0] for bound in self.family._bounds(self.n_core - 1))
        shift[(point[1] + shift < low) | (point[1] + shift > high)] = np.nan
        return link_rows(self.family, point[1 : self.n_core], shift)

    def _curves(self, point: Array, Z: Array, shapes: Shapes, shift: Values = 0.0) -> FamilyCurves:
        eta = point[0] + Z @ point[self.slopes] if self.n_slopes else point[0]
        return FamilyCurves(self.family, eta + shift, shapes)

    def _evaluate(self, group: RowGroup, curves: FamilyCurves) -> Array:
        return group.evaluate(curves)

    def __call__(self, point: Array) -> Evaluation:
        pieces = zip(self.likelihood.groups, self._Z, strict=True)
        value, gradient, hessian = self._sum(
            point, ((group, Z, self.weight[group.slots]) for group, Z in pieces)
        )
        if not self.alpha:
            return value, gradient, hessian
        pull = self.penalty @ point
        return value - pull @ point / 2, gradient - pull, hessian - self.penalty

    def log_mean(self, point: Array) -> Evaluation:
        """The rows' average log mean, with its derivatives."""
        Z, weight = self.design.Z, self.sample.weight
        if not self.shaped:  # It is that at the covariates' centre.
            Z, weight = np.zeros((1, self.n_slopes)), np.ones(1)
        return self._sum(point, [(None, Z, weight / weight.sum())])

    def _sum(
        self, point: Array, pieces: Iterable[tuple[RowGroup | None, Array, Array]]
    ) -> Evaluation:
        """Add up clusters' log-likelihoods, or for None log means, given their Z and weights."""
        core, slopes, last = self.n_core, self.slopes, slice(self.slopes.stop, None)
        totals, second, linked = np.zeros(self._second[-1, -1] + 1), self._second, None
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for group, Z, weight in pieces:
            if linked is None or self.shaped:
                linked = self.linked(point, Z)
            curves = self._curves(point, Z, linked.shapes)
            derivs = curves.mean() if group is None else self._evaluate(group, curves)
            if self.shaped:
                self._chain(derivs, linked)
                own, by_shape = Z[:, self.shaped], derivs[second[1]] * weight
                gradient[last] += (derivs[2] * weight) @ own
                hessian[:core, last] += by_shape @ own
                hessian[slopes, last] += (Z.T * by_shape[0]) @ own
                hessian[last, last] += (own.T * by_shape[1]) @ own
            totals += derivs @ weight
            if self.n_slopes:
                gradient[slopes] += (derivs[1] * weight) @ Z
                by_eta = derivs[1 + core : 1 + 2 * core] * weight
                hessian[:core, slopes] += by_eta @ Z
                hessian[slopes, slopes] += (Z.T * by_eta[0]) @ Z
        if linked and not self.shaped:
            self._chain(totals, linked)
            for j, slope in enumerate(linked.slope if self.n_slopes else (), 1):
                hessian[j] *= slope
        gradient[:core], hessian[:core, :core] = totals[1 : 1 + core], totals[second]
        if self.n_slopes:
            hessian[core:, :core], hessian[last, slopes] = (
                hessian[:core, core:].T,
                hessian[slopes, last].T,
            )
        return float(totals[0]), gradient, hessian

    def _chain(self, derivs: Array, linked: Linked) -> None:
        """Apply the chain rule from each shape to its free value, in place."""
        for j, (slope, d2) in enumerate(zip(linked.slope, linked.d2, strict=True), 1):
            places = self._second[j].tolist()
            for place in (*places, places[j]):
                derivs[place] *= slope
            derivs[places[j]] += derivs[1 + j] * d2
            derivs[1 + j] *= slope

    def scores(self, point: Array) -> Array:
        """The gradient of each row's log-likelihood, as parameters x rows."""
        return self.terms(point).scores()

    def terms(self, point: Array, shift: Array | None = None) -> RowDerivatives:
        """Each row's log-likelihood and its derivatives, with `shift` added to its log scale."""
        slot, split = self.likelihood.slot, 1 + self.n_core
        kind = for_covariance(len(slot)) if shift is None else float
        first = np.empty((split, len(slot)))
        second = np.empty((self._second[-1, -1] + 1 - split, len(slot)), kind)
        with np.errstate(all="ignore"):
            for group, Z in zip(self.likelihood.groups, self._Z, strict=True):
                own, linked = 0.0 if shift is None else shift[group.rows], self.linked(point, Z)
                derivs = self._evaluate(group, self._curves(point, Z, linked.shapes, own))
                self._chain(derivs, linked)
                first[:, group.slots], second[:, group.slots] = derivs[:split], derivs[split:]
        for part in *first, *second:  # In place, which halves the peak of the memory.
            part[:] = part[slot]
        return self._row_terms(first, second, self.design.Z)

    def mean_terms(self, point: Array, Z: Array | None = None) -> RowDerivatives:
        """The log mean and its derivatives, for standardised rows; by default the sample's."""
        Z = self.design.Z if Z is None else Z
        with np.errstate(all="ignore"):
            linked = self.linked(point, Z)
            stacked = self._curves(point, Z, linked.shapes, np.zeros(len(Z))).mean()
            self._chain(stacked, linked)
        return self._row_terms(stacked[: 1 + self.n_core], stacked[1 + self.n_core :], Z)

    def _row_terms(self, first: Array, second: Array, Z: Array) -> RowDerivatives:
        """`first` holds the values, and then the first derivatives."""
        core = self.n_core
        owner = np.array([*range(core), *[0] * self.n_slopes, *[1] * len(self.shaped)])
        columns = [*[None] * core, *Z.T, *(Z[:, j] for j in self.shaped)]
        return RowDerivatives(first[1:], second, self._second - 1 - core, owner, columns, first[0])

    def tail_index(self, point: Array) -> float:
        """The least order from which a running row has no moments. Such a row needs a mean."""
        running = self.sample.running
        if not running.any():
            return np.inf
        shapes = self.linked(point, self.design.Z[running] if self.shaped else self.design.Z).shapes
        return float(np.min(self.family._tail_index(shapes)))

    def at_limit(self, point: Array) -> Array:
        """Which parameters are on a bound, or have taken some rows' shape there."""
        reached = (point <= self.lower) | (point >= self.upper)
        if self.shaped:
            slopes = point[self.slopes.stop :]
            free = point[1] + self.design.Z[:, self.shaped] @ slopes
            if free.min() < self.lower[1] + 0.1 or free.max() > self.upper[1] - 0.1:
                reached[self.slopes.stop + np.argmax(np.abs(slopes))] = True
        return reached

    def is_exact(self, point: Array) -> bool:
        """Whether the rows are whole, and the covariates alone explain their lengths."""
        sample = self.sample
        if not (
            self.n_slopes and sample.ended.all() and sample.upper is None and sample.total.all()
        ):
            return False
        return bool(np.ptp(np.log(sample.total) - self.design.Z @ point[self.slopes]) < 1e-5)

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


@cache
def _second_places(size: int) -> Array:
    """Where in a derivative array each second derivative stands."""
    rows, columns = hessian_pairs(size)
    places = np.empty((size, size), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = 1 + size + np.arange(len(rows))
    return places
