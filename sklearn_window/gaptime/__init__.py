"""Repeated events: the effect of the time since the last one, with the calendar taken out."""

from sklearn_window._helpers.public import publish
from sklearn_window.gaptime._cox import GapTimeCox
from sklearn_window.gaptime._dispersion import DispersionResult, dispersion_test
from sklearn_window.gaptime._drift import proportional_hazards_test
from sklearn_window.gaptime._priors import (
    FlatPrior,
    GammaProcessPrior,
    OrnsteinUhlenbeckPrior,
    RBFPrior,
)
from sklearn_window.nonparametric import GammaProcessHazard

__all__ = [
    "DispersionResult",
    "FlatPrior",
    "GammaProcessHazard",
    "GammaProcessPrior",
    "GapTimeCox",
    "OrnsteinUhlenbeckPrior",
    "RBFPrior",
    "dispersion_test",
    "proportional_hazards_test",
]
publish(globals())
