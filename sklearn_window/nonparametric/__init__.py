"""Estimators that assume no family."""

from sklearn_window._helpers.public import publish
from sklearn_window.nonparametric._denby_vardi import DenbyVardi
from sklearn_window.nonparametric._gamma_process import GammaProcessHazard
from sklearn_window.nonparametric._kaplan_meier import WindowKaplanMeier
from sklearn_window.nonparametric._npmle import CoxVardi, WindowNPMLE

__all__ = ["CoxVardi", "DenbyVardi", "GammaProcessHazard", "WindowKaplanMeier", "WindowNPMLE"]
publish(globals())
