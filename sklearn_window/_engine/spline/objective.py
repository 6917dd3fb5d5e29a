"""The penalised log-likelihood of a spline hazard, at a cost per row that few knots would have.

A row's derivative array has hundreds of entries. But most rows' likelihoods are plain sums of log
curves, and each curve is linear in its table. So those rows are summed into the table's cells
first, and their arrays are never formed. All other rows take the general path.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from sklearn_window._engine.covariance import quadratic
from sklearn_window._engine.design import Matrix, gram
from sklearn_window._engine.families.curves import Curves, FamilyCurves
from sklearn_window._engine.families.layout import Linked, chain_rule
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.row_derivatives import RowDerivatives
from sklearn_window._engine.families.rows import Entry, Exit, RowGroup, RowType
from sklearn_window._engine.newton import Evaluation
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._derivatives import Shapes, Values, hessian_pairs, hessian_places
from sklearn_window.distributions._spline_model import SplineModel
from sklearn_window.distributions._tabulated import Term

_PIECE = 1_000  # Rows whose whole derivative arrays are held at once.
_MANY_ROWS = 200_000  # Beyond these, scores are kept to seven digits.

_RISE, _FALL = 1.5, 3.0  # Of the log hazard in one damped step, at most.
_Weighted = tuple[RowGroup, Matrix, Array]  # With its covariates and its weights.


def is_peaked(hessian: Array) -> bool:
    return not dpotrf(-hessian)[1]


class SplineObjective(Objective):
    """`family` may be replaced by the same model with another smoothing or other panels."""

    family: SplineModel
    _latest: tuple[Array, Array, Array, Evaluation] | None = None
    _kept: tuple[Array, Array, list[_Weighted]] | None = None

    @property
    def penalty(self) -> Array:
        ridge = np.arange(self.layout.size) >= self.slopes.start
        penalty = np.diag(ridge * self.alpha * self.size)
        penalty[: self.n_core, : self.n_core] = self.family.penalty
        return penalty

    def curves(self, point: Array, Z: Matrix, linked: Linked, shift: Values = 0.0) -> FamilyCurves:
        eta = self._eta(point, Z) + shift
        return _SplineCurves(self.family, eta, linked.shapes, len(self.sampling.parameters))

    def _eta(self, point: Array, Z: Matrix) -> Values:
        return point[0] + Z @ point[self.slopes] if self.n_slopes else float(point[0])

    def linked(self, point: Array, Z: Matrix) -> Linked:
        """Shapes that are their own free values need no chain rule."""
        (shapes, slope, d2), count = super().linked(point, Z), int(self.family.shaped)
        return Linked(shapes, slope[:count], d2[:count])

    def _is_plain(self, group: RowGroup) -> bool:
        onsets = self.sampling.onsets
        return (
            group.exit in (Exit.CENSORED, Exit.ENDED)
            and not (self.sampling.period or onsets.estimated or self.family.shaped)
            and not (onsets.rate and group.entry in (Entry.RUNNING, Entry.AGELESS))
        )

    def _pieces(self, plain: bool) -> Iterator[tuple[RowGroup, Matrix]]:
        """The groups of either kind with their covariates; those of the general path, in pieces."""
        for group, Z in zip(self.rows.groups, self._Z, strict=True):
            if self._is_plain(group) != plain:
                continue
            if plain:
                yield group, Z
                continue
            formula = RowType(group.entry, group.exit, group.cause)
            for first in range(0, len(Z), _PIECE):
                own = slice(first, first + _PIECE)
                columns = {name: values[own] for name, values in group.columns.items()}
                yield RowGroup(formula, columns, group.rows[own], group.slots.start + first), Z[own]

    def _gathered(self) -> list[_Weighted]:
        """The plain groups. Without covariates, a few hundred times stand for any number."""
        kept, model = self._kept, self.family
        if kept is not None and kept[0] is self.weight and kept[1] is model.splits:
            return kept[2]
        found: list[_Weighted] = []
        alike: dict[RowType, list[tuple[Array, Array]]] = {}
        for group, Z in self._pieces(plain=True):
            weight = self.weight[group.slots]
            if self.n_slopes or len(Z) < _PIECE or len(group.columns) > 1:
                found.append((group, Z, weight))
            else:
                formula = RowType(group.entry, group.exit, group.cause)
                alike.setdefault(formula, []).append(model.gather(group.log_total, weight))
        for formula, pieces in alike.items():
            log_t, place = np.unique(np.hstack(pieces)[0], return_inverse=True)
            group = RowGroup(formula, {"total": np.exp(log_t)}, np.zeros(len(log_t), np.intp))
            found.append(
                (group, np.empty((len(log_t), 0)), np.bincount(place, np.hstack(pieces)[1]))
            )
        self._kept = self.weight, model.splits, found
        return found

    def __call__(self, point: Array) -> Evaluation:
        value, gradient, hessian = self._log_likelihood(point)
        penalty = self.penalty
        pull = penalty @ point
        return value - pull @ point / 2, gradient - pull, hessian - penalty

    def damped(self, point: Array) -> Evaluation:
        """With a Hessian under which Newton's step changes the log hazard modestly at every knot.

        Far from the maximum, the coefficients that few rows determine would take wild steps.
        """
        value, gradient, hessian = self(point)
        if not np.isfinite(value + hessian.sum()):
            return value, gradient, hessian
        moves = np.zeros((len(self.family.knots) - 1, len(point)))
        moves[:, self.layout.shapes] = (
            self.family.columns[1:] * self.family._link(point[self.layout.shapes])[1]
        )
        metric = moves.T @ moves / len(moves)
        for damping in (0.0, *self.size * 3.0 ** np.arange(-14, 2)):
            trial = hessian - damping * metric
            if is_peaked(trial):
                change = moves @ np.linalg.solve(-trial, gradient)
                if change.max() < _RISE and change.min() > -_FALL:
                    return value, gradient, trial
        return value, gradient, hessian - self.size * metric

    def _log_likelihood(self, point: Array) -> Evaluation:
        """The last result is kept, since a new smoothing starts where the one before ended."""
        latest, splits = self._latest, self.family.splits
        same = latest is not None and latest[1] is self.weight and latest[2] is splits
        if latest is not None and same and np.array_equal(latest[0], point):
            return latest[3]
        size, shapes = len(point), list(point[self.layout.shapes])
        totals = np.zeros(1 + size + size**2)
        for group, Z, weight in self._gathered():
            curves = _Totals(self.family, self._eta(point, Z), shapes, Z, weight)
            totals += self.sampling.log_likelihood(group, curves)[:, 0]
        found = float(totals[0]), totals[1 : 1 + size], totals[1 + size :].reshape(size, size)
        if rest := [(g, Z, self.weight[g.slots]) for g, Z in self._pieces(plain=False)]:
            value, gradient, hessian = self._sum(point, rest)
            found = found[0] + value, found[1] + gradient, found[2] + hessian
        self._latest = point.copy(), self.weight, splits, found
        return found

    def first_terms(self, point: Array) -> RowDerivatives:
        """`terms` without the second derivatives."""
        layout, slot, core = self.layout, self.rows.slot, self.layout.n_values
        first: Array = np.empty(
            (1 + core, len(slot)), np.float32 if len(slot) > _MANY_ROWS else float
        )
        sampling, shapes = self.sampling.at(point[layout.sampling]), list(point[layout.shapes])
        with np.errstate(all="ignore"):
            for group, Z in self._pieces(plain=True):
                curves = _Gradients(self.family, self._eta(point, Z), shapes)
                first[:, group.slots] = sampling.log_likelihood(group, curves)
            for group, Z in self._pieces(plain=False):
                linked = self.linked(point, Z)
                derivs = sampling.log_likelihood(group, self.curves(point, Z, linked))
                chain_rule(derivs, linked)
                first[:, group.slots] = derivs[: 1 + core]
        for part in first:
            part[:] = part[slot]
        return self._row_terms(first, first[:0], self.design.matrix)

    def scores(self, point: Array) -> Array:
        return self.first_terms(point).scores()

    def terms_of(self, point: Array, rows: Array) -> RowDerivatives:
        """`terms` for some rows only."""
        some = object.__new__(type(self))
        vars(some).update(vars(self), sample=self.sample.take(rows))
        some.design = replace(self.design, matrix=self.design.matrix[rows])
        some._sort(collapse=True)
        return some.terms(point)


class SplineContributions:
    """The rows' scores, with their curvatures worked out only for the clusters that matter."""

    def __init__(self, objective: SplineObjective, point: Array) -> None:
        self.objective, self.point = objective, point
        self.first = objective.first_terms(point)
        self.scores, self.cluster_scores = self.first.scores, self.first.cluster_scores

    def typical(self, weight: Array) -> RowDerivatives:
        """With the average curvature in every row. `weight` is the objective's own."""
        objective, (core, count) = self.objective, self.first.first.shape
        with np.errstate(all="ignore"):
            mean = objective._log_likelihood(self.point)[2][hessian_pairs(core)] / objective.size
        return replace(self.first, second=np.broadcast_to(mean[:, None], (len(mean), count)))

    def leverages(self, inverse: Array) -> Array:
        """On the level and the covariates' effects, as if all rows were equally informative.

        Some cluster always has a high leverage on the curvature in a tail, which says nothing of
        whether there are enough clusters.
        """
        objective = self.objective
        design, count = objective.design, len(objective.sample)
        ridge, found = objective.alpha * np.eye(objective.n_slopes), np.full(count, 2.0)
        spread = np.linalg.pinv(design.correlation + ridge, hermitian=True)
        for first in range(0, count if objective.n_slopes else 0, 10 * _PIECE):
            rows = slice(first, first + 10 * _PIECE)
            found[rows] += quadratic(spread, np.asarray(design.matrix[rows]))
        return found / objective.size

    def curvatures(self, rows: Array, weight: Array, group: Array, n_groups: int) -> Array:
        summed = np.zeros((n_groups, len(self.point), len(self.point)))
        order = np.argsort(group, kind="stable")
        for own in np.array_split(order, 1 + len(order) // (5 * _PIECE)) if len(order) else ():
            terms, held = self.objective.terms_of(self.point, rows[own]), group[own]
            count = held[-1] - held[0] + 1
            found = terms.curvatures(np.arange(len(own)), weight[own], held - held[0], count)
            summed[held[0] : held[-1] + 1] += found
        return summed


class _SplineCurves(FamilyCurves):
    family: SplineModel

    def center(self) -> Values:
        return self.family._center(self.eta)


class _Linear(Curves):
    """Something linear in the log curves of flat rows. It serves formulas that only add those."""

    def __init__(self, model: SplineModel, eta: Values, shapes: Shapes) -> None:
        self.model, self.eta, self.shapes = model, eta, shapes

    def _of(self, term: Term, log_t: Array) -> Array:
        raise NotImplementedError

    def density(self, log_t: Array) -> Array:
        return self._of("density", log_t)

    def survival(self, log_t: Array) -> Array:
        return self._of("survival", log_t)

    def residual(self, log_t: Array) -> Array:
        return self._per_mean(self._of("area", log_t))

    def mean(self) -> Array:
        return self._of("area", np.array([-np.inf]))


class _Gradients(_Linear):
    """Each row's value and first derivatives."""

    def _of(self, term: Term, log_t: Array) -> Array:
        return self.model.evaluate(term, log_t, self.eta, self.shapes, 2 + len(self.shapes))


class _Totals(_Linear):
    """The weighted sum of the rows' values, gradients and Hessians in a point, as one column."""

    def __init__(
        self, model: SplineModel, eta: Values, shapes: Shapes, Z: Matrix, weight: Array
    ) -> None:
        super().__init__(model, eta, shapes)
        self.Z, self.weight = Z, weight

    def _of(self, term: Term, log_t: Array) -> Array:
        Z, weight, core = np.asarray(self.Z), self.weight, 1 + len(self.shapes)
        if not Z.size and len(log_t) == 1:
            Z, weight = Z[:1], weight.sum(keepdims=True)
        log_t, places = np.broadcast_to(log_t, weight.shape), hessian_places(core)
        parts, offset = self.model.parts(term, log_t, self.eta, self.shapes)
        size = core + Z.shape[1]
        found = np.zeros(1 + size + size**2)
        gradient, hessian = found[1 : 1 + size], found[1 + size :].reshape(size, size)
        totals, bend = np.zeros(places[-1, -1] + 1), np.zeros(len(weight))
        for rows, factor, lookup, table in parts:
            own, cells = weight[rows] * factor, lookup.T
            totals += (cells @ own) @ table
            if Z.size:
                moments = cells @ (Z[rows] * own[:, None])
                gradient[core:] += table[:, 1] @ moments
                hessian[:core, core:] += table[:, places[0]].T @ moments
                bend[rows] += own * (lookup @ table[:, places[0, 0]])
        found[0] = totals[0] + np.sum(weight * offset)
        gradient[:core], hessian[:core, :core] = totals[1 : 1 + core], totals[places]
        hessian[core:, :core], hessian[core:, core:] = hessian[:core, core:].T, gram(Z, bend, Z)
        return found[:, None]
