"""The base of the estimators that fit a law of durations."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.families.likelihood import row_log_likelihoods
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.inputs import count_rows
from sklearn_window._helpers.doubts import doubt
from sklearn_window._helpers.typing import Array
from sklearn_window.distributions import Distribution, PiecewiseExponential
from sklearn_window.intervals._table import read_table, refuse_continued_residuals


class DurationEstimator(WindowEstimator):
    """Subclasses give `_law`, and `_hazard_variance` if they have delta-method errors."""

    def _law(self, X: Array | None) -> Distribution:
        """One law per row of `X`; for None, the law where every covariate is zero."""
        return self._state["law"]

    def _hazard_variance(self, X: Array | None, times: Array) -> Array:
        """The variance of the cumulative hazard; `times` and the result are times x rows."""
        raise ValueError(
            f"{type(self).__name__} has no delta-method errors. Use inference.bootstrap with a "
            "statistic such as lambda fit: fit.distribution_.sf(times)."
        )

    def _read_table(self, y: Any) -> Sample:
        sample = read_table(y)
        refuse_continued_residuals(sample)
        return sample

    def _row_scores(self, sample: Sample) -> Array:
        law, period = self._law(sample.X).smoothed(), self._period()
        if isinstance(law, PiecewiseExponential) and period is None:
            # The density jumps at a knot, and a row on one up to rounding belongs below it.
            shortened = sample.duration - sample.slack * sample.measured
            sample = replace(sample, duration=np.maximum(shortened, 0.0))
        return row_log_likelihoods(law, sample, period)

    def _score_meaning(self) -> str:
        period = self._period()
        return "the log-likelihood of " + (f"frames of {period:g}" if period else "durations")

    @property
    def distribution_(self) -> Distribution:
        """The fitted law; with covariates, where all of them are zero."""
        check_is_fitted(self)
        return self._law(None)

    def predict_distribution(self, X: Any = None) -> Distribution:
        """The law for each row of `X`. Without covariates it is one law for all rows."""
        return self._law(self._read_rows(X))

    def predict(self, X: Any = None) -> Array:
        """The mean duration for each row; NaN, with a warning, if the data do not give one."""
        means = np.atleast_1d(self.predict_distribution(X).mean())
        if np.isnan(means).any():
            doubt(
                "The mean is unknown (NaN), because the data say nothing about the law beyond "
                "its horizon. Use distribution_.restricted_mean(), a quantile, or WindowGPDTail."
            )
        return self._by_row(X, means[None])[:, 0]

    def predict_survival_function(self, X: Any = None, times: ArrayLike | None = None) -> Array:
        """The chance of lasting longer than each of `times`, as rows x times."""
        return self._by_row(X, self.predict_distribution(X).sf(_column(times, "times")))

    def predict_quantile(self, X: Any = None, q: ArrayLike = 0.5) -> Array:
        """The duration by which each share `q` has ended, as rows x shares."""
        return self._by_row(X, self.predict_distribution(X).ppf(_column(q, "q")))

    def predict_cumulative_hazard(
        self, X: Any = None, times: ArrayLike | None = None, *, return_std: bool = False
    ) -> Any:
        """Minus the log survival as rows x times, and on request its delta-method error."""
        covariates, column = self._read_rows(X), _column(times, "times")
        hazard = 0.0 - self._law(covariates).logsf(column)
        if not return_std:
            return self._by_row(X, hazard)
        with np.errstate(all="ignore"):
            usable = np.where((column > 0) & (column < np.inf), column, 0.0)
            variance = self._hazard_variance(covariates, usable)
        spread = np.select(
            [np.isnan(hazard), np.isinf(hazard)], [np.nan, np.inf], np.sqrt(variance)
        )
        return self._by_row(X, hazard), self._by_row(X, spread)

    @staticmethod
    def _by_row(X: Any, values: Array) -> Array:
        n_rows = 1 if X is None else count_rows(X)
        return np.array(np.broadcast_to(values.T, (n_rows, len(values))))


def _column(values: Any, name: str) -> Array:
    if values is None or np.ndim(values) > 1:
        raise ValueError(f"{name} must be a number or a 1-D array. Without covariates pass X=None.")
    return np.reshape(np.asarray(values), (-1, 1))
