"""Maximum likelihood for the standard families."""

from typing import TypeVar

from sklearn_window._estimator.family import FamilyEstimator
from sklearn_window.distributions import Exponential, Gamma, LogNormal, Weibull

_Estimator = TypeVar("_Estimator")
StandardFamily = FamilyEstimator  # The base that the manual of format 1 gave for new families.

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


def _with_shared_doc(cls: type[_Estimator]) -> type[_Estimator]:
    cls.__doc__ = f"{cls.__doc__}{SHARED_DOC}"
    return cls


@_with_shared_doc
class WindowExponential(FamilyEstimator):
    """Exponential durations with mean `scale`."""

    _family = Exponential


@_with_shared_doc
class WindowWeibull(FamilyEstimator):
    """Weibull durations, with survival `exp(-(t / scale) ** shape)`."""

    _family = Weibull


@_with_shared_doc
class WindowGamma(FamilyEstimator):
    """Gamma durations with mean `shape * scale`."""

    _family = Gamma


@_with_shared_doc
class WindowLogNormal(FamilyEstimator):
    """Log-normal durations with median `scale`; `shape` is the deviation of their logarithm."""

    _family = LogNormal
