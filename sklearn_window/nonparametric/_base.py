"""What the nonparametric estimators share."""

import numpy as np

from sklearn_window._engine.curve_fit import CurveFit
from sklearn_window._engine.families.discrete import Frames
from sklearn_window._engine.hazards.product_limit import (
    ProductLimit,
    at_knots,
    rank_lifetimes,
    scoring_joints,
)
from sklearn_window._engine.npmle.frames import as_lifetimes, frame_log_likelihoods
from sklearn_window._engine.npmle.problem import TOLERANCE, MassFit
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.frames import warn_lattice
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Step
from sklearn_window.exceptions import NoEstimateError


class Nonparametric(DurationEstimator):
    """One distribution for all rows, known only as far as the data reach."""

    _takes_covariates = False
    # Whether `resolution` gives the distribution of the frame counts, or of what underlies them.
    _describes_counts = True

    def _review(self, sample: Sample) -> None:
        if self._resolution() is None and not self._period() and not sample.ended.all():
            warn_lattice(sample, _move_of_curve)

    def _row_scores(self, sample: Sample) -> Array:
        period = self._period()
        if period is None or not self._describes_counts:
            return super()._row_scores(sample)
        return frame_log_likelihoods(self._result.curve.smoothed(), sample, period)

    def _keep(self, fit: CurveFit, sample: Sample) -> None:
        self._result = fit
        self.horizon_ = fit.curve.horizon
        self.counts_ = sample.counts()

    def _keep_masses(self, found: MassFit, sample: Sample, *, maximum: bool = True) -> None:
        self.log_likelihood_, self.n_iter_ = found.log_likelihood, found.n_iter
        self.optimality_gap_ = found.gap
        self.converged_ = bool(found.gap <= TOLERANCE)
        if maximum and not self.converged_:
            warn(
                f"The optimality conditions are missed by {found.gap:.2g} after {found.n_iter} "
                "steps. The likelihood may have no maximum, as when delayed entry leaves ages "
                "with nobody at risk. Do not rely on this fit."
            )
        dist = step_from_masses(found.times, found.mass, found.area_beyond, sample)
        self._keep(CurveFit(dist), sample)


def _move_of_curve(frames: Sample, period: float) -> tuple[str, float]:
    """Only the cut rows differ in frames, and Kaplan-Meier's curve shows how much they matter."""
    rows = frames.take(~frames.running)
    if not rows.ended.any():
        return "", 0.0
    counted = as_lifetimes(Frames(period=period).admitted(rows), period)
    exact, framed = (ProductLimit(rank_lifetimes(r), rows.weight) for r in (rows, counted))
    settled = framed.at_risk - framed.events >= 10
    if not settled.any():
        return "", 0.0
    with np.errstate(all="ignore"):
        moves = np.abs(exact.log_survival - framed.log_survival) / np.sqrt(exact.variance())
    worst = int(np.argmax(np.where(settled, np.nan_to_num(moves), 0.0)))
    return f"the survival at {exact.times[worst]:g}", float(moves[worst])


def require_an_end(sample: Sample, rows: str = "rows") -> None:
    if not sample.ended.any():
        raise NoEstimateError(
            f"There is no finite estimate: none of the {len(sample)} usable {rows} ends inside its "
            "window. Longer or more windows are needed, or an estimator for other row kinds."
        )
    if sample.keeps_zero is not None and not sample.middle[sample.ended].any():
        raise NoEstimateError(
            "There is no finite estimate: every interval that ends does so within the period in "
            "which it began. Record the times with a shorter period."
        )


def step_from_masses(times: Array, mass: Array, area_beyond: float, sample: Sample) -> Step:
    """Unless `area_beyond` is zero, the last mass lies somewhere beyond its time, not at it."""
    survival = np.cumsum(mass[::-1])[::-1]
    survival = np.append(survival, 0.0 if area_beyond == 0 else survival[-1]) / survival[0]
    with np.errstate(divide="ignore"):
        levels = np.log(survival)
    knots = np.union1d(0.0, times)
    levels = at_knots(levels[1:], times, knots)
    return Step(knots, levels, joints=scoring_joints(sample), tail_area=area_beyond)


def step_from_curve(curve: ProductLimit, end: float, sample: Sample) -> Step:
    """A product-limit curve, known up to the longest length seen, `end`."""
    count = int(np.argmax(curve.exhausted)) + 1 if curve.exhausted.any() else len(curve.times)
    knots = np.union1d(0.0, curve.times[:count])
    levels = at_knots(curve.log_survival, curve.times, knots)
    if curve.exhausted.any() and curve.rows.first.max() >= count:
        warn(
            f"Every row at risk at the age {knots[-1]:g} ended before others entered, so the curve "
            "falls to zero there and ignores the longer rows. Use CoxVardi for length-biased "
            "rows, or a parametric family."
        )
    if levels[-1] > -np.inf and end > knots[-1]:
        knots, levels = np.append(knots, end), np.append(levels, levels[-1])
    return Step(knots, levels, joints=scoring_joints(sample))
