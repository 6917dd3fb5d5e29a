"""Displays in scikit-learn's manner.

Build one with `from_estimator` or `from_intervals`. It keeps the plotted numbers in `data`, and
after `plot` the axes in `ax_` and the figure in `figure_`.
"""

from sklearn_window._helpers.public import publish
from sklearn_window.plotting._effects import EffectsDisplay
from sklearn_window.plotting._fit import FitDisplay, QuantileDisplay
from sklearn_window.plotting._gaps import (
    BaselineDisplay,
    GapEffectDisplay,
    MarginalLikelihoodDisplay,
)
from sklearn_window.plotting._incidence import CumulativeIncidenceDisplay
from sklearn_window.plotting._records import LifetimesDisplay, WindowsDisplay
from sklearn_window.plotting._states import OccupancyDisplay, TransitionsDisplay
from sklearn_window.plotting._subjects import SubjectEffectsDisplay
from sklearn_window.plotting._survival import SurvivalDisplay
from sklearn_window.plotting._threshold import (
    CrossValidationDisplay,
    MeanExcessDisplay,
    ThresholdStabilityDisplay,
)

__all__ = [
    "BaselineDisplay",
    "CrossValidationDisplay",
    "CumulativeIncidenceDisplay",
    "EffectsDisplay",
    "FitDisplay",
    "GapEffectDisplay",
    "LifetimesDisplay",
    "MarginalLikelihoodDisplay",
    "MeanExcessDisplay",
    "OccupancyDisplay",
    "QuantileDisplay",
    "SubjectEffectsDisplay",
    "SurvivalDisplay",
    "ThresholdStabilityDisplay",
    "TransitionsDisplay",
    "WindowsDisplay",
]
publish(globals())
