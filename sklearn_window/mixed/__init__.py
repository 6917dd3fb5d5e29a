"""Subjects that differ: a random effect on the scale of any family."""

from sklearn_window._helpers.public import publish
from sklearn_window.mixed._estimator import WindowMixedEffects

__all__ = ["WindowMixedEffects"]
publish(globals())
