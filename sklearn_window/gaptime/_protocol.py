"""What the tools for gap-time models ask of a fit."""

from typing import Protocol, cast

import pandas as pd

from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.protocol import HasEstimates
from sklearn_window._helpers.typing import Array, Column, Model
from sklearn_window._tools.models import unwrap
from sklearn_window.intervals._types import Unit


class FitsGapEffect(HasEstimates, Protocol):
    bin_centers_: Array

    @property
    def gap_effect_(self) -> pd.DataFrame: ...

    def risk_ratio(self, gaps: Column, *, smooth: bool = False) -> pd.DataFrame: ...

    def _baseline_curve(
        self,
        cumulative: bool,
        bandwidth: float | None,
        method: str,
        stratum: object,
        confidence: float | None,
        time_unit: Unit,
    ) -> pd.DataFrame:
        """The `estimate` over the time observed, with `lower` and `upper` if it has a band."""

    def _marginal_surface(self, parameters: tuple[str, str] | None) -> pd.DataFrame:
        """The log marginal likelihood, less its maximum, over a grid of two hyperparameters."""

    def _drift_tests(self, sample: Sample, terms: bool) -> pd.DataFrame:
        """`statistic` and `df` by effect, from the rows that were fitted."""


def unwrap_gap_effect(model: Model, tool: str) -> FitsGapEffect:
    """The estimator inside a fitted model, if it has a gap effect for `tool` to work on."""
    estimator = unwrap(model)[0]
    if not hasattr(estimator, "_drift_tests"):
        raise ValueError(f"{tool} needs a GapTimeCox, not {type(estimator).__name__}.")
    fit = cast(FitsGapEffect, estimator)
    fit._estimates()  # Refuses one that is not fitted.
    return fit
