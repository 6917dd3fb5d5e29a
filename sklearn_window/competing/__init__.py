"""Intervals that can end in several ways."""

from sklearn_window._helpers.public import publish
from sklearn_window.competing._estimator import WindowCompetingRisks

__all__ = ["WindowCompetingRisks"]

publish(globals())
