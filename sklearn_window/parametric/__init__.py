"""Estimators that fit one family to all durations."""

from sklearn_window._helpers.public import publish
from sklearn_window.parametric._alternating import WindowAlternating
from sklearn_window.parametric._counts import WindowNegativeBinomial, WindowPoisson
from sklearn_window.parametric._families import (
    WindowExponential,
    WindowGamma,
    WindowGeneralizedGamma,
    WindowLogLogistic,
    WindowLogNormal,
    WindowWeibull,
)
from sklearn_window.parametric._mixture import WindowMixture
from sklearn_window.parametric._phase_type import WindowPhaseType
from sklearn_window.parametric._scipy_family import WindowFamily
from sklearn_window.parametric._spline import WindowSpline
from sklearn_window.parametric._waiting_time import WaitingTimeMixture

__all__ = [
    "WaitingTimeMixture",
    "WindowAlternating",
    "WindowExponential",
    "WindowFamily",
    "WindowGamma",
    "WindowGeneralizedGamma",
    "WindowLogLogistic",
    "WindowLogNormal",
    "WindowMixture",
    "WindowNegativeBinomial",
    "WindowPhaseType",
    "WindowPoisson",
    "WindowSpline",
    "WindowWeibull",
]
publish(globals())
