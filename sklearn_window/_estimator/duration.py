"""The base of the estimators that fit a distribution of durations."""

from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.checks.censoring import check_censoring
from sklearn_window._engine.checks.family import check_record, check_stationarity
from sklearn_window._engine.checks.moments import Finding
from sklearn_window._engine.families.discrete import sampling_model
from sklearn_window._engine.families.epochs import Epochs
from sklearn_window._engine.families.sampling import SamplingModel
from sklearn_window._engine.families.simulate import simulate
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.advice import Adviser
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.checks import Check
from sklearn_window._estimator.frames import (
    read_clock,
    read_period,
    warn_lattice,
    warn_merged_runs,
    warn_not_in_epochs,
    warn_unseen_intervals,
)
from sklearn_window._estimator.inputs import count_rows
from sklearn_window._estimator.onsets import read_onsets, warn_selection
from sklearn_window._estimator.protocol import DistributionFit, Traits
from sklearn_window._helpers.typing import Array, Rows, Table
from sklearn_window._helpers.warn import warn
from sklearn_window.distributions import Distribution, PiecewiseExponential
from sklearn_window.distributions._labels import with_labels
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import read_table, refuse_continued_residuals

# The order of `checks_`. Others follow.
_FIRST_CHECKS = "censoring", "distribution", "covariates", "onsets", "ages", "random_effects"


