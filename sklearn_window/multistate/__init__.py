"""Processes that move among several states."""

from sklearn_window._helpers.public import publish
from sklearn_window.multistate._estimator import WindowMultiState

__all__ = ["WindowMultiState"]

publish(globals())
