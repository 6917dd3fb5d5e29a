"""The semi-parametric model for long durations."""

from sklearn_window._helpers.public import publish
from sklearn_window.tail._estimator import WindowGPDTail

__all__ = ["WindowGPDTail"]
publish(globals())
