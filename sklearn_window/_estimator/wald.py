"""Named estimates with Wald limits that stay within each parameter's range."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.utils.validation import check_is_fitted

from sklearn_window._helpers.options import normal_quantile
from sklearn_window._helpers.typing import Array

# From the scale on which limits are symmetric to the natural one: the map and its slope.
_LINKS: dict[str, Any] = {
    "identity": (lambda x: x, np.ones_like),
    "log": (np.exp, np.exp),
    "logit": (expit, lambda x: expit(x) * expit(-x)),
    "pareto": (lambda x: np.clip(x, -1.0, np.nextafter(1.0, 0.0)), np.ones_like),
}


def _through(links: Sequence[str], values: Array, part: int = 0) -> Array:
    with np.errstate(over="ignore"):
        return np.array([_LINKS[k][part](v) for k, v in zip(links, values, strict=True)], float)


def _natural_errors(links: Sequence[str], estimate: Array, variance: Array) -> Array:
    with np.errstate(all="ignore"):
        errors = _through(links, estimate, 1) * np.sqrt(np.maximum(variance, 0.0))
    return np.where(np.isinf(variance), np.inf, errors)


def wald_table(
    names: Any, links: Sequence[str], estimate: Array, variance: Array, confidence: float
) -> pd.DataFrame:
    """`estimate se lower upper`, from estimates and variances on their links' scales."""
    reach = normal_quantile(confidence) * np.sqrt(np.maximum(variance, 0.0))
    columns = {
        "estimate": _through(links, estimate),
        "se": _natural_errors(links, estimate, variance),
        "lower": _through(links, estimate - reach),
        "upper": _through(links, estimate + reach),
    }
    return pd.DataFrame(columns, index=names)


class WaldSummary:
    """Pandas views of plain arrays, built when asked for."""

    _state: dict[str, Any]
    covariance_type_: str

    def _report(
        self, names: list[str], links: list[str], estimate: Array, covariance: Array
    ) -> None:
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"Two parameters would be named {twice!r}. Rename that covariate.")
        self._state["wald"] = {
            "names": names,
            "links": links,
            "estimate": estimate,
            "covariance": covariance,
        }

    def _report_likelihood(self, value: float, size: float, effective: float | None = None) -> None:
        n_parameters = len(self._state["wald"]["names"]) if effective is None else effective
        self.log_likelihood_ = value
        self.aic_ = 2 * n_parameters - 2 * value
        self.bic_ = float(n_parameters * np.log(size) - 2 * value)

    @property
    def _wald(self) -> dict[str, Any]:
        check_is_fitted(self)
        return self._state["wald"]

    def _parameter_values(self) -> Array:
        return _through(self._state["wald"]["links"], self._state["wald"]["estimate"])

    @property
    def params_(self) -> pd.Series:
        """The estimates by name."""
        return pd.Series(index=self._wald["names"], data=self._parameter_values())

    @property
    def standard_errors_(self) -> pd.Series:
        """Their standard errors; `inf` where none is valid."""
        wald = self._wald
        errors = _natural_errors(wald["links"], wald["estimate"], wald["covariance"].diagonal())
        return pd.Series(errors, index=wald["names"])

    @property
    def covariance_(self) -> pd.DataFrame:
        """Their covariance, of the kind named by `covariance_type_`."""
        wald = self._wald
        slope = _through(wald["links"], wald["estimate"], 1)
        with np.errstate(over="ignore", invalid="ignore"):
            matrix = wald["covariance"] * slope * slope[:, None]
        return pd.DataFrame(matrix, index=wald["names"], columns=wald["names"])

    def _summary_rows(self) -> tuple[list[str], list[str], Array, Array]:
        wald = self._wald
        return wald["names"], wald["links"], wald["estimate"], wald["covariance"].diagonal()

    def summary(self, confidence: float = 0.95) -> pd.DataFrame:
        """`estimate se lower upper` by parameter.

        Limits are symmetric on the log scale for positive parameters and on the logit scale for
        probabilities. The table's corner and `attrs["covariance"]` name the covariance used.
        """
        table = wald_table(*self._summary_rows(), confidence)
        return label_covariance(table, self.covariance_type_)


def label_covariance(table: pd.DataFrame, kind: str) -> pd.DataFrame:
    table.attrs["covariance"] = kind
    return table.rename_axis(columns=f"{kind} covariance")


def survival_limits(hazard: Array, spread: Array, confidence: float) -> tuple[Array, Array]:
    """Limits symmetric in the log cumulative hazard, for times that rise along the last axis.

    Where the estimate has reached zero, the upper limit is that of the time before.
    """
    with np.errstate(all="ignore"):
        factor = np.exp(normal_quantile(confidence) * np.where(hazard > 0, spread / hazard, 0.0))
        lower, upper = np.exp(-hazard * factor), np.exp(-hazard / factor)
    gone = np.isinf(hazard)
    earlier = np.fmin.accumulate(np.where(gone, 1.0, upper), axis=-1)
    return np.where(gone, 0.0, lower), np.where(gone, earlier, upper)
