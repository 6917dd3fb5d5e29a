"""Finding a spline's maximum and its smoothness together.

Newton steps on the penalised log-likelihood take turns with updates of the smoothing, which
`smoothness` gets from the same Hessian. So the whole search costs little more than one fit.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg.lapack import dpotrf

from sklearn_window._engine.covariance import invert_information
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.model import Solution, penalized
from sklearn_window._engine.newton import Evaluation
from sklearn_window._engine.spline.smoothness import next_smoothing
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._spline_family import SplineFamily

_MAX_ROUNDS = 60  # Most searches take five to ten.
_GREATEST_FACTOR = 30.0  # By which one round may change the smoothing.
# Twice the gain that a Newton step promises. Below the first the log-likelihood is quadratic enough
# to choose the smoothing from; below the second a further round would move no estimate by a quarter
# of its standard error. The second also bounds the last change in the log smoothing.
_NEARLY_QUADRATIC, _SETTLED = 20.0, 0.05
# How far one step may raise and lower the log hazard at a knot. A rise is the greater danger, since
# the cumulative hazard grows as its exponential.
_GREATEST_RISE, _GREATEST_FALL = 1.5, 3.0


def _is_peaked(hessian: Array) -> bool:
    return not dpotrf(-hessian)[1]


class SplineSearch:
    """Called with a point, it gives the objective under the smoothing that it has come to."""

    def __init__(self, objective: Objective, family: SplineFamily) -> None:
        self.objective, self.family = objective, family
        self._last: tuple[bytes, Evaluation] | None = None  # A round starts where another ended.

    def __call__(self, point: Array) -> Evaluation:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = point.tobytes(), self.objective.log_likelihood(point)
        penalty, n_core = self.objective.penalty.copy(), self.objective.layout.n_core
        penalty[:n_core, :n_core] = self.family.penalty
        return penalized(self._last[1], point, penalty)

    def _settled_objective(self) -> Objective:
        return replace(self.objective, model=replace(self.objective.model, family=self.family))

    def climb(self, start: Array, choose_smoothing: bool, n_iter: int = 0) -> Solution:
        point, n_rounds = self._settle(start, choose_smoothing)
        # The tables have seven digits, which thousands of rows would outrun.
        tolerance = 1e-3 if len(self.objective.weight) > 5000 else 1e-5
        maximum = self.objective.maximize(point, tolerance, function=self)
        if maximum.status == "unbounded" and self.objective.is_rough:
            # The integrals' errors can hide a small step in a coefficient that its prior holds.
            step, is_free = maximum.direction, self._settled_objective().penalty.diagonal() == 0
            if np.abs(step[is_free]).max() < 1e-2 and -step @ maximum.hessian @ step < _SETTLED:
                maximum = replace(maximum, status="converged")
        n_iter += n_rounds + maximum.n_iter
        return Solution(self._settled_objective(), replace(maximum, n_iter=n_iter))

    def _settle(self, point: Array, choose_smoothing: bool) -> tuple[Array, int]:
        """Take turns at a Newton step and an update of the smoothing, until neither moves."""
        core, reach, last_move = self.objective.layout.n_core, _GREATEST_FACTOR, 0.0
        for n_rounds in range(1, _MAX_ROUNDS + 1):  # noqa: B007
            step = self.objective.maximize(point, 1e-12, function=self._damped, max_steps=1)
            stuck = step.status == "stalled" and np.array_equal(step.point, point)
            if stuck or not np.isfinite(step.value):
                break
            point, family, move, gain = step.point, self.family, 0.0, np.inf
            with np.errstate(all="ignore"):
                _, gradient, hessian = self(point)
            if _is_peaked(hessian[step.free][:, step.free]):
                inverse = invert_information(hessian, step.free)
                gain = float(gradient @ inverse @ gradient)
            if choose_smoothing and gain < _NEARLY_QUADRATIC:
                peak = (point + inverse @ gradient)[:core]
                best = next_smoothing(family, peak, inverse[:core, :core], reach)
                move = float(np.log(best / family.smoothing))
                if move * last_move < 0 and abs(move) > abs(last_move) / 2:  # It swings.
                    move, reach = -last_move / 2, np.exp(abs(last_move) / 2)
                family, last_move = family.smoothed(family.smoothing * np.exp(move)), move
            self.family = family.resolving(point[1:core])
            if self.family is not family:  # The tables have other panels now.
                self.objective, self._last = self._settled_objective(), None
            if abs(move) < _SETTLED and gain < _SETTLED:
                break
        return point, n_rounds

    def _damped(self, point: Array) -> Evaluation:
        """With a Hessian under which Newton's step changes the log hazard modestly at every knot.

        Far from the maximum, the coefficients that few rows determine would take wild steps.
        """
        value, gradient, hessian = self(point)
        if not np.isfinite(value + hessian.sum()):
            return value, gradient, hessian
        family, shapes, size = self.family, self.objective.layout.shapes, self.objective.size
        at_knots = np.zeros((len(family.knots) - 1, len(point)))
        at_knots[:, shapes] = family.columns[1:] * family._link(point[shapes])[1]
        metric = at_knots.T @ at_knots / len(at_knots)
        for damping in (0.0, *size * 3.0 ** np.arange(-14, 2)):
            trial = hessian - damping * metric
            if _is_peaked(trial):
                change = at_knots @ np.linalg.solve(-trial, gradient)
                if change.max() < _GREATEST_RISE and change.min() > -_GREATEST_FALL:
                    return value, gradient, trial
        return value, gradient, hessian - size * metric
