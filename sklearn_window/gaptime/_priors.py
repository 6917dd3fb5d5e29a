"""Priors on the gap effect."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import exprel
from sklearn.base import BaseEstimator

from sklearn_window._engine.hazards.gamma_process import log_marginal, weibull_increments
from sklearn_window._engine.hazards.priors import Bins, Evidence, Expansion, Hyperparameter
from sklearn_window._helpers.options import check_count, check_number
from sklearn_window._helpers.typing import Array


class Prior(BaseEstimator):
    """Hyperparameters left as None are chosen by marginal likelihood."""

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        """Check the hyperparameters, and describe those that can be chosen."""
        return {}

    def _expand(self, bins: Bins) -> Expansion:
        raise NotImplementedError

    def _criterion(self, bins: Bins, evidence: Evidence) -> Callable[[Any], float]:
        """The log marginal likelihood, as a function of a prior of this kind."""
        raise NotImplementedError

    def _count_periods(self, n_times: int) -> int | None:
        return None

    def _open(self, bins: Bins) -> dict[str, Hyperparameter]:
        return {k: v for k, v in self._space(bins).items() if getattr(self, k) is None}

    def _with(self, space: dict[str, Hyperparameter], point: Any) -> Self:
        filled = copy.copy(self)
        for (name, axis), coordinate in zip(space.items(), point, strict=True):
            setattr(filled, name, axis.value(coordinate))
        return filled

    def _check(self, name: str, low: float = 0, closed: str = "neither") -> None:
        if getattr(self, name) is not None:
            check_number(name, getattr(self, name), low, closed=closed)


class FlatPrior(Prior):
    """No smoothing: each bin has a free effect, and the fit is the plain partial likelihood."""

    def _expand(self, bins: Bins) -> Expansion:
        size = len(bins.centers)
        return Expansion(np.zeros(size), np.eye(size, size - 1), None)


class GaussianPrior(Prior):
    def _moments(self, bins: Bins) -> tuple[Array, Array]:
        raise NotImplementedError

    def _expand(self, bins: Bins) -> Expansion:
        mean, covariance = self._moments(bins)
        return Expansion(mean, _root(covariance), np.zeros(len(mean)))

    def _criterion(self, bins: Bins, evidence: Evidence) -> Callable[[Any], float]:
        """Laplace's approximation, with the likelihood taken as quadratic around the fit."""
        root = _root(evidence.information)

        def criterion(prior: GaussianPrior) -> float:
            mean, covariance = prior._moments(bins)
            shift = mean - evidence.log_psi
            pull = evidence.gradient - evidence.information @ shift
            lower = np.linalg.cholesky(np.eye(len(mean)) + root @ covariance @ root)
            spread = covariance @ pull
            held = solve_triangular(lower, root @ spread, lower=True, check_finite=False)
            fit = (evidence.gradient + pull) @ shift + pull @ spread - held @ held
            return float(fit / 2 - np.log(lower.diagonal()).sum())

        return criterion


def _root(matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.sqrt(np.maximum(values, 0.0))) @ axes.T


class RBFPrior(GaussianPrior):
    """A Gaussian process on log psi.

    Its covariance at the distance d is `amplitude**2 * exp(-d**2 / (2 * length_scale**2))`.

    Parameters
    ----------
    amplitude : float, optional
        When chosen, from 0.1 to 10: a smaller one would claim certainty that there is no effect.
    length_scale : float, optional
        In log gaps, or in the table's unit if `log_time` is False.
    log_time : bool, default True
        Measure the distance d between log gaps, which lets the effect change fastest just after
        an event.
    """

    def __init__(
        self,
        amplitude: float | None = None,
        length_scale: float | None = None,
        log_time: bool = True,
    ) -> None:
        self.amplitude = amplitude
        self.length_scale = length_scale
        self.log_time = log_time

    def _positions(self, bins: Bins) -> Array:
        return np.log(bins.centers) if self.log_time else bins.centers * bins.unit

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        self._check("amplitude")
        self._check("length_scale")
        span = float(np.ptp(self._positions(bins))) or 1.0
        return {
            "amplitude": Hyperparameter((np.log(0.1), np.log(10.0))),
            "length_scale": Hyperparameter((np.log(0.03 if self.log_time else 0.003), 0.0), span),
        }

    def _moments(self, bins: Bins) -> tuple[Array, Array]:
        at: Any = self._positions(bins)
        amplitude: Any = self.amplitude
        distance = (at - at[:, None]) / self.length_scale
        return np.zeros(len(at)), amplitude**2 * np.exp(-(distance**2) / 2)


