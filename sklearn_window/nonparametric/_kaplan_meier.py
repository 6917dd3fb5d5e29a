"""Product-limit estimates, forward and backward in time."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.clusters import find_clusters
from sklearn_window._engine.confidence import margin_of_error, survival_limits
from sklearn_window._engine.hazards.kaplan_meier import ProductLimitFit, fit_covariance
from sklearn_window._engine.hazards.product_limit import ProductLimit
from sklearn_window._engine.npmle.frames import as_lifetimes
from sklearn_window._engine.sample import Sample
from sklearn_window._engine.strata.comparison import compare_product_limits
from sklearn_window._estimator.docs import documented
from sklearn_window._estimator.wald import label_covariance
from sklearn_window._helpers.options import check_choice
from sklearn_window._helpers.typing import Array
from sklearn_window.intervals._refusals import checked_lifetimes, refuse, refuse_bands
from sklearn_window.nonparametric._base import require_an_end, step_from_curve
from sklearn_window.nonparametric._strata import CurvesByStratum


@documented
class WindowKaplanMeier(CurvesByStratum):
    """The product-limit estimate from the rows whose beginning, or end, was seen.

    Forward, it uses the rows of known age: those that start in the window, and running rows
    with an age as delayed entries (Winter and Földes). Backward in time, lc rows are the censored
    ones. "both" counts whole rows twice and each cut end once (Keiding and Gill); its variance
    allows for that. No direction can use dc rows of unknown age: `WindowNPMLE` does. If no row
    starts at age 0, the distribution is that among intervals which reach the earliest entry.

    Parameters
    ----------
    direction : {"forward", "backward", "both"}, default "forward"
    {covariance, frames_seen}
    {strata}

    Attributes
    ----------
    {curve}
    unused_counts_ : dict
        The rows that this direction could not use.
    covariance_type_ : {"observed", "sandwich", "jackknife"}
        The kind that was used. "observed" is Greenwood's formula.

    See Also
    --------
    WindowNPMLE : Uses every row, under stationarity.
    sklearn_window.inference.survival_band : Confidence intervals at times of your choice.

    References
    ----------
    Winter, B. B. and Földes, A. (1988). A product-limit estimator for use with length-biased data.
    The Canadian Journal of Statistics 16, 337-355.

    {renewals}

    Examples
    --------
    >>> from sklearn_window import WindowKaplanMeier, intervals
    >>> y = intervals.from_durations([1, 2, 3, 4, 9], ["nc", "rc", "nc", "rc", "lc"])
    >>> print(WindowKaplanMeier().fit(y).summary().estimate.round(3).to_dict())
    {1.0: 0.75, 3.0: 0.375}
    """

    _result: ProductLimitFit

    def __init__(
        self,
        direction: str = "forward",
        *,
        covariance: str = "auto",
        resolution: float | str | None = None,
        strata: str | Sequence[str] | None = None,
    ) -> None:
        self.direction = direction
        self.covariance = covariance
        self.resolution = resolution
        self.strata = strata

    def _rows_used(self, sample: Sample) -> Array:
        if self.direction == "forward":
            return ~sample.ageless
        return sample.ended | (~sample.running & (self.direction == "both"))

    def _product_limit(self, sample: Sample) -> tuple[ProductLimit, Sample, Sample]:
        """One curve, with the rows that it uses: as they are given, and as it reads them."""
        check_choice("direction", self.direction, ("forward", "backward", "both"))
        refuse_bands(sample, "A product-limit estimate needs exact times. Use WindowNPMLE.")
        if self.direction != "forward":
            remedy = "Delayed entry has no meaning backward in time. Use direction='forward'."
            delayed = (sample.age > 0) | (sample.running & ~sample.ageless)
            refuse(sample, delayed, "age", sample.age, remedy)
        used = rows = sample.without_places().take(self._rows_used(sample))
        if self.direction != "forward":
            whole, zeros = used.ended & ~used.running, np.zeros(len(used))
            rows = replace(used, ended=whole, running=zeros > 0, age=zeros)
        require_an_end(rows, f"rows for direction={self.direction!r}")
        if period := self._period():
            rows = as_lifetimes(rows, period)
        times_counted = 1.0 + rows.ended if self.direction == "both" else None
        curve = ProductLimit(checked_lifetimes(rows), rows.weight, multiple=times_counted)
        return curve, used, rows

    def _fit_curve(self, sample: Sample) -> tuple[ProductLimit, Sample]:
        (curve, used, rows), usable = self._product_limit(sample), self._rows_used(sample)
        dist = step_from_curve(curve, rows.total.max(), rows)
        fit = fit_covariance(curve, dist, find_clusters(used), self.covariance)
        self.covariance_type_, self.unused_counts_ = fit.kind, sample.take(~usable).counts()
        self._keep(fit, used)
        return curve, used

    def _compare_strata(self, sample: Sample, fits: list[Any], curves: list[Any]) -> None:
        with np.errstate(all="ignore"):
            test = compare_product_limits(sample, fits, curves, self.covariance)
        self._equal_curves_ = tuple(test)

    @property
    def nelson_aalen_(self) -> pd.Series:
        """The Nelson-Aalen cumulative hazard at each event time."""
        check_is_fitted(self)
        if self._strata():
            return self._by_stratum(lambda own: own.nelson_aalen_)
        fit = self._result
        index = pd.Index(fit.times, name="time")
        return pd.Series(np.cumsum(fit.events / fit.at_risk), index, name="nelson_aalen")

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """The survival by event time: `estimate se lower upper at_risk events nelson_aalen`.

        Confidence limits are symmetric in the log cumulative hazard, so they stay in [0, 1].
        """
        if self._strata():
            table = self._by_stratum(lambda own: own.summary(confidence))
            return label_covariance(table, self.covariance_type_)
        hazards, fit = self.nelson_aalen_, self._result
        hazard, variance = 0.0 - fit.curve.logsf(fit.times), fit.hazard_variance(None, fit.times)
        lower, upper = survival_limits(hazard, margin_of_error(variance, confidence))
        columns = {
            "estimate": np.exp(-hazard),
            "se": np.exp(-hazard) * np.where(np.isinf(hazard), 0.0, np.sqrt(variance.value)),
            "lower": lower,
            "upper": upper,
            "at_risk": fit.at_risk,
            "events": fit.events,
            "nelson_aalen": hazards,
        }
        table = pd.DataFrame(columns, index=hazards.index)
        return label_covariance(table, self.covariance_type_, fit.note)
