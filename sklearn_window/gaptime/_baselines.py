"""A fit's baseline hazards, by stratum and for the reference covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.baseline import (
    Baseline,
    Windows,
    choose_bandwidth,
    kernel_windows,
    sum_jumps,
)
from sklearn_window._engine.hazards.gap_results import GapFit
from sklearn_window._estimator.wald import wald_table
from sklearn_window._helpers.options import check_choice, check_number
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array
from sklearn_window.gaptime._labels import locate
from sklearn_window.intervals._types import ByRow


@dataclass(frozen=True)
class Baselines:
    """A baseline is the hazard of a unit in the last bin, with the reference covariates."""

    fit: GapFit

    def places(self, labels: ByRow | None) -> ByRow:
        """Where a stratum, or each of several, stands among the fit's baselines."""
        strata = self.fit.strata
        if strata is None:
            if labels is not None:
                raise ValueError("stratum is given, but the fit has no strata. Leave it out.")
            return 0
        known = f"Give stratum= one of {pd.Series(strata[:10]).tolist()}."
        if labels is None:
            raise ValueError(f"Each stratum has a baseline of its own. {known}")
        return locate(strata, labels, "stratum", known)

    def of(self, stratum: ByRow | None) -> Baseline:
        place = self.places(stratum)
        if not isinstance(place, int):
            raise ValueError(f"stratum={stratum!r} names several strata. Give one.")
        return self.fit.baselines[place]

    def require_covariance(self) -> None:
        if self.fit.baseline.vcov is None:
            raise ValueError("This fit was stored without the baseline's covariance. Fit it again.")

    @property
    def _away(self) -> Array:
        """From the covariates that the engine's baseline is for to the reference."""
        return self.fit.reference(self.fit.estimates.values[self.fit.slopes]) - self.fit.center

    @property
    def factor(self) -> float:
        return float(np.exp(self._away @ self.fit.estimates.values[self.fit.slopes]))

    def _jumps(self, baseline: Baseline, method: str) -> Array:
        check_choice("method", method, ("breslow", "inverse_risk"))
        return (baseline.breslow if method == "breslow" else baseline.inverse_risk) * self.factor

    def steps(self) -> pd.Series:
        parts = [
            pd.Series(
                np.cumsum(self._jumps(b, "breslow")),
                pd.Index(b.times, name="time"),
                name="baseline",
            )
            for b in self.fit.baselines
        ]
        if self.fit.strata is None:
            return parts[0]
        strata = list(self.fit.strata)
        return pd.concat(
            parts, keys=strata, names=None if isinstance(strata[0], tuple) else ["stratum"]
        )

    def cumulative(
        self, at: Array, method: str, stratum: ByRow | None, confidence: float | None
    ) -> Array | pd.DataFrame:
        baseline = self.of(stratum)
        counts, inside = (
            baseline.count_until(at),
            at - rounding_tolerance(0.0, at) <= baseline.span[1],
        )
        if confidence is not None:
            windows = ((slice(count), 1.0) for count in counts)
            return self._confidence_band(baseline, at, windows, inside, method, confidence)
        return np.where(
            inside, np.append(0.0, np.cumsum(self._jumps(baseline, method)))[counts], np.nan
        )

    def smooth(
        self,
        at: Array,
        bandwidth: float | None,
        method: str,
        stratum: ByRow | None,
        confidence: float | None,
    ) -> Array | pd.DataFrame:
        baseline = self.of(stratum)
        width = (
            choose_bandwidth(baseline)
            if bandwidth is None
            else check_number("bandwidth", bandwidth)
        )
        windows = kernel_windows(baseline, at, width)
        inside = (at >= baseline.span[0]) & (at <= baseline.span[1])
        if confidence is not None:
            return self._confidence_band(baseline, at, windows, inside, method, confidence)
        jumps = self._jumps(baseline, method)
        return np.where(inside, [np.sum(jumps[run] * weight) for run, weight in windows], np.nan)

    def _confidence_band(
        self,
        baseline: Baseline,
        at: Array,
        windows: Windows,
        inside: Array,
        method: str,
        confidence: float,
    ) -> pd.DataFrame:
        if method != "breslow":
            raise ValueError(f"method={method!r} has no confidence band. Use method='breslow'.")
        self.require_covariance()
        sums = sum_jumps(baseline, windows)
        sums.gradient[:, self.fit.slopes] += self._away
        with np.errstate(divide="ignore"):
            values = np.where(inside, np.log(sums.value * self.factor), np.nan)
        variance = sums.variance_of(self.fit.estimates.vcov)
        table = wald_table(
            pd.Index(at, name="time"), ["log"] * len(at), values, variance, confidence
        )
        # Without an event, an interval on the log scale sets no upper bound on the hazard.
        table.loc[values == -np.inf, ["se", "upper"]] = np.nan
        return table