class OrnsteinUhlenbeckPrior(GaussianPrior):
    """log psi starts at `initial` and relaxes towards zero, under random shocks.

    Parameters
    ----------
    initial : float, optional
        log psi just after an event.
    rate : float, optional
        The mean is `initial * exp(-rate * gap)`.
    volatility : float, optional
        The shocks' deviation per square root of time. With 0, log psi is exactly that mean, less
        its value in the last bin.
    """

    def __init__(
        self,
        initial: float | None = None,
        rate: float | None = None,
        volatility: float | None = None,
    ) -> None:
        self.initial = initial
        self.rate = rate
        self.volatility = volatility

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        self._check("initial", -np.inf)
        self._check("rate")
        self._check("volatility", closed="left")
        slowest, fastest = np.log(0.3 / bins.centers[-1]), np.log(1 / bins.centers[0])
        return {
            "initial": Hyperparameter((-8.0, 8.0), None, shifts_mean=5.0),
            "rate": Hyperparameter((slowest, fastest), 1 / bins.unit, shifts_mean=1.0),
            "volatility": Hyperparameter((np.log(0.01), fastest / 2 + 1.5), bins.unit**-0.5),
        }

    def _moments(self, bins: Bins) -> tuple[Array, Array]:
        gaps = bins.centers * bins.unit
        initial, rate, volatility = np.array([self.initial, self.rate, self.volatility], float)
        earlier = np.minimum(gaps, gaps[:, None])
        variance = volatility**2 * earlier * exprel(-2 * rate * earlier)
        return initial * np.exp(-rate * gaps), variance * np.exp(
            -rate * np.abs(gaps - gaps[:, None])
        )


class GammaProcessPrior(Prior):
    """Independent gamma increments of cumulative psi around a Weibull, `(gap / mean gap) ** shape`.

    This prior is conjugate to the full likelihood, so the fit alternates with a baseline that is
    constant over stretches of the calendar, and `ties` plays no part in it.

    Parameters
    ----------
    precision : float, optional
        An increment's variance is its mean over this. Infinite precision gives the Weibull.
    shape : float, optional
        Below 1, the risk falls with the time since the last event.
    n_periods : int, optional
        The number of calendar stretches, which hold equally many event times; by default twice
        the square root of their number.
    """

    def __init__(
        self,
        precision: float | None = None,
        shape: float | None = None,
        n_periods: int | None = None,
    ) -> None:
        self.precision = precision
        self.shape = shape
        self.n_periods = n_periods

    def _count_periods(self, n_times: int) -> int:
        if self.n_periods is None:
            return int(np.ceil(2 * np.sqrt(n_times)))
        return check_count("n_periods", self.n_periods)

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        self._check("precision", closed="right")
        self._check("shape")
        return {
            "precision": Hyperparameter((np.log(0.03), np.log(1e6))),
            "shape": Hyperparameter((np.log(0.05), np.log(20.0)), shifts_mean=2.0),
        }

    def _expand(self, bins: Bins) -> Expansion:
        increments = weibull_increments(bins.spans, self.shape)[:, 0]
        skew = (increments * np.array(self.precision, float)) ** -0.5
        return Expansion(np.log(increments / bins.widths), np.diag(skew), skew)

    def _criterion(self, bins: Bins, evidence: Evidence) -> Callable[[Any], float]:
        """The exact marginal likelihood given the baseline, whose overall level is maximised."""
        events, at_risk = evidence.events, evidence.expected / bins.widths

        def criterion(prior: Any) -> float:
            increments = weibull_increments(bins.spans, prior.shape)[:, 0]
            precision = prior.precision
            level = events.sum() / (increments @ at_risk)
            for _ in range(50 if np.isfinite(precision) else 0):
                # Newton's method in the log level, in which the criterion is concave.
                share = level * at_risk / (precision + level * at_risk)
                shapes = precision * increments + events
                bend = max(shapes @ (share * (1 - share)), 1e-12)
                step = (events.sum() - shapes @ share) / bend
                level *= np.exp(np.clip(step, -2, 2))
                if abs(step) < 1e-7:
                    break
            found = log_marginal(precision, increments, events, level * at_risk)
            return float(found + events.sum() * np.log(level))

        return criterion
