"""lifelines' Cox model in calendar time."""

import numpy as np
import pandas as pd

from sklearn_window._engine.hazards.gap_results import GapEffects
from sklearn_window._engine.hazards.gaps import as_fleet, event_runs, usable_rows
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.bins import choose_edges
from sklearn_window._estimator.calendar import CalendarModel
from sklearn_window._estimator.docs import documented
from sklearn_window._helpers.typing import Array, Column
from sklearn_window.baselines._lifelines import covariate_columns, quiet_lifelines, without_counts
from sklearn_window.exceptions import NoEstimateError


@documented
class LifelinesTimeVaryingCox(CalendarModel):
    """`lifelines.CoxTimeVaryingFitter` in calendar time, scored like `GapTimeCox`.

    With one bin, the default, it has covariates only. With more, rows of unknown age are left out
    and the others are expanded at the bin edges. Either way it equals `GapTimeCox(prior="flat")`.

    Parameters
    ----------
    n_bins : int, default 1
        Bins of the time since the last event, between quantiles of the whole gaps.
    bin_edges : array, optional
        The inner edges instead.
    {formula}

    Attributes
    ----------
    fitter_ : lifelines.CoxTimeVaryingFitter
        Fitted on the ranks of the event times, so its baseline is not on the table's clock. It is
        absent if there is nothing to estimate.
    params_ : Series
        `log_psi[j]` for each bin but the last, then the covariates' coefficients.
    coef_, bin_edges_ : ndarray
    counts_ : dict
        The rows fitted, by censoring kind.

    See Also
    --------
    sklearn_window.GapTimeCox : The same model with smoothing, a frailty and forecasts.

    References
    ----------
    Davidson-Pilon, C. (2019). lifelines: survival analysis in Python. Journal of Open Source
    Software 4.

    Examples
    --------
    >>> import sklearn_window as sw
    >>> y = sw.datasets.make_fleet(50, random_state=0)
    >>> theirs = sw.baselines.LifelinesTimeVaryingCox(bin_edges=[10]).fit(y)
    >>> ours = sw.GapTimeCox("flat", bin_edges=[10]).fit(y)
    >>> theirs.params_.round(3).equals(ours.params_.round(3))
    True
    """

    def __init__(
        self, n_bins: int = 1, bin_edges: Column | None = None, formula: str | None = None
    ) -> None:
        self.n_bins = n_bins
        self.bin_edges = bin_edges
        self.formula = formula

    def _rows_used(self, sample: Sample) -> Array | None:
        return None if self._one_bin() else ~sample.ageless

    def _fit(self, sample: Sample) -> None:
        self.bin_edges_ = edges = choose_edges(self.n_bins, self.bin_edges, sample)
        rows = usable_rows(as_fleet(sample), edges, "last_bin" if self._one_bin() else "drop")
        if not rows.ended.any():
            raise NoEstimateError("There is no finite estimate: no event ends a gap of known age.")
        self.counts_, rows = rows.counts(), without_counts(rows)
        cuts = event_runs(rows, edges)[0].cuts  # Only the order of the times matters.
        row, bin = np.nonzero(cuts[:, 1:] > cuts[:, :-1])
        columns = {f"bin{j}": (bin == j) * 1.0 for j in range(len(edges))}
        columns |= covariate_columns(None if rows.X is None else rows.X[row])
        found = np.empty(0)
        if columns:
            start, stop = cuts[row, bin], cuts[row, bin + 1]
            event = rows.ended[row] & (stop == cuts[row, -1])
            frame = pd.DataFrame(
                {"start": start, "stop": stop, "E": event, "weight": rows.weight[row], **columns}
            )
            with quiet_lifelines() as lifelines:
                # Its default steps diverge on strong gap effects.
                self.fitter_ = lifelines.CoxTimeVaryingFitter().fit(
                    frame, "E", weights_col="weight", fit_options={"step_size": 0.5}
                )
            found = self.fitter_.params_.to_numpy()
        self.coef_ = found[len(edges) :]
        center = np.empty(0) if rows.X is None else rows.X.mean(axis=0)
        self._result = GapEffects(np.append(found[: len(edges)], 0.0), center)

    @property
    def params_(self) -> pd.Series:
        """`log_psi[j]` for each bin but the last, then the covariates' coefficients."""
        names = [f"log_psi[{j}]" for j in range(len(self.bin_edges_))] + self._feature_names()
        return pd.Series(np.append(self._result.log_psi[:-1], self.coef_), names)
