"""Gradient boosting on the likelihood of a family."""

from sklearn_window._helpers.public import publish
from sklearn_window.boosting._estimator import WindowGradientBoosting

__all__ = ["WindowGradientBoosting"]

publish(globals())
