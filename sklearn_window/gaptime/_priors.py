"""Priors on the gap effect, the hazard ratio by time since the last event."""

import copy
from collections.abc import Callable
from itertools import product
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import exprel
from sklearn.base import BaseEstimator, clone

from sklearn_window._engine.hazards.gamma_process import weibull_increments
from sklearn_window._engine.hazards.marginals import GammaMarginal, GaussianMarginal, symmetric_root
from sklearn_window._engine.hazards.priors import (
    Bins,
    Evidence,
    Expansion,
    Hyperparameter,
    MarginalLikelihood,
    Values,
    log_marginals,
)
from sklearn_window._helpers.options import check_choice, check_count, check_number
from sklearn_window._helpers.typing import Array

_SIDE = 41  # Points along each axis of a surface that is drawn.


class Prior(BaseEstimator):
    """Hyperparameters left as None are chosen by marginal likelihood."""

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        """Check the hyperparameters, and describe those that can be chosen."""
        return {}

    def _expand(self, bins: Bins) -> Expansion:
        raise NotImplementedError

    def _marginal(self, bins: Bins, evidence: Evidence) -> MarginalLikelihood:
        raise NotImplementedError

    def _baseline_periods(self) -> Callable[[int], int] | None:
        return None

    def _free(self, bins: Bins) -> dict[str, Hyperparameter]:
        return {k: v for k, v in self._space(bins).items() if getattr(self, k) is None}

    def _with(self, space: dict[str, Hyperparameter], point: Array) -> Self:
        filled = copy.copy(self)
        for (name, axis), coordinate in zip(space.items(), point, strict=True):
            setattr(filled, name, float(axis.value(coordinate)))
        return filled

    def _surface(
        self, bins: Bins, evidence: Evidence, parameters: tuple[str, str] | None
    ) -> pd.DataFrame:
        """The log marginal likelihood, less its maximum, over two hyperparameters."""
        whole = self._space(bins)
        names = list(whole)[-2:] if parameters is None else list(parameters)
        for name in names:
            check_choice("parameters", name, whole)
        if len(set(names)) != 2 or len(names) != 2:
            raise ValueError(f"parameters={parameters!r} is not valid. Name two of {list(whole)}.")
        space = {name: whole[name] for name in names}
        lines = [np.linspace(*axis.bounds, _SIDE) for axis in space.values()]
        with np.errstate(all="ignore"):
            points = np.array(list(product(*lines)))
            heights = log_marginals(self._marginal(bins, evidence), space, points, bins)
        index, columns = (
            pd.Index(axis.value(line), name=name)
            for (name, axis), line in zip(space.items(), lines, strict=True)
        )
        table = pd.DataFrame((heights - np.nanmax(heights)).reshape(_SIDE, -1), index, columns)
        table.attrs["chosen"] = [getattr(self, name) for name in names]
        return table

    def _columns(self, values: Values, *names: str) -> list[Array]:
        """Hyperparameters as columns of one length: those on trial, or else this prior's own."""
        columns = (
            values[k] if k in values else np.array([[getattr(self, k)]], float) for k in names
        )
        return list(np.broadcast_arrays(*columns))

    def _check(self, name: str, low: float = 0, closed: str = "neither") -> None:
        if getattr(self, name) is not None:
            check_number(name, getattr(self, name), low, closed=closed)


class FlatPrior(Prior):
    """No smoothing: each bin has a free effect, and the fit is the plain partial likelihood.

    See Also
    --------
    RBFPrior : The default, which smooths.

    References
    ----------
    Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
    PhD thesis, Columbia University.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> prior = sw.gaptime.FlatPrior()
    >>> fit = sw.GapTimeCox(prior, n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> print(fit.predict_gap_effect(1) > 3)
    True
    """

    def _expand(self, bins: Bins) -> Expansion:
        size = len(bins.centers)
        return Expansion(np.zeros(size), np.eye(size, size - 1), None)


class GaussianPrior(Prior):
    def _moments(self, bins: Bins, values: Values) -> tuple[Array, Array]:
        """The mean and covariance of the log gap effect for each trial."""
        raise NotImplementedError

    def _expand(self, bins: Bins) -> Expansion:
        (mean,), (covariance,) = self._moments(bins, {})
        return Expansion(mean, symmetric_root(covariance), np.zeros(len(mean)))

    def _marginal(self, bins: Bins, evidence: Evidence) -> MarginalLikelihood:
        return GaussianMarginal(evidence, lambda values: self._moments(bins, values))


