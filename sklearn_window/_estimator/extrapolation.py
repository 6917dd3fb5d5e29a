"""Warning of confidence intervals beyond the data, for a spline or a model that holds one."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sklearn_window._engine.families.epochs import epoch_of
from sklearn_window._engine.families.listing import MUCH_DOUBT, UpperReach, least_length
from sklearn_window._engine.families.objective import Objective
from sklearn_window._engine.model import Likelihood
from sklearn_window._engine.spline.knots import horizon
from sklearn_window._engine.strata.rows import by_stratum
from sklearn_window._estimator.duration import DurationEstimator
from sklearn_window._estimator.wald import WaldSummary
from sklearn_window._helpers.typing import Array
from sklearn_window._helpers.warn import warn, warn_once
from sklearn_window.distributions import Distribution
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
    upper: tuple[float, ...] = ()  # The fields of `UpperReach`.


class _Reach(NamedTuple):
    """How far the data of one spline reach, and the rows of a distribution that it describes."""

    ages: _Ages
    where: str  # Such as " of the state on".
    dist: Distribution
    rows: Array | bool

    @property
    def horizon(self) -> str:
        return (
            f"the horizon of {self.ages.last:.4g}, the greatest age at which a row{self.where} was "
            "observed"
        )

    def reported(self, by_row: Array, n_averages: int = 0) -> Array:
        """These rows' values, or their part in the averages over so many equal runs of rows."""
        by_row = np.where(self.rows, by_row, 0.0)
        return by_row.reshape(n_averages, -1).mean(axis=1) if n_averages else by_row

    def most(self, by_row: Array, n_averages: int = 0) -> float:
        return float(np.max(self.reported(by_row, n_averages)))

    def warn_beyond(self, times: Array | None, n_averages: int = 0) -> None:
        """Of intervals at `times`, which may have a column for each row; for None, the mean's."""
        (first, last, identifies_mean, blurred, in_frames, upper), dist = self.ages, self.dist
        if first and (early := self.most(dist.cdf(first), n_averages)) > _MUCH:
            warn(
                f"No row{self.where} was observed before the age {first:.4g}, by which the fit has "
                f"ended {early:.0%} of the intervals. That part is an extrapolation, so the "
                "confidence interval may miss. Report distribution_.remaining(age) from that age "
                "on."
            )
        if (reach := UpperReach(*upper)).most < np.inf:
            self._warn_unlisted(reach, times is None, n_averages)
        if times is not None:
            if np.ndim(times) == 2 and times.shape[1:] == np.shape(self.rows):
                times = np.where(self.rows, times, 0.0)
            if blurred:
                ended = self.reported(dist.cdf(blurred), n_averages)
                _warn_blurred(times, blurred, ended, in_frames)
            beyond = times[(times > last * (1 + 1e-9)) & (times < np.inf)]
            if beyond.size:
                warn(
                    f"The time {beyond.max():.4g} lies beyond {self.horizon}. The spline is "
                    "an extrapolation there, and its confidence interval may miss. Stay within "
                    f"the horizon, {_ADVICE}"
                )
        elif (
            not identifies_mean and (late := self.most(dist.residual_sf(last), n_averages)) > _MUCH
        ):
            warn(
                f"{late:.0%} of the mean lies beyond {self.horizon}. That part is an "
                "extrapolation, so the confidence interval may miss. Report a quantile or a "
                f"restricted mean within the horizon, {_ADVICE}"
            )

    def _warn_unlisted(self, reach: UpperReach, of_mean: bool, n_averages: int) -> None:
        if self.most(reach.doubt(self.dist, of_mean), n_averages) > MUCH_DOUBT:
            warn(
                f"Hardly any interval{self.where} longer than {reach.most:.4g} could have been "
                "listed, and the rows do not show that such intervals are rare. The whole curve "
                "rests on the spline's extrapolation to them, so the confidence interval may miss. "
                f"Use records that span a longer time or hold the unfinished intervals, {_ADVICE}"
            )