class DurationEstimator(WindowEstimator):
    """Predictions and scores from a `_result` that is a `DistributionFit`."""

    _fits_epochs: ClassVar[bool] = False  # Whether it has the model of `Epochs`.

    def _distribution_fit(self) -> DistributionFit:
        check_is_fitted(self)
        fit: DistributionFit = self._result
        return fit

    def _resolution(self) -> float | str | None:
        """The option, wherever it is given."""
        return getattr(self, "resolution", "exact")

    def _note_period(self, y: Table) -> None:
        if clock := read_clock(self._resolution(), y):
            self._clock_ = clock

    def _period(self) -> float | None:
        return read_period(self._resolution()) or vars(self).get("_clock_", (None,))[0]

    def _sampling(self) -> SamplingModel:
        onsets = read_onsets(getattr(self, "onset_trend", 0.0))
        period, in_epochs = vars(self).get("_clock_", (None, False))
        if in_epochs and self._fits_epochs:
            return Epochs(onsets, period)
        return sampling_model(self._period(), onsets)

    def _fitted_sampling(self) -> SamplingModel:
        return self._sampling()

    def _settings(self) -> "DurationEstimator":
        """The estimator that holds the options on the rows, such as `intervals`."""
        return self

    def _families(self) -> list["DurationEstimator"]:
        """The estimators whose options describe the curves: this one, or those that it wraps."""
        return [self]

    def _routed(self, options: dict[str, object]) -> dict[str, object]:
        """Its own arguments that give these options to each of `_families`."""
        return options

    def _with_options(self, **options: object) -> Self:
        changed = self._blank()
        for name, value in self._routed(options).items():
            setattr(changed, name, value)
        return changed

    def _check_options(self, sample: Sample) -> None:
        """Raise what a fit to these rows would raise of the options, without fitting."""
        self._strata_option()
        self._sampling()

    def _other_family(self) -> str:
        """The advice if the family does not fit; empty if the estimator assumes none."""
        return ""

    def _sees_onsets(self) -> bool:
        """Options that pick each window's first intervals say that the table may hold no others."""
        intervals = getattr(self._settings(), "intervals", "all")
        return intervals == "all" and not self._sampling().onsets.unrestricted

    def _uses_stationarity(self, sample: Sample) -> bool:
        """A product-limit estimate leaves out running rows, or takes them as delayed entries."""
        unused = getattr(self, "unused_counts_", None)
        if self._sampling().onsets.unrestricted:
            return False
        if unused is None:
            return bool(self.counts_["lc"] or self.counts_["dc"])
        return bool(sample.ageless.any() and not unused["lc"])

    def _findings(self, sample: Sample, solved: Any) -> dict[str, Finding]:
        if "_result" not in vars(self):  # A baseline ignores the windows on purpose.
            return {}
        sampling, dist = self._fitted_sampling(), self._distribution_fit().distribution(sample.X)
        findings = check_censoring(sampling, dist, sample) | check_record(sample)
        if self._sees_onsets() and self._uses_stationarity(sample):
            findings |= check_stationarity(sampling, sample)
        return findings

    def _model_checks(self, sample: Sample, solved: Any) -> list[Check]:
        if not (used := self._sampling().uses(sample)).all():
            self._selection_ = float(sample.frequency @ ~used), float(sample.frequency @ used)
        with np.errstate(all="ignore"):
            findings = self._findings(sample, solved)
            advise = Adviser(self, sample, findings)
            checks = [
                Check(name, finding.pvalue, finding.symptom is not None, advise(name))
                for name in dict.fromkeys([*_FIRST_CHECKS, *findings])
                if (finding := findings.get(name)) is not None
            ]
        return checks + super()._model_checks(sample, solved)

    def _warn_failed_checks(self) -> None:
        super()._warn_failed_checks()
        warn_selection(*vars(self).get("_selection_", (0, 0)))

    def _traits(self) -> Traits:
        period, onsets = self._period(), self._sampling().onsets
        meaning = "the log-likelihood of " + (f"frames of {period:g}" if period else "durations")
        if onsets.unrestricted:
            meaning += " given the ages (onset_trend='any')"
        traits = Traits(self._takes_covariates, meaning, period, densities=period is None)
        return traits._replace(onset_times=onsets.estimated)

    def _read_table(self, y: Table) -> Sample:
        return self._admitted(read_table(y, resolution=self._period()))

    def _admitted(self, sample: Sample) -> Sample:
        refuse_continued_residuals(sample)
        if sample.recall_sd is not None and not self._traits().recall_errors:
            return sample  # The caller refuses the column.
        sampling = self._sampling()
        for violation in sampling.violations(sample):
            refuse(sample, *violation)
        return sampling.admitted(sample)

    def _simulate(self, sample: Sample, rng: np.random.Generator) -> Sample:
        dist = self._distribution_fit().distribution(sample.X)
        if isinstance(dist, PiecewiseExponential) and dist.horizon < np.inf:
            raise ValueError(
                f"The distribution of {type(self).__name__} is unknown beyond {dist.horizon:g}, "
                "so nothing can be simulated from it. Use kind='block'."
            )
        return simulate(self._fitted_sampling(), dist, sample, rng)

    def _review(self, sample: Sample) -> None:
        period = self._period()
        if period is not None and sample.in_epochs is not None and sample.in_epochs.any():
            if not isinstance(self._sampling(), Epochs):
                warn_not_in_epochs(period)
        elif period is not None:
            warn_merged_runs(sample, period, lambda: self._mean_error(sample))
            center = self._typical_row(sample)
            warn_unseen_intervals(sample, period, self._distribution_fit().distribution(center))
        elif self._resolution() is None:
            warn_lattice(sample, self._move_in_frames, self._move_by_rounding)

    def _typical_row(self, sample: Sample) -> Array | None:
        """One row of covariates in the midst of the sample's."""
        return None if sample.X is None else self._average_row(sample.X, sample.weight)[None]

    def _mean_error(self, sample: Sample) -> float:
        typical = self._typical_row(sample)
        with np.errstate(all="ignore"):
            return float(np.sqrt(self._distribution_fit().log_mean_variance(typical).value[0]))

    def _move_by_rounding(self, sample: Sample, step: float) -> tuple[str, float]:
        """The survival probability that half a step moves by most standard errors, and how many."""
        fit, row = self._distribution_fit(), self._typical_row(sample)
        dist = fit.distribution(row)
        times = np.maximum(dist.ppf(np.arange(1, 10)[:, None] / 10), step)
        with np.errstate(all="ignore"):
            moves = dist.hazard(times) * step / 2 / np.sqrt(fit.hazard_variance(row, times).value)
        moves = np.where(times <= sample.total.max(), np.nan_to_num(moves), 0.0)
        return f"the survival at {times.flat[moves.argmax()]:.3g}", float(moves.max())

    def _in_frames(self, period: float) -> Self:
        """The same fit to frames, as cheap as can be."""
        return self._with_options(resolution=period, covariance="observed")

    def _move_in_frames(self, frames: Sample, period: float) -> tuple[str, float]:
        """The estimate that a fit to frames moves by the most standard errors, and how many."""
        framed, own = self._in_frames(period), self._result.estimates
        other = self._estimates_in_frames(framed, framed._sampling().admitted(frames))
        with np.errstate(all="ignore"):
            moves = np.abs(other - own.values) / np.sqrt(own.variance.value)
        moves = np.where(np.isnan(moves), 0.0, moves)
        return repr(own.names[int(np.argmax(moves))]), float(moves.max())

    def _estimates_in_frames(self, framed: Self, frames: Sample) -> Array:
        return np.asarray(framed._refit(frames)._result.estimates.values)

    def _row_scores(self, sample: Sample) -> Array:
        dist, period = self._distribution_fit().distribution(sample.X).smoothed(), self._period()
        if isinstance(dist, PiecewiseExponential) and period is None:
            # The density jumps at a knot, and a row on one up to rounding belongs below it.
            shortened = sample.duration - sample.tolerance * sample.measured
            sample = replace(sample, duration=np.maximum(shortened, 0.0))
        return self._fitted_sampling().row_log_likelihoods(dist, sample)

    @property
    def distribution_(self) -> Distribution:
        """The fitted distribution, where all covariates are zero. It has a row for each stratum."""
        return self._distribution_fit().distribution(None)

    @property
    def strata_(self) -> list[str]:
        """The strata's labels, in order, if the fit has strata."""
        if not (strata := self._strata()):
            raise AttributeError(f"This {type(self).__name__} was not fitted with strata.")
        return strata.labels

    def predict_distribution(self, X: Rows = None) -> Distribution:
        """The distribution for each row of `X`. Without covariates, one serves all rows."""
        return with_labels(self._distribution_fit().distribution(self._read_rows(X)), X)

    def predict(self, X: Rows = None) -> Array:
        """The mean duration for each row; NaN, with a warning, if the data do not give one."""
        means = np.atleast_1d(self.predict_distribution(X).mean())
        if np.isnan(means).any():
            warn(
                "The mean is unknown (NaN), because the data say nothing about the distribution "
                "beyond its horizon. Use distribution_.restricted_mean(), a quantile, or "
                "WindowGPDTail."
            )
        return by_row(X, means[None])[:, 0]

    def predict_survival_function(self, X: Rows = None, times: ArrayLike | None = None) -> Array:
        """The probability of lasting longer than each of `times`, as rows x times."""
        return by_row(X, self.predict_distribution(X).sf(read_column(times, "times")))

    def predict_quantile(self, X: Rows = None, q: ArrayLike = 0.5) -> Array:
        """The duration by which each proportion `q` has ended, as rows x proportions."""
        return by_row(X, self.predict_distribution(X).ppf(read_column(q, "q")))

    def predict_cumulative_hazard(
        self, X: Rows = None, times: ArrayLike | None = None, *, return_std: bool = False
    ) -> Array | tuple[Array, Array]:
        """Minus the log survival as rows x times, and on request its standard error."""
        covariates, column = self._read_rows(X), read_column(times, "times")
        hazard = 0.0 - self._distribution_fit().distribution(covariates).logsf(column)
        if not return_std:
            return by_row(X, hazard)
        with np.errstate(all="ignore"):
            usable = np.where((column > 0) & (column < np.inf), column, 0.0)
            variance = self._distribution_fit().hazard_variance(covariates, usable).value
        errors = np.select(
            [np.isnan(hazard), np.isinf(hazard)], [np.nan, np.inf], np.sqrt(variance)
        )
        self._warn_failed_checks()
        self._warn_extrapolation(covariates, column)
        return by_row(X, hazard), by_row(X, errors)


def by_row(X: Rows, values: Array) -> Array:
    """From values x distributions to rows of `X` x values."""
    n_rows = 1 if X is None else count_rows(X)
    return np.array(np.broadcast_to(values.T, (n_rows, len(values))))


def read_column(values: ArrayLike | None, name: str) -> Array:
    if values is None or np.ndim(values) > 1:
        raise ValueError(f"{name} must be a number or a 1-D array. Without covariates pass X=None.")
    return np.reshape(np.asarray(values), (-1, 1))
