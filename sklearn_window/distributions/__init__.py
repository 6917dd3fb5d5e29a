"""Duration distributions as objects with curves."""

from sklearn_window._helpers.public import publish
from sklearn_window.distributions._base import Distribution
from sklearn_window.distributions._counts import NegativeBinomial, Poisson
from sklearn_window.distributions._coxian import Coxian
from sklearn_window.distributions._exponential import Exponential
from sklearn_window.distributions._gamma import Gamma
from sklearn_window.distributions._generalized_gamma import GeneralizedGamma
from sklearn_window.distributions._loglogistic import LogLogistic
from sklearn_window.distributions._lognormal import LogNormal
from sklearn_window.distributions._mixture import Mixture
from sklearn_window.distributions._pareto import GeneralizedPareto
from sklearn_window.distributions._piecewise import PiecewiseExponential, Step
from sklearn_window.distributions._remaining import Remaining as _Remaining  # noqa: F401
from sklearn_window.distributions._sampled import Sampled
from sklearn_window.distributions._scipy import SciPyLaw
from sklearn_window.distributions._spline import SplineHazard
from sklearn_window.distributions._weibull import Weibull

__all__ = [
    "Coxian",
    "Distribution",
    "Exponential",
    "Gamma",
    "GeneralizedGamma",
    "GeneralizedPareto",
    "LogLogistic",
    "LogNormal",
    "Mixture",
    "NegativeBinomial",
    "PiecewiseExponential",
    "Poisson",
    "Sampled",
    "SciPyLaw",
    "SplineHazard",
    "Step",
    "Weibull",
]
publish(globals())
