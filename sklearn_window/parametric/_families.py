"""Maximum likelihood for the standard families."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_window._engine.covariance import covariance_of, score_variance
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.scale import ScaleRegression
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Exponential, Gamma, LogNormal, Weibull

SHARED_DOC = """

    Covariates multiply the scale by `exp(X @ coef_)`.

    Parameters
    ----------
    intervals : {"all", "first"}, default "all"
        Fit every row, or the first in each window. "all" stays consistent when neighbouring
        intervals are dependent; "first" needs them to be independent.
    covariance : {"auto", "observed", "sandwich"}, default "auto"
        "auto" takes the sandwich by window when some windows hold several rows and there are at
        least 30 windows, and three per parameter.
    resolution : float, optional
        The frame period, when durations are counts of frames.

    Attributes
    ----------
    coef_ : ndarray
        The effect of each covariate on the log scale.
    log_likelihood_, aic_, bic_ : float
    counts_ : dict
        The rows fitted, by censoring kind, counted with their weights.
    covariance_type_ : {"observed", "sandwich"}
    converged_ : bool
    n_iter_ : int
    """


class StandardFamily(ScaleRegression):
    """The options that the standard families share, and their fast refit."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if cls.__module__ == __name__:
            cls.__doc__ = f"{cls.__doc__}{SHARED_DOC}"

    def __init__(
        self, *, intervals: str = "all", covariance: str = "auto", resolution: float | None = None
    ) -> None:
        self.intervals = intervals
        self.covariance = covariance
        self.resolution = resolution

    def _refitter(self, sample: Sample, with_errors: bool) -> Callable[[Array], Any]:
        """Refits that reuse the sorted rows and start one Newton step from this fit."""
        regression = self._problem(self._select(replace(sample, labels=np.arange(len(sample)))))
        fitted, start = regression.sample, self._state["point"]
        found = regression.maximize(start)
        influence = covariance_of(found, None) @ regression.scores(start)

        def refit(copies: Array) -> Any:
            copies = copies[fitted.labels]
            resample = replace(fitted, weight=fitted.weight * copies)
            regression.reweigh(resample.weight)
            found = regression.maximize(start + influence @ resample.weight, tolerance=1e-5)
            if found.status != "converged" or not found.free.all():
                return cold(copies)
            meat = None
            if with_errors and self.covariance_type_ == "sandwich":
                scores = regression.scores(found.point)
                weight = fitted.weight * (copies if fitted.window is None else np.sqrt(copies))
                meat = score_variance(scores, weight, fitted.window)
            blank = self._blank()
            blank._keep(regression, found, resample, covariance_of(found, meat))
            return blank

        cold = super()._refitter(fitted, with_errors)
        return refit


class WindowExponential(StandardFamily):
    """Exponential durations with mean `scale`."""

    _family = Exponential


class WindowWeibull(StandardFamily):
    """Weibull durations, with survival `exp(-(t / scale) ** shape)`."""

    _family = Weibull


class WindowGamma(StandardFamily):
    """Gamma durations with mean `shape * scale`."""

    _family = Gamma


class WindowLogNormal(StandardFamily):
    """Log-normal durations with median `scale`; `shape` is the deviation of their logarithm."""

    _family = LogNormal
