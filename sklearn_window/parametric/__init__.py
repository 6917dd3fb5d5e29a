"""Estimators that fit one family to all durations."""

from sklearn_window._helpers.public import publish
from sklearn_window.parametric._alternating import WindowAlternating
from sklearn_window.parametric._counts import WindowNegativeBinomial, WindowPoisson
from sklearn_window.parametric._families import (
    WindowExponential,
    WindowGamma,
    WindowLogNormal,
    WindowWeibull,
)
from sklearn_window.parametric._phase_type import WindowPhaseType

__all__ = [
    "WindowAlternating",
    "WindowExponential",
    "WindowGamma",
    "WindowLogNormal",
    "WindowNegativeBinomial",
    "WindowPhaseType",
    "WindowPoisson",
    "WindowWeibull",
]
publish(globals())
