"""A family's log-likelihood as a function of its parameters, and its maximum.

The parameter vector is `(eta, *unconstrained shapes, *slopes)`: a row's log scale is
`eta + Z @ slopes` for the standardised covariates Z. Times enter only as `log t - eta`, so a
change of unit shifts `eta` and nothing else.
"""

from dataclasses import replace

import numpy as np

from sklearn_window._engine.design import standardize
from sklearn_window._engine.families.curves import FamilyCurves
from sklearn_window._engine.families.likelihood import Block, Likelihood
from sklearn_window._engine.families.terms import RowTerms
from sklearn_window._engine.newton import Evaluation, Maximum, maximize
from sklearn_window._engine.sample import Sample
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._family import Family, hessian_pairs
from sklearn_window.exceptions import NoEstimateError


class Regression:
    """One family on one sample. `reweigh` makes it ready for a resample at no other cost."""

    def __init__(
        self,
        family: type[Family],
        n_shapes: int,
        sample: Sample,
        period: float | None,
        names: list[str],
    ) -> None:
        if not sample.ended.any():
            raise NoEstimateError(
                f"There is no finite estimate: none of the {len(sample)} interval(s) fitted ends "
                "inside its window (all are rc or dc). Longer or more windows are needed."
            )
        self.family, self.sample, self.n_core = family, sample, 1 + n_shapes
        self.design = standardize(sample.X, sample.weight, names)
        self.n_slopes = len(self.design.center)
        self.likelihood, self.period = Likelihood(sample, period), period
        self._Z = [self.design.Z[block.rows] for block in self.likelihood.blocks]
        free = np.full(1 + self.n_slopes, np.inf)
        low, high = family._bounds(n_shapes)
        self.lower = np.concatenate([-free[:1], low, -free[1:]])
        self.upper = np.concatenate([free[:1], high, free[1:]])
        rows, columns = hessian_pairs(self.n_core)
        self._second = np.empty((self.n_core, self.n_core), dtype=np.intp)
        self._second[rows, columns] = self._second[columns, rows] = np.arange(len(rows))
        self._second += 1 + self.n_core
        self.reweigh(sample.weight)

    def reweigh(self, weight: Array) -> None:
        self.weight = self.likelihood.slot_weights(weight)
        self.size = float(self.weight.sum())

    def start(self) -> Array:
        """Least squares on the log lengths for the slopes, then the family's own guess."""
        sample = self.sample
        lengths = replace(sample, duration=sample.middle).total
        events = float(sample.weight @ sample.ended)
        seen = lengths > 0
        if not seen.any():
            raise NoEstimateError("There is no finite estimate: every duration is zero.")
        log_t, weight, Z = lengths, sample.weight, self.design.Z
        if not seen.all():
            log_t, weight, Z = log_t[seen], weight[seen], Z[seen]
        log_t, slopes = np.log(log_t), np.zeros(self.n_slopes)
        if self.n_slopes and len(log_t) > 10 * self.n_slopes:
            pull = weight * (log_t - weight @ log_t / weight.sum()) @ Z / self.size
            slopes = np.linalg.solve(self.design.correlation, pull)
            log_t -= Z @ slopes
        return np.concatenate([self.family._start(log_t, weight, events), slopes])

    def _jet(
        self, block: Block, Z: Array, point: Array, shapes: list[float], shift: Array | float = 0.0
    ) -> Array:
        eta = point[0] + Z @ point[self.n_core :] if self.n_slopes else point[0]
        return block.evaluate(FamilyCurves(self.family, eta + shift, shapes))

    def __call__(self, point: Array) -> Evaluation:
        core = self.n_core
        shapes, slope, bend = self.family._link(point[1:core])
        totals = np.zeros(self._second[-1, -1] + 1)
        gradient, hessian = np.zeros(len(point)), np.zeros((len(point), len(point)))
        for block, Z in zip(self.likelihood.blocks, self._Z, strict=True):
            jet, weight = self._jet(block, Z, point, list(shapes)), self.weight[block.slots]
            totals += jet @ weight
            if self.n_slopes:
                gradient[core:] += (jet[1] * weight) @ Z
                by_eta = jet[1 + core : 1 + 2 * core] * weight
                hessian[:core, core:] += by_eta @ Z
                hessian[core:, core:] += (Z.T * by_eta[0]) @ Z
        return self._finish(totals, gradient, hessian, slope, bend)

    def log_mean(self, point: Array) -> Evaluation:
        """The log mean at the covariates' centre, with its derivatives."""
        shapes, slope, bend = self.family._link(point[1 : self.n_core])
        jet = FamilyCurves(self.family, point[0], list(shapes)).mean()[:, 0]
        return self._finish(jet, np.zeros(len(point)), np.zeros((len(point),) * 2), slope, bend)

    def _finish(
        self, jet: Array, gradient: Array, hessian: Array, slope: Array, bend: Array
    ) -> Evaluation:
        """Fill in a jet, and apply the chain rule from each shape to its unconstrained value."""
        core = self.n_core
        gradient[:core], hessian[:core, :core] = jet[1 : 1 + core], jet[self._second]
        hessian[core:, :core] = hessian[:core, core:].T
        for j in range(1, core):
            hessian[j] *= slope[j - 1]
            hessian[:, j] *= slope[j - 1]
            hessian[j, j] += gradient[j] * bend[j - 1]
            gradient[j] *= slope[j - 1]
        return float(jet[0]), gradient, hessian

    def scores(self, point: Array) -> Array:
        """The gradient of each row's log-likelihood, as parameters x rows."""
        return self.terms(point).scores()

    def separate(self) -> None:
        """Give every row a slot of its own, so that equal rows may be shifted apart."""
        if self.likelihood.n_slots < len(self.sample):
            self.likelihood = Likelihood(self.sample, self.period, collapse=False)
            self._Z = [self.design.Z[block.rows] for block in self.likelihood.blocks]
            self.reweigh(self.sample.weight)

    def terms(self, point: Array, shift: Array | None = None) -> RowTerms:
        """Each row's log-likelihood and its derivatives, with `shift` added to its log scale."""
        shapes, slot = list(self.family._link(point[1 : self.n_core])[0]), self.likelihood.slot
        jets = np.empty((self._second[-1, -1] + 1, self.likelihood.n_slots))
        with np.errstate(all="ignore"):
            for block, Z in zip(self.likelihood.blocks, self._Z, strict=True):
                own = 0.0 if shift is None else shift[block.rows]
                jets[:, block.slots] = self._jet(block, Z, point, shapes, own)
        if jets.shape[1] == len(slot):
            for jet in jets:  # In place, which halves the peak of the memory.
                jet[:] = jet[slot]
        else:
            jets = jets[:, slot]
        return self._row_terms(jets, point)

    def mean_terms(self, point: Array) -> RowTerms:
        """Each row's log mean and its derivatives."""
        shapes = list(self.family._link(point[1 : self.n_core])[0])
        eta = point[0] + self.design.Z @ point[self.n_core :]
        return self._row_terms(FamilyCurves(self.family, eta, shapes).mean(), point)

    def _row_terms(self, jets: Array, point: Array) -> RowTerms:
        """Apply the chain rule from each shape to its unconstrained value, in place."""
        core, (rows, columns) = self.n_core, hessian_pairs(self.n_core)
        _, slope, bend = self.family._link(point[1:core])
        slope, pairs = np.append(1.0, slope), self._second - 1 - core
        first, second = jets[1 : 1 + core], jets[1 + core :]
        second *= (slope[rows] * slope[columns])[:, None]
        for j in range(1, core):
            second[pairs[j, j]] += first[j] * bend[j - 1]
            first[j] *= slope[j]
        owner = np.append(np.arange(core), np.zeros(self.n_slopes, np.intp))
        return RowTerms(first, second, pairs, owner, [*[None] * core, *self.design.Z.T], jets[0])

    def is_exact(self, point: Array) -> bool:
        """Whether the rows are whole, and the covariates alone explain their lengths."""
        sample = self.sample
        if not (
            self.n_slopes and sample.ended.all() and sample.upper is None and sample.total.all()
        ):
            return False
        return bool(np.ptp(np.log(sample.total) - self.design.Z @ point[self.n_core :]) < 1e-5)

    def make_possible(self, point: Array) -> Array:
        """Widen the scale until every row is possible under a law with an end point."""
        point = point.copy()
        with np.errstate(all="ignore"):
            for attempt in range(12):
                if np.isfinite(self(point)[0]):
                    break
                point[0] += 0.1 * 2**attempt
        return point

    def maximize(self, start: Array, tolerance: float | None = None) -> Maximum:
        """Estimates are good to `tolerance` squared, and their errors to `tolerance`."""
        if tolerance is None:  # Where an evaluation is dear, ten digits are enough.
            tolerance = 1e-5 if len(self.weight) > 20_000 else 1e-8

        def climb(point: Array) -> Maximum:
            return maximize(
                self, point, lower=self.lower, upper=self.upper, size=self.size, tolerance=tolerance
            )

        found = climb(start)
        return found if found.n_iter else climb(self.make_possible(found.point))
