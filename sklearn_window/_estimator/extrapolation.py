"""Warning of confidence intervals beyond the data, for a spline or a model that holds one."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.families.onsets import STATIONARY
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window.distributions._spline_family import SplineFamily

# An extrapolation matters if it holds more than this proportion of the mean, or of the intervals.
_MUCH = 0.02
_STEEP = 1 / 3  # A proportion of the intervals that end within one frame.
_ADVICE = "or fit a family whose tail you can defend."


class _Ages(NamedTuple):
    """What the rows of a spline show. The defaults are those of a named family."""

    first: float = 0.0  # The least age observed.
    last: float = np.inf
    identifies_mean: bool = True  # Whether running rows do.
    blurred: float = 0.0  # The age up to which all endings fall into one frame or one band.
    in_frames: bool = False


class WarnsBeyondData(WaldSummary, DurationEstimator):
    """`_fit` calls `_note_ages`."""

    def _note_ages(self, likelihood: Likelihood) -> None:
        """Keep what the rows of each spline reach, by the part's label."""
        parts = [part for part in likelihood.parts if part.objective.family._has_knots]
        if parts:
            self._ages_ = {part.label: tuple(_ages(part.objective)) for part in parts}

    def _observed(self, part: str | None) -> _Ages:
        """None stands for the part that the predictions describe."""
        if part is None:
            fit = self._distribution_fit()
            part = next(name for name, own in self._reported_fits().items() if own is fit)
        return _Ages(*vars(self).get("_ages_", {}).get(part, ()))

    def _warn_extrapolation(
        self, X: Array | None, times: Array | None, part: str | None = None, n_averages: int = 0
    ) -> None:
        first, last, identifies_mean, blurred, in_frames = self._observed(part)
        if last == np.inf:
            return
        fit = self._distribution_fit() if part is None else self._reported_fits()[part]
        dist = fit.distribution(X)

        def reported(by_row: Array) -> Array:
            return by_row.reshape(n_averages, -1).mean(axis=1) if n_averages else by_row

        if first and (early := np.max(reported(dist.cdf(first)))) > _MUCH:
            warn(
                f"No row was observed before the age {first:.4g}, by which the fit has ended "
                f"{early:.0%} of the intervals. That part is an extrapolation, so the confidence "
                "interval may miss. Report distribution_.remaining(age) from that age on."
            )
        if times is not None:
            if blurred:
                _warn_blurred(times, blurred, reported(dist.cdf(blurred)), in_frames)
            beyond = times[(times > last * (1 + 1e-9)) & (times < np.inf)]
            if beyond.size:
                warn(
                    f"The time {beyond.max():.4g} lies beyond {_named(last, part)}. The spline is "
                    "an extrapolation there, and its confidence interval may miss. Stay within "
                    f"the horizon, {_ADVICE}"
                )
        elif not identifies_mean and (late := np.max(reported(dist.residual_sf(last)))) > _MUCH:
            warn(
                f"{late:.0%} of the mean lies beyond {_named(last, part)}. That part is an "
                "extrapolation, so the confidence interval may miss. Report a quantile or a "
                f"restricted mean within the horizon, {_ADVICE}"
            )

    def _warn_incidence(self, X: Array | None, times: Array) -> None:
        """Unlike the survival, a cumulative incidence is not known at an infinite time."""
        self._warn_extrapolation(X, times)
        last = self._observed(None).last
        if last < np.inf and np.isinf(times).any():
            late = np.max(self._distribution_fit().distribution(X).sf(last))
            if late > _MUCH:
                warn(
                    f"{late:.0%} of the intervals end beyond {_named(last, None)}. Their causes "
                    "are an extrapolation, so the confidence interval of a cause's probability "
                    f"may miss. Report cumulative incidences within the horizon, {_ADVICE}"
                )

    @warn_once()
    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """The estimates with their standard errors and confidence intervals.

        A spline is described by its median where all covariates are zero.

        Parameters
        ----------
        confidence : float, default 0.95

        Returns
        -------
        DataFrame
            `estimate se lower upper` by parameter; its corner names the covariance.
        """
        table = super().summary(confidence)
        if not self._feature_names():  # Otherwise a median is only an intercept.
            for part in vars(self).get("_ages_", {}):
                names = table.index.str
                medians = names.endswith("median") & names.startswith(part and f"{part}:")
                self._warn_extrapolation(None, table["estimate"].to_numpy()[medians], part)
        return table


def _warn_blurred(times: Array, blurred: float, ended: Array, in_frames: bool) -> None:
    """Frames show only areas under the survival, so a steep fall also blurs half of the second."""
    limit = blurred * np.where(in_frames & (ended > _STEEP), 1.5, 1.0)
    doubtful = (times > 0) & (times < limit * (1 - 1e-9)) & (ended > _MUCH)
    if doubtful.any():
        warn(
            f"The data do not show how the {np.max(ended):.0%} of intervals that end before "
            f"{blurred:.4g} are spread, because times are too coarse. The spline's value at "
            f"{np.broadcast_to(times, doubtful.shape)[doubtful].min():.4g} rests on its smoothness "
            f"alone, and the confidence interval may miss. Report times from {np.max(limit):.4g} "
            "on, or record finer times."
        )


def _ages(objective: Objective) -> _Ages:
    sample, onsets, model = objective.sample, objective.model.sampling.onsets, objective.family
    truncated = ~sample.running | onsets.unrestricted
    one_curve = isinstance(model, SplineFamily) and not (
        model.shaped or (model.proportional and sample.X is not None)
    )
    period, blurred = objective.model.sampling.period, 0.0
    if sample.upper is not None:  # The earliest age by which some interval is known to have ended.
        latest = np.fmax(sample.age, 0.0) + np.fmax(sample.duration, sample.upper)
        earliest = np.argmin(np.where(sample.ended, latest, np.inf))
        blurred = float(latest[earliest]) if sample.banded[earliest] else 0.0
    return _Ages(
        float(sample.age.min()) if truncated.all() else 0.0,
        horizon(sample),
        bool(one_curve and sample.running.any() and onsets == STATIONARY),
        max(blurred, period or 0.0),
        bool(period),
    )


def _named(last: float, part: str | None) -> str:
    row = f"row of the state {part}" if part else "row"
    return f"the horizon of {last:.4g}, the greatest age at which a {row} was observed"