class RBFPrior(GaussianPrior):
    """A Gaussian process prior on the log of the gap effect.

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

    See Also
    --------
    sklearn_window.plotting.MarginalLikelihoodDisplay : How the data choose among its options.

    References
    ----------
    Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
    PhD thesis, Columbia University. Chapter 8.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> prior = sw.gaptime.RBFPrior(amplitude=1.5)
    >>> fit = sw.GapTimeCox(prior, n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> print(fit.predict_gap_effect(1) > 3)
    True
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

    def _moments(self, bins: Bins, values: Values) -> tuple[Array, Array]:
        at = self._positions(bins)
        amplitude, length = (
            v[..., None] for v in self._columns(values, "amplitude", "length_scale")
        )
        covariance = amplitude**2 * np.exp(-((at - at[:, None]) ** 2) / (2 * length**2))
        return np.zeros(covariance.shape[:2]), covariance


class OrnsteinUhlenbeckPrior(GaussianPrior):
    """The log gap effect starts at `initial` and relaxes towards zero, under random shocks.

    Parameters
    ----------
    initial : float, optional
        The log gap effect just after an event.
    rate : float, optional
        The mean is `initial * exp(-rate * gap)`.
    volatility : float, optional
        The shocks' standard deviation per square root of time. With 0, the log gap effect is
        exactly that mean, less its value in the last bin.

    See Also
    --------
    RBFPrior : Assumes no direction.

    References
    ----------
    Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
    PhD thesis, Columbia University. Chapter 9.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> prior = sw.gaptime.OrnsteinUhlenbeckPrior(volatility=0)
    >>> fit = sw.GapTimeCox(prior, n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> print(fit.predict_gap_effect(1) > 3)
    True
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
            "initial": Hyperparameter((-8.0, 8.0), None, tilt=None),
            "rate": Hyperparameter((slowest, fastest), 1 / bins.unit),
            "volatility": Hyperparameter(
                (np.log(0.01), fastest / 2 + 1.5), bins.unit**-0.5, tilt=1.0
            ),
        }

    def _moments(self, bins: Bins, values: Values) -> tuple[Array, Array]:
        gaps = bins.centers * bins.unit
        initial, rate, volatility = self._columns(values, "initial", "rate", "volatility")
        decay, rate, earlier = (
            np.exp(-rate * gaps),
            rate[..., None],
            np.minimum(gaps, gaps[:, None]),
        )
        covariance = volatility[..., None] ** 2 * earlier * exprel(-2 * rate * earlier)
        covariance *= np.exp(-rate * np.abs(gaps - gaps[:, None]))
        if np.isnan(initial).any():  # Integrated out, under a normal prior of standard deviation 5.
            return 0 * decay, covariance + 25 * decay[:, None] * decay[..., None]
        return initial * decay, covariance


class GammaProcessPrior(Prior):
    """A gamma process prior on the cumulative gap effect, around a Weibull.

    The increments are independent, with the means of `(gap / mean gap) ** shape`.

    This prior is conjugate to the full likelihood, so the fit alternates with a baseline that is
    constant over periods of the calendar, and `ties` plays no part in it.

    Parameters
    ----------
    precision : float, optional
        An increment's variance is its mean over this. Infinite precision gives the Weibull.
    shape : float, optional
        Below 1, the risk falls with the time since the last event.
    n_periods : int, optional
        The number of calendar periods, which hold equally many event times; by default twice
        the square root of their number.

    See Also
    --------
    sklearn_window.GammaProcessHazard : The same prior, with no calendar.

    References
    ----------
    Teräväinen, T. (2014). Semiparametric estimation of a gaptime-associated hazard function.
    PhD thesis, Columbia University. Chapter 10.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> prior = sw.gaptime.GammaProcessPrior(precision=10)
    >>> fit = sw.GapTimeCox(prior, n_bins=8).fit(sw.datasets.make_fleet(100, random_state=0))
    >>> print(fit.predict_gap_effect(1) > 3)
    True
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

    def _baseline_periods(self) -> Callable[[int], int]:
        given = None if self.n_periods is None else check_count("n_periods", self.n_periods)
        return lambda n_times: given or int(np.ceil(2 * np.sqrt(n_times)))

    def _space(self, bins: Bins) -> dict[str, Hyperparameter]:
        self._check("precision", closed="right")
        self._check("shape")
        return {
            "precision": Hyperparameter((np.log(0.03), np.log(1e6)), tilt=-1.5),
            "shape": Hyperparameter((np.log(0.05), np.log(20.0))),
        }

    def _expand(self, bins: Bins) -> Expansion:
        increments = weibull_increments(bins.spans, np.array(self.shape, float))[:, 0]
        skew = (increments * np.array(self.precision, float)) ** -0.5
        return Expansion(np.log(increments / bins.widths), np.diag(skew), skew)

    def _marginal(self, bins: Bins, evidence: Evidence) -> MarginalLikelihood:
        def prototype(values: Values) -> tuple[Array, Array]:
            precision, shape = self._columns(values, "precision", "shape")
            return precision, weibull_increments(bins.spans, shape[..., None])[..., 0]

        return GammaMarginal(evidence, bins, prototype)


_BY_NAME = {
    "flat": FlatPrior,
    "rbf": RBFPrior,
    "ou": OrnsteinUhlenbeckPrior,
    "gamma": GammaProcessPrior,
}


def make_prior(prior: object) -> Prior:
    """A fresh prior from the option `prior`."""
    if isinstance(prior, Prior):
        return clone(prior)
    check_choice("prior", prior, _BY_NAME)
    return _BY_NAME[str(prior)]()
