"""Cross-validation that never divides a window."""

from sklearn_window._helpers.public import publish
from sklearn_window.model_selection._compare import compare_models
from sklearn_window.model_selection._split import LeaveTwoOut, WindowKFold

__all__ = ["LeaveTwoOut", "WindowKFold", "compare_models"]
publish(globals())