class WarnsBeyondData(WaldSummary, DurationEstimator):
    """`_fit` calls `_note_ages`."""

    def _note_ages(self, likelihood: Likelihood) -> None:
        """Keep what the rows of each spline reach, by the part's label."""
        parts = [part for part in likelihood.parts if part.objective.family._has_knots]
        if parts:
            self._ages_ = {part.label: tuple(_ages(part.objective)) for part in parts}

    def _reaches(self, X: Array | None, part: str | None) -> Iterator[_Reach]:
        """Of each spline that describes some rows of `X`. None is the part that predicts."""
        fits, strata = self._reported_fits(), self._strata()
        if part is None:
            part = next(name for name, own in fits.items() if own is self._distribution_fit())
        stored = vars(self).get("_ages_", {})
        if not strata:
            if part in stored:
                where = f" of the state {part}" * bool(part)
                yield _Reach(_Ages(*stored[part]), where, fits[part].distribution(X), True)
            return
        codes = np.arange(len(strata.levels))[:, None] if X is None else X
        for code, _ in by_stratum(codes):
            label = strata.labels[code]
            if code >= 0 and (key := f"{part}:{label}" if part else label) in stored:
                where = f" of the state {part}" * bool(part) + f" in the stratum {label!r}"
                dist = fits[part].distribution(X)
                yield _Reach(_Ages(*stored[key]), where, dist, codes[:, -1] == code)

    def _warn_extrapolation(
        self, X: Array | None, times: Array | None, part: str | None = None, n_averages: int = 0
    ) -> None:
        for reach in self._reaches(X, part):
            reach.warn_beyond(times, n_averages)

    def _warn_incidence(self, X: Array | None, times: Array) -> None:
        """Unlike the survival, a cumulative incidence is not known at an infinite time."""
        for reach in self._reaches(X, None):
            reach.warn_beyond(times)
            if (
                np.isinf(times).any()
                and (late := reach.most(reach.dist.sf(reach.ages.last))) > _MUCH
            ):
                warn(
                    f"{late:.0%} of the intervals end beyond {reach.horizon}. Their causes "
                    "are an extrapolation, so the confidence interval of a cause's probability "
                    f"may miss. Report cumulative incidences within the horizon, {_ADVICE}"
                )

    def _parameter_table(self, confidence: float) -> pd.DataFrame:
        """A report warns of the medians that it shows among the durations."""
        unwarned = copy(self)
        unwarned._ages_ = {}
        return unwarned.summary(confidence)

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
            strata, medians = self._strata(), table["estimate"].filter(regex="median$")
            for part in self._reported_fits():
                longest = [  # Of the causes, in each stratum.
                    medians[medians.index.str.startswith(begins)].max()
                    for label in (strata.labels if strata else [""])
                    for begins in ["".join(f"{word}:" for word in (part, label) if word)]
                ]
                if not np.isnan(longest).all():
                    self._warn_extrapolation(None, np.array([longest]), part)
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
    prevalent = sample.running & (not onsets.unrestricted)
    one_curve = isinstance(model, SplineFamily) and not (
        model.shaped or (model.proportional and sample.X is not None)
    )
    sampling, blurred = objective.model.sampling, 0.0
    period = None if epoch_of(sampling) else sampling.period  # Nothing ends within an epoch.
    if sample.upper is not None:  # The earliest age by which some interval is known to have ended.
        latest = np.fmax(sample.age, 0.0) + np.fmax(sample.duration, sample.upper)
        earliest = np.argmin(np.where(sample.ended, latest, np.inf))
        blurred = float(latest[earliest]) if sample.banded[earliest] else 0.0
    return _Ages(
        least_length(replace(sample, running=prevalent)),
        horizon(sample),
        bool(one_curve and objective.model.sampling.needs_mean(sample).any()),
        max(blurred, period or 0.0),
        bool(period),
        tuple(UpperReach.of(sample)),
    )
