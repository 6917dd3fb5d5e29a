"""Simulators with a known truth, and the 100-Car data."""

from sklearn_window._helpers.public import publish
from sklearn_window.datasets._100car import fetch_100car
from sklearn_window.datasets._fleet import make_fleet
from sklearn_window.datasets._mixture import UniformPareto
from sklearn_window.datasets._states import make_states
from sklearn_window.datasets._windows import make_intercepted, make_windows

__all__ = [
    "UniformPareto",
    "fetch_100car",
    "make_fleet",
    "make_intercepted",
    "make_states",
    "make_windows",
]
publish(globals())
