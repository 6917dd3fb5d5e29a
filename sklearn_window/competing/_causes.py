"""What an estimator that tells causes apart offers, with or without a random effect."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.bands import incidence_limits
from sklearn_window._engine.model import Fitted
from sklearn_window._engine.sample import Sample
from sklearn_window._estimator.duration import by_row, read_column
from sklearn_window._estimator.model import ModelEstimator
from sklearn_window._helpers.typing import Array, Rows, Table
from sklearn_window.distributions._competing import checked_times
from sklearn_window.intervals._refusals import refuse
from sklearn_window.intervals._table import as_frame
from sklearn_window.intervals._values import warn_spellings
from sklearn_window.parametric._members import read_causes, state_codes


class WithCauses(ModelEstimator):
    """If `_has_causes`, its `_read_table` passes the rows through `_with_causes`."""

    causes_: list[Hashable]

    def _has_causes(self) -> bool:
        return True

    def _with_causes(self, sample: Sample, y: Table) -> Sample:
        frame = as_frame(y)
        if "cause" not in frame:
            raise ValueError(
                "WindowCompetingRisks needs the column 'cause', which says how each interval "
                "ended. Add it, as in y.assign(cause=intervals.next_state(y)), and leave it "
                "missing in the rows that were cut."
            )
        causes = read_causes(frame)
        remedy = (
            "This row was cut before it ended, so it has no cause. Leave the cause missing, as in "
            "y.cause.where(y.censoring.isin(['nc', 'lc'])), or correct the row's censoring."
        )
        refuse(sample, causes.notna().to_numpy() & ~sample.ended, "cause", causes.array, remedy)
        if not self.__sklearn_is_fitted__():
            found = causes.dropna().unique().tolist()
            labels = [int(c) if isinstance(c, float) and c.is_integer() else c for c in found]
            warn_spellings(pd.Index(labels), "cause")
            self.causes_ = sorted(labels, key=lambda c: (isinstance(c, str), c))
        return replace(sample, cause=state_codes(sample, causes, self.causes_))

    def _keep(self, fitted: Fitted) -> None:
        if self._has_causes():
            names, estimates = self._feature_names(), fitted.result.estimates
            places = [estimates.names.index(f"{c}:{name}") for c in self.causes_ for name in names]
            self.coef_ = estimates.values[places].reshape(len(self.causes_), -1)
        super()._keep(fitted)

    def _incidence_limits(
        self, X: Array | None, cause: Hashable, times: Array, confidence: float
    ) -> Array:
        check_is_fitted(self)
        if cause not in self.causes_:
            raise ValueError(f"cause={cause!r} was not fitted. Use one of {self.causes_}.")
        column = checked_times(read_column(times, "times"))
        self._warn_incidence(X, column)
        with np.errstate(all="ignore"):
            code = self.causes_.index(cause)
            return incidence_limits(self._result, X, code, column[:, 0], confidence)

    def _internal_parameters(self) -> list[str]:
        """A cause's median is that of a world without the other causes, far beyond the data."""
        return [
            name for name in self._estimates().names if name.endswith(":median")
        ] * self._has_causes()

    def _report_tables(self, confidence: float) -> dict[str, pd.DataFrame]:
        if not self._has_causes():
            return {}
        X, strata = self._average_rows(), self._strata()
        limits = [
            self._incidence_limits(X, c, np.array([np.inf]), confidence) for c in self.causes_
        ]
        rows = np.transpose(limits, (3, 0, 2, 1)).reshape(-1, 3)
        index = pd.Index(self.causes_, name="cause")
        if strata:
            index = pd.MultiIndex.from_product([strata.labels, index], names=[strata.name, "cause"])
        table = pd.DataFrame(rows, index, ["estimate", "lower", "upper"])
        where = " at the rows' average covariates" * bool(self._feature_names())
        return {f"Probability of each cause{where}": table}

    @property
    def cause_probabilities_(self) -> pd.Series | pd.DataFrame:
        """Where all covariates are zero. With strata, it has a column for each."""
        dist, index = self.distribution_, pd.Index(self.causes_, name="cause")
        values = np.array([dist._incidence(j, np.array(np.inf)) for j in range(len(index))])
        if strata := self._strata():
            return pd.DataFrame(values, index, pd.Index(strata.labels, name=strata.name))
        return pd.Series(values, index, name="probability")

    @available_if(lambda self: self._has_causes())
    def predict_cumulative_incidence(self, X: Rows = None, times: ArrayLike | None = None) -> Array:
        """The probability of having ended by each cause at each of `times`.

        Parameters
        ----------
        X : DataFrame or array of rows x covariates, optional
        times : float or array

        Returns
        -------
        ndarray of rows x causes x times
            The causes are in the order of `causes_`. With the survival, they add up to 1.
        """
        dist, column = self.predict_distribution(X), checked_times(read_column(times, "times"))
        return np.stack(
            [by_row(X, dist._incidence(j, column)) for j in range(len(self.causes_))], 1
        )
