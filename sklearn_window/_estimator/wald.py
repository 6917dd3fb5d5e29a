"""Estimates and their Wald confidence intervals as pandas objects."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from sklearn_window._engine.confidence import (
    Estimates,
    margin_of_error,
    natural_slopes,
    natural_standard_errors,
    natural_values,
)
from sklearn_window._engine.covariance import Variance
from sklearn_window._engine.model import Fitted
from sklearn_window._estimator.checks import ModelChecks
from sklearn_window._helpers.typing import Array


def wald_table(
    names: Sequence[str] | pd.Index,
    links: Sequence[str],
    values: Array,
    variance: Variance,
    confidence: float,
) -> pd.DataFrame:
    """`estimate se lower upper`, from values and their variances on the scales of their links."""
    half_width = margin_of_error(variance, confidence)
    columns = {
        "estimate": natural_values(links, values),
        "se": natural_standard_errors(links, values, variance.value),
        "lower": natural_values(links, values - half_width),
        "upper": natural_values(links, values + half_width),
    }
    return pd.DataFrame(columns, index=names)


@lru_cache(maxsize=32)
def _index(names: tuple[str, ...]) -> pd.Index:
    """Cached, since pandas takes as long to make an index as a small fit takes to converge."""
    return pd.Index(names)


def label_covariance(table: pd.DataFrame, kind: str, note: str = "") -> pd.DataFrame:
    """Say in the table's corner which covariance its standard errors come from."""
    table.attrs.update(covariance=kind, **({"note": note} if note else {}))
    return table.rename_axis(columns=f"{kind} covariance" + (f", {note}" if note else ""))


class WaldSummary(ModelChecks):
    """For an estimator whose `_result` has `estimates`: views of them, built when asked for."""

    def _estimates(self) -> Estimates:
        check_is_fitted(self)
        estimates: Estimates = vars(self)["_result"].estimates
        return estimates

    def _name_likelihood(self, value: float, size: float, n_parameters: float) -> None:
        self.log_likelihood_ = value
        self.aic_ = 2 * n_parameters - 2 * value
        self.bic_ = float(n_parameters * np.log(size) - 2 * value)

    def _name_fit(self, fitted: Fitted) -> None:
        """Set the public attributes that every parametric fit has."""
        maximum, sample = fitted.maximum, fitted.likelihood.sample
        self._name_likelihood(float(maximum.value), float(sample.weight.sum()), fitted.n_parameters)
        self.covariance_type_ = fitted.result.estimates.vcov.kind
        self.converged_, self.n_iter_ = maximum.status == "converged", maximum.n_iter
        self.counts_ = sample.counts()

    @property
    def params_(self) -> pd.Series:
        """The estimates by name."""
        found = self._estimates()
        return pd.Series(found.natural, _index(tuple(found.names)).view(), copy=False)

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors; `inf` where none is valid."""
        found = self._estimates()
        errors = natural_standard_errors(found.links, found.values, found.variance.value)
        return pd.Series(errors, found.names)

    @property
    def covariance_(self) -> pd.DataFrame:
        """Their covariance, of the kind named by `covariance_type_`."""
        found = self._estimates()
        slope = natural_slopes(found.links, found.values)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = found.vcov.covariance * slope * slope[:, None]
        return pd.DataFrame(matrix, index=found.names, columns=found.names)

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter.

        The confidence intervals are symmetric on the log scale for positive parameters, and on the
        logit scale for probabilities. The table's corner and `attrs["covariance"]` name the
        covariance that was used.
        """
        found = self._estimates()
        self._warn_failed_checks()
        table = wald_table(found.names, found.links, found.values, found.variance, confidence)
        return label_covariance(table, found.vcov.kind, found.vcov.note)
