"""Intervals, bands and tests for any estimator, pipeline or search."""

from sklearn_window._helpers.public import publish
from sklearn_window._tools.models import predict_distribution
from sklearn_window.inference._average import average_prediction
from sklearn_window.inference._bands import mean_band, quantile_band, survival_band
from sklearn_window.inference._bootstrap import BootstrapResult, bootstrap
from sklearn_window.inference._checks import CheckResult, renewal_test, stationarity_test
from sklearn_window.inference._contrast import contrast
from sklearn_window.inference._hypotheses import HypothesisResult, likelihood_ratio_test, wald_test
from sklearn_window.inference._incidence import incidence_band
from sklearn_window.inference._profile import profile_interval

__all__ = [
    "BootstrapResult",
    "CheckResult",
    "HypothesisResult",
    "average_prediction",
    "bootstrap",
    "contrast",
    "incidence_band",
    "likelihood_ratio_test",
    "mean_band",
    "predict_distribution",
    "profile_interval",
    "quantile_band",
    "renewal_test",
    "stationarity_test",
    "survival_band",
    "wald_test",
]
publish(globals())
