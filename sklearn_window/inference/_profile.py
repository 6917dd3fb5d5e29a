"""Profile likelihood intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.special import expit, log_expit, logit

from sklearn_window._engine.covariance import invert_information
from sklearn_window._engine.families.fit import FamilyFit
from sklearn_window._engine.newton import Evaluation, Objective, by_differences, maximize
from sklearn_window._engine.tail.fit import TailFit
from sklearn_window._estimator.protocol import FitsFamily, family_part, fits_family
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.options import check_choice, check_number, normal_quantile
from sklearn_window._helpers.typing import Array, Column, Model, Rows, Table
from sklearn_window._tools.models import Data, unwrap
from sklearn_window.distributions._counts import CountFamily


def profile_interval(
    estimator: Model,
    X: Rows,
    y: Table | None = None,
    *,
    parameter: str | None = None,
    quantile: float | None = None,
    confidence: float = 0.95,
    at: Any = None,
    sample_weight: Column | None = None,
) -> tuple[float, float]:
    """The values of a parameter or quantile that a likelihood ratio test does not reject.

    It treats rows as independent, and warns if the sandwich covariance says otherwise. A side on
    which the likelihood never falls far enough gets the end of the parameter's range.

    Parameters
    ----------
    estimator : a parametric estimator or `WindowGPDTail`, alone or in a pipeline or search
    X, y, sample_weight
        As for `fit`.
    parameter : str, optional
        A name in `params_`.
    quantile : float, optional
        A share such as 0.99, instead. For the tail it must lie above the threshold, and the
        uncertainty of `tail_probability_` is included.
    confidence : float, default 0.95
    at : one row of covariates, optional
        Whose quantile; by default that where all covariates are zero.
    """
    if (parameter is None) == (quantile is None):
        raise ValueError("Give either parameter or quantile, and not both.")
    drop = normal_quantile(confidence) ** 2 / 2
    data = Data.read(X, y, sample_weight)
    model = data.fit(estimator)
    fitted, _, sample = data.reaching(model)
    if not fits_family(fitted):
        raise ValueError(
            f"profile_interval needs one parametric law, not {type(fitted).__name__}. "
            "Use bootstrap."
        )
    regression, fit = (
        fitted._problem(sample.take(sample.weight > 0)).regression,
        family_part(fitted),
    )
    profile = _Profile(regression, fit.point, regression.lower, regression.upper, regression.size)
    if parameter is not None:
        target = _parameter(fit, parameter)
    else:
        row = None if at is None else fitted._read_rows(unwrap(model, at)[1])
        if row is not None and len(row) != 1:
            raise ValueError(f"at has {len(row)} rows. Give one row of covariates.")
        target = _quantile(fitted, check_number("quantile", quantile, 0, 1), row, profile)
    limits, gradient, variance = profile.limits(target, drop)
    inflation = 1.0
    if fit.errors is not None and fit.errors.kind != "observed":
        inflation = float(fit.errors.spread(gradient[: len(fit.point)]).variance / variance)
    if inflation > 1.5:
        doubt(
            f"The sandwich variance is {inflation:.1f} times the observed one, so rows in a window "
            "look dependent and this interval is too narrow. Use bootstrap."
        )
    with np.errstate(over="ignore"):
        return float(target.natural(limits[0])), float(target.natural(limits[1]))


@dataclass
class _Target:
    """`linear @ point + curved(point[where])`, which the coordinate `pivot` is solved from."""

    linear: Array
    pivot: int
    natural: Callable[[float], Any]
    curved: Callable[[Array], float] | None = None
    where: tuple[int, ...] = ()

    def __call__(self, point: Array) -> Evaluation:
        value, gradient = float(self.linear @ point), self.linear.copy()
        hessian, where = np.zeros((len(point), len(point))), list(self.where)
        if self.curved is not None:
            extra, slope, hessian[np.ix_(where, where)] = by_differences(self.curved)(point[where])
            value += extra
            gradient[where] += slope
        return value, gradient, hessian


def _parameter(fit: FamilyFit, name: str) -> _Target:
    check_choice("parameter", name, fit.estimates.names)
    row = fit.estimates.names.index(name)
    linear, link = fit.jacobian[row], fit.estimates.links[row]
    if link == "pareto":
        return _Target(np.eye(len(linear))[1], 1, np.tanh)
    natural = {"log": np.exp, "logit": expit, "identity": float}[link]
    return _Target(linear, int(np.flatnonzero(linear)[0]), natural)


def _quantile(fitted: FitsFamily, share: float, X: Array | None, profile: "_Profile") -> _Target:
    fit, whole = family_part(fitted), fitted._law_fit()
    family, core = fit.family, fit.n_core
    if issubclass(family, CountFamily):
        raise ValueError("A quantile of counts has no smooth profile. Use quantile_band.")
    linear = np.concatenate([np.eye(core)[0], np.ravel(fit.standardized(X))])
    shapes = tuple(range(1, core))

    def log_quantile(free: Array, log_survival: float) -> float:
        law = family._build(family._link(free)[0], 1.0)
        return float(np.log(law._time_at(np.array(log_survival))))

    threshold, reached, variance = 0.0, 1.0, 0.0
    if isinstance(whole, TailFit):
        threshold, reached = whole.threshold, np.exp(np.ravel(whole.log_share(X))[0])
        with np.errstate(all="ignore"):
            variance = whole.hazard_spread(X, np.array([[threshold]])).variance[0, 0]
        if 1 - share >= reached:
            raise ValueError(
                f"quantile={share:g} lies below the threshold, whose quantile is "
                f"{1 - reached:.4g}. Use quantile_band, or a lower threshold."
            )
    if not variance:
        return _Target(linear, 0, np.exp, lambda free: log_quantile(free, np.log1p(-share)), shapes)
    profile.add_binomial(reached, (1 - reached) / (reached * variance))

    def curved(free: Array) -> float:
        left = np.log1p(-share) - log_expit(free[-1])
        return log_quantile(free[:-1], left) if left < 0 else np.nan

    where = (*shapes, len(linear))
    return _Target(np.append(linear, 0.0), 0, lambda c: threshold + np.exp(c), curved, where)


@dataclass
class _Profile:
    objective: Objective
    point: Array
    lower: Array
    upper: Array
    size: float

    def add_binomial(self, share: float, count: float) -> None:
        """One more parameter: the logit of a share, as if seen in `count` trials."""
        inner = self.objective

        def objective(point: Array) -> Evaluation:
            value, gradient, hessian = inner(point[:-1])
            value += count * (share * log_expit(point[-1]) + (1 - share) * log_expit(-point[-1]))
            now = expit(point[-1])
            bend = -count * now * (1 - now)
            return value, np.append(gradient, count * (share - now)), block_diag(hessian, bend)

        self.objective, self.point = objective, np.append(self.point, logit(share))
        self.lower, self.upper = np.append(self.lower, -np.inf), np.append(self.upper, np.inf)

    def _best_at(self, target: _Target, level: float, near: Array) -> tuple[float, Array]:
        """The highest likelihood, and its point, among those where the target equals `level`."""
        pivot = target.pivot
        rest = np.delete(np.arange(len(near)), pivot)

        def complete(others: Array) -> tuple[Array, Array, Array]:
            point = np.insert(others, pivot, 0.0)
            value, gradient, hessian = target(point)
            point[pivot] = (level - value) / gradient[pivot]
            return point, -gradient / gradient[pivot], -hessian / gradient[pivot]

        def objective(others: Array) -> Evaluation:
            point, slope, bend = complete(others)
            if not np.isfinite(point).all():
                return -np.inf, others, np.eye(len(others))
            value, gradient, hessian = self.objective(point)
            moves = np.eye(len(point))[:, rest]
            moves[pivot] = slope[rest]
            hessian = moves.T @ hessian @ moves + gradient[pivot] * bend[np.ix_(rest, rest)]
            return value, gradient @ moves, hessian

        # A law with an end point may rule out the first start; a longer law will not.
        wider, heavier = near.copy(), near.copy()
        wider[0] += 5.0
        heavier[1:2] = 0.1
        for start in (near, heavier, wider):
            bounds = {"lower": self.lower[rest], "upper": self.upper[rest]}
            found = maximize(objective, start[rest], **bounds, size=self.size, tolerance=1e-6)
            if np.isfinite(found.value):
                return found.value, complete(found.point)[0]
        return -np.inf, near

    def limits(self, target: _Target, drop: float) -> tuple[list[float], Array, float]:
        """Both limits, and the target's gradient and observed variance at the maximum."""
        with np.errstate(all="ignore"):
            top, _, hessian = self.objective(self.point)
            center, gradient, _ = target(self.point)
        inside = (self.point > self.lower) & (self.point < self.upper)
        variance = max(gradient @ invert_information(hessian, inside) @ gradient, 1e-300)
        unit = np.abs(gradient).max()
        step = np.sqrt(variance) if 1e-12 < variance / unit**2 < 1 else 0.25 * unit
        ends = self.lower[target.pivot], self.upper[target.pivot]
        limits = [
            self._limit(target, top - drop, center, sign * step, end)
            for sign, end in zip((-1, 1), ends, strict=True)
        ]
        return limits, gradient, variance

    def _limit(
        self, target: _Target, floor: float, center: float, step: float, end: float
    ) -> float:
        near, inner = self.point, center
        for _ in range(18):
            outer = max(inner + step, end) if step < 0 else min(inner + step, end)
            value, point = self._best_at(target, outer, near)
            if value < floor:
                break
            if outer == end:
                return np.copysign(np.inf, step)
            near, inner, step = point, outer, 1.5 * step
        else:
            return np.copysign(np.inf, step)

        def surplus(level: float) -> float:
            return max(self._best_at(target, level, near)[0] - floor, -1e6)

        return float(brentq(surplus, inner, outer, xtol=1e-9 * abs(step)))
