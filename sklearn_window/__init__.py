"""How long things last, when we only watched through a short window."""

from sklearn_window import (
    baselines,
    datasets,
    distributions,
    gaptime,
    inference,
    intervals,
    metrics,
    model_selection,
    plotting,
)
from sklearn_window.boosting import WindowGradientBoosting
from sklearn_window.competing import WindowCompetingRisks
from sklearn_window.exceptions import DoubtfulFitWarning, ModelCheckWarning, NoEstimateError
from sklearn_window.gaptime import GapTimeCox
from sklearn_window.inference import predict_distribution
from sklearn_window.inference._report import report
from sklearn_window.mixed import WindowMixedEffects
from sklearn_window.multistate import WindowMultiState
from sklearn_window.nonparametric import (
    CoxVardi,
    DenbyVardi,
    GammaProcessHazard,
    WindowKaplanMeier,
    WindowNPMLE,
)
from sklearn_window.parametric import (
    WaitingTimeMixture,
    WindowAlternating,
    WindowExponential,
    WindowFamily,
    WindowGamma,
    WindowGeneralizedGamma,
    WindowLogLogistic,
    WindowLogNormal,
    WindowMixture,
    WindowNegativeBinomial,
    WindowPhaseType,
    WindowPoisson,
    WindowSpline,
    WindowWeibull,
)
from sklearn_window.tail import WindowGPDTail

__version__ = "0.4.0"

__all__ = [
    "CoxVardi",
    "DenbyVardi",
    "DoubtfulFitWarning",
    "GammaProcessHazard",
    "GapTimeCox",
    "ModelCheckWarning",
    "NoEstimateError",
    "WaitingTimeMixture",
    "WindowAlternating",
    "WindowCompetingRisks",
    "WindowExponential",
    "WindowFamily",
    "WindowGPDTail",
    "WindowGamma",
    "WindowGeneralizedGamma",
    "WindowGradientBoosting",
    "WindowKaplanMeier",
    "WindowLogLogistic",
    "WindowLogNormal",
    "WindowMixedEffects",
    "WindowMixture",
    "WindowMultiState",
    "WindowNPMLE",
    "WindowNegativeBinomial",
    "WindowPhaseType",
    "WindowPoisson",
    "WindowSpline",
    "WindowWeibull",
    "baselines",
    "datasets",
    "distributions",
    "gaptime",
    "inference",
    "intervals",
    "metrics",
    "model_selection",
    "plotting",
    "predict_distribution",
    "report",
]
