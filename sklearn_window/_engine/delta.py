"""The delta method, for any quantity of any parametric fit.

A *quantity* is the log of something that is linear in a distribution: a survival probability, a
mean, an incidence. So it can be averaged over a random effect, or taken stratum by stratum, without
knowing which it is. Its variance is `gradient @ covariance @ gradient`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sklearn_window._engine.covariance import Covariance, Variance
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions._curves import Curves, FittedCurves
from sklearn_window.distributions._derivatives import Values
from sklearn_window.distributions._rounded import whole_epochs
from sklearn_window.distributions._terms import Term, log_add

# From the curves of some cells, and each cell's own argument such as a time, to a term.
Quantity = Callable[[Curves, Array], Term]


def log_survival(curves: Curves, times: Array) -> Term:
    return curves.survival(np.log(times))


def log_density(curves: Curves, times: Array) -> Term:
    return curves.density(np.log(times))


def log_mean(curves: Curves, _: Array) -> Term:
    return curves.mean


def log_restricted_mean(curves: Curves, horizon: Array) -> Term:
    return curves.shared(lambda own, end: own.area(0 * end, end), horizon, in_time=False)


def log_incidence(cause: int) -> Quantity:
    """The probability of having ended by a cause."""

    def from_zero(curves: Curves, times: Array) -> Term:
        if curves.step:
            return from_zero(curves.unrounded(), whole_epochs(times, curves.step))
        own, middle = curves.of_cause(cause), np.minimum(curves.center(), times)
        # In two halves, so that neither is endless both ways.
        return log_add([own.between(0 * middle, middle), own.between(middle, times)])

    return lambda curves, times: curves.shared(from_zero, times, in_time=False)


def solve_time(
    curves: Callable[[Array], tuple[Array, Array]], log_survival: Array, start: Array
) -> Array:
    """The log times at which a log survival takes these values, from log times near them.

    `curves` gives the log survival and the log density at log times. Newton's method works on the
    log cumulative hazard, which is a straight line for a Weibull, and keeps within a bracket.
    """
    log_t, target = np.array(start, float), np.log(-log_survival)
    low, high = np.full((2, len(log_t)), [[-np.inf], [np.inf]])
    for _ in range(100):
        survival, density = curves(log_t)
        if np.isnan(survival).all():
            return survival
        gap = target - np.log(-np.minimum(survival, 0.0))
        low, high = np.where(gap > 0, (log_t, high), (low, log_t))
        step = gap * -survival / np.exp(density - survival + log_t)
        step = np.clip(np.where(np.isnan(step), np.sign(gap), step), -3.0, 3.0)
        inside = (log_t + step >= low) & (log_t + step <= high)
        log_t = np.where(inside, log_t + step, (low + high) / 2)
        if not np.any((np.abs(step) > 1e-6) & (high - low > 1e-12)):  # The error is its square.
            break
    return log_t


class Linearized(NamedTuple):
    """A quantity by cell."""

    value: Array
    gradient: Array  # Cells x the parameters of the fit's point.
    in_effect: Array  # Its slope in a random effect.


class DeltaMethod:
    """For a fit that can linearise a quantity."""

    vcov: Covariance | None

    def linearized(
        self,
        X: Array | None,
        quantity: Quantity,
        at: Array,
        shift: Values = 0.0,
        derive: bool = True,
    ) -> Linearized:
        """`at` has a value for each cell, and `X` a row for each or one for all.

        `shift` is a random effect. Without `derive`, only the value is wanted.
        """
        raise NotImplementedError

    def at_zero(self) -> Array | None:
        """The rows that `X=None` stands for, unless that is one row of zeros."""
        return None

    def on_grid(self, X: Array | None, quantity: Quantity, at: Array) -> tuple[Array, Array]:
        """The value and the gradient, as arguments x rows of `X` (x parameters)."""
        X = self.at_zero() if X is None else X
        at = at + np.zeros(1 if X is None else len(X))
        cells = X if X is None or len(X) == 1 else np.tile(X, (at.size // max(len(X), 1), 1))
        with np.errstate(all="ignore"):
            value, gradient, _ = self.linearized(cells, quantity, at.ravel())
        return value.reshape(at.shape), gradient.reshape(*at.shape, gradient.shape[1])

    def variance_of(self, gradient: Array) -> Variance:
        if self.vcov is None:
            return Variance(np.where((gradient != 0).any(axis=-1), np.inf, 0.0))
        with np.errstate(all="ignore"):
            return self.vcov.variance_of(gradient)

    def hazard_gradient(self, X: Array | None, times: Array) -> Array:
        return -self.on_grid(X, log_survival, times)[1]

    def hazard_variance(self, X: Array | None, times: Array) -> Variance:
        return self.variance_of(self.hazard_gradient(X, times))

    def log_mean_gradient(self, X: Array | None) -> Array:
        return self.on_grid(X, log_mean, np.zeros(()))[1]

    def log_mean_variance(self, X: Array | None) -> Variance:
        value, gradient = self.on_grid(X, log_mean, np.zeros(()))
        variance = self.variance_of(gradient)
        return variance._replace(value=np.where(np.isfinite(value), variance.value, np.inf))


def linearize(fit: Any, X: Array | None, quantity: Quantity, at: Array, derive: bool) -> Linearized:
    """For any fitted distribution. One without the delta method gives a gradient of no columns."""
    if isinstance(fit, DeltaMethod):
        return fit.linearized(X, quantity, at, derive=derive)
    dist = fit.distribution(X)
    value = quantity(FittedCurves(dist), at).value
    return Linearized(value + np.zeros(len(at)), np.empty((len(at), 0)), np.zeros(len(at)))
