"""The base of the hazard models whose baseline runs in calendar time."""

from dataclasses import replace

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.hazards.gap_results import GapEffects
from sklearn_window._engine.hazards.gap_scores import event_gains
from sklearn_window._engine.hazards.gaps import Fleet, as_fleet, bin_of, calendar
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.base import WindowEstimator
from sklearn_window._estimator.inputs import count_rows
from sklearn_window._estimator.protocol import Traits
from sklearn_window._helpers.rounding import rounding_tolerance
from sklearn_window._helpers.typing import Array, Column, Rows, Table
from sklearn_window.intervals._refusals import refuse, refuse_bands
from sklearn_window.intervals._table import read_table
from sklearn_window.intervals._values import to_floats


def read_gaps(gaps: Column) -> Array:
    values = to_floats(np.ravel(gaps), "gaps", range(np.size(gaps)))
    if not np.all(values >= 0):
        raise ValueError(f"A gap is {values[~(values >= 0)][0]:g}. Gaps must be 0 or more.")
    return values


class CalendarModel(WindowEstimator):
    """Subclasses set `bin_edges_`, `coef_` and `_result`."""

    _result: GapEffects
    bin_edges_: Array
    coef_: Array
    n_bins: int
    bin_edges: Column | None
    _ratio = "hazard ratio"
    _scores_used_rows_only = True

    def _one_bin(self) -> bool:
        return self.n_bins == 1 if self.bin_edges is None else not np.size(self.bin_edges)

    def _read_table(self, y: Table) -> Fleet:
        sample = as_fleet(read_table(y, at_risk=True))
        if sample.start is None or sample.stop is None:
            raise ValueError(
                f"{type(self).__name__} needs the columns 'start' and 'stop'. Build the table with "
                "intervals.from_events or intervals.from_start_stop."
            )
        start, stop = calendar(sample)
        for name, times in ("start", start), ("stop", stop):
            refuse(sample, ~np.isfinite(times), name, times, "Times must be finite.")
        tolerance = sample.tolerance
        remedy = "It must equal stop - start. Convert all time columns together."
        off = np.abs(stop - start - sample.duration) > 16 * tolerance
        refuse(sample, off, "duration", sample.duration, remedy)
        remedy = "A row must be at risk for some time before its event. Merge repeated events."
        refuse(
            sample,
            sample.ended & (stop - start <= 2 * tolerance),
            "duration",
            sample.duration,
            remedy,
        )
        refuse_bands(sample, "The calendar baseline needs exact times.")
        return replace(sample, known_tolerance=tolerance)

    def _efron(self) -> bool:
        return True

    def _traits(self) -> Traits:
        return Traits(True, "a gain in partial log-likelihood")

    def _row_scores(self, sample: Sample) -> Array:
        with np.errstate(all="ignore"):
            return event_gains(
                as_fleet(sample), self.bin_edges_, self._result, self.coef_, self._efron()
            )

    def score_samples(self, X: Rows, y: Table | None = None) -> Array:
        """Each event's partial log-likelihood among these units, less that of no effect.

        Rows without an event, and rows of unknown age, score zero. `score` is the sum per unit.
        With a frailty, each unit's is estimated from earlier rows only.
        """
        return super().score_samples(X, y)

    @property
    def reference_(self) -> Array:
        """The covariates whose hazard ratio is 1, to which the baseline refers.

        They are zero. Only if the data lie so far from zero that risks would overflow, as a
        calendar year may, are they the covariates' means.
        """
        check_is_fitted(self)
        return self._result.reference(self.coef_)

    def predict(self, X: Rows = None) -> Array:
        """The hazard ratio `exp((X - reference_) @ coef_)` of each row."""
        covariates = self._read_rows(X)
        if covariates is None:
            return np.ones(1 if X is None else count_rows(X))
        return np.exp((covariates - self.reference_) @ self.coef_)

    def _bins(self, gaps: Column) -> Array:
        values = read_gaps(gaps)
        return bin_of(values, rounding_tolerance(values), self.bin_edges_).reshape(np.shape(gaps))

    def predict_gap_effect(self, gaps: Column) -> Array:
        """The gap effect at each time since the last event: a hazard ratio to the last bin.

        It is an average over the gap's bin. `risk_ratio` warns if a bin is too wide for that.
        """
        check_is_fitted(self)
        return np.exp(self._result.log_psi[self._bins(gaps)])

    def _fixed_options(self) -> dict[str, object]:
        return {"bin_edges": self.bin_edges_}
